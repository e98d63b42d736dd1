//! Looking at the nodes themselves.

use std::fmt;

use crate::SkipList;
use crate::node::{Node, NodeId};

impl<T> SkipList<T> {
    /// The nodes in order, for a reader who wants to see the structure.
    pub fn nodes(&self) -> impl Iterator<Item = NodeView<'_, T>> {
        self.node_ids().map(|id| NodeView(self.node(id)))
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
}

/// One node of a list, from [`SkipList::nodes`].
pub struct NodeView<'a, T>(&'a Node<T>);

impl<'a, T> NodeView<'a, T> {
    /// The node's block, which is never empty.
    pub fn entries(&self) -> &'a [T] {
        &self.0.entries
    }

    /// For each level that the node is on, from the bottom up, the number of entries from its
    /// start to the start of the level's next node, or to the end of the list.
    pub fn spans(&self) -> impl ExactSizeIterator<Item = usize> + use<'a, T> {
        let node = self.0;
        (0..node.height()).map(move |level| node.link(level).span as usize)
    }
}

impl<T> Clone for NodeView<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for NodeView<'_, T> {}

impl<T: fmt::Debug> fmt::Debug for NodeView<'_, T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spans: Vec<_> = self.spans().collect();
        formatter
            .debug_struct("Node")
            .field("entries", &self.entries())
            .field("spans", &spans)
            .finish()
    }
}
