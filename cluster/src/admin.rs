//! The `CLUSTER` commands that an operator sends. The state machine holds no keys, so a command
//! that depends on them is given their count.

use std::net::IpAddr;

use crate::action::{log, refuse};
use crate::election::Election;
use crate::node::Flags;
use crate::settings::bounded;
use crate::topology::{Handle, ME, Transfer};
use crate::{Action, Address, Cluster, NodeId, Refusal, SLOTS, SlotSet};

/// How much of itself a node forgets when it leaves its cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reset {
    /// The other nodes, and its slots.
    Soft,
    /// Its id and its epochs too.
    Hard,
}

impl Cluster {
    /// `CLUSTER MEET`: joins the node at that address.
    #[doc(alias = "clusterStartHandshake")]
    pub fn meet(&mut self, ip: IpAddr, port: u16, bus_port: u16) {
        self.begin_handshake(
            Address { ip: ip.to_string(), port, tls_port: 0, bus_port }
                .reordered(self.settings.bus_has_tls),
            Flags::MEET,
        );
    }

    /// `CLUSTER FORGET`: removes a node, here and through gossip everywhere.
    ///
    /// # Errors
    /// If the node is unknown, is this one, or is our primary.
    pub fn forget(&mut self, name: &[u8]) -> Result<(), Refusal> {
        match self.named(name) {
            Err(_) if NodeId::parse(name).is_some_and(|id| self.banned.contains_key(&id)) => {}
            Err(refusal) => return Err(refusal),
            Ok(ME) => refuse!("I tried hard but I can't forget myself..."),
            Ok(node) if self.nodes[ME].primary == Some(node) => refuse!("Can't forget my master!"),
            Ok(node) => {
                let until_ms = self.now_ms + bounded(self.settings.ban_ms);
                self.banned.insert(self.nodes[node].id, until_ms);
                self.remove_node(node);
            }
        }
        Ok(())
    }

    /// `CLUSTER REPLICATE`, on a node that holds `key_count` keys.
    ///
    /// # Errors
    /// Unless the node is another primary, and this one is a replica or has no keys and no slots.
    pub fn replicate(&mut self, name: &[u8], key_count: usize) -> Result<(), Refusal> {
        let (primary, me) = (self.member(name)?, &self.nodes[ME]);
        if primary == ME {
            refuse!("Can't replicate myself");
        } else if self.nodes[primary].is_replica() {
            refuse!("I can only replicate a master, not a replica.");
        } else if !me.is_replica() && (key_count > 0 || !me.slots.is_empty()) {
            refuse!("To set a master the node must be empty and without assigned slots.");
        }
        self.follow(primary);
        Ok(())
    }

    /// `CLUSTER REPLICATE NO ONE`: a replica becomes an empty primary, in a shard of its own.
    pub fn stop_replicating(&mut self) {
        if let Some(primary) = self.primary() {
            self.actions.push_back(Action::DropChannels(primary.slots.clone()));
        }
        if self.nodes[ME].is_replica() {
            self.leave_shard();
            self.end_handover();
            self.nodes.transfers.clear();
            (self.moves, self.replacement, self.election) = Default::default();
            self.nodes[ME].flags.remove(Flags::WANTS_REPLICA);
            self.changed();
            self.announce(|_| true);
        }
    }

    fn leave_shard(&mut self) {
        self.nodes.make_primary(ME);
        self.nodes[ME].shard = NodeId::random(&mut self.rng);
        self.lineage.has_all_acknowledged = false;
        self.actions.extend([Action::Promote, Action::DropAllKeys]);
    }

    /// `CLUSTER ADDSLOTS`: takes all of `slots`, or none.
    ///
    /// # Errors
    /// On a replica, or if a slot does not exist, has an owner or is named twice.
    #[doc(alias = "clusterAddSlot")]
    pub fn add_slots(&mut self, slots: impl IntoIterator<Item = u16>) -> Result<(), Refusal> {
        if self.nodes[ME].is_replica() {
            refuse!("Please use ADDSLOTS only with masters.");
        }
        self.assign_all(slots, Some(ME))
    }

    /// `CLUSTER DELSLOTS`: forgets the owners of all of `slots`, or of none.
    ///
    /// # Errors
    /// If a slot does not exist, has no owner or is named twice.
    pub fn delete_slots(&mut self, slots: impl IntoIterator<Item = u16>) -> Result<(), Refusal> {
        self.assign_all(slots, None)
    }

    fn assign_all(
        &mut self,
        slots: impl IntoIterator<Item = u16>,
        owner: Option<Handle>,
    ) -> Result<(), Refusal> {
        let mut chosen = SlotSet::default();
        for slot in slots {
            match (self.nodes.owner(existing(slot)?), owner) {
                (Some(_), Some(_)) => refuse!("Slot {slot} is already busy"),
                (None, None) => refuse!("Slot {slot} is already unassigned"),
                _ if !chosen.insert(slot) => refuse!("Slot {slot} specified multiple times"),
                _ => {}
            }
        }
        let open = self.nodes.transfers.keys().copied().filter(|&slot| chosen.contains(slot));
        for slot in open.collect::<Vec<_>>() {
            self.set_transfer(slot, None);
        }
        for slot in chosen.iter() {
            self.nodes.assign(slot, owner);
        }
        self.changed();
        Ok(())
    }

    /// `CLUSTER BUMPEPOCH`: takes a new config epoch, unless ours is the greatest. Returns whether it did.
    pub fn bump_epoch(&mut self) -> bool {
        let own = self.nodes[ME].config_epoch;
        let is_behind = own == 0 || own != self.greatest_epoch();
        if is_behind {
            self.nodes[ME].config_epoch = self.next_epoch();
            log!(self, Notice, "New configEpoch set to {}", self.current_epoch);
        }
        is_behind
    }

    /// `CLUSTER SET-CONFIG-EPOCH`, which lets the nodes of a new cluster start with distinct
    /// epochs.
    ///
    /// # Errors
    /// If this node knows another, or has an epoch.
    pub fn set_config_epoch(&mut self, epoch: u64) -> Result<(), Refusal> {
        if self.nodes.len() > 1 {
            refuse!(
                "The user can assign a config epoch only when the node does not know any other node."
            );
        } else if self.nodes[ME].config_epoch != 0 {
            refuse!("Node config epoch is already non-zero");
        }
        (self.nodes[ME].config_epoch, self.current_epoch) = (epoch, self.current_epoch.max(epoch));
        log!(self, Notice, "configEpoch set to {epoch} via CLUSTER SET-CONFIG-EPOCH");
        self.changed();
        Ok(())
    }

    /// `CLUSTER RESET`: leaves the cluster, on a node that holds `key_count` keys.
    ///
    /// # Errors
    /// On a primary that holds keys.
    pub fn reset(&mut self, how: Reset, key_count: usize) -> Result<(), Refusal> {
        if self.nodes[ME].is_replica() {
            self.leave_shard();
        } else if key_count > 0 {
            refuse!("CLUSTER RESET can't be called with master nodes containing keys");
        }
        self.end_handover();
        for node in self.nodes.others() {
            self.remove_node(node);
        }
        self.nodes.release_slots_of(ME);
        self.nodes.transfers.clear();
        (self.moves, self.doubt, self.replacement, self.reported_failed_ms) = Default::default();
        self.nodes[ME].flags.remove(Flags::WANTS_REPLICA);
        self.banned.clear();
        self.election = Election::default();
        if how == Reset::Hard {
            (self.current_epoch, self.last_vote_epoch, self.nodes[ME].config_epoch) = (0, 0, 0);
            self.nodes.rename(ME, NodeId::random(&mut self.rng));
            self.nodes[ME].shard = NodeId::random(&mut self.rng);
            log!(self, Notice, "Node hard reset, now I'm {}", self.nodes[ME].id);
        }
        self.changed();
        Ok(())
    }

    /// `CLUSTER COUNT-FAILURE-REPORTS`.
    ///
    /// # Errors
    /// If the node is unknown.
    pub fn failure_reports(&self, name: &[u8]) -> Result<usize, Refusal> {
        Ok(self.count_reports(self.named(name)?))
    }

    /// Takes up the saved role, once the data is loaded. A primary makes sure that each slot in
    /// which it has keys is owned or being imported here, so that tools can find those keys.
    pub fn resume(&mut self, slots_with_keys: impl IntoIterator<Item = u16>) {
        self.begin_lineage();
        (self.migrations.is_resumed, self.is_unsettled) = (true, true);
        if self.nodes[ME].is_replica() {
            return self.replicate_primary();
        }
        for slot in slots_with_keys.into_iter().filter(|&slot| existing(slot).is_ok()) {
            match self.nodes.owner(slot) {
                Some(ME) => continue,
                _ if self.nodes.is_importing(slot) => continue,
                _ if self.migrations().iter().any(|it| it.slots().contains(slot)) => continue,
                None => {
                    log!(
                        self,
                        Notice,
                        "I have keys for unassigned slot {slot}. Taking responsibility for it."
                    );
                    self.nodes.assign(slot, Some(ME));
                }
                Some(_) if self.moves.departed.contains(slot) => {
                    _ = self.moves.outdated.insert(slot)
                }
                Some(owner) => {
                    log!(
                        self,
                        Notice,
                        "I have keys for slot {slot} of another node. Setting it to importing state."
                    );
                    self.nodes.transfers.insert(slot, Transfer::From(owner));
                }
            }
            self.changed();
        }
    }

    pub(crate) fn named(&self, name: &[u8]) -> Result<Handle, Refusal> {
        NodeId::parse(name).and_then(|id| self.nodes.find(id)).ok_or_else(|| unknown(name))
    }

    /// Finds a node by its id. A node in a handshake does not count, because its id is only
    /// temporary.
    pub(crate) fn member(&self, name: &[u8]) -> Result<Handle, Refusal> {
        let node = self.named(name)?;
        if self.nodes[node].has(Flags::HANDSHAKE) { Err(unknown(name)) } else { Ok(node) }
    }
}

fn unknown(name: &[u8]) -> Refusal {
    Refusal(format!("Unknown node {}", String::from_utf8_lossy(name)))
}

pub(crate) fn existing(slot: u16) -> Result<u16, Refusal> {
    if usize::from(slot) >= SLOTS {
        refuse!("Invalid or out of range slot");
    }
    Ok(slot)
}
