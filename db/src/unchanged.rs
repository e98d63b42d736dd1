//! Writes that leave a value as it was, of which a snapshot keeps no copy.
//!
//! A command opens a key before it knows whether it will change it, so a stale entry is copied out
//! in any case. If the value is still the same when the command has ended, the copy is dropped and
//! the entry is stale again. If only its deadline has changed, the old one is noted.

use std::mem;

use dict::{Element, Seed, Table};
use object::{ByType, ValueRef};
use sds::Cell;

use crate::{Entry, Key, Keyspace};

/// A smaller copy, not counting its key, is kept: noting its old deadline would cost about as much.
const VALUE_BYTES_MIN: usize = 64;
/// About what a table spends on one element.
const SLOT_BYTES: usize = 12;

#[derive(Debug)]
struct OldDeadline(Cell<Option<i64>>);

impl Element for OldDeadline {
    fn hash(&self, seed: &Seed) -> u64 {
        seed.hash_bytes(self.0.key())
    }
}

/// The deadlines that stale entries had when the snapshot began, where they have others by now.
#[derive(Debug, Default)]
pub(crate) struct OldDeadlines {
    table: Option<Box<Table<OldDeadline>>>,
    bytes: usize,
}

impl OldDeadlines {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    fn insert(&mut self, key: &[u8], deadline_ms: Option<i64>) {
        let (table, old) = (self.table.get_or_insert_default(), Cell::new(deadline_ms, key, &[]));
        self.bytes += SLOT_BYTES + old.allocation_size();
        table.insert_unique(table.seed().hash_bytes(key), OldDeadline(old));
    }

    /// Removes and returns what is noted for `key`, which may be that it had no deadline.
    #[inline]
    pub(crate) fn take(&mut self, key: &[u8]) -> Option<Option<i64>> {
        let table = self.table.as_mut()?;
        let OldDeadline(old) =
            table.remove(table.seed().hash_bytes(key), |it| it.0.key() == key)?;
        self.bytes -= SLOT_BYTES + old.allocation_size();
        Some(*old.head())
    }
}

pub(crate) fn is_worth_taking_back(entry: &Entry, copied_bytes: usize) -> bool {
    copied_bytes > entry.key().len() + VALUE_BYTES_MIN
}

/// Whether a dump would hold the same bytes for both. Only strings and values in one listpack or
/// intset are compared. Any other counts as changed.
fn is_same(old: ValueRef<'_>, new: ValueRef<'_>) -> bool {
    fn packed(value: ValueRef<'_>) -> Option<&[u8]> {
        match value.by_type() {
            ByType::List(list) if list.encoding() == "listpack" => Some(list.nodes().next()?.bytes),
            ByType::Set(set) => match set.as_intset() {
                Some(ints) => Some(ints.as_bytes()),
                None => Some(set.as_listpack()?.as_bytes()),
            },
            ByType::Hash(hash) => Some(hash.as_listpack()?.as_bytes()),
            ByType::SortedSet(set) => Some(set.as_listpack()?.as_bytes()),
            ByType::String(_) | ByType::List(_) | ByType::Stream(_) | ByType::Module(_) => None,
        }
    }
    match (old, new) {
        (ValueRef::String(old), ValueRef::String(new)) => old == new,
        _ if old.kind() != new.kind() || old.encoding() != new.encoding() => false,
        (ValueRef::Hash(timed), _) if timed.first_deadline_ms().is_some() => false,
        // One that shares its names is not in one piece.
        (ValueRef::Hash(old), ValueRef::Hash(new))
            if old.is_small() && old.as_listpack().is_none() =>
        {
            old.iter().eq(new)
        }
        _ => packed(old).is_some_and(|old| Some(old) == packed(new)),
    }
}

impl Keyspace {
    /// Ends a command for the snapshot: keeps the copies of the values that it has changed.
    #[cold]
    pub(crate) fn confirm_or_take_back(&mut self) {
        let mut unconfirmed = mem::take(&mut self.snapshot.output.unconfirmed);
        self.snapshot.output.unconfirmed_bytes = 0;
        for (db, copy) in unconfirmed.drain(..) {
            if !self.take_back(db, &copy) {
                self.snapshot.output.confirm(db, copy);
            }
        }
        self.snapshot.output.unconfirmed = unconfirmed;
    }

    fn take_back(&mut self, db: usize, copy: &Entry) -> bool {
        let key = self.rules.hashed(Key::from(copy.key()));
        // After a swap, the keys lie under another number.
        let store = self.stores.iter_mut().find(|store| store.generations.saved_as == Some(db));
        let Some(store) = store else { return false };
        let Some(entry) = store.tables.find_mut(key) else { return false };
        if !is_same(copy.value(), entry.value()) {
            return false;
        }
        if entry.deadline_ms() != copy.deadline_ms() {
            store.generations.old_deadlines.insert(copy.key(), copy.deadline_ms());
        }
        store.generations.make_stale(entry);
        true
    }
}
