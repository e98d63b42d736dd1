//! A table's memory: how much it takes, how it moves, and what is loaded ahead of its use.

use std::cell::RefCell;

use kermes_dict::{Element, Seed, Table};

thread_local! {
    static PREFETCHED: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) };
}

/// An element of a pointer's size that is its own hash.
struct Hashed(u64);

impl Element for Hashed {
    fn hash(&self, _: &Seed) -> u64 {
        self.0
    }

    fn prefetch(&self) {
        PREFETCHED.with_borrow_mut(|hashes| hashes.push(self.0));
    }
}

fn table_of(capacity: usize, hashes: impl IntoIterator<Item = u64>) -> Table<Hashed> {
    let mut table = Table::with_capacity(capacity);
    table.hold_resizing(true);
    for hash in hashes {
        table.insert_unique(hash, Hashed(hash));
    }
    PREFETCHED.take();
    table
}

/// The hashes of one chain, each with its own tag.
fn one_chain(len: u64) -> impl Iterator<Item = u64> {
    (1..=len).map(|number| number << 58)
}

fn allocated_by(build: impl FnOnce() -> Table<Hashed>) -> usize {
    measure::bytes(1, build) as usize - size_of::<Table<Hashed>>()
}

#[test]
fn a_child_has_no_more_slots_than_it_needs() {
    for len in 1..30 {
        // A bucket is a word and its slots. A full one passes its last element on to a child.
        let (mut size, mut left) = (16 + 64, len);
        while left > 7 {
            left -= 6;
            size += 8 + 8 * (left | 1).clamp(3, 7);
        }
        let build = || table_of(0, one_chain(len as u64));
        assert_eq!((allocated_by(build), build().allocation_size()), (size, size), "{len}");
        assert_eq!(measure::bytes(1, || drop(build())), 0.0);
    }
}

#[test]
fn an_emptied_table_keeps_its_array_only_if_that_is_one_bucket() {
    for (capacity, size) in [(12, 16 + 64), (13, 0)] {
        let mut table = table_of(capacity, [7]);
        table.remove(7, |_| true);
        assert_eq!(table.allocation_size(), size);
    }
}

#[test]
fn an_array_is_allocated_and_freed_a_segment_at_a_time() {
    const SEGMENT_BYTES: usize = 1024 * 64;
    // One element in each of four segments. They move to the same places in an array of eight.
    for moved in [0, 1, 1023, 1024, 1025, 2048, 4095] {
        let build = || {
            let mut table = table_of(12 * 4096, [0, 1024, 2048, 3072]);
            table.reserve(12 * 4096);
            table.rehash(moved);
            PREFETCHED.take();
            table
        };
        let segments = 4 - moved / 1024 + moved.div_ceil(1024);
        let size = (4 + 8) * 16 + segments * SEGMENT_BYTES;
        assert_eq!((allocated_by(build), build().allocation_size()), (size, size), "{moved}");
    }
}

/// The addresses that a whole relocation offers.
fn relocate(table: &mut Table<Hashed>, should_move: bool) -> Vec<*const u8> {
    let (mut cursor, mut offered, mut visited) = (0, Vec::new(), 0);
    let mut offer = |address| {
        offered.push(address);
        should_move
    };
    for _ in 0..100 {
        cursor = table.relocate(cursor, &mut offer, |_, _| visited += 1);
        if cursor == 0 {
            assert_eq!(visited, table.len());
            return offered;
        }
    }
    panic!("the relocation does not end");
}

#[test]
fn relocation_offers_each_allocation_once_and_moves_those_that_it_is_told_to() {
    assert_eq!(relocate(&mut Table::new(), true), []);
    for is_rehashing in [false, true] {
        // Four chains of twenty, which is three children each.
        let hashes = (0..4).flat_map(|index| one_chain(20).map(move |hash| hash | index));
        let mut table = table_of(48, hashes);
        if is_rehashing {
            table.reserve(1);
            table.rehash(1);
        }
        let before = relocate(&mut table, false);
        let arrays = 1 + usize::from(is_rehashing);
        assert_eq!(before.len(), 2 * arrays + 4 * 3);
        assert_eq!(relocate(&mut table, true), before);
        let after = relocate(&mut table, false);
        assert!(after.len() == before.len() && after.iter().zip(&before).all(|(a, b)| a != b));
        table.assert_invariants();
    }
}

#[test]
fn the_steps_of_a_prefetch_end_with_the_element() {
    for len in [7, 13] {
        let table = table_of(0, one_chain(len));
        for (position, hash) in one_chain(len + 1).enumerate() {
            let steps = 1 + (0..5).take_while(|&step| table.prefetch_step(step, hash)).count();
            assert_eq!(steps, if len > 7 && position >= 6 { 3 } else { 2 });
            let is_there = (position as u64) < len;
            assert_eq!(PREFETCHED.take(), Vec::from_iter(is_there.then_some(hash)));
        }
    }
}

#[test]
fn a_walk_and_a_rehash_prefetch_two_buckets_ahead() {
    let mut table = table_of(12 * 16, 0..16);
    for element in table.iter().take(14) {
        assert_eq!(PREFETCHED.take(), [element.0 + 2]);
    }
    table.reserve(12 * 16);
    for index in 0..14 {
        table.rehash(1);
        assert_eq!(PREFETCHED.take(), [index + 2]);
    }
}
