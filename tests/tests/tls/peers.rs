//! TLS between servers: ours with ours, and with the real one in either role.

use std::fs;
use std::path::PathBuf;

use kermes_tests::{binary, cluster, real_binary, wait_until};

use crate::certificates::{Certificates, Node};

fn ours() -> [PathBuf; 2] {
    [binary("redis-server"), binary("redis-server")]
}

fn mixed() -> [[PathBuf; 2]; 2] {
    let (ours, real) = (binary("redis-server"), real_binary("KERMES_REDIS_7_2", "redis-server"));
    [[ours.clone(), real.clone()], [real, ours]]
}

fn follow(replica: &Node, primary: &Node) {
    let mut client = replica.connect();
    client.check(&format!("REPLICAOF 127.0.0.1 {}", primary.tls_port));
    wait_until("the replica has synced", || client.info("master_link_status") == "up");
}

fn replicate([primary, replica]: [PathBuf; 2]) {
    let certificates = Certificates::new();
    let start = |program| certificates.prepare(program, "--tls-replication yes").started();
    let (primary, replica) = (start(primary), start(replica));
    let (mut writer, mut reader) = (primary.connect(), replica.connect());
    writer.check("CONFIG SET rdbcompression no\n DEBUG POPULATE 2000 key 5000");
    for (is_diskless, load) in [("yes", "disabled"), ("no", "swapdb")] {
        writer.check(&format!("CONFIG SET repl-diskless-sync {is_diskless}"));
        reader.check(&format!("REPLICAOF NO ONE\n CONFIG SET repl-diskless-load {load}"));
        follow(&replica, &primary);
        writer.call_args(&["APPEND", "big", &"x".repeat(5_000_000)]);
        writer.check("WAIT 1 0 => 1");
        assert_eq!(writer.call("DEBUG DIGEST"), reader.call("DEBUG DIGEST"));
    }
    // What was missed comes in one piece with the end of the handshake.
    writer.send_raw(b"CLIENT KILL TYPE replica\r\nEVAL \"for i=1,999 do redis.call('SET',i,('y'):rep(400)) end\" 0\r\n");
    writer.check("=> 1\n => nil\n WAIT 1 0 => 1");
    assert_eq!(writer.call("DEBUG DIGEST"), reader.call("DEBUG DIGEST"));
    assert_eq!(writer.info("sync_partial_ok"), "1");
    assert!(writer.info("slave0").contains(&format!("port={}", replica.tls_port)));
}

#[test]
fn a_replica_syncs_and_follows() {
    replicate(ours());
}

#[test]
fn a_replica_refuses_a_primary_of_another_authority() {
    let (own, other) = (Certificates::new(), Certificates::new());
    let primary = other.prepare(binary("redis-server"), "--tls-auth-clients no").started();
    let options = format!("--tls-replication yes --replicaof 127.0.0.1 {}", primary.tls_port);
    let replica = own.prepare(binary("redis-server"), &options).started();
    wait_until("it says why", || replica.server.log().contains("invalid peer certificate"));
    assert_eq!(primary.connect().info("sync_full"), "0");
}

fn cluster([first, second]: [PathBuf; 2]) {
    let certificates = Certificates::new();
    let options = cluster::OPTIONS.join(" ") + " --tls-cluster yes --tls-replication yes";
    let mut nodes = [first.clone(), second, first]
        .map(|program| certificates.prepare(program, &options).started());
    let mut clients = nodes.each_ref().map(Node::connect);
    let ids = nodes.each_ref().map(|node| cluster::id(&node.server));
    let (tls_port, plain_port) = (nodes[1].tls_port, nodes[1].server.port());
    clients[0].check("CLUSTER ADDSLOTSRANGE 0 9999");
    clients[1].check("CLUSTER ADDSLOTSRANGE 10000 16383");
    for client in &mut clients[1..] {
        client.check(&format!("CLUSTER MEET 127.0.0.1 {}", nodes[0].tls_port));
    }
    for client in &mut clients {
        wait_until("the cluster is up", || {
            client.call("CLUSTER INFO").contains("state:ok")
                && client.call("CLUSTER NODES").matches("master").count() == 3
        });
    }
    // The third has learned of the second by gossip alone.
    clients[2].check(&format!("CLUSTER REPLICATE {}", ids[1]));
    wait_until("the replica has synced", || clients[2].info("master_link_status") == "up");

    let check_ports = |node: &Node| {
        for (mut client, port) in [(node.connect(), tls_port), (node.server.connect(), plain_port)]
        {
            client.check(&format!(
                "GET a          => -MOVED 15495 127.0.0.1:{port}
                 CLUSTER SLOTS  => ...[10000, 16383, [\"127.0.0.1\", {port}, ...
                 CLUSTER NODES  => ...127.0.0.1:{port}@{} ...
                 CLUSTER SHARDS => ...\"port\", {plain_port}, \"tls-port\", {tls_port}, ...",
                tls_port + 10000
            ));
        }
    };
    [&nodes[0], &nodes[2]].into_iter().for_each(check_ports);

    clients[0].check("SET b 1");
    clients[1].check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", ids[0]));
    clients[0].check(&format!(
        "CLUSTER SETSLOT 3300 MIGRATING {}
         MIGRATE 127.0.0.1 {tls_port} b 0 60000 => OK
         GET b => -ASK 3300 127.0.0.1:{tls_port}",
        ids[1]
    ));
    clients[1].check("ASKING\n GET b => \"1\"");

    let conf = fs::read_to_string(nodes[0].server.folder().join("nodes.conf")).unwrap();
    assert!(conf.contains(&format!(":{plain_port}@{},,tls-port={tls_port},", tls_port + 10000)));
    nodes[0].server.try_start().unwrap();
    wait_until("it is back", || nodes[0].connect().call("CLUSTER INFO").contains("state:ok"));
    check_ports(&nodes[0]);
}

#[test]
fn a_cluster_gossips_redirects_and_migrates() {
    cluster(ours());
}

fn fail_over([server, sentinel]: [PathBuf; 2]) {
    let certificates = Certificates::new();
    let [mut primary, replica] =
        [(); 2].map(|()| certificates.prepare(server.clone(), "--tls-replication yes").started());
    follow(&replica, &primary);
    let file = format!(
        "sentinel monitor cache 127.0.0.1 {} 2\nsentinel down-after-milliseconds cache 1000\n\
         sentinel failover-timeout cache 3000\n",
        primary.tls_port
    );
    let sentinels = [binary("redis-server"), sentinel].map(|program| {
        let node = certificates.prepare(program, "sentinel.conf --sentinel --tls-replication yes");
        fs::write(node.server.folder().join("sentinel.conf"), &file).unwrap();
        node.started()
    });
    let mut clients = sentinels.each_ref().map(Node::connect);
    for client in &mut clients {
        wait_until("they meet", || client.info("master0").ends_with("slaves=1,sentinels=2"));
    }
    primary.server.kill();
    for client in &mut clients {
        wait_until("the replica is promoted", || {
            let address = client.call("SENTINEL GET-MASTER-ADDR-BY-NAME cache");
            address.contains(&replica.tls_port.to_string())
        });
    }
    replica.connect().check("SET k v => OK");
}

#[test]
fn sentinels_fail_over() {
    fail_over(ours());
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn replication_mixes_with_the_real_server() {
    mixed().into_iter().for_each(replicate);
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn a_cluster_mixes_with_the_real_server() {
    mixed().into_iter().for_each(cluster);
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn sentinels_mix_with_the_real_server() {
    fail_over([(); 2].map(|()| real_binary("KERMES_REDIS_7_2", "redis-server")));
}
