//! The keys that `WATCH` looks after.
//!
//! A watch is *tripped* when its key changes as a client could see it. That makes expiry the hard
//! part, since a key is gone for clients from its deadline on, but is deleted only later:
//!
//! | When it was watched, the key | Later it | Tripped |
//! | --- | --- | --- |
//! | was alive | passes its deadline, whether it is deleted yet or not | yes |
//! | had expired | is deleted for that, or its database is emptied | no: it was gone already |

use std::collections::{BTreeMap, BTreeSet};

use crate::KeyIndex;

/// About what watching a key takes, apart from the two copies of its name.
const WATCH_BYTES: usize = 200;

/// What the keyspace has under a name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyState {
    /// Nothing.
    Missing,
    /// A key whose deadline has passed, and that has not been deleted yet.
    Expired,
    /// A key that clients see.
    Alive,
}

/// A database and a name.
type WatchedKey = (usize, Vec<u8>);

/// One client's side of the table.
#[derive(Debug, Default)]
struct Watcher {
    keys: Vec<WatchedKey>,
    /// Those that had expired when they were watched, and have not been deleted since.
    expired: BTreeSet<WatchedKey>,
    is_tripped: bool,
    bytes: usize,
}

impl Watcher {
    /// Returns whether the key was among the expired ones.
    fn forget_expired(&mut self, db: usize, key: &[u8]) -> bool {
        !self.expired.is_empty() && self.expired.remove(&(db, key.to_vec()))
    }
}

/// Who watches which keys, and whose watches have been tripped. `Id` stands for a client.
#[doc(alias = "watched_keys")]
#[derive(Debug)]
pub struct Watches<Id> {
    by_key: KeyIndex<Id>,
    by_client: BTreeMap<Id, Watcher>,
}

impl<Id> Default for Watches<Id> {
    fn default() -> Self {
        Self { by_key: KeyIndex::default(), by_client: BTreeMap::new() }
    }
}

impl<Id: Copy + Ord> Watches<Id> {
    /// Whether nobody watches anything, so that changes need not be reported.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    /// `WATCH`. `state` is the key's at this moment.
    #[doc(alias = "watchForKey")]
    pub fn watch(&mut self, id: Id, db: usize, key: &[u8], state: KeyState) {
        if self.by_key.clients(db, key).any(|other| other == id) {
            return;
        }
        self.by_key.add(db, key, id);
        let watcher = self.by_client.entry(id).or_default();
        watcher.keys.push((db, key.to_vec()));
        if state == KeyState::Expired {
            watcher.expired.insert((db, key.to_vec()));
            watcher.bytes += key.len();
        }
        watcher.bytes += 2 * key.len() + WATCH_BYTES;
    }

    /// `UNWATCH`, which `EXEC`, `DISCARD` and the end of a client do too.
    pub fn unwatch_all(&mut self, id: Id) {
        let Some(watcher) = self.by_client.remove(&id) else { return };
        for (db, key) in &watcher.keys {
            self.by_key.remove(*db, key, id);
        }
    }

    /// How many keys a client watches.
    pub fn count_of(&self, id: Id) -> usize {
        self.by_client.get(&id).map_or(0, |watcher| watcher.keys.len())
    }

    /// How many clients watch any key.
    pub fn client_count(&self) -> usize {
        self.by_client.len()
    }

    /// How many keys any client watches.
    pub fn key_count(&self) -> usize {
        self.by_key.len()
    }

    /// About how many bytes a client's watches take.
    pub fn bytes_of(&self, id: Id) -> usize {
        self.by_client.get(&id).map_or(0, |watcher| watcher.bytes)
    }

    /// A command has written to a key.
    #[doc(alias = "touchWatchedKey")]
    #[inline]
    pub fn key_changed(&mut self, db: usize, key: &[u8]) {
        for id in self.by_key.clients(db, key) {
            if let Some(watcher) = self.by_client.get_mut(&id) {
                watcher.is_tripped = true;
            }
        }
    }

    /// The server has deleted a key on its own, because it had expired or to free memory.
    pub fn key_dropped(&mut self, db: usize, key: &[u8]) {
        for id in self.by_key.clients(db, key) {
            let Some(watcher) = self.by_client.get_mut(&id) else { continue };
            watcher.is_tripped |= !watcher.forget_expired(db, key);
        }
    }

    /// Many keys of `db` are about to be replaced at once, as by `FLUSHDB` or `SWAPDB`. For each watched
    /// key, `states` gives its state before and after, or `None` if it is left alone.
    pub fn keys_replaced(
        &mut self,
        db: usize,
        states: impl Fn(&[u8]) -> Option<(KeyState, KeyState)>,
    ) {
        for key in self.by_key.keys(db) {
            let Some((before, after)) = states(key) else { continue };
            for id in self.by_key.clients(db, key) {
                let Some(watcher) = self.by_client.get_mut(&id) else { continue };
                let was_gone = watcher.forget_expired(db, key) || before == KeyState::Missing;
                if !was_gone || after == KeyState::Alive {
                    watcher.is_tripped = true;
                } else if after == KeyState::Expired {
                    watcher.expired.insert((db, key.to_vec()));
                }
            }
        }
    }

    /// Whether a change to one of a client's keys has been reported.
    pub fn is_tripped(&self, id: Id) -> bool {
        self.by_client.get(&id).is_some_and(|watcher| watcher.is_tripped)
    }

    /// Whether a client's `EXEC` must fail: a watched key has changed, or has expired without being
    /// deleted yet. `state` gives the present state of a key in a database.
    #[doc(alias("REDIS_DIRTY_CAS", "CLIENT_DIRTY_CAS", "optimistic locking"))]
    pub fn must_abort(&self, id: Id, state: impl Fn(usize, &[u8]) -> KeyState) -> bool {
        let Some(watcher) = self.by_client.get(&id) else { return false };
        let has_since_expired = |watched: &WatchedKey| {
            state(watched.0, &watched.1) == KeyState::Expired && !watcher.expired.contains(watched)
        };
        watcher.is_tripped || watcher.keys.iter().any(has_since_expired)
    }
}
