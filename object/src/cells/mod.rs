//! The table behind a big hash or set: each element is one allocation with a key and a value.
//! A set's values are empty.

pub(crate) mod frozen;

use std::collections::HashSet;
use std::mem;

use dict::{Element, Seed, Table};
use sds::Cell;

use crate::frozen::freezable::Freezable;
use crate::picks;
use crate::relocation::ShouldMove;
use crate::weighed::Weighed;

/// The most elements that a caller's estimate can reserve room for, since it may come from a file.
const CAPACITY_MAX: usize = 1 << 24;

#[derive(Debug, Clone)]
pub(crate) struct Pair(Cell);

impl Pair {
    #[inline]
    pub(crate) fn key(&self) -> &[u8] {
        self.0.key()
    }

    #[inline]
    pub(crate) fn value(&self) -> &[u8] {
        self.0.value()
    }
}

impl Element for Pair {
    #[inline]
    fn hash(&self, seed: &Seed) -> u64 {
        seed.hash_bytes(self.key())
    }

    #[inline]
    fn prefetch(&self) {
        dict::prefetch(self.0.as_ptr().address());
    }
}

#[derive(Clone)]
pub(crate) struct Cells(Freezable<Weighed<Table<Pair>>>);

impl Cells {
    pub(crate) fn with_capacity(capacity: usize, seed: Seed) -> Self {
        let table = Table::with_capacity_and_seed(capacity.min(CAPACITY_MAX), seed);
        Self(Freezable::new(Weighed::empty(table)))
    }

    #[inline]
    pub(crate) fn table(&self) -> &Table<Pair> {
        &self.0
    }

    #[inline]
    pub(crate) fn hash(&self, key: &[u8]) -> u64 {
        self.0.seed().hash_bytes(key)
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.get_hashed(self.hash(key), key)
    }

    #[inline]
    pub(crate) fn get_hashed(&self, hash: u64, key: &[u8]) -> Option<&[u8]> {
        self.0.find(hash, |pair| pair.key() == key).map(Pair::value)
    }

    /// Says whether `key` is new.
    #[inline]
    pub(crate) fn insert(&mut self, key: &[u8], value: &[u8]) -> bool {
        self.insert_hashed(self.hash(key), key, value)
    }

    #[inline]
    pub(crate) fn insert_hashed(&mut self, hash: u64, key: &[u8], value: &[u8]) -> bool {
        self.0.edit(|Weighed { parts: table, bytes }, past| {
            let Some(pair) = table.find_mut(hash, |pair| pair.key() == key) else {
                let pair = table.insert_unique(hash, Pair(Cell::new((), key, value)));
                *bytes += pair.0.allocation_size();
                if let Some(past) = past {
                    past.note_arrival(hash, pair);
                }
                return true;
            };
            *bytes -= pair.0.allocation_size();
            match past {
                None if pair.value().len() == value.len() => {
                    pair.0.value_mut().copy_from_slice(value);
                }
                None => pair.0 = Cell::new((), key, value),
                Some(_) if pair.value() == value => {}
                Some(past) => {
                    let old = mem::replace(pair, Pair(Cell::new((), key, value)));
                    past.note_arrival(hash, pair);
                    past.note_leaving(hash, old);
                }
            }
            *bytes += pair.0.allocation_size();
            false
        })
    }

    #[inline]
    pub(crate) fn remove(&mut self, key: &[u8]) -> bool {
        self.remove_by(self.hash(key), |pair| pair.key() == key)
    }

    #[inline]
    pub(crate) fn remove_by(&mut self, hash: u64, is_it: impl FnMut(&Pair) -> bool) -> bool {
        self.0.edit(|Weighed { parts: table, bytes }, past| {
            let Some(pair) = table.remove(hash, is_it) else { return false };
            *bytes -= pair.0.allocation_size();
            if let Some(past) = past {
                past.note_leaving(hash, pair);
            }
            true
        })
    }

    /// Removes a random element, and returns what `take` makes of it.
    pub(crate) fn pop_random<R>(
        &mut self,
        below: impl FnMut(usize) -> usize,
        take: impl FnOnce(&Pair) -> R,
    ) -> Option<R> {
        let chosen = self.0.random(below)?;
        let (hash, address) = (self.hash(chosen.key()), chosen.0.as_ptr().address());
        let taken = take(chosen);
        self.remove_by(hash, |pair| pair.0.as_ptr().address() == address);
        Some(taken)
    }

    /// `count` different elements, or all if there are fewer.
    pub(crate) fn random_distinct(
        &self,
        count: usize,
        mut below: impl FnMut(usize) -> usize,
    ) -> Vec<&Pair> {
        // Draws repeat themselves ever more often as the sample nears the whole.
        if count > self.0.len() / 8 {
            return picks::distinct(self.0.iter(), self.0.len(), count, &mut below);
        }
        let mut seen = HashSet::with_capacity(count);
        let draws = std::iter::from_fn(|| self.0.random(&mut below));
        draws.filter(|pair| seen.insert(pair.0.as_ptr().address())).take(count).collect()
    }

    /// The elements whose keys `subset` lacks. All its keys must be here too.
    ///
    /// Under one seed, two scans go through the hashes in the same order. Where both have counted
    /// alike, nothing is lacking, so only the buckets are read and hardly any element.
    pub(crate) fn beyond(&self, subset: &Self) -> Vec<&Pair> {
        let last_scanned = |cursor: u64| cursor.reverse_bits().wrapping_sub(1);
        let is_in_step = self.0.seed() == subset.0.seed();
        let (mut found, mut stretch, mut cursor) = (Vec::new(), Vec::new(), 0);
        while found.len() + subset.0.len() < self.0.len() {
            // The tables may differ in size, so a stretch goes on until both cursors meet.
            let mut subset_len = 0;
            let mut subset_cursor = subset.0.scan(cursor, |_| subset_len += 1);
            cursor = self.0.scan(cursor, |pair| stretch.push(pair));
            while cursor != subset_cursor {
                if last_scanned(cursor) < last_scanned(subset_cursor) {
                    cursor = self.0.scan(cursor, |pair| stretch.push(pair));
                } else {
                    subset_cursor = subset.0.scan(subset_cursor, |_| subset_len += 1);
                }
            }
            if !is_in_step || stretch.len() != subset_len {
                found.extend(stretch.iter().filter(|pair| subset.get(pair.key()).is_none()));
            }
            stretch.clear();
            if cursor == 0 {
                break;
            }
        }
        found
    }

    /// One step of [`Value::relocate`](crate::Value::relocate). The cursor is the table's.
    pub(crate) fn relocate(&mut self, mut cursor: u64, should_move: &mut impl ShouldMove) -> u64 {
        const BUCKETS_A_STEP: usize = 16;
        let seed = *self.0.seed();
        let moves_box = |address| cursor == 0 && should_move(address);
        let empty = || Weighed::empty(Table::with_seed(seed));
        let Some(table) = self.0.relocate(moves_box, empty) else { return 0 };
        for _ in 0..BUCKETS_A_STEP {
            cursor = table.parts.relocate(cursor, should_move, |pair, should_move| {
                if should_move(pair.0.as_ptr().address()) {
                    *pair = pair.clone();
                }
            });
            if cursor == 0 {
                break;
            }
        }
        cursor
    }

    pub(crate) fn memory_usage(&self) -> usize {
        memory_usage(&self.0)
    }
}

fn memory_usage(table: &Weighed<Table<Pair>>) -> usize {
    size_of_val(table) + table.allocation_size() + table.bytes
}
