//! How much memory the keys of each slot take, for `CLUSTER SLOT-STATS`.
//!
//! A value's memory also changes without a write, so it is not kept up to date by the commands. A
//! request weighs as many keys as it can without a pause. For the other slots it gets the figures of
//! a sweep, which the cron carries on.

use cluster::SLOTS;
use db::Keyspace;

/// How many keys a request, or a step of the sweep, weighs. That takes about half a millisecond.
const KEYS_AT_ONCE: usize = 5000;

/// A slot that is being weighed.
#[derive(Debug, Default)]
struct Weighing {
    slot: u16,
    db: usize,
    cursor: u64,
    bytes: u64,
}

impl Weighing {
    /// Goes on until `keys_left` is used up. Returns whether the slot is done.
    fn advance(&mut self, keyspace: &Keyspace, keys_left: &mut usize) -> bool {
        while self.db < keyspace.database_count() && *keys_left > 0 {
            self.cursor = keyspace.scan_slot(self.db, self.slot, self.cursor, |entry| {
                self.bytes += (entry.memory_usage() + size_of::<usize>()) as u64;
                *keys_left = keys_left.saturating_sub(1);
            });
            self.db += usize::from(self.cursor == 0);
        }
        self.db == keyspace.database_count()
    }
}

#[derive(Debug, Default)]
pub(crate) struct SlotMemory {
    /// What the sweep last found. It is empty until the sweep begins.
    swept: Vec<u64>,
    sweep: Weighing,
}

impl SlotMemory {
    pub(crate) fn sweep(&mut self, keyspace: &Keyspace) {
        self.swept.resize(SLOTS, 0);
        let mut keys_left = KEYS_AT_ONCE;
        // So a node with few keys does little, too.
        for _ in 0..SLOTS / 16 {
            if !self.sweep.advance(keyspace, &mut keys_left) {
                return;
            }
            self.swept[usize::from(self.sweep.slot)] = self.sweep.bytes;
            self.sweep =
                Weighing { slot: (self.sweep.slot + 1) % SLOTS as u16, ..Weighing::default() };
        }
    }

    /// The bytes of each of `slots`.
    pub(crate) fn weigh(&self, keyspace: &Keyspace, slots: &[u16]) -> Vec<u64> {
        let mut keys_left = KEYS_AT_ONCE;
        let weigh = |&slot: &u16| {
            let (len, mut weighing) =
                (keyspace.slot_len(slot), Weighing { slot, ..Weighing::default() });
            if len == 0 || len < keys_left && weighing.advance(keyspace, &mut keys_left) {
                return weighing.bytes;
            }
            self.swept.get(usize::from(slot)).copied().unwrap_or(0)
        };
        slots.iter().map(weigh).collect()
    }
}
