//! Insertion and removal: blocks split and merge, and the links around them are corrected.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::mem;
use std::ops::{Range, RangeBounds};

use rand::RngCore;

use crate::SkipList;
use crate::node::{HEAD, Link, MAX_LEVELS, Node, NodeId};
use crate::search::{Path, Stop};

impl<T: Clone> SkipList<T> {
    /// Builds a list of full blocks from entries that ascend strictly, without comparing them. If
    /// they do not, searches give wrong answers.
    pub fn from_sorted(entries: impl IntoIterator<Item = T>) -> Self {
        let mut list = Self::new();
        list.append_sorted(entries);
        list
    }

    /// Adds an entry, unless an equal one is there. Returns whether it was added.
    #[doc(alias = "zslInsert")]
    pub fn insert(&mut self, entry: T) -> bool
    where
        T: Ord,
    {
        self.insert_by(entry, T::cmp).is_ok()
    }

    /// Adds an entry where `compare` puts it and returns its rank.
    ///
    /// # Errors
    /// Gives the entry back if an equal one is there.
    pub fn insert_by(
        &mut self,
        entry: T,
        mut compare: impl FnMut(&T, &T) -> Ordering,
    ) -> Result<usize, T> {
        let (mut path, Err(offset)) = self.locate(|other| compare(other, &entry)) else {
            return Err(entry);
        };
        if self.is_empty() {
            self.edit(|list| list.append_block(vec![entry]));
            return Ok(0);
        }
        if path[0].node == HEAD {
            // The head holds no entries, so a new lowest one opens the first block.
            let first = self.node(HEAD).next();
            path[..self.node(first).height()].fill(Stop { node: first, rank: 0 });
        }
        let rank = path[0].rank as usize + offset;
        assert!(self.len < u32::MAX as usize, "capacity overflow");
        self.edit(|list| {
            list.count(&path, 1);
            let node = list.node_mut(path[0].node);
            node.insert(offset, entry);
            if node.entries.len() >= list.block_capacity {
                list.split(&path, rank);
            }
        });
        Ok(rank)
    }

    /// Removes an entry and returns it.
    #[doc(alias = "zslDelete")]
    pub fn remove<Q: Ord + ?Sized>(&mut self, wanted: &Q) -> Option<T>
    where
        T: Borrow<Q>,
    {
        self.remove_by(|entry| entry.borrow().cmp(wanted))
    }

    /// Removes the entry that `compare` calls equal, and returns it.
    pub fn remove_by(&mut self, compare: impl FnMut(&T) -> Ordering) -> Option<T> {
        let (path, offset) = self.locate(compare);
        Some(self.remove_one(&path, offset.ok()?))
    }

    /// Removes the entry at a rank, and returns it.
    pub fn remove_at(&mut self, rank: usize) -> Option<T> {
        let (path, offset) = self.seek(rank);
        (rank < self.len).then(|| self.remove_one(&path, offset))
    }

    /// Takes out the lowest entry.
    pub fn pop_first(&mut self) -> Option<T> {
        self.remove_at(0)
    }

    /// Takes out the highest entry.
    pub fn pop_last(&mut self) -> Option<T> {
        self.remove_at(self.len.checked_sub(1)?)
    }

    /// Removes the entries that `keep` refuses, from the lowest up, and refills the blocks. It is O(n).
    pub fn retain(&mut self, keep: impl FnMut(&T) -> bool) {
        // Deciding before moving leaves the list whole if `keep` panics.
        let mut verdicts = self.iter().map(keep).collect::<Vec<bool>>().into_iter();
        let kept = self.take_all().into_iter().filter(|_| verdicts.next() == Some(true));
        self.edit(|list| list.append_sorted(kept));
    }

    /// Removes the entries at a range of ranks, a block at a time, and hands them to `removed` in
    /// order. Ranks past the end are ignored.
    pub fn remove_range_by_rank(
        &mut self,
        ranks: impl RangeBounds<usize>,
        mut removed: impl FnMut(T),
    ) {
        let Range { start, mut end } = self.clamp(ranks);
        while start < end {
            let (path, offset) = self.seek(start);
            let entries = &mut self.node_mut(path[0].node).entries;
            let count = (end - start).min(entries.len() - offset);
            let taken: Vec<T> = entries.drain(offset..offset + count).collect();
            // The list is whole again before the caller's code runs, in case that panics.
            self.edit(|list| list.after_removal(&path, count));
            taken.into_iter().for_each(&mut removed);
            end -= count;
        }
    }

    fn remove_one(&mut self, path: &Path, offset: usize) -> T {
        let entry = self.node_mut(path[0].node).entries.remove(offset);
        self.edit(|list| list.after_removal(path, 1));
        entry
    }

    /// Runs a change that clones and drops entries while the spans are being corrected. If that
    /// panics they would stay wrong, so the list is emptied.
    #[inline]
    fn edit(&mut self, change: impl FnOnce(&mut Self)) {
        struct ClearOnPanic<'a, T>(&'a mut SkipList<T>);
        impl<T> Drop for ClearOnPanic<'_, T> {
            fn drop(&mut self) {
                self.0.clear();
            }
        }

        let guard = ClearOnPanic(self);
        change(guard.0);
        mem::forget(guard);
    }

    /// Records that the node at the end of `path` gained or lost entries.
    #[inline]
    fn count(&mut self, path: &Path, change: isize) {
        self.len = self.len.wrapping_add_signed(change);
        for (level, stop) in path[..self.levels].iter().enumerate() {
            let link = self.node_mut(stop.node).link_mut(level);
            link.span = link.span.wrapping_add(change as u32);
        }
    }

    fn append_sorted(&mut self, entries: impl IntoIterator<Item = T>) {
        let mut entries = entries.into_iter().peekable();
        while entries.peek().is_some() {
            self.append_block(entries.by_ref().take(self.block_capacity - 1).collect());
        }
    }

    fn append_block(&mut self, block: Vec<T>) {
        assert!(u32::try_from(self.len + block.len()).is_ok(), "capacity overflow");
        let (path, _) = self.seek(self.len);
        self.count(&path, block.len() as isize);
        self.link_after(&path, block);
    }

    /// Splits the full block that has just taken the entry at `rank`.
    fn split(&mut self, path: &Path, rank: usize) {
        // Entries that arrive in order (timestamps, or a dump from the highest down) will not come
        // back to fill a half-empty block, so at the list's ends the old entries stay together.
        let kept = match rank {
            0 => 1,
            _ if rank == self.len - 1 => self.block_capacity - 1,
            _ => self.block_capacity / 2,
        };
        let node = self.node_mut(path[0].node);
        let block = node.entries.split_off(kept);
        node.settle();
        self.link_after(path, block);
    }

    /// Puts `block`, which the spans on `path` already count, in a new node after the path's end.
    #[doc(alias("zslRandomLevel", "ZSKIPLIST_P"))]
    fn link_after(&mut self, path: &Path, block: Vec<T>) {
        // Each two zero bits are one more level, so a quarter of a level's nodes reach the next.
        let height = (1 + self.random.next_u32().trailing_zeros() as usize / 2).min(MAX_LEVELS);
        for level in self.levels..height {
            *self.node_mut(HEAD).link_mut(level) = Link { next: HEAD, span: self.len as u32 };
        }
        self.levels = self.levels.max(height);

        let id = self.vacant.pop().unwrap_or_else(|| {
            self.nodes.push(Node::empty(0));
            (self.nodes.len() - 1) as NodeId
        });
        let rank = path[0].rank + self.node(path[0].node).entries.len() as u32;
        let mut node = Node::empty(height);
        for (level, stop) in path[..height].iter().enumerate() {
            let span = rank - stop.rank;
            let old =
                mem::replace(self.node_mut(stop.node).link_mut(level), Link { next: id, span });
            *node.link_mut(level) = Link { next: old.next, span: old.span - span };
        }
        node.previous = mem::replace(&mut self.node_mut(node.next()).previous, id);
        node.entries = block;
        node.settle();
        *self.node_mut(id) = node;
    }

    /// Takes out the node that follows the path's end, and returns its block. The spans go on
    /// counting that block, as part of the node before.
    fn unlink_after(&mut self, path: &Path) -> Vec<T> {
        let id = self.node(path[0].node).next();
        let node = mem::replace(self.node_mut(id), Node::empty(0));
        for (level, stop) in path[..node.height()].iter().enumerate() {
            let link = self.node_mut(stop.node).link_mut(level);
            *link = Link { next: node.link(level).next, span: link.span + node.link(level).span };
        }
        self.node_mut(node.next()).previous = node.previous;
        while self.levels > 1 && self.node(HEAD).link(self.levels - 1).next == HEAD {
            self.levels -= 1;
        }
        self.vacant.push(id);
        // Before the block becomes the result, which Rust would leak if this panicked.
        drop(node.first);
        node.entries
    }

    /// Corrects the spans, and merges the block with the next if it has become small.
    fn after_removal(&mut self, path: &Path, count: usize) {
        self.count(path, -(count as isize));
        let id = path[0].node;
        let (left, next) = (self.node(id).entries.len(), self.node(id).next());
        let quarter = self.block_capacity / 4;
        if next == HEAD && left == 0 {
            let before = self.descend(|_, start| start < self.len);
            self.unlink_after(&before);
        } else if next != HEAD
            && (left == 0
                || (left < quarter && left + self.node(next).entries.len() <= 3 * quarter))
        {
            let block = self.unlink_after(path);
            let entries = &mut self.node_mut(id).entries;
            entries.reserve_exact(block.len());
            entries.extend(block);
        }
        self.node_mut(id).settle();
        if self.vacant.len() > 3 * self.node_count() + 8 {
            self.compact();
        }
    }

    /// Moves the blocks to a new arena, so that a list that has shrunk gives its memory back.
    fn compact(&mut self) {
        for block in self.take_all().into_blocks() {
            self.append_block(block);
        }
    }
}
