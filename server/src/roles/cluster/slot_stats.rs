//! What each slot has cost this node, for `CLUSTER SLOT-STATS`.

use std::collections::HashMap;

use cluster::{Cluster, SlotSet};
use command::{Arg, CommandRef, Flags};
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

/// What the commands of a transaction or a script have come to so far.
#[derive(Debug, Default)]
pub(super) struct RunningRequest {
    slot: Option<u16>,
    /// It has used several slots, and so counts for none.
    crosses_slots: bool,
    bytes_in: u64,
}

/// The slots of this node, or of its primary.
pub(crate) fn shard_slots(machine: &Cluster) -> &SlotSet {
    machine.primary().unwrap_or(machine.myself()).slots()
}

impl Driver {
    pub(crate) fn slot_use(&self, slot: u16) -> SlotUse {
        self.slot_uses.get(&slot).copied().unwrap_or_default()
    }

    /// Counts a command that has run. One that `is_nested` in a transaction or a script counts with
    /// that. One that has blocked will run again, and its time waits in its client.
    #[inline(never)]
    pub(crate) fn count_in_slot(
        &mut self,
        client: &Client,
        command: CommandRef,
        args: &[Arg<'_>],
        is_nested: bool,
        nanoseconds: u64,
        reply_len: usize,
    ) {
        if client.blocked.is_some() || client.has(ClientFlags::SLOT_IMPORT) {
            return;
        }
        let request = &mut self.running_request;
        if let Some(slot) = slot_of_command(command, args) {
            request.crosses_slots |= *request.slot.get_or_insert(slot) != slot;
        }
        if !client.has(ClientFlags::SCRIPT) {
            request.bytes_in += command::request_len(args);
        }
        if command.has(Flags::RUNS_QUEUED) {
            request.bytes_in += command::request_len(&[Arg::new(b"MULTI")]);
        }
        if is_nested {
            return;
        }
        let RunningRequest { slot, crosses_slots, bytes_in } = std::mem::take(request);
        if let Some(slot) = slot.filter(|_| !crosses_slots) {
            let used = self.slot_uses.entry(slot).or_default();
            used.nanoseconds += client.spent_ns + nanoseconds;
            used.bytes_in += bytes_in;
            // A primary gets no replies.
            used.bytes_out += if client.has(ClientFlags::REPLAYS) { 0 } else { reply_len as u64 };
        }
    }

    /// Counts the time of a command that has waited for `key` in vain.
    pub(crate) fn count_wait(&mut self, key: &[u8], nanoseconds: u64) {
        self.slot_uses.entry(db::slot_of(key)).or_default().nanoseconds += nanoseconds;
    }

    /// Counts what is sent for a slot to others than the client: to replicas, or to subscribers. The
    /// keys of a slot that is still arriving do not count.
    pub(crate) fn count_sent(&mut self, slot: u16, len: usize) {
        if shard_slots(&self.machine).contains(slot) {
            self.slot_uses.entry(slot).or_default().bytes_out += len as u64;
        }
    }

    /// Forgets the slots that have moved away, and all of them once counting is turned off.
    pub(crate) fn prune_slot_stats(&mut self, config: &Config) {
        let (is_on, slots) =
            (!config.cluster_slot_stats_enabled.is_empty(), shard_slots(&self.machine));
        self.slot_uses.retain(|&slot, _| is_on && slots.contains(slot));
    }
}
