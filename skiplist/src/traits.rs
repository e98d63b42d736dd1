//! The standard traits of a collection.

use std::fmt;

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
