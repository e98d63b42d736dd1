//! Applying the primary's stream: counting what has run, and judging a command that has failed.

use std::mem;

use config::PropagationErrorBehavior;
use replication::Damage;
use resp::Reply;

use super::{Driver, Replicator};
use crate::clients::Client;
use crate::nesting::Nesting;
use crate::replayed::{Failure, FailureKind};

impl Driver {
    /// Bytes of the stream have been read.
    #[inline]
    pub(crate) fn note_stream_input(&mut self, uptime_ms: i64) {
        self.machine.set_time(uptime_ms as u64);
        self.machine.heard_from_primary();
    }

    /// The stream must not be refused, so it waits while a slow script or a load has the data.
    #[inline]
    pub(crate) fn holds_back_primary(&mut self, nesting: Nesting) -> bool {
        self.is_primary_held_back |= nesting.is_in_inner_turn();
        nesting.is_in_inner_turn()
    }

    /// An empty buffer for the reply to one of the primary's commands.
    #[inline]
    pub(crate) fn lend_reply(&mut self) -> Reply {
        mem::take(&mut self.unsent_reply)
    }

    #[inline]
    pub(crate) fn return_reply(&mut self, mut reply: Reply) {
        reply.clear();
        self.unsent_reply = reply;
    }

    /// The request that is `bytes` of the stream has been processed for the `primary`'s client.
    #[inline]
    pub(crate) fn note_applied(&mut self, primary: &Client, bytes: &[u8]) {
        // A request that a pause has postponed comes again.
        if primary.blocked.is_none() {
            match primary.transaction {
                Some(_) => self.machine.queued(bytes),
                None => self.machine.applied(bytes, primary.db),
            }
        }
    }
}

impl Replicator<'_> {
    /// What has come from the primary is not made of commands.
    #[cold]
    pub(crate) fn reject_stream(&mut self, reason: &str) {
        self.stats.unexpected_error_replies += 1;
        self.stop_applying(Damage::MissedWrite, &format!("Protocol error: {reason}"));
    }

    /// A request of the primary's has failed. Returns whether the stream goes on.
    pub(crate) fn handle_failure(&mut self, failure: &Failure, has_changed_data: bool) -> bool {
        let (name, error) = (&failure.command, self.log.user_data(&failure.error));
        self.stats.unexpected_error_replies += 1;
        if self.goes_on_after(failure.kind) {
            self.log.warning(format_args!(
                "== CRITICAL == This replica is sending an error to its master: '{error}' after processing the command '{name}'"
            ));
            return true;
        }
        let is_as_before = failure.kind >= FailureKind::Unsupported && !has_changed_data;
        let mut reason = format!("the command '{name}' failed with '{error}'");
        if failure.kind == FailureKind::MissingDatabase {
            reason += &format!(", since 'databases' is {}", self.config.databases);
        }
        let damage = if is_as_before { Damage::MissedWrite } else { Damage::Inconsistent };
        self.stop_applying(damage, &reason);
        false
    }

    /// Whether the settings ask the server to exit after such a failure.
    pub(crate) fn must_exit_after(&self, kind: FailureKind) -> bool {
        let panics = matches!(
            self.config.propagation_error_behavior,
            PropagationErrorBehavior::Panic | PropagationErrorBehavior::PanicOnReplicas
        );
        panics && self.config.replica_read_only && kind != FailureKind::MissingDatabase
    }

    /// A replica that changes its data by itself is meant to differ from its primary.
    fn goes_on_after(&self, kind: FailureKind) -> bool {
        let config = &self.config;
        let may_differ = !config.replica_read_only
            || config.propagation_error_behavior == PropagationErrorBehavior::Ignore;
        let evicts = config.maxmemory > 0 && !config.replica_ignore_maxmemory;
        match kind {
            FailureKind::Harmless => true,
            FailureKind::Conflict => may_differ || evicts,
            FailureKind::Unsupported => may_differ,
            FailureKind::MissingDatabase => false,
        }
    }
}
