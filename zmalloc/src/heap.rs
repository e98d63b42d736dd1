//! A heap: the slabs that one thread allocates from, without locks.
//!
//! Any thread may hold a `&Heap`, to read its counts or post to its mailbox. Claiming a heap gives an
//! [`OwnedHeap`], which is the only way to its regions and slabs.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use crate::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use crate::atomic::{AtomicPtr, AtomicUsize};
use crate::class::{Class, Width};
use crate::handover::{ClaimFlag, Mailbox, OwnerOnly};
use crate::pages::PageSize;
use crate::region::{OwnedRegion, Region};
use crate::ring::Ring;
use crate::slab::{OwnedSlab, Slab};

/// Huge pages make random access faster, but would multiply the size of a pool of fewer slabs.
const SMALL_POOL_SLABS: usize = 128;
/// How many slabs are taken from the mailbox in one step.
const MAILBOX_STEP: usize = 64;

/// Every heap. There are as many as there have been threads at one time.
static FIRST: AtomicPtr<Heap> = AtomicPtr::new(ptr::null_mut());

/// Keeps what other threads write to away from what the owner reads.
#[repr(align(64))]
struct OwnCacheLine<T>(T);

pub(crate) struct Heap {
    /// What threads allocated less what they freed while they had this heap, wherever the blocks
    /// lie. So only the wrapping sum over all heaps has a meaning.
    balance: AtomicUsize,
    /// The part of that which is not in slabs.
    big_balance: AtomicUsize,
    next: AtomicPtr<Heap>,
    claim: ClaimFlag,
    mailbox: OwnCacheLine<Mailbox<Slab>>,
    local: OwnerOnly<Local>,
}

struct Local {
    /// A ring for each class. Every slab in one is cut for that class.
    rings: [Ring; Class::INDEXES],
    narrow: Pool,
    wide: Pool,
    /// The region that [`OwnedHeap::release_some`] looks at next.
    next_to_release: Cell<Option<&'static Region>>,
}

/// A heap's slabs of one width.
#[derive(Default)]
struct Pool {
    slab_count: Cell<usize>,
    /// No earlier region of the pool has a free slab. This one may since have got another owner.
    search_start: Cell<Option<&'static Region>>,
}

impl Heap {
    #[inline]
    fn all() -> impl Iterator<Item = &'static Heap> {
        // SAFETY: only whole heaps are linked, and they are never freed.
        let follow = |link: &AtomicPtr<Heap>| unsafe { link.load(Acquire).as_ref() };
        std::iter::successors(follow(&FIRST), move |heap| follow(&heap.next))
    }

    fn try_claim(&'static self) -> Option<OwnedHeap> {
        if self.claim.try_claim() {
            Some(OwnedHeap { heap: self, stays_on_thread: PhantomData })
        } else {
            None
        }
    }

    /// The bytes in use in the process.
    #[inline]
    pub(crate) fn total_bytes() -> usize {
        Self::sum(|heap| &heap.balance)
    }

    pub(crate) fn total_big_bytes() -> usize {
        Self::sum(|heap| &heap.big_balance)
    }

    #[inline]
    fn sum(balance: impl Fn(&Heap) -> &AtomicUsize) -> usize {
        let sum = Self::all().fold(0, |sum, heap| balance(heap).load(Relaxed).wrapping_add(sum));
        // Balances are read one by one, so the sum can be a little below zero.
        (sum as isize).max(0) as usize
    }
}

/// Frees a block for a thread that does not own its slab.
///
/// # Safety
/// `block` came from [`OwnedHeap::allocate`], and is not used again.
#[inline(never)]
pub(crate) unsafe fn free_remote(block: NonNull<u8>) {
    let address = block.addr().get();
    // SAFETY: such a block lies in a slab of a region. A `true` says that the slab is ours to post.
    unsafe {
        let region = Region::containing(address);
        let slab = region.slab_at(address);
        if slab.free_remote(block) {
            post_to_owner(region, slab);
        }
    }
}

/// Tells the owner of `region` that other threads have freed blocks of `slab`.
///
/// # Safety
/// `slab` is in `region` and in no mailbox, and no other thread is posting it.
unsafe fn post_to_owner(region: &Region, slab: &'static Slab) {
    // There is an owner, since those blocks count as in use until it has collected them.
    if let Some(owner) = region.owner() {
        // SAFETY: as the caller promises.
        unsafe { owner.mailbox.0.post(slab) };
    }
}

/// A heap that this thread has claimed. It cannot be sent to another thread.
#[derive(Clone, Copy)]
pub(crate) struct OwnedHeap {
    heap: &'static Heap,
    stays_on_thread: PhantomData<*const ()>,
}

impl OwnedHeap {
    /// Claims a heap that no thread has, or a new one.
    pub(crate) fn claim() -> Option<Self> {
        Heap::all().find_map(Heap::try_claim).or_else(Self::create)
    }

    fn create() -> Option<Self> {
        // SAFETY: the layout is not empty. The block is written before it is read, and never freed.
        let heap: &'static Heap = unsafe {
            let place = NonNull::new(System.alloc(Layout::new::<Heap>()))?.cast();
            place.write(Heap {
                balance: AtomicUsize::new(0),
                big_balance: AtomicUsize::new(0),
                next: AtomicPtr::default(),
                claim: ClaimFlag::claimed(),
                mailbox: OwnCacheLine(Mailbox::new()),
                local: OwnerOnly::new(Local {
                    rings: [const { Ring::new() }; Class::INDEXES],
                    narrow: Pool::default(),
                    wide: Pool::default(),
                    next_to_release: Cell::new(None),
                }),
            });
            place.as_ref()
        };
        FIRST.update(AcqRel, Acquire, |first| {
            heap.next.store(first, Relaxed);
            ptr::from_ref(heap).cast_mut()
        });
        Some(Self { heap, stays_on_thread: PhantomData })
    }

    /// Lets another thread claim the heap, with its regions and slabs.
    ///
    /// # Safety
    /// This thread uses no handle to any of them afterwards.
    pub(crate) unsafe fn give_up(self) {
        // SAFETY: as the caller promises.
        unsafe { self.heap.claim.release() }
    }

    #[inline]
    pub(crate) fn shared(self) -> &'static Heap {
        self.heap
    }

    #[inline]
    fn local(self) -> &'static Local {
        // SAFETY: that is what having an `OwnedHeap` means.
        unsafe { self.heap.local.get() }
    }

    #[inline]
    fn ring(self, class: Class) -> &'static Ring {
        &self.local().rings[class.index()]
    }

    fn pool(self, width: Width) -> &'static Pool {
        match width {
            Width::Narrow => &self.local().narrow,
            Width::Wide => &self.local().wide,
        }
    }

    pub(crate) fn regions(self) -> impl Iterator<Item = OwnedRegion> {
        Region::all_from(Region::first()).filter_map(move |region| region.owned_by(self))
    }

    /// Needs no locked instruction, since only the owner writes.
    #[inline]
    pub(crate) fn count(self, wrapping_change: usize) {
        self.heap.balance.store(self.balance().wrapping_add(wrapping_change), Relaxed);
    }

    /// Only the difference of two readings has a meaning.
    #[inline]
    pub(crate) fn balance(self) -> usize {
        self.heap.balance.load(Relaxed)
    }

    pub(crate) fn count_big(self, wrapping_change: usize) {
        self.count(wrapping_change);
        self.heap.big_balance.fetch_add(wrapping_change, Relaxed);
    }

    /// The bytes of the slabs that it has taken from its regions.
    pub(crate) fn slab_bytes(self) -> usize {
        let bytes_of = |width: Width| self.pool(width).slab_count.get() * width.slab_bytes();
        bytes_of(Width::Narrow) + bytes_of(Width::Wide)
    }

    /// The part of that which the first slab of each ring has never handed out.
    pub(crate) fn fresh_bytes(self) -> usize {
        self.local().rings.iter().filter_map(Ring::first).map(OwnedSlab::fresh_bytes).sum()
    }

    /// A block of `class`, unless the system has no memory.
    #[inline]
    pub(crate) fn allocate(self, class: Class) -> Option<NonNull<u8>> {
        if let Some(slab) = self.ring(class).first()
            && let Some(block) = slab.allocate()
        {
            return Some(block);
        }
        self.allocate_from_another_slab(class)
    }

    #[inline(never)]
    fn allocate_from_another_slab(self, class: Class) -> Option<NonNull<u8>> {
        let ring = self.ring(class);
        loop {
            while let Some(slab) = ring.first() {
                if let Some(block) = slab.allocate() {
                    return Some(block);
                }
                // A full slab comes back when one of its blocks is freed.
                ring.remove(slab);
            }
            self.collect_remote_frees();
            if ring.first().is_none() {
                ring.push_back(self.take_slab(class)?);
            }
        }
    }

    fn take_slab(self, class: Class) -> Option<OwnedSlab> {
        let (width, pool) = (class.width(), self.pool(class.width()));
        let with_free_slab = Region::all_from(pool.search_start.get())
            .filter_map(|region| region.owned_by(self))
            .find(|region| region.width() == width && region.has_free_slab());
        let region = with_free_slab.or_else(|| OwnedRegion::acquire(self, width))?;
        pool.search_start.set(Some(region.shared()));
        pool.slab_count.update(|count| count + 1);
        let is_small = pool.slab_count.get() <= SMALL_POOL_SLABS;
        region.take_slab(class, if is_small { PageSize::Small } else { PageSize::Huge })
    }

    /// # Safety
    /// `block` came from the `allocate` of some heap, and is not used again.
    #[inline]
    pub(crate) unsafe fn free(self, block: NonNull<u8>) {
        let address = block.addr().get();
        // SAFETY: such a block lies in a slab of a region, and the rest is the caller's promise.
        unsafe {
            let Some(region) = Region::containing(address).owned_by(self) else {
                return free_remote(block);
            };
            let slab = region.slab_at(address);
            slab.free(block);
            if slab.used() == 0 || !slab.is_in_ring() {
                self.place_after_free(slab);
            }
        }
    }

    /// Puts a slab that has got blocks back into its ring, or if it is empty, back into its region.
    /// The first of a ring stays even then, since it is about to be needed.
    #[inline(never)]
    fn place_after_free(self, slab: OwnedSlab) {
        let ring = self.ring(slab.class());
        if !slab.is_in_ring() {
            ring.push_back(slab);
        }
        if !ring.starts_with(slab) {
            self.retire_if_empty(slab);
        }
    }

    /// Moves a slab from its ring to the free slabs of its region, unless a block of it is in use.
    fn retire_if_empty(self, slab: OwnedSlab) {
        if slab.used() > 0 {
            return;
        }
        self.ring(slab.class()).remove(slab);
        let region = OwnedRegion::of(slab);
        // SAFETY: no block is in use, and blocks are only allocated from the slabs in rings.
        unsafe { region.return_slab(slab) };
        let pool = self.pool(region.width());
        pool.slab_count.update(|count| count - 1);
        if pool.search_start.get().is_none_or(|start| region.shared().number() < start.number()) {
            pool.search_start.set(Some(region.shared()));
        }
    }

    fn retire_empty_first_slabs(self) {
        for slab in self.local().rings.iter().filter_map(Ring::first) {
            self.retire_if_empty(slab);
        }
    }

    /// Takes back some blocks that other threads have freed. Returns whether there may be more.
    fn collect_remote_frees(self) -> bool {
        for _ in 0..MAILBOX_STEP {
            // SAFETY: only the heap's owner takes from its mailbox. A slab's header lies in its
            // region. A slab that has been taken is in no mailbox, and no other thread posts it
            // before its blocks have been collected.
            unsafe {
                let Some(slab) = self.heap.mailbox.0.take() else { return false };
                let region = Region::containing(ptr::from_ref(slab).addr());
                if region.owned_by(self).is_some() {
                    let slab = OwnedSlab::new(slab);
                    slab.collect_remote_frees();
                    self.place_after_free(slab);
                } else {
                    // The region has moved to another heap since the sender looked.
                    post_to_owner(region, slab);
                }
            }
        }
        true
    }

    /// Whether the block at `address` in `region` would do better in the slab that is being allocated
    /// from. If its own is the fuller of the two, that becomes the one. So blocks only ever move to
    /// fuller slabs.
    pub(crate) fn is_worth_moving(self, region: &'static Region, address: usize) -> bool {
        let Some(region) = region.owned_by(self) else { return false };
        let slab = region.slab_at(address);
        let ring = self.ring(slab.class());
        let is_sparse = slab.is_in_ring() && 16 * slab.used() < 15 * slab.class().blocks_a_slab();
        let Some(first) = ring.first() else { return false };
        if !is_sparse || slab == first {
            return false;
        }
        if slab.used() > first.used() {
            ring.turn_to(slab);
            self.retire_if_empty(first);
            return false;
        }
        true
    }

    /// Takes over what ended threads have left, such as the keys that one of them has loaded.
    pub(crate) fn inherit(self) {
        for other in Heap::all().filter_map(Heap::try_claim) {
            self.absorb(other);
            // SAFETY: this is the only handle to the other heap, and it has no regions left.
            unsafe { other.give_up() };
        }
    }

    fn absorb(self, other: Self) {
        const WIDTHS: [Width; 2] = [Width::Narrow, Width::Wide];
        let may_have_regions = WIDTHS.iter().any(|&it| other.pool(it).search_start.get().is_some());
        if may_have_regions {
            other.retire_empty_first_slabs();
            for region in other.regions() {
                // SAFETY: the next loop empties the rings of the other heap.
                unsafe { region.move_to(self) };
            }
            for (ours, theirs) in self.local().rings.iter().zip(&other.local().rings) {
                ours.append(theirs);
            }
            for width in WIDTHS {
                let (ours, theirs) = (self.pool(width), other.pool(width));
                ours.slab_count.update(|count| count + theirs.slab_count.take());
                ours.search_start.set(Region::first());
                theirs.search_start.set(None);
            }
        }
        // This forwards the slabs in its mailbox, also those that a slow thread has posted there
        // since the heap was last absorbed.
        while other.collect_remote_frees() {}
    }

    /// Marks the slabs that are free now. [`Self::release_some`] gives back those that stay so.
    pub(crate) fn mark_unused(self) {
        self.retire_empty_first_slabs();
        for region in self.regions() {
            region.mark_unused();
        }
    }

    pub(crate) fn start_releasing(self) {
        self.local().next_to_release.set(Region::first());
    }

    /// One short step. Returns whether there is more to do.
    pub(crate) fn release_some(self) -> bool {
        if self.collect_remote_frees() {
            return true;
        }
        let Some(region) = self.local().next_to_release.get() else { return false };
        if let Some(region) = region.owned_by(self) {
            if region.release_some() {
                return true;
            }
            if region.has_only_header() {
                // SAFETY: none of its slabs is in use, so none is in a ring, which is the only
                // place where handles to them are kept.
                unsafe { region.give_up() };
            }
        }
        self.local().next_to_release.set(region.next());
        true
    }
}
