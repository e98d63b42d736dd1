//! Dumps and logs pass both ways between Kermes and each real server.

use kermes_tests::workload::OPTIONS;
use kermes_tests::{REAL_SERVERS, Server, binary};

const LIBRARY: &str = r##"FUNCTION LOAD "#!lua name=kept\nredis.register_function('seven', function() return 7 end)""##;

/// Starts `to` on the files that `from` leaves, and checks that it holds the same.
fn hand_over(from: &mut Server, to: &mut Server, files: &str) {
    let digest = from.digest();
    from.connect().check("SAVE");
    from.stop();
    to.copy_from(from, files);
    to.try_start().unwrap();
    assert_eq!(to.digest(), digest);
    to.connect().check("FCALL seven 0 => 7");
}

/// The real server reads ours, adds to it, and we read that, twice over.
fn pass_back_and_forth(options: &[&str], files: &str, first_step: &str) {
    let options = [OPTIONS, options].concat();
    for (seed, real) in (0..).step_by(10).zip(REAL_SERVERS) {
        let (mut from, mut to) = (
            Server::prepare(binary("redis-server"), &options).started(),
            Server::prepare_real(real, &options),
        );
        from.connect().check(LIBRARY);
        from.connect().run_workload(seed, 1000);
        from.connect().check(first_step);
        from.connect().wait_for_info("aof_rewrite_in_progress", "0");
        for round in 1..=4 {
            from.connect().run_workload(seed + round, 400);
            hand_over(&mut from, &mut to, files);
            (from, to) = (to, from);
        }
    }
}

#[test]
#[ignore = "needs the real servers"]
fn dumps_pass_both_ways() {
    pass_back_and_forth(&[], "dump.rdb", "PING");
}

#[test]
#[ignore = "needs the real servers"]
fn a_log_with_a_dump_for_its_base_passes_both_ways() {
    pass_back_and_forth(&["--appendonly", "yes"], "appendonlydir", "BGREWRITEAOF");
}

#[test]
#[ignore = "needs the real servers"]
fn a_log_of_commands_passes_both_ways() {
    let options =
        ["--appendonly", "yes", "--aof-use-rdb-preamble", "no", "--aof-timestamp-enabled", "yes"];
    pass_back_and_forth(&options, "appendonlydir", "BGREWRITEAOF");
}
