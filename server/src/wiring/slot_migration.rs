//! Joins atomic slot migrations to the clients, the snapshots, the replicas and the data.

use std::io;
use std::os::unix::net::UnixStream;

use cluster::{Cluster, MigrationStep, NodeId, SlotSet};
use command::{Arg, CommandRef, Flags, Replies};
use config::AppendFsync;
use datatypes::Targets;
use replication::Replication;
use resp::Reply;

use crate::clients::{ClientFlags, ClientId};
use crate::roles::cluster::{Confirmation, MigrationLink, slot_of_command};
use crate::server::Server;
use crate::source::Source;

/// A target asks for the pause when its replicas are less than this behind, and it has read all that
/// has come. So the source's clients wait only for the last few writes.
const LAG_BYTES_MAX: u64 = 64 << 10;
/// Under writes that never let it come so near, it asks after this long.
const CATCH_UP_MS_MAX: i64 = 1000;

/// The migrations' part of a turn.
#[inline]
pub(crate) fn do_migration_work(server: &mut Server) {
    let Some(driver) = &mut server.cluster else { return };
    driver.migration_links.has_work = false;
    if driver.migration_links.is_empty() {
        return;
    }
    for name in driver.migration_links.names() {
        if let Err(reason) = serve_link(server, name) {
            close_link(server, name);
            _ = server.with_cluster(|machine| machine.migration_closed(name, &reason));
        }
    }
}

fn link_of(server: &mut Server, name: NodeId) -> Option<&mut MigrationLink> {
    server.cluster.as_mut()?.migration_links.get(name)
}

/// An error says why the link has ended. Each step may end the migration, and so remove the link.
fn serve_link(server: &mut Server, name: NodeId) -> Result<(), String> {
    let Server { cluster: Some(driver), config, network, clients, links, .. } = server else {
        return Ok(());
    };
    let Some(link) = driver.migration_links.get(name) else { return Ok(()) };
    if let Some(reason) = link.failure() {
        return Err(reason.into());
    }
    if link.connect(config, network, clients, links).map_err(|error| error.to_string())? {
        let (user, password) = (config.masteruser.clone(), config.masterauth.clone());
        let login = password.iter().flat_map(|password| user.iter().chain([password]));
        let login: Vec<&[u8]> = login.map(AsRef::as_ref).collect();
        _ = server.with_cluster(|machine| machine.migration_connected(name, &login));
    }
    let Some(id) = link_of(server, name).and_then(|link| link.client()) else { return Ok(()) };
    if server.clients[id].has(ClientFlags::SLOT_IMPORT) {
        serve_import(server, name, id);
        return Ok(());
    }
    read_answers(server, id);
    start_snapshot(server, name);
    send(server, name)?;
    collect_snapshot(server, name);
    let now_ms = server.clock.uptime_ms();
    let link = server.cluster.as_mut().and_then(|driver| driver.migration_links.get(name));
    let Some(link) = link else { return Ok(()) };
    if link.is_over_limit(&server.config, now_ms) {
        return Err("its unsent writes have passed the output limit of a replica".into());
    }
    let unsent_len = link.unsent_len();
    _ = server.with_cluster(|machine| machine.note_unsent(name, unsent_len));
    send(server, name)
}

/// What comes on a link that we have opened is no request, so the state machine parses it.
pub(super) fn read_answers(server: &mut Server, id: ClientId) {
    let name = server.cluster.as_ref().and_then(|driver| driver.migration_links.name_of(id));
    if let Some((name, input)) = name.zip(server.clients[id].input.take()) {
        _ = server.with_cluster(|machine| machine.migration_received(name, input.unparsed()));
    }
}

fn send(server: &mut Server, name: NodeId) -> Result<(), String> {
    let Server { cluster: Some(driver), clients, links, .. } = server else { return Ok(()) };
    if let Some(link) = driver.migration_links.get(name) {
        let has_more = link.send(clients, links).map_err(|error| error.to_string())?;
        driver.migration_links.has_work |= has_more;
    }
    Ok(())
}

/// One snapshot runs at a time, for whatever purpose.
fn start_snapshot(server: &mut Server, name: NodeId) {
    let Some(slots) = link_of(server, name).and_then(|link| link.wanted_slots()) else { return };
    let slots: Vec<_> = slots.iter().collect();
    if !server.persister().can_take_snapshot() {
        return;
    }
    if server.keyspace.is_short_of_generations() {
        server.cron.has_tidying = true;
        return;
    }
    let started = open_pipe(server).and_then(|(pipe, sink)| {
        server.with_persistence(|it| it.export_in_background(slots, sink)).map(|()| pipe)
    });
    match (started, link_of(server, name)) {
        (Ok(pipe), Some(link)) => {
            link.begin_piping(pipe);
            server.effects.pending.set_listening(Targets::MIGRATIONS, true);
            _ = server.with_cluster(|machine| machine.snapshot_begun(name));
        }
        (started, _) => {
            let reason = started.err().map(|error| error.to_string()).unwrap_or_default();
            _ = server.with_cluster(|machine| machine.snapshot_sent(name, Err(reason)));
        }
    }
}

fn open_pipe(server: &Server) -> io::Result<(UnixStream, UnixStream)> {
    let (pipe, sink) = UnixStream::pair()?;
    pipe.set_nonblocking(true)?;
    server.network.reactor.register(&pipe, Source::Migration.token())?;
    Ok((pipe, sink))
}

/// The pipe also ends when its writer fails, so only the writer can say that the snapshot is whole.
fn collect_snapshot(server: &mut Server, name: NodeId) {
    if !link_of(server, name).is_some_and(|link| link.is_drained()) {
        return;
    }
    match server.with_persistence(|it| it.collect_export()) {
        Some(outcome) => _ = server.with_cluster(|machine| machine.snapshot_sent(name, outcome)),
        None => server.cluster.iter_mut().for_each(|it| it.migration_links.has_work = true),
    }
}

fn serve_import(server: &mut Server, name: NodeId, id: ClientId) {
    if server.clients[id].flags.contains(ClientFlags::HELD_BACK) {
        server.clients[id].flags.remove(ClientFlags::HELD_BACK);
        server.clients.queue_to_serve(id);
    }
    // A big value may be arriving, or a pause may be holding the link's commands back.
    if server.clients[id].is_postponed() || server.clients[id].link_is_readable() {
        _ = server.cluster_machine().map(|machine| machine.hear_source(name).is_some());
    }
    let Some(mut wait) = link_of(server, name).and_then(|link| link.confirmation) else { return };
    let is_confirmed = is_confirmed(server, &mut wait, id);
    if let Some(link) = link_of(server, name) {
        link.confirmation = (!is_confirmed).then_some(wait);
    }
    if is_confirmed {
        _ = server.with_cluster(|machine| machine.confirm_import(name));
    }
}

/// Whether the replicas, and the AOF unless the source's clients wait, have what an import has brought.
fn is_confirmed(server: &mut Server, wait: &mut Confirmation, id: ClientId) -> bool {
    // Asking for acknowledgements moves the offset, which must stand still during a pause.
    if server.pauses.current().is_some() {
        return false;
    }
    let offset = server.replication.machine().offset();
    let asked = *wait.asked_offset.get_or_insert_with(|| {
        server.with_replication(Replication::ask_for_acknowledgements);
        offset
    });
    let awaits_disk = !wait.is_urgent
        && wait.reached_ms.is_none()
        && server.config.appendfsync != AppendFsync::No
        && server.persistence.has_unsynced_writes_before(asked);
    let links = server.replication.machine().replicas();
    if awaits_disk || !server.cluster.as_ref().is_some_and(|it| it.replicas_have(links, asked)) {
        return false;
    }
    let now_ms = server.clock.uptime_ms();
    let is_near = offset - asked < LAG_BYTES_MAX;
    if wait.is_urgent
        || (is_near && !server.clients[id].link_is_readable())
        || now_ms - *wait.reached_ms.get_or_insert(now_ms) > CATCH_UP_MS_MAX
    {
        return true;
    }
    if !is_near {
        wait.asked_offset = None;
        server.cluster.iter_mut().for_each(|it| it.migration_links.has_work = true);
    }
    false
}

/// Carries out a step that the state machine asks for.
pub(super) fn take_step(server: &mut Server, name: NodeId, step: MigrationStep) {
    let Some(links) = server.cluster.as_mut().map(|it| &mut it.migration_links) else { return };
    links.has_work = true;
    match (step, links.get(name)) {
        (MigrationStep::Connect { host, port, .. }, _) => links.open(name, host, port),
        (MigrationStep::Close, _) => close_link(server, name),
        (_, None) => {}
        (MigrationStep::Send(bytes), Some(link)) => match link.client() {
            // As a reply, it waits at the gate until the AOF has what came before it.
            Some(id) if server.clients[id].has(ClientFlags::SLOT_IMPORT) => {
                server.clients.send(id, |output| output.raw(&bytes));
            }
            _ => link.queue(&bytes),
        },
        (MigrationStep::Snapshot(slots), Some(link)) => link.want_snapshot(slots),
        (MigrationStep::Stream, Some(link)) => link.begin_streaming(),
        (MigrationStep::Confirm { is_urgent, .. }, Some(link)) => {
            let wait = Confirmation { is_urgent, asked_offset: None, reached_ms: None };
            link.confirmation = Some(wait);
        }
        (other, _) => server
            .log
            .warning(format_args!("Cluster asked for {other:?}, which this server cannot do")),
    }
}

fn close_link(server: &mut Server, name: NodeId) {
    let Some(links) = server.cluster.as_mut().map(|it| &mut it.migration_links) else { return };
    let Some(link) = links.remove(name) else { return };
    server.effects.pending.set_listening(Targets::MIGRATIONS, links.takes_writes());
    if let Some(id) = link.client() {
        server.clients.close(id);
    }
    if link.has_snapshot() {
        server.with_persistence(|it| it.cancel_export());
    }
}

/// Runs a command that has come on an import's link. The source gets no reply, and any error ends
/// the import.
pub(super) fn apply_imported(
    server: &mut Server,
    id: ClientId,
    command: Option<CommandRef>,
    args: &[Arg<'_>],
) {
    let Some(name) = server.cluster.as_ref().and_then(|it| it.migration_links.name_of(id)) else {
        return server.clients.close(id);
    };
    let Ok(Some(slots)) = server.cluster_machine().map(|machine| machine.hear_source(name)) else {
        return server.clients.close(id);
    };
    let (slots, mut reply) = (slots.clone(), Reply::new());
    if args.is_empty() {
        return;
    }
    let command = command.or_else(|| server.commands.find_replayed(args));
    let failure = if command.is_some_and(|command| writes_beyond(&slots, command, args)) {
        Some("The source has sent a write for a slot that is not moving".into())
    } else {
        server.process(id, command, args, &mut reply);
        server.replayed.take_failures();
        reply.first_error().map(|error| {
            let name = command.map_or("an unknown command", |command| command.name);
            let (code, text) = error.split_once(' ').unwrap_or((&error, ""));
            let text = server.log.user_data(text);
            format!("Failed to process {name} during slot migration: {code} {text}")
        })
    };
    let flags = command.map_or(Flags::empty(), |command| command.flags);
    if let Some(reason) = failure.or_else(|| obstacle_to_import(server, flags)) {
        _ = server.with_cluster(|machine| machine.fail_import(name, &reason));
    }
}

fn writes_beyond(slots: &SlotSet, command: CommandRef, args: &[Arg<'_>]) -> bool {
    command.has(Flags::WRITE | Flags::RUNS_LUA)
        && command.accepts_count(args.len())
        && !slot_of_command(command, args).is_some_and(|slot| slots.contains(slot))
}

/// A replayed command is obeyed whatever the limits, but an import need not go on beyond them.
fn obstacle_to_import(server: &Server, flags: Flags) -> Option<String> {
    if flags.contains(Flags::DENYOOM) && server.eviction.is_out_of_memory() {
        Some("Ran out of memory (OOM) during slot import".into())
    } else if flags.contains(Flags::WRITE) && server.persistence.refuses_writes() {
        server.persistence.admit_write().err().map(|refusal| refusal.to_string())
    } else {
        None
    }
}

/// Fails the migrations of `slots`, or all, because their keys are about to be flushed or replaced.
pub(crate) fn interrupt_migrations(server: &mut Server, slots: Option<&SlotSet>) {
    let is_affected = |slot| slots.is_none_or(|slots| slots.contains(slot));
    let interrupt = |it: &mut Cluster| it.interrupt_migrations(is_affected, "Data was flushed");
    // What the machine asks for in return must not become part of the running command's effects.
    _ = server.cluster_machine().map(interrupt);
}
