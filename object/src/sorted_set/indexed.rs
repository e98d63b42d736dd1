//! The large encoding: a hash table and a skip list that share one allocation a member.
//!
//! ```text
//! table   bucket: tags | * | * | ... -----+
//!                                         v
//! cell                          score | member
//!                                         ^
//! list    block: (score, *) (score, *) ---+
//! ```
//!
//! The table owns the cells. The list repeats each score, so a search follows a pointer only to
//! break a tie.
//!
//! The pointers are sound by one rule, which this file alone keeps: **an `Entry` is only ever stored
//! beside the table that owns its cell, and leaves the list before the cell leaves the table.**
//! A panic in between leaves a cell without an entry, never the reverse. Nor does the rule rest on
//! the order of the list being right, since `unlink` checks which entry it has taken out.

#![allow(unsafe_code)]

mod draw;
mod relocation;

use std::cmp::Ordering;
use std::ops::Range;

use dict::{Element, Seed, Table, prefetch};
use sds::{Cell, CellPtr};
use skiplist::SkipList;
use ziplist::Item;

use super::compare_scores;
use super::frozen::Past;
use crate::frozen::members;

/// A score as bytes, so that a cell needs no alignment and so no padding.
type ScoreBytes = [u8; 8];

pub(super) struct Member(Cell<ScoreBytes>);

impl Member {
    pub(super) fn new(name: &[u8], score: f64) -> Self {
        Self(Cell::new(score.to_ne_bytes(), name, &[]))
    }

    #[inline]
    pub(super) fn name(&self) -> &[u8] {
        self.0.key()
    }

    #[inline]
    pub(super) fn score(&self) -> f64 {
        f64::from_ne_bytes(*self.0.head())
    }

    fn set_score(&mut self, score: f64) {
        *self.0.head_mut() = score.to_ne_bytes();
    }

    #[inline]
    fn entry(&self) -> Entry {
        Entry { score: self.score(), cell: self.0.as_ptr() }
    }
}

impl Element for Member {
    #[inline]
    fn hash(&self, seed: &Seed) -> u64 {
        seed.hash_bytes(self.0.key())
    }

    #[inline]
    fn prefetch(&self) {
        prefetch(self.0.as_ptr().address());
    }
}

impl members::Member for Member {
    fn address(&self) -> usize {
        self.0.as_ptr().address().addr()
    }

    fn allocation_size(&self) -> usize {
        self.0.allocation_size()
    }
}

#[derive(Clone, Copy)]
struct Entry {
    score: f64,
    cell: CellPtr<ScoreBytes>,
}

// SAFETY: an entry moves between threads only together with the table that owns its cell.
unsafe impl Send for Entry {}
// SAFETY: an entry only reads its cell, and a cell changes only under `&mut` of their common owner.
unsafe impl Sync for Entry {}

impl Entry {
    #[inline]
    fn cell(&self) -> &Cell<ScoreBytes> {
        // SAFETY: by this file's rule the cell outlives its entries. A cell is borrowed mutably only
        // from `find_mut` to `set_score`, and no entry is followed in between.
        unsafe { self.cell.as_cell() }
    }

    #[inline]
    fn name(&self) -> &[u8] {
        self.cell().key()
    }

    #[inline]
    fn compare(&self, other: &Self) -> Ordering {
        compare_scores(self.score, other.score).then_with(|| self.name().cmp(other.name()))
    }
}

pub(super) struct Indexed {
    list: SkipList<Entry>,
    table: Table<Member>,
    /// What the members' cells hold in all.
    cell_bytes: usize,
}

impl Indexed {
    pub(super) fn from_sorted<'a>(
        members: impl ExactSizeIterator<Item = (Item<'a>, f64)>,
        seed: Seed,
    ) -> Self {
        let mut table = Table::with_capacity_and_seed(members.len(), seed);
        let mut cell_bytes = 0;
        let list = SkipList::from_sorted(members.map(|(name, score)| {
            let member = Member::new(&name.text(), score);
            cell_bytes += member.0.allocation_size();
            table.insert_unique(member.hash(&seed), member).entry()
        }));
        Self { list, table, cell_bytes }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.list.len()
    }

    #[inline]
    fn find(&self, name: &[u8]) -> Option<&Member> {
        self.table.find(self.table.seed().hash_bytes(name), |member| member.0.key() == name)
    }

    #[inline]
    pub(super) fn score(&self, name: &[u8]) -> Option<f64> {
        self.find(name).map(Member::score)
    }

    pub(super) fn rank(&self, name: &[u8]) -> Option<(usize, f64)> {
        let wanted = self.find(name)?.entry();
        Some((self.list.search_by(|entry| entry.compare(&wanted)).ok()?, wanted.score))
    }

    /// Gives a member the score that `decide` returns, if any, and returns the one it had.
    pub(super) fn update(
        &mut self,
        name: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
        mut past: Option<&mut Past>,
    ) -> Option<f64> {
        let hash = self.table.seed().hash_bytes(name);
        let found = self.table.find_mut(hash, |member| member.0.key() == name);
        let old = found.as_deref().map(Member::score);
        let Some(new) = decide(old) else { return old };
        let member = match found {
            Some(member) => {
                if let Some(past) = &mut past {
                    past.note_moving(member);
                }
                let stale = member.entry();
                member.set_score(new);
                unlink(&mut self.list, stale);
                member
            }
            None => {
                let member = Member::new(name, new);
                self.cell_bytes += member.0.allocation_size();
                self.table.insert_unique(hash, member)
            }
        };
        if let Some(past) = past {
            past.note_arrival(member);
        }
        let entry = member.entry();
        let inserted = self.list.insert_by(entry, Entry::compare);
        debug_assert!(inserted.is_ok(), "the list holds no member that the table does not");
        old
    }

    pub(super) fn remove(&mut self, name: &[u8], past: Option<&mut Past>) -> Option<f64> {
        let hash = self.table.seed().hash_bytes(name);
        let entry = self.table.find(hash, |member| member.0.key() == name)?.entry();
        unlink(&mut self.list, entry);
        self.cell_bytes -= entry.cell().allocation_size();
        release(&mut self.table, hash, entry, past);
        Some(entry.score)
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>, mut past: Option<&mut Past>) {
        let seed = *self.table.seed();
        self.list.remove_range_by_rank(ranks, |entry| {
            self.cell_bytes -= entry.cell().allocation_size();
            release(&mut self.table, seed.hash_bytes(entry.name()), entry, past.as_deref_mut());
        });
    }

    #[inline]
    pub(super) fn count_scores(&self, is_before: impl Fn(f64) -> bool) -> usize {
        self.list.partition_point(|entry| is_before(entry.score))
    }

    pub(super) fn count_members(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        self.list.partition_point(|entry| is_before(entry.name()))
    }

    pub(super) fn count_while(&self, is_before: impl Fn(f64, &[u8]) -> bool) -> usize {
        self.list.partition_point(|entry| is_before(entry.score, entry.name()))
    }

    /// The score, name and address of up to `count` members below the rank `end`, downwards.
    pub(super) fn descending(
        &self,
        end: usize,
        count: usize,
    ) -> impl Iterator<Item = (f64, &[u8], usize)> {
        let entries = self.list.range_by_rank(end.saturating_sub(count)..end).rev();
        entries.clone().for_each(|entry| prefetch(entry.cell.address()));
        entries.map(|entry| (entry.score, entry.name(), entry.cell.address().addr()))
    }

    pub(super) fn seed(&self) -> Seed {
        *self.table.seed()
    }

    #[inline]
    pub(super) fn range(&self, ranks: Range<usize>) -> Entries<'_> {
        Entries { entries: self.list.range_by_rank(ranks), prefetched: 0 }
    }

    pub(super) fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Item<'a>, f64)) -> u64 {
        self.table.scan(cursor, |member| visit(Item::Bytes(member.0.key()), member.score()))
    }

    pub(super) fn memory_usage(&self) -> usize {
        let indexes = self.table.allocation_size() + self.list.allocation_size();
        size_of::<Self>() + indexes + self.cell_bytes
    }

    #[inline]
    pub(super) fn prefetch_member(&self, step: usize, hash: u64) -> bool {
        self.table.prefetch_step(step, hash)
    }
}

fn unlink(list: &mut SkipList<Entry>, entry: Entry) {
    let removed = list.remove_by(|other| other.compare(&entry));
    let is_it = removed.is_some_and(|removed| removed.cell.address() == entry.cell.address());
    assert!(is_it, "the list holds every member once");
}

/// Frees the cell of an entry that has left the list, unless a reader still needs it.
fn release(table: &mut Table<Member>, hash: u64, entry: Entry, past: Option<&mut Past>) {
    let member = table.remove(hash, |member| member.0.as_ptr().address() == entry.cell.address());
    if let (Some(member), Some(past)) = (member, past) {
        past.note_leaving(member);
    }
}

impl Clone for Indexed {
    fn clone(&self) -> Self {
        Self::from_sorted(self.range(0..self.len()), *self.table.seed())
    }
}

/// Members in a table, and not yet in order.
pub(super) struct Unsorted {
    /// In the order of arrival, which is often sorted already. The scores are filled in by `sort`.
    entries: Vec<Entry>,
    table: Table<Member>,
    /// What the members' cells hold in all.
    cell_bytes: usize,
}

impl Unsorted {
    pub(super) fn with_capacity(capacity: usize, seed: Seed) -> Self {
        Self {
            entries: Vec::with_capacity(capacity),
            table: Table::with_capacity_and_seed(capacity, seed),
            cell_bytes: 0,
        }
    }

    /// Adds a member, or gives one that is there the score `combine(old)`. Returns whether it is new.
    pub(super) fn merge(
        &mut self,
        name: &[u8],
        score: f64,
        combine: impl FnOnce(f64) -> f64,
    ) -> bool {
        let hash = self.table.seed().hash_bytes(name);
        if let Some(member) = self.table.find_mut(hash, |member| member.0.key() == name) {
            member.set_score(combine(member.score()));
            return false;
        }
        let member = Member::new(name, score);
        self.cell_bytes += member.0.allocation_size();
        self.entries.push(self.table.insert_unique(hash, member).entry());
        true
    }

    pub(super) fn sort(self) -> Indexed {
        let Self { mut entries, table, cell_bytes } = self;
        for entry in &mut entries {
            entry.score = f64::from_ne_bytes(*entry.cell().head());
            assert!(!entry.score.is_nan(), "a score must not be NaN");
        }
        // This takes one pass if the entries ascend or descend, as those of a dump do.
        entries.sort_unstable_by(Entry::compare);
        Indexed { list: SkipList::from_sorted(entries), table, cell_bytes }
    }
}

/// A range of the list. Cells lie anywhere in memory, so it fetches them a batch ahead.
#[derive(Clone)]
pub(super) struct Entries<'a> {
    entries: skiplist::Iter<'a, Entry>,
    /// How many of the entries to come have been prefetched.
    prefetched: usize,
}

fn prefetch_batch<'a>(upcoming: impl Iterator<Item = &'a Entry>) -> usize {
    upcoming.take(16).fold(0, |count, entry| {
        prefetch(entry.cell.address());
        count + 1
    })
}

impl<'a> Iterator for Entries<'a> {
    type Item = (Item<'a>, f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let entry = self.entries.next()?;
        let left = self.prefetched.checked_sub(1);
        self.prefetched = left.unwrap_or_else(|| prefetch_batch(self.entries.upcoming().iter()));
        Some((Item::Bytes(entry.name()), entry.score))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.entries.size_hint()
    }
}

impl DoubleEndedIterator for Entries<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let entry = self.entries.next_back()?;
        let (left, upcoming) = (self.prefetched.checked_sub(1), self.entries.upcoming_back());
        self.prefetched = left.unwrap_or_else(|| prefetch_batch(upcoming.iter().rev()));
        Some((Item::Bytes(entry.name()), entry.score))
    }
}

impl ExactSizeIterator for Entries<'_> {}
