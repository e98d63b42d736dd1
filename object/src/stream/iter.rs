//! The entries of a range of ids, across the blocks that hold them.

use std::collections::{BTreeMap, btree_map};
use std::fmt;
use std::iter::{Flatten, FusedIterator};

use super::StreamId;
use super::block::{Block, Entry, Records};

/// Entries of a [`Stream`](super::Stream), in order, from either end.
#[derive(Clone)]
pub struct Iter<'a>(Flatten<Blocks<'a>>);

#[derive(Clone)]
struct Blocks<'a> {
    blocks: btree_map::Range<'a, StreamId, Block>,
    start: StreamId,
    end: StreamId,
}

impl<'a> Iter<'a> {
    /// From `start` to `end`, both included.
    pub(super) fn new(all: &'a BTreeMap<StreamId, Block>, start: StreamId, end: StreamId) -> Self {
        let first_block = all.range(..=start).next_back().map_or(start, |(&id, _)| id);
        let blocks = if start <= end { all.range(first_block..=end) } else { Default::default() };
        Self(Blocks { blocks, start, end }.flatten())
    }
}

impl<'a> Iterator for Blocks<'a> {
    type Item = Records<'a>;

    fn next(&mut self) -> Option<Records<'a>> {
        let (&master, block) = self.blocks.next()?;
        Some(block.records(master).between(self.start, self.end))
    }
}

impl DoubleEndedIterator for Blocks<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let (&master, block) = self.blocks.next_back()?;
        Some(block.records(master).between(self.start, self.end))
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        self.0.next()
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.next_back()
    }
}

impl FusedIterator for Iter<'_> {}

impl fmt::Debug for Iter<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.clone()).finish()
    }
}
