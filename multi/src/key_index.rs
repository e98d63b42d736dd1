//! Which clients care about which keys, in the order that they came.

use std::collections::{BTreeMap, VecDeque};

use dict::Dict;

/// For each key of each database, a queue of clients. [`Watches`](crate::Watches) keeps its watchers
/// in one, and a server can keep its blocked clients in another.
#[derive(Debug)]
pub struct KeyIndex<Id> {
    /// A database without such keys has no table.
    databases: BTreeMap<usize, Dict<Vec<u8>, VecDeque<Id>>>,
}

impl<Id> Default for KeyIndex<Id> {
    fn default() -> Self {
        Self { databases: BTreeMap::new() }
    }
}

impl<Id: Copy + Eq> KeyIndex<Id> {
    /// Whether no key has a client.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.databases.is_empty()
    }

    /// How many keys have a client.
    pub fn len(&self) -> usize {
        self.databases.values().map(Dict::len).sum()
    }

    /// Puts a client at the end of a key's queue.
    pub fn add(&mut self, db: usize, key: &[u8], id: Id) {
        let keys = self.databases.entry(db).or_default();
        match keys.get_mut(key) {
            Some(clients) => clients.push_back(id),
            None => _ = keys.insert(key.to_vec(), VecDeque::from([id])),
        }
    }

    /// Takes a client out of a key's queue, if it is there.
    pub fn remove(&mut self, db: usize, key: &[u8], id: Id) {
        let Some(keys) = self.databases.get_mut(&db) else { return };
        let Some(clients) = keys.get_mut(key) else { return };
        if let Some(position) = clients.iter().position(|&other| other == id) {
            clients.remove(position);
        }
        if clients.is_empty() {
            keys.remove(key);
        }
        if keys.is_empty() {
            self.databases.remove(&db);
        }
    }

    /// The clients of a key, first come first.
    #[inline]
    pub fn clients(&self, db: usize, key: &[u8]) -> impl Iterator<Item = Id> + use<'_, Id> {
        self.databases.get(&db).and_then(|keys| keys.get(key)).into_iter().flatten().copied()
    }

    /// The keys of `db` that have a client.
    pub fn keys(&self, db: usize) -> impl Iterator<Item = &[u8]> {
        self.databases.get(&db).into_iter().flatten().map(|(key, _)| key.as_slice())
    }
}
