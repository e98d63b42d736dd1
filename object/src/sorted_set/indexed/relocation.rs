//! Moving the allocations of a big sorted set.
//!
//! The rule of `indexed.rs` holds here too: the list points at a member's copy before the table lets
//! go of the original.

use std::mem;

use super::{Entry, Indexed, Member};
use crate::relocation::{RelocationCursor, ShouldMove};
use crate::sorted_set::{Encoding, SortedSet};

/// The parts of the walk, in their order.
const MEMBERS: u8 = 1;
const LIST: u8 = 2;
/// Each member that moves costs a search of the list.
const STEP_BUCKETS: usize = 4;

impl SortedSet {
    /// One step of [`Value::relocate`](crate::Value::relocate).
    pub(crate) fn relocate(
        &mut self,
        cursor: &mut RelocationCursor,
        should_move: &mut impl ShouldMove,
    ) -> bool {
        let Encoding::Indexed(set) = &mut self.0 else { return false };
        let (is_first, seed) = (cursor.part == MEMBERS && cursor.position == 0, set.seed());
        let empty = || Indexed::from_sorted(std::iter::empty(), seed);
        let Some(set) = set.relocate(|address| is_first && should_move(address), empty) else {
            return false;
        };
        cursor.advance(match cursor.part {
            MEMBERS => set.relocate_members(cursor.position, should_move),
            _ => set.list.relocate(cursor.position as usize, should_move) as u64,
        });
        cursor.part <= LIST
    }
}

impl Indexed {
    fn relocate_members(&mut self, mut cursor: u64, should_move: &mut impl ShouldMove) -> u64 {
        for _ in 0..STEP_BUCKETS {
            cursor = self.table.relocate(cursor, should_move, |member, should_move| {
                let address = member.0.as_ptr().address();
                if !should_move(address) {
                    return;
                }
                // If the list has lost its order, the assertion leaks the original, and so leaves
                // no entry without its cell.
                let copy = Member(member.0.clone());
                let original = mem::ManuallyDrop::new(mem::replace(member, copy));
                let replaced = self.list.replace_by(member.entry(), Entry::compare);
                let is_it = replaced.is_some_and(|replaced| replaced.cell.address() == address);
                assert!(is_it, "the list holds every member once");
                drop(mem::ManuallyDrop::into_inner(original));
            });
            if cursor == 0 {
                break;
            }
        }
        cursor
    }
}
