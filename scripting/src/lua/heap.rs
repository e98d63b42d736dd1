//! The interpreter's allocator: it counts, enforces the limit, and keeps small blocks for reuse.
//!
//! Memory comes from the system and not from Rust's global allocator, so that a script's garbage
//! does not count against `maxmemory`, as in Redis.

use std::alloc::{GlobalAlloc, Layout, System, handle_alloc_error};
use std::cell::Cell;
use std::ptr;

/// Blocks are aligned to this, and their sizes are rounded up to it.
const GRAIN: usize = 16;
/// Blocks of fewer grains than this are kept when they are freed.
const CLASSES: usize = 17;
/// Enough for the garbage of one cycle of the collector under short scripts.
const SPARE_BYTES_MAX: usize = 128 * 1024;
/// Fewer freed bytes are not worth a search for free pages.
const RETURNED_BYTES_MIN: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Heap {
    pub(super) used_bytes: Cell<usize>,
    /// The most that has been in use since free pages last went back to the system.
    peak_bytes: Cell<usize>,
    pub(super) limit_bytes: Cell<usize>,
    /// Lua code is running, which can handle a failed allocation.
    pub(super) may_refuse: Cell<bool>,
    pub(super) has_refused: Cell<bool>,
    /// By size in grains, a list of free blocks, each of which starts with a pointer to the next.
    spare: [Cell<*mut u8>; CLASSES],
    spare_bytes: Cell<usize>,
}

fn layout(grains: usize) -> Layout {
    Layout::from_size_align(grains * GRAIN, GRAIN).expect("the size was held to the limit")
}

impl Heap {
    /// Lua's `lua_Alloc`.
    ///
    /// # Safety
    /// `block` is null and `old_len` is 0, or this heap gave out `block` for `old_len` bytes.
    #[inline]
    pub(super) unsafe fn resize(&self, block: *mut u8, old_len: usize, new_len: usize) -> *mut u8 {
        let used_bytes = (self.used_bytes.get() - old_len).saturating_add(new_len);
        if used_bytes > self.limit_bytes.get() && new_len > old_len && self.may_refuse.get() {
            self.has_refused.set(true);
            return ptr::null_mut();
        }
        let (old_grains, new_grains) = (old_len.div_ceil(GRAIN), new_len.div_ceil(GRAIN));
        // SAFETY: `block` has `old_grains` grains from `System`, and is not used after its release.
        let resized = unsafe {
            match (old_grains, new_grains) {
                _ if old_grains == new_grains => block,
                (0, _) => self.take(new_grains),
                (_, 0) => {
                    self.release(block, old_grains);
                    ptr::null_mut()
                }
                _ => System.realloc(block, layout(old_grains), layout(new_grains).size()),
            }
        };
        if new_len == 0 || !resized.is_null() {
            self.used_bytes.set(used_bytes);
            self.peak_bytes.set(self.peak_bytes.get().max(used_bytes));
        } else if new_len <= old_len || !self.may_refuse.get() {
            handle_alloc_error(layout(new_grains));
        }
        resized
    }

    /// `grains` is not 0.
    #[inline]
    fn take(&self, grains: usize) -> *mut u8 {
        let Some(list) = self.spare.get(grains).filter(|list| !list.get().is_null()) else {
            // SAFETY: the size is not 0.
            return unsafe { System.alloc(layout(grains)) };
        };
        self.spare_bytes.set(self.spare_bytes.get() - grains * GRAIN);
        // SAFETY: `release` wrote a pointer at the start of each block on a list.
        list.replace(unsafe { list.get().cast::<*mut u8>().read() })
    }

    /// # Safety
    /// `block` has `grains` grains from `System`, and nothing uses it any more.
    #[inline]
    unsafe fn release(&self, block: *mut u8, grains: usize) {
        match self.spare.get(grains).filter(|_| self.spare_bytes.get() < SPARE_BYTES_MAX) {
            Some(list) => {
                self.spare_bytes.set(self.spare_bytes.get() + grains * GRAIN);
                // SAFETY: a grain is big enough, and aligned, for a pointer.
                unsafe { block.cast::<*mut u8>().write(list.replace(block)) }
            }
            // SAFETY: by this function's contract.
            None => unsafe { System.dealloc(block, layout(grains)) },
        }
    }
}

impl Heap {
    /// Gives the system the pages of what has been freed, if that is much.
    pub(super) fn return_free_pages(&self) {
        if self.peak_bytes.get() - self.used_bytes.get() < RETURNED_BYTES_MIN {
            return;
        }
        self.peak_bytes.set(self.used_bytes.get());
        self.free_spare_blocks();
        // glibc keeps every free page that lies below a block in use, until it is told not to.
        #[cfg(target_env = "gnu")]
        // SAFETY: it takes no pointer, and touches only memory that is free.
        unsafe {
            libc::malloc_trim(0);
        }
    }

    fn free_spare_blocks(&self) {
        for grains in 1..CLASSES {
            while !self.spare[grains].get().is_null() {
                // SAFETY: the block comes off the list for its size.
                unsafe { System.dealloc(self.take(grains), layout(grains)) }
            }
        }
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        self.free_spare_blocks();
        self.return_free_pages();
    }
}
