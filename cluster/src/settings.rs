//! The settings of a node.

use crate::Facade;

/// How a node is named to clients.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Endpoint {
    /// By its IP address.
    #[default]
    Ip,
    /// By the host name that it announces.
    Hostname,
    /// Not at all: the client uses the host that it is talking to.
    Unknown,
}

/// The `cluster-*` directives. The defaults are those of Redis.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The client port that this node announces.
    pub port: u16,
    /// The TLS client port that it announces, or 0.
    pub tls_port: u16,
    /// Whether the bus runs over TLS. Its messages then give TLS ports first.
    pub bus_has_tls: bool,
    /// Whether a replica follows its primary's TLS port.
    pub replicates_by_tls: bool,
    /// The bus port that it announces.
    pub bus_port: u16,
    /// The address that it announces. Without one, others use what their sockets say.
    pub ip: Option<String>,
    /// The host name that it announces, if not empty.
    pub hostname: String,
    /// Its name in other nodes' logs.
    pub human_name: String,
    /// What clients are told instead of its address and ports, and its zone.
    pub facade: Facade,
    /// How redirections name a node.
    pub endpoint: Endpoint,
    /// The silence after which a node is suspected. Most other times are multiples of it.
    pub node_timeout_ms: u64,
    /// How old the news of a node may get before it is pinged. Without it, half the node timeout.
    pub ping_interval_ms: Option<u64>,
    /// A replica that has not heard from its primary for longer than this does not stand for
    /// election.
    pub staleness_max_ms: Option<u64>,
    /// How long a primary that has restarted waits to hear what its replicas hold.
    pub hold_timeout_ms: u64,
    /// Whether this replica stands for election without an operator's command.
    pub fails_over: bool,
    /// Whether this node moves to another primary by itself.
    pub migrates: bool,
    /// How many replicas a primary must keep for one of them to move to a primary that has none.
    pub migration_barrier: usize,
    /// Whether one slot without a working owner stops all the others.
    pub requires_full_coverage: bool,
    /// Whether keys can be read while the cluster is down.
    pub reads_when_down: bool,
    /// Whether shard channels work while the cluster is down.
    pub shard_channels_when_down: bool,
    /// How long a manual failover may take.
    pub handover_timeout_ms: u64,
    /// How long gossip may not bring a forgotten node back. It must be enough for all nodes to forget it.
    pub ban_ms: u64,
    /// The silence after which an atomic migration fails.
    pub migration_timeout_ms: u64,
    /// How long its source holds the slots for the target to catch up.
    pub migration_pause_timeout_ms: u64,
    /// How many bytes may be unsent when the source begins to hold them.
    pub migration_lag_max: u64,
    /// How many migrations are remembered after their end.
    pub ended_migrations_max: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            port: 6379,
            tls_port: 0,
            bus_has_tls: false,
            replicates_by_tls: false,
            bus_port: 16379,
            ip: None,
            hostname: String::new(),
            human_name: String::new(),
            facade: Facade::default(),
            endpoint: Endpoint::Ip,
            node_timeout_ms: 15_000,
            ping_interval_ms: None,
            staleness_max_ms: Some(175_000),
            hold_timeout_ms: 10_000,
            fails_over: true,
            migrates: true,
            migration_barrier: 1,
            requires_full_coverage: true,
            reads_when_down: false,
            shard_channels_when_down: true,
            handover_timeout_ms: 5000,
            ban_ms: 60_000,
            migration_timeout_ms: 60_000,
            migration_pause_timeout_ms: 10_000,
            migration_lag_max: 0,
            ended_migrations_max: 1000,
        }
    }
}

/// Converts a duration to the machine's type, and caps it so that multiplying cannot overflow.
pub(crate) fn bounded(duration_ms: u64) -> i64 {
    duration_ms.min(1 << 50) as i64
}
