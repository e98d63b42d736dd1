//! The small encoding: a listpack of member, score, member, score, from the lowest up.

use std::ops::Range;

use ziplist::listpack::Pairs;
use ziplist::{Item, Listpack, Position};

use crate::Limits;
use crate::number::{format_double, parse_double_leniently};
use crate::packed::PACKED_BYTES_MAX;

#[derive(Clone, Default)]
pub(super) struct Packed(Listpack);

/// Whether a set with this many members, of these lengths in bytes, may be packed.
pub(super) fn is_within_limits(len: usize, longest: usize, total: usize, limits: &Limits) -> bool {
    len <= limits.zset_max_listpack_entries
        && longest <= limits.zset_max_listpack_value
        && total <= PACKED_BYTES_MAX
}

#[inline]
pub(super) fn parse_score(item: Item) -> Option<f64> {
    match item {
        Item::Int(score) => Some(score as f64),
        Item::Bytes(text) => parse_double_leniently(text),
    }
}

#[inline]
pub(super) fn score_of(item: Item) -> f64 {
    parse_score(item).expect("scores are checked on the way in")
}

impl Packed {
    /// Takes a listpack that is known to hold distinct members and their scores, in order.
    pub(super) fn from_checked(listpack: Listpack) -> Self {
        Self(listpack)
    }

    pub(super) fn listpack(&self) -> &Listpack {
        &self.0
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.len() / 2
    }

    pub(super) fn has_room_for(&self, member: &[u8], limits: &Limits) -> bool {
        is_within_limits(self.len() + 1, member.len(), self.0.size_bytes() + member.len(), limits)
    }

    pub(super) fn members(&self) -> impl Iterator<Item = Item<'_>> {
        self.0.pairs().map(|(member, _)| member)
    }

    pub(super) fn scores(&self) -> impl Iterator<Item = f64> {
        self.0.pairs().map(|(_, score)| score_of(score))
    }

    pub(super) fn find(&self, member: &[u8]) -> Option<(Position, f64)> {
        let position = self.0.find(member, 2)?;
        Some((position, score_of(self.0.item_at(self.0.after(position)))))
    }

    pub(super) fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let wanted = Item::new(member);
        let (rank, (_, score)) = self.0.pairs().enumerate().find(|(_, pair)| pair.0 == wanted)?;
        Some((rank, score_of(score)))
    }

    pub(super) fn range(&self, ranks: Range<usize>) -> Pairs<'_> {
        self.0
            .iter_between(self.0.boundary(2 * ranks.start), self.0.boundary(2 * ranks.end))
            .pairs()
    }

    /// Adds a member that is not in the set.
    pub(super) fn insert(&mut self, member: &[u8], score: f64) {
        let is_lower = |(other, other_score): (Item, Item)| {
            let other_score = score_of(other_score);
            other_score < score || (other_score == score && *other.text() < *member)
        };
        // Scores are often times, so the end is the likeliest place.
        let mut position = self.0.end();
        if !self.0.pairs().next_back().is_none_or(is_lower) {
            let mut items = self.0.iter();
            position = items.front_position();
            while items.next().zip(items.next()).is_some_and(is_lower) {
                position = items.front_position();
            }
        }
        self.insert_at(position, member, score);
    }

    /// Adds a member that is above all others.
    pub(super) fn push(&mut self, member: &[u8], score: f64) {
        self.insert_at(self.0.end(), member, score);
    }

    fn insert_at(&mut self, position: Position, member: &[u8], score: f64) {
        // Adding 0 turns -0 into 0. Redis packs a whole score as an integer, and so loses that sign.
        let score = format_double(score + 0.0);
        self.0.insert_many(position, [Item::new(member), Item::new(&score)]);
    }

    pub(super) fn remove(&mut self, position: Position) {
        self.0.remove(position, 2);
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        self.0.remove_range(2 * ranks.start..2 * ranks.end);
    }
}
