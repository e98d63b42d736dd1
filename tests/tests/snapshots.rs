//! Background snapshots, by both methods.

use kermes_tests::{Server, wait_until, workload};

const METHODS: [&str; 2] = ["forkless", "fork"];

fn forkless(options: &[&str]) -> Server {
    Server::start(&[&["--snapshot-method", "forkless"], options].concat())
}

#[test]
fn a_dump_holds_the_instant_of_its_start_whatever_follows() {
    for method in METHODS {
        let options = [workload::OPTIONS, &["--snapshot-method", method]].concat();
        let mut server = Server::start(&options);
        let mut client = server.connect();
        client.run_workload(1, 1500);
        // More than the scan may be ahead by, so that it has to wait for the slow writer.
        client.check("SELECT 0\n DEBUG POPULATE 2000 filler 4000");
        client.check("EVAL \"for i = 1, 50000 do redis.call('hset', 'huge', i, i) end\" 0");
        let digest = server.digest();
        client.check("CONFIG SET rdb-key-save-delay 200\n BGSAVE");
        client.check("HSET huge 1 changed\n RENAME huge big\n MOVE filler:7 1\n SWAPDB 0 1");
        client.run_workload(2, 500);
        client.check("SELECT 1\n FLUSHDB");
        client.wait_for_info("rdb_bgsave_in_progress", "0");
        assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
        assert_eq!(client.info("total_forks") == "0", method == "forkless");
        server.try_start().unwrap();
        assert_eq!(server.digest(), digest, "{method}");
    }
}

#[test]
fn a_snapshot_after_many_cancelled_ones_is_whole() {
    let mut server = forkless(&["--rdb-key-save-delay", "100000"]);
    let mut client = server.connect();
    client.check("DEBUG PAUSE-CRON 1\n DEBUG POPULATE 4000 key 2000");
    for round in 0..10 {
        client.check(&format!(
            "CONFIG SET appendonly yes\n SET round:{round} v\n CONFIG SET appendonly no"
        ));
    }
    client.check("CONFIG SET rdb-key-save-delay 0\n BGSAVE");
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    let digest = server.digest();
    server.try_start().unwrap();
    assert_eq!(server.digest(), digest);
}

#[test]
fn past_its_limit_a_snapshot_fails_and_writes_do_not_wait() {
    let server = forkless(&["--rdb-key-save-delay", "1000000", "--snapshot-buffer-limit", "1mb"]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 4000 key 2000\n BGSAVE");
    (0..4000).for_each(|key| client.check(&format!("DEL key:{key} => 1")));
    client.wait_for_info("rdb_last_bgsave_status", "err");
    assert!(server.log().contains("raise snapshot-buffer-limit"));
    let files = || std::fs::read_dir(server.folder()).unwrap().count();
    wait_until("only the log is left", || files() == 1);
}

#[test]
fn what_a_snapshot_holds_causes_no_eviction() {
    let server =
        forkless(&["--rdb-key-save-delay", "1000000", "--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 10000 key 4000");
    let limit = client.info("used_memory").parse::<usize>().unwrap() + 300_000;
    client.check(&format!("CONFIG SET maxmemory {limit}\n BGSAVE"));
    let value = "x".repeat(4000);
    (0..5000).for_each(|key| client.check(&format!("SET key:{key} {value} => OK")));
    assert_eq!(client.info("evicted_keys"), "0");
}

#[test]
fn a_slowed_snapshot_follows_a_change_of_its_delay() {
    let server = forkless(&["--rdb-key-save-delay", "1000000000"]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 10\n BGSAVE\n CONFIG SET rdb-key-save-delay 0");
    client.wait_for_info("rdb_saves", "1");
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    assert!(server.folder().join("dump.rdb").exists());
}

#[test]
fn editing_a_huge_value_that_is_being_saved_causes_no_eviction() {
    let server =
        forkless(&["--rdb-key-save-delay", "1000000000", "--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.connect();
    client.check("SET first 1 \n SELECT 1 \n SETRANGE huge 40000000 x");
    let limit = client.info("used_memory").parse::<usize>().unwrap() + 5_000_000;
    client.check(&format!("CONFIG SET maxmemory {limit} \n BGSAVE \n PING \n PING"));
    client.check("SETRANGE huge 0 y \n SET other 1 \n DBSIZE => 2");
    assert_eq!(client.info("evicted_keys"), "0");
}

#[cfg(target_os = "linux")]
#[test]
fn huge_pages_are_off_while_snapshots_fork() {
    let server = forkless(&[]);
    let mut client = server.connect();
    let status = format!("/proc/{}/status", client.info("process_id"));
    client.check("CONFIG SET snapshot-method fork");
    assert!(std::fs::read_to_string(status).unwrap().contains("THP_enabled:\t0"));
}
