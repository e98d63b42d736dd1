//! Replication between Kermes and each real server, in both roles, and the steps of `docs/migrating.md`.

use std::process::Command;

use kermes_tests::workload::OPTIONS;
use kermes_tests::{REAL_SERVERS, Server, binary, real_binary};

fn options(more: &[&'static str]) -> Vec<&'static str> {
    [OPTIONS, &["--repl-diskless-sync-delay", "0"], more].concat()
}

fn sync_in_each_way(primary: &Server, replica: &Server, seed: u64) {
    let mut client = primary.connect();
    client.run_workload(seed, 700);
    replica.follow(primary);
    client.run_workload(seed + 1, 700);
    replica.catch_up_with(primary);

    client.check("MULTI \n CLIENT KILL TYPE replica \n SET missed 1 \n EXEC");
    client.run_workload(seed + 2, 200);
    replica.catch_up_with(primary);
    client.check("SET last 1 \n WAIT 1 0 => 1");
    assert_eq!([client.info("sync_full"), client.info("sync_partial_ok")], ["1", "1"]);
    assert_eq!(replica.connect().info("unexpected_error_replies"), "0");
}

fn with_each_real_server(test: fn(&Server, &Server, u64)) {
    let modes = [
        ["--repl-diskless-sync", "no", "--repl-diskless-load", "disabled"],
        ["--repl-diskless-sync", "yes", "--repl-diskless-load", "swapdb"],
    ];
    for (seed, real) in (0..).step_by(100).zip(REAL_SERVERS) {
        for (seed, mode) in (seed..).step_by(10).zip(modes) {
            test(
                &Server::start(&options(&mode)),
                &Server::prepare_real(real, &options(&mode)).started(),
                seed,
            );
        }
    }
}

#[test]
#[ignore = "needs the real servers"]
fn real_servers_replicate_us() {
    with_each_real_server(sync_in_each_way);
}

#[test]
#[ignore = "needs the real servers"]
fn we_replicate_real_servers() {
    with_each_real_server(|ours, real, seed| sync_in_each_way(real, ours, seed));
}

#[test]
#[ignore = "needs the real servers"]
fn a_migration_and_its_way_back_need_one_full_sync() {
    for real in REAL_SERVERS {
        let (old, new) =
            (Server::prepare_real(real, &options(&[])).started(), Server::start(&options(&[])));
        old.connect().run_workload(1, 500);
        new.follow(&old);
        for (seed, from, to) in [(2, &old, &new), (3, &new, &old)] {
            let mut client = from.connect();
            client.run_workload(seed, 300);
            client.check("SET last 1 \n WAIT 1 0 => 1");
            client.check(&format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 30000", to.port()));
            client.wait_for_info("master_failover_state", "no-failover");
            client.check("SET k v => -READONLY ...");
            to.connect().check("SET k v");
            from.catch_up_with(to);
        }
        assert_eq!([&old, &new].map(|server| server.connect().info("sync_full")), ["1", "0"]);
    }
}

#[test]
#[ignore = "needs the real servers"]
fn redis_cli_fetches_a_dump() {
    for (diskless, flag, has_keys) in
        [("yes", "--rdb", true), ("no", "--rdb", true), ("no", "--functions-rdb", false)]
    {
        let (source, copy) = (
            Server::start(&options(&["--repl-diskless-sync", diskless])),
            Server::prepare(binary("redis-server"), &[]),
        );
        source.connect().run_workload(5, 500);
        let mut cli = Command::new(real_binary("KERMES_REDIS_7_2", "redis-cli"));
        cli.args(["-p", &source.port().to_string(), flag]).arg(copy.folder().join("dump.rdb"));
        assert!(cli.output().unwrap().status.success());
        assert_eq!(
            copy.started().digest(),
            if has_keys { source.digest() } else { "0".repeat(40) }
        );
    }
}
