//! What the state machine asks of its driver, and why it refuses an operator.

use bytes::Bytes;

use crate::{LinkId, MigrationStep, NodeId, SlotSet, SlotStep};

/// The level of a line in the server's log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum LogLevel {
    /// Detail, for someone who is investigating a fault.
    Verbose,
    /// A normal event that is worth recording.
    Notice,
    /// Something that an operator should know about.
    Warning,
}

/// Something for the driver to do. Do them in order.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Open a link, and then call `connected` or `closed`. Buffer what is sent on it until it is
    /// open.
    #[non_exhaustive]
    Connect {
        /// The id by which later calls and actions name the link.
        link: LinkId,
        /// An IP address, or whatever a node announces as one.
        host: String,
        /// The bus port.
        port: u16,
    },
    /// Send these bytes, but only after the text from `take_unsaved` is on disk.
    Send(LinkId, Bytes),
    /// Close the link.
    Close(LinkId),
    /// Look up a host name without waiting for it, and then call `resolved`.
    #[non_exhaustive]
    Resolve {
        /// The host name of a node that does not answer.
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
    /// Pause everything that would move the replication offset, or with `false`, resume it.
    HoldWrites(bool),
    /// Tell replication that a replica holds writes which this primary lost in its restart.
    ReplicaIsAhead,
    /// Tell replication that no replica holds more than this primary, whatever it has found itself.
    Settle,
    /// Put `CLUSTER FAILOVER FORCE REPLICAID` with this id into the replication stream.
    OrderFailover(NodeId),
    /// Put this into the replication stream, for the replicas' [`follow_step`](crate::Cluster::follow_step).
    ShareStep(SlotStep),
    /// Take a step for the atomic migration of this name.
    Migration(NodeId, MigrationStep),
    /// Put this command, which says that an import has begun or ended, into the stream and the AOF, but
    /// only after the text from `take_unsaved` is on disk.
    ShareImport(Vec<String>),
    /// From now on, make the requests for these slots wait, and for no others.
    HoldSlots(SlotSet),
    /// From now on, let no client see the keys of these slots, and neither expire nor evict them.
    HideSlots(SlotSet),
    /// Delete the keys of these slots, which belong to another shard.
    DropKeys(SlotSet),
    /// Delete all keys.
    DropAllKeys,
    /// End the subscriptions to shard channels in these slots, which have a new owner.
    DropChannels(SlotSet),
    /// Give local subscribers a message that was published on another node.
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
