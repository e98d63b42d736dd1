//! The linked nodes of a long list, which can be frozen.
//!
//! Freezing notes the order of the nodes. One that is then changed or removed before the reader
//! has had it is set aside.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Deref};
use std::{io, mem};

use adlist::Handle;
use ziplist::Item;

use super::node::Node;
use super::{End, ListNode};
use crate::frozen::freezable::{Contents, Freezable, Reader};
use crate::frozen::{Charge, Meter};
use crate::weighed::Weighed;

type Linked = adlist::List<Node>;

impl Contents for Weighed<Linked> {
    type Past = Past;

    fn held_bytes(&self) -> usize {
        size_of::<Self>() + self.allocation_size() + self.bytes
    }
}

fn size_of_node(node: &Node) -> usize {
    node.stored().bytes.len()
}

pub(super) struct Past {
    /// For each slot, whether it holds a node that the reader still needs.
    is_unread: Vec<bool>,
    /// The nodes that writes have set aside, by the slots that they had.
    displaced: BTreeMap<usize, Node>,
    charge: Charge,
}

impl Past {
    /// Sets aside the node that `old` gives, if the reader needs the one at `handle`.
    fn note_leaving(&mut self, handle: Handle, old: impl FnOnce() -> Node) {
        if self.is_unread.get_mut(handle.index()).is_some_and(mem::take) {
            let old = old();
            self.charge.add(size_of_node(&old));
            self.displaced.insert(handle.index(), old);
        }
    }

    fn read(&mut self, nodes: &Linked, handle: Handle) -> Node {
        if mem::take(&mut self.is_unread[handle.index()]) {
            return nodes[handle].clone();
        }
        let node = self.displaced.remove(&handle.index()).expect("it was set aside");
        self.charge.subtract(size_of_node(&node));
        node
    }
}

/// Dereferences to the linked list. Changes go through its own methods, which serve a snapshot.
#[derive(Clone, Default)]
pub(super) struct Nodes(pub(super) Freezable<Weighed<Linked>>);

impl Deref for Nodes {
    type Target = Linked;

    #[inline]
    fn deref(&self) -> &Linked {
        &self.0
    }
}

impl Nodes {
    #[inline]
    pub(super) fn edit<R>(&mut self, handle: Handle, change: impl FnOnce(&mut Node) -> R) -> R {
        self.0.edit(|Weighed { parts: nodes, bytes }, past| {
            if let Some(past) = past {
                past.note_leaving(handle, || nodes[handle].clone());
            }
            let node = &mut nodes[handle];
            *bytes -= size_of_node(node);
            let result = change(node);
            *bytes += size_of_node(node);
            result
        })
    }

    /// Adds a node at `end` of the list.
    pub(super) fn push(&mut self, end: End, node: Node) -> Handle {
        self.0.edit(|Weighed { parts: nodes, bytes }, _| {
            *bytes += size_of_node(&node);
            match end {
                End::Front => nodes.push_front(node),
                End::Back => nodes.push_back(node),
            }
        })
    }

    /// Adds a node on that `side` of `neighbour`.
    pub(super) fn insert(&mut self, neighbour: Handle, side: End, node: Node) -> Handle {
        self.0.edit(|Weighed { parts: nodes, bytes }, _| {
            *bytes += size_of_node(&node);
            match side {
                End::Front => nodes.insert_before(neighbour, node),
                End::Back => nodes.insert_after(neighbour, node),
            }
        })
    }

    pub(super) fn remove(&mut self, handle: Handle) {
        self.0.edit(|Weighed { parts: nodes, bytes }, past| {
            let Some(node) = nodes.remove(handle) else { return };
            *bytes -= size_of_node(&node);
            if let Some(past) = past {
                past.note_leaving(handle, || node);
            }
        });
    }

    /// Removes a node, and returns it.
    pub(super) fn take(&mut self, handle: Handle) -> Option<Node> {
        self.0.edit(|Weighed { parts: nodes, bytes }, past| {
            let node = nodes.remove(handle)?;
            *bytes -= size_of_node(&node);
            if let Some(past) = past {
                past.note_leaving(handle, || node.clone());
            }
            Some(node)
        })
    }

    /// The list, for a change that invalidates handles or moves nodes, and that can be left out.
    pub(super) fn unless_frozen(&mut self) -> Option<&mut Linked> {
        Some(&mut self.0.unless_frozen()?.parts)
    }

    pub(super) fn freeze(&mut self, item_count: usize, meter: &Meter) -> FrozenList {
        let order: Vec<_> = self.handles().collect();
        let mut is_unread = vec![false; self.capacity()];
        order.iter().for_each(|handle| is_unread[handle.index()] = true);
        let mut charge = Charge::new(meter);
        charge.add(size_of_val(&order[..]) + is_unread.len());
        let past = Past { is_unread, displaced: BTreeMap::new(), charge };
        FrozenList { reader: self.0.freeze(past, meter), order, item_count }
    }
}

/// A [frozen](crate::frozen) list.
pub struct FrozenList {
    reader: Reader<Weighed<Linked>>,
    order: Vec<Handle>,
    item_count: usize,
}

impl FrozenList {
    /// The number of items.
    pub fn item_count(&self) -> usize {
        self.item_count
    }

    /// The number of nodes.
    pub fn node_count(&self) -> usize {
        self.order.len()
    }

    fn nodes(&self) -> impl Iterator<Item = io::Result<Node>> {
        self.order.iter().map(|&handle| self.reader.read(|nodes, past| past.read(nodes, handle)))
    }

    /// Visits each node as a dump stores it, from the front.
    ///
    /// # Errors
    /// Those of `visit`, or if the list has been frozen again.
    pub fn try_for_each_node(
        self,
        mut visit: impl FnMut(ListNode<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.nodes().try_for_each(|node| visit(node?.stored()))
    }

    /// Visits each item, from the front.
    ///
    /// # Errors
    /// Those of `visit`, or if the list has been frozen again.
    pub fn try_for_each(self, mut visit: impl FnMut(Item<'_>) -> io::Result<()>) -> io::Result<()> {
        let mut visit = |item: Item<'_>| match visit(item) {
            Ok(()) => ControlFlow::Continue(()),
            Err(error) => ControlFlow::Break(error),
        };
        for node in self.nodes() {
            let node = node?;
            if let ControlFlow::Break(error) = node.walk(0..node.len(), End::Front, &mut visit) {
                return Err(error);
            }
        }
        Ok(())
    }
}
