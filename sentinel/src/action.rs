//! What a sentinel needs of the program that drives it.

use std::io;
use std::net::SocketAddr;

/// Both clocks at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Time {
    /// Monotonic. Every timeout is measured on it.
    pub uptime_ms: u64,
    /// The wall clock. It is used only to notice that the machine was suspended or its time was
    /// set.
    pub unix_ms: u64,
}

/// The words of a `sentinel` line of the configuration file, after the first.
pub type Statement = Vec<Vec<u8>>;

/// The sentinel's file system. Saving is a call and not an [`Action`], because what the sentinel
/// may say next depends on whether it worked.
pub trait Disk {
    /// Replaces the saved state atomically.
    ///
    /// # Errors
    /// Unless the new state will survive a crash.
    fn save(&mut self, statements: Vec<Statement>) -> io::Result<()>;

    /// Whether `path` names a program that can be run. By default none does, so no script can be set.
    fn is_executable(&self, _path: &[u8]) -> bool {
        false
    }
}

/// A connection that the sentinel opened.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId {
    pub(crate) number: usize,
    pub(crate) group: u64,
}

impl LinkId {
    /// A number that no other link of this sentinel has had.
    pub fn number(self) -> usize {
        self.number
    }
}

/// A run of a script, with its retries.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ScriptId(pub(crate) u64);

/// The level of a line in the server's log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum LogLevel {
    /// Detail, for someone who is investigating a fault.
    Verbose,
    /// A normal event that is worth recording.
    Notice,
    /// Something that an operator should know about. Such events also go to the notification
    /// script.
    Warning,
}

/// Something for the driver to do, in the order given.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Open a connection, then call [`connected`](crate::Sentinel::connected) or
    /// [`closed`](crate::Sentinel::closed).
    Connect(LinkId, SocketAddr),
    /// Send these bytes.
    Send(LinkId, Vec<u8>),
    /// Close a connection.
    Close(LinkId),
    /// Look up a host name, then call [`resolved`](crate::Sentinel::resolved).
    Resolve(String),
    /// Log an event, and publish it to the sentinel's subscribers.
    #[non_exhaustive]
    Event {
        /// How to log it.
        level: LogLevel,
        /// Such as `+switch-master`.
        channel: &'static str,
        /// What it is about.
        message: String,
    },
    /// Write a line to the log.
    Log(LogLevel, String),
    /// Start a program, whose path is the first word, and call
    /// [`script_started`](crate::Sentinel::script_started) and
    /// [`script_ended`](crate::Sentinel::script_ended).
    RunScript(ScriptId, Vec<Vec<u8>>),
    /// Kill a script that has run for too long.
    KillScript(ScriptId),
    /// End the process here, as `SENTINEL SIMULATE-FAILURE` asked.
    Crash,
}
