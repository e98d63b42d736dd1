//! Replication between Kermes and each real server, in both roles, and the steps of `docs/migrating.md`.

use std::process::Command;

use kermes_tests::workload::{Dialect, OPTIONS};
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

/// A full sync of hashes with deadlines, then a stream of the newer commands, then expiry.
fn sync_newer_commands(primary: &Server, replica: &Server, dialect: Dialect) {
    let mut client = primary.connect();
    client.run_newer_workload(1, dialect, 300);
    client.check("SELECT 0 \n HSETEX kept EX 1000 FIELDS 1 a 1");
    replica.connect().check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    for seed in 2..6 {
        replica.reach_offset_of(primary);
        assert_eq!(replica.fields(), primary.fields());
        client.run_newer_workload(seed, dialect, 400);
    }
    client.check("SELECT 2 \n HSETEX brief PX 1 FIELDS 2 a 1 b 2 \n HSET brief c 3");
    kermes_tests::wait_until("the fields expire", || client.call("HLEN brief") == "1");
    client.check("HPERSIST brief FIELDS 1 a => [-2] \n HINCRBY brief b 5 => 5");
    replica.reach_offset_of(primary);
    let mut reader = replica.connect();
    reader.check("SELECT 2 \n HMGET brief a b c => [nil, \"5\", \"3\"]");
    assert_eq!(reader.info("unexpected_error_replies"), "0");
}

#[test]
#[ignore = "needs the real servers"]
fn field_deadlines_come_from_both_forks_and_go_to_redis_8() {
    for (dialect, real) in Dialect::ALL {
        let start_real = || Server::prepare_real(real, &options(&[])).started();
        sync_newer_commands(&start_real(), &Server::start(&options(&[])), dialect);
        if dialect == Dialect::Redis8 {
            sync_newer_commands(&Server::start(&options(&[])), &start_real(), Dialect::Valkey9);
        }
    }
}

#[test]
#[ignore = "needs the real servers"]
fn newer_commands_without_field_deadlines_reach_redis_7_2() {
    let (primary, replica) = (Server::start(&options(&[])), Server::start_real(&options(&[])));
    replica.follow(&primary);
    primary.connect().check(
        "MSETEX 3 a 1 b 2 c 3 NX EX 1000
         MSETEX 1 b 3 KEEPTTL
         SET a 2 IFEQ 1 GET
         SET d 2 IFNE 1 EX 1000
         DELEX c IFEQ 3
         DELIFEQ d 2
         HSETEX h FNX FIELDS 5 a 1 b 2 c 3 d 4 e 5
         HSETEX h KEEPTTL FIELDS 1 a 2
         HINCRBYFLOAT h a 0.5
         HGETDEL h FIELDS 1 b
         HGETEX h EX 0 FIELDS 1 c
         HEXPIRE h 0 FIELDS 1 d",
    );
    replica.catch_up_with(&primary);
    assert_eq!(replica.connect().info("unexpected_error_replies"), "0");
}
