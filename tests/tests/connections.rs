//! Connections: bad requests, limits, pauses and `CLIENT`.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use kermes_tests::{Server, check, wait_until};

#[test]
fn a_malformed_request_closes_that_connection_alone() {
    let server = Server::start(&[]);
    let mut bystander = server.connect();
    for (request, error) in [
        (&b"*1\r\n$536870913\r\n"[..], "invalid bulk length"),
        (b"*1\r\n$-1\r\n", "invalid bulk length"),
        (b"*3000000000\r\n", "invalid multibulk length"),
        (b"*1\r\n:1\r\n", "expected '$', got ':'"),
        (b"SET k \"v\r\n", "unbalanced quotes in request"),
        (&[b'x'; 64 * 1024 + 1], "too big inline request"),
    ] {
        let mut client = server.connect();
        client.send_raw(&[b"PING\r\n", request].concat());
        client.check(&format!("=> PONG\n => -ERR Protocol error: {error}"));
        assert!(client.try_receive().is_none());
    }
    bystander.check("PING => PONG");
}

#[test]
fn a_stranger_may_send_little() {
    let server = Server::start(&["--requirepass", "pw"]);
    for (request, what) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
        let mut client = server.connect();
        client.send_raw(request.as_bytes());
        client.check(&format!("=> -ERR Protocol error: unauthenticated {what} length"));
    }
    let mut client = server.connect();
    client.send_raw(
        format!("AUTH pw\r\n*12\r\n$3\r\nDEL\r\n{}", "$1\r\nk\r\n".repeat(11)).as_bytes(),
    );
    client.check("=> OK\n => 0");
}

#[test]
fn a_length_that_is_only_announced_is_not_allocated() {
    let server = Server::start(&[]);
    let (mut boaster, mut client) = (server.connect(), server.connect());
    boaster.send_raw(b"*2000000000\r\n$500000000\r\nsome");
    wait_until("it is read", || client.info("total_reads_processed").parse::<u32>().unwrap() > 5);
    assert!(client.info("used_memory").parse::<u64>().unwrap() < 10_000_000);
}

#[test]
fn clients_are_closed_at_their_limits() {
    let big = "x".repeat(2 << 20);
    for (setting, request, counter) in [
        ("client-query-buffer-limit 1mb", format!("ECHO {big}"), None),
        ("client-output-buffer-limit \"normal 1mb 0 0\"", "GET big".into(), None),
        ("maxmemory-clients 1mb", format!("ECHO {big}"), Some("evicted_clients")),
        ("timeout 1", "CLIENT REPLY OFF".into(), None),
    ] {
        let server = Server::start(&[]);
        server.connect().check(&format!("SET big {big}\n CONFIG SET {setting}"));
        let mut client = server.connect();
        client.send(&request);
        assert!(client.try_receive().is_none(), "{setting}");
        counter.inspect(|counter| assert_eq!(server.connect().info(counter), "1"));
    }
    let server = Server::start(&["--maxclients", "1"]);
    let mut first = server.connect();
    first.check("PING");
    server.connect().check("=> -ERR max number of clients reached");
}

#[test]
fn a_unix_socket_serves_too() {
    let server = Server::start(&["--unixsocket", "redis.sock"]);
    let mut stream = UnixStream::connect(server.folder().join("redis.sock")).unwrap();
    stream.write_all(b"CLIENT INFO\r\nQUIT\r\n").unwrap();
    let mut replies = String::new();
    stream.read_to_string(&mut replies).unwrap();
    assert!(replies.contains(" flags=U ") && replies.ends_with("+OK\r\n"), "{replies}");
}

#[test]
fn a_pause_holds_back_writes_and_expiry_in_order() {
    let server = Server::start(&[]);
    let (mut admin, mut writer) = (server.connect(), server.connect());
    admin.check("MULTI\n SET brief v PX 1\n CLIENT PAUSE 100000 WRITE\n EXEC\n DEBUG SLEEP 0.01");
    writer.send_raw(b"GET k\r\nSET k v\r\nGET k\r\n");
    writer.check("=> nil");
    wait_until("the write waits", || admin.info("blocked_clients") == "1");
    admin.check("GET k => nil\n GET brief => nil\n DBSIZE => 1\n CLIENT UNPAUSE");
    writer.check("=> OK\n => \"v\"");
}

#[test]
fn one_client_can_unblock_or_close_another() {
    let server = Server::start(&[]);
    let (mut admin, mut waiter) = (server.connect(), server.connect());
    let number = waiter.call("CLIENT ID");
    waiter.send("BLPOP k 0");
    wait_until("it is unblocked", || admin.call(&format!("CLIENT UNBLOCK {number} ERROR")) == "1");
    waiter.check("=> -UNBLOCKED client unblocked via CLIENT UNBLOCK");
    admin.check("CLIENT KILL TYPE normal => 1\n CLIENT KILL 1.2.3.4:5 => -ERR No such client");
    assert!(waiter.try_receive().is_none());
}

#[test]
fn replies_can_be_skipped_and_names_cannot_forge_a_line() {
    check(
        r#"
        CLIENT SETNAME "a\nb"         => -ERR Client names cannot contain spaces, newlines or special characters.
        CLIENT SETINFO lib-name "a b" => -ERR lib-name cannot contain spaces, newlines or special characters.
        "no\r\n+such"                 => -ERR unknown command 'no  +such'
        "#,
    );
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.send_raw(b"CLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\nCLIENT REPLY OFF\r\nINCR n\r\n");
    client.check("=> 2\n CLIENT REPLY ON => OK\n GET n => \"3\"");
}

#[test]
fn many_clients_are_served_alike_with_the_ring_and_without() {
    for ring in ["yes", "no"] {
        let server = Server::start(&["--io-uring", ring]);
        let mut clients: Vec<_> = (0..150).map(|_| server.connect()).collect();
        let value = |number: usize| "x".repeat(1 + number * number * number / 10);
        // They are all ready at once when the server wakes.
        clients[0].send("DEBUG SLEEP 0.1");
        for (number, client) in clients.iter_mut().enumerate().skip(1) {
            client.send_args(&["ECHO", &value(number)]);
            client.send("INCR count");
        }
        for (number, client) in clients.iter_mut().enumerate().skip(1) {
            assert!(client.try_receive().unwrap().as_bytes().unwrap() == value(number).as_bytes());
            client.receive();
        }
        clients[0].check("=> OK\n GET count => \"149\"");
        assert!(ring == "yes" || clients[0].info("io_uring") == "0");
    }
}

#[test]
fn requests_stay_in_step_after_a_slow_script_in_a_crowded_turn() {
    let server = Server::start(&["--busy-reply-threshold", "10"]);
    let [mut sleeper, mut slow] = [(); 2].map(|()| server.connect());
    let mut crowd: Vec<_> = (0..220).map(|_| server.connect()).collect();
    crowd.iter_mut().for_each(|client| client.check("PING"));
    sleeper.send("DEBUG SLEEP 0.2");
    // It also shows that a script can wait for the clock.
    slow.send(
        "EVAL \"local function now() local t = redis.call('time') return t[1] * 1e6 + t[2] end \
               local start = now() while now() < start + 300000 do end\" 0",
    );
    crowd.iter_mut().for_each(|client| client.send("PING"));
    crowd.iter_mut().for_each(|client| _ = client.receive());
    slow.send_raw(
        format!("DEL a\r\n*3\r\n$3\r\nSET\r\n$1\r\nb\r\n$20000\r\n{}\r\n", "x".repeat(20_000))
            .as_bytes(),
    );
    slow.check("=> nil\n => 0\n => OK\n STRLEN b => 20000");
}

#[test]
fn a_muted_client_hears_nothing_of_its_waits_and_errors() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.send_raw(b"CLIENT REPLY SKIP\r\nBLPOP q 0.01\r\nCLIENT REPLY SKIP\r\nBLPOP q 0\r\n");
    client.send_raw(b"CLIENT REPLY OFF\r\nWAIT 1 10\r\nSUBSCRIBE\r\nCLIENT REPLY BAD\r\n");
    let mut other = server.connect();
    wait_until("the first wait is over", || other.info("cmdstat_blpop").starts_with("calls=1"));
    other.check("RPUSH q a");
    client.check("CLIENT REPLY ON => OK\n LLEN q => 0");
}

#[test]
fn a_reply_stops_growing_at_the_output_limit() {
    let server = Server::start(&["--client-output-buffer-limit", "normal 1mb 0 0"]);
    let value = "x".repeat(4000);
    server.connect().check(&format!("SET k {value}\n HSET h k {value}"));
    let (keys, gets) = (" k".repeat(30_000), "GET k\r\n".repeat(30_000));
    for request in
        [format!("MGET{keys}"), format!("HMGET h{keys}"), format!("MULTI\r\n{gets}INCR n\r\nEXEC")]
    {
        let mut client = server.connect();
        client.send_raw(format!("{request}\r\n").as_bytes());
        while client.try_receive().is_some() {}
    }
    server.connect().check("GET n => \"1\"");
    if let Ok(status) =
        std::fs::read_to_string(format!("/proc/{}/status", server.connect().info("process_id")))
    {
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        assert!(peak.trim().trim_end_matches(" kB").parse::<u32>().unwrap() < 90_000, "{peak}");
    }
}
