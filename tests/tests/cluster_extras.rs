//! What Valkey has added to a cluster: databases, one scan of all nodes, and names for clients.

use std::collections::BTreeSet;

use kermes_tests::cluster::{Client, OPTIONS, address, form, id, is_primary, manage, text};
use kermes_tests::{Server, wait_until};

fn cluster_of(count: usize, options: &[&str]) -> Vec<Server> {
    let options = [OPTIONS, options].concat();
    let nodes: Vec<_> = (0..count).map(|_| Server::start(&options)).collect();
    form(&nodes, 2);
    nodes
}

#[test]
fn a_slot_has_keys_in_each_database_and_fix_moves_them_all() {
    let nodes = cluster_of(2, &["--cluster-databases", "3"]);
    let (source, target) = (id(&nodes[0]), id(&nodes[1]));
    nodes[1].connect().check(&format!("CLUSTER SETSLOT 3300 IMPORTING {source}"));
    nodes[0].connect().check(&format!(
        "SELECT 3 => -ERR DB index is out of range
        SET {{b}}1 1\n MOVE {{b}}1 2 => 1\n SET {{b}}0 0\n SELECT 2
        CLUSTER GETKEYSINSLOT 3300 9 => [\"{{b}}1\"]
        CLUSTER SETSLOT 3300 MIGRATING {target}
        GET {{b}}1 => \"1\"
        GET {{b}}0 => -ASK...
        MOVE {{b}}1 0 => -TRYAGAIN...
        COPY {{b}}1 {{b}}1 DB 1 => -TRYAGAIN...
        SELECT 1
        MULTI\n SELECT 2\n GET {{b}}1 => QUEUED\n EXEC => [OK, \"1\"]
        CLUSTER SETSLOT 3300 NODE {target} => -ERR Can't assign hashslot..."
    ));
    nodes[1].connect().check(
        r#"ASKING
        EVAL "redis.call('SELECT', 2) return redis.call('INCR', KEYS[1])" 1 {b}1 => -ERR ... non local key ..."#,
    );
    manage(&format!("fix {}", address(&nodes[0]))).success();
    nodes[1].connect().check("GET {b}0 => \"0\"\n SELECT 2\n GET {b}1 => \"1\"");
}

#[test]
fn clusterscan_visits_every_key_of_every_node() {
    let nodes = cluster_of(2, &[]);
    let mut client = Client::new(&nodes);
    let keys: BTreeSet<_> = (0..300).flat_map(|n| [format!("k{n}"), format!("{{b}}{n}")]).collect();
    keys.iter().for_each(|key| assert_eq!(client.call(&format!("SET {key} 1")), "OK"));
    let mut scan = |options: &str| {
        let (mut cursor, mut seen) = ("0".to_owned(), BTreeSet::new());
        loop {
            let reply = client.call(&format!("CLUSTERSCAN {cursor} {options}"));
            let mut words = reply.split('"').skip(1).step_by(2).map(String::from);
            cursor = words.next().unwrap();
            seen.extend(words);
            if cursor == "0" {
                return seen;
            }
        }
    };
    assert_eq!(scan("COUNT 7"), keys);
    assert_eq!(scan("MATCH k29?").len(), 10);
    assert_eq!(scan("SLOT 3300").iter().filter(|key| key.starts_with("{b}")).count(), 300);
    assert_eq!(scan("MATCH {b}*").len(), 300);
    assert!(scan("TYPE list").is_empty());
    nodes[1].connect().check(
        "CLUSTERSCAN nothing => -ERR Invalid cursor
        CLUSTERSCAN 0 COUNT 0 => -ERR syntax error
        CLUSTERSCAN 0-{b}-0 => -MOVED 3300...
        CLUSTERSCAN 0-{a}-0 SLOT 1 => -ERR Cursor slot mismatch with SLOT argument",
    );
}

fn assert_shows_facade(node: &Server, observer: &Server) {
    node.connect().check(
        "CONFIG SET cluster-announce-client-ipv4 192.0.2.7 cluster-announce-client-port 7777
        CONFIG SET availability-zone north-1
        CONFIG SET cluster-announce-client-ipv6 1.2.3.4 => -ERR CONFIG SET failed...",
    );
    let mut client = observer.connect();
    wait_until("the other node hears of it", || client.call("CLUSTER SLOTS").contains("north-1"));
    assert!(text(observer, "CLUSTER NODES").contains("192.0.2.7:7777@"));
    assert!(client.call("CLUSTER SHARDS").contains(r#""port", 7777, "ip", "192.0.2.7""#));
    assert!(node.connect().call("HELLO").contains("north-1"));
    assert_eq!(node.connect().info("availability_zone"), "north-1");
}

#[test]
fn clients_are_told_the_address_that_is_announced_for_them() {
    let nodes = cluster_of(2, &[]);
    assert_shows_facade(&nodes[0], &nodes[1]);
    nodes[1].connect().check("GET b => -MOVED 3300 192.0.2.7:7777\n CLUSTER SAVECONFIG");
    let saved = std::fs::read_to_string(nodes[1].folder().join("nodes.conf")).unwrap();
    assert!(saved.contains(&address(&nodes[0])) && !saved.contains("192.0.2.7"));
}

#[test]
#[ignore = "needs the real Valkey"]
fn valkey_hears_our_address_for_clients_and_we_hear_its() {
    let nodes =
        [Server::start(OPTIONS), Server::prepare_real("KERMES_VALKEY_9", OPTIONS).started()];
    form(&nodes, 2);
    assert_shows_facade(&nodes[0], &nodes[1]);
    nodes[0].connect().check(r#"CONFIG SET cluster-announce-client-ipv4 "" availability-zone """#);
    assert_shows_facade(&nodes[1], &nodes[0]);
}

#[test]
fn a_replica_that_replicates_no_one_is_an_empty_primary() {
    let nodes = cluster_of(3, &[]);
    nodes[0].connect().check("SET b 1\n WAIT 1 0 => 1");
    nodes[2].connect().check("CLUSTER REPLICATE NO ONE => OK\n DBSIZE => 0\n GET b => -MOVED...");
    assert!(is_primary(&nodes[2]));
    assert_ne!(text(&nodes[2], "CLUSTER MYSHARDID"), text(&nodes[0], "CLUSTER MYSHARDID"));
    kermes_tests::cluster::wait_for_roles(&nodes, 0);
    nodes[0].connect().check("GET b => \"1\"");
}

#[test]
fn a_slot_counts_what_is_sent_to_replicas_and_subscribers() {
    let nodes = cluster_of(3, &["--cluster-slot-stats-enabled", "net"]);
    let (mut client, mut subscriber) = (nodes[0].connect(), nodes[0].connect());
    subscriber.check("SSUBSCRIBE b");
    client.check(
        r#"
        SET b 0
        WAIT 1 0 => 1
        CONFIG RESETSTAT
        SET b 1
        CLUSTER SLOT-STATS SLOTSRANGE 3300 3300 => [[3300, [..., "network-bytes-out", 32]]]
        CONFIG RESETSTAT
        SPUBLISH b hi => 1
        CLUSTER SLOT-STATS SLOTSRANGE 3300 3300 => [[3300, [..., "network-bytes-out", 37]]]
        CLUSTER SLOT-STATS ORDERBY memory-bytes => -ERR Unrecognized sort metric for ORDERBY.
        "#,
    );
}

#[test]
fn a_slot_counts_a_transaction_whole_and_no_script_that_leaves_it() {
    let nodes = cluster_of(2, &["--cluster-slot-stats-enabled", "net"]);
    nodes[0].connect().check(
        r#"
        EVAL "redis.call('GET', 'b') redis.call('GET', 'f')" 1 b
        CLUSTER SLOT-STATS SLOTSRANGE 3300 3300 => [[3300, [..., "network-bytes-in", 0, ...]]]
        MULTI
        GET b
        EXEC
        CLUSTER SLOT-STATS SLOTSRANGE 3300 3300 => [[3300, [..., "network-bytes-in", 49, ...]]]
        "#,
    );
}

#[test]
fn a_slot_has_the_memory_of_its_keys_even_if_they_are_too_many_to_weigh_at_once() {
    let nodes = cluster_of(2, &["--cluster-slot-stats-enabled", "mem"]);
    let mut client = nodes[0].connect();
    for count in [10, 30_000] {
        let fill = "local sum = 0 \
            for n = 1, ARGV[1] do \
                redis.call('SET', '{b}' .. n, string.rep('x', n % 99)) \
                sum = sum + redis.call('MEMORY', 'USAGE', '{b}' .. n) \
            end return sum";
        let sum = client.call(&format!("EVAL \"{fill}\" 1 b {count}"));
        let expected = format!(r#"[[3300, ["key-count", {count}, "memory-bytes", {sum}]]]"#);
        wait_until("the slot has been weighed", || {
            client.call("CLUSTER SLOT-STATS ORDERBY memory-bytes LIMIT 1") == expected
        });
    }
}

#[test]
fn the_fingerprint_of_the_password_tells_which_nodes_share_it() {
    let fingerprint = |password: &str| {
        let node = Server::start(&[OPTIONS, &["--masterauth", password]].concat());
        node.connect().call("DEBUG INTERNAL_SECRET")
    };
    assert_eq!(fingerprint(""), "0");
    assert_eq!(fingerprint("one"), fingerprint("one"));
    assert_ne!(fingerprint("one"), fingerprint("two"));
}
