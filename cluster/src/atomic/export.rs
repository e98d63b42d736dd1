//! The source's side of an atomic migration.

use super::link::UNEXPECTED;
use super::{LEASE_MS, Migration, MigrationStep, Migrations, State};
use crate::action::{log, refuse};
use crate::node::Flags;
use crate::settings::bounded;
use crate::topology::ME;
use crate::{Cluster, Node, NodeId, Refusal, SlotSet};

/// How long after the target's lease has ended its claim may still be on its way.
const CLAIM_DELAY_MS: i64 = 500;

impl Cluster {
    /// `CLUSTER MIGRATESLOTS`: begins to move each set of slots to the node with that id, or none of
    /// them. `name` is that of the first migration, if its target has chosen one.
    ///
    /// # Errors
    /// Unless the slots are ours and not moving yet, and each target is another primary.
    pub fn export_slots(
        &mut self,
        plan: &[(SlotSet, &[u8])],
        mut name: Option<NodeId>,
    ) -> Result<(), Refusal> {
        self.check_may_migrate()?;
        if name.is_some_and(|name| self.place_of(name).is_some()) {
            refuse!("A slot migration of that name is running");
        }
        let (mut planned, mut targets) = (SlotSet::default(), Vec::new());
        for (slots, target) in plan {
            let is_moving =
                |slot: &u16| self.migrations().iter().any(|it| it.slots.contains(*slot));
            if self.sole_owner(slots)?.id != self.myself().id {
                refuse!("Slots are not served by this node.");
            } else if let Some(slot) = slots.iter().find(is_moving) {
                refuse!("I am already migrating slot {slot}.");
            } else if planned.overlaps(slots) {
                refuse!("Slot ranges in migrations overlap");
            }
            planned.add_all(slots);
            targets.push(self.target_named(target)?);
        }
        for ((slots, _), target) in plan.iter().zip(targets) {
            let name = name.take().unwrap_or_else(|| NodeId::random(&mut self.rng));
            let new =
                Migration::new(name, slots.clone(), Some(target), State::Connecting, self.now_ms);
            let at = self.begin_migration(Migration { is_import: false, ..new });
            self.dial(at);
        }
        self.changed();
        Ok(())
    }

    /// The name, the target and the slots of each export. They are saved from the start, so that a
    /// grant needs no save, for which clients would wait.
    pub(crate) fn exports(&self) -> impl Iterator<Item = (NodeId, NodeId, &SlotSet)> {
        let exports = self.migrations().iter().filter(|migration| !migration.is_import);
        exports.filter_map(|it| Some((it.name, it.peer?, &it.slots)))
    }

    /// An export was running when this node stopped, so its target may have had a grant.
    pub(crate) fn restore_export(&mut self, name: NodeId, target: NodeId, slots: SlotSet) {
        let new = Migration::new(name, slots, Some(target), State::Granted, self.now_ms);
        let export = Migration { is_import: false, has_link: false, is_restored: true, ..new };
        self.migrations.running.push(export);
    }

    fn target_named(&self, name: &[u8]) -> Result<NodeId, Refusal> {
        let text = String::from_utf8_lossy(name);
        match self.member(name) {
            Err(_) if name.len() != NodeId::LEN => refuse!("Invalid node name: {text}"),
            Err(_) => refuse!("Unknown node name: {text}"),
            Ok(ME) => refuse!("Target node can not be this node."),
            Ok(node) if self.nodes[node].is_replica() => refuse!("Target node is not a master"),
            Ok(node) => Ok(self.nodes[node].id),
        }
    }

    /// The snapshot of [`MigrationStep::Snapshot`] has begun.
    pub fn snapshot_begun(&mut self, name: NodeId) {
        if let Some(at) = self.place_of(name) {
            self.go_to(at, State::Snapshotting);
        }
    }

    /// All of that snapshot has been given to the link, or it has failed for the reason given. On
    /// success, `outcome` has the most memory that it held.
    pub fn snapshot_sent(&mut self, name: NodeId, outcome: Result<u64, String>) {
        let Some(at) = self.place_of(name) else { return };
        match outcome {
            Ok(copied_bytes) => {
                self.migrations.running[at].copied_bytes = copied_bytes;
                self.say(at, "SNAPSHOT-EOF");
                self.order(at, MigrationStep::Stream);
                self.go_to(at, State::Streaming);
            }
            Err(reason) => {
                self.give_up(at, State::Failed, &format!("Failed to perform snapshot: {reason}"));
            }
        }
    }

    /// A migration has `len` bytes that its link has not taken. The slots are held once that is little.
    pub fn note_unsent(&mut self, name: NodeId, len: usize) {
        if let Some(at) = self.place_of(name) {
            self.migrations.running[at].unsent_len = len;
            self.pause_if_due(at);
        }
    }

    /// Whether slots are changing hands at this moment, to us or from us. A successor would not know.
    pub(crate) fn has_open_grant(&self) -> bool {
        !self.migrations.arrivals.is_empty()
            || self.migrations().iter().any(|migration| migration.state == State::Granted)
    }

    pub(super) fn await_snapshot(&mut self, at: usize) {
        // If the slots have just come from this target, it has now agreed that they are ours.
        let shard = self.peer_of(at).map(Node::shard);
        let Migrations { running, arrivals, .. } = &mut self.migrations;
        arrivals
            .retain(|it| Some(it.source_shard) != shard || !it.slots.overlaps(&running[at].slots));
        let slots = running[at].slots.clone();
        self.close_arrivals(&slots, shard);
        self.say(at, "ACK");
        self.order(at, MigrationStep::Snapshot(slots));
        self.go_to(at, State::AwaitingSnapshot);
    }

    pub(super) fn hear_target(&mut self, at: usize, message: &[u8]) {
        let migration = &mut self.migrations.running[at];
        match (message, migration.state) {
            (b"ack", _) => migration.acknowledged_ms = self.now_ms,
            (b"capa", _) => {}
            (b"request-pause", State::Streaming) => {
                self.go_to(at, State::AwaitingPause);
                self.pause_if_due(at);
            }
            (b"request-failover", State::Paused) => self.grant(at),
            _ => self.give_up(at, State::Failed, UNEXPECTED),
        }
    }

    fn pause_if_due(&mut self, at: usize) {
        let migration = &mut self.migrations.running[at];
        let len = migration.unsent_len;
        if migration.state != State::AwaitingPause
            || len as u64 > self.settings.migration_lag_max
            || self.migrations.prevents_pause
        {
            return;
        }
        migration.paused_ms = Some(self.now_ms);
        migration.deadline_ms = self.now_ms + bounded(self.settings.migration_pause_timeout_ms);
        let name = migration.name;
        log!(
            self,
            Notice,
            "Pausing writes (remaining_repl_size is {len}) to allow slot migration {name} to end."
        );
        self.go_to(at, State::Paused);
        self.tell_of_slots();
        self.say(at, "PAUSED");
    }

    fn grant(&mut self, at: usize) {
        if self.handover.is_some() || self.departure.is_some() {
            return self.give_up(at, State::Failed, "A failover occurred during slot export");
        }
        self.migrations.running[at].deadline_ms = self.now_ms + LEASE_MS + CLAIM_DELAY_MS;
        self.say(at, "FAILOVER-GRANTED");
        self.go_to(at, State::Granted);
    }

    pub(super) fn review_export(&mut self, at: usize) {
        let migration = &mut self.migrations.running[at];
        if std::mem::take(&mut migration.is_restored) {
            migration.deadline_ms = self.now_ms + LEASE_MS;
        }
        let Migration { ref slots, state, deadline_ms, .. } = self.migrations.running[at];
        if !self.nodes[ME].slots.has_all(slots) {
            let target_shard = self.peer_of(at).map(Node::shard);
            let has_arrived = self.sole_owner(slots).is_ok_and(|it| Some(it.shard) == target_shard);
            if state == State::Granted && has_arrived {
                return self.end_migration(at, State::Succeeded);
            }
            self.migrations.running[at].message = "Slots are no longer owned by myself".into();
            return self.end_migration(at, State::Failed);
        }
        match state {
            State::Granted if self.now_ms > deadline_ms => self.revoke_grant(at),
            State::Granted => {}
            State::Paused if self.now_ms > deadline_ms => {
                self.give_up(at, State::Failed, "Timed out before streaming completed");
            }
            // A message must not land in the middle of one of the snapshot's commands.
            State::Connecting | State::LoggingIn | State::Asking | State::Snapshotting => {
                self.keep_alive(at, false);
            }
            _ => _ = self.keep_alive(at, true),
        }
    }

    /// The lease has ended, and no claim has come. The slots are served again once all nodes in reach
    /// have spoken since: any that had heard a claim would have corrected ours.
    fn revoke_grant(&mut self, at: usize) {
        let sure_ms = self.migrations.running[at].deadline_ms + CLAIM_DELAY_MS;
        let is_unheard = |node: &Node| {
            node.heard_ms <= sure_ms && !node.has(Flags::UNREACHABLE | Flags::HANDSHAKE)
        };
        let mut unheard = self.nodes.others();
        unheard.retain(|&node| is_unheard(&self.nodes[node]));
        if !unheard.is_empty() || !self.reaches_most_voters() || self.is_in_doubt() {
            unheard.retain(|&node| self.nodes[node].pinged_ms.is_none());
            return unheard.into_iter().for_each(|node| self.ping(node));
        }
        if self.peer_of(at).is_none_or(|target| target.heard_ms <= sure_ms) {
            // The target may have saved a claim under the next epoch, and died before it told anyone.
            self.next_epoch();
            self.nodes[ME].config_epoch = self.next_epoch();
            self.announce(|_| true);
        }
        let migration = &mut self.migrations.running[at];
        let end = migration.bad_end;
        if end == State::Failed {
            migration.message =
                "Unpaused before migration completed: the target has not taken the slots".into();
        }
        self.end_migration(at, end);
    }
}
