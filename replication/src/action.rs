//! What the state machine asks of its driver, and how it refuses a command.

use crate::{Address, Framing, PeerId};

/// Something for the driver to do. Do them in order.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Connect to the primary. Report `connected` or `link_lost`, and hand what comes to `receive`.
    Connect(Address),
    /// Send this to the primary.
    Send(Vec<u8>),
    /// Close the link to the primary, and drop all that has come from it and is not applied.
    Disconnect,
    /// A snapshot comes next on the link. Load it, and report `snapshot_loaded` or `link_lost`.
    ReceiveSnapshot(Framing),
    /// Commands come next on the link. Run them, and report each with `applied`.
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
    /// A line for the log.
    Notice(String),
    /// A line for the log, about a fault.
    Warning(String),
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
