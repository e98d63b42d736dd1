//! A heap: the slabs that one thread allocates from, without locks.
//!
//! A thread claims a heap at its first allocation and leaves it when it ends. Whoever has the claim
//! is the only one to touch the `Cell`s of the heap, of its regions and of their slabs.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use super::class::{Class, Width};
use super::region::Region;
use super::slab::{Mailbox, Ring, Slab};

/// Huge pages make random access faster, but would multiply the size of a stock of fewer slabs.
const SMALL_STOCK_SLABS: usize = 128;
/// How many slabs are taken from the mailbox in one step.
const MAIL_STEP: usize = 64;

/// Every heap. There are as many as there have been threads at one time.
static FIRST: AtomicPtr<Heap> = AtomicPtr::new(ptr::null_mut());

/// What other threads write to, on a cache line of its own.
#[repr(align(64))]
struct Apart<T>(T);

/// A heap's slabs of one width.
#[derive(Default)]
struct Stock {
    slab_count: Cell<usize>,
    /// No earlier region of the stock has a free slab.
    first_with_room: Cell<Option<&'static Region>>,
}

pub(super) struct Heap {
    /// What threads allocated less what they freed while they had this heap, wherever the blocks
    /// lie. So only the wrapping sum over all heaps has a meaning.
    balance: AtomicUsize,
    /// The part of that which is not in slabs.
    big_balance: AtomicUsize,
    next: AtomicPtr<Heap>,
    is_claimed: AtomicBool,
    mailbox: Apart<Mailbox>,
    /// For each class, the slabs that may have a free block. The first is the one in use.
    rings: [Ring; Class::COUNT],
    narrow: Stock,
    wide: Stock,
    /// The region that [`Self::tidy_some`] looks at next.
    next_to_tidy: Cell<Option<&'static Region>>,
}

impl Heap {
    #[inline]
    fn all() -> impl Iterator<Item = &'static Heap> {
        // SAFETY: only whole heaps are linked, and they are never freed.
        let follow = |link: &AtomicPtr<Heap>| unsafe { link.load(Acquire).as_ref() };
        std::iter::successors(follow(&FIRST), move |heap| follow(&heap.next))
    }

    fn try_claim(&self) -> bool {
        !self.is_claimed.load(Relaxed) && !self.is_claimed.swap(true, Acquire)
    }

    /// A heap that nobody has, or a new one.
    pub(super) fn claim() -> Option<&'static Heap> {
        Self::all().find(|heap| heap.try_claim()).or_else(Self::create)
    }

    pub(super) fn leave(&self) {
        self.is_claimed.store(false, Release);
    }

    fn create() -> Option<&'static Heap> {
        // SAFETY: the layout is not empty. The block is written before it is read, and never freed.
        let heap = unsafe {
            let place = NonNull::new(System.alloc(Layout::new::<Heap>()))?.cast();
            place.write(Heap {
                balance: AtomicUsize::new(0),
                big_balance: AtomicUsize::new(0),
                next: AtomicPtr::default(),
                is_claimed: AtomicBool::new(true),
                mailbox: Apart(Mailbox::default()),
                rings: std::array::from_fn(|_| Ring::default()),
                narrow: Stock::default(),
                wide: Stock::default(),
                next_to_tidy: Cell::new(None),
            });
            place.as_ref()
        };
        FIRST.update(AcqRel, Acquire, |first| {
            heap.next.store(first, Relaxed);
            ptr::from_ref(heap).cast_mut()
        });
        Some(heap)
    }

    /// Needs no locked instruction, since only one thread writes.
    #[inline]
    pub(super) fn count(&self, wrapping_change: usize) {
        self.balance.store(self.balance.load(Relaxed).wrapping_add(wrapping_change), Relaxed);
    }

    /// Only the difference of two readings has a meaning.
    #[inline]
    pub(super) fn balance(&self) -> usize {
        self.balance.load(Relaxed)
    }

    pub(super) fn count_big(&self, wrapping_change: usize) {
        self.count(wrapping_change);
        self.big_balance.fetch_add(wrapping_change, Relaxed);
    }

    /// The bytes in use in the process.
    #[inline]
    pub(super) fn total_bytes() -> usize {
        Self::sum(|heap| &heap.balance)
    }

    pub(super) fn total_big_bytes() -> usize {
        Self::sum(|heap| &heap.big_balance)
    }

    #[inline]
    fn sum(balance: impl Fn(&Heap) -> &AtomicUsize) -> usize {
        let sum = Self::all().fold(0, |sum, heap| balance(heap).load(Relaxed).wrapping_add(sum));
        // Balances are read one by one, so the sum can be a little below zero.
        (sum as isize).max(0) as usize
    }

    /// The bytes of this heap's slabs that are not empty.
    pub(super) fn slab_bytes(&self) -> usize {
        let bytes_of = |width: Width| self.stock(width).slab_count.get() * width.slab_bytes();
        bytes_of(Width::Narrow) + bytes_of(Width::Wide)
    }

    /// The part of that which the slabs in use have yet to hand out.
    pub(super) fn fresh_bytes(&self) -> usize {
        self.rings.iter().filter_map(Ring::first).map(Slab::fresh_bytes).sum()
    }

    fn stock(&self, width: Width) -> &Stock {
        match width {
            Width::Narrow => &self.narrow,
            Width::Wide => &self.wide,
        }
    }

    #[inline]
    pub(super) fn take(&'static self, class: Class) -> Option<NonNull<u8>> {
        self.rings[class.index()].first().and_then(Slab::take).or_else(|| self.take_further(class))
    }

    #[inline(never)]
    fn take_further(&'static self, class: Class) -> Option<NonNull<u8>> {
        let ring = &self.rings[class.index()];
        loop {
            if let Some(slab) = ring.first() {
                match slab.take() {
                    None => ring.remove(slab),
                    block => return block,
                }
                continue;
            }
            self.read_mail();
            if ring.first().is_none() {
                let slab = self.take_slab(class.width())?;
                slab.cut(class);
                ring.push_back(slab);
            }
        }
    }

    fn take_slab(&'static self, width: Width) -> Option<&'static Slab> {
        let stock = self.stock(width);
        let mut candidates = stock.first_with_room.get().into_iter().flat_map(Region::and_later);
        let region =
            candidates.find(|it| it.belongs_to(self) && it.width() == width && it.has_room());
        let region = region.or_else(|| Region::acquire(self, width))?;
        stock.first_with_room.set(Some(region));
        stock.slab_count.update(|count| count + 1);
        region.take_slab(stock.slab_count.get() > SMALL_STOCK_SLABS)
    }

    /// # Safety
    /// `block` came from the `take` of some heap, and is not used again.
    #[inline]
    pub(super) unsafe fn put(&self, block: NonNull<u8>) {
        // SAFETY: as the caller promises.
        unsafe {
            let (region, slab) = Region::locate(block);
            if !region.belongs_to(self) {
                return Self::put_from_afar(block);
            }
            slab.put(block);
            if slab.used() == 0 || !slab.is_in_ring() {
                self.refile(slab);
            }
        }
    }

    /// `put` for a thread that does not have the block's heap.
    ///
    /// # Safety
    /// As for `put`.
    #[inline(never)]
    pub(super) unsafe fn put_from_afar(block: NonNull<u8>) {
        // SAFETY: as the caller promises.
        let (region, slab) = unsafe { Region::locate(block) };
        // SAFETY: the block is this slab's.
        if unsafe { slab.put_from_afar(block) } {
            region.owner().expect("a region in use has an owner").mailbox.0.post(slab);
        }
    }

    /// Files a slab that has got blocks back. The one in use is kept even if it is empty.
    #[inline(never)]
    fn refile(&self, slab: &'static Slab) {
        let ring = &self.rings[slab.class().index()];
        if !slab.is_in_ring() {
            ring.push_back(slab);
        }
        if slab.used() == 0 && !ring.starts_with(slab) {
            self.retire(slab);
        }
    }

    fn retire(&self, slab: &'static Slab) {
        self.rings[slab.class().index()].remove(slab);
        let region = region_of(slab);
        region.put_slab(slab);
        let stock = self.stock(region.width());
        stock.slab_count.update(|count| count - 1);
        if stock.first_with_room.get().is_none_or(|first| region.number() < first.number()) {
            stock.first_with_room.set(Some(region));
        }
    }

    /// Takes back some blocks that other threads have freed. Returns whether there may be more.
    fn read_mail(&self) -> bool {
        for _ in 0..MAIL_STEP {
            let Some(slab) = self.mailbox.0.take() else { return false };
            let owner = region_of(slab).owner().expect("a region in use has an owner");
            if ptr::eq(owner, self) {
                slab.take_returned();
                self.refile(slab);
            } else {
                owner.mailbox.0.post(slab);
            }
        }
        true
    }

    pub(super) fn regions(&self) -> impl Iterator<Item = &'static Region> {
        Region::all().filter(|region| region.belongs_to(self))
    }

    /// Whether a block of `slab` would do better in the slab that is being allocated from. If `slab`
    /// is the fuller of the two, it becomes that one. So blocks only ever move to fuller slabs.
    pub(super) fn is_worth_leaving(&self, slab: &'static Slab) -> bool {
        let ring = &self.rings[slab.class().index()];
        let is_sparse = slab.is_in_ring() && 16 * slab.used() < 15 * slab.class().blocks_a_slab();
        let Some(first) = ring.first().filter(|_| is_sparse && !ring.starts_with(slab)) else {
            return false;
        };
        if slab.used() > first.used() {
            ring.turn_to(slab);
            self.refile(first);
        }
        !ring.starts_with(slab)
    }

    /// Takes over what ended threads have left, such as the keys that one of them has loaded.
    pub(super) fn inherit(&'static self) {
        for other in Self::all().filter(|heap| heap.try_claim()) {
            self.absorb(other);
            other.leave();
        }
    }

    /// The caller has claimed both heaps.
    fn absorb(&'static self, other: &'static Heap) {
        if other.narrow.first_with_room.get().or(other.wide.first_with_room.get()).is_some() {
            other.regions().for_each(|region| region.hand_to(Some(self)));
            self.rings.iter().zip(&other.rings).for_each(|(ours, theirs)| {
                other.retire_if_unused(theirs);
                ours.append(theirs);
            });
            for (ours, theirs) in [(&self.narrow, &other.narrow), (&self.wide, &other.wide)] {
                ours.slab_count.update(|count| count + theirs.slab_count.take());
                ours.first_with_room.set(Region::all().next());
                theirs.first_with_room.set(None);
            }
        }
        // This passes the mail on, also what a slow sender has posted since an earlier hand-over.
        while other.read_mail() {}
    }

    fn retire_if_unused(&self, ring: &Ring) {
        ring.first().filter(|slab| slab.used() == 0).inspect(|slab| self.retire(slab));
    }

    /// Marks the slabs that are free now. Those that stay so, [`Self::tidy_some`] gives back.
    pub(super) fn age(&self) {
        self.rings.iter().for_each(|ring| self.retire_if_unused(ring));
        self.regions().for_each(Region::age);
    }

    pub(super) fn begin_tidying(&self) {
        self.next_to_tidy.set(Region::all().next());
    }

    /// One short step. Returns whether there is more to do.
    pub(super) fn tidy_some(&self) -> bool {
        if self.read_mail() {
            return true;
        }
        let Some(region) = self.next_to_tidy.get() else { return false };
        if region.belongs_to(self) {
            if region.release_some() {
                return true;
            } else if region.is_bare() {
                region.hand_to(None);
            }
        }
        self.next_to_tidy.set(region.next());
        true
    }
}

fn region_of(slab: &Slab) -> &'static Region {
    // SAFETY: every slab lies in a region.
    unsafe { Region::locate(slab.start()).0 }
}
