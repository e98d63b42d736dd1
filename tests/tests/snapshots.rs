//! Background snapshots, by both methods.

use kermes_tests::{Connection, Server, wait_until, workload};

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

fn extra_bytes(client: &mut Connection) -> usize {
    client.info("current_cow_size").parse().unwrap()
}

/// Starts a save that gets no further than its first key until the delay is set to 0.
fn start_stuck_save(client: &mut Connection) {
    client.check("CONFIG SET rdb-key-save-delay 1000000000\n BGSAVE");
}

fn finish_save(client: &mut Connection) {
    client.check("CONFIG SET rdb-key-save-delay 0");
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
}

#[test]
fn a_snapshot_finishes_although_writes_displace_all_of_its_data() {
    let mut server = forkless(&["--snapshot-buffer-limit", "1mb", "--save", "3600 1"]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 4000 key 2000");
    let digest = server.digest();
    start_stuck_save(&mut client);
    (0..4000).for_each(|key| client.check(&format!("DEL key:{key} => 1")));
    assert!(extra_bytes(&mut client) > 5_000_000);
    finish_save(&mut client);
    server.try_start().unwrap();
    assert_eq!(server.digest(), digest);
}

#[test]
fn a_change_of_expiry_or_a_write_that_changes_nothing_keeps_no_value() {
    let mut server = forkless(&[]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 1000 long 20000\n DEBUG POPULATE 2000 short 4000");
    let each = |call: &str| format!("EVAL \"for i = 0, 999 do redis.call({call}) end\" 0");
    client.check(&each("'rpush', 'list:' .. i, string.rep('x', 4000)"));
    let digest = server.digest();
    start_stuck_save(&mut client);
    for call in [
        "'expire', 'long:' .. i, 1000",
        "'expire', 'short:' .. i, 1000",
        "'setrange', 'long:' .. i, 0, 'v'",
        "'lrem', 'list:' .. i, 0, 'absent'",
    ] {
        client.check(&each(call));
    }
    assert!(extra_bytes(&mut client) < 500_000, "{}", extra_bytes(&mut client));
    finish_save(&mut client);
    server.try_start().unwrap();
    assert_eq!(server.digest(), digest);
}

#[test]
fn a_write_to_a_huge_value_costs_what_it_touches_and_is_counted() {
    const FILL: &str = "EVAL \"for i = 1, 100000 do local m = string.rep('m', 40) .. i \
        redis.call('sadd', 'set', m) redis.call('hset', 'hash', m, i) redis.call('rpush', 'list', m) \
        redis.call('zadd', 'zset', i, m) redis.call('xadd', 'stream', i, 'f', m) \
        redis.call('hset', 'timed', m, i) redis.call('hexpire', 'timed', 5000 + i, 'fields', 1, m) end \
        redis.call('xgroup', 'create', 'stream', 'g', 0) \
        redis.call('xreadgroup', 'group', 'g', 'c', 'streams', 'stream', '>')\" 0";
    let member = format!("{}77", "m".repeat(40));
    for preamble in ["yes", "no"] {
        let mut server = forkless(&["--aof-use-rdb-preamble", preamble]);
        let mut client = server.connect();
        // The writer stops at a key of database 0, before it has read the others.
        client.check(&format!("SET first 1\n SELECT 1\n {FILL}\n SETRANGE string 30000000 x"));
        client.check("CONFIG SET rdb-key-save-delay 1000000000 appendonly yes");
        let used = |client: &mut Connection| client.info("used_memory").parse::<usize>().unwrap();
        let used_before = used(&mut client);
        for write in [
            format!("SREM set {member}"),
            format!("HSET hash {member} new"),
            format!("HPERSIST timed FIELDS 1 {member}"),
            format!("ZINCRBY zset 500 {member}"),
            "LSET list 50000 new".to_owned(),
            "XDEL stream 500".to_owned(),
            "XACK stream g 70000".to_owned(),
            "SETBIT string 99999 1".to_owned(),
            "RENAME set other\n SPOP other".to_owned(),
        ] {
            let before = extra_bytes(&mut client);
            client.check(&write);
            let extra = extra_bytes(&mut client) - before;
            assert!((1..100_000).contains(&extra), "{write}: {extra}");
        }
        assert!(used(&mut client) < used_before + 2_000_000);
        client.check("UNLINK list");
        wait_until("the list is counted", || extra_bytes(&mut client) > 4_000_000);

        client.check("CONFIG SET rdb-key-save-delay 0");
        client.wait_for_info("aof_rewrite_in_progress", "0");
        client.check("CONFIG SET appendfsync always");
        let digest = server.digest();
        client.check("DEBUG LOADAOF");
        assert_eq!(server.digest(), digest);
        client.check("XPENDING stream g => [99999, ...");
        server.kill();
    }
}

#[test]
fn the_log_names_a_pid_only_if_it_is_a_child_that_can_be_killed() {
    for method in METHODS {
        let server =
            Server::start(&["--snapshot-method", method, "--rdb-key-save-delay", "1000000"]);
        let mut client = server.connect();
        client.check(
            "DEBUG POPULATE 100\n CONFIG SET appendonly yes\n CONFIG SET appendonly no\n BGSAVE",
        );
        let log = server.log();
        assert!(!log.contains(&format!("by pid {}", client.info("process_id"))));
        assert_eq!(log.contains("by pid"), method == "fork");
        assert_eq!(log.contains("child"), method == "fork");
    }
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

/// Ways to add the part `j`, with the contents `part`, to the value of `key`.
const ADDITIONS: [&str; 5] = [
    "'hset', key, j, part",
    "'sadd', key, j .. part",
    "'zadd', key, j, j .. part",
    "'rpush', key, part",
    "'xadd', key, j, 'f', part",
];

/// Adds 20 keys of 1 MB. Nearly all of that is in one of 600 parts, which a sample would miss.
fn fill_unevenly(client: &mut Connection, addition: &str) {
    client.check(&format!(
        "CONFIG SET list-max-listpack-size 1 stream-node-max-entries 1
         EVAL \"for i = 1, 20 do for j = 1, 600 do local key = 'key' .. i \
         local part = string.rep('x', j == 300 and 1e6 or 1) redis.call({addition}) end end\" 0"
    ));
}

#[test]
fn eviction_during_a_snapshot_takes_no_more_keys_than_it_must() {
    for addition in ADDITIONS {
        let server = forkless(&["--maxmemory-policy", "allkeys-random"]);
        let mut client = server.connect();
        fill_unevenly(&mut client, addition);
        let used: usize = client.info("used_memory").parse().unwrap();
        start_stuck_save(&mut client);
        client.check(&format!("CONFIG SET maxmemory {}\n SET other v", used - 8_000_000));
        let evicted: usize = client.info("evicted_keys").parse().unwrap();
        assert!((1..=12).contains(&evicted), "{addition}: {evicted}");
    }
}

#[test]
fn a_key_that_is_evicted_before_it_is_saved_counts_as_freed() {
    let server = forkless(&["--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 10000 key 4100\n CONFIG SET maxmemory-eviction-tenacity 100");
    start_stuck_save(&mut client);
    client.check("CONFIG SET maxmemory 20mb\n SET other v");
    let left: usize = client.call("DBSIZE").parse().unwrap();
    assert!((4000..7000).contains(&left), "{left}");
}

#[test]
fn short_keys_that_are_set_aside_cause_no_eviction() {
    let server = forkless(&["--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 400000 key 5");
    let limit = client.info("used_memory").parse::<usize>().unwrap() + 300_000;
    client.check(&format!("CONFIG SET maxmemory {limit}"));
    start_stuck_save(&mut client);
    let overwrite =
        "for i = ARGV[1], ARGV[1] + 19999 do redis.call('set', 'key:' .. i, 'other') end";
    for first in (0..400_000).step_by(20_000) {
        client.check(&format!("EVAL \"{overwrite}\" 0 {first}"));
    }
    client.check("SET key:0 last");
    assert_eq!(client.info("evicted_keys"), "0");
}

#[test]
fn a_database_that_is_flushed_during_a_snapshot_is_counted_and_makes_room() {
    for mode in ["SYNC", "ASYNC"] {
        let server = forkless(&[]);
        let mut client = server.connect();
        // The writer stops in database 0.
        client.check("DEBUG POPULATE 2000 first 4000\n SELECT 1\n DEBUG POPULATE 20000");
        client.check("SETRANGE big 30000000 x\n CONFIG SET maxmemory 20mb");
        start_stuck_save(&mut client);
        client.check(&format!("FLUSHDB {mode}"));
        if mode == "ASYNC" {
            wait_until("the database is counted", || extra_bytes(&mut client) > 30_000_000);
        }
        client.check("SET key v => OK");
        assert!((30_000_000..70_000_000).contains(&extra_bytes(&mut client)));
    }
}

#[test]
fn the_size_of_a_big_value_follows_what_is_removed_from_it() {
    let removals = [
        "HSET key1 300 small",
        "EVAL \"redis.call('srem', 'key1', '300' .. string.rep('x', 1e6))\" 0",
        "ZREMRANGEBYSCORE key1 300 300",
        "LSET key1 299 small",
        "XDEL key1 300",
    ];
    for (addition, removal) in ADDITIONS.into_iter().zip(removals) {
        let server = forkless(&[]);
        let mut client = server.connect();
        let size = |client: &mut Connection| client.call("MEMORY USAGE key1").parse().unwrap();
        fill_unevenly(&mut client, addition);
        assert!((1_000_000..1_200_000).contains(&size(&mut client)), "{addition}");
        client.check("DEBUG RELOAD");
        assert!((1_000_000..1_200_000).contains(&size(&mut client)), "{addition}");
        client.check(removal);
        assert!((1_000..200_000).contains(&size(&mut client)), "{removal}");
    }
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
fn huge_pages_are_off_if_that_is_asked_for_or_while_snapshots_fork() {
    let are_off = |process: &str| {
        let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
        status.contains("THP_enabled:\t0")
    };
    // A server inherits the setting of the process that starts it.
    let is_inherited = are_off("self");
    for (choice, at_first, with_fork) in
        [("auto", false, true), ("yes", true, true), ("no", false, false)]
    {
        let server = forkless(&["--disable-thp", choice]);
        let mut client = server.connect();
        let process = client.info("process_id");
        assert_eq!(are_off(&process), at_first || is_inherited, "{choice}");
        client.check("CONFIG SET snapshot-method fork");
        assert_eq!(are_off(&process), with_fork || is_inherited, "{choice}");
    }
}
