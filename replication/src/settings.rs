//! The directives that replication obeys.

use std::fmt;

/// Where a server listens.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Address {
    /// A name or an IP address.
    pub host: String,
    /// The TCP port.
    pub port: u16,
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.host, self.port)
    }
}

/// Each field is named with its directive. The defaults are Redis's.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// `masteruser`.
    pub user: Option<Vec<u8>>,
    /// `masterauth`.
    pub password: Option<Vec<u8>>,
    /// `hide-user-data-from-log`.
    pub hides_user_data: bool,
    /// `replica-announce-ip`.
    pub announced_host: Option<String>,
    /// `replica-announce-port`, or else `port`.
    pub announced_port: u16,
    /// `repl-timeout`.
    pub timeout_ms: u64,
    /// `repl-ping-replica-period`.
    pub ping_period_ms: u64,
    /// `repl-backlog-size`.
    pub backlog_bytes: u64,
    /// `repl-backlog-ttl`; 0 is for ever.
    pub backlog_ttl_ms: u64,
    /// `repl-diskless-sync`.
    pub is_diskless: bool,
    /// `repl-diskless-sync-delay`.
    pub diskless_delay_ms: u64,
    /// `repl-diskless-sync-max-replicas`; 0 is no limit.
    pub diskless_replicas_max: usize,
    /// The hard limit of `client-output-buffer-limit replica`; 0 is none.
    pub hard_limit_bytes: u64,
    /// Its soft limit; 0 is none.
    pub soft_limit_bytes: u64,
    /// How long the soft limit may be passed.
    pub soft_limit_ms: u64,
    /// Whether the driver takes what [`Replication::to_spill`](crate::Replication::to_spill) offers.
    pub spills: bool,
    /// `repl-hold-timeout`. With `None` a replica copies whatever its primary comes back with, as in
    /// Redis. A driver that sets it calls [`Replication::start`](crate::Replication::start), and obeys
    /// [`standing`](crate::Replication::standing) and [`must_set_aside`](crate::Replication::must_set_aside).
    pub hold_timeout_ms: Option<u64>,
}

/// It leaves the password out.
impl fmt::Debug for Settings {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Settings")
            .field("user", &self.user)
            .field("hides_user_data", &self.hides_user_data)
            .field("announced_host", &self.announced_host)
            .field("announced_port", &self.announced_port)
            .field("timeout_ms", &self.timeout_ms)
            .field("ping_period_ms", &self.ping_period_ms)
            .field("backlog_bytes", &self.backlog_bytes)
            .field("backlog_ttl_ms", &self.backlog_ttl_ms)
            .field("is_diskless", &self.is_diskless)
            .field("diskless_delay_ms", &self.diskless_delay_ms)
            .field("diskless_replicas_max", &self.diskless_replicas_max)
            .field("hard_limit_bytes", &self.hard_limit_bytes)
            .field("soft_limit_bytes", &self.soft_limit_bytes)
            .field("soft_limit_ms", &self.soft_limit_ms)
            .field("spills", &self.spills)
            .field("hold_timeout_ms", &self.hold_timeout_ms)
            .finish_non_exhaustive()
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            user: None,
            password: None,
            hides_user_data: false,
            announced_host: None,
            announced_port: 6379,
            timeout_ms: 60_000,
            ping_period_ms: 10_000,
            backlog_bytes: 1 << 20,
            backlog_ttl_ms: 3_600_000,
            is_diskless: true,
            diskless_delay_ms: 5000,
            diskless_replicas_max: 0,
            hard_limit_bytes: 256 << 20,
            soft_limit_bytes: 64 << 20,
            soft_limit_ms: 60_000,
            spills: false,
            hold_timeout_ms: None,
        }
    }
}
