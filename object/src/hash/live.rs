//! A hash as it looks at one time, without the fields that have expired but are still there.

use std::collections::HashSet;

use ziplist::Item;

use super::{Deadlines, Encoding, Hash, items};
use crate::picks;

/// About how many fields can be counted in the time of one random draw.
const COUNTED_A_DRAW: usize = 64;

/// The fields of a [`Hash`](struct@Hash) whose deadlines have not passed. See [`Hash::at`]. Its
/// methods are those of the hash.
#[derive(Debug, Clone, Copy)]
pub struct LiveFields<'a> {
    hash: &'a Hash,
    now_ms: i64,
    expired_count: usize,
}

impl Hash {
    /// The fields that are alive in the Unix millisecond `now_ms`.
    #[inline]
    pub fn at(&self, now_ms: i64) -> LiveFields<'_> {
        let expired_count = self.deadlines().map_or(0, |deadlines| deadlines.count_before(now_ms));
        LiveFields { hash: self, now_ms, expired_count }
    }
}

impl<'a> LiveFields<'a> {
    /// How many fields are left out because they have expired.
    #[inline]
    pub fn expired_count(self) -> usize {
        self.expired_count
    }

    /// The number of fields.
    #[inline]
    pub fn len(self) -> usize {
        self.hash.len() - self.expired_count
    }

    /// Whether there are no fields.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    fn shows(self, field: Item<'_>) -> bool {
        self.expired_count == 0 || self.is_alive(field)
    }

    #[cold]
    fn is_alive(self, field: Item<'_>) -> bool {
        self.hash.deadline_ms(&field.text()).is_none_or(|deadline_ms| deadline_ms >= self.now_ms)
    }

    /// The value of `field`.
    #[inline]
    pub fn get(self, field: &[u8]) -> Option<Item<'a>> {
        self.hash.get(field).filter(|_| self.shows(Item::Bytes(field)))
    }

    /// The deadline of `field`.
    pub fn deadline_ms(self, field: &[u8]) -> Option<i64> {
        self.hash.deadline_ms(field).filter(|&deadline_ms| deadline_ms >= self.now_ms)
    }

    /// The fields with their values.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = (Item<'a>, Item<'a>)> {
        self.hash.iter().filter(move |&(field, _)| self.shows(field))
    }

    /// See [`Hash::scan`].
    pub fn scan(self, cursor: u64, mut visit: impl FnMut(Item<'a>, Item<'a>)) -> u64 {
        self.hash.scan(cursor, |field, value| {
            if self.shows(field) {
                visit(field, value);
            }
        })
    }

    /// See [`Hash::random`].
    pub fn random(self, below: impl FnMut(usize) -> usize) -> Option<(Item<'a>, Item<'a>)> {
        match self.expired_count {
            0 => self.hash.random(below),
            _ => self.random_repeated(below).next(),
        }
    }

    /// All the fields, found without a look at each that has expired, of which there may be millions.
    fn list(self) -> Vec<(Item<'a>, Item<'a>)> {
        let (Encoding::Table(cells), Some(Deadlines::Indexed(timed))) =
            (self.hash.fields(), self.hash.deadlines())
        else {
            return self.iter().collect();
        };
        let not_yet_due = timed.fields_from(self.expired_count);
        let mut listed = Vec::from_iter(cells.beyond(&timed.by_field).into_iter().map(items));
        listed.extend(
            not_yet_due
                .filter_map(|field| Some((Item::Bytes(field), Item::Bytes(cells.get(field)?)))),
        );
        listed
    }

    /// See [`Hash::random_repeated`].
    pub fn random_repeated(
        self,
        mut below: impl FnMut(usize) -> usize,
    ) -> impl Iterator<Item = (Item<'a>, Item<'a>)> {
        // A draw from a listpack walks it, and one from a table misses if its field has expired. So
        // the fields are listed once that would have taken no longer than the misses have.
        let are_all_timed = self.hash.deadlines().is_some_and(|it| it.len() == self.hash.len());
        let counted = if are_all_timed { 0 } else { self.expired_count / COUNTED_A_DRAW };
        let mut misses_left = if self.hash.is_small() { 0 } else { self.len() + counted };
        let mut listed = None;
        std::iter::from_fn(move || {
            while misses_left > 0 {
                match self.hash.random(&mut below)? {
                    pair if self.shows(pair.0) => return Some(pair),
                    _ => misses_left -= 1,
                }
            }
            let pairs = listed.get_or_insert_with(|| self.list());
            picks::index(pairs.len(), &mut below).map(|index| pairs[index])
        })
    }

    /// See [`Hash::random_distinct`].
    pub fn random_distinct(
        self,
        count: usize,
        below: impl FnMut(usize) -> usize,
    ) -> Vec<(Item<'a>, Item<'a>)> {
        if self.expired_count == 0 {
            return self.hash.random_distinct(count, below);
        }
        // Draws repeat themselves ever more often as the sample nears the whole.
        if count > self.len() / 8 {
            let listed = self.list();
            return picks::distinct(listed.iter().copied(), listed.len(), count, below);
        }
        let mut seen = HashSet::with_capacity(count);
        self.random_repeated(below).filter(|&(field, _)| seen.insert(field)).take(count).collect()
    }
}
