//! Loading the keys of a batch of commands into the cache together, so that their misses overlap.

use object::Value;

use crate::{KeyHash, Keyspace};

/// Prefetching lets the cache misses of a batch of commands overlap. It changes no result.
impl Keyspace {
    /// The hash of `key`, for [`Key::with_hash`](crate::Key::with_hash) and for prefetching.
    #[inline]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        self.rules.hash(key)
    }

    /// Starts to load the bucket for a key that is about to be used. Do this for a whole batch of
    /// keys, and then call [`prefetch_entries`](Self::prefetch_entries).
    #[inline]
    pub fn prefetch_bucket(&self, db: usize, hash: KeyHash) {
        let table = self.stores[db].tables.of(hash);
        if self.rules.has_slots {
            // The slots' tables do not fit the cache, so the way to a bucket has two more steps.
            let start = std::ptr::from_ref(table).cast::<u8>();
            for offset in [0, size_of_val(table) / 2, size_of_val(table) - 1] {
                dict::prefetch(start.wrapping_add(offset));
            }
        } else {
            table.prefetch_bucket(hash.0);
        }
    }

    /// Starts to load the entries of a batch of keys, and empties `batch`. Each of its elements is
    /// a database's number and a key's hash.
    #[inline]
    pub fn prefetch_entries(&self, batch: &mut Vec<(usize, KeyHash)>) {
        if self.rules.has_slots {
            for &(db, hash) in &*batch {
                self.stores[db].tables.of(hash).prefetch_segments();
            }
            for &(db, hash) in &*batch {
                self.stores[db].tables.of(hash).prefetch_bucket(hash.0);
            }
        }
        let mut unfinished = 0;
        for at in 0..batch.len() {
            let (db, hash) = batch[at];
            batch[unfinished] = (db, hash);
            unfinished += usize::from(self.stores[db].tables.of(hash).prefetch_element(hash.0));
        }
        for &(db, hash) in &batch[..unfinished] {
            self.stores[db].tables.of(hash).prefetch_overflow(hash.0);
        }
        batch.clear();
    }

    /// The key is not compared: the wrong entry costs only a useless load.
    #[inline]
    fn likely_value(&self, db: usize, key: KeyHash) -> Option<&Value> {
        self.stores[db].tables.of(key).find(key.0, |_| true)?.owned_value()
    }

    /// After [`prefetch_entries`](Self::prefetch_entries), starts to load a key's small collection.
    /// Returns whether the key has a table instead, for [`prefetch_members`](Self::prefetch_members).
    #[inline]
    pub fn prefetch_value(&self, db: usize, key: KeyHash) -> bool {
        self.likely_value(db, key).is_some_and(Value::prefetch)
    }

    /// After [`prefetch_entries`](Self::prefetch_entries), starts to load members of those keys'
    /// big collections, and empties `batch`. Each of its elements is a database's number, a key's
    /// hash, and a member's hash as [`Value::prefetch_member`]
    /// takes it.
    #[inline]
    pub fn prefetch_members(&self, batch: &mut Vec<(usize, KeyHash, u64)>) {
        for group in batch.chunks(32) {
            let mut values = [None; 32];
            for (value, &(db, key, _)) in values.iter_mut().zip(group) {
                *value = self.likely_value(db, key);
            }
            for step in 0..3 {
                for (value, &(.., member)) in values.iter_mut().zip(group) {
                    *value = value.filter(|value| value.prefetch_member(step, member));
                }
            }
        }
        batch.clear();
    }
}
