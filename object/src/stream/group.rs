//! Consumer groups: who has been given which entry, and has not yet acknowledged it.

use std::collections::BTreeMap;
use std::ops::{Bound, Deref};

use super::entries::Entries;
use super::id_map::IdMap;
use super::name::Name;
use super::pending::{self, Pending, PendingList};
use super::{Entry, StreamId};

/// Readers who share a stream, so that each entry goes to one of them.
#[derive(Debug, Clone)]
pub struct Group {
    pub(super) last_id: StreamId,
    pub(super) entries_read: Option<u64>,
    /// Each of its ids is also in the set of the consumer that it names, if it names one.
    pub(super) pending: PendingList,
    pub(super) consumers: BTreeMap<Name, Consumer>,
}

impl PartialEq for Group {
    fn eq(&self, other: &Self) -> bool {
        (self.last_id, self.entries_read) == (other.last_id, other.entries_read)
            && *self.pending == *other.pending
            && self.consumers == other.consumers
            && self.released() == other.released()
    }
}

impl Eq for Group {}

/// One reader of a group.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Consumer {
    pub(super) name: Name,
    pub(super) seen_at_ms: i64,
    pub(super) active_at_ms: Option<i64>,
    pub(super) pending: IdMap<()>,
}

impl Consumer {
    /// The consumer's name.
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// When it last tried to read or claim.
    pub fn seen_at_ms(&self) -> i64 {
        self.seen_at_ms
    }

    /// When it was last given an entry.
    pub fn active_at_ms(&self) -> Option<i64> {
        self.active_at_ms
    }

    /// The ids of its pending entries, in order.
    pub fn pending_ids(&self) -> impl ExactSizeIterator<Item = StreamId> {
        self.pending.keys().copied()
    }

    /// The ids of its pending entries from `start` on.
    pub fn pending_ids_from(&self, start: StreamId) -> impl Iterator<Item = StreamId> {
        self.pending.range(start..).map(|(&id, ())| id)
    }
}

impl Group {
    /// A group that will be given the entries after `last_id`, and has read so many, if known.
    pub fn new(last_id: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_id, entries_read, pending: PendingList::default(), consumers: BTreeMap::new() }
    }

    /// The id of the last entry delivered.
    pub fn last_id(&self) -> StreamId {
        self.last_id
    }

    /// How many entries the stream had been given up to [`last_id`](Self::last_id), if known.
    pub fn entries_read(&self) -> Option<u64> {
        self.entries_read
    }

    /// The pending entries, in order.
    pub fn pending(
        &self,
    ) -> impl DoubleEndedIterator<Item = (StreamId, &Pending)> + ExactSizeIterator {
        self.pending.iter().map(|(&id, pending)| (id, pending))
    }

    /// The pending entries from `start` on.
    pub fn pending_from(&self, start: StreamId) -> impl Iterator<Item = (StreamId, &Pending)> {
        self.pending.range(start..).map(|(&id, pending)| (id, pending))
    }

    /// The record of one pending entry.
    pub fn pending_entry(&self, id: StreamId) -> Option<&Pending> {
        self.pending.get(&id)
    }

    /// How many of the pending entries are [released](Pending::is_released).
    pub fn released_count(&self) -> usize {
        self.pending.released_count()
    }

    /// Those entries, in the order in which they were released. It looks at all pending ones.
    pub fn released(&self) -> Vec<(StreamId, Pending)> {
        let released = self.pending().filter(|(_, pending)| pending.is_released());
        let released = released.take(self.released_count());
        pending::in_turn(released.map(|(id, pending)| (id, pending.clone())).collect())
    }

    /// The consumers, in the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> {
        self.consumers.values()
    }

    /// The consumer with this name.
    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    fn consumer_or_new(&mut self, name: &[u8], now_ms: i64) -> &mut Consumer {
        if !self.consumers.contains_key(name) {
            let (name, pending) = (Name::from(name), IdMap::default());
            let consumer =
                Consumer { name: name.clone(), seen_at_ms: now_ms, active_at_ms: None, pending };
            self.consumers.insert(name, consumer);
        }
        self.consumers.get_mut(name).expect("it is there by now")
    }

    pub(super) fn take_pending(&mut self, id: StreamId) -> Option<Pending> {
        let pending = self.pending.take(id)?;
        if let Some(name) = &pending.consumer {
            self.consumers.get_mut(name)?.pending.remove(id);
        }
        Some(pending)
    }

    /// Makes an entry pending for `name`, whoever had it before.
    fn assign(&mut self, id: StreamId, name: &[u8], now_ms: i64, delivered: (i64, u64)) {
        self.take_pending(id);
        let consumer = self.consumer_or_new(name, now_ms);
        consumer.active_at_ms = Some(now_ms);
        consumer.pending.insert(id, ());
        let (consumer, (delivered_at_ms, delivery_count)) =
            (Some(consumer.name.clone()), delivered);
        let turn = self.pending.take_turn();
        self.pending.insert(id, Pending { consumer, delivered_at_ms, delivery_count, turn });
    }

    /// Makes an entry pending for nobody, whoever had it before.
    pub(super) fn release(&mut self, id: StreamId, delivery_count: u64) {
        self.take_pending(id);
        let turn = self.pending.take_turn();
        self.pending
            .insert(id, Pending { consumer: None, delivered_at_ms: 0, delivery_count, turn });
    }

    pub(super) fn memory_usage(&self) -> usize {
        // The nodes of a B-tree that is filled in order are a little over half full.
        let pending = self.pending.len() * (2 * size_of::<StreamId>() + size_of::<Pending>());
        2 * (size_of::<Self>() + pending + self.consumers.len() * size_of::<Consumer>())
            + self.pending.index_bytes()
    }
}

/// The terms on which [`GroupMut::claim`] takes an entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Claim {
    /// The time of the claim.
    pub now_ms: i64,
    /// Leave an entry that was delivered more recently than this.
    pub min_idle_ms: i64,
    /// The delivery time to record.
    pub delivered_at_ms: i64,
    /// The delivery count to record, in place of the one that the entry has.
    pub delivery_count: Option<u64>,
    /// Whether to add one to the count that the entry has.
    pub is_delivery: bool,
    /// Take an entry even if it is not pending.
    pub force: bool,
    /// Take an entry even if it has been deleted from the stream, instead of dropping it from the
    /// pending list.
    pub keeps_deleted: bool,
}

impl Claim {
    /// A claim on any pending entry, which counts as a delivery now.
    pub fn at(now_ms: i64) -> Self {
        Self {
            now_ms,
            min_idle_ms: 0,
            delivered_at_ms: now_ms,
            delivery_count: None,
            is_delivery: true,
            force: false,
            keeps_deleted: false,
        }
    }
}

/// What a claim changed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Claimed<'a> {
    /// The entry. `None` if it had been deleted from the stream, and so is pending no more.
    pub entry: Option<Entry<'a>>,
    /// Its new record, or the last one of a deleted entry.
    pub pending: Pending,
}

/// A group, to change, together with the entries of its stream.
pub struct GroupMut<'a> {
    pub(super) entries: &'a Entries,
    pub(super) group: &'a mut Group,
    pub(super) may_have_released: &'a mut bool,
}

impl Deref for GroupMut<'_> {
    type Target = Group;

    fn deref(&self) -> &Group {
        self.group
    }
}

impl std::fmt::Debug for GroupMut<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.group.fmt(formatter)
    }
}

impl<'a> GroupMut<'a> {
    /// Moves the group, so that it is next given the entries after `last_id`.
    pub fn seek(&mut self, last_id: StreamId, entries_read: Option<u64>) {
        (self.group.last_id, self.group.entries_read) = (last_id, entries_read);
    }

    /// Notes that a consumer has been seen. Returns whether it is new.
    pub fn touch_consumer(&mut self, name: &[u8], now_ms: i64) -> bool {
        let old_count = self.consumers.len();
        self.group.consumer_or_new(name, now_ms).seen_at_ms = now_ms;
        self.consumers.len() > old_count
    }

    /// Removes a consumer with its pending entries, and says how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.group.consumers.remove(name)?;
        for &id in consumer.pending.keys() {
            self.group.pending.take(id);
        }
        Some(consumer.pending.len())
    }

    /// Takes an entry off the pending list, as `XACK` does. Returns whether it was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.group.take_pending(id).is_some()
    }

    /// The entries that the group has not been given. Each is delivered as the iterator yields it:
    /// the group moves past it, and it becomes pending for `pending_for`, if that names a consumer.
    pub fn deliver_new(
        &mut self,
        pending_for: Option<&[u8]>,
        now_ms: i64,
    ) -> impl Iterator<Item = Entry<'a>> {
        let (entries, group) = (self.entries, &mut *self.group);
        entries.after(group.last_id).inspect(move |entry| {
            let can_count =
                group.last_id >= entries.first_id && !entries.has_gap_from(group.last_id);
            group.entries_read = match group.entries_read {
                Some(read) if can_count => Some(read.wrapping_add(1)),
                _ => entries.entries_added_through(entry.id()),
            };
            group.last_id = entry.id();
            if let Some(name) = pending_for {
                group.assign(entry.id(), name, now_ms, (now_ms, 1));
            }
        })
    }

    /// A consumer's pending entries after `after`, with `None` for one that has been deleted. Each
    /// of the others counts as delivered again as the iterator yields it.
    pub fn deliver_again(
        &mut self,
        consumer: &[u8],
        after: StreamId,
        now_ms: i64,
    ) -> impl Iterator<Item = (StreamId, Option<Entry<'a>>)> {
        let (entries, Group { pending, consumers, .. }) = (self.entries, &mut *self.group);
        let later = (Bound::Excluded(after), Bound::Unbounded);
        let ids = consumers.get(consumer).map(|consumer| consumer.pending.range(later));
        ids.unwrap_or_default().map(move |(&id, ())| {
            let entry = entries.get(id);
            if entry.is_some() {
                pending.deliver_again(id, now_ms);
            }
            (id, entry)
        })
    }

    /// Hands an entry to `consumer` if the terms allow it. `None` if nothing changed.
    pub fn claim(&mut self, consumer: &[u8], id: StreamId, terms: &Claim) -> Option<Claimed<'a>> {
        let entry = self.entries.get(id);
        if entry.is_none() && !terms.keeps_deleted {
            return self.group.take_pending(id).map(|pending| Claimed { entry: None, pending });
        }
        let old_count = match self.group.pending.get(&id) {
            Some(old) => {
                old.is_idle_for(terms.min_idle_ms, terms.now_ms).then_some(old.delivery_count)?
            }
            None => terms.force.then_some(1)?,
        };
        let new_count = if terms.is_delivery { Pending::next_count(old_count) } else { old_count };
        let count = terms.delivery_count.unwrap_or(new_count);
        self.group.assign(id, consumer, terms.now_ms, (terms.delivered_at_ms, count));
        Some(Claimed { entry, pending: self.group.pending[&id].clone() })
    }

    /// The entries that have been pending for `min_idle_ms`, each with the record that it had: the
    /// released ones, and then the others from the most idle on. Each is delivered to `consumer` as
    /// the iterator yields it. Entries that have been deleted from the stream stay as they are.
    ///
    /// The first call for a group sorts its pending entries. After that each costs O(log n).
    pub fn claim_idle(
        &mut self,
        consumer: &[u8],
        min_idle_ms: i64,
        now_ms: i64,
    ) -> impl Iterator<Item = (Entry<'a>, Pending)> {
        let (entries, group) = (self.entries, &mut *self.group);
        let start_turn = group.pending.take_turn();
        std::iter::from_fn(move || {
            let (entry, old) = group.pending.most_idle(|id| entries.get(id))?;
            if old.turn > start_turn || !old.has_waited(min_idle_ms, now_ms) {
                return None;
            }
            let old = old.clone();
            let count = Pending::next_count(old.delivery_count);
            group.assign(entry.id(), consumer, now_ms, (now_ms, count));
            Some((entry, old))
        })
    }

    /// When the entry that is next for [`claim_idle`](Self::claim_idle) was delivered.
    pub fn idle_since_ms(&mut self) -> Option<i64> {
        let (_, pending) = self.group.pending.most_idle(|id| self.entries.get(id))?;
        Some(pending.delivered_at_ms)
    }

    /// Makes an id pending for nobody, as `XNACK` does, so that any consumer can claim it at once.
    /// It need not have been pending, nor have an entry.
    pub fn release(&mut self, id: StreamId, delivery_count: u64) {
        *self.may_have_released = true;
        self.group.release(id, delivery_count);
    }

    /// The stream's entry with this id.
    pub fn entry(&self, id: StreamId) -> Option<Entry<'a>> {
        self.entries.get(id)
    }
}
