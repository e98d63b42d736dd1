//! The state of a shutdown: who has asked for it, what it is waiting for, and whether it is done.
//!
//! `SHUTDOWN`, a signal or the program that embeds the server can ask. The steps that make the data
//! safe first are in `wiring/shutdown.rs`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use command::CommandError;
use config::{Config, ShutdownFlags};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

use crate::log::Log;
use crate::roles::sentinel::Succession;

pub(crate) const SHUTDOWN_FAILED: CommandError =
    CommandError::new("ERR Errors trying to SHUTDOWN. Check logs.");

#[derive(Debug, Default)]
pub(crate) struct Shutdown {
    /// The number of a signal that has come and not been obeyed, or 0.
    signal: Arc<AtomicUsize>,
    /// The shutdown that is under way was asked for by a signal.
    is_by_signal: bool,
    replica_wait: Option<ReplicaWait>,
    succession: Option<Succession>,
    is_done: bool,
    stop_request: StopRequest,
    /// Why an embedded server stopped without making its data safe.
    failure: Option<String>,
    /// How long after it has stopped the program starts again, if it does.
    pub(crate) restart_delay: Option<Duration>,
}

/// Lets the program that embeds a server (its host) ask it to stop, from another thread.
#[derive(Debug, Clone, Default)]
pub(crate) struct StopRequest(Arc<AtomicBool>);

impl StopRequest {
    pub(crate) fn make(&self) {
        self.0.store(true, Relaxed);
    }
}

/// A shutdown that is waiting for the replicas to catch up.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ReplicaWait {
    pub(crate) flags: ShutdownFlags,
    /// The replication offset of the last write, which they are to acknowledge.
    pub(crate) offset: u64,
    /// The uptime at which the shutdown goes on without them.
    pub(crate) deadline_ms: i64,
}

/// The data could not be made safe, so the server goes on. The log says why.
#[derive(Debug)]
pub(crate) struct ShutdownRefused;

impl Shutdown {
    /// Makes `SIGTERM` and `SIGINT` ask for a shutdown, and `SIGHUP` do nothing.
    pub(crate) fn catch_signals(&self) -> io::Result<()> {
        for signal in [SIGTERM, SIGINT] {
            signal_hook::flag::register_usize(signal, self.signal.clone(), signal as usize)?;
        }
        // With this signal caught, a write beyond the limit on a file's size fails as on a full disk.
        signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        signal_hook::flag::register(SIGHUP, Arc::default()).map(drop)
    }

    /// Whether a `SIGINT` has followed the signal that is being obeyed. It means that the user does
    /// not want to wait.
    pub(crate) fn is_insisted_on(&self) -> bool {
        self.is_by_signal && self.signal.load(Relaxed) == SIGINT as usize
    }

    pub(crate) fn stop_request(&self) -> StopRequest {
        self.stop_request.clone()
    }

    #[inline]
    pub(crate) fn is_wanted_by_host(&self) -> bool {
        self.stop_request.0.load(Relaxed) && !self.is_done
    }

    pub(crate) fn take_failure(&mut self) -> Option<String> {
        self.failure.take()
    }

    /// The uptime until which a shutdown waits for replicas, if one does.
    pub(crate) fn deadline_ms(&self) -> Option<i64> {
        self.replica_wait.map(|wait| wait.deadline_ms)
    }

    /// Whether the server has stopped. Any long job must end at once, and write nothing.
    #[inline]
    pub(crate) fn is_done(&self) -> bool {
        self.is_done
    }

    pub(crate) fn mark_done(&mut self) {
        self.is_done = true;
    }

    /// Records why the data was not made safe, for the host. The first reason is kept.
    pub(crate) fn note_failure(&mut self, reason: &str) {
        self.failure.get_or_insert_with(|| reason.into());
    }

    #[inline]
    pub(crate) fn has_signal(&self) -> bool {
        self.signal.load(Relaxed) != 0
    }

    /// Takes the signal that has come, and returns the options of the shutdown that it asks for.
    /// [`finish_obeying_signal`](Self::finish_obeying_signal) must follow that shutdown.
    pub(crate) fn begin_obeying_signal(&mut self, config: &Config, log: &Log) -> ShutdownFlags {
        let is_sigint = self.signal.swap(0, Relaxed) == SIGINT as usize;
        let (name, mut flags) = if is_sigint {
            ("SIGINT", config.shutdown_on_sigint)
        } else {
            ("SIGTERM", config.shutdown_on_sigterm)
        };
        log.warning(format_args!("Received {name} scheduling shutdown..."));
        if is_sigint && self.is_waiting() {
            flags = (flags - ShutdownFlags::FAILOVER) | ShutdownFlags::NOW;
        }
        self.is_by_signal = true;
        flags
    }

    pub(crate) fn finish_obeying_signal(&mut self) {
        self.is_by_signal = false;
    }

    /// Forgets a signal that has not been obeyed yet, and returns whether there was one.
    pub(crate) fn discard_signal(&mut self) -> bool {
        self.signal.swap(0, Relaxed) != 0
    }

    /// Whether a shutdown is waiting for the replicas or the sentinels.
    pub(crate) fn is_waiting(&self) -> bool {
        self.replica_wait.is_some() || self.succession.is_some()
    }

    pub(crate) fn stop_waiting(&mut self) {
        (self.replica_wait, self.succession) = (None, None);
    }

    #[inline]
    pub(crate) fn replica_wait(&self) -> Option<ReplicaWait> {
        self.replica_wait
    }

    /// If the shutdown is waiting already, it takes the new options but keeps its deadline.
    pub(crate) fn await_replicas(&mut self, wait: ReplicaWait) {
        self.replica_wait.get_or_insert(wait).flags = wait.flags;
    }

    /// The wait for the sentinels to promote a replica, if there is one.
    #[inline]
    pub(crate) fn succession(&self) -> Option<Succession> {
        self.succession
    }

    pub(crate) fn set_succession(&mut self, succession: Option<Succession>) {
        self.succession = succession;
    }
}

/// Logs what stands in the way of a shutdown, and refuses it unless it is forced.
pub(crate) fn refuse_shutdown_unless(
    log: &Log,
    is_forced: bool,
    obstacle: &str,
) -> Result<(), ShutdownRefused> {
    let decision = if is_forced { ". Exit anyway." } else { ", can't exit." };
    log.warning(format_args!("{obstacle}{decision}"));
    if is_forced { Ok(()) } else { Err(ShutdownRefused) }
}
