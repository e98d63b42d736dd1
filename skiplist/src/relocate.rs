//! Moving a list's allocations, so that an allocator can empty its sparsest pages.

use std::cmp::Ordering;
use std::mem;

use crate::SkipList;

/// How many nodes one step looks at.
const STEP_NODES: usize = 32;

fn relocate_vec<T>(items: &mut Vec<T>, should_move: &mut impl FnMut(*const u8) -> bool) {
    if items.capacity() > 0 && should_move(items.as_ptr().cast()) {
        let mut moved = Vec::with_capacity(items.capacity());
        moved.append(items);
        *items = moved;
    }
}

impl<T> SkipList<T> {
    /// Shows `should_move` the addresses of a few allocations, and moves those that it accepts to new
    /// ones. Returns the cursor to go on with, which is 0 at the start and at the end. The list may
    /// change between two calls.
    pub fn relocate(
        &mut self,
        cursor: usize,
        mut should_move: impl FnMut(*const u8) -> bool,
    ) -> usize {
        if cursor == 0 {
            relocate_vec(&mut self.nodes, &mut should_move);
            relocate_vec(&mut self.vacant, &mut should_move);
        }
        for node in self.nodes.iter_mut().skip(cursor).take(STEP_NODES) {
            relocate_vec(&mut node.entries, &mut should_move);
            if !node.high_links.is_empty() && should_move(node.high_links.as_ptr().cast()) {
                node.high_links = node.high_links.clone();
            }
        }
        let next = cursor.saturating_add(STEP_NODES);
        if next < self.nodes.len() { next } else { 0 }
    }

    /// Puts `entry` in the place of the one that `compare` calls equal to it, and returns that one.
    /// If there is none, the list is unchanged.
    pub fn replace_by(&mut self, entry: T, mut compare: impl FnMut(&T, &T) -> Ordering) -> Option<T>
    where
        T: Clone,
    {
        let (path, offset) = self.locate(|other| compare(other, &entry));
        let (node, offset) = (self.node_mut(path[0].node), offset.ok()?);
        if offset == 0 {
            node.first = Some(entry.clone());
        }
        Some(mem::replace(&mut node.entries[offset], entry))
    }
}
