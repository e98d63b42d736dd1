//! Why a follower has stopped.

use std::io;

/// Why a follower has stopped. To go on, make a new one that resumes from the last checkpoint.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The connection has failed, was closed, or was silent for too long.
    #[error("the connection to the server failed: {0}")]
    Connection(io::Error),
    /// The server answered with an error. `LOADING` and `NOMASTERLINK` pass with time.
    #[error("the server refused {command}: {reply}")]
    #[non_exhaustive]
    Refused {
        /// The command's name.
        command: &'static str,
        /// The error, which starts with its code.
        reply: String,
    },
    /// The server would take the follower for a copy of its data, with this consequence. See
    /// [`Options::may_count_as_replica`](crate::Options::may_count_as_replica).
    #[error(
        "this primary would take a follower for a replica, and {0}; follow one of its replicas"
    )]
    WouldCountAsReplica(&'static str),
    /// What the server sent is not replication's protocol.
    #[error("the server broke the protocol: {0}")]
    Protocol(String),
    /// The temporary file could not be made or written.
    #[error("the snapshot cannot be stored in a temporary file: {0}")]
    TemporaryFile(io::Error),
    /// The snapshot is damaged, or has a type that [`rdb`] cannot read.
    #[error("the snapshot cannot be read: {0}")]
    Snapshot(rdb::Error),
}

impl Error {
    pub(crate) fn protocol(problem: impl ToString) -> Self {
        Self::Protocol(problem.to_string())
    }

    pub(crate) fn refused(command: &'static str, reply: &[u8]) -> Self {
        Self::Refused { command, reply: String::from_utf8_lossy(reply).into() }
    }
}
