//! The entries of one database: one table, or one for each cluster slot.

use dict::{Element, Seed, Table};

use crate::keyspace::Rules;
use crate::{Entry, Key, KeyHash};

/// Slots are counted in groups of this many, so that finding the n-th key takes two short walks.
const GROUP: usize = 128;
/// One call of `rehash` looks at no more tables than this.
const TABLES_CHECKED_MAX: usize = 1024;

#[derive(Debug)]
pub(crate) struct Tables {
    tables: Box<[Table<Entry>]>,
    group_lens: Box<[usize]>,
    /// The table that `rehash` looks at next.
    rehash_turn: usize,
}

impl Tables {
    /// `count` is a power of two.
    pub(crate) fn new(count: usize, seed: Seed) -> Self {
        let tables = (0..count).map(|_| Table::with_seed(seed)).collect();
        Self { tables, group_lens: vec![0; count.div_ceil(GROUP)].into(), rehash_turn: 0 }
    }

    pub(crate) fn all(&self) -> &[Table<Entry>] {
        &self.tables
    }

    pub(crate) fn all_mut(&mut self) -> &mut [Table<Entry>] {
        &mut self.tables
    }

    pub(crate) fn len(&self) -> usize {
        self.group_lens.iter().sum()
    }

    /// About how many bytes the buckets take. `INFO` asks, so only some tables are looked at.
    pub(crate) fn memory_usage(&self) -> usize {
        const SAMPLE: usize = 16;
        let groups = self.tables.chunks(GROUP).zip(&self.group_lens).filter(|(_, len)| **len > 0);
        let firsts = groups.filter_map(|(group, _)| group.iter().find(|table| !table.is_empty()));
        let (bytes, keys) = firsts.take(SAMPLE).fold((0, 0), |(bytes, keys), table| {
            (bytes + table.allocation_size(), keys + table.len())
        });
        (bytes as u128 * self.len() as u128 / keys.max(1) as u128) as usize
    }

    #[inline]
    fn index(&self, hash: KeyHash) -> usize {
        usize::from(hash.slot()) & (self.tables.len() - 1)
    }

    #[inline]
    pub(crate) fn of(&self, hash: KeyHash) -> &Table<Entry> {
        &self.tables[self.index(hash)]
    }

    #[inline]
    pub(crate) fn find(&self, key: Key<'_>) -> Option<&Entry> {
        self.of(key.hash).find(key.hash.0, |entry| entry.key() == key.bytes)
    }

    /// The entry that a timer leads to, if it is still there.
    #[inline]
    pub(crate) fn follow(&self, timer: KeyHash, rules: &Rules) -> Option<&Entry> {
        self.of(timer).find(timer.0, |entry| rules.hash(entry.key()) == timer)
    }

    #[inline]
    pub(crate) fn find_mut(&mut self, key: Key<'_>) -> Option<&mut Entry> {
        self.tables[self.index(key.hash)].find_mut(key.hash.0, |entry| entry.key() == key.bytes)
    }

    /// The entry for `key`, or else the one that `create` may give, and whether it is that one.
    #[inline]
    pub(crate) fn find_or_create(
        &mut self,
        key: Key<'_>,
        create: impl FnOnce() -> Option<Entry>,
    ) -> Option<(&mut Entry, bool)> {
        let index = self.index(key.hash);
        match self.tables[index].find_or_self(key.hash.0, |entry| entry.key() == key.bytes) {
            Ok(entry) => Some((entry, false)),
            Err(table) => {
                let entry = create()?;
                self.group_lens[index / GROUP] += 1;
                Some((table.insert_unique(key.hash.0, entry), true))
            }
        }
    }

    #[inline]
    pub(crate) fn insert(&mut self, hash: KeyHash, entry: Entry) -> &mut Entry {
        let index = self.index(hash);
        self.group_lens[index / GROUP] += 1;
        self.tables[index].insert_unique(hash.0, entry)
    }

    #[inline]
    pub(crate) fn remove(
        &mut self,
        hash: KeyHash,
        is_it: impl FnMut(&Entry) -> bool,
    ) -> Option<Entry> {
        let index = self.index(hash);
        let entry = self.tables[index].remove(hash.0, is_it)?;
        self.group_lens[index / GROUP] -= 1;
        Some(entry)
    }

    /// Replaces a table by an empty one.
    pub(crate) fn take(&mut self, index: usize) -> Table<Entry> {
        let table = &mut self.tables[index];
        self.group_lens[index / GROUP] -= table.len();
        std::mem::replace(table, Table::with_seed(*table.seed()))
    }

    /// One step of a scan. The low bits of a cursor choose the table, and the rest is its cursor.
    pub(crate) fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a Entry)) -> u64 {
        let (index, inner) = self.split_cursor(cursor);
        self.join_cursor(index, self.tables[index].scan(inner, visit))
    }

    /// Starts to load the entries that the next `steps` of a scan will visit.
    #[inline]
    pub(crate) fn prefetch_scan(&self, mut cursor: u64, steps: usize) {
        for _ in 0..steps {
            cursor = self.scan(cursor, Entry::prefetch);
        }
    }

    pub(crate) fn scan_mut(&mut self, cursor: u64, visit: impl FnMut(&mut Entry)) -> u64 {
        let (index, inner) = self.split_cursor(cursor);
        let inner = self.tables[index].scan_mut(inner, visit);
        self.join_cursor(index, inner)
    }

    /// [`Table::relocate`], with the cursor of a scan.
    pub(crate) fn relocate(
        &mut self,
        cursor: u64,
        mut should_move: impl FnMut(*const u8) -> bool,
        mut visit: impl FnMut(&mut Entry),
    ) -> u64 {
        let (index, inner) = self.split_cursor(cursor);
        let inner = self.tables[index].relocate(inner, &mut should_move, |entry, _| visit(entry));
        self.join_cursor(index, inner)
    }

    /// The table that a scan is in.
    pub(crate) fn index_at(&self, cursor: u64) -> usize {
        self.split_cursor(cursor).0
    }

    /// The cursor after that table.
    pub(crate) fn skip_table(&self, cursor: u64) -> u64 {
        self.join_cursor(self.index_at(cursor), 0)
    }

    fn split_cursor(&self, cursor: u64) -> (usize, u64) {
        (cursor as usize & (self.tables.len() - 1), cursor >> self.tables.len().ilog2())
    }

    fn join_cursor(&self, index: usize, inner: u64) -> u64 {
        match inner {
            0 => self.next_with_keys(index + 1).unwrap_or(0) as u64,
            _ => inner << self.tables.len().ilog2() | index as u64,
        }
    }

    /// A node has keys in few of the slots, so whole groups are skipped.
    fn next_with_keys(&self, from: usize) -> Option<usize> {
        let groups =
            (from / GROUP..self.group_lens.len()).filter(|&group| self.group_lens[group] > 0);
        let mut indexes = groups
            .flat_map(|group| from.max(group * GROUP)..self.tables.len().min((group + 1) * GROUP));
        indexes.find(|&index| !self.tables[index].is_empty())
    }

    /// A table, with a chance in proportion to its keys.
    pub(crate) fn random_table(
        &self,
        mut below: impl FnMut(usize) -> usize,
    ) -> Option<&Table<Entry>> {
        let mut rank = below(self.len().max(1));
        let mut holds_rank = |len: usize| {
            let holds = rank < len;
            rank -= if holds { 0 } else { len };
            holds
        };
        let group = self.group_lens.iter().position(|&len| holds_rank(len))?;
        self.tables[group * GROUP..].iter().find(|table| holds_rank(table.len()))
    }

    /// Moves some buckets of a table that is rehashing. Returns whether there was one.
    pub(crate) fn rehash(&mut self, buckets_max: usize) -> bool {
        let count = self.tables.len();
        for _ in 0..count.min(TABLES_CHECKED_MAX) {
            let table = &mut self.tables[self.rehash_turn];
            if table.is_rehashing() {
                table.rehash(buckets_max);
                return true;
            }
            self.rehash_turn = (self.rehash_turn + 1) % count;
        }
        false
    }
}
