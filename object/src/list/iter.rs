//! An iterator that copies a list's items, one node at a time.

use std::convert::Infallible;
use std::iter::{Chain, FlatMap, Flatten, FusedIterator};
use std::ops::ControlFlow;
use std::{fmt, option, vec};

use ziplist::Item;

use super::node::Node;
use super::{Encoding, End, List};

type Copies = Vec<Vec<u8>>;
type Nodes<'a> = Flatten<option::IntoIter<adlist::Iter<'a, Node>>>;
type CopiesOfNodes<'a> = FlatMap<Nodes<'a>, Copies, fn(&Node) -> Copies>;

/// Copies of the items of a [`List`].
#[derive(Clone)]
pub struct ListIter<'a> {
    /// The items of a packed list, or else those of a quicklist. One of the two parts is empty.
    items: Chain<vec::IntoIter<Vec<u8>>, CopiesOfNodes<'a>>,
    len: usize,
}

fn copy_items(node: &Node) -> Copies {
    let mut copies = Vec::with_capacity(node.len());
    let ControlFlow::<Infallible>::Continue(()) =
        node.walk(0..node.len(), End::Front, &mut |item| {
            copies.push(item.to_vec());
            ControlFlow::Continue(())
        });
    copies
}

impl<'a> ListIter<'a> {
    pub(super) fn new(list: &'a List) -> Self {
        let (packed, nodes) = match &list.0 {
            Encoding::Packed(listpack) => (listpack.iter().map(Item::to_vec).collect(), None),
            Encoding::Linked(quicklist) => (Vec::new(), Some(quicklist.nodes().iter())),
        };
        let linked: CopiesOfNodes<'a> = nodes.into_iter().flatten().flat_map(copy_items);
        Self { items: packed.into_iter().chain(linked), len: list.len() }
    }
}

impl Iterator for ListIter<'_> {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        self.len = self.len.checked_sub(1)?;
        self.items.next()
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl DoubleEndedIterator for ListIter<'_> {
    fn next_back(&mut self) -> Option<Vec<u8>> {
        self.len = self.len.checked_sub(1)?;
        self.items.next_back()
    }
}

impl ExactSizeIterator for ListIter<'_> {}
impl FusedIterator for ListIter<'_> {}

impl fmt::Debug for ListIter<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.clone()).finish()
    }
}
