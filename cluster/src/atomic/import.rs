//! The target's side of an atomic migration.

use super::link::{UNEXPECTED, range_words};
use super::{Arrival, LEASE_MS, Migration, MigrationStep, State};
use crate::action::refuse;
use crate::message::Header;
use crate::settings::bounded;
use crate::topology::{Handle, ME};
use crate::{Action, Cluster, Node, NodeId, Refusal, SlotSet};

impl Cluster {
    /// `CLUSTER MIGRATION IMPORT`: asks the owner of `slots` to move them here, and returns the id of
    /// that task.
    ///
    /// # Errors
    /// Unless this is a primary without open slots, and the slots are all of one other node.
    pub fn request_import(&mut self, slots: SlotSet) -> Result<NodeId, Refusal> {
        let mut imports = self.migrations().iter().filter(|it| it.is_import);
        if self.nodes[ME].is_replica() {
            refuse!("slot migration not allowed on replica.");
        } else if !self.nodes.transfers.is_empty() {
            refuse!("all slot states must be STABLE to start a slot migration task.");
        } else if let Some(other) = imports.find(|other| other.slots.overlaps(&slots)) {
            refuse!("overlapping import exists for slot range: {}", other.slots);
        } else if let Some(slot) = slots.iter().find(|&slot| self.owner(slot).is_none()) {
            refuse!("slot has no owner: {slot}");
        }
        let Ok(source) = self.sole_owner(&slots).map(Node::id) else {
            refuse!("slots belong to different source nodes");
        };
        if source == self.myself().id {
            refuse!("this node is already the owner of the slot range");
        }
        let name = NodeId::random(&mut self.rng);
        let request = Migration::new(name, slots, Some(source), State::Connecting, self.now_ms);
        let at = self.begin_migration(request);
        self.dial(at);
        Ok(name)
    }

    /// Only Kermes lets the target choose the name.
    pub(super) fn request_words(&self, at: usize) -> Vec<String> {
        let migration = &self.migrations.running[at];
        let mut words = vec!["CLUSTER".into(), "MIGRATESLOTS".into()];
        words.extend(range_words(&migration.slots));
        words.extend(["NODE".into(), self.myself().id.to_string()]);
        if self.peer_of(at).is_some_and(Node::is_kermes) {
            words.extend(["NAME".into(), migration.name.to_string()]);
        }
        words
    }

    /// `CLUSTER SYNCSLOTS ESTABLISH`: the connection that sent it becomes this migration's link.
    /// `key_count` keys of the slots are here already.
    ///
    /// # Errors
    /// Unless `source` owns the slots, and nothing of them is here or on its way.
    pub fn accept_import(
        &mut self,
        name: NodeId,
        source: &[u8],
        slots: SlotSet,
        key_count: usize,
    ) -> Result<(), Refusal> {
        self.check_may_migrate()?;
        let source = match self.member(source) {
            Err(_) => refuse!("Target node does not know the source node"),
            Ok(ME) => refuse!("Source node is target node itself"),
            Ok(source) => self.nodes[source].id,
        };
        if self.sole_owner(&slots)?.id != source {
            refuse!("Target node does not agree about current slot ownership");
        }
        let is_asked = |it: &Migration| it.slots == slots && it.peer == Some(source);
        let request = self.migrations().iter().position(|it| it.is_request() && is_asked(it));
        let mut others = self.migrations().iter().zip(0..).filter(|it| Some(it.1) != request);
        if others.any(|(other, _)| other.name == name || other.slots.overlaps(&slots)) {
            refuse!("Slot is already being imported on the target by a different migration");
        } else if key_count > 0 {
            // They may be the only copy of what an abandoned `MIGRATE` has brought.
            refuse!(
                "Target node holds {key_count} keys of these slots. Move them to their owner, or \
                 delete them with CLUSTER FLUSHSLOT"
            );
        }
        let is_recent = |it: &Migration| self.now_ms - it.changed_ms < LEASE_MS;
        let mut withdrawn = self.migrations.ended.iter().filter(|it| it.is_withdrawn);
        if request.is_none() && withdrawn.any(|it| is_asked(it) && is_recent(it)) {
            refuse!("Target node has cancelled this migration");
        }

        let mut import = Migration::new(name, slots, Some(source), State::AwaitingAck, self.now_ms);
        if let Some(at) = request {
            self.hang_up(at);
            let request = self.migrations.running.remove(at);
            (import.task, import.created_ms) = (request.task, request.created_ms);
        }
        let at = self.begin_migration(import);
        self.actions.push_back(Action::ShareImport(self.establish_words(at, source)));
        Ok(())
    }

    /// Something has come on an import's link. Returns the slots that it may write to, unless the
    /// import is over.
    pub fn hear_source(&mut self, name: NodeId) -> Option<&SlotSet> {
        let at = self.place_of(name)?;
        let migration = &mut self.migrations.running[at];
        migration.heard_ms = self.now_ms;
        migration.has_link.then_some(&migration.slots)
    }

    /// The source has sent `CLUSTER SYNCSLOTS` with this one word.
    pub fn import_message(&mut self, name: NodeId, message: &[u8]) {
        let Some(at) = self.place_of(name) else { return };
        let migration = &mut self.migrations.running[at];
        match (&message.to_ascii_lowercase()[..], migration.state, migration.is_confirming) {
            (b"ack", state, _) => {
                migration.acknowledged_ms = self.now_ms;
                if state == State::AwaitingAck {
                    self.go_to(at, State::Receiving);
                }
            }
            (b"capa", ..) => {}
            (b"snapshot-eof", State::Receiving, false) => self.await_replicas(at, false),
            (b"paused", State::AwaitingPaused, false) => self.await_replicas(at, true),
            (b"failover-granted", State::AwaitingGrant, _) => {
                self.go_to(at, State::TakingOver);
                self.is_unsettled = true;
            }
            _ => self.give_up(at, State::Failed, UNEXPECTED),
        }
    }

    /// A command on an import's link cannot be applied here.
    pub fn fail_import(&mut self, name: NodeId, reason: &str) {
        if let Some(at) = self.place_of(name) {
            self.give_up(at, State::Failed, reason);
        }
    }

    /// The source drops its keys once we own the slots, so first they must survive our failover.
    fn await_replicas(&mut self, at: usize, is_urgent: bool) {
        let migration = &mut self.migrations.running[at];
        migration.is_confirming = true;
        migration.deadline_ms = self.now_ms + bounded(self.settings.migration_timeout_ms);
        self.order(at, MigrationStep::Confirm { is_urgent });
    }

    /// The replicas that an import waits for: those that could be promoted, or that `is_linked` says
    /// are being sent our writes. One that has been out of reach since before the imports began is
    /// left out, because it will learn that it has missed them. One that saw them begin would not.
    pub fn replicas_to_await(&self, is_linked: impl Fn(&Node) -> bool) -> Vec<NodeId> {
        let may_stand = |node: &Node| node.is_willing() && node.offset > 0;
        let began_ms =
            self.migrations().iter().filter(|it| it.is_import).map(|it| it.created_ms).min();
        let is_awaited = |node: &&Node| match self.is_in_reach(node) {
            true => may_stand(node) || is_linked(node),
            false => {
                let is_recent = |began_ms| node.heard_ms + self.timeout_ms() >= began_ms;
                is_linked(node) || (node.is_willing() && began_ms.is_some_and(is_recent))
            }
        };
        self.replicas().filter(is_awaited).map(Node::id).collect()
    }

    /// The answer to [`MigrationStep::Confirm`].
    pub fn confirm_import(&mut self, name: NodeId) {
        let Some(at) = self.place_of(name) else { return };
        let migration = &mut self.migrations.running[at];
        let (message, next) = match (std::mem::take(&mut migration.is_confirming), migration.state)
        {
            (true, State::Receiving) => ("REQUEST-PAUSE", State::AwaitingPaused),
            (true, State::AwaitingPaused) => ("REQUEST-FAILOVER", State::AwaitingGrant),
            _ => return,
        };
        migration.deadline_ms = self.now_ms + LEASE_MS;
        self.say(at, message);
        self.go_to(at, next);
    }

    pub(super) fn review_import(&mut self, at: usize) {
        let migration = &self.migrations.running[at];
        let (state, is_late) = (migration.state, self.now_ms > migration.deadline_ms);
        if matches!(state, State::CleaningUp | State::Following) {
            return self.clean_up(at);
        }
        let is_still_there = self.peer_of(at).is_some_and(|it| it.slots.has_all(&migration.slots));
        if self.nodes[ME].is_replica() {
            self.give_up(at, State::Failed, "A failover occurred during slot import");
        } else if !is_still_there {
            self.give_up(at, State::Failed, "Slots are no longer owned by source node");
        } else if migration.is_confirming && is_late {
            self.give_up(at, State::Failed, "The target's replicas have not confirmed the keys");
        } else if state == State::TakingOver && !is_late && self.may_take_slots() {
            return self.take_slots(at);
        } else if self.keep_alive(at, !migration.is_request() && state != State::AwaitingAck) {
            return;
        }
        if self.migrations.running.get(at).is_some_and(|it| it.state == State::CleaningUp) {
            self.clean_up(at);
        }
    }

    /// During a pause the replication offset must stand still, and a replica may be taking our place.
    fn may_take_slots(&self) -> bool {
        !self.migrations.prevents_takeover && !self.progress.is_paused
    }

    /// A vote would only add a wait, since the owner agrees.
    fn take_slots(&mut self, at: usize) {
        let peer = self.migrations.running[at].peer;
        let Some(peer) = peer.and_then(|id| self.nodes.find(id)) else { return };
        let (source, source_shard) = (self.nodes[peer].id, self.nodes[peer].shard);
        let Migration { ref slots, deadline_ms: until_ms, .. } = self.migrations.running[at];
        let slots = slots.clone();
        self.nodes[ME].config_epoch = self.next_epoch();
        slots.iter().for_each(|slot| self.nodes.assign(slot, Some(ME)));
        self.announce(|_| true);
        self.ping(peer);
        self.migrations.arrivals.push(Arrival { slots, source, source_shard, until_ms });
        self.end_import(at, State::Succeeded);
    }

    /// The source may take a greater epoch for a reason of its own before it hears our claim. While
    /// the lease runs it serves nothing of these slots, so we keep them, under a greater epoch still.
    /// Returns what is left of its claim.
    pub(crate) fn without_arrivals(&self, claimant: Handle, claimed: &SlotSet) -> SlotSet {
        let (mut rest, me) = (claimed.clone(), &self.nodes[ME]);
        for arrival in &self.migrations.arrivals {
            let is_open = |slot: &u16| self.nodes.transfers.contains_key(slot);
            if arrival.source_shard == self.nodes[claimant].shard
                && arrival.until_ms > self.now_ms
                && me.slots.has_all(&arrival.slots)
                && !arrival.slots.iter().any(|slot| is_open(&slot))
            {
                rest = rest.without(&arrival.slots);
            }
        }
        rest
    }

    /// Serves the slots that their source no longer claims. One that has given away its last slot may
    /// have left its shard.
    pub(crate) fn note_export_ended(&mut self, sender: Handle, header: &Header) {
        let (node, count) = (&self.nodes[sender], self.migrations.arrivals.len());
        self.migrations.arrivals.retain(|arrival| match arrival.source_shard == node.shard {
            true => node.is_replica() || header.slots.overlaps(&arrival.slots),
            false => arrival.source != node.id,
        });
        self.is_unsettled |= self.migrations.arrivals.len() != count;
    }
}
