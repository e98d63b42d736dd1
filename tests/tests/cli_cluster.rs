//! A cluster built and reshaped by `kermes-cli` alone.

use std::fs;

use kermes_tests::Server;
use kermes_tests::cli::{Run, Terminal, client, command};
use kermes_tests::cluster::{
    OPTIONS, Writer, address, addresses, form, id, manage, wait_for_roles,
};

fn slots_of(node: &Server) -> usize {
    let info = manage(&format!("info {}", address(node))).success();
    let own = info.lines().find(|line| line.starts_with(&address(node)));
    own.map_or(0, |line| line.split(' ').nth(6).unwrap().parse().unwrap())
}

#[test]
fn a_cluster_grows_and_shrinks_under_writes() {
    let mut nodes: Vec<_> = (0..8).map(|_| Server::start(OPTIONS)).collect();
    let (entry, ids) = (address(&nodes[0]), Vec::from_iter(nodes.iter().map(id)));
    let report =
        manage(&format!("create {} --cluster-replicas 1", addresses(&nodes[..6]))).success();
    assert!(report.contains("slots:[5461-10922] (5462 slots) master"), "{report}");
    let library = r"#!lua name=lib\nredis.register_function('one', function() return 1 end)";
    nodes[0].connect().check(&format!("FUNCTION LOAD \"{library}\""));
    wait_for_roles(&nodes[..6], 3);
    let writer = Writer::start(&nodes[..6]);
    writer.wait_for_more(2000);

    manage(&format!("add-node {} {entry}", address(&nodes[6]))).success();
    nodes[6].connect().check("FCALL one 0 => 1");
    let role = format!("--cluster-slave --cluster-master-id {}", ids[6]);
    manage(&format!("add-node {} {entry} {role}", address(&nodes[7]))).success();
    let mut terminal = Terminal::start(command(&format!("--cluster reshard {entry}")));
    terminal.press(&format!("30\n{}\nall\nyes\n", ids[6]));
    terminal.expect("===] 30/30 slots").expect("[OK] Moved 30 slots");
    assert!(terminal.wait_for_exit().success());
    assert_eq!([&nodes[1], &nodes[6]].map(slots_of), [5452, 30]);

    let weights = format!("--cluster-weight {:.8}=0.01 {}=1", ids[6], ids[0]);
    manage(&format!("rebalance {entry} {weights} --cluster-simulate")).success();
    assert_eq!(slots_of(&nodes[6]), 30);
    manage(&format!("rebalance {entry} {weights}")).success();
    assert_eq!(slots_of(&nodes[6]), 55);
    assert!(manage(&format!("rebalance {entry} {weights}")).success().contains("No rebalancing"));
    assert_ne!(nodes[6].connect().call("DBSIZE"), "0");

    manage(&format!("del-node {entry} {}", ids[6])).fails_with("is not empty");
    manage(&format!("rebalance {entry} --cluster-weight {}=0", ids[6])).success();
    writer.wait_for_more(100);
    writer.verify();
    nodes[7].kill();
    for id in &ids[6..] {
        manage(&format!("del-node {entry} {id}")).success();
    }
    wait_for_roles(&nodes[..6], 3);
    let report = manage(&format!("check {entry}")).success();
    assert!(report.ends_with("[OK] All 16384 slots covered.\n"), "{report}");
}

#[test]
fn fix_finishes_or_undoes_a_move_and_covers_every_slot() {
    let options = [OPTIONS, &["--requirepass", "secret"]].concat();
    let nodes: Vec<_> = (0..3).map(|_| Server::start(&options)).collect();
    let manage = |line: &str| manage(&format!("{line} -a secret"));
    let (entry, all) = (address(&nodes[0]), addresses(&nodes));
    manage(&format!("create {}", addresses(&nodes[..2]))).fails_with("needs 3 primaries");
    manage(&format!("create {all} {entry}")).fails_with("is given twice");
    Run::of(command(&format!("-a secret --cluster create {all}")), "no\n").fails_with("Aborting");
    manage(&format!("create {all}")).success();
    manage(&format!("create {all}")).fails_with("is not empty");

    let mut links: Vec<_> = nodes.iter().map(Server::connect).collect();
    links.iter_mut().for_each(|link| link.check("AUTH secret"));
    let ids: Vec<_> = links.iter_mut().map(|link| link.call("CLUSTER MYID")).collect();
    let way = format!("--cluster-from {} --cluster-to {}", ids[0], ids[1]);
    manage(&format!("reshard {entry} {way} --cluster-slots 6000")).fails_with("sources have 5461");
    // `b` is in slot 3300 and `f` in 3168, which the first node has.
    links[0].check("MSET {b}1 1 {b}2 2");
    links[1].check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", ids[0]));
    links[0].check(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", ids[1]));
    links[0].check(&format!("MIGRATE 127.0.0.1 {} {{b}}1 0 9000 AUTH secret", nodes[1].port()));
    links[2].check(&format!("CLUSTER SETSLOT 3168 IMPORTING {} \n ASKING \n SET f 3", ids[0]));
    let read = |key| Run::of(client(&nodes[2], &format!("-a secret -c get {key}")), "").success();
    assert_eq!(["{b}1", "{b}2"].map(read), ["1\n", "2\n"]);
    links[2].check("CLUSTER DELSLOTS 16383");

    manage(&format!("check {entry}")).fails_with("run --cluster fix");
    manage(&format!("fix {entry}")).success();
    manage(&format!("check {entry}")).success();
    let sizes: Vec<_> = links.iter_mut().map(|link| link.call("DBSIZE")).collect();
    assert_eq!(sizes, ["1", "2", "0"]);
}

/// `DEBUG DIGEST` of a server is a hash of its keys' digests, so a cluster's is compared key by key.
fn digests(nodes: &[Server]) -> Vec<String> {
    let mut all = Vec::new();
    for node in nodes {
        let mut connection = node.connect();
        let keys = connection.call_args(&["KEYS", "*"]);
        for key in keys.as_slice().unwrap().iter().map(|key| key.as_bytes().unwrap()) {
            let digest = connection.call_args(&[b"DEBUG", &b"DIGEST-VALUE"[..], key]);
            let deadline = connection.call_args(&[b"PEXPIRETIME", key]);
            all.push(format!("{} {digest:?} {deadline:?}", key.escape_ascii()));
        }
    }
    all.sort();
    all
}

fn cluster_of(count: usize, shards: usize) -> Vec<Server> {
    let nodes: Vec<_> = (0..count).map(|_| Server::start(OPTIONS)).collect();
    form(&nodes, shards);
    nodes
}

#[test]
fn a_lost_cluster_comes_back_from_its_backup_in_another_layout() {
    let (old, new) = std::thread::scope(|scope| {
        let new = scope.spawn(|| cluster_of(2, 2));
        (cluster_of(4, 3), new.join().unwrap())
    });
    let (source, entry) = (Server::start(&["--requirepass", "pw"]), address(&old[3]));
    let mut connection = source.connect();
    connection.check(
        r##"
        AUTH pw
        DEBUG POPULATE 1000
        RPUSH list a b c
        HSET hash f v g w
        HPEXPIREAT hash 9999999999999 FIELDS 1 f
        ZADD scores 1.5 a
        SADD set a 1
        XADD stream 1-1 a b
        XGROUP CREATE stream group 0
        SET "timed\xff" v PXAT 9999999999999
        FUNCTION LOAD "#!lua name=lib\nredis.register_function('one', function() return 1 end)"
        "##,
    );
    let (whole, import) = (
        connection.call("DEBUG DIGEST"),
        format!("import {entry} --cluster-from {}", address(&source)),
    );
    manage(&import).fails_with("NOAUTH");
    manage(&format!("{import} --cluster-from-pass pw --cluster-copy")).success();
    manage(&format!("{import} --cluster-from-pass pw --cluster-pipeline 1")).fails_with("BUSYKEY");
    connection.check("DBSIZE => 1006");
    manage(&format!("{import} --cluster-from-pass pw --cluster-replace")).success();
    connection.check("DBSIZE => 0 \n FUNCTION FLUSH");
    the_tools_cover(&old);

    let (folder, before) = (tempfile::tempdir().unwrap(), digests(&old[..3]));
    let (backup, files) = (folder.path().display(), || {
        let mut paths = Vec::from_iter(fs::read_dir(&folder).unwrap().map(|it| it.unwrap().path()));
        paths.sort();
        paths
    });
    for _ in 0..2 {
        assert!(
            manage(&format!("backup {entry} {backup}")).success().contains("Saved 1006 keys of 3")
        );
    }
    let saved = files();
    assert_eq!(saved.len(), 4);
    old[0].connect().check(&format!("CLUSTER SETSLOT 1 MIGRATING {}", id(&old[1])));
    manage(&format!("backup {entry} {backup}")).fails_with("Slot 1 is on the move");
    old[0].connect().check("CLUSTER SETSLOT 1 STABLE");
    old[1].connect().check("ACL SETUSER default -sync");
    manage(&format!("backup {entry} {backup}")).fails_with("NOPERM");
    assert_eq!(files(), saved);
    drop(old);

    let (restore, last) =
        (format!("restore {} {backup}", address(&new[0])), fs::read(&saved[3]).unwrap());
    fs::write(&saved[3], &last[..last.len() - 1]).unwrap();
    manage(&restore).fails_with("Nothing was restored");
    assert_eq!(digests(&new), [""; 0]);
    fs::write(&saved[3], last).unwrap();
    assert!(manage(&restore).success().contains("Restored 1006 keys and 1 function"));
    assert_eq!(digests(&new), before);
    new.iter().for_each(|node| node.connect().check("FCALL one 0 => 1"));
    manage(&restore).fails_with("give --cluster-replace");
    let one_dump = format!("--replace --restore {}", saved[1].display());
    Run::of(client(&new[0], &one_dump), "").fails_with("-c sends each key");
    Run::of(client(&new[0], &format!("-c {one_dump}")), "").success();
    manage(&format!("restore {} {backup} -a pw", address(&source))).success();
    assert_eq!(connection.call("DEBUG DIGEST"), whole);
}

/// Three primaries with 1,006 keys, and a replica.
fn the_tools_cover(nodes: &[Server]) {
    let run = |line: &str| Run::of(client(&nodes[3], line), "");
    assert!(run("--scan").errors.contains("is one node of a cluster"));
    assert_eq!(run("-c --scan").success().lines().count(), 1006);
    for (line, expected) in [
        ("-c --bigkeys", "Sampled 1006 keys"),
        ("-c --memkeys --json", r#"{"keys":1006,"#),
        ("-c --keystats", "1006 keys take"),
        ("-c --stat -r 1 --json", r#""keys":1006,"#),
        ("-c --hotkeys --duration 0 --json", r#""method":"survey""#),
    ] {
        let report = run(line).success();
        assert!(report.contains(expected), "{line}: {report}");
    }
    let report = run("-c doctor").out;
    let alone =
        format!("On {}, {}.\n         -> Add a replica", address(&nodes[1]), address(&nodes[2]));
    assert!(report.matches(": Kermes ").count() == 4 && report.contains(&alone), "{report}");

    let call = |line: &str| manage(&format!("call {} {line}", address(&nodes[0])));
    assert_eq!(call("ECHO -1").success().matches(": -1\n").count(), 4);
    let on_replicas = call("PING --cluster-only-replicas --json").success();
    assert_eq!(on_replicas, format!("{{\"{}\":\"PONG\"}}\n", address(&nodes[3])));
    call("GET list --cluster-only-masters").fails_with("failed on 3 of the nodes");

    let mut terminal = Terminal::start(client(&nodes[0], "top -c -i 0.05 --no-hotkeys"));
    terminal.expect_on_redraw("1006").expect_on_redraw(&address(&nodes[2]));
    terminal.press("\x1b[B").expect_on_redraw("Kermes").press("q");
    assert!(terminal.wait_for_exit().success());
}
