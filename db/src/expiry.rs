//! Deleting expired keys: those that a command meets, and those that the index says are due.

use std::mem;

use crate::deadlines::{Deadlines, Rebuild};
use crate::fields::LAZY_SLICE;
use crate::keyspace::{Rules, Store};
use crate::slots::HIDDEN_RETRY_MS;
use crate::tables::Tables;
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
    #[doc(alias = "activeExpireCycle")]
    pub fn expire_due(&mut self) -> bool {
        // A timer for the last millisecond that there is would fire, and be filed again, for ever.
        let now_ms = self.rules.now_ms.min(i64::MAX - 1);
        if self.next_expiry_ms > now_ms || self.rules.expired != Expired::Delete {
            return false;
        }
        let next_time = |deadlines: &Deadlines| deadlines.timers.next_time().unwrap_or(i64::MAX);
        let stores = self.stores.iter();
        let next_times =
            stores.map(|store| next_time(&store.deadlines).min(next_time(&store.field_deadlines)));
        let (next_ms, db) = next_times.zip(0..).min().unwrap_or((i64::MAX, 0));
        self.next_expiry_ms = next_ms;
        if next_time(&self.stores[db].deadlines) > next_ms {
            let Some(timers) = self.stores[db].field_deadlines.timers.take_fired(now_ms) else {
                return false;
            };
            self.follow_field_timers(db, timers);
            return true;
        }
        let Some(timers) = self.stores[db].deadlines.timers.take_fired(now_ms) else {
            return false;
        };
        // Each step loads one batch's buckets and the entries of the one before, and works on a third.
        let (mut batch, rules) = (Vec::with_capacity(BATCH), self.rules.clone());
        let part = |step: usize, lag| {
            step.checked_sub(lag).and_then(|at| timers.chunks(BATCH).nth(at)).unwrap_or_default()
        };
        for step in 0..timers.len().div_ceil(BATCH) + 2 {
            part(step, 0).iter().for_each(|&hash| self.prefetch_bucket(db, hash));
            batch.extend(part(step, 1).iter().map(|&hash| (db, hash)));
            self.prefetch_entries(&mut batch);
            for &hash in part(step, 2) {
                let is_due =
                    |entry: &Entry| rules.is_expired(entry) && rules.hash(entry.key()) == hash;
                if !rules.hides(hash) && self.delete_expired(db, hash, is_due) {
                    self.actively_expired_count += 1;
                } else {
                    self.file_again(db, hash);
                }
            }
        }
        true
    }

    /// What the expiry index of a database holds: each time at which a key is going to be looked
    /// at, with that key's entry if it still exists. It is for seeing how expiry works.
    pub fn expiry_index(&self, db: usize) -> impl Iterator<Item = (i64, Option<&Entry>)> {
        let Store { tables, deadlines, .. } = &self.stores[db];
        deadlines.timers.iter().map(|(time_ms, hash)| (time_ms, tables.follow(hash, &self.rules)))
    }

    /// For a timer whose key is not due yet, or is hidden. A stale one is dropped.
    fn file_again(&mut self, db: usize, hash: KeyHash) {
        let (store, now_ms) = (&mut self.stores[db], self.rules.now_ms);
        let entry = store.tables.follow(hash, &self.rules);
        if let Some(deadline_ms) = entry.and_then(Entry::deadline_ms) {
            let retry_ms = now_ms.saturating_add(HIDDEN_RETRY_MS);
            let time_ms = if deadline_ms >= now_ms { deadline_ms } else { retry_ms };
            store.deadlines.timers.file(hash, time_ms, now_ms);
        }
    }

    #[doc(alias = "expireIfNeeded")]
    #[inline]
    pub(crate) fn delete_if_expired(&mut self, db: usize, key: Key<'_>) {
        if self.stores[db].tables.find(key).is_some_and(|entry| self.rules.is_expired(entry)) {
            self.delete_expired(db, key.hash, |entry| entry.key() == key.bytes);
        }
    }

    /// Returns whether there was such an entry.
    fn delete_expired(
        &mut self,
        db: usize,
        hash: KeyHash,
        is_it: impl FnMut(&Entry) -> bool,
    ) -> bool {
        let Some(entry) = self.unlink(db, hash, is_it) else { return false };
        self.expired_count += 1;
        self.record.get_mut().note(db, entry.key(), Event::EXPIRED);
        self.reclaim(entry);
        true
    }

    /// Frees an entry that has expired or been evicted.
    pub(crate) fn reclaim(&mut self, entry: Entry) {
        self.reclaimed_bytes = self.reclaimed_bytes.wrapping_add(entry.memory_usage());
        self.disposal.dispose(entry);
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

    /// Does a little towards clearing the index of stale timers. Returns whether there was any to
    /// do.
    pub fn compact_deadlines(&mut self) -> bool {
        for Store { tables, deadlines, field_deadlines, newer, .. } in &mut self.stores {
            let mut step = deadlines.compact(tables, &self.rules, Entry::deadline_ms);
            if step == Compaction::NotNeeded {
                step = field_deadlines.compact(tables, &self.rules, Entry::first_field_deadline_ms);
            }
            if step == Compaction::NotNeeded {
                let index = &mut newer.receipt_deadlines;
                step = index.compact(tables, &self.rules, Entry::first_receipt_deadline_ms);
            }
            if step == Compaction::Finished {
                self.next_expiry_ms = self.next_expiry_ms.min(self.rules.now_ms);
            }
            if step != Compaction::NotNeeded {
                return true;
            }
        }
        false
    }
}

#[derive(PartialEq, Eq)]
enum Compaction {
    NotNeeded,
    Unfinished,
    Finished,
}

impl Deadlines {
    /// Takes one step of a rebuild, and starts one if it is due. `deadline_of` gives the deadline
    /// that this index follows.
    fn compact(
        &mut self,
        tables: &Tables,
        rules: &Rules,
        deadline_of: fn(&Entry) -> Option<i64>,
    ) -> Compaction {
        if self.count == 0 {
            *self = Self::default();
        } else if self.rebuild.is_none() && self.needs_rebuild(tables.len()) {
            self.rebuild = Some(Rebuild::default());
        }
        let Some(Rebuild { timers, cursor }) = &mut self.rebuild else {
            return Compaction::NotNeeded;
        };
        for _ in 0..REBUILD_STEP {
            *cursor = tables.scan(*cursor, |entry| {
                if let Some(deadline_ms) = deadline_of(entry) {
                    timers.file(rules.hash(entry.key()), deadline_ms, rules.now_ms);
                }
            });
            if *cursor == 0 {
                self.timers = mem::take(timers);
                self.rebuild = None;
                return Compaction::Finished;
            }
        }
        Compaction::Unfinished
    }
}
