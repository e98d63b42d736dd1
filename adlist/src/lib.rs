#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod draw;
mod iter;
mod relocate;
#[cfg(feature = "serde")]
mod serde;
mod traits;

pub use iter::{Handles, IntoIter, Iter, IterMut};

const _: () = {
    const fn is_send_and_sync<T: Send + Sync>() {}
    is_send_and_sync::<(List<String>, Handle, Handles<u8>, Iter<u8>, IterMut<u8>, IntoIter<u8>)>();
};

/// The link that leads nowhere. No slot has this index.
const NONE: u32 = u32::MAX;

/// Names a node of one [`List`] until that node is removed; after that it names nothing.
///
/// Given to another list, a handle is memory-safe but may name an unrelated node.
#[doc(alias = "listNode")]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Handle {
    index: u32,
    generation: u32,
}

impl Handle {
    /// The node's slot, which is below the list's [capacity](List::capacity). It can index an array
    /// kept beside the list. A later node may be given the same slot.
    #[inline]
    pub fn index(self) -> usize {
        self.index as usize
    }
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
///
/// # Panics
/// An insertion panics if the list already has `u32::MAX` slots.
#[doc(alias("list", "listCreate"))]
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

    /// An empty list with room for `capacity` nodes.
    ///
    /// # Panics
    /// If the allocation would exceed `isize::MAX` bytes.
    pub fn with_capacity(capacity: usize) -> Self {
        Self { slots: Vec::with_capacity(capacity), ..Self::new() }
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

    /// The first value, to change.
    #[inline]
    pub fn front_mut(&mut self) -> Option<&mut T> {
        self.get_mut(self.head()?)
    }

    /// The last value, to change.
    #[inline]
    pub fn back_mut(&mut self) -> Option<&mut T> {
        self.get_mut(self.tail()?)
    }

    /// Adds `value` at the start.
    #[doc(alias = "listAddNodeHead")]
    pub fn push_front(&mut self, value: T) -> Handle {
        self.insert_between(NONE, self.head, value)
    }

    /// Adds `value` at the end.
    #[doc(alias = "listAddNodeTail")]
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
    #[doc(alias = "listDelNode")]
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

    /// Removes all nodes, and keeps the capacity. Their handles name nothing afterwards.
    pub fn clear(&mut self) {
        while self.pop_back().is_some() {}
    }

    /// Moves `node` to the start. Its handle stays valid.
    ///
    /// # Panics
    /// If `node` was removed.
    pub fn move_to_front(&mut self, node: Handle) {
        self.slot(node).expect("the node is in the list");
        self.unlink(node.index);
        self.link(NONE, node.index, self.head);
    }

    /// Moves `node` to the end. Its handle stays valid.
    ///
    /// # Panics
    /// If `node` was removed.
    pub fn move_to_back(&mut self, node: Handle) {
        self.slot(node).expect("the node is in the list");
        self.unlink(node.index);
        self.link(self.tail, node.index, NONE);
    }

    /// Moves the last node to the start. Its handle stays valid.
    #[doc(alias("listRotate", "listRotateTailToHead"))]
    pub fn rotate_tail_to_head(&mut self) {
        if let Some(tail) = self.tail() {
            self.move_to_front(tail);
        }
    }

    /// Moves the first node to the end. Its handle stays valid.
    pub fn rotate_head_to_tail(&mut self) {
        if let Some(head) = self.head() {
            self.move_to_back(head);
        }
    }

    /// The first node whose value `matches`.
    pub fn find(&self, mut matches: impl FnMut(&T) -> bool) -> Option<Handle> {
        self.handles().find(|&node| matches(&self[node]))
    }

    /// Whether some node has this value.
    pub fn contains(&self, wanted: &T) -> bool
    where
        T: PartialEq,
    {
        self.iter().any(|value| value == wanted)
    }

    /// Removes the nodes that `keep` refuses, visiting each once from the start.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.retain_mut(|value| keep(value));
    }

    /// As [`retain`](Self::retain), and `keep` may change the values.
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

    /// The values, to change. It first gathers them in a `Vec`, which takes O(capacity): without
    /// `unsafe`, links cannot show the compiler that they lead to each slot once.
    pub fn iter_mut(&mut self) -> IterMut<'_, T> {
        IterMut::new(self)
    }

    /// The nodes, from either end.
    pub fn handles(&self) -> Handles<'_, T> {
        Handles::new(self)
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
