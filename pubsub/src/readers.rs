//! Client-side caching by default: who has read which key.

use std::collections::BTreeSet;

use dict::Dict;

/// The clients that may have each key in their caches. Each is told once, and then forgotten until it
/// reads the key again. Keys are not told apart by database.
///
/// A client that leaves is not searched for, so its id must never be given to another.
#[doc(alias = "TrackingTable")]
#[derive(Debug, Default)]
pub struct Readers {
    by_key: Dict<Vec<u8>, BTreeSet<u64>>,
    reader_count: usize,
}

impl Readers {
    /// How many keys have a reader.
    pub fn key_count(&self) -> usize {
        self.by_key.len()
    }

    /// The sum of each key's readers.
    #[inline]
    pub fn reader_count(&self) -> usize {
        self.reader_count
    }

    /// A client has read a key. Returns whether that is news.
    pub fn add(&mut self, key: &[u8], id: u64) -> bool {
        let is_new = match self.by_key.get_mut(key) {
            Some(readers) => readers.insert(id),
            None => self.by_key.insert(key.to_vec(), BTreeSet::from([id])).is_none(),
        };
        self.reader_count += usize::from(is_new);
        is_new
    }

    /// Those who must be told when a key changes, or is forgotten to save memory.
    pub fn of(&self, key: &[u8]) -> impl Iterator<Item = u64> + use<'_> {
        self.by_key.get(key).into_iter().flatten().copied()
    }

    /// Forgets a key, whose readers have been told.
    pub fn forget(&mut self, key: &[u8]) {
        self.reader_count -= self.by_key.remove(key).map_or(0, |readers| readers.len());
    }

    /// Any key, to be forgotten when the table is too big. `below(n)` draws a number from `0..n`.
    pub fn random_key(&self, below: impl FnMut(usize) -> usize) -> Option<&[u8]> {
        self.by_key.random(below).map(|(key, _)| key.as_slice())
    }

    /// Forgets all keys.
    pub fn clear(&mut self) {
        self.by_key.clear();
        self.reader_count = 0;
    }
}
