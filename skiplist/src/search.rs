//! The descent through the levels, by order or by rank.

use std::borrow::Borrow;
use std::cmp::Ordering;

use crate::SkipList;
use crate::node::{HEAD, MAX_LEVELS, NodeId};

/// A node, and the rank of its first entry.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stop {
    pub(crate) node: NodeId,
    pub(crate) rank: u32,
}

/// Where a descent left each level. These are the links that pass over the node it ended at, and so
/// the ones that a change there must correct. The book calls them `update` and `rank`.
pub(crate) type Path = [Stop; MAX_LEVELS];

impl<T> SkipList<T> {
    /// Follows links for as long as `may_enter` accepts the next node's first entry and its rank,
    /// from the top level down. Ends at the head if it accepts none.
    #[inline]
    pub(crate) fn descend(&self, mut may_enter: impl FnMut(&T, usize) -> bool) -> Path {
        let mut path = Path::default();
        let (mut stop, mut node) = (Stop::default(), self.node(HEAD));
        // The node that `may_enter` refused on one level is often the next on the level below.
        let mut refused = HEAD;
        for level in (0..self.levels).rev() {
            loop {
                let link = node.link(level);
                let (next, rank) = (self.node(link.next), stop.rank + link.span);
                if link.next == refused
                    || !next.first.as_ref().is_some_and(|first| may_enter(first, rank as usize))
                {
                    refused = link.next;
                    break;
                }
                (stop, node) = (Stop { node: link.next, rank }, next);
            }
            path[level] = stop;
        }
        path
    }

    /// The path to the node that holds `rank`, and the offset in its block.
    #[inline]
    pub(crate) fn seek(&self, rank: usize) -> (Path, usize) {
        let path = self.descend(|_, start| start <= rank);
        (path, rank - path[0].rank as usize)
    }

    /// The path to the only node that could hold an entry, and its offset there: `Ok` if it does,
    /// or else `Err` with where it belongs.
    #[inline]
    pub(crate) fn locate(
        &self,
        mut compare: impl FnMut(&T) -> Ordering,
    ) -> (Path, Result<usize, usize>) {
        let path = self.descend(|first, _| compare(first).is_le());
        let node = self.node(path[0].node);
        let offset = node.partition_point(|entry| compare(entry).is_lt());
        let is_found = node.entries.get(offset).is_some_and(|entry| compare(entry).is_eq());
        (path, if is_found { Ok(offset) } else { Err(offset) })
    }

    /// The number of leading entries for which `is_before` holds, as [`slice::partition_point`].
    ///
    /// Two of these turn a range of values into one for [`range_by_rank`](Self::range_by_rank).
    #[inline]
    pub fn partition_point(&self, mut is_before: impl FnMut(&T) -> bool) -> usize {
        let [stop, ..] = self.descend(|first, _| is_before(first));
        stop.rank as usize + self.node(stop.node).partition_point(is_before)
    }

    /// `Ok` with the rank of the entry that `compare` calls equal, or `Err` with the rank that it
    /// would take, as [`slice::binary_search_by`].
    #[inline]
    pub fn search_by(&self, compare: impl FnMut(&T) -> Ordering) -> Result<usize, usize> {
        let ([stop, ..], offset) = self.locate(compare);
        let to_rank = |offset| stop.rank as usize + offset;
        offset.map(to_rank).map_err(to_rank)
    }

    /// The rank of an entry.
    #[doc(alias = "zslGetRank")]
    pub fn rank<Q: Ord + ?Sized>(&self, wanted: &Q) -> Option<usize>
    where
        T: Borrow<Q>,
    {
        self.search_by(|entry| entry.borrow().cmp(wanted)).ok()
    }

    /// Whether the list holds an entry.
    pub fn contains<Q: Ord + ?Sized>(&self, wanted: &Q) -> bool
    where
        T: Borrow<Q>,
    {
        self.rank(wanted).is_some()
    }

    /// The entry at a rank.
    pub fn get(&self, rank: usize) -> Option<&T> {
        let ([stop, ..], offset) = self.seek(rank);
        self.node(stop.node).entries.get(offset)
    }

    /// The lowest entry, in O(1).
    pub fn first(&self) -> Option<&T> {
        self.node(self.node(HEAD).next()).entries.first()
    }

    /// The highest entry, in O(1).
    pub fn last(&self) -> Option<&T> {
        self.node(self.node(HEAD).previous).entries.last()
    }
}
