//! What persistence asks of the program around it, and what it tells that program.

use std::fmt::Display;
use std::ops::{ControlFlow, RangeInclusive};
use std::time::{Instant, UNIX_EPOCH};

use object::Limits;

use crate::{History, Persister, ReplayFailure, ReplayFailureKind};

/// What the program is in the middle of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Activity {
    /// Nothing.
    Idle,
    /// One command, such as `BGSAVE`.
    Command,
    /// A command inside a transaction, a script or a load. The data may hold half of that work.
    NestedCommand,
}

/// The log, the clock and the facts that a [`Persister`] needs. Only the clock has no default.
pub trait Host {
    /// Reads the monotonic clock, and returns it in nanoseconds.
    fn tick(&mut self) -> u64;

    /// A monotonic time, for timeouts. It may be as old as the last [`tick`](Self::tick).
    fn uptime_ms(&self) -> i64;

    /// The time of day. It may be as old as the last [`tick`](Self::tick).
    fn unix_ms(&self) -> i64;

    /// The same in seconds.
    fn unix_seconds(&self) -> i64 {
        self.unix_ms() / 1000
    }

    /// Takes a line for the log that reports ordinary work.
    fn notice(&self, _line: impl Display) {}

    /// Takes a line for the log that an operator should read. It goes to stderr by default.
    fn warning(&self, line: impl Display) {
        eprintln!("{line}");
    }

    /// What the program is in the middle of.
    fn activity(&self) -> Activity {
        Activity::Idle
    }

    /// Where the data stands in replication, which the files record.
    fn history(&self) -> History {
        History::default()
    }

    /// A replica loads keys that have expired, since its primary decides when they go.
    fn is_replica(&self) -> bool {
        false
    }

    /// The bytes of memory in use, which a dump records.
    fn used_memory(&self) -> usize {
        0
    }

    /// The source code of each library of functions, which is saved with the keys.
    fn libraries(&self) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// The program's own auxiliary fields for a dump. [`Owner::note_field`] gets them back.
    fn fields(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    /// Asked now and then during [`Persister::save`]. A reason makes the save fail.
    fn reason_to_stop_saving(&self) -> Option<&'static str> {
        None
    }
}

/// A [`Host`] with the system's clocks and all the defaults.
#[derive(Debug, Clone, Copy)]
pub struct SystemHost {
    started: Instant,
}

impl Default for SystemHost {
    fn default() -> Self {
        Self { started: Instant::now() }
    }
}

impl Host for SystemHost {
    fn tick(&mut self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }

    fn uptime_ms(&self) -> i64 {
        self.started.elapsed().as_millis() as i64
    }

    fn unix_ms(&self) -> i64 {
        UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64
    }
}

/// The owner of the keyspace and its [`Persistence`](crate::Persistence), as a
/// [`Loader`](crate::Loader) sees it.
///
/// A load takes long, and runs commands. So it borrows the two only for a step at a time, and the
/// owner has them back whenever one of its other methods is called.
pub trait Owner {
    /// Lends the keyspace and its persistence.
    fn persister(&mut self) -> Persister<'_, impl Host>;

    /// How the values that are loaded are encoded, and which module types there are.
    fn limits(&self) -> Limits {
        Limits::default()
    }

    /// Whether a dump's checksum is ignored, whatever the settings say.
    fn skips_checksums(&self) -> bool {
        false
    }

    /// Called many times a second, so that clients can be answered. `Break` makes the load fail.
    fn serve(&mut self) -> ControlFlow<()> {
        ControlFlow::Continue(())
    }

    /// Takes in a library of functions. One of the same name is an error, unless this `replaces` it.
    fn load_library(&mut self, _code: &[u8], _replaces: bool) -> anyhow::Result<()> {
        anyhow::bail!("it holds a library of functions, which this program cannot load")
    }

    /// The commands of one of the AOF's files follow. They start in database 0.
    fn begin_replay(&mut self) {}

    /// Runs the command that is at `offset` of that file, and returns what has failed. For an
    /// `EXEC`, that can be several earlier commands. By default no command is known.
    fn replay<'a>(
        &mut self,
        mut args: impl Iterator<Item = &'a [u8]>,
        offset: u64,
    ) -> Vec<ReplayFailure> {
        let command = String::from_utf8_lossy(args.next().unwrap_or_default()).into_owned();
        vec![ReplayFailure { command, offset, kind: ReplayFailureKind::UnknownCommand }]
    }

    /// That file has ended, or its load has failed.
    fn end_replay(&mut self) {}

    /// The records of a dump follow.
    fn begin_dump(&mut self) {}

    /// Takes one of a dump's auxiliary fields.
    fn note_field(&mut self, _name: &[u8], _value: &str) {}

    /// The dump was saved while a cluster node was importing these slots. Returns whether the owner
    /// deals with that. If not, the load warns.
    fn note_slot_import(&mut self, _name: &[u8], _slots: &[RangeInclusive<u16>]) -> bool {
        false
    }

    /// A thread that built values for the keyspace has ended. An allocator may want to know.
    fn note_decoder_ended(&mut self) {}
}

/// What the program must act on. Call [`next_event`](crate::Persistence::next_event) until there is
/// none, after each call of a [`Persister`] or a [`Loader`](crate::Loader).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// A child process has started to write a snapshot.
    Forked {
        /// Its process id.
        child_id: u32,
        /// How long the fork held the program up.
        elapsed_ns: u64,
    },
    /// A background save or a transfer has ended, or was cancelled.
    DumpEnded {
        /// Whether all of the dump was written, and for a save, is in place.
        is_whole: bool,
    },
    /// [`Persister::set_data_aside`] has succeeded.
    DataSetAside,
    /// The file that commands are appended to has changed.
    AofSwitched {
        /// Whether there is one now. If not, commands need not be fed.
        takes_commands: bool,
    },
    /// The AOF has failed under [`Fsync::Always`](aof::Fsync::Always). Commands have run whose
    /// replies would promise too much, so the program must stop without sending them.
    AofFailedUnderAlways,
}
