//! No reply leaves for a write that has not reached the AOF, and nobody else waits for it.
#![cfg(target_os = "linux")]

use std::fs;
use std::process::Command;

use kermes_tests::{Connection, Server, wait_until};

const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

/// A limit on the size of files stands in for a full disk. The server's log is under it too.
fn limit_files(server: &Server, size: &str) {
    let arguments = ["--pid", &server.connect().info("process_id"), &format!("--fsize={size}:")];
    assert!(Command::new("prlimit").args(arguments).status().unwrap().success());
}

fn with_full_disk(policy: &str) -> Server {
    let server = Server::start(&["--appendonly", "yes", "--appendfsync", policy]);
    server.connect().check(&format!("SET padding {}\n PFADD hll a", "x".repeat(100_000)));
    let len = fs::metadata(server.folder().join(INCREMENT)).unwrap().len();
    limit_files(&server, &len.to_string());
    server
}

/// Kills the server, and checks that nothing more had been sent to `clients`.
fn assert_unanswered(server: &mut Server, clients: &mut [Connection]) {
    // Its turn has ended, and so has the one in which the clients' replies were ready.
    server.connect().check("EXISTS padding");
    server.kill();
    clients.iter_mut().for_each(|client| assert_eq!(client.try_receive(), None));
}

#[test]
fn an_explained_write_waits_like_any_other() {
    let mut server = with_full_disk("everysec");
    let mut writer = server.connect();
    writer.send("EXPLAIN RUN SET k v");
    wait_until("it has run", || server.connect().call("EXISTS k") == "1");
    assert_unanswered(&mut server, &mut [writer]);
}

#[test]
fn every_acknowledged_write_is_in_the_file() {
    for policy in ["everysec", "no"] {
        let mut server = Server::start(&["--appendonly", "yes", "--appendfsync", policy]);
        limit_files(&server, "50000");
        let (mut writer, mut observer) = (server.connect(), server.connect());
        let counting = std::thread::spawn(move || {
            let mut acknowledged = 0;
            loop {
                writer.send_raw("INCR n\r\n".repeat(100).as_bytes());
                for _ in 0..100 {
                    match writer.try_receive() {
                        Some(kermes_tests::Frame::Integer(count)) => acknowledged = count,
                        _ => return acknowledged,
                    }
                }
            }
        });
        observer.wait_for_info("aof_last_write_status", "err");
        server.try_start().unwrap();
        let acknowledged = counting.join().unwrap();
        assert!(acknowledged > 1000);
        server.connect().check(&format!("GET n => \"{acknowledged}\""));
    }
}

#[test]
fn no_kind_of_write_is_acknowledged_and_no_later_read_of_its_client_is_answered() {
    for requests in [
        "SET k v\r\nGET k\r\n",
        "MULTI\r\nSET k v\r\nEXEC\r\n",
        "EVAL \"return redis.call('SET', 'k', 'v')\" 0\r\n",
        "FUNCTION LOAD \"#!lua name=l\\nredis.register_function('f', function() end)\"\r\n",
        "FLUSHDB\r\n",
    ] {
        let mut server = with_full_disk("everysec");
        let mut writer = server.connect();
        writer.send_raw(requests.as_bytes());
        server.connect().wait_for_info("aof_last_write_status", "err");
        writer.send("EXISTS k");
        assert_unanswered(&mut server, &mut [writer]);
    }
}

#[test]
fn a_blocked_client_is_not_given_an_element_that_the_file_lacks() {
    let mut server = with_full_disk("no");
    let [mut popper, mut pusher, mut observer] = [(); 3].map(|()| server.connect());
    popper.block_on("BLPOP list 0", &mut observer);
    pusher.send("RPUSH list a");
    observer.wait_for_info("aof_last_write_status", "err");
    assert_unanswered(&mut server, &mut [popper, pusher]);
}

#[test]
fn other_clients_go_on_and_the_held_reply_leaves_once_there_is_room() {
    let mut server = Server::start(&["--appendonly", "yes"]);
    let (mut writer, mut other) = (server.connect(), server.connect());
    other.check("DEBUG SET-ACTIVE-EXPIRE 0\n SET brief v PX 1\n PFADD hll a");
    limit_files(&server, "100000");
    writer.send(&format!("SET big {}", "x".repeat(200_000)));
    other.wait_for_info("aof_last_write_status", "err");
    other.check(
        r#"
        SET k v                                     => -MISCONF Errors writing to the AOF file...
        EVAL "return redis.call('SET', 'k', 'v')" 0 => -MISCONF ...
        STRLEN big                                  => 200000
        # These reads change the data.
        GET brief                                   => nil
        PFCOUNT hll                                 => 1
        CONFIG SET hz 20                            => OK
        "#,
    );
    limit_files(&server, "unlimited");
    writer.check("=> OK\n SET k v => OK");
    server.try_start().unwrap();
    server.connect().check("EXISTS big k => 2");
}

#[test]
fn turning_the_aof_off_lets_the_held_replies_go() {
    let server = with_full_disk("everysec");
    let (mut writer, mut other) = (server.connect(), server.connect());
    writer.send("SET k v");
    other.wait_for_info("aof_last_write_status", "err");
    other.check("CONFIG SET appendonly no");
    writer.check("=> OK");
}

#[test]
fn a_held_client_is_closed_when_a_full_sync_discards_its_write() {
    let (server, primary) =
        (with_full_disk("everysec"), Server::start(&["--repl-diskless-sync-delay", "0"]));
    let (mut writer, mut other) = (server.connect(), server.connect());
    writer.send("SET k v");
    other.wait_for_info("aof_last_write_status", "err");
    other.check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    assert_eq!(writer.try_receive(), None);
}

#[test]
fn a_write_waits_for_the_aof_that_replaces_a_deleted_one() {
    let mut server = Server::start(&["--appendonly", "yes"]);
    let (mut writer, mut other) = (server.connect(), server.connect());
    other.check("SET old 1\n CONFIG SET rdb-key-save-delay 100000000");
    fs::remove_file(server.folder().join(INCREMENT)).unwrap();
    other.wait_for_info("aof_rewrite_in_progress", "1");
    writer.send("SET k v");
    wait_until("the write has run", || other.call("EXISTS k") == "1");
    assert_unanswered(&mut server, &mut [writer]);
}

#[test]
fn writes_are_refused_while_no_new_aof_can_be_written() {
    let mut server = Server::start(&["--appendonly", "yes"]);
    let (mut client, folder) = (server.connect(), server.folder().join("appendonlydir"));
    client.check("SET old 1");
    server.signal("STOP");
    fs::rename(&folder, server.folder().join("away")).unwrap();
    fs::write(&folder, "a file in the folder's place").unwrap();
    server.signal("CONT");
    client.wait_for_info("aof_last_write_status", "err");
    client.check("SET k v => -MISCONF ...\n EXISTS old => 1");
    fs::remove_file(&folder).unwrap();
    client.wait_for_info("aof_last_write_status", "ok");
    client.check("SET k v");
    server.try_start().unwrap();
    server.connect().check("EXISTS old k => 2");
}

#[test]
fn a_replica_acknowledges_while_its_aof_is_written_but_once_promoted_holds_its_replies() {
    let primary = Server::start(&["--repl-diskless-sync-delay", "0"]);
    let mut replica = Server::start(&["--appendonly", "yes", "--rdb-key-save-delay", "100000000"]);
    primary.connect().check("SET old 1");
    replica.follow(&primary);
    primary.connect().check("SET new 1\n WAIT 1 0 => 1");

    let (mut writer, mut other) = (replica.connect(), replica.connect());
    other.check("REPLICAOF NO ONE");
    writer.send("SET k v");
    wait_until("the write has run", || other.call("EXISTS k") == "1");
    assert_unanswered(&mut replica, &mut [writer]);
}

#[test]
fn a_refused_config_set_leaves_the_aof_as_it_is() {
    let (mut server, other) = (Server::start(&["--appendonly", "yes"]), Server::start(&[]));
    server.connect().check(&format!(
        "SET old 1
         CONFIG SET rdb-key-save-delay 100000000
         CONFIG SET appendonly no port {} => -ERR ...
         SET new 1",
        other.port()
    ));
    server.try_start().unwrap();
    server.connect().check("EXISTS old new => 2");
}

#[test]
fn a_transaction_that_writes_and_turns_the_aof_off_is_answered() {
    let server = Server::start(&["--appendonly", "yes"]);
    server.connect().check("MULTI\n SET a 1\n CONFIG SET appendonly no\n EXEC => [OK, OK]");
}
