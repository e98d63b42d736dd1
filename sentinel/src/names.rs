//! Addresses, and what is known of host names. The driver looks a name up while the sentinel goes
//! on, so an answer here can be "not yet".

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::context::Context;
use crate::{Action, number, text};

/// A name is looked up again at most this often.
const FRESH_MS: u64 = 1000;
/// A name that nothing has asked for in this time is forgotten.
const KEPT_MS: u64 = 60_000;
const LOOKUPS_MAX: usize = 16;

/// Whether `word` can be an IP address or a host name.
pub(crate) fn is_host(word: &[u8]) -> bool {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
    (1..=255).contains(&word.len()) && word.iter().all(is_allowed)
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Address {
    /// As it was given to us: a name or an IP address.
    pub(crate) host: String,
    pub(crate) port: u16,
}

impl Address {
    pub(crate) fn parse(host: impl AsRef<[u8]>, port: impl AsRef<[u8]>) -> Option<Self> {
        let (host, port) = (host.as_ref(), number(port)?);
        is_host(host).then(|| Self { host: text(host), port })
    }

    pub(crate) fn literal_ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }
}

#[derive(Default)]
struct Entry {
    /// The last address that was found. It is kept when a later lookup fails.
    ip: Option<IpAddr>,
    answered_ms: Option<u64>,
    used_ms: u64,
    is_pending: bool,
}

#[derive(Default)]
pub(crate) struct Names {
    entries: BTreeMap<String, Entry>,
    lookups: usize,
}

impl Names {
    /// Takes the answer to a look-up, and returns whether it is the first for that name.
    pub(crate) fn record(&mut self, host: &str, ip: Option<IpAddr>, now_ms: u64) -> bool {
        self.entries.retain(|_, entry| entry.is_pending || now_ms < entry.used_ms + KEPT_MS);
        let Some(entry) = self.entries.get_mut(host).filter(|entry| entry.is_pending) else {
            return false;
        };
        self.lookups -= 1;
        (entry.ip, entry.is_pending) = (ip.or(entry.ip), false);
        entry.answered_ms.replace(now_ms).is_none()
    }
}

impl Context {
    pub(crate) fn ip_of(&self, address: &Address) -> Option<IpAddr> {
        address.literal_ip().or_else(|| self.names.entries.get(&address.host)?.ip)
    }

    /// Requests a lookup of the name, unless one was just made. Returns whether an answer is
    /// awaited.
    pub(crate) fn refresh_name(&mut self, address: &Address) -> bool {
        if !self.settings.resolves_hostnames || address.literal_ip().is_some() {
            return false;
        }
        let entry = self.names.entries.get(&address.host);
        if entry.and_then(|entry| entry.answered_ms).is_some_and(|at| self.now_ms < at + FRESH_MS) {
            return false;
        }
        if !entry.is_some_and(|entry| entry.is_pending) && self.names.lookups < LOOKUPS_MAX {
            let entry = self.names.entries.entry(address.host.clone()).or_default();
            (entry.is_pending, entry.used_ms) = (true, self.now_ms);
            self.names.lookups += 1;
            self.actions.push_back(Action::Resolve(address.host.clone()));
        }
        true
    }

    /// Whether `address` can be compared with others. If it cannot be yet, it is looked up.
    pub(crate) fn knows(&mut self, address: &Address) -> bool {
        if let Some(entry) = self.names.entries.get_mut(&address.host) {
            entry.used_ms = self.now_ms;
            return entry.answered_ms.is_some();
        }
        self.refresh_name(address);
        address.literal_ip().is_some()
    }

    pub(crate) fn is_same(&self, one: &Address, other: &Address) -> bool {
        one.port == other.port
            && (one.host.eq_ignore_ascii_case(&other.host)
                || self.ip_of(one).is_some_and(|ip| self.ip_of(other) == Some(ip)))
    }

    /// The host as clients, servers and other sentinels are told it.
    pub(crate) fn host_of(&self, address: &Address) -> String {
        let ip = self.ip_of(address).filter(|_| !self.settings.announces_hostnames);
        ip.map_or_else(|| address.host.clone(), |ip| ip.to_string())
    }

    /// The host and the port as two words.
    pub(crate) fn words_of(&self, address: &Address) -> [String; 2] {
        [self.host_of(address), address.port.to_string()]
    }
}
