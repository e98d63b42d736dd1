//! Who owns a slot. Every ping carries its sender's claim, and the greater config epoch wins.

use crate::action::log;
use crate::message::{Body, Header};
use crate::node::Flags;
use crate::topology::{Handle, ME};
use crate::{Action, Cluster, NodeId, SlotSet};

impl Cluster {
    pub(crate) fn learn_role_and_slots(&mut self, sender: Handle, header: &Header) {
        match header.primary {
            Some(primary) => self.learn_of_replica(sender, primary, header),
            // A replica's header has no primary while it knows of none.
            None if header.flags.contains(Flags::REPLICA) => {}
            None => {
                self.learn_of_primary(sender, header.config_epoch, &header.slots);
                self.note_release(sender, header);
                self.note_import_offset(sender, header);
            }
        }
        self.note_export_ended(sender, header);
        self.correct(sender, header);
        self.settle_epoch_collision(sender, header);
        self.skip_demoted_primary();
    }

    pub(crate) fn handle_update(&mut self, owner: NodeId, config_epoch: u64, slots: &SlotSet) {
        let is_news =
            |&owner: &Handle| owner != ME && self.nodes[owner].config_epoch < config_epoch;
        if let Some(owner) = self.nodes.find(owner).filter(is_news) {
            self.learn_of_primary(owner, config_epoch, slots);
        }
    }

    pub(crate) fn learn_of_replica(&mut self, sender: Handle, primary: NodeId, header: &Header) {
        // We may hear of a failover from the old primary first. Its slots go to its successor now,
        // so that they are never without an owner.
        let node = &self.nodes[sender];
        let is_shard_peer =
            self.nodes.find(primary).is_some_and(|it| self.nodes[it].shard == node.shard);
        if node.is_voter() && is_shard_peer && header.config_epoch > node.config_epoch {
            self.handle_update(primary, header.config_epoch, &header.slots);
        }
        if !is_shard_peer && self.awaits_successor_of(sender, header) {
            return;
        }
        let (node, primary) =
            (&self.nodes[sender], self.nodes.find(primary).filter(|&it| it != sender));
        // There are two links between us, so a message from before its promotion can arrive after
        // the news of the promotion.
        let is_outdated = node.is_voter()
            && header.config_epoch < node.config_epoch
            && primary.is_some_and(|primary| self.nodes[primary].shard == node.shard);
        if !is_outdated && (!node.is_replica() || node.primary != primary) {
            let (was_shard_peer, shard) =
                (node.shard == self.nodes[ME].shard, self.nodes[ME].shard);
            if was_shard_peer && self.nodes[ME].primary != Some(sender) {
                self.keep_replicas_of(sender);
            }
            self.nodes.make_replica(sender, primary);
            // If our own primary has moved to another shard, we have moved too, and hold none of
            // that shard's data.
            self.lineage.has_all_acknowledged &= self.nodes[ME].shard == shard;
            self.learned();
            // This is saved at once, because after a restart we must know which nodes may hold our
            // data.
            if was_shard_peer != (self.nodes[sender].shard == self.nodes[ME].shard) {
                self.changed();
            }
        }
    }

    /// Nodes that have been unreachable since `former` was replaced still appear as its replicas.
    /// They hold our shard's data and will follow its successor, so they stay in this shard if
    /// `former` leaves it.
    fn keep_replicas_of(&mut self, former: Handle) {
        let Some(successor) = self.nodes[former].primary else { return };
        let replicas = self.nodes.replicas_of(former).map(|(handle, _)| handle);
        for replica in replicas.filter(|&it| it != successor).collect::<Vec<_>>() {
            self.nodes.make_replica(replica, Some(successor));
        }
    }

    fn learn_of_primary(&mut self, claimant: Handle, config_epoch: u64, claimed: &SlotSet) {
        let node = &mut self.nodes[claimant];
        if config_epoch > node.config_epoch || !node.has(Flags::PRIMARY) {
            node.config_epoch = node.config_epoch.max(config_epoch);
            self.nodes.make_primary(claimant);
            // Voters refuse a request that names an older epoch for our primary's slots.
            self.election.is_contested |= self.nodes[ME].primary == Some(claimant);
            self.learned();
        }
        self.follow_successor_without_slots(claimant);
        let nodes = &mut self.nodes;
        if *claimed == nodes[claimant].slots && nodes.disowned.is_empty() {
            return;
        }
        // A message from before the claimant's latest epoch may predate an import or an export.
        if config_epoch >= nodes[claimant].config_epoch {
            let unclaimed = nodes[claimant].slots.without(claimed);
            let reclaimed = nodes[claimant].slots.without(&unclaimed);
            nodes.disowned = nodes.disowned.without(&reclaimed);
            nodes.disowned.add_all(&unclaimed);
        }
        self.weigh_claim(claimant, config_epoch, claimed);
    }

    /// Gives the claimant the slots that it wins. If our shard loses some, we follow the claimant
    /// or drop their keys.
    #[doc(alias = "clusterUpdateSlotsConfigWith")]
    fn weigh_claim(&mut self, claimant: Handle, config_epoch: u64, claimed: &SlotSet) {
        let (head, mut lost) = (self.nodes.head_of_my_shard(), SlotSet::default());
        let new = claimed.without(&self.nodes[claimant].slots);
        let undefended = self.without_arrivals(claimant, &new);
        for slot in undefended.iter() {
            if self.epoch_of(slot) >= Some(config_epoch) {
                continue;
            }
            let former = self.nodes.owner(slot);
            self.note_gain(slot, former, claimant);
            self.nodes.assign(slot, Some(claimant));
            self.learned();
            if !self.note_claim(slot, former, claimant) && former == Some(head) {
                lost.insert(slot);
            }
            let is_deposed = |&former: &Handle| {
                let (former, claimant) = (&self.nodes[former], &self.nodes[claimant]);
                former.slots.is_empty() && former.shard == claimant.shard
            };
            if let Some(former) = former.filter(is_deposed) {
                self.redirect_moves(former, claimant);
            }
        }
        // Only now, or a claim that uses a grant of ours would lose, and the two would outbid each other.
        if undefended != new && config_epoch > self.nodes[ME].config_epoch {
            self.nodes[ME].config_epoch = self.next_epoch();
            log!(self, Notice, "Claiming imported slots again, in epoch {}.", self.current_epoch);
            self.announce(|_| true);
            self.ping(claimant);
        }
        if lost.is_empty() {
            return;
        }
        // Voters refuse a request that names slots which our shard has lost, so it must be made
        // again.
        self.election.is_contested = true;
        let is_successor = lost == *claimed;
        if self.nodes[head].slots.is_empty() && (is_successor || self.settings.migrates) {
            self.follow_new_owner(claimant);
        } else if head == ME {
            self.note_if_emptied(claimant);
            let (first, more) = (lost.iter().next().unwrap_or(0), lost.len() - 1);
            log!(
                self,
                Notice,
                "Deleting keys in dirty slot {first} and {more} more, if there are any."
            );
            self.moves.departed.add_all(&lost);
            self.actions.push_back(Action::DropKeys(lost));
            self.changed();
        }
    }

    pub(crate) fn note_if_emptied(&mut self, owner: Handle) {
        if self.nodes[ME].slots.is_empty() {
            let owner = &self.nodes[owner];
            log!(self, Notice, "My last slot has gone to {owner}. I am now an empty primary.");
        }
    }

    /// A shard that is importing its first slot can fail over too. It has no slot whose claim would
    /// show that, so the config epochs decide.
    fn follow_successor_without_slots(&mut self, claimant: Handle) {
        let (head, node) = (&self.nodes[self.nodes.head_of_my_shard()], &self.nodes[claimant]);
        let is_successor = node.shard == head.shard && node.config_epoch > head.config_epoch;
        if is_successor && head.slots.is_empty() && self.shard_has_slots() {
            self.follow_new_owner(claimant);
        }
    }

    pub(crate) fn follow_new_owner(&mut self, owner: Handle) {
        log!(
            self,
            Notice,
            "Configuration change detected. Reconfiguring myself as a replica of {}",
            self.nodes[owner]
        );
        self.follow(owner);
    }

    /// The config epoch under which `slot` is claimed, if it is.
    pub(crate) fn epoch_of(&self, slot: u16) -> Option<u64> {
        let owner = self.nodes.owner(slot).filter(|_| !self.nodes.disowned.contains(slot))?;
        Some(self.nodes[owner].config_epoch)
    }

    /// Finds a slot that the header claims, but that has since gone to another node under a greater
    /// epoch.
    pub(crate) fn find_outdated_slot(&self, sender: Handle, header: &Header) -> Option<u16> {
        let head = &self.nodes[self.nodes[sender].primary.unwrap_or(sender)];
        let suspect = if header.config_epoch < head.config_epoch && head.id != header.sender {
            header.slots.clone()
        } else {
            header.slots.without(&head.slots)
        };
        suspect.iter().find(|&slot| self.epoch_of(slot) > Some(header.config_epoch))
    }

    /// Sends UPDATE to a node whose claim is out of date. It may never hear from its successor, so
    /// any node that knows better tells it.
    fn correct(&mut self, sender: Handle, header: &Header) {
        let owner = self.find_outdated_slot(sender, header).and_then(|slot| self.owner(slot));
        if let Some(owner) = owner {
            let slots = owner.slots.without(&self.nodes.disowned);
            let update = Body::Update { config_epoch: owner.config_epoch, owner: owner.id, slots };
            self.send_to(sender, &update);
        }
    }

    /// Config epochs that were taken without a vote can be equal, and then neither claim would win.
    /// The node with the lesser id takes a new epoch.
    fn settle_epoch_collision(&mut self, sender: Handle, header: &Header) {
        let (me, other) = (&self.nodes[ME], &self.nodes[sender]);
        let are_primaries = me.has(Flags::PRIMARY) && header.flags.contains(Flags::PRIMARY);
        if are_primaries && me.config_epoch == header.config_epoch && me.id < other.id {
            let epoch = self.next_epoch();
            self.nodes[ME].config_epoch = epoch;
            let other = &self.nodes[sender];
            log!(
                self,
                Verbose,
                "WARNING: configEpoch collision with node {other}. configEpoch set to {epoch}"
            );
        }
    }

    /// If our primary has become a replica, we follow its primary. A replica of a replica could
    /// never be elected.
    fn skip_demoted_primary(&mut self) {
        let above = self.primary().and_then(|primary| primary.primary);
        if let Some(above) = above.filter(|&above| above != ME && !self.nodes[above].is_replica()) {
            log!(self, Notice, "I'm a sub-replica! My master has a master of its own.");
            self.follow_new_owner(above);
        }
    }

    /// Begins an epoch that is greater than all that we know of.
    pub(crate) fn next_epoch(&mut self) -> u64 {
        self.current_epoch = self.greatest_epoch().saturating_add(1);
        self.changed();
        self.current_epoch
    }

    pub(crate) fn greatest_epoch(&self) -> u64 {
        self.nodes().map(|node| node.config_epoch).fold(self.current_epoch, u64::max)
    }
}
