//! What the state machine asks of its driver, and how it refuses a command.

use crate::{Address, Framing, PeerId};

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
    /// Connect to the primary. Report `connected` or `closed`, and hand what comes to `received`.
    Connect(Address),
    /// Send this to the primary.
    Send(Vec<u8>),
    /// Close the link to the primary, and drop all that has come from it and is not applied.
    Close,
    /// A snapshot comes next on the link. Load it, and report `snapshot_loaded` or `closed`.
    ReceiveSnapshot(Framing),
    /// Commands come next on the link. Run them, and report each with `applied` or `queued`.
    #[non_exhaustive]
    ApplyStream {
        /// The database that is selected at first.
        database: usize,
    },
    /// Send this to a replica, ahead of any snapshot or stream that is sent later.
    SendToReplica(PeerId, Vec<u8>),
    /// Close a replica's link. The machine has forgotten it already.
    DropReplica(PeerId),
    /// The server has become a primary, or a replica, or has another primary.
    RoleChanged,
    /// Write a line to the log.
    Log(LogLevel, String),
}

/// Why a command is refused. It shows as Redis's error reply, code included.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

impl Refusal {
    pub(crate) fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub(crate) fn not_an_integer() -> Self {
        Self::new("ERR value is not an integer or out of range")
    }
}
