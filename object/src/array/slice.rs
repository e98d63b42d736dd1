//! The elements at 64 neighbouring indexes, packed so that a short one costs one byte beside its own.
//!
//! ```text
//! occupied   …0010110                     a bit for each offset that has an element
//! packed     │ 2 │ LONG │ 3 │ "12" "abc" │   a length for each element, and then their bytes
//! long       [ "a text of 128 bytes or more…" ]
//! ```
//!
//! The bits below an offset count the elements before it, and the sum of their lengths says where
//! its bytes are. A write copies `packed`, which is at most 8 KB, and never a long element.

use std::mem;
use std::ops::Range;
use std::sync::Arc;

use super::Array;
use crate::vector::with_widest_vectors;

/// Stands in the place of the length of an element that is in `long`. Any length is below it.
const LONG: u8 = 128;
/// What an [`Arc`] keeps before its contents.
const ARC_HEADER_BYTES: usize = 2 * size_of::<usize>();

#[derive(Clone, Default, PartialEq)]
pub(super) struct Slice {
    occupied: u64,
    packed: Box<[u8]>,
    /// Shared, so that the copy of a slice which a snapshot keeps is small whatever it holds.
    long: Box<[Arc<[u8]>]>,
}

/// How much of each part of a slice lies before some offset.
struct Place {
    lens: usize,
    bytes: usize,
    long: usize,
}

/// The bits of the offsets below `offset`, which may be 64.
fn bits_below(offset: u32) -> u64 {
    !u64::MAX.unbounded_shl(offset)
}

fn bits_of(offsets: &Range<u32>) -> u64 {
    bits_below(offsets.end) & !bits_below(offsets.start)
}

impl Slice {
    pub(super) fn count(&self) -> usize {
        self.occupied.count_ones() as usize
    }

    /// One more than the highest offset that has an element.
    pub(super) fn span(&self) -> u64 {
        (u64::BITS - self.occupied.leading_zeros()).into()
    }

    pub(super) fn has_any(&self, offsets: Range<u32>) -> bool {
        self.occupied & bits_of(&offsets) != 0
    }

    fn lens_and_bytes(&self) -> (&[u8], &[u8]) {
        self.packed.split_at(self.count())
    }

    fn place_of(&self, offset: u32) -> Place {
        let lens = &self.packed[..(self.occupied & bits_below(offset)).count_ones() as usize];
        // Narrow sums, so that vector instructions take many lengths at once.
        let bytes: u16 = lens.iter().map(|len| u16::from(len % LONG)).sum();
        let long: u8 = lens.iter().map(|len| len / LONG).sum();
        Place { lens: lens.len(), bytes: bytes.into(), long: long.into() }
    }

    pub(super) fn get(&self, offset: u32) -> Option<&[u8]> {
        if !self.has_any(offset..offset + 1) {
            return None;
        }
        let ((lens, bytes), place) = (self.lens_and_bytes(), self.place_of(offset));
        Some(match lens[place.lens] {
            LONG => &self.long[place.long],
            len => &bytes[place.bytes..][..len.into()],
        })
    }

    /// The elements with their indexes, if this is the slice with that `number`.
    pub(super) fn elements(&self, number: u64) -> Elements<'_> {
        let ((lens, bytes), first_index) = (self.lens_and_bytes(), number * Array::SLICE_LEN);
        Elements { first_index, occupied: self.occupied, lens, bytes, long: &self.long }
    }

    /// The same from index `low` to index `high`, which must not both lie to one side of the slice.
    #[inline]
    pub(super) fn elements_within(&self, number: u64, low: u64, high: u64) -> Elements<'_> {
        let all = self.elements(number);
        let start = low.saturating_sub(all.first_index) as u32;
        let end = (high - all.first_index).min(Array::SLICE_LEN - 1) as u32 + 1;
        let occupied = self.occupied & bits_of(&(start..end));
        if occupied == self.occupied {
            return all;
        }
        let (start, end) = (self.place_of(start), self.place_of(end));
        Elements {
            occupied,
            lens: &all.lens[start.lens..end.lens],
            bytes: &all.bytes[start.bytes..end.bytes],
            long: &all.long[start.long..end.long],
            ..all
        }
    }

    /// Removes the elements at `offsets`, and puts `element` at the first of them. Returns how many
    /// it has removed.
    pub(super) fn replace(&mut self, offsets: Range<u32>, element: Option<&[u8]>) -> usize {
        let (start, end) = (self.place_of(offsets.start), self.place_of(offsets.end));
        let long = element.filter(|element| element.len() >= LONG.into());
        let short = if long.is_some() { &[] } else { element.unwrap_or_default() };
        let len = element.map(|element| element.len().min(LONG.into()) as u8);

        if long.is_some() || start.long < end.long {
            let mut all = mem::take(&mut self.long).into_vec();
            all.splice(start.long..end.long, long.map(Arc::from));
            self.long = all.into();
        }
        let count = self.count();
        let (lens, bytes) = self.packed.split_at_mut(count);
        let (old_lens, old_bytes) = (start.lens..end.lens, start.bytes..end.bytes);
        if old_lens.len() == len.iter().len() && old_bytes.len() == short.len() {
            lens[old_lens].copy_from_slice(len.as_slice());
            bytes[old_bytes].copy_from_slice(short);
        } else {
            let lens = [&lens[..start.lens], len.as_slice(), &lens[end.lens..]];
            let bytes = [&bytes[..start.bytes], short, &bytes[end.bytes..]];
            self.packed = [lens, bytes].as_flattened().concat().into();
        }
        self.occupied &= !bits_of(&offsets);
        self.occupied |= u64::from(element.is_some()) << offsets.start;
        end.lens - start.lens
    }

    /// The number of elements that have an allocation of their own.
    pub(super) fn long_count(&self) -> usize {
        self.long.len()
    }

    /// The bytes that the slice holds on the heap.
    pub(super) fn held_bytes(&self) -> usize {
        self.bytes_with(self.long.iter())
    }

    /// The same without the long elements that another slice holds too.
    pub(super) fn unshared_bytes(&self) -> usize {
        self.bytes_with(self.long.iter().filter(|long| Arc::strong_count(long) == 1))
    }

    fn bytes_with<'a>(&self, long: impl Iterator<Item = &'a Arc<[u8]>>) -> usize {
        let long_bytes: usize = long.map(|long| ARC_HEADER_BYTES + long.len()).sum();
        self.packed.len() + size_of_val(&*self.long) + long_bytes
    }

    /// Moves those of its allocations that `should_move` accepts.
    pub(super) fn relocate(&mut self, should_move: &mut dyn FnMut(*const u8) -> bool) {
        if should_move(self.packed.as_ptr()) {
            self.packed = self.packed.clone();
        }
        if !self.long.is_empty() && should_move(self.long.as_ptr().cast()) {
            self.long = self.long.clone();
        }
        for long in &mut self.long {
            if Arc::strong_count(long) == 1 && should_move(long.as_ptr()) {
                *long = Arc::from(&**long);
            }
        }
    }
}

/// Elements at neighbouring indexes, each with its index, from [`Array::scan_by_slices`].
#[derive(Debug, Clone)]
pub struct Elements<'a> {
    first_index: u64,
    occupied: u64,
    lens: &'a [u8],
    bytes: &'a [u8],
    long: &'a [Arc<[u8]>],
}

/// Reads the number that starts each word, without a branch. Returns whether all are well spelt.
#[inline(always)]
fn parse_all(words: &[u64; 64], lens: &[u8], numbers: &mut [u32; 64]) -> bool {
    const ONES: u64 = u64::MAX / 255;
    let mut faults = 0;
    for ((number, word), &len) in numbers.iter_mut().zip(words).zip(lens) {
        let (word, len) = (word ^ (ONES * 0x30), u64::from(len));
        let digits = word << (8u64.wrapping_sub(len) % 8 * 8);
        let has_leading_zero = (word & 0xff == 0) & (len != 1);
        faults |= (digits | digits.wrapping_add(ONES * 0x76)) & (ONES * 0x80);
        faults |= (len.wrapping_sub(1) / 8) | u64::from(has_leading_zero);
        // Neighbouring digits are joined, then neighbouring pairs, then the two halves.
        let pairs = digits.wrapping_mul(10).wrapping_add(digits >> 8) & 0x00ff_00ff_00ff_00ff;
        let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
        *number = ((fours & 0xffff) * 10_000 + (fours >> 32)) as u32;
    }
    faults == 0
}

impl Elements<'_> {
    /// All of them as numbers, upwards, if each spells a natural one of up to eight digits. That is
    /// quicker than parsing them one by one.
    pub fn to_small_integers<'r>(&self, room: &'r mut [u32; 64]) -> Option<&'r [u32]> {
        // The padding lets the last element be read as a whole word too.
        let (mut padded, mut words, mut start) = ([0; 65 * 8], [0; 64], 0);
        padded.get_mut(..self.bytes.len())?.copy_from_slice(self.bytes);
        for (word, &len) in words.iter_mut().zip(self.lens) {
            *word = u64::from_le_bytes(*padded[start % 512..].first_chunk()?);
            start += usize::from(len);
        }
        let are_numbers = with_widest_vectors(
            #[inline(always)]
            || parse_all(&words, self.lens, room),
        );
        are_numbers.then(|| &room[..self.lens.len()])
    }

    #[inline]
    fn take_index(&mut self, offset: u32) -> u64 {
        self.occupied ^= 1 << offset;
        self.first_index + u64::from(offset)
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = (u64, &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let element = match *self.lens.split_off_first()? {
            LONG => self.long.split_off_first()?,
            len => self.bytes.split_off(..usize::from(len))?,
        };
        Some((self.take_index(self.occupied.trailing_zeros()), element))
    }
}

impl DoubleEndedIterator for Elements<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let element = match *self.lens.split_off_last()? {
            LONG => self.long.split_off_last()?,
            len => self.bytes.split_off(self.bytes.len() - usize::from(len)..)?,
        };
        Some((self.take_index(self.occupied.ilog2()), element))
    }
}
