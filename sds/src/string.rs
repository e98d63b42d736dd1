//! The growable string.

use std::alloc::{self, Layout};
use std::borrow::Borrow;
use std::hash::{Hash, Hasher};
use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};
use std::{fmt, io, slice};

/// Below this length a string doubles when it grows; above, it gains this much.
const GREEDY_LIMIT: usize = 1 << 20;

/// The header of every string without capacity. It is never written or freed.
static EMPTY: [u8; 3] = [1, 0, 0];

/// A growable, binary-safe string, one pointer wide.
pub struct Sds {
    /// Points at `EMPTY`, or at an allocation of `layout(capacity)` that this string owns. The
    /// header and the first `length` bytes after it are initialised.
    start: NonNull<u8>,
}

// SAFETY: a string owns its bytes and has no interior mutability, like a `Vec<u8>`.
unsafe impl Send for Sds {}
// SAFETY: as above.
unsafe impl Sync for Sds {}

#[derive(Clone, Copy)]
enum Field {
    Length = 0,
    Capacity = 1,
}

fn width_for(capacity: usize) -> usize {
    match capacity as u64 {
        ..=0xff => 1,
        0x100..=0xffff => 2,
        0x1_0000..=0xffff_ffff => 4,
        _ => 8,
    }
}

const fn header_size(width: usize) -> usize {
    1 + 2 * width
}

fn layout(capacity: usize) -> Layout {
    let size = capacity.saturating_add(header_size(width_for(capacity)));
    Layout::array::<u8>(size).expect("capacity overflow")
}

impl Sds {
    /// An empty string. It does not allocate.
    pub const fn new() -> Self {
        Self { start: NonNull::from_ref(&EMPTY).cast() }
    }

    /// An empty string with room for exactly `capacity` bytes.
    pub fn with_capacity(capacity: usize) -> Self {
        if capacity == 0 {
            return Self::new();
        }
        let layout = layout(capacity);
        // SAFETY: the layout is not empty, since it has a header.
        let start = NonNull::new(unsafe { alloc::alloc(layout) });
        let mut string = Self { start: start.unwrap_or_else(|| alloc::handle_alloc_error(layout)) };
        // SAFETY: the allocation has room for a header of this width, and is not `EMPTY`.
        unsafe {
            string.start.write(width_for(capacity) as u8);
            string.set(Field::Length, 0);
            string.set(Field::Capacity, capacity);
        }
        string
    }

    /// How many bytes fit without reallocating.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.get(Field::Capacity)
    }

    /// The bytes asked of the allocator, header included.
    pub fn allocation_size(&self) -> usize {
        if self.capacity() == 0 { 0 } else { layout(self.capacity()).size() }
    }

    /// Makes room for `additional` more bytes, and for later appends too.
    pub fn reserve(&mut self, additional: usize) {
        let needed = self.len().checked_add(additional).expect("capacity overflow");
        if needed > self.capacity() {
            self.reallocate(needed.saturating_add(needed.min(GREEDY_LIMIT)));
        }
    }

    /// Gives back the spare room.
    pub fn shrink_to_fit(&mut self) {
        if self.capacity() > self.len() {
            self.reallocate(self.len());
        }
    }

    /// Appends `bytes`.
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        self.reserve(bytes.len());
        let length = self.len();
        // SAFETY: `reserve` made the room, so this is not `EMPTY`. `bytes` cannot overlap a
        // string that is borrowed mutably.
        unsafe {
            ptr::copy_nonoverlapping(bytes.as_ptr(), self.data().add(length), bytes.len());
            self.set(Field::Length, length + bytes.len());
        }
    }

    /// Cuts the string to `length`, or pads it to `length` with `filler`.
    ///
    /// An empty string is being given its size, not growing, so it gets no room to spare.
    pub fn resize(&mut self, length: usize, filler: u8) {
        if self.is_empty() && length > self.capacity() {
            *self = Self::with_capacity(length);
        }
        let old = self.len();
        if length <= old {
            return self.truncate(length);
        }
        self.reserve(length - old);
        // SAFETY: `reserve` made the room, so this is not `EMPTY`.
        unsafe {
            self.data().add(old).write_bytes(filler, length - old);
            self.set(Field::Length, length);
        }
    }

    /// Keeps the first `length` bytes, and all the capacity.
    pub fn truncate(&mut self, length: usize) {
        if length < self.len() {
            // SAFETY: a string with bytes is not `EMPTY`, and the shorter prefix is initialised.
            unsafe { self.set(Field::Length, length) };
        }
    }

    /// Removes all bytes, and keeps the capacity.
    pub fn clear(&mut self) {
        self.truncate(0);
    }

    /// Moves to an allocation for `capacity` bytes, which is at least the length.
    fn reallocate(&mut self, capacity: usize) {
        if self.capacity() == 0 || capacity == 0 || width_for(capacity) != self.width() {
            let mut moved = Self::with_capacity(capacity);
            moved.extend_from_slice(self);
            *self = moved;
            return;
        }
        let (old, new) = (layout(self.capacity()), layout(capacity));
        // SAFETY: the string has capacity, so it owns an allocation of layout `old`.
        let start = NonNull::new(unsafe { alloc::realloc(self.start.as_ptr(), old, new.size()) });
        self.start = start.unwrap_or_else(|| alloc::handle_alloc_error(new));
        // SAFETY: the header keeps its width, and the allocation now has this capacity.
        unsafe { self.set(Field::Capacity, capacity) };
    }

    #[inline]
    fn width(&self) -> usize {
        // SAFETY: every header starts with an initialised width byte.
        usize::from(unsafe { self.start.read() })
    }

    #[inline]
    fn data(&self) -> *mut u8 {
        self.start.as_ptr().wrapping_add(header_size(self.width()))
    }

    #[inline]
    fn get(&self, field: Field) -> usize {
        let width = self.width();
        // SAFETY: both fields are initialised, `width` bytes wide, and follow the width byte.
        unsafe {
            let at = self.start.add(1 + field as usize * width);
            match width {
                1 => at.read().into(),
                2 => at.cast::<u16>().read_unaligned().into(),
                4 => at.cast::<u32>().read_unaligned() as usize,
                _ => at.cast::<u64>().read_unaligned() as usize,
            }
        }
    }

    /// # Safety
    /// The string is not `EMPTY`, and `value` keeps the promise made on `start`.
    unsafe fn set(&mut self, field: Field, value: usize) {
        let width = self.width();
        // SAFETY: the field lies in the header of an allocation that this string owns.
        unsafe {
            let at = self.start.add(1 + field as usize * width);
            match width {
                1 => at.write(value as u8),
                2 => at.cast().write_unaligned(value as u16),
                4 => at.cast().write_unaligned(value as u32),
                _ => at.cast().write_unaligned(value as u64),
            }
        }
    }
}

impl Drop for Sds {
    fn drop(&mut self) {
        if self.capacity() > 0 {
            // SAFETY: a string with capacity owns an allocation of this layout.
            unsafe { alloc::dealloc(self.start.as_ptr(), layout(self.capacity())) };
        }
    }
}

impl Deref for Sds {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the first `length` bytes after the header are initialised.
        unsafe { slice::from_raw_parts(self.data(), self.get(Field::Length)) }
    }
}

impl DerefMut for Sds {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`. The slice of `EMPTY` has no bytes, so nothing shared is written.
        unsafe { slice::from_raw_parts_mut(self.data(), self.get(Field::Length)) }
    }
}

impl Default for Sds {
    fn default() -> Self {
        Self::new()
    }
}

impl Clone for Sds {
    fn clone(&self) -> Self {
        Self::from(&**self)
    }
}

impl From<&[u8]> for Sds {
    fn from(bytes: &[u8]) -> Self {
        let mut string = Self::with_capacity(bytes.len());
        string.extend_from_slice(bytes);
        string
    }
}

impl From<&str> for Sds {
    fn from(text: &str) -> Self {
        Self::from(text.as_bytes())
    }
}

impl AsRef<[u8]> for Sds {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Sds {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl Extend<u8> for Sds {
    fn extend<I: IntoIterator<Item = u8>>(&mut self, bytes: I) {
        bytes.into_iter().for_each(|byte| self.extend_from_slice(&[byte]));
    }
}

impl FromIterator<u8> for Sds {
    fn from_iter<I: IntoIterator<Item = u8>>(bytes: I) -> Self {
        let mut string = Self::new();
        string.extend(bytes);
        string
    }
}

impl io::Write for Sds {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl PartialEq for Sds {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Sds {}

impl PartialOrd for Sds {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Sds {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Sds {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Sds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}
