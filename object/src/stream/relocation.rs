//! Moving a stream's allocations: its blocks, and the nodes of its B-trees.
//!
//! A B-tree does not show its nodes, but a key's address lies inside one. A node is moved by taking
//! its entries out of the tree and putting them in again.
//!
//! That leaves a few old nodes at the low end of the range, since a node that splits or merges keeps
//! the lower keys. So a big tree is walked downwards, in ranges that overlap.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::{mem, ptr};

use super::id_map::{IdMap, Stored};
use super::{Stream, StreamId};
use crate::relocation::{RelocationCursor, ShouldMove, relocate_box};

/// The parts of the walk. The last three are repeated for each group.
const BLOCKS: u8 = 1;
const BLOCK_INDEX: u8 = 2;
const GROUPS: u8 = 3;
const PENDING: u8 = 4;
const CONSUMERS: u8 = 5;
const PENDING_OF_CONSUMERS: u8 = 6;

const STEP_BLOCKS: usize = 32;
/// A B-tree of up to so many entries is built anew in one step.
const REBUILT_ENTRIES_MAX: usize = 8192;
/// How many entries of a bigger one a step looks at, and how many of them the next sees again.
const STEP_ENTRIES: usize = 2048;
const OVERLAP_ENTRIES: usize = 512;

/// Moves the nodes of one step's entries, if that is wanted for any of them. The step goes down from
/// `last`, or from the end if that is `least`. Returns the key at which the next step starts.
fn relocate_nodes<K: Ord + Clone + Borrow<Q>, Q: Ord + ?Sized, V>(
    tree: &mut BTreeMap<K, V>,
    last: &Q,
    least: &Q,
    should_move: &mut impl ShouldMove,
) -> Option<K> {
    let range =
        (Bound::Unbounded, if last == least { Bound::Unbounded } else { Bound::Included(last) });
    let is_small = tree.len() <= REBUILT_ENTRIES_MAX;
    let count = if is_small { REBUILT_ENTRIES_MAX } else { STEP_ENTRIES };
    let (mut is_wanted, mut previous) = (false, ptr::null());
    for (key, _) in tree.range(range).rev().take(count) {
        // Neighbours in memory are in one node.
        if ptr::from_ref(key).wrapping_add(1) != previous {
            is_wanted |= should_move(ptr::from_ref(key).cast());
        }
        previous = ptr::from_ref(key);
    }
    if is_small {
        if is_wanted {
            *tree = mem::take(tree).into_iter().map(|(key, value)| (key.clone(), value)).collect();
        }
        return None;
    }
    if is_wanted {
        let mut keys: Vec<K> =
            tree.range(range).rev().take(count).map(|(key, _)| key.clone()).collect();
        keys.reverse();
        let values: Vec<V> = keys.iter().filter_map(|key| tree.remove::<K>(key)).collect();
        tree.extend(keys.into_iter().zip(values));
    }
    let (next, _) = tree.range(range).nth_back(STEP_ENTRIES - OVERLAP_ENTRIES)?;
    if next.borrow() == least { None } else { Some(next.clone()) }
}

/// The same for a map by id, unless a snapshot is reading it.
fn relocate_id_map<V: Stored>(
    map: &mut IdMap<V>,
    last: StreamId,
    should_move: &mut impl ShouldMove,
) -> Option<StreamId> {
    let moves_box = |address| last == StreamId::MIN && should_move(address);
    let tree = map.0.relocate(moves_box, Default::default)?;
    relocate_nodes(&mut tree.parts, &last, &StreamId::MIN, should_move)
}

/// The least name that is greater than `name`.
fn name_after(name: &[u8]) -> Box<[u8]> {
    [name, &[0]].concat().into()
}

impl RelocationCursor {
    /// Goes on at `id`, or at the start of the next part if there is none.
    fn advance_to_id(&mut self, id: Option<StreamId>) {
        self.id = id.unwrap_or(StreamId::MIN);
        if id.is_none() {
            self.part += 1;
        }
    }
}

impl Stream {
    /// One step of [`Value::relocate`](crate::Value::relocate).
    pub(crate) fn relocate(
        &mut self,
        cursor: &mut RelocationCursor,
        should_move: &mut impl ShouldMove,
    ) -> bool {
        match cursor.part {
            BLOCKS => self.relocate_blocks(cursor, should_move),
            BLOCK_INDEX => {
                let next = relocate_id_map(&mut self.0.entries.blocks, cursor.id, should_move);
                cursor.advance_to_id(next);
            }
            GROUPS => {
                let next = relocate_nodes(&mut self.0.groups, &*cursor.group, &[], should_move);
                if next.is_none() {
                    cursor.part = PENDING;
                }
                cursor.group = next.unwrap_or_default();
            }
            _ => return self.relocate_in_group(cursor, should_move),
        }
        true
    }

    fn relocate_blocks(
        &mut self,
        cursor: &mut RelocationCursor,
        should_move: &mut impl ShouldMove,
    ) {
        if cursor.id == StreamId::MIN {
            self.0 = relocate_box(mem::take(&mut self.0), should_move);
        }
        let Some(blocks) = self.0.entries.blocks.0.unless_frozen() else {
            return cursor.advance_to_id(None);
        };
        let mut blocks = blocks.parts.range_mut(cursor.id..);
        for (_, block) in blocks.by_ref().take(STEP_BLOCKS) {
            if should_move(block.listpack().as_bytes().as_ptr()) {
                *block = block.clone();
            }
        }
        cursor.advance_to_id(blocks.next().map(|(&id, _)| id));
    }

    /// One step in the first group from the cursor's on. Returns whether there is one.
    fn relocate_in_group(
        &mut self,
        cursor: &mut RelocationCursor,
        should_move: &mut impl ShouldMove,
    ) -> bool {
        let groups = (Bound::Included(&*cursor.group), Bound::Unbounded);
        let Some((name, group)) = self.0.groups.range_mut::<[u8], _>(groups).next() else {
            return false;
        };
        match cursor.part {
            PENDING => {
                let next = relocate_id_map(&mut group.pending.by_id, cursor.id, should_move);
                cursor.advance_to_id(next);
            }
            CONSUMERS => {
                let next =
                    relocate_nodes(&mut group.consumers, &*cursor.consumer, &[], should_move);
                if next.is_none() {
                    cursor.part = PENDING_OF_CONSUMERS;
                }
                cursor.consumer = next.as_deref().unwrap_or_default().into();
            }
            _ => {
                let consumers = (Bound::Included(&*cursor.consumer), Bound::Unbounded);
                let Some((_, consumer)) = group.consumers.range_mut::<[u8], _>(consumers).next()
                else {
                    let group = name_after(name);
                    *cursor = RelocationCursor { part: PENDING, group, ..Default::default() };
                    return true;
                };
                let next = relocate_id_map(&mut consumer.pending, cursor.id, should_move);
                cursor.id = next.unwrap_or(StreamId::MIN);
                if next.is_none() {
                    cursor.consumer = name_after(&consumer.name);
                }
            }
        }
        true
    }
}
