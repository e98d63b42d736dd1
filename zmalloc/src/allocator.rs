//! The `GlobalAlloc` that sends each request to a slab or to mimalloc, and counts it.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::{self, NonNull};
use std::{mem, process};

use crate::class::Class;
use crate::this_thread::with_heap;
use crate::{big, heap};

/// The allocator that Kermes's binaries install. It counts the bytes in use.
///
/// A server's `maxmemory` and `INFO memory` need it. The count is the whole process's. Unused memory
/// goes back to the system only on request, which a running server makes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Allocator;

/// Aborts if a panic drops it, since an allocator must not unwind. All that could panic below is the
/// overflow checks of a debug build. In other builds it does nothing, which keeps the tail calls.
struct AbortOnUnwind;

impl AbortOnUnwind {
    #[inline(always)]
    fn disarm(self) {
        mem::forget(self);
    }
}

impl Drop for AbortOnUnwind {
    #[inline(always)]
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            process::abort();
        }
    }
}

/// Counts a block that mimalloc has given in place of one of `old_bytes`.
fn count_big(block: *mut u8, layout: Layout, old_bytes: usize) -> *mut u8 {
    if !block.is_null() {
        with_heap(|heap| heap.count_big(big::counted_bytes(layout).wrapping_sub(old_bytes)));
    }
    block
}

#[inline(always)]
fn allocate(layout: Layout) -> *mut u8 {
    let Some(class) = Class::of(layout) else { return count_big(big::allocate(layout), layout, 0) };
    let block = with_heap(move |heap| {
        let block = heap.allocate(class)?;
        heap.count(class.counted_bytes());
        Some(block)
    });
    block.flatten().map_or(ptr::null_mut(), NonNull::as_ptr)
}

fn allocate_zeroed(layout: Layout) -> *mut u8 {
    if Class::of(layout).is_none() {
        return count_big(big::allocate_zeroed(layout), layout, 0);
    }
    let block = allocate(layout);
    if !block.is_null() {
        // SAFETY: a new block is ours to fill, and is at least this long.
        unsafe { block.write_bytes(0, layout.size()) };
    }
    block
}

/// # Safety
/// As for [`free`], with the layout `old`. `new` has the same alignment, and is not empty.
#[inline(always)]
unsafe fn reallocate(block: *mut u8, old: Layout, new: Layout) -> *mut u8 {
    // SAFETY: a block without a class is mimalloc's. The copy is within both blocks.
    unsafe {
        match (Class::of(old), Class::of(new)) {
            (Some(old), Some(new)) if old == new => block,
            // If it shrank, mimalloc would keep the block, and the count would be too low.
            (None, None)
                if big::counted_bytes(new) >= big::counted_bytes(old)
                    && big::has_room(block, new.size()) =>
            {
                count_big(block, new, big::counted_bytes(old))
            }
            _ => {
                let moved = Allocator.alloc(new);
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(block, new.size().min(old.size()));
                    Allocator.dealloc(block, old);
                }
                moved
            }
        }
    }
}

/// # Safety
/// `block` came from this allocator with this layout, and is not used again.
#[inline(always)]
unsafe fn free(block: *mut u8, layout: Layout) {
    // SAFETY: the layout tells where the block came from, and the rest is the caller's promise.
    unsafe {
        let Some(class) = Class::of(layout) else {
            with_heap(|heap| heap.count_big(big::counted_bytes(layout).wrapping_neg()));
            return big::free(block);
        };
        let block = NonNull::new_unchecked(block);
        let freed = with_heap(move |heap| {
            heap.count(class.counted_bytes().wrapping_neg());
            heap.free(block);
        });
        if freed.is_none() {
            heap::free_remote(block);
        }
    }
}

// SAFETY: a layout's class decides where its block comes from and goes back to. A class's blocks
// are long enough and aligned, a slab gives each out once, and mimalloc is told the alignment.
// No method unwinds.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let guard = AbortOnUnwind;
        let block = allocate(layout);
        guard.disarm();
        block
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let guard = AbortOnUnwind;
        let block = allocate_zeroed(layout);
        guard.disarm();
        block
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        let guard = AbortOnUnwind;
        // SAFETY: the caller promises that `block` is ours and has the layout `old`, and that `size`
        // makes a valid layout.
        let block =
            unsafe { reallocate(block, old, Layout::from_size_align_unchecked(size, old.align())) };
        guard.disarm();
        block
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let guard = AbortOnUnwind;
        // SAFETY: the caller promises that `block` came from this allocator, with this layout.
        unsafe { free(block, layout) };
        guard.disarm();
    }
}
