//! Running the requests of our primary, of our replicas and of a node that sends us slots. None is
//! ever answered: their links carry a stream and its acknowledgements, and nothing else.

use command::{Arg, CommandRef, Flags, Replies};
use replication::PeerId;
use resp::{Reply, Request};

use crate::clients::{ClientFlags, ClientId};
use crate::replayed::Failure;
use crate::server::Server;

impl Server {
    #[inline]
    pub(crate) fn process_from_peer(
        &mut self,
        id: ClientId,
        command: Option<CommandRef>,
        args: &[Arg<'_>],
        request: Request<'_>,
    ) {
        if self.clients[id].has(ClientFlags::PRIMARY) {
            apply(self, id, command, args, request);
        } else if self.clients[id].has(ClientFlags::SLOT_IMPORT) {
            super::slot_migration::apply_imported(self, id, command, args);
        } else {
            process_from_replica(self, id, command, args);
        }
    }
}

#[inline]
fn apply(
    server: &mut Server,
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
        let reason = format!("'{:.128}' is not a command in RESP", args[0]);
        return server.with_replicator(|it| it.reject_stream(&reason));
    }
    if !args.is_empty() {
        let command = command.or_else(|| server.commands.find_replayed(args));
        if server.persistence.refuses_writes()
            && command.is_some_and(|command| command.has(Flags::WRITE))
        {
            handle_write_without_disk(server);
        }
        let mut reply = server.replication.lend_reply();
        let (errors, dirty) = (server.stats.error_replies, server.keyspace.dirty());
        server.process(id, command, args, &mut reply);
        if server.stats.error_replies > errors
            && !handle_stream_errors(server, command, args, dirty, &mut reply)
        {
            return;
        }
        server.replication.return_reply(reply);
    }
    server.replication.note_applied(&server.clients[id], bytes);
}

/// A request of the primary's has led to errors. `dirty` is the count of changes before it.
/// Returns whether the stream goes on.
#[cold]
fn handle_stream_errors(
    server: &mut Server,
    command: Option<CommandRef>,
    args: &[Arg<'_>],
    dirty: u64,
    reply: &mut Reply,
) -> bool {
    let mut failures = server.replayed.take_failures();
    if failures.is_empty()
        && let Some(error) = reply.first_error()
    {
        failures.push(Failure::of_refusal(command, args, error));
    }
    let Some(failure) = failures.into_iter().max_by_key(|failure| failure.kind) else {
        return true;
    };
    let has_changed_data = server.keyspace.dirty() != dirty;
    let goes_on = server.with_replicator(|it| it.handle_failure(&failure, has_changed_data));
    if server.replicator().must_exit_after(failure.kind) {
        server.exit_at_once("This replica no longer equals its master, and 'propagation-error-behavior' says to stop.");
    }
    goes_on
}

#[cold]
fn handle_write_without_disk(server: &mut Server) {
    if !server.config.replica_ignore_disk_write_errors {
        server.exit_at_once("Replica was unable to write command to disk. To go on without it, set 'replica-ignore-disk-write-errors'.");
    }
}

fn process_from_replica(
    server: &mut Server,
    id: ClientId,
    command: Option<CommandRef>,
    args: &[Arg<'_>],
) {
    if args.is_empty() {
        return server.with_replication(|machine| machine.heard_from_replica(PeerId(id.0)));
    }
    let mut reply = Reply::new();
    server.process(id, command, args, &mut reply);
    if let Some(error) = reply.first_error() {
        server.stats.unexpected_error_replies += 1;
        let name = command.map_or_else(|| format!("{:.128}", args[0]), |it| it.name.into());
        let error = server.log.user_data(error);
        server.log.warning(format_args!(
            "== CRITICAL == This master is sending an error to its replica: '{error}' after processing the command '{name}'"
        ));
    }
    if !reply.is_empty() {
        let name = command.map_or("<unknown>", |command| command.name);
        let client = server.clients.describe_for(&server.log, id, &server.clock);
        server.log.warning(format_args!(
            "Replica generated a reply to command '{name}', disconnecting it: {client}"
        ));
        server.clients.close(id);
    }
}
