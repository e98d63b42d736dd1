//! The set face.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;

use crate::{Dict, Seed, map};

/// A set with incremental rehashing, a scan cursor and fair random picks.
#[derive(Clone)]
pub struct DictSet<K>(Dict<K, ()>);

impl<K> DictSet<K> {
    /// An empty set with a random seed.
    pub fn new() -> Self {
        Self(Dict::new())
    }

    /// An empty set with this seed.
    pub fn with_seed(seed: Seed) -> Self {
        Self(Dict::with_seed(seed))
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are no members.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// See [`Table::scan`](crate::Table::scan).
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a K)) -> u64 {
        self.0.scan(cursor, |member, ()| visit(member))
    }

    /// A random member, each as likely as any other.
    pub fn random(&self, below: impl FnMut(usize) -> usize) -> Option<&K> {
        self.0.random(below).map(|(member, ())| member)
    }
}

impl<K: Hash + Eq> DictSet<K> {
    /// Whether `member` is there.
    pub fn contains<Q: Hash + Eq + ?Sized>(&self, member: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.0.contains_key(member)
    }

    /// Adds `member`, and returns whether it was new.
    pub fn insert(&mut self, member: K) -> bool {
        self.0.insert(member, ()).is_none()
    }

    /// Removes `member`, and returns whether it was there.
    pub fn remove<Q: Hash + Eq + ?Sized>(&mut self, member: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.0.remove(member).is_some()
    }

    /// The members, in no particular order.
    pub fn iter(&self) -> Iter<'_, K> {
        Iter(self.0.iter())
    }
}

/// The members of a [`DictSet`].
pub struct Iter<'a, K>(map::Iter<'a, K, ()>);

impl<'a, K: Hash> Iterator for Iter<'a, K> {
    type Item = &'a K;

    fn next(&mut self) -> Option<&'a K> {
        self.0.next().map(|(member, ())| member)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<K: Hash> ExactSizeIterator for Iter<'_, K> {}

impl<'a, K: Hash + Eq> IntoIterator for &'a DictSet<K> {
    type Item = &'a K;
    type IntoIter = Iter<'a, K>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K> Default for DictSet<K> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K: Hash + Eq> Extend<K> for DictSet<K> {
    fn extend<I: IntoIterator<Item = K>>(&mut self, members: I) {
        self.0.extend(members.into_iter().map(|member| (member, ())));
    }
}

impl<K: Hash + Eq> FromIterator<K> for DictSet<K> {
    fn from_iter<I: IntoIterator<Item = K>>(members: I) -> Self {
        Self(members.into_iter().map(|member| (member, ())).collect())
    }
}

impl<K: Hash + Eq + fmt::Debug> fmt::Debug for DictSet<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self).finish()
    }
}
