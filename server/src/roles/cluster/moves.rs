//! Following the atomic slot moves of a Redis 8 or Valkey primary.
//!
//! The replication stream's commands add and delete the keys, so a replica has little to do. But if
//! it is promoted in the middle of a move, the command that would have ended the move never comes. So
//! it notes which slots are moving, and on promotion drops their keys unless its shard owns them.

use std::collections::BTreeMap;
use std::mem;
use std::ops::RangeInclusive;

use cluster::{SlotSet, SlotStep};

use super::Driver;

/// The slots of each move that has not ended, by its name.
#[derive(Debug, Default)]
pub(crate) struct Moves(BTreeMap<Vec<u8>, SlotSet>);

fn parse_range(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-')?;
    Some(first.parse().ok()?..=last.parse().ok()?)
}

impl Moves {
    pub(crate) fn begin(&mut self, name: &[u8], ranges: &[RangeInclusive<u16>]) {
        let mut slots = SlotSet::default();
        for slot in ranges.iter().cloned().flatten() {
            if usize::from(slot) < db::SLOTS {
                slots.insert(slot);
            }
        }
        self.0.insert(name.into(), slots);
    }

    pub(crate) fn end(&mut self, name: &[u8]) {
        self.0.remove(name);
    }

    /// Forgets all moves, because the data is replaced or has a new primary, which cleans up after them.
    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }

    /// Takes Redis's `name:source:target:operation:state:ranges`, from its stream or its dump.
    pub(crate) fn note_task(&mut self, task: &str) {
        let fields: Vec<_> = task.split(':').collect();
        let [name, _, _, operation, state, ranges, ..] = fields[..] else { return };
        match (operation, state) {
            ("import", "completed") | ("migrate", "failed" | "canceled") => {
                self.end(name.as_bytes())
            }
            // A move that has ended but has left keys behind is remembered until `TRIMSLOTS` comes.
            _ => self
                .begin(name.as_bytes(), &Vec::from_iter(ranges.split(' ').flat_map(parse_range))),
        }
    }

    pub(super) fn note_emptied(&mut self, emptied: &SlotSet) {
        self.0.retain(|_, slots| slots.iter().any(|slot| !emptied.contains(slot)));
    }
}

impl Driver {
    pub(crate) fn moves_mut(&mut self) -> &mut Moves {
        &mut self.moves
    }

    /// Forgets all moves, because this node is now a primary. Returns the slots among them that
    /// belong to another shard, whose keys are to be dropped.
    pub(crate) fn abandon_moves(&mut self) -> SlotSet {
        let (Moves(moves), machine) = (mem::take(&mut self.moves), &self.machine);
        // An open slot keeps its keys: those that `MIGRATE` has brought are the only copy.
        let open: Vec<_> = machine.open_slots().map(SlotStep::slot).collect();
        let mut slots = SlotSet::default();
        for slot in moves.values().flat_map(SlotSet::iter) {
            let is_foreign =
                machine.owner(slot).is_some_and(|owner| owner.shard() != machine.myself().shard());
            if is_foreign && !open.contains(&slot) {
                slots.insert(slot);
            }
        }
        slots
    }
}
