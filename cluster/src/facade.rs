//! What a node has clients told of it, where that is not how other nodes reach it.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::message::Extension;
use crate::node::{Flags, one_word};
use crate::{Node, Transport};

/// Valkey's `cluster-announce-client-*` and `availability-zone`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Facade {
    /// The address for clients that use IPv4.
    pub ipv4: Option<Ipv4Addr>,
    /// The address for clients that use IPv6.
    pub ipv6: Option<Ipv6Addr>,
    /// The port for clients, or 0.
    pub port: u16,
    /// The port for clients that use TLS, or 0.
    pub tls_port: u16,
    /// The zone, by which a client can choose a replica near to it. It may be empty.
    pub zone: String,
}

impl Facade {
    pub(crate) fn extensions(&self) -> impl Iterator<Item = Extension<'_>> {
        let all = [
            self.ipv4.map(Extension::ClientIpv4),
            self.ipv6.map(Extension::ClientIpv6),
            (self.port != 0).then_some(Extension::ClientPort(self.port)),
            (self.tls_port != 0).then_some(Extension::ClientTlsPort(self.tls_port)),
            (!self.zone.is_empty()).then_some(Extension::Zone(self.zone.as_bytes())),
        ];
        all.into_iter().flatten()
    }

    pub(crate) fn read(extensions: &[Extension<'_>]) -> Self {
        let mut facade = Self::default();
        for extension in extensions {
            match *extension {
                Extension::ClientIpv4(ip) => facade.ipv4 = Some(ip),
                Extension::ClientIpv6(ip) => facade.ipv6 = Some(ip),
                Extension::ClientPort(port) => facade.port = port,
                Extension::ClientTlsPort(port) => facade.tls_port = port,
                Extension::Zone(text) => facade.zone = one_word(text),
                _ => {}
            }
        }
        facade
    }
}

impl Node {
    /// Redis 8 gives the number of one of these extensions to a secret, which it would then replace.
    pub(crate) fn reads_facades(&self) -> bool {
        self.is_kermes || self.has(Flags::VALKEY)
    }

    /// The address that a client is told.
    pub(crate) fn ip_for(&self, transport: Transport) -> String {
        let ip = match transport {
            Transport::Plain | Transport::Tls => self.facade.ipv4.map(|ip| ip.to_string()),
            Transport::PlainOverIpv6 | Transport::TlsOverIpv6 => {
                self.facade.ipv6.map(|ip| ip.to_string())
            }
        };
        ip.unwrap_or_else(|| self.address.ip.clone())
    }

    /// The port that a client is told, if it uses TLS or if it does not.
    pub(crate) fn port_for(&self, has_tls: bool) -> u16 {
        match if has_tls { self.facade.tls_port } else { self.facade.port } {
            0 => self.address.client_port(has_tls),
            port => port,
        }
    }
}
