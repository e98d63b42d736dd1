//! A primary, two replicas and three sentinels, each from any server binary.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::{Server, wait_until};

/// A sentinel that is not running yet, with `file` as its `sentinel.conf`.
pub fn prepare(program: &Path, file: &str) -> Server {
    let sentinel = Server::prepare(program.into(), &["sentinel.conf", "--sentinel"]);
    fs::write(sentinel.folder().join("sentinel.conf"), file).unwrap();
    sentinel
}

/// The sentinels know the primary as `cache`.
pub struct Deployment {
    /// The first starts as the primary.
    pub servers: [Server; 3],
    /// They take a server for down after a second.
    pub sentinels: [Server; 3],
}

impl Deployment {
    /// Starts all six, and waits until each sentinel knows the others and the replicas.
    pub fn start(server: &Path, sentinels: [&Path; 3], quorum: usize) -> Self {
        let options = ["--repl-diskless-sync-delay", "0"];
        let servers = [(); 3].map(|()| Server::prepare(server.into(), &options).started());
        servers[1..].iter().for_each(|replica| replica.follow(&servers[0]));
        let file = format!(
            "sentinel monitor cache 127.0.0.1 {} {quorum}\n\
             sentinel down-after-milliseconds cache 1000\nsentinel failover-timeout cache 3000\n",
            servers[0].port()
        );
        let sentinels = sentinels.map(|program| prepare(program, &file).started());
        for mut client in sentinels.iter().map(Server::connect) {
            wait_until("the sentinel knows everybody", || {
                client.info("master0").ends_with("slaves=2,sentinels=3")
                    && !client.call("SENTINEL SENTINELS cache").contains("disconnected")
            });
        }
        Self { servers, sentinels }
    }

    /// Kills the first server. Returns which one all sentinels then name, and how long that took.
    pub fn fail_over(&mut self) -> (usize, Duration) {
        let mut clients = self.sentinels.each_ref().map(Server::connect);
        let (killed, mut successor) = (Instant::now(), None);
        self.servers[0].kill();
        wait_until("all sentinels name a new primary", || {
            let answers =
                clients.each_mut().map(|it| it.call("SENTINEL GET-MASTER-ADDR-BY-NAME cache"));
            let names = |answer: &String, at: usize| {
                answer.contains(&format!("\"{}\"", self.servers[at].port()))
            };
            successor = (1..3).find(|&at| answers.iter().all(|answer| names(answer, at)));
            successor.is_some()
        });
        (successor.unwrap(), killed.elapsed())
    }
}
