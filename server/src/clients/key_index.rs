//! Which clients care about which keys, in the order that they came.

use std::collections::{BTreeMap, HashMap, VecDeque};

use super::ClientId;

#[derive(Debug, Default)]
pub(super) struct KeyIndex {
    /// A database without such keys has no map.
    databases: BTreeMap<usize, HashMap<Vec<u8>, VecDeque<ClientId>>>,
}

impl KeyIndex {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.databases.is_empty()
    }

    /// The number of keys.
    pub(super) fn len(&self) -> usize {
        self.databases.values().map(HashMap::len).sum()
    }

    pub(super) fn add(&mut self, db: usize, key: &[u8], id: ClientId) {
        self.databases.entry(db).or_default().entry(key.to_vec()).or_default().push_back(id);
    }

    pub(super) fn remove(&mut self, db: usize, key: &[u8], id: ClientId) {
        let Some(keys) = self.databases.get_mut(&db) else { return };
        let Some(clients) = keys.get_mut(key) else { return };
        clients.iter().position(|&other| other == id).map(|position| clients.remove(position));
        if clients.is_empty() {
            keys.remove(key);
        }
        if keys.is_empty() {
            self.databases.remove(&db);
        }
    }

    #[inline]
    pub(super) fn get(&self, db: usize, key: &[u8]) -> Option<&VecDeque<ClientId>> {
        self.databases.get(&db)?.get(key)
    }

    pub(super) fn keys(&self, db: usize) -> impl Iterator<Item = &[u8]> {
        self.databases.get(&db).into_iter().flat_map(HashMap::keys).map(Vec::as_slice)
    }
}
