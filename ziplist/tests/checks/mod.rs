//! What the models of both lists use.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::ops::{Bound, RangeBounds};

/// The number that prints as exactly this text.
pub fn number_of(text: &[u8]) -> Option<i64> {
    let number: i64 = str::from_utf8(text).ok()?.parse().ok()?;
    (number.to_string().as_bytes() == text).then_some(number)
}

pub fn fits(number: i64, bits: u32) -> bool {
    matches!(number >> (bits - 1), 0 | -1)
}

/// A range near `at`, with each kind of bound for some `kinds`.
pub fn range_near(at: usize, kinds: usize) -> (Bound<usize>, Bound<usize>) {
    let bound = |kind, index| match kind % 5 {
        0 => Bound::Unbounded,
        1 | 2 => Bound::Included(index),
        _ => Bound::Excluded(index),
    };
    (bound(kinds, at), bound(kinds / 5, at + 2))
}

pub fn remove_range<T>(items: &mut Vec<T>, range: impl RangeBounds<usize>) {
    let mut indexes = 0..;
    items.retain(|_| !range.contains(&indexes.next().unwrap()));
}

/// Walks `actual` past its end, from the front or the back as the bits of `ends` say.
/// Whether it claims to know its length or not, it must not be wrong.
pub fn check_iterator<T: PartialEq + Debug>(
    mut actual: impl DoubleEndedIterator<Item = T>,
    expected: impl IntoIterator<Item = T>,
    ends: u64,
) {
    let is_exact = actual.size_hint() != (0, None);
    let mut expected = VecDeque::from_iter(expected);
    for turn in 0..expected.len() as u32 + 2 {
        assert!(!is_exact || actual.size_hint() == (expected.len(), Some(expected.len())));
        match ends.rotate_right(turn) & 1 {
            0 => assert_eq!(actual.next(), expected.pop_front()),
            _ => assert_eq!(actual.next_back(), expected.pop_back()),
        }
    }
}

pub fn hash_of(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}
