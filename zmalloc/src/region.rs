//! A region: 32 MB of addresses from the system, in slabs of one width. The first slab holds the
//! headers of all.
//!
//! Pages go back to the system, but addresses never do, so headers are `'static`.

use std::cell::Cell;
use std::mem::offset_of;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

use super::class::Width;
use super::heap::Heap;
use super::slab::Slab;

pub(super) const REGION_BYTES: usize = 32 << 20;
const HUGE_PAGE_BYTES: usize = 2 << 20;
const SLABS_MAX: usize = REGION_BYTES / Width::Narrow.slab_bytes();

/// Every region, in the order in which they were made.
static FIRST: AtomicPtr<Region> = AtomicPtr::new(ptr::null_mut());

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    InUse,
    /// Free, and its pages are kept in case it is soon needed.
    Warm,
    /// Free since the last [`Region::age`] or longer.
    Stale,
    /// Free, and without pages.
    Cold,
}

/// The `Cell`s are for the thread that has the owning heap.
#[repr(C)]
pub(super) struct Region {
    /// Null while the region is spare.
    owner: AtomicPtr<Heap>,
    width: Width,
    next: AtomicPtr<Region>,
    /// The place in the list of all regions.
    number: usize,
    states: [Cell<State>; SLABS_MAX],
    /// How many slabs are in each state.
    counts: [Cell<usize>; 4],
    uses_huge_pages: Cell<bool>,
    /// Only as many as fit the region are ever taken.
    slabs: [Slab; SLABS_MAX],
}

const _: () = assert!(size_of::<Region>() <= Width::Narrow.slab_bytes());

fn follow(link: &AtomicPtr<Region>) -> Option<&'static Region> {
    // SAFETY: only whole regions are linked, and they are never unmapped.
    unsafe { link.load(Acquire).as_ref() }
}

impl Region {
    pub(super) fn all() -> impl Iterator<Item = &'static Region> {
        follow(&FIRST).into_iter().flat_map(Self::and_later)
    }

    pub(super) fn and_later(&'static self) -> impl Iterator<Item = &'static Region> {
        std::iter::successors(Some(self), |region| region.next())
    }

    pub(super) fn next(&self) -> Option<&'static Region> {
        follow(&self.next)
    }

    /// A spare region or a new one, which becomes `heap`'s.
    pub(super) fn acquire(heap: &'static Heap, width: Width) -> Option<&'static Region> {
        let owner = ptr::from_ref(heap).cast_mut();
        let claim = |region: &&Region| {
            region.width == width
                && region.owner().is_none()
                && region.owner.compare_exchange(ptr::null_mut(), owner, AcqRel, Acquire).is_ok()
        };
        Self::all().find(claim).or_else(|| Self::create(owner, width))
    }

    fn create(owner: *mut Heap, width: Width) -> Option<&'static Region> {
        let start = map_aligned()?;
        advise(start, REGION_BYTES, Advice::SmallPages);
        let count = REGION_BYTES / width.slab_bytes();
        let header = start.cast::<Region>().as_ptr();
        // SAFETY: the mapping is new, aligned and long enough for the header and for every slab.
        // All fields are written, in place since the header is too big for some stacks, before the
        // region is linked. Zero, which the system gives, is right for `next`.
        unsafe {
            (&raw mut (*header).owner).write(AtomicPtr::new(owner));
            (&raw mut (*header).width).write(width);
            (&raw mut (*header).states).write([const { Cell::new(State::Cold) }; SLABS_MAX]);
            (&raw mut (*header).counts).write([0, 0, 0, count].map(Cell::new));
            (&raw mut (*header).uses_huge_pages).write(Cell::new(false));
            let slabs = start.add(offset_of!(Region, slabs)).cast::<Slab>();
            for at in 0..SLABS_MAX {
                slabs.add(at).write(Slab::new(start.add(at % count * width.slab_bytes()), width));
            }
            (*header).set_state(0, State::InUse);
            let mut link = &FIRST;
            while let Err(other) = link.compare_exchange(ptr::null_mut(), header, AcqRel, Acquire) {
                ((*header).number, link) = ((*other).number + 1, &(*other).next);
            }
            Some(&*header)
        }
    }

    /// The region and the slab that `block` lies in.
    ///
    /// # Safety
    /// It lies in one.
    #[inline]
    pub(super) unsafe fn locate(block: NonNull<u8>) -> (&'static Region, &'static Slab) {
        let start = block.addr().get() / REGION_BYTES * REGION_BYTES;
        // SAFETY: a region is aligned to its size, and starts with its header. The pointer is made
        // anew, since the caller's may be good for its block alone.
        let region = unsafe { &*ptr::with_exposed_provenance::<Region>(start) };
        (region, region.slab_at(block.addr().get()))
    }

    #[inline]
    pub(super) fn slab_at(&self, address: usize) -> &Slab {
        &self.slabs[self.index_at(address)]
    }

    #[inline]
    fn index_at(&self, address: usize) -> usize {
        (address % REGION_BYTES / Width::Narrow.slab_bytes()) >> self.width as u32
    }

    pub(super) fn width(&self) -> Width {
        self.width
    }

    /// How many of its slabs make up `bytes`.
    fn slabs_in(&self, bytes: usize) -> usize {
        bytes / self.width.slab_bytes()
    }

    fn indexes(&self) -> Range<usize> {
        0..self.slabs_in(REGION_BYTES)
    }

    pub(super) fn number(&self) -> usize {
        self.number
    }

    #[inline]
    pub(super) fn owner(&self) -> Option<&'static Heap> {
        // SAFETY: only a `&'static Heap` is ever stored.
        unsafe { self.owner.load(Acquire).as_ref() }
    }

    #[inline]
    pub(super) fn belongs_to(&self, heap: &Heap) -> bool {
        ptr::eq(self.owner.load(Acquire), heap)
    }

    pub(super) fn hand_to(&self, heap: Option<&'static Heap>) {
        self.owner.store(heap.map_or(ptr::null(), ptr::from_ref).cast_mut(), Release);
    }

    fn count(&self, state: State) -> usize {
        self.counts[state as usize].get()
    }

    fn set_state(&self, index: usize, state: State) {
        self.counts[self.states[index].replace(state) as usize].update(|count| count - 1);
        self.counts[state as usize].update(|count| count + 1);
    }

    fn change_states(&self, indexes: Range<usize>, from: State, to: State) {
        indexes.filter(|&at| self.states[at].get() == from).for_each(|at| self.set_state(at, to));
    }

    pub(super) fn has_room(&self) -> bool {
        self.count(State::InUse) < self.indexes().len()
    }

    /// The bytes of its free slabs that still have their pages.
    pub(super) fn retained_bytes(&self) -> usize {
        (self.count(State::Warm) + self.count(State::Stale)) * self.width.slab_bytes()
    }

    /// Whether it holds no pages but its header's.
    pub(super) fn is_bare(&self) -> bool {
        self.count(State::Cold) == self.indexes().len() - 1
    }

    /// The lowest free slab, so that what is in use stays together.
    pub(super) fn take_slab(&self, wants_huge_pages: bool) -> Option<&Slab> {
        let index = self.indexes().find(|&at| self.states[at].get() != State::InUse)?;
        if self.states[index].get() == State::Cold && wants_huge_pages {
            // Slabs further down may be hardly used, and must not be filled up to a huge page.
            let page_slabs = self.slabs_in(HUGE_PAGE_BYTES);
            let first = index - index % page_slabs;
            if !self.uses_huge_pages.replace(true) {
                let len = REGION_BYTES - first * self.width.slab_bytes();
                advise(self.slabs[first].start(), len, Advice::HugePages);
            }
            // The first touch may bring in the whole huge page.
            self.change_states(first..first + page_slabs, State::Cold, State::Warm);
        }
        self.set_state(index, State::InUse);
        Some(&self.slabs[index])
    }

    pub(super) fn put_slab(&self, slab: &Slab) {
        self.set_state(self.index_at(slab.start().addr().get()), State::Warm);
    }

    pub(super) fn age(&self) {
        if self.count(State::Warm) > 0 {
            self.change_states(self.indexes(), State::Warm, State::Stale);
        }
    }

    /// Gives the pages of one run of stale slabs to the system. Returns whether there was one.
    pub(super) fn release_some(&self) -> bool {
        if self.count(State::Stale) == 0 {
            return false;
        }
        let is_stale = |&index: &usize| self.states[index].get() == State::Stale;
        let Some(first) = self.indexes().find(is_stale) else { return false };
        let end = (first + 1).next_multiple_of(self.slabs_in(HUGE_PAGE_BYTES));
        let len = (first..end).take_while(is_stale).count();
        // Otherwise the system would in time fill the hole again, to make a huge page.
        if self.uses_huge_pages.replace(false) {
            advise(self.slabs[0].start(), REGION_BYTES, Advice::SmallPages);
        }
        advise(self.slabs[first].start(), len * self.width.slab_bytes(), Advice::Release);
        self.change_states(first..first + len, State::Stale, State::Cold);
        true
    }
}

/// Maps twice the size, and gives back what lies around the aligned part. That is the highest such
/// part, so that it joins the region before it and the system keeps one record for both.
fn map_aligned() -> Option<NonNull<u8>> {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
    // SAFETY: a new anonymous mapping touches nothing that exists, and only its ends are unmapped.
    unsafe {
        let mapping = libc::mmap(ptr::null_mut(), 2 * REGION_BYTES, access, kind, -1, 0);
        if mapping == libc::MAP_FAILED {
            return None;
        }
        let before = REGION_BYTES - mapping.expose_provenance() % REGION_BYTES;
        libc::munmap(mapping, before);
        if before < REGION_BYTES {
            libc::munmap(mapping.add(before + REGION_BYTES), REGION_BYTES - before);
        }
        NonNull::new(mapping.add(before).cast())
    }
}

enum Advice {
    HugePages,
    SmallPages,
    /// The contents are not needed.
    Release,
}

fn advise(start: NonNull<u8>, len: usize, advice: Advice) {
    #[cfg(target_os = "linux")]
    let advice = match advice {
        Advice::HugePages => libc::MADV_HUGEPAGE,
        Advice::SmallPages => libc::MADV_NOHUGEPAGE,
        Advice::Release => libc::MADV_DONTNEED,
    };
    #[cfg(not(target_os = "linux"))]
    let advice = match advice {
        Advice::HugePages | Advice::SmallPages => return,
        Advice::Release => libc::MADV_FREE,
    };
    // SAFETY: the range is in one of our regions. Only `Release` changes contents, and its one
    // caller passes slabs that are free.
    unsafe { libc::madvise(start.as_ptr().cast(), len, advice) };
}
