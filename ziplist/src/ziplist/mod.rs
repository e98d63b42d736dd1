//! The ziplist: `size: u32 | offset of the last entry: u32 | count: u16 | entries | 0xFF`.
//!
//! Each entry records the size of the one before it, in a field whose own width depends on that
//! size. So one edit can widen the next entry, which can widen the next: the cascading update.

mod entry;
mod iter;

use std::ops::{Range, RangeBounds};

use crate::{Fault, FormatError, Item, indexes};
pub use entry::Entry;
use entry::{NARROW, WIDE};
use iter::Unread;
pub use iter::{IntoIter, Iter};

const SIZE_AT: usize = 0;
const TAIL_AT: usize = 4;
const COUNT_AT: usize = 8;
const HEADER_SIZE: usize = 10;
const COUNT_UNKNOWN: u16 = u16::MAX;
const END_MARK: u8 = 0xFF;

/// The packed list of the book, and of dumps up to version 9.
///
/// # Panics
/// An edit panics if it would take the ziplist to 4 GiB, which its header cannot express.
#[doc(alias("zlbytes", "zltail", "zllen", "zlend"))]
#[derive(Clone)]
pub struct Ziplist {
    bytes: Vec<u8>,
    /// The header stops counting at 65,535.
    len: usize,
}

impl Ziplist {
    /// An empty ziplist.
    pub fn new() -> Self {
        let mut ziplist = Self { bytes: vec![END_MARK; HEADER_SIZE + 1], len: 0 };
        ziplist.write_header(0);
        ziplist
    }

    /// Checks the header and every entry of `bytes`, and keeps them. A `Vec` or a `Box` is taken
    /// over; a slice is copied.
    ///
    /// # Errors
    /// The first [`Fault`] that it finds, with its offset.
    pub fn from_bytes(bytes: impl Into<Vec<u8>>) -> Result<Self, FormatError> {
        let mut ziplist = Self { bytes: bytes.into(), len: 0 };
        ziplist.len = ziplist
            .validate()
            .map_err(|(offset, fault)| FormatError::new("ziplist", offset, fault))?;
        Ok(ziplist)
    }

    /// Counts the entries, or says where the first fault is.
    fn validate(&self) -> Result<usize, (usize, Fault)> {
        let require =
            |holds: bool, offset, fault| if holds { Ok(()) } else { Err((offset, fault)) };
        require(self.bytes.len() > HEADER_SIZE, 0, Fault::TooShort)?;
        require(self.field(SIZE_AT) == self.bytes.len(), SIZE_AT, Fault::WrongSize)?;
        let end = self.end();
        require(self.bytes[end] == END_MARK, end, Fault::MissingEnd)?;
        let (mut at, mut last_size, mut count) = (HEADER_SIZE, 0, 0);
        while at < end {
            let entry = entry::read(&self.bytes[at..end]).map_err(|fault| (at, fault))?;
            require(entry.previous_size == last_size, at, Fault::WrongBackLength)?;
            (at, last_size, count) = (at + entry.size, entry.size, count + 1);
        }
        require(self.field(TAIL_AT) == end - last_size, TAIL_AT, Fault::WrongTail)?;
        let declared = u16::from_le_bytes([self.bytes[COUNT_AT], self.bytes[COUNT_AT + 1]]);
        require(
            declared == COUNT_UNKNOWN || usize::from(declared) == count,
            COUNT_AT,
            Fault::WrongCount,
        )?;
        Ok(count)
    }

    /// The whole ziplist, as it appears in a dump.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no items.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Item number `index`.
    pub fn get(&self, index: usize) -> Option<Item<'_>> {
        (index < self.len).then(|| self.entry_at(self.offset_of(index)).item)
    }

    /// The first item.
    pub fn first(&self) -> Option<Item<'_>> {
        self.iter().next()
    }

    /// The last item.
    pub fn last(&self) -> Option<Item<'_>> {
        self.iter().next_back()
    }

    /// Whether some item equals `wanted`.
    pub fn contains<'a>(&self, wanted: impl Into<Item<'a>>) -> bool {
        let wanted = wanted.into();
        self.iter().any(|item| item == wanted)
    }

    /// The items, from either end.
    pub fn iter(&self) -> Iter<'_> {
        self.into_iter()
    }

    /// The entries with their layout, from the front.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut unread = Unread::all(self);
        std::iter::from_fn(move || unread.next(self))
    }

    /// Adds `item` at the end.
    #[doc(alias = "ziplistPush")]
    pub fn push_back<'a>(&mut self, item: impl Into<Item<'a>>) {
        self.insert(self.len, item);
    }

    /// Adds `item` at the start.
    pub fn push_front<'a>(&mut self, item: impl Into<Item<'a>>) {
        self.insert(0, item);
    }

    /// Makes `item` item number `index`.
    ///
    /// # Panics
    /// If `index` is more than the length.
    pub fn insert<'a>(&mut self, index: usize, item: impl Into<Item<'a>>) {
        assert!(index <= self.len, "index {index} is past the end");
        let at = self.offset_of(index);
        let entry = entry::encode(self.size_before(at), item.into());
        // An insertion never makes a ziplist shorter, so after a tiny entry a wide field stays wide.
        let may_narrow = entry.len() >= WIDE - NARROW;
        self.splice(at..at, &entry, entry.len(), may_narrow, self.len + 1);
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

    /// Removes the items that `keep` refuses. The others are encoded anew.
    pub fn retain(&mut self, mut keep: impl FnMut(Item<'_>) -> bool) {
        *self = self.iter().filter(|&item| keep(item)).collect();
    }

    /// Removes the items whose indexes are in `range`, as far as they exist.
    pub fn remove_range(&mut self, range: impl RangeBounds<usize>) {
        let range = indexes(range);
        let range = range.start..range.end.min(self.len);
        if !range.is_empty() {
            let (from, to) = (self.offset_of(range.start), self.offset_of(range.end));
            self.splice(from..to, &[], self.size_before(from), true, self.len - range.len());
        }
    }

    /// Replaces `range` by `new`, then runs the cascading update: tells the next entry that
    /// `previous_size` bytes now precede it, and goes on for as long as that changes an entry's size.
    #[doc(alias = "__ziplistCascadeUpdate")]
    fn splice(
        &mut self,
        range: Range<usize>,
        new: &[u8],
        mut previous_size: usize,
        mut may_narrow: bool,
        len_after: usize,
    ) {
        // The changed stretch is built aside and spliced in once, so that a cascade is O(n).
        let (mut stretch, mut at) = (new.to_vec(), range.end);
        while at < self.end() {
            let entry = self.entry_at(at);
            let width = entry.previous_size_width;
            let field =
                entry::previous_size_field(previous_size, if may_narrow { NARROW } else { width });
            stretch.extend(&field);
            stretch.extend(&self.bytes[at + width..at + entry.size]);
            at += entry.size;
            previous_size = entry.size - width + field.len();
            if field.len() == width {
                break;
            }
            // Only the neighbour of the edit narrows. If all did, an entry near the threshold could
            // set off a cascade with every edit.
            may_narrow = false;
        }
        let last_size = if at == self.end() { previous_size } else { self.size_before(self.end()) };
        let size = self.bytes.len() - (at - range.start) + stretch.len();
        assert!(u32::try_from(size).is_ok(), "a ziplist is smaller than 4 GiB");
        self.bytes.splice(range.start..at, stretch);
        self.len = len_after;
        self.write_header(last_size);
    }

    fn write_header(&mut self, last_size: usize) {
        let (size, tail) = (self.bytes.len() as u32, (self.end() - last_size) as u32);
        let count = u16::try_from(self.len).unwrap_or(COUNT_UNKNOWN);
        self.bytes[SIZE_AT..TAIL_AT].copy_from_slice(&size.to_le_bytes());
        self.bytes[TAIL_AT..COUNT_AT].copy_from_slice(&tail.to_le_bytes());
        self.bytes[COUNT_AT..HEADER_SIZE].copy_from_slice(&count.to_le_bytes());
    }

    fn field(&self, at: usize) -> usize {
        u32::from_le_bytes(std::array::from_fn(|byte| self.bytes[at + byte])) as usize
    }

    fn end(&self) -> usize {
        self.bytes.len() - 1
    }

    fn entry_at(&self, at: usize) -> Entry<'_> {
        entry::read(&self.bytes[at..]).expect("entries are validated or written by us")
    }

    /// Where item number `index` starts, or the end. It walks from the nearer end.
    fn offset_of(&self, index: usize) -> usize {
        if index <= self.len / 2 {
            (0..index).fold(HEADER_SIZE, |at, _| at + self.entry_at(at).size)
        } else {
            (index..self.len).fold(self.end(), |at, _| at - self.size_before(at))
        }
    }

    /// The size of the entry that ends at `at`.
    fn size_before(&self, at: usize) -> usize {
        if at == self.end() { at - self.field(TAIL_AT) } else { self.entry_at(at).previous_size }
    }
}

impl<'a, T: Into<Item<'a>>> Extend<T> for Ziplist {
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        items.into_iter().for_each(|item| self.push_back(item));
    }
}
