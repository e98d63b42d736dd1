//! Protected mode: whose connections are turned away while the default user has no password.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use config::ProtectedMode;
use networking::Address;
use nix::sys::socket::SockaddrStorage;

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

/// Interfaces and peers are listed at most this often, however many connections come.
const NEIGHBOURS_FRESH_MS: i64 = 1000;

/// The ranges that the internet does not route.
const PRIVATE: [Subnet; 7] = [
    Subnet::v4([10, 0, 0, 0], 8),
    Subnet::v4([172, 16, 0, 0], 12),
    Subnet::v4([192, 168, 0, 0], 16),
    // Shared address space, which clouds and overlay networks use.
    Subnet::v4([100, 64, 0, 0], 10),
    // Link-local addresses.
    Subnet::v4([169, 254, 0, 0], 16),
    Subnet::v6(0xfe80, 10),
    // Unique local addresses.
    Subnet::v6(0xfc00, 7),
];

#[derive(Debug, Clone, Copy)]
struct Subnet {
    address: IpAddr,
    prefix_len: u32,
}

impl Subnet {
    const fn v4([a, b, c, d]: [u8; 4], prefix_len: u32) -> Self {
        Self { address: IpAddr::V4(Ipv4Addr::new(a, b, c, d)), prefix_len }
    }

    const fn v6(first: u16, prefix_len: u32) -> Self {
        Self { address: IpAddr::V6(Ipv6Addr::new(first, 0, 0, 0, 0, 0, 0, 0)), prefix_len }
    }

    fn of_host(address: IpAddr) -> Self {
        let address = address.to_canonical();
        Self { address, prefix_len: if address.is_ipv4() { 32 } else { 128 } }
    }

    /// A mask of zeros, which some tunnels have, would take in the whole internet.
    fn of_interface(address: IpAddr, mask: IpAddr) -> Self {
        let prefix_len = match mask {
            IpAddr::V4(mask) => mask.to_bits().leading_ones(),
            IpAddr::V6(mask) => mask.to_bits().leading_ones(),
        };
        if prefix_len == 0 { Self::of_host(address) } else { Self { address, prefix_len } }
    }

    fn contains(&self, address: IpAddr) -> bool {
        let common_len = match (self.address, address.to_canonical()) {
            (IpAddr::V4(own), IpAddr::V4(other)) => {
                (own.to_bits() ^ other.to_bits()).leading_zeros()
            }
            (IpAddr::V6(own), IpAddr::V6(other)) => {
                (own.to_bits() ^ other.to_bits()).leading_zeros()
            }
            _ => return false,
        };
        common_len >= self.prefix_len
    }
}

/// What `protected-mode private` admits besides the private ranges.
#[derive(Debug, Default)]
pub(crate) struct Protection {
    subnets: Vec<Subnet>,
    fresh_until_ms: i64,
}

fn interface_subnets() -> Vec<Subnet> {
    let ip_of = |address: SockaddrStorage| match address.as_sockaddr_in() {
        Some(address) => Some(IpAddr::V4(address.ip())),
        None => Some(IpAddr::V6(address.as_sockaddr_in6()?.ip())),
    };
    let interfaces = nix::ifaddrs::getifaddrs().into_iter().flatten();
    interfaces
        .filter_map(|it| Some(Subnet::of_interface(ip_of(it.address?)?, ip_of(it.netmask?)?)))
        .collect()
}

fn admits(mode: ProtectedMode, peer: &Address, neighbours: &[Subnet]) -> bool {
    match (mode, peer.socket()) {
        _ if peer.is_local() => true,
        (ProtectedMode::No, _) => true,
        (ProtectedMode::Private, Some(peer)) => {
            PRIVATE.iter().chain(neighbours).any(|subnet| subnet.contains(peer.ip()))
        }
        _ => false,
    }
}

impl Protection {
    /// Whether `mode` turns a connection from `peer` away. `known_peers` gives the servers that our
    /// files name, and is seldom called.
    pub(crate) fn keeps_out(
        &mut self,
        mode: ProtectedMode,
        peer: &Address,
        now_ms: i64,
        known_peers: impl FnOnce() -> Vec<IpAddr>,
    ) -> bool {
        if admits(mode, peer, &[]) {
            return false;
        }
        if mode == ProtectedMode::Private && now_ms >= self.fresh_until_ms {
            self.subnets = interface_subnets();
            self.subnets.extend(known_peers().into_iter().map(Subnet::of_host));
            self.fresh_until_ms = now_ms + NEIGHBOURS_FRESH_MS;
        }
        !admits(mode, peer, &self.subnets)
    }

    /// The error that a client gets when `mode` turns it away.
    pub(crate) fn refusal(mode: ProtectedMode) -> &'static str {
        if mode == ProtectedMode::Private { PRIVATE_MODE } else { PROTECTED_MODE }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ip: &str) -> Address {
        Address::Tcp((ip.parse::<IpAddr>().unwrap(), 1).into())
    }

    #[test]
    fn each_mode_admits_its_own_addresses() {
        let local = "127.0.0.1 127.9.9.9 ::1 ::ffff:127.0.0.1";
        let private = "10.0.0.0 10.255.255.255 172.16.0.1 172.31.255.255 192.168.0.1 100.64.0.0 \
                       100.127.255.255 169.254.0.1 fc00::1 fdff::1 fe80::1 ::ffff:10.0.0.1";
        let public = "9.255.255.255 11.0.0.0 172.15.255.255 172.32.0.0 192.169.0.0 100.63.255.255 \
                      100.128.0.0 192.0.2.1 2001:db8::1 fe00::1 a00::1 ::ffff:192.0.2.1 ::10.0.0.1";
        for (addresses, expected) in
            [(local, [true; 3]), (private, [false, true, true]), (public, [false, false, true])]
        {
            for ip in addresses.split_whitespace() {
                let modes = [ProtectedMode::Yes, ProtectedMode::Private, ProtectedMode::No];
                assert_eq!(modes.map(|mode| admits(mode, &at(ip), &[])), expected, "{ip}");
            }
        }
    }

    #[test]
    fn private_admits_the_subnets_of_interfaces_and_single_peers() {
        let ip = |text: &str| text.parse().unwrap();
        let neighbours = [
            Subnet::of_interface(ip("192.0.2.9"), ip("255.255.255.128")),
            Subnet::of_interface(ip("2001:db8:1::9"), ip("ffff:ffff:ffff:ffff::")),
            Subnet::of_interface(ip("203.0.113.1"), ip("0.0.0.0")),
            Subnet::of_host(ip("::ffff:198.51.100.7")),
        ];
        for inside in ["192.0.2.127", "2001:db8:1::ffff", "203.0.113.1", "198.51.100.7"] {
            assert!(admits(ProtectedMode::Private, &at(inside), &neighbours), "{inside}");
            assert!(!admits(ProtectedMode::Yes, &at(inside), &neighbours), "{inside}");
        }
        for outside in ["192.0.2.128", "2001:db8:2::9", "203.0.113.2", "198.51.100.6"] {
            assert!(!admits(ProtectedMode::Private, &at(outside), &neighbours), "{outside}");
        }
    }

    #[test]
    fn the_interfaces_are_listed_with_their_masks() {
        let loopback = Ipv4Addr::new(127, 1, 2, 3).into();
        assert!(interface_subnets().iter().any(|subnet| subnet.contains(loopback)));
    }
}
