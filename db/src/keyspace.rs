//! All the databases, and what they share: the time, the policies and the record.

use std::cell::{Cell, RefCell};
use std::mem;

use dict::Seed;

use crate::deadlines::Deadlines;
use crate::dropping::Dropped;
use crate::eviction::Pool;
use crate::newer::Newer;
use crate::record::Record;
use crate::sizes::Sizes;
use crate::slots::Slots;
use crate::snapshot::{Generations, Snapshot};
use crate::tables::Tables;
use crate::weighing::Weighing;
use crate::{
    Changes, Database, Disposal, Entry, Interest, Key, KeyHash, SLOTS, UsageMeasure, slot_of,
};

/// What becomes of a key whose deadline has passed.
#[doc(alias = "keyIsExpired")]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Expired {
    /// It is deleted, as on a primary.
    #[default]
    Delete,
    /// Reads do not see it, but only a write deletes it. A replica waits for its primary's `DEL`,
    /// so that the two stay equal even when their clocks disagree.
    Hide,
    /// It is treated as alive, as when the AOF or a primary's stream is replayed.
    Keep,
}

/// Counts since the start or the last [`Keyspace::reset_counters`].
#[doc(alias("stat_keyspace_hits", "stat_keyspace_misses"))]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Reads that found their key.
    pub hits: u64,
    /// Reads that did not.
    pub misses: u64,
    /// Keys deleted because their deadline had passed.
    pub expired: u64,
    /// Fields of hashes deleted because theirs had.
    pub expired_fields: u64,
    /// Those of the expired keys that [`Keyspace::expire_due`] deleted, before any command met them.
    pub expired_actively: u64,
    /// The same for fields.
    pub expired_fields_actively: u64,
    /// Keys deleted to free memory.
    pub evicted: u64,
}

/// What [`Keyspace::overhead_bytes`] gives, and `MEMORY STATS` shows for each database.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Overhead {
    /// The bytes of the tables that hold the keys.
    pub tables: usize,
    /// The bytes of the index that says when keys and fields expire.
    pub expiry_index: usize,
}

/// The contents of one database.
#[derive(Debug)]
pub(crate) struct Store {
    pub(crate) tables: Tables,
    pub(crate) deadlines: Deadlines,
    /// The first field deadline of each hash that has any.
    pub(crate) field_deadlines: Deadlines,
    pub(crate) newer: Newer,
    pub(crate) sizes: Sizes,
    pub(crate) generations: Generations,
    pub(crate) weighing: Weighing,
    /// The tables of flushed slots, whose deadlines and generations are still counted.
    pub(crate) dropped: Vec<Dropped>,
}

/// The rules by which entries are found and used.
#[derive(Debug, Clone)]
pub(crate) struct Rules {
    seed: Seed,
    pub(crate) has_slots: bool,
    pub(crate) hidden: Option<Slots>,
    pub(crate) now_ms: i64,
    pub(crate) expired: Expired,
    pub(crate) measure: UsageMeasure,
    /// Whether reads and writes count as uses.
    touching: bool,
    /// Whether reads do, while writes do.
    counts_reads: bool,
    pub(crate) counts_memory: bool,
    /// The state of the generator that LFU draws from.
    random_state: Cell<u64>,
}

impl Rules {
    #[inline]
    pub(crate) fn hash(&self, key: &[u8]) -> KeyHash {
        KeyHash::new(self.seed.hash_bytes(key), if self.has_slots { slot_of(key) } else { 0 })
    }

    #[inline]
    pub(crate) fn hashed<'a>(&self, key: Key<'a>) -> Key<'a> {
        debug_assert!(!key.hash.is_known() || key.hash == self.hash(key.bytes));
        if key.hash.is_known() { key } else { Key::with_hash(key.bytes, self.hash(key.bytes)) }
    }

    #[inline]
    pub(crate) fn is_expired(&self, entry: &Entry) -> bool {
        entry
            .deadline_ms()
            .is_some_and(|deadline| deadline < self.now_ms && self.expired != Expired::Keep)
    }

    #[inline]
    pub(crate) fn touch(&self, entry: &Entry) {
        if self.touching {
            entry.set_usage(self.measure.used(entry.usage(), self.now_ms, || self.next_random()));
        }
    }

    #[inline]
    pub(crate) fn touch_for_read(&self, entry: &Entry) {
        if self.counts_reads {
            self.touch(entry);
        }
    }

    /// A linear congruential step, which is random enough to count uses with.
    fn next_random(&self) -> u64 {
        self.random_state
            .update(|state| state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
        self.random_state.get() >> 32
    }
}

/// A server's numbered databases.
///
/// A method that takes a database's number panics if there is no such database. A keyspace can move
/// to another thread but not be shared with one, since reads count hits and uses.
#[doc(alias = "dbnum")]
#[derive(Debug)]
pub struct Keyspace {
    pub(crate) stores: Box<[Store]>,
    pub(crate) rules: Rules,
    pub(crate) record: RefCell<Record>,
    pub(crate) hits: Cell<u64>,
    pub(crate) misses: Cell<u64>,
    pub(crate) expired_count: u64,
    pub(crate) expired_field_count: u64,
    pub(crate) actively_expired_count: u64,
    pub(crate) actively_expired_field_count: u64,
    pub(crate) evicted_count: u64,
    /// The bytes of all the keys that have expired or been evicted. It wraps.
    pub(crate) reclaimed_bytes: usize,
    /// No timer of any database fires before this time.
    pub(crate) next_expiry_ms: i64,
    pub(crate) disposal: Disposal,
    pub(crate) pool: Pool,
    pub(crate) snapshot: Snapshot,
}

impl Keyspace {
    /// `databases` empty databases, at time 0.
    pub fn new(databases: usize, seed: Seed) -> Self {
        Self::build(databases, seed, false)
    }

    /// One empty database with a table for each cluster slot.
    pub fn with_slots(seed: Seed) -> Self {
        Self::build(1, seed, true)
    }

    /// `databases` such databases. Each takes 2 MB while it is empty.
    pub fn with_slots_in(databases: usize, seed: Seed) -> Self {
        Self::build(databases, seed, true)
    }

    fn build(databases: usize, seed: Seed, has_slots: bool) -> Self {
        let (expired, measure, random_state) =
            (Expired::Delete, UsageMeasure::Recency, seed.hash_bytes(b"dice").into());
        let rules = Rules {
            seed,
            has_slots,
            hidden: None,
            now_ms: 0,
            expired,
            measure,
            touching: true,
            counts_reads: true,
            counts_memory: false,
            random_state,
        };
        Self {
            stores: (0..databases).map(|_| empty_store(&rules)).collect(),
            rules,
            record: RefCell::default(),
            hits: Cell::new(0),
            misses: Cell::new(0),
            expired_count: 0,
            expired_field_count: 0,
            actively_expired_count: 0,
            actively_expired_field_count: 0,
            evicted_count: 0,
            reclaimed_bytes: 0,
            next_expiry_ms: i64::MAX,
            disposal: Disposal::default(),
            pool: Pool::default(),
            snapshot: Snapshot::default(),
        }
    }

    /// An empty keyspace of the same shape, time and seed, to load into and then swap in.
    pub fn empty_like(&self) -> Self {
        let mut empty = Self::build(self.database_count(), self.rules.seed, self.rules.has_slots);
        empty.set_counts_memory(self.rules.counts_memory);
        let random_state = self.rules.random_state.clone();
        empty.rules = Rules { random_state, hidden: None, ..self.rules };
        empty
    }

    /// Exchanges all keys with a keyspace from [`empty_like`](Self::empty_like). A database that a
    /// snapshot still needs stays with the snapshot, and `other` gets an empty one for it.
    ///
    /// # Panics
    /// If `other` has another seed or shape.
    pub fn swap_contents(&mut self, other: &mut Self) {
        assert!(
            self.rules.seed == other.rules.seed && self.database_count() == other.database_count()
        );
        assert_eq!(self.rules.has_slots, other.rules.has_slots);
        for db in 0..self.database_count() {
            if self.stores[db].is_being_saved() {
                self.flush_in_background(db);
            }
            self.record.get_mut().note_database_changed(db);
            other.record.get_mut().note_database_changed(db);
        }
        mem::swap(&mut self.stores, &mut other.stores);
        mem::swap(&mut self.next_expiry_ms, &mut other.next_expiry_ms);
    }

    /// The number of databases.
    #[inline]
    pub fn database_count(&self) -> usize {
        self.stores.len()
    }

    /// The database `index`, which must exist.
    #[doc(alias = "selectDb")]
    #[inline]
    pub fn select(&mut self, index: usize) -> Database<'_> {
        Database { keyspace: self, index }
    }

    /// The number of keys in a database, expired ones included.
    pub fn key_count(&self, db: usize) -> usize {
        self.stores[db].tables.len()
    }

    /// How many of them have a deadline.
    pub fn deadline_count(&self, db: usize) -> usize {
        self.stores[db].deadlines.count
    }

    /// The mean time that those have left.
    pub fn average_ttl_ms(&self, db: usize) -> u64 {
        self.stores[db].deadlines.average_ttl_ms(self.rules.now_ms)
    }

    /// Every entry of a database, expired or not.
    pub fn entries(&self, db: usize) -> impl Iterator<Item = &Entry> {
        self.tables(db).iter().flatten()
    }

    /// The entries of one cluster slot in database 0, expired or not.
    ///
    /// # Panics
    /// If the keyspace is not one [`with_slots`](Self::with_slots), or there is no such slot.
    #[doc(alias("slots_to_keys", "getKeysInSlot"))]
    pub fn entries_in_slot(&self, slot: u16) -> impl ExactSizeIterator<Item = &Entry> {
        assert!(self.rules.has_slots, "the keyspace has no slots");
        self.tables(0)[usize::from(slot)].iter()
    }

    /// The tables that hold a database's entries: one, or one for each cluster slot.
    pub fn tables(&self, db: usize) -> &[dict::Table<Entry>] {
        self.stores[db].tables.all()
    }

    /// The entry for `key`, expired or not. This is no use of it, and is not counted.
    #[inline]
    pub fn find(&self, db: usize, key: Key<'_>) -> Option<&Entry> {
        self.stores[db].tables.find(self.rules.hashed(key))
    }

    /// About how many bytes a database's entries and their values take. It visits them all, where a
    /// [`Cache`](crate::Cache) keeps a running total.
    pub fn entry_bytes(&self, db: usize) -> usize {
        self.entries(db).map(Entry::memory_usage).sum()
    }

    /// About how many bytes a database spends beside its entries.
    pub fn overhead_bytes(&self, db: usize) -> Overhead {
        let Store { tables, deadlines, field_deadlines, newer, .. } = &self.stores[db];
        let indexes = [deadlines, field_deadlines, &newer.receipt_deadlines];
        Overhead {
            tables: tables.memory_usage(),
            expiry_index: indexes.iter().map(|index| index.timers.memory_usage()).sum(),
        }
    }

    /// The time, in Unix milliseconds. It stands still unless it is set.
    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.rules.now_ms
    }

    /// Sets the time.
    #[inline]
    pub fn set_now_ms(&mut self, now_ms: i64) {
        self.rules.now_ms = now_ms;
    }

    /// What becomes of expired keys.
    #[inline]
    pub fn expired(&self) -> Expired {
        self.rules.expired
    }

    /// Sets that, and returns what it was.
    #[inline]
    pub fn set_expired(&mut self, expired: Expired) -> Expired {
        mem::replace(&mut self.rules.expired, expired)
    }

    /// What entries remember of their use.
    pub fn usage_measure(&self) -> UsageMeasure {
        self.rules.measure
    }

    /// Sets that. Entries adjust as they are used.
    pub fn set_usage_measure(&mut self, measure: UsageMeasure) {
        self.rules.measure = measure;
    }

    /// Sets whether reads count as uses, as they do at first. If only writes do, LRU evicts the keys
    /// that were least recently modified.
    pub fn set_counts_reads(&mut self, counts_reads: bool) {
        self.rules.counts_reads = counts_reads;
    }

    /// Sets whether reads and writes count as uses, and returns whether they did.
    #[inline]
    pub fn set_touching(&mut self, touching: bool) -> bool {
        mem::replace(&mut self.rules.touching, touching)
    }

    /// Puts off the resizing of the tables of keys, or allows it again. While a forked child shares
    /// their pages, a rehash would copy them all.
    pub fn hold_resizing(&mut self, held: bool) {
        for table in self.stores.iter_mut().flat_map(|store| store.tables.all_mut()) {
            table.hold_resizing(held);
        }
    }

    /// Sets how much is recorded from now on.
    #[inline]
    pub fn set_interest(&mut self, interest: Interest) {
        self.record.get_mut().interest = interest;
    }

    /// Whether [`take_changes`](Self::take_changes) would give any.
    #[inline]
    pub fn has_changes(&self) -> bool {
        !self.record.borrow().changes.is_empty()
    }

    /// Replaces the contents of `changes` with those recorded since the last call.
    pub fn take_changes(&mut self, changes: &mut Changes) {
        changes.clear();
        mem::swap(changes, &mut self.record.get_mut().changes);
    }

    /// The number of changes that commands have ever made. Expiry and eviction do not count.
    #[inline]
    pub fn dirty(&self) -> u64 {
        self.record.borrow().dirty
    }

    /// Adds to [`dirty`](Self::dirty), for changes to what is saved beside the keys, such as
    /// functions.
    #[inline]
    pub fn add_dirty(&mut self, changes: usize) {
        self.record.get_mut().dirty += changes as u64;
    }

    /// The counts of hits, misses and removals.
    pub fn counters(&self) -> Counters {
        Counters {
            hits: self.hits.get(),
            misses: self.misses.get(),
            expired: self.expired_count,
            expired_fields: self.expired_field_count,
            expired_actively: self.actively_expired_count,
            expired_fields_actively: self.actively_expired_field_count,
            evicted: self.evicted_count,
        }
    }

    /// Sets them to zero.
    pub fn reset_counters(&mut self) {
        (self.hits, self.misses, self.expired_count, self.evicted_count) = Default::default();
        self.expired_field_count = 0;
        (self.actively_expired_count, self.actively_expired_field_count) = (0, 0);
        self.disposal.reset_count();
    }

    /// The thread that frees big values.
    pub fn disposal(&self) -> &Disposal {
        &self.disposal
    }

    /// The same, to [give it](Disposal::hand_over) something else to free.
    pub fn disposal_mut(&mut self) -> &mut Disposal {
        &mut self.disposal
    }

    /// Empties a database, and returns how many keys it had. They do not count as changes, and the
    /// record gets only [`Event::DATABASE_CHANGED`](crate::Event::DATABASE_CHANGED).
    pub fn flush(&mut self, db: usize) -> usize {
        let keys = self.key_count(db);
        if self.detach(db).is_none() {
            // A snapshot keeps the keys. Counting their bytes takes less time than freeing them
            // would.
            let kept = self.snapshot.flushed.last_mut().expect("a snapshot has it");
            while kept.weigh_some() {}
        }
        keys
    }

    /// Like [`flush`](Self::flush), but the keys are freed on a helper thread.
    pub fn flush_in_background(&mut self, db: usize) -> usize {
        let keys = self.key_count(db);
        if let Some(store) = self.detach(db) {
            self.disposal.dispose_store(store);
        }
        keys
    }

    /// Empties a database, and returns its contents unless a snapshot still needs them.
    fn detach(&mut self, db: usize) -> Option<Store> {
        self.record.get_mut().note_database_changed(db);
        let store = mem::replace(&mut self.stores[db], empty_store(&self.rules));
        if store.is_being_saved() {
            self.snapshot.flushed.push(store);
            return None;
        }
        Some(store)
    }

    /// Exchanges the contents of two databases. The record gets only
    /// [`Event::DATABASE_CHANGED`](crate::Event::DATABASE_CHANGED) for each.
    pub fn swap(&mut self, first: usize, second: usize) {
        self.stores.swap(first, second);
        self.record.get_mut().note_database_changed(first);
        self.record.get_mut().note_database_changed(second);
    }

    /// All the upkeep in one call. It sets the time, [settles](Self::settle), deletes what is due,
    /// clears the expiry index of stale timers, frees flushed slots, and takes a step of any rehash.
    ///
    /// It takes as long as there is work. A server that must never pause calls those steps itself.
    pub fn maintain(&mut self, now_ms: i64) {
        self.set_now_ms(now_ms);
        self.settle();
        while self.release_flushed_slots() {}
        while self.compact_deadlines() {}
        while self.expire_due() {}
        while self.expire_receipts(now_ms) {}
        self.rehash();
    }

    /// Does some tens of microseconds of rehashing. Returns whether there was any to do.
    pub fn rehash(&mut self) -> bool {
        self.stores.iter_mut().any(|store| store.tables.rehash(64))
    }
}

fn empty_store(rules: &Rules) -> Store {
    let tables = Tables::new(if rules.has_slots { SLOTS } else { 1 }, rules.seed);
    Store {
        tables,
        deadlines: Deadlines::default(),
        field_deadlines: Deadlines::default(),
        newer: Newer::default(),
        sizes: Sizes::new(rules.counts_memory),
        weighing: Weighing::default(),
        generations: Generations::default(),
        dropped: Vec::new(),
    }
}
