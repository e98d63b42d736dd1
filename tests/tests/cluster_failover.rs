//! Changes of primary in a cluster: planned ones lose nothing, and a node without the data is not
//! believed over one that has it.
//!
//! With `PATIENT` the node timeout is longer than any test waits, so that no failover comes from it.
//! The tag `{b}` is in the first of three shards, `{c}` in the second and `{a}` in the third.

use std::fs;

use kermes_tests::cluster::{
    Client, OPTIONS, form, id, is_primary, restart_in_turn, text, wait_for_roles,
};
use kermes_tests::{Server, wait_until};

const PATIENT: &[&str] = &["--cluster-node-timeout", "100000", "--repl-hold-timeout", "100"];
const TAGS: [&str; 3] = ["b", "c", "a"];

/// Three shards. Node `n` is in shard `n % 3`.
fn cluster<const NODES: usize>(options: &[&str]) -> [Server; NODES] {
    let nodes = std::array::from_fn(|_| Server::start(&[OPTIONS, options].concat()));
    form(&nodes, 3);
    nodes
}

/// Writes 100 more keys, and waits until `replicas` have them.
fn fill(primary: &Server, tag: &str, replicas: usize) {
    let mut client = primary.connect();
    let first: usize = client.call("DBSIZE").parse().unwrap();
    (first..first + 100).for_each(|number| client.check(&format!("SET {{{tag}}}{number} x")));
    client.check(&format!("WAIT {replicas} 0"));
}

#[track_caller]
fn assert_keys(node: &Server, count: usize) {
    node.connect().check(&format!("DBSIZE => {count}"));
}

#[track_caller]
fn wait_for_log(node: &Server, line: &str) {
    wait_until(line, || node.log().contains(line));
}

/// Kills a node, and starts it again without a dump.
fn restart_empty(node: &mut Server) {
    node.kill();
    _ = fs::remove_file(node.folder().join("dump.rdb"));
    node.try_start().unwrap();
}

/// Breaks a replica's link, and keeps it from syncing with anybody until `masterauth` is cleared.
fn cut_off(replica: &Server) {
    replica.connect().check("CONFIG SET masterauth wrong\n CLIENT KILL TYPE master");
}

#[test]
fn a_primary_that_is_stopped_hands_over_and_sends_held_clients_on() {
    let mut nodes = cluster::<6>(PATIENT);
    let (mut writer, mut waiter, mut stopper) =
        (nodes[0].connect(), nodes[0].connect(), nodes[0].connect());
    let mut observer = nodes[0].connect();
    waiter.block_on("BLPOP {b}list 0", &mut observer);
    nodes[3].signal("STOP");
    fill(&nodes[0], "b", 0);
    stopper.block_on("SHUTDOWN", &mut observer);
    writer.block_on("SET {b}held x", &mut observer);
    nodes[3].signal("CONT");

    let moved = format!("=> -MOVED 3300 127.0.0.1:{}", nodes[3].port());
    writer.check(&moved);
    waiter.check(&moved);
    assert!(stopper.try_receive().is_none() && nodes[0].wait_for_exit().success());
    assert!(is_primary(&nodes[3]));
    assert_keys(&nodes[3], 100);
}

#[test]
fn no_replica_takes_over_that_is_not_to() {
    let mut nodes = cluster::<6>(PATIENT);
    nodes[3].connect().check("CONFIG SET cluster-replica-no-failover yes");
    wait_until("the primary knows", || text(&nodes[0], "CLUSTER NODES").contains("nofailover"));
    nodes[0].connect().check(
        "SHUTDOWN FAILOVER NOFAILOVER => -ERR syntax error
        SHUTDOWN SAFE                 => -ERR Errors trying to SHUTDOWN...
        SET {b}1 x                    => OK",
    );
    nodes[1].connect().check("CONFIG SET shutdown-on-sigterm nofailover");
    nodes[1].signal("TERM");
    assert!(nodes[1].wait_for_exit().success());
    nodes[2].connect().send("SHUTDOWN NOW");
    assert!(nodes[2].wait_for_exit().success());
    assert!(!nodes[3..].iter().any(is_primary));
}

#[test]
fn a_failover_that_is_asked_for_takes_a_replica_that_stands_only_for_a_manual_one() {
    let mut nodes = cluster::<4>(PATIENT);
    nodes[3].connect().check("CONFIG SET cluster-replica-no-failover yes");
    wait_until("the primary knows", || text(&nodes[0], "CLUSTER NODES").contains("nofailover"));
    nodes[0].connect().check("SET {b}1 x");
    nodes[0].connect().send("SHUTDOWN FAILOVER");
    assert!(nodes[0].wait_for_exit().success() && is_primary(&nodes[3]));
    nodes[3].connect().check("GET {b}1 => \"x\"");
}

#[test]
fn a_safe_shutdown_goes_ahead_once_it_has_handed_over() {
    let mut nodes = cluster::<4>(PATIENT);
    nodes[0].connect().send("SHUTDOWN SAFE");
    assert!(nodes[0].wait_for_exit().success() && is_primary(&nodes[3]));
    nodes[3].connect().check("CLUSTER FAILOVER FORCE => OK");
    nodes[1].connect().check("CLUSTER FAILOVER FORCE => -ERR You should send...");
}

#[test]
fn a_cluster_that_is_stopped_at_once_starts_whole() {
    let mut nodes = cluster::<6>(&[PATIENT, &["--appendonly", "yes"]].concat());
    (0..3).for_each(|shard| fill(&nodes[shard], TAGS[shard], 0));
    nodes.iter().for_each(|node| node.signal("TERM"));
    nodes.iter_mut().for_each(|node| assert!(node.wait_for_exit().success()));
    nodes.iter_mut().for_each(|node| node.try_start().unwrap());
    wait_for_roles(&nodes, 3);
    wait_until("all have their keys", || {
        nodes.iter().all(|it| it.connect().call("DBSIZE") == "100")
    });
}

#[test]
fn failovers_follow_one_another() {
    let nodes = cluster::<7>(PATIENT);
    for (round, number) in [3, 0, 3, 6, 0, 6, 3, 0].into_iter().enumerate() {
        nodes[number].connect().check("CLUSTER FAILOVER => OK");
        wait_until("it takes over", || is_primary(&nodes[number]));
        fill(&nodes[number], "b", 2);
        assert_keys(&nodes[number], 100 * (round + 1));
    }
}

#[test]
fn a_rolling_restart_loses_no_write_and_needs_no_full_sync() {
    for persistence in [["--appendonly", "yes"], ["--save", "3600 1"]] {
        restart_in_turn(&mut cluster::<6>(&[PATIENT, &persistence].concat()), 3);
    }
}

#[test]
fn a_primary_that_restarts_empty_is_replaced_by_the_replica_with_most() {
    let mut nodes = cluster::<7>(PATIENT);
    fill(&nodes[0], "b", 2);
    cut_off(&nodes[3]);
    fill(&nodes[0], "b", 1);
    nodes[6].signal("STOP");
    restart_empty(&mut nodes[0]);
    nodes[0].connect().check(
        "CONFIG SET cluster-allow-reads-when-down yes
        GET {b}1   => -CLUSTERDOWN ...
        SET {b}1 y => -CLUSTERDOWN ...",
    );
    nodes[3].connect().check("CONFIG SET cluster-replica-no-failover yes masterauth \"\"");
    nodes[6].signal("CONT");
    wait_until("the replica takes over", || is_primary(&nodes[6]));
    wait_for_roles(&nodes, 4);
    [0, 3, 6].into_iter().for_each(|number| assert_keys(&nodes[number], 200));
}

#[test]
fn all_primaries_restart_at_once_from_old_dumps() {
    let mut nodes = cluster::<6>(PATIENT);
    for shard in 0..3 {
        fill(&nodes[shard], TAGS[shard], 1);
        nodes[shard].connect().check("SAVE");
        fill(&nodes[shard], TAGS[shard], 1);
    }
    nodes[..3].iter_mut().for_each(Server::kill);
    nodes[..3].iter_mut().for_each(|node| node.try_start().unwrap());
    wait_until("the replicas take over", || nodes[3..].iter().all(is_primary));
    wait_for_roles(&nodes, 3);
    nodes.iter().for_each(|node| assert_keys(node, 200));
}

#[test]
fn the_best_dump_wins_when_a_whole_shard_restarts() {
    let mut nodes = cluster::<7>(PATIENT);
    for number in [0, 3, 6] {
        fill(&nodes[0], "b", 2);
        nodes[number].connect().check("SAVE");
    }
    [0, 3, 6].into_iter().for_each(|number| nodes[number].kill());
    [0, 3].into_iter().for_each(|number| nodes[number].try_start().unwrap());
    wait_for_log(&nodes[3], "restarted with less data");
    nodes[6].try_start().unwrap();
    wait_until("the last dump takes over", || is_primary(&nodes[6]));
    wait_for_roles(&nodes, 4);
    assert_keys(&nodes[0], 300);
}

#[test]
fn a_primary_that_restarts_as_a_new_node_is_replaced() {
    let mut nodes = cluster::<4>(&[]);
    fill(&nodes[0], "b", 1);
    nodes[0].kill();
    fs::remove_file(nodes[0].folder().join("nodes.conf")).unwrap();
    restart_empty(&mut nodes[0]);
    wait_until("the replica takes over", || is_primary(&nodes[3]));
    assert_keys(&nodes[3], 100);
}

#[test]
fn a_primary_waits_for_no_replica_that_it_never_had_and_not_for_ever_for_one_that_is_gone() {
    let mut nodes = cluster::<4>(&["--cluster-node-timeout", "100000", "--repl-hold-timeout", "3"]);
    nodes[3].kill();
    nodes[..2].iter_mut().for_each(restart_empty);
    nodes[1].connect().wait_for_info("master_standing", "settled");
    assert!(!nodes[1].log().contains("replica(s)") && nodes[0].log().contains("had 1 replica(s)"));
    let mut client = Client::new(&nodes[..3]);
    assert_eq!([client.call("SET b x"), client.call("SET c x")], ["OK", "OK"]);
}

#[test]
fn data_that_is_restored_on_purpose_is_believed() {
    let mut nodes = cluster::<4>(&[PATIENT, &["--restored-data-wins", "yes"]].concat());
    fill(&nodes[0], "b", 1);
    nodes[0].connect().check("SAVE");
    fill(&nodes[0], "b", 1);
    nodes[0].try_start().unwrap();
    nodes[3].catch_up_with(&nodes[0]);
    assert!(is_primary(&nodes[0]));
    assert_keys(&nodes[3], 100);
}

#[test]
fn an_operator_can_end_the_wait_of_a_restarted_primary() {
    let mut nodes = cluster::<4>(PATIENT);
    fill(&nodes[0], "b", 1);
    nodes[0].connect().check("SAVE");
    fill(&nodes[0], "b", 1);
    nodes[3].signal("STOP");
    nodes[0].try_start().unwrap();
    nodes[0].connect().wait_for_info("master_standing", "awaiting_replicas");
    nodes[0].connect().check("CONFIG SET restored-data-wins yes");
    assert_eq!(Client::new(&nodes[..3]).call("SET b x"), "OK");
    nodes[3].signal("CONT");
    nodes[3].catch_up_with(&nodes[0]);
    assert!(is_primary(&nodes[0]));
    assert_keys(&nodes[3], 101);
}

#[test]
fn a_replica_that_changed_shard_does_not_stand_on_its_old_offset() {
    let mut nodes = cluster::<5>(&["--cluster-replica-validity-factor", "0"]);
    fill(&nodes[0], "b", 1);
    (0..5).for_each(|_| fill(&nodes[1], "c", 1));
    nodes[0].connect().check("CONFIG SET repl-diskless-sync-delay 1000");
    nodes[4].connect().check(&format!("SAVE\n CLUSTER REPLICATE {}", id(&nodes[0])));
    nodes[3].connect().check("CONFIG SET cluster-replica-no-failover yes");
    nodes[0].kill();
    for count in 1..=2 {
        wait_until("it refuses", || {
            nodes[4].log().matches("holds no data of its master's").count() >= count
        });
        nodes[4]
            .connect()
            .check(r#"CLUSTER SHARDS => ..."replication-offset", 0, "health", "loading"..."#);
        nodes[4].try_start().unwrap();
    }
    nodes[3].connect().check("CONFIG SET cluster-replica-no-failover no");
    wait_until("the shard's own replica takes over", || is_primary(&nodes[3]));
    nodes[4].catch_up_with(&nodes[3]);
    assert_keys(&nodes[4], 100);
}

#[test]
fn a_replica_that_missed_a_primary_is_promoted_only_by_an_operator() {
    let mut nodes = cluster::<7>(&["--cluster-allow-replica-migration", "no"]);
    fill(&nodes[0], "b", 2);
    cut_off(&nodes[6]);
    nodes[3].connect().check("CLUSTER FAILOVER");
    wait_until("it takes over", || is_primary(&nodes[3]));
    fill(&nodes[3], "b", 1);
    [0, 3].into_iter().for_each(|number| nodes[number].kill());
    wait_for_log(&nodes[6], "never synced with its shard's latest master");
    assert!(nodes[6].log().contains("send it CLUSTER FAILOVER FORCE") && !is_primary(&nodes[6]));

    nodes[6].connect().check("CLUSTER FAILOVER FORCE");
    wait_until("it takes over", || is_primary(&nodes[6]));
    assert_keys(&nodes[6], 100);
}
