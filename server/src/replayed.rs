//! What it means when a command from the primary or the AOF fails.
//!
//! A server passes on only commands that have changed its data, so one that fails here is nearly
//! always a write that we have missed. The exceptions are [`FailureKind::Harmless`].

use command::{Arg, CommandRef, Flags};
use resp::{Frame, Mark, Reply};

/// The parts of the errors that say that a request was not understood.
const NOT_UNDERSTOOD: [&str; 6] = [
    "unknown command",
    "unknown subcommand",
    "unknown redis command",
    "syntax error",
    "wrong number of arg",
    "unrecognized",
];

/// How bad a failure is. A greater value allows fewer exceptions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FailureKind {
    /// The command writes nothing, or it failed after writing, as it did for its author. Before
    /// Redis 7 a script was passed on as its text, also if it ended in an error.
    Harmless,
    /// The command does not fit the data, which therefore differs from its author's.
    Conflict,
    /// We lack the command, or that form of it.
    Unsupported,
    /// It names a database that we lack. What follows a failed `SELECT` would change the wrong one.
    MissingDatabase,
}

#[derive(Debug)]
pub(crate) struct Failure {
    pub(crate) kind: FailureKind,
    pub(crate) command: String,
    pub(crate) error: String,
    /// What [`Replayed::calls`] was when it began.
    pub(crate) call: u64,
}

impl Failure {
    /// The failure of a request that was not run.
    pub(crate) fn of_refusal(command: Option<CommandRef>, args: &[Arg<'_>], error: String) -> Self {
        let (kind, command) = match command {
            Some(command) => (kind_of(command, &error, false), command.name.into()),
            None => (FailureKind::Unsupported, format!("{:.128}", args[0])),
        };
        Self { kind, command, error, call: 0 }
    }
}

fn kind_of(command: CommandRef, error: &str, has_written: bool) -> FailureKind {
    // A published message and a step of moving a slot are passed on, and change no data.
    let may_write = command.has(Flags::WRITE)
        || (command.has(Flags::MAY_REPLICATE) && !command.has(Flags::PUBSUB | Flags::ADMIN));
    let error = error.to_ascii_lowercase();
    if command.has(Flags::SELECTS_DATABASE) || error.ends_with("db index is out of range") {
        FailureKind::MissingDatabase
    } else if !may_write && !command.has(Flags::RUNS_QUEUED) {
        FailureKind::Harmless
    } else if NOT_UNDERSTOOD.iter().any(|part| error.contains(part)) {
        FailureKind::Unsupported
    } else if has_written {
        FailureKind::Harmless
    } else {
        FailureKind::Conflict
    }
}

/// The failures of replayed commands, until whoever replays them looks.
#[derive(Debug, Default)]
pub(crate) struct Replayed {
    calls: u64,
    failures: Vec<Failure>,
}

impl Replayed {
    /// How many commands have begun, not counting those that scripts call.
    #[inline]
    pub(crate) fn calls(&self) -> u64 {
        self.calls
    }

    /// A command is about to run. Returns its number, or that of the script which calls it.
    #[inline]
    pub(crate) fn begin_call(&mut self, is_in_script: bool) -> u64 {
        self.calls += u64::from(!is_in_script);
        self.calls - 1
    }

    /// Records that the command with the number `call` has failed.
    #[cold]
    pub(crate) fn note_error(
        &mut self,
        call: u64,
        command: CommandRef,
        error: &[u8],
        has_written: bool,
        is_in_script: bool,
    ) {
        let error = String::from_utf8_lossy(error).replace(['\r', '\n'], " ");
        let kind = kind_of(command, &error, has_written);
        // A script may expect one of its commands to fail, but not for want of that command.
        if !is_in_script || kind >= FailureKind::Unsupported {
            self.failures.push(Failure { kind, command: command.name.into(), error, call });
        }
    }

    #[inline]
    pub(crate) fn take_failures(&mut self) -> Vec<Failure> {
        std::mem::take(&mut self.failures)
    }
}

/// The error that has been written to `reply` since `mark`, if that is what was written.
pub(crate) fn error_since(reply: &mut Reply, mark: Mark) -> Option<Vec<u8>> {
    let start = reply.len() - reply.len_since(mark);
    let written: Vec<u8> = reply.parts().flatten().skip(start).copied().collect();
    match Frame::parse(&written) {
        Ok(Some((Frame::Error(text), _))) => Some(text.to_vec()),
        _ => None,
    }
}
