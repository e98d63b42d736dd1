//! The sorted set: members in the order of their scores.
//!
//! A small one is a listpack. A large one is a hash table, which finds a member's score, and a skip
//! list, which keeps the order. Every kind of range is first turned into a range of ranks.

mod builder;
mod draw;
pub(crate) mod frozen;
mod indexed;
mod iter;
mod packed;

use std::cmp::Ordering;
use std::fmt;
use std::iter::Rev;
use std::ops::{Bound, Range, RangeBounds};

use ziplist::{Item, Listpack};

use crate::bounds::clamp;
use crate::frozen::freezable::Freezable;
use crate::{Limits, picks};
pub use builder::{Builder, InvalidSortedSet};
use indexed::Indexed;
pub use iter::Iter;
use packed::Packed;

/// Distinct byte strings, each with a score, ordered by score and then by their bytes.
///
/// Ranks count from 0 at the lowest score. A score is never NaN.
///
/// As a leaderboard:
///
/// ```
/// use kermes_object::SortedSet;
///
/// let mut board = SortedSet::from_iter([("ada", 70.0), ("bob", 20.0), ("eve", 55.0)]);
/// assert_eq!(board.add_to_score("bob", 75.0), Some(95.0));
/// assert_eq!(board.rank_from_top(b"ada"), Some(1));
///
/// let podium: Vec<_> = board.range_by_rank_from_top(..2).map(|(name, _)| name.to_string()).collect();
/// assert_eq!(podium, ["bob", "ada"]);
///
/// assert_eq!(board.ranks_by_score(60.0..).len(), 2);
/// assert!(board.ranks_by_score(f64::NAN..).is_empty());
/// board.remove_range_by_rank(board.ranks_by_score(..60.0));
/// assert_eq!(board.score(b"eve"), None);
/// ```
#[doc(alias("zset", "zsetConvert"))]
#[derive(Clone)]
pub struct SortedSet(Encoding);

#[derive(Clone)]
enum Encoding {
    Packed(Packed),
    Indexed(Freezable<Indexed>),
}

const _: () = assert!(size_of::<SortedSet>() <= 16);

/// One end of a range of members, for [`SortedSet::ranks_by_member`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum MemberBound<'a> {
    /// Below every member.
    Lowest,
    /// At these bytes, which are in the range.
    Included(&'a [u8]),
    /// At these bytes, which are not in the range.
    Excluded(&'a [u8]),
    /// Above every member.
    Highest,
}

impl MemberBound<'_> {
    /// Compares `member` with this bound. `outside` is the answer if the bound excludes that
    /// member.
    fn place(self, member: &[u8], outside: Ordering) -> Ordering {
        match self {
            Self::Lowest => Ordering::Greater,
            Self::Included(bound) => member.cmp(bound),
            Self::Excluded(bound) => member.cmp(bound).then(outside),
            Self::Highest => Ordering::Less,
        }
    }
}

/// Scores are never NaN, and the two zeros are equal, which they are not for `total_cmp`.
#[inline]
fn compare_scores(left: f64, right: f64) -> Ordering {
    left.partial_cmp(&right).unwrap_or(Ordering::Equal)
}

impl SortedSet {
    /// An empty sorted set.
    pub fn new() -> Self {
        Self(Encoding::Packed(Packed::default()))
    }

    /// The number of members.
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Encoding::Packed(packed) => packed.len(),
            Encoding::Indexed(indexed) => indexed.len(),
        }
    }

    /// Whether there are no members.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A member's score.
    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Encoding::Packed(packed) => packed.find(member).map(|(_, score)| score),
            Encoding::Indexed(indexed) => indexed.score(member),
        }
    }

    /// Whether `member` is in the set.
    pub fn contains(&self, member: &[u8]) -> bool {
        self.score(member).is_some()
    }

    /// How many members lie below this one.
    pub fn rank(&self, member: &[u8]) -> Option<usize> {
        self.rank_and_score(member).map(|(rank, _)| rank)
    }

    /// How many members lie above this one: 0 for the leader.
    pub fn rank_from_top(&self, member: &[u8]) -> Option<usize> {
        self.rank(member).map(|rank| self.len() - 1 - rank)
    }

    /// A member's [`rank`](Self::rank) and score, in one look-up.
    pub fn rank_and_score(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Encoding::Packed(packed) => packed.rank(member),
            Encoding::Indexed(indexed) => indexed.rank(member),
        }
    }

    /// Sets a member's score, and returns the one it had.
    ///
    /// # Panics
    /// If `score` is NaN.
    pub fn insert(&mut self, member: &[u8], score: f64, limits: &Limits) -> Option<f64> {
        self.update(member, limits, |_| Some(score))
    }

    /// Adds `amount` to a member's score, which is 0 if it has none, and returns the sum. If that
    /// would be NaN, as for opposite infinities, nothing changes and the result is `None`.
    pub fn increment(&mut self, member: &[u8], amount: f64, limits: &Limits) -> Option<f64> {
        let mut sum = None;
        self.update(member, limits, |old| {
            sum = Some(old.unwrap_or(0.0) + amount).filter(|sum| !sum.is_nan());
            sum
        });
        sum
    }

    /// Shows `decide` a member's score, if it has one, and gives the member the score that `decide`
    /// returns, if any. It takes one look-up. Returns the score that the member had.
    ///
    /// # Panics
    /// If `decide` returns NaN.
    pub fn update(
        &mut self,
        member: &[u8],
        limits: &Limits,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let decide = |old| {
            let new = decide(old).filter(|&new| Some(new) != old);
            assert!(!new.is_some_and(f64::is_nan), "a score must not be NaN");
            new
        };
        let packed = match &mut self.0 {
            Encoding::Packed(packed) => packed,
            Encoding::Indexed(indexed) => {
                return indexed.edit(|set, past| set.update(member, decide, past));
            }
        };
        let found = packed.find(member);
        let old = found.map(|(_, score)| score);
        let Some(new) = decide(old) else { return old };
        if let Some((position, _)) = found {
            packed.remove(position);
        }
        if found.is_some() || packed.has_room_for(member, limits) {
            packed.insert(member, new);
        } else {
            self.unpack(limits).edit(|set, past| set.update(member, |_| Some(new), past));
        }
        old
    }

    /// Prepares for `count` insertions at once. If they alone are more than a packed set may hold,
    /// the set is converted now and not on the way.
    pub fn reserve(&mut self, count: usize, limits: &Limits) {
        if count > limits.zset_max_listpack_entries {
            self.unpack(limits);
        }
    }

    fn unpack(&mut self, limits: &Limits) -> &mut Freezable<Indexed> {
        if let Encoding::Packed(_) = self.0 {
            let indexed = Indexed::from_sorted(self.iter(), limits.seed);
            self.0 = Encoding::Indexed(Freezable::new(indexed));
        }
        match &mut self.0 {
            Encoding::Indexed(indexed) => indexed,
            Encoding::Packed(_) => unreachable!("it has just been converted"),
        }
    }

    /// Removes a member, and returns its score.
    pub fn remove(&mut self, member: &[u8]) -> Option<f64> {
        match &mut self.0 {
            Encoding::Packed(packed) => {
                let (position, score) = packed.find(member)?;
                packed.remove(position);
                Some(score)
            }
            Encoding::Indexed(indexed) => indexed.edit(|set, past| set.remove(member, past)),
        }
    }

    /// Removes the members at these ranks, and says how many they were.
    pub fn remove_range_by_rank(&mut self, ranks: impl RangeBounds<usize>) -> usize {
        let ranks = clamp(ranks, self.len());
        match &mut self.0 {
            Encoding::Packed(packed) => packed.remove_range(ranks.clone()),
            Encoding::Indexed(indexed) => {
                indexed.edit(|set, past| set.remove_range(ranks.clone(), past))
            }
        }
        ranks.len()
    }

    #[inline]
    /// The ranks of the members whose scores are in a range.
    #[doc(alias("zslFirstInRange", "zslLastInRange"))]
    pub fn ranks_by_score(&self, scores: impl RangeBounds<f64>) -> Range<usize> {
        if matches!(scores.start_bound(), Bound::Included(min) | Bound::Excluded(min) if min.is_nan())
        {
            return 0..0;
        }
        let start = match scores.start_bound() {
            Bound::Included(&min) => self.count_scores(|score| score < min),
            Bound::Excluded(&min) => self.count_scores(|score| score <= min),
            Bound::Unbounded => 0,
        };
        let end = match scores.end_bound() {
            Bound::Included(&f64::INFINITY) | Bound::Unbounded => self.len(),
            Bound::Included(&max) => self.count_scores(|score| score <= max),
            Bound::Excluded(&max) => self.count_scores(|score| score < max),
        };
        start..end.max(start)
    }

    fn count_scores(&self, is_before: impl Fn(f64) -> bool) -> usize {
        match &self.0 {
            Encoding::Packed(packed) => {
                packed.scores().take_while(|&score| is_before(score)).count()
            }
            Encoding::Indexed(indexed) => indexed.count_scores(is_before),
        }
    }

    /// The ranks of the members whose bytes are in a range. It only has a meaning if all members
    /// have the same score.
    #[doc(alias = "zslFirstInLexRange")]
    pub fn ranks_by_member(&self, min: MemberBound<'_>, max: MemberBound<'_>) -> Range<usize> {
        let start = self.count_members(|member| min.place(member, Ordering::Less).is_lt());
        let end = self.count_members(|member| max.place(member, Ordering::Greater).is_le());
        start..end.max(start)
    }

    fn count_members(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        match &self.0 {
            Encoding::Packed(packed) => {
                packed.members().take_while(|member| is_before(&member.text())).count()
            }
            Encoding::Indexed(indexed) => indexed.count_members(is_before),
        }
    }

    /// All members with their scores, from the lowest up.
    pub fn iter(&self) -> Iter<'_> {
        self.range_by_rank(..)
    }

    /// The members at these ranks, with their scores. Ranks past the end are ignored.
    #[inline]
    pub fn range_by_rank(&self, ranks: impl RangeBounds<usize>) -> Iter<'_> {
        let ranks = clamp(ranks, self.len());
        match &self.0 {
            Encoding::Packed(packed) => Iter::packed(packed.range(ranks.clone()), ranks.len()),
            Encoding::Indexed(indexed) => Iter::indexed(indexed.range(ranks)),
        }
    }

    /// The members at these [ranks from the top](Self::rank_from_top), the best first: `..10` is the
    /// top ten. Ranks past the end are ignored.
    pub fn range_by_rank_from_top(&self, ranks: impl RangeBounds<usize>) -> Rev<Iter<'_>> {
        let ranks = clamp(ranks, self.len());
        self.range_by_rank(self.len() - ranks.end..self.len() - ranks.start).rev()
    }

    /// One step of a scan that starts and ends at cursor 0, and visits every member that stays in
    /// the set meanwhile at least once. A packed set is visited whole in one step.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Item<'a>, f64)) -> u64 {
        if let Encoding::Indexed(indexed) = &self.0 {
            return indexed.scan(cursor, visit);
        }
        self.iter().for_each(|(member, score)| visit(member, score));
        0
    }

    /// A member and its score, each member as likely as any other.
    /// `below(n)` must give a random number from 0 to `n - 1`.
    pub fn random(&self, below: impl FnMut(usize) -> usize) -> Option<(Item<'_>, f64)> {
        let rank = picks::index(self.len(), below)?;
        self.range_by_rank(rank..=rank).next()
    }

    /// Independent random picks, without end unless the set is empty.
    pub fn random_repeated(
        &self,
        mut below: impl FnMut(usize) -> usize,
    ) -> impl Iterator<Item = (Item<'_>, f64)> {
        let at_rank = self.rank_index();
        std::iter::from_fn(move || at_rank(picks::index(self.len(), &mut below)?))
    }

    /// `count` different members with their scores, or all if there are fewer.
    pub fn random_distinct(
        &self,
        count: usize,
        below: impl FnMut(usize) -> usize,
    ) -> Vec<(Item<'_>, f64)> {
        if count > self.len() / 8 {
            return picks::distinct(self.iter(), self.len(), count, below);
        }
        picks::distinct_indexes(self.len(), count, below).filter_map(self.rank_index()).collect()
    }

    /// A function that gives the member at any rank, without walking a listpack each time.
    fn rank_index<'a>(&'a self) -> impl Fn(usize) -> Option<(Item<'a>, f64)> {
        let unpacked = match &self.0 {
            Encoding::Packed(_) => Vec::from_iter(self),
            Encoding::Indexed(_) => Vec::new(),
        };
        move |rank| {
            unpacked.get(rank).copied().or_else(|| self.range_by_rank(rank..rank + 1).next())
        }
    }

    #[inline]
    pub(crate) fn prefetch_member(&self, step: usize, hash: u64) -> bool {
        matches!(&self.0, Encoding::Indexed(set) if set.prefetch_member(step, hash))
    }

    /// The name that `OBJECT ENCODING` gives.
    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Encoding::Packed(_) => "listpack",
            Encoding::Indexed(_) => "skiplist",
        }
    }

    /// The members and scores in turn, as a dump holds them, if the set is packed.
    pub fn as_listpack(&self) -> Option<&Listpack> {
        match &self.0 {
            Encoding::Packed(packed) => Some(packed.listpack()),
            Encoding::Indexed(_) => None,
        }
    }

    /// About how many bytes the set holds on the heap.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Encoding::Packed(packed) => packed.listpack().size_bytes(),
            Encoding::Indexed(indexed) => indexed.memory_usage(),
        }
    }

    /// About how many allocations dropping the set frees.
    pub fn free_effort(&self) -> usize {
        match &self.0 {
            Encoding::Packed(_) => 1,
            Encoding::Indexed(indexed) => indexed.len(),
        }
    }
}

impl Default for SortedSet {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for SortedSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_map().entries(self).finish()
    }
}

/// Sorted sets are equal if their members and scores are, whatever their encodings.
impl PartialEq for SortedSet {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other)
    }
}

impl Eq for SortedSet {}

impl<'a> IntoIterator for &'a SortedSet {
    type Item = (Item<'a>, f64);
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// Uses the default [`Limits`]. A member that comes twice keeps its last score. A NaN panics.
impl<M: AsRef<[u8]>> Extend<(M, f64)> for SortedSet {
    fn extend<I: IntoIterator<Item = (M, f64)>>(&mut self, members: I) {
        let limits = Limits::default();
        for (member, score) in members {
            self.insert(member.as_ref(), score, &limits);
        }
    }
}

/// As [`Extend`].
impl<M: AsRef<[u8]>> FromIterator<(M, f64)> for SortedSet {
    fn from_iter<I: IntoIterator<Item = (M, f64)>>(members: I) -> Self {
        let mut set = Self::new();
        set.extend(members);
        set
    }
}
