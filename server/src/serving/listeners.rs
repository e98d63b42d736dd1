//! Listening, and letting a connection become a client.

use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use ae::Reactor;
use anyhow::{Context, bail};
use networking::{Address, Link, Listener, Stream};

use super::Source;
use super::protection::Neighbours;
use crate::clients::ClientFlags;
use crate::log::Log;
use crate::server::Server;
use config::{Config, ProtectedMode, SetError};

/// How many connections one turn accepts before the clients get theirs.
const ACCEPTS_A_TURN: usize = 1000;

const PROTECTED_MODE: &str = "-DENIED Redis is running in protected mode because protected mode is \
enabled and no password is set for the default user. In this mode connections are only accepted \
from the loopback interface. To accept others, set a password with 'requirepass' or an ACL rule. If \
the network is trusted, you may instead send 'CONFIG SET protected-mode no' over loopback, or start \
the server with '--protected-mode no'.\r\n";

const PRIVATE_MODE: &str = "-DENIED Redis is running in protected mode because 'protected-mode' is \
'private' and no password is set for the default user. In this mode connections are only accepted \
from private networks, this machine's own subnets and the servers that its configuration names. To \
accept others, set a password with 'requirepass' or an ACL rule. If the network is trusted, you may \
instead start the server with '--protected-mode no'.\r\n";

#[derive(Debug, Default)]
pub(crate) struct Listeners {
    tcp: Vec<Listener>,
    tls: Vec<Listener>,
    unix: Option<Listener>,
    /// Connections may be waiting, and the reactor will not say so again.
    has_backlog: bool,
    pub(super) neighbours: Neighbours,
}

fn resolve(config: &Config, host: &str, port: u16) -> io::Result<SocketAddr> {
    match host {
        "*" => Ok((Ipv4Addr::UNSPECIFIED, port).into()),
        "::*" => Ok((Ipv6Addr::UNSPECIFIED, port).into()),
        // As in Redis, only an address with a colon is IPv6.
        _ => {
            let found = config.origin.bind_addresses.get(host).cloned().transpose();
            let mut addresses = found.map_err(io::Error::other)?.into_iter().flatten();
            let address = addresses.find(|address| address.is_ipv6() == host.contains(':'));
            let mut address = address.ok_or(io::ErrorKind::AddrNotAvailable)?;
            address.set_port(port);
            Ok(address)
        }
    }
}

/// Listens on `port` at each `bind` address. One that starts with `-` may be missing.
pub(crate) fn listen_on_port(
    config: &Config,
    (port, kind): (u16, &str),
    (reactor, source): (&Reactor, Source),
    log: &Log,
) -> anyhow::Result<Vec<Listener>> {
    let mut listeners = Vec::new();
    for entry in config.bind.iter().filter(|_| port != 0) {
        let host = entry.strip_prefix('-').unwrap_or(entry);
        match resolve(config, host, port)
            .and_then(|address| Listener::tcp(address, config.tcp_backlog))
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
                    bail!("Failed listening on port {port} ({kind}), aborting.");
                }
            }
        }
    }
    listeners.iter().try_for_each(|listener| reactor.register(listener, source.token()))?;
    Ok(listeners)
}

/// The refusal of a `CONFIG SET` that changed the port directive `name`, or else `bind`.
pub(crate) fn cannot_move(name: &str, is_port_changed: bool) -> SetError {
    match is_port_changed {
        true => SetError::failed(name, "Unable to listen on this port. Check server logs."),
        false => SetError::failed("bind", "Failed to bind to specified addresses."),
    }
}

impl Listeners {
    pub(crate) fn open(config: &Config, reactor: &Reactor, log: &Log) -> anyhow::Result<Self> {
        let mut listeners = Self::default();
        let watcher = (reactor, Source::Listener);
        listeners.tcp = listen_on_port(config, (config.port, "tcp"), watcher, log)?;
        listeners.tls = listen_on_port(config, (config.tls_port, "tls"), watcher, log)?;
        if let Some(path) = config.unixsocket.as_ref().map(|path| config.path(path)) {
            let mode = Some(config.unixsocketperm).filter(|&mode| mode != 0);
            let listener = Listener::unix(&path, mode, config.tcp_backlog)
                .with_context(|| format!("Failed opening Unix socket {}", path.display()))?;
            reactor.register(listeners.unix.insert(listener), Source::Listener.token())?;
        }
        if listeners.iter().next().is_none() {
            bail!("Configured to not listen anywhere, exiting.");
        }
        Ok(listeners)
    }

    pub(crate) fn reopen_if_changed(
        &mut self,
        old: &Config,
        new: &Config,
        reactor: &Reactor,
        log: &Log,
    ) -> Result<(), SetError> {
        let mut ports = [
            (&mut self.tcp, "port", old.port, (new.port, "tcp")),
            (&mut self.tls, "tls-port", old.tls_port, (new.tls_port, "tls")),
        ]
        .map(|port| (port.2 != port.3.0 || old.bind != new.bind).then_some(port));
        // One may be moving to where the other was.
        ports.iter_mut().flatten().for_each(|(listeners, ..)| listeners.clear());
        for (listeners, name, old_port, port) in ports.into_iter().flatten() {
            *listeners = listen_on_port(new, port, (reactor, Source::Listener), log)
                .map_err(|_| cannot_move(name, old_port != port.0))?;
        }
        Ok(())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Listener> {
        self.tcp.iter().chain(&self.unix).chain(&self.tls)
    }

    /// The kinds that are open, as the log names them.
    pub(crate) fn kinds(&self) -> impl Iterator<Item = &'static str> {
        let counts =
            [("tcp", self.tcp.len()), ("unix", self.unix.iter().len()), ("tls", self.tls.len())];
        counts.into_iter().filter(|&(_, count)| count > 0).map(|(kind, _)| kind)
    }

    /// The next connection, and whether it is to speak TLS.
    fn accept(&self) -> Option<(io::Result<(Stream, Address)>, bool)> {
        let plain = self.tcp.iter().chain(&self.unix).map(|listener| (listener, false));
        let mut all = plain.chain(self.tls.iter().map(|listener| (listener, true)));
        all.find_map(|(listener, is_tls)| Some((listener.accept().transpose()?, is_tls)))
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
            let accepted = self.listeners.accept();
            self.listeners.has_backlog = matches!(accepted, Some((Ok(_), _)));
            match accepted {
                Some((Ok((stream, peer)), false)) => self.admit_connection(stream, peer),
                Some((Ok((stream, peer)), true)) => {
                    if let Some(Ok(stream)) =
                        self.tls.clients.as_ref().map(|it| stream.accept_tls(it))
                    {
                        self.admit_connection(stream, peer);
                    }
                }
                // Most likely descriptors have run out. The cron tries again each second.
                Some((Err(error), _)) => {
                    self.log.warning(format_args!("Accepting client connection: {error}"))
                }
                None => {}
            }
        }
    }

    fn admit_connection(&mut self, mut stream: Stream, peer: Address) {
        let is_full = self.clients.len() + self.cluster_connections() >= self.config.maxclients;
        let refusal = if is_full {
            Some("-ERR max number of clients reached\r\n")
        } else if !self.is_protected_from(&peer) {
            None
        } else if self.config.protected_mode == ProtectedMode::Private {
            Some(PRIVATE_MODE)
        } else {
            Some(PROTECTED_MODE)
        };
        if let Some(refusal) = refusal {
            self.stats.connections_rejected += 1;
            if !stream.is_tls() {
                // The socket's buffer is empty, so this is sent or nothing would be.
                let _ = stream.write(refusal.as_bytes());
                return;
            } else if is_full {
                // It could be told only after a handshake, for which it would need a place.
                return;
            }
        } else {
            self.log.verbose(format_args!("Accepted {peer}"));
            self.stats.connections_received += 1;
        }
        if self.config.tcp_keepalive > 0 {
            let _ = stream.set_keepalive(Duration::from_secs(self.config.tcp_keepalive.into()));
        }
        let id = self.clients.add(Some(Link::new(stream, peer)), ClientFlags::empty());
        self.log_out(id);
        let link = self.clients[id].link.as_ref();
        if let Some(Err(error)) =
            link.map(|link| self.reactor.register(link.stream(), Source::Client(id).token()))
        {
            self.log
                .warning(format_args!("Error registering fd event for the new client: {error}"));
            self.clients.close(id);
        } else if let Some(refusal) = refusal {
            self.clients.send(id, |output| output.raw(refusal.as_bytes()));
            self.clients.close_after_reply(id);
        }
    }
}
