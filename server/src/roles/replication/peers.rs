//! Requests from our primary and from our replicas. Neither is ever answered: their links carry
//! the stream and its acknowledgements, and nothing else.

use std::mem;

use replication::{PeerId, Replication};
use resp::{Reply, Request};

use crate::clients::{ClientFlags, ClientId};
use crate::command::{Arg, CommandRef, Flags, Replies};
use crate::config::PropagationErrorBehavior;
use crate::server::Server;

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
        self.replication.is_primary_held_back |= self.depth > 0;
        self.depth > 0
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
            let command = command.or_else(|| self.commands.find_logged(args));
            if self.persistence.refuses_writes(&self.config)
                && command.is_some_and(|command| command.has(Flags::WRITE))
            {
                self.handle_write_without_disk();
            }
            let (mut reply, errors) =
                (mem::take(&mut self.replication.unsent_reply), self.stats.error_replies);
            self.process(id, command, args, &mut reply);
            if self.stats.error_replies > errors && !self.handle_stream_error(id, args, &mut reply)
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

    /// What has come from the primary cannot be applied.
    #[cold]
    pub(crate) fn reject_stream(&mut self, reason: &str) {
        self.stats.unexpected_error_replies += 1;
        self.with_replication(|machine| machine.reject_stream(reason));
    }

    /// A command that worked on the primary has failed here. Returns whether the stream goes on.
    #[cold]
    fn handle_stream_error(&mut self, id: ClientId, args: &[Arg<'_>], reply: &mut Reply) -> bool {
        let Some(error) = reply.first_error() else { return true };
        // After a failed `SELECT`, all that follows would change the wrong database.
        if error.ends_with("DB index is out of range") {
            self.reject_stream(&format!(
                "it uses a DB that we lack, since 'databases' is {}",
                self.config.databases
            ));
            return false;
        }
        self.report_unexpected_error("replica is sending an error to its master", id, args, &error);
        let stops = match self.config.propagation_error_behavior {
            PropagationErrorBehavior::Ignore => false,
            _ => self.config.replica_read_only,
        };
        if stops {
            self.exit_at_once("This replica no longer equals its master, and 'propagation-error-behavior' says to stop.");
        }
        true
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
            self.report_unexpected_error(
                "master is sending an error to its replica",
                id,
                args,
                &error,
            );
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

    fn report_unexpected_error(&mut self, what: &str, id: ClientId, args: &[Arg<'_>], error: &str) {
        self.stats.unexpected_error_replies += 1;
        let name = self.clients[id]
            .last_command
            .map_or_else(|| format!("{:.128}", args[0]), |command| command.name.into());
        self.log.warning(format_args!(
            "== CRITICAL == This {what}: '{error}' after processing the command '{name}'"
        ));
    }
}
