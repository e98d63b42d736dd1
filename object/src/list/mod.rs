//! The list: one listpack while it fits in a node, and a quicklist of such nodes beyond that.
//!
//! It converts back only at half the limit, so that a list at the limit does not convert with every
//! push and pop.

mod draw;
mod iter;
mod node;
pub(crate) mod nodes;
mod quicklist;
mod relocation;

use std::convert::Infallible;
use std::fmt;
use std::ops::{ControlFlow, Range, RangeBounds};

use ziplist::{Item, Listpack, ListpackView};

use crate::Limits;
use crate::bounds::clamp;
use crate::frozen::{FrozenList, Meter};
pub use iter::ListIter;
use node::Node;
use quicklist::Quicklist;

/// A sequence of byte strings that is quick at both ends.
///
/// Items are lent to closures instead of being returned, because those of a compressed node exist
/// only while it is being read. [`iter`](Self::iter) gives copies.
///
/// ```
/// use kermes_object::{End, Limits, List};
///
/// let (mut jobs, limits) = (List::new(), Limits::default());
/// jobs.push(End::Back, b"wash", &limits);
/// jobs.push(End::Back, &[b'x'; 9000], &limits);
/// assert_eq!(jobs.encoding(), "quicklist");
///
/// jobs.pop(End::Back, 1, &limits, |job| assert_eq!(job.text_len(), 9000));
/// assert_eq!(jobs.encoding(), "listpack");
/// assert_eq!(jobs.get(0, |job| job.to_vec()), Some(b"wash".to_vec()));
/// ```
#[doc(alias("listTypePush", "listTypeTryConversion"))]
#[derive(Clone)]
pub struct List(Encoding);

#[derive(Clone)]
enum Encoding {
    Packed(Listpack),
    Linked(Box<Quicklist>),
}

const _: () = assert!(size_of::<List>() <= 16);

/// An end of a list, or a side of an item.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum End {
    /// Towards index 0: Redis's left, or head.
    Front,
    /// Redis's right, or tail.
    Back,
}

impl End {
    #[inline]
    fn opposite(self) -> Self {
        match self {
            Self::Front => Self::Back,
            Self::Back => Self::Front,
        }
    }

    /// Turns a distance from this end of `len` items into an index, or the other way round.
    #[inline]
    fn index(self, distance: usize, len: usize) -> usize {
        self.range(distance..distance + 1, len).start
    }

    #[inline]
    fn range(self, distances: Range<usize>, len: usize) -> Range<usize> {
        match self {
            Self::Front => distances,
            Self::Back => len - distances.end..len - distances.start,
        }
    }
}

/// A node of a list, as a dump stores it.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ListNode<'a> {
    /// A listpack or a single item, perhaps compressed with LZF.
    pub bytes: &'a [u8],
    /// Whether the node is a single item and not a listpack.
    pub is_plain: bool,
    /// The size before compression, if `bytes` are compressed.
    pub expanded_size: Option<usize>,
}

/// The meaning of `list-max-listpack-size`.
#[derive(Clone, Copy)]
enum Fill {
    Items(usize),
    Bytes(usize),
}

impl Fill {
    /// A limit on items alone would let a node of long ones grow slow to edit.
    const COUNTED_BYTES_MAX: usize = 8192;

    #[inline]
    fn of(limits: &Limits) -> Self {
        match limits.list_max_listpack_size {
            items @ 0.. => Self::Items(usize::try_from(items).unwrap_or(usize::MAX).max(1)),
            level => Self::Bytes(2048 << level.unsigned_abs().min(5)),
        }
    }

    /// Whether a node may grow to this size and length.
    #[inline]
    fn allows(self, size: usize, len: usize) -> bool {
        match self {
            Self::Items(items_max) => len <= items_max && size <= Self::COUNTED_BYTES_MAX,
            Self::Bytes(bytes_max) => size <= bytes_max,
        }
    }

    /// Whether a node that already exists is within one `divisor`th of the configured limit.
    #[inline]
    fn covers(self, size: usize, len: usize, divisor: usize) -> bool {
        match self {
            Self::Items(items_max) => len <= items_max / divisor,
            Self::Bytes(bytes_max) => size <= bytes_max / divisor,
        }
    }
}

impl List {
    /// An empty list.
    pub fn new() -> Self {
        Self::default()
    }

    #[inline]
    pub(crate) fn packed_bytes(&self) -> Option<&[u8]> {
        if let Encoding::Packed(listpack) = &self.0 { Some(listpack.as_bytes()) } else { None }
    }

    /// The name that `OBJECT ENCODING` gives.
    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Encoding::Packed(_) => "listpack",
            Encoding::Linked(_) => "quicklist",
        }
    }

    /// The number of items.
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Encoding::Packed(listpack) => listpack.len(),
            Encoding::Linked(quicklist) => quicklist.len(),
        }
    }

    /// Whether there are no items.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What `read` makes of item number `index`.
    pub fn get<R>(&self, index: usize, mut read: impl FnMut(Item<'_>) -> R) -> Option<R> {
        self.try_walk(index..index.saturating_add(1), End::Front, |item| {
            ControlFlow::Break(read(item))
        })
        .break_value()
    }

    /// A copy of each item, from either end. [`walk`](Self::walk) is quicker, since it copies none.
    pub fn iter(&self) -> ListIter<'_> {
        ListIter::new(self)
    }

    /// Visits every item, from the front.
    pub fn for_each(&self, visit: impl FnMut(Item<'_>)) {
        self.walk(.., End::Front, visit);
    }

    /// Visits the items whose indexes are in `range`, as far as they exist, starting at its end `from`.
    #[inline]
    pub fn walk(&self, range: impl RangeBounds<usize>, from: End, mut visit: impl FnMut(Item<'_>)) {
        let ControlFlow::<Infallible>::Continue(()) = self.try_walk(range, from, |item| {
            visit(item);
            ControlFlow::Continue(())
        });
    }

    /// Like [`walk`](Self::walk), until `visit` breaks.
    #[inline]
    pub fn try_walk<B>(
        &self,
        range: impl RangeBounds<usize>,
        from: End,
        mut visit: impl FnMut(Item<'_>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let range = clamp(range, self.len());
        match &self.0 {
            _ if range.is_empty() => ControlFlow::Continue(()),
            Encoding::Packed(listpack) => walk_listpack(listpack, range, from, &mut visit),
            Encoding::Linked(quicklist) => quicklist.walk(range, from, &mut visit),
        }
    }

    /// Adds `item` at `end`.
    #[inline]
    pub fn push(&mut self, end: End, item: &[u8], limits: &Limits) {
        self.make_room(item.len(), 1, limits);
        match (&mut self.0, end) {
            (Encoding::Packed(listpack), End::Front) => listpack.push_front(item),
            (Encoding::Packed(listpack), End::Back) => listpack.push_back(item),
            (Encoding::Linked(quicklist), _) => quicklist.push(end, item, limits),
        }
    }

    /// Adds each of `items` at `end` in turn, so at the front they end up reversed.
    pub fn push_many<'a, I>(&mut self, end: End, items: I, limits: &Limits)
    where
        I: IntoIterator<Item = &'a [u8], IntoIter: DoubleEndedIterator + ExactSizeIterator + Clone>,
    {
        let items = items.into_iter();
        self.make_room(items.clone().map(<[u8]>::len).sum(), items.len(), limits);
        match (&mut self.0, end) {
            (Encoding::Packed(listpack), End::Front) => {
                listpack.insert_many(listpack.start(), items.rev())
            }
            (Encoding::Packed(listpack), End::Back) => listpack.insert_many(listpack.end(), items),
            (Encoding::Linked(quicklist), _) => {
                items.for_each(|item| quicklist.push(end, item, limits))
            }
        }
    }

    /// Removes up to `count` items at `end`, showing each to `visit`, the outermost first.
    #[inline]
    pub fn pop(&mut self, end: End, count: usize, limits: &Limits, visit: impl FnMut(Item<'_>)) {
        let count = count.min(self.len());
        self.walk(end.range(0..count, self.len()), end, visit);
        self.discard(end, count, limits);
        self.pack_if_small(limits);
    }

    /// Moves the item at `from` to `to`, and returns it. The list is not packed while it is out.
    pub fn rotate(&mut self, from: End, to: End, limits: &Limits) -> Option<Vec<u8>> {
        let mut moved = None;
        let outermost = from.range(0..self.len().min(1), self.len());
        self.walk(outermost, from, |item| moved = Some(item.to_vec()));
        let moved = moved?;
        self.discard(from, 1, limits);
        self.push(to, &moved, limits);
        self.pack_if_small(limits);
        Some(moved)
    }

    /// Keeps only the items whose indexes are in `range`.
    pub fn trim(&mut self, range: impl RangeBounds<usize>, limits: &Limits) {
        let range = clamp(range, self.len());
        self.discard(End::Back, self.len() - range.end, limits);
        self.discard(End::Front, range.start, limits);
        self.pack_if_small(limits);
    }

    #[inline]
    fn discard(&mut self, end: End, count: usize, limits: &Limits) {
        match &mut self.0 {
            Encoding::Packed(listpack) => {
                listpack.remove_range(end.range(0..count, listpack.len()))
            }
            Encoding::Linked(quicklist) => quicklist.discard(end, count, limits),
        }
    }

    /// Puts `item` in place of item number `index`, and says whether there is one.
    pub fn set(&mut self, index: usize, item: &[u8], limits: &Limits) -> bool {
        // Redis converts as if the item were added, even for a bad index, and OBJECT ENCODING shows
        // that.
        self.make_room(item.len(), 1, limits);
        if index >= self.len() {
            return false;
        }
        match &mut self.0 {
            Encoding::Packed(listpack) => listpack.replace(listpack.boundary(index), item),
            Encoding::Linked(quicklist) => quicklist.replace(index, item, limits),
        }
        self.pack_if_small(limits);
        true
    }

    /// Puts `item` on the `side` of the first item that equals `pivot`, and says whether there is one.
    pub fn insert_beside(&mut self, pivot: &[u8], side: End, item: &[u8], limits: &Limits) -> bool {
        self.make_room(item.len(), 1, limits);
        match &mut self.0 {
            Encoding::Packed(listpack) => {
                let Some(pivot) = listpack.find(pivot, 1) else { return false };
                listpack
                    .insert(if side == End::Back { listpack.after(pivot) } else { pivot }, item);
                true
            }
            Encoding::Linked(quicklist) => {
                quicklist.insert_beside(Item::new(pivot), side, item, limits)
            }
        }
    }

    /// Removes up to `count_max` items that equal `unwanted`, starting at `from`, and says how many.
    pub fn remove(
        &mut self,
        unwanted: &[u8],
        from: End,
        count_max: usize,
        limits: &Limits,
    ) -> usize {
        let unwanted = Item::new(unwanted);
        let removed = match &mut self.0 {
            Encoding::Packed(listpack) => remove_from_listpack(listpack, unwanted, from, count_max),
            Encoding::Linked(quicklist) => quicklist.remove(unwanted, from, count_max, limits),
        };
        if removed > 0 {
            self.pack_if_small(limits);
        }
        removed
    }

    /// Converts to a quicklist if `count` more items with `bytes` of text would overfill a listpack.
    #[inline]
    fn make_room(&mut self, bytes: usize, count: usize, limits: &Limits) {
        if let Encoding::Packed(listpack) = &self.0
            && !Fill::of(limits).allows(listpack.size_bytes() + bytes, listpack.len() + count)
        {
            self.convert_to_quicklist(limits);
        }
    }

    fn convert_to_quicklist(&mut self, limits: &Limits) -> &mut Quicklist {
        if let Encoding::Packed(listpack) = &mut self.0 {
            let mut quicklist = Box::<Quicklist>::default();
            if !listpack.is_empty() {
                quicklist.push_node(End::Back, Node::packed(std::mem::take(listpack)), limits);
            }
            self.0 = Encoding::Linked(quicklist);
        }
        let Encoding::Linked(quicklist) = &mut self.0 else { unreachable!("converted above") };
        quicklist
    }

    #[inline]
    fn pack_if_small(&mut self, limits: &Limits) {
        if let Encoding::Linked(quicklist) = &mut self.0
            && quicklist.nodes().len() == 1
            && let Some(size) = quicklist.nodes().front().and_then(Node::packed_size)
            && Fill::of(limits).covers(size, quicklist.len(), 2)
            && let Some(node) = quicklist.pop_node()
        {
            self.0 = Encoding::Packed(node.into_listpack());
        }
    }

    pub(crate) fn freeze(&mut self, meter: &Meter) -> Option<FrozenList> {
        let Encoding::Linked(quicklist) = &mut self.0 else { return None };
        Some(quicklist.freeze(meter))
    }

    /// About how many bytes the list holds on the heap.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Encoding::Packed(listpack) => listpack.size_bytes(),
            Encoding::Linked(quicklist) => quicklist.memory_usage(),
        }
    }

    /// About how many allocations dropping the list frees.
    #[inline]
    pub fn free_effort(&self) -> usize {
        self.node_count()
    }

    /// How many [`nodes`](Self::nodes) there are.
    #[inline]
    pub fn node_count(&self) -> usize {
        match &self.0 {
            Encoding::Packed(_) => 1,
            Encoding::Linked(quicklist) => quicklist.nodes().len(),
        }
    }

    /// The nodes that a dump stores, from the front. A packed list is one node.
    pub fn nodes(&self) -> impl Iterator<Item = ListNode<'_>> {
        let (packed, linked) = match &self.0 {
            Encoding::Packed(listpack) => (Some(ListNode::of_listpack(listpack)), None),
            Encoding::Linked(quicklist) => (None, Some(quicklist.nodes())),
        };
        packed.into_iter().chain(linked.into_iter().flatten().map(Node::stored))
    }

    /// Adds a node of a dump at the back, as it is. An empty one is skipped.
    pub fn append_listpack(&mut self, listpack: Listpack, limits: &Limits) {
        if self.is_empty() && Fill::of(limits).covers(listpack.size_bytes(), listpack.len(), 1) {
            self.0 = Encoding::Packed(listpack);
        } else if !listpack.is_empty() {
            self.convert_to_quicklist(limits).push_node(End::Back, Node::packed(listpack), limits);
        }
    }

    /// Adds a dump's plain node, which is one item, at the back.
    pub fn append_plain(&mut self, item: impl Into<Box<[u8]>>, limits: &Limits) {
        self.convert_to_quicklist(limits).push_node(End::Back, Node::plain(item.into()), limits);
    }
}

#[inline]
fn walk_listpack<B>(
    listpack: &ListpackView,
    range: Range<usize>,
    from: End,
    visit: &mut impl FnMut(Item<'_>) -> ControlFlow<B>,
) -> ControlFlow<B> {
    match from {
        End::Front => {
            let items = listpack.iter_between(listpack.boundary(range.start), listpack.end());
            items.take(range.len()).try_for_each(visit)
        }
        End::Back => {
            let items = listpack.iter_between(listpack.start(), listpack.boundary(range.end));
            items.rev().take(range.len()).try_for_each(visit)
        }
    }
}

fn remove_from_listpack(
    listpack: &mut Listpack,
    unwanted: Item<'_>,
    from: End,
    count_max: usize,
) -> usize {
    let matches = listpack.iter().filter(|item| *item == unwanted).count();
    let doomed = from.range(0..matches.min(count_max), matches);
    if !doomed.is_empty() {
        let mut seen = 0;
        listpack.retain(|item| {
            let is_match = item == unwanted;
            seen += usize::from(is_match);
            !(is_match && doomed.contains(&(seen - 1)))
        });
    }
    doomed.len()
}

impl Default for List {
    fn default() -> Self {
        Self(Encoding::Packed(Listpack::new()))
    }
}

impl fmt::Debug for List {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut list = formatter.debug_list();
        self.for_each(|item| {
            list.entry(&item);
        });
        list.finish()
    }
}

/// Lists are equal if their items are, whatever their encodings.
impl PartialEq for List {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().eq(other)
    }
}

impl Eq for List {}

impl<'a> IntoIterator for &'a List {
    type Item = Vec<u8>;
    type IntoIter = ListIter<'a>;

    fn into_iter(self) -> ListIter<'a> {
        self.iter()
    }
}

/// Uses the default [`Limits`]. The items go to the back.
impl<T: AsRef<[u8]>> Extend<T> for List {
    fn extend<I: IntoIterator<Item = T>>(&mut self, elements: I) {
        let limits = Limits::default();
        for item in elements {
            self.push(End::Back, item.as_ref(), &limits);
        }
    }
}

/// Uses the default [`Limits`].
impl<T: AsRef<[u8]>> FromIterator<T> for List {
    fn from_iter<I: IntoIterator<Item = T>>(elements: I) -> Self {
        let mut list = Self::new();
        list.extend(elements);
        list
    }
}
