//! One iterator over both encodings.

use std::fmt;
use std::iter::FusedIterator;

use ziplist::Item;
use ziplist::listpack::Pairs;

use super::indexed::Entries;
use super::packed::score_of;

/// Members of a sorted set with their scores, in order, from either end.
#[derive(Clone)]
pub struct Iter<'a>(Source<'a>);

#[derive(Clone)]
enum Source<'a> {
    Packed { pairs: Pairs<'a>, len: usize },
    Indexed(Entries<'a>),
}

impl<'a> Iter<'a> {
    pub(super) fn packed(pairs: Pairs<'a>, len: usize) -> Self {
        Self(Source::Packed { pairs, len })
    }

    #[inline]
    pub(super) fn indexed(entries: Entries<'a>) -> Self {
        Self(Source::Indexed(entries))
    }
}

#[inline]
fn unpack<'a>((member, score): (Item<'a>, Item), len: &mut usize) -> (Item<'a>, f64) {
    *len -= 1;
    (member, score_of(score))
}

impl<'a> Iterator for Iter<'a> {
    type Item = (Item<'a>, f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match &mut self.0 {
            Source::Packed { pairs, len } => Some(unpack(pairs.next()?, len)),
            Source::Indexed(entries) => entries.next(),
        }
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        match &self.0 {
            Source::Packed { len, .. } => (*len, Some(*len)),
            Source::Indexed(entries) => entries.size_hint(),
        }
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        match &mut self.0 {
            Source::Packed { pairs, len } => Some(unpack(pairs.next_back()?, len)),
            Source::Indexed(entries) => entries.next_back(),
        }
    }
}

impl ExactSizeIterator for Iter<'_> {}
impl FusedIterator for Iter<'_> {}

impl fmt::Debug for Iter<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.clone()).finish()
    }
}
