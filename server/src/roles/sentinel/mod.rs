//! The driver of the `sentinel` crate (book chapter 16).
//!
//! The driver owns the state machine, its sockets and the processes of its scripts. What it needs
//! from other parts of the server, it returns as an [`Event`] to `wiring/sentinel.rs`.
//! `succession.rs` is the other side: what a primary that sentinels watch does when it stops.

mod file;
mod scripts;
mod succession;

use std::ffi::OsStr;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::task::Poll;

use ae::Reactor;
use anyhow::{Context, anyhow, ensure};
use config::Config;
use networking::Resolver;
use nix::unistd::{AccessFlags, access};
use sentinel::{Action, Disk, LinkId, LogLevel, Sentinel, Time};

use self::file::lines_in_force;
use self::scripts::Scripts;
pub(crate) use self::succession::{Succession, sentinels_to_ask};
use super::links::{self, Links};
use crate::clock::Clock;
use crate::log::Log;
use crate::network::{Dialer, Network};
use crate::source::Source;

pub(crate) struct Driver {
    machine: Sentinel,
    links: Links<Sentinel>,
    scripts: Scripts,
}

/// What a sentinel needs from the rest of the server.
pub(crate) enum Event {
    /// Send a message, such as `+switch-master`, to the clients that subscribe to its channel.
    Publish { channel: &'static str, message: String },
    /// A host name has been looked up, so the requests that waited for it can be tried again.
    NameResolved,
    /// End the process, as `SENTINEL SIMULATE-FAILURE` has asked.
    Crash,
}

impl links::Machine for Sentinel {
    type LinkId = LinkId;

    const SOURCE: fn(usize) -> Source = Source::SentinelLink;

    fn number(link: LinkId) -> usize {
        link.number()
    }

    fn on_connected(&mut self, link: LinkId, local: IpAddr) {
        self.connected(link, local);
    }

    fn on_received(&mut self, link: LinkId, bytes: &[u8]) {
        self.received(link, bytes);
    }

    fn on_closed(&mut self, link: LinkId) {
        self.closed(link);
    }
}

/// A script's path, which like any other is relative to `dir`.
fn script_path(config: &Config, path: &[u8]) -> PathBuf {
    config.path(OsStr::from_bytes(path))
}

pub(crate) fn is_executable_script(config: &Config, path: &[u8]) -> bool {
    let path = script_path(config, path);
    path.is_file() && access(&path, AccessFlags::X_OK).is_ok()
}

fn time_of(clock: &Clock) -> Time {
    Time { uptime_ms: clock.uptime_ms() as u64, unix_ms: clock.unix_ms() as u64 }
}

fn log_at(log: &Log, level: LogLevel, line: &str) {
    match level {
        LogLevel::Notice => log.notice(line),
        LogLevel::Warning => log.warning(line),
        _ => log.verbose(line),
    }
}

impl Driver {
    /// Reads the saved state, and saves it once. That must succeed, because a sentinel that cannot
    /// save its vote must not start.
    pub(crate) fn open(
        config: &Config,
        log: &Log,
        clock: &Clock,
        disk: &mut impl Disk,
        seed: u64,
    ) -> anyhow::Result<Box<Self>> {
        let path = config.origin.file.as_ref();
        let path = path.context("Sentinel needs config file on disk to save state. Exiting...")?;
        let not_writable = |reason| {
            format!("Sentinel config file {} is not writable: {reason}. Exiting...", path.display())
        };
        access(path, AccessFlags::W_OK).map_err(|error| anyhow!(not_writable(error.desc())))?;

        let lines = lines_in_force(&config.origin.sentinel_lines, log);
        let statements: Vec<_> = lines.iter().map(|it| it.arguments.clone()).collect();
        let mut machine = Sentinel::new(&statements, disk, seed, time_of(clock))
            .map_err(|error| lines[error.index()].error(error.to_string()))?;
        machine.set_service(config.replication_port(), config.requirepass.as_deref());
        ensure!(machine.save(disk).is_ok(), not_writable("saving it failed"));
        Ok(Box::new(Self { machine, links: Links::new(), scripts: Scripts::default() }))
    }

    pub(crate) fn machine(&self) -> &Sentinel {
        &self.machine
    }

    /// The state machine, after it has been told the time.
    pub(crate) fn updated_machine(&mut self, clock: &Clock) -> &mut Sentinel {
        self.machine.set_time(time_of(clock));
        &mut self.machine
    }

    /// How long the next poll may wait, as far as the sentinel goes.
    pub(crate) fn until_work_ms(&self, uptime_ms: i64) -> i64 {
        if self.links.has_work() { 0 } else { self.machine.next_tick_ms() as i64 - uptime_ms }
    }

    /// The reactor has reported an event of a link's socket.
    pub(crate) fn notice_link(&mut self, number: usize, event: ae::Event) {
        self.links.notice(number, event);
    }

    /// Gives the state machine the address of `host`, if the resolver has an answer, and returns
    /// whether it had.
    pub(crate) fn look_up(&mut self, host: &str, resolver: &mut Resolver, clock: &Clock) -> bool {
        let machine = self.updated_machine(clock);
        let Poll::Ready(found) = resolver.resolve(host, 0) else { return false };
        machine.resolved(host, found.ok().map(|addresses| addresses[0].ip()));
        true
    }

    /// Tells the state machine what has happened on its links and to its scripts, and lets it do
    /// what is due. [`next_event`](Self::next_event) then carries out its actions.
    pub(crate) fn advance(&mut self, clock: &Clock, reactor: &Reactor, disk: &mut impl Disk) {
        let Self { machine, links, scripts } = self;
        machine.set_time(time_of(clock));
        links.read(machine, reactor, drop);
        links.write(machine, reactor);
        scripts.collect(machine);
        machine.tick(disk);
    }

    /// Carries out the state machine's actions in order, up to the next one that concerns another
    /// part of the server.
    pub(crate) fn next_event(
        &mut self,
        config: &Config,
        log: &Log,
        clock: &Clock,
        network: &mut Network,
    ) -> Option<Event> {
        loop {
            let Self { machine, links, scripts } = self;
            match machine.poll_action()? {
                Action::Connect(link, address) => {
                    let dialer = Dialer::new(config, &network.tls.replication);
                    if let Err(error) = links.connect(link, address, dialer, &network.reactor) {
                        log.debug(format_args!("Unable to connect to {address}: {error}"));
                        machine.closed(link);
                    }
                }
                // It is written at once, since the next action may close the link or end the process.
                Action::Send(link, bytes) => {
                    links.queue(link, &bytes.into());
                    links.write(machine, &network.reactor);
                }
                Action::Close(link) => links.close(link, &network.reactor),
                Action::Resolve(host) => {
                    if self.look_up(&host, &mut network.resolver, clock) {
                        return Some(Event::NameResolved);
                    }
                }
                Action::Event { level, channel, message, .. } => {
                    log_at(log, level, &format!("{channel} {message}"));
                    return Some(Event::Publish { channel, message });
                }
                Action::Log(level, line) => log_at(log, level, &line),
                Action::RunScript(id, words) => scripts.run(id, &words, machine, config, log),
                Action::KillScript(id) => scripts.kill(id),
                Action::Crash => return Some(Event::Crash),
                other => log.warning(format_args!(
                    "Sentinel asked for {other:?}, which this server cannot do"
                )),
            }
        }
    }
}
