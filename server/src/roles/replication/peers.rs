//! Requests from our primary and from our replicas. Neither is ever answered: their links carry
//! the stream and its acknowledgements, and nothing else.

use std::mem;

use replication::{Damage, PeerId, Replication};
use resp::{Reply, Request};

use crate::clients::{ClientFlags, ClientId};
use crate::replayed::{Failure, FailureKind};
use crate::server::Server;
use command::{Arg, CommandRef, Flags, Replies};
use config::PropagationErrorBehavior;

impl super::Driver {
    /// Bytes of the stream have been read.
    #[inline]
    pub(crate) fn note_stream_input(&mut self, uptime_ms: i64) {
        self.machine.set_time(uptime_ms as u64);
        self.machine.heard_from_primary();
    }
}

impl Server {
    /// The stream must not be refused, so it waits while a slow script or a load has the data.
    #[inline]
    pub(crate) fn holds_back_primary(&mut self) -> bool {
        self.replication.is_primary_held_back |= self.nesting.is_in_inner_turn();
        self.nesting.is_in_inner_turn()
    }

    #[inline]
    pub(crate) fn process_from_peer(
        &mut self,
        id: ClientId,
        command: Option<CommandRef>,
        args: &[Arg<'_>],
        request: Request<'_>,
    ) {
        match self.clients[id].has(ClientFlags::PRIMARY) {
            true => self.apply(id, command, args, request),
            false => self.process_from_replica(id, command, args),
        }
    }

    #[inline]
    fn apply(
        &mut self,
        id: ClientId,
        command: Option<CommandRef>,
        args: &[Arg<'_>],
        request: Request<'_>,
    ) {
        let mut encoded = Vec::new();
        let bytes = request.wire().unwrap_or_else(|| {
            resp::encode_request(&mut encoded, args);
            &encoded
        });
        if bytes.len() != request.wire_len() {
            return self.reject_stream(&format!("'{:.128}' is not a command in RESP", args[0]));
        }
        if !args.is_empty() {
            let command = command.or_else(|| self.commands.find_replayed(args));
            if self.persistence.refuses_writes(&self.config)
                && command.is_some_and(|command| command.has(Flags::WRITE))
            {
                self.handle_write_without_disk();
            }
            let (mut reply, errors) =
                (mem::take(&mut self.replication.unsent_reply), self.stats.error_replies);
            let dirty = self.keyspace.dirty();
            self.process(id, command, args, &mut reply);
            if self.stats.error_replies > errors
                && !self.handle_stream_errors(command, args, dirty, &mut reply)
            {
                return;
            }
            reply.clear();
            self.replication.unsent_reply = reply;
        }
        let client = &self.clients[id];
        // A request that a pause has postponed comes again.
        if client.blocked.is_none() {
            match client.transaction {
                Some(_) => self.replication.machine.queued(bytes),
                None => self.replication.machine.applied(bytes, client.db),
            }
        }
    }

    /// What has come from the primary is not made of commands.
    #[cold]
    pub(crate) fn reject_stream(&mut self, reason: &str) {
        self.stats.unexpected_error_replies += 1;
        self.stop_applying(Damage::MissedWrite, &format!("Protocol error: {reason}"));
    }

    /// A request of the primary's has led to errors. `dirty` is the count of changes before it.
    /// Returns whether the stream goes on.
    #[cold]
    fn handle_stream_errors(
        &mut self,
        command: Option<CommandRef>,
        args: &[Arg<'_>],
        dirty: u64,
        reply: &mut Reply,
    ) -> bool {
        let mut failures = self.replayed.take_failures();
        if failures.is_empty()
            && let Some(error) = reply.first_error()
        {
            failures.push(Failure::of_refusal(command, args, error));
        }
        let Some(failure) = failures.into_iter().max_by_key(|failure| failure.kind) else {
            return true;
        };
        let (name, error) = (&failure.command, &failure.error);
        let panics = matches!(
            self.config.propagation_error_behavior,
            PropagationErrorBehavior::Panic | PropagationErrorBehavior::PanicOnReplicas
        );
        self.stats.unexpected_error_replies += 1;
        let goes_on = self.goes_on_after(failure.kind);
        if goes_on {
            self.log.warning(format_args!(
                "== CRITICAL == This replica is sending an error to its master: '{error}' after processing the command '{name}'"
            ));
        } else {
            let is_as_before =
                failure.kind >= FailureKind::Unsupported && self.keyspace.dirty() == dirty;
            let mut reason = format!("the command '{name}' failed with '{error}'");
            if failure.kind == FailureKind::MissingDatabase {
                reason += &format!(", since 'databases' is {}", self.config.databases);
            }
            let damage = if is_as_before { Damage::MissedWrite } else { Damage::Inconsistent };
            self.stop_applying(damage, &reason);
        }
        if panics && self.config.replica_read_only && failure.kind != FailureKind::MissingDatabase {
            self.exit_at_once("This replica no longer equals its master, and 'propagation-error-behavior' says to stop.");
        }
        goes_on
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

    #[cold]
    fn handle_write_without_disk(&mut self) {
        if !self.config.replica_ignore_disk_write_errors {
            self.exit_at_once("Replica was unable to write command to disk. To go on without it, set 'replica-ignore-disk-write-errors'.");
        }
    }

    fn process_from_replica(
        &mut self,
        id: ClientId,
        command: Option<CommandRef>,
        args: &[Arg<'_>],
    ) {
        if args.is_empty() {
            return self.with_replication(|machine: &mut Replication| {
                machine.heard_from_replica(PeerId(id.0))
            });
        }
        let mut reply = Reply::new();
        self.process(id, command, args, &mut reply);
        if let Some(error) = reply.first_error() {
            self.stats.unexpected_error_replies += 1;
            let name = command.map_or_else(|| format!("{:.128}", args[0]), |it| it.name.into());
            self.log.warning(format_args!(
                "== CRITICAL == This master is sending an error to its replica: '{error}' after processing the command '{name}'"
            ));
        }
        if !reply.is_empty() {
            let name = command.map_or("<unknown>", |command| command.name);
            let client = self.clients.describe(id, &self.clock);
            self.log.warning(format_args!(
                "Replica generated a reply to command '{name}', disconnecting it: {client}"
            ));
            self.clients.close(id);
        }
    }
}
