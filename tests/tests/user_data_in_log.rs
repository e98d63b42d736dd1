//! `hide-user-data-from-log`. Each case runs with it off too, to show that it reaches a line which
//! quotes the secret.

use std::fs;

use kermes_tests::{Server, binary, wait_until};

const SECRET: &str = "hush-hush";

/// `provoke` gets a server that has not started, and must make it log a line with `line` in it.
fn check_hidden(options: &[&str], line: &str, provoke: impl Fn(&mut Server)) {
    for hides in ["no", "yes"] {
        let options =
            [options, &["--hide-user-data-from-log", hides, "--loglevel", "debug"]].concat();
        let mut server = Server::prepare(binary("redis-server"), &options);
        provoke(&mut server);
        wait_until(line, || server.log().contains(line));
        let log = server.log();
        assert_eq!(
            [log.contains("*redacted*"), !log.contains(SECRET)],
            [hides == "yes"; 2],
            "{log}"
        );
    }
}

#[test]
fn the_names_of_a_client_are_hidden() {
    check_hidden(&[], "Protocol error", |server| {
        server.try_start().unwrap();
        let mut client = server.connect();
        client.check(&format!(
            "ACL SETUSER {SECRET} on nopass\n HELLO 2 AUTH {SECRET} x SETNAME {SECRET}"
        ));
        client.send_raw(b"*1\r\nx\r\n");
        client.receive();
    });
}

#[test]
fn the_keys_and_libraries_of_a_bad_dump_are_hidden() {
    let key = [&[SECRET.len() as u8], SECRET.as_bytes()].concat();
    let string = [b"\x00", &key[..], b"\x01v"].concat();
    for (records, line) in [
        ([&string[..], &string].concat(), "twice in DB 0"),
        ([b"\x0b", &key[..], b"\x01x"].concat(), "in key"),
        ([b"\x02", &key[..], b"\x00"].concat(), "skipping empty key"),
        ([b"\x07", &key[..], b"\x01"].concat(), "under the key"),
        ([b"\xf5", &key[..]].concat(), "does not load"),
    ] {
        check_hidden(&[], line, |server| {
            let dump = [b"REDIS0011", &records[..], b"\xff", &[0; 8]].concat();
            fs::write(server.folder().join("dump.rdb"), dump).unwrap();
            let _ = server.try_start();
        });
    }
}

#[test]
fn the_error_of_a_command_in_the_aof_is_hidden() {
    check_hidden(&["--appendonly", "yes"], "'xgroup|createconsumer' failed", |server| {
        let (folder, mut aof) = (server.folder().join("appendonlydir"), Vec::new());
        resp::encode_request(&mut aof, &["XADD", SECRET, "1-1", "f", "v"]);
        resp::encode_request(&mut aof, &["XGROUP", "CREATECONSUMER", SECRET, "g", "c"]);
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join("appendonly.aof.manifest"), "file a.aof seq 1 type i\n").unwrap();
        fs::write(folder.join("a.aof"), aof).unwrap();
        assert!(server.try_start().is_err());
    });
}

#[test]
fn the_error_of_a_command_from_the_primary_is_hidden() {
    check_hidden(&[], "'NOVEL' failed", |replica| {
        let primary = Server::start(&["--repl-diskless-sync-delay", "0"]);
        replica.try_start().unwrap();
        let mut client = replica.connect();
        client.check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
        wait_until("it is in sync", || client.info("master_link_status") == "up");
        primary.connect().check(&format!("SET a 1\n DEBUG REPLICATE NOVEL {SECRET} => OK"));
        wait_until("it has failed", || replica.log().contains("NOVEL"));
    });
}

#[test]
fn the_error_of_a_command_from_a_replica_is_hidden() {
    check_hidden(&["--repl-diskless-sync-delay", "0"], "error to its replica", |primary| {
        primary.try_start().unwrap();
        let mut replica = primary.connect();
        replica.send_raw(format!("PSYNC ? -1\r\nNOVEL {SECRET}\r\n").as_bytes());
        wait_until("it has failed", || primary.log().contains("NOVEL"));
    });
}

#[test]
fn the_message_of_a_panic_is_hidden_once_config_set_says_so() {
    let mut server = Server::start(&[]);
    let mut client = server.connect();
    client.check("CONFIG SET hide-user-data-from-log yes");
    client.send("DEBUG PANIC");
    server.wait_for_exit();
    let log = server.log();
    assert!(log.contains("panicked at server/src") && log.contains(": *redacted*"), "{log}");
}

#[test]
fn a_password_that_the_primary_quotes_is_never_logged() {
    let primary = Server::start(&["--rename-command", "AUTH", "OTHER"]);
    let replica = Server::start(&["--masterauth", SECRET]);
    replica.connect().check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    wait_until("it is refused", || replica.log().contains("unknown command 'AUTH'"));
    assert!(!replica.log().contains(SECRET));
}
