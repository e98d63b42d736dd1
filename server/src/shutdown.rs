//! Stopping: by `SHUTDOWN`, a signal or the program that embeds the server, and only once the data is safe.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

use crate::clients::Reason;
use crate::log::Log;
use crate::pauses::{Pause, PausedFor};
use crate::roles::sentinel::Succession;
use crate::server::Server;
use command::CommandError;
use config::ShutdownFlags;

pub(crate) const SHUTDOWN_FAILED: CommandError =
    CommandError::new("ERR Errors trying to SHUTDOWN. Check logs.");

#[derive(Debug, Default)]
pub(crate) struct Shutdown {
    /// The number of a signal that has come and not been obeyed, or 0.
    signal: Arc<AtomicUsize>,
    /// The shutdown that is under way was asked for by a signal.
    is_by_signal: bool,
    waiting: Option<Waiting>,
    pub(crate) succession: Option<Succession>,
    is_done: bool,
    stop_request: StopRequest,
    /// Why an embedded server stopped without making its data safe.
    failure: Option<String>,
}

/// How the host asks an embedded server to stop, from another thread.
#[derive(Debug, Clone, Default)]
pub(crate) struct StopRequest(Arc<AtomicBool>);

impl StopRequest {
    pub(crate) fn make(&self) {
        self.0.store(true, Relaxed);
    }
}

/// A shutdown that waits for replicas to acknowledge `offset`.
#[derive(Debug, Clone, Copy)]
struct Waiting {
    flags: ShutdownFlags,
    offset: u64,
    deadline_ms: i64,
}

/// The data could not be made safe, so the server goes on. The log says why.
#[derive(Debug)]
pub(crate) struct ShutdownRefused;

impl Shutdown {
    /// Has `SIGTERM` and `SIGINT` stop the server, and `SIGHUP` not.
    pub(crate) fn catch_signals(&self) -> io::Result<()> {
        for signal in [SIGTERM, SIGINT] {
            signal_hook::flag::register_usize(signal, self.signal.clone(), signal as usize)?;
        }
        // A file that reaches its size limit then fails to grow, as on a full disk.
        signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        signal_hook::flag::register(SIGHUP, Arc::default()).map(drop)
    }

    /// Whether a `SIGINT` has followed the signal that is being obeyed, to say: do not wait.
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
        self.waiting.map(|waiting| waiting.deadline_ms)
    }

    /// Whether the server has stopped. Any long job must end at once, and write nothing.
    #[inline]
    pub(crate) fn is_done(&self) -> bool {
        self.is_done
    }
}

impl Server {
    /// Obeys a signal, and ends a wait for replicas once they have caught up or the time is up.
    #[inline]
    pub(crate) fn advance_shutdown(&mut self) {
        if !self.cron.is_paused {
            self.obey_signals();
        }
        if let Some(succession) = self.shutdown.succession {
            self.advance_succession(succession);
        }
        let Some(Waiting { flags, offset, deadline_ms }) = self.shutdown.waiting else { return };
        let has_waited = self.replication.lagging_replicas(offset).count() == 0
            || self.clock.uptime_ms() >= deadline_ms;
        if self.advance_leaving_cluster(offset, has_waited) {
            let _ = self.finish_shutdown(flags, offset);
        }
    }

    #[inline]
    pub(crate) fn obey_signals(&mut self) {
        if self.shutdown.signal.load(Relaxed) == 0 {
            return;
        }
        let (name, mut flags) = match self.shutdown.signal.swap(0, Relaxed) as i32 {
            SIGINT => ("SIGINT", self.config.shutdown_on_sigint),
            _ => ("SIGTERM", self.config.shutdown_on_sigterm),
        };
        self.log.warning(format_args!("Received {name} scheduling shutdown..."));
        if name == "SIGINT"
            && (self.shutdown.waiting.is_some() || self.shutdown.succession.is_some())
        {
            flags = (flags - ShutdownFlags::FAILOVER) | ShutdownFlags::NOW;
        }
        self.shutdown.is_by_signal = true;
        let _ = self.shut_down(flags);
        self.shutdown.is_by_signal = false;
    }

    /// Saves what `flags` and the settings call for, and ends the event loop. If replicas are
    /// behind, or one is to take over, it first stops all writes and waits for them.
    pub(crate) fn shut_down(&mut self, flags: ShutdownFlags) -> Result<(), ShutdownRefused> {
        self.log.notice("User requested shutdown...");
        let offset = self
            .shutdown
            .waiting
            .map_or(self.replication.machine().offset(), |waiting| waiting.offset);
        // From inside a load or a script there is no loop that could wait.
        let is_nested =
            self.is_loading || self.persistence.is_loading_aside() || self.scripts.busy().is_some();
        if !is_nested && self.shutdown.waiting.is_none() && self.await_succession(flags) {
            return Ok(());
        }
        let may_wait =
            !flags.contains(ShutdownFlags::NOW) && self.config.shutdown_timeout > 0 && !is_nested;
        let hands_over = flags.hands_over() && !is_nested && self.begin_leaving_cluster();
        if !hands_over && (!may_wait || self.replication.lagging_replicas(offset).count() == 0) {
            return self.finish_shutdown(flags, offset);
        }
        let wait_ms = if may_wait { self.config.shutdown_timeout as i64 * 1000 } else { 0 };
        let deadline_ms = self.clock.uptime_ms() + wait_ms;
        self.shutdown.waiting.get_or_insert(Waiting { flags, offset, deadline_ms }).flags = flags;
        self.log.notice("Waiting for replicas before shutting down.");
        self.with_replication(replication::Replication::ask_for_acknowledgements);
        self.pauses.pause(PausedFor::Shutdown, Pause::Writes, i64::MAX, &self.clock);
        self.apply_pauses();
        Ok(())
    }

    /// Stops whether or not the data can be made safe, since the host is waiting.
    pub(crate) fn stop_for_host(&mut self) {
        self.log.take_warnings();
        // Half of a script's work must not be saved.
        let is_in_script = self.scripts.busy().is_some();
        let flags = if is_in_script { ShutdownFlags::NOSAVE } else { ShutdownFlags::empty() };
        if self.shut_down(flags | ShutdownFlags::NOW).is_err() {
            self.abandon("The data could not be saved.");
        } else if is_in_script && !self.config.save.is_empty() {
            self.shutdown.failure = Some("A script was cut off, so no dump was saved.".into());
        }
    }

    /// What an embedded server does in place of exiting: it sends and serves nothing more.
    pub(crate) fn abandon(&mut self, reason: &str) {
        self.shutdown.failure.get_or_insert_with(|| reason.into());
        drop(std::mem::take(&mut self.network.listeners));
        self.cluster = None;
        let everyone = self.clients.matching(|_| true);
        everyone.into_iter().for_each(|id| self.clients.close(id));
        self.shutdown.is_done = true;
    }

    /// `SHUTDOWN ABORT`. Returns whether there was one to give up.
    pub(crate) fn abort_shutdown(&mut self) -> bool {
        let was_wanted = self.shutdown.signal.swap(0, Relaxed) != 0
            || self.shutdown.waiting.is_some()
            || self.shutdown.succession.is_some();
        if was_wanted {
            self.log.notice("Shutdown manually aborted.");
            self.go_on_serving();
        }
        was_wanted
    }

    fn finish_shutdown(
        &mut self,
        flags: ShutdownFlags,
        offset: u64,
    ) -> Result<(), ShutdownRefused> {
        self.report_replicas_at_shutdown(offset);
        let is_ready = self.check_safe(flags).and_then(|()| self.persist_for_shutdown(flags));
        is_ready.inspect_err(|_| {
            self.log.warning(
                "Errors trying to shut down the server. Check the logs for more information.",
            );
            self.go_on_serving();
        })?;
        // First, so that a client that sees its connection end cannot open another.
        (self.network.listeners, self.metrics_port) = Default::default();
        self.leave_cluster_bus();
        // Replies that are ready go out, but no further request runs.
        self.finish_turn();
        let everyone = self.clients.matching(|_| true);
        everyone.into_iter().for_each(|id| self.clients.close_after_reply(id));
        self.shutdown.is_done = true;
        Ok(())
    }

    fn check_safe(&mut self, flags: ShutdownFlags) -> Result<(), ShutdownRefused> {
        let has_slots = self.cluster_machine().is_ok_and(|it| !it.myself().slots().is_empty());
        if !has_slots || !flags.contains(ShutdownFlags::SAFE) {
            return Ok(());
        }
        let obstacle = "This is a voting primary, and no replica has taken its slots";
        refuse_shutdown_unless(&self.log, flags.contains(ShutdownFlags::FORCE), obstacle)
    }

    fn report_replicas_at_shutdown(&self, offset: u64) {
        for replica in self.replication.lagging_replicas(offset) {
            let (address, acknowledged) = (replica.address(), replica.acknowledged_offset());
            self.log.warning(format_args!("Lagging replica {address} reported offset {acknowledged} behind master, which is at {offset}."));
        }
        let count = self.replication.machine().replicas().len();
        if count > 0 {
            let in_sync = count - self.replication.lagging_replicas(offset).count();
            self.log.notice(format_args!(
                "{in_sync} of {count} replicas are in sync when shutting down."
            ));
        }
    }

    fn go_on_serving(&mut self) {
        (self.shutdown.waiting, self.shutdown.succession) = (None, None);
        self.pauses.unpause(PausedFor::Shutdown);
        self.apply_pauses();
        self.stay_in_cluster();
        for id in self.clients.server_waits() {
            if self.clients[id]
                .blocked
                .as_ref()
                .is_some_and(|blocked| matches!(blocked.reason, Reason::Shutdown))
            {
                self.end_wait(id, Some(SHUTDOWN_FAILED));
            }
        }
    }

    /// Ends the process because going on would break a promise. Nothing more is saved or sent.
    /// In another program's process it ends the server alone, and returns.
    pub(crate) fn exit_at_once(&mut self, reason: &str) {
        self.log.warning(format_args!("{reason} Exiting..."));
        self.drop_snapshot();
        if !self.config.is_embedded() {
            std::process::exit(1)
        }
        self.abandon("The server has failed.");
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
