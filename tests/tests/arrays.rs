//! Arrays: their commands, and their way through dumps, AOFs and replicas.

use kermes_tests::cli::{Run, command};
use kermes_tests::workload::Dialect;
use kermes_tests::{Connection, Server, binary, check, wait_until};

fn prepare_redis_8(options: &[&str]) -> Server {
    Server::prepare_real(Dialect::Redis8.variable(), options)
}

const BY_INDEX: &str = r#"
    ARSET a 62 x 007 "" => 3
    ARMSET a 63 y 1000 z 1000 w => 1
    ARMGET a 62 63 64 65 1000 => ["x", "y", "", nil, "w"]
    ARGETRANGE a 65 61 => [nil, "", "y", "x", nil]
    ARGETRANGE absent 1 2 => [nil, nil]
    ARGETRANGE a 0 1000000 => -ERR range exceeds maximum of 1000000 items
    ARSCAN a 5000 0 LIMIT 2 => [[1000, "w"], [64, ""]]
    ARLEN a => 1001
    ARCOUNT a => 4
    TYPE a => array
    OBJECT ENCODING a => "sliced-array"
    SCAN 0 TYPE array => ["0", ["a"]]
    DEBUG DIGEST-VALUE a => [4cbad78820895bc138857d530eec5f2e704d459e]
    GET a => -WRONGTYPE ...
    ARMSET a 0 new -1 bad => -ERR invalid array index
    ARDEL a 62 62 0 => 1
    COPY a b => 1
    ARDELRANGE a 2000 64 0 63 => 3
    EXISTS a => 0
    ARCOUNT b => 3
"#;

/// The random commands leave these out, since Redis could not digest such an array.
const HIGH_INDEXES: &str = r#"
    ARSET far 18446744073709551615 x => -ERR invalid array index
    ARSET far 18446744073709551614 x y => -ERR array index overflow
    ARMSET far 18446744073709551613 x 9223372036854775807 y => 2
    ARLEN far => "18446744073709551614"
    ARSEEK far 18446744073709551614 => 1
    ARINSERT far a b => -ERR insert index overflow
    ARINSERT far z => "18446744073709551614"
    ARNEXT far => nil
    ARINSERT far z => -ERR insert index overflow
    ARLASTITEMS far 100 => [nil, "x", "z"]
    ARINFO far => ["count", 3, "len", "18446744073709551615", "next-insert-index", 0,...
    ARGREP far - + GLOB ? LIMIT 2 => [9223372036854775807, "18446744073709551613"]
    ARGET far -9223372036854775809 => "y"
    DEBUG RELOAD
    ARNEXT far => nil
    HELLO 3
    ARSCAN far 18446744073709551614 0 LIMIT 1 => [[(18446744073709551614, "z"]]
    HELLO 2
    ARRING far 5 w => 2
    ARSCAN far 0 18446744073709551614 => [[0, "x"], [1, "z"], [2, "w"]]
"#;

const RINGS: &str = r#"
    ARRING r 3 a b c d => 0
    ARLASTITEMS r 9 => ["b", "c", "d"]
    ARRING r 5 e => 3
    ARGETRANGE r 0 4 => ["b", "c", "d", "e", nil]
    ARRING r 2 f => 0
    ARLASTITEMS r 2 REV => ["f", "e"]
    ARSEEK r 4 => 1
    ARINSERT r g h => 5
    ARLASTITEMS r 3 => [nil, "g", "h"]
    ARSEEK absent 4 => 0
    ARRING r 0 x => -ERR size must be positive
"#;

const SEARCHES: &str = r#"
    ARSET n 0 0.1 0.2 text 2.59 9223372036854775807 1 -7.9 inf
    AROP n 0 2 SUM => "0.3"
    AROP n 3 3 MAX => "2.5899999999999999"
    AROP n 4 5 SUM => "9.2233720368547758e+18"
    AROP n 9 0 MIN => "-7.9"
    AROP n 5 9 XOR => -8
    AROP n 2 2 SUM => nil
    AROP n 0 9 MATCH 1 => 1
    ARSET t 0 Apple "a\nb" "\\" d "\xff" a) a&
    ARGREP t - + MATCH PP NOCASE WITHVALUES => [[0, "Apple"]]
    ARGREP t + - GLOB a* RE "[)&]" AND => [6, 5]
    ARGREP t - + RE "^[\\d]$" => [2, 3]
    ARGREP t - + RE "[x&&\xff]" RE ^a.b$ RE ) => [1, 4, 5, 6]
    ARGREP t - + RE "(?i)^AP{2,}" => [0]
    ARGREP t - + RE "(a" => -ERR invalid regular expression: Missing ')'
    ARGREP t - + RE "(a)\\1" => -ERR regular expression backreferences are not supported
"#;

const SCRIPTS: [&str; 4] = [BY_INDEX, HIGH_INDEXES, RINGS, SEARCHES];

#[test]
fn commands_answer_as_written() {
    SCRIPTS.into_iter().for_each(check);
}

#[test]
#[ignore = "needs the real Redis 8.8"]
fn redis_8_answers_the_same() {
    for script in SCRIPTS {
        prepare_redis_8(&[]).started().connect().check(script);
    }
}

#[test]
fn a_search_past_its_limits_is_refused() {
    let (long, many) = ("a".repeat(2049), "MATCH a ".repeat(251));
    let (deep, big) = ("(".repeat(300) + &")".repeat(300), "RE (a{255}){20} ");
    check(&format!(
        "ARGREP a - + RE {long} => -ERR regular expression is too long, maximum is 2048 bytes
        ARGREP a - + {many} => -ERR too many predicates, maximum is 250
        ARGREP a - + RE {deep} => -ERR regular expression is nested too deeply
        ARGREP a - + RE ((a{{255}}){{255}}){{255}} => -ERR regular expression is too big...
        ARGREP a - + {big} => []
        ARGREP a - + {} => -ERR regular expression is too big...",
        big.repeat(250)
    ));
}

#[test]
fn arrays_have_their_own_category_and_their_own_letter_for_events() {
    let server = Server::start(&["--notify-keyspace-events", "Ka"]);
    let (mut client, mut listener) = (server.connect(), server.connect());
    listener.check("SUBSCRIBE __keyspace@0__:a");
    client.check("ACL SETUSER u on nopass ~* +@array\n AUTH u x\n GET a => -NOPERM ...");
    client.check("ARSET a 0 x\n ARDEL a 1\n ARDELRANGE a 0 9\n ARRING a 2 x");
    listener.check("=> [... \"arset\"]\n => [... \"ardelrange\"]\n => [... \"arring\"]");
}

#[test]
fn arinfo_and_explain_describe_the_slices() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check(&format!("ARINSERT a {}\n ARMSET a 129 one 131 two", "x ".repeat(64)));
    client.check(
        r#"ARINFO a => [..., 64, "slices", 2, "directory-size", 2, ..., "slice-size", 64]
        ARINFO a FULL => [..."dense-slices", 1, "sparse-slices", 1,..."avg-sparse-size", "2"]
        EXPLAIN KEY a => ...an array of 66 elements, in 2 slices...index 128: 2...  0: \"x\"..."#,
    );
}

#[test]
fn inspect_counts_an_array_as_the_server_does() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check(&format!("ARMSET a 1 x 70000 {}\n SAVE", "y".repeat(5000)));
    let bytes: usize = client.call("MEMORY USAGE a").parse().unwrap();
    assert!((5000..6000).contains(&bytes), "{bytes}");
    let line = format!("inspect {} --json", server.folder().join("dump.rdb").display());
    let json = Run::of(command(&line), "").success();
    let expected = format!(r#""type":"array","length":2,"memory_bytes":{bytes}"#);
    assert!(json.contains(&expected), "{json}");
}

#[test]
fn arrays_expire_and_are_evicted() {
    let server = Server::start(&["--maxmemory-policy", "allkeys-random"]);
    let mut client = server.connect();
    client.check("ARSET brief 0 x\n PEXPIRE brief 1");
    wait_until("the array expires", || client.call("DBSIZE") == "0");
    client.check("ARSET a 0 x\n CONFIG SET maxmemory 1");
    wait_until("the array is evicted", || client.call("DBSIZE") == "0");
    client.check("ARSET a 0 x => -OOM ...");
}

#[test]
fn a_dump_has_version_14_only_if_there_was_an_array_at_its_start() {
    for method in ["forkless", "fork"] {
        let mut server = Server::start(&["--snapshot-method", method]);
        server.connect().check("DEBUG POPULATE 500 filler 4000");
        for (before, meanwhile, header) in [
            ("PING", "ARSET a 0 x", b"REDIS0011"),
            ("ARSET a 0 x\n MOVE a 1\n SWAPDB 1 2", "SELECT 2\n FLUSHDB", b"REDIS0014"),
            ("PING", "PING", b"REDIS0014"),
            ("SELECT 2\n COPY a b\n RENAME a b\n ARDEL b 0 => 1", "PING", b"REDIS0011"),
            ("ARSET a 0 x\n ARSET b 0 x\n SET a text\n PEXPIREAT b 1", "PING", b"REDIS0011"),
        ] {
            let mut client = server.connect();
            client.check(before);
            let state = server.state();
            client.check(&format!("BGSAVE\n {meanwhile}"));
            client.wait_for_info("rdb_bgsave_in_progress", "0");
            assert!(std::fs::read(server.folder().join("dump.rdb")).unwrap().starts_with(header));
            server.try_start().unwrap();
            assert_eq!(server.state(), state);
        }
    }
}

#[test]
fn a_snapshot_keeps_only_the_slices_of_a_huge_array_that_are_written() {
    const FILL: &str = "EVAL \"for i = 1, 100000 do \
        redis.call('arinsert', 'a', string.rep('m', 40) .. i) end\" 0";
    let extra_bytes = |client: &mut Connection| client.info("current_cow_size").parse::<i64>();
    for preamble in ["yes", "no"] {
        let options = ["--snapshot-method", "forkless", "--aof-use-rdb-preamble", preamble];
        let server = Server::start(&options);
        let mut client = server.connect();
        // The writer stops at a key of database 0, before it has read the array.
        client.check(&format!("SET first 1\n SELECT 1\n {FILL}"));
        client.check("CONFIG SET rdb-key-save-delay 1000000000 appendonly yes");
        for write in ["ARSET a 50000 new", "ARDELRANGE a 70000 70200", "ARINSERT a last"] {
            let before = extra_bytes(&mut client).unwrap();
            client.check(write);
            let extra = extra_bytes(&mut client).unwrap() - before;
            assert!((1..20_000).contains(&extra), "{write}: {extra}");
        }
        client.check("CONFIG SET rdb-key-save-delay 0");
        client.wait_for_info("aof_rewrite_in_progress", "0");
        let state = server.state();
        client.check("DEBUG LOADAOF");
        assert_eq!(server.state(), state);
    }
}

/// Elements in each form that Redis stores, and the ends of the range of indexes.
const FORMS: &str = r#"
    SELECT 0
    ARINSERT forms "" short "a longer text" -5 5000000000 9223372036854775807 1.5 -0.0 7.0 0.1 007
    ARMSET far 18446744073709551614 last 4294967296 "\xff\x00"
    ARSEEK far 18446744073709551615
"#;

const FORMS_READ: &str = r#"
    ARGETRANGE forms 0 5 => ["", "short", "a longer text", "-5", "5000000000", "9223372036854775807"]
    ARGETRANGE forms 6 11 => ["1.5", "-0.0", "7.0", "0.1", "007", nil]
    ARNEXT forms => 11
    ARSCAN far 0 18446744073709551614 => [[4294967296, "\xff\x00"], ["18446744073709551614", "last"]]
    ARNEXT far => nil
    DEL far forms => 2
"#;

/// Redis and Kermes, in both orders. Neither is running yet.
fn both_ways(options: &[&str]) -> [[Server; 2]; 2] {
    let ours = || Server::prepare(binary("redis-server"), options);
    [[prepare_redis_8(options), ours()], [ours(), prepare_redis_8(options)]]
}

#[test]
#[ignore = "needs the real Redis 8.8"]
fn dumps_and_aofs_pass_both_ways() {
    let aof = |preamble| ["--appendonly", "yes", "--aof-use-rdb-preamble", preamble];
    for (options, files) in
        [(&[][..], "dump.rdb"), (&aof("yes"), "appendonlydir"), (&aof("no"), "appendonlydir")]
    {
        for [from, to] in both_ways(options) {
            let mut from = from.started();
            let mut client = from.connect();
            client.check(&format!("{FORMS}\n BGREWRITEAOF"));
            client.wait_for_info("aof_rewrite_in_progress", "0");
            client.check("SAVE");
            from.stop();
            to.copy_from(&from, files);
            to.started().connect().check(FORMS_READ);
        }
    }
}

#[test]
#[ignore = "needs the real Redis 8.8"]
fn payloads_and_replication_pass_both_ways() {
    for servers in both_ways(&["--repl-diskless-sync-delay", "0"]) {
        let [from, to] = servers.map(Server::started);
        let mut client = from.connect();
        client.check(&format!(
            "{FORMS}\n MIGRATE 127.0.0.1 {} \"\" 0 30000 KEYS far forms",
            to.port()
        ));
        to.connect().check(FORMS_READ);

        client.run_newer_workload(1, Dialect::Redis8, 1000);
        client.check("ARSET present 0 x");
        to.follow(&from);
        client.run_newer_workload(2, Dialect::Redis8, 1000);
        to.reach_offset_of(&from);
        assert_eq!(to.digest(), from.digest());
        assert_eq!(client.info("sync_full"), "1");
    }
}

/// Every pattern of up to three of these pieces. Anchors are only put around them, since
/// Redis's library gets them wrong in some other places: it takes `a^*` for `a^`.
#[test]
#[ignore = "needs the real Redis 8.8"]
fn regular_expressions_mean_what_they_mean_to_redis_8() {
    const PIECES: &str = r"a C . | * + ? {2} {,1} { ( ) [ [^a ] c- \ \w [:upper:] &&";
    const TEXTS: &str = r#"ARSET t 0 a aa ab C Ca c "" "a\nC" - ] [ \ ) & ^ w { * "a b" "\xe9""#;
    let mut servers = [Server::start(&[]), prepare_redis_8(&[]).started()].map(|server| {
        let mut client = server.connect();
        client.check(TEXTS);
        (server, client)
    });
    let pieces = || PIECES.split(' ').chain([""]);
    for start in pieces().flat_map(|first| pieces().map(move |second| [first, second].concat())) {
        let patterns = Vec::from_iter(pieces().flat_map(|last| {
            let inner = format!("{start}{last}");
            [format!("^({inner})$"), format!("[{inner}]"), inner]
        }));
        let [ours, real] = servers.each_mut().map(|(_, client)| {
            patterns.iter().for_each(|it| client.send_args(&["ARGREP", "t", "-", "+", "RE", it]));
            Vec::from_iter(patterns.iter().map(|pattern| (pattern, client.receive())))
        });
        ours.iter().zip(&real).for_each(|(ours, real)| assert_eq!(ours, real));
    }
}
