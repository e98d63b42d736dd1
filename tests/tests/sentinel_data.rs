//! Under Sentinel, the data survives restarts of the primary and planned failovers.

use std::fs;
use std::path::{Path, PathBuf};

use kermes_tests::sentinel::{Deployment, Setup, Writer};
use kermes_tests::{REAL_SERVERS, Server, binary, real_binary, wait_until};

fn ours() -> PathBuf {
    binary("redis-server")
}

fn real_programs() -> [PathBuf; 3] {
    REAL_SERVERS.map(|variable| real_binary(variable, "redis-server"))
}

fn await_log(all: &Deployment, text: &str) {
    wait_until(text, || all.sentinels.iter().any(|it| it.log().contains(text)));
}

fn restart(server: &mut Server) {
    server.try_start().unwrap();
}

/// The sentinels would take ten minutes to find it down.
fn emptied_primary_is_replaced(setup: Setup<'_>) {
    let mut all = setup.start();
    all.servers[0].connect().check("SET kept 1 \n WAIT 2 0 => 2");
    restart(&mut all.servers[0]);
    all.await_replicas(all.await_successor(0));
    all.servers.iter().for_each(|server| server.connect().check("GET kept => \"1\""));
}

#[test]
fn a_failover_gives_way_to_one_that_is_under_way() {
    let all = Setup::new(&ours(), &ours()).start();
    // The heir cannot answer, so the primary stays a replica whose primary is not one yet.
    all.servers[1].signal("STOP");
    let mut primary = all.servers[0].connect();
    primary.check(&format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 1 FORCE", all.servers[1].port()));
    primary.wait_for_info("role", "slave");
    all.sentinels[0].connect().check("SENTINEL FAILOVER cache");
    await_log(&all, "another failover is under way");
    all.servers[1].signal("CONT");
    assert_eq!(all.await_successor(0), 1);
    all.await_replicas(1);
}

#[test]
fn a_primary_that_restarts_empty_is_replaced_at_once() {
    emptied_primary_is_replaced(Setup::new(&ours(), &ours()));
}

#[test]
#[ignore = "needs the real servers"]
fn so_is_a_real_primary_and_one_with_real_replicas() {
    let ours = &*ours();
    for real in &real_programs() {
        emptied_primary_is_replaced(Setup::new(real, ours));
    }
    let real = &*real_programs()[0];
    for servers in [[real, ours, ours], [ours, real, real]] {
        emptied_primary_is_replaced(Setup { servers, ..Setup::new(ours, ours) });
    }
}

fn restarted_primary_is_believed(program: &Path, options: &[&str], shutdown: &str, kept: &str) {
    let ours = ours();
    let mut all = Setup { options, ..Setup::new(program, &ours) }.start();
    // A replica can be up before Redis has reaped the child of its sync.
    all.servers[0].connect().wait_for_info("rdb_bgsave_in_progress", "0");
    all.servers[0].connect().check("SET kept 1 \n SAVE \n SET kept 2 \n WAIT 2 0 => 2");
    all.servers[0].connect().send(shutdown);
    all.servers[0].wait_for_exit();
    restart(&mut all.servers[0]);
    all.servers[1..].iter().for_each(|replica| replica.reach_offset_of(&all.servers[0]));
    all.servers.iter().for_each(|it| it.connect().check(&format!("GET kept => \"{kept}\"")));
    assert!(all.sentinels.iter().all(|it| !it.log().contains("+sdown")));
}

#[test]
fn a_primary_with_all_its_data_or_with_the_operators_word_is_believed() {
    restarted_primary_is_believed(&ours(), &[], "SHUTDOWN SAVE NOFAILOVER", "2");
    restarted_primary_is_believed(&ours(), &["--restored-data-wins", "yes"], "SHUTDOWN NOW", "1");
}

#[test]
#[ignore = "needs the real servers"]
fn a_real_primary_is_believed_with_its_last_dump_or_its_aof() {
    let real = &real_programs()[0];
    restarted_primary_is_believed(real, &[], "SHUTDOWN SAVE", "2");
    restarted_primary_is_believed(real, &["--appendonly", "yes"], "SHUTDOWN", "2");
}

/// The first server has missed the write of its successor, which is returned, and is down.
fn with_only_a_stale_server() -> (Deployment, usize) {
    let (ours, options) = (ours(), &["--appendonly", "yes"]);
    let mut all = Setup { options, down_after_ms: 1000, ..Setup::new(&ours, &ours) }.start();
    all.servers[2].kill();
    let (successor, _) = all.fail_over();
    wait_until("all have seen the successor", || {
        all.sentinels.iter().all(|it| it.log().contains("+switch-master"))
    });
    all.servers[successor].connect().check("SET later 1");
    all.servers[successor].kill();
    all.sentinels.iter_mut().for_each(restart);
    restart(&mut all.servers[0]);
    restart(&mut all.servers[2]);
    await_log(&all, "give those writes up with SENTINEL FAILOVER cache FORCE");
    assert_eq!(all.primary(), Some(successor));
    (all, successor)
}

#[test]
fn a_server_that_missed_a_later_primary_is_not_promoted() {
    let (mut all, successor) = with_only_a_stale_server();
    restart(&mut all.servers[successor]);
    all.await_replicas(successor);
    all.servers.iter().for_each(|server| server.connect().check("GET later => \"1\""));
}

#[test]
fn an_operator_can_promote_a_stale_server() {
    let (all, successor) = with_only_a_stale_server();
    let mut sentinel = all.sentinels[0].connect();
    sentinel.check("SENTINEL FAILOVER cache NOW => -ERR Unknown failover option specified");
    wait_until("it starts", || sentinel.call("SENTINEL FAILOVER cache FORCE") == "OK");
    all.servers[all.await_successor(successor)].connect().check("SET more 1 \n EXISTS later => 0");
}

fn planned_failovers_lose_nothing(setup: Setup<'_>) {
    let all = setup.start();
    let (writer, mut primary) = (Writer::start(&all), 0);
    for (sentinel, option) in all.sentinels.iter().zip(["", "COORDINATED"]) {
        sentinel.connect().check(&format!("SENTINEL FAILOVER cache {option}"));
        primary = all.await_successor(primary);
        all.await_replicas(primary);
        writer.wait_for_more();
    }
    writer.verify(&all.servers[primary]);
    all.servers.iter().for_each(|it| assert!(it.log().matches("Full resync from").count() <= 1));
}

/// All that Redis's sentinel needs, and what the test's own clients do.
const RESTRICTED: &[&str] =
    &["--user", "default", "on", "nopass", "~*", "&*", "+@all", "-failover", "-client|pause"];

#[test]
fn a_failover_on_request_loses_no_write() {
    let ours = ours();
    planned_failovers_lose_nothing(Setup::new(&ours, &ours));
    planned_failovers_lose_nothing(Setup { options: RESTRICTED, ..Setup::new(&ours, &ours) });
}

#[test]
#[ignore = "needs the real servers"]
fn nor_does_one_of_real_servers() {
    let ours = ours();
    for real in &real_programs() {
        planned_failovers_lose_nothing(Setup::new(real, &ours));
        planned_failovers_lose_nothing(Setup { options: RESTRICTED, ..Setup::new(real, &ours) });
    }
}

#[test]
fn writes_go_on_if_no_replica_catches_up() {
    let ours = ours();
    let all = Setup { down_after_ms: 3000, ..Setup::new(&ours, &ours) }.start();
    let writer = Writer::start(&all);
    // They answer the sentinels, and apply no write.
    all.servers[1..].iter().for_each(|it| it.connect().check("CLIENT PAUSE 60000 WRITE"));
    writer.wait_for_more();
    all.sentinels[0].connect().check("SENTINEL FAILOVER cache");
    await_log(&all, "The planned failover of 'cache' is given up, and writes go on");
    writer.verify(&all.servers[0]);
    assert_eq!(all.primary(), Some(0));
}

#[test]
fn the_others_finish_the_failover_of_a_sentinel_that_dies_half_way() {
    let ours = ours();
    let mut all = Setup::new(&ours, &ours).start();
    let writer = Writer::start(&all);
    let mut leader = all.sentinels[0].connect();
    leader.check("SENTINEL SIMULATE-FAILURE crash-after-promotion \n SENTINEL FAILOVER cache");
    all.sentinels[0].wait_for_exit();
    await_log(&all, "+switch-master");
    restart(&mut all.sentinels[0]);
    let primary = all.await_successor(0);
    writer.verify(&all.servers[primary]);
}

fn rolling_restart_loses_nothing(setup: Setup<'_>) {
    let mut all = setup.start();
    let writer = Writer::start(&all);
    assert_eq!(all.restart_in_turn(), 0, "full syncs");
    assert!(all.servers[0].log().contains("This server is no longer the primary."));
    writer.verify(&all.servers[all.primary().unwrap()]);
}

#[test]
fn a_rolling_restart_by_sigterm_loses_no_write_and_needs_no_full_sync() {
    let ours = ours();
    for options in [["--appendonly", "yes"], ["--save", "3600 1"]] {
        for has_files in [true, false] {
            let options = &options;
            rolling_restart_loses_nothing(Setup { options, has_files, ..Setup::new(&ours, &ours) });
        }
    }
}

#[test]
fn a_primary_stops_when_its_sentinels_cannot_replace_it() {
    let ours = ours();
    let mut all = Setup { quorum: 4, ..Setup::new(&ours, &ours) }.start();
    assert_eq!(all.servers[0].connect().try_call("SHUTDOWN"), None);
    assert!(all.servers[0].wait_for_exit().success());
    assert!(all.servers[0].log().contains("No replica has been promoted."));
    assert_eq!(all.primary(), Some(0));
}

#[test]
fn everything_can_be_stopped_at_once() {
    let (ours, options) = (ours(), &["--shutdown-timeout", "600"]);
    let mut all = Setup { options, ..Setup::new(&ours, &ours) }.start();
    all.servers.iter().chain(&all.sentinels).for_each(|process| process.signal("TERM"));
    for process in all.servers.iter_mut().chain(&mut all.sentinels) {
        assert!(process.wait_for_exit().success());
    }
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn a_stop_waits_for_one_sentinel_of_ours_and_for_no_real_one() {
    let (ours, real) = (&*ours(), &*real_programs()[0]);
    let mut all = Setup { sentinels: [real, real, ours], ..Setup::new(ours, real) }.start();
    let writer = Writer::start(&all);
    all.servers[0].signal("TERM");
    writer.verify(&all.servers[all.await_successor(0)]);

    // A real sentinel starts from the file of ours.
    let file = fs::read_to_string(all.sentinels[2].folder().join("sentinel.conf")).unwrap();
    assert!(file.contains("\n#kermes sentinel known-history cache "));
    all.sentinels[2].kill();
    kermes_tests::sentinel::prepare(real, &file).started();

    let mut all = Setup::new(ours, real).start();
    all.servers[0].signal("TERM");
    assert!(all.servers[0].wait_for_exit().success());
    assert!(!all.servers[0].log().contains("Waiting for the sentinels"));
}
