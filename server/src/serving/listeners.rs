//! Listening, and letting a connection become a client.

use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use ae::Reactor;
use anyhow::{Context, bail};
use networking::{Address, Link, Listener, Stream};

use super::Source;
use crate::clients::ClientFlags;
use crate::config::{Config, SetError};
use crate::log::Log;
use crate::server::Server;

/// How many connections one turn accepts before the clients get theirs.
const ACCEPTS_A_TURN: usize = 1000;

const PROTECTED_MODE: &str = "-DENIED Redis is running in protected mode because protected mode is \
enabled and no password is set for the default user. In this mode connections are only accepted \
from the loopback interface. To accept others, set a password with 'requirepass' or an ACL rule. If \
the network is trusted, you may instead send 'CONFIG SET protected-mode no' over loopback, or start \
the server with '--protected-mode no'.\r\n";

#[derive(Debug, Default)]
pub(crate) struct Listeners {
    tcp: Vec<Listener>,
    unix: Option<Listener>,
    /// Connections may be waiting, and the reactor will not say so again.
    has_backlog: bool,
}

fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    match host {
        "*" => Ok((Ipv4Addr::UNSPECIFIED, port).into()),
        "::*" => Ok((Ipv6Addr::UNSPECIFIED, port).into()),
        // As in Redis, only an address with a colon is IPv6.
        _ => (host, port)
            .to_socket_addrs()?
            .find(|address| address.is_ipv6() == host.contains(':'))
            .ok_or(io::ErrorKind::AddrNotAvailable.into()),
    }
}

/// Listens on `port` at each `bind` address. One that starts with `-` may be missing.
pub(crate) fn listen_on_port(
    config: &Config,
    port: u16,
    log: &Log,
) -> anyhow::Result<Vec<Listener>> {
    let mut listeners = Vec::new();
    for entry in config.bind.iter().filter(|_| port != 0) {
        let host = entry.strip_prefix('-').unwrap_or(entry);
        match resolve(host, port)
            .and_then(|address| Listener::tcp(address, config.tcp_backlog as i32))
        {
            Ok(listener) => listeners.push(listener),
            Err(error) => {
                log.warning(format_args!(
                    "Warning: Could not create server TCP listening socket {host}:{port}: {error}"
                ));
                let is_missing = host != entry && error.kind() == io::ErrorKind::AddrNotAvailable;
                if !is_missing
                    && !matches!(
                        error.raw_os_error(),
                        Some(libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT)
                    )
                {
                    bail!("Failed listening on port {port} (tcp), aborting.");
                }
            }
        }
    }
    Ok(listeners)
}

impl Listeners {
    pub(crate) fn open(config: &Config, reactor: &Reactor, log: &Log) -> anyhow::Result<Self> {
        let mut listeners = Self::default();
        listeners.open_tcp(config, reactor, log)?;
        if let Some(path) = config.unixsocket.as_ref().map(|path| config.path(path)) {
            let mode = Some(config.unixsocketperm).filter(|&mode| mode != 0);
            let listener = Listener::unix(&path, mode, config.tcp_backlog as i32)
                .with_context(|| format!("Failed opening Unix socket {}", path.display()))?;
            listeners.unix.insert(listener).register(reactor, Source::Listener.token())?;
        }
        if listeners.iter().next().is_none() {
            bail!("Configured to not listen anywhere, exiting.");
        }
        Ok(listeners)
    }

    fn open_tcp(&mut self, config: &Config, reactor: &Reactor, log: &Log) -> anyhow::Result<()> {
        self.tcp.clear();
        self.tcp = listen_on_port(config, config.port, log)?;
        Ok(self
            .tcp
            .iter_mut()
            .try_for_each(|listener| listener.register(reactor, Source::Listener.token()))?)
    }

    pub(crate) fn reopen_if_changed(
        &mut self,
        old: &Config,
        new: &Config,
        reactor: &Reactor,
        log: &Log,
    ) -> Result<(), SetError> {
        let refusal = if old.port != new.port {
            SetError::failed("port", "Unable to listen on this port. Check server logs.")
        } else if old.bind != new.bind {
            SetError::failed("bind", "Failed to bind to specified addresses.")
        } else {
            return Ok(());
        };
        self.open_tcp(new, reactor, log).map_err(|_| refusal)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Listener> {
        self.tcp.iter().chain(&self.unix)
    }

    pub(crate) fn notice_backlog(&mut self) {
        self.has_backlog = true;
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.has_backlog
    }
}

impl Server {
    #[inline]
    pub(super) fn accept_clients(&mut self) {
        for _ in 0..ACCEPTS_A_TURN {
            if !self.listeners.has_backlog {
                return;
            }
            let accepted = self.listeners.iter().find_map(|listener| listener.accept().transpose());
            self.listeners.has_backlog = matches!(accepted, Some(Ok(_)));
            match accepted {
                Some(Ok((stream, peer))) => self.admit_connection(stream, peer),
                // Most likely descriptors have run out. The cron tries again each second.
                Some(Err(error)) => {
                    self.log.warning(format_args!("Accepting client connection: {error}"))
                }
                None => {}
            }
        }
    }

    fn admit_connection(&mut self, mut stream: Stream, peer: Address) {
        let refusal = if self.clients.len() + self.cluster_connections() >= self.config.maxclients {
            Some("-ERR max number of clients reached\r\n")
        } else {
            (self.config.protected_mode && !self.acl.default_has_password() && !peer.is_local())
                .then_some(PROTECTED_MODE)
        };
        if let Some(refusal) = refusal {
            // The socket's buffer is empty, so this is sent or nothing would be.
            let _ = stream.write(refusal.as_bytes());
            self.stats.connections_rejected += 1;
            return;
        }
        self.log.verbose(format_args!("Accepted {peer}"));
        self.stats.connections_received += 1;
        if self.config.tcp_keepalive > 0 {
            let _ = stream.set_keepalive(Duration::from_secs(self.config.tcp_keepalive.into()));
        }
        let id = self.clients.add(Some(Link::new(stream, peer)), ClientFlags::empty());
        self.log_out(id);
        let link = self.clients[id].link.as_mut();
        if let Some(Err(error)) =
            link.map(|link| link.stream_mut().register(&self.reactor, Source::Client(id).token()))
        {
            self.log
                .warning(format_args!("Error registering fd event for the new client: {error}"));
            self.clients.close(id);
        }
    }
}
