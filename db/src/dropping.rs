//! Emptying cluster slots in a time that does not depend on their keys.
//!
//! A slot's table is taken out whole, so its keys are gone at once. What is left is bookkeeping:
//! their deadlines and sizes are counted, and a snapshot may still need them. That is done in steps.

use dict::{Element, Table};

use crate::keyspace::Store;
use crate::snapshot::Output;
use crate::{Entry, Keyspace};

const STEP_BUCKETS: usize = 16;
/// A table's size is estimated from this many entries.
const SAMPLE_LEN: usize = 16;

/// The table of a slot that has been emptied. It no longer changes, so a scan meets each entry once.
#[derive(Debug)]
pub(crate) struct Dropped {
    table: Table<Entry>,
    /// `None` once there is nothing more to do but free it.
    cursor: Option<u64>,
    /// A snapshot still waits for its stale entries, which count among those of its database.
    pub(crate) is_awaited: bool,
}

impl Dropped {
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    pub(crate) fn estimated_bytes(&self) -> usize {
        let sample: usize = self.table.iter().take(SAMPLE_LEN).map(Entry::memory_usage).sum();
        self.table.allocation_size() + sample / self.len().clamp(1, SAMPLE_LEN) * self.len()
    }
}

impl Store {
    /// Takes one step through the last table that has any left. Returns whether there was one.
    pub(crate) fn scan_dropped(&mut self, output: &mut Output) -> bool {
        let Self { dropped, deadlines, field_deadlines, newer, sizes, generations, .. } = self;
        let Some(last) = dropped.iter_mut().rfind(|it| it.cursor.is_some()) else { return false };
        let Dropped { table, cursor, is_awaited } = last;
        let mut ahead = cursor.unwrap_or(0);
        for _ in 0..STEP_BUCKETS {
            ahead = table.scan(ahead, Entry::prefetch);
        }
        for _ in 0..STEP_BUCKETS {
            let Some(at) = *cursor else { break };
            let next = table.scan_mut(at, |entry| {
                deadlines.forget(entry.deadline_ms());
                field_deadlines.forget(entry.first_field_deadline_ms());
                newer.forget(entry.traits());
                sizes.forget(entry);
                if *is_awaited {
                    generations.hand_out_if_stale(entry, output);
                }
            });
            *cursor = if next == 0 { None } else { Some(next) };
        }
        true
    }
}

impl Keyspace {
    /// Empties a cluster slot in all databases, and returns how many keys it had. They are recorded as for
    /// [`flush`](Self::flush). Call [`release_flushed_slots`](Self::release_flushed_slots) in spare
    /// time: until then their memory is not freed, and [`deadline_count`](Self::deadline_count)
    /// includes them.
    ///
    /// # Panics
    /// If the keyspace is not one [`with_slots`](Self::with_slots), or there is no such slot.
    pub fn flush_slot(&mut self, slot: u16) -> usize {
        assert!(self.rules.has_slots, "the keyspace has no slots");
        let mut key_count = 0;
        for (db, store) in self.stores.iter_mut().enumerate() {
            let table = store.tables.take(slot.into());
            if table.is_empty() {
                continue;
            }
            key_count += table.len();
            self.record.get_mut().note_database_changed(db);
            let is_awaited = store.generations.has_stale();
            store.dropped.push(Dropped { table, cursor: Some(0), is_awaited });
        }
        key_count
    }

    /// Does some microseconds of what is left of [`flush_slot`](Self::flush_slot), and has a helper
    /// thread free the keys. Returns `false` if there was nothing to do. While a snapshot needs the
    /// keys, this leaves the work to the snapshot's own steps.
    pub fn release_flushed_slots(&mut self) -> bool {
        self.stores.iter_mut().any(|store| {
            if let Some(done) = store.dropped.pop_if(|last| last.cursor.is_none()) {
                let (key_count, bytes) = (done.len(), done.estimated_bytes());
                self.disposal.hand_over(done, key_count, bytes);
                return true;
            }
            !store.is_being_saved() && store.scan_dropped(&mut self.snapshot.output)
        })
    }
}
