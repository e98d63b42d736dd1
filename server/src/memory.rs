//! The allocator, which counts what the process has allocated.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

// `build.rs` compiles these, with blocks aligned to 8 bytes only.
unsafe extern "C" {
    safe fn mi_malloc(size: usize) -> *mut u8;
    safe fn mi_malloc_aligned(size: usize, alignment: usize) -> *mut u8;
    safe fn mi_zalloc_aligned(size: usize, alignment: usize) -> *mut u8;
    fn mi_realloc_aligned(block: *mut u8, size: usize, alignment: usize) -> *mut u8;
    fn mi_free(block: *mut u8);
    safe fn mi_collect(force: bool);
}

const NATURAL_ALIGNMENT: usize = 8;
const COUNTERS: usize = 16;

#[repr(align(128))]
struct Counter(AtomicUsize);

/// A thread adds what it allocates and subtracts what it frees, so only the wrapping sum has a
/// meaning. The first threads own a counter each and need no locked instruction; the rest share
/// the last one.
static USED: [Counter; COUNTERS] = [const { Counter(AtomicUsize::new(0)) }; COUNTERS];
static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static OWN_COUNTER: Cell<usize> = const { Cell::new(usize::MAX) };
}

#[inline]
fn count(change: usize) {
    match USED[..COUNTERS - 1].get(OWN_COUNTER.get()) {
        Some(Counter(own)) => own.store(own.load(Relaxed).wrapping_add(change), Relaxed),
        None => count_on_shared(change),
    }
}

#[cold]
fn count_on_shared(change: usize) {
    if OWN_COUNTER.get() == usize::MAX {
        OWN_COUNTER.set(THREADS.fetch_add(1, Relaxed));
    }
    USED[COUNTERS - 1].0.fetch_add(change, Relaxed);
}

/// What the allocator sets aside for `size` bytes: a multiple of 8 up to 64, then one of four
/// sizes to each doubling, then whole pages.
#[inline]
pub(crate) fn size_class(size: usize) -> usize {
    let step = ((1 << (size.saturating_sub(1) | 32).ilog2()) / 4usize).min(4096);
    (size + step - 1) & !(step - 1)
}

/// What a key costs: its entry, its value, and a pointer in the table.
pub(crate) fn of_entry(entry: &db::Entry) -> usize {
    entry.memory_usage().next_multiple_of(8) + size_of::<usize>()
}

/// The allocator that Kermes's binaries install: mimalloc, with a count of the bytes in use.
///
/// `maxmemory` and `INFO memory` need it. The count is the whole process's.
#[derive(Debug, Clone, Copy, Default)]
pub struct Allocator;

// SAFETY: mimalloc returns null or a fresh block of at least the size asked for. Every call passes
// the alignment, except where it is no more than the 8 bytes that all blocks have.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let block = match layout.align() {
            ..=NATURAL_ALIGNMENT => mi_malloc(layout.size()),
            alignment => mi_malloc_aligned(layout.size(), alignment),
        };
        counted(block, size_class(layout.size()))
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        counted(mi_zalloc_aligned(layout.size(), layout.align()), size_class(layout.size()))
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let (old, new) = (size_class(layout.size()), size_class(size));
        if new < old {
            // mimalloc would keep a block that is still half used, and the count would be too low.
            let smaller = mi_malloc_aligned(size, layout.align());
            if !smaller.is_null() {
                // SAFETY: `block` is ours and longer than `size`, and `smaller` is a fresh block.
                unsafe {
                    smaller.copy_from_nonoverlapping(block, size);
                    mi_free(block);
                }
            }
            return counted(smaller, new.wrapping_sub(old));
        }
        // SAFETY: the caller promises that `block` came from this allocator.
        counted(unsafe { mi_realloc_aligned(block, size, layout.align()) }, new - old)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(size_class(layout.size()).wrapping_neg());
        // SAFETY: the caller promises that `block` came from this allocator.
        unsafe { mi_free(block) }
    }
}

#[inline]
fn counted(block: *mut u8, change: usize) -> *mut u8 {
    if !block.is_null() {
        count(change);
    }
    block
}

/// The bytes in use, or 0 if [`Allocator`] is not installed.
#[inline]
pub(crate) fn used_bytes() -> usize {
    let owned = &USED[..THREADS.load(Relaxed).min(COUNTERS - 1)];
    let sum = owned
        .iter()
        .fold(USED[COUNTERS - 1].0.load(Relaxed), |sum, own| sum.wrapping_add(own.0.load(Relaxed)));
    // Counters are read one by one, so a sum can be a little below zero.
    (sum as isize).max(0) as usize
}

/// Takes back what other threads have freed, and returns unused pages to the system. Unless it is
/// `forced`, pages freed in the last moments are kept for reuse.
pub(crate) fn release_unused(forced: bool) {
    if used_bytes() > 0 {
        mi_collect(forced);
    }
}
