//! What is known of one node.

use std::fmt;

use crate::election::Vote;
use crate::lineage::DataReport;
use crate::proof::PairKey;
use crate::topology::Handle;
use crate::{Facade, LinkId, NodeId, SlotSet};

bitflags::bitflags! {
    /// The bits are those of the bus.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Flags: u16 {
        const PRIMARY = 1;
        const REPLICA = 1 << 1;
        /// We have not heard from it for the node timeout: PFAIL.
        const SUSPECTED = 1 << 2;
        /// Most primaries cannot reach it either: FAIL.
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        /// Only its address is known, and its id is temporary.
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        /// It does not know us, so it is greeted with MEET.
        const MEET = 1 << 7;
        /// It is meant to have replicas, so a spare one may move to it.
        const WANTS_REPLICA = 1 << 8;
        const NO_FAILOVER = 1 << 9;
        /// It takes messages with a short header, which we do not send. Only Valkey says so.
        const VALKEY = 1 << 11;
    }
}

impl Flags {
    pub(crate) const UNREACHABLE: Self = Self::SUSPECTED.union(Self::FAILED);

    /// The flags that `CLUSTER NODES` and `nodes.conf` show, in their order.
    pub(crate) const NAMES: [(Self, &str); 8] = [
        (Self::MYSELF, "myself"),
        (Self::PRIMARY, "master"),
        (Self::REPLICA, "slave"),
        (Self::SUSPECTED, "fail?"),
        (Self::FAILED, "fail"),
        (Self::HANDSHAKE, "handshake"),
        (Self::NO_ADDRESS, "noaddr"),
        (Self::NO_FAILOVER, "nofailover"),
    ];
}

/// How a client is connected, and so which address and port of a node it is told.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Transport {
    /// By TCP alone.
    #[default]
    Plain,
    /// By TLS.
    Tls,
    /// By TCP alone, over IPv6.
    PlainOverIpv6,
    /// By TLS, over IPv6.
    TlsOverIpv6,
}

impl Transport {
    pub(crate) fn has_tls(self) -> bool {
        matches!(self, Self::Tls | Self::TlsOverIpv6)
    }
}

/// Where a node listens.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Address {
    /// Empty while it is not known.
    pub ip: String,
    /// For clients and replicas.
    pub port: u16,
    /// For clients that use TLS, or 0.
    pub tls_port: u16,
    /// For other nodes.
    pub bus_port: u16,
}

impl Address {
    /// The port for a client that uses TLS, or for one that does not.
    pub(crate) fn client_port(&self, has_tls: bool) -> u16 {
        if has_tls { self.tls_port } else { self.port }
    }

    /// Converts between our order of the two client ports and the order on the bus. A bus with TLS
    /// swaps them.
    pub(crate) fn reordered(self, bus_has_tls: bool) -> Self {
        Self {
            port: self.client_port(bus_has_tls),
            tls_port: self.client_port(!bus_has_tls),
            ..self
        }
    }
}

/// Makes text from a peer or a directive safe to be one field of a line in `nodes.conf`.
pub(crate) fn one_word(text: &[u8]) -> String {
    let is_safe = |c: char| !c.is_whitespace() && !c.is_control() && !",=@\"'".contains(c);
    String::from_utf8_lossy(text).chars().map(|c| if is_safe(c) { c } else { '_' }).collect()
}

/// A member of the cluster, as this one sees it.
#[doc(alias("clusterNode", "configEpoch"))]
#[derive(Debug)]
pub struct Node {
    pub(crate) id: NodeId,
    pub(crate) shard: NodeId,
    pub(crate) flags: Flags,
    pub(crate) address: Address,
    /// Another address at which to look for it while it does not answer.
    pub(crate) other_address: Option<Address>,
    /// The key under which it last proved the password. While there is one, it must go on proving.
    pub(crate) key: Option<PairKey>,
    pub(crate) hostname: String,
    pub(crate) human_name: String,
    /// It is not saved, since Redis would refuse the file. Each ping brings it again.
    pub(crate) facade: Facade,
    /// A replica's primary may be a node that we have not heard of yet.
    pub(crate) primary: Option<Handle>,
    /// Of two claims to a slot, that with the greater config epoch wins.
    pub(crate) config_epoch: u64,
    pub(crate) slots: SlotSet,
    pub(crate) offset: u64,
    /// It has said that it reads Kermes's own extensions.
    pub(crate) is_kermes: bool,
    /// What it last reported about its data, and when. Only Kermes nodes of our shard report that.
    pub(crate) data_report: Option<(DataReport, i64)>,
    pub(crate) outbound: Option<LinkId>,
    pub(crate) inbound: Option<LinkId>,
    /// The primaries that cannot reach it, and when each last said so.
    pub(crate) reports: Vec<(Handle, i64)>,

    pub(crate) created_ms: i64,
    /// When we began to wait for its pong.
    pub(crate) pinged_ms: Option<i64>,
    /// When we, or a node that told us, last had a pong from it.
    pub(crate) ponged_ms: Option<i64>,
    /// When it last sent us anything.
    pub(crate) heard_ms: i64,
    pub(crate) failed_ms: i64,
    /// Our last vote for one of its replicas.
    pub(crate) vote: Option<Vote>,
    pub(crate) orphaned_ms: Option<i64>,
}

impl Node {
    pub(crate) fn new(id: NodeId, shard: NodeId, flags: Flags, now_ms: i64) -> Self {
        Self {
            id,
            shard,
            flags,
            address: Address::default(),
            other_address: None,
            key: None,
            hostname: String::new(),
            human_name: String::new(),
            facade: Facade::default(),
            primary: None,
            config_epoch: 0,
            slots: SlotSet::default(),
            offset: 0,
            is_kermes: false,
            data_report: None,
            outbound: None,
            inbound: None,
            reports: Vec::new(),
            created_ms: now_ms,
            pinged_ms: None,
            ponged_ms: None,
            heard_ms: now_ms,
            failed_ms: now_ms,
            vote: None,
            orphaned_ms: None,
        }
    }

    /// Its id.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// The id of its shard, which is the same for a primary and its replicas.
    pub fn shard(&self) -> NodeId {
        self.shard
    }

    /// Where it listens.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// The slots that it owns.
    pub fn slots(&self) -> &SlotSet {
        &self.slots
    }

    /// The version of its claim to them.
    pub fn config_epoch(&self) -> u64 {
        self.config_epoch
    }

    /// Whether it is a Kermes of this release or a later one. It is false until the node has spoken.
    pub fn is_kermes(&self) -> bool {
        self.is_kermes
    }

    /// Whether it is a replica.
    pub fn is_replica(&self) -> bool {
        self.has(Flags::REPLICA)
    }

    /// Whether we have not heard from it for the node timeout, and no majority has agreed yet: PFAIL.
    pub fn is_suspected(&self) -> bool {
        self.has(Flags::SUSPECTED)
    }

    /// Whether most primaries cannot reach it: FAIL.
    pub fn has_failed(&self) -> bool {
        self.has(Flags::FAILED)
    }

    /// Whether it has any of `flags`.
    pub(crate) fn has(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    /// Only primaries with slots vote, and only they count towards a majority.
    pub(crate) fn is_voter(&self) -> bool {
        self.has(Flags::PRIMARY) && !self.slots.is_empty()
    }
}

/// As the log names it.
impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.id, self.human_name)
    }
}
