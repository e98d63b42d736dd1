//! The listpack: `size: u32 | count: u16 | entries | 0xFF`, little-endian, as in a dump.
//!
//! This file has the owner and its edits. Every edit is one splice: move the tail, reallocate to
//! the exact size, write the new entries. Reading is in [`ListpackView`].

#[allow(unsafe_code)]
mod buffer;
mod entry;
mod iter;
mod record;
mod view;

use std::borrow::Borrow;
use std::ops::{Deref, Range, RangeBounds};

use crate::{FormatError, Item, indexes};
use buffer::Buffer;
use entry::Encoded;
pub use iter::{IntoIter, Iter, Pairs};
pub use record::{Record, RecordPairs};
pub use view::{ListpackView, Position};

const COUNT_FIELD: Range<usize> = 4..6;
const HEADER_SIZE: usize = COUNT_FIELD.end;
const COUNT_UNKNOWN: u16 = u16::MAX;
const END_MARK: u8 = 0xFF;

/// A list of strings and integers in one allocation with no spare room, one pointer wide.
///
/// It dereferences to [`ListpackView`], which has the methods that read.
///
/// # Panics
/// An edit panics if it would take the listpack to 4 GiB, which its header cannot express.
#[doc(alias("lpNew", "lpInsert"))]
#[derive(Clone)]
pub struct Listpack(Buffer);

impl Listpack {
    /// The size in bytes of a listpack with no items.
    pub const EMPTY_SIZE: usize = HEADER_SIZE + 1;

    /// An empty listpack. It allocates its header.
    pub fn new() -> Self {
        Self::trusting(Box::new([Self::EMPTY_SIZE as u8, 0, 0, 0, 0, 0, END_MARK]))
    }

    /// Checks the header and every entry of `bytes`, and keeps them. A `Vec` or a `Box` is taken
    /// over; a slice is copied.
    ///
    /// # Errors
    /// The first [`Fault`](crate::Fault) that it finds, with its offset.
    pub fn from_bytes(bytes: impl Into<Box<[u8]>>) -> Result<Self, FormatError> {
        let bytes = bytes.into();
        ListpackView::from_bytes(&bytes)?;
        let mut listpack = Self::trusting(bytes);
        listpack.recount(0, 0);
        Ok(listpack)
    }

    fn trusting(bytes: Box<[u8]>) -> Self {
        Self(Buffer::new(bytes))
    }

    /// The number of bytes that `item` adds to a listpack.
    #[inline]
    pub fn entry_size<'a>(item: impl Into<Item<'a>>) -> usize {
        Encoded::new(item.into()).size()
    }

    /// Adds `item` at the end.
    #[inline]
    pub fn push_back<'a>(&mut self, item: impl Into<Item<'a>>) {
        self.insert(self.end(), item);
    }

    /// Adds `item` at the start.
    #[inline]
    pub fn push_front<'a>(&mut self, item: impl Into<Item<'a>>) {
        self.insert(self.start(), item);
    }

    /// Puts `item` at `position`, before the item that was there.
    #[inline]
    pub fn insert<'a>(&mut self, position: Position, item: impl Into<Item<'a>>) {
        self.write_over(position.0..position.0, item.into());
        self.recount(1, 0);
    }

    /// Puts `items` at `position`, in order, with one reallocation.
    ///
    /// # Panics
    /// If the iterator gives more bytes than its clone, which is walked first to measure them.
    #[inline]
    pub fn insert_many<'a, I>(&mut self, position: Position, items: I)
    where
        I: IntoIterator<Item: Into<Item<'a>>, IntoIter: Clone>,
    {
        let entries = items.into_iter().map(|item| Encoded::new(item.into()));
        let size = entries.clone().map(|entry| entry.size()).sum();
        let mut gap = Gap { listpack: self, unwritten: position.0..position.0, added: 0 };
        let mut room = gap.listpack.0.resize_range(position.0..position.0, size);
        gap.unwritten.end += size;
        for entry in entries {
            let (out, rest) = room.split_at_mut(entry.size());
            entry.write(out);
            room = rest;
            gap.unwritten.start += out.len();
            gap.added += 1;
        }
    }

    /// Puts `item` in place of the item at `position`. Nothing moves if their sizes are equal.
    ///
    /// # Panics
    /// If `position` is the end.
    #[inline]
    pub fn replace<'a>(&mut self, position: Position, item: impl Into<Item<'a>>) {
        self.write_over(position.0..self.after(position).0, item.into());
    }

    #[inline]
    fn write_over(&mut self, range: Range<usize>, item: Item<'_>) {
        let entry = Encoded::new(item);
        entry.write(self.0.resize_range(range, entry.size()));
    }

    /// Removes `count` items from `position` on, or as many as there are. Afterwards `position` is
    /// that of the item that followed them.
    #[inline]
    pub fn remove(&mut self, position: Position, count: usize) {
        let (mut end, mut removed) = (position, 0);
        while removed < count && end < self.end() {
            end = self.after(end);
            removed += 1;
        }
        self.cut(position, end, removed);
    }

    /// Removes the items from `from` up to but not including `to`, and says how many they were.
    ///
    /// # Panics
    /// If `from` is after `to`.
    pub fn remove_between(&mut self, from: Position, to: Position) -> usize {
        let removed = self.count_between(from, to);
        self.cut(from, to, removed);
        removed
    }

    /// Removes the items whose indexes are in `range`, as far as they exist.
    #[inline]
    pub fn remove_range(&mut self, range: impl RangeBounds<usize>) {
        let range = indexes(range);
        self.remove(self.boundary(range.start), range.len());
    }

    /// Takes out the text of the first item.
    pub fn pop_front(&mut self) -> Option<Vec<u8>> {
        let text = self.first()?.to_vec();
        self.remove_range(..1);
        Some(text)
    }

    /// Takes out the text of the last item.
    pub fn pop_back(&mut self) -> Option<Vec<u8>> {
        let text = self.last()?.to_vec();
        self.remove_range(self.len() - 1..);
        Some(text)
    }

    /// Keeps the first `len` items.
    pub fn truncate(&mut self, len: usize) {
        self.remove_range(len..);
    }

    /// Removes all items.
    pub fn clear(&mut self) {
        *self = Self::new();
    }

    #[inline]
    fn cut(&mut self, from: Position, to: Position, removed: usize) {
        self.0.resize_range(from.0..to.0, 0);
        self.recount(0, removed);
    }

    /// Removes the items that `keep` refuses, in one pass from the front and one reallocation.
    pub fn retain(&mut self, mut keep: impl FnMut(Item<'_>) -> bool) {
        // Deciding before moving leaves the list whole if `keep` panics.
        let verdicts: Vec<bool> = self.iter().map(&mut keep).collect();
        let end = self.end().0;
        let entries = self.0.bytes_mut(HEADER_SIZE..end);
        let (mut read, mut written, mut removed) = (0, 0, 0);
        for kept in verdicts {
            let next = entry::end_of(entries, read);
            if !kept {
                removed += 1;
            } else {
                if written < read {
                    entries.copy_within(read..next, written);
                }
                written += next - read;
            }
            read = next;
        }
        self.cut(Position(HEADER_SIZE + written), Position(end), removed);
    }

    /// Moves the items from `position` on into a new listpack.
    #[must_use = "`remove_between` drops the items without copying them"]
    pub fn split_off(&mut self, position: Position) -> Listpack {
        let (end, mut tail) = (self.end(), Listpack::new());
        let moved = self.count_between(position, end);
        tail.append_entries(&self.as_bytes()[position.0..end.0], moved);
        self.cut(position, end, moved);
        tail
    }

    /// Adds a copy of the items of `other` at the end.
    pub fn append(&mut self, other: &ListpackView) {
        self.append_entries(&other.as_bytes()[HEADER_SIZE..other.end().0], other.len());
    }

    fn append_entries(&mut self, entries: &[u8], count: usize) {
        let end = self.end().0;
        self.0.resize_range(end..end, entries.len()).copy_from_slice(entries);
        self.recount(count, 0);
    }

    /// Brings the header's count up to date after an edit.
    #[inline]
    fn recount(&mut self, added: usize, removed: usize) {
        let count = match self.declared_len() {
            Some(before) => before + added - removed,
            None if added > 0 => return,
            None => self.len(),
        };
        let count = u16::try_from(count).unwrap_or(COUNT_UNKNOWN);
        self.0.bytes_mut(COUNT_FIELD).copy_from_slice(&count.to_le_bytes());
    }
}

/// Room for new entries. Dropping it counts them, and closes what is left, so that the list is whole
/// even if the caller's iterator panics or ends early.
struct Gap<'a> {
    listpack: &'a mut Listpack,
    unwritten: Range<usize>,
    added: usize,
}

impl Drop for Gap<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.unwritten.is_empty() {
            std::hint::cold_path();
            self.listpack.0.resize_range(self.unwritten.clone(), 0);
        }
        self.listpack.recount(self.added, 0);
    }
}

impl Deref for Listpack {
    type Target = ListpackView;

    #[inline]
    fn deref(&self) -> &ListpackView {
        ListpackView::trusting(self.0.bytes())
    }
}

impl Borrow<ListpackView> for Listpack {
    fn borrow(&self) -> &ListpackView {
        self
    }
}

impl AsRef<ListpackView> for Listpack {
    fn as_ref(&self) -> &ListpackView {
        self
    }
}

impl<'a, T: Into<Item<'a>>> Extend<T> for Listpack {
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        // Gathered in a buffer that doubles, so that the listpack is reallocated once.
        let (mut entries, mut count) = (Vec::new(), 0);
        for item in items {
            let (entry, start) = (Encoded::new(item.into()), entries.len());
            entries.resize(start + entry.size(), 0);
            entry.write(&mut entries[start..]);
            count += 1;
        }
        self.append_entries(&entries, count);
    }
}
