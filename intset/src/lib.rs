#![doc = include_str!("../README.md")]

#[allow(unsafe_code)]
mod buffer;
mod draw;
mod error;
mod iter;
#[cfg(feature = "serde")]
mod serde;
mod traits;

use std::ops::{Bound, RangeBounds};

use buffer::{Buffer, HEADER_SIZE, Header};
pub use error::FormatError;
pub use iter::{IntoIter, Iter};

/// A sorted set of integers in one allocation with no spare room, one pointer wide.
///
/// # Panics
/// An edit panics if it would take the set to 2³² members, which its header cannot express.
#[doc(alias("intset", "contents"))]
#[derive(Clone)]
pub struct IntSet(Buffer);

const _: () = {
    const fn is_send_and_sync<T: Send + Sync>() {}
    is_send_and_sync::<(IntSet, Iter, IntoIter, FormatError)>();
    assert!(size_of::<Option<IntSet>>() == size_of::<usize>());
};

impl IntSet {
    /// An empty set of 16-bit members. It allocates its header.
    pub fn new() -> Self {
        Self(Buffer::new(Box::new([2, 0, 0, 0, 0, 0, 0, 0])))
    }

    /// Checks the header of `bytes` and the order of the members, and keeps them. A `Vec` or a
    /// `Box` is taken over; a slice is copied.
    ///
    /// # Errors
    /// If the width is not 2, 4 or 8, the count does not match the size, or the members do not
    /// ascend strictly.
    pub fn from_bytes(bytes: impl Into<Box<[u8]>>) -> Result<Self, FormatError> {
        let bytes = bytes.into();
        let error = |offset, fault| Err(FormatError::new(offset, fault));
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
    #[doc(alias("INTSET_ENC_INT16", "INTSET_ENC_INT32", "INTSET_ENC_INT64"))]
    #[inline]
    pub fn width_bytes(&self) -> usize {
        self.0.header().width
    }

    /// The member that has `index` smaller ones.
    #[inline]
    pub fn get(&self, index: usize) -> Option<i64> {
        self.iter().nth(index)
    }

    /// The smallest member.
    #[inline]
    pub fn first(&self) -> Option<i64> {
        self.iter().next()
    }

    /// The largest member.
    #[inline]
    pub fn last(&self) -> Option<i64> {
        self.iter().next_back()
    }

    /// Whether `number` is a member.
    #[inline]
    pub fn contains(&self, number: i64) -> bool {
        self.search(number).is_ok()
    }

    /// The index of `number`, or the index that it would have.
    #[doc(alias = "intsetSearch")]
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
    #[doc(alias = "intsetAdd")]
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
    #[doc(alias = "intsetUpgradeAndAdd")]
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
    #[doc(alias = "intsetRemove")]
    pub fn remove(&mut self, number: i64) -> bool {
        let Ok(index) = self.search(number) else { return false };
        let Header { width, count } = self.0.header();
        self.0.members_mut().copy_within((index + 1) * width.., index * width);
        self.0.reshape(Header { width, count: count - 1 });
        true
    }

    /// Takes out the smallest member.
    pub fn pop_first(&mut self) -> Option<i64> {
        self.first().filter(|&member| self.remove(member))
    }

    /// Takes out the largest member.
    pub fn pop_last(&mut self) -> Option<i64> {
        self.last().filter(|&member| self.remove(member))
    }

    /// Removes the members that `keep` refuses, in ascending order. The width stays.
    pub fn retain(&mut self, mut keep: impl FnMut(i64) -> bool) {
        let kept: Vec<i64> = self.iter().filter(|&member| keep(member)).collect();
        self.rewrite(&kept);
    }

    /// Removes all members. The width stays.
    pub fn clear(&mut self) {
        self.rewrite(&[]);
    }

    /// Replaces the members with `ascending`, at the present width or a wider one.
    fn rewrite(&mut self, ascending: &[i64]) {
        let width = ascending.iter().copied().map(width_of).fold(self.width_bytes(), usize::max);
        self.0.reshape(Header { width, count: ascending.len() });
        for (member, &number) in self.0.members_mut().chunks_exact_mut(width).zip(ascending) {
            write(member, number);
        }
    }

    /// The members that lie in a range of numbers, in ascending order. A range that ends before it
    /// starts has none.
    pub fn range(&self, numbers: impl RangeBounds<i64>) -> Iter<'_> {
        let below = |&number| self.search(number).unwrap_or_else(|index| index);
        let up_to = |&number| self.search(number).map_or_else(|index| index, |index| index + 1);
        let start = match numbers.start_bound() {
            Bound::Included(number) => below(number),
            Bound::Excluded(number) => up_to(number),
            Bound::Unbounded => 0,
        };
        let end = match numbers.end_bound() {
            Bound::Included(number) => up_to(number),
            Bound::Excluded(number) => below(number),
            Bound::Unbounded => self.len(),
        };
        let (members, width) = (&self.as_bytes()[HEADER_SIZE..], self.width_bytes());
        Iter(members[start.min(end) * width..end * width].chunks_exact(width))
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
