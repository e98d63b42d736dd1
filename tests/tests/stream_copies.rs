//! What Redis 8 has added to streams reaches replicas, dumps and the AOF, ours and the real ones.

use std::fs;

use kermes_tests::workload::{self, Dialect, Workload};
use kermes_tests::{Frame, REAL_SERVERS, Server, binary};

const OPTIONS: [&str; 4] = ["--appendonly", "yes", "--repl-diskless-sync-delay", "0"];

/// Changes that can be said in the commands of Redis 7.2.
const PORTABLE: &str = "EVAL \"for n = 1, 20 do redis.call('XADD', 's', n, 'f', n) end\" 0
    XGROUP CREATE s g 0
    XGROUP CREATE s h 0
    XREADGROUP GROUP g ann COUNT 15 STREAMS s >
    XREADGROUP GROUP h bob COUNT 12 STREAMS s >
    XACK s g 1 3 4 6
    XACK s h 1 3 4 6
    XTRIM s MINID 5 ACKED
    XADD s ACKED MAXLEN ~ 0 21 f v
    XACKDEL s g ACKED IDS 2 2 9
    XACKDEL s h ACKED IDS 1 9
    XDELEX s IDS 1 10
    XDELEX s DELREF IDS 2 10 11
    XSETID s 21 MAXDELETEDID 0-0
    XADD s DELREF MINID 6 22 f v
    XTRIM s KEEPREF MINID 8
    XREADGROUP GROUP g cy CLAIM 0 COUNT 7 STREAMS s >";

/// And those that cannot. The last id lies so far ahead that no receipt expires.
const NEWER: &str = "XNACK s g FAIL IDS 3 14 8 12
    XNACK s h SILENT IDS 2 20 8 FORCE
    XNACK s h FATAL IDS 1 12
    XREADGROUP GROUP g di CLAIM 0 COUNT 1 STREAMS s >
    XADD s 99999999999999 f v
    XADD s IDMP p one * f v
    XCFGSET s IDMP-MAXSIZE 2
    XADD s IDMP p one * f v
    XADD s IDMP p two * f v
    XADD s IDMP p two * f v
    XADD s IDMP p three * f v
    XADD s IDMPAUTO q * a 1 bb 22";

/// What Redis loses when it rewrites its AOF as commands.
const OF_DELETED_ENTRIES: &str = "XDEL s 8 12
    XCLAIM s h ed 0 12
    XADD s MAXLEN 0 IDMP r gone * f v";

/// What shows that the receipts are known, and in which order entries were released.
const PROBES: &str = r#"
    XADD s IDMPAUTO q * bb 22 a 1 => "99999999999999-5"
    XADD s IDMP p two * f v => "99999999999999-3"
    XREADGROUP GROUP h ed CLAIM 0 COUNT 2 STREAMS s > => [["s", [["20-0", ...], ["8-0", ...]]]]
"#;

/// [`Server::state`] without the values of `fields` of `XINFO`, and without times of delivery, since
/// Redis replaces one that is ahead of its own clock.
fn state_without(server: &Server, fields: &[&str]) -> Vec<String> {
    let hide = |line: String| {
        let mut words: Vec<_> = line.split(", ").collect();
        for at in 1..words.len() {
            let is_time = words[at].len() == 13 && words[at].parse::<u64>().is_ok();
            if is_time || fields.contains(&words[at - 1].trim_matches('"')) {
                words[at] = "";
            }
        }
        words.join(", ")
    };
    server.state().into_iter().map(hide).collect()
}

fn rewrite(server: &Server, preamble: &str) {
    let mut client = server.connect();
    client.wait_for_info("aof_rewrite_in_progress", "0");
    client.check(&format!("CONFIG SET aof-use-rdb-preamble {preamble} \n BGREWRITEAOF"));
    client.wait_for_info("aof_rewrite_in_progress", "0");
}

#[test]
fn each_change_reaches_a_replica_with_other_settings_and_both_aofs() {
    let primary = Server::start(&OPTIONS);
    let replica = Server::start(&[&OPTIONS[..], &["--stream-node-max-entries", "2"]].concat());
    replica.follow(&primary);
    let mut client = primary.connect();
    for line in [PORTABLE, NEWER, OF_DELETED_ENTRIES].into_iter().flat_map(str::lines) {
        client.check(&format!("{line} \n WAIT 1 0 => 1"));
        assert_eq!(replica.state(), primary.state(), "{line}");
    }
    assert_eq!(client.info("sync_full"), "1");
    let expected = primary.state();
    for server in [&replica, &primary] {
        server.connect().wait_for_info("aof_rewrite_in_progress", "0");
        for preamble in [None, Some("yes"), Some("no")] {
            preamble.inspect(|preamble| rewrite(server, preamble));
            server.connect().check("DEBUG LOADAOF");
            assert_eq!(server.state(), expected, "{preamble:?}");
        }
    }
}

#[test]
fn a_replayed_message_is_added_or_not_as_its_primary_decided() {
    let commands = [
        "XADD s IDMP p one 99999999999999-1 f v",
        // The primary had forgotten it, and then knew one that we have not heard of.
        "XADD s IDMP p one 99999999999999-2 f v",
        "XADD s IDMP p unknown * f v",
    ];
    let mut aof = Vec::new();
    commands.iter().for_each(|it| resp::encode_request(&mut aof, &Vec::from_iter(it.split(' '))));
    let server = Server::prepare(binary("redis-server"), &OPTIONS);
    fs::write(server.folder().join("appendonly.aof"), aof).unwrap();
    server
        .started()
        .connect()
        .check("XLEN s => 2 \n XADD s IDMP p one * f v => \"99999999999999-2\"");
}

#[test]
fn a_dump_has_the_oldest_version_that_holds_its_streams() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    for (script, version) in [
        (PORTABLE, 11),
        ("XNACK s g FAIL IDS 1 14", 14),
        ("DEBUG RELOAD \n RENAME s t \n MOVE t 1", 14),
        ("SELECT 1 \n XACK t g 14", 11),
        ("XADD t IDMP p one * f v", 13),
        ("COPY t u \n SET t text", 13),
        ("DEL u", 11),
    ] {
        client.check(&format!("{script} \n SAVE"));
        let dump = fs::read(server.folder().join("dump.rdb")).unwrap();
        assert_eq!(dump[..9], *format!("REDIS00{version}").as_bytes(), "{script}");
    }
}

#[test]
fn a_snapshot_has_a_big_stream_as_it_was() {
    const FILL: &str = "XADD s 99999999999999 f v
        EVAL \"for n = 1, 3000 do redis.call('XADD', 's', 'IDMP', n % 50, n, '*', 'f', n) end\" 0
        XGROUP CREATE s g 0
        XREADGROUP GROUP g ann STREAMS s >
        EVAL \"for n = 3000, 1, -3 do redis.call('XNACK', 's', 'g', 'FAIL', 'IDS', 1, '99999999999999-' .. n) end\" 0";
    const CHANGES: &str = "XREADGROUP GROUP g bob CLAIM 0 COUNT 500 STREAMS s >
        XNACK s g FATAL IDS 1 99999999999999-1
        EVAL \"for n = 1, 3000 do redis.call('XADD', 's', 'IDMP', n % 7, -n, '*', 'f', n) end\" 0
        XTRIM s MAXLEN 10 DELREF
        XCFGSET s IDMP-MAXSIZE 5";
    let mut server = Server::start(&["--snapshot-method", "forkless"]);
    let mut client = server.connect();
    client.check(&format!("SELECT 1 \n {FILL} \n SELECT 0 \n SET first 1"));
    let expected = server.state();
    // The writer stops at the key of database 0, before it has read the stream.
    client.check("CONFIG SET rdb-key-save-delay 1000000000 \n BGSAVE");
    client.check(&format!("SELECT 1 \n {CHANGES} \n CONFIG SET rdb-key-save-delay 0"));
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    server.stop();
    server.try_start().unwrap();
    assert!(server.state() == expected);
    server.connect().check(
        r#"SELECT 1
        XREADGROUP GROUP g cy CLAIM 0 COUNT 1 STREAMS s > => [["s", [["99999999999999-3000", ...]]]]"#,
    );
}

#[test]
#[ignore = "needs the real servers"]
fn deletions_and_claims_reach_redis_7_2_and_valkey() {
    let primary = Server::start(&OPTIONS);
    let replicas = [0, 2].map(|it| Server::prepare_real(REAL_SERVERS[it], &[]).started());
    replicas.iter().for_each(|replica| replica.follow(&primary));
    primary.connect().check(PORTABLE);
    for replica in replicas {
        replica.catch_up_with(&primary);
        for query in ["XPENDING s g", "XPENDING s h"] {
            assert_eq!(replica.connect().call(query), primary.connect().call(query));
        }
        assert_eq!(replica.connect().info("unexpected_error_replies"), "0");
    }
}

/// Kermes and Redis 8, in both orders.
fn both_ways(options: &[&str]) -> [[Server; 2]; 2] {
    let ours = || Server::prepare(binary("redis-server"), options);
    let real = || Server::prepare_real(REAL_SERVERS[1], options);
    [[ours().started(), real()], [real().started(), ours()]]
}

#[test]
#[ignore = "needs the real Redis 8.8"]
fn replication_with_redis_8_goes_both_ways() {
    for is_synced_first in [true, false] {
        for [primary, replica] in both_ways(&OPTIONS[2..]) {
            let replica = replica.started();
            if is_synced_first {
                replica.follow(&primary);
            }
            primary.connect().check(&format!("{PORTABLE} \n {NEWER}"));
            replica.follow(&primary);
            assert_eq!(state_without(&replica, &[]), state_without(&primary, &[]));
            assert_eq!(replica.connect().info("unexpected_error_replies"), "0");
            replica.connect().check(&format!("REPLICAOF NO ONE \n {PROBES}"));
        }
    }
}

#[test]
#[ignore = "needs the real Redis 8.8"]
fn files_and_payloads_pass_both_ways_with_redis_8() {
    for preamble in [None, Some("yes"), Some("no")] {
        for [mut from, to] in both_ways(&OPTIONS) {
            from.connect().check(&format!("{PORTABLE} \n {NEWER}"));
            // Redis drops a claim on an entry that is gone, so it could not load one.
            from.connect().check("XACK s g 7 \n XACK s h 7");
            preamble.inspect(|preamble| rewrite(&from, preamble));
            let lost: &[_] =
                if preamble == Some("no") { &["iids-added", "iids-duplicates"] } else { &[] };
            let expected = state_without(&from, lost);
            from.stop();
            to.copy_from(&from, "appendonlydir");
            let to = to.started();
            assert_eq!(state_without(&to, lost), expected, "{preamble:?}");
            to.connect().check(PROBES);
        }
    }
    // A stream with producers alone has a layout of its own.
    for script in [NEWER, "XADD s 99999999999999 f v \n XADD s IDMP p one * f v"] {
        for [from, to] in both_ways(&[]) {
            from.connect().check(&format!("{PORTABLE} \n {script}"));
            let (to, payload) = (to.started(), from.connect().call_args(&["DUMP", "s"]));
            let restore = [&b"RESTORE"[..], b"s", b"0", payload.as_bytes().unwrap()];
            assert_eq!(to.connect().call_args(&restore), Frame::Simple("OK".into()));
            assert_eq!(to.state(), from.state());
        }
    }
}

#[test]
#[ignore = "needs the real Redis 8.8"]
fn redis_8_follows_random_changes_of_our_streams() {
    let [[primary, replica], _] = both_ways(&[workload::OPTIONS, &OPTIONS[2..]].concat());
    let (replica, mut client) = (replica.started(), primary.connect());
    replica.follow(&primary);
    // `datatypes/README.md` says why a replica of Redis may differ in these.
    let own = ["max-deleted-entry-id", "entries-read", "lag"];
    for seed in 0..15 {
        let is_for_streams = |it: &Vec<Vec<u8>>| it[0].starts_with(b"X") || it[0] == b"DEL";
        for request in Workload::newer(seed, Dialect::Redis8).filter(is_for_streams).take(200) {
            client.call_args(&request);
        }
        client.check("WAIT 1 0 => 1");
        assert_eq!(state_without(&replica, &own), state_without(&primary, &own), "seed {seed}");
    }
    assert_eq!(replica.connect().info("unexpected_error_replies"), "0");
}
