//! A slab: 64 or 512 KB cut into blocks of one size. Its header lies apart from it, so blocks have none.
//!
//! Any thread may hold a `&Slab`, and free a block through it. Everything else needs an [`OwnedSlab`].

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use crate::atomic::AtomicPtr;
use crate::class::{Class, Width};
use crate::handover::{Linked, OwnerOnly, RemoteFrees};

/// Offsets and lengths are in units of which a slab has this many: 1 byte, or in a wide slab 8.
const UNITS: u32 = 1 << 16;

/// A free block starts with the offset of the next. This ends the list, since offsets are even.
const END: u16 = u16::MAX;

/// The header of a slab.
#[repr(align(64))]
pub(crate) struct Slab {
    width: Width,
    remote_frees: RemoteFrees,
    next_in_mailbox: AtomicPtr<Slab>,
    local: OwnerOnly<Local>,
}

const _: () = assert!(size_of::<Slab>() == 64, "a header is one cache line");

struct Local {
    start: NonNull<u8>,
    class: Cell<Class>,
    block_units: Cell<u32>,
    first_free: Cell<u16>,
    /// Blocks from this offset on were never used, and so need not be resident.
    fresh_from: Cell<u32>,
    /// The blocks in use. Those in `remote_frees` still count, which keeps the slab from being reused.
    used: Cell<u16>,
    /// `None` while the slab is in no ring.
    neighbours: Cell<Option<Neighbours>>,
}

/// The slabs on each side of one in a [`Ring`](crate::ring::Ring).
#[derive(Clone, Copy)]
pub(crate) struct Neighbours {
    pub(crate) previous: OwnedSlab,
    pub(crate) next: OwnedSlab,
}

impl Linked for Slab {
    fn link(&self) -> &AtomicPtr<Self> {
        &self.next_in_mailbox
    }
}

impl Slab {
    /// The header of a slab that has no blocks yet.
    ///
    /// # Safety
    /// `start` is as many bytes as `width` says, aligned to that, which stay mapped for ever.
    pub(crate) unsafe fn new(start: NonNull<u8>, width: Width) -> Self {
        Self {
            width,
            remote_frees: RemoteFrees::default(),
            next_in_mailbox: AtomicPtr::default(),
            local: OwnerOnly::new(Local {
                start,
                class: Cell::new(Class::SMALLEST),
                block_units: Cell::new(UNITS + 1),
                first_free: Cell::new(END),
                fresh_from: Cell::new(0),
                used: Cell::new(0),
                neighbours: Cell::new(None),
            }),
        }
    }

    #[inline]
    fn offset_of(&self, block: NonNull<u8>) -> u16 {
        (block.addr().get() >> self.width as u32) as u16
    }

    /// Frees a block from any thread. If this returns `true`, the slab is in no mailbox, and the caller
    /// must post it to that of its heap.
    ///
    /// # Safety
    /// `block` is one of this slab's that is in use, and is not used again.
    #[must_use]
    pub(crate) unsafe fn free_remote(&self, block: NonNull<u8>) -> bool {
        // SAFETY: the block is this thread's until the push succeeds, and has two aligned bytes.
        self.remote_frees.push(self.offset_of(block), |next| unsafe { block.cast().write(next) })
    }
}

/// A slab in a region of a heap that this thread has claimed. It cannot be sent to another thread.
#[derive(Clone, Copy)]
pub(crate) struct OwnedSlab {
    slab: &'static Slab,
    stays_on_thread: PhantomData<*const ()>,
}

impl PartialEq for OwnedSlab {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        ptr::eq(self.slab, other.slab)
    }
}

impl OwnedSlab {
    /// # Safety
    /// The slab is in a region of a heap that this thread has claimed.
    #[inline]
    pub(crate) unsafe fn new(slab: &'static Slab) -> Self {
        Self { slab, stays_on_thread: PhantomData }
    }

    #[inline]
    fn local(self) -> &'static Local {
        // SAFETY: that is what having an `OwnedSlab` means.
        unsafe { self.slab.local.get() }
    }

    /// Cuts the slab into blocks of `class`, which are all free.
    ///
    /// # Safety
    /// No block of it is in use, it does not hold its region's header, and it has the width of `class`.
    pub(crate) unsafe fn cut(self, class: Class) {
        let local = self.local();
        local.class.set(class);
        local.block_units.set(class.block_bytes() as u32 >> self.slab.width as u32);
        local.first_free.set(END);
        local.fresh_from.set(0);
    }

    /// The address of its first byte.
    pub(crate) fn address(self) -> usize {
        self.local().start.addr().get()
    }

    pub(crate) fn class(self) -> Class {
        self.local().class.get()
    }

    /// How many of its blocks are in use.
    #[inline]
    pub(crate) fn used(self) -> usize {
        self.local().used.get().into()
    }

    /// The bytes at its end that no block has been taken from yet.
    pub(crate) fn fresh_bytes(self) -> usize {
        ((UNITS - self.local().fresh_from.get()) as usize) << self.slab.width as u32
    }

    #[inline]
    pub(crate) fn neighbours(self) -> &'static Cell<Option<Neighbours>> {
        &self.local().neighbours
    }

    #[inline]
    pub(crate) fn is_in_ring(self) -> bool {
        self.neighbours().get().is_some()
    }

    #[inline]
    fn block(self, offset: u16) -> NonNull<u8> {
        // SAFETY: any 16-bit offset is inside the slab.
        unsafe { self.local().start.add(usize::from(offset) << self.slab.width as u32) }
    }

    /// A free block, unless the slab is full.
    #[inline]
    pub(crate) fn allocate(self) -> Option<NonNull<u8>> {
        let local = self.local();
        let mut offset = local.first_free.get();
        if offset != END {
            // SAFETY: a block on the list is ours and starts with a link. Its offset is even.
            local.first_free.set(unsafe { self.block(offset).cast().read() });
        } else {
            let fresh_end = local.fresh_from.get() + local.block_units.get();
            if fresh_end > UNITS {
                return None;
            }
            offset = local.fresh_from.replace(fresh_end) as u16;
        }
        local.used.set(local.used.get() + 1);
        Some(self.block(offset))
    }

    /// # Safety
    /// `block` is one of this slab's that is in use, and is not used again.
    #[inline]
    pub(crate) unsafe fn free(self, block: NonNull<u8>) {
        let local = self.local();
        // SAFETY: the block is ours again, and has at least two aligned bytes.
        unsafe { block.cast().write(local.first_free.replace(self.slab.offset_of(block))) };
        local.used.set(local.used.get() - 1);
    }

    /// Takes back the blocks that other threads have freed.
    ///
    /// # Safety
    /// The slab has just been taken from a mailbox. The next thread to free a block will post it again.
    pub(crate) unsafe fn collect_remote_frees(self) {
        let Some(list) = self.slab.remote_frees.take() else { return };
        let local = self.local();
        // SAFETY: the blocks of the list are ours now, and `last` is one of them.
        unsafe { self.block(list.last).cast().write(local.first_free.replace(list.first)) };
        local.used.set(local.used.get() - list.count);
    }
}
