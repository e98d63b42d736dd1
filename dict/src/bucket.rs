//! One bucket and its chain of children. All the crate's raw memory handling is here.
//!
//! A chain has no holes: every bucket but the last holds six elements and a link, and removal
//! moves the chain's last element into the gap. So an element has a position, counted from 0.
//!
//! Most children hold few elements, so a child starts with three slots and grows by two. All sizes
//! have the same header, and the code sees the slots as a slice.

use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop};
use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};
use std::slice;

const SLOTS: usize = 7;
/// How many elements a bucket with a child holds. Its last slot is the link.
const LINKED_SLOTS: usize = SLOTS - 1;
/// The `fill` of a bucket with a child. Its low three bits are the element count, like any `fill`.
const LINKED: u8 = 0x80 | LINKED_SLOTS as u8;
/// Where `fill` says how many slots a short bucket lacks.
const LACKING_SHIFT: u8 = 4;

pub(crate) union Slot<T> {
    vacant: (),
    element: ManuallyDrop<T>,
    child: ManuallyDrop<Child<T>>,
}

#[repr(C)]
pub(crate) struct Slotted<S: ?Sized> {
    tags: [u8; SLOTS],
    /// The first `fill & 7` slots hold elements. If `fill` is `LINKED`, the last holds a child,
    /// which has at least two elements.
    fill: u8,
    slots: S,
}

pub(crate) type Bucket<T> = Slotted<[Slot<T>]>;

/// The first bucket of a chain, which lies in the table's array and owns the chain's elements.
#[doc(alias("dictEntry", "separate chaining"))]
#[repr(align(64))]
pub(crate) struct Chain<T>(Slotted<[Slot<T>; SLOTS]>);

const _: () = assert!(size_of::<Chain<Box<u8>>>() == 64, "a bucket is one cache line");

/// A `Box<Bucket<T>>` that is one word wide, because the bucket knows its number of slots. It is
/// emptied before it is dropped.
struct Child<T>(NonNull<Slotted<[Slot<T>; 0]>>, PhantomData<T>);

// SAFETY: a child owns its bucket as a `Box` would.
unsafe impl<T: Send> Send for Child<T> {}
// SAFETY: a shared child gives out only shared references.
unsafe impl<T: Sync> Sync for Child<T> {}

impl<T, const N: usize> Slotted<[Slot<T>; N]> {
    #[inline]
    fn empty() -> Self {
        let fill = ((SLOTS - N) as u8) << LACKING_SHIFT;
        Self { tags: [0; SLOTS], fill, slots: [const { Slot { vacant: () } }; N] }
    }
}

impl<T> Child<T> {
    fn with_room_for(count: usize) -> Self {
        let bucket: Box<Bucket<T>> = match count {
            ..=3 => Box::new(Slotted::<[_; 3]>::empty()),
            4..=5 => Box::new(Slotted::<[_; 5]>::empty()),
            _ => Box::new(Slotted::<[_; SLOTS]>::empty()),
        };
        Self(NonNull::from(Box::leak(bucket)).cast(), PhantomData)
    }

    #[inline]
    fn as_ptr(&self) -> *mut Bucket<T> {
        // SAFETY: the child owns a live bucket, whose header is the same for any number of slots.
        let lacking = unsafe { (*self.0.as_ptr()).fill } >> LACKING_SHIFT & 7;
        let start = self.0.as_ptr().cast::<Slot<T>>();
        ptr::slice_from_raw_parts_mut(start, SLOTS - usize::from(lacking)) as *mut Bucket<T>
    }

    /// Replaces a short bucket that is full with a longer one.
    fn grow(&mut self) {
        let mut longer = Self::with_room_for(self.count() + 1);
        let count = self.count();
        longer.slots[..count].swap_with_slice(&mut self.slots[..count]);
        (longer.tags, longer.fill) = (self.tags, longer.fill + count as u8);
        *self = longer;
    }
}

impl<T> Deref for Child<T> {
    type Target = Bucket<T>;

    #[inline]
    fn deref(&self) -> &Bucket<T> {
        // SAFETY: it is the pointer that `Box::leak` gave, with the same length: no change to
        // `fill` alters the slots that it says are lacking, since only a bucket of seven is linked.
        unsafe { &*self.as_ptr() }
    }
}

impl<T> DerefMut for Child<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Bucket<T> {
        // SAFETY: as in `deref`, and the child is borrowed mutably.
        unsafe { &mut *self.as_ptr() }
    }
}

impl<T> Drop for Child<T> {
    fn drop(&mut self) {
        // SAFETY: as in `deref`, and nothing uses the pointer again.
        drop(unsafe { Box::from_raw(self.as_ptr()) });
    }
}

impl<T> Deref for Chain<T> {
    type Target = Bucket<T>;

    #[inline]
    fn deref(&self) -> &Bucket<T> {
        &self.0
    }
}

impl<T> DerefMut for Chain<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Bucket<T> {
        &mut self.0
    }
}

/// The part of a hash that is kept beside an element. A table's index takes the other end.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct Tag(u8);

impl Tag {
    #[inline]
    pub(crate) fn of(hash: u64) -> Self {
        Self((hash >> 56) as u8)
    }

    pub(crate) fn byte(self) -> u8 {
        self.0
    }
}

impl<T> Default for Chain<T> {
    #[inline]
    fn default() -> Self {
        Self(Slotted::empty())
    }
}

impl<T> Bucket<T> {
    /// How many elements this bucket holds, without its children.
    #[inline]
    pub(crate) fn count(&self) -> usize {
        usize::from(self.fill & 7)
    }

    pub(crate) fn slot_count(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub(crate) fn element(&self, slot: usize) -> Option<&T> {
        // SAFETY: the first `count` slots exist, since `push_here` checks its index, and hold
        // elements.
        (slot < self.count()).then(|| unsafe { &*self.slots.get_unchecked(slot).element })
    }

    #[inline]
    fn element_mut(&mut self, slot: usize) -> Option<&mut T> {
        // SAFETY: the first `count` slots hold elements.
        (slot < self.count()).then(|| unsafe { &mut *self.slots[slot].element })
    }

    #[inline]
    fn link(&self) -> Option<&Child<T>> {
        // SAFETY: the last slot of a linked bucket holds a child.
        (self.fill == LINKED).then(|| unsafe { &*self.slots[LINKED_SLOTS].child })
    }

    #[inline]
    fn link_mut(&mut self) -> Option<&mut Child<T>> {
        // SAFETY: the last slot of a linked bucket holds a child.
        (self.fill == LINKED).then(|| unsafe { &mut *self.slots[LINKED_SLOTS].child })
    }

    #[inline]
    pub(crate) fn child(&self) -> Option<&Self> {
        self.link().map(Child::deref)
    }

    #[inline]
    fn child_mut(&mut self) -> Option<&mut Self> {
        self.link_mut().map(Child::deref_mut)
    }

    /// Starts to load the child, without touching it. Returns whether there is one.
    #[inline]
    pub(crate) fn prefetch_child(&self) -> bool {
        let Some(child) = self.link() else { return false };
        crate::prefetch(child.0.as_ptr());
        true
    }

    /// Moves to new allocations the children whose addresses `should_move` accepts.
    pub(crate) fn relocate_children(&mut self, should_move: &mut impl FnMut(*const u8) -> bool) {
        let mut bucket = self;
        while let Some(child) = bucket.link_mut() {
            if should_move(child.0.as_ptr().cast()) {
                // It has as many slots, so `fill` is as true of it as of the old one.
                let mut moved = Child::with_room_for(child.slots.len());
                moved.slots.swap_with_slice(&mut child.slots);
                (moved.tags, moved.fill) = (child.tags, child.fill);
                *child = moved;
            }
            bucket = child;
        }
    }

    /// Unlinks the child, which leaves a bucket with six elements and a vacant slot.
    #[inline]
    fn take_child(&mut self) -> Option<Child<T>> {
        (self.fill == LINKED).then(|| {
            self.fill = LINKED_SLOTS as u8;
            // SAFETY: the bucket was linked, and no longer says so.
            unsafe { ManuallyDrop::take(&mut self.slots[LINKED_SLOTS].child) }
        })
    }

    /// Appends to a bucket that has a vacant slot.
    #[inline]
    fn push_here(&mut self, tag: Tag, element: T) {
        let slot = self.count();
        self.slots[slot] = Slot { element: ManuallyDrop::new(element) };
        self.tags[slot] = tag.0;
        self.fill += 1;
    }

    /// Takes the last element of a bucket that has no child.
    #[inline]
    fn pop_here(&mut self) -> Option<(Tag, T)> {
        assert!(self.fill != LINKED);
        let slot = self.count().checked_sub(1)?;
        let tag = Tag(self.tags[slot]);
        self.fill -= 1;
        // SAFETY: the slot held an element, and `fill` no longer counts it.
        Some((tag, unsafe { ManuallyDrop::take(&mut self.slots[slot].element) }))
    }

    /// The elements of this bucket, without its children.
    #[inline]
    pub(crate) fn elements(&self) -> impl Iterator<Item = &T> {
        (0..self.count()).filter_map(|slot| self.element(slot))
    }

    /// This bucket and its children.
    #[inline]
    pub(crate) fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |bucket| bucket.child())
    }

    /// The slots here whose tag may be `tag`, found by comparing all seven as one word.
    #[inline]
    pub(crate) fn matches(&self, tag: Tag) -> impl Iterator<Item = (usize, &T)> {
        const ONES: u64 = 0x0101_0101_0101_0101;
        let mut word = [self.fill; 8];
        word[..SLOTS].copy_from_slice(&self.tags);
        let difference = u64::from_le_bytes(word) ^ (ONES * u64::from(tag.0));
        let filled = (1 << (8 * self.count())) - 1;
        let mut zeros = difference.wrapping_sub(ONES) & !difference & (ONES << 7) & filled;
        std::iter::from_fn(move || {
            let slot = zeros.trailing_zeros() as usize / 8;
            zeros &= zeros.wrapping_sub(1);
            Some((slot, self.element(slot)?))
        })
    }

    /// The position in the chain of the element that `is_it` accepts, and that element.
    #[inline]
    pub(crate) fn find(&self, tag: Tag, mut is_it: impl FnMut(&T) -> bool) -> Option<(usize, &T)> {
        let (mut bucket, mut passed) = (self, 0);
        loop {
            if let Some((slot, found)) = bucket.matches(tag).find(|(_, element)| is_it(element)) {
                return Some((passed + slot, found));
            }
            bucket = bucket.child()?;
            passed += LINKED_SLOTS;
        }
    }

    #[inline]
    pub(crate) fn find_mut(
        &mut self,
        tag: Tag,
        mut is_it: impl FnMut(&T) -> bool,
    ) -> Option<&mut T> {
        let mut bucket = self;
        loop {
            let found = bucket.matches(tag).find(|(_, element)| is_it(element)).map(|it| it.0);
            match found {
                Some(slot) => return bucket.element_mut(slot),
                None => bucket = bucket.child_mut()?,
            }
        }
    }

    #[inline]
    pub(crate) fn get(&self, mut position: usize) -> Option<&T> {
        let mut bucket = self;
        while position >= bucket.count() {
            bucket = bucket.child()?;
            position -= LINKED_SLOTS;
        }
        bucket.element(position)
    }

    /// The bucket of the chain that holds `position`, and the slot in it.
    #[inline]
    fn holder_mut(&mut self, mut position: usize) -> Option<(&mut Self, usize)> {
        let mut bucket = self;
        while position >= bucket.count() {
            bucket = bucket.child_mut()?;
            position -= LINKED_SLOTS;
        }
        Some((bucket, position))
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, position: usize) -> Option<&mut T> {
        let (bucket, slot) = self.holder_mut(position)?;
        bucket.element_mut(slot)
    }

    /// Appends to the chain, and returns the element's position.
    #[inline]
    pub(crate) fn push(&mut self, tag: Tag, element: T) -> usize {
        let (mut last, mut passed) = (self, 0);
        while last.fill == LINKED || last.count() == SLOTS {
            if last.fill != LINKED {
                last.link_child();
            }
            let child = last.link_mut().expect("the bucket is linked");
            if child.count() == child.slots.len() && child.count() < SLOTS {
                child.grow();
            }
            last = child;
            passed += LINKED_SLOTS;
        }
        last.push_here(tag, element);
        passed + last.count() - 1
    }

    /// Moves the last element of a full bucket to a new child, and puts the link in its place.
    fn link_child(&mut self) {
        let mut child = Child::with_room_for(2);
        let (tag, element) = self.pop_here().expect("the bucket is full");
        child.push_here(tag, element);
        self.slots[LINKED_SLOTS] = Slot { child: ManuallyDrop::new(child) };
        self.fill = LINKED;
    }

    /// Takes the last element of the chain.
    #[inline]
    pub(crate) fn pop(&mut self) -> Option<(Tag, T)> {
        let mut bucket = self;
        while bucket.child().is_some_and(|child| child.count() > 2) {
            bucket = bucket.child_mut()?;
        }
        let Some(mut child) = bucket.take_child() else { return bucket.pop_here() };
        // The child is left with one element, which fits in the slot that held the link.
        let last = child.pop_here();
        let (tag, element) = child.pop_here()?;
        bucket.push_here(tag, element);
        last
    }

    /// Takes the element at `position`, which must exist.
    #[inline]
    pub(crate) fn remove(&mut self, position: usize) -> T {
        let (tag, last) = self.pop().expect("the position exists");
        let Some((bucket, slot)) = self.holder_mut(position) else { return last };
        bucket.tags[slot] = tag.0;
        mem::replace(bucket.element_mut(slot).expect("the holder has the slot"), last)
    }

    /// The elements of the whole chain, to change.
    #[inline]
    pub(crate) fn iter_mut(&mut self) -> ChainMut<'_, T> {
        let (count, is_linked) = (self.count(), self.fill == LINKED);
        let (filled, rest) = self.slots.split_at_mut(count);
        // SAFETY: the slot after the elements of a linked bucket holds a child.
        let child = is_linked.then(|| unsafe { &mut *rest[0].child });
        ChainMut { filled: filled.iter_mut(), child }
    }

    /// The tags of the whole chain, by position.
    pub(crate) fn tags(&self) -> impl Iterator<Item = Tag> {
        self.chain().flat_map(|bucket| bucket.tags[..bucket.count()].iter().copied().map(Tag))
    }
}

pub(crate) struct ChainMut<'a, T> {
    /// Slots that hold elements.
    filled: slice::IterMut<'a, Slot<T>>,
    child: Option<&'a mut Child<T>>,
}

impl<T> Default for ChainMut<'_, T> {
    fn default() -> Self {
        Self { filled: Default::default(), child: None }
    }
}

impl<'a, T> Iterator for ChainMut<'a, T> {
    type Item = &'a mut T;

    #[inline]
    fn next(&mut self) -> Option<&'a mut T> {
        if self.filled.len() == 0 {
            *self = self.child.take()?.iter_mut();
        }
        // SAFETY: `iter_mut` gave `filled` only the slots that hold elements.
        self.filled.next().map(|slot| unsafe { &mut *slot.element })
    }
}

impl<T: Clone> Clone for Chain<T> {
    fn clone(&self) -> Self {
        let mut copy = Self::default();
        for (tag, element) in self.tags().zip(self.chain().flat_map(Bucket::elements)) {
            copy.push(tag, element.clone());
        }
        copy
    }
}

impl<T> Drop for Chain<T> {
    #[inline]
    fn drop(&mut self) {
        let mut remains = Remains { next: self.take_child(), child: None, first: self };
        remains.drop_elements();
        mem::forget(remains);
    }
}

/// What is left of a chain that is being dropped. If one element's `drop` panics, this drops the rest.
struct Remains<'a, T> {
    first: &'a mut Bucket<T>,
    /// The child that is being emptied, and the one that it linked to.
    child: Option<Child<T>>,
    next: Option<Child<T>>,
}

impl<T> Remains<'_, T> {
    /// A loop and not recursion, since a poor hash can make a chain of any length.
    #[inline]
    fn drop_elements(&mut self) {
        loop {
            while self.child.as_mut().and_then(|child| child.pop_here()).is_some() {}
            self.child = self.next.take();
            let Some(child) = &mut self.child else { break };
            self.next = child.take_child();
        }
        while self.first.pop_here().is_some() {}
    }
}

impl<T> Drop for Remains<'_, T> {
    fn drop(&mut self) {
        self.drop_elements();
    }
}
