//! Walking a listpack: forwards by each entry's encoding, backwards by its back length.

use std::fmt;
use std::iter::FusedIterator;

use super::{Listpack, ListpackView, Position, entry};
use crate::Item;

impl<'a> IntoIterator for &'a Listpack {
    type Item = Item<'a>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

impl<'a> IntoIterator for &'a ListpackView {
    type Item = Item<'a>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// The items of a listpack. The default is an iterator with none.
#[derive(Clone, Default)]
pub struct Iter<'a> {
    /// The listpack, cut off after the last item that is left.
    entries: &'a [u8],
    front: usize,
}

impl<'a> Iter<'a> {
    #[inline]
    pub(super) fn new(listpack: &'a ListpackView, from: Position, to: Position) -> Self {
        Self { entries: &listpack.as_bytes()[..to.0], front: from.0 }
    }

    /// The position of the item that `next` would give.
    #[inline]
    pub fn front_position(&self) -> Position {
        Position(self.front)
    }

    /// The position of the item that `next_back` gave last.
    #[inline]
    pub fn back_position(&self) -> Position {
        Position(self.entries.len())
    }

    /// The items that are left, two at a time. Their number should be even.
    #[inline]
    pub fn pairs(self) -> Pairs<'a> {
        Pairs(self)
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Item<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Item<'a>> {
        if self.front >= self.entries.len() {
            return None;
        }
        let (item, size) = entry::read(&self.entries[self.front..]);
        self.front += size;
        Some(item)
    }
}

impl<'a> DoubleEndedIterator for Iter<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<Item<'a>> {
        if self.front >= self.entries.len() {
            return None;
        }
        let start = entry::start_of(self.entries, self.entries.len());
        let (rest, last) = self.entries.split_at(start);
        self.entries = rest;
        Some(entry::read(last).0)
    }
}

impl FusedIterator for Iter<'_> {}

impl fmt::Debug for Iter<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.clone()).finish()
    }
}

/// The items of a listpack, two at a time.
#[derive(Debug, Clone, Default)]
pub struct Pairs<'a>(Iter<'a>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (Item<'a>, Item<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?, self.0.next()?))
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let second = self.0.next_back()?;
        Some((self.0.next_back()?, second))
    }
}

impl FusedIterator for Pairs<'_> {}

/// A copy of the text of each item of a listpack that has been given up.
#[derive(Debug, Clone)]
pub struct IntoIter {
    listpack: Listpack,
    front: Position,
    back: Position,
    left: usize,
}

impl IntoIterator for Listpack {
    type Item = Vec<u8>;
    type IntoIter = IntoIter;

    fn into_iter(self) -> IntoIter {
        IntoIter { front: self.start(), back: self.end(), left: self.len(), listpack: self }
    }
}

impl Iterator for IntoIter {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        self.left = self.left.checked_sub(1)?;
        let text = self.listpack.item_at(self.front).to_vec();
        self.front = self.listpack.after(self.front);
        Some(text)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl DoubleEndedIterator for IntoIter {
    fn next_back(&mut self) -> Option<Vec<u8>> {
        self.left = self.left.checked_sub(1)?;
        self.back = self.listpack.before(self.back)?;
        Some(self.listpack.item_at(self.back).to_vec())
    }
}

impl ExactSizeIterator for IntoIter {}
impl FusedIterator for IntoIter {}
