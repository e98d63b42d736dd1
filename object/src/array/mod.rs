//! Redis 8's array: strings at indexes of 64 bits, with holes of any size between them.
//!
//! ```text
//! index:  │ number of the slice, 58 bits │ offset in it, 6 bits │
//!
//! B-tree by number:   0 ─► slice of the indexes 0 to 63
//!                     1 ─► slice of 64 to 127
//!               1000000 ─► slice of 64000000 to 64000063       no slice is empty
//! ```
//!
//! A hole costs nothing, and a range is read or deleted in the time of the elements that it has.
//! The type is a [`ValueType`](crate::module::ValueType), so it is no variant of
//! [`Value`](crate::Value).
//!
//! ```
//! use kermes_object::Array;
//!
//! let mut seats = Array::default();
//! seats.set(7, b"ada");
//! seats.set(1 << 40, b"bob");
//! assert_eq!((seats.get(7), seats.get(8)), (Some(&b"ada"[..]), None));
//! assert_eq!(Vec::from_iter(seats.scan(1 << 50, 0).map(|(index, _)| index)), [1 << 40, 7]);
//! ```

mod draw;
mod frozen;
mod ring;
mod slice;
mod stored;
mod value_type;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::{Range, RangeInclusive};

pub use self::slice::Elements;
use self::slice::Slice;
pub use self::stored::{StoredElements, parse_stored_double};
use crate::Item;
use crate::frozen::Freezable;

/// Strings by index, and the place where the next one is inserted.
///
/// Reading, writing and removing an element take O(log n).
#[doc(alias("redisArray", "OBJ_ARRAY", "sparsearray"))]
#[derive(Clone, Default, PartialEq)]
pub struct Array {
    slices: Freezable<Slices>,
    next_index: u64,
}

#[derive(Clone, Default, PartialEq)]
struct Slices {
    /// The slices are boxed, since even the smallest tree has room for eleven values.
    by_number: BTreeMap<u64, Box<Slice>>,
    element_count: usize,
    /// The sum of [`Slice::held_bytes`].
    bytes: usize,
}

/// The number of the slice that has `index`, and the offset in it.
fn split(index: u64) -> (u64, u32) {
    (index / Array::SLICE_LEN, (index % Array::SLICE_LEN) as u32)
}

impl Array {
    /// The highest index. It leaves room for the length, which is one more.
    pub const INDEX_MAX: u64 = u64::MAX - 1;

    /// How many indexes share a slice.
    pub const SLICE_LEN: u64 = u64::BITS as u64;

    /// The number of elements, as `ARCOUNT` gives it.
    pub fn count(&self) -> usize {
        self.slices.element_count
    }

    /// One more than the highest index that has an element, as `ARLEN` gives it.
    pub fn span(&self) -> u64 {
        let last = self.slices.by_number.last_key_value();
        last.map_or(0, |(number, slice)| number * Self::SLICE_LEN + slice.span())
    }

    /// The number of elements in each slice.
    pub fn slice_counts(&self) -> impl ExactSizeIterator<Item = usize> {
        self.slices.by_number.values().map(|slice| slice.count())
    }

    /// Where `ARINSERT` writes next. Past [`INDEX_MAX`](Self::INDEX_MAX), it has no place left.
    pub fn next_index(&self) -> u64 {
        self.next_index
    }

    /// Sets [`next_index`](Self::next_index).
    pub fn seek(&mut self, index: u64) {
        self.next_index = index;
    }

    /// The element at `index`, unless that is a hole.
    pub fn get(&self, index: u64) -> Option<&[u8]> {
        let (number, offset) = split(index);
        self.slices.by_number.get(&number)?.get(offset)
    }

    /// The elements between two indexes, which both count, each with its index. They come in the
    /// order from `from` to `to`, which may be downwards.
    pub fn scan(&self, from: u64, to: u64) -> impl Iterator<Item = (u64, &[u8])> {
        let elements = self.scan_by_slices(from.min(to), from.max(to)).flatten();
        // One of the two is empty. Unlike a choice for each element, this keeps `fold` a plain loop.
        let (up, down) = if from <= to { (Some(elements), None) } else { (None, Some(elements)) };
        up.into_iter().flatten().chain(down.into_iter().flat_map(Iterator::rev))
    }

    /// The same upwards, a slice at a time.
    ///
    /// # Panics
    /// It may if `low` is above `high`.
    pub fn scan_by_slices(
        &self,
        low: u64,
        high: u64,
    ) -> impl DoubleEndedIterator<Item = Elements<'_>> {
        let slices = self.slices.by_number.range(split(low).0..=split(high).0);
        slices.map(move |(&number, slice)| slice.elements_within(number, low, high))
    }

    /// Writes the element at `index`, and returns whether that was a hole.
    ///
    /// # Panics
    /// If `index` is above [`INDEX_MAX`](Self::INDEX_MAX).
    pub fn set(&mut self, index: u64, element: &[u8]) -> bool {
        assert!(index <= Self::INDEX_MAX, "an array has no index {index}");
        let (number, offset) = split(index);
        self.replace(number, offset..offset + 1, Some(element)) == 0
    }

    /// Removes the elements at `indexes`, and returns how many there were.
    pub fn remove(&mut self, indexes: RangeInclusive<u64>) -> usize {
        if indexes.is_empty() {
            return 0;
        }
        let ((first, first_offset), (last, last_offset)) =
            (split(*indexes.start()), split(*indexes.end()));
        let (mut numbers, mut removed) = (first..last + 1, 0);
        while let Some((&number, slice)) = self.slices.by_number.range(numbers.clone()).next() {
            let start = if number == first { first_offset } else { 0 };
            let end = if number == last { last_offset + 1 } else { u64::BITS };
            if slice.has_any(start..end) {
                removed += self.replace(number, start..end, None);
            }
            numbers.start = number + 1;
        }
        removed
    }

    /// Every change of a slice goes through here. See [`Slice::replace`].
    fn replace(&mut self, number: u64, offsets: Range<u32>, element: Option<&[u8]>) -> usize {
        self.slices.edit(|Slices { by_number, element_count, bytes }, mut past| {
            let slice = by_number.entry(number).or_default();
            if let Some(past) = &mut past {
                past.before_change(number, slice);
            }
            *bytes -= slice.held_bytes();
            let removed = slice.replace(offsets, element);
            *bytes += slice.held_bytes();
            *element_count = *element_count + usize::from(element.is_some()) - removed;
            if slice.count() == 0 {
                by_number.remove(&number);
            }
            if let Some(past) = past {
                past.after_change(number);
            }
            removed
        })
    }
}

impl Eq for Array {}

impl fmt::Debug for Array {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let elements = self.scan(0, u64::MAX).map(|(index, text)| (index, Item::Bytes(text)));
        formatter.debug_map().entries(elements).entry(&"next", &self.next_index).finish()
    }
}
