//! Dumps and logs pass both ways between Kermes and each real server.

use kermes_tests::workload::{Dialect, OPTIONS};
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

#[test]
#[ignore = "needs the real servers"]
fn field_deadlines_load_from_both_forks_and_in_redis_8() {
    let as_commands = ["--appendonly", "yes", "--aof-use-rdb-preamble", "no"];
    for (options, files) in [(&[][..], "dump.rdb"), (&as_commands, "appendonlydir")] {
        let options = [OPTIONS, options].concat();
        for (dialect, real) in Dialect::ALL {
            let mut from = Server::prepare_real(real, &options).started();
            let mut to = Server::prepare(binary("redis-server"), &options);
            // Valkey reads our commands, but no dump of version 12.
            let rounds = if dialect == Dialect::Valkey9 && files == "dump.rdb" { 1 } else { 2 };
            for seed in 0..rounds {
                let mut client = from.connect();
                client.run_newer_workload(seed, dialect, 400);
                client.check("SELECT 0 \n HSETEX small EX 1000 FIELDS 2 a 1 b 2 \n HSET small c 3");
                client.check("HSETEX big EX 1000 FIELDS 7 a 1 b 2 c 3 d 4 e 5 f 6 g 7");
                client.check("HEXPIRE big 5000 FIELDS 1 a \n HSET big b 0 \n BGREWRITEAOF");
                client.wait_for_info("aof_rewrite_in_progress", "0");
                client.run_newer_workload(seed + 10, dialect, 200);
                client.check("SAVE");
                let fields = from.fields();
                from.stop();
                to.copy_from(&from, files);
                to.try_start().unwrap();
                assert_eq!(to.fields(), fields);
                (from, to) = (to, from);
            }
        }
    }
}
