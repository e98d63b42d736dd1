//! Which replica is promoted, among servers that answer at once with what the test gives them.

use std::collections::HashMap;
use std::io;

use kermes_sentinel::resp::{Frame, FrameBuffer};
use kermes_sentinel::{Action, Disk, Sentinel, Statement, Time};

struct NoFile;

impl Disk for NoFile {
    fn save(&mut self, _: Vec<Statement>) -> io::Result<()> {
        Ok(())
    }
}

/// Priority, offset and run id.
type Replica = (u32, u64, char);

/// The primary has port 1, and its replicas the ports from 2.
fn info(port: u16, replicas: &[Replica]) -> String {
    if port == 1 {
        let line = |at| format!("slave{at}:ip=127.0.0.1,port={},state=online\r\n", at + 2);
        return format!("role:master\r\n{}", String::from_iter((0..replicas.len()).map(line)));
    }
    let (priority, offset, id) = replicas[usize::from(port) - 2];
    format!(
        "run_id:{}\r\nrole:slave\r\nmaster_host:127.0.0.1\r\nmaster_port:1\r\n\
         master_link_status:up\r\nslave_priority:{priority}\r\nslave_repl_offset:{offset}\r\n",
        id.to_string().repeat(40)
    )
}

fn answers(requests: &[u8], info: &str) -> String {
    let mut buffer = FrameBuffer::new();
    buffer.extend_from_slice(requests);
    let answer = |request: Frame| match request.as_slice().unwrap()[0].as_bytes().unwrap() {
        b"INFO" => format!("${}\r\n{info}\r\n", info.len()),
        b"PING" => "+PONG\r\n".into(),
        _ => "+OK\r\n".into(),
    };
    std::iter::from_fn(|| buffer.next_frame().unwrap()).map(answer).collect()
}

/// The place in `replicas` of the one that is selected, both on request and when the primary dies.
fn chosen(replicas: &[Replica]) -> Option<usize> {
    let on_request = selected(&[], Some(3000), |port, _| Some(info(port, replicas)));
    let after_outage = selected(&["down-after-milliseconds m 1000"], None, |port, now_ms| {
        (port != 1 || now_ms < 3000).then(|| info(port, replicas))
    });
    assert_eq!(on_request, after_outage);
    after_outage
}

/// The same for any failover. A server is down at a time for which `info_of` gives it nothing.
fn selected(
    statements: &[&str],
    request_ms: Option<u64>,
    info_of: impl Fn(u16, u64) -> Option<String>,
) -> Option<usize> {
    let at = |uptime_ms| Time { uptime_ms, unix_ms: uptime_ms };
    let lines = ["monitor m 127.0.0.1 1 1"].iter().chain(statements);
    let lines: Vec<_> = lines.map(|line| line.split(' ').map(Vec::from).collect()).collect();
    let mut sentinel = Sentinel::new(&lines, &NoFile, 1, at(0)).unwrap();
    let mut ports = HashMap::new();
    for now_ms in (0..10_000).step_by(100) {
        sentinel.set_time(at(now_ms));
        sentinel.tick(&mut NoFile);
        if Some(now_ms) == request_ms {
            sentinel.command(&["failover", "m"], &mut NoFile);
        }
        while let Some(action) = sentinel.poll_action() {
            match action {
                Action::Connect(link, address) if info_of(address.port(), now_ms).is_none() => {
                    sentinel.closed(link);
                }
                Action::Connect(link, address) => {
                    ports.insert(link, address.port());
                    sentinel.connected(link, address.ip());
                }
                Action::Send(link, requests) => match info_of(ports[&link], now_ms) {
                    Some(info) => sentinel.received(link, answers(&requests, &info).as_bytes()),
                    None => sentinel.closed(link),
                },
                Action::Event { channel: "+selected-slave", message, .. } => {
                    return Some(message.split(' ').nth(3)?.parse::<usize>().unwrap() - 2);
                }
                _ => {}
            }
        }
    }
    None
}

#[test]
fn the_lowest_priority_wins_then_the_most_data_then_the_first_id() {
    assert_eq!(chosen(&[(100, 9, 'a'), (10, 1, 'b'), (50, 5, 'c')]), Some(1));
    assert_eq!(chosen(&[(100, 5, 'a'), (100, 1, 'b'), (100, 9, 'c')]), Some(2));
    assert_eq!(chosen(&[(100, 5, 'c'), (100, 5, 'a'), (100, 5, 'b')]), Some(1));
}

#[test]
fn a_replica_with_priority_zero_is_never_promoted() {
    assert_eq!(chosen(&[(0, 9, 'a'), (100, 1, 'b')]), Some(1));
    assert_eq!(chosen(&[(0, 9, 'a')]), None);
}

/// The primary wrote `a` and then `b`. It restarts with nothing as `c`, and dies after 500 ms. Its
/// replicas show `b` in that time, and soon after what `holdings` says, unless they are down.
fn successor_after_a_short_life(holdings: [Option<&str>; 2]) -> Option<usize> {
    let statements = [
        "down-after-milliseconds m 1000",
        "known-history m 127.0.0.1 1 1 a b",
        "known-replica m 127.0.0.1 2",
        "known-replica m 127.0.0.1 3",
    ];
    selected(&statements, None, |port, now_ms| {
        if port == 1 {
            let info = "run_id:1\r\nrole:master\r\nmaster_standing:settled\r\nmaster_replid:c\r\n";
            return (now_ms < 500).then(|| info.into());
        }
        let id = if now_ms < 900 { "b" } else { holdings[usize::from(port) - 2]? };
        Some(format!(
            "run_id:{port}\r\nuptime_in_seconds:1000\r\nrole:slave\r\nmaster_host:127.0.0.1\r\n\
             master_port:1\r\nmaster_link_status:down\r\nmaster_link_down_since_seconds:0\r\n\
             master_replid:{id}\r\nslave_repl_offset:50\r\n"
        ))
    })
}

#[test]
fn a_primary_that_dies_soon_after_a_restart_is_replaced_once_no_replica_is_missing() {
    assert_eq!(successor_after_a_short_life([Some("c"), Some("c")]), Some(0));
    assert_eq!(successor_after_a_short_life([Some("c"), Some("b")]), Some(1));
    assert_eq!(successor_after_a_short_life([Some("c"), None]), None);
    assert_eq!(successor_after_a_short_life([Some("a"), Some("a")]), None);
}
