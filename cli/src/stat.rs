//! `--stat`: a line of figures every second, of one server or of a cluster's primaries together.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use object::number::human_bytes;
use serde_json::json;

use crate::info::Info;
use crate::options::Options;
use crate::output::{complain, say};
use crate::servers::{Layout, Server, note_if_node};
use crate::target::Target;

const LINES_PER_HEADING: i64 = 20;
const REPLY_TIME_MAX: Duration = Duration::from_secs(10);

struct Source {
    /// Any of these can say where the servers are. The user's own comes first.
    entries: Vec<Target>,
    /// Empty after a failure.
    servers: Vec<Server>,
}

impl Source {
    fn connect(&mut self, options: &Options) -> Result<()> {
        let mut entry = Server::open(self.entries[0].clone());
        for other in &self.entries[1..] {
            entry = entry.or_else(|error| Server::open(other.clone()).or(Err(error)));
        }
        let mut entry = entry?;
        self.servers = match Layout::if_wanted(&mut entry, options)? {
            Some(layout) => {
                self.entries.truncate(1);
                self.entries.extend(layout.members.iter().map(|member| layout.target_of(member)));
                layout.open_owners()?
            }
            None => vec![entry],
        };
        for server in &mut self.servers {
            server.connection.set_reply_timeout(Some(REPLY_TIME_MAX));
        }
        Ok(())
    }

    fn read(&mut self, options: &Options) -> Result<Vec<Info>> {
        if self.servers.is_empty() {
            self.connect(options)?;
        }
        let infos: Result<Vec<_>> = self.servers.iter_mut().map(|it| it.info("default")).collect();
        // A primary that has become a replica has a successor, which is found the next time.
        let is_outdated =
            |infos: &Vec<Info>| self.entries.len() > 1 && infos.iter().any(Info::is_replica);
        if infos.as_ref().map_or(true, is_outdated) {
            self.servers.clear();
        }
        infos
    }
}

pub(crate) fn run(target: Target, options: &Options) -> Result<()> {
    let mut source = Source { entries: vec![target], servers: Vec::new() };
    source.connect(options)?;
    if !options.has("c") {
        note_if_node(&mut source.servers[0], "-c adds up all primaries.");
    }
    let mut last_requests = None;
    for round in options.rounds() {
        if round > 0 {
            thread::sleep(options.get("i").unwrap_or(Duration::from_secs(1)));
        }
        let infos = match source.read(options) {
            // A watch without an end outlasts a restart.
            Err(error) if round > 0 && !options.is_given("r") => {
                complain!("{error:#}");
                last_requests = None;
                continue;
            }
            outcome => outcome?,
        };
        let sum = |name| infos.iter().map(|info| info.number(name)).sum::<u64>();
        let keys: u64 = infos.iter().map(Info::keys).sum();
        let (memory, clients) = (sum("used_memory"), sum("connected_clients"));
        let (blocked, connections) = (sum("blocked_clients"), sum("total_connections_received"));
        let requests = sum("total_commands_processed");
        let new = requests.saturating_sub(last_requests.replace(requests).unwrap_or(requests));
        let child = infos.iter().map(Info::activity).max().unwrap_or_default();
        if options.has("json") {
            let line = json!({
                "keys": keys, "memory_bytes": memory, "clients": clients, "blocked": blocked,
                "requests": requests, "new_requests": new, "connections": connections, "child": child,
            });
            say!("{line}");
        } else if options.has("csv") {
            if round == 0 {
                say!("keys,memory_bytes,clients,blocked,requests,new_requests,connections,child");
            }
            say!("{keys},{memory},{clients},{blocked},{requests},{new},{connections},{child}");
        } else {
            if round % LINES_PER_HEADING == 0 {
                say!(
                    "keys       mem      clients blocked requests               connections child"
                );
            }
            let (memory, requests) = (human_bytes(memory), format!("{requests} (+{new})"));
            say!(
                "{keys:<10} {memory:<8} {clients:<7} {blocked:<7} {requests:<22} {connections:<11} {child}"
            );
        }
    }
    Ok(())
}
