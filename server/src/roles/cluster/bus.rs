//! The cluster bus: its listeners, how its links are opened and accepted, and the limits on them.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::task::Poll;
use std::time::Duration;

use ae::Reactor;
use anyhow::{Context, ensure};
use bytes::Bytes;
use cluster::{Cluster, LinkId};
use config::{Config, SetError};
use networking::{Address, Listener, Stream};
use rand::rngs::OsRng;
use rand::{Rng, TryRngCore};

use super::{ClusterIo, Driver};
use crate::log::Log;
use crate::network::{Dialer, has_stalled, listen_on_port};
use crate::roles::links::{self, Links};
use crate::source::Source;

/// A node that protected mode refuses tries again ten times a second. It is logged only this often.
const REFUSAL_LOG_PERIOD_MS: i64 = 60_000;

/// What protected mode allows on a new connection to the bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BusAccess {
    Open,
    /// Only the cluster's members are heard on it, whatever their address. This keeps a cluster on a
    /// private network working.
    MembersOnly,
    Closed,
}

pub(super) struct Bus {
    listeners: Vec<Listener>,
    /// Connections may be waiting to be accepted, and the reactor will not report them again.
    pub(super) has_backlog: bool,
    pub(super) links: Links<Cluster>,
    /// The links that cannot be opened until the node's host name has been looked up.
    unresolved: BTreeMap<LinkId, Unresolved>,
    /// The host names that the state machine wants looked up, and that have no answer yet.
    pending_lookups: BTreeSet<String>,
    next_refusal_log_ms: i64,
}

struct Unresolved {
    host: String,
    port: u16,
    output: Vec<Bytes>,
}

impl links::Machine for Cluster {
    type LinkId = LinkId;

    const SOURCE: fn(usize) -> Source = Source::ClusterLink;

    fn number(link: LinkId) -> usize {
        link.number()
    }

    fn on_connected(&mut self, link: LinkId, _: IpAddr) {
        self.connected(link);
    }

    fn on_received(&mut self, link: LinkId, bytes: &[u8]) {
        self.received(link, bytes);
    }

    fn on_closed(&mut self, link: LinkId) {
        self.closed(link);
    }
}

fn listen(config: &Config, reactor: &Reactor, log: &Log) -> anyhow::Result<Vec<Listener>> {
    ensure!(
        super::client_port(config) != 0,
        "A cluster node needs a port: tls-port with tls-cluster, and port without."
    );
    let port = super::bus_port(config).context(
        "Redis port number too high. The cluster bus is 10,000 ports above it, so it must be 55535 \
         or less unless cluster-port is set.",
    )?;
    let listeners =
        listen_on_port(config, (port, "cluster"), (reactor, Source::ClusterListener), log)?;
    ensure!(
        !listeners.is_empty(),
        "No bind address is configured, but it is required for the Cluster bus."
    );
    Ok(listeners)
}

impl Bus {
    pub(super) fn open(config: &Config, reactor: &Reactor, log: &Log) -> anyhow::Result<Self> {
        Ok(Self {
            listeners: listen(config, reactor, log)?,
            has_backlog: true,
            links: Links::new(),
            unresolved: BTreeMap::new(),
            pending_lookups: BTreeSet::new(),
            next_refusal_log_ms: 0,
        })
    }

    #[inline]
    pub(super) fn has_work(&self) -> bool {
        self.has_backlog || self.links.has_work()
    }

    pub(super) fn queue(&mut self, id: LinkId, bytes: Bytes) {
        match self.unresolved.get_mut(&id) {
            Some(link) => link.output.push(bytes),
            None => self.links.queue(id, &bytes),
        }
    }

    pub(super) fn close(&mut self, id: LinkId, reactor: &Reactor) {
        self.unresolved.remove(&id);
        self.links.close(id, reactor);
    }

    /// Closes the links whose peers stall or read too slowly, and retries an accept that failed.
    fn tick(&mut self, machine: &mut Cluster, config: &Config, reactor: &Reactor) {
        self.has_backlog = true;
        let stalled = self.links.iter().filter(|(_, link)| has_stalled(link.stream(), config));
        for id in stalled.map(|(id, _)| id).collect::<Vec<_>>() {
            self.links.close_and_report(id, machine, reactor);
        }
        let limit_bytes = config.cluster_link_sendbuf_limit;
        if limit_bytes == 0 {
            return;
        }
        let open = self.links.iter().map(|(id, link)| (id, link.output().len()));
        let unresolved = self.unresolved.iter();
        let unresolved =
            unresolved.map(|(&id, link)| (id, link.output.iter().map(Bytes::len).sum()));
        for (id, len) in open.chain(unresolved) {
            let unsent_len = len + machine.held_len(id);
            if unsent_len as u64 > limit_bytes {
                machine.overflowed(id, unsent_len);
            }
        }
    }
}

/// Gives the state machine `masterauth`, which is also the password of the bus.
pub(super) fn set_password(machine: &mut Cluster, config: &Config) {
    machine.set_password(config.masterauth.as_deref(), OsRng.unwrap_err().random());
}

impl Driver {
    pub(crate) fn connection_count(&self) -> usize {
        self.bus.links.iter().len()
    }

    /// The memory of the bus's links and their buffers.
    pub(crate) fn links_memory_usage(&self) -> usize {
        self.bus.links.memory_usage() + self.machine.input_memory_usage()
    }

    /// Writes the reply to `CLUSTER LINKS`.
    pub(crate) fn write_links(&self, reply: &mut resp::Reply) {
        let unsent_len = |link| self.bus.links.unsent_len(link) + self.machine.held_len(link);
        self.machine.write_links(reply, unsent_len);
    }

    /// Accepts one connection, if any is waiting. It is to be passed to [`ClusterIo::admit`].
    pub(crate) fn accept(&mut self) -> Option<io::Result<(Stream, Address)>> {
        let bus = &mut self.bus;
        if !bus.has_backlog {
            return None;
        }
        let accepted = bus.listeners.iter().find_map(|listener| listener.accept().transpose());
        bus.has_backlog = matches!(accepted, Some(Ok(_)));
        accepted
    }
}

impl ClusterIo<'_> {
    pub(super) fn connect(&mut self, id: LinkId, host: String, port: u16) {
        self.dial(id, Unresolved { host, port, output: Vec::new() });
    }

    /// Opens a link, or puts it aside until its host name has been looked up.
    fn dial(&mut self, id: LinkId, link: Unresolved) {
        let (Driver { machine, bus, .. }, network) = (&mut *self.driver, &mut *self.network);
        let Poll::Ready(peers) = network.resolver.resolve(&link.host, link.port) else {
            bus.unresolved.insert(id, link);
            return;
        };
        let Unresolved { host, port, output } = link;
        let dialer = Dialer::new(self.config, &network.tls.to_nodes);
        match peers.and_then(|peers| bus.links.connect(id, peers[0], dialer, &network.reactor)) {
            Ok(()) => {
                for bytes in &output {
                    bus.links.queue(id, bytes);
                }
            }
            Err(error) => {
                self.log.debug(format_args!(
                    "Unable to connect to Cluster Node [{host}]:{port} -> {error}"
                ));
                machine.closed(id);
            }
        }
    }

    /// Looks up the host name of a node that does not answer, since the node may have moved.
    pub(super) fn look_up(&mut self, host: String) {
        match self.network.resolver.resolve(&host, 0) {
            Poll::Ready(found) => {
                let ips: Vec<_> = found.iter().flatten().map(SocketAddr::ip).collect();
                self.driver.machine.resolved(&host, &ips);
            }
            Poll::Pending => _ = self.driver.bus.pending_lookups.insert(host),
        }
    }

    /// Goes on with all that was waiting for the resolver's answer about `host`.
    pub(crate) fn finish_lookup(&mut self, host: &str) {
        let bus = &mut self.driver.bus;
        let links: Vec<_> = bus.unresolved.extract_if(.., |_, link| link.host == host).collect();
        if let Some(host) = bus.pending_lookups.take(host) {
            self.look_up(host);
        }
        for (id, link) in links {
            self.dial(id, link);
        }
    }

    /// Makes a link of a connection that was accepted, or closes it if `access` says so.
    pub(crate) fn admit(
        &mut self,
        stream: Stream,
        peer: &Address,
        access: BusAccess,
    ) -> io::Result<()> {
        let Driver { machine, bus, .. } = &mut *self.driver;
        let (Some(peer), Some(local)) = (peer.socket(), stream.local_address()) else {
            return Err(ErrorKind::NotConnected.into());
        };
        if access == BusAccess::Closed {
            let now_ms = self.clock.uptime_ms();
            if now_ms >= bus.next_refusal_log_ms {
                bus.next_refusal_log_ms = now_ms + REFUSAL_LOG_PERIOD_MS;
                self.log.warning(format_args!(
                    "Refusing the cluster bus link from {}: protected mode is on since there is no \
                     password, and that is neither a member's address nor a private one. To let it \
                     in, name it in a CLUSTER MEET on a member, or set requirepass and masterauth.",
                    peer.ip()
                ));
            }
            return Ok(());
        }
        // We send no pings on this link, so only keepalive can notice that its peer has lost power.
        let keepalive = Duration::from_secs((self.config.cluster_node_timeout / 500).max(1));
        _ = stream.set_keepalive(keepalive);
        let stream = match &self.network.tls.from_nodes {
            Some(acceptor) => stream.accept_tls(acceptor)?,
            None => stream,
        };
        let id = machine.accepted(peer.ip(), local.ip());
        if access == BusAccess::MembersOnly {
            machine.restrict(id);
        }
        bus.links.admit(id, stream, peer, &self.network.reactor).inspect_err(|_| machine.closed(id))
    }

    /// Gives the state machine what the other nodes have sent.
    pub(crate) fn read(&mut self) {
        let Driver { machine, bus, .. } = &mut *self.driver;
        bus.links.read(machine, &self.network.reactor, |error| {
            self.log.verbose(format_args!("I/O error reading from node link: {error}"));
        });
    }

    /// Does the periodic work of the bus and of the state machine.
    pub(crate) fn tick(&mut self) {
        let Driver { machine, bus, .. } = &mut *self.driver;
        bus.tick(machine, self.config, &self.network.reactor);
        machine.tick();
    }

    /// Moves the listeners after a change of `port` or `bind`. Otherwise the node would announce a
    /// port on which nobody listens.
    pub(crate) fn reopen_if_changed(&mut self, old: &Config) -> Result<(), SetError> {
        if super::bus_port(old) == super::bus_port(self.config) && old.bind == self.config.bind {
            return Ok(());
        }
        self.driver.bus.listeners.clear();
        self.driver.bus.listeners = listen(self.config, &self.network.reactor, self.log)
            .map_err(|error| SetError::failed("port", error.to_string()))?;
        Ok(())
    }
}
