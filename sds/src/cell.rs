//! The record in one allocation.
//!
//! An address needs only 48 bits of a pointer. A cell whose strings are short keeps their lengths in
//! the other 16, and any other has them as varints after its head.
//!
//! ```text
//! short  pointer     │ address: 48 bits │ value length: 7 │ key length: 7 │ has payload: 1 │ 1 │
//!        allocation  │ head │ key │ value │ padding │ payload │
//!
//! long   pointer     │ address, which is even │
//!        allocation  │ head │ key length, has payload │ value length │ key │ value │ padding │ payload │
//! ```

use std::alloc::{self, Layout};
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::num::NonZero;
use std::ptr::{self, NonNull};
use std::{fmt, slice};

/// A fixed `head`, two byte strings and an optional `payload`, behind one thin pointer.
///
/// The strings keep their lengths for the life of the cell. `Option<Cell>` is one pointer too.
#[repr(transparent)]
pub struct Cell<H = (), P = ()> {
    /// Owns an allocation that holds an `H`, and the parts that its shape describes.
    handle: Handle,
    owns: PhantomData<(H, P)>,
}

// SAFETY: a cell owns its parts as a `Box` would.
unsafe impl<H: Send, P: Send> Send for Cell<H, P> {}
// SAFETY: a shared cell gives out only shared references to its parts.
unsafe impl<H: Sync, P: Sync> Sync for Cell<H, P> {}

/// The pointer to a cell, in either of its forms.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(transparent)]
struct Handle(NonNull<u8>);

impl Handle {
    /// The strings of a short cell are shorter than this.
    const SHORT_LEN_END: usize = 128;
    const ADDRESS_SHIFT: usize = 16;

    /// The handle of a short cell, unless the address leaves no room for the lengths.
    #[inline]
    fn short(start: NonNull<u8>, shape: Shape) -> Option<Self> {
        let shifted = start.addr().get().checked_mul(1 << Self::ADDRESS_SHIFT)?;
        let lengths = shape.value_len << 8 | shape.tagged_key_len();
        Some(Self(start.with_addr(NonZero::<usize>::MIN | shifted | lengths << 1)))
    }

    /// The tagged length of the key and the length of the value, if the cell is short.
    #[inline]
    fn lengths(self) -> Option<(usize, usize)> {
        let bits = self.0.addr().get();
        (bits & 1 == 1).then_some((bits >> 1 & 0xff, bits >> 9 & 0x7f))
    }

    /// The address of the allocation.
    #[inline]
    fn start(self) -> *mut u8 {
        self.0.as_ptr().map_addr(|bits| bits >> ((bits & 1) * Self::ADDRESS_SHIFT))
    }
}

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
    fn tagged_key_len(self) -> usize {
        self.key_len << 1 | usize::from(self.has_payload)
    }

    /// Whether the lengths are in the allocation.
    #[inline]
    fn is_long<H>(self) -> bool {
        self.key_at > size_of::<H>()
    }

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
        let align = if self.is_long::<H>() { align.max(2) } else { align };
        Layout::from_size_align(size, align).expect("capacity overflow")
    }

    /// Allocates a cell with the strings of this short shape. Returns the shape that it got.
    #[inline]
    fn allocate<H, P>(mut self) -> (Handle, Self) {
        let allocate = |layout: Layout| {
            // SAFETY: neither of the two calls below passes an empty layout.
            let start = NonNull::new(unsafe { alloc::alloc(layout) });
            start.unwrap_or_else(|| alloc::handle_alloc_error(layout))
        };
        let is_short = self.key_len.max(self.value_len) < Handle::SHORT_LEN_END;
        if cfg!(target_pointer_width = "64") && is_short && self.strings_end() > 0 {
            let start = allocate(self.layout::<H, P>());
            match Handle::short(start, self) {
                Some(handle) => return (handle, self),
                // SAFETY: it has just been allocated with this layout.
                None => unsafe { alloc::dealloc(start.as_ptr(), self.layout::<H, P>()) },
            }
        }
        self.key_at += varint_size(self.tagged_key_len()) + varint_size(self.value_len);
        (Handle(allocate(self.layout::<H, P>())), self)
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
unsafe fn read_varint(start: *const u8, offset: &mut usize) -> usize {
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
        let has_payload = payload.is_some();
        let (handle, shape) =
            Shape { key_at: size_of::<H>(), key_len, value_len, has_payload }.allocate::<H, P>();
        let start = handle.start();
        // SAFETY: the layout has room for the head, the strings and a payload if there is one, and
        // is aligned for both; so is `payload_at` for `P`. The three places do not overlap.
        let mut room = unsafe {
            start.cast::<H>().write(head);
            if let Some(payload) = payload {
                start.add(shape.payload_at::<P>()).cast::<P>().write(payload);
            }
            let after_head = start.add(size_of::<H>()).cast();
            slice::from_raw_parts_mut(after_head, shape.strings_end() - size_of::<H>())
        };
        if shape.is_long::<H>() {
            room = write_varint(write_varint(room, shape.tagged_key_len()), value_len);
        }
        pieces.iter().fold(write_bytes(room, key), |room, piece| write_bytes(room, piece));
        Self { handle, owns: PhantomData }
    }

    #[inline]
    fn start(&self) -> *mut u8 {
        self.handle.start()
    }

    #[inline]
    fn shape(&self) -> Shape {
        let mut key_at = size_of::<H>();
        let (tagged_key_len, value_len) = self.handle.lengths().unwrap_or_else(|| {
            let start = self.start();
            // SAFETY: in a long cell `from_parts` wrote two varints there, one after the other.
            unsafe { (read_varint(start, &mut key_at), read_varint(start, &mut key_at)) }
        });
        Shape {
            key_at,
            key_len: tagged_key_len >> 1,
            value_len,
            has_payload: tagged_key_len & 1 == 1,
        }
    }

    #[inline]
    fn payload_ptr(&self) -> Option<*mut P> {
        let shape = self.shape();
        // SAFETY: a cell with a payload extends past `payload_at`.
        shape.has_payload.then(|| unsafe { self.start().add(shape.payload_at::<P>()).cast() })
    }

    /// The fixed part.
    #[inline]
    pub fn head(&self) -> &H {
        // SAFETY: the allocation starts with an initialised, aligned `H`.
        unsafe { &*self.start().cast() }
    }

    /// The fixed part, to change.
    #[inline]
    pub fn head_mut(&mut self) -> &mut H {
        // SAFETY: as in `head`, and the cell is borrowed mutably.
        unsafe { &mut *self.start().cast() }
    }

    /// The two varints between the head and the strings. The first is twice the key's length, plus
    /// one if there is a payload. The second is the value's length. A cell that has its lengths in its
    /// pointer gives no bytes.
    pub fn length_bytes(&self) -> &[u8] {
        let len = self.shape().key_at - size_of::<H>();
        // SAFETY: `from_parts` wrote the varints, if any, from the end of the head up to the key.
        unsafe { slice::from_raw_parts(self.start().add(size_of::<H>()), len) }
    }

    /// The first string.
    #[inline]
    pub fn key(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: the shape describes initialised bytes of this allocation.
        unsafe { slice::from_raw_parts(self.start().add(shape.key_at), shape.key_len) }
    }

    /// The second string.
    #[inline]
    pub fn value(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: as in `key`.
        unsafe { slice::from_raw_parts(self.start().add(shape.value_at()), shape.value_len) }
    }

    /// The second string, to overwrite.
    #[inline]
    pub fn value_mut(&mut self) -> &mut [u8] {
        let shape = self.shape();
        // SAFETY: as in `key`, and the cell is borrowed mutably.
        unsafe { slice::from_raw_parts_mut(self.start().add(shape.value_at()), shape.value_len) }
    }

    /// The payload, if the cell has one.
    #[inline]
    pub fn payload(&self) -> Option<&P> {
        // SAFETY: the payload is initialised and aligned.
        self.payload_ptr().map(|payload| unsafe { &*payload })
    }

    /// The payload, to change.
    #[inline]
    pub fn payload_mut(&mut self) -> Option<&mut P> {
        // SAFETY: as in `payload`, and the cell is borrowed mutably.
        self.payload_ptr().map(|payload| unsafe { &mut *payload })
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
            let parts = (self.start().cast::<H>().read(), self.payload_ptr().map(|at| at.read()));
            alloc::dealloc(self.start(), self.shape().layout::<H, P>());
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
        CellPtr { handle: self.handle, points_to: PhantomData }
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
    handle: Handle,
    points_to: PhantomData<*const (H, P)>,
}

impl<H, P> CellPtr<H, P> {
    /// The cell's address, for prefetching and for comparing identity.
    #[inline]
    pub fn address(self) -> *const u8 {
        self.handle.start()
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
        self.handle == other.handle
    }
}

impl<H, P> Eq for CellPtr<H, P> {}

impl<H, P> Hash for CellPtr<H, P> {
    fn hash<S: Hasher>(&self, state: &mut S) {
        self.handle.hash(state);
    }
}

impl<H, P> fmt::Debug for CellPtr<H, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.address(), f)
    }
}

#[cfg(all(test, target_pointer_width = "64"))]
mod tests {
    use super::*;

    #[test]
    fn a_handle_takes_only_an_address_that_it_can_give_back() {
        let shape = Shape { key_at: 0, key_len: 127, value_len: 127, has_payload: true };
        for address in [1, 0xffff_ffff_ffff, 1 << 48, 0xb400_0070_0000_0010] {
            let start = NonNull::without_provenance(NonZero::new(address).unwrap());
            let handle = Handle::short(start, shape);
            assert_eq!(
                handle.map(|handle| (handle.start().addr(), handle.lengths())),
                (address < 1 << 48).then_some((address, Some((255, 127))))
            );
        }
    }
}
