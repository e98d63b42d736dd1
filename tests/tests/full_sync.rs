//! A full sync ends however much is written meanwhile, and a bad one costs the replica nothing.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::{fs, thread};

use kermes_tests::{Connection, REAL_SERVERS, Server, wait_until};

const ID: &str = "0123456789012345678901234567890123456789";

/// The dump of a server with `options` that has run `script`.
fn dump_of(options: &[&str], script: &str) -> Vec<u8> {
    let server = Server::start(options);
    server.connect().check(&format!("{script} \n SAVE"));
    fs::read(server.folder().join("dump.rdb")).unwrap()
}

/// Has `replica` follow a primary that sends `dump`, waits for its verdict, and dies.
fn offer(replica: &Server, dump: &[u8]) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    replica.connect().check(&format!("REPLICAOF 127.0.0.1 {port}"));
    let mut link = listener.accept().unwrap().0;
    drop(listener);
    let answers =
        format!("+PONG\r\n+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {ID} 0\r\n${}\r\n", dump.len());
    // A replica that has seen enough may reset the link at any point.
    let _ = link.write_all(&[answers.as_bytes(), dump].concat());
    let _ = link.shutdown(Shutdown::Write);
    let _ = io::copy(&mut link, &mut io::sink());
}

fn replace(bytes: &[u8], old: &str, new: &str) -> Vec<u8> {
    let at = bytes.windows(old.len()).position(|window| window == old.as_bytes()).unwrap();
    [&bytes[..at], new.as_bytes(), &bytes[at + old.len()..]].concat()
}

#[test]
fn a_snapshot_that_does_not_load_costs_nothing_in_memory_or_on_disk() {
    const LIBRARY: &str =
        r##"FUNCTION LOAD "#!lua name=it\nredis.register_function('f', function() return 1 end)""##;
    let good = dump_of(&[], "SET k v \n SADD s one two");
    let mut bad: Vec<_> = (0..good.len())
        .map(|at| [&good[..at], &[good[at] ^ 1], &good[at + 1..]].concat())
        .collect();
    // These would pass a checksum.
    let script = format!("MSET key1 1 key2 2 \n SADD s one two \n {LIBRARY}");
    let unchecked = dump_of(&["--rdbchecksum", "no", "--rdbcompression", "no"], &script);
    bad.extend([
        replace(&unchecked, "key2", "key1"),
        replace(&unchecked, "two", "one"),
        replace(&unchecked, "return", "retur("),
        [&unchecked[..], b"more"].concat(),
        dump_of(&["--databases", "20"], "SELECT 19 \n SET k v"),
    ]);
    for options in [&[][..], &["--appendonly", "yes"], &["--repl-diskless-load", "swapdb"]] {
        let mut replica = Server::start(options);
        replica.connect().check(&format!("MSET a 1 b 2 \n {LIBRARY} \n SAVE"));
        let (digest, mut client) = (replica.digest(), replica.connect());
        for dump in &bad {
            offer(&replica, dump);
            assert_eq!(replica.digest(), digest, "{}", dump.escape_ascii());
        }
        client.check("REPLICAOF NO ONE \n FCALL f 0 => 1");
        replica.try_start().unwrap();
        assert_eq!(replica.digest(), digest);

        offer(&replica, &good);
        replica.connect().check(r#"MGET a k => [nil, "v"]"#);
    }
}

#[test]
fn a_replica_that_has_dropped_its_data_for_a_bad_snapshot_says_so() {
    let mut dump = dump_of(&[], "SET k v");
    let mut replica = Server::start(&["--repl-diskless-load", "flushdb", "--save", "3600 1"]);
    let mut client = replica.connect();
    client.check("SET ours 1 \n SAVE");
    *dump.last_mut().unwrap() ^= 1;
    offer(&replica, &dump);
    client.check("GET ours => -MASTERDOWN ...");
    assert_eq!(client.info("slave_priority"), "0");
    replica.signal("TERM");
    assert!(replica.wait_for_exit().success());
    replica.try_start().unwrap();
    replica.connect().check("EXISTS ours => 1");
}

#[test]
fn a_full_sync_does_not_hold_two_data_sets() {
    let (primary, replica) =
        (Server::start(&["--repl-diskless-sync-delay", "0"]), Server::start(&[]));
    primary.connect().check("DEBUG POPULATE 40000 new 1000");
    let mut client = replica.connect();
    client.check("DEBUG POPULATE 40000 old 1000");
    let mut peak = || client.info("used_memory_peak").parse::<f64>().unwrap();
    let before = peak();
    replica.follow(&primary);
    assert!(peak() < 1.2 * before);
}

fn primary_with_a_low_limit(options: &[&str]) -> Server {
    let own =
        ["--client-output-buffer-limit", "replica 2mb 1mb 1", "--repl-diskless-sync-delay", "0"];
    let primary = Server::start(&[&own, options].concat());
    primary.connect().check("DEBUG POPULATE 2000 key 2000 \n CONFIG SET rdbcompression no");
    primary
}

/// Writes of 100 KB, which leave a trace if one is lost or out of order.
fn write_megabytes(client: &mut Connection, count: usize) {
    let value = "x".repeat(100_000);
    for number in 0..10 * count {
        client.call_args(&["SET", "big", &value]);
        client.call_args(&["APPEND", "trace", &number.to_string()]);
    }
}

fn writes_pass_the_limit_during_each_stage(replica: impl Fn(&[&str]) -> Server) {
    for diskless in ["yes", "no"] {
        let primary = primary_with_a_low_limit(&["--repl-diskless-sync", diskless]);
        let replica = replica(&[
            "--key-load-delay",
            "1000",
            "--loading-process-events-interval-bytes",
            "1024",
        ]);
        let (mut client, mut observer) = (primary.connect(), replica.connect());
        client.check("CONFIG SET rdb-key-save-delay 100000");
        observer.check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
        client.wait_for_info("rdb_bgsave_in_progress", "1");
        write_megabytes(&mut client, 20);
        client.call_args(&["SET", "huge", &"x".repeat(5 << 20)]);
        wait_until("the writes have left memory", || {
            client.info("mem_total_replication_buffers").parse::<u64>().unwrap() < 3 << 20
        });
        client.check("CONFIG SET rdb-key-save-delay 0");

        observer.wait_for_info("loading", "1");
        replica.signal("STOP");
        write_megabytes(&mut client, 20);
        replica.signal("CONT");
        observer.check("CONFIG SET key-load-delay 0");
        observer.wait_for_info("master_link_status", "up");
        replica.catch_up_with(&primary);
        assert_eq!([client.info("sync_full"), client.info("sync_partial_ok")], ["1", "0"]);
        assert!(!client.call("INFO replication").contains("spilled"));
    }
}

#[test]
fn writes_beyond_the_output_limit_need_no_second_sync() {
    writes_pass_the_limit_during_each_stage(Server::start);
}

#[test]
#[ignore = "needs the real servers"]
fn writes_beyond_the_output_limit_need_no_second_sync_of_a_real_replica() {
    for real in REAL_SERVERS {
        writes_pass_the_limit_during_each_stage(|options| {
            Server::prepare_real(real, options).started()
        });
    }
}

/// A replica that has taken its snapshot, and has neither acknowledged nor read anything since.
fn idle_replica(primary: &Server) -> TcpStream {
    let mut link = TcpStream::connect(("127.0.0.1", primary.port())).unwrap();
    link.write_all(b"REPLCONF capa eof\r\nPSYNC ? -1\r\n").unwrap();
    let (mut received, mut room) = (Vec::<u8>::new(), vec![0; 1 << 16]);
    loop {
        let len = link.read(&mut room).unwrap();
        assert!(len > 0);
        received.extend(&room[..len]);
        if let Some(at) = received.windows(5).position(|window| window == b"$EOF:")
            && received.len() > at + 100
            && received.ends_with(&received[at + 5..at + 45])
        {
            return link;
        }
    }
}

#[test]
fn a_syncing_replica_is_dropped_at_the_bound_of_the_disk() {
    for (limit, removes_folder) in [("10mb", false), ("0", false), ("1gb", true)] {
        let folder = tempfile::tempdir().unwrap();
        let dir = folder.path().to_str().unwrap().to_owned();
        let primary = primary_with_a_low_limit(&["--repl-sync-spill-limit", limit, "--dir", &dir]);
        if removes_folder {
            folder.close().unwrap();
        }
        let (_link, mut client) = (idle_replica(&primary), primary.connect());
        write_megabytes(&mut client, 15);
        client.wait_for_info("client_output_buffer_limit_disconnections", "1");
        assert!(!client.call("INFO replication").contains("spilled"));
    }
}

#[test]
fn a_replica_that_is_stuck_while_it_catches_up_is_dropped() {
    let primary = primary_with_a_low_limit(&[]);
    let (mut link, mut client) = (idle_replica(&primary), primary.connect());
    write_megabytes(&mut client, 30);
    client.check("CONFIG SET repl-timeout 2");
    while link.write_all(b"REPLCONF ACK 0\r\n").is_ok() && client.info("connected_slaves") == "1" {
        thread::yield_now();
    }
    assert!(primary.log().contains("timedout replica (catching up)"));
}
