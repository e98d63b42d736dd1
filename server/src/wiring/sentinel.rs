//! Joins the sentinel driver to the configuration file and the clients.
//!
//! The driver is taken out of the server while it runs, because saving its state reads the rest of
//! the server: the whole configuration file is rewritten.

use std::{io, process};

use pubsub::Topic;
use rand::Rng;
use sentinel::{Disk, Sentinel, Statement};

use crate::roles::sentinel::{Driver, Event, is_executable_script};
use crate::server::Server;

/// The status with which `SENTINEL SIMULATE-FAILURE` ends the process.
const CRASH_STATUS: i32 = 99;

/// The configuration file, as the place where a sentinel keeps its state.
struct ConfigFile<'a>(&'a Server);

impl Disk for ConfigFile<'_> {
    fn save(&mut self, statements: Vec<Statement>) -> io::Result<()> {
        let lines = statements.into_iter().map(|words| [vec!["sentinel".into()], words].concat());
        let (outcome, log) = (self.0.rewrite_config(false, lines), &self.0.log);
        match &outcome {
            Ok(()) => log.notice("Sentinel new configuration saved on disk"),
            Err(error) => log.warning(format_args!(
                "WARNING: Sentinel was not able to save the new configuration on disk!!!: {error}"
            )),
        }
        outcome
    }

    fn is_executable(&self, path: &[u8]) -> bool {
        is_executable_script(&self.0.config, path)
    }
}

impl Server {
    /// In sentinel mode, this takes the place of loading the data.
    pub(crate) fn start_sentinel(&mut self) -> anyhow::Result<()> {
        self.remove_abandoned_files();
        let seed = self.rng.random();
        let disk = &mut ConfigFile(self);
        self.sentinel = Some(Driver::open(&self.config, &self.log, &self.clock, disk, seed)?);
        self.do_sentinel_work();
        Ok(())
    }

    /// Lends the state machine to a command, or returns `None` outside sentinel mode. The actions
    /// that result are carried out later in the turn.
    pub(crate) fn with_sentinel<T>(
        &mut self,
        step: impl FnOnce(&mut Sentinel, &mut dyn Disk) -> T,
    ) -> Option<T> {
        let mut driver = self.sentinel.take()?;
        let result = step(driver.updated_machine(&self.clock), &mut ConfigFile(self));
        self.sentinel = Some(driver);
        Some(result)
    }

    /// The sentinel's part of a turn.
    #[inline]
    pub(crate) fn do_sentinel_work(&mut self) {
        if let Some(mut driver) = self.sentinel.take() {
            drive(self, &mut driver);
            self.sentinel = Some(driver);
        }
    }
}

fn drive(server: &mut Server, driver: &mut Driver) {
    driver.advance(&server.clock, &server.network.reactor, &mut ConfigFile(server));
    while let Some(event) =
        driver.next_event(&server.config, &server.log, &server.clock, &mut server.network)
    {
        match event {
            Event::Publish { channel, message } => {
                let (channel, message) = (channel.as_bytes(), message.as_bytes());
                server.messaging.publish(&mut server.clients, Topic::Channel, channel, message);
            }
            Event::NameResolved => server.clients.resume_postponed(),
            Event::Crash => {
                server.log.warning("Sentinel CRASH because of SENTINEL simulate-failure");
                server.suspend_lending();
                server.finish_turn();
                process::exit(CRASH_STATUS);
            }
        }
    }
}
