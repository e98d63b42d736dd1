//! A region: 32 MB of addresses from the system, in slabs of one width. The first slab holds the
//! headers of all.
//!
//! Pages go back to the system, but addresses never do, so headers are `'static`. Any thread may hold
//! a `&Region` and ask who owns it. Everything else needs an [`OwnedRegion`].

use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::Range;
use std::ptr;

use crate::atomic::AtomicPtr;
use crate::atomic::Ordering::{AcqRel, Acquire};
use crate::class::{Class, Width};
use crate::handover::{Owner, OwnerOnly};
use crate::heap::{Heap, OwnedHeap};
use crate::pages::{self, PageSize};
use crate::slab::{OwnedSlab, Slab};

pub(crate) const REGION_BYTES: usize = 32 << 20;
const HUGE_PAGE_BYTES: usize = 2 << 20;
const SLABS_MAX: usize = REGION_BYTES / Width::Narrow.slab_bytes();

/// Every region, in the order in which they were made.
static FIRST: AtomicPtr<Region> = AtomicPtr::new(ptr::null_mut());

/// What a slab is doing. One that is not `InUse` holds no block, so its pages may be discarded.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    InUse,
    /// Free, and its pages are kept in case it is soon needed.
    Warm,
    /// Free since the last [`OwnedRegion::mark_unused`] or longer.
    Stale,
    /// Free, and without pages.
    Cold,
}

/// The header of a region.
#[repr(C)]
pub(crate) struct Region {
    /// Nobody while the region is spare.
    owner: Owner<Heap>,
    width: Width,
    next: AtomicPtr<Region>,
    /// Its place in the list of all regions.
    number: usize,
    local: OwnerOnly<Local>,
    /// Only as many as fit the region are ever taken.
    slabs: [Slab; SLABS_MAX],
}

const _: () = assert!(size_of::<Region>() <= Width::Narrow.slab_bytes());

struct Local {
    states: [Cell<State>; SLABS_MAX],
    /// How many slabs are in each state.
    counts: [Cell<usize>; 4],
    page_size: Cell<PageSize>,
}

fn follow(link: &AtomicPtr<Region>) -> Option<&'static Region> {
    // SAFETY: only whole regions are linked, and they are never unmapped.
    unsafe { link.load(Acquire).as_ref() }
}

impl Region {
    pub(crate) fn first() -> Option<&'static Region> {
        follow(&FIRST)
    }

    pub(crate) fn next(&self) -> Option<&'static Region> {
        follow(&self.next)
    }

    /// `first`, and the regions that were made after it.
    pub(crate) fn all_from(
        first: Option<&'static Region>,
    ) -> impl Iterator<Item = &'static Region> {
        std::iter::successors(first, |region| region.next())
    }

    fn create(owner: &'static Heap, width: Width) -> Option<&'static Region> {
        let start = pages::map_aligned::<REGION_BYTES>()?;
        pages::prefer(PageSize::Small, start.addr().get(), REGION_BYTES);
        let local = Local {
            states: [const { Cell::new(State::Cold) }; SLABS_MAX],
            counts: [1, 0, 0, REGION_BYTES / width.slab_bytes() - 1].map(Cell::new),
            page_size: Cell::new(PageSize::Small),
        };
        // The first slab holds this header.
        local.states[0].set(State::InUse);
        let header = start.cast::<Region>().as_ptr();
        // SAFETY: the mapping is new, aligned and long enough for the header and for every slab.
        // All fields are written, in place since the header is too big for some stacks, before the
        // region is linked. Zero, which the system gives, is right for `next` and `number`.
        unsafe {
            (&raw mut (*header).owner).write(Owner::new(owner));
            (&raw mut (*header).width).write(width);
            (&raw mut (*header).local).write(OwnerOnly::new(local));
            let slabs = (&raw mut (*header).slabs).cast::<Slab>();
            for index in 0..SLABS_MAX {
                let slab_start = start.add(index * width.slab_bytes() % REGION_BYTES);
                slabs.add(index).write(Slab::new(slab_start, width));
            }
            let mut link = &FIRST;
            while let Err(other) = link.compare_exchange(ptr::null_mut(), header, AcqRel, Acquire) {
                (*header).number = (*other).number + 1;
                link = &(*other).next;
            }
            Some(&*header)
        }
    }

    /// The region that `address` lies in.
    ///
    /// # Safety
    /// It lies in one.
    #[inline]
    pub(crate) unsafe fn containing(address: usize) -> &'static Region {
        // SAFETY: a region is aligned to its size, and starts with its header. The pointer is made
        // anew, since the caller's may be good for its block alone.
        unsafe { &*ptr::with_exposed_provenance(address / REGION_BYTES * REGION_BYTES) }
    }

    /// The address of its first byte.
    pub(crate) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    /// It is below `SLABS_MAX`, whatever the address.
    #[inline]
    fn index_at(&self, address: usize) -> usize {
        (address % REGION_BYTES / Width::Narrow.slab_bytes()) >> self.width as u32
    }

    /// The slab that `address` lies in, if it lies in this region.
    #[inline]
    pub(crate) fn slab_at(&self, address: usize) -> &Slab {
        &self.slabs[self.index_at(address)]
    }

    pub(crate) fn number(&self) -> usize {
        self.number
    }

    /// It is some heap for as long as a block of the region is in use, but not always the same one.
    pub(crate) fn owner(&self) -> Option<&'static Heap> {
        self.owner.get()
    }

    /// The owner's view of the region, if it belongs to `heap`.
    #[inline]
    pub(crate) fn owned_by(&'static self, heap: OwnedHeap) -> Option<OwnedRegion> {
        // Only the thread that has claimed the owner changes it, so a "yes" stays true.
        if self.owner.is(heap.shared()) {
            Some(OwnedRegion { region: self, stays_on_thread: PhantomData })
        } else {
            None
        }
    }
}

/// A region of a heap that this thread has claimed. It cannot be sent to another thread.
#[derive(Clone, Copy)]
pub(crate) struct OwnedRegion {
    region: &'static Region,
    stays_on_thread: PhantomData<*const ()>,
}

impl OwnedRegion {
    /// A spare region or a new one, which now belongs to `heap`.
    pub(crate) fn acquire(heap: OwnedHeap, width: Width) -> Option<Self> {
        for region in Region::all_from(Region::first()) {
            if region.width == width && region.owner.try_acquire(heap.shared()) {
                return region.owned_by(heap);
            }
        }
        Region::create(heap.shared(), width)?.owned_by(heap)
    }

    /// The region that `slab` is in.
    pub(crate) fn of(slab: OwnedSlab) -> Self {
        // SAFETY: every slab lies in a region. This thread owns the slab by owning that region.
        let region = unsafe { Region::containing(slab.address()) };
        Self { region, stays_on_thread: PhantomData }
    }

    pub(crate) fn shared(self) -> &'static Region {
        self.region
    }

    fn local(self) -> &'static Local {
        // SAFETY: that is what having an `OwnedRegion` means.
        unsafe { self.region.local.get() }
    }

    /// Gives the region to another heap of this thread.
    ///
    /// # Safety
    /// Its slabs leave the rings of the old heap before this thread gives up either heap.
    pub(crate) unsafe fn move_to(self, heap: OwnedHeap) {
        // SAFETY: this thread has claimed both the old owner and the new one.
        unsafe { self.region.owner.set(Some(heap.shared())) }
    }

    /// Makes the region spare, so that any heap can acquire it.
    ///
    /// # Safety
    /// None of its slabs is in use, and this thread uses no handle to it or to them afterwards.
    pub(crate) unsafe fn give_up(self) {
        // SAFETY: as the caller promises.
        unsafe { self.region.owner.set(None) }
    }

    pub(crate) fn width(self) -> Width {
        self.region.width
    }

    /// The slab that `address` lies in, if it lies in this region.
    #[inline]
    pub(crate) fn slab_at(self, address: usize) -> OwnedSlab {
        // SAFETY: the slab is in this region.
        unsafe { OwnedSlab::new(self.region.slab_at(address)) }
    }

    fn address_of_slab(self, index: usize) -> usize {
        self.region.address() + index * self.width().slab_bytes()
    }

    /// How many of its slabs make up `bytes`.
    fn slabs_in(self, bytes: usize) -> usize {
        bytes / self.width().slab_bytes()
    }

    fn all_slabs(self) -> Range<usize> {
        0..self.slabs_in(REGION_BYTES)
    }

    /// The slabs that are in the same huge page as the one at `index`.
    fn huge_page_of(self, index: usize) -> Range<usize> {
        let page = index * self.width().slab_bytes() / HUGE_PAGE_BYTES;
        self.slabs_in(page * HUGE_PAGE_BYTES)..self.slabs_in((page + 1) * HUGE_PAGE_BYTES)
    }

    fn count(self, state: State) -> usize {
        self.local().counts[state as usize].get()
    }

    /// The remainder changes no index. It shows the compiler that no check can fail.
    fn state(self, index: usize) -> &'static Cell<State> {
        &self.local().states[index % SLABS_MAX]
    }

    fn set_state(self, index: usize, state: State) {
        let (counts, old_state) = (&self.local().counts, self.state(index).replace(state));
        counts[old_state as usize].update(|count| count - 1);
        counts[state as usize].update(|count| count + 1);
    }

    fn change_states(self, indexes: Range<usize>, from: State, to: State) {
        for index in indexes {
            if self.state(index).get() == from {
                self.set_state(index, to);
            }
        }
    }

    pub(crate) fn has_free_slab(self) -> bool {
        self.count(State::InUse) < self.all_slabs().len()
    }

    /// The bytes of its free slabs that still have their pages.
    pub(crate) fn retained_bytes(self) -> usize {
        (self.count(State::Warm) + self.count(State::Stale)) * self.width().slab_bytes()
    }

    /// Whether it holds no pages but its header's.
    pub(crate) fn has_only_header(self) -> bool {
        self.count(State::Cold) == self.all_slabs().len() - 1
    }

    /// The lowest free slab, so that what is in use stays together, cut into blocks of `class`.
    pub(crate) fn take_slab(self, class: Class, page_size: PageSize) -> Option<OwnedSlab> {
        if class.width() != self.width() {
            return None;
        }
        let index = self.all_slabs().find(|&index| self.state(index).get() != State::InUse)?;
        if self.state(index).get() == State::Cold && page_size == PageSize::Huge {
            self.start_huge_page(self.huge_page_of(index));
        }
        self.set_state(index, State::InUse);
        let slab = self.slab_at(self.address_of_slab(index));
        // SAFETY: the slab was not in use, and that of the header always is. The width was checked.
        unsafe { slab.cut(class) };
        Some(slab)
    }

    fn start_huge_page(self, slabs: Range<usize>) {
        // Slabs further down may be hardly used, and must not be filled up to a huge page.
        if self.local().page_size.replace(PageSize::Huge) == PageSize::Small {
            let address = self.address_of_slab(slabs.start);
            pages::prefer(PageSize::Huge, address, self.region.address() + REGION_BYTES - address);
        }
        // The first touch may bring in the whole huge page.
        self.change_states(slabs, State::Cold, State::Warm);
    }

    /// Takes back a slab, whose pages may from now on be discarded.
    ///
    /// # Safety
    /// [`take_slab`](Self::take_slab) gave it. None of its blocks is in use, and none is allocated
    /// until that gives it again.
    pub(crate) unsafe fn return_slab(self, slab: OwnedSlab) {
        self.set_state(self.region.index_at(slab.address()), State::Warm);
    }

    /// Marks the slabs that are free now, for [`release_some`](Self::release_some).
    pub(crate) fn mark_unused(self) {
        if self.count(State::Warm) > 0 {
            self.change_states(self.all_slabs(), State::Warm, State::Stale);
        }
    }

    /// Gives the pages of one run of stale slabs to the system. Returns whether there was one.
    pub(crate) fn release_some(self) -> bool {
        if self.count(State::Stale) == 0 {
            return false;
        }
        let is_stale = |&index: &usize| self.state(index).get() == State::Stale;
        let Some(first) = self.all_slabs().find(is_stale) else { return false };
        let len = (first..self.huge_page_of(first).end).take_while(is_stale).count();
        // Otherwise the system would in time fill the hole again, to make a huge page.
        if self.local().page_size.replace(PageSize::Small) == PageSize::Huge {
            pages::prefer(PageSize::Small, self.region.address(), REGION_BYTES);
        }
        // SAFETY: these slabs are stale, so they hold no block and no header.
        unsafe { pages::discard(self.address_of_slab(first), len * self.width().slab_bytes()) };
        self.change_states(first..first + len, State::Stale, State::Cold);
        true
    }
}
