//! Clusters on loopback: forming one, moving a slot, and a client that follows redirections.

use std::collections::HashMap;
use std::net::TcpStream;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::cli::{self, Run};
use crate::{Connection, Frame, Server, show, wait_until};

/// The options of a node that notices a failure soon.
pub const OPTIONS: &[&str] = &[
    "--cluster-enabled",
    "yes",
    "--cluster-node-timeout",
    "2000",
    "--repl-diskless-sync-delay",
    "0",
];

const SLOTS: usize = 16384;

/// A reply that is text, such as that of `CLUSTER NODES`.
pub fn text(node: &Server, line: &str) -> String {
    let reply = node.connect().call_args(&line.split(' ').collect::<Vec<_>>());
    String::from_utf8_lossy(reply.as_bytes().unwrap_or_default()).into_owned()
}

/// A node's id.
pub fn id(node: &Server) -> String {
    text(node, "CLUSTER MYID")
}

/// A node's host and port.
pub fn address(node: &Server) -> String {
    format!("127.0.0.1:{}", node.port())
}

/// Those of several, with spaces between.
pub fn addresses(nodes: &[Server]) -> String {
    nodes.iter().map(address).collect::<Vec<_>>().join(" ")
}

/// Runs `kermes-cli --cluster` with the words of `line`, and agrees to what it proposes.
pub fn manage(line: &str) -> Run {
    Run::of(cli::command(&format!("--cluster {line} --cluster-yes")), "")
}

/// Joins `nodes`. The first `shards` share the slots, and the others replicate them in turn.
/// Unlike `--cluster create`, it can make fewer than three shards.
pub fn form(nodes: &[Server], shards: usize) {
    for (number, node) in nodes.iter().enumerate() {
        let mut client = node.connect();
        client.check(&format!("CLUSTER SET-CONFIG-EPOCH {}", number + 1));
        if number < shards {
            let (first, end) = (number * SLOTS / shards, (number + 1) * SLOTS / shards);
            client.check(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
        }
        client.check(&format!("CLUSTER MEET 127.0.0.1 {}", nodes[0].port()));
    }
    wait_for_roles(nodes, 0);
    for (number, node) in nodes.iter().enumerate().skip(shards) {
        node.connect().check(&format!("CLUSTER REPLICATE {}", id(&nodes[number % shards])));
    }
    wait_for_roles(nodes, nodes.len() - shards);
}

/// Waits until all nodes are up, know each other and count that many replicas, which have their data.
pub fn wait_for_roles(nodes: &[Server], replicas: usize) {
    wait_until("the cluster is up", || {
        thread::sleep(Duration::from_millis(20));
        nodes.iter().all(|node| {
            let view = text(node, "CLUSTER NODES");
            (view.matches("master").count(), view.matches("slave").count())
                == (nodes.len() - replicas, replicas)
                && !view.contains("disconnected")
                && text(node, "CLUSTER INFO").contains("cluster_state:ok")
                && node.connect().info("master_link_status") != "down"
        })
    });
}

/// Moves a slot as `redis-cli --cluster reshard` does, and returns how many keys went.
pub fn move_slot(slot: u16, from: &Server, to: &Server) -> usize {
    let (mut source, mut target, target_id) = (from.connect(), to.connect(), id(to));
    target.check(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
    source.check(&format!("CLUSTER SETSLOT {slot} MIGRATING {target_id}"));
    let (port, mut moved) = (to.port().to_string(), 0);
    while let Some(keys @ [_, ..]) =
        source.call_args(&["CLUSTER", "GETKEYSINSLOT", &slot.to_string(), "100"]).as_slice()
    {
        let words = ["MIGRATE", "127.0.0.1", &port, "", "0", "60000", "KEYS"].map(str::as_bytes);
        let request: Vec<_> =
            words.into_iter().chain(keys.iter().filter_map(Frame::as_bytes)).collect();
        assert_eq!(show(&source.call_args(&request)), "OK");
        moved += keys.len();
    }
    for mut node in [target, source] {
        node.check(&format!("CLUSTER SETSLOT {slot} NODE {target_id}"));
    }
    moved
}

/// A client that keeps no map of the slots, and goes wherever it is sent.
pub struct Client {
    ports: Vec<u16>,
    current: u16,
    connections: HashMap<u16, Connection>,
}

impl Client {
    /// A client of these nodes.
    pub fn new(nodes: &[Server]) -> Self {
        let ports: Vec<_> = nodes.iter().map(Server::port).collect();
        Self { current: ports[0], ports, connections: HashMap::new() }
    }

    /// Sends a line until a node serves it, and returns that reply.
    pub fn call(&mut self, line: &str) -> String {
        let mut served = None;
        wait_until(line, || {
            served = (0..4).find_map(|_| self.try_call(line));
            served.is_some()
        });
        served.unwrap()
    }

    fn try_call(&mut self, line: &str) -> Option<String> {
        let Some(reply) = self.call_current(line) else {
            self.ports.rotate_left(1);
            self.current = self.ports[0];
            return None;
        };
        let (code, _) = reply.split_once(' ').unwrap_or_default();
        if matches!(code, "-MOVED" | "-ASK") {
            self.current = reply.rsplit_once(':')?.1.parse().ok()?;
        }
        match code {
            "-ASK" => self.call_current("ASKING").and(None),
            "-MOVED" | "-TRYAGAIN" | "-CLUSTERDOWN" | "-LOADING" => None,
            _ => Some(reply),
        }
    }

    /// Sends a line to the node that served the last. `None` if it is gone.
    fn call_current(&mut self, line: &str) -> Option<String> {
        let mut connection = match self.connections.remove(&self.current) {
            Some(connection) => connection,
            None => Connection::new(TcpStream::connect(("127.0.0.1", self.current)).ok()?),
        };
        connection.send(line);
        let reply = connection.try_receive()?;
        self.connections.insert(self.current, connection);
        Some(show(&reply))
    }
}

/// A thread that writes one new key after another, and waits for a replica to have each.
pub struct Writer {
    confirmed: Arc<AtomicUsize>,
    stops: Arc<AtomicBool>,
    thread: JoinHandle<(Client, Vec<usize>)>,
}

impl Writer {
    /// Starts it.
    pub fn start(nodes: &[Server]) -> Self {
        let (confirmed, stops) = (Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default());
        let (mut client, count, is_over) = (Client::new(nodes), confirmed.clone(), stops.clone());
        let thread = thread::spawn(move || {
            let mut numbers = Vec::new();
            for number in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                assert_eq!(client.call(&format!("SET key:{number} {number}")), "OK");
                if client.call_current("WAIT 1 20").as_deref() == Some("1") {
                    numbers.push(number);
                    count.fetch_add(1, Ordering::Relaxed);
                }
            }
            (client, numbers)
        });
        Self { confirmed, stops, thread }
    }

    /// Waits until `count` more writes have reached a replica.
    pub fn wait_for_more(&self, count: usize) {
        let wanted = self.confirmed.load(Ordering::Relaxed) + count;
        wait_until("writes go on", || self.confirmed.load(Ordering::Relaxed) >= wanted);
    }

    /// Stops it, asserts that every write which reached a replica is there, and returns their number.
    pub fn verify(self) -> usize {
        self.stops.store(true, Ordering::Relaxed);
        let (mut client, numbers) = self.thread.join().unwrap();
        for number in &numbers {
            assert_eq!(client.call(&format!("GET key:{number}")), format!("\"{number}\""));
        }
        numbers.len()
    }
}

/// Whether a node says that it is a primary.
pub fn is_primary(node: &Server) -> bool {
    text(node, "CLUSTER NODES").contains("myself,master")
}

/// Stops each node in turn with `SIGTERM` and starts it again, while a client writes 1,000 keys a second.
/// Asserts that no write is lost and no full sync is needed, and returns the longest that a write took.
pub fn restart_in_turn(nodes: &mut [Server], replicas: usize) -> Duration {
    let full_syncs = |node: &Server| node.log().matches("Full resync from").count();
    let before: Vec<_> = nodes.iter().map(full_syncs).collect();
    let (mut client, stops) = (Client::new(nodes), AtomicBool::new(false));
    let (count, longest) = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let (start, mut count, mut longest) = (Instant::now(), 0, Duration::ZERO);
            while !stops.load(Ordering::Relaxed) {
                thread::sleep(Duration::from_millis(count).saturating_sub(start.elapsed()));
                let sent = Instant::now();
                assert_eq!(client.call(&format!("SET key:{count} {count}")), "OK");
                (count, longest) = (count + 1, longest.max(sent.elapsed()));
            }
            (count, longest)
        });
        let restarts = catch_unwind(AssertUnwindSafe(|| {
            for number in 0..nodes.len() {
                nodes[number].signal("TERM");
                assert!(nodes[number].wait_for_exit().success());
                nodes[number].try_start().unwrap();
                wait_for_roles(nodes, replicas);
            }
        }));
        stops.store(true, Ordering::Relaxed);
        restarts.unwrap_or_else(|panic| resume_unwind(panic));
        writer.join().unwrap()
    });
    for number in 0..count {
        assert_eq!(client.call(&format!("GET key:{number}")), format!("\"{number}\""));
    }
    assert_eq!(nodes.iter().map(full_syncs).collect::<Vec<_>>(), before);
    longest
}
