//! The sockets that listen for clients.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use ae::Reactor;
use anyhow::{Context, bail};
use config::{Config, SetError};
use networking::{Address, Listener, Resolver, Stream};
use nix::unistd::Group;

use super::Tls;
use crate::log::Log;
use crate::source::Source;

#[derive(Debug, Default)]
pub(crate) struct Listeners {
    tcp: Vec<Listener>,
    tls: Vec<Listener>,
    unix: Option<Listener>,
    /// Connections may be waiting, and the reactor will not say so again.
    has_backlog: bool,
}

/// The host in an entry of `bind`, unless it stands for all addresses.
pub(crate) fn bind_host(entry: &str) -> Option<&str> {
    Some(entry.strip_prefix('-').unwrap_or(entry)).filter(|host| !matches!(*host, "*" | "::*"))
}

/// Notes in `config` what the names in `bind` stand for.
pub(crate) fn resolve_bind(config: &mut Config, resolver: &mut Resolver, patience: Duration) {
    let hosts = config.bind.iter().filter_map(|entry| bind_host(entry));
    let mut resolve = |host| resolver.resolve_now(host, 0, patience).map_err(|it| it.to_string());
    config.origin.bind_addresses = hosts.map(|host| (host.into(), resolve(host))).collect();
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

fn give_to_group(path: &Path, name: &str) -> anyhow::Result<()> {
    let group = Group::from_name(name)?.context("There is no such group")?;
    Ok(std::os::unix::fs::lchown(path, None, Some(group.gid.as_raw()))?)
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
            if let Some(name) = &config.unixsocketgroup {
                give_to_group(&path, name)
                    .with_context(|| format!("Cannot use 'unixsocketgroup {name}'"))?;
            }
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
        let is_moved = |old_port, new_port| old_port != new_port || old.bind != new.bind;
        let (tcp_moves, tls_moves) =
            (is_moved(old.port, new.port), is_moved(old.tls_port, new.tls_port));
        // Both are closed first, since one may be moving to where the other was.
        if tcp_moves {
            self.tcp.clear();
        }
        if tls_moves {
            self.tls.clear();
        }
        let watcher = (reactor, Source::Listener);
        if tcp_moves {
            self.tcp = listen_on_port(new, (new.port, "tcp"), watcher, log)
                .map_err(|_| cannot_move("port", old.port != new.port))?;
        }
        if tls_moves {
            self.tls = listen_on_port(new, (new.tls_port, "tls"), watcher, log)
                .map_err(|_| cannot_move("tls-port", old.tls_port != new.tls_port))?;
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

    /// The next connection, if one is waiting. It speaks TLS if it came to `tls-port`. `quotas` say
    /// how many more may be taken without TLS and with it.
    pub(crate) fn accept(
        &mut self,
        quotas: &mut [usize; 2],
        tls: &Tls,
        log: &Log,
    ) -> Option<(Stream, Address)> {
        let plain = self.tcp.iter().chain(&self.unix).map(|listener| (listener, false));
        let all = plain.chain(self.tls.iter().map(|listener| (listener, true)));
        let accepted = all
            .filter(|&(_, is_tls)| quotas[usize::from(is_tls)] > 0)
            .find_map(|(listener, is_tls)| Some((listener.accept().transpose()?, is_tls)));
        self.has_backlog = accepted.as_ref().map_or(quotas.contains(&0), |it| it.0.is_ok());
        let (outcome, is_tls) = accepted?;
        quotas[usize::from(is_tls)] -= 1;
        match (outcome, is_tls) {
            (Ok(connection), false) => Some(connection),
            (Ok((stream, peer)), true) => {
                Some((stream.accept_tls(tls.clients.as_ref()?).ok()?, peer))
            }
            // Most likely descriptors have run out. The cron tries again each second.
            (Err(error), _) => {
                log.warning(format_args!("Accepting client connection: {error}"));
                None
            }
        }
    }

    pub(crate) fn notice_backlog(&mut self) {
        self.has_backlog = true;
    }

    #[inline]
    pub(crate) fn has_backlog(&self) -> bool {
        self.has_backlog
    }
}
