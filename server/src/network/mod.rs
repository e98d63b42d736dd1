//! The server's sockets. Nothing here knows what a request means.

mod demand;
mod lending;
mod links;
mod listeners;
mod metrics_port;
mod migration;
mod protection;
mod renewal;
mod tls;

use std::time::Duration;

use ae::Reactor;
use anyhow::Context as _;
use config::Config;
pub(crate) use demand::Window;
pub(crate) use links::{Connection, LinkState, Links, Received, Sent};
pub(crate) use listeners::{Listeners, bind_host, cannot_move, listen_on_port, resolve_bind};
pub(crate) use metrics_port::MetricsPort;
pub(crate) use migration::Target;
use networking::Resolver;
pub(crate) use protection::Protection;
pub(crate) use tls::{Dialer, Tls, has_stalled};

use crate::log::Log;

/// How long a command that cannot be postponed, as in a script, waits for a name that is new to us.
/// That is enough for `/etc/hosts` and a name server nearby.
pub(crate) const LOOKUP_PATIENCE: Duration = Duration::from_millis(20);

/// What any part needs to make or take a connection.
pub(crate) struct Network {
    pub(crate) reactor: Reactor,
    /// Its threads look up host names, so that the data thread never waits for one.
    pub(crate) resolver: Resolver,
    pub(crate) listeners: Listeners,
    pub(crate) tls: Tls,
    pub(crate) protection: Protection,
    pub(crate) migration_targets: migration::Targets,
}

impl Network {
    /// It does not listen yet. The names in `bind` are looked up, and noted in `config`.
    pub(crate) fn new(config: &mut Config) -> anyhow::Result<Self> {
        let tls = Tls::open(config)?;
        let reactor = Reactor::new().context("cannot create the event loop")?;
        let mut resolver = Resolver::new(reactor.waker());
        // There is no client yet who could be kept waiting.
        resolve_bind(config, &mut resolver, Duration::MAX);
        let (listeners, protection, migration_targets) = Default::default();
        Ok(Self { reactor, resolver, listeners, tls, protection, migration_targets })
    }

    pub(crate) fn listen(&mut self, config: &Config, log: &Log) -> anyhow::Result<()> {
        self.listeners = Listeners::open(config, &self.reactor, log)?;
        Ok(())
    }
}
