//! Blocks that are too big for a slab. mimalloc gives each pages of its own, so they leave no holes.

use std::alloc::Layout;
use std::sync::Once;

use libmimalloc_sys as mi;

/// By default mimalloc asks for huge pages, and then gives back only whole ones, after four
/// seconds. One value that stays would keep 2 MB resident.
#[inline]
fn configure() {
    // Unlike `call_once`, `call_once_force` has no panic for a poisoned `Once`.
    static DONE: Once = Once::new();
    // SAFETY: these take no pointers. Every way into mimalloc that needs no block starts here, so
    // `Once` keeps our other threads out meanwhile.
    DONE.call_once_force(|_| unsafe {
        // If it met the option while starting, it would turn huge pages off for the slabs too.
        mi::mi_process_init();
        mi::mi_option_set(mi::mi_option_allow_thp, 0);
        mi::mi_option_set(mi::mi_option_arena_purge_mult, 1);
    });
}

/// What a block is counted as: the pages that it touches.
pub(crate) fn counted_bytes(layout: Layout) -> usize {
    layout.size().next_multiple_of(4096)
}

/// A huge block gets room to grow into, so that an `APPEND` does not copy it. Until that room is
/// used, it is only addresses.
fn with_room_to_grow(layout: Layout) -> usize {
    const HUGE_BYTES_MIN: usize = 4 << 20;
    if layout.size() < HUGE_BYTES_MIN { layout.size() } else { layout.size() + layout.size() / 8 }
}

pub(crate) fn allocate(layout: Layout) -> *mut u8 {
    configure();
    // SAFETY: the alignment is a power of two.
    unsafe { mi::mi_malloc_aligned(with_room_to_grow(layout), layout.align()).cast() }
}

pub(crate) fn allocate_zeroed(layout: Layout) -> *mut u8 {
    configure();
    // SAFETY: the alignment is a power of two.
    unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()).cast() }
}

/// Whether `block` can hold `size` bytes where it is.
///
/// # Safety
/// `block` came from this module, and has not been freed.
pub(crate) unsafe fn has_room(block: *mut u8, size: usize) -> bool {
    // SAFETY: as the caller promises.
    size <= unsafe { mi::mi_usable_size(block.cast()) }
}

/// # Safety
/// `block` came from this module, and is not used again.
pub(crate) unsafe fn free(block: *mut u8) {
    // SAFETY: as the caller promises.
    unsafe { mi::mi_free(block.cast()) }
}

/// Gives the system the pages that have been unused for a second.
pub(crate) fn release_stale() {
    configure();
    // SAFETY: it takes no pointer.
    unsafe { mi::mi_collect(false) }
}

pub(crate) fn release_all() {
    configure();
    // SAFETY: it takes no pointer.
    unsafe { mi::mi_collect(true) }
}
