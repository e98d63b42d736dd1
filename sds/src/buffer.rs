//! A string's allocation, behind one thin pointer: `width | length | capacity | bytes | spare`.
//!
//! Every method here is safe to call with any argument, so the rest of `Sds` needs no `unsafe`.

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};
use std::slice;

/// The header of every buffer without capacity. It is never written or freed.
static EMPTY: [u8; 3] = [1, 0, 0];

/// Invariant: the pointer is to `EMPTY` if the capacity is 0, and otherwise owns an allocation of
/// `layout(capacity)`. The header, and the first `length` bytes after it, are initialised.
pub(crate) struct Buffer(NonNull<u8>);

// SAFETY: a buffer owns plain bytes, as a `Vec<u8>` does.
unsafe impl Send for Buffer {}
// SAFETY: nothing is written through `&self`.
unsafe impl Sync for Buffer {}

#[derive(Clone, Copy)]
struct Header {
    /// The bytes that the header itself takes.
    size: usize,
    length: usize,
    capacity: usize,
}

impl Header {
    #[inline]
    fn from_fields<F: Into<u64>>([length, capacity]: [F; 2]) -> Self {
        let (length, capacity) = (length.into() as usize, capacity.into() as usize);
        Self { size: 1 + 2 * size_of::<F>(), length, capacity }
    }
}

#[doc(alias("sdsReqType", "sdshdr16", "sdshdr32"))]
#[inline]
fn width_for(capacity: usize) -> u8 {
    match capacity as u64 {
        ..=0xff => 1,
        0x100..=0xffff => 2,
        0x1_0000..=0xffff_ffff => 4,
        _ => 8,
    }
}

#[inline]
fn layout(capacity: usize) -> Layout {
    let size = capacity.saturating_add(1 + 2 * usize::from(width_for(capacity)));
    Layout::array::<u8>(size).expect("capacity overflow")
}

impl Buffer {
    pub(crate) const fn new() -> Self {
        Self(NonNull::from_ref(&EMPTY).cast())
    }

    #[inline]
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        if capacity == 0 {
            return Self::new();
        }
        let layout = layout(capacity);
        // SAFETY: the layout is not empty, since it has a header. The allocation is of that layout,
        // and nothing reads it before the header is written.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout));
            let mut buffer = Self(start.unwrap_or_else(|| alloc::handle_alloc_error(layout)));
            buffer.set_header(0, capacity);
            buffer
        }
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: by the invariant a width is there, and after it two fields of that width.
        unsafe {
            let fields = self.0.add(1);
            match self.0.read() {
                1 => Header::from_fields::<u8>(fields.cast().read_unaligned()),
                2 => Header::from_fields::<u16>(fields.cast().read_unaligned()),
                4 => Header::from_fields::<u32>(fields.cast().read_unaligned()),
                _ => Header::from_fields::<u64>(fields.cast().read_unaligned()),
            }
        }
    }

    /// # Safety
    /// The buffer owns an allocation of `layout(capacity)`, with `length` initialised bytes after
    /// the header.
    #[inline]
    unsafe fn set_header(&mut self, length: usize, capacity: usize) {
        let width = width_for(capacity);
        // SAFETY: that layout has room for a header of this width.
        unsafe {
            let fields = self.0.add(1);
            self.0.write(width);
            match width {
                1 => fields.cast().write_unaligned([length as u8, capacity as u8]),
                2 => fields.cast().write_unaligned([length as u16, capacity as u16]),
                4 => fields.cast().write_unaligned([length as u32, capacity as u32]),
                _ => fields.cast().write_unaligned([length as u64, capacity as u64]),
            }
        }
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.header().capacity
    }

    pub(crate) fn allocation_size(&self) -> usize {
        if self.capacity() == 0 { 0 } else { layout(self.capacity()).size() }
    }

    pub(crate) fn header_bytes(&self) -> &[u8] {
        // SAFETY: by the invariant, the header is initialised.
        unsafe { slice::from_raw_parts(self.0.as_ptr(), self.header().size) }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        let Header { size, length, .. } = self.header();
        // SAFETY: by the invariant, `length` bytes after the header are initialised.
        unsafe { slice::from_raw_parts(self.0.as_ptr().add(size), length) }
    }

    #[inline]
    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        let Header { size, length, .. } = self.header();
        // SAFETY: as in `bytes`, and the loan is exclusive. That of `EMPTY` has no bytes to write.
        unsafe { slice::from_raw_parts_mut(self.0.as_ptr().add(size), length) }
    }

    /// Appends `bytes`, which must fit.
    #[inline]
    pub(crate) fn append(&mut self, bytes: &[u8]) {
        let Header { size, length, capacity } = self.header();
        assert!(bytes.len() <= capacity - length);
        if !bytes.is_empty() {
            // SAFETY: there is room, so this is not `EMPTY`. `bytes` cannot overlap a buffer that
            // is borrowed mutably.
            unsafe {
                let end = self.0.as_ptr().add(size + length);
                ptr::copy_nonoverlapping(bytes.as_ptr(), end, bytes.len());
                self.set_header(length + bytes.len(), capacity);
            }
        }
    }

    /// Cuts the bytes, or pads them with `filler`, to a length that must fit.
    #[inline]
    pub(crate) fn resize(&mut self, new_length: usize, filler: u8) {
        let Header { size, length, capacity } = self.header();
        assert!(new_length <= capacity);
        if new_length != length {
            // SAFETY: one of the two lengths is not 0, so this is not `EMPTY`. Both fit, and the
            // bytes that are added are written.
            unsafe {
                self.0.add(size + length).write_bytes(filler, new_length.saturating_sub(length));
                self.set_header(new_length, capacity);
            }
        }
    }

    /// Moves to an allocation for `new_capacity` bytes, which must be at least the length.
    pub(crate) fn reallocate(&mut self, new_capacity: usize) {
        let Header { length, capacity, .. } = self.header();
        assert!(length <= new_capacity);
        if capacity == 0 || new_capacity == 0 || width_for(new_capacity) != width_for(capacity) {
            let mut moved = Self::with_capacity(new_capacity);
            moved.append(self.bytes());
            *self = moved;
            return;
        }
        let (old, new) = (layout(capacity), layout(new_capacity));
        // SAFETY: the buffer has capacity, so it owns an allocation of layout `old`. The header
        // keeps its width, so the bytes are still just after it.
        unsafe {
            let start = NonNull::new(alloc::realloc(self.0.as_ptr(), old, new.size()));
            self.0 = start.unwrap_or_else(|| alloc::handle_alloc_error(new));
            self.set_header(length, new_capacity);
        }
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        if self.capacity() > 0 {
            // SAFETY: a buffer with capacity owns an allocation of this layout.
            unsafe { alloc::dealloc(self.0.as_ptr(), layout(self.capacity())) };
        }
    }
}
