//! Between the replication driver and the rest of the server: changes of role, pauses, the snapshots
//! for replicas, and replication's parts of a turn.

use std::io;

use command::{CommandError, Outcome};
use datatypes::Targets;
use db::Expired;
use persistence::{LoadedDump, Selection};
use pubsub::Topic;
use replication::{
    Address, Filter, PeerId, Position, Replica, ReplicaState, Replication, ReplicationId, Restored,
};

use super::full_sync;
use crate::clients::{AckGoal, AckWait, ClientFlags, ClientId, Reason};
use crate::clock::Slice;
use crate::pauses::{Pause, PausedFor};
use crate::roles::replication::{
    AOF_IS_OFF, Event, Hold, LinkStep, Mark, PipeEnd, Replicator, Unneeded,
};
use crate::server::{Call, Server};

const UNBLOCKED: CommandError = CommandError::new(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

/// Every sentinel subscribes to this on the servers that it watches.
const HELLO_CHANNEL: &[u8] = b"__sentinel__:hello";

/// How many reads from the primary's link one turn makes before the clients get theirs.
const READS_A_TURN: usize = 4;

impl Server {
    /// Becomes a replica of that server, and starts to connect.
    pub(crate) fn follow_primary(&mut self, host: &str, port: u16) {
        note_surroundings(self);
        self.with_replication(|machine| machine.follow(Address { host: host.into(), port }));
    }

    /// The same for a server that has taken over the group which our data came from.
    pub(crate) fn follow_successor(&mut self, host: &str, port: u16) {
        note_surroundings(self);
        self.with_replication(|machine| {
            machine.follow_successor(Address { host: host.into(), port })
        });
    }

    /// Becomes a primary, if it is not one.
    pub(crate) fn become_primary(&mut self) {
        self.with_replication(Replication::promote);
    }

    /// Tells the state machine something, and does all that it asks for in return.
    pub(crate) fn with_replication<T>(&mut self, tell: impl FnOnce(&mut Replication) -> T) -> T {
        self.with_replicator(|it| it.tell(tell))
    }

    /// Has the driver do some work, and acts on all that it reports.
    pub(crate) fn with_replicator<T>(&mut self, work: impl FnOnce(&mut Replicator<'_>) -> T) -> T {
        let answer = work(&mut self.replicator());
        handle_events(self);
        answer
    }

    /// Connects to the primary, if this is a replica, and takes up the history of what was loaded.
    pub(super) fn start_replication(&mut self, loaded: &LoadedDump) {
        if let Some(Address { host, port }) = self.replication.primary().cloned() {
            self.follow_primary(&host, port);
        }
        let (has_data, mut restored) = (self.holds_data(), Restored::default());
        if !self.with_replicator(|it| it.take_up_damage_file()) {
            restored.position = loaded.restored.position.and_then(|position| {
                let id = ReplicationId::parse(&position.id.0)?;
                Some(Position { id, offset: position.offset, database: position.database })
            });
            restored.offset = loaded.restored.offset;
            restored.replicas = loaded.restored.replicas;
            restored.is_believed = loaded.restored.is_aof_without_offsets && has_data;
        }
        restored.is_believed |= self.config.restored_data_wins;
        restored.has_data = has_data;
        restored.replicas = restored.replicas.max(self.replicator().read_replicas_file());
        self.replication.note_start(self.keyspace.dirty());
        note_surroundings(self);
        self.with_replication(|machine| machine.start(restored));
        // Replicas still hold the keys that expired while we were down.
        for key in &loaded.expired_keys {
            self.effects.pending.push(Some(key.db), Targets::REPLICAS, &[&b"DEL"[..], &key.name]);
            self.publish_effects(false);
        }
        self.with_replication(Replication::trim_backlog);
    }

    /// The part of a turn that may change the data or start a snapshot.
    #[inline]
    pub(crate) fn do_replication_work(&mut self) {
        if self.replication.has_link_to_serve() {
            serve_primary_link(self);
            if self.replication.machine().must_set_aside() {
                set_data_aside(self);
            }
        }
        if !self.replication.machine().replicas().is_empty() {
            start_snapshot_for_replicas(self);
        }
    }

    pub(crate) fn run_replication_cron(&mut self) {
        note_surroundings(self);
        self.with_replication(Replication::tick);
        self.replicator().update_replicas_file();
        full_sync::remove_damage_file_if_outdated(self);
        expire_local_keys(self);
    }

    /// The part of a turn between the AOF's flush and the replies.
    #[inline]
    pub(crate) fn settle_replication(&mut self) {
        let durable = self.persistence.durable_offset();
        if durable != self.replication.machine().durable_offset() {
            self.with_replication(|machine| machine.set_durable_offset(durable));
        }
        if self.clients.has_server_waits() {
            end_acknowledged_waits(self);
        }
    }

    /// The part of a turn after the replies.
    #[inline]
    pub(crate) fn send_to_replicas(&mut self) {
        if !self.replication.begin_sending() {
            return;
        }
        match self.with_replicator(|it| it.send()) {
            None => {}
            Some(PipeEnd::Drained) => self.with_persistence(|it| it.collect_transfer()),
            Some(PipeEnd::Broken) => self.with_persistence(|it| it.cancel_transfer()),
        }
    }

    /// Called for each client that is freed.
    pub(crate) fn forget_peer(&mut self, id: ClientId) {
        if self.clients[id].has(ClientFlags::SLOT_EXPORT) && self.nesting.is_idle() {
            // Its last answer may say why it has closed.
            super::slot_migration::read_answers(self, id);
        }
        if let Some(cluster) = &mut self.cluster {
            cluster.migration_links.forget(id);
        }
        if self.replication.is_primary_client(id) {
            self.with_replication(Replication::closed);
        }
        self.with_replication(|machine| machine.peer_closed(PeerId(id.0)));
        if !self.clients[id].has(ClientFlags::REPLICA) {
            return;
        }
        match self.replication.stop_sending_to(id) {
            Some(Unneeded::Transfer) => {
                let step = if self.persistence.has_child() {
                    "killing fork child"
                } else {
                    "cancelling it"
                };
                self.log
                    .notice(format_args!("Diskless rdb transfer, last replica dropped, {step}."));
                self.with_persistence(|it| it.cancel_transfer());
                self.replication.forget_snapshot();
            }
            // With save points, the dump is worth having anyway.
            Some(Unneeded::Save) if self.config.save.is_empty() => {
                self.with_persistence(|it| it.cancel_save());
            }
            Some(Unneeded::Save) | None => {}
        }
    }

    /// Answers `OK` once the replicas know of the step that this command has taken with a slot.
    pub(crate) fn confirm_step(
        &mut self,
        call: &mut Call<'_>,
        timeout_ms: Option<i64>,
        is_strict: bool,
    ) -> Outcome {
        let may_wait = !self.clients[call.client].has(ClientFlags::NEVER_BLOCKS);
        if self.effects.pending.is_empty() || !may_wait || self.replication.is_replica() {
            call.reply.ok();
            return Ok(());
        }
        self.publish_effects(false);
        let offset = self.replication.machine().offset();
        let wait = AckWait { offset, goal: AckGoal::AllNodes { is_strict } };
        self.replicator().await_acks(call, wait, timeout_ms)
    }
}

fn handle_events(server: &mut Server) {
    while let Some(event) = server.replicator().next_event() {
        match event {
            Event::WantsToDial => dial_primary(server),
            Event::SnapshotAnnounced(framing) => full_sync::begin_receiving(server, framing),
            Event::StreamBegins { database } => begin_applying(server, database),
            Event::RoleChanged => take_up_role(server),
        }
    }
    let machine = server.replication.machine();
    let has_stream = machine.upstream().is_none() && machine.backlog().is_some();
    server.effects.pending.set_listening(Targets::REPLICAS, has_stream);
    if let Some(is_failing_over) = server.replication.take_change_of_failover() {
        set_pause(server, PausedFor::Failover, is_failing_over.then_some(Pause::Writes));
    }
    if let Some(hold) = server.replication.take_change_of_hold() {
        set_pause(server, PausedFor::Restart, (hold != Hold::Nothing).then_some(Pause::Changes));
    }
}

fn set_pause(server: &mut Server, purpose: PausedFor, pause: Option<Pause>) {
    match pause {
        Some(pause) => server.pauses.pause(purpose, pause, i64::MAX, &server.clock),
        None => server.pauses.unpause(purpose),
    }
    server.apply_pauses();
}

fn take_up_role(server: &mut Server) {
    let is_replica = server.replication.is_replica();
    server.log.set_role(if is_replica { 'S' } else { 'M' });
    server.apply_pauses();
    _ = server.oom_score.apply(is_replica, &server.config, &server.log);
    if !is_replica {
        server.replication.forget_local_keys();
        server.replicator().remove_damage_file();
        return full_sync::restart_aof_if_suspended(server);
    }
    // A blocked pop that went on would take what the primary has not taken.
    let mut blocked = Vec::new();
    for (id, client) in server.clients.iter() {
        if let Some(wait) = &client.blocked
            && !matches!(wait.reason, Reason::Postponed | Reason::Shutdown | Reason::Freeing(_))
        {
            blocked.push(id);
        }
    }
    for id in blocked {
        let client = &server.clients[id];
        // One that waits for acknowledgements has written here, and must not think that it has not.
        let waits_for_keys =
            client.blocked.as_ref().is_some_and(|it| matches!(it.reason, Reason::Keys(_)));
        if waits_for_keys && client.has(ClientFlags::FOLLOWS_REDIRECTS) && server.cluster.is_none()
        {
            server.end_wait(id, server.replication.redirection());
        } else {
            server.end_wait(id, Some(UNBLOCKED));
            server.clients.close_after_reply(id);
        }
    }
}

/// Tells the machine what it judges a restart by, and cannot see.
fn note_surroundings(server: &mut Server) {
    if server.replication.is_replica() && !server.persistence.is_loading() && !server.holds_data() {
        server.replication.note_empty();
    }
    let subscriptions = server.messaging.subscriptions();
    let has_sentinel = subscriptions.subscribers(Topic::Channel, HELLO_CHANNEL).next().is_some();
    server.replicator().note_watchers(has_sentinel);
    server.replication.note_changes(server.keyspace.dirty());
}

fn dial_primary(server: &mut Server) {
    if server.replication.wants_to_dial()
        && !server.cluster.as_ref().is_some_and(|cluster| cluster.doubts_primary_address())
    {
        server.with_replicator(|it| it.dial_primary_if_found());
    }
}

fn serve_primary_link(server: &mut Server) {
    dial_primary(server);
    server.replicator().resume_primary_link();
    for _ in 0..READS_A_TURN {
        if !server.replication.is_wire_ready() {
            return;
        }
        match server.with_replicator(|it| it.read_from_primary()) {
            LinkStep::Nothing => {}
            LinkStep::Load => full_sync::load_snapshot(server),
            LinkStep::LoadChecked(libraries) => full_sync::load_checked_snapshot(server, libraries),
        }
        if server.replication.is_applying() {
            // What came with the handshake is applied before a read can find the link closed.
            server.serve_clients();
        }
    }
}

fn begin_applying(server: &mut Server, database: usize) {
    server.persistence.forget_durability_beyond(server.replication.machine().offset());
    if server.with_replicator(|it| it.begin_applying(database)) {
        full_sync::restart_aof_if_suspended(server);
        server.note_new_history();
    }
}

/// Runs for as long as the machine asks for this. It is released once the data is safe.
#[cold]
fn set_data_aside(server: &mut Server) {
    if !server.holds_data() {
        server.with_replication(Replication::release);
    } else if !server.config.has_dir() || server.config.deletes_sync_files() {
        server.log.warning("This replica is set to keep no files, so its data is not set aside.");
        server.with_replication(Replication::release);
    } else {
        server.with_persistence(|it| it.set_data_aside());
    }
}

fn start_snapshot_for_replicas(server: &mut Server) {
    if server.replication.is_making_snapshot() || !server.persister().can_take_snapshot() {
        return;
    }
    let Some(plan) = server.with_replication(Replication::begin_snapshot_if_due) else { return };
    if let Some(mark) = plan.mark {
        if let Err(error) = start_direct_snapshot(server, mark, plan.filter) {
            server.log.warning(format_args!("Can't start a snapshot for replicas: {error}"));
        }
    } else if server.with_persistence(|it| it.save_in_background()).is_ok() {
        server.replication.await_dump_file();
    }
    if !server.replication.is_making_snapshot() {
        return server.with_replication(Replication::snapshot_failed);
    }
    let is_joining_node =
        |replica: &Replica| replica.node_id().is_some() && replica.state() != ReplicaState::Online;
    if server.replication.machine().replicas().iter().any(is_joining_node) {
        server.share_open_slots();
    }
}

fn start_direct_snapshot(server: &mut Server, mark: Mark, filter: Filter) -> io::Result<()> {
    let selection = match filter {
        Filter::Everything => Selection::Everything,
        Filter::Nothing => Selection::Nothing,
        _ => Selection::Libraries,
    };
    let (pipe, sink) = server.replicator().open_pipe()?;
    server.with_persistence(|it| it.transfer_in_background(sink, selection))?;
    server.replication.begin_piping(pipe, mark);
    Ok(())
}

fn end_acknowledged_waits(server: &mut Server) {
    for id in server.clients.server_waits() {
        let reason = server.clients[id].blocked.as_ref().map(|blocked| &blocked.reason);
        if matches!(reason, Some(Reason::Arrival(_))) && super::importing::is_confirmed(server, id)
        {
            server.end_wait(id, None);
            continue;
        }
        let Some(&Reason::Acknowledgements(wait)) = reason else { continue };
        if matches!(wait.goal, AckGoal::Count { local: Some(true), .. })
            && !server.config.appendonly
        {
            server.end_wait(id, Some(AOF_IS_OFF));
        } else if wait.is_over(server.replication.machine()) {
            server.end_wait(id, None);
        }
    }
    // During a pause the offset must stand still. Replicas acknowledge each second anyway.
    if server.pauses.current().is_none() && server.replication.take_wish_for_acknowledgements() {
        server.with_replication(Replication::ask_for_acknowledgements);
    }
}

/// Deletes the expired keys that a writable replica's own clients gave a deadline.
fn expire_local_keys(server: &mut Server) {
    if !server.replication.has_local_keys()
        || server.pauses.current().is_some()
        || server.cron.active_expiry_is_off
    {
        return;
    }
    server.begin_unit();
    let rule = server.keyspace.set_expired(Expired::Delete);
    let slice = Slice::begin(&mut server.clock);
    while server.replication.look_at_next_local_key(&mut server.keyspace)
        && !slice.is_over(&mut server.clock)
    {}
    server.keyspace.set_expired(rule);
    server.announce_changes(None, 0);
    server.end_unit(false);
}
