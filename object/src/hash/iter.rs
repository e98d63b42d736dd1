//! One iterator over all encodings.

use std::fmt;
use std::iter::FusedIterator;

use ziplist::{Item, listpack};

use super::{Encoding, Hash, items};
use crate::cells::Pair;

/// The fields and values of a [`Hash`](struct@Hash).
#[derive(Clone)]
pub struct HashIter<'a> {
    source: Source<'a>,
    len: usize,
}

#[derive(Clone)]
enum Source<'a> {
    Packed(listpack::Pairs<'a>),
    Shared(listpack::RecordPairs<'a>),
    Table(dict::table::Iter<'a, Pair>),
}

impl<'a> HashIter<'a> {
    #[inline]
    pub(super) fn new(hash: &'a Hash) -> Self {
        let source = match hash.fields() {
            Encoding::Packed(listpack, _) => Source::Packed(listpack.pairs()),
            Encoding::Shared(record, _) => Source::Shared(record.pairs()),
            Encoding::Table(cells) => Source::Table(cells.table().iter()),
        };
        Self { source, len: hash.len() }
    }
}

impl<'a> Iterator for HashIter<'a> {
    type Item = (Item<'a>, Item<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.len = self.len.checked_sub(1)?;
        match &mut self.source {
            Source::Packed(pairs) => pairs.next(),
            Source::Shared(pairs) => pairs.next(),
            Source::Table(pairs) => pairs.next().map(items),
        }
    }

    /// Looks at the encoding once, and not for each field.
    #[inline]
    fn fold<B, F: FnMut(B, Self::Item) -> B>(self, start: B, step: F) -> B {
        match self.source {
            Source::Packed(pairs) => pairs.fold(start, step),
            Source::Shared(pairs) => pairs.fold(start, step),
            Source::Table(pairs) => pairs.map(items).fold(start, step),
        }
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl ExactSizeIterator for HashIter<'_> {}
impl FusedIterator for HashIter<'_> {}

impl fmt::Debug for HashIter<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.clone()).finish()
    }
}
