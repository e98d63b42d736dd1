//! Intersection, union and difference of any number of sets.

use std::cmp::Reverse;

use ziplist::Item;

use crate::{Limits, Set};

impl Set {
    /// The set of `members`, in the smallest encoding that holds them.
    pub fn from_members<'a>(members: impl IntoIterator<Item = Item<'a>>, limits: &Limits) -> Self {
        let mut set = Self::default();
        for member in members {
            set.insert_item(member, limits);
        }
        set
    }

    /// The members that are in every one of `sets`, found as they are asked for.
    pub fn intersection<'a>(
        sets: impl IntoIterator<Item = &'a Set>,
    ) -> impl Iterator<Item = Item<'a>> {
        // The smallest set has the fewest candidates, and the next smallest rejects the most.
        let mut others = Vec::from_iter(sets);
        others.sort_by_key(|set| set.len());
        let smallest = (!others.is_empty()).then(|| others.remove(0));
        smallest
            .into_iter()
            .flatten()
            .filter(move |&member| others.iter().all(|set| set.contains_item(member)))
    }

    /// The members that are in any of `sets`.
    pub fn union<'a>(sets: impl IntoIterator<Item = &'a Set>, limits: &Limits) -> Self {
        Self::from_members(sets.into_iter().flatten(), limits)
    }

    /// The members of this set that are in none of `others`.
    pub fn difference<'a>(
        &self,
        others: impl IntoIterator<Item = &'a Set>,
        limits: &Limits,
    ) -> Self {
        let mut others = Vec::from_iter(others);
        // Either ask every other set about each member, which on average stops half way, or copy
        // this set and strike out theirs. The second wins against many small sets.
        let asking_cost = self.len().saturating_mul(others.len() + 1) / 2;
        let striking_cost =
            others.iter().fold(self.len(), |sum, set| sum.saturating_add(set.len()));
        if asking_cost <= striking_cost {
            others.sort_by_key(|set| Reverse(set.len()));
            let kept =
                self.iter().filter(|&member| !others.iter().any(|set| set.contains_item(member)));
            return Self::from_members(kept, limits);
        }
        let mut rest = Self::from_members(self, limits);
        for member in others.into_iter().flatten() {
            rest.remove(&member.text());
        }
        rest
    }
}
