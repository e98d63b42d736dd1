//! The standard traits of a collection. Sets compare and hash by their members, whatever their
//! widths.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

use crate::IntSet;

impl Default for IntSet {
    fn default() -> Self {
        Self::new()
    }
}

impl PartialEq for IntSet {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other)
    }
}

impl Eq for IntSet {}

impl PartialOrd for IntSet {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for IntSet {
    fn cmp(&self, other: &Self) -> Ordering {
        self.iter().cmp(other)
    }
}

impl Hash for IntSet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.len().hash(state);
        self.iter().for_each(|member| member.hash(state));
    }
}

impl fmt::Debug for IntSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self).finish()
    }
}

/// Sorts once, where inserting one by one would move members for each.
impl Extend<i64> for IntSet {
    fn extend<I: IntoIterator<Item = i64>>(&mut self, numbers: I) {
        let mut all: Vec<i64> = self.iter().chain(numbers).collect();
        all.sort();
        all.dedup();
        self.rewrite(&all);
    }
}

impl<'a> Extend<&'a i64> for IntSet {
    fn extend<I: IntoIterator<Item = &'a i64>>(&mut self, numbers: I) {
        self.extend(numbers.into_iter().copied());
    }
}

impl FromIterator<i64> for IntSet {
    fn from_iter<I: IntoIterator<Item = i64>>(numbers: I) -> Self {
        let mut set = Self::new();
        set.extend(numbers);
        set
    }
}

impl<const N: usize> From<[i64; N]> for IntSet {
    fn from(numbers: [i64; N]) -> Self {
        Self::from_iter(numbers)
    }
}
