//! Walking the bottom level in either direction.

use std::borrow::Borrow;
use std::fmt;
use std::iter::{Flatten, FusedIterator};
use std::ops::{Bound, Range, RangeBounds};
use std::{slice, vec};

use crate::SkipList;
use crate::node::NodeId;

impl<T> SkipList<T> {
    /// All entries, from the lowest up.
    pub fn iter(&self) -> Iter<'_, T> {
        self.range_by_rank(..)
    }

    /// The entries within a range of values. A range that ends before it starts has none.
    pub fn range<Q: Ord + ?Sized>(&self, values: impl RangeBounds<Q>) -> Iter<'_, T>
    where
        T: Borrow<Q>,
    {
        let below = |value: &Q| self.partition_point(|entry| entry.borrow() < value);
        let up_to = |value: &Q| self.partition_point(|entry| entry.borrow() <= value);
        let start = match values.start_bound() {
            Bound::Included(value) => below(value),
            Bound::Excluded(value) => up_to(value),
            Bound::Unbounded => 0,
        };
        let end = match values.end_bound() {
            Bound::Included(value) => up_to(value),
            Bound::Excluded(value) => below(value),
            Bound::Unbounded => self.len,
        };
        self.range_by_rank(start..end)
    }

    /// The entries at a range of ranks. Ranks past the end are ignored.
    #[doc(alias = "zslGetElementByRank")]
    #[inline]
    pub fn range_by_rank(&self, ranks: impl RangeBounds<usize>) -> Iter<'_, T> {
        Iter { list: self, ranks: self.clamp(ranks), front: End::default(), back: End::default() }
    }

    #[inline]
    pub(crate) fn clamp(&self, ranks: impl RangeBounds<usize>) -> Range<usize> {
        let start = match ranks.start_bound() {
            Bound::Included(&rank) => rank,
            Bound::Excluded(&rank) => rank.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match ranks.end_bound() {
            Bound::Included(&rank) => self.len.min(rank.saturating_add(1)),
            Bound::Excluded(&rank) => self.len.min(rank),
            Bound::Unbounded => self.len,
        };
        start.min(end)..end
    }
}

/// The entries at a range of ranks. Skipping with `nth` or `nth_back` costs O(log n).
pub struct Iter<'a, T> {
    list: &'a SkipList<T>,
    ranks: Range<usize>,
    front: End<'a, T>,
    back: End<'a, T>,
}

/// One end of an iterator. It is only searched for when it is first used.
struct End<'a, T> {
    node: Option<NodeId>,
    unread: slice::Iter<'a, T>,
}

impl<T> Default for End<'_, T> {
    fn default() -> Self {
        Self { node: None, unread: [].iter() }
    }
}

impl<T> Clone for End<'_, T> {
    fn clone(&self) -> Self {
        Self { node: self.node, unread: self.unread.clone() }
    }
}

impl<T> Iter<'_, T> {
    /// The entries that come next from the front and lie in the current block. A caller whose
    /// entries point elsewhere can use them to prefetch.
    #[inline]
    pub fn upcoming(&self) -> &[T] {
        let unread = self.front.unread.as_slice();
        &unread[..unread.len().min(self.ranks.len())]
    }

    /// As [`upcoming`](Self::upcoming), from the back: the slice's last entry comes next.
    #[inline]
    pub fn upcoming_back(&self) -> &[T] {
        let unread = self.back.unread.as_slice();
        &unread[unread.len().saturating_sub(self.ranks.len())..]
    }

    fn enter_front_block(&mut self, rank: usize) {
        let (node, offset) = match self.front.node {
            Some(node) => (self.list.node(node).next(), 0),
            None => self.place_of(rank),
        };
        self.front =
            End { node: Some(node), unread: self.list.node(node).entries[offset..].iter() };
    }

    fn enter_back_block(&mut self, rank: usize) {
        let (node, offset) = match self.back.node {
            Some(node) => {
                let previous = self.list.node(node).previous;
                (previous, self.list.node(previous).entries.len() - 1)
            }
            None => self.place_of(rank),
        };
        self.back =
            End { node: Some(node), unread: self.list.node(node).entries[..=offset].iter() };
    }

    fn place_of(&self, rank: usize) -> (NodeId, usize) {
        let ([stop, ..], offset) = self.list.seek(rank);
        (stop.node, offset)
    }
}

impl<'a, T> Iterator for Iter<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        let rank = self.ranks.next()?;
        if self.front.unread.len() == 0 {
            self.enter_front_block(rank);
        }
        self.front.unread.next()
    }

    fn nth(&mut self, skipped: usize) -> Option<&'a T> {
        self.ranks.start += skipped.min(self.ranks.len());
        self.front = End::default();
        self.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl<'a, T> DoubleEndedIterator for Iter<'a, T> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a T> {
        let rank = self.ranks.next_back()?;
        if self.back.unread.len() == 0 {
            self.enter_back_block(rank);
        }
        self.back.unread.next_back()
    }

    fn nth_back(&mut self, skipped: usize) -> Option<&'a T> {
        self.ranks.end -= skipped.min(self.ranks.len());
        self.back = End::default();
        self.next_back()
    }
}

impl<T> ExactSizeIterator for Iter<'_, T> {}
impl<T> FusedIterator for Iter<'_, T> {}

impl<T> Clone for Iter<'_, T> {
    fn clone(&self) -> Self {
        let (front, back) = (self.front.clone(), self.back.clone());
        Self { list: self.list, ranks: self.ranks.clone(), front, back }
    }
}

impl<T: fmt::Debug> fmt::Debug for Iter<'_, T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.clone()).finish()
    }
}

impl<'a, T> IntoIterator for &'a SkipList<T> {
    type Item = &'a T;
    type IntoIter = Iter<'a, T>;

    fn into_iter(self) -> Iter<'a, T> {
        self.iter()
    }
}

/// The entries of a list that has been given up.
#[derive(Debug, Clone)]
pub struct IntoIter<T> {
    entries: Flatten<vec::IntoIter<Vec<T>>>,
    left: usize,
}

impl<T> IntoIterator for SkipList<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        IntoIter { left: self.len, entries: self.into_blocks().into_iter().flatten() }
    }
}

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.left = self.left.checked_sub(1)?;
        self.entries.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl<T> DoubleEndedIterator for IntoIter<T> {
    fn next_back(&mut self) -> Option<T> {
        self.left = self.left.checked_sub(1)?;
        self.entries.next_back()
    }
}

impl<T> ExactSizeIterator for IntoIter<T> {}
impl<T> FusedIterator for IntoIter<T> {}
