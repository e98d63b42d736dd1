//! A primary, two replicas and three sentinels, each from any server binary.

use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use resp::Frame;

use crate::{Connection, Server, wait_until};

/// A sentinel that is not running yet, with `file` as its `sentinel.conf`.
pub fn prepare(program: &Path, file: &str) -> Server {
    let sentinel = Server::prepare(program.into(), &["sentinel.conf", "--sentinel"]);
    fs::write(sentinel.folder().join("sentinel.conf"), file).unwrap();
    sentinel
}

/// How a [`Deployment`] is set up.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    /// The programs of the primary and the two replicas.
    pub servers: [&'a Path; 3],
    /// Those of the sentinels.
    pub sentinels: [&'a Path; 3],
    /// For each server.
    pub options: &'a [&'a str],
    /// Whether the servers have files in which to remember their roles.
    pub has_files: bool,
    /// How many sentinels must see the primary down.
    pub quorum: usize,
    /// By default it is longer than any test waits.
    pub down_after_ms: u64,
}

impl<'a> Setup<'a> {
    /// Servers of one program without persistence, and sentinels of another.
    pub fn new(server: &'a Path, sentinel: &'a Path) -> Self {
        let (servers, sentinels) = ([server; 3], [sentinel; 3]);
        Self {
            servers,
            sentinels,
            options: &[],
            has_files: true,
            quorum: 2,
            down_after_ms: 600_000,
        }
    }

    /// Starts all six, and waits until each sentinel knows the others and the replicas.
    pub fn start(self) -> Deployment {
        let start = |at: usize, role: &str| {
            let mut options = Vec::from_iter(self.has_files.then_some("redis.conf"));
            options.extend(self.options);
            let flag = format!("--{role}");
            options.extend(flag.split(' ').filter(|_| !self.has_files && !role.is_empty()));
            let server = Server::prepare(self.servers[at].into(), &options);
            fs::write(server.folder().join("redis.conf"), role).unwrap();
            server.started()
        };
        let primary = start(0, "");
        primary.connect().check("CONFIG SET repl-diskless-sync-delay 0");
        let port = primary.port();
        let [one, other] = [1, 2].map(|at| start(at, &format!("replicaof 127.0.0.1 {port}")));
        [&one, &other].into_iter().for_each(|replica| replica.catch_up_with(&primary));
        let Self { quorum, down_after_ms, .. } = self;
        let file = format!(
            "sentinel monitor cache 127.0.0.1 {port} {quorum}\n\
             sentinel down-after-milliseconds cache {down_after_ms}\n\
             sentinel failover-timeout cache {}\n",
            3 * down_after_ms
        );
        let sentinels = self.sentinels.map(|program| prepare(program, &file).started());
        let all = Deployment { servers: [primary, one, other], sentinels };
        all.await_sentinels();
        all
    }
}

/// The sentinels know the primary as `cache`.
pub struct Deployment {
    /// The first starts as the primary.
    pub servers: [Server; 3],
    /// They watch it.
    pub sentinels: [Server; 3],
}

impl Deployment {
    /// One whose sentinels take a server for down after a second.
    pub fn start(server: &Path, sentinels: [&Path; 3], quorum: usize) -> Self {
        let options = &["--repl-diskless-sync-delay", "0"];
        Setup { sentinels, options, quorum, down_after_ms: 1000, ..Setup::new(server, server) }
            .start()
    }

    /// Waits until each sentinel is connected to everybody.
    pub fn await_sentinels(&self) {
        for mut client in self.sentinels.iter().map(Server::connect) {
            wait_until("the sentinel knows everybody", || {
                let lists = ["MASTER", "REPLICAS", "SENTINELS"];
                client.info("master0").ends_with("slaves=2,sentinels=3")
                    && lists.iter().all(|list| {
                        let members = client.call(&format!("SENTINEL {list} cache"));
                        !members.contains("disconnected")
                            && !members.contains("failover_in_progress")
                    })
            });
        }
    }

    /// The server that all sentinels name, if they agree.
    pub fn primary(&self) -> Option<usize> {
        let ports = self.sentinels.each_ref().map(|sentinel| named_port(sentinel.port()));
        self.servers.iter().position(|server| ports == [Some(server.port()); 3])
    }

    /// Waits until all sentinels name another server than `old`, and returns which.
    pub fn await_successor(&self, old: usize) -> usize {
        let mut successor = None;
        wait_until("all sentinels name a new primary", || {
            successor = self.primary().filter(|&at| at != old);
            successor.is_some()
        });
        successor.unwrap()
    }

    /// Waits until the other two servers follow `primary`, and the sentinels have seen that.
    pub fn await_replicas(&self, primary: usize) {
        let port = self.servers[primary].port().to_string();
        for replica in (0..3).filter(|&at| at != primary).map(|at| &self.servers[at]) {
            wait_until("the replica follows", || {
                // A sentinel closes the connections of a server to which it gives a role.
                let info = ask(replica.port(), "INFO replication");
                let info = info.as_ref().and_then(Frame::as_bytes).map(String::from_utf8_lossy);
                info.is_some_and(|it| {
                    it.contains(&format!("master_port:{port}\r")) && it.contains("link_status:up")
                })
            });
        }
        self.await_sentinels();
    }

    /// Kills the first server. Returns which one all sentinels then name, and how long that took.
    pub fn fail_over(&mut self) -> (usize, Duration) {
        let killed = Instant::now();
        self.servers[0].kill();
        (self.await_successor(0), killed.elapsed())
    }

    /// Stops each of the six with SIGTERM and starts it at once, the primary first. Returns how many
    /// full syncs that took.
    pub fn restart_in_turn(&mut self) -> u64 {
        let full_syncs = |all: &Self| -> u64 {
            let logs = all.servers.iter().map(Server::log);
            logs.map(|log| log.matches("Full resync from").count() as u64).sum()
        };
        let before = full_syncs(self);
        for at in 0..6 {
            let process = self.servers.iter_mut().chain(&mut self.sentinels).nth(at).unwrap();
            process.signal("TERM");
            assert!(process.wait_for_exit().success());
            process.try_start().unwrap();
            wait_until("the sentinels agree", || self.primary().is_some());
            self.await_replicas(self.primary().unwrap());
        }
        full_syncs(self) - before
    }
}

fn connect(port: u16) -> Option<Connection> {
    TcpStream::connect(("127.0.0.1", port)).ok().map(Connection::new)
}

fn ask(port: u16, line: &str) -> Option<Frame> {
    connect(port)?.try_call(line)
}

fn named_port(sentinel_port: u16) -> Option<u16> {
    let address = ask(sentinel_port, "SENTINEL GET-MASTER-ADDR-BY-NAME cache")?;
    str::from_utf8(address.as_slice()?.get(1)?.as_bytes()?).ok()?.parse().ok()
}

/// A client that adds about a thousand numbers a second to a set. Like a client library, it keeps its
/// connection until that fails, and then asks a sentinel.
pub struct Writer {
    acknowledged: Arc<AtomicUsize>,
    is_done: Arc<AtomicBool>,
    thread: thread::JoinHandle<Duration>,
}

impl Writer {
    /// Starts it, and waits for its first writes.
    pub fn start(all: &Deployment) -> Self {
        let mut sentinels = all.sentinels.each_ref().map(Server::port).into_iter().cycle();
        let (acknowledged, is_done) = (Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default());
        let (count, must_end) = (acknowledged.clone(), is_done.clone());
        let thread = thread::spawn(move || {
            let (mut primary, mut last, mut longest) = (None, Instant::now(), Duration::ZERO);
            // A test that fails drops the other reference.
            while !must_end.load(Relaxed) && Arc::strong_count(&must_end) > 1 {
                primary = primary.or_else(|| connect(named_port(sentinels.next()?)?));
                let write = format!("SADD written {}", count.load(Relaxed));
                if let Some(Frame::Integer(_)) = primary.as_mut().and_then(|it| it.try_call(&write))
                {
                    count.fetch_add(1, Relaxed);
                    (longest, last) = (longest.max(last.elapsed()), Instant::now());
                } else {
                    primary = None;
                }
                thread::sleep(Duration::from_micros(900));
            }
            longest
        });
        let writer = Self { acknowledged, is_done, thread };
        writer.wait_for_more();
        writer
    }

    /// Waits until another hundred writes have been acknowledged.
    pub fn wait_for_more(&self) {
        let wanted = self.acknowledged.load(Relaxed) + 100;
        wait_until("writes succeed", || self.acknowledged.load(Relaxed) >= wanted);
    }

    /// Ends it. Returns how many writes were acknowledged, and the longest wait for one.
    pub fn finish(self) -> (usize, Duration) {
        self.wait_for_more();
        self.is_done.store(true, Relaxed);
        let longest = self.thread.join().unwrap();
        (self.acknowledged.load(Relaxed), longest)
    }

    /// Ends it, and checks that `primary` has every acknowledged write.
    pub fn verify(self, primary: &Server) {
        let (count, _) = self.finish();
        // The last write may have been made and not acknowledged.
        primary.connect().check(&format!("SREM written {count} \n SCARD written => {count}"));
    }
}
