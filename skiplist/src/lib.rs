#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod draw;
mod edit;
mod inspect;
mod iter;
mod node;
mod relocate;
mod search;
#[cfg(feature = "serde")]
mod serde;
mod traits;

use std::hash::{BuildHasher, RandomState};
use std::mem;

use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

pub use inspect::NodeView;
pub use iter::{IntoIter, Iter};
use node::{HEAD, Node, NodeId};

/// An ordered set that also finds an entry's rank, and the entry at a rank, in O(log n).
///
/// Ranks count from 0. Entries are ordered by [`Ord`], or by the closure given to the methods
/// that end in `_by`. A closure that contradicts the list's order gives wrong answers, but no panic.
///
/// Each node keeps a clone of its first entry, so changing the list needs `T: Clone`. If making or
/// dropping such a clone panics, the list is left empty.
///
/// # Panics
/// An insertion panics if the list already holds `u32::MAX` entries.
#[doc(alias = "zskiplist")]
#[derive(Clone)]
pub struct SkipList<T> {
    /// The head, then every other node in no particular order.
    nodes: Vec<Node<T>>,
    /// Places in `nodes` that are not in the list.
    vacant: Vec<NodeId>,
    /// How many of the head's links are in use.
    levels: usize,
    len: usize,
    block_capacity: usize,
    random: SmallRng,
}

const _: () = {
    const fn is_send_and_sync<T: Send + Sync>() {}
    is_send_and_sync::<(SkipList<String>, Iter<u8>, IntoIter<u8>, NodeView<u8>)>();
};

const DEFAULT_BLOCK_CAPACITY: usize = 64;

impl<T> SkipList<T> {
    /// An empty list. Its levels are drawn from a random seed, so no input is slow on purpose.
    pub fn new() -> Self {
        Self::with_layout(DEFAULT_BLOCK_CAPACITY, RandomState::new().hash_one(0))
    }

    /// An empty list whose nodes split when they reach `block_capacity` entries, and whose levels
    /// are drawn from `seed`. A capacity of 2, the least, gives the book's one entry a node.
    pub fn with_layout(block_capacity: usize, seed: u64) -> Self {
        Self {
            nodes: vec![Node::head()],
            vacant: Vec::new(),
            levels: 1,
            len: 0,
            block_capacity: block_capacity.max(2),
            random: SmallRng::seed_from_u64(seed),
        }
    }

    /// The number of entries.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no entries.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Removes all entries and frees the nodes.
    pub fn clear(&mut self) {
        self.take_all();
    }

    /// Returns the list, and leaves an empty one of the same layout in its place.
    fn take_all(&mut self) -> Self {
        let empty = Self::with_layout(self.block_capacity, self.random.next_u64());
        mem::replace(self, empty)
    }

    #[inline]
    fn node(&self, id: NodeId) -> &Node<T> {
        &self.nodes[id as usize]
    }

    #[inline]
    fn node_mut(&mut self, id: NodeId) -> &mut Node<T> {
        &mut self.nodes[id as usize]
    }

    fn into_blocks(mut self) -> Vec<Vec<T>> {
        let ids: Vec<_> = self.node_ids().collect();
        let blocks = ids.into_iter().map(|id| mem::take(&mut self.node_mut(id).entries)).collect();
        // Rust leaks a result if dropping a local panics, so the nodes' clones are dropped first.
        drop(self);
        blocks
    }

    /// The nodes after the head, in order.
    fn node_ids(&self) -> impl Iterator<Item = NodeId> {
        let next = |&id: &NodeId| Some(self.node(id).next()).filter(|&next| next != HEAD);
        std::iter::successors(next(&HEAD), next)
    }
}
