//! Following the atomic slot moves of a Redis 8 or Valkey primary.
//!
//! The keys come and go by the stream's commands, so a replica needs little more. But if it is
//! promoted in the middle of a move, the command that would have ended it never comes. So it notes
//! which slots are moving, and then drops their keys unless the slots are its shard's.

use std::collections::BTreeMap;
use std::mem;
use std::ops::RangeInclusive;

use cluster::{SlotSet, SlotStep};

use crate::server::Server;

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
        let all = ranges.iter().cloned().flatten();
        all.filter(|&slot| usize::from(slot) < db::SLOTS).for_each(|slot| _ = slots.insert(slot));
        self.0.insert(name.into(), slots);
    }

    pub(crate) fn end(&mut self, name: &[u8]) {
        self.0.remove(name);
    }

    /// Another history begins, whose primary sees to what is left of them.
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
            // One that has ended and has left keys behind lasts until they are trimmed.
            _ => self
                .begin(name.as_bytes(), &Vec::from_iter(ranges.split(' ').flat_map(parse_range))),
        }
    }

    pub(super) fn note_emptied(&mut self, emptied: &SlotSet) {
        self.0.retain(|_, slots| slots.iter().any(|slot| !emptied.contains(slot)));
    }
}

impl Server {
    pub(crate) fn slot_moves(&mut self) -> Option<&mut Moves> {
        self.cluster.as_mut().map(|driver| &mut driver.moves)
    }

    /// We have become a primary, or start as one.
    pub(super) fn abandon_slot_moves(&mut self) {
        let Some(driver) = &mut self.cluster else { return };
        let (Moves(moves), machine) = (mem::take(&mut driver.moves), &driver.machine);
        // The keys that MIGRATE has brought are their only copy.
        let open: Vec<_> = machine.open_slots().map(SlotStep::slot).collect();
        let is_anothers = |&slot: &u16| {
            let owner = machine.owner(slot).filter(|_| !open.contains(&slot));
            owner.is_some_and(|owner| owner.shard() != machine.myself().shard())
        };
        let mut slots = SlotSet::default();
        let moving = moves.values().flat_map(SlotSet::iter);
        moving.filter(is_anothers).for_each(|slot| _ = slots.insert(slot));
        let key_count: usize = slots.iter().map(|it| self.keyspace.entries_in_slot(it).len()).sum();
        if key_count > 0 {
            self.log.notice(format_args!(
                "Dropping the {key_count} keys of an unfinished slot migration. Their slots belong \
                 to another shard, which has them."
            ));
            self.drop_keys_of(&slots);
        }
    }
}
