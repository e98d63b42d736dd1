//! A long list: a linked list of nodes, none of them empty, each of a few kilobytes.
//!
//! An edit moves bytes inside one node only, and the links cost little beside the items. With
//! `list-compress-depth`, nodes further than that from both ends are kept compressed.

use std::iter::successors;
use std::ops::{ControlFlow, Range};

use adlist::Handle;
use ziplist::{Item, Listpack};

use super::node::Node;
use super::nodes::{FrozenList, Nodes};
use super::{End, remove_from_listpack};
use crate::Limits;
use crate::frozen::Meter;
use crate::frozen::freezable::Contents;

/// The most nodes that one edit adds: the new item's, and the second half of a split.
const NODES_ADDED_MAX: usize = 2;

#[doc(alias("quicklist", "quicklistNode"))]
#[derive(Clone, Default)]
pub(super) struct Quicklist {
    pub(super) nodes: Nodes,
    len: usize,
}

impl Quicklist {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn nodes(&self) -> &adlist::List<Node> {
        &self.nodes
    }

    pub(super) fn freeze(&mut self, meter: &Meter) -> FrozenList {
        self.nodes.freeze(self.len, meter)
    }

    #[inline]
    fn edit<R>(&mut self, node: Handle, change: impl FnOnce(&mut Listpack) -> R) -> R {
        self.nodes.edit(node, |node| node.edit(change))
    }

    #[inline]
    fn end_node(&self, end: End) -> Option<Handle> {
        match end {
            End::Front => self.nodes.head(),
            End::Back => self.nodes.tail(),
        }
    }

    /// The next node on a walk that started at `from`.
    #[inline]
    fn step(&self, node: Handle, from: End) -> Option<Handle> {
        match from {
            End::Front => self.nodes.next(node),
            End::Back => self.nodes.previous(node),
        }
    }

    fn handles(&self, from: End) -> impl Iterator<Item = Handle> {
        successors(self.end_node(from), move |&node| self.step(node, from))
    }

    /// The node of item number `index`, which exists, and the item's index there.
    #[inline]
    fn locate(&self, index: usize) -> (Handle, usize) {
        let from = if index <= self.len / 2 { End::Front } else { End::Back };
        let mut skipped = from.index(index, self.len);
        let mut next = self.end_node(from);
        loop {
            let node = next.expect("the nodes hold `len` items");
            let len = self.nodes[node].len();
            if skipped < len {
                return (node, from.index(skipped, len));
            }
            skipped -= len;
            next = self.step(node, from);
        }
    }

    /// Visits the items of `range`, which is not empty and is inside the list.
    #[inline]
    pub(super) fn walk<B>(
        &self,
        range: Range<usize>,
        from: End,
        visit: &mut impl FnMut(Item<'_>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let (mut handle, index) = self.locate(range.start + from.index(0, range.len()));
        let (mut skipped, mut left) = (from.index(index, self.nodes[handle].len()), range.len());
        loop {
            let node = &self.nodes[handle];
            let count = left.min(node.len() - skipped);
            node.walk(from.range(skipped..skipped + count, node.len()), from, visit)?;
            (skipped, left) = (0, left - count);
            if left == 0 {
                return ControlFlow::Continue(());
            }
            handle = self.step(handle, from).expect("the range is inside the list");
        }
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, item: &[u8], limits: &Limits) {
        match self.end_node(end) {
            Some(node) if self.nodes[node].accepts(item, 1, limits) => {
                self.edit(node, |listpack| match end {
                    End::Front => listpack.push_front(item),
                    End::Back => listpack.push_back(item),
                });
                self.len += 1;
            }
            _ => self.push_node(end, Node::of_item(item, limits), limits),
        }
    }

    pub(super) fn push_node(&mut self, end: End, node: Node, limits: &Limits) {
        self.len += node.len();
        self.nodes.push(end, node);
        self.settle_end(end, limits);
    }

    pub(super) fn pop_node(&mut self) -> Option<Node> {
        self.nodes.take(self.nodes.tail()?).inspect(|node| self.len -= node.len())
    }

    /// Removes `count` items at `end`. There are at least that many.
    #[inline]
    pub(super) fn discard(&mut self, end: End, mut count: usize, limits: &Limits) {
        self.len -= count;
        let nodes_before = self.nodes.len();
        while count > 0 {
            let handle = self.end_node(end).expect("the nodes hold `len` items");
            let len = self.nodes[handle].len();
            if count < len {
                self.edit(handle, |listpack| listpack.remove_range(end.range(0..count, len)));
                break;
            }
            self.nodes.remove(handle);
            count -= len;
        }
        if self.nodes.len() < nodes_before {
            self.settle(limits);
        }
    }

    /// Puts `item` on the `side` of the first item that equals `pivot`, if there is one.
    pub(super) fn insert_beside(
        &mut self,
        pivot: Item<'_>,
        side: End,
        item: &[u8],
        limits: &Limits,
    ) -> bool {
        let found = self
            .handles(End::Front)
            .find_map(|node| Some((node, self.nodes[node].position(pivot)?)));
        found
            .map(|(node, index)| {
                self.insert(node, index + usize::from(side == End::Back), item, limits)
            })
            .is_some()
    }

    /// Makes `item` item number `index` of `node`, splitting the node if it is full.
    fn insert(&mut self, node: Handle, index: usize, item: &[u8], limits: &Limits) {
        self.len += 1;
        if self.nodes[node].accepts(item, 1, limits) {
            self.edit(node, |listpack| listpack.insert(listpack.boundary(index), item));
            return self.compress_if_interior(node, limits);
        }
        if 0 < index && index < self.nodes[node].len() {
            let second_half =
                self.edit(node, |listpack| listpack.split_off(listpack.boundary(index)));
            self.nodes.insert(node, End::Back, Node::packed(second_half));
        }
        let side = if index == 0 { End::Front } else { End::Back };
        let new = self.nodes.insert(node, side, Node::of_item(item, limits));
        self.tidy_around(new, limits);
    }

    /// Puts `item` in place of item number `index`, which exists.
    pub(super) fn replace(&mut self, index: usize, item: &[u8], limits: &Limits) {
        let (handle, index) = self.locate(index);
        let node = &self.nodes[handle];
        if node.len() == 1 {
            let new = self.nodes.insert(handle, End::Back, Node::of_item(item, limits));
            self.nodes.remove(handle);
            return self.compress_if_interior(new, limits);
        }
        // A full node has room for any item that is no longer than the one that leaves.
        let has_room = node.accepts(item, 0, limits);
        let replaced = self.edit(handle, |listpack| {
            let position = listpack.boundary(index);
            let in_place = has_room || item.len() <= listpack.item_at(position).text_len();
            if in_place {
                listpack.replace(position, item)
            } else {
                listpack.remove(position, 1)
            }
            in_place
        });
        if replaced {
            return self.compress_if_interior(handle, limits);
        }
        self.len -= 1;
        self.insert(handle, index, item, limits);
    }

    /// Removes up to `count_max` items that equal `unwanted`, starting at `from`.
    pub(super) fn remove(
        &mut self,
        unwanted: Item<'_>,
        from: End,
        count_max: usize,
        limits: &Limits,
    ) -> usize {
        let (mut next, mut removed) = (self.end_node(from), 0);
        while let Some(handle) = next.filter(|_| removed < count_max) {
            next = self.step(handle, from);
            let node = &self.nodes[handle];
            if node.position(unwanted).is_none() {
                continue;
            }
            let len = node.len();
            let count = match len {
                1 => 1,
                _ => self.edit(handle, |listpack| {
                    remove_from_listpack(listpack, unwanted, from, count_max - removed)
                }),
            };
            removed += count;
            if count == len {
                self.nodes.remove(handle);
                continue;
            }
            // Only the side that is already searched may merge, or `next` could vanish.
            let searched = self.step(handle, from.opposite());
            let kept = match (searched, from) {
                (Some(left), End::Front) if self.merge(left, handle, limits) => left,
                (Some(right), End::Back) if self.merge(handle, right, limits) => handle,
                _ => handle,
            };
            self.compress_if_interior(kept, limits);
        }
        self.len -= removed;
        if removed > 0 {
            self.settle(limits);
        }
        removed
    }

    /// Moves the items of `right` into its neighbour `left`, if they fit.
    fn merge(&mut self, left: Handle, right: Handle, limits: &Limits) -> bool {
        let fits = self.nodes[left].can_merge(&self.nodes[right], limits);
        if fits && let Some(right) = self.nodes.take(right) {
            self.edit(left, |listpack| listpack.append(&right.into_listpack()));
        }
        fits
    }

    /// Merges what fits among a new node and two on each side, so that splits do not leave a trail
    /// of small nodes.
    fn tidy_around(&mut self, new: Handle, limits: &Limits) {
        let first = successors(Some(new), |&node| self.nodes.previous(node)).take(3).last();
        let mut near: Vec<Handle> =
            successors(first, |&node| self.nodes.next(node)).take(5).collect();
        near.dedup_by(|right, left| self.merge(*left, *right, limits));
        for node in near {
            self.compress_if_interior(node, limits);
        }
        self.settle(limits);
    }

    fn compress_if_interior(&mut self, node: Handle, limits: &Limits) {
        let depth = limits.list_compress_depth;
        let is_near = |end| self.handles(end).take(depth).any(|near| near == node);
        if self.has_interior(limits) && !is_near(End::Front) && !is_near(End::Back) {
            self.set_compressed(node, true);
        }
    }

    fn set_compressed(&mut self, node: Handle, is_wanted: bool) {
        if self.nodes[node].is_compressed() != is_wanted {
            self.nodes.edit(node, if is_wanted { Node::compress } else { Node::expand });
        }
    }

    fn has_interior(&self, limits: &Limits) -> bool {
        limits.list_compress_depth > 0
            && self.nodes.len() > limits.list_compress_depth.saturating_mul(2)
    }

    /// Gives back spare slots and corrects which nodes are compressed. Call it when nodes have come
    /// or gone. It invalidates all handles.
    fn settle(&mut self, limits: &Limits) {
        // The linked list keeps the slots of removed nodes. A drained queue should give them back.
        if self.nodes.capacity() > 16
            && self.nodes.len() < self.nodes.capacity() / 4
            && let Some(nodes) = self.nodes.unless_frozen()
        {
            *nodes = std::mem::take(nodes).into_iter().collect();
        }
        self.settle_end(End::Front, limits);
        self.settle_end(End::Back, limits);
    }

    /// Expands the nodes that have come near `end`, and compresses those that have moved away.
    fn settle_end(&mut self, end: End, limits: &Limits) {
        let depth = limits.list_compress_depth;
        if depth == 0 {
            return;
        }
        let interior = depth..self.nodes.len().saturating_sub(depth);
        let mut next = self.end_node(end);
        for distance in 0..depth.saturating_add(NODES_ADDED_MAX) {
            let Some(handle) = next else { break };
            next = self.step(handle, end);
            self.set_compressed(handle, interior.contains(&distance));
        }
    }

    pub(super) fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.nodes.0.held_bytes()
    }
}
