//! A snapshot without a fork: every key as it was at one instant, handed out while writes go on.
//!
//! Each entry has a stamp, and so has its database. A snapshot begins by changing the database's,
//! which makes all entries *stale* at once. A stale entry is copied out and stamped when a scan
//! reaches it, or just before it changes if that comes first. New entries are born stamped. So each
//! key of that instant comes out exactly once, and no writer waits.

use std::mem;

use dict::Element;

use crate::entry::STAMPS;
use crate::keyspace::Store;
use crate::{Entry, Keyspace};

/// How many buckets one step scans. Their cache misses overlap.
const STEP_BUCKETS: usize = 16;

/// Entries of a snapshot, in no order.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Parcel {
    /// Each with the number that its database had when the snapshot began.
    pub entries: Vec<(usize, Entry)>,
    /// About how many bytes they hold, with the values that they share with the keyspace.
    pub bytes: usize,
    /// The part of that which a write has displaced, and which only the snapshot keeps alive.
    #[doc(hidden)] // No part of the API: the server tunes itself by it.
    pub displaced_bytes: usize,
}

impl Parcel {
    /// Returns the entry's bytes.
    #[inline]
    fn add(&mut self, db: usize, entry: &mut Entry) -> usize {
        let bytes = entry.memory_usage();
        self.entries.push((db, entry.share()));
        self.bytes += bytes;
        bytes
    }
}

/// One database's part in a snapshot. It stays with the keys when databases are swapped or flushed.
#[derive(Debug, Default)]
pub(crate) struct Stamps {
    pub(crate) current: u8,
    stale_count: usize,
    /// How many earlier stamps the stale entries may have among them.
    stale_stamps: u8,
    cursor: u64,
    /// The number under which stale entries are handed out. After a cancel they are only stamped.
    saved_as: Option<usize>,
}

impl Stamps {
    /// The door: every entry passes through here before it is changed or removed.
    #[inline]
    pub(crate) fn before_change(&mut self, entry: &mut Entry, parcel: &mut Parcel) {
        if entry.stamp() != self.current {
            parcel.displaced_bytes += self.refresh(entry, parcel);
        }
    }

    /// Returns the bytes that were handed out.
    fn refresh(&mut self, entry: &mut Entry, parcel: &mut Parcel) -> usize {
        entry.set_stamp(self.current);
        self.stale_count -= 1;
        self.saved_as.map_or(0, |db| parcel.add(db, entry))
    }
}

impl Store {
    /// Whether a snapshot still needs some of its keys.
    pub(crate) fn is_being_saved(&self) -> bool {
        self.stamps.stale_count > 0 && self.stamps.saved_as.is_some()
    }

    fn begin_snapshot(&mut self, db: usize) {
        // Cancelled snapshots have left their stamps behind, and the next must differ from them all.
        while self.stamps.stale_count > 0 && self.stamps.stale_stamps == STAMPS - 1 {
            self.scan_stale(&mut Parcel::default());
        }
        let left_behind = if self.stamps.stale_count > 0 { self.stamps.stale_stamps } else { 0 };
        self.stamps = Stamps {
            current: (self.stamps.current + 1) % STAMPS,
            stale_count: self.tables.len(),
            stale_stamps: left_behind + 1,
            cursor: 0,
            saved_as: Some(db),
        };
    }

    fn scan_stale(&mut self, parcel: &mut Parcel) {
        let Self { tables, stamps, .. } = self;
        (0..STEP_BUCKETS).fold(stamps.cursor, |cursor, _| tables.scan(cursor, Entry::prefetch));
        for _ in 0..STEP_BUCKETS {
            stamps.cursor = tables.scan_mut(stamps.cursor, |entry| {
                if entry.stamp() != stamps.current {
                    stamps.refresh(entry, parcel);
                }
            });
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub(crate) parcel: Parcel,
    /// Databases that were flushed before the scan was through with them.
    pub(crate) flushed: Vec<Store>,
}

impl Keyspace {
    /// Begins a snapshot of all keys as they are now, and cancels any other. It takes no time.
    pub fn begin_snapshot(&mut self) {
        self.cancel_snapshot();
        self.stores.iter_mut().enumerate().for_each(|(db, store)| store.begin_snapshot(db));
    }

    /// Adds about a hundred entries to the parcel, or after a cancel, stamps them for the next
    /// snapshot. Returns `false` if there was nothing left to do.
    pub fn advance_snapshot(&mut self) -> bool {
        let Snapshot { parcel, flushed } = &mut self.snapshot;
        if let Some(done) = flushed.pop_if(|store| !store.is_being_saved()) {
            self.disposal.dispose_store(done);
            return true;
        }
        let mut stores = flushed.iter_mut().rev().chain(&mut self.stores);
        let unfinished = stores.find(|store| store.stamps.stale_count > 0);
        unfinished.map(|store| store.scan_stale(parcel)).is_some()
    }

    /// The entries that have come out and not been taken yet.
    pub fn parcel(&self) -> &Parcel {
        &self.snapshot.parcel
    }

    /// Takes them.
    pub fn take_parcel(&mut self) -> Parcel {
        mem::take(&mut self.snapshot.parcel)
    }

    /// About how many bytes of flushed databases the snapshot keeps alive.
    #[doc(hidden)] // No part of the API: the server tunes itself by it.
    pub fn flushed_bytes_held(&self) -> usize {
        self.snapshot.flushed.iter().map(Store::estimated_bytes).sum()
    }

    /// Ends a snapshot. If it was not whole, go on calling [`advance_snapshot`](Self::advance_snapshot)
    /// in spare time, or after several such cancels a new snapshot has to do that work first.
    pub fn cancel_snapshot(&mut self) {
        self.stores.iter_mut().for_each(|store| store.stamps.saved_as = None);
        let Snapshot { parcel, flushed } = mem::take(&mut self.snapshot);
        flushed.into_iter().for_each(|store| self.disposal.dispose_store(store));
        if !parcel.entries.is_empty() {
            self.disposal.hand_over(parcel.entries, 0, parcel.displaced_bytes);
        }
    }
}
