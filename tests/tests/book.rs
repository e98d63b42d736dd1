//! What a reader of the book will try.

use std::fs;

use kermes_tests::{Connection, Server, binary, check, wait_until};

fn words(count: usize, word: impl Fn(usize) -> String) -> String {
    (0..count).map(word).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_password_applies_to_new_connections() {
    let server = Server::start(&[]);
    server.connect().check("CONFIG SET requirepass root => OK");
    server.connect().check("GET k => -NOAUTH ...\n AUTH root => OK\n GET k => nil");
}

#[test]
fn strings_have_three_encodings() {
    let (longest_embedded, shortest_raw) = ("x".repeat(44), "x".repeat(45));
    check(&format!(
        r#"
        SET n 10086
        OBJECT ENCODING n  => "int"
        APPEND n x
        OBJECT ENCODING n  => "raw"
        SET s hello
        OBJECT ENCODING s  => "embstr"
        LLEN s             => -WRONGTYPE ...
        SET a 1000
        OBJECT REFCOUNT a  => 1
        SET s {longest_embedded}
        OBJECT ENCODING s  => "embstr"
        SET s {shortest_raw}
        OBJECT ENCODING s  => "raw"
        "#
    ));
}

#[test]
fn collections_convert_at_their_thresholds() {
    let (long, huge) = ("x".repeat(65), "x".repeat(8200));
    let (numbers, scored) = (words(512, |n| n.to_string()), words(128, |n| format!("{n} m{n}")));
    check(&format!(
        r#"
        HSET h1 {long} v
        OBJECT ENCODING h1       => "hashtable"
        HSET h2 f {long}
        OBJECT ENCODING h2       => "hashtable"
        CONFIG SET hash-max-ziplist-entries 512
        EVAL "for i = 1, 512 do redis.call('HSET', KEYS[1], i, i) end" 1 h3
        OBJECT ENCODING h3       => "listpack"
        HSET h3 one more
        OBJECT ENCODING h3       => "hashtable"
        SADD integers {numbers}
        OBJECT ENCODING integers => "intset"
        SADD integers 512
        OBJECT ENCODING integers => "hashtable"
        SADD numbers 1 3 5
        OBJECT ENCODING numbers  => "intset"
        SADD numbers seven
        OBJECT ENCODING numbers  => "listpack"
        RPUSH l1 {numbers} 512
        OBJECT ENCODING l1       => "listpack"
        RPUSH l2 {long}
        OBJECT ENCODING l2       => "listpack"
        RPUSH l3 {huge}
        OBJECT ENCODING l3       => "quicklist"
        ZADD z {scored}
        OBJECT ENCODING z        => "listpack"
        ZADD z 1 another
        OBJECT ENCODING z        => "skiplist"
        "#
    ));
}

#[test]
fn asking_for_the_idle_time_is_no_use_of_a_key() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check("SET k v");
    wait_until("it counts on", || client.call("OBJECT IDLETIME k").parse::<u32>().unwrap() >= 2);
    client.check("MULTI\n GET k\n OBJECT IDLETIME k\n EXEC => [\"v\", 0]");
}

#[test]
fn the_four_expire_commands_set_one_absolute_deadline() {
    check(
        r#"
        SET k v
        EXPIREAT k 4000000000
        PEXPIRETIME k             => 4000000000000
        PEXPIREAT k 4000000001000
        EXPIRETIME k              => 4000000001
        EXPIRE k 100
        TTL k                     => 100
        PEXPIRE k 200000
        TTL k                     => 200
        "#,
    );
}

#[test]
fn the_cron_follows_hz_and_quickens_for_many_clients() {
    let server = Server::start(&["--hz", "1"]);
    let mut client = server.connect();
    assert_eq!(client.info("hz"), "1");
    let _crowd = Vec::from_iter((0..400).map(|_| server.connect()));
    wait_until("the crowd is served twice a second", || client.info("hz") == "2");
    client.check("CONFIG SET dynamic-hz no => OK");
    assert_eq!(client.info("hz"), "1");
}

#[test]
fn a_file_and_flags_configure_the_server() {
    let server = Server::prepare(binary("redis-server"), &["redis.conf"]);
    fs::write(server.folder().join("redis.conf"), "port 1\ndatabases 32\nrdbcompression no\n")
        .unwrap();
    let server = server.started();
    server.connect().check("SELECT 31 => OK\n SAVE => OK");
    assert!(fs::read(server.folder().join("dump.rdb")).unwrap().starts_with(b"REDIS0011"));
}

#[test]
fn reads_count_as_hits_or_misses_and_writes_as_changes() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check("SADD s a b c\n SCARD s\n GET absent\n GET absent\n SADD s a");
    let counts = ["keyspace_hits", "keyspace_misses", "rdb_changes_since_last_save"];
    assert_eq!(counts.map(|field| client.info(field)), ["1", "2", "3"]);
}

#[test]
fn a_primary_drops_expired_keys_when_it_loads_a_dump() {
    let mut server = Server::start(&[]);
    server.connect().check(
        "DEBUG SET-ACTIVE-EXPIRE 0\n SET stays 1\n SET goes 1 PX 1\n DEBUG SLEEP 0.01\n SAVE",
    );
    server.kill();
    let server = server.started();
    let counts = ["rdb_last_load_keys_loaded", "rdb_last_load_keys_expired"];
    assert_eq!(counts.map(|field| server.connect().info(field)), ["1", "1"]);
}

#[test]
fn the_log_is_preferred_to_the_dump_and_has_an_expiry_as_del() {
    let mut server = Server::start(&["--appendonly", "yes"]);
    server.connect().check(
        "SET k old\n SAVE\n SET k new\n SET brief 1 PX 1\n DEBUG SLEEP 0.01\n GET brief => nil",
    );
    server.kill();
    let log = fs::read_to_string(server.folder().join("appendonlydir/appendonly.aof.1.incr.aof"));
    assert!(log.unwrap().contains("$3\r\nDEL\r\n$5\r\nbrief\r\n"));
    server.started().connect().check(r#"GET k => "new""#);
}

#[test]
fn a_log_that_has_grown_is_rewritten() {
    let server = Server::start(&["--appendonly", "yes", "--auto-aof-rewrite-min-size", "4096"]);
    let mut client = server.connect();
    let size = |client: &mut Connection| client.info("aof_current_size").parse::<u32>().unwrap();
    client.check(r#"EVAL "for i = 1, 1000 do redis.call('INCR', 'n') end" 0"#);
    wait_until("it has shrunk", || size(&mut client) < 4096);
    client.check("DEBUG LOADAOF\n GET n => \"1000\"");
}

#[test]
fn only_a_command_that_changed_data_is_propagated() {
    let server = Server::start(&["--appendonly", "yes"]);
    server.connect().check("GET read => nil\n DEL absent => 0\n SET written 1");
    let aof = fs::read_to_string(server.folder().join("appendonlydir/appendonly.aof.1.incr.aof"));
    let aof = aof.unwrap();
    assert_eq!(["read", "absent", "written"].map(|key| aof.contains(key)), [false, false, true]);
}

#[test]
fn a_rewrite_keeps_an_expired_key_for_the_commands_that_follow() {
    for preamble in ["yes", "no"] {
        let mut server =
            Server::start(&["--appendonly", "yes", "--aof-use-rdb-preamble", preamble]);
        let mut client = server.connect();
        client.check(
            "DEBUG SET-ACTIVE-EXPIRE 0\n SET stays 1 PX 1\n SET goes 1 PX 1\n DEBUG SLEEP 0.01\n BGREWRITEAOF",
        );
        wait_until("it is rewritten", || client.info("aof_rewrite_in_progress") == "0");
        server.kill();
        // As if this had come after the snapshot, and just before the deadline.
        let increment = server.folder().join("appendonlydir/appendonly.aof.2.incr.aof");
        fs::write(increment, "*2\r\n$7\r\nPERSIST\r\n$5\r\nstays\r\n").unwrap();
        server.started().connect().check("GET stays => \"1\"\n GET goes => nil");
    }
}

#[test]
fn a_rewrite_waits_for_a_save_and_a_save_is_refused_during_a_rewrite() {
    let server = Server::start(&["--rdb-key-save-delay", "100000000"]);
    let mut client = server.connect();
    client.check(
        "SET k v\n BGSAVE\n BGREWRITEAOF => Background append only file rewriting scheduled",
    );
    client.check("CONFIG SET rdb-key-save-delay 0");
    wait_until("the rewrite has run", || {
        client.info("aof_rewrites") == "1" && client.info("aof_rewrite_in_progress") == "0"
    });
    client.check(
        "CONFIG SET rdb-key-save-delay 100000000\n BGREWRITEAOF\n BGSAVE => -ERR Another child ...",
    );
}

#[test]
fn a_renamed_command_is_counted_under_its_own_name() {
    let server = Server::start(&["--rename-command", "incr", "bump"]);
    let mut client = server.connect();
    client.check(
        "INCR n => -ERR unknown command ...\n BUMP n => 1\n BUMP => -ERR wrong number of ...",
    );
    let statistics = client.call("INFO commandstats");
    assert!(statistics.contains("cmdstat_incr:calls=1,"), "{statistics}");
}

#[test]
fn the_old_spellings_work() {
    check(
        r#"
        CONFIG SET zset-max-ziplist-entries 7 min-slaves-max-lag 3 slave-read-only no
        CONFIG GET zset-max-listpack-entries => [..., "7"]
        CONFIG GET min-replicas-max-lag      => [..., "3"]
        CONFIG GET replica-read-only         => [..., "no"]
        SLAVEOF NO ONE                       => OK
        "#,
    );
}

#[test]
fn a_slow_command_is_in_the_slow_log_and_the_latency_monitor() {
    check(
        r#"
        CONFIG SET slowlog-log-slower-than 20000 slowlog-max-len 1 latency-monitor-threshold 20
        DEBUG SLEEP 0.03
        DEBUG SLEEP 0.04
        SLOWLOG LEN           => 1
        LATENCY LATEST        => [["command", ...
        LATENCY RESET command => 1
        CONFIG SET slowlog-log-slower-than 0
        ECHO last
        SLOWLOG GET           => [[..., ["ECHO", "last"], ...]]
        "#,
    );
}
