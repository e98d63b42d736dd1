//! Walking a ziplist: forwards by each entry's own size, backwards by the size that it records.

use std::fmt;
use std::iter::FusedIterator;

use super::{Entry, HEADER_SIZE, TAIL_AT, Ziplist};
use crate::Item;

/// The entries that a walk has not reached: the offsets of the outer two, and their number.
#[derive(Debug, Clone)]
pub(super) struct Unread {
    front: usize,
    back: usize,
    count: usize,
}

impl Unread {
    pub(super) fn all(ziplist: &Ziplist) -> Self {
        Self { front: HEADER_SIZE, back: ziplist.field(TAIL_AT), count: ziplist.len() }
    }

    pub(super) fn next<'a>(&mut self, ziplist: &'a Ziplist) -> Option<Entry<'a>> {
        self.count = self.count.checked_sub(1)?;
        let entry = ziplist.entry_at(self.front);
        self.front += entry.size;
        Some(entry)
    }

    fn next_back<'a>(&mut self, ziplist: &'a Ziplist) -> Option<Entry<'a>> {
        self.count = self.count.checked_sub(1)?;
        let entry = ziplist.entry_at(self.back);
        self.back -= entry.previous_size;
        Some(entry)
    }
}

/// The items of a ziplist.
#[derive(Clone)]
pub struct Iter<'a> {
    ziplist: &'a Ziplist,
    unread: Unread,
}

impl<'a> IntoIterator for &'a Ziplist {
    type Item = Item<'a>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        Iter { unread: Unread::all(self), ziplist: self }
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Item<'a>;

    fn next(&mut self) -> Option<Item<'a>> {
        Some(self.unread.next(self.ziplist)?.item)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.unread.count, Some(self.unread.count))
    }
}

impl<'a> DoubleEndedIterator for Iter<'a> {
    fn next_back(&mut self) -> Option<Item<'a>> {
        Some(self.unread.next_back(self.ziplist)?.item)
    }
}

impl ExactSizeIterator for Iter<'_> {}
impl FusedIterator for Iter<'_> {}

impl fmt::Debug for Iter<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.clone()).finish()
    }
}

/// A copy of the text of each item of a ziplist that has been given up.
#[derive(Debug, Clone)]
pub struct IntoIter {
    ziplist: Ziplist,
    unread: Unread,
}

impl IntoIterator for Ziplist {
    type Item = Vec<u8>;
    type IntoIter = IntoIter;

    fn into_iter(self) -> IntoIter {
        IntoIter { unread: Unread::all(&self), ziplist: self }
    }
}

impl Iterator for IntoIter {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        Some(self.unread.next(&self.ziplist)?.item.to_vec())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.unread.count, Some(self.unread.count))
    }
}

impl DoubleEndedIterator for IntoIter {
    fn next_back(&mut self) -> Option<Vec<u8>> {
        Some(self.unread.next_back(&self.ziplist)?.item.to_vec())
    }
}

impl ExactSizeIterator for IntoIter {}
impl FusedIterator for IntoIter {}
