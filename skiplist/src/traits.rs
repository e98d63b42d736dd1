//! The standard traits of a collection.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Index;

use crate::SkipList;

impl<T> Default for SkipList<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: fmt::Debug> fmt::Debug for SkipList<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self).finish()
    }
}

impl<T: PartialEq> PartialEq for SkipList<T> {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().eq(other)
    }
}

impl<T: Eq> Eq for SkipList<T> {}

impl<T: PartialOrd> PartialOrd for SkipList<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.iter().partial_cmp(other)
    }
}

impl<T: Ord> Ord for SkipList<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.iter().cmp(other)
    }
}

impl<T: Hash> Hash for SkipList<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.len().hash(state);
        self.iter().for_each(|entry| entry.hash(state));
    }
}

/// The entry at a rank.
///
/// # Panics
/// If the rank is not below the length.
impl<T> Index<usize> for SkipList<T> {
    type Output = T;

    fn index(&self, rank: usize) -> &T {
        self.get(rank).unwrap_or_else(|| panic!("rank {rank} is past the end"))
    }
}

impl<T: Ord + Clone, const N: usize> From<[T; N]> for SkipList<T> {
    fn from(entries: [T; N]) -> Self {
        Self::from_iter(entries)
    }
}

/// Takes O(n) if the entries ascend or descend, and O(n log n) otherwise.
impl<T: Ord + Clone> FromIterator<T> for SkipList<T> {
    fn from_iter<I: IntoIterator<Item = T>>(entries: I) -> Self {
        let mut entries = Vec::from_iter(entries);
        entries.sort();
        entries.dedup();
        Self::from_sorted(entries)
    }
}

impl<T: Ord + Clone> Extend<T> for SkipList<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, entries: I) {
        for entry in entries {
            self.insert(entry);
        }
    }
}

impl<'a, T: Ord + Copy> Extend<&'a T> for SkipList<T> {
    fn extend<I: IntoIterator<Item = &'a T>>(&mut self, entries: I) {
        self.extend(entries.into_iter().copied());
    }
}
