//! What the state machine asks of its driver, and why it refuses an operator.

use bytes::Bytes;

use crate::{LinkId, NodeId, SlotSet, SlotStep};

/// How much a line of the log matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum LogLevel {
    /// Detail, for one who is looking into a fault.
    Verbose,
    /// The usual course of things.
    Notice,
    /// What an operator should hear of.
    Warning,
}

/// Something for the driver to do. Do them in order.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Open a link, and then call `connected` or `closed`. What is sent meanwhile waits.
    #[non_exhaustive]
    Connect {
        /// Its name from now on.
        link: LinkId,
        /// An IP address, or whatever a node announces as one.
        host: String,
        /// The bus port.
        port: u16,
    },
    /// Send these bytes, but only after what `take_unsaved` gives is on the disk.
    Send(LinkId, Bytes),
    /// Close the link.
    Close(LinkId),
    /// Look up a host name without waiting for it, and then call `resolved`.
    #[non_exhaustive]
    Resolve {
        /// What a node that does not answer has announced.
        host: String,
    },
    /// Replicate that server.
    #[non_exhaustive]
    Follow {
        /// Its address.
        host: String,
        /// Its client port.
        port: u16,
    },
    /// Stop replicating, and take writes.
    Promote,
    /// Hold back all that would move the replication offset, or stop doing so.
    HoldWrites(bool),
    /// Tell replication that a replica holds writes which this primary lost in its restart.
    ReplicaIsAhead,
    /// Tell replication that none does, whatever it has found.
    Settle,
    /// Put `CLUSTER FAILOVER FORCE REPLICAID` with this id into the replication stream.
    OrderFailover(NodeId),
    /// Put this into the replication stream, for the replicas' [`follow_step`](crate::Cluster::follow_step).
    ShareStep(SlotStep),
    /// Delete the keys of these slots, which another primary has won.
    DropKeys(SlotSet),
    /// Delete all keys.
    DropAllKeys,
    /// End the subscriptions to shard channels in these slots, which have changed hands.
    DropChannels(SlotSet),
    /// Hand local subscribers a message that was published on another node.
    #[non_exhaustive]
    Deliver {
        /// Whether it is a shard channel.
        is_sharded: bool,
        /// The channel.
        channel: Vec<u8>,
        /// The message.
        message: Vec<u8>,
    },
    /// Write a line to the log.
    Log(LogLevel, String),
}

/// Why an operator's command is refused. It shows as Redis's error reply, code included.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("ERR {0}")]
pub struct Refusal(pub(crate) String);

macro_rules! refuse {
    ($($format:tt)*) => { return Err($crate::Refusal(format!($($format)*))) };
}
pub(crate) use refuse;

macro_rules! log {
    ($cluster:expr, $level:ident, $($format:tt)*) => {{
        let line = format!($($format)*);
        $cluster.actions.push_back($crate::Action::Log($crate::LogLevel::$level, line));
    }};
}
pub(crate) use log;
