//! Walking a set from either end.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;
use std::slice::ChunksExact;

use crate::{IntSet, read};

impl<'a> IntoIterator for &'a IntSet {
    type Item = i64;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// The members of an [`IntSet`], in ascending order.
#[derive(Clone)]
pub struct Iter<'a>(pub(crate) ChunksExact<'a, u8>);

impl fmt::Debug for Iter<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.clone()).finish()
    }
}

impl Iterator for Iter<'_> {
    type Item = i64;

    #[inline]
    fn next(&mut self) -> Option<i64> {
        self.0.next().map(read)
    }

    #[inline]
    fn nth(&mut self, skipped: usize) -> Option<i64> {
        self.0.nth(skipped).map(read)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<i64> {
        self.0.next_back().map(read)
    }
}

impl ExactSizeIterator for Iter<'_> {}
impl FusedIterator for Iter<'_> {}

/// The members of an [`IntSet`] that has been given up, in ascending order.
#[derive(Debug, Clone)]
pub struct IntoIter {
    set: IntSet,
    left: Range<usize>,
}

impl IntoIterator for IntSet {
    type Item = i64;
    type IntoIter = IntoIter;

    fn into_iter(self) -> IntoIter {
        IntoIter { left: 0..self.len(), set: self }
    }
}

impl Iterator for IntoIter {
    type Item = i64;

    fn next(&mut self) -> Option<i64> {
        self.set.get(self.left.next()?)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.left.size_hint()
    }
}

impl DoubleEndedIterator for IntoIter {
    fn next_back(&mut self) -> Option<i64> {
        self.set.get(self.left.next_back()?)
    }
}

impl ExactSizeIterator for IntoIter {}
impl FusedIterator for IntoIter {}
