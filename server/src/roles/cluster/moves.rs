//! Following the atomic slot moves of a Redis 8 primary. The state machine follows those of Kermes and Valkey.
//!
//! The replication stream's commands add and delete the keys, so a replica has little to do. But if
//! it is promoted in the middle of a move, the command that would have ended the move never comes. So
//! it notes which slots are moving, and on promotion drops their keys unless its shard owns them.

use std::collections::BTreeMap;
use std::mem;

use cluster::{SlotSet, SlotStep};

use super::Driver;

/// The slots of each move that has not ended, by its name.
#[derive(Debug, Default)]
pub(crate) struct Moves(BTreeMap<String, SlotSet>);

/// The slots of a text such as `0-9 12-12`.
pub(crate) fn parse_ranges(text: &str) -> SlotSet {
    let parse = |range: &str| {
        let (first, last) = range.split_once('-')?;
        Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
    };
    text.split(' ').filter_map(parse).flatten().collect()
}

impl Moves {
    /// Forgets all moves, because the data is replaced or has a new primary, which cleans up after them.
    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }

    /// Takes Redis's `name:source:target:operation:state:ranges`, from its stream or its dump.
    pub(crate) fn note_task(&mut self, task: &str) {
        let fields: Vec<_> = task.split(':').collect();
        let [name, _, _, operation, state, ranges, ..] = fields[..] else { return };
        match (operation, state) {
            ("import", "completed") | ("migrate", "failed" | "canceled") => self.0.remove(name),
            // A move that has ended but has left keys behind is remembered until `TRIMSLOTS` comes.
            _ => self.0.insert(name.into(), parse_ranges(ranges)),
        };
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
