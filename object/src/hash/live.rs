//! A hash as it looks at one time, without the fields that have expired but are still there.

use ziplist::Item;

use super::Hash;
use crate::picks;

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

    /// See [`Hash::random_repeated`].
    pub fn random_repeated(
        self,
        mut below: impl FnMut(usize) -> usize,
    ) -> impl Iterator<Item = (Item<'a>, Item<'a>)> {
        // A draw from a listpack walks it, and one from a table that has mostly expired mostly misses.
        let is_listed = self.hash.as_listpack().is_some() || self.expired_count >= self.len();
        let listed = is_listed.then(|| self.iter().collect::<Vec<_>>());
        let draws = std::iter::from_fn(move || match &listed {
            Some(pairs) => picks::index(pairs.len(), &mut below).map(|index| pairs[index]),
            None => self.hash.random(&mut below),
        });
        draws.filter(move |&(field, _)| self.shows(field))
    }

    /// See [`Hash::random_distinct`].
    pub fn random_distinct(
        self,
        count: usize,
        mut below: impl FnMut(usize) -> usize,
    ) -> Vec<(Item<'a>, Item<'a>)> {
        let mut picked =
            self.hash.random_distinct(count.saturating_add(self.expired_count), &mut below);
        if self.expired_count == 0 {
            return picked;
        }
        picked.retain(|&(field, _)| self.shows(field));
        picks::distinct(picked.iter().copied(), picked.len(), count, below)
    }
}
