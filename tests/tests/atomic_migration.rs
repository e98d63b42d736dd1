//! Moving slots atomically, between our nodes and to and from real Valkey.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use kermes_tests::cluster::{Client, OPTIONS, address, form, id, manage, text, wait_for_roles};
use kermes_tests::{Frame, Server, wait_until};

/// The slot of the tag `{b}`, which the first of two shards has.
const SLOT: u16 = 3300;

/// Two shards, and with four nodes a replica for each.
fn cluster_of(count: usize, options: &[&str]) -> Vec<Server> {
    let patient = ["--cluster-node-timeout", "15000", "--cluster-allow-replica-migration", "no"];
    let options = [OPTIONS, &patient, options].concat();
    let nodes: Vec<_> = (0..count).map(|_| Server::start(&options)).collect();
    form(&nodes, 2);
    nodes
}

/// A field of a node's latest migration.
fn latest(node: &Server, field: &str) -> String {
    let reply = node.connect().call_args(&["CLUSTER", "GETSLOTMIGRATIONS"]);
    let fields = reply.as_slice().unwrap().first().and_then(Frame::as_slice).unwrap_or_default();
    let pair = fields.chunks(2).find(|pair| pair[0].as_bytes() == Some(field.as_bytes()));
    String::from_utf8_lossy(pair.and_then(|pair| pair[1].as_bytes()).unwrap_or_default()).into()
}

#[track_caller]
fn wait_for_state(node: &Server, state: &str) {
    wait_until(&format!("the migration is in the state {state}"), || {
        latest(node, "state") == state
    });
}

#[track_caller]
fn wait_for_keys(node: &Server, count: usize) {
    let mut client = node.connect();
    wait_until(&format!("the slot has {count} keys"), || {
        client.call(&format!("CLUSTER COUNTKEYSINSLOT {SLOT}")) == count.to_string()
    });
}

fn begin(from: &Server, to: &Server) {
    let line = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {SLOT} {SLOT} NODE {}", id(to));
    from.connect().check(&line);
}

/// Leaves a migration streaming, with its snapshot on the target.
fn begin_and_stall(from: &Server, to: &Server) {
    from.connect().check("DEBUG SLOTMIGRATION PREVENT-PAUSE 1");
    begin(from, to);
    wait_for_state(from, "waiting-to-pause");
}

fn finish(from: &Server, to: &Server) {
    from.connect().check("DEBUG SLOTMIGRATION PREVENT-PAUSE 0");
    wait_for_state(from, "success");
    wait_for_state(to, "success");
}

fn fill(node: &Server, count: usize) {
    node.connect().check(&format!("DEBUG POPULATE {count} {{b}}key"));
}

/// Gives the slot a value of each type, some of them big, and returns how many keys that makes.
fn fill_with_each_type(node: &Server) -> usize {
    let script = "for i = 1, 5000 do redis.call('HSET', '{b}hash', i, i) \
                  redis.call('RPUSH', '{b}list', i) redis.call('ZADD', '{b}zset', i, i) \
                  redis.call('SADD', '{b}set', 'm' .. i) redis.call('SET', '{b}' .. i, i) \
                  redis.call('XADD', '{b}stream', i .. '-1', 'f', i) end";
    let mut client = node.connect();
    client.call_args(&["EVAL", script, "1", "{b}"]);
    client.check(
        "XGROUP CREATE {b}stream g 0
        XREADGROUP GROUP g c COUNT 2 STREAMS {b}stream >
        SETRANGE {b}long 300000 x
        EXPIRE {b}list 1000 => 1
        HEXPIRE {b}hash 1000 FIELDS 1 7 => [1]",
    );
    5006
}

#[test]
fn every_type_and_database_arrives_on_the_target_and_its_replica() {
    for method in ["forkless", "fork"] {
        let nodes = cluster_of(4, &["--snapshot-method", method, "--cluster-databases", "2"]);
        let count = fill_with_each_type(&nodes[0]);
        nodes[0].connect().check("SELECT 1\n SET {b}other 1\n SELECT 0");
        begin_and_stall(&nodes[0], &nodes[1]);
        nodes[0].connect().check(
            r#"LPOP {b}list => "1"
            MOVE {b}1 1 => 1
            EVAL "redis.set_repl(redis.REPL_AOF) redis.call('SET', KEYS[1], 'x')" 1 {b}2"#,
        );
        assert!(text(&nodes[1], "CLUSTER INFO").contains("_migration_active_tasks:1\r\n"));
        let digest = nodes[0].digest();
        nodes[0].connect().check("SET {f}stays 1");
        finish(&nodes[0], &nodes[1]);
        nodes[3].catch_up_with(&nodes[1]);
        assert_eq!([nodes[1].digest(), nodes[3].digest()], [&*digest; 2]);
        nodes[1].connect().check(&format!("DBSIZE => {}\n SELECT 1\n DBSIZE => 2", count - 1));
        nodes[2].catch_up_with(&nodes[0]);
        for node in [&nodes[0], &nodes[2]] {
            node.connect().check("DBSIZE => 1\n SELECT 1\n DBSIZE => 0");
        }
        nodes[0].connect().check(&format!("GET {{b}}2 => -MOVED {SLOT} {}", address(&nodes[1])));
    }
}

#[test]
fn writes_to_several_keys_meet_no_error_while_the_slot_goes_to_and_fro() {
    let (nodes, stops) = (cluster_of(4, &["--appendonly", "yes"]), AtomicBool::new(false));
    fill_with_each_type(&nodes[0]);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let (mut clients, mut count) = ([nodes[0].connect(), nodes[1].connect()], 0);
            while !stops.load(Ordering::Relaxed) {
                match &*clients[0].call("LMOVE {b}list {b}list2 LEFT RIGHT") {
                    moved if moved.starts_with("-MOVED") => clients.swap(0, 1),
                    error if error.starts_with('-') => panic!("{error}"),
                    _ if clients[0].call("INCR {b}count").starts_with("-MOVED") => {}
                    _ => count += 1,
                }
            }
            count
        });
        let moves = scope.spawn(|| {
            for (from, to) in [(0, 1), (1, 0), (0, 1)] {
                begin(&nodes[from], &nodes[to]);
                finish(&nodes[from], &nodes[to]);
            }
        });
        let outcome = moves.join();
        stops.store(true, Ordering::Relaxed);
        let (count, mut client) = (writer.join().unwrap(), Client::new(&nodes));
        outcome.unwrap();
        assert_eq!(client.call("GET {b}count"), format!("\"{count}\""));
        let mut len = |key: &str| client.call(&format!("LLEN {key}")).parse::<usize>().unwrap();
        assert_eq!(len("{b}list") + len("{b}list2"), 5000);
    });
}

#[test]
fn keys_that_are_arriving_are_not_seen_expired_or_evicted() {
    let nodes = cluster_of(4, &[]);
    fill(&nodes[0], 100);
    nodes[0].connect().check("DEBUG SET-ACTIVE-EXPIRE 0\n SET {b}brief 1 PX 1");
    begin_and_stall(&nodes[0], &nodes[1]);
    let mut target = nodes[1].connect();
    target.check("SET {a}brief 1 PX 1");
    target.wait_for_info("expired_keys", "1");
    target.check("SET {a}own 1\n CONFIG SET maxmemory-policy allkeys-lru maxmemory 1");
    target.wait_for_info("evicted_keys", "1");
    target.check("CONFIG SET maxmemory-policy volatile-ttl\n SET {a}own 1 => -OOM...");
    nodes[3].catch_up_with(&nodes[1]);
    for node in [&nodes[1], &nodes[3]] {
        wait_for_keys(node, 101);
        node.connect()
            .check("DBSIZE => 0\n KEYS * => []\n SCAN 0 => [\"0\", []]\n RANDOMKEY => nil");
    }

    nodes[0].connect().check("SET {b}more 1");
    wait_for_state(&nodes[0], "failed");
    wait_for_state(&nodes[1], "failed");
    assert!(latest(&nodes[1], "message").contains("OOM"));
    wait_for_keys(&nodes[3], 0);
    wait_for_keys(&nodes[0], 102);
}

#[test]
fn a_cancel_a_flush_and_a_failover_leave_the_source_whole_and_the_target_clean() {
    let nodes = cluster_of(4, &[]);
    nodes[0].connect().check("MSET {b}1 1 {b}2 2");
    for (node, line, source_state) in [
        (0, "CLUSTER CANCELSLOTMIGRATIONS => OK", "cancelled"),
        (1, "CLUSTER MIGRATION CANCEL ALL => 1", "failed"),
        (1, "FLUSHALL", "failed"),
        (1, "CLUSTER FLUSHSLOT 3300", "failed"),
        (3, "CLUSTER FAILOVER", "failed"),
    ] {
        begin_and_stall(&nodes[0], &nodes[1]);
        wait_for_keys(&nodes[3], 2);
        nodes[1].connect().check(&format!(
            "CLUSTER SETSLOT {SLOT} NODE {} => -ERR Slot import in progress.",
            id(&nodes[1])
        ));
        nodes[node].connect().check(line);
        wait_for_state(&nodes[0], source_state);
        wait_for_state(&nodes[3], "failed");
        wait_for_keys(&nodes[1], 0);
        wait_for_keys(&nodes[3], 0);
        nodes[0].connect().check(r#"MGET {b}1 {b}2 => ["1", "2"]"#);
    }
    assert_eq!(latest(&nodes[3], "message"), "A failover occurred during slot import");

    wait_for_roles(&nodes, 2);
    begin_and_stall(&nodes[0], &nodes[3]);
    nodes[0].connect().check("FLUSHDB");
    wait_for_state(&nodes[3], "failed");
    wait_for_keys(&nodes[3], 0);
}

#[test]
fn a_target_that_restarts_drops_an_unfinished_import_and_keeps_a_finished_one() {
    for (options, save) in [(&["--appendonly", "yes"][..], "PING"), (&[], "SAVE")] {
        let mut nodes = cluster_of(2, options);
        fill(&nodes[0], 2000);
        for (finishes, count) in [(false, 0), (true, 2000)] {
            begin_and_stall(&nodes[0], &nodes[1]);
            nodes[1].connect().check(save);
            if finishes {
                finish(&nodes[0], &nodes[1]);
            }
            nodes[1].kill();
            nodes[1].try_start().unwrap();
            wait_for_roles(&nodes, 0);
            wait_for_keys(&nodes[1], count);
            nodes[1].connect().check(&format!("DBSIZE => {count}"));
            assert!(!text(&nodes[1], "CLUSTER NODES").contains('['), "no slot is left open");
            wait_for_keys(&nodes[0], 2000 - count);
        }
    }
}

#[test]
fn the_source_keeps_its_keys_until_the_replica_of_the_target_has_them() {
    let nodes = cluster_of(4, &[]);
    fill(&nodes[0], 100);
    nodes[3].signal("STOP");
    begin(&nodes[0], &nodes[1]);
    wait_for_keys(&nodes[1], 100);
    wait_for_state(&nodes[0], "replicating");
    nodes[0].connect().check("SET {b}more 1");
    wait_for_keys(&nodes[1], 101);
    assert_eq!(latest(&nodes[1], "state"), "receiving-snapshot");
    nodes[3].signal("CONT");
    finish(&nodes[0], &nodes[1]);
    wait_for_keys(&nodes[3], 101);
}

#[test]
fn only_the_moving_slots_wait_and_an_unused_grant_ends() {
    let nodes = cluster_of(2, &[]);
    let [mut reader, mut script, mut other] = [(); 3].map(|()| nodes[0].connect());
    other.check("SET {b}k 1");
    nodes[1].connect().check("DEBUG SLOTMIGRATION PREVENT-FAILOVER 1");
    begin(&nodes[0], &nodes[1]);
    wait_for_state(&nodes[0], "failover-granted");
    reader.block_on("GET {b}k", &mut other);
    script.block_on(r#"EVAL "return redis.call('INCR', '{b}n')" 0"#, &mut other);
    other.check("SET {f}k 1 => OK");
    assert_eq!([reader.receive(), script.receive()], ["\"1\"", "1"]);
    assert!(latest(&nodes[0], "message").starts_with("Unpaused before migration completed"));
    wait_for_state(&nodes[1], "failed");
    wait_for_keys(&nodes[1], 0);
}

#[test]
fn the_target_can_ask_for_slots_as_in_redis() {
    let nodes = cluster_of(2, &[]);
    fill(&nodes[0], 10);
    nodes[1].connect().check(
        "CLUSTER MIGRATION IMPORT 1 0 => -ERR start slot number 1 is greater than end slot number 0
        CLUSTER MIGRATION IMPORT 0 16383 => -ERR slots belong to different source nodes
        CLUSTER MIGRATION IMPORT 9000 9000 => -ERR this node is already the owner of the slot range
        CLUSTER MIGRATION STATUS ALL => []
        CLUSTER MIGRATION CANCEL ID nothing => 0",
    );
    let task = text(&nodes[1], "CLUSTER MIGRATION IMPORT 3000 3999 5 5");
    for (node, operation) in nodes.iter().zip(["migrate", "import"]) {
        let status = || node.connect().call(&format!("CLUSTER MIGRATION STATUS ID {task}"));
        wait_until("the task is completed", || status().contains("completed"));
        assert!(status().contains(operation) && status().contains("5-5 3000-3999"));
    }
    wait_for_keys(&nodes[1], 10);
}

#[test]
fn a_migration_that_cannot_be_made_names_the_cause() {
    let nodes = cluster_of(2, &[]);
    let (source, target) = (id(&nodes[0]), id(&nodes[1]));
    nodes[0].connect().check(&format!(
        "CLUSTER MIGRATESLOTS SLOTSRANGE 0 => -ERR No end slot for final slot range
        CLUSTER MIGRATESLOTS SLOTSRANGE 0 5 3 6 => -ERR Slot range 3-6 overlaps with previous range 0-5.
        CLUSTER MIGRATESLOTS SLOTSRANGE 0 0 NODE {source} => -ERR Target node can not be this node.
        CLUSTER MIGRATESLOTS SLOTSRANGE 9000 9000 NODE {target} => -ERR Slots are not served by this node.
        CLUSTER CANCELSLOTMIGRATIONS => -ERR No migrations ongoing"
    ));
    let assert_fails = |cause: &str| {
        nodes[0]
            .connect()
            .check(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3300 3300 NODE {target}"));
        wait_for_state(&nodes[0], "failed");
        assert!(latest(&nodes[0], "message").contains(cause), "{}", latest(&nodes[0], "message"));
    };
    let mut admin = nodes[1].connect();
    admin.check(&format!(
        "CLUSTER SETSLOT {SLOT} IMPORTING {source}\n ASKING\n SET {{b}}only 1
        CLUSTER SETSLOT {SLOT} STABLE"
    ));
    assert_fails("Target node holds 1 keys of these slots");
    admin.check("CLUSTER FLUSHSLOT 3300\n CONFIG SET requirepass secret");
    assert_fails("NOAUTH");

    // The tool can log in where the nodes cannot, and so moves key by key.
    nodes[0].connect().check("SET {06S}k 1\n CONFIG SET requirepass secret");
    let way = format!("--cluster-from {source} --cluster-to {target} --cluster-slots 1 -a secret");
    manage(&format!("reshard {} {way}", address(&nodes[0]))).success();
    admin.check("GET {06S}k => \"1\"");
}

#[test]
fn a_link_may_write_only_to_its_own_slots() {
    let nodes = cluster_of(2, &[]);
    let (mut link, name) = (nodes[1].connect(), "a".repeat(40));
    let source = id(&nodes[0]);
    link.check(&format!("CLUSTER SYNCSLOTS ESTABLISH SOURCE {source} NAME {name} SLOTSRANGE 0 9"));
    assert!(link.try_call("SET {a}k 1").is_none());
    wait_for_state(&nodes[1], "failed");
    nodes[1].connect().check("EXISTS {a}k => 0");
}

#[test]
fn a_replica_that_has_missed_a_move_does_not_stand() {
    let options = [OPTIONS, &["--appendonly", "yes"]].concat();
    let mut nodes: Vec<_> = (0..5).map(|_| Server::start(&options)).collect();
    form(&nodes, 3);
    fill(&nodes[0], 100);
    nodes[1].connect().check("SET c 1\n WAIT 1 0 => 1");
    nodes[4].signal("STOP");
    nodes[1].connect().check("CLIENT KILL TYPE replica => 1");
    wait_until("the replica has failed", || text(&nodes[1], "CLUSTER NODES").contains(",fail "));
    begin(&nodes[0], &nodes[1]);
    wait_for_state(&nodes[0], "success");
    nodes[1].kill();
    nodes[4].signal("CONT");
    wait_until("it declines", || nodes[4].log().contains("may lack the keys of slots"));
    nodes[1].try_start().unwrap();
    wait_for_keys(&nodes[4], 100);
    wait_for_keys(&nodes[1], 100);
}

#[test]
fn short_strings_travel_many_to_a_command() {
    let nodes = cluster_of(2, &[]);
    fill(&nodes[0], 1000);
    let digest = nodes[0].connect().call("DEBUG DIGEST");
    begin(&nodes[0], &nodes[1]);
    wait_for_state(&nodes[1], "success");
    assert_eq!(nodes[1].connect().call("DEBUG DIGEST"), digest);
    let commands = text(&nodes[1], "INFO commandstats");
    assert!(commands.contains("cmdstat_mset:calls=32,"), "{commands}");
}

#[test]
fn both_nodes_sleep_again_after_a_migration() {
    let nodes = cluster_of(2, &[]);
    begin(&nodes[0], &nodes[1]);
    for node in &nodes {
        wait_for_state(node, "success");
        let mut client = node.connect();
        let mut turns = || client.info("eventloop_cycles").parse::<u64>().unwrap();
        wait_until("the loop waits for events", || {
            let before = turns();
            thread::sleep(std::time::Duration::from_millis(100));
            turns() - before < 100
        });
    }
}

#[test]
fn a_slot_begins_with_no_costs_where_it_arrives() {
    let nodes = cluster_of(4, &["--cluster-slot-stats-enabled", "net"]);
    nodes[0].connect().check("SET b 1");
    for (from, to) in [(&nodes[0], &nodes[1]), (&nodes[1], &nodes[0])] {
        begin(from, to);
        wait_for_state(from, "success");
        wait_for_state(to, "success");
        let costs = to.connect().call(&format!("CLUSTER SLOT-STATS SLOTSRANGE {SLOT} {SLOT}"));
        assert!(costs.ends_with(r#""network-bytes-in", 0, "network-bytes-out", 0]]]"#), "{costs}");
    }
}

#[test]
fn a_source_that_restarts_from_an_older_dump_does_not_bring_moved_keys_back() {
    let mut nodes = cluster_of(2, &[]);
    nodes[0].connect().check("SET {b}gone 1\n SET {f}stays 1\n SAVE");
    begin(&nodes[0], &nodes[1]);
    wait_for_state(&nodes[0], "success");
    nodes[1].connect().check("DEL {b}gone => 1");
    nodes[0].kill();
    nodes[0].try_start().unwrap();
    wait_for_keys(&nodes[0], 0);
    nodes[0].connect().check("DBSIZE => 1");
    assert!(!text(&nodes[0], "CLUSTER NODES").contains('['));
}

#[test]
fn the_aof_and_the_replica_of_a_target_have_the_import_and_its_trimmed_pending_entries() {
    let mut nodes = cluster_of(4, &["--appendonly", "yes", "--appendfsync", "always"]);
    nodes[0].connect().check(
        "XADD {b}x 1-1 a 1\n XADD {b}x 2-1 a 1\n XGROUP CREATE {b}x g 0
        XREADGROUP GROUP g c STREAMS {b}x >\n XTRIM {b}x MAXLEN 1 => 1",
    );
    nodes[3].connect().wait_for_info("aof_rewrite_in_progress", "0");
    begin(&nodes[0], &nodes[1]);
    wait_for_state(&nodes[3], "success");
    nodes[3].catch_up_with(&nodes[1]);
    nodes.iter_mut().for_each(Server::kill);
    nodes.iter_mut().for_each(|node| node.try_start().unwrap());
    for node in [&nodes[1], &nodes[3]] {
        let mut client = node.connect();
        client.check("READONLY");
        wait_until("both are pending", || client.call("XPENDING {b}x g").starts_with("[2,"));
        assert_eq!(latest(node, "state"), "success");
    }
}

#[test]
#[ignore = "needs the real Valkey"]
fn a_write_that_valkey_streams_after_a_snapshot_of_two_databases_stays_in_its_own() {
    let options = [OPTIONS, &["--cluster-databases", "2"]].concat();
    let nodes =
        [Server::prepare_real("KERMES_VALKEY_9", &options).started(), Server::start(&options)];
    form(&nodes, 2);
    nodes[0].connect().check("SET b old\n SELECT 1\n SET b other");
    begin_and_stall(&nodes[0], &nodes[1]);
    nodes[0].connect().check("SET b new");
    finish(&nodes[0], &nodes[1]);
    nodes[1].connect().check("GET b => \"new\"\n SELECT 1\n GET b => \"other\"");
}

#[test]
#[ignore = "needs the real Valkey"]
fn slots_go_to_valkey_and_back_and_replicas_of_both_kinds_follow() {
    let options = [OPTIONS, &["--cluster-node-timeout", "15000"]].concat();
    let valkey = || Server::prepare_real("KERMES_VALKEY_9", &options).started();
    let nodes = [Server::start(&options), valkey(), valkey(), Server::start(&options)];
    form(&nodes, 2);
    let count = fill_with_each_type(&nodes[0]);
    let contents = |node: &Server| {
        let mut client = node.connect();
        client.check("READONLY");
        ["LRANGE {b}list 0 -1", "HPEXPIRETIME {b}hash FIELDS 2 7 8", "PEXPIRETIME {b}list"]
            .into_iter()
            .chain(["ZRANGE {b}zset 0 -1 WITHSCORES", "SORT_RO {b}set ALPHA", "HLEN {b}hash"])
            .chain(["XRANGE {b}stream - +", "XPENDING {b}stream g", "STRLEN {b}long", "DBSIZE"])
            .map(|line| client.call(line))
            .collect::<Vec<_>>()
    };
    for (from, to) in [(0, 1), (1, 0)] {
        begin_and_stall(&nodes[from], &nodes[to]);
        nodes[from].connect().check("LPOP {b}list");
        let before = contents(&nodes[from]);
        finish(&nodes[from], &nodes[to]);
        wait_until("the replica has the slot", || contents(&nodes[to + 2]) == before);
        assert!(contents(&nodes[to]) == before);
        wait_for_keys(&nodes[to], count);
        wait_for_keys(&nodes[from + 2], 0);
    }
    assert!(nodes.iter().all(|node| !node.log().contains("CRITICAL")));

    let task = text(&nodes[0], "CLUSTER MIGRATION IMPORT 9000 9100");
    let mut client = nodes[0].connect();
    let line = format!("CLUSTER MIGRATION STATUS ID {task}");
    wait_until("Valkey gives slots that we ask for", || client.call(&line).contains("completed"));
}
