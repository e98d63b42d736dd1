//! A cluster built and reshaped by `kermes-cli` alone.

use kermes_tests::Server;
use kermes_tests::cli::{Run, Terminal, client, command};
use kermes_tests::cluster::{OPTIONS, Writer, address, addresses, id, manage, wait_for_roles};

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
