//! Which clients care about which keys, in the order that they came.

use std::collections::{BTreeMap, HashMap, VecDeque};

use super::ClientId;
use zmalloc::Meter;

#[derive(Debug, Default)]
pub(super) struct KeyIndex {
    /// A database without such keys has no map.
    databases: BTreeMap<usize, HashMap<Vec<u8>, VecDeque<ClientId>>>,
    meter: Meter,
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

    #[inline]
    pub(super) fn memory_usage(&self) -> usize {
        self.meter.bytes()
    }

    pub(super) fn add(&mut self, db: usize, key: &[u8], id: ClientId) {
        self.meter.measure(|| {
            self.databases.entry(db).or_default().entry(key.to_vec()).or_default().push_back(id)
        });
    }

    pub(super) fn remove(&mut self, db: usize, key: &[u8], id: ClientId) {
        self.meter.measure(|| {
            let Some(keys) = self.databases.get_mut(&db) else { return };
            let Some(clients) = keys.get_mut(key) else { return };
            if let Some(position) = clients.iter().position(|&other| other == id) {
                clients.remove(position);
            }
            if clients.is_empty() {
                keys.remove(key);
                shrink_if_sparse(keys);
            }
            if keys.is_empty() {
                self.databases.remove(&db);
            }
        });
    }

    #[inline]
    pub(super) fn get(&self, db: usize, key: &[u8]) -> Option<&VecDeque<ClientId>> {
        self.databases.get(&db)?.get(key)
    }

    pub(super) fn keys(&self, db: usize) -> impl Iterator<Item = &[u8]> {
        self.databases.get(&db).into_iter().flat_map(HashMap::keys).map(Vec::as_slice)
    }
}

/// A map never shrinks by itself, so one client could leave it huge for ever.
pub(super) fn shrink_if_sparse<V>(map: &mut HashMap<Vec<u8>, V>) {
    if map.capacity() > 64 && map.len() < map.capacity() / 8 {
        map.shrink_to(2 * map.len());
    }
}
