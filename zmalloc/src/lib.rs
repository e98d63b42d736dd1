#![doc = include_str!("../README.md")]
#![allow(unsafe_code)]

mod allocator;
mod big;
mod class;
mod handover;
mod heap;
mod meter;
mod pages;
mod region;
mod ring;
mod slab;
mod sparse;
#[cfg(test)]
mod tests;
mod this_thread;

use std::alloc::Layout;
use std::sync::atomic;

pub use allocator::Allocator;
use class::Class;
use heap::Heap;
pub use meter::{Meter, Metered};
pub use sparse::SparseSlabs;

/// What an allocation of `len` bytes adds to the bytes in use.
#[inline]
pub fn of_allocation(len: usize) -> usize {
    match Layout::array::<u8>(len) {
        Ok(layout) if len > 0 => {
            Class::of(layout).map_or_else(|| big::counted_bytes(layout), Class::counted_bytes)
        }
        _ => len,
    }
}

/// The bytes in use, or 0 if [`Allocator`] is not installed.
#[inline]
pub fn used_bytes() -> usize {
    Heap::total_bytes()
}

/// The bytes of the free blocks in the slabs that this thread is using. It is an estimate for the
/// thread that holds nearly all the memory, since blocks in use are only counted for the process.
pub fn wasted_bytes() -> usize {
    let Some(heap) = this_thread::heap() else { return 0 };
    let used_in_slabs = used_bytes().saturating_sub(Heap::total_big_bytes());
    (heap.slab_bytes() - heap.fresh_bytes()).saturating_sub(used_in_slabs)
}

/// The bytes of this thread's empty slabs that have not gone back to the system yet.
pub fn retained_bytes() -> usize {
    let Some(heap) = this_thread::heap() else { return 0 };
    heap.regions().map(|region| region.retained_bytes()).sum()
}

/// Makes this thread the owner of the slabs that ended threads have left. It can then reuse their
/// free blocks, and free their other blocks faster.
pub fn inherit() {
    if let Some(heap) = this_thread::heap() {
        heap.inherit();
    }
}

/// Prepares to give this thread's unused pages to the system. Call it now and then, with a `round` that
/// counts up. An even round marks the slabs that are empty, and after the next round [`release_some`]
/// gives back those that have stayed so.
pub fn mark_unused(round: u64) {
    let Some(heap) = this_thread::heap() else { return };
    heap.inherit();
    if round % 2 == 1 {
        heap.start_releasing();
    } else {
        heap.mark_unused();
    }
    big::release_stale();
}

/// Takes back some of what other threads have freed, or gives some unused pages to the system.
/// Returns whether there is more to do.
pub fn release_some() -> bool {
    this_thread::heap().is_some_and(|heap| heap.release_some())
}

/// Gives all of this thread's unused pages to the system now.
pub fn release_all() {
    let Some(heap) = this_thread::heap() else { return };
    heap.inherit();
    while heap.release_some() {}
    heap.mark_unused();
    heap.start_releasing();
    while heap.release_some() {}
    big::release_all();
}
