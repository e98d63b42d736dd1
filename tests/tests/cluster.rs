//! Cluster mode: routing, moving a slot, the node's file and its bus port.
//!
//! The tag `{b}` is in slot 3300, `{c}` in 7365 and `{a}` in 15495.

use std::collections::BTreeSet;
use std::fs;
use std::net::TcpStream;

use kermes_tests::cluster::{OPTIONS, form, id, move_slot, text};
use kermes_tests::{Connection, Server, binary, check, wait_until};

/// No node is taken for dead because the machine is busy.
fn cluster<const NODES: usize>(shards: usize) -> [Server; NODES] {
    let options = [OPTIONS, &["--cluster-node-timeout", "60000"]].concat();
    let nodes = std::array::from_fn(|_| Server::start(&options));
    form(&nodes, shards);
    nodes
}

#[test]
fn a_single_node_says_that_it_is_none() {
    check(
        "CLUSTER INFO    => -ERR This instance has cluster support disabled
        CLUSTER MEET x y => -ERR This instance has cluster support disabled
        ASKING           => -ERR This instance has cluster support disabled
        READONLY         => -ERR This instance has cluster support disabled",
    );
}

#[test]
fn bad_orders_change_nothing() {
    Server::start(OPTIONS).connect().check(
        "GET k                             => -CLUSTERDOWN Hash slot not served
        CLUSTER KEYSLOT x{a}{b}            => 15495
        CLUSTER ADDSLOTS 1 2 16384         => -ERR Invalid or out of range slot
        CLUSTER ADDSLOTSRANGE 1 5 5 9      => -ERR Slot 5 specified multiple times
        CLUSTER ADDSLOTSRANGE 9 1          => -ERR start slot number 9 is greater than end slot number 1
        CLUSTER ADDSLOTSRANGE 1 2 3        => -ERR wrong number of arguments for 'cluster|addslotsrange' command
        CLUSTER DELSLOTS 1                 => -ERR Slot 1 is already unassigned
        CLUSTER MEET localhost 1           => -ERR Invalid node address specified: localhost:1
        CLUSTER MEET 127.0.0.1 60000       => -ERR Invalid node address specified: 127.0.0.1:60000
        CLUSTER SETSLOT 1 MIGRATING x      => -ERR I'm not the owner of hash slot 1
        CLUSTER SETSLOT 1 IMPORTING x      => -ERR I don't know about node x
        CLUSTER REPLICATE x                => -ERR Unknown node x
        CLUSTER FAILOVER                   => -ERR You should send CLUSTER FAILOVER to a replica
        CLUSTER GETKEYSINSLOT 1 -1         => -ERR Invalid slot or number of keys
        CLUSTER SLOTS                      => []
        CLUSTER BUMPEPOCH                  => BUMPED 1
        CLUSTER BUMPEPOCH                  => STILL 1
        SELECT 1                           => -ERR SELECT is not allowed in cluster mode",
    );
}

#[test]
fn requests_transactions_and_scripts_are_routed() {
    let nodes = cluster::<3>(2);
    let moved = format!("-MOVED 15495 127.0.0.1:{}", nodes[1].port());
    nodes[0].connect().check(&format!(
        r##"MSET {{b}}1 x {{b}}2 y          => OK
        GET a                               => {moved}
        SSUBSCRIBE a                        => {moved}
        MGET b c                            => -CROSSSLOT ...
        SORT b STORE c                      => -CROSSSLOT ...
        MULTI
        GET b                               => QUEUED
        GET c                               => QUEUED
        EXEC                                => -CROSSSLOT ...
        MULTI
        GET a                               => {moved}
        EXEC                                => -EXECABORT ...
        EVAL "return 1" 1 a                 => {moved}
        EVAL "return redis.call('get','a')" 0 => -ERR Script attempted to access a non local key...
        EVAL "return redis.call('get','c')" 1 b => nil
        EVAL "#!lua\nreturn redis.call('get','c')" 1 b => -ERR Script attempted to access keys that do not hash...
        EVAL "#!lua flags=no-cluster\nreturn 1" 0 => -ERR Can not run script on cluster...
        WAIT 1 0                            => 1"##
    ));
    nodes[2].connect().check(
        r#"GET {b}1  => -MOVED 3300 ...
        READONLY     => OK
        GET {b}1     => "x"
        SET {b}1 z   => -MOVED 3300 ...
        GET a        => -MOVED 15495 ...
        RESET        => RESET
        GET {b}1     => -MOVED 3300 ..."#,
    );
}

#[test]
fn clients_follow_a_slot_that_moves() {
    let [from, to] = &cluster(2);
    let (mut source, mut target) = (from.connect(), to.connect());
    let (mut waiter, mut listener) = (from.connect(), from.connect());
    waiter.block_on("BLPOP {b}list 0", &mut source);
    listener.check("SSUBSCRIBE b");
    target.check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", id(from)));
    source.check(&format!(
        r#"MSET {{b}}1 x {{b}}2 y
        CLUSTER SETSLOT 3300 MIGRATING {target}
        MIGRATE 127.0.0.1 {port} {{b}}1 0 60000 => OK
        GET {{b}}1                              => -ASK 3300 127.0.0.1:{port}
        GET {{b}}2                              => "y"
        MGET {{b}}1 {{b}}2                      => -TRYAGAIN ...
        CLUSTER SETSLOT 3300 NODE {target}      => -ERR Can't assign hashslot 3300 ..."#,
        target = id(to),
        port = to.port(),
    ));
    target.check(
        r#"ASKING
        GET {b}1       => "x"
        GET {b}1       => -MOVED 3300 ...
        ASKING
        MGET {b}1 {b}2 => -TRYAGAIN ...
        ASKING
        MULTI
        GET {b}1
        EXEC           => ["x"]"#,
    );
    assert_eq!(move_slot(3300, from, to), 1);
    target.check(r#"MGET {b}1 {b}2 => ["x", "y"]"#);
    waiter.check(&format!("=> -MOVED 3300 127.0.0.1:{}", to.port()));
    listener.check(r#"=> ["sunsubscribe", "b", 0]"#);
}

#[test]
fn scan_randomkey_and_eviction_see_every_slot() {
    let [node] = cluster(1);
    let mut client = node.connect();
    client.check("DEBUG POPULATE 3000");
    let (mut cursor, mut keys) = (b"0".to_vec(), BTreeSet::new());
    while cursor != b"0" || keys.is_empty() {
        let reply = client.call_args(&[&b"SCAN"[..], &cursor]);
        let [next, page] = reply.as_slice().unwrap() else { panic!() };
        keys.extend(page.as_slice().unwrap().iter().map(kermes_tests::show));
        cursor = next.as_bytes().unwrap().to_vec();
    }
    assert_eq!(keys.len(), 3000);
    let picks: BTreeSet<_> = (0..200).map(|_| client.call("RANDOMKEY")).collect();
    assert!(picks.is_subset(&keys) && picks.len() > 150);
    client.check("CONFIG SET maxmemory-policy allkeys-lru maxmemory 1");
    wait_until("all keys are evicted", || client.call("DBSIZE") == "0");
}

#[test]
fn a_replica_restarts_as_one_and_a_reset_empties_its_log() {
    let [primary, replica] = &mut cluster(1);
    primary.connect().check("SET k v\nWAIT 1 0 => 1");
    replica.try_start().unwrap();
    let mut client = replica.connect();
    wait_until("it has synced", || client.info("master_link_status") == "up");
    client.check("CONFIG SET appendonly yes\nDBSIZE => 1");
    wait_until("it has a log", || {
        client.info("aof_rewrite_in_progress") == "0" && client.info("aof_rewrite_scheduled") == "0"
    });
    client.check("CLUSTER RESET => OK\nDEBUG LOADAOF => OK\nDBSIZE => 0");
}

#[test]
fn the_file_stays_locked_and_damage_stops_the_start() {
    let mut node = Server::start(OPTIONS);
    node.connect().check("CLUSTER ADDSLOTS 7");
    let path = node.folder().join("nodes.conf");
    let options = [OPTIONS, &["--cluster-config-file", path.to_str().unwrap()]].concat();
    let mut twin = Server::prepare(binary("redis-server"), &options);
    assert!(twin.try_start().is_err() && twin.log().contains("is already used"));

    node.kill();
    let damaged = fs::read_to_string(&path).unwrap().replace("connected 7", "connected 7x");
    fs::write(&path, &damaged).unwrap();
    assert!(node.try_start().is_err());
    assert!(node.log().contains("nodes.conf: line 1: '7x' is not a slot or a range"));
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
}

#[test]
fn a_malformed_message_closes_its_link_only() {
    let nodes = cluster::<2>(2);
    let created = || {
        let links = nodes[0].connect().call("CLUSTER LINKS");
        links.split("create-time").skip(1).map(|rest| rest[..16].to_owned()).collect::<Vec<_>>()
    };
    wait_until("both links are there", || created().len() == 2);
    let before = created();
    let without_sender = [&b"RCmb\0\0\x08\xd0\0\x01"[..], &[0; 2246]].concat();
    for bytes in [&b"GET / HTTP/1.1\r\n"[..], b"RCmb\0\0\0\x01\0\x01", &without_sender] {
        let mut link =
            Connection::new(TcpStream::connect(("127.0.0.1", nodes[0].port() + 10000)).unwrap());
        link.send_raw(bytes);
        assert!(link.try_receive().is_none());
    }
    assert!(nodes[0].log().contains("Malformed message (at byte 40 of 2256)"));
    assert!(created() == before && text(&nodes[0], "CLUSTER INFO").contains("cluster_state:ok"));
}

#[test]
fn help_needs_cluster_mode_too() {
    kermes_tests::check("CLUSTER HELP => -ERR This instance has cluster support disabled");
}
