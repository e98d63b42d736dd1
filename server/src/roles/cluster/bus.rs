//! The sockets of the cluster bus.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind, Read};
use std::mem;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use ae::{Event, Reactor};
use anyhow::{Context, ensure};
use bytes::Bytes;
use cluster::{Cluster, LinkId};
use networking::tls::Acceptor;
use networking::{Address, Link, Listener, Stream};

use crate::config::{Config, SetError};
use crate::log::Log;
use crate::server::Server;
use crate::serving::{Dialer, Source, listen_on_port};

const READ_LEN: usize = 64 * 1024;
/// How many connections one turn accepts before the clients get theirs.
const ACCEPTS_A_TURN: usize = 1000;

/// Only the link's output is used: the state machine keeps what has come of a message.
struct BusLink {
    link: Link,
    is_connected: bool,
}

pub(super) struct Bus {
    listeners: Vec<Listener>,
    /// Connections may be waiting, and the reactor will not say so again.
    has_backlog: bool,
    links: BTreeMap<LinkId, BusLink>,
    to_read: BTreeSet<LinkId>,
    to_write: BTreeSet<LinkId>,
    buffer: Box<[u8]>,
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
            links: BTreeMap::new(),
            to_read: BTreeSet::new(),
            to_write: BTreeSet::new(),
            buffer: vec![0; READ_LEN].into(),
        })
    }

    #[inline]
    pub(super) fn has_work(&self) -> bool {
        self.has_backlog || !self.to_read.is_empty() || !self.to_write.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.links.len()
    }

    pub(super) fn waiting(&self, id: LinkId) -> usize {
        self.links.get(&id).map_or(0, |it| it.link.output().len())
    }

    pub(super) fn memory_usage(&self) -> usize {
        self.links.values().map(|it| size_of::<BusLink>() + it.link.output().memory_usage()).sum()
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
        self.add(id, dialer.dial(peer)?, peer, false, reactor)
    }

    fn add(
        &mut self,
        id: LinkId,
        mut stream: Stream,
        peer: SocketAddr,
        is_connected: bool,
        reactor: &Reactor,
    ) -> io::Result<()> {
        stream.register(reactor, Source::ClusterLink(id).token())?;
        self.links
            .insert(id, BusLink { link: Link::new(stream, Address::Tcp(peer)), is_connected });
        Ok(())
    }

    pub(super) fn close(&mut self, id: LinkId, reactor: &Reactor) {
        if let Some(BusLink { mut link, .. }) = self.links.remove(&id) {
            _ = link.stream_mut().deregister(reactor).and(link.stream_mut().shutdown());
        }
    }

    pub(super) fn queue(&mut self, id: LinkId, bytes: &Bytes) {
        if let Some(BusLink { link, .. }) = self.links.get_mut(&id) {
            link.output_mut().raw_shared(bytes);
            link.output_mut().seal();
            self.to_write.insert(id);
        }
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
                self.add(id, stream, peer, true, reactor).inspect_err(|_| machine.closed(id))
            });
            if let Err(error) = admitted {
                log.verbose(format_args!("Error accepting cluster node: {error}"));
            }
        }
    }

    /// Reads once from each link that may have something.
    pub(super) fn read(&mut self, machine: &mut Cluster, reactor: &Reactor, log: &Log) {
        for id in mem::take(&mut self.to_read) {
            match self.read_once(id, machine) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) if error.kind() == ErrorKind::Interrupted => _ = self.to_read.insert(id),
                Err(error) => {
                    log.verbose(format_args!("I/O error reading from node link: {error}"));
                    self.lose(id, machine, reactor);
                }
            }
        }
    }

    fn read_once(&mut self, id: LinkId, machine: &mut Cluster) -> io::Result<()> {
        let Some(BusLink { link, is_connected }) = self.links.get_mut(&id) else { return Ok(()) };
        if !*is_connected {
            if !link.stream_mut().is_connected()? {
                return Ok(());
            }
            *is_connected = true;
            self.to_write.insert(id);
            machine.connected(id);
        }
        match link.stream_mut().read(&mut self.buffer)? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            len => machine.receive(id, &self.buffer[..len]),
        }
        self.to_read.insert(id);
        Ok(())
    }

    #[inline]
    pub(super) fn write(&mut self, machine: &mut Cluster, reactor: &Reactor) {
        for id in mem::take(&mut self.to_write) {
            let Some(BusLink { link, is_connected: true }) = self.links.get_mut(&id) else {
                continue;
            };
            if link.write().is_err() {
                self.lose(id, machine, reactor);
            } else if link.output().is_empty() {
                // A node may have two thousand links, each idle for seconds.
                link.output_mut().shrink_to(0);
            } else if link.is_writable() {
                self.to_write.insert(id);
            }
        }
    }

    fn lose(&mut self, id: LinkId, machine: &mut Cluster, reactor: &Reactor) {
        self.close(id, reactor);
        machine.closed(id);
    }

    /// Gives up links whose peers stall or do not keep up, and retries an accept that failed.
    pub(super) fn tick(&mut self, machine: &mut Cluster, config: &Config, reactor: &Reactor) {
        self.has_backlog = true;
        let stalled = self.links.iter().filter(|(_, it)| config.has_stalled(it.link.stream()));
        for id in stalled.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.lose(id, machine, reactor);
        }
        let limit_bytes = config.cluster_link_sendbuf_limit;
        for (&id, BusLink { link, .. }) in self.links.iter().filter(|_| limit_bytes > 0) {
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

    pub(crate) fn notice_bus_link(&mut self, id: LinkId, event: Event) {
        let Some(bus) = self.cluster.as_mut().map(|driver| &mut driver.bus) else { return };
        let Some(BusLink { link, is_connected }) = bus.links.get_mut(&id) else { return };
        link.notice(event);
        match event {
            Event::Writable(_) if *is_connected && link.stream().handshake_age().is_none() => {
                bus.to_write.insert(id)
            }
            _ => bus.to_read.insert(id),
        };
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
