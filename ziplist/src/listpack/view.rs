//! Reading a listpack: validation, positions and search.

use super::{COUNT_FIELD, COUNT_UNKNOWN, END_MARK, HEADER_SIZE, Iter, Listpack, Pairs, entry};
use crate::{Fault, FormatError, Item};

/// A place in a listpack: the start of an entry, or the end.
///
/// An edit keeps the positions up to the place that it edits, and invalidates those after it. Using
/// an invalid position, or one from another listpack, is memory-safe but may panic or garble the
/// list.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position(pub(super) usize);

impl Position {
    /// The distance in bytes from the start of the listpack.
    #[inline]
    pub fn offset(self) -> usize {
        self.0
    }
}

/// Bytes that are known to be a listpack. It is to [`Listpack`] what `str` is to `String`.
#[repr(transparent)]
pub struct ListpackView([u8]);

impl ListpackView {
    /// Checks the header and every entry of `bytes`, and borrows them.
    ///
    /// # Errors
    /// The first [`Fault`] that it finds, with its offset.
    pub fn from_bytes(bytes: &[u8]) -> Result<&Self, FormatError> {
        let error = |offset, fault| FormatError::new("listpack", offset, fault);
        let Some((size, [_, _, .., last])) = bytes.split_first_chunk() else {
            return Err(error(0, Fault::TooShort));
        };
        if u32::from_le_bytes(*size) as usize != bytes.len() {
            return Err(error(0, Fault::WrongSize));
        }
        let end = bytes.len() - 1;
        if *last != END_MARK {
            return Err(error(end, Fault::MissingEnd));
        }
        let (mut at, mut count) = (HEADER_SIZE, 0);
        while at < end {
            at += entry::validate(&bytes[at..end]).map_err(|fault| error(at, fault))?;
            count += 1;
        }
        let view = Self::trusting(bytes);
        if view.declared_len().is_some_and(|declared| declared != count) {
            return Err(error(COUNT_FIELD.start, Fault::WrongCount));
        }
        Ok(view)
    }

    #[inline]
    #[allow(unsafe_code)]
    pub(super) fn trusting(bytes: &[u8]) -> &Self {
        // SAFETY: `Self` is a transparent wrapper of `[u8]`, and checks the bounds of every access.
        unsafe { &*(std::ptr::from_ref(bytes) as *const Self) }
    }

    /// The whole listpack, as it appears in a dump.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The size in bytes, with header and end mark.
    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(super) fn declared_len(&self) -> Option<usize> {
        let count = u16::from_le_bytes([self.0[COUNT_FIELD.start], self.0[COUNT_FIELD.start + 1]]);
        (count != COUNT_UNKNOWN).then_some(usize::from(count))
    }

    /// The number of items. O(1) below 65,535, which is all that the header can count.
    #[inline]
    pub fn len(&self) -> usize {
        self.declared_len().unwrap_or_else(|| self.count_between(self.start(), self.end()))
    }

    pub(super) fn count_between(&self, from: Position, to: Position) -> usize {
        let (mut at, mut count) = (from.0, 0);
        while at < to.0 {
            at = entry::end_of(&self.0, at);
            count += 1;
        }
        count
    }

    /// Whether there are no items.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.start() == self.end()
    }

    /// The position of the first item; in an empty listpack, the end.
    #[inline]
    pub fn start(&self) -> Position {
        Position(HEADER_SIZE)
    }

    /// The position after the last item.
    #[inline]
    pub fn end(&self) -> Position {
        Position(self.0.len() - 1)
    }

    /// The position after the item at `position`, which may be the end.
    ///
    /// # Panics
    /// If `position` is the end.
    #[inline]
    pub fn after(&self, position: Position) -> Position {
        Position(entry::end_of(&self.0, position.0))
    }

    /// The position `count` items after `position`, or the end if there are fewer.
    #[inline]
    pub fn advance(&self, mut position: Position, count: usize) -> Position {
        for _ in 0..count {
            if position >= self.end() {
                break;
            }
            position = self.after(position);
        }
        position
    }

    /// The position of the item before `position`, if there is one.
    #[inline]
    pub fn before(&self, position: Position) -> Option<Position> {
        (position > self.start()).then(|| Position(entry::start_of(&self.0, position.0)))
    }

    /// The position that has `index` items before it, or the end if there are not that many.
    /// It walks from the nearer end.
    #[inline]
    pub fn boundary(&self, index: usize) -> Position {
        match self.declared_len() {
            Some(len) if index > len / 2 => {
                Position((index..len).fold(self.end().0, |end, _| entry::start_of(&self.0, end)))
            }
            _ => self.advance(self.start(), index),
        }
    }

    /// The position of item number `index`, if there is one.
    #[inline]
    pub fn seek(&self, index: usize) -> Option<Position> {
        Some(self.boundary(index)).filter(|&position| position < self.end())
    }

    /// The item at `position`.
    ///
    /// # Panics
    /// If `position` is the end.
    #[inline]
    pub fn item_at(&self, position: Position) -> Item<'_> {
        entry::read(&self.0[position.0..]).0
    }

    /// Item number `index`.
    #[inline]
    pub fn get(&self, index: usize) -> Option<Item<'_>> {
        self.seek(index).map(|position| self.item_at(position))
    }

    /// The first item.
    #[inline]
    pub fn first(&self) -> Option<Item<'_>> {
        self.iter().next()
    }

    /// The last item.
    #[inline]
    pub fn last(&self) -> Option<Item<'_>> {
        self.iter().next_back()
    }

    /// Whether some item equals `wanted`.
    #[inline]
    pub fn contains<'a>(&self, wanted: impl Into<Item<'a>>) -> bool {
        self.find(wanted, 1).is_some()
    }

    /// The position of the first of items 0, `stride`, 2 × `stride`, ... that equals `wanted`.
    /// A stride of 2 searches the keys of a list of pairs; 0 is taken for 1.
    #[inline]
    pub fn find<'a>(&self, wanted: impl Into<Item<'a>>, stride: usize) -> Option<Position> {
        match wanted.into().canonical() {
            Item::Int(number) => self.find_by(stride, |item| item.is_number(number)),
            Item::Bytes(text) => self.find_by(stride, |item| item.is_text(text)),
        }
    }

    #[inline]
    fn find_by(&self, stride: usize, matches: impl Fn(Item<'_>) -> bool) -> Option<Position> {
        let mut position = self.start();
        while position < self.end() {
            let (item, size) = entry::read(&self.0[position.0..]);
            if matches(item) {
                return Some(position);
            }
            position = self.advance(Position(position.0 + size), stride.saturating_sub(1));
        }
        None
    }

    /// The items, from either end.
    #[inline]
    pub fn iter(&self) -> Iter<'_> {
        self.iter_between(self.start(), self.end())
    }

    /// The items from `from` up to but not including `to`.
    #[inline]
    pub fn iter_between(&self, from: Position, to: Position) -> Iter<'_> {
        Iter::new(self, from, to)
    }

    /// The items two at a time, from either end. Their number should be even.
    #[inline]
    pub fn pairs(&self) -> Pairs<'_> {
        self.iter().pairs()
    }
}

impl ToOwned for ListpackView {
    type Owned = Listpack;

    fn to_owned(&self) -> Listpack {
        Listpack::trusting(self.0.into())
    }
}
