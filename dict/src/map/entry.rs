//! The place of one key, to read, fill or empty with one look-up.

use std::hash::{BuildHasher, Hash};
use std::{fmt, mem};

use super::Pair;
use crate::Table;
use crate::table::Place;

/// The place of a key, from [`Dict::entry`](super::Dict::entry).
#[derive(Debug)]
pub enum Entry<'a, K, V> {
    /// The key is in the map.
    Occupied(OccupiedEntry<'a, K, V>),
    /// The key is not in the map.
    Vacant(VacantEntry<'a, K, V>),
}

impl<'a, K: Hash + Eq, V> Entry<'a, K, V> {
    pub(super) fn new(table: &'a mut Table<Pair<K, V>>, key: K) -> Self {
        let hash = table.seed().hash_one(&key);
        match table.locate(hash, |pair| pair.0 == key) {
            Some(place) => Self::Occupied(OccupiedEntry { table, place }),
            None => Self::Vacant(VacantEntry { table, hash, key }),
        }
    }

    /// The key.
    pub fn key(&self) -> &K {
        match self {
            Self::Occupied(entry) => entry.key(),
            Self::Vacant(entry) => entry.key(),
        }
    }

    /// Calls `change` on the value, if there is one.
    pub fn and_modify(mut self, change: impl FnOnce(&mut V)) -> Self {
        if let Self::Occupied(entry) = &mut self {
            change(entry.get_mut());
        }
        self
    }

    /// The value, which is set to `value` if there was none.
    pub fn or_insert(self, value: V) -> &'a mut V {
        self.or_insert_with(|| value)
    }

    /// The value, which is set to `make()` if there was none.
    pub fn or_insert_with(self, make: impl FnOnce() -> V) -> &'a mut V {
        match self {
            Self::Occupied(entry) => entry.into_mut(),
            Self::Vacant(entry) => entry.insert(make()),
        }
    }

    /// The value, which is set to the default if there was none.
    pub fn or_default(self) -> &'a mut V
    where
        V: Default,
    {
        self.or_insert_with(V::default)
    }
}

/// The place of a key that is in the map.
pub struct OccupiedEntry<'a, K, V> {
    table: &'a mut Table<Pair<K, V>>,
    place: Place,
}

impl<'a, K, V> OccupiedEntry<'a, K, V> {
    /// The map's own copy of the key.
    pub fn key(&self) -> &K {
        &self.table.at(self.place).0
    }

    /// The value.
    pub fn get(&self) -> &V {
        &self.table.at(self.place).1
    }

    /// The value, to change.
    pub fn get_mut(&mut self) -> &mut V {
        &mut self.table.at_mut(self.place).1
    }

    /// The value, to change for as long as the map is borrowed.
    pub fn into_mut(self) -> &'a mut V {
        &mut self.table.at_mut(self.place).1
    }

    /// Sets the value, and returns the old one.
    pub fn insert(&mut self, value: V) -> V {
        mem::replace(self.get_mut(), value)
    }
}

impl<K: Hash, V> OccupiedEntry<'_, K, V> {
    /// Removes the key, and returns its value.
    pub fn remove(self) -> V {
        self.remove_entry().1
    }

    /// Removes the key, and returns it with its value.
    pub fn remove_entry(self) -> (K, V) {
        let Pair(key, value) = self.table.remove_at(self.place);
        (key, value)
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for OccupiedEntry<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("OccupiedEntry").field(self.key()).field(self.get()).finish()
    }
}

/// The place of a key that is not in the map.
pub struct VacantEntry<'a, K, V> {
    table: &'a mut Table<Pair<K, V>>,
    hash: u64,
    key: K,
}

impl<'a, K, V> VacantEntry<'a, K, V> {
    /// The key.
    pub fn key(&self) -> &K {
        &self.key
    }

    /// Gives the key back, and leaves the map as it was.
    pub fn into_key(self) -> K {
        self.key
    }

    /// Adds the key with this value.
    pub fn insert(self, value: V) -> &'a mut V
    where
        K: Hash,
    {
        &mut self.table.insert_unique(self.hash, Pair(self.key, value)).1
    }
}

impl<K: fmt::Debug, V> fmt::Debug for VacantEntry<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("VacantEntry").field(&self.key).finish()
    }
}
