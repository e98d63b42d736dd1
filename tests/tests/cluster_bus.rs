//! The password of the bus, and clusters whose nodes restart at other addresses.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use kermes_tests::cli::{Run, command_of};
use kermes_tests::cluster::{OPTIONS, address, addresses, form, id, manage, text, wait_for_roles};
use kermes_tests::{REAL_SERVERS, Server, binary, real_binary, wait_until};

/// Restarts a node from its folder, as `program` and with that `masterauth`.
fn restart(node: &mut Server, program: &Path, password: &str) {
    node.kill();
    install(node, program, password);
    node.try_start().unwrap();
}

fn install(node: &Server, program: &Path, password: &str) {
    let link = node.folder().join("redis-server");
    _ = fs::remove_file(&link);
    symlink(program, link).unwrap();
    fs::write(node.folder().join("conf"), format!("masterauth \"{password}\"\n")).unwrap();
}

fn start(program: &Path, password: &str) -> Server {
    let node = Server::prepare("env".into(), &[&["./redis-server", "conf"], OPTIONS].concat());
    install(&node, program, password);
    node.started()
}

fn guarded_cluster() -> [Server; 3] {
    let nodes = [(); 3].map(|()| start(&binary("redis-server"), "hush"));
    form(&nodes, 3);
    nodes.iter().for_each(|node| wait_for_log(node, "has proved that it knows masterauth", 2));
    nodes
}

fn wait_for_log(node: &Server, line: &str, count: usize) {
    wait_until(line, || node.log().matches(line).count() >= count);
}

fn meet(node: &Server, other: &Server) {
    node.connect().check(&format!("CLUSTER MEET 127.0.0.1 {}", other.port()));
}

/// Waits until what each node publishes reaches each other.
fn wait_until_all_hear_each_other(nodes: &[Server]) {
    for (number, listener) in nodes.iter().enumerate() {
        let mut listener = listener.connect();
        listener.check("HELLO 3\nSUBSCRIBE news");
        for speaker in (0..nodes.len()).filter(|&it| it != number) {
            let (mut client, mut has_come) = (nodes[speaker].connect(), false);
            wait_until("a message arrives", || {
                client.check(&format!("PUBLISH news from-{speaker}"));
                listener.send("PING");
                let mut messages = std::iter::repeat_with(|| listener.receive());
                let messages = messages.by_ref().take_while(|it| it.contains("message"));
                messages.for_each(|it| has_come |= it.contains(&format!("from-{speaker}")));
                has_come
            });
        }
    }
}

/// A member publishes, another has it, and `outsider` has been sent nothing.
fn assert_is_outside(outsider: &Server, members: &[Server]) {
    wait_until_all_hear_each_other(members);
    assert!(!text(outsider, "CLUSTER INFO").contains("publish_received"));
}

fn refuses_until_a_member_meets(program: &Path, password: &str) {
    let mut nodes = Vec::from(guarded_cluster());
    let stranger = start(program, password);
    meet(&stranger, &nodes[0]);
    let port = stranger.port();
    wait_for_log(&nodes[0], &format!("send CLUSTER MEET 127.0.0.1 {port} {}", port + 10000), 1);
    assert_is_outside(&stranger, &nodes);
    assert_eq!(text(&nodes[0], "CLUSTER NODES").lines().count(), 3);
    assert!(nodes.iter().all(|node| !text(&stranger, "CLUSTER NODES").contains(&id(node))));

    meet(&nodes[0], &stranger);
    meet(&stranger, &nodes[0]);
    nodes.push(stranger);
    wait_for_roles(&nodes, 0);
    wait_until_all_hear_each_other(&nodes);
}

#[test]
fn a_node_without_the_password_gets_in_only_by_a_members_meet() {
    refuses_until_a_member_meets(&binary("redis-server"), "");
    refuses_until_a_member_meets(&binary("redis-server"), "guess");
}

#[test]
#[ignore = "needs the real servers"]
fn a_real_server_gets_in_only_by_a_members_meet() {
    for variable in REAL_SERVERS {
        refuses_until_a_member_meets(&real_binary(variable, "redis-server"), "hush");
    }
}

fn rolls_back_to(program: &Path, password: &str) {
    let mut nodes = guarded_cluster();
    restart(&mut nodes[0], &binary("redis-server"), "hush");
    let former_id = id(&nodes[2]);
    restart(&mut nodes[2], program, password);
    assert_eq!(id(&nodes[2]), former_id);
    nodes[..2].iter().for_each(|node| wait_for_log(node, "has proved before", 1));
    assert_is_outside(&nodes[2], &nodes[..2]);
    meet(&nodes[0], &nodes[2]);
    wait_until_all_hear_each_other(&nodes);
}

#[test]
fn a_node_that_has_proved_it_must_go_on_until_a_meet() {
    rolls_back_to(&binary("redis-server"), "");
}

#[test]
#[ignore = "needs the real servers"]
fn a_real_server_starts_from_our_file_and_is_let_in_by_one_meet() {
    for variable in REAL_SERVERS {
        rolls_back_to(&real_binary(variable, "redis-server"), "hush");
    }
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn a_rolling_upgrade_from_servers_that_prove_nothing_keeps_the_cluster_whole() {
    let mut nodes = [(); 3].map(|()| start(&real_binary(REAL_SERVERS[0], "redis-server"), "hush"));
    form(&nodes, 3);
    for number in 0..3 {
        nodes[number].connect().check("CLUSTER SAVECONFIG");
        restart(&mut nodes[number], &binary("redis-server"), "hush");
        wait_until_all_hear_each_other(&nodes);
    }
    assert!(nodes.iter().all(|node| !node.log().contains("Refusing")));
}

#[test]
fn the_password_changes_node_by_node() {
    let mut nodes = guarded_cluster();
    for number in 0..3 {
        if number == 1 {
            let cut = |other: usize| format!("DEBUG CLUSTERLINK KILL ALL {}", id(&nodes[other]));
            nodes[1].connect().check(&format!("CONFIG SET masterauth new\n{}\n{}", cut(0), cut(2)));
        } else {
            restart(&mut nodes[number], &binary("redis-server"), "new");
        }
        wait_until_all_hear_each_other(&nodes);
    }
    assert!(nodes.iter().all(|node| !node.log().contains("Refusing")));
    let stranger = start(&binary("redis-server"), "hush");
    meet(&stranger, &nodes[1]);
    wait_for_log(&nodes[1], "Refusing", 1);
}

#[test]
fn kermes_cli_brings_in_nodes_that_cannot_prove_it() {
    let nodes = ["hush", "hush", "", "other"].map(|it| start(&binary("redis-server"), it));
    manage(&format!("create {}", addresses(&nodes[..3]))).success();
    manage(&format!("add-node {} {}", address(&nodes[3]), address(&nodes[1]))).success();
    wait_until_all_hear_each_other(&nodes);
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn redis_cli_creates_a_cluster_of_nodes_that_prove_it() {
    let options = [OPTIONS, &["--requirepass", "hush", "--masterauth", "hush"]].concat();
    let nodes = [(); 3].map(|()| Server::start(&options));
    let line = format!("-a hush --cluster create {} --cluster-yes", addresses(&nodes));
    Run::of(command_of(&real_binary(REAL_SERVERS[0], "redis-cli"), &line), "").success();
}

/// Waits until each node sees each other at its address.
fn wait_until_healed(nodes: &[Server]) {
    let places: Vec<_> = nodes.iter().map(|it| format!("{} {}@", id(it), address(it))).collect();
    wait_until("all addresses are right", || {
        let mut views = nodes.iter().map(|node| text(node, "CLUSTER NODES"));
        views
            .all(|view| places.iter().all(|it| view.contains(it)) && !view.contains("disconnected"))
    });
}

fn stop_and_take_files(nodes: &mut [Server]) -> Vec<String> {
    nodes.iter().for_each(|node| node.connect().check("CLUSTER SAVECONFIG"));
    let files = nodes.iter().map(|node| fs::read_to_string(node.folder().join("nodes.conf")));
    let files = files.map(Result::unwrap).collect();
    nodes.iter_mut().for_each(Server::kill);
    files
}

fn start_from(node: &mut Server, file: &str) {
    fs::write(node.folder().join("nodes.conf"), file).unwrap();
    node.try_start().unwrap();
}

#[test]
fn nodes_that_restart_at_each_others_addresses_heal_and_no_replica_copies_another_shard() {
    let mut nodes = [(); 4].map(|()| Server::start(OPTIONS));
    form(&nodes, 2);
    let files = stop_and_take_files(&mut nodes);
    for (node, file) in nodes.iter_mut().zip([1, 0, 3, 2]) {
        _ = fs::remove_file(node.folder().join("dump.rdb"));
        start_from(node, &files[file]);
    }
    wait_until_healed(&nodes);
    wait_for_roles(&nodes, 2);
    for (primary, replica) in [(0, 3), (1, 2)] {
        let request = format!("{} asks for synchronization", address(&nodes[replica]));
        assert_eq!(nodes[primary].log().matches(&request).count(), 0);
    }
}

#[test]
fn nodes_that_restart_at_new_addresses_heal_from_their_host_names() {
    let options = [OPTIONS, &["--cluster-announce-hostname", "localhost", "--masterauth", "hush"]];
    let mut nodes = [(); 3].map(|()| Server::start(&options.concat()));
    form(&nodes, 3);
    for node in &nodes {
        wait_until("names spread", || {
            text(node, "CLUSTER NODES").matches("localhost").count() == 3
        });
    }
    for (file, node) in stop_and_take_files(&mut nodes).iter().zip(&mut nodes) {
        start_from(node, &file.replace("127.0.0.1", "127.0.0.9"));
    }
    wait_until_healed(&nodes);
}

/// Node 7001 is a member at a private address, and 7002 a stranger at `$STRANGER`. The namespace
/// has only loopback, where a connection to a local address comes from that address.
#[cfg(target_os = "linux")]
const PROTECTED: &str = r#"
    set -e
    ip link set lo up
    for range in 10.0.0.0/8 198.51.100.0/24; do ip route add local $range dev lo; done
    start() {
        mkdir -p $1
        "$SERVER" --dir $1 --port $1 --cluster-enabled yes --save '' --protected-mode $2 >> $1/log &
        pids="$pids $!"
        until "$CLI" -p $1 PING > /dev/null 2>&1; do kill -0 $!; sleep 0.02; done
    }
    within() { for try in $(seq 500); do "$@" && return; sleep 0.02; done; false; }
    links() { [ $("$CLI" -p $1 CLUSTER NODES | grep -v handshake | grep -cw connected) = $2 ]; }
    trap 'kill $pids' EXIT
    start 7000 no; start 7001 no; start 7002 no
    "$CLI" -p 7001 CLUSTER MEET 10.0.0.1 7000
    within links 7000 2
    "$CLI" -p 7000 SHUTDOWN
    pids=$(echo $pids | cut -d ' ' -f 2-)
    start 7000 $MODE
    within eval '"$CLI" -p 7000 CLUSTER LINKS | grep -q from'
    "$CLI" -p 7002 CLUSTER MEET $STRANGER 7000
    within grep -q "protected mode.*CLUSTER MEET" 7000/log
    links 7000 2
    "$CLI" -p 7000 CLUSTER MEET $STRANGER 7002
    within links 7002 3
"#;

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs `ip`, and the right to make a network namespace"]
fn protected_mode_keeps_members_and_turns_strangers_away() {
    for (mode, stranger) in
        [("yes", "10.0.0.2"), ("yes", "198.51.100.7"), ("private", "198.51.100.7")]
    {
        let (folder, mut command) =
            (tempfile::tempdir().unwrap(), std::process::Command::new("unshare"));
        command.args(["--map-root-user", "--net", "sh", "-xc", PROTECTED]).current_dir(&folder);
        command.env("SERVER", binary("redis-server")).env("CLI", binary("kermes-cli"));
        command.env("MODE", mode).env("STRANGER", stranger);
        Run::of(command, "").success();
    }
}

#[test]
fn all_nodes_list_the_replicas_of_a_shard_in_one_order() {
    let nodes = [(); 3].map(|()| Server::start(OPTIONS));
    form(&nodes, 1);
    nodes[0].connect().check("SET a 1\nWAIT 2 0 => 2");
    let slots = |node: &Server| node.connect().call("CLUSTER SLOTS");
    for node in &nodes {
        wait_until("both are listed", || slots(node).matches("127.0.0.1").count() == 3);
    }
    assert_eq!(slots(&nodes[1]), slots(&nodes[2]));
}
