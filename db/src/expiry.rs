//! Deleting expired keys: those that a command meets, and those that the index says are due.

use std::mem;

use crate::deadlines::{Deadlines, Hints};
use crate::fields::LAZY_SLICE;
use crate::keyspace::Store;
use crate::{Entry, Event, Expired, Key, KeyHash, Keyspace};

/// How many keys are prefetched together.
const BATCH: usize = 32;
/// How many buckets one step of a rebuild scans.
const REBUILD_STEP: usize = 64;

impl Keyspace {
    /// No key needs [`expire_due`](Self::expire_due) before this time.
    #[inline]
    pub fn next_expiry_ms(&self) -> i64 {
        self.next_expiry_ms
    }

    /// Deletes up to a few hundred keys or fields that are due, in well under a millisecond.
    /// Returns whether more may be due.
    pub fn expire_due(&mut self) -> bool {
        let now_ms = self.rules.now_ms;
        if self.next_expiry_ms > now_ms || self.rules.expired != Expired::Delete {
            return false;
        }
        let next_time = |deadlines: &Deadlines| deadlines.hints.next_time().unwrap_or(i64::MAX);
        let stores = self.stores.iter();
        let next_times =
            stores.map(|store| next_time(&store.deadlines).min(next_time(&store.field_deadlines)));
        let (next_ms, db) = next_times.zip(0..).min().unwrap_or((i64::MAX, 0));
        self.next_expiry_ms = next_ms;
        if next_time(&self.stores[db].deadlines) > next_ms {
            let hints = self.stores[db].field_deadlines.hints.take_fired(now_ms);
            return hints.map(|hints| self.follow_field_hints(db, hints)).is_some();
        }
        let Some(hints) = self.stores[db].deadlines.hints.take_fired(now_ms) else { return false };
        let mut batch = Vec::with_capacity(BATCH);
        for hints in hints.chunks(BATCH) {
            batch.extend(hints.iter().map(|&hash| (db, hash)));
            hints.iter().for_each(|&hash| self.prefetch_bucket(db, hash));
            self.prefetch_entries(&mut batch);
            hints.iter().for_each(|&hash| self.follow_hint(db, hash));
        }
        true
    }

    /// The hints of a database's keys: when each fires, and the entry that it leads to.
    #[doc(hidden)] // No part of the API: for the example that draws the index.
    pub fn hints(&self, db: usize) -> impl Iterator<Item = (i64, Option<&Entry>)> {
        let Store { tables, deadlines, .. } = &self.stores[db];
        deadlines.hints.iter().map(|(time_ms, hash)| (time_ms, tables.follow(hash, &self.rules)))
    }

    fn follow_hint(&mut self, db: usize, hash: KeyHash) {
        let (store, now_ms) = (&mut self.stores[db], self.rules.now_ms);
        let entry = store.tables.follow(hash, &self.rules);
        let Some((key, deadline_ms)) =
            entry.and_then(|entry| Some((entry.key().as_ptr(), entry.deadline_ms()?)))
        else {
            return;
        };
        if deadline_ms >= now_ms {
            store.deadlines.hints.file(hash, deadline_ms, now_ms);
        } else {
            self.delete_expired(db, hash, |entry| entry.key().as_ptr() == key);
        }
    }

    #[inline]
    pub(crate) fn delete_if_expired(&mut self, db: usize, key: Key<'_>) {
        if self.stores[db].tables.find(key).is_some_and(|entry| self.rules.is_expired(entry)) {
            self.delete_expired(db, key.hash, |entry| entry.key() == key.bytes);
        }
    }

    fn delete_expired(&mut self, db: usize, hash: KeyHash, is_it: impl FnMut(&Entry) -> bool) {
        if let Some(entry) = self.unlink(db, hash, is_it) {
            self.expired_count += 1;
            self.record.get_mut().note(db, entry.key(), Event::EXPIRED);
            self.disposal.dispose(entry);
        }
    }

    #[inline]
    pub(crate) fn delete_found_expired(&mut self) {
        if !self.record.get_mut().found_expired.is_empty() {
            self.delete_found_expired_now();
        }
    }

    #[cold]
    fn delete_found_expired_now(&mut self) {
        let mut found = mem::take(&mut self.record.get_mut().found_expired);
        for change in found.iter() {
            if self.rules.expired == Expired::Delete {
                let key = self.rules.hashed(change.key.into());
                match change.event {
                    Event::FIELDS_EXPIRED => {
                        self.delete_expired_fields(change.db, key, [], LAZY_SLICE);
                    }
                    _ => self.delete_if_expired(change.db, key),
                }
            }
            if change.event == Event::MISS {
                self.record.get_mut().note(change.db, change.key, Event::MISS);
            }
        }
        found.clear();
        self.record.get_mut().found_expired = found;
    }

    /// Does a little towards clearing the index of stale hints. Returns whether there was any to do.
    pub fn compact_deadlines(&mut self) -> bool {
        let (rules, now_ms) = (&self.rules, self.rules.now_ms);
        let indexes = self.stores.iter_mut().flat_map(|store| {
            let Store { tables, deadlines, field_deadlines, .. } = store;
            let of_key: fn(&Entry) -> Option<i64> = Entry::deadline_ms;
            [
                (&*tables, deadlines, of_key),
                (tables, field_deadlines, Entry::first_field_deadline_ms),
            ]
        });
        for (tables, deadlines, deadline_of) in indexes {
            if deadlines.count == 0 {
                *deadlines = Deadlines::default();
            } else if deadlines.rebuild.is_none() && deadlines.needs_rebuild(tables.len()) {
                deadlines.rebuild = Some((Hints::default(), 0));
            }
            let Some((fresh, cursor)) = &mut deadlines.rebuild else { continue };
            let finished = (0..REBUILD_STEP).any(|_| {
                *cursor = tables.scan(*cursor, |entry| {
                    if let Some(deadline_ms) = deadline_of(entry) {
                        fresh.file(rules.hash(entry.key()), deadline_ms, now_ms);
                    }
                });
                *cursor == 0
            });
            if finished {
                deadlines.hints = mem::take(fresh);
                deadlines.rebuild = None;
                self.next_expiry_ms = self.next_expiry_ms.min(now_ms);
            }
            return true;
        }
        false
    }
}
