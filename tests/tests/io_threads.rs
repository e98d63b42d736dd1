//! With I/O threads, clients see what they see without them. `tls/main.rs` has the test with TLS.

use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use kermes_tests::{Connection, Frame, Server, wait_until};

/// A server that lends every transfer that it can.
fn start(options: &str) -> Server {
    let options = format!("--io-threads 4 --io-threads-always-active yes {options}");
    Server::start(&options.split_whitespace().collect::<Vec<_>>())
}

fn number(client: &mut Connection, field: &str) -> usize {
    client.info(field).parse().unwrap()
}

/// Runs `work` for each of `count` connections, all at once.
fn in_parallel(server: &Server, count: usize, work: impl Fn(usize, Connection) + Sync) {
    thread::scope(|scope| {
        for number in 0..count {
            let (work, client) = (&work, server.connect());
            scope.spawn(move || work(number, client));
        }
    });
}

/// Runs `test` while 40 other clients keep links out, and checks each reply that they get.
fn under_load(server: &Server, test: impl FnOnce()) {
    struct SetOnDrop<'a>(&'a AtomicBool);
    impl Drop for SetOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let mut clients: Vec<_> = (0..40).map(|_| server.connect()).collect();
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..).take_while(|_| !is_over.load(Relaxed)) {
                for (number, client) in clients.iter_mut().enumerate() {
                    client.send(&format!("ECHO {number}.{round}"));
                }
                for (number, client) in clients.iter_mut().enumerate() {
                    let reply = client.receive();
                    assert!(reply == format!("\"{number}.{round}\"") || reply.starts_with("-BUSY"));
                }
            }
        });
        let _end = SetOnDrop(&is_over);
        test();
    });
}

#[test]
fn each_client_gets_its_replies_in_order_however_its_requests_are_cut() {
    for ring in ["yes", "no"] {
        let server = start(&format!("--io-uring {ring}"));
        in_parallel(&server, 12, |number, mut client| {
            let mut requests = Vec::new();
            (0..3000)
                .for_each(|_| resp::encode_request(&mut requests, &["INCR", &format!("{number}")]));
            requests.chunks(37 << number).for_each(|piece| client.send_raw(piece));
            (1..=3000).for_each(|count| assert_eq!(client.receive(), count.to_string()));
        });
        let mut client = server.connect();
        assert!(number(&mut client, "io_threaded_reads_processed") >= 12);
        assert!(number(&mut client, "io_threaded_writes_processed") >= 12);
    }
}

#[test]
fn big_values_and_long_replies_pass_whole() {
    for options in ["", "--maxmemory 1gb"] {
        in_parallel(&start(options), 4, |number, mut client| {
            let key = number.to_string().into_bytes();
            for len in [3000, 40_000, 6_000_000] {
                let value: Vec<u8> = (0..len).map(|at: usize| (at % 251 + number) as u8).collect();
                client.send_args(&[b"SET", &key[..], &value]);
                let count = 12_000_000 / len;
                client.send_raw(format!("GET {number}\r\n").repeat(count).as_bytes());
                client.check("=> OK");
                (0..count).for_each(|_| {
                    assert!(client.try_receive().unwrap().as_bytes() == Some(&value))
                });
            }
        });
    }
}

#[test]
fn messages_keep_their_order_and_a_busy_subscriber_is_still_heard() {
    let server = start("");
    let mut subscribers = [(); 5].map(|()| server.connect());
    subscribers.iter_mut().for_each(|it| it.check("HELLO 3\n SUBSCRIBE news"));
    let mut publisher = server.connect();
    thread::scope(|scope| {
        for subscriber in &mut subscribers {
            scope.spawn(|| {
                let (mut next, mut pongs) = (0, 0);
                while next < 10_000 || pongs < 10 {
                    let frame = subscriber.receive();
                    if frame == "PONG" {
                        pongs += 1;
                        continue;
                    }
                    assert_eq!(frame, format!(r#">["message", "news", "{next}"]"#));
                    if next % 1000 == 0 {
                        subscriber.send("PING");
                    }
                    next += 1;
                }
            });
        }
        (0..10_000).for_each(|number| publisher.send(&format!("PUBLISH news {number}")));
        (0..10_000).for_each(|_| publisher.check("=> 5"));
    });
}

#[test]
fn a_client_is_killed_in_the_middle_of_its_transfers_and_its_place_is_reused() {
    let server = start("");
    let mut admin = server.connect();
    admin.call_args(&["SET", "big", &"b".repeat(50_000)]);
    under_load(&server, || {
        for _ in 0..100 {
            let mut victim = server.connect();
            let id = victim.call("CLIENT ID");
            victim.send_raw("GET big\r\nINCR n\r\n".repeat(50).as_bytes());
            admin.check(&format!("MULTI\n CLIENT KILL ID {id}\n GET n"));
            let outcome = admin.call("EXEC");
            while victim.try_receive().is_some() {}
            // Nothing of it has run since.
            assert_eq!(outcome, format!("[1, {}]", admin.call("GET n")));
        }
    });
    admin.wait_for_info("connected_clients", "1");
}

#[test]
fn the_last_replies_leave_before_a_connection_ends() {
    let server = start("--requirepass secret");
    let mut client = server.connect();
    client.send_raw(b"AUTH secret\r\nPING\r\nQUIT\r\nSET after 1\r\n");
    client.check("=> OK\n => PONG\n => OK");
    assert_eq!(client.try_receive(), None);

    let mut client = server.connect();
    client.check("AUTH secret");
    client.send_raw(b"EXISTS after\r\n*1\r\n+PING\r\n");
    client.check("=> 0\n => -ERR Protocol error: expected '$', got '+'");
    assert_eq!(client.try_receive(), None);

    let mut stranger = server.connect();
    stranger.send_args(&["ECHO"; 11]);
    stranger.check("=> -ERR Protocol error: unauthenticated multibulk length");
}

#[test]
fn what_a_client_sends_before_it_hangs_up_is_run() {
    let server = start("");
    let sockets = [(); 50].map(|()| {
        let mut socket = TcpStream::connect(("127.0.0.1", server.port())).unwrap();
        socket
            .write_all(format!("CLIENT REPLY OFF\r\n{}", "INCR n\r\n".repeat(3000)).as_bytes())
            .unwrap();
        socket.shutdown(Shutdown::Write).unwrap();
        socket
    });
    sockets.into_iter().for_each(|it| assert_eq!(Connection::new(it).try_receive(), None));
    server.connect().check("GET n => \"150000\"");
}

#[test]
fn the_limits_on_output_and_input_close_a_client() {
    let server = start("--client-query-buffer-limit 1mb");
    let [mut admin, mut deaf, mut greedy] = [(); 3].map(|()| server.connect());
    admin.check("CONFIG SET client-output-buffer-limit \"pubsub 1mb 0 0\"");
    deaf.check("SUBSCRIBE news");
    let publish = format!("PUBLISH news {}", "m".repeat(100_000));
    wait_until("the subscriber is closed", || admin.call(&publish) == "0");
    greedy.send_args(&["SET", "k", &"v".repeat(4 << 20)]);
    assert_eq!(greedy.try_receive(), None);
    assert_eq!(number(&mut admin, "client_output_buffer_limit_disconnections"), 1);
    assert_eq!(number(&mut admin, "client_query_buffer_limit_disconnections"), 1);
}

#[test]
fn no_key_is_evicted_for_the_buffers_that_the_threads_use() {
    let server =
        start("--maxmemory-policy allkeys-lru --latency-tracking no --slowlog-log-slower-than -1");
    let mut admin = server.connect();
    admin.check("DEBUG POPULATE 4000 key 2000");
    let maxmemory = number(&mut admin, "used_memory") + 500_000;
    admin.check(&format!("CONFIG SET maxmemory {maxmemory}"));
    let mut clients: Vec<_> = (0..300).map(|_| server.connect()).collect();
    let (read, big) = ("GET key:1\r\n".repeat(20), "x".repeat(300_000));
    for round in 0..5 {
        clients.iter_mut().for_each(|client| client.send_raw(read.as_bytes()));
        clients[round * 20..][..20].iter_mut().for_each(|it| it.send_args(&["EXISTS", &big]));
        for (number, client) in clients.iter_mut().enumerate() {
            (0..20).for_each(|_| assert!(matches!(client.try_receive(), Some(Frame::Bulk(_)))));
            if number / 20 == round {
                client.check("=> 0");
            }
        }
    }
    assert_eq!(number(&mut admin, "evicted_keys"), 0);
}

#[test]
fn blocked_and_paused_clients_go_on_where_they_stopped() {
    let server = start("");
    under_load(&server, || {
        let [mut admin, mut first, mut gone, mut second] = [(); 4].map(|()| server.connect());
        for client in [&mut first, &mut gone, &mut second] {
            client.block_on("BLPOP list 0", &mut admin);
            client.send("ECHO next");
        }
        drop(gone);
        admin.wait_for_info("blocked_clients", "2");
        admin.check("RPUSH list a b c\n LLEN list => 1");
        first.check("=> [\"list\", \"a\"]\n => \"next\"\n BLPOP none 0.01 => nil[]");
        second.check("=> [\"list\", \"b\"]\n => \"next\"");

        admin.check("CLIENT PAUSE 1000000 WRITE");
        first.block_on("INCR n", &mut admin);
        first.send("GET n");
        admin.check("GET n => nil\n CLIENT UNPAUSE");
        first.check("=> 1\n => \"1\"");
    });
}

#[test]
fn clients_are_answered_during_a_slow_script() {
    let server = start("--busy-reply-threshold 1");
    let [mut runner, mut other] = [(); 2].map(|()| server.connect());
    under_load(&server, || {
        for _ in 0..5 {
            runner.send_raw(b"PING\r\nEVAL \"while true do end\" 0\r\nECHO next\r\n");
            wait_until("it is busy", || other.call("PING").starts_with("-BUSY"));
            other.check("SCRIPT KILL");
            runner.check("=> PONG\n => -ERR Script killed...\n => \"next\"");
        }
    });
}

#[test]
fn every_acknowledged_write_survives_a_crash() {
    let mut server = start("--appendonly yes --appendfsync always");
    let clients = [(); 8].map(|()| server.connect());
    let acknowledged = thread::scope(|scope| {
        let mut keys = 0..;
        let writers = clients.map(|mut client| {
            let line = format!("INCR {}", keys.next().unwrap());
            scope.spawn(move || std::iter::from_fn(|| client.try_call(&line)).count())
        });
        let mut observer = server.connect();
        wait_until("they have written", || {
            number(&mut observer, "rdb_changes_since_last_save") > 200
        });
        server.kill();
        writers.map(|writer| writer.join().unwrap())
    });
    server.try_start().unwrap();
    for (key, count) in acknowledged.into_iter().enumerate() {
        let kept: usize = server.connect().call(&format!("INCRBY {key} 0")).parse().unwrap();
        assert!(kept == count || kept == count + 1, "{kept} of {count}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_reply_waits_at_the_gate_while_the_disk_is_full() {
    let mut server = start("--appendonly yes");
    let [mut writer, mut other] = [(); 2].map(|()| server.connect());
    other.call_args(&["SET", "big", &"b".repeat(200_000)]);
    let arguments = ["--pid", &other.info("process_id"), "--fsize=100000:"];
    assert!(std::process::Command::new("prlimit").args(arguments).status().unwrap().success());
    writer.send("SET k v");
    other.wait_for_info("aof_last_write_status", "err");
    writer.send("EXISTS k");
    other.check("EXISTS k => 1\n EXISTS big => 1");
    server.kill();
    assert_eq!(writer.try_receive(), None);
}

#[test]
fn a_replica_follows_from_a_forked_snapshot() {
    let (primary, replica) =
        (start("--snapshot-method fork --repl-diskless-sync-delay 0"), start(""));
    let mut client = primary.connect();
    under_load(&primary, || {
        client.run_workload(1, 1000);
        replica.follow(&primary);
        client.run_workload(2, 1000);
        primary.connect().check("SET last 1\n WAIT 1 0 => 1");
    });
    replica.catch_up_with(&primary);
    assert!(number(&mut primary.connect(), "total_forks") > 0);
    assert!(primary.connect().call("CLIENT LIST TYPE replica").contains(" io-thread=0 "));
}

#[test]
fn the_replies_before_a_shutdown_are_sent() {
    let mut server = start("");
    let mut client = server.connect();
    client.send_raw(b"PING\r\nSHUTDOWN NOSAVE\r\n");
    client.check("=> PONG");
    assert!(server.wait_for_exit().success());
}

#[test]
fn a_light_load_stays_on_the_data_thread_and_info_says_who_did_what() {
    let server = Server::start(&["--io-threads", "2"]);
    let mut client = server.connect();
    (0..500).for_each(|_| client.check("PING"));
    client.check(
        "
        INFO server  => ...io_threads_active:0...
        INFO threads => ...io_thread_0:clients=1,reads=502,writes=501...io_thread_1:clients=0,reads=0,writes=0...
        CLIENT INFO  => ... io-thread=0 ...
        CONFIG SET io-threads 3 => -ERR ...immutable...
        CONFIG SET io-threads-always-active yes
        CONFIG RESETSTAT
        INFO threads => ...io_thread_0:clients=0,reads=0,writes=0...io_thread_1:clients=1,reads=1,writes=1...
        INFO stats   => ...io_threaded_reads_processed:2...io_threaded_writes_processed:2...
        INFO server  => ...io_threads_active:1...
        CLIENT INFO  => ... io-thread=1 ...
        CONFIG SET io-threads-always-active no
        CLIENT INFO  => ... io-thread=0 ...
        ",
    );
}
