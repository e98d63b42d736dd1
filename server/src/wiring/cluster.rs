//! Joins the cluster driver to replication, the data and the clients.

use cluster::{Action, Cluster, Node, SlotSet, SlotStep};
use command::{CommandError, Outcome};
use config::ProtectedMode;
use datatypes::Targets;
use pubsub::Topic;
use replication::{Address, PeerId, Replication, Standing};

use crate::pauses::{Pause, PausedFor};
use crate::roles::cluster::{BusAccess, Driver, failover_order, open_slots_command};
use crate::server::Server;

/// How many bus connections one turn accepts before it goes on to other work.
const ACCEPTS_A_TURN: usize = 1000;

const DISABLED: CommandError = CommandError::new("ERR This instance has cluster support disabled");

impl Server {
    /// Joins the cluster, once the data is loaded.
    pub(crate) fn start_cluster(&mut self) {
        let Some(driver) = &mut self.cluster else { return };
        driver.start(&mut self.network.reactor);
        if !driver.machine().myself().is_replica() {
            abandon_slot_moves(self);
        }
        let slots_with_keys: Vec<_> =
            (0..cluster::SLOTS as u16).filter(|&slot| self.keyspace.slot_len(slot) > 0).collect();
        doubt_restored_data(self);
        _ = self.with_cluster(|machine| machine.resume(slots_with_keys));
    }

    /// The cluster driver, or the error that a command gets outside a cluster.
    pub(crate) fn cluster_driver(&mut self) -> Outcome<&mut Driver> {
        self.cluster.as_deref_mut().ok_or(DISABLED)
    }

    /// The state machine, with its clock and its replication offset up to date.
    pub(crate) fn cluster_machine(&mut self) -> Outcome<&mut Cluster> {
        let driver = self.cluster.as_mut().ok_or(DISABLED)?;
        Ok(driver.updated_machine(
            self.replication.machine(),
            &self.clock,
            self.persistence.is_loading(),
            self.pauses.current().is_some(),
        ))
    }

    /// Tells the state machine something, and does all that it asks for in return.
    pub(crate) fn with_cluster<T>(&mut self, tell: impl FnOnce(&mut Cluster) -> T) -> Outcome<T> {
        let answer = tell(self.cluster_machine()?);
        carry_out_actions(self, false);
        Ok(answer)
    }

    /// The cluster's part of a turn. A turn from inside a slow script or a load still answers pings,
    /// so that the other nodes do not take this one for dead.
    #[inline]
    pub(crate) fn do_cluster_work(&mut self) {
        if self.cluster.as_ref().is_some_and(|driver| driver.is_started()) {
            serve_bus(self, !self.nesting.is_idle());
        }
    }

    /// Saves what has changed, and only then sends to other nodes. Replies to clients follow.
    #[inline]
    pub(crate) fn finish_cluster_turn(&mut self) {
        if let Some(mut io) = self.cluster_io()
            && let Err(error) = io.save_and_send()
        {
            self.exit_at_once(&format!("Fatal: {error}."));
        }
    }

    /// The resolver has an answer about `host`.
    pub(crate) fn resolve_for_cluster(&mut self, host: &str) {
        _ = self.cluster_machine();
        if let Some(mut io) = self.cluster_io()
            && io.driver.is_started()
        {
            io.finish_lookup(host);
            carry_out_actions(self, !self.nesting.is_idle());
        }
    }

    /// The data has a new replication id, our primary's or our own. `nodes.conf` must name it before
    /// the AOF does, or a restart would take the data for another shard's.
    pub(crate) fn note_new_history(&mut self) {
        if self.cluster_machine().is_ok() {
            self.finish_cluster_turn();
        }
    }

    /// A node trusts that what it syncs is its shard's data. So only a primary that is sure of its
    /// own data may serve it.
    pub(crate) fn check_may_serve_sync(&mut self, peer: PeerId) -> Outcome {
        let is_node = self.replication.machine().is_cluster_node(peer);
        match self.cluster_machine() {
            Ok(machine) if machine.is_in_doubt() => Err(CommandError::new(
                "NOMASTERLINK Can't SYNC until it is known whether a replica holds more data",
            )),
            Ok(machine) if is_node && machine.myself().is_replica() => {
                Err(CommandError::new("NOMASTERLINK Can't SYNC a cluster node from a replica"))
            }
            _ => Ok(()),
        }
    }

    /// Tells the replicas which slots are being moved, since no snapshot holds that. It is called
    /// when a replica's stream has begun, or will begin from this offset.
    pub(crate) fn share_open_slots(&mut self) {
        let links = self.replication.machine().replicas();
        let Some(steps) = self.cluster.as_ref().and_then(|it| it.open_slots_to_share(links)) else {
            return;
        };
        send_in_stream(self, &open_slots_command(&steps));
        let links = self.replication.machine().replicas();
        if self.cluster.as_ref().is_some_and(|driver| driver.speaks_to_valkey(links)) {
            for step in steps {
                share_step(self, step);
            }
        }
    }

    /// A full sync has replaced the data. A Kermes primary now sends the whole list of open slots.
    /// Valkey names only those that are open, so ours are all closed first.
    pub(crate) fn forget_open_slots(&mut self) {
        if let Some(driver) = &self.cluster
            && !driver.machine().primary().is_some_and(Node::is_kermes)
        {
            _ = self.with_cluster(|machine| machine.follow_open_slots([]));
        }
    }
}

/// While the server `is_busy` with a slow script or a load, no timeout fires and no role changes.
fn serve_bus(server: &mut Server, is_busy: bool) {
    let Some(driver) = &mut server.cluster else { return };
    let is_tick_due = !is_busy && driver.take_tick() && !server.cron.is_paused;
    if !driver.has_work() && !is_tick_due && !driver.machine().is_hurried() {
        return;
    }
    if !is_busy {
        for action in driver.take_deferred() {
            carry_out(server, action);
        }
    }
    // The state machine must have the time and the offset before it reads any message.
    _ = server.cluster_machine();
    accept_nodes(server);
    let Some(mut io) = server.cluster_io() else { return };
    io.read();
    if is_tick_due {
        io.tick();
    }
    carry_out_actions(server, is_busy);
    let is_hurried = server.cluster.as_ref().is_some_and(|driver| driver.machine().is_hurried());
    if is_hurried && !is_busy && !server.cron.is_paused {
        _ = server.with_cluster(Cluster::hurry);
    }
    if is_tick_due && server.clients.has_key_waits() {
        redirect_blocked_clients(server);
    }
}

fn accept_nodes(server: &mut Server) {
    for _ in 0..ACCEPTS_A_TURN {
        let Some(accepted) = server.cluster.as_mut().and_then(|driver| driver.accept()) else {
            return;
        };
        let outcome = accepted.and_then(|(stream, peer)| {
            let access = bus_access(server, &peer);
            server.cluster_io().map_or(Ok(()), |mut io| io.admit(stream, &peer, access))
        });
        if let Err(error) = outcome {
            server.log.verbose(format_args!("Error accepting cluster node: {error}"));
        }
    }
}

/// Applies protected mode to the bus. A peer that would be refused as a client still gets a
/// restricted link if its address is private, a member's, or named in a `CLUSTER MEET`.
fn bus_access(server: &mut Server, peer: &networking::Address) -> BusAccess {
    if !server.is_protected_from(peer) {
        return BusAccess::Open;
    }
    if !server.keeps_out(ProtectedMode::Private, peer) {
        return BusAccess::MembersOnly;
    }
    match (server.cluster_machine(), peer.socket()) {
        (Ok(machine), Some(socket)) if machine.is_meeting(socket.ip().to_canonical()) => {
            BusAccess::MembersOnly
        }
        _ => BusAccess::Closed,
    }
}

fn carry_out_actions(server: &mut Server, is_busy: bool) {
    while let Some(action) = server.cluster_io().and_then(|mut io| io.next_action(is_busy)) {
        carry_out(server, action);
    }
}

/// Carries out an action that the driver cannot, because it concerns another part.
fn carry_out(server: &mut Server, action: Action) {
    let Some(driver) = &mut server.cluster else { return };
    match action {
        Action::Deliver { is_sharded, channel, message, .. } => {
            let topic = if is_sharded { Topic::ShardChannel } else { Topic::Channel };
            server.messaging.publish(&mut server.clients, topic, &channel, &message);
        }
        Action::Follow { host, port, .. } => follow_node(server, Address { host, port }),
        Action::Promote => {
            driver.note_promotion();
            server.become_primary();
            server.note_new_history();
            abandon_slot_moves(server);
        }
        Action::ReplicaIsAhead => server.with_replication(Replication::replica_is_ahead),
        Action::Settle => server.with_replication(Replication::settle),
        Action::OrderFailover(replica) => send_in_stream(server, &failover_order(replica)),
        Action::ShareStep(step) => share_step(server, step),
        Action::HoldWrites(holds) => {
            driver.set_holds_writes(holds);
            server.with_replication(|machine| machine.hold_pings(holds));
            if holds {
                server.pauses.pause(PausedFor::Failover, Pause::Writes, i64::MAX, &server.clock);
            } else {
                server.pauses.unpause(PausedFor::Failover);
            }
            server.apply_pauses();
        }
        Action::Migration(name, step) => super::slot_migration::take_step(server, name, step),
        Action::ShareImport(words) => {
            let command = driver.import_command(&words, server.replication.machine().replicas());
            // The AOF must not say that slots are ours before `nodes.conf` does.
            server.finish_cluster_turn();
            server.effects.pending.push(None, Targets::AOF, &words);
            send_in_stream(server, &command);
        }
        Action::HoldSlots(slots) => {
            server.pauses.hold_slots(slots);
            server.apply_pauses();
        }
        Action::HideSlots(slots) => server.keyspace.hide_slots(slots.iter()),
        Action::DropKeys(slots) => {
            drop_keys_of(server, &slots);
            if let Some(cluster) = &mut server.cluster {
                cluster.prune_slot_stats(&server.config);
            }
        }
        Action::DropAllKeys => drop_all_keys(server),
        Action::DropChannels(slots) => {
            let is_dropped = |channel: &[u8]| slots.contains(db::slot_of(channel));
            server.messaging.close_shard_channels(&mut server.clients, is_dropped);
        }
        other => server
            .log
            .warning(format_args!("Cluster asked for {other:?}, which this server cannot do")),
    }
}

fn follow_node(server: &mut Server, address: Address) {
    let Some(driver) = &mut server.cluster else { return };
    let holds_shard_data = driver.machine().holds_shard_data();
    let is_same_node = driver.note_following();
    // Valkey and Kermes order a failover through the stream only if the replica has given its id.
    let own_id = driver.machine().myself().id().to_string();
    server.with_replication(|machine| machine.set_node_id(Some(own_id)));
    match server.replication.machine().upstream().map(|upstream| upstream.address()) {
        Some(current) if *current == address && is_same_node => {}
        Some(_) if is_same_node => server.with_replication(|it| it.primary_moved(address)),
        _ => {
            // Blocked clients get `MOVED` now. The change of role would only give them an error.
            redirect_blocked_clients(server);
            if let Some(moves) = server.slot_moves() {
                moves.clear();
            }
            if holds_shard_data {
                server.follow_successor(&address.host, address.port);
            } else {
                server.follow_primary(&address.host, address.port);
            }
        }
    }
}

/// A primary that starts may have lost writes. It waits to hear what the other nodes of its shard hold.
fn doubt_restored_data(server: &mut Server) {
    let Ok(count) = server.cluster_machine().map(|machine| machine.other_copies()) else { return };
    // With `restored-data-wins`, replication waits for nobody, and so is settled at once.
    let is_believed = server.with_replication(|machine| {
        machine.expect_replicas(count);
        count > 0 && machine.standing() == Standing::Settled
    });
    if !is_believed && !server.replication.is_replica() {
        _ = server.with_cluster(Cluster::doubt_data);
    }
}

/// Ends the waits for keys that this node no longer serves.
fn redirect_blocked_clients(server: &mut Server) {
    let Some(router) = server.router() else { return };
    for (id, redirect) in router.misplaced_waits() {
        server.end_wait(id, Some(CommandError::from_display(redirect)));
    }
}

fn share_step(server: &mut Server, step: SlotStep) {
    if let Some(driver) = &server.cluster {
        let command = driver.step_command(step, server.replication.machine().replicas());
        send_in_stream(server, &command);
    }
}

/// Sends a command to the replicas, but not to the AOF.
fn send_in_stream(server: &mut Server, command: &[String]) {
    server.begin_unit();
    server.effects.pending.push(None, Targets::REPLICAS, command);
    server.end_unit(false);
}

/// This node has become a primary, or starts as one, so no command will end the moves it has followed.
fn abandon_slot_moves(server: &mut Server) {
    let Some(driver) = &mut server.cluster else { return };
    let slots = driver.abandon_moves();
    let key_count: usize = slots.iter().map(|it| server.keyspace.slot_len(it)).sum();
    if key_count > 0 {
        server.log.notice(format_args!(
            "Dropping the {key_count} keys of an unfinished slot migration. Their slots belong \
             to another shard, which has them."
        ));
        drop_keys_of(server, &slots);
    }
}

/// The keys still exist at the owner of their slots, so no keyspace notification is sent.
fn drop_keys_of(server: &mut Server, slots: &SlotSet) {
    server.begin_unit();
    let links = server.replication.machine().replicas();
    let may_flush = server.cluster.as_ref().is_some_and(|it| it.replicas_take_flushslot(links));
    let mut keys = server.slot_keys();
    if may_flush {
        keys.propagate_flush(slots);
    } else {
        keys.propagate_deletion(slots);
    }
    keys.flush(slots);
    server.end_unit(false);
}

/// The AOF gets a `FLUSHALL`, or a restart would bring the keys back.
fn drop_all_keys(server: &mut Server) {
    server.begin_unit();
    let in_background = server.config.lazyfree_lazy_server_del;
    let key_count = server.dataset().flush(None, in_background);
    server.keyspace.add_dirty(key_count);
    server.effects.pending.push_removal(&[&b"FLUSHALL"[..]], 0);
    server.end_unit(false);
}
