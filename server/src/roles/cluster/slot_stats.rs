//! What each slot has cost this node, for `CLUSTER SLOT-STATS`.

use std::collections::HashMap;

use cluster::{Cluster, SlotSet};
use command::{Arg, CommandRef};
use config::Config;

use super::Driver;
use super::routing::slot_of_command;
use crate::clients::{Client, ClientFlags};

/// The work of clients' commands on one slot.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct SlotUse {
    pub(crate) nanoseconds: u64,
    pub(crate) bytes_in: u64,
    pub(crate) bytes_out: u64,
}

pub(super) type SlotUses = HashMap<u16, SlotUse>;

/// The slots of this node, or of its primary.
pub(crate) fn shard_slots(machine: &Cluster) -> &SlotSet {
    machine.primary().unwrap_or(machine.myself()).slots()
}

impl Driver {
    pub(crate) fn slot_use(&self, slot: u16) -> SlotUse {
        self.slot_uses.get(&slot).copied().unwrap_or_default()
    }

    /// Counts a command that has run. A script counts as a whole, and a transaction by its parts.
    #[inline(never)]
    pub(crate) fn count_in_slot(
        &mut self,
        client: &Client,
        command: CommandRef,
        args: &[Arg<'_>],
        nanoseconds: u64,
        reply_len: usize,
    ) {
        if client.has(ClientFlags::SCRIPT) {
            return;
        }
        if let Some(slot) = slot_of_command(command, args) {
            let used = self.slot_uses.entry(slot).or_default();
            used.nanoseconds += nanoseconds;
            // A command that has blocked will run again, and a primary gets no replies.
            used.bytes_in += if client.blocked.is_some() { 0 } else { command::request_len(args) };
            used.bytes_out += if client.has(ClientFlags::REPLAYS) { 0 } else { reply_len as u64 };
        }
    }

    /// Counts what is sent for a slot to others than the client: to replicas, or to subscribers.
    pub(crate) fn count_sent(&mut self, slot: u16, len: usize) {
        self.slot_uses.entry(slot).or_default().bytes_out += len as u64;
    }

    /// Forgets the slots that have moved away, and all of them once counting is turned off.
    pub(crate) fn prune_slot_stats(&mut self, config: &Config) {
        let (is_on, slots) =
            (!config.cluster_slot_stats_enabled.is_empty(), shard_slots(&self.machine));
        self.slot_uses.retain(|&slot, _| is_on && slots.contains(slot));
    }
}
