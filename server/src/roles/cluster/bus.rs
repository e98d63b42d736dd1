//! The cluster bus: its listeners, how its links begin, and the limits on them.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::task::Poll;
use std::time::Duration;

use ae::{Event, Reactor};
use anyhow::{Context, ensure};
use bytes::Bytes;
use cluster::{Cluster, LinkId};
use networking::{Address, Listener, Stream};
use rand::rngs::OsRng;
use rand::{Rng, TryRngCore};

use super::Driver;
use crate::log::Log;
use crate::network::{Dialer, listen_on_port};
use crate::roles::links::{self, Links};
use crate::server::Server;
use crate::source::Source;
use config::{Config, SetError};

/// How many connections one turn accepts before the clients get theirs.
const ACCEPTS_A_TURN: usize = 1000;
/// A node that protected mode turns away tries again ten times a second, and is logged this often.
const REMINDER_MS: i64 = 60_000;

pub(super) struct Bus {
    listeners: Vec<Listener>,
    /// Connections may be waiting, and the reactor will not say so again.
    has_backlog: bool,
    pub(super) links: Links<Cluster>,
    /// The links to nodes that announce a name for their IP address, until it has been looked up.
    unresolved: BTreeMap<LinkId, Unresolved>,
    /// The names that the machine has asked about.
    sought: BTreeSet<String>,
    next_reminder_ms: i64,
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
            sought: BTreeSet::new(),
            next_reminder_ms: 0,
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

    fn next_connection(&mut self) -> Option<io::Result<(Stream, Address)>> {
        let listeners = self.listeners.iter().filter(|_| self.has_backlog);
        let accepted = listeners.into_iter().find_map(|listener| listener.accept().transpose());
        self.has_backlog = matches!(accepted, Some(Ok(_)));
        accepted
    }

    /// Gives up links whose peers stall or do not keep up, and retries an accept that failed.
    pub(super) fn tick(&mut self, machine: &mut Cluster, config: &Config, reactor: &Reactor) {
        self.has_backlog = true;
        let stalled = self
            .links
            .iter()
            .filter(|(_, link)| crate::network::has_stalled(link.stream(), config));
        for id in stalled.map(|(id, _)| id).collect::<Vec<_>>() {
            self.links.lose(id, machine, reactor);
        }
        let limit_bytes = config.cluster_link_sendbuf_limit;
        let open = self.links.iter().map(|(id, link)| (id, link.output().len()));
        let unresolved = self.unresolved.iter();
        let unresolved =
            unresolved.map(|(&id, link)| (id, link.output.iter().map(Bytes::len).sum()));
        for (id, len) in open.chain(unresolved).take_while(|_| limit_bytes > 0) {
            let waiting_len = len + machine.held_len(id);
            if waiting_len as u64 > limit_bytes {
                machine.overflowed(id, waiting_len);
            }
        }
    }
}

/// Gives the machine `masterauth`, which is also the password of the bus.
pub(super) fn set_password(machine: &mut Cluster, config: &Config) {
    machine.set_password(config.masterauth.as_deref(), OsRng.unwrap_err().random());
}

impl Server {
    pub(super) fn connect_to_node(&mut self, id: LinkId, host: String, port: u16) {
        self.dial_node(id, Unresolved { host, port, output: Vec::new() });
    }

    fn dial_node(&mut self, id: LinkId, link: Unresolved) {
        let Some(Driver { machine, bus, .. }) = self.cluster.as_deref_mut() else { return };
        let Poll::Ready(peers) = self.network.resolver.resolve(&link.host, link.port) else {
            bus.unresolved.insert(id, link);
            return;
        };
        let (Unresolved { host, port, output }, tls) = (link, &self.network.tls.to_nodes);
        let dialer = Dialer::new(&self.config, tls);
        match peers.and_then(|peers| bus.links.connect(id, peers[0], dialer, &self.network.reactor))
        {
            Ok(()) => output.iter().for_each(|bytes| bus.links.queue(id, bytes)),
            Err(error) => {
                self.log.debug(format_args!(
                    "Unable to connect to Cluster Node [{host}]:{port} -> {error}"
                ));
                machine.closed(id);
            }
        }
    }

    /// The machine wants to know where a lost node's host name leads.
    pub(super) fn seek_node(&mut self, host: String) {
        let Some(Driver { machine, bus, .. }) = self.cluster.as_deref_mut() else { return };
        match self.network.resolver.resolve(&host, 0) {
            Poll::Ready(found) => {
                let ips: Vec<_> = found.iter().flatten().map(SocketAddr::ip).collect();
                machine.resolved(&host, &ips);
            }
            Poll::Pending => _ = bus.sought.insert(host),
        }
    }

    /// The resolver has had an answer.
    pub(crate) fn resolve_for_cluster(&mut self, host: &str) {
        _ = self.cluster_machine();
        let Some(Driver { bus, is_started: true, .. }) = self.cluster.as_deref_mut() else {
            return;
        };
        let links: Vec<_> = bus.unresolved.extract_if(.., |_, link| link.host == host).collect();
        if let Some(host) = bus.sought.take(host) {
            self.seek_node(host);
        }
        links.into_iter().for_each(|(id, link)| self.dial_node(id, link));
        self.carry_out_cluster_actions(!self.nesting.is_idle());
    }

    /// Whether we are a replica whose primary has not answered on the bus, so that another node
    /// may have its address.
    pub(crate) fn doubts_primary_address(&self) -> bool {
        let machine = self.cluster.as_ref().map(|driver| &driver.machine);
        machine.is_some_and(|it| it.primary().is_some_and(|primary| !it.reaches(primary)))
    }

    pub(super) fn accept_nodes(&mut self) {
        for _ in 0..ACCEPTS_A_TURN {
            let bus = self.cluster.as_mut().map(|driver| &mut driver.bus);
            let Some(accepted) = bus.and_then(Bus::next_connection) else { return };
            if let Err(error) = accepted.and_then(|(stream, peer)| self.take_in_node(stream, &peer))
            {
                self.log.verbose(format_args!("Error accepting cluster node: {error}"));
            }
        }
    }

    fn take_in_node(&mut self, stream: Stream, peer: &Address) -> io::Result<()> {
        let (access, now_ms) = (self.bus_access(peer), self.clock.uptime_ms());
        let Some(Driver { machine, bus, .. }) = self.cluster.as_deref_mut() else { return Ok(()) };
        let (peer, local) =
            peer.socket().zip(stream.local_address()).ok_or(ErrorKind::NotConnected)?;
        if access == BusAccess::Closed {
            if now_ms >= bus.next_reminder_ms {
                bus.next_reminder_ms = now_ms + REMINDER_MS;
                self.log.warning(format_args!(
                    "Refusing the cluster bus link from {}: protected mode is on since there is no \
                     password, and that is neither a member's address nor a private one. To let it \
                     in, name it in a CLUSTER MEET on a member, or set requirepass and masterauth.",
                    peer.ip()
                ));
            }
            return Ok(());
        }
        // Nothing else would notice that a peer which only ever spoke on it has lost power.
        _ = stream
            .set_keepalive(Duration::from_secs((self.config.cluster_node_timeout / 500).max(1)));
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

    pub(crate) fn notice_bus_backlog(&mut self) {
        self.cluster.iter_mut().for_each(|driver| driver.bus.has_backlog = true);
    }

    pub(crate) fn notice_bus_link(&mut self, number: usize, event: Event) {
        self.cluster.iter_mut().for_each(|driver| driver.bus.links.notice(number, event));
    }

    /// The bus follows `port` and `bind`, or the node would announce a port on which nobody listens.
    pub(crate) fn move_bus_if_changed(&mut self, old: &Config) -> Result<(), SetError> {
        let is_changed =
            super::bus_port(old) != super::bus_port(&self.config) || old.bind != self.config.bind;
        let Some(driver) = self.cluster.as_mut().filter(|_| is_changed) else { return Ok(()) };
        driver.bus.listeners.clear();
        driver.bus.listeners = listen(&self.config, &self.network.reactor, &self.log)
            .map_err(|error| SetError::failed("port", error.to_string()))?;
        Ok(())
    }
}

/// What protected mode makes of a connection to the cluster bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BusAccess {
    Open,
    /// Members may speak, at whatever address. So a cluster on a private network stays whole.
    MembersOnly,
    Closed,
}

impl Server {
    pub(crate) fn bus_access(&mut self, peer: &networking::Address) -> BusAccess {
        if !self.is_protected_from(peer) {
            BusAccess::Open
        } else if !self.keeps_out(config::ProtectedMode::Private, peer) || self.is_meeting(peer) {
            BusAccess::MembersOnly
        } else {
            BusAccess::Closed
        }
    }

    fn is_meeting(&mut self, peer: &networking::Address) -> bool {
        let ip = peer.socket().map(|socket| socket.ip().to_canonical());
        self.cluster_machine().is_ok_and(|machine| ip.is_some_and(|ip| machine.is_meeting(ip)))
    }
}
