#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod edit;
mod iter;
mod node;
mod search;
mod traits;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use std::hash::{BuildHasher, RandomState};

pub use iter::{IntoIter, Iter, NodeView};
use node::{HEAD, Node, NodeId};

/// An ordered set that also finds an entry's rank, and the entry at a rank, in O(log n).
///
/// Ranks count from 0. Entries are ordered by [`Ord`], or by the closure given to the methods
/// that end in `_by`. A closure that contradicts the list's order gives wrong answers, but no panic.
///
/// Each node keeps a clone of its first entry, so changing the list needs `T: Clone`. A list holds
/// at most `u32::MAX` entries, and panics beyond that as a `Vec` does beyond its capacity.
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

    /// The number of nodes, each of which is about one allocation.
    pub fn node_count(&self) -> usize {
        self.nodes.len() - self.vacant.len() - 1
    }

    /// The bytes that the list has allocated, without what the entries point to. Visits each node.
    pub fn allocation_size(&self) -> usize {
        self.nodes.capacity() * size_of::<Node<T>>()
            + self.vacant.capacity() * size_of::<NodeId>()
            + self.nodes.iter().map(Node::allocation_size).sum::<usize>()
    }

    #[inline]
    fn node(&self, id: NodeId) -> &Node<T> {
        &self.nodes[id as usize]
    }

    #[inline]
    fn node_mut(&mut self, id: NodeId) -> &mut Node<T> {
        &mut self.nodes[id as usize]
    }

    /// The nodes after the head, in order.
    fn node_ids(&self) -> impl Iterator<Item = NodeId> {
        let next = |&id: &NodeId| Some(self.node(id).next()).filter(|&next| next != HEAD);
        std::iter::successors(next(&HEAD), next)
    }
}
