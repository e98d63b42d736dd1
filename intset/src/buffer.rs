//! The set's allocation, behind one thin pointer: its header gives its size.

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};
use std::slice;

pub(crate) const HEADER_SIZE: usize = 8;

/// The two fields that an intset starts with.
#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub(crate) width: usize,
    pub(crate) count: usize,
}

impl Header {
    #[inline]
    pub(crate) fn decode([a, b, c, d, e, f, g, h]: [u8; HEADER_SIZE]) -> Self {
        let (width, count) = (u32::from_le_bytes([a, b, c, d]), u32::from_le_bytes([e, f, g, h]));
        Self { width: width as usize, count: count as usize }
    }

    fn encode(self) -> [u8; HEADER_SIZE] {
        let field =
            |value| u64::from(u32::try_from(value).expect("an intset has under 2^32 members"));
        (field(self.width) | field(self.count) << 32).to_le_bytes()
    }

    /// The size of the whole set, if the address space can hold it.
    pub(crate) fn checked_size(self) -> Option<usize> {
        self.width.checked_mul(self.count)?.checked_add(HEADER_SIZE)
    }

    fn layout(self) -> Layout {
        let layout = self.checked_size().and_then(|size| Layout::array::<u8>(size).ok());
        layout.expect("an intset fits the address space")
    }
}

/// Invariant: the pointer owns an initialised allocation with alignment 1, of exactly the size that
/// its header gives. Only this file writes the header.
pub(crate) struct Buffer(NonNull<u8>);

// SAFETY: the buffer owns plain bytes, as a `Box<[u8]>` does.
unsafe impl Send for Buffer {}
// SAFETY: nothing is written through `&self`.
unsafe impl Sync for Buffer {}

impl Buffer {
    /// Takes over `bytes`, whose header must give their size.
    pub(crate) fn new(bytes: Box<[u8]>) -> Self {
        let declared =
            bytes.first_chunk().and_then(|header| Header::decode(*header).checked_size());
        assert_eq!(declared, Some(bytes.len()), "an intset's header gives its size");
        Self(NonNull::from(Box::leak(bytes)).cast())
    }

    #[inline]
    pub(crate) fn header(&self) -> Header {
        // SAFETY: by the invariant there is a whole header; the array needs no alignment.
        Header::decode(unsafe { self.0.cast::<[u8; HEADER_SIZE]>().read() })
    }

    #[inline]
    fn size(&self) -> usize {
        HEADER_SIZE + self.header().width * self.header().count
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: by the invariant, `size` initialised bytes are ours.
        unsafe { slice::from_raw_parts(self.0.as_ptr(), self.size()) }
    }

    /// Everything after the header.
    #[inline]
    pub(crate) fn members_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, less the header; `&mut self` makes the loan exclusive.
        unsafe {
            slice::from_raw_parts_mut(self.0.as_ptr().add(HEADER_SIZE), self.size() - HEADER_SIZE)
        }
    }

    /// Sets the header, and cuts the members' bytes or adds zeros to match it.
    pub(crate) fn reshape(&mut self, header: Header) {
        let (old, new, encoded) = (self.header().layout(), header.layout(), header.encode());
        // SAFETY: by the invariant `old` is the allocation's layout; `new` is valid and not empty.
        let moved = unsafe { alloc::realloc(self.0.as_ptr(), old, new.size()) };
        self.0 = NonNull::new(moved).unwrap_or_else(|| alloc::handle_alloc_error(new));
        // SAFETY: both writes are inside the new allocation, and they restore the invariant.
        unsafe {
            self.0.cast::<[u8; HEADER_SIZE]>().write(encoded);
            if new.size() > old.size() {
                self.0.add(old.size()).write_bytes(0, new.size() - old.size());
            }
        }
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        Self::new(self.bytes().into())
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: by the invariant this is an allocation that a `Box<[u8]>` of this size would own.
        drop(unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(self.0.as_ptr(), self.size())) });
    }
}
