//! Finding the requests that a cluster would refuse, on a server that is not in one yet.
//!
//! `cluster-compatibility-sample-ratio` says which share of the requests is looked at. A transaction or
//! a script is one request, and counts once however many of its commands are at fault.

use command::{Arg, CommandRef, Flags};
use rand::Rng;

use crate::clients::{Client, ClientFlags};

/// What is known so far of the running request.
#[derive(Debug, Default)]
pub(crate) struct ClusterFit {
    /// Whether it is in the sample, once that has been drawn.
    is_sampled: Option<bool>,
    /// The slot of its first key.
    slot: Option<u16>,
    /// Its script may go from one slot to another between commands.
    script_crosses_slots: bool,
    is_misfit: bool,
}

impl ClusterFit {
    pub(crate) fn note_script(&mut self, crosses_slots: bool, refuses_cluster: bool) {
        self.script_crosses_slots = crosses_slots;
        self.is_misfit |= refuses_cluster;
    }

    /// The command has read keys that it does not name, and which may be in any slot.
    pub(crate) fn note_stray_keys(&mut self) {
        self.is_misfit = true;
    }

    pub(crate) fn is_sampled(&mut self, percent: u8, rng: &mut impl Rng) -> bool {
        *self.is_sampled.get_or_insert_with(|| rng.random_range(0..100) < percent)
    }

    pub(crate) fn note_command(&mut self, client: &Client, command: CommandRef, args: &[Arg<'_>]) {
        let mut own_slot = None;
        let is_free = client.has(ClientFlags::SCRIPT) && self.script_crosses_slots;
        let first_slot = if is_free { &mut own_slot } else { &mut self.slot };
        for (position, _) in command.key_positions(args) {
            let slot = db::slot_of(&args[position]);
            self.is_misfit |= *first_slot.get_or_insert(slot) != slot;
        }
        let comes_from_other_database = client.db != 0 && !command.has(Flags::SELECTS_DATABASE);
        self.is_misfit |= command
            .database_positions(args)
            .any(|position| comes_from_other_database || args[position].to_integer() != Some(0));
    }

    /// Ends the request, and says whether it is to be counted.
    pub(crate) fn finish(&mut self) -> bool {
        let Self { is_sampled, is_misfit, .. } = std::mem::take(self);
        is_sampled == Some(true) && is_misfit
    }
}
