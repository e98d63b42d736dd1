#![doc = include_str!("../README.md")]

#[allow(unsafe_code)]
mod buffer;

use std::fmt;
use std::iter::FusedIterator;
use std::slice::ChunksExact;

use buffer::{Buffer, HEADER_SIZE, Header};

/// A sorted set of integers in one allocation with no spare room, one pointer wide.
#[derive(Clone)]
pub struct IntSet(Buffer);

const _: () = assert!(size_of::<Option<IntSet>>() == size_of::<usize>());

/// Bytes that are not a well-formed intset.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("intset, byte {offset}: {fault}")]
pub struct FormatError {
    offset: usize,
    fault: &'static str,
}

impl FormatError {
    /// Where the faulty field or member starts, counted from the start of the set.
    pub fn offset(&self) -> usize {
        self.offset
    }
}

impl IntSet {
    /// An empty set of 16-bit members. It allocates its header.
    pub fn new() -> Self {
        Self(Buffer::new(Box::new([2, 0, 0, 0, 0, 0, 0, 0])))
    }

    /// Checks the header of `bytes` and the order of the members, and keeps them. A `Vec` or a
    /// `Box` is taken over; a slice is copied.
    pub fn from_bytes(bytes: impl Into<Box<[u8]>>) -> Result<Self, FormatError> {
        let bytes = bytes.into();
        let error = |offset, fault| Err(FormatError { offset, fault });
        let Some(header) = bytes.first_chunk().copied().map(Header::decode) else {
            return error(0, "too short for a header");
        };
        if !matches!(header.width, 2 | 4 | 8) {
            return error(0, "the width is not 2, 4 or 8 bytes");
        }
        if header.checked_size() != Some(bytes.len()) {
            return error(4, "the count in the header does not match the size");
        }
        let set = Self(Buffer::new(bytes));
        match set.iter().zip(set.iter().skip(1)).position(|(earlier, later)| earlier >= later) {
            Some(index) => error(
                HEADER_SIZE + (index + 1) * header.width,
                "the member is not above the one before",
            ),
            None => Ok(set),
        }
    }

    /// The whole set, as it appears in a dump.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        self.0.bytes()
    }

    /// The number of members.
    #[inline]
    pub fn len(&self) -> usize {
        self.0.header().count
    }

    /// Whether there are no members.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes that each member takes: 2, 4 or 8.
    #[inline]
    pub fn width_bytes(&self) -> usize {
        self.0.header().width
    }

    /// The member that has `index` smaller ones.
    #[inline]
    pub fn get(&self, index: usize) -> Option<i64> {
        self.iter().nth(index)
    }

    /// Whether `number` is a member.
    #[inline]
    pub fn contains(&self, number: i64) -> bool {
        self.search(number).is_ok()
    }

    /// The index of `number`, or the index that it would have.
    #[inline]
    fn search(&self, number: i64) -> Result<usize, usize> {
        // One copy for each width, so that the loop does not ask for the width at every step.
        fn search_as<const WIDTH: usize>(members: &[u8], number: i64) -> Result<usize, usize> {
            members.as_chunks::<WIDTH>().0.binary_search_by_key(&number, |member| read(member))
        }
        let members = &self.as_bytes()[HEADER_SIZE..];
        match self.width_bytes() {
            2 => search_as::<2>(members, number),
            4 => search_as::<4>(members, number),
            _ => search_as::<8>(members, number),
        }
    }

    /// Adds `number`, widening every member if it needs more bytes. Says whether it is new.
    pub fn insert(&mut self, number: i64) -> bool {
        let Err(index) = self.search(number) else { return false };
        self.widen_to(width_of(number));
        let Header { width, count } = self.0.header();
        self.0.reshape(Header { width, count: count + 1 });
        let members = self.0.members_mut();
        members.copy_within(index * width..count * width, (index + 1) * width);
        write(&mut members[index * width..][..width], number);
        true
    }

    /// The book's upgrade. It works from the back, so that no member is overwritten before it moves.
    fn widen_to(&mut self, width: usize) {
        let Header { width: old_width, count } = self.0.header();
        if width <= old_width {
            return;
        }
        self.0.reshape(Header { width, count });
        let members = self.0.members_mut();
        for index in (0..count).rev() {
            let member = read(&members[index * old_width..][..old_width]);
            write(&mut members[index * width..][..width], member);
        }
    }

    /// Removes `number`, and says whether it was a member. The width stays.
    pub fn remove(&mut self, number: i64) -> bool {
        let Ok(index) = self.search(number) else { return false };
        let Header { width, count } = self.0.header();
        self.0.members_mut().copy_within((index + 1) * width.., index * width);
        self.0.reshape(Header { width, count: count - 1 });
        true
    }

    /// The members in ascending order.
    #[inline]
    pub fn iter(&self) -> Iter<'_> {
        Iter(self.as_bytes()[HEADER_SIZE..].chunks_exact(self.width_bytes()))
    }
}

fn width_of(number: i64) -> usize {
    match number {
        -0x8000..=0x7FFF => 2,
        -0x8000_0000..=0x7FFF_FFFF => 4,
        _ => 8,
    }
}

#[inline]
fn read(member: &[u8]) -> i64 {
    match *member {
        [a, b] => i16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
        _ => i64::from_le_bytes(member.try_into().expect("a member has 2, 4 or 8 bytes")),
    }
}

/// The low bytes of a little-endian number are the same number in a narrower type, if it fits.
#[inline]
fn write(member: &mut [u8], number: i64) {
    member.copy_from_slice(&number.to_le_bytes()[..member.len()]);
}

impl Default for IntSet {
    fn default() -> Self {
        Self::new()
    }
}

/// Sets are equal if their members are, whatever their widths.
impl PartialEq for IntSet {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other)
    }
}

impl Eq for IntSet {}

impl fmt::Debug for IntSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self).finish()
    }
}

impl Extend<i64> for IntSet {
    /// Sorts once, where inserting one by one would move members for each.
    fn extend<I: IntoIterator<Item = i64>>(&mut self, numbers: I) {
        let mut all: Vec<i64> = self.iter().chain(numbers).collect();
        all.sort();
        all.dedup();
        let width = all.iter().copied().map(width_of).fold(self.width_bytes(), usize::max);
        self.0.reshape(Header { width, count: all.len() });
        for (member, number) in self.0.members_mut().chunks_exact_mut(width).zip(all) {
            write(member, number);
        }
    }
}

impl FromIterator<i64> for IntSet {
    fn from_iter<I: IntoIterator<Item = i64>>(numbers: I) -> Self {
        let mut set = Self::new();
        set.extend(numbers);
        set
    }
}

impl<'a> IntoIterator for &'a IntSet {
    type Item = i64;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// The members of an [`IntSet`], in ascending order.
#[derive(Debug, Clone)]
pub struct Iter<'a>(ChunksExact<'a, u8>);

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
