//! The cluster bus: its listeners, and the limits on its links.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use ae::{Event, Reactor};
use anyhow::{Context, ensure};
use cluster::{Cluster, LinkId};
use networking::Listener;
use networking::tls::Acceptor;

use crate::config::{Config, SetError};
use crate::log::Log;
use crate::roles::links::{self, Links};
use crate::server::Server;
use crate::serving::{Dialer, Source, listen_on_port};

/// How many connections one turn accepts before the clients get theirs.
const ACCEPTS_A_TURN: usize = 1000;

pub(super) struct Bus {
    listeners: Vec<Listener>,
    /// Connections may be waiting, and the reactor will not say so again.
    has_backlog: bool,
    pub(super) links: Links<Cluster>,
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
        })
    }

    #[inline]
    pub(super) fn has_work(&self) -> bool {
        self.has_backlog || self.links.has_work()
    }

    pub(super) fn connect(
        &mut self,
        id: LinkId,
        host: &str,
        port: u16,
        dialer: Dialer<'_>,
        reactor: &Reactor,
    ) -> io::Result<()> {
        let peer = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
        let peer = peer.ok_or(ErrorKind::AddrNotAvailable)?;
        self.links.connect(id, peer, dialer, reactor)
    }

    pub(super) fn accept(
        &mut self,
        machine: &mut Cluster,
        config: &Config,
        tls: Option<&Acceptor>,
        reactor: &Reactor,
        log: &Log,
    ) {
        for _ in 0..ACCEPTS_A_TURN {
            if !self.has_backlog {
                return;
            }
            let accepted = self.listeners.iter().find_map(|listener| listener.accept().transpose());
            self.has_backlog = matches!(accepted, Some(Ok(_)));
            let Some(accepted) = accepted else { return };
            let admitted = accepted.and_then(|(stream, peer)| {
                let ends = peer.socket().zip(stream.local_address());
                let (peer, local) = ends.ok_or(ErrorKind::NotConnected)?;
                // Nothing else would notice that a peer which only ever spoke on it has lost power.
                _ = stream
                    .set_keepalive(Duration::from_secs((config.cluster_node_timeout / 500).max(1)));
                let stream = match tls {
                    Some(acceptor) => stream.accept_tls(acceptor)?,
                    None => stream,
                };
                let id = machine.accepted(peer.ip(), local.ip());
                self.links.admit(id, stream, peer, reactor).inspect_err(|_| machine.closed(id))
            });
            if let Err(error) = admitted {
                log.verbose(format_args!("Error accepting cluster node: {error}"));
            }
        }
    }

    /// Gives up links whose peers stall or do not keep up, and retries an accept that failed.
    pub(super) fn tick(&mut self, machine: &mut Cluster, config: &Config, reactor: &Reactor) {
        self.has_backlog = true;
        let stalled = self.links.iter().filter(|(_, link)| config.has_stalled(link.stream()));
        for id in stalled.map(|(id, _)| id).collect::<Vec<_>>() {
            self.links.lose(id, machine, reactor);
        }
        let limit_bytes = config.cluster_link_sendbuf_limit;
        for (id, link) in self.links.iter().filter(|_| limit_bytes > 0) {
            if link.output().len() as u64 > limit_bytes {
                machine.overflowed(id, link.output().len());
            }
        }
    }
}

impl Server {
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
        driver.bus.listeners = listen(&self.config, &self.reactor, &self.log)
            .map_err(|error| SetError::failed("port", error.to_string()))?;
        Ok(())
    }
}
