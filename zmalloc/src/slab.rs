//! A slab: 64 or 512 KB cut into blocks of one size. Its header lies apart from it, so blocks have none.
//!
//! Only the thread that has the slab's heap touches its `Cell`s. Other threads free through
//! `returned`, and that thread takes those blocks back in one step.

use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU64};

use super::class::{Class, Width};

/// Offsets and lengths are in units of which a slab has this many: 1 byte, or in a wide slab 8.
const UNITS: u32 = 1 << 16;

/// A free block starts with the offset of the next. This ends the list, since offsets are even.
const END: u16 = u16::MAX;

/// A list of free blocks that knows its last one.
#[derive(Clone, Copy)]
struct Returned {
    first: u16,
    last: u16,
    count: u16,
}

impl Returned {
    fn unpack(bits: u64) -> Self {
        Self { first: bits as u16, last: (bits >> 16) as u16, count: (bits >> 32) as u16 }
    }

    fn pack(self) -> u64 {
        u64::from(self.first) | u64::from(self.last) << 16 | u64::from(self.count) << 32
    }
}

#[repr(align(64))]
pub(super) struct Slab {
    start: NonNull<u8>,
    width: Width,
    class: Cell<Class>,
    block_units: Cell<u32>,
    first_free: Cell<u16>,
    /// Blocks from this offset on were never used, and so need not be resident.
    fresh_from: Cell<u32>,
    /// Blocks in use, with those in `returned`.
    used: Cell<u16>,
    /// The neighbours in a [`Ring`].
    neighbours: Cell<Option<(&'static Slab, &'static Slab)>>,
    returned: AtomicU64,
    /// The next slab in a [`Mailbox`].
    next_posted: AtomicPtr<Slab>,
}

const _: () = assert!(size_of::<Slab>() == 64, "a header is one cache line");

impl Slab {
    /// # Safety
    /// `start` is as many bytes as `width` says, aligned to that, which are this slab's for ever.
    pub(super) unsafe fn new(start: NonNull<u8>, width: Width) -> Self {
        Self {
            start,
            width,
            class: Cell::new(Class::SMALLEST),
            block_units: Cell::new(u32::MAX / 2),
            first_free: Cell::new(END),
            fresh_from: Cell::new(0),
            used: Cell::new(0),
            neighbours: Cell::new(None),
            returned: AtomicU64::new(0),
            next_posted: AtomicPtr::default(),
        }
    }

    /// Cuts an empty slab into blocks of `class`.
    pub(super) fn cut(&self, class: Class) {
        assert_eq!((self.used.get(), self.width), (0, class.width()));
        self.class.set(class);
        self.block_units.set(class.block_bytes() as u32 >> self.width as u32);
        self.first_free.set(END);
        self.fresh_from.set(0);
    }

    pub(super) fn start(&self) -> NonNull<u8> {
        self.start
    }

    pub(super) fn class(&self) -> Class {
        self.class.get()
    }

    #[inline]
    pub(super) fn used(&self) -> usize {
        self.used.get().into()
    }

    /// The bytes at its end that no block has been taken from yet.
    pub(super) fn fresh_bytes(&self) -> usize {
        ((UNITS - self.fresh_from.get()) as usize) << self.width as u32
    }

    #[inline]
    pub(super) fn is_in_ring(&self) -> bool {
        self.neighbours.get().is_some()
    }

    #[inline]
    fn block(&self, offset: u16) -> NonNull<u8> {
        // SAFETY: any 16-bit offset is inside the slab.
        unsafe { self.start.add(usize::from(offset) << self.width as u32) }
    }

    #[inline]
    fn offset_of(&self, block: NonNull<u8>) -> u16 {
        (block.addr().get() >> self.width as u32) as u16
    }

    #[inline]
    pub(super) fn take(&self) -> Option<NonNull<u8>> {
        let mut offset = self.first_free.get();
        if offset != END {
            // SAFETY: a block on the list is ours and starts with a link. Its offset is even.
            self.first_free.set(unsafe { self.block(offset).cast().read() });
        } else if self.fresh_from.get() + self.block_units.get() <= UNITS {
            offset = self.fresh_from.replace(self.fresh_from.get() + self.block_units.get()) as u16;
        } else {
            return None;
        }
        self.used.set(self.used.get() + 1);
        Some(self.block(offset))
    }

    /// # Safety
    /// `block` came from this slab's `take`, and is not used again.
    #[inline]
    pub(super) unsafe fn put(&self, block: NonNull<u8>) {
        // SAFETY: the block is ours again, and has at least two aligned bytes.
        unsafe { block.cast().write(self.first_free.replace(self.offset_of(block))) };
        self.used.set(self.used.get() - 1);
    }

    /// `put` for any thread. If it returns `true`, the caller must post the slab to its heap.
    ///
    /// # Safety
    /// As for `put`.
    pub(super) unsafe fn put_from_afar(&self, block: NonNull<u8>) -> bool {
        let offset = self.offset_of(block);
        let before = self.returned.update(AcqRel, Acquire, |bits| {
            let Returned { first, last, count } = Returned::unpack(bits);
            // SAFETY: as in `put`. Nobody sees the block until this update succeeds.
            unsafe { block.cast().write(first) };
            let last = if count == 0 { offset } else { last };
            Returned { first: offset, last, count: count + 1 }.pack()
        });
        before == 0
    }

    /// Takes back what other threads have freed. Call it once for each time the slab was posted.
    pub(super) fn take_returned(&self) {
        let Returned { first, last, count } = Returned::unpack(self.returned.swap(0, AcqRel));
        assert!(count > 0);
        // SAFETY: the swap made the list ours, and `last` is one of its blocks.
        unsafe { self.block(last).cast().write(self.first_free.replace(first)) };
        self.used.set(self.used.get() - count);
    }

    fn previous_and_next(&self) -> (&'static Slab, &'static Slab) {
        self.neighbours.get().expect("the slab is in a ring")
    }

    fn link(before: &'static Slab, after: &'static Slab) {
        before.neighbours.set(Some((before.previous_and_next().0, after)));
        after.neighbours.set(Some((before, after.previous_and_next().1)));
    }
}

/// A circular list of slabs.
#[derive(Default)]
pub(super) struct Ring(Cell<Option<&'static Slab>>);

impl Ring {
    #[inline]
    pub(super) fn first(&self) -> Option<&'static Slab> {
        self.0.get()
    }

    #[inline]
    pub(super) fn starts_with(&self, slab: &Slab) -> bool {
        self.first().is_some_and(|first| ptr::eq(first, slab))
    }

    /// Makes `slab`, which is in this ring, the first.
    pub(super) fn turn_to(&self, slab: &'static Slab) {
        self.0.set(Some(slab));
    }

    pub(super) fn push_back(&self, slab: &'static Slab) {
        slab.neighbours.set(Some((slab, slab)));
        self.append(&Self(Cell::new(Some(slab))));
    }

    /// Moves all slabs of `other` behind those of this ring.
    pub(super) fn append(&self, other: &Ring) {
        let Some(theirs) = other.0.take() else { return };
        let Some(ours) = self.first() else { return self.0.set(Some(theirs)) };
        let (our_last, their_last) = (ours.previous_and_next().0, theirs.previous_and_next().0);
        Slab::link(our_last, theirs);
        Slab::link(their_last, ours);
    }

    pub(super) fn remove(&self, slab: &'static Slab) {
        let (previous, next) = slab.previous_and_next();
        Slab::link(previous, next);
        slab.neighbours.set(None);
        if self.starts_with(slab) {
            self.0.set(Some(next).filter(|&next| !ptr::eq(next, slab)));
        }
    }
}

/// The slabs of one heap that hold blocks which other threads have freed.
#[derive(Default)]
pub(super) struct Mailbox(AtomicPtr<Slab>);

impl Mailbox {
    pub(super) fn post(&self, slab: &'static Slab) {
        self.0.update(AcqRel, Acquire, |first| {
            slab.next_posted.store(first, Relaxed);
            ptr::from_ref(slab).cast_mut()
        });
    }

    /// Only the heap's thread calls this. So the first slab cannot leave and come back between the
    /// reading of its link and the exchange.
    pub(super) fn take(&self) -> Option<&'static Slab> {
        // SAFETY: the list holds only `&'static Slab`s.
        let slab = |pointer: *mut Slab| unsafe { pointer.cast_const().as_ref() };
        let rest = |first| Some(slab(first)?.next_posted.load(Relaxed));
        slab(self.0.try_update(AcqRel, Acquire, rest).ok()?)
    }
}
