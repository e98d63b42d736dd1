//! The ziplist: `size: u32 | offset of the last entry: u32 | count: u16 | entries | 0xFF`.
//!
//! Each entry records the size of the one before it, in a field whose own width depends on that
//! size. So one edit can widen the next entry, which can widen the next: the cascading update.

mod entry;

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;

use crate::{Fault, FormatError, Item};
pub use entry::Entry;
use entry::{NARROW, WIDE};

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
#[derive(Clone, PartialEq, Eq)]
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

    /// Checks the header and every entry of `bytes`, and keeps them.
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
        self.iter().nth(index)
    }

    /// The items, from either end.
    pub fn iter(&self) -> Iter<'_> {
        Iter { ziplist: self, front: HEADER_SIZE, back: self.field(TAIL_AT), left: self.len }
    }

    /// The entries with their layout, from the front.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut iter = self.iter();
        std::iter::from_fn(move || iter.next_entry())
    }

    /// Adds `item` at the end.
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
        self.len += 1;
        self.splice(at..at, &entry, entry.len(), may_narrow);
    }

    /// Removes the items whose indexes are in `range`, as far as they exist.
    pub fn remove_range(&mut self, range: Range<usize>) {
        let range = range.start..range.end.min(self.len);
        if !range.is_empty() {
            let (from, to) = (self.offset_of(range.start), self.offset_of(range.end));
            self.len -= range.len();
            self.splice(from..to, &[], self.size_before(from), true);
        }
    }

    /// Replaces `range` by `new`, then runs the cascading update: tells the next entry that
    /// `previous_size` bytes now precede it, and goes on for as long as that changes an entry's size.
    fn splice(
        &mut self,
        range: Range<usize>,
        new: &[u8],
        mut previous_size: usize,
        mut may_narrow: bool,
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
        self.bytes.splice(range.start..at, stretch);
        self.write_header(last_size);
    }

    fn write_header(&mut self, last_size: usize) {
        let size = u32::try_from(self.bytes.len()).expect("a ziplist is smaller than 4 GiB");
        let tail = (self.end() - last_size) as u32;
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

    fn offset_of(&self, index: usize) -> usize {
        if index == self.len {
            return self.end();
        }
        (0..index).fold(HEADER_SIZE, |at, _| at + self.entry_at(at).size)
    }

    /// The size of the entry that ends at `at`.
    fn size_before(&self, at: usize) -> usize {
        if at == self.end() { at - self.field(TAIL_AT) } else { self.entry_at(at).previous_size }
    }
}

impl Default for Ziplist {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Ziplist {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self).finish()
    }
}

impl<'a, T: Into<Item<'a>>> Extend<T> for Ziplist {
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        items.into_iter().for_each(|item| self.push_back(item));
    }
}

impl<'a, T: Into<Item<'a>>> FromIterator<T> for Ziplist {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut ziplist = Self::new();
        ziplist.extend(items);
        ziplist
    }
}

impl<'a> IntoIterator for &'a Ziplist {
    type Item = Item<'a>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// The items of a ziplist.
#[derive(Debug, Clone)]
pub struct Iter<'a> {
    ziplist: &'a Ziplist,
    front: usize,
    back: usize,
    left: usize,
}

impl<'a> Iter<'a> {
    fn next_entry(&mut self) -> Option<Entry<'a>> {
        self.left = self.left.checked_sub(1)?;
        let entry = self.ziplist.entry_at(self.front);
        self.front += entry.size;
        Some(entry)
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Item<'a>;

    fn next(&mut self) -> Option<Item<'a>> {
        self.next_entry().map(|entry| entry.item)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl<'a> DoubleEndedIterator for Iter<'a> {
    fn next_back(&mut self) -> Option<Item<'a>> {
        self.left = self.left.checked_sub(1)?;
        let entry = self.ziplist.entry_at(self.back);
        self.back -= entry.previous_size;
        Some(entry.item)
    }
}

impl ExactSizeIterator for Iter<'_> {}
impl FusedIterator for Iter<'_> {}
