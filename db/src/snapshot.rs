//! A snapshot without a fork: every key as it was at one instant, handed out while writes go on.
//!
//! Each entry has a *generation*, a small number, and so has its database. A snapshot begins by
//! advancing the database's, which makes all entries *stale* at once. When a scan reaches a stale
//! entry, or just before it changes if that comes first, the entry is handed out and gets the
//! current generation. A new entry has that from the start. So each key of that instant comes out
//! exactly once, and the snapshot never holds more than the data of that instant.
//!
//! A snapshot of some cluster slots makes all entries stale too, but scans and hands out only those of
//! its slots. The others get the current generation later, in spare time.
//!
//! A small value is handed out as a copy. A big one is [frozen](object::frozen), so that a write to
//! it costs only the part that it changes.

use std::mem;

use object::frozen::{Frozen, Meter};

use crate::entry::GENERATIONS;
use crate::keyspace::Store;
use crate::slots::Slots;
use crate::unchanged::OldDeadlines;
use crate::{Entry, Keyspace, slot_of};

/// How many buckets one step scans. Their cache misses overlap.
const STEP_BUCKETS: usize = 16;

/// A batch of the entries that have come out of a snapshot, in no order.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Parcel {
    /// Each with the number that its database had when the snapshot began.
    pub entries: Vec<(usize, Entry)>,
    /// The keys with big values, after [`Keyspace::begin_freezing_snapshot`].
    pub frozen: Vec<FrozenEntry>,
    /// About how many bytes they all hold, with the values that they share with the keyspace.
    pub bytes: usize,
    /// The part of that in `entries`.
    pub copied_bytes: usize,
    /// The part of that which writes have replaced since, so that only the snapshot keeps it alive.
    pub displaced_bytes: usize,
}

/// A key of a snapshot whose value is frozen.
#[derive(Debug)]
#[non_exhaustive]
pub struct FrozenEntry {
    /// The number that its database had when the snapshot began.
    pub db: usize,
    /// Its name, deadline and usage, with an empty string for a value.
    pub entry: Entry,
    /// Its value.
    pub value: Frozen,
}

/// What has come out of a snapshot and has not been taken.
#[derive(Debug, Default)]
pub(crate) struct Output {
    pub(crate) parcel: Parcel,
    /// Copies made for the running command, which may turn out not to change their values.
    pub(crate) unconfirmed: Vec<(usize, Entry)>,
    pub(crate) unconfirmed_bytes: usize,
    /// Counts what frozen values cost. Without one, a big value is shared whole.
    meter: Option<Meter>,
}

impl Output {
    /// Hands out `entry` as it is, and returns the bytes that were copied for that.
    #[inline]
    fn add(&mut self, db: usize, entry: &mut Entry, deadline_ms: Option<i64>) -> usize {
        let bytes = entry.memory_usage();
        self.parcel.bytes += bytes;
        if let Some((mut entry, value)) = self.meter.as_ref().and_then(|it| entry.freeze(it)) {
            entry.set_deadline_ms(deadline_ms);
            self.parcel.frozen.push(FrozenEntry { db, entry, value });
            return 0;
        }
        let mut copy = entry.share();
        if deadline_ms != copy.deadline_ms() {
            copy.set_deadline_ms(deadline_ms);
        }
        self.parcel.entries.push((db, copy));
        self.parcel.copied_bytes += bytes;
        bytes
    }

    /// Adds a copy that a write has displaced.
    pub(crate) fn confirm(&mut self, db: usize, copy: Entry) {
        let (bytes, parcel) = (copy.memory_usage(), &mut self.parcel);
        parcel.entries.push((db, copy));
        parcel.bytes += bytes;
        parcel.copied_bytes += bytes;
        parcel.displaced_bytes += bytes;
    }

    fn confirm_all(&mut self) {
        self.unconfirmed_bytes = 0;
        while let Some((db, copy)) = self.unconfirmed.pop() {
            self.confirm(db, copy);
        }
    }
}

/// How far a snapshot has come in one database. This stays with the keys when databases are swapped
/// or flushed.
#[derive(Debug, Default)]
pub(crate) struct Generations {
    pub(crate) current: u8,
    stale_count: usize,
    /// How many of them are to be handed out.
    wanted_count: usize,
    /// The slots that those are in, unless they are all wanted.
    only: Option<Slots>,
    /// How many earlier generations the stale entries may have among them.
    stale_generations: u8,
    cursor: u64,
    /// The number under which stale entries are handed out. After a cancel there is none, and they
    /// only get the current generation.
    pub(crate) saved_as: Option<usize>,
    pub(crate) old_deadlines: OldDeadlines,
}

impl Generations {
    /// Every entry passes through here before it is changed or removed.
    #[inline]
    pub(crate) fn before_change(&mut self, entry: &mut Entry, output: &mut Output) {
        if entry.generation() != self.current {
            self.displace(entry, output);
        }
    }

    pub(crate) fn has_stale(&self) -> bool {
        self.stale_count > 0
    }

    /// What a scan does with each entry.
    #[inline]
    pub(crate) fn hand_out_if_stale(&mut self, entry: &mut Entry, output: &mut Output) {
        if entry.generation() != self.current {
            self.refresh(entry, output);
        }
    }

    fn displace(&mut self, entry: &mut Entry, output: &mut Output) {
        let bytes = self.refresh(entry, output);
        let parcel = &mut output.parcel;
        if crate::unchanged::is_worth_taking_back(entry, bytes) {
            output.unconfirmed.extend(parcel.entries.pop());
            output.unconfirmed_bytes += bytes;
            parcel.bytes -= bytes;
            parcel.copied_bytes -= bytes;
        } else {
            parcel.displaced_bytes += bytes;
        }
    }

    /// Gives a stale entry the current generation, and hands it out. Returns the bytes that were
    /// copied.
    #[inline]
    fn refresh(&mut self, entry: &mut Entry, output: &mut Output) -> usize {
        entry.set_generation(self.current);
        self.stale_count -= 1;
        let Some(db) = self.saved_as else { return 0 };
        if self.only.as_ref().is_some_and(|only| !only.contains(slot_of(entry.key()).into())) {
            return 0;
        }
        self.wanted_count -= 1;
        let deadline_ms = self.old_deadlines.take(entry.key()).unwrap_or(entry.deadline_ms());
        output.add(db, entry, deadline_ms)
    }

    /// Makes an entry stale again, after its copy has been taken back from the snapshot.
    pub(crate) fn make_stale(&mut self, entry: &mut Entry) {
        entry.set_generation((self.current + GENERATIONS - 1) % GENERATIONS);
        self.stale_count += 1;
        self.wanted_count += 1;
    }
}

impl Store {
    /// Whether a snapshot still needs some of its keys.
    pub(crate) fn is_being_saved(&self) -> bool {
        self.generations.wanted_count > 0 && self.generations.saved_as.is_some()
    }

    fn begin_snapshot(&mut self, db: usize, only: Option<Slots>) {
        // Cancelled snapshots have left their generations behind, and the next must differ from
        // them all.
        while self.generations.stale_count > 0
            && self.generations.stale_generations == GENERATIONS - 1
        {
            self.scan_stale(&mut Output::default());
        }
        let left_behind =
            if self.generations.stale_count > 0 { self.generations.stale_generations } else { 0 };
        for dropped in &mut self.dropped {
            dropped.is_awaited = false;
        }
        self.generations = Generations {
            current: (self.generations.current + 1) % GENERATIONS,
            stale_count: self.tables.len(),
            wanted_count: only.as_ref().map_or(self.tables.len(), |it| it.count_in(&self.tables)),
            only,
            stale_generations: left_behind + 1,
            cursor: 0,
            saved_as: Some(db),
            old_deadlines: OldDeadlines::default(),
        };
    }

    fn scan_stale(&mut self, output: &mut Output) {
        if self.scan_dropped(output) {
            return;
        }
        let Self { tables, generations, .. } = self;
        tables.prefetch_scan(generations.cursor, STEP_BUCKETS);
        for _ in 0..STEP_BUCKETS {
            let slot = tables.index_at(generations.cursor);
            if generations.only.as_ref().is_some_and(|only| !only.contains(slot)) {
                generations.cursor = tables.skip_table(generations.cursor);
                continue;
            }
            generations.cursor = tables
                .scan_mut(generations.cursor, |entry| generations.hand_out_if_stale(entry, output));
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub(crate) output: Output,
    /// Databases that were flushed before the scan was through with them.
    pub(crate) flushed: Vec<Store>,
    /// It is a snapshot of some slots, which is through while other entries are still stale.
    is_partial: bool,
}

impl Keyspace {
    /// Begins a snapshot of all keys as they are now, and cancels any other. It takes no time.
    /// Each key comes out as an [`Entry`], which shares a big value with the keyspace. An edit of
    /// that value then copies all of it.
    #[doc(alias = "forkless")]
    pub fn begin_snapshot(&mut self) {
        self.cancel_snapshot();
        for (db, store) in self.stores.iter_mut().enumerate() {
            store.begin_snapshot(db, None);
        }
    }

    /// Like [`begin_snapshot`](Self::begin_snapshot), but a key with a big value comes out as a
    /// [`FrozenEntry`], and an edit copies only what it changes. `meter` counts those copies.
    pub fn begin_freezing_snapshot(&mut self, meter: Meter) {
        self.begin_snapshot();
        self.snapshot.output.meter = Some(meter);
    }

    /// Like [`begin_freezing_snapshot`](Self::begin_freezing_snapshot), for the keys of some cluster
    /// slots. After its end, go on calling [`advance_snapshot`](Self::advance_snapshot) in spare time.
    ///
    /// # Panics
    /// If the keyspace is not one [`with_slots`](Self::with_slots), or there is no such slot.
    pub fn begin_snapshot_of_slots(&mut self, slots: impl IntoIterator<Item = u16>, meter: Meter) {
        assert!(self.rules.has_slots, "the keyspace has no slots");
        self.cancel_snapshot();
        let slots = Slots::new(slots);
        for (db, store) in self.stores.iter_mut().enumerate() {
            store.begin_snapshot(db, Some(slots.clone()));
        }
        (self.snapshot.output.meter, self.snapshot.is_partial) = (Some(meter), true);
    }

    /// Whether so many snapshots have left entries stale that one of the next few would first have to
    /// visit them all. [`advance_snapshot`](Self::advance_snapshot) mends that in steps.
    pub fn is_short_of_generations(&self) -> bool {
        let mut all = self.stores.iter().map(|store| &store.generations);
        all.any(|it| it.has_stale() && it.stale_generations >= GENERATIONS / 2)
    }

    /// Adds about a hundred entries to the [`Parcel`], or after a cancel, prepares them for the
    /// next snapshot. Returns `false` if there was nothing left to do.
    pub fn advance_snapshot(&mut self) -> bool {
        let Snapshot { output, flushed, is_partial } = &mut self.snapshot;
        output.confirm_all();
        if let Some(done) = flushed.pop_if(|store| !store.is_being_saved()) {
            self.disposal.dispose_store(done);
            return true;
        }
        let mut stores = flushed.iter_mut().rev().chain(&mut self.stores);
        let has_work = |store: &&mut Store| match is_partial {
            true => store.is_being_saved(),
            false => store.generations.has_stale(),
        };
        let Some(store) = stores.find(has_work) else { return false };
        store.scan_stale(output);
        true
    }

    /// The entries that have come out and not been taken yet.
    pub fn parcel(&self) -> &Parcel {
        &self.snapshot.output.parcel
    }

    /// Takes the entries that have come out, to be written.
    pub fn take_parcel(&mut self) -> Parcel {
        self.snapshot.output.confirm_all();
        mem::take(&mut self.snapshot.output.parcel)
    }

    /// About how many bytes the snapshot keeps alive outside its [`Parcel`]s and its meter:
    /// databases that were flushed, the old deadlines of keys that it has not reached, and the
    /// copies that the running command has made.
    pub fn bytes_held_for_snapshot(&self) -> usize {
        let flushed = &self.snapshot.flushed;
        let stores = self.stores.iter().chain(flushed);
        let deadlines: usize = stores.map(|store| store.generations.old_deadlines.bytes()).sum();
        let databases: usize = flushed.iter().map(Store::estimated_bytes).sum();
        databases + deadlines + self.snapshot.output.unconfirmed_bytes
    }

    /// Ends a snapshot. If it was not whole, go on calling [`advance_snapshot`](Self::advance_snapshot)
    /// in spare time, or after several such cancels a new snapshot has to do that work first.
    pub fn cancel_snapshot(&mut self) {
        for Store { generations, .. } in &mut self.stores {
            (generations.saved_as, generations.only) = (None, None);
            let old_deadlines = mem::take(&mut generations.old_deadlines);
            let bytes = old_deadlines.bytes();
            if bytes > 0 {
                self.disposal.hand_over(old_deadlines, 0, bytes);
            }
        }
        let Snapshot { output: Output { parcel, .. }, flushed, .. } = mem::take(&mut self.snapshot);
        for store in flushed {
            self.disposal.dispose_store(store);
        }
        if parcel.bytes > 0 {
            let bytes = parcel.displaced_bytes;
            self.disposal.hand_over(parcel, 0, bytes);
        }
    }
}
