//! The allocator. It counts the bytes in use, and wastes few.
//!
//! Nearly all of a server's memory is small blocks, and general allocators round those up by as
//! much as a quarter. Here blocks of up to 80 KB come from slabs, with sixteen sizes to each
//! doubling, so a 38-byte entry takes 38 bytes. That is simple only because Rust tells the size when
//! it frees. Bigger blocks come from mimalloc.
//!
//! ```text
//! heap (one a thread) ─► regions (32 MB) ─► slabs (64 or 512 KB) ─► blocks of one class
//! ```
//!
//! The slabs take no lock, so a forked child can go on allocating.

#![allow(unsafe_code)]
#![allow(missing_docs)]
mod big;
mod class;
mod heap;
mod meter;
mod region;
mod slab;
mod sparse;
#[cfg(test)]
mod tests;

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::{self, NonNull};

use self::class::Class;
use self::heap::Heap;
pub use self::meter::{Meter, Metered};
pub use self::sparse::SparseSlabs;

/// Leaves the thread's heap when the thread ends.
struct Tenancy;

impl Drop for Tenancy {
    fn drop(&mut self) {
        OWN_HEAP.take().inspect(|heap| heap.leave());
    }
}

thread_local! {
    static OWN_HEAP: Cell<Option<&'static Heap>> = const { Cell::new(None) };
    static TENANCY: Tenancy = const { Tenancy };
}

/// Gives `None` only if there is no memory for a heap.
#[inline(always)]
fn with_heap<T>(work: impl FnOnce(&'static Heap) -> T) -> Option<T> {
    #[cold]
    fn claim_for<T>(work: impl FnOnce(&'static Heap) -> T) -> Option<T> {
        let heap = Heap::claim()?;
        OWN_HEAP.set(Some(heap));
        let outcome = work(heap);
        // A thread that is ending has the heap for this call only.
        if TENANCY.try_with(|_| ()).is_err() {
            drop(Tenancy);
        }
        Some(outcome)
    }
    match OWN_HEAP.get() {
        Some(heap) => Some(work(heap)),
        None => claim_for(work),
    }
}

/// The allocator that Kermes's binaries install. It counts the bytes in use.
///
/// `maxmemory` and `INFO memory` need it. The count is the whole process's. Unused memory goes back
/// to the system only while a server is running.
#[derive(Debug, Clone, Copy, Default)]
pub struct Allocator;

impl Allocator {
    /// Counts a block that mimalloc has given in place of one of `old_bytes`.
    fn count_big(block: *mut u8, layout: Layout, old_bytes: usize) -> *mut u8 {
        if !block.is_null() {
            with_heap(|heap| heap.count_big(big::counted_bytes(layout).wrapping_sub(old_bytes)));
        }
        block
    }
}

// SAFETY: a layout's class decides where its block comes from and goes back to. A class's blocks
// are long enough and aligned, a slab gives each out once, and mimalloc is told the alignment.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = Class::of(layout) else {
            return Self::count_big(big::allocate(layout), layout, 0);
        };
        let block =
            with_heap(|heap| heap.take(class).inspect(|_| heap.count(class.counted_bytes())));
        block.flatten().map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if Class::of(layout).is_none() {
            return Self::count_big(big::allocate_zeroed(layout), layout, 0);
        }
        // SAFETY: the caller's promise is that of `alloc`, and a new block is ours to fill.
        unsafe {
            let block = self.alloc(layout);
            NonNull::new(block).inspect(|block| block.write_bytes(0, layout.size()));
            block
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that `block` is ours and has the layout `old`, and that `size`
        // makes a valid layout. The copy is within both blocks.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            match (Class::of(old), Class::of(new)) {
                (Some(old), Some(new)) if old == new => block,
                // If it shrank, mimalloc would keep the block, and the count would be too low.
                (None, None)
                    if big::counted_bytes(new) >= big::counted_bytes(old)
                        && big::has_room(block, size) =>
                {
                    Self::count_big(block, new, big::counted_bytes(old))
                }
                _ => {
                    let moved = self.alloc(new);
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, size.min(old.size()));
                        self.dealloc(block, old);
                    }
                    moved
                }
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller promises that `block` came from this allocator, with this layout.
        unsafe {
            let Some(class) = Class::of(layout) else {
                with_heap(|heap| heap.count_big(big::counted_bytes(layout).wrapping_neg()));
                return big::free(block);
            };
            let block = NonNull::new_unchecked(block);
            let put = |heap: &Heap| {
                heap.count(class.counted_bytes().wrapping_neg());
                heap.put(block);
            };
            with_heap(put).unwrap_or_else(|| Heap::put_from_afar(block));
        }
    }
}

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

/// The bytes of the holes in the slabs that this thread is using.
pub fn wasted_bytes() -> usize {
    let slab_bytes = OWN_HEAP.get().map_or(0, |heap| heap.slab_bytes() - heap.fresh_bytes());
    slab_bytes.saturating_sub(used_bytes().saturating_sub(Heap::total_big_bytes()))
}

/// The bytes of this thread's empty slabs that have not gone back to the system yet.
pub fn retained_bytes() -> usize {
    OWN_HEAP.get().into_iter().flat_map(Heap::regions).map(region::Region::retained_bytes).sum()
}

/// Makes this thread's own what ended threads have left.
pub fn inherit() {
    OWN_HEAP.get().inspect(|heap| heap.inherit());
}

/// Every other round marks what is unused, and the next has [`release_some`] give back what has
/// stayed so.
pub fn mark_unused(round: u64) {
    let Some(heap) = OWN_HEAP.get() else { return };
    heap.inherit();
    if round % 2 == 1 {
        heap.begin_tidying()
    } else {
        heap.age()
    }
    big::release_stale();
}

/// Takes back some of what other threads have freed, or gives some unused pages to the system.
/// Returns whether there is more to do.
pub fn release_some() -> bool {
    OWN_HEAP.get().is_some_and(Heap::tidy_some)
}

/// Gives all unused pages to the system now.
pub fn release_all() {
    let Some(heap) = OWN_HEAP.get() else { return };
    heap.inherit();
    while heap.tidy_some() {}
    heap.age();
    heap.begin_tidying();
    while heap.tidy_some() {}
    big::release_all();
}
