//! Finding out how many bytes a flushed database holds, while it waits for a snapshot or to be freed.
//!
//! Those bytes do not count towards `maxmemory`. A sample can miss the one key that has most of them,
//! so every entry of a database that a snapshot keeps is counted, in steps.

use crate::dropping::Dropped;
use crate::keyspace::Store;
use crate::{Entry, Keyspace};

const STEP_BUCKETS: usize = 16;
/// The size of the entries that have not been counted is estimated from this many.
const SAMPLE_LEN: usize = 16;

/// How far the count has come. The database no longer changes, so a scan meets each entry once.
#[derive(Debug, Default)]
pub(crate) struct Weighing {
    cursor: u64,
    entry_count: usize,
    bytes: usize,
}

impl Store {
    fn unweighed_count(&self) -> usize {
        self.tables.len().saturating_sub(self.weighing.entry_count)
    }

    /// Takes one step, and returns `false` if there was nothing left to do.
    pub(crate) fn weigh_some(&mut self) -> bool {
        if self.unweighed_count() == 0 {
            return false;
        }
        let Self { tables, weighing, .. } = self;
        if weighing.cursor == 0 {
            weighing.bytes = tables.memory_usage();
        }
        tables.prefetch_scan(weighing.cursor, STEP_BUCKETS);
        for _ in 0..STEP_BUCKETS {
            weighing.cursor = tables.scan(weighing.cursor, |entry| {
                weighing.entry_count += 1;
                weighing.bytes += entry.memory_usage();
            });
            if weighing.cursor == 0 {
                weighing.entry_count = tables.len();
                break;
            }
        }
        true
    }

    pub(crate) fn estimated_bytes(&self) -> usize {
        let sample_len = self.unweighed_count().min(SAMPLE_LEN);
        let sample = self.tables.all().iter().flatten().take(sample_len).map(Entry::memory_usage);
        let unweighed_bytes = sample.sum::<usize>() / sample_len.max(1) * self.unweighed_count();
        let dropped_bytes: usize = self.dropped.iter().map(Dropped::estimated_bytes).sum();
        self.weighing.bytes + unweighed_bytes + dropped_bytes
    }
}

impl Keyspace {
    /// Takes one step towards the true [`bytes_held_for_snapshot`](Self::bytes_held_for_snapshot)
    /// after a [`flush_in_background`](Self::flush_in_background). Returns `false` if there was
    /// nothing left to do.
    pub fn weigh_flushed_databases(&mut self) -> bool {
        self.snapshot.flushed.iter_mut().any(Store::weigh_some)
    }
}
