//! Everything by which memory passes from one thread to another. None of it takes a lock.
//!
//! This file uses nothing of the crate but `crate::atomic`. So `tests/interleavings.rs` can compile it
//! a second time with loom's atomics, and try the orders in which threads can run it.

use std::ptr;

use crate::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::atomic::{AtomicBool, AtomicPtr, AtomicU64};

/// The part of a shared structure that only its owner's thread may touch. Which thread that is
/// changes through a [`ClaimFlag`] or an [`Owner`].
pub(crate) struct OwnerOnly<T>(T);

// SAFETY: the only way to the value is `get`, whose caller promises that no other thread uses it.
// No value that is kept in one is tied to the thread that made it.
unsafe impl<T> Sync for OwnerOnly<T> {}

impl<T> OwnerOnly<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(value)
    }

    /// # Safety
    /// This thread is the owner for as long as it uses the reference.
    #[inline]
    pub(crate) unsafe fn get(&self) -> &T {
        &self.0
    }
}

/// Whether some thread has claimed a heap. The next to claim it sees all that the last one wrote.
pub(crate) struct ClaimFlag(AtomicBool);

impl ClaimFlag {
    pub(crate) fn claimed() -> Self {
        Self(AtomicBool::new(true))
    }

    /// Returns whether this thread has got the claim.
    pub(crate) fn try_claim(&self) -> bool {
        !self.0.load(Relaxed) && self.0.compare_exchange(false, true, Acquire, Relaxed).is_ok()
    }

    /// # Safety
    /// This thread has the claim, and no longer touches what it guards.
    pub(crate) unsafe fn release(&self) {
        self.0.store(false, Release);
    }
}

/// The heap that a region belongs to, if any. Its next owner sees all that the last one wrote.
pub(crate) struct Owner<H>(AtomicPtr<H>);

impl<H: Sync> Owner<H> {
    pub(crate) fn new(heap: &'static H) -> Self {
        Self(AtomicPtr::new(ptr::from_ref(heap).cast_mut()))
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<&'static H> {
        // SAFETY: only a `&'static H` or null is ever stored.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    #[inline]
    pub(crate) fn is(&self, heap: &H) -> bool {
        ptr::eq(self.0.load(Acquire), heap)
    }

    /// Makes `heap` the owner if there is none. Returns whether it did.
    pub(crate) fn try_acquire(&self, heap: &'static H) -> bool {
        let heap = ptr::from_ref(heap).cast_mut();
        self.0.load(Relaxed).is_null()
            && self.0.compare_exchange(ptr::null_mut(), heap, AcqRel, Acquire).is_ok()
    }

    /// # Safety
    /// This thread has claimed the present owner. Unless it has claimed `heap` too, it no longer
    /// touches what is owned.
    pub(crate) unsafe fn set(&self, heap: Option<&'static H>) {
        self.0.store(heap.map_or(ptr::null(), ptr::from_ref).cast_mut(), Release);
    }
}

/// Free blocks of one slab, by their offsets. Each but the last holds the offset of the next.
#[derive(Debug, Clone, Copy)]
pub(crate) struct FreeList {
    pub(crate) first: u16,
    pub(crate) last: u16,
    pub(crate) count: u16,
}

impl FreeList {
    fn unpack(bits: u64) -> Self {
        Self { first: bits as u16, last: (bits >> 16) as u16, count: (bits >> 32) as u16 }
    }

    fn pack(self) -> u64 {
        u64::from(self.first) | u64::from(self.last) << 16 | u64::from(self.count) << 32
    }
}

/// The blocks of one slab that threads other than its owner have freed: a [`FreeList`] in one word.
#[derive(Default)]
pub(crate) struct RemoteFrees(AtomicU64);

impl RemoteFrees {
    /// Adds the block at `offset`. `write_link` stores the offset of the next block in it, before any
    /// other thread can see it. Returns whether the list was empty, in which case the caller has to
    /// tell the owner.
    #[must_use]
    pub(crate) fn push(&self, offset: u16, write_link: impl Fn(u16)) -> bool {
        let mut old_bits = self.0.load(Acquire);
        loop {
            let old = FreeList::unpack(old_bits);
            write_link(old.first);
            let last = if old.count == 0 { offset } else { old.last };
            let new = FreeList { first: offset, last, count: old.count + 1 };
            match self.0.compare_exchange_weak(old_bits, new.pack(), AcqRel, Acquire) {
                Ok(_) => return old.count == 0,
                Err(newer_bits) => old_bits = newer_bits,
            }
        }
    }

    /// Takes all the blocks, if there are any.
    pub(crate) fn take(&self) -> Option<FreeList> {
        let list = FreeList::unpack(self.0.swap(0, AcqRel));
        if list.count == 0 { None } else { Some(list) }
    }
}

/// What can wait in a [`Mailbox`].
pub(crate) trait Linked: Sized + Sync + 'static {
    /// The link to the next in the mailbox, which nothing else uses.
    fn link(&self) -> &AtomicPtr<Self>;
}

/// A stack to which any thread adds, and from which one thread takes. A heap's mailbox holds its slabs
/// that have [`RemoteFrees`].
pub(crate) struct Mailbox<T>(AtomicPtr<T>);

impl<T: Linked> Mailbox<T> {
    pub(crate) fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// # Safety
    /// `item` is in no mailbox, and no other thread is posting it.
    pub(crate) unsafe fn post(&self, item: &'static T) {
        let posted = ptr::from_ref(item).cast_mut();
        let mut first = self.0.load(Acquire);
        loop {
            item.link().store(first, Relaxed);
            match self.0.compare_exchange_weak(first, posted, AcqRel, Acquire) {
                Ok(_) => return,
                Err(newer) => first = newer,
            }
        }
    }

    /// # Safety
    /// No other thread takes from this mailbox meanwhile. Otherwise the first item could leave and
    /// come back between the reading of its link and the exchange.
    pub(crate) unsafe fn take(&self) -> Option<&'static T> {
        let mut first = self.0.load(Acquire);
        loop {
            // SAFETY: the stack holds only `&'static T`s.
            let item = unsafe { first.as_ref() }?;
            let second = item.link().load(Relaxed);
            match self.0.compare_exchange_weak(first, second, AcqRel, Acquire) {
                Ok(_) => return Some(item),
                Err(newer) => first = newer,
            }
        }
    }
}
