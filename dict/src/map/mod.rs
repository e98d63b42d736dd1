//! `Dict`, the map that is built on the table.

mod entry;
mod iter;

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::ops::Index;
use std::{fmt, mem};

use crate::{Element, Seed, Stats, Table};
pub use entry::{Entry, OccupiedEntry, VacantEntry};
pub use iter::{IntoIter, IntoKeys, IntoValues, Iter, IterMut, Keys, Values, ValuesMut};

#[derive(Clone)]
struct Pair<K, V>(K, V);

impl<K: Hash, V> Element for Pair<K, V> {
    fn hash(&self, seed: &Seed) -> u64 {
        seed.hash_one(&self.0)
    }
}

/// A map with incremental rehashing, a scan cursor and fair random picks.
///
/// A key whose `Hash` or `Eq` changes or disagrees gives wrong answers, but is memory safe. If
/// `Hash` panics for a key that is being rehashed, the map is left empty.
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

    /// An empty map with a random seed, and [room](Self::reserve) for `capacity` keys.
    pub fn with_capacity(capacity: usize) -> Self {
        Self(Table::with_capacity(capacity))
    }

    /// An empty map with this seed, and [room](Self::reserve) for `capacity` keys.
    pub fn with_capacity_and_seed(capacity: usize, seed: Seed) -> Self {
        Self(Table::with_capacity_and_seed(capacity, seed))
    }

    /// The key of this map's hash function.
    pub fn seed(&self) -> &Seed {
        self.0.seed()
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Removes all keys and frees the buckets.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Moves all pairs out. The map is empty at once, whatever becomes of the iterator.
    pub fn drain(&mut self) -> IntoIter<K, V> {
        IntoIter(self.0.drain())
    }

    /// Removes the pairs that `keep` refuses.
    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        self.0.retain(|pair| keep(&pair.0, &mut pair.1));
    }

    /// Starts to grow so that `additional` more keys fit: see [`Table::reserve`].
    pub fn reserve(&mut self, additional: usize) {
        self.0.reserve(additional);
    }

    /// Whether pairs are being moved to an array of another size.
    pub fn is_rehashing(&self) -> bool {
        self.0.is_rehashing()
    }

    /// The pairs, in no particular order.
    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter(self.0.iter().without_prefetching())
    }

    /// The pairs, with values to change.
    pub fn iter_mut(&mut self) -> IterMut<'_, K, V> {
        IterMut(self.0.iter_mut())
    }

    /// The keys.
    pub fn keys(&self) -> Keys<'_, K, V> {
        Keys(self.iter())
    }

    /// The values.
    pub fn values(&self) -> Values<'_, K, V> {
        Values(self.iter())
    }

    /// The values, to change.
    pub fn values_mut(&mut self) -> ValuesMut<'_, K, V> {
        ValuesMut(self.iter_mut())
    }

    /// The keys, moved out.
    pub fn into_keys(self) -> IntoKeys<K, V> {
        IntoKeys(self.into_iter())
    }

    /// The values, moved out.
    pub fn into_values(self) -> IntoValues<K, V> {
        IntoValues(self.into_iter())
    }

    /// Calls `visit` on the pairs at `cursor`, and returns the next cursor: see [`Table::scan`].
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a K, &'a V)) -> u64 {
        self.0.scan(cursor, |pair| visit(&pair.0, &pair.1))
    }

    /// A random pair, each as likely as any other: see [`Table::random`].
    pub fn random(&self, below: impl FnMut(usize) -> usize) -> Option<(&K, &V)> {
        self.0.random(below).map(|pair| (&pair.0, &pair.1))
    }

    /// The bytes that the buckets take: see [`Table::allocation_size`].
    pub fn allocation_size(&self) -> usize {
        self.0.allocation_size()
    }

    /// The length of every chain. It takes time in proportion to the map.
    pub fn stats(&self) -> Stats {
        self.0.stats()
    }

    /// Draws the buckets as [`Table::draw`] does, and names some pairs with `label`.
    pub fn draw<D: fmt::Display>(&self, label: impl Fn(&K, &V) -> D) -> String {
        self.0.draw(|Pair(key, value)| label(key, value))
    }
}

impl<K: Hash + Eq, V> Dict<K, V> {
    /// The value of `key`.
    #[doc(alias("dictFind", "dictFetchValue"))]
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.get_key_value(key).map(|(_, value)| value)
    }

    /// The map's own copy of `key`, and its value.
    pub fn get_key_value<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        let hash = self.0.seed().hash_one(key);
        self.0.find(hash, |pair| pair.0.borrow() == key).map(|pair| (&pair.0, &pair.1))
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
    #[doc(alias("dictAdd", "dictReplace"))]
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let hash = self.0.seed().hash_one(&key);
        if let Some(pair) = self.0.find_mut(hash, |pair| pair.0 == key) {
            return Some(mem::replace(&mut pair.1, value));
        }
        self.0.insert_unique(hash, Pair(key, value));
        None
    }

    /// The place of `key`, to read, fill or empty with one look-up.
    pub fn entry(&mut self, key: K) -> Entry<'_, K, V> {
        Entry::new(&mut self.0, key)
    }

    /// Removes `key`, and returns its value.
    #[doc(alias = "dictDelete")]
    pub fn remove<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.remove_entry(key).map(|(_, value)| value)
    }

    /// Removes `key`, and returns the map's own copy of it with its value.
    pub fn remove_entry<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<(K, V)>
    where
        K: Borrow<Q>,
    {
        let hash = self.0.seed().hash_one(key);
        self.0.remove(hash, |pair| pair.0.borrow() == key).map(|pair| (pair.0, pair.1))
    }

    /// Moves up to `buckets_max` buckets, and returns whether more remain: see [`Table::rehash`].
    pub fn rehash(&mut self, buckets_max: usize) -> bool {
        self.0.rehash(buckets_max)
    }

    /// Panics unless every key is where a look-up would search for it. A test can use it to find a
    /// key type whose `Hash` is not stable.
    pub fn assert_invariants(&self) {
        self.0.assert_invariants();
    }
}

/// # Panics
/// If the key is not there.
impl<K: Hash + Eq + Borrow<Q>, Q: Hash + Eq + ?Sized, V> Index<&Q> for Dict<K, V> {
    type Output = V;

    fn index(&self, key: &Q) -> &V {
        self.get(key).expect("the key is in the map")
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

impl<'a, K: Hash + Eq + Copy, V: Copy> Extend<(&'a K, &'a V)> for Dict<K, V> {
    fn extend<I: IntoIterator<Item = (&'a K, &'a V)>>(&mut self, pairs: I) {
        self.extend(pairs.into_iter().map(|(&key, &value)| (key, value)));
    }
}

impl<K: Hash + Eq, V, const N: usize> From<[(K, V); N]> for Dict<K, V> {
    fn from(pairs: [(K, V); N]) -> Self {
        Self::from_iter(pairs)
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

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for Dict<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self).finish()
    }
}
