//! `metrics-port`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use kermes_tests::{Connection, Server, binary, free_port, sentinel, wait_until};

/// Turns a running server's metrics on, and returns their port.
fn expose(server: &Server) -> u16 {
    let is_taken = |port: &u16| server.connect().call(&format!("CONFIG SET metrics-port {port}"));
    std::iter::repeat_with(free_port).find(|port| is_taken(port) == "OK").unwrap()
}

fn ask(port: u16, request: &[u8]) -> String {
    let (mut socket, mut response) = (TcpStream::connect(("127.0.0.1", port)).unwrap(), Vec::new());
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    // A refusal may come before all is sent, and a reset after it.
    let _ = (socket.write_all(request), socket.read_to_end(&mut response));
    String::from_utf8(response).unwrap()
}

fn get(port: u16, path: &str) -> String {
    ask(port, format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())
}

fn page(port: u16) -> String {
    let response = get(port, "/metrics");
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(
        head.starts_with("HTTP/1.1 200") && head.contains(&format!("Length: {}\r", body.len()))
    );
    body.into()
}

#[track_caller]
fn assert_shows(port: u16, lines: &str) {
    let page = page(port);
    for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
        assert!(page.contains(&format!("\nredis_{line}\n")), "{line} is not in:\n{page}");
    }
}

#[test]
fn the_page_counts_what_happened_and_tells_no_secret() {
    let server = Server::start(&["--rename-command", "strlen", "hushname"]);
    let port = expose(&server);
    let mut client = server.connect();
    client.check(
        r#"
        CONFIG SET requirepass hushword masterauth hushword slowlog-log-slower-than 0
        CLIENT SETNAME hushclient
        SET hushkey hushvalue EX 100
        SET other 1
        hushname other
        LPUSH hushkey x => -WRONGTYPE ...
        EVAL "return redis.error_reply(KEYS[1] .. ' is bad')" 1 hushkey => -hushkey is bad
        "#,
    );
    assert_shows(
        port,
        r#"
        up 1
        db_keys{db="db0"} 2
        db_keys{db="db1"} 0
        db_keys_expiring{db="db0"} 1
        commands_total{cmd="set"} 2
        commands_total{cmd="strlen"} 1
        commands_failed_calls_total{cmd="lpush"} 1
        commands_latencies_usec_bucket{cmd="set",le="+Inf"} 2
        commands_latencies_usec_count{cmd="set"} 2
        errors_total{err="WRONGTYPE"} 1
        errors_total{err="other"} 1
        rdb_last_bgsave_status 1
        "#,
    );
    assert!(!page(port).contains("hush"));
    client.check("CONFIG SET metrics-port 0");
    assert!(TcpStream::connect(("127.0.0.1", port)).is_err());
}

#[test]
fn replicas_and_sentinels_are_described_with_their_text_escaped() {
    let primary = Server::start(&["--repl-diskless-sync-delay", "0"]);
    let replica = Server::start(&[]);
    replica.connect().call_args(&["CONFIG", "SET", "replica-announce-ip", r#"a"\b"#]);
    replica.follow(&primary);
    let labels = format!(r#"{{slave_ip="a\"\\b",slave_port="{}","#, replica.port());
    assert!(page(expose(&primary)).contains(&format!("redis_connected_slave_lag_seconds{labels}")));
    let labels = format!(r#"{{master_host="127.0.0.1",master_port="{}"}}"#, primary.port());
    assert_shows(expose(&replica), &format!("master_link_up{labels} 1"));
    replica.connect().check("REPLICAOF NO ONE");

    let (port, address) = (free_port(), format!("127.0.0.1:{}", replica.port()));
    let other = Server::start(&[]);
    other.follow(&replica);
    let file = format!("metrics-port {port}\nsentinel monitor m 127.0.0.1 {} 2", replica.port());
    let _sentinel = sentinel::prepare(&binary("redis-server"), &file).started();
    let labels = format!(r#"master_name="m",master_address="{address}""#);
    wait_until("it sees the replica", || page(port).contains(&format!("ok_slaves{{{labels}}} 1")));
    assert_shows(port, &format!("sentinel_master_status{{{labels},master_status=\"ok\"}} 1"));
    assert!(page(port).contains("agreed") && get(port, "/health").ends_with("\r\nok\n"));
}

#[test]
fn health_fails_while_loading_busy_or_cut_off() {
    let port = free_port();
    let server = Server::start(&["--metrics-port", &port.to_string(), "--lua-time-limit", "10"]);
    let (mut client, mut other) = (server.connect(), server.connect());
    let wait_for = |status: &str, body: &str| {
        wait_until(body, || {
            let response = get(port, "/health");
            response[9..].starts_with(status) && response.ends_with(&format!("\r\n{body}\n"))
        })
    };
    wait_for("200", "ok");
    client.send("EVAL \"while true do end\" 0");
    wait_for("503", "busy");
    assert_shows(port, "up 1");
    other.check("SCRIPT KILL");
    client.receive();

    client.check(
        "DEBUG POPULATE 60000
         CONFIG SET key-load-delay 1000 loading-process-events-interval-bytes 1024",
    );
    client.send("DEBUG RELOAD");
    wait_for("503", "loading");
    assert_shows(port, "loading_dump_file 1");
    other.check("CONFIG SET key-load-delay 0");
    wait_for("200", "ok");

    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    other.check("CONFIG SET replica-serve-stale-data no");
    other.check(&format!("REPLICAOF 127.0.0.1 {}", silent.local_addr().unwrap().port()));
    wait_for("503", "primary down");
}

#[test]
fn bad_and_stalled_requests_are_ended_and_hold_up_nobody() {
    let server = Server::start(&["--handshake-timeout", "1000000"]);
    let port = expose(&server);
    let stall = |_| {
        let mut stalled = Connection::new(TcpStream::connect(("127.0.0.1", port)).unwrap());
        stalled.send_raw(b"GET /metrics HTTP/1.1\r\n");
        stalled
    };
    let stalled: Vec<_> = (0..100).map(stall).collect();
    let oversize = format!("GET /metrics HTTP/1.1\r\nCookie: {}", "x".repeat(100_000));
    for (request, status) in [
        ("GET /health?probe HTTP/1.1\r\nHost: a\r\n\r\n", "200"),
        ("GET /other HTTP/1.1\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("*1\r\n$4\r\nPING\r\n", "400"),
        (&oversize, "431"),
    ] {
        assert_eq!(&ask(port, request.as_bytes())[9..12], status);
    }
    assert!(ask(port, b"HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("close\r\n\r\n"));
    server.connect().check("CONFIG SET handshake-timeout 100");
    stalled.into_iter().for_each(|mut stalled| assert!(stalled.try_receive().is_none()));
}

#[test]
fn a_port_that_is_taken_stops_the_start() {
    let taken = Server::start(&[]);
    let port = taken.port().to_string();
    let mut server = Server::prepare(binary("redis-server"), &["--metrics-port", &port]);
    assert!(server.try_start().is_err() && server.log().contains(&format!("{port} (metrics)")));
}
