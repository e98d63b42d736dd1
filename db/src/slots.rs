//! The keys of a cluster node by slot, and hiding those that are still arriving from another node.

use std::fmt;
use std::sync::Arc;

use dict::Table;

use crate::keyspace::Rules;
use crate::tables::Tables;
use crate::{Entry, KeyHash, Keyspace, SLOTS};

/// A hidden key that is due is looked at again after this long.
pub(crate) const HIDDEN_RETRY_MS: i64 = 500;

/// Some of the slots.
#[derive(Clone)]
pub(crate) struct Slots(Arc<[bool]>);

impl Slots {
    pub(crate) fn new(slots: impl IntoIterator<Item = u16>) -> Self {
        let mut members = vec![false; SLOTS];
        slots.into_iter().for_each(|slot| members[usize::from(slot)] = true);
        Self(members.into())
    }

    #[inline]
    pub(crate) fn contains(&self, slot: usize) -> bool {
        self.0[slot]
    }

    /// How many keys of `tables` are in these slots.
    pub(crate) fn count_in(&self, tables: &Tables) -> usize {
        let tables = tables.all().iter().zip(&*self.0);
        tables.filter(|(_, is_member)| **is_member).map(|(table, _)| table.len()).sum()
    }
}

impl fmt::Debug for Slots {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries((0..SLOTS).filter(|&slot| self.0[slot])).finish()
    }
}

impl Rules {
    #[inline]
    pub(crate) fn hides_slot(&self, slot: usize) -> bool {
        self.hidden.as_ref().is_some_and(|hidden| hidden.contains(slot))
    }

    #[inline]
    pub(crate) fn hides(&self, hash: KeyHash) -> bool {
        self.hides_slot(hash.slot().into())
    }

    /// How many keys of `tables` are not hidden.
    pub(crate) fn visible_len(&self, tables: &Tables) -> usize {
        tables.len() - self.hidden.as_ref().map_or(0, |hidden| hidden.count_in(tables))
    }

    /// A table that is not hidden, with a chance in proportion to its keys.
    pub(crate) fn random_table<'a>(
        &self,
        tables: &'a Tables,
        mut below: impl FnMut(usize) -> usize,
    ) -> Option<&'a Table<Entry>> {
        let Some(hidden) = &self.hidden else { return tables.random_table(below) };
        let mut rank = below(self.visible_len(tables).max(1));
        let mut visible = tables.all().iter().enumerate().filter(|it| !hidden.contains(it.0));
        visible.find_map(|(_, table)| {
            let holds_rank = rank < table.len();
            rank = rank.saturating_sub(table.len());
            holds_rank.then_some(table)
        })
    }
}

impl Keyspace {
    /// Hides the keys of `slots`, and of no others. A [`Database`](crate::Database) leaves them out of
    /// its count, its scans and its random picks, and they neither expire by themselves nor are evicted.
    /// They can still be read and written by name, and snapshots have them.
    ///
    /// # Panics
    /// If the keyspace is not one [`with_slots`](Self::with_slots), or there is no such slot.
    pub fn hide_slots(&mut self, slots: impl IntoIterator<Item = u16>) {
        assert!(self.rules.has_slots, "the keyspace has no slots");
        let mut slots = slots.into_iter().peekable();
        self.rules.hidden = slots.peek().is_some().then(|| Slots::new(slots));
    }

    /// Calls `visit` on some of a slot's entries in one database, expired or not. The cursors are like
    /// those of [`scan`](crate::Database::scan).
    ///
    /// # Panics
    /// If the keyspace is not one [`with_slots`](Self::with_slots), or there is no such slot or database.
    pub fn scan_slot(&self, db: usize, slot: u16, cursor: u64, visit: impl FnMut(&Entry)) -> u64 {
        assert!(self.rules.has_slots, "the keyspace has no slots");
        self.stores[db].tables.all()[usize::from(slot)].scan(cursor, visit)
    }

    /// How many keys a slot has in all databases, expired or not.
    ///
    /// # Panics
    /// If the keyspace is not one [`with_slots`](Self::with_slots), or there is no such slot.
    pub fn slot_len(&self, slot: u16) -> usize {
        assert!(self.rules.has_slots, "the keyspace has no slots");
        self.stores.iter().map(|store| store.tables.all()[usize::from(slot)].len()).sum()
    }
}
