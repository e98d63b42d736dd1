//! Emptying slots, and following the atomic slot moves of Redis 8 and Valkey as a replica.

use std::fs;

use kermes_tests::cluster::{OPTIONS, form, id, text, wait_for_roles};
use kermes_tests::{REAL_SERVERS, Server, binary, wait_until};

/// `{b}` is in slot 3300 and `{c}` in 7365, both of the first of two shards.
const FILL: &str = r#"
    SET {T}string v
    SET {T}passing v EX 100000
    RPUSH {T}list a b
    HSET {T}hash f v g w
    HPEXPIRE {T}hash 100000000 FIELDS 1 f
    ZADD {T}sorted 1 a
    SADD {T}set a
    XADD {T}stream 1-1 a b
    XGROUP CREATE {T}stream group 0
    XREADGROUP GROUP group consumer STREAMS {T}stream >
    EVAL "for i = 1, 600 do redis.call('RPUSH', KEYS[1], i) end" 1 {T}long
"#;
const KEY_COUNT: usize = 8;

fn with_aof() -> Vec<&'static str> {
    [OPTIONS, &["--appendonly", "yes"]].concat()
}

fn fill(node: &Server, tag: &str) {
    node.connect().check(&FILL.replace("{T}", &format!("{{{tag}}}")));
}

fn wait_for_keys(node: &Server, count: usize) {
    wait_until("the count of keys is right", || node.connect().call("DBSIZE") == count.to_string());
}

/// Waits until the keys of slot 7365 have come. They are hidden while the import runs.
fn wait_for_import(node: &Server) {
    let count = || node.connect().call("CLUSTER COUNTKEYSINSLOT 7365");
    wait_until("the keys have come", || count() == KEY_COUNT.to_string());
}

#[test]
fn flushslot_empties_one_slot_here_on_replicas_and_after_a_restart() {
    let mut nodes = [(); 2].map(|()| Server::start(&with_aof()));
    form(&nodes, 1);
    fill(&nodes[0], "b");
    fill(&nodes[0], "c");
    let (mut watcher, mut other_watcher, mut reader) =
        (nodes[0].connect(), nodes[0].connect(), nodes[0].connect());
    watcher.check("WATCH {b}string\nMULTI");
    other_watcher.check("WATCH {c}string\nMULTI");
    reader.block_on(
        "XREADGROUP GROUP group consumer BLOCK 0 STREAMS {b}stream >",
        &mut nodes[0].connect(),
    );
    nodes[0].connect().check(
        "
        CLUSTER FLUSHSLOT 16384 => -ERR Invalid or out of range slot
        CLUSTER FLUSHSLOT 3300 SOON => -ERR syntax error
        CLUSTER FLUSHSLOT 3300 => OK
        CLUSTER COUNTKEYSINSLOT 3300 => 0
        INFO keyspace => ...keys=8,expires=1,...
        SET {b}later v
        TRIMSLOTS RANGES 1 7365 7365 => -ERR the slot 7365 is served by this node
        TRIMSLOTS RANGES 2 1 2 => -ERR invalid number of ranges
        TRIMSLOTS RANGES 2 1 2 2 3 => -ERR Slot 2 specified multiple times
        CLUSTER SYNCSLOTS ACK => -ERR CLUSTER SYNCSLOTS ACK should only be used...
        ",
    );
    watcher.check("EXEC => nil[]");
    other_watcher.check("EXEC => []");
    reader.check("=> -NOGROUP...");
    nodes[1].connect().check("CLUSTER FLUSHSLOT 7365 => -READONLY...");
    let digest = nodes[0].digest();
    wait_until("the replica is the same", || nodes[1].digest() == digest);
    assert!(nodes[1].connect().info("cmdstat_cluster|flushslot").starts_with("calls=1,"));
    nodes[1].kill();
    nodes[0].try_start().unwrap();
    assert_eq!(nodes[0].digest(), digest);
}

#[test]
fn flushslot_tells_those_who_listen_of_each_key() {
    let nodes = [Server::start(&[OPTIONS, &["--notify-keyspace-events", "Eg"]].concat())];
    form(&nodes, 1);
    let mut listener = nodes[0].connect();
    listener.check("SUBSCRIBE __keyevent@0__:del");
    nodes[0].connect().check("SET b 1\nCLUSTER FLUSHSLOT 3300 ASYNC => OK");
    listener.check(r#"=> ["message", "__keyevent@0__:del", "b"]"#);
}

#[test]
fn an_aof_with_slot_moves_loads_in_a_cluster_and_outside() {
    let commands: [&[&[u8]]; 9] = [
        &[b"SET", b"a", b"1"],
        &[b"SET", b"b", b"1"],
        &[b"SET", b"c", b"1"],
        &[b"CLUSTER", b"SYNCSLOTS", b"CONF", b"SLOT-INFO", b"3300:1:0"],
        &[b"CLUSTER", b"SYNCSLOTS", b"SNAPSHOT-EOF"],
        &[b"TRIMSLOTS", b"RANGES", b"2", b"0", b"5", b"3000", b"3300"],
        &[b"cluster", b"flushslot", b"7365"],
        &[b"RESTORE", b"{b}new", b"0", b"\0\x01v\x0e\0\0\0\0\0\0\0\0\0", b"ABSTTL"],
        &[b"CLUSTER", b"SYNCSLOTS", b"FINISH", b"NAME"],
    ];
    let mut aof = Vec::new();
    commands.iter().for_each(|command| resp::encode_request(&mut aof, command));
    for options in [&with_aof()[..], &["--appendonly", "yes"]] {
        let server = Server::prepare(binary("redis-server"), options);
        fs::write(server.folder().join("appendonly.aof"), &aof).unwrap();
        server.started().connect().check(
            r#"DBSIZE => 2
            KEYS a => ["a"]
            KEYS *new => ["{b}new"]"#,
        );
    }
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn a_replica_without_these_commands_keeps_the_same_keys() {
    let nodes = [Server::start(OPTIONS), Server::start_real(OPTIONS)];
    form(&nodes, 1);
    let mut client = nodes[0].connect();
    client.check("MSET {b}1 v {b}2 v\nCLUSTER FLUSHSLOT 3300");
    client.call_args(&[&b"RESTORE"[..], b"c", b"0", b"\0\x01v\x0b\0\0\0\0\0\0\0\0\0"]);
    client.check("GET c => \"v\"\nWAIT 1 0 => 1");
    assert_eq!(nodes[1].digest(), nodes[0].digest());
}

/// Two real primaries, the source and the target, and then our replica of each.
struct Move {
    nodes: Vec<Server>,
    is_valkey: bool,
}

impl Move {
    fn prepare(variable: &str) -> Self {
        let mut nodes =
            Vec::from([(); 2].map(|()| Server::prepare_real(variable, OPTIONS).started()));
        nodes.extend([(); 2].map(|()| Server::start(&with_aof())));
        form(&nodes, 2);
        ["b", "c"].into_iter().for_each(|tag| fill(&nodes[0], tag));
        Self { nodes, is_valkey: variable.contains("VALKEY") }
    }

    fn start(&self, slot: u16) {
        let (node, line) = match self.is_valkey {
            true => {
                (0, format!("MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", id(&self.nodes[1])))
            }
            false => (1, format!("MIGRATION IMPORT {slot} {slot}")),
        };
        self.nodes[node].connect().check(&format!("CLUSTER {line}"));
    }

    /// Starts a move that copies all keys, and then does not end.
    fn start_and_stall(&self, slot: u16) {
        self.nodes[0].connect().check(match self.is_valkey {
            true => "DEBUG SLOTMIGRATION PREVENT-PAUSE 1",
            false => "DEBUG ASM-FAILPOINT migrate-main-channel handoff-prep",
        });
        self.start(slot);
    }

    fn cancel(&self) {
        match self.is_valkey {
            true => self.nodes[0].connect().check("CLUSTER CANCELSLOTMIGRATIONS"),
            false => self.nodes[1].connect().check("CLUSTER MIGRATION CANCEL ALL"),
        }
    }

    fn assert_followed(&self) {
        for replica in &self.nodes[2..] {
            let log = replica.log();
            assert!(!log.contains("CRITICAL") && !log.contains("failed with"), "{log}");
        }
    }
}

#[test]
#[ignore = "needs the real Redis 8 and Valkey 9"]
fn replicas_on_both_sides_follow_a_move() {
    for variable in &REAL_SERVERS[1..] {
        let mut scene = Move::prepare(variable);
        let keys_of = |node: &Server| {
            let mut client = node.connect();
            client.check("READONLY");
            let reads = ["LRANGE {b}long 0 -1", "PEXPIRETIME {b}passing", "XRANGE {b}stream - +"];
            let more = ["HPEXPIRETIME {b}hash FIELDS 2 f g", "XPENDING {b}stream group"];
            reads.iter().chain(&more).map(|line| client.call(line)).collect::<Vec<_>>()
        };
        let before = keys_of(&scene.nodes[0]);
        scene.start(3300);
        scene.nodes.iter().for_each(|node| wait_for_keys(node, KEY_COUNT));
        wait_until("the replica serves the slot", || keys_of(&scene.nodes[3]) == before);
        scene.assert_followed();

        scene.nodes[..2].iter_mut().for_each(Server::kill);
        for replica in &mut scene.nodes[2..] {
            let digest = replica.digest();
            replica.try_start().unwrap();
            assert_eq!(replica.digest(), digest);
        }
    }
}

#[test]
#[ignore = "needs the real Redis 8 and Valkey 9"]
fn a_replica_that_syncs_during_a_move_follows_its_cancel() {
    for variable in &REAL_SERVERS[1..] {
        let mut scene = Move::prepare(variable);
        scene.start_and_stall(7365);
        wait_for_import(&scene.nodes[3]);
        let late = Server::start(OPTIONS);
        late.connect().check(&format!("CLUSTER MEET 127.0.0.1 {}", scene.nodes[1].port()));
        let line = format!("CLUSTER REPLICATE {}", id(&scene.nodes[1]));
        wait_until("it follows the target", || late.connect().call(&line) == "OK");
        wait_for_import(&late);
        scene.nodes.push(late);
        scene.cancel();
        for node in &scene.nodes[3..] {
            wait_until("the keys have gone", || !text(node, "INFO keyspace").contains("db0"));
        }
        wait_for_keys(&scene.nodes[2], 2 * KEY_COUNT);
        wait_for_roles(&scene.nodes, 3);
        scene.assert_followed();
    }
}

#[test]
#[ignore = "needs the real Redis 8 and Valkey 9"]
fn a_replica_that_is_promoted_during_an_import_drops_what_had_come() {
    for variable in &REAL_SERVERS[1..] {
        let mut scene = Move::prepare(variable);
        scene.nodes[1].connect().check("SET a 1");
        scene.start_and_stall(7365);
        wait_for_import(&scene.nodes[3]);
        scene.nodes[1].kill();
        scene.nodes[3].connect().check("CLUSTER FAILOVER TAKEOVER\nKEYS * => [\"a\"]");
        assert!(text(&scene.nodes[3], "CLUSTER NODES").contains("myself,master"));
        wait_for_keys(&scene.nodes[2], 2 * KEY_COUNT);
    }
}
