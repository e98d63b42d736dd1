//! The beginning of a client, and its end.

use std::io::Write;
use std::mem;
use std::net::IpAddr;
use std::time::Duration;

use config::ProtectedMode;
use networking::{Address, Link, Stream};

use crate::clients::{ClientFlags, ClientId, Closure, Reason};
use crate::network::Protection;
use crate::server::Server;
use crate::wiring::{delete_unconfirmed_keys, give_up_arrival};

/// Output of more than this is freed on another thread, so that it holds up no other client.
const OUTPUT_FREED_HERE_MAX: usize = 64 << 20;

#[doc(alias("acceptTcpHandler", "connSocketAcceptHandler"))]
#[inline]
pub(super) fn accept_clients(server: &mut Server) {
    let config = &server.config;
    let mut quotas =
        [config.max_new_connections_per_cycle, config.max_new_tls_connections_per_cycle];
    while server.network.listeners.has_backlog()
        && let Some((stream, peer)) =
            server.network.listeners.accept(&mut quotas, &server.network.tls, &server.log)
    {
        admit_connection(server, stream, peer);
    }
}

#[doc(alias = "acceptCommonHandler")]
fn admit_connection(server: &mut Server, mut stream: Stream, peer: Address) {
    let bus_links = server.cluster.as_ref().map_or(0, |cluster| cluster.connection_count());
    let is_full = server.clients.len() + bus_links >= server.config.maxclients;
    let refusal = if is_full {
        Some("-ERR max number of clients reached\r\n")
    } else if server.is_protected_from(&peer) {
        Some(Protection::refusal(server.config.protected_mode))
    } else {
        None
    };
    if let Some(refusal) = refusal {
        server.stats.connections_rejected += 1;
        if !stream.is_tls() {
            // The socket's buffer is empty, so this is sent or nothing would be.
            let _ = stream.write(refusal.as_bytes());
            return;
        } else if is_full {
            // It could be told only after a handshake, for which it would need a place.
            return;
        }
    } else {
        server.log.verbose(format_args!("Accepted {peer}"));
        server.stats.connections_received += 1;
    }
    if server.config.tcp_keepalive > 0 {
        let _ = stream.set_keepalive(Duration::from_secs(server.config.tcp_keepalive.into()));
    }
    let flags =
        if stream.is_tls() { ClientFlags::AWAITS_CERTIFICATE } else { ClientFlags::empty() };
    let (clients, link) = (&mut server.clients, Link::new(stream, peer));
    let (id, outcome) = clients.connect(link, flags, &mut server.links, &server.network.reactor);
    server.acl.log_out(clients, id);
    if let Err(error) = outcome {
        server.log.warning(format_args!("Error registering fd event for the new client: {error}"));
    } else if let Some(refusal) = refusal {
        clients.send(id, |output| output.raw(refusal.as_bytes()));
        clients.close_after_reply(id);
    }
}

impl Server {
    /// Whether protected mode turns a connection away.
    #[doc(alias = "protected_mode")]
    pub(crate) fn is_protected_from(&mut self, peer: &Address) -> bool {
        self.keeps_out(self.config.protected_mode, peer)
    }

    /// Whether it would, in `mode`.
    pub(crate) fn keeps_out(&mut self, mode: ProtectedMode, peer: &Address) -> bool {
        // No name is looked up here: a host counts with the address at which it was reached.
        let known_peers = || {
            let mut addresses = Vec::new();
            if let Some(upstream) = self.replication.machine().upstream() {
                addresses.extend(upstream.address().host.parse::<IpAddr>());
                let primaries = self.clients.iter().filter(|(_, it)| it.has(ClientFlags::PRIMARY));
                let sockets = primaries.filter_map(|(_, it)| it.connection.as_ref()?.peer.socket());
                addresses.extend(sockets.map(|socket| socket.ip()));
            }
            if let Some(sentinel) = &self.sentinel {
                addresses.extend(sentinel.machine().known_addresses());
            }
            if let Some(cluster) = &self.cluster {
                let nodes = cluster.machine().nodes();
                addresses.extend(nodes.flat_map(|node| node.address().ip.parse::<IpAddr>()));
            }
            addresses
        };
        !self.acl.users().default_has_password()
            && self.network.protection.keeps_out(mode, peer, self.clock.uptime_ms(), known_peers)
    }

    #[inline]
    pub(crate) fn free_closed_clients(&mut self) {
        while let Some((id, closure)) = self.clients.next_to_free() {
            let client = || self.clients.describe_for(&self.log, id, &self.clock);
            match closure {
                Closure::Ordinary => {}
                Closure::OutputLimit => {
                    self.stats.output_limit_disconnections += 1;
                    self.log.warning(format_args!(
                        "Client {} closed for overcoming of output buffer limits.",
                        client()
                    ));
                }
                Closure::Evicted => {
                    self.stats.evicted_clients += 1;
                    self.log.notice(format_args!("Evicting client: {}", client()));
                }
            }
            self.free_client(id);
        }
    }

    /// Takes a client out of every table that holds its id, and drops it.
    #[doc(alias = "freeClient")]
    pub(crate) fn free_client(&mut self, id: ClientId) {
        if let Some(Reason::Arrival(arrival)) = self.clients.unblock(id).map(|it| it.reason) {
            give_up_arrival(self, id, &arrival);
        }
        self.clients.end_transaction(id);
        self.messaging.forget(&mut self.clients, id);
        self.forget_peer(id);
        self.links.remove(id, &self.network.reactor);
        let Some(mut client) = self.clients.remove(id) else { return };
        let bytes = client.output.memory_usage() - client.output.shared_bytes();
        if bytes > OUTPUT_FREED_HERE_MAX {
            self.keyspace.disposal_mut().hand_over(mem::take(&mut client.output), 0, bytes);
        }
        if self.nesting.is_idle() {
            delete_unconfirmed_keys(self);
        }
    }
}
