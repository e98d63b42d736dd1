//! Sentinel mode (book chapter 16): the `sentinel` crate's clock, file, sockets and processes.

mod file;
mod scripts;
mod succession;

use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::task::Poll;
use std::{ffi, process};

use ae::Event;
use anyhow::{Context, anyhow, ensure};
use nix::unistd::{AccessFlags, access};
use rand::Rng;
use sentinel::{Action, Disk, LinkId, LogLevel, Sentinel, Time};

use self::file::{ConfigFile, lines_in_force};
use self::scripts::Scripts;
pub(crate) use self::succession::Succession;
use super::links::{self, Links};
use crate::network::Dialer;
use crate::server::Server;
use crate::source::Source;
use command::Arg;
use config::Config;
use observe::Report;
use pubsub::Topic;

/// The status with which `SENTINEL SIMULATE-FAILURE` ends the process.
const CRASH_STATUS: i32 = 99;

pub(crate) struct Driver {
    pub(crate) machine: Sentinel,
    links: Links<Sentinel>,
    scripts: Scripts,
}

impl Driver {
    pub(crate) fn until_work_ms(&self, uptime_ms: i64) -> i64 {
        if self.links.has_work() { 0 } else { self.machine.next_tick_ms() as i64 - uptime_ms }
    }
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
    config.path(ffi::OsStr::from_bytes(path))
}

impl Server {
    /// Takes the place of loading the data. A sentinel that could not save its vote must not start.
    pub(crate) fn start_sentinel(&mut self) -> anyhow::Result<()> {
        self.remove_abandoned_files();
        let (seed, origin) = (self.rng.random(), &self.config.origin);
        let path = origin.file.as_ref();
        let path = path.context("Sentinel needs config file on disk to save state. Exiting...")?;
        let not_writable = |reason| {
            format!("Sentinel config file {} is not writable: {reason}. Exiting...", path.display())
        };
        access(path, AccessFlags::W_OK).map_err(|error| anyhow!(not_writable(error.desc())))?;

        let lines = lines_in_force(&origin.sentinel_lines, &self.log);
        let statements: Vec<_> = lines.iter().map(|it| it.arguments.clone()).collect();
        let mut machine = Sentinel::new(&statements, &ConfigFile(self), seed, self.sentinel_time())
            .map_err(|error| lines[error.index()].error(error.to_string()))?;
        machine.set_service(self.config.replication_port(), self.config.requirepass.as_deref());
        ensure!(machine.save(&mut ConfigFile(self)).is_ok(), not_writable("saving it failed"));
        self.sentinel =
            Some(Box::new(Driver { machine, links: Links::new(), scripts: Scripts::default() }));
        self.do_sentinel_work();
        Ok(())
    }

    fn sentinel_time(&self) -> Time {
        Time { uptime_ms: self.clock.uptime_ms() as u64, unix_ms: self.clock.unix_ms() as u64 }
    }

    /// Hands the state machine to a command, in sentinel mode. What follows is done later in the turn.
    pub(crate) fn with_sentinel<T>(
        &mut self,
        step: impl FnOnce(&mut Sentinel, &mut dyn Disk) -> T,
    ) -> Option<T> {
        let mut driver = self.sentinel.take()?;
        driver.machine.set_time(self.sentinel_time());
        let result = step(&mut driver.machine, &mut ConfigFile(self));
        self.sentinel = Some(driver);
        Some(result)
    }

    /// Whether a `SENTINEL` request has to be postponed until a name has been looked up.
    #[cold]
    pub(crate) fn awaits_lookup(&mut self, args: &[Arg<'_>]) -> bool {
        let args: Vec<_> = args[1..].iter().map(|arg| arg.bytes).collect();
        self.with_sentinel(|machine, _| machine.must_wait(&args)) == Some(true)
    }

    /// The resolver has had an answer.
    pub(crate) fn resolve_for_sentinel(&mut self, host: &str) {
        if let Some(mut driver) = self.sentinel.take() {
            driver.machine.set_time(self.sentinel_time());
            self.look_up_for_sentinel(&mut driver.machine, host);
            self.sentinel = Some(driver);
        }
    }

    fn look_up_for_sentinel(&mut self, machine: &mut Sentinel, host: &str) {
        if let Poll::Ready(found) = self.network.resolver.resolve(host, 0) {
            machine.resolved(host, found.ok().map(|addresses| addresses[0].ip()));
            self.clients.resume_postponed();
        }
    }

    pub(crate) fn notice_sentinel_link(&mut self, number: usize, event: Event) {
        self.sentinel.iter_mut().for_each(|driver| driver.links.notice(number, event));
    }

    #[inline]
    pub(crate) fn do_sentinel_work(&mut self) {
        if let Some(mut driver) = self.sentinel.take() {
            self.drive_sentinel(&mut driver);
            self.sentinel = Some(driver);
        }
    }

    fn drive_sentinel(&mut self, driver: &mut Driver) {
        let machine = &mut driver.machine;
        machine.set_time(self.sentinel_time());
        driver.links.read(machine, &self.network.reactor, drop);
        driver.links.write(machine, &self.network.reactor);
        driver.scripts.collect(machine);
        machine.tick(&mut ConfigFile(self));
        while let Some(action) = driver.machine.poll_action() {
            self.act_as_sentinel(driver, action);
        }
    }

    fn act_as_sentinel(&mut self, driver: &mut Driver, action: Action) {
        let Driver { machine, links, scripts } = driver;
        match action {
            Action::Connect(link, address) => {
                let dialer = Dialer::new(&self.config, &self.network.tls.replication);
                if let Err(error) = links.connect(link, address, dialer, &self.network.reactor) {
                    self.log.debug(format_args!("Unable to connect to {address}: {error}"));
                    machine.closed(link);
                }
            }
            // It is written at once, since the next action may close the link or end the process.
            Action::Send(link, bytes) => {
                links.queue(link, &bytes.into());
                links.write(machine, &self.network.reactor);
            }
            Action::Close(link) => links.close(link, &self.network.reactor),
            Action::Resolve(host) => self.look_up_for_sentinel(machine, &host),
            Action::Event { level, channel, message, .. } => {
                self.log_at(level, &format!("{channel} {message}"));
                let (channel, message) = (channel.as_bytes(), message.as_bytes());
                self.messaging.publish(&mut self.clients, Topic::Channel, channel, message);
            }
            Action::Log(level, line) => self.log_at(level, &line),
            Action::RunScript(id, words) => {
                scripts.run(id, &words, machine, &self.config, &self.log)
            }
            Action::KillScript(id) => scripts.kill(id),
            Action::Crash => {
                self.log.warning("Sentinel CRASH because of SENTINEL simulate-failure");
                self.finish_turn();
                process::exit(CRASH_STATUS);
            }
            other => self
                .log
                .warning(format_args!("Sentinel asked for {other:?}, which this server cannot do")),
        }
    }

    fn log_at(&self, level: LogLevel, line: &str) {
        match level {
            LogLevel::Notice => self.log.notice(line),
            LogLevel::Warning => self.log.warning(line),
            _ => self.log.verbose(line),
        }
    }

    pub(crate) fn report_sentinel(&self, report: &mut Report) {
        if let Some(driver) = &self.sentinel {
            driver.machine.info(|name, value| report.field(name, value));
        }
    }
}
