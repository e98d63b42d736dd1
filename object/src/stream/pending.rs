//! A group's pending entries list, in the order of ids and in the order of idleness.
//!
//! Each delivery or release takes the next *turn*, a number that orders those of one millisecond.
//! Only `XREADGROUP CLAIM` needs the order of idleness, so its index is built at the first use.

use std::collections::BTreeMap;
use std::ops::Deref;

use super::StreamId;
use super::id_map::{IdMap, Stored};
use super::name::Name;

/// The record of an entry that was delivered and is not yet acknowledged.
#[derive(Debug, Clone, Eq)]
pub struct Pending {
    /// `None` once it is released.
    pub(super) consumer: Option<Name>,
    pub(super) delivered_at_ms: i64,
    pub(super) delivery_count: u64,
    pub(super) turn: u64,
}

const _: () = assert!(size_of::<Pending>() == 32, "a group may have millions");

impl Stored for Pending {}

/// A copy has other turns.
impl PartialEq for Pending {
    fn eq(&self, other: &Self) -> bool {
        self.consumer == other.consumer
            && self.delivered_at_ms == other.delivered_at_ms
            && self.delivery_count == other.delivery_count
    }
}

impl Pending {
    /// The name of the consumer that has the entry. It is empty if the entry is released.
    pub fn consumer(&self) -> &[u8] {
        self.consumer.as_deref().unwrap_or_default()
    }

    /// Whether its consumer has given it back with `XNACK`, and no other has claimed it yet.
    pub fn is_released(&self) -> bool {
        self.consumer.is_none()
    }

    /// When the entry was last delivered. It is 0 if the entry is released.
    pub fn delivered_at_ms(&self) -> i64 {
        self.delivered_at_ms
    }

    /// How often it has been delivered.
    pub fn delivery_count(&self) -> u64 {
        self.delivery_count
    }

    /// Whether it is released, or the last delivery was at least `idle_ms` ago. Zero accepts one in
    /// the future too, which a clock that has been set back can leave.
    pub fn is_idle_for(&self, idle_ms: i64, now_ms: i64) -> bool {
        self.is_released() || self.has_waited(idle_ms, now_ms)
    }

    pub(super) fn has_waited(&self, idle_ms: i64, now_ms: i64) -> bool {
        idle_ms == 0 || now_ms.saturating_sub(self.delivered_at_ms) >= idle_ms
    }

    /// The count after one more delivery. It stops at the highest that a reply can hold.
    pub(super) fn next_count(count: u64) -> u64 {
        count + u64::from(count < i64::MAX as u64)
    }

    fn rank(&self) -> Rank {
        let since_ms = if self.is_released() { i64::MIN } else { self.delivered_at_ms };
        Rank { since_ms, turn: self.turn }
    }
}

/// A place in the order of idleness. Released entries come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    since_ms: i64,
    turn: u64,
}

/// Dereferences to the records by id.
#[derive(Debug, Clone, Default)]
pub(super) struct PendingList {
    pub(super) by_id: IdMap<Pending>,
    /// It may lack entries that have been deleted from the stream.
    by_idleness: Option<BTreeMap<Rank, StreamId>>,
    next_turn: u64,
    released_count: usize,
}

impl PendingList {
    pub(super) fn take_turn(&mut self) -> u64 {
        self.next_turn += 1;
        self.next_turn
    }

    pub(super) fn released_count(&self) -> usize {
        self.released_count
    }

    /// Adds a record for an id that has none.
    pub(super) fn insert(&mut self, id: StreamId, pending: Pending) {
        self.released_count += usize::from(pending.is_released());
        if let Some(index) = &mut self.by_idleness {
            index.insert(pending.rank(), id);
        }
        self.by_id.insert(id, pending);
    }

    pub(super) fn take(&mut self, id: StreamId) -> Option<Pending> {
        let pending = self.by_id.take(id)?;
        self.released_count -= usize::from(pending.is_released());
        if let Some(index) = &mut self.by_idleness {
            index.remove(&pending.rank());
        }
        Some(pending)
    }

    /// Notes that an entry has been delivered once more to the consumer that has it.
    pub(super) fn deliver_again(&mut self, id: StreamId, now_ms: i64) {
        let (turn, index) = (self.take_turn(), &mut self.by_idleness);
        self.by_id.edit(id, |pending| {
            let old_rank = pending.rank();
            (pending.delivered_at_ms, pending.turn) = (now_ms, turn);
            pending.delivery_count = Pending::next_count(pending.delivery_count);
            if let Some(index) = index {
                index.remove(&old_rank);
                index.insert(pending.rank(), id);
            }
        });
    }

    /// What `find` gives for the most idle entry for which it gives anything, and that entry's record.
    /// The others have been deleted from the stream. They leave the index, so as to be passed only once.
    pub(super) fn most_idle<T>(
        &mut self,
        find: impl Fn(StreamId) -> Option<T>,
    ) -> Option<(T, &Pending)> {
        let Self { by_id, by_idleness, .. } = self;
        let build = || by_id.iter().map(|(&id, pending)| (pending.rank(), id)).collect();
        let index = by_idleness.get_or_insert_with(build);
        loop {
            let first = index.first_entry()?;
            if let Some(found) = find(*first.get()) {
                return Some((found, &by_id[first.get()]));
            }
            first.remove();
        }
    }

    /// To be called when deleted entries may be added again.
    pub(super) fn drop_index(&mut self) {
        self.by_idleness = None;
    }

    /// About how many bytes the index of idleness holds.
    pub(super) fn index_bytes(&self) -> usize {
        self.by_idleness.as_ref().map_or(0, |index| index.len() * 2 * size_of::<(Rank, StreamId)>())
    }
}

impl Deref for PendingList {
    type Target = BTreeMap<StreamId, Pending>;

    fn deref(&self) -> &Self::Target {
        &self.by_id
    }
}

/// Puts released entries in the order in which they were released.
pub(super) fn in_turn(mut released: Vec<(StreamId, Pending)>) -> Vec<(StreamId, Pending)> {
    released.sort_unstable_by_key(|(_, pending)| pending.turn);
    released
}
