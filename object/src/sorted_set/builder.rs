//! Making a whole sorted set at once: from a dump, or as the result of a command.

use std::fmt;

use ziplist::Listpack;

use super::indexed::Unsorted;
use super::packed::{Packed, is_within_limits, parse_score};
use super::{Encoding, SortedSet};
use crate::Limits;
use crate::frozen::freezable::Freezable;
use crate::packed::require_distinct;

/// Why some data is not a sorted set.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidSortedSet {
    /// A listpack has an odd number of items.
    #[error("a member of a sorted set has no score")]
    MissingScore,
    /// A score is NaN, or text that is no number.
    #[error("a score of a sorted set is not a number")]
    NotANumber,
    /// A member comes twice.
    #[error("a sorted set has the same member twice")]
    DuplicateMember,
}

/// Gathers members in any order and sorts them once, which is quicker than inserting each.
/// Members that arrive in order, up or down, take linear time.
pub struct Builder<'a> {
    members: Unsorted,
    longest: usize,
    total_bytes: usize,
    limits: &'a Limits,
}

impl<'a> Builder<'a> {
    /// A builder with room for `capacity` members. It allocates for them, so a count that a file
    /// only announces should be capped first.
    pub fn with_capacity(capacity: usize, limits: &'a Limits) -> Self {
        let members = Unsorted::with_capacity(capacity, limits.seed);
        Self { members, longest: 0, total_bytes: 0, limits }
    }

    /// Adds a member that must be new, with a score that must be a number.
    ///
    /// # Errors
    /// If it is not new, or the score is NaN. Nothing has changed then.
    pub fn insert(&mut self, member: &[u8], score: f64) -> Result<(), InvalidSortedSet> {
        if score.is_nan() {
            return Err(InvalidSortedSet::NotANumber);
        }
        self.merge(member, score, |old| old).then_some(()).ok_or(InvalidSortedSet::DuplicateMember)
    }

    /// Adds a member with `score`, or gives one that is there what `combine` makes of the score it
    /// has. Returns whether the member is new.
    pub fn merge(&mut self, member: &[u8], score: f64, combine: impl FnOnce(f64) -> f64) -> bool {
        let is_new = self.members.merge(member, score, combine);
        if is_new {
            self.longest = self.longest.max(member.len());
            self.total_bytes += member.len();
        }
        is_new
    }

    /// The set, packed if the limits allow it.
    ///
    /// # Panics
    /// If [`merge`](Self::merge) left a score that is NaN.
    pub fn finish(self) -> SortedSet {
        let indexed = self.members.sort();
        if !is_within_limits(indexed.len(), self.longest, self.total_bytes, self.limits) {
            return SortedSet(Encoding::Indexed(Freezable::new(indexed)));
        }
        let mut packed = Packed::default();
        for (member, score) in indexed.range(0..indexed.len()) {
            packed.push(&member.text(), score);
        }
        SortedSet(Encoding::Packed(packed))
    }

    /// The set in the large encoding, for a result that is read once and dropped. It also keeps the
    /// sign of a score of -0, which packing loses.
    ///
    /// # Panics
    /// As [`finish`](Self::finish).
    pub fn finish_unpacked(self) -> SortedSet {
        SortedSet(Encoding::Indexed(Freezable::new(self.members.sort())))
    }
}

impl fmt::Debug for Builder<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Builder").finish_non_exhaustive()
    }
}

impl SortedSet {
    /// Checks and takes over members and scores in turn, as a dump holds them. The set is converted
    /// if it has more members than the limits allow, and sorted if it is out of order.
    ///
    /// # Errors
    /// If a score is missing or is no number, or a member occurs twice.
    pub fn from_listpack(listpack: Listpack, limits: &Limits) -> Result<Self, InvalidSortedSet> {
        if !listpack.len().is_multiple_of(2) {
            return Err(InvalidSortedSet::MissingScore);
        }
        let mut members = Vec::with_capacity(listpack.len() / 2);
        for (member, score) in listpack.pairs() {
            members.push((parse_score(score).ok_or(InvalidSortedSet::NotANumber)?, member.text()));
        }
        // As in Redis, a member that is longer than today's limit does not make a loaded set large.
        if !is_within_limits(members.len(), 0, listpack.size_bytes(), limits)
            || !members.is_sorted_by(|low, high| (low.0, &*low.1) < (high.0, &*high.1))
        {
            let mut builder = Builder::with_capacity(members.len(), limits);
            members.iter().try_for_each(|(score, member)| builder.insert(member, *score))?;
            return Ok(builder.finish());
        }
        require_distinct(listpack.iter().step_by(2))
            .map_err(|_| InvalidSortedSet::DuplicateMember)?;
        Ok(Self(Encoding::Packed(Packed::from_checked(listpack))))
    }
}
