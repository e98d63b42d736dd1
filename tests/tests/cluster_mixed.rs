//! One cluster of our nodes and real ones, managed by the real `redis-cli` and by ours.

use kermes_tests::cli::{Run, command_of};
use kermes_tests::cluster::{OPTIONS, Writer, address, form, id, is_primary, text, wait_for_roles};
use kermes_tests::{REAL_SERVERS, Server, real_binary, wait_until};

/// Runs `redis-cli --cluster`.
fn manage(line: &str) -> Run {
    let real = real_binary("KERMES_REDIS_7_2", "redis-cli");
    Run::of(command_of(&real, &format!("--cluster {line} --cluster-yes")), "")
}

/// Each shard has one node of each kind, so every failover and both reshardings cross over.
fn reshard_and_fail_over_beside(variable: &str, program: &str) {
    let start = |number: usize| match number % 2 {
        0 => Server::start(OPTIONS),
        _ => Server::prepare(real_binary(variable, program), OPTIONS).started(),
    };
    let mut nodes: Vec<_> = (0..6).map(start).collect();
    let (all, ids): (Vec<_>, Vec<_>) = nodes.iter().map(|node| (address(node), id(node))).unzip();
    let check = |entry: &str| {
        wait_until("the check passes", || manage(&format!("check {entry}")).code == 0)
    };

    manage(&format!("create {}", all[..3].join(" "))).success();
    for number in 3..6 {
        check(&all[0]);
        let role = format!("--cluster-slave --cluster-master-id {}", ids[number - 3]);
        manage(&format!("add-node {} {} {role}", all[number], all[0])).success();
        wait_for_roles(&nodes[..=number], number - 2);
    }
    let writer = Writer::start(&nodes);
    writer.wait_for_more(2000);
    for (from, to, slots) in [(0, 1, 60), (1, 0, 120)] {
        check(&all[from]);
        let way = format!("--cluster-from {} --cluster-to {}", ids[from], ids[to]);
        manage(&format!("reshard {} {way} --cluster-slots {slots}", all[from])).success();
    }
    check(&all[0]);
    let way = format!("--cluster-from all --cluster-to {} --cluster-slots 20", ids[1]);
    kermes_tests::cluster::manage(&format!("reshard {} {way}", all[1])).success();

    for primary in [0, 1] {
        // A confirmed write also shows that the replica has the keys which were moved before it.
        writer.wait_for_more(100);
        nodes[primary].kill();
        wait_until("its replica takes over", || {
            text(&nodes[primary + 3], "CLUSTER NODES").contains("myself,master")
        });
        nodes[primary].try_start().unwrap();
        wait_for_roles(&nodes, 3);
    }
    writer.wait_for_more(100);
    writer.verify();
    check(&all[1]);

    for (replica, primary) in [(0, 3), (1, 4)] {
        let mut listener = nodes[primary].connect();
        listener.check(r#"SUBSCRIBE news => ["subscribe", "news", 1]"#);
        nodes[replica].connect().check("PUBLISH news hello => 0\nCLUSTER FAILOVER => OK");
        listener.check(r#"=> ["message", "news", "hello"]"#);
        wait_until("the roles swap back", || {
            text(&nodes[primary], "CLUSTER NODES").contains("myself,slave")
        });
        wait_for_roles(&nodes, 3);
    }
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn beside_redis_7_2() {
    reshard_and_fail_over_beside("KERMES_REDIS_7_2", "redis-server");
}

#[test]
#[ignore = "needs the real Redis 7.2 and 8"]
fn beside_redis_8() {
    reshard_and_fail_over_beside("KERMES_REDIS_8", "redis-server");
}

#[test]
#[ignore = "needs the real Redis 7.2 and Valkey 9"]
fn beside_valkey_9() {
    reshard_and_fail_over_beside("KERMES_VALKEY_9", "valkey-server");
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn each_reads_the_others_nodes_conf() {
    let mut nodes = [Server::start(OPTIONS), Server::start_real(OPTIONS)];
    form(&nodes, 1);
    nodes[0]
        .connect()
        .check("CONFIG SET cluster-announce-hostname a.example cluster-announce-human-nodename a");
    let ids = nodes.each_ref().map(id);
    let files = nodes.each_mut().map(|node| {
        node.connect().check("CLUSTER SAVECONFIG => OK");
        node.kill();
        std::fs::read(node.folder().join("nodes.conf")).unwrap()
    });
    for (number, node) in nodes.iter_mut().enumerate() {
        std::fs::write(node.folder().join("nodes.conf"), &files[1 - number]).unwrap();
        node.try_start().unwrap();
        assert_eq!(id(node), ids[1 - number]);
        assert!(text(node, "CLUSTER INFO").contains("cluster_slots_assigned:16384"));
        node.kill();
    }
}

/// Three shards, of which the first two have a replica. Nodes 1 and 3 are real, so that each kind
/// replicates the other. No failover comes from the node timeout.
fn crosswise(variable: &str) -> [Server; 5] {
    let options = [OPTIONS, &["--cluster-node-timeout", "100000"]].concat();
    let nodes = std::array::from_fn(|number| match number % 2 {
        0 => Server::start(&options),
        _ => Server::prepare_real(variable, &options).started(),
    });
    form(&nodes, 3);
    for (primary, key) in [(0, "b"), (1, "c")] {
        nodes[primary].connect().check(&format!("SET {key} x\n WAIT 1 0"));
    }
    nodes
}

#[test]
#[ignore = "needs the real servers"]
fn a_primary_that_restarts_empty_is_replaced_by_a_replica_of_the_other_kind() {
    for variable in REAL_SERVERS {
        let mut nodes = crosswise(variable);
        for primary in [0, 1] {
            nodes[primary].kill();
            _ = std::fs::remove_file(nodes[primary].folder().join("dump.rdb"));
            nodes[primary].try_start().unwrap();
            wait_until("its replica takes over", || is_primary(&nodes[primary + 3]));
            nodes[primary].catch_up_with(&nodes[primary + 3]);
            nodes[primary].connect().check("DBSIZE => 1");
        }
    }
}

#[test]
#[ignore = "needs the real servers"]
fn a_primary_that_is_stopped_hands_over_to_a_real_replica() {
    for variable in REAL_SERVERS {
        let mut nodes = crosswise(variable);
        nodes[0].connect().check(&format!("CLUSTER SETSLOT 5 MIGRATING {}", id(&nodes[2])));
        nodes[0].signal("TERM");
        assert!(nodes[0].wait_for_exit().success());
        wait_until("its replica takes over", || is_primary(&nodes[3]));
        nodes[3].connect().check("DBSIZE => 1");
        assert!(!nodes[3].log().contains("CRITICAL"));
        assert_eq!(text(&nodes[3], "CLUSTER NODES").contains("[5->-"), variable.contains("VALKEY"));
    }
}

#[test]
#[ignore = "needs the real Valkey 9"]
fn valkeys_replica_follows_its_slots_and_takes_over_when_it_stops() {
    let nodes = crosswise("KERMES_VALKEY_9");
    let step = format!("CLUSTER SETSLOT 6000 MIGRATING {} TIMEOUT 60000", id(&nodes[2]));
    nodes[1].connect().check(&step);
    nodes[1].connect().send("SHUTDOWN FAILOVER");
    wait_until("our replica takes over", || is_primary(&nodes[4]));
    assert!(text(&nodes[4], "CLUSTER NODES").contains("[6000->-"));
    assert!(!nodes[4].log().contains("CRITICAL"));
}
