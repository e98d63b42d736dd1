//! `DictSet`, a map without values.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;

use crate::forward::forward_iterator;
use crate::{Dict, Seed, map};

/// A set with incremental rehashing, a scan cursor and fair random picks.
///
/// It is a [`Dict`] without values, and behaves as one does if `Hash` or `Eq` misbehaves.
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

    /// An empty set with a random seed, and [room](Self::reserve) for `capacity` members.
    pub fn with_capacity(capacity: usize) -> Self {
        Self(Dict::with_capacity(capacity))
    }

    /// An empty set with this seed, and [room](Self::reserve) for `capacity` members.
    pub fn with_capacity_and_seed(capacity: usize, seed: Seed) -> Self {
        Self(Dict::with_capacity_and_seed(capacity, seed))
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are no members.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Removes all members and frees the buckets.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Moves all members out. The set is empty at once, whatever becomes of the iterator.
    pub fn drain(&mut self) -> IntoIter<K> {
        IntoIter(self.0.drain())
    }

    /// Removes the members that `keep` refuses.
    pub fn retain(&mut self, mut keep: impl FnMut(&K) -> bool) {
        self.0.retain(|member, ()| keep(member));
    }

    /// Starts to grow so that `additional` more members fit: see
    /// [`Table::reserve`](crate::Table::reserve).
    pub fn reserve(&mut self, additional: usize) {
        self.0.reserve(additional);
    }

    /// The members, in no particular order.
    pub fn iter(&self) -> Iter<'_, K> {
        Iter(self.0.iter())
    }

    /// Calls `visit` on the members at `cursor`, and returns the next cursor: see
    /// [`Table::scan`](crate::Table::scan).
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a K)) -> u64 {
        self.0.scan(cursor, |member, ()| visit(member))
    }

    /// A random member, each as likely as any other: see [`Table::random`](crate::Table::random).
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

    /// The set's own copy of `member`.
    pub fn get<Q: Hash + Eq + ?Sized>(&self, member: &Q) -> Option<&K>
    where
        K: Borrow<Q>,
    {
        self.0.get_key_value(member).map(|(member, ())| member)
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

    /// Removes `member`, and returns the set's own copy of it.
    pub fn take<Q: Hash + Eq + ?Sized>(&mut self, member: &Q) -> Option<K>
    where
        K: Borrow<Q>,
    {
        self.0.remove_entry(member).map(|(member, ())| member)
    }

    /// Moves up to `buckets_max` buckets, and returns whether more remain: see
    /// [`Table::rehash`](crate::Table::rehash).
    pub fn rehash(&mut self, buckets_max: usize) -> bool {
        self.0.rehash(buckets_max)
    }

    /// The members that are in both sets.
    pub fn intersection<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a K> {
        let (smaller, larger) =
            if self.len() <= other.len() { (self, other) } else { (other, self) };
        smaller.iter().filter(|&member| larger.contains(member))
    }

    /// The members that are not in `other`.
    pub fn difference<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a K> {
        self.iter().filter(|&member| !other.contains(member))
    }

    /// The members that are in either set, each once.
    pub fn union<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a K> {
        self.iter().chain(other.difference(self))
    }

    /// Whether every member is in `other`.
    pub fn is_subset(&self, other: &Self) -> bool {
        self.len() <= other.len() && self.difference(other).next().is_none()
    }

    /// Whether no member is in `other`.
    pub fn is_disjoint(&self, other: &Self) -> bool {
        self.intersection(other).next().is_none()
    }
}

/// The members of a [`DictSet`].
pub struct Iter<'a, K>(map::Iter<'a, K, ()>);
forward_iterator!(Clone, Iter<'a, K> => &'a K, |(member, ())| member);

/// The members of a [`DictSet`], moved out.
pub struct IntoIter<K>(map::IntoIter<K, ()>);
forward_iterator!(IntoIter<K> => K, |(member, ())| member);

impl<'a, K> IntoIterator for &'a DictSet<K> {
    type Item = &'a K;
    type IntoIter = Iter<'a, K>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K> IntoIterator for DictSet<K> {
    type Item = K;
    type IntoIter = IntoIter<K>;

    fn into_iter(self) -> Self::IntoIter {
        IntoIter(self.0.into_iter())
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

impl<'a, K: Hash + Eq + Copy> Extend<&'a K> for DictSet<K> {
    fn extend<I: IntoIterator<Item = &'a K>>(&mut self, members: I) {
        self.extend(members.into_iter().copied());
    }
}

impl<K: Hash + Eq, const N: usize> From<[K; N]> for DictSet<K> {
    fn from(members: [K; N]) -> Self {
        Self::from_iter(members)
    }
}

impl<K: Hash + Eq> PartialEq for DictSet<K> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<K: Hash + Eq> Eq for DictSet<K> {}

impl<K: fmt::Debug> fmt::Debug for DictSet<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self).finish()
    }
}
