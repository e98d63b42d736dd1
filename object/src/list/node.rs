//! One node of a long list: a listpack or one big item, either of them perhaps compressed.

use std::borrow::Cow;
use std::ops::{ControlFlow, Range};

use ziplist::{Item, Listpack, ListpackView};

use super::{End, Fill, ListNode, walk_listpack};
use crate::{Limits, lzf};

/// Below this, compression is not tried.
const COMPRESSIBLE_BYTES_MIN: usize = 48;
/// Compression must save this much to be worth undoing on every read.
const SAVED_BYTES_MIN: usize = 8;
/// What an item's entry is assumed to add to its text. Redis assumes the same, so the same pushes
/// give the same nodes, and the same dump.
const ENTRY_OVERHEAD: usize = 8;

#[derive(Clone)]
pub(super) struct Node {
    /// Kept beside the links, so that a search by index does not touch the bodies that it passes.
    len: usize,
    body: Body,
}

#[derive(Clone)]
enum Body {
    Packed(Listpack),
    Plain(Box<[u8]>),
    Compressed(Box<Compressed>),
}

#[derive(Clone)]
struct Compressed {
    lzf: Box<[u8]>,
    size: usize,
    is_plain: bool,
}

impl Compressed {
    fn expand(&self) -> Body {
        let mut bytes = vec![0; self.size];
        lzf::decompress(&self.lzf, &mut bytes).expect("we compressed these bytes");
        if self.is_plain {
            Body::Plain(bytes.into())
        } else {
            Body::Packed(Listpack::from_bytes(bytes).expect("we compressed a listpack"))
        }
    }
}

impl Node {
    pub(super) fn packed(listpack: Listpack) -> Self {
        Self { len: listpack.len(), body: Body::Packed(listpack) }
    }

    pub(super) fn plain(item: Box<[u8]>) -> Self {
        Self { len: 1, body: Body::Plain(item) }
    }

    pub(super) fn of_item(item: &[u8], limits: &Limits) -> Self {
        if item.len() >= limits.list_packed_threshold {
            return Self::plain(item.into());
        }
        let mut listpack = Listpack::new();
        listpack.push_back(item);
        Self::packed(listpack)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The size of the listpack when it is not compressed; `None` for a plain node.
    #[inline]
    pub(super) fn packed_size(&self) -> Option<usize> {
        match &self.body {
            Body::Packed(listpack) => Some(listpack.size_bytes()),
            Body::Plain(_) => None,
            Body::Compressed(compressed) => (!compressed.is_plain).then_some(compressed.size),
        }
    }

    /// The listpack of a node that is neither plain nor compressed.
    pub(super) fn as_listpack(&self) -> Option<&Listpack> {
        if let Body::Packed(listpack) = &self.body { Some(listpack) } else { None }
    }

    /// Whether `item` may join this node, or take the place of one of its items if `added` is 0.
    #[inline]
    pub(super) fn accepts(&self, item: &[u8], added: usize, limits: &Limits) -> bool {
        item.len() < limits.list_packed_threshold
            && self.packed_size().is_some_and(|size| {
                Fill::of(limits).allows(size + item.len() + ENTRY_OVERHEAD, self.len + added)
            })
    }

    pub(super) fn can_merge(&self, other: &Node, limits: &Limits) -> bool {
        self.packed_size().zip(other.packed_size()).is_some_and(|(size, other_size)| {
            Fill::of(limits).allows(size + other_size - Listpack::EMPTY_SIZE, self.len + other.len)
        })
    }

    /// Runs `change` on the listpack of a node that is not plain, and leaves it expanded.
    #[inline]
    pub(super) fn edit<R>(&mut self, change: impl FnOnce(&mut Listpack) -> R) -> R {
        self.expand();
        let Body::Packed(listpack) = &mut self.body else {
            unreachable!("a plain node is replaced, not edited")
        };
        let result = change(listpack);
        self.len = listpack.len();
        result
    }

    /// The listpack of a node that is not plain.
    pub(super) fn into_listpack(mut self) -> Listpack {
        self.edit(std::mem::take)
    }

    /// Visits the items whose indexes are in `range`. A compressed node is expanded aside, so that
    /// a read changes nothing.
    #[inline]
    pub(super) fn walk<B>(
        &self,
        range: Range<usize>,
        from: End,
        visit: &mut impl FnMut(Item<'_>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let body = match &self.body {
            Body::Compressed(compressed) => Cow::Owned(compressed.expand()),
            body => Cow::Borrowed(body),
        };
        match &*body {
            Body::Packed(listpack) => walk_listpack(listpack, range, from, visit),
            Body::Plain(item) => visit(Item::Bytes(item)),
            Body::Compressed(_) => unreachable!("expanded above"),
        }
    }

    /// The index of the first item that equals `wanted`.
    pub(super) fn position(&self, wanted: Item<'_>) -> Option<usize> {
        let mut index = 0;
        let found = self.walk(0..self.len, End::Front, &mut |item| {
            index += 1;
            if item == wanted { ControlFlow::Break(index - 1) } else { ControlFlow::Continue(()) }
        });
        found.break_value()
    }

    pub(super) fn is_compressed(&self) -> bool {
        matches!(self.body, Body::Compressed(_))
    }

    #[inline]
    pub(super) fn expand(&mut self) {
        if let Body::Compressed(compressed) = &self.body {
            self.body = compressed.expand();
        }
    }

    pub(super) fn compress(&mut self) {
        let (bytes, is_plain) = match &self.body {
            Body::Packed(listpack) => (listpack.as_bytes(), false),
            Body::Plain(item) => (&**item, true),
            Body::Compressed(_) => return,
        };
        let size = bytes.len();
        if size < COMPRESSIBLE_BYTES_MIN {
            return;
        }
        let mut output = vec![0; size - SAVED_BYTES_MIN];
        if let Some(len) = lzf::Compressor::new().compress(bytes, &mut output) {
            self.body = Body::Compressed(Box::new(Compressed {
                lzf: output[..len].into(),
                size,
                is_plain,
            }));
        }
    }

    pub(super) fn stored(&self) -> ListNode<'_> {
        match &self.body {
            Body::Packed(listpack) => ListNode::of_listpack(listpack),
            Body::Plain(item) => ListNode { bytes: item, is_plain: true, expanded_size: None },
            Body::Compressed(compressed) => ListNode {
                bytes: &compressed.lzf,
                is_plain: compressed.is_plain,
                expanded_size: Some(compressed.size),
            },
        }
    }
}

impl<'a> ListNode<'a> {
    pub(super) fn of_listpack(listpack: &'a ListpackView) -> Self {
        Self { bytes: listpack.as_bytes(), is_plain: false, expanded_size: None }
    }
}
