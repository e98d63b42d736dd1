//! The record in one allocation.

use std::alloc::{self, Layout};
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr::{self, NonNull};
use std::{fmt, slice};

/// A fixed `head`, two byte strings and an optional `payload`, behind one thin pointer.
///
/// The strings keep their lengths for the life of the cell. `Option<Cell>` is one pointer too.
#[repr(transparent)]
pub struct Cell<H = (), P = ()> {
    /// Owns an allocation that holds an `H`, two varints, and the parts that they describe.
    start: NonNull<u8>,
    owns: PhantomData<(H, P)>,
}

// SAFETY: a cell owns its parts as a `Box` would.
unsafe impl<H: Send, P: Send> Send for Cell<H, P> {}
// SAFETY: a shared cell gives out only shared references to its parts.
unsafe impl<H: Sync, P: Sync> Sync for Cell<H, P> {}

/// Where the parts of one cell lie, in bytes from its start.
#[derive(Clone, Copy)]
struct Shape {
    key_at: usize,
    key_len: usize,
    value_len: usize,
    has_payload: bool,
}

impl Shape {
    #[inline]
    fn value_at(self) -> usize {
        self.key_at + self.key_len
    }

    #[inline]
    fn strings_end(self) -> usize {
        self.value_at() + self.value_len
    }

    #[inline]
    fn payload_at<P>(self) -> usize {
        self.strings_end().next_multiple_of(align_of::<P>())
    }

    #[inline]
    fn layout<H, P>(self) -> Layout {
        let (size, align) = if self.has_payload {
            (self.payload_at::<P>() + size_of::<P>(), align_of::<(H, P)>())
        } else {
            (self.strings_end(), align_of::<H>())
        };
        Layout::from_size_align(size, align).expect("capacity overflow")
    }
}

#[inline]
fn varint_size(number: usize) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

/// Writes seven bits a byte, lowest first, and returns the room that is left.
#[inline]
fn write_varint(mut room: &mut [MaybeUninit<u8>], mut number: usize) -> &mut [MaybeUninit<u8>] {
    while number >= 0x80 {
        room = write_bytes(room, &[number as u8 | 0x80]);
        number >>= 7;
    }
    write_bytes(room, &[number as u8])
}

#[inline]
fn write_bytes<'a>(room: &'a mut [MaybeUninit<u8>], bytes: &[u8]) -> &'a mut [MaybeUninit<u8>] {
    let (written, left) = room.split_at_mut(bytes.len());
    written.write_copy_of_slice(bytes);
    left
}

/// Reads the varint at `start + *offset` and moves `offset` past it.
///
/// # Safety
/// `write_varint` wrote there.
#[inline]
unsafe fn read_varint(start: NonNull<u8>, offset: &mut usize) -> usize {
    let (mut number, mut shift) = (0, 0);
    loop {
        // SAFETY: a varint goes on for as long as its bytes have the top bit set.
        let byte = unsafe { start.add(*offset).read() };
        *offset += 1;
        number |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return number;
        }
        shift += 7;
    }
}

impl<H, P> Cell<H, P> {
    /// A cell without a payload.
    ///
    /// # Panics
    /// As [`from_parts`](Self::from_parts).
    #[inline]
    pub fn new(head: H, key: &[u8], value: &[u8]) -> Self {
        Self::from_parts(head, key, &[value], None)
    }

    /// A cell whose value is the concatenation of `pieces`.
    ///
    /// # Panics
    /// If the strings together exceed a quarter of the address space.
    #[inline]
    pub fn from_parts(head: H, key: &[u8], pieces: &[&[u8]], payload: Option<P>) -> Self {
        let total = pieces.iter().try_fold(key.len(), |sum, piece| sum.checked_add(piece.len()));
        let total = total.filter(|&total| total <= usize::MAX / 4).expect("capacity overflow");
        let (key_len, value_len) = (key.len(), total - key.len());
        let tagged_key_len = key_len << 1 | usize::from(payload.is_some());
        let key_at = size_of::<H>() + varint_size(tagged_key_len) + varint_size(value_len);
        let shape = Shape { key_at, key_len, value_len, has_payload: payload.is_some() };
        let layout = shape.layout::<H, P>();
        // SAFETY: the layout is not empty, since it has two varints.
        let start = NonNull::new(unsafe { alloc::alloc(layout) });
        let start = start.unwrap_or_else(|| alloc::handle_alloc_error(layout));
        // SAFETY: the layout has room for the head, the strings and a payload if there is one, and
        // is aligned for both; so is `payload_at` for `P`. The three places do not overlap.
        let room = unsafe {
            start.cast().write(head);
            if let Some(payload) = payload {
                start.add(shape.payload_at::<P>()).cast().write(payload);
            }
            let after_head = start.add(size_of::<H>()).cast().as_ptr();
            slice::from_raw_parts_mut(after_head, shape.strings_end() - size_of::<H>())
        };
        let room = write_varint(write_varint(room, tagged_key_len), value_len);
        pieces.iter().fold(write_bytes(room, key), |room, piece| write_bytes(room, piece));
        Self { start, owns: PhantomData }
    }

    #[inline]
    fn shape(&self) -> Shape {
        let mut key_at = size_of::<H>();
        // SAFETY: two varints follow the head, and each has at least one byte.
        let [first, second] = unsafe { self.start.add(key_at).cast::<[u8; 2]>().read() };
        let (tagged_key_len, value_len) = if first | second < 0x80 {
            key_at += 2;
            (first.into(), second.into())
        } else {
            // SAFETY: `from_parts` wrote two varints there, one after the other.
            unsafe { (read_varint(self.start, &mut key_at), read_varint(self.start, &mut key_at)) }
        };
        Shape {
            key_at,
            key_len: tagged_key_len >> 1,
            value_len,
            has_payload: tagged_key_len & 1 == 1,
        }
    }

    #[inline]
    fn payload_ptr(&self) -> Option<NonNull<P>> {
        let shape = self.shape();
        // SAFETY: a cell with a payload extends past `payload_at`.
        shape.has_payload.then(|| unsafe { self.start.add(shape.payload_at::<P>()).cast() })
    }

    /// The fixed part.
    #[inline]
    pub fn head(&self) -> &H {
        // SAFETY: the allocation starts with an initialised, aligned `H`.
        unsafe { self.start.cast().as_ref() }
    }

    /// The fixed part, to change.
    #[inline]
    pub fn head_mut(&mut self) -> &mut H {
        // SAFETY: as in `head`, and the cell is borrowed mutably.
        unsafe { self.start.cast().as_mut() }
    }

    /// The two varints between the head and the strings. The first is twice the key's length, plus
    /// one if there is a payload. The second is the value's length.
    pub fn length_bytes(&self) -> &[u8] {
        let len = self.shape().key_at - size_of::<H>();
        // SAFETY: `from_parts` wrote the varints from the end of the head up to the key.
        unsafe { slice::from_raw_parts(self.start.add(size_of::<H>()).as_ptr(), len) }
    }

    /// The first string.
    #[inline]
    pub fn key(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: the shape describes initialised bytes of this allocation.
        unsafe { slice::from_raw_parts(self.start.add(shape.key_at).as_ptr(), shape.key_len) }
    }

    /// The second string.
    #[inline]
    pub fn value(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: as in `key`.
        unsafe { slice::from_raw_parts(self.start.add(shape.value_at()).as_ptr(), shape.value_len) }
    }

    /// The second string, to overwrite.
    #[inline]
    pub fn value_mut(&mut self) -> &mut [u8] {
        let shape = self.shape();
        // SAFETY: as in `key`, and the cell is borrowed mutably.
        unsafe {
            slice::from_raw_parts_mut(self.start.add(shape.value_at()).as_ptr(), shape.value_len)
        }
    }

    /// The payload, if the cell has one.
    #[inline]
    pub fn payload(&self) -> Option<&P> {
        // SAFETY: the payload is initialised and aligned.
        self.payload_ptr().map(|payload| unsafe { payload.as_ref() })
    }

    /// The payload, to change.
    #[inline]
    pub fn payload_mut(&mut self) -> Option<&mut P> {
        // SAFETY: as in `payload`, and the cell is borrowed mutably.
        self.payload_ptr().map(|mut payload| unsafe { payload.as_mut() })
    }

    fn parts(&self) -> (&H, &[u8], &[u8], Option<&P>) {
        (self.head(), self.key(), self.value(), self.payload())
    }

    /// Frees the cell and returns what it held besides its strings.
    #[inline]
    pub fn into_parts(self) -> (H, Option<P>) {
        // SAFETY: `ManuallyDrop` keeps the cell from being used or dropped afterwards.
        unsafe { ManuallyDrop::new(self).dismantle() }
    }

    /// # Safety
    /// The cell is neither used nor dropped afterwards.
    #[inline]
    unsafe fn dismantle(&mut self) -> (H, Option<P>) {
        // SAFETY: head and payload are moved out once, and the layout is that of the allocation.
        // They are dropped only after it is freed, so a panic there leaks nothing.
        unsafe {
            let parts = (self.start.cast().read(), self.payload_ptr().map(|at| at.read()));
            alloc::dealloc(self.start.as_ptr(), self.shape().layout::<H, P>());
            parts
        }
    }

    /// The bytes asked of the allocator.
    #[inline]
    pub fn allocation_size(&self) -> usize {
        self.shape().layout::<H, P>().size()
    }

    /// A second pointer to this cell, for a structure that indexes its cells twice.
    #[inline]
    pub fn as_ptr(&self) -> CellPtr<H, P> {
        CellPtr { start: self.start, points_to: PhantomData }
    }
}

impl<H, P> Drop for Cell<H, P> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: nothing uses a cell after its `drop`.
        drop(unsafe { self.dismantle() });
    }
}

impl<H: Clone, P: Clone> Clone for Cell<H, P> {
    fn clone(&self) -> Self {
        Self::from_parts(self.head().clone(), self.key(), &[self.value()], self.payload().cloned())
    }
}

impl<H: Default, P> Default for Cell<H, P> {
    fn default() -> Self {
        Self::new(H::default(), &[], &[])
    }
}

impl<H: PartialEq, P: PartialEq> PartialEq for Cell<H, P> {
    fn eq(&self, other: &Self) -> bool {
        self.parts() == other.parts()
    }
}

impl<H: Eq, P: Eq> Eq for Cell<H, P> {}

impl<H: Hash, P: Hash> Hash for Cell<H, P> {
    fn hash<S: Hasher>(&self, state: &mut S) {
        self.parts().hash(state);
    }
}

impl<H: fmt::Debug, P: fmt::Debug> fmt::Debug for Cell<H, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cell")
            .field("head", self.head())
            .field("key", &format_args!("b\"{}\"", self.key().escape_ascii()))
            .field("value", &format_args!("b\"{}\"", self.value().escape_ascii()))
            .field("payload", &self.payload())
            .finish()
    }
}

/// A pointer to a [`Cell`] that does not own it. It stays valid when the `Cell` is moved.
///
/// Like a raw pointer it is neither `Send` nor `Sync`, and it compares and hashes by address.
#[repr(transparent)]
pub struct CellPtr<H = (), P = ()> {
    start: NonNull<u8>,
    points_to: PhantomData<*const (H, P)>,
}

impl<H, P> CellPtr<H, P> {
    /// The cell's address, for prefetching and for comparing identity.
    #[inline]
    pub fn address(self) -> *const u8 {
        self.start.as_ptr()
    }

    /// The cell that this points to.
    ///
    /// # Safety
    /// The cell must be alive, and not borrowed mutably, for as long as the result is used.
    #[inline]
    pub unsafe fn as_cell(&self) -> &Cell<H, P> {
        // SAFETY: both types are transparent over the same pointer, and the caller vouches for it.
        unsafe { &*ptr::from_ref(self).cast() }
    }
}

impl<H, P> Clone for CellPtr<H, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<H, P> Copy for CellPtr<H, P> {}

impl<H, P> PartialEq for CellPtr<H, P> {
    fn eq(&self, other: &Self) -> bool {
        self.start == other.start
    }
}

impl<H, P> Eq for CellPtr<H, P> {}

impl<H, P> Hash for CellPtr<H, P> {
    fn hash<S: Hasher>(&self, state: &mut S) {
        self.start.hash(state);
    }
}

impl<H, P> fmt::Debug for CellPtr<H, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.start, f)
    }
}
