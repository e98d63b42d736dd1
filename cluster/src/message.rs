//! The messages of the bus. `wire.rs` has their bytes.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::lineage::DataReport;
use crate::node::Flags;
use crate::proof::Digest;
use crate::{Address, NodeId, SlotSet};

/// The names of the kinds of message, by their numbers.
pub(crate) const KIND_NAMES: [&str; 11] = [
    "ping",
    "pong",
    "meet",
    "fail",
    "publish",
    "auth-req",
    "auth-ack",
    "update",
    "mfstart",
    "module",
    "publishshard",
];

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Marks: u8 {
        /// The sender holds its writes back, so its offset is final.
        const PAUSED = 1;
        /// An operator wants this election, although the primary is up.
        const FORCED = 1 << 1;
        const HAS_EXTENSIONS = 1 << 2;
        /// The sender reads Kermes's own extensions. Redis and Valkey ignore this bit.
        const KERMES = 1 << 7;
    }
}

/// What every message says of its sender.
#[doc(alias = "clusterMsg")]
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) sender: NodeId,
    /// The IP address is empty unless the sender announces one. The ports are in the order of the
    /// bus, as in a gossip entry: see [`Address::reordered`].
    pub(crate) address: Address,
    pub(crate) flags: Flags,
    pub(crate) primary: Option<NodeId>,
    pub(crate) current_epoch: u64,
    /// A replica gives its primary's config epoch and slots.
    pub(crate) config_epoch: u64,
    pub(crate) slots: SlotSet,
    pub(crate) offset: u64,
    pub(crate) is_down: bool,
    pub(crate) marks: Marks,
}

impl Header {
    /// A header that reveals nothing but an id.
    pub(crate) fn blank(sender: NodeId) -> Self {
        Self {
            sender,
            address: Address::default(),
            flags: Flags::empty(),
            primary: None,
            current_epoch: 0,
            config_epoch: 0,
            slots: SlotSet::default(),
            offset: 0,
            is_down: false,
            marks: Marks::HAS_EXTENSIONS,
        }
    }
}

/// What the sender knows about one other node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct GossipEntry<'a> {
    pub(crate) id: NodeId,
    pub(crate) pinged_unix_seconds: u32,
    pub(crate) ponged_unix_seconds: u32,
    pub(crate) ip: &'a [u8],
    pub(crate) port: u16,
    pub(crate) bus_port: u16,
    pub(crate) flags: Flags,
    pub(crate) tls_port: u16,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Extension<'a> {
    Hostname(&'a [u8]),
    HumanName(&'a [u8]),
    Forgotten {
        id: NodeId,
        ban_seconds: u64,
    },
    Shard(NodeId),
    /// This extension and the next four are Valkey's.
    ClientIpv4(Ipv4Addr),
    ClientIpv6(Ipv6Addr),
    ClientPort(u16),
    ClientTlsPort(u16),
    Zone(&'a [u8]),
    /// This extension and those below are Kermes's own.
    DataReport(DataReport),
    Proof(Offer),
    /// An operator has exempted this node from proving the password.
    Exempted(NodeId),
}

/// The sender's part in proving the password.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Offer {
    pub(crate) challenge: Digest,
    /// The sender has not admitted us, so the rest of the message is blank.
    pub(crate) is_withheld: bool,
    /// One proof under the sender's password, and one under the key that we last shared if that
    /// differs.
    pub(crate) proofs: Vec<Digest>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Greeting {
    Ping = 0,
    Pong = 1,
    /// A ping that asks a node which does not know us to add us to its cluster.
    Meet = 2,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Gossip<'a> {
    pub(crate) greeting: Greeting,
    pub(crate) entries: Vec<GossipEntry<'a>>,
    pub(crate) extensions: Vec<Extension<'a>>,
}

#[doc(alias = "clusterMsgData")]
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Body<'a> {
    Gossip(Gossip<'a>),
    Fail(NodeId),
    Publish {
        is_sharded: bool,
        channel: &'a [u8],
        message: &'a [u8],
    },
    VoteRequest,
    Vote,
    /// The receiver's idea of these slots is out of date.
    Update {
        config_epoch: u64,
        owner: NodeId,
        slots: SlotSet,
    },
    /// A replica asks its primary to pause writes for a manual failover (MFSTART). From a Kermes
    /// primary to its replica, it asks the replica to start such a failover.
    HandoverRequest,
    /// A module's message, or one of a later version.
    Other(u16),
}

impl Body<'_> {
    pub(crate) fn offer(&self) -> Option<&Offer> {
        let Self::Gossip(gossip) = self else { return None };
        gossip.extensions.iter().find_map(|extension| match extension {
            Extension::Proof(offer) => Some(offer),
            _ => None,
        })
    }

    pub(crate) fn kind(&self) -> u16 {
        match self {
            Self::Gossip(gossip) => gossip.greeting as u16,
            Self::Fail(_) => 3,
            Self::Publish { is_sharded: false, .. } => 4,
            Self::VoteRequest => 5,
            Self::Vote => 6,
            Self::Update { .. } => 7,
            Self::HandoverRequest => 8,
            Self::Publish { is_sharded: true, .. } => 10,
            Self::Other(kind) => *kind,
        }
    }
}
