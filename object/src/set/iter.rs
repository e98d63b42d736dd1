//! One iterator over all three encodings.

use std::fmt;
use std::iter::FusedIterator;

use ziplist::{Item, listpack};

use super::{Encoding, Set, member_of};
use crate::cells::Pair;

/// The members of a [`Set`].
#[derive(Clone)]
pub struct SetIter<'a> {
    source: Source<'a>,
    len: usize,
}

#[derive(Clone)]
enum Source<'a> {
    Ints(intset::Iter<'a>),
    Packed(listpack::Iter<'a>),
    Table(dict::table::Iter<'a, Pair>),
}

impl<'a> SetIter<'a> {
    #[inline]
    pub(super) fn new(set: &'a Set) -> Self {
        let source = match &set.0 {
            Encoding::Ints(ints) => Source::Ints(ints.iter()),
            Encoding::Packed(listpack) => Source::Packed(listpack.iter()),
            Encoding::Table(cells) => Source::Table(cells.table().iter()),
        };
        Self { source, len: set.len() }
    }
}

impl<'a> Iterator for SetIter<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        self.len = self.len.checked_sub(1)?;
        match &mut self.source {
            Source::Ints(numbers) => numbers.next().map(Item::Int),
            Source::Packed(members) => members.next(),
            Source::Table(pairs) => pairs.next().map(member_of),
        }
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl ExactSizeIterator for SetIter<'_> {}
impl FusedIterator for SetIter<'_> {}

impl fmt::Debug for SetIter<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.clone()).finish()
    }
}
