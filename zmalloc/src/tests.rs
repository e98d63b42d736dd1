//! The allocator against a model: blocks that are filled with a byte each, and checked when freed.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::{Mutex, mpsc};
use std::{ptr, slice, thread};

use proptest::collection::vec;
use proptest::prelude::{ProptestConfig, any, prop_assert_eq, prop_oneof, proptest};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;

/// The count is the whole process's, so tests that read it take turns.
static TURN: Mutex<()> = Mutex::new(());

struct Block {
    address: usize,
    layout: Layout,
    fill: u8,
}

fn random_size(rng: &mut SmallRng) -> usize {
    match rng.random_range(0..100) {
        0 => 1 << rng.random_range(13..18),
        1 => rng.random_range(1..100_000),
        2..10 => rng.random_range(1..9000),
        _ => rng.random_range(1..80),
    }
}

impl Block {
    fn new(layout: Layout, fill: u8) -> Self {
        // SAFETY: no test asks for an empty layout.
        let address = unsafe { Allocator.alloc_zeroed(layout) }.expose_provenance();
        let mut block = Self { address, layout, fill: 0 };
        block.check_and_fill(layout.size(), fill);
        block
    }

    fn random(rng: &mut SmallRng) -> Self {
        let align = [1, 1, 8, 64][rng.random_range(0..4)];
        Self::new(Layout::from_size_align(random_size(rng), align).unwrap(), rng.random())
    }

    fn pointer(&self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.address)
    }

    fn check_and_fill(&mut self, kept: usize, fill: u8) {
        assert!(self.address != 0 && self.address.is_multiple_of(self.layout.align()));
        // SAFETY: the block is ours and has this layout, and its first `kept` bytes were written.
        unsafe {
            assert!(slice::from_raw_parts(self.pointer(), kept).iter().all(|&it| it == self.fill));
            self.pointer().write_bytes(fill, self.layout.size());
        }
        self.fill = fill;
    }

    fn resize(&mut self, size: usize) {
        let kept = size.min(self.layout.size());
        // SAFETY: the block is ours and has this layout.
        let moved = unsafe { Allocator.realloc(self.pointer(), self.layout, size) };
        self.address = moved.expose_provenance();
        self.layout = Layout::from_size_align(size, self.layout.align()).unwrap();
        self.check_and_fill(kept, self.fill.wrapping_add(1));
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        self.check_and_fill(self.layout.size(), 0xff);
        // SAFETY: the block is ours and has this layout.
        unsafe { Allocator.dealloc(self.pointer(), self.layout) };
    }
}

/// Allocates, resizes and frees at random, and swaps blocks with the other threads.
fn churn(seed: u64, shared: &Mutex<Vec<Block>>) {
    let (mut rng, mut blocks) = (SmallRng::seed_from_u64(seed), Vec::<Block>::new());
    for _ in 0..30_000 {
        let chosen = rng.random_range(0..blocks.len().max(1));
        match rng.random_range(0..1000) {
            0 => release_all(),
            1..5 => std::mem::swap(&mut blocks, &mut shared.lock().unwrap()),
            5..100 if !blocks.is_empty() => blocks[chosen].resize(random_size(&mut rng)),
            100..500 if !blocks.is_empty() => drop(blocks.swap_remove(chosen)),
            _ => blocks.push(Block::random(&mut rng)),
        }
    }
}

#[test]
fn blocks_keep_their_bytes_among_threads_that_come_and_go() {
    let (_turn, shared) = (TURN.lock(), Mutex::new(Vec::new()));
    thread::scope(|scope| {
        for lane in 0..4 {
            let shared = &shared;
            scope.spawn(move || {
                for round in 0..5 {
                    let seed = 10 * lane + round;
                    thread::scope(|scope| drop(scope.spawn(|| churn(seed, shared))));
                }
            });
        }
    });
    assert!(used_bytes() > 0 || shared.lock().unwrap().is_empty());
    drop(shared);
    assert_eq!(used_bytes(), 0);
}

#[test]
fn what_other_threads_load_or_free_is_reused_and_given_back() {
    let _turn = TURN.lock();
    let layout = Layout::array::<u8>(38).unwrap();
    let load = move || (0..1_000_000).map(|_| Block::new(layout, 7)).collect::<Vec<_>>();
    drop(Block::new(layout, 7));
    let (heap, mut blocks) = (this_thread::heap().unwrap(), thread::spawn(load).join().unwrap());
    assert_eq!(used_bytes(), 38_000_000);
    release_all();
    let loaded_bytes = heap.slab_bytes();
    assert!((38_000_000..38_200_000).contains(&loaded_bytes), "{loaded_bytes}");

    let (sender, receiver) = mpsc::channel();
    let mut every_other = [true, false].into_iter().cycle();
    for block in blocks.extract_if(.., |_| every_other.next().unwrap()) {
        sender.send(block).unwrap();
    }
    drop(sender);
    thread::spawn(move || receiver.into_iter().for_each(drop)).join().unwrap();
    blocks.extend((0..500_000).map(|_| Block::new(layout, 8)));
    assert_eq!(heap.slab_bytes(), loaded_bytes);

    drop(blocks);
    release_all();
    assert_eq!((heap.slab_bytes(), heap.regions().count()), (0, 0));
}

#[test]
fn moving_the_blocks_that_would_gain_empties_sparse_slabs() {
    let _turn = TURN.lock();
    let layout = Layout::array::<u8>(64).unwrap();
    let all: Vec<_> = (0..100_000).map(|_| Block::new(layout, 3)).collect();
    let mut kept: Vec<_> = all.into_iter().step_by(10).collect();
    assert!(wasted_bytes() > 5_000_000);

    let sparse = SparseSlabs::new();
    assert!(!sparse.would_gain(ptr::null()) && !sparse.would_gain(ptr::from_ref(&layout).cast()));
    for block in &mut kept {
        if sparse.would_gain(block.pointer()) {
            *block = Block::new(layout, 3);
        }
    }
    release_all();
    assert!(wasted_bytes() < 500_000, "{}", wasted_bytes());
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn the_count_is_the_sum_of_the_live_blocks(
        steps in vec((0..3, any::<usize>(), prop_oneof![1..100usize, 1..200_000usize]), 0..100),
    ) {
        let _turn = TURN.lock();
        let mut blocks: Vec<Block> = Vec::new();
        for (action, choice, size) in steps {
            match (action, choice.checked_rem(blocks.len())) {
                (0, Some(chosen)) => blocks[chosen].resize(size),
                (1, Some(chosen)) => drop(blocks.swap_remove(chosen)),
                _ => blocks.push(Block::new(Layout::array::<u8>(size).unwrap(), choice as u8)),
            }
            let expected: usize = blocks.iter().map(|it| of_allocation(it.layout.size())).sum();
            prop_assert_eq!(used_bytes(), expected);
        }
    }
}
