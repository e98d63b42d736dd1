//! One selected database, and the ways to read it.

use object::{Collection, StrRef, ValueRef};

use crate::keyspace::Store;
use crate::{Entry, Event, Expired, Key, Keyspace};

/// The key holds a value of another type than was asked for.
#[doc(alias("checkType", "wrongtypeerr"))]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
#[error("the key holds a value of another type")]
pub struct WrongType;

/// One database of a [`Keyspace`]. None of its reads sees an expired key. The expired
/// fields of a hash are left out by [`read_fields`](Self::read_fields).
///
/// | Read | Counts a hit or miss | Counts as a use |
/// | --- | --- | --- |
/// | `read`, `read_string`, `read_entry` | yes | yes |
/// | `inspect` | yes | no |
/// | `peek`, `peek_as`, `peek_string` | no | no |
#[doc(alias = "redisDb")]
#[derive(Debug)]
pub struct Database<'a> {
    pub(crate) keyspace: &'a mut Keyspace,
    pub(crate) index: usize,
}

#[inline]
fn as_collection<T: Collection>(entry: Option<&Entry>) -> Result<Option<&T>, WrongType> {
    entry.map(|entry| entry.owned_value().and_then(T::of).ok_or(WrongType)).transpose()
}

#[inline]
fn as_string(entry: Option<&Entry>) -> Result<Option<StrRef<'_>>, WrongType> {
    match entry.map(Entry::value) {
        None => Ok(None),
        Some(ValueRef::String(string)) => Ok(Some(string)),
        Some(_) => Err(WrongType),
    }
}

impl Database<'_> {
    /// This database's number.
    #[inline]
    pub fn index(&self) -> usize {
        self.index
    }

    /// The keyspace that it belongs to.
    #[inline]
    pub fn keyspace(&self) -> &Keyspace {
        self.keyspace
    }

    /// Another database of that keyspace, which must exist.
    pub fn select(&mut self, index: usize) -> Database<'_> {
        self.keyspace.select(index)
    }

    /// The keyspace's time.
    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.keyspace.now_ms()
    }

    /// The number of keys, with those that have expired but are not deleted yet.
    pub fn len(&self) -> usize {
        self.keyspace.rules.visible_len(&self.store().tables)
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub(crate) fn store(&self) -> &Store {
        &self.keyspace.stores[self.index]
    }

    /// Whether `entry` has expired. If so it is noted for deletion, with `event` to follow.
    #[inline]
    fn reject_expired(&self, entry: &Entry, event: Event) -> bool {
        let expired = self.keyspace.rules.is_expired(entry);
        if expired {
            self.keyspace.record.borrow_mut().found_expired.push(self.index, entry.key(), event);
        }
        expired
    }

    /// The entry for `key`, as a command that is about to write looks at it.
    #[doc(alias = "lookupKeyWrite")]
    #[inline]
    pub fn peek(&self, key: Key<'_>) -> Option<&Entry> {
        self.keyspace
            .find(self.index, key)
            .filter(|entry| !self.reject_expired(entry, Event::UNPUBLISHED))
    }

    /// [`peek`](Self::peek) for a collection.
    ///
    /// # Errors
    /// If the key holds another type.
    #[inline]
    pub fn peek_as<T: Collection>(&self, key: Key<'_>) -> Result<Option<&T>, WrongType> {
        as_collection(self.peek(key))
    }

    /// [`peek`](Self::peek) for a string.
    ///
    /// # Errors
    /// If the key holds another type.
    #[inline]
    pub fn peek_string(&self, key: Key<'_>) -> Result<Option<StrRef<'_>>, WrongType> {
        as_string(self.peek(key))
    }

    /// The entry for `key`, for a command that asks about a key, as `TTL` does.
    #[inline]
    pub fn inspect(&self, key: Key<'_>) -> Option<&Entry> {
        match self.keyspace.find(self.index, key) {
            Some(entry) if self.reject_expired(entry, Event::MISS) => {}
            Some(entry) => {
                self.keyspace.hits.update(|hits| hits + 1);
                return Some(entry);
            }
            None => self.keyspace.record.borrow_mut().note(self.index, key.bytes, Event::MISS),
        }
        self.keyspace.misses.update(|misses| misses + 1);
        None
    }

    /// The entry for `key`, for a command that reads its value.
    #[doc(alias = "lookupKeyRead")]
    #[inline]
    pub fn read_entry(&self, key: Key<'_>) -> Option<&Entry> {
        self.inspect(key).inspect(|entry| self.keyspace.rules.touch_for_read(entry))
    }

    /// The collection at `key`.
    ///
    /// # Errors
    /// If the key holds another type.
    #[inline]
    pub fn read<T: Collection>(&self, key: Key<'_>) -> Result<Option<&T>, WrongType> {
        as_collection(self.read_entry(key))
    }

    /// The string at `key`.
    ///
    /// # Errors
    /// If the key holds another type.
    #[inline]
    pub fn read_string(&self, key: Key<'_>) -> Result<Option<StrRef<'_>>, WrongType> {
        as_string(self.read_entry(key))
    }

    /// Counts a use of an entry, for LRU or LFU, that was found by a read which counts none.
    pub fn touch(&self, entry: &Entry) {
        self.keyspace.rules.touch_for_read(entry);
    }

    /// The entries that have not expired.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        let (rules, tables) = (&self.keyspace.rules, self.store().tables.all().iter().enumerate());
        let visible = tables.filter(|&(slot, _)| !rules.hides_slot(slot));
        visible.flat_map(|(_, table)| table).filter(|entry| !rules.is_expired(entry))
    }

    /// Calls `visit` on the entries at `cursor`, and returns the next cursor.
    ///
    /// A scan starts at 0 and ends when 0 comes back. It visits every key that was there all along,
    /// some perhaps twice. Where there are slots, they are scanned in order, and a cursor's slot is its
    /// remainder by [`SLOTS`](crate::SLOTS).
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a Entry)) -> u64 {
        self.scan_matching(cursor, |_| true, visit)
    }

    /// The same for the keys that `matches` picks. The others are left alone, even if expired.
    pub fn scan_matching<'a>(
        &'a self,
        cursor: u64,
        mut matches: impl FnMut(&[u8]) -> bool,
        mut visit: impl FnMut(&'a Entry),
    ) -> u64 {
        let tables = &self.store().tables;
        if self.keyspace.rules.hides_slot(tables.index_at(cursor)) {
            return tables.skip_table(cursor);
        }
        tables.scan(cursor, |entry| {
            if matches(entry.key()) && !self.reject_expired(entry, Event::UNPUBLISHED) {
                visit(entry);
            }
        })
    }

    /// A random key. Where expired keys are only hidden and nearly all have expired, it may be one.
    /// `below(n)` must give a random number from 0 to `n - 1`.
    pub fn random_key(&mut self, mut below: impl FnMut(usize) -> usize) -> Option<Vec<u8>> {
        for tries in 0.. {
            let table = self.keyspace.rules.random_table(&self.store().tables, &mut below)?;
            let entry = table.random(&mut below)?;
            let gives_up = tries >= 100 && self.keyspace.expired() == Expired::Hide;
            if gives_up || !self.reject_expired(entry, Event::UNPUBLISHED) {
                return Some(entry.key().to_vec());
            }
            self.keyspace.delete_found_expired();
        }
        None
    }
}
