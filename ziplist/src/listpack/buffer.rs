//! A byte buffer that is one pointer wide, because its first four bytes are its size.
//!
//! This is all the `unsafe` that ownership needs. Nothing outside this file can write those four
//! bytes, so a mistake in the entries can give wrong data or a panic, but never a wild access.

use std::alloc::{self, Layout};
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::slice;

const SIZE_FIELD: usize = size_of::<u32>();

/// Invariant: the pointer owns an initialised allocation with alignment 1, of exactly the size that
/// its first four bytes give, little-endian.
pub(super) struct Buffer(NonNull<u8>);

// SAFETY: the buffer owns plain bytes, as a `Box<[u8]>` does.
unsafe impl Send for Buffer {}
// SAFETY: nothing is written through `&self`.
unsafe impl Sync for Buffer {}

impl Buffer {
    /// Takes over `bytes`, which must start with their own size.
    pub(super) fn new(bytes: Box<[u8]>) -> Self {
        let declared = bytes.first_chunk().map(|field| u32::from_le_bytes(*field) as usize);
        assert_eq!(declared, Some(bytes.len()), "a listpack starts with its size");
        Self(NonNull::from(Box::leak(bytes)).cast())
    }

    #[inline]
    fn size(&self) -> usize {
        // SAFETY: by the invariant there are four initialised bytes; the array needs no alignment.
        u32::from_le_bytes(unsafe { self.0.cast::<[u8; SIZE_FIELD]>().read() }) as usize
    }

    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        // SAFETY: by the invariant, `size` initialised bytes are ours.
        unsafe { slice::from_raw_parts(self.0.as_ptr(), self.size()) }
    }

    /// Lends `range`, which may not touch the size.
    #[inline]
    pub(super) fn bytes_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        self.assert_editable(&range);
        // SAFETY: the range is inside the allocation, and `&mut self` makes the loan exclusive.
        unsafe { slice::from_raw_parts_mut(self.0.as_ptr().add(range.start), range.len()) }
    }

    #[inline]
    fn assert_editable(&self, range: &Range<usize>) {
        assert!(SIZE_FIELD <= range.start && range.start <= range.end && range.end <= self.size());
    }

    /// Makes `range` `new_len` bytes long by moving what follows, and lends it to be filled.
    #[inline]
    pub(super) fn resize_range(&mut self, range: Range<usize>, new_len: usize) -> &mut [u8] {
        self.assert_editable(&range);
        let old_size = self.size();
        let tail = old_size - range.end;
        let new_size = (old_size - range.len()).checked_add(new_len);
        let new_size = new_size.and_then(|size| u32::try_from(size).ok());
        let new_size = new_size.expect("a listpack is smaller than 4 GiB");
        let new_end = range.start + new_len;
        // SAFETY: the tail is moved while the allocation has the larger of its two sizes, so both
        // its old and its new place are inside. Growth leaves the bytes from `old_size` on
        // uninitialised: the tail covers those from `new_end`, and the others are zeroed.
        unsafe {
            if new_end > range.end {
                self.reallocate(new_size);
                let base = self.0.as_ptr();
                ptr::copy(base.add(range.end), base.add(new_end), tail);
                if new_end > old_size {
                    base.add(old_size).write_bytes(0, new_end - old_size);
                }
            } else if new_end < range.end {
                let base = self.0.as_ptr();
                ptr::copy(base.add(range.end), base.add(new_end), tail);
                self.reallocate(new_size);
            }
        }
        self.bytes_mut(range.start..new_end)
    }

    /// # Safety
    /// `new_size` is at least 4, and the caller initialises the bytes that are added.
    #[inline]
    unsafe fn reallocate(&mut self, new_size: u32) {
        let layout = |size| Layout::array::<u8>(size).expect("a listpack fits the address space");
        let (old, new) = (layout(self.size()), layout(new_size as usize));
        // SAFETY: by the invariant `old` is the allocation's layout; `new` is valid and not empty.
        let moved = unsafe { alloc::realloc(self.0.as_ptr(), old, new.size()) };
        self.0 = NonNull::new(moved).unwrap_or_else(|| alloc::handle_alloc_error(new));
        // SAFETY: the new allocation has at least four bytes.
        unsafe { self.0.cast::<[u8; SIZE_FIELD]>().write(new_size.to_le_bytes()) };
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        Self::new(self.bytes().into())
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let bytes = ptr::slice_from_raw_parts_mut(self.0.as_ptr(), self.size());
        // SAFETY: by the invariant this is an allocation that a `Box<[u8]>` of this size would own.
        drop(unsafe { Box::from_raw(bytes) });
    }
}
