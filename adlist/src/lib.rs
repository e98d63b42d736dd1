#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod iter;

use std::fmt;
use std::ops::{Index, IndexMut};

pub use iter::{IntoIter, Iter};

/// The link that leads nowhere. No slot has this index.
const NONE: u32 = u32::MAX;

/// Names a node of one [`List`] until that node is removed; after that it names nothing.
///
/// Given to another list, a handle is memory-safe but may name an unrelated node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Handle {
    index: u32,
    generation: u32,
}

#[derive(Clone)]
struct Slot<T> {
    /// `None` in a free slot, whose `next` leads to the next free one.
    value: Option<T>,
    previous: u32,
    next: u32,
    /// Counts the removals from this slot, to tell its present node from earlier ones.
    generation: u32,
}

/// A doubly linked list whose nodes are reached, and removed, by [`Handle`] in O(1).
///
/// A clone accepts the handles of its original.
#[derive(Clone)]
pub struct List<T> {
    slots: Vec<Slot<T>>,
    head: u32,
    tail: u32,
    first_free: u32,
    len: u32,
}

impl<T> List<T> {
    /// An empty list. It does not allocate.
    pub const fn new() -> Self {
        Self { slots: Vec::new(), head: NONE, tail: NONE, first_free: NONE, len: 0 }
    }

    /// The number of nodes.
    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    /// Whether there are no nodes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The number of nodes that the list can hold without allocating. It never shrinks: to give
    /// memory back, collect the values into a new list.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.slots.capacity()
    }

    /// The bytes that the list has allocated, not counting what its values own.
    pub fn allocation_size(&self) -> usize {
        self.capacity() * size_of::<Slot<T>>()
    }

    /// The first node.
    #[inline]
    pub fn head(&self) -> Option<Handle> {
        self.handle(self.head)
    }

    /// The last node.
    #[inline]
    pub fn tail(&self) -> Option<Handle> {
        self.handle(self.tail)
    }

    /// The node after `node`.
    #[inline]
    pub fn next(&self, node: Handle) -> Option<Handle> {
        self.handle(self.slot(node)?.next)
    }

    /// The node before `node`.
    #[inline]
    pub fn previous(&self, node: Handle) -> Option<Handle> {
        self.handle(self.slot(node)?.previous)
    }

    /// The value of `node`, unless it was removed.
    #[inline]
    pub fn get(&self, node: Handle) -> Option<&T> {
        self.slot(node)?.value.as_ref()
    }

    /// The value of `node`, to change, unless it was removed.
    #[inline]
    pub fn get_mut(&mut self, node: Handle) -> Option<&mut T> {
        self.slot(node)?;
        self.slots[node.index as usize].value.as_mut()
    }

    /// The first value.
    #[inline]
    pub fn front(&self) -> Option<&T> {
        self.get(self.head()?)
    }

    /// The last value.
    #[inline]
    pub fn back(&self) -> Option<&T> {
        self.get(self.tail()?)
    }

    /// Adds `value` at the start.
    pub fn push_front(&mut self, value: T) -> Handle {
        self.insert_between(NONE, self.head, value)
    }

    /// Adds `value` at the end.
    pub fn push_back(&mut self, value: T) -> Handle {
        self.insert_between(self.tail, NONE, value)
    }

    /// Adds `value` just before `node`.
    ///
    /// # Panics
    /// If `node` was removed.
    pub fn insert_before(&mut self, node: Handle, value: T) -> Handle {
        let previous = self.slot(node).expect("the node is in the list").previous;
        self.insert_between(previous, node.index, value)
    }

    /// Adds `value` just after `node`.
    ///
    /// # Panics
    /// If `node` was removed.
    pub fn insert_after(&mut self, node: Handle, value: T) -> Handle {
        let next = self.slot(node).expect("the node is in the list").next;
        self.insert_between(node.index, next, value)
    }

    /// Takes out the value of `node`, unless it was removed before.
    pub fn remove(&mut self, node: Handle) -> Option<T> {
        self.slot(node)?;
        self.unlink(node.index);
        self.len -= 1;
        let slot = &mut self.slots[node.index as usize];
        // A slot that has used up its generations is retired, so that no handle ever comes back.
        if let Some(generation) = slot.generation.checked_add(1) {
            slot.generation = generation;
            slot.next = std::mem::replace(&mut self.first_free, node.index);
        }
        slot.value.take()
    }

    /// Takes out the first value.
    pub fn pop_front(&mut self) -> Option<T> {
        self.remove(self.head()?)
    }

    /// Takes out the last value.
    pub fn pop_back(&mut self) -> Option<T> {
        self.remove(self.tail()?)
    }

    /// Moves the last node to the start. Its handle stays valid.
    pub fn rotate_tail_to_head(&mut self) {
        if let Some(Handle { index, .. }) = self.tail() {
            self.unlink(index);
            self.link(NONE, index, self.head);
        }
    }

    /// Moves the first node to the end. Its handle stays valid.
    pub fn rotate_head_to_tail(&mut self) {
        if let Some(Handle { index, .. }) = self.head() {
            self.unlink(index);
            self.link(self.tail, index, NONE);
        }
    }

    /// The first node whose value `matches`.
    pub fn find(&self, mut matches: impl FnMut(&T) -> bool) -> Option<Handle> {
        std::iter::successors(self.head(), |&node| self.next(node))
            .find(|&node| matches(&self[node]))
    }

    /// Removes the nodes that `keep` refuses, visiting each once from the start.
    pub fn retain_mut(&mut self, mut keep: impl FnMut(&mut T) -> bool) {
        let mut next = self.head();
        while let Some(node) = next {
            next = self.next(node);
            if !keep(&mut self[node]) {
                self.remove(node);
            }
        }
    }

    /// The values, from either end.
    pub fn iter(&self) -> Iter<'_, T> {
        Iter::new(self)
    }

    #[inline]
    fn handle(&self, index: u32) -> Option<Handle> {
        self.slots.get(index as usize).map(|slot| Handle { index, generation: slot.generation })
    }

    #[inline]
    fn slot(&self, node: Handle) -> Option<&Slot<T>> {
        let slot = self.slots.get(node.index as usize)?;
        (slot.generation == node.generation && slot.value.is_some()).then_some(slot)
    }

    fn insert_between(&mut self, previous: u32, next: u32, value: T) -> Handle {
        if self.first_free == NONE {
            assert!(self.slots.len() < NONE as usize, "a list has fewer than 2^32 nodes");
            self.first_free = self.slots.len() as u32;
            self.slots.push(Slot { value: None, previous: NONE, next: NONE, generation: 0 });
        }
        let index = self.first_free;
        let slot = &mut self.slots[index as usize];
        let generation = slot.generation;
        self.first_free = slot.next;
        slot.value = Some(value);
        self.link(previous, index, next);
        self.len += 1;
        Handle { index, generation }
    }

    fn link(&mut self, previous: u32, index: u32, next: u32) {
        self.join(previous, index);
        self.join(index, next);
    }

    fn unlink(&mut self, index: u32) {
        let Slot { previous, next, .. } = self.slots[index as usize];
        self.join(previous, next);
    }

    /// Makes `right` follow `left`. `NONE` on a side stands for that end of the list.
    fn join(&mut self, left: u32, right: u32) {
        *self.slots.get_mut(left as usize).map_or(&mut self.head, |slot| &mut slot.next) = right;
        *self.slots.get_mut(right as usize).map_or(&mut self.tail, |slot| &mut slot.previous) =
            left;
    }
}

impl<T> Index<Handle> for List<T> {
    type Output = T;

    #[inline]
    fn index(&self, node: Handle) -> &T {
        self.get(node).expect("the node is in the list")
    }
}

impl<T> IndexMut<Handle> for List<T> {
    #[inline]
    fn index_mut(&mut self, node: Handle) -> &mut T {
        self.get_mut(node).expect("the node is in the list")
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: PartialEq> PartialEq for List<T> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other)
    }
}

impl<T: Eq> Eq for List<T> {}

impl<T: fmt::Debug> fmt::Debug for List<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self).finish()
    }
}
