//! Client-side caching in broadcast mode: who wants to hear of which prefixes.

use std::collections::{BTreeMap, BTreeSet};

#[derive(Debug)]
struct Prefix<Id> {
    listeners: BTreeSet<Id>,
    /// The keys that have changed since the last broadcast, each with its database, and with its writer
    /// if it has had only one.
    changed: BTreeMap<(Vec<u8>, usize), Option<Id>>,
}

/// The prefixes that clients listen to, and the changed keys that wait to be sent to them in one
/// message. Nothing is remembered of reads. `Id` stands for a client.
#[doc(alias = "PrefixTable")]
#[derive(Debug)]
pub struct Broadcasts<Id> {
    prefixes: BTreeMap<Vec<u8>, Prefix<Id>>,
}

impl<Id> Default for Broadcasts<Id> {
    fn default() -> Self {
        Self { prefixes: BTreeMap::new() }
    }
}

impl<Id: Copy + Ord> Broadcasts<Id> {
    /// How many prefixes have a listener.
    #[inline]
    pub fn prefix_count(&self) -> usize {
        self.prefixes.len()
    }

    /// Has a client told of each key that starts with `prefix`.
    pub fn listen(&mut self, id: Id, prefix: &[u8]) {
        let new = || Prefix { listeners: BTreeSet::new(), changed: BTreeMap::new() };
        self.prefixes.entry(prefix.to_vec()).or_insert_with(new).listeners.insert(id);
    }

    /// Ends that.
    pub fn stop_listening(&mut self, id: Id, prefix: &[u8]) {
        let Some(entry) = self.prefixes.get_mut(prefix) else { return };
        entry.listeners.remove(&id);
        if entry.listeners.is_empty() {
            self.prefixes.remove(prefix);
        }
    }

    /// A key of the database `db` has changed, by a command of `author` or by the server's own doing.
    pub fn key_changed(&mut self, db: usize, key: &[u8], author: Option<Id>) {
        for (prefix, entry) in &mut self.prefixes {
            if !key.starts_with(prefix) {
                continue;
            }
            // A client that is not told of its own writes must still hear of another's.
            let only_author = entry.changed.entry((key.to_vec(), db)).or_insert(author);
            if *only_author != author {
                *only_author = None;
            }
        }
    }

    /// A batch for each listener of each prefix that has changed keys. Call [`clear`](Self::clear) when
    /// they have been sent.
    pub fn batches(&self) -> impl Iterator<Item = Batch<'_, Id>> {
        let changed = self.prefixes.values().filter(|entry| !entry.changed.is_empty());
        changed.flat_map(|entry| {
            entry.listeners.iter().map(|&listener| Batch { listener, changed: &entry.changed })
        })
    }

    /// Forgets the changed keys.
    pub fn clear(&mut self) {
        for entry in self.prefixes.values_mut() {
            entry.changed.clear();
        }
    }
}

/// The changed keys under one prefix, for one listener.
#[derive(Debug)]
pub struct Batch<'a, Id> {
    /// The client that is to be told.
    pub listener: Id,
    changed: &'a BTreeMap<(Vec<u8>, usize), Option<Id>>,
}

impl<'a, Id: Copy + Ord> Batch<'a, Id> {
    /// The keys, in order and each once. With `no_loop`, those that only the listener has written are
    /// left out. `is_shown` says whether the listener may know of a key in a database.
    pub fn keys(&self, no_loop: bool, is_shown: impl Fn(usize, &[u8]) -> bool) -> Vec<&'a [u8]> {
        let own = Some(self.listener);
        let wanted = self
            .changed
            .iter()
            .filter(|((key, db), author)| (!no_loop || **author != own) && is_shown(*db, key));
        let mut keys: Vec<_> = wanted.map(|((key, _), _)| key.as_slice()).collect();
        keys.dedup();
        keys
    }
}
