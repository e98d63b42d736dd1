//! A slot that is half moved belongs to two shards, whatever becomes of their nodes.
//!
//! The tag `{b}` is in slot 3300, which moves from the first of three shards to the second.

use std::fs;

use kermes_tests::cluster::{OPTIONS, form, id, is_primary, move_slot, text, wait_for_roles};
use kermes_tests::{REAL_SERVERS, Server, wait_until};

/// Node `n` is in shard `n % 3`.
fn cluster<const NODES: usize>() -> [Server; NODES] {
    let options = [OPTIONS, &["--cluster-node-timeout", "100000", "--appendonly", "yes"]].concat();
    let nodes = std::array::from_fn(|_| Server::start(&options));
    form(&nodes, 3);
    nodes
}

fn migrate(key: &str, target: &Server) -> String {
    format!("MIGRATE 127.0.0.1 {} {key} 0 60000", target.port())
}

/// `{b}moved` is at the target, and `{b}left` at the source.
fn move_half(source: &Server, target: &Server) {
    target.connect().check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", id(source)));
    source.connect().check(&format!(
        "MSET {{b}}moved 1 {{b}}left 2\n CLUSTER SETSLOT 3300 MIGRATING {}\n {}",
        id(target),
        migrate("{b}moved", target)
    ));
}

fn open_slots(node: &Server) -> String {
    let view = text(node, "CLUSTER NODES");
    view.split_whitespace().filter(|word| word.starts_with('[')).collect()
}

#[track_caller]
fn wait_for_move(source: &Server, target: &Server) {
    let states = [format!("[3300->-{}]", id(target)), format!("[3300-<-{}]", id(source))];
    wait_until("both ends know each other", || [source, target].map(open_slots) == states);
}

#[track_caller]
fn assert_half_moved(source: &Server, target: &Server) {
    wait_for_move(source, target);
    source.connect().check(&format!(
        "GET {{b}}left => \"2\"\n GET {{b}}moved => -ASK 3300 127.0.0.1:{}",
        target.port()
    ));
    target.connect().check("ASKING\n GET {b}moved => \"1\"");
}

fn take_over(replica: &Server) {
    replica.connect().check("CLUSTER FAILOVER FORCE");
    wait_until("it takes over", || is_primary(replica));
}

#[test]
fn a_move_goes_on_after_both_ends_have_failed() {
    let mut nodes = cluster::<6>();
    move_half(&nodes[0], &nodes[1]);
    nodes[3].reach_offset_of(&nodes[0]);
    nodes[3].connect().check("GET {b}moved => -MOVED ...\n READONLY\n GET {b}moved => -ASK ...");
    nodes[0].kill();
    take_over(&nodes[3]);
    assert_half_moved(&nodes[3], &nodes[1]);
    nodes[1].kill();
    take_over(&nodes[4]);
    assert_half_moved(&nodes[3], &nodes[4]);

    nodes[..2].iter_mut().for_each(|node| node.try_start().unwrap());
    wait_for_roles(&nodes, 3);
    assert_eq!(move_slot(3300, &nodes[3], &nodes[4]), 1);
    wait_until("the slot is closed", || nodes.iter().all(|node| open_slots(node).is_empty()));
    nodes[1].connect().check(
        r#"READONLY
        MGET {b}moved {b}left => ["1", "2"]"#,
    );
}

#[test]
fn a_replica_learns_of_a_move_in_a_full_sync_and_keeps_it_through_a_restart() {
    let mut nodes = cluster::<5>();
    nodes[4].connect().check(&format!("CLUSTER REPLICATE {}", id(&nodes[2])));
    nodes[4].catch_up_with(&nodes[2]);
    move_half(&nodes[0], &nodes[1]);
    nodes[4].connect().check(&format!("CLUSTER REPLICATE {}", id(&nodes[0])));
    nodes[4].catch_up_with(&nodes[0]);
    let state = format!("[3300->-{}]", id(&nodes[1]));
    assert_eq!(open_slots(&nodes[4]), state);
    nodes[0].kill();
    nodes[4].try_start().unwrap();
    assert_eq!(open_slots(&nodes[4]), state);

    nodes[4].connect().check(&format!("CLUSTER REPLICATE {}", id(&nodes[2])));
    assert_eq!(open_slots(&nodes[4]), "");
}

#[test]
fn a_shard_that_imports_its_first_slot_can_fail_over() {
    let mut nodes = cluster::<5>();
    for number in [3, 4] {
        nodes[number]
            .connect()
            .check(&format!("CLUSTER RESET\n CLUSTER MEET 127.0.0.1 {}", nodes[0].port()));
    }
    wait_for_roles(&nodes, 0);
    nodes[4].connect().check(&format!("CLUSTER REPLICATE {}", id(&nodes[3])));
    wait_for_roles(&nodes, 1);
    move_half(&nodes[0], &nodes[3]);
    nodes[3].signal("TERM");
    assert!(nodes[3].wait_for_exit().success() && is_primary(&nodes[4]));
    assert_half_moved(&nodes[0], &nodes[4]);
}

#[test]
fn a_key_stays_at_its_source_until_the_targets_replica_has_it() {
    let nodes = cluster::<5>();
    move_half(&nodes[0], &nodes[1]);
    nodes[4].connect().check("DBSIZE => 1");
    nodes[4].signal("STOP");
    let request = migrate("{b}left", &nodes[1]);
    nodes[0].connect().check(&format!("{request} => -NOREPLICAS ..."));
    assert_half_moved(&nodes[0], &nodes[1]);
    nodes[1].connect().check("DBSIZE => 1");
    nodes[4].signal("CONT");
    wait_until("the key moves", || nodes[0].connect().call(&request) == "OK");
    nodes[0].connect().check("DBSIZE => 0");
    nodes[4].connect().check("DBSIZE => 2");
}

/// Three shards, of which `source` is the first. The fifth node is the second's replica. A slot is
/// half moved, and that replica is frozen.
fn with_frozen_replica(source: Server) -> Vec<Server> {
    let others = (1..5).map(|_| Server::start(OPTIONS));
    let nodes: Vec<_> = [source].into_iter().chain(others).collect();
    form(&nodes, 3);
    // The source is silent while it restarts or waits, and must not be replaced for that.
    nodes[3].connect().check("CONFIG SET cluster-replica-no-failover yes");
    move_half(&nodes[0], &nodes[1]);
    nodes[4].connect().check("DBSIZE => 1");
    nodes[4].signal("STOP");
    nodes
}

fn is_about(line: &str, node: &Server) -> bool {
    line.contains(&format!(":{}@", node.port()))
}

fn cut_off_replica(nodes: &[Server]) {
    nodes[1].connect().check("CLIENT KILL TYPE replica => 1");
    let has_failed = |view: String| {
        view.lines().any(|line| is_about(line, &nodes[4]) && line.contains(",fail "))
    };
    wait_until("the replica has failed", || {
        nodes[..2].iter().all(|node| has_failed(text(node, "CLUSTER NODES")))
    });
}

/// A node that has waited for longer than the node timeout may leave the cluster down for a moment.
#[track_caller]
fn migrate_rest(nodes: &[Server]) -> String {
    let mut reply = String::new();
    wait_until("the cluster is up", || {
        reply = nodes[0].connect().call(&migrate("{b}left", &nodes[1]));
        !reply.contains("CLUSTERDOWN")
    });
    reply
}

#[track_caller]
fn assert_key_is_refused(nodes: &[Server]) {
    let reply = migrate_rest(nodes);
    assert!(reply.contains("NOREPLICAS"), "{reply}");
}

/// The target dies with its replica out of reach. That is elected, and the move goes on with it.
fn assert_no_key_is_lost(nodes: &mut [Server]) {
    assert_key_is_refused(nodes);
    nodes[1].connect().check("DBSIZE => 1");
    nodes[1].kill();
    nodes[4].signal("CONT");
    wait_until("it is elected", || is_primary(&nodes[4]));
    wait_until("the source serves its key", || nodes[0].connect().call("GET {b}left") == "\"2\"");
    nodes[4].connect().check("DBSIZE => 1");
}

#[test]
fn a_source_that_has_restarted_gives_no_key_to_a_shard_whose_replica_is_out_of_reach() {
    let mut nodes =
        with_frozen_replica(Server::start(&[OPTIONS, &["--appendonly", "yes"]].concat()));
    cut_off_replica(&nodes);
    nodes[0].kill();
    nodes[0].try_start().unwrap();
    wait_until("the source is back", || nodes[0].connect().call("GET {b}left") == "\"2\"");
    assert_no_key_is_lost(&mut nodes);
}

#[test]
fn keys_move_again_once_the_replica_that_is_gone_is_forgotten() {
    let mut nodes = with_frozen_replica(Server::start(OPTIONS));
    let view = text(&nodes[1], "CLUSTER NODES");
    let gone = &view.lines().find(|line| is_about(line, &nodes[4])).unwrap()[..40];
    cut_off_replica(&nodes);
    nodes[4].kill();
    assert_key_is_refused(&nodes);
    nodes[1].connect().check(&format!("CLUSTER FORGET {gone}"));
    assert_eq!(migrate_rest(&nodes), "OK");
}

#[test]
#[ignore = "needs the real servers"]
fn a_real_source_keeps_a_key_that_the_targets_replica_has_not_confirmed() {
    for real in REAL_SERVERS {
        let options = [OPTIONS, &["--cluster-allow-replica-migration", "no"]].concat();
        let mut nodes = with_frozen_replica(Server::prepare_real(real, &options).started());
        // Its link is still up, so the key is stored, waited for, and deleted again.
        assert_key_is_refused(&nodes);
        nodes[4].signal("CONT");
        nodes[4].reach_offset_of(&nodes[1]);
        nodes[4].connect().check("DBSIZE => 1");
        wait_for_roles(&nodes, 2);

        nodes[4].signal("STOP");
        cut_off_replica(&nodes);
        assert_no_key_is_lost(&mut nodes);
    }
}

const PATIENT: &[&str] =
    &["--cluster-node-timeout", "100000", "--cluster-allow-replica-migration", "no"];

/// A source, a target, a replica of it that does not stand for election, and one that does. Each is
/// started by `start` with its number. A slot is half moved.
fn with_two_replicas(start: impl Fn(usize, &[&str]) -> Server) -> [Server; 4] {
    let nodes = std::array::from_fn(|number| {
        let reluctance = ["--cluster-replica-no-failover", if number == 2 { "yes" } else { "no" }];
        start(number, &[OPTIONS, PATIENT, &reluctance].concat())
    });
    form(&nodes, 2);
    nodes[2].connect().check(&format!("CLUSTER REPLICATE {}", id(&nodes[1])));
    wait_for_links(&nodes[1], 2);
    move_half(&nodes[0], &nodes[1]);
    wait_for_links(&nodes[1], 2);
    nodes
}

fn kermes(_: usize, options: &[&str]) -> Server {
    Server::start(options)
}

/// Waits until that many replicas acknowledge a write. The tag `{a}` is in the second of two shards.
fn wait_for_links(target: &Server, count: usize) {
    let mut client = target.connect();
    wait_until("the replicas answer", || {
        client.check("SET {a}probe 1\n DEL {a}probe => 1");
        client.call(&format!("WAIT {count} 50")) == count.to_string()
    });
}

fn changes(node: &Server) -> u64 {
    node.connect().info("rdb_changes_since_last_save").parse().unwrap()
}

#[track_caller]
fn assert_key_is_only_at_source(nodes: &[Server]) {
    assert_key_is_refused(nodes);
    nodes[0].connect().check("GET {b}left => \"2\"");
    nodes[1].connect().check("DBSIZE => 1");
}

fn assert_no_replica_stands_in(nodes: &[Server]) {
    let _outsider = Server::start(&["--replicaof", "127.0.0.1", &nodes[1].port().to_string()]);
    wait_for_links(&nodes[1], 3);
    nodes[3].signal("STOP");
    nodes[1].connect().check("CLIENT KILL TYPE replica => 3");
    wait_for_links(&nodes[1], 2);
    assert_key_is_only_at_source(nodes);
}

#[test]
fn no_other_replica_stands_in_for_one_that_could_be_elected() {
    assert_no_replica_stands_in(&with_two_replicas(kermes));
}

#[test]
fn a_user_that_may_not_wait_moves_no_key_past_a_stuck_replica() {
    let nodes = with_two_replicas(kermes);
    nodes[1].connect().check("ACL SETUSER default -wait");
    nodes[3].signal("STOP");
    assert_key_is_only_at_source(&nodes);
}

#[test]
fn a_target_deletes_unconfirmed_keys_whatever_would_refuse_a_client() {
    let nodes = with_two_replicas(kermes);
    let (mut source, mut target, before) =
        (nodes[0].connect(), nodes[1].connect(), changes(&nodes[1]));
    target.check("ACL SETUSER default -del");
    nodes[3].signal("STOP");
    source.send(&migrate("{b}left", &nodes[1]));
    wait_until("the key has come", || changes(&nodes[1]) > before);
    target.check("CONFIG SET min-replicas-to-write 9\n CLIENT PAUSE 100000 WRITE");
    assert!(source.receive().starts_with("-NOREPLICAS"));
    target.check("CLIENT UNPAUSE\n DBSIZE => 1");
    source.check("GET {b}left => \"2\"");
}

#[test]
fn a_target_deletes_the_keys_of_a_source_that_has_given_up() {
    let nodes = with_two_replicas(kermes);
    let before = changes(&nodes[1]);
    nodes[3].signal("STOP");
    let request = format!("MIGRATE 127.0.0.1 {} {{b}}left 0 500", nodes[1].port());
    assert_ne!(nodes[0].connect().call(&request), "OK");
    wait_until("the key has come and gone", || changes(&nodes[1]) == before + 2);
    assert_key_is_only_at_source(&nodes);
}

#[test]
fn a_stuck_replica_that_would_not_stand_holds_up_no_key() {
    let nodes = with_two_replicas(kermes);
    nodes[2].signal("STOP");
    assert_eq!(migrate_rest(&nodes), "OK");
    nodes[3].connect().check("DBSIZE => 2");
}

#[test]
fn keys_that_come_together_share_a_wait_and_are_answered_in_order() {
    let nodes = with_two_replicas(kermes);
    let mut target = nodes[1].connect();
    let payload = nodes[0].connect().call_args(&["DUMP", "{b}left"]);
    let mut restore = |keys: &[&str]| {
        let mut bytes = Vec::new();
        for key in keys {
            let words = [b"RESTORE-ASKING", key.as_bytes(), b"0", payload.as_bytes().unwrap()];
            resp::encode_request(&mut bytes, &words);
        }
        target.send_raw(&bytes);
        let codes = keys.iter().map(|_| target.receive().split(' ').next().unwrap().to_owned());
        codes.collect::<Vec<_>>().join(" ")
    };
    assert_eq!(restore(&["{b}1", "{b}2", "{b}moved", "{b}3", "{c}"]), "OK OK -BUSYKEY OK -MOVED");
    nodes[3].connect().check("DBSIZE => 4");
    nodes[3].signal("STOP");
    let before = changes(&nodes[1]);
    assert_eq!(
        restore(&["{b}4", "{b}5", "{b}moved", "{b}6"]),
        "-NOREPLICAS -NOREPLICAS -BUSYKEY -NOREPLICAS"
    );
    assert_eq!(changes(&nodes[1]), before + 4);
    nodes[1].connect().check("DBSIZE => 4");
}

#[test]
#[ignore = "needs the real servers"]
fn real_replicas_are_told_apart_for_a_real_source() {
    assert_no_replica_stands_in(&with_two_replicas(|number, options| match number {
        1 => Server::start(options),
        _ => Server::prepare_real(REAL_SERVERS[1], options).started(),
    }));
}

#[test]
#[ignore = "needs the real servers"]
fn a_source_reports_a_real_target_that_refuses_to_wait_or_to_delete() {
    let nodes = with_two_replicas(|number, options| match number {
        1 => Server::prepare_real(REAL_SERVERS[1], options).started(),
        _ => Server::start(options),
    });
    nodes[1].connect().check("ACL SETUSER default -wait");
    assert_key_is_only_at_source(&nodes);
    nodes[1].connect().check("ACL SETUSER default -del");
    let reply = migrate_rest(&nodes);
    assert!(reply.contains("refused WAIT: NOPERM"), "{reply}");
    assert!(reply.ends_with("on both nodes: \"{b}left\""), "{reply}");
    nodes[0].connect().check("GET {b}left => \"2\"");
}

#[test]
fn setslot_waits_for_the_replicas() {
    let nodes = cluster::<4>();
    let step = format!("CLUSTER SETSLOT 3300 MIGRATING {}", id(&nodes[1]));
    nodes[0].connect().check(&format!(
        "{step} TIMEOUT                          => -ERR Missing timeout value
        {step} TIMEOUT -1                        => -ERR timeout is negative
        CLUSTER SETSLOT 3300 MIGRATING {}        => -ERR Target node is myself
        {step} TIMEOUT 0                         => OK",
        id(&nodes[0])
    ));
    assert_eq!(open_slots(&nodes[3]), open_slots(&nodes[0]));
    nodes[3]
        .connect()
        .check("CLUSTER SETSLOT 3300 STABLE => -ERR Please use SETSLOT only with masters.");
    nodes[3].signal("STOP");
    nodes[0].connect().check(&format!(
        "{step} TIMEOUT 10 => -NOREPLICAS ...\n CLUSTER SETSLOT 3300 STABLE => OK"
    ));
    nodes[3].signal("CONT");
    nodes[3].reach_offset_of(&nodes[0]);
    assert_eq!(open_slots(&nodes[3]), "");
}

#[test]
fn a_target_takes_a_slot_that_only_its_source_was_told_to_give_up() {
    let nodes = cluster::<3>();
    move_half(&nodes[0], &nodes[1]);
    nodes[0]
        .connect()
        .check(&format!("DEL {{b}}left\n CLUSTER SETSLOT 3300 NODE {}", id(&nodes[1])));
    wait_until("the target serves it", || nodes[1].connect().call("GET {b}moved") == "\"1\"");
}

#[test]
fn every_step_of_a_burst_survives_a_crash() {
    let mut nodes = cluster::<3>();
    let (mut client, target) = (nodes[0].connect(), id(&nodes[1]));
    (0..300).for_each(|slot| client.check(&format!("CLUSTER SETSLOT {slot} MIGRATING {target}")));
    let (folder, before) = (nodes[0].folder().to_owned(), open_slots(&nodes[0]));
    nodes[0].try_start().unwrap();
    assert_eq!(open_slots(&nodes[0]), before);
    assert_eq!(fs::read_to_string(folder.join("nodes.conf")).unwrap().matches("->-").count(), 300);
    assert!(!folder.join("nodes.conf.journal").exists());
}
