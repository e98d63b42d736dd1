//! Blocks that are too big for a slab. mimalloc gives each pages of its own, so they leave no holes.

use std::alloc::Layout;
use std::sync::Once;

use libmimalloc_sys as mi;

/// By default mimalloc asks for huge pages, and then gives back only whole ones, after four
/// seconds. One value that stays would keep 2 MB resident.
#[inline]
fn configure() {
    static DONE: Once = Once::new();
    // SAFETY: these take no pointers. Every way into mimalloc that needs no block starts here, so
    // `Once` keeps our other threads out meanwhile.
    DONE.call_once(|| unsafe {
        // If it met the option while starting, it would turn huge pages off for the slabs too.
        mi::mi_process_init();
        mi::mi_option_set(mi::mi_option_allow_thp, 0);
        mi::mi_option_set(mi::mi_option_arena_purge_mult, 1);
    });
}

/// What a block is counted as: the pages that it touches.
pub(super) fn counted_bytes(layout: Layout) -> usize {
    layout.size().next_multiple_of(4096)
}

pub(super) fn allocate(layout: Layout) -> *mut u8 {
    configure();
    // SAFETY: the alignment is a power of two.
    unsafe { mi::mi_malloc_aligned(layout.size(), layout.align()).cast() }
}

pub(super) fn allocate_zeroed(layout: Layout) -> *mut u8 {
    configure();
    // SAFETY: the alignment is a power of two.
    unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()).cast() }
}

/// # Safety
/// `block` came from this module with the alignment of `new`. Unless this fails, it is not used again.
pub(super) unsafe fn resize(block: *mut u8, new: Layout) -> *mut u8 {
    // SAFETY: as the caller promises.
    unsafe { mi::mi_realloc_aligned(block.cast(), new.size(), new.align()).cast() }
}

/// # Safety
/// `block` came from this module, and is not used again.
pub(super) unsafe fn free(block: *mut u8) {
    // SAFETY: as the caller promises.
    unsafe { mi::mi_free(block.cast()) }
}

/// Gives the system the pages that have been unused for a second.
pub(super) fn release_stale() {
    configure();
    // SAFETY: it takes no pointer.
    unsafe { mi::mi_collect(false) }
}

pub(super) fn release_all() {
    configure();
    // SAFETY: it takes no pointer.
    unsafe { mi::mi_collect(true) }
}
