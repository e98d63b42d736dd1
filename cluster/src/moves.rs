//! Moving a slot from one shard to another.
//!
//! Whether a slot is migrating or importing is the state of a whole shard, not of one node. The
//! primary sends each `SETSLOT` step to its replicas in the replication stream, so the step stays
//! in order with the keys that it concerns. The other end of a move is whichever node is that
//! shard's primary.

use std::collections::BTreeMap;
use std::fmt;

use crate::action::{log, refuse};
use crate::admin::existing;
use crate::message::Header;
use crate::node::Flags;
use crate::topology::{Handle, ME, Transfer};
use crate::{Action, Cluster, NodeId, Refusal, SlotSet};

/// How long after the source has stopped claiming a slot the target may take it without `SETSLOT
/// NODE`. An older message from the source, or a third node's claim to the slot, may still be on
/// its way.
const DISOWNED_MS: i64 = 500;

/// A step of moving a slot, with the other node's id as the operator typed it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SlotChange<'a> {
    /// Serve its keys to clients that send `ASKING`.
    Importing(&'a [u8]),
    /// Send clients there for the keys that are not here.
    Migrating(&'a [u8]),
    /// Give up the move.
    Stable,
    /// End the move: that node owns the slot.
    Node(&'a [u8]),
}

/// A step that a primary has taken, for its replicas. It prints as the arguments of `CLUSTER SETSLOT`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SlotStep {
    slot: u16,
    kind: Kind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Importing(NodeId),
    Migrating(NodeId),
    Stable,
    Node(NodeId),
}

impl SlotStep {
    /// The step that prints as `text`, in capitals or not.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.to_ascii_lowercase();
        let id = |name: &str| NodeId::parse(name.as_bytes());
        let (slot, rest) = text.split_once(' ')?;
        let kind = match rest.split_once(' ').unwrap_or((rest, "")) {
            ("importing", name) => Kind::Importing(id(name)?),
            ("migrating", name) => Kind::Migrating(id(name)?),
            ("node", name) => Kind::Node(id(name)?),
            ("stable", "") => Kind::Stable,
            _ => return None,
        };
        Some(Self { slot: existing(slot.parse().ok()?).ok()?, kind })
    }

    /// The slot that it concerns.
    pub fn slot(self) -> u16 {
        self.slot
    }
}

impl fmt::Display for SlotStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slot = self.slot;
        match self.kind {
            Kind::Importing(id) => write!(f, "{slot} IMPORTING {id}"),
            Kind::Migrating(id) => write!(f, "{slot} MIGRATING {id}"),
            Kind::Stable => write!(f, "{slot} STABLE"),
            Kind::Node(id) => write!(f, "{slot} NODE {id}"),
        }
    }
}

/// What is kept of moves beside the topology's transfers.
#[derive(Debug, Default)]
pub(crate) struct Moves {
    /// Steps that name a node of which this replica has not heard yet.
    unresolved: BTreeMap<u16, SlotStep>,
    /// Slots that our shard has imported, each with its source shard, until we hear that the source
    /// no longer claims it.
    pub(crate) arrivals: BTreeMap<u16, NodeId>,
    /// Slots that we have given away, and not begun to import since. If an older dump brings keys of
    /// them back, those are out of date.
    pub(crate) departed: SlotSet,
    /// Those of them that the loaded data has keys in, until these are dropped.
    pub(crate) outdated: SlotSet,
    /// For each slot that we import, since when its owner has stopped claiming it.
    disowned_ms: BTreeMap<u16, i64>,
}

impl Cluster {
    /// `CLUSTER SETSLOT`. `key_count` keys of the slot are here.
    ///
    /// # Errors
    /// If either node is no primary, the step does not suit the slot's owner, or keys would be left
    /// behind.
    #[doc(alias("migrating_slots_to", "importing_slots_from"))]
    pub fn set_slot(
        &mut self,
        slot: u16,
        change: SlotChange<'_>,
        key_count: usize,
    ) -> Result<(), Refusal> {
        if self.nodes[ME].is_replica() {
            refuse!("Please use SETSLOT only with masters.");
        }
        let is_mine = self.nodes.owner(existing(slot)?) == Some(ME);
        let opens = matches!(change, SlotChange::Migrating(_) | SlotChange::Importing(_));
        self.check_no_migration(slot, opens)?;
        match change {
            SlotChange::Migrating(_) if !is_mine => {
                refuse!("I'm not the owner of hash slot {slot}")
            }
            SlotChange::Importing(_) if is_mine => {
                refuse!("I'm already the owner of hash slot {slot}")
            }
            SlotChange::Migrating(name) => {
                self.set_transfer(slot, Some(Transfer::To(self.peer(name)?)))
            }
            SlotChange::Importing(name) => {
                self.set_transfer(slot, Some(Transfer::From(self.peer(name)?)))
            }
            SlotChange::Stable => self.set_transfer(slot, None),
            SlotChange::Node(name) => self.end_transfer(slot, self.member(name)?, key_count > 0)?,
        }
        Ok(())
    }

    fn peer(&self, name: &[u8]) -> Result<Handle, Refusal> {
        match self.member(name) {
            Err(_) => refuse!("I don't know about node {}", String::from_utf8_lossy(name)),
            Ok(ME) => refuse!("Target node is myself"),
            Ok(peer) => self.check_is_primary(peer).map(|()| peer),
        }
    }

    fn check_is_primary(&self, node: Handle) -> Result<(), Refusal> {
        if self.nodes[node].is_replica() {
            refuse!("Target node is not a master");
        }
        Ok(())
    }

    fn step_of(&self, slot: u16, transfer: Option<Transfer>) -> SlotStep {
        let kind = match transfer {
            Some(Transfer::To(peer)) => Kind::Migrating(self.nodes[peer].id),
            Some(Transfer::From(peer)) => Kind::Importing(self.nodes[peer].id),
            None => Kind::Stable,
        };
        SlotStep { slot, kind }
    }

    /// Sets or clears a slot's move. A primary also tells its replicas.
    pub(crate) fn set_transfer(&mut self, slot: u16, transfer: Option<Transfer>) {
        match transfer {
            Some(transfer) => {
                self.nodes.transfers.insert(slot, transfer);
                self.moves.arrivals.remove(&slot);
                self.moves.departed.remove(slot);
            }
            None => _ = self.nodes.transfers.remove(&slot),
        }
        if self.nodes[ME].is_replica() {
            return self.followed();
        }
        self.actions.push_back(Action::ShareStep(self.step_of(slot, transfer)));
        self.changed();
    }

    fn end_transfer(&mut self, slot: u16, owner: Handle, has_keys: bool) -> Result<(), Refusal> {
        self.check_is_primary(owner)?;
        let (former, transfer) = (self.nodes.owner(slot), self.nodes.transfers.get(&slot).copied());
        let leaves = owner != ME && former == Some(ME);
        if leaves && has_keys {
            refuse!(
                "Can't assign hashslot {slot} to a different node while I still hold keys for this hash slot."
            );
        }
        if former == Some(owner) && transfer.is_none() {
            // Gossip has told us already. The owner has saved its claim, and would tell us again
            // after a crash.
            return Ok(());
        }
        let arrives = owner == ME && self.nodes.is_importing(slot);
        if arrives {
            self.note_arrival(slot);
        } else if !has_keys && !self.nodes.is_importing(slot) {
            self.nodes.transfers.remove(&slot);
        }
        if transfer.is_some() || leaves || owner == ME {
            let kind = Kind::Node(self.nodes[owner].id);
            self.actions.push_back(Action::ShareStep(SlotStep { slot, kind }));
        }
        self.nodes.assign(slot, Some(owner));
        if leaves {
            self.moves.departed.insert(slot);
        }
        self.changed();
        if leaves && self.nodes[ME].slots.is_empty() && self.settings.migrates {
            self.follow_new_owner(owner);
        } else if leaves {
            self.note_if_emptied(owner);
            let id = self.nodes[owner].id;
            self.announce(|node| node.id == id);
        } else if arrives {
            // A vote for each slot would make resharding slow, and the old owner agrees anyway.
            self.bump_epoch();
            self.announce(|_| true);
        }
        Ok(())
    }

    /// `shard` has agreed that `slots` are ours, so a later claim of it is no remnant of their move.
    pub(crate) fn close_arrivals(&mut self, slots: &SlotSet, shard: Option<NodeId>) {
        for slot in slots.iter() {
            if self.moves.arrivals.get(&slot).is_some_and(|&source| Some(source) == shard) {
                self.moves.arrivals.remove(&slot);
                self.set_transfer(slot, None);
            }
        }
    }

    /// Drops the loaded keys of slots that have left. That is a write, so it waits until we know that
    /// we are still the primary. A replica gets it from its primary.
    pub(crate) fn drop_outdated_keys(&mut self) {
        self.moves.departed = self.moves.departed.without(&self.nodes[ME].slots);
        if self.moves.outdated.is_empty() || self.is_in_doubt() || self.progress.is_paused {
            return;
        }
        let outdated = std::mem::take(&mut self.moves.outdated);
        let outdated = outdated.without(&outdated.without(&self.moves.departed));
        if !self.nodes[ME].is_replica() && !outdated.is_empty() {
            log!(
                self,
                Warning,
                "Deleting the loaded keys of the slots {outdated}, which have moved away."
            );
            self.actions.push_back(Action::DropKeys(outdated));
        }
    }

    fn note_arrival(&mut self, slot: u16) {
        if let Some(Transfer::From(source)) = self.nodes.transfers.remove(&slot) {
            self.moves.arrivals.insert(slot, self.nodes[source].shard);
            self.learned();
        }
    }

    /// The steps that bring a replica to our shard's state. Send them after each sync.
    pub fn open_slots(&self) -> impl Iterator<Item = SlotStep> {
        self.nodes.transfers.iter().map(|(&slot, &transfer)| self.step_of(slot, Some(transfer)))
    }

    /// Our primary's [`open_slots`](Self::open_slots) replace ours.
    pub fn follow_open_slots(&mut self, steps: impl IntoIterator<Item = SlotStep>) {
        if !self.nodes[ME].is_replica() {
            return;
        }
        self.moves.unresolved.clear();
        if !std::mem::take(&mut self.nodes.transfers).is_empty() {
            self.changed();
        }
        for step in steps {
            self.follow_step(step, 0);
        }
    }

    /// Our primary has taken a step. `key_count` keys of the slot are here.
    ///
    /// A replica learns who owns a slot from the bus alone, since the stream has no epochs. Until the
    /// bus confirms the end of a move, the move stays open here.
    pub fn follow_step(&mut self, step: SlotStep, key_count: usize) {
        let (slot, Some(head)) = (step.slot, self.nodes[ME].primary) else { return };
        self.moves.unresolved.remove(&slot);
        let is_ours = self.nodes.owner(slot) == Some(head);
        let (name, way): (_, fn(Handle) -> Transfer) = match step.kind {
            Kind::Importing(name) => (name, Transfer::From),
            Kind::Migrating(name) => (name, Transfer::To),
            Kind::Stable => {
                self.moves.arrivals.remove(&slot);
                return self.set_transfer(slot, None);
            }
            Kind::Node(name) => {
                let stays = self.nodes.find(name).is_some_and(|owner| self.is_shard_peer(owner));
                if stays {
                    self.note_import_ended(slot);
                }
                match self.nodes.transfers.get(&slot) {
                    Some(Transfer::From(_)) if stays && is_ours => self.note_arrival(slot),
                    Some(Transfer::To(_)) if stays == is_ours && (key_count == 0 || !stays) => {
                        self.set_transfer(slot, None)
                    }
                    _ => {}
                }
                return;
            }
        };
        match self.nodes.find(name) {
            Some(peer) => self.set_transfer(slot, Some(way(peer))),
            None => _ = self.moves.unresolved.insert(slot, step),
        }
    }

    fn is_shard_peer(&self, node: Handle) -> bool {
        self.nodes[node].shard == self.nodes[ME].shard
    }

    /// Whether our shard owns slots, or is importing its first.
    pub(crate) fn shard_has_slots(&self) -> bool {
        let owns_any = !self.nodes[self.nodes.head_of_my_shard()].slots.is_empty();
        owns_any || self.nodes.transfers.values().any(|it| matches!(it, Transfer::From(_)))
    }

    /// We are about to follow `primary`. In the same shard, the moves go on.
    pub(crate) fn carry_moves_to(&mut self, primary: Handle) {
        if !self.is_shard_peer(primary) {
            self.nodes.transfers.clear();
            self.moves = Moves::default();
        }
        let slots = self.nodes.transfers.keys().copied();
        let arrived = slots.filter(|&slot| self.nodes.is_importing(slot));
        let arrived = arrived.filter(|&slot| self.nodes.owner(slot) == Some(primary));
        for slot in arrived.collect::<Vec<_>>() {
            self.note_arrival(slot);
        }
    }

    /// `claimant` has won `slot` from `former`. Returns whether our shard goes back to importing it.
    ///
    /// The source of a move can take a greater epoch, by an election say, before it hears of the
    /// target's claim. It then wins the slot back, but the keys are here, and must not be dropped.
    pub(crate) fn note_claim(
        &mut self,
        slot: u16,
        former: Option<Handle>,
        claimant: Handle,
    ) -> bool {
        let head = self.nodes.head_of_my_shard();
        match self.nodes.transfers.get(&slot) {
            Some(Transfer::From(_)) if claimant == head => self.note_arrival(slot),
            // The primary that we have replaced had ended this import, and nobody had heard of it.
            Some(Transfer::From(_))
                if head == ME
                    && self.is_shard_peer(claimant)
                    && self.nodes[claimant].config_epoch < self.nodes[ME].config_epoch =>
            {
                _ = self.end_transfer(slot, ME, true);
            }
            Some(&Transfer::From(source))
                if former == Some(source) && !self.is_shard_peer(claimant) =>
            {
                self.nodes.transfers.insert(slot, Transfer::From(claimant));
            }
            Some(Transfer::To(_)) if former == Some(head) && !self.is_shard_peer(claimant) => {
                self.nodes.transfers.remove(&slot);
                // A replica that lags may hear the claim before it hears that the slot was migrating.
                if head == ME && !self.progress.holds_writes {
                    let kind = Kind::Node(self.nodes[claimant].id);
                    self.actions.push_back(Action::ShareStep(SlotStep { slot, kind }));
                }
            }
            None if self.moves.arrivals.get(&slot) == Some(&self.nodes[claimant].shard) => {
                let source = &self.nodes[claimant];
                log!(
                    self,
                    Warning,
                    "Slot {slot} is claimed by {source} again, so its import goes on."
                );
                self.set_transfer(slot, Some(Transfer::From(claimant)));
                return true;
            }
            _ => {}
        }
        false
    }

    /// Notes which of the slots that we have imported their source no longer claims.
    pub(crate) fn note_release(&mut self, sender: Handle, header: &Header) {
        let node = &self.nodes[sender];
        // A former primary of that shard, which has lost all its slots, does not speak for the
        // shard.
        let is_head = header.config_epoch >= node.config_epoch && node.is_voter();
        if is_head && !self.moves.arrivals.is_empty() {
            let is_open = |slot: u16, source| source != node.shard || header.slots.contains(slot);
            self.moves.arrivals.retain(|&slot, &mut source| is_open(slot, source));
        }
    }

    /// `successor` has replaced `former` as the primary of its shard.
    pub(crate) fn redirect_moves(&mut self, former: Handle, successor: Handle) {
        for Transfer::To(peer) | Transfer::From(peer) in self.nodes.transfers.values_mut() {
            if *peer == former {
                *peer = successor;
            }
        }
    }

    /// Points each move at the other shard's present primary, if the node that it names is gone or
    /// replaced.
    pub(crate) fn follow_peers(&mut self) {
        let peers =
            self.nodes.transfers.values().map(|(Transfer::To(it) | Transfer::From(it))| *it);
        let mut peers: Vec<_> = peers.collect();
        peers.sort_unstable();
        peers.dedup();
        for peer in peers {
            let node = &self.nodes[peer];
            // Redis keeps its shard's id through a soft reset, so the id alone proves nothing.
            if node.is_voter()
                || (!node.is_replica() && self.is_in_reach(node))
                || self.is_shard_peer(peer)
            {
                continue;
            }
            let heads = self.nodes.iter().filter(|it| it.1.shard == node.shard);
            let heads = heads.filter(|(_, it)| it.has(Flags::PRIMARY));
            let head = heads.max_by_key(|(_, it)| (it.is_voter(), it.config_epoch)).map(|it| it.0);
            if let Some(head) = head.filter(|&head| head != peer) {
                self.redirect_moves(peer, head);
                self.learned();
            }
        }
    }

    /// Takes the steps whose nodes have become known, and the slots that their sources have given up.
    pub(crate) fn advance_moves(&mut self) {
        for step in std::mem::take(&mut self.moves.unresolved).into_values() {
            self.follow_step(step, 0);
        }
        let earlier = std::mem::take(&mut self.moves.disowned_ms);
        if self.nodes[ME].is_replica() || self.is_in_doubt() || self.progress.holds_writes {
            return;
        }
        for slot in self.nodes.disowned.clone().iter() {
            let source = self.nodes.owner(slot).map(Transfer::From);
            if source.is_none() || self.nodes.transfers.get(&slot) != source.as_ref() {
                continue;
            }
            let since_ms = earlier.get(&slot).copied().unwrap_or(self.now_ms);
            let is_sure = self.unheard_primaries(since_ms + DISOWNED_MS).is_empty();
            if is_sure && self.end_transfer(slot, ME, true).is_ok() {
                log!(self, Notice, "Taking slot {slot}, which its source has given up.");
            } else {
                self.moves.disowned_ms.insert(slot, since_ms);
            }
        }
        let due = self.moves.disowned_ms.values().map(|since_ms| since_ms + DISOWNED_MS);
        if let Some(due_ms) = due.filter(|&due_ms| due_ms < self.now_ms).max() {
            let idle = self.unheard_primaries(due_ms).into_iter();
            let idle: Vec<_> = idle.filter(|&it| self.nodes[it].pinged_ms.is_none()).collect();
            for primary in idle {
                self.ping(primary);
            }
        }
    }

    /// The primaries from which nothing has come since `since_ms`. A slot that its owner no longer
    /// claims may have been given to any of them.
    fn unheard_primaries(&self, since_ms: i64) -> Vec<Handle> {
        let primaries = self.nodes.iter().skip(1).filter(|(_, node)| node.has(Flags::PRIMARY));
        let matter = primaries.filter(|(_, node)| node.is_voter() || !node.has_failed());
        matter.filter(|(_, node)| node.heard_ms <= since_ms).map(|(handle, _)| handle).collect()
    }
}
