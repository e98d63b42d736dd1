//! Replication between our own servers, and against a scripted primary that fails.

use std::fs;
use std::io::{self, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use kermes_tests::workload::OPTIONS;
use kermes_tests::{Server, wait_until};

const ID: &str = "0123456789012345678901234567890123456789";

fn start(options: &[&str]) -> Server {
    Server::start(&[OPTIONS, &["--repl-diskless-sync-delay", "0"], options].concat())
}

/// A primary, and a replica that has caught up with it.
fn pair(options: &[&str]) -> (Server, Server) {
    let (primary, replica) = (start(options), start(options));
    replica.follow(&primary);
    (primary, replica)
}

/// The counts of full and of partial syncs that a server has served.
fn syncs(server: &Server) -> [String; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| server.connect().info(field))
}

#[test]
fn every_way_of_sending_and_of_loading_gives_equal_data() {
    for (seed, diskless) in (0..).zip(["yes", "no"]) {
        let primary = start(&["--repl-diskless-sync", diskless]);
        primary.connect().run_workload(seed, 500);
        primary.connect().check("DEBUG POPULATE 20000 many 100");
        let replicas = ["disabled", "on-empty-db", "swapdb"].map(|load| {
            let replica = start(&["--repl-diskless-load", load]);
            replica.connect().check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
            replica
        });
        primary.connect().run_workload(seed + 10, 500);
        replicas.iter().for_each(|replica| replica.catch_up_with(&primary));
    }
}

#[test]
fn several_replicas_share_one_snapshot() {
    let primary =
        start(&["--repl-diskless-sync-delay", "1000", "--repl-diskless-sync-max-replicas", "2"]);
    primary.connect().check("SET k v");
    let replicas =
        [(); 2].map(|()| start(&["--replicaof", &format!("127.0.0.1 {}", primary.port())]));
    replicas.iter().for_each(|replica| replica.catch_up_with(&primary));
    assert_eq!(primary.log().matches("Background RDB transfer started").count(), 1);
}

#[test]
fn a_chain_survives_a_promotion_without_a_full_sync() {
    let ((first, second), third) = (pair(&[]), start(&[]));
    third.follow(&second);
    first.connect().run_workload(1, 500);
    first.connect().check("CONFIG SET repl-ping-replica-period 3600");
    third.catch_up_with(&first);
    second.connect().check("REPLICAOF NO ONE");
    second.connect().run_workload(2, 100);
    first.follow(&second);
    third.catch_up_with(&second);
    assert_eq!(syncs(&second), ["1", "2"]);
}

#[test]
fn either_side_goes_on_from_its_dump_after_a_restart() {
    let mut primary = start(&[]);
    let mut replica = start(&["--replicaof", &format!("127.0.0.1 {}", primary.port())]);
    let mut client = primary.connect();
    replica.catch_up_with(&primary);
    client.check("SELECT 3 \n INCR n \n WAIT 1 0 => 1");
    replica.connect().check("SAVE");
    replica.kill();
    client.check("INCR n");
    replica.try_start().unwrap();
    replica.catch_up_with(&primary);
    assert_eq!(syncs(&primary), ["1", "1"]);

    client.send("SHUTDOWN SAVE");
    assert!(primary.wait_for_exit().success());
    primary.try_start().unwrap();
    replica.catch_up_with(&primary);
    assert_eq!(syncs(&primary), ["0", "1"]);
}

#[test]
fn each_role_refuses_what_it_must() {
    let (mut primary, replica) =
        pair(&["--min-replicas-to-write", "2", "--replica-serve-stale-data", "no"]);
    primary.connect().check(
        r#"
        SET k v                                   => -NOREPLICAS ...
        EVAL "return redis.call('del', 'k')" 0    => -NOREPLICAS ...
        ROLE                                      => ["master", ..., [["127.0.0.1", ...]]]
        "#,
    );
    let mut client = replica.connect();
    client.check(
        r##"
        SET k v                                   => -READONLY ...
        EVAL "return redis.call('del', 'k')" 0    => -READONLY ...
        EVAL "#!lua\nreturn 1" 0                  => -READONLY ...
        WAIT 0 0                                  => -ERR WAIT cannot be used with replica instances...
        GET k                                     => nil
        "##,
    );
    primary.kill();
    client.wait_for_info("master_link_status", "down");
    client.check(
        r##"
        GET k                                     => -MASTERDOWN ...
        EVAL "#!lua flags=allow-stale,no-writes\nreturn redis.call('get', 'k')" 0 => -ERR Can not execute the command on a stale replica...
        "##,
    );
}

#[test]
fn a_replica_hides_an_expired_key_and_deletes_only_its_own() {
    let (primary, replica) = pair(&["--replica-read-only", "no"]);
    primary.connect().check("DEBUG SET-ACTIVE-EXPIRE 0 \n SET theirs v PX 1 \n WAIT 1 0 => 1");
    let mut client = replica.connect();
    client.check("SET ours v PX 5");
    client.wait_for_info("expired_keys", "1");
    client.check("GET theirs => nil \n DBSIZE => 1");
    primary.connect().check("GET theirs => nil \n WAIT 1 0 => 1");
    client.check("DBSIZE => 0");
}

#[test]
fn a_replica_logs_in_and_its_log_follows_a_full_sync() {
    let primary = start(&["--appendonly", "yes"]);
    let replica =
        start(&["--appendonly", "yes", "--masteruser", "copier", "--masterauth", "secret"]);
    let mut client = primary.connect();
    client.check("ACL SETUSER copier on >secret +psync +replconf +ping \n SET before 1");
    replica.connect().check("SET stale 1");
    replica.follow(&primary);
    client.check(
        "CLIENT LIST TYPE replica => ...user=copier... \n SET after 1 \n WAITAOF 1 1 0 => [1, 1]",
    );
    replica.connect().check("DEBUG LOADAOF");
    assert_eq!(replica.digest(), primary.digest());
}

#[test]
fn failover_changes_places_and_a_shutdown_waits_for_the_replica() {
    let (first, mut second) = pair(&[]);
    first.connect().check("INCR n \n WAIT 1 0 => 1 \n FAILOVER");
    first.connect().wait_for_info("master_failover_state", "no-failover");
    first.catch_up_with(&second);
    first.signal("STOP");
    let mut client = second.connect();
    client.check("CONFIG SET shutdown-timeout 1000 \n INCR n => 2");
    client.block_on("SHUTDOWN", &mut second.connect());
    first.signal("CONT");
    assert!(second.wait_for_exit().success());
    first.connect().check(r#"GET n => "2""#);
}

#[test]
fn a_slow_replica_is_dropped_and_comes_back() {
    let (primary, replica) = pair(&["--client-output-buffer-limit", "replica 2mb 0 0"]);
    let (mut client, value) = (primary.connect(), "x".repeat(500_000));
    replica.signal("STOP");
    wait_until("the replica is dropped", || {
        client.call_args(&["SET", "k", &value]);
        client.info("connected_slaves") == "0"
    });
    assert_eq!(client.info("client_output_buffer_limit_disconnections"), "1");
    replica.signal("CONT");
    replica.catch_up_with(&primary);
}

/// What a primary with one key says up to the end of its snapshot.
fn full_sync_script(is_marked: bool) -> Vec<u8> {
    let primary = start(&[]);
    primary.connect().check("SET n 1 \n SAVE");
    let dump = fs::read(primary.folder().join("dump.rdb")).unwrap();
    let (header, mark) =
        if is_marked { (format!("EOF:{ID}"), ID) } else { (dump.len().to_string(), "") };
    let answers = format!("+PONG\r\n+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {ID} 0\r\n${header}\r\n");
    [answers.as_bytes(), &dump, mark.as_bytes()].concat()
}

/// Has `replica` follow a primary that says `script`.
fn play(replica: &Server, script: &[u8]) -> (TcpListener, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    replica
        .connect()
        .check(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()));
    let mut link = listener.accept().unwrap().0;
    link.write_all(script).unwrap();
    (listener, link)
}

#[test]
fn a_link_that_is_cut_at_any_byte_leaves_whole_data() {
    const STREAM: &str = "*1\r\n$5\r\nMULTI\r\n*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n*1\r\n$4\r\nEXEC\r\n";
    for (load, is_marked) in
        [("disabled", false), ("disabled", true), ("swapdb", false), ("swapdb", true)]
    {
        let (replica, sync) = (
            start(&["--repl-diskless-load", load, "--rdb-del-sync-files", "yes"]),
            full_sync_script(is_marked),
        );
        let (mut client, script) =
            (replica.connect(), [&sync, if is_marked { "" } else { STREAM }.as_bytes()].concat());
        for len in 0..=script.len() {
            client.check("SET n old");
            let (_listener, mut link) = play(&replica, &script[..len]);
            link.shutdown(Shutdown::Write).unwrap();
            // The replica closes the link when it has seen the end. A reset says the same.
            let _ = io::copy(&mut link, &mut io::sink());
            let expected =
                [(sync.len(), "old"), (sync.len() + STREAM.len(), "1"), (usize::MAX, "3")]
                    .into_iter()
                    .find(|(end, _)| len < *end);
            client.check(&format!("REPLICAOF NO ONE \n GET n => \"{}\"", expected.unwrap().1));
        }
        let files = fs::read_dir(replica.folder()).unwrap().map(|entry| entry.unwrap().file_name());
        assert_eq!(files.collect::<Vec<_>>(), ["log"]);
    }
}

#[test]
fn nonsense_and_unknown_commands_are_reported() {
    let cases = [
        ("*1\r\n$5\r\nNOVEL\r\n", "unknown command 'NOVEL'"),
        ("SET n inline\r\n", "not a command in RESP"),
        ("*1\r\n+garbled\r\n", "expected '$'"),
        ("*2\r\n$6\r\nSELECT\r\n$2\r\n99\r\n*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n", "'databases' is 16"),
    ];
    let sync = full_sync_script(false);
    for (stream, cause) in cases {
        let replica = start(&[]);
        let _primary = play(&replica, &[&sync, stream.as_bytes()].concat());
        wait_until(cause, || {
            replica
                .log()
                .lines()
                .any(|line| line.contains("== CRITICAL ==") && line.contains(cause))
        });
        let mut client = replica.connect();
        client.check(r#"GET n => "1""#);
        assert_eq!(
            [client.info("unexpected_error_replies"), client.info("master_link_status")],
            ["1", "down"]
        );
    }
    let mut strict = start(&["--propagation-error-behavior", "panic-on-replicas"]);
    let _primary = play(&strict, &[&sync, cases[0].0.as_bytes()].concat());
    assert_eq!(strict.wait_for_exit().code(), Some(1));
}
