//! The growable string, and its rule of growth.

use std::ops::{Deref, DerefMut};

use crate::buffer::Buffer;

/// Below this length a string doubles when it grows; above, it gains this much.
const GREEDY_LIMIT: usize = 1 << 20;

/// A growable, binary-safe string, one pointer wide.
///
/// It dereferences to `[u8]`, which has `len`, `iter`, indexing and the other methods that keep the
/// length.
///
/// # Panics
/// A method that adds room panics if the allocation would exceed `isize::MAX` bytes.
#[doc(alias("sdshdr", "sdshdr8", "sdslen", "sdsnewlen", "sdscatlen", "binary safe"))]
pub struct Sds(Buffer);

impl Sds {
    pub(crate) fn header_bytes(&self) -> &[u8] {
        self.0.header_bytes()
    }

    /// An empty string. It does not allocate.
    pub const fn new() -> Self {
        Self(Buffer::new())
    }

    /// An empty string with room for exactly `capacity` bytes.
    #[inline]
    pub fn with_capacity(capacity: usize) -> Self {
        Self(Buffer::with_capacity(capacity))
    }

    /// How many bytes fit without reallocating.
    #[doc(alias = "sdsavail")]
    #[inline]
    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// The bytes asked of the allocator, header included.
    pub fn allocation_size(&self) -> usize {
        self.0.allocation_size()
    }

    /// The bytes.
    #[inline]
    pub fn as_slice(&self) -> &[u8] {
        self.0.bytes()
    }

    /// The bytes, to overwrite.
    #[inline]
    pub fn as_mut_slice(&mut self) -> &mut [u8] {
        self.0.bytes_mut()
    }

    /// Makes room for `additional` more bytes, and for later appends too.
    #[doc(alias("sdsMakeRoomFor", "SDS_MAX_PREALLOC", "preallocation"))]
    #[inline]
    pub fn reserve(&mut self, additional: usize) {
        if additional > self.capacity() - self.len() {
            let needed = self.len().saturating_add(additional);
            self.0.reallocate(needed.saturating_add(needed.min(GREEDY_LIMIT)));
        }
    }

    /// Gives back the spare room.
    #[doc(alias = "sdsRemoveFreeSpace")]
    pub fn shrink_to_fit(&mut self) {
        if self.capacity() > self.len() {
            self.0.reallocate(self.len());
        }
    }

    /// Appends `bytes`.
    #[inline]
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len());
        self.0.append(bytes);
    }

    /// Appends one byte.
    #[inline]
    pub fn push(&mut self, byte: u8) {
        self.extend_from_slice(&[byte]);
    }

    /// Takes out the last byte.
    pub fn pop(&mut self) -> Option<u8> {
        let last = *self.last()?;
        self.truncate(self.len() - 1);
        Some(last)
    }

    /// Puts `byte` at `index`, and moves the later bytes up.
    ///
    /// # Panics
    /// If `index` is more than the length.
    pub fn insert(&mut self, index: usize, byte: u8) {
        assert!(index <= self.len(), "index {index} is past the end");
        self.push(byte);
        self[index..].rotate_right(1);
    }

    /// Takes out the byte at `index`, and moves the later bytes down.
    ///
    /// # Panics
    /// If there is no byte at `index`.
    pub fn remove(&mut self, index: usize) -> u8 {
        let byte = self[index];
        self.copy_within(index + 1.., index);
        self.truncate(self.len() - 1);
        byte
    }

    /// Removes the bytes that `keep` refuses.
    pub fn retain(&mut self, mut keep: impl FnMut(&u8) -> bool) {
        let (bytes, mut kept) = (self.as_mut_slice(), 0);
        for index in 0..bytes.len() {
            if keep(&bytes[index]) {
                bytes.swap(kept, index);
                kept += 1;
            }
        }
        self.truncate(kept);
    }

    /// Moves the bytes from `index` on into a new string.
    ///
    /// # Panics
    /// If `index` is more than the length.
    #[must_use = "`truncate` drops the bytes without copying them"]
    pub fn split_off(&mut self, index: usize) -> Self {
        let tail = Self::from(&self[index..]);
        self.truncate(index);
        tail
    }

    /// Cuts the string to `length`, or pads it to `length` with `filler`.
    ///
    /// An empty string is being given its size, not growing, so it gets no room to spare.
    pub fn resize(&mut self, length: usize, filler: u8) {
        if self.is_empty() && length > self.capacity() {
            *self = Self::with_capacity(length);
        }
        self.reserve(length.saturating_sub(self.len()));
        self.0.resize(length, filler);
    }

    /// Keeps the first `length` bytes, and all the capacity.
    #[doc(alias("sdsclear", "sdsrange"))]
    pub fn truncate(&mut self, length: usize) {
        self.0.resize(length.min(self.len()), 0);
    }

    /// Removes all bytes, and keeps the capacity.
    pub fn clear(&mut self) {
        self.truncate(0);
    }
}

impl Deref for Sds {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.as_slice()
    }
}

impl DerefMut for Sds {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.as_mut_slice()
    }
}
