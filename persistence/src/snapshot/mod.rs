//! A snapshot in the background: start it with contents and a sink, poll it, or drop it.
//!
//! This is all that `BGSAVE`, the AOF's rewrite and a full sync know of the two methods.

mod fork;
mod forkless;
mod sink;

use std::io;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use db::Keyspace;

use self::forkless::Forkless;
pub use self::sink::FileSink;
pub(crate) use self::sink::Sink;
use crate::contents::Contents;
use crate::system::Child;
use crate::{Settings, SnapshotMethod};

/// Why a snapshot is not whole.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("with error: {0}")]
    Write(io::Error),
    #[error("by signal {0}")]
    Signal(i32),
}

impl Failure {
    /// The outcome of a thread that has ended.
    pub(crate) fn of_thread(thread: JoinHandle<io::Result<()>>) -> Result<(), Self> {
        thread
            .join()
            .unwrap_or_else(|_| Err(io::Error::other("its thread panicked")))
            .map_err(Self::Write)
    }
}

/// How far a snapshot has come, and what it costs.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Progress {
    pub(crate) keys_done: u64,
    pub(crate) keys_total: u64,
    /// The memory that exists twice because of the snapshot, when it was last measured.
    pub(crate) copied_bytes: u64,
    pub(crate) copied_bytes_peak: u64,
    pub(crate) copied_bytes_age: Duration,
    pub(crate) elapsed: Duration,
}

enum Method {
    Fork(Child),
    Forkless(Forkless),
}

/// A snapshot that is being written. Dropping it cancels it.
pub(crate) struct Snapshot {
    method: Method,
    keys_total: u64,
    started: Instant,
}

impl Snapshot {
    /// Starts to write `contents`, with the keys as they are now, to `sink`.
    pub(crate) fn start(
        settings: &Settings,
        contents: Contents,
        keyspace: &mut Keyspace,
        sink: impl Sink,
    ) -> io::Result<Self> {
        let (keys_total, started) = (contents.key_count(), Instant::now());
        let method = match settings.snapshot_method {
            SnapshotMethod::Fork => {
                let child = fork::start(&contents, keyspace, sink)?;
                // Moving a table's elements would make the kernel copy all of its pages.
                keyspace.hold_resizing(true);
                Method::Fork(child)
            }
            SnapshotMethod::Forkless => {
                Method::Forkless(Forkless::start(settings, contents, keyspace, sink)?)
            }
        };
        Ok(Self { method, keys_total, started })
    }

    /// Frees the keyspace of what the snapshot asked of it.
    pub(crate) fn release(&self, keyspace: &mut Keyspace) {
        match self.method {
            Method::Fork(_) => keyspace.hold_resizing(false),
            Method::Forkless(_) => keyspace.cancel_snapshot(),
        }
    }

    pub(crate) fn child_id(&self) -> Option<u32> {
        if let Method::Fork(child) = &self.method { Some(child.id()) } else { None }
    }

    /// Who writes it, for the log. An operator may kill a pid that is named there.
    pub(crate) fn writer(&self) -> String {
        self.child_id().map_or("a thread".to_owned(), |id| format!("pid {id}"))
    }

    /// How soon the server should call [`work`](Self::work) and [`poll`](Self::poll), if before
    /// the next cron.
    pub(crate) fn until_work_ms(&self) -> Option<i64> {
        let Method::Forkless(forkless) = &self.method else { return None };
        Some(if forkless.can_scan() { 0 } else { 1 })
    }

    /// Does some microseconds of the work that falls to the server's thread. Returns whether there is more to do now.
    pub(crate) fn work(&mut self, keyspace: &mut Keyspace) -> bool {
        let Method::Forkless(forkless) = &mut self.method else { return false };
        forkless.scan(keyspace)
    }

    /// What this process is holding only for the snapshot.
    pub(crate) fn bytes_held(&self, keyspace: &Keyspace) -> usize {
        let Method::Forkless(forkless) = &self.method else { return 0 };
        forkless.bytes_held(keyspace)
    }

    /// Keeps the peak of [`Progress::copied_bytes`] up to date. A child does that itself.
    pub(crate) fn note_peak(&mut self, keyspace: &Keyspace) {
        if let Method::Forkless(forkless) = &mut self.method {
            forkless.note_peak(keyspace);
        }
    }

    /// The outcome, once there is one.
    pub(crate) fn poll(&mut self) -> Option<Result<(), Failure>> {
        match &mut self.method {
            Method::Fork(child) => fork::poll(child),
            Method::Forkless(forkless) => forkless.poll(),
        }
    }

    pub(crate) fn progress(&self, keyspace: &Keyspace) -> Progress {
        let elapsed = self.started.elapsed();
        let progress = match &self.method {
            Method::Fork(child) => fork::progress(child, elapsed),
            Method::Forkless(forkless) => forkless.progress(keyspace),
        };
        Progress { keys_total: self.keys_total, elapsed, ..progress }
    }
}
