//! The map face.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::{fmt, mem};

use crate::{Element, Seed, Stats, Table};

#[derive(Clone)]
struct Pair<K, V>(K, V);

impl<K: Hash, V> Element for Pair<K, V> {
    fn hash(&self, seed: &Seed) -> u64 {
        seed.hash_one(&self.0)
    }
}

/// A map with incremental rehashing, a scan cursor and fair random picks.
#[derive(Clone)]
pub struct Dict<K, V>(Table<Pair<K, V>>);

impl<K, V> Dict<K, V> {
    /// An empty map with a random seed.
    pub fn new() -> Self {
        Self::with_seed(Seed::default())
    }

    /// An empty map with this seed.
    pub fn with_seed(seed: Seed) -> Self {
        Self(Table::with_seed(seed))
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Removes all keys.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// See [`Table::scan`].
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a K, &'a V)) -> u64 {
        self.0.scan(cursor, |pair| visit(&pair.0, &pair.1))
    }

    /// A random pair, each as likely as any other.
    pub fn random(&self, below: impl FnMut(usize) -> usize) -> Option<(&K, &V)> {
        self.0.random(below).map(|pair| (&pair.0, &pair.1))
    }

    /// See [`Table::stats`].
    pub fn stats(&self) -> Stats {
        self.0.stats()
    }
}

impl<K: Hash + Eq, V> Dict<K, V> {
    /// The value of `key`.
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.0.find(self.0.seed().hash_one(key), |pair| pair.0.borrow() == key).map(|pair| &pair.1)
    }

    /// The value of `key`, to change.
    pub fn get_mut<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let hash = self.0.seed().hash_one(key);
        self.0.find_mut(hash, |pair| pair.0.borrow() == key).map(|pair| &mut pair.1)
    }

    /// Whether `key` is there.
    pub fn contains_key<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.get(key).is_some()
    }

    /// Sets `key`, and returns the value that it had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let hash = self.0.seed().hash_one(&key);
        if let Some(pair) = self.0.find_mut(hash, |pair| pair.0 == key) {
            return Some(mem::replace(&mut pair.1, value));
        }
        self.0.insert_unique(hash, Pair(key, value));
        None
    }

    /// Removes `key`, and returns its value.
    pub fn remove<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let hash = self.0.seed().hash_one(key);
        self.0.remove(hash, |pair| pair.0.borrow() == key).map(|pair| pair.1)
    }

    /// See [`Table::rehash`].
    pub fn rehash(&mut self, buckets_max: usize) -> bool {
        self.0.rehash(buckets_max)
    }

    /// The pairs, in no particular order.
    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter(self.0.iter())
    }

    /// See [`Table::assert_invariants`].
    pub fn assert_invariants(&self) {
        self.0.assert_invariants();
    }
}

/// The pairs of a [`Dict`].
pub struct Iter<'a, K, V>(crate::table::Iter<'a, Pair<K, V>>);

impl<'a, K: Hash, V> Iterator for Iter<'a, K, V> {
    type Item = (&'a K, &'a V);

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(|pair| (&pair.0, &pair.1))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<K: Hash, V> ExactSizeIterator for Iter<'_, K, V> {}

/// The pairs of a [`Dict`], moved out.
pub struct IntoIter<K, V>(crate::table::IntoIter<Pair<K, V>>);

impl<K, V> Iterator for IntoIter<K, V> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        self.0.next().map(|pair| (pair.0, pair.1))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<K, V> ExactSizeIterator for IntoIter<K, V> {}

impl<K, V> IntoIterator for Dict<K, V> {
    type Item = (K, V);
    type IntoIter = IntoIter<K, V>;

    fn into_iter(self) -> Self::IntoIter {
        IntoIter(self.0.into_iter())
    }
}

impl<'a, K: Hash + Eq, V> IntoIterator for &'a Dict<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K, V> Default for Dict<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K: Hash + Eq, V> Extend<(K, V)> for Dict<K, V> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, pairs: I) {
        for (key, value) in pairs {
            self.insert(key, value);
        }
    }
}

impl<K: Hash + Eq, V> FromIterator<(K, V)> for Dict<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        let mut dict = Self::new();
        dict.extend(pairs);
        dict
    }
}

impl<K: Hash + Eq, V: PartialEq> PartialEq for Dict<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().all(|(key, value)| other.get(key) == Some(value))
    }
}

impl<K: Hash + Eq, V: Eq> Eq for Dict<K, V> {}

impl<K: Hash + Eq + fmt::Debug, V: fmt::Debug> fmt::Debug for Dict<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self).finish()
    }
}
