//! Idempotent producers: the messages that each has sent lately, so that a repeat adds no entry.
//!
//! A producer gives each message an *idempotent id*, or iid. The stream keeps a *receipt* with the
//! id of the entry that the message became. A receipt goes when it is older than the stream's
//! [`Window`], or when its producer has too many newer ones.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::id_map::{IdMap, Stored};
use super::name::Name;
use super::{Stream, StreamId};
use crate::Limits;
use crate::frozen::freezable::Contents;

/// For how long a stream remembers a producer's messages, and how many of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Window {
    duration_seconds: u32,
    size: u16,
}

impl Window {
    /// The durations that a window may have.
    pub const DURATIONS_SECONDS: RangeInclusive<u64> = 1..=86_400;
    /// The sizes that it may have.
    pub const SIZES: RangeInclusive<u64> = 1..=10_000;

    /// A window, if both numbers are in range.
    pub fn new(duration_seconds: u64, size: u64) -> Option<Self> {
        let fits =
            Self::DURATIONS_SECONDS.contains(&duration_seconds) && Self::SIZES.contains(&size);
        fits.then_some(Self { duration_seconds: duration_seconds as u32, size: size as u16 })
    }

    /// How long a message is remembered, from the time in its entry's id.
    pub fn duration_seconds(self) -> u64 {
        self.duration_seconds.into()
    }

    /// How many messages of each producer are remembered.
    pub fn size(self) -> u64 {
        self.size.into()
    }
}

/// Redis's default: 100 seconds and 100 messages.
impl Default for Window {
    fn default() -> Self {
        Self { duration_seconds: 100, size: 100 }
    }
}

/// The record that a producer's message became an entry.
#[derive(Debug, Clone, Eq)]
pub struct Receipt {
    producer: Name,
    iid: Arc<[u8]>,
    id: StreamId,
    /// It rises with each receipt of the stream.
    turn: u64,
}

/// A copy has other turns.
impl PartialEq for Receipt {
    fn eq(&self, other: &Self) -> bool {
        self.producer == other.producer && self.iid == other.iid && self.id == other.id
    }
}

impl Receipt {
    /// The producer's name.
    pub fn producer(&self) -> &[u8] {
        &self.producer
    }

    /// The idempotent id that it gave the message.
    pub fn iid(&self) -> &[u8] {
        &self.iid
    }

    /// The entry's id. The entry may have been deleted since.
    pub fn id(&self) -> StreamId {
        self.id
    }

    /// Its place in the order of expiry.
    fn place(&self) -> StreamId {
        StreamId::new(self.id.ms, self.turn)
    }
}

impl Stored for Receipt {
    /// Its iid, and its share of its [`Producer`].
    fn heap_bytes(&self) -> usize {
        self.iid.len() + 16 + 2 * size_of::<(Arc<[u8]>, StreamId)>() + size_of::<StreamId>()
    }
}

/// What `XINFO STREAM` tells of a stream's producers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct ProducerCounters {
    /// How many producers have a receipt.
    pub producers: usize,
    /// How many receipts they have.
    pub receipts: usize,
    /// How many receipts have ever been added.
    pub added: u64,
    /// How many repeated messages have ever been noticed.
    pub duplicates: u64,
}

/// All that is saved of a stream's producers.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SavedProducers {
    /// The counters.
    pub counters: ProducerCounters,
    /// The receipts, by the names of their producers, and those of one producer oldest first.
    pub receipts: Vec<Receipt>,
}

impl SavedProducers {
    pub(super) fn new(counters: ProducerCounters, mut receipts: Vec<Receipt>) -> Self {
        receipts.sort_unstable_by(|a, b| a.producer.cmp(&b.producer).then(a.turn.cmp(&b.turn)));
        Self { counters, receipts }
    }
}

/// The places of one producer's receipts. It has at least one.
#[derive(Clone, Default)]
struct Producer {
    by_iid: BTreeMap<Arc<[u8]>, StreamId>,
    oldest_first: VecDeque<StreamId>,
}

/// A producer without its receipts: its share of the map of producers, and its first B-tree node.
const PRODUCER_BYTES: usize = 600;

#[derive(Clone, Default)]
pub(super) struct Producers {
    /// By their places.
    pub(super) receipts: IdMap<Receipt>,
    by_name: BTreeMap<Name, Producer>,
    name_bytes: usize,
    next_turn: u64,
    added: u64,
    duplicates: u64,
}

impl Producers {
    fn place_of(&self, producer: &[u8], iid: &[u8]) -> Option<StreamId> {
        self.by_name.get(producer)?.by_iid.get(iid).copied()
    }

    fn insert(&mut self, producer: &[u8], iid: &[u8], id: StreamId, window: Window) {
        if let Some(old) = self.place_of(producer, iid) {
            self.remove(old);
        }
        let name = match self.by_name.get_key_value(producer) {
            Some((name, _)) => name.clone(),
            None => {
                self.name_bytes += producer.len();
                producer.into()
            }
        };
        self.next_turn += 1;
        let receipt = Receipt { producer: name.clone(), iid: iid.into(), id, turn: self.next_turn };
        let Producer { by_iid, oldest_first } = self.by_name.entry(name).or_default();
        by_iid.insert(receipt.iid.clone(), receipt.place());
        oldest_first.push_back(receipt.place());
        self.receipts.insert(receipt.place(), receipt);
        self.added = self.added.saturating_add(1);
        if oldest_first.len() > window.size.into() {
            let oldest = oldest_first[0];
            self.remove(oldest);
        }
    }

    fn remove(&mut self, place: StreamId) {
        let receipt = self.receipts.take(place).expect("a place has a receipt");
        let producer = self.by_name.get_mut(&receipt.producer).expect("a receipt has a producer");
        producer.by_iid.remove(&receipt.iid);
        let position = producer.oldest_first.binary_search_by_key(&receipt.turn, |place| place.seq);
        producer.oldest_first.remove(position.expect("turns rise"));
        if producer.oldest_first.is_empty() {
            self.by_name.remove(&receipt.producer);
            self.name_bytes -= receipt.producer.len();
        }
    }

    pub(super) fn counters(&self) -> ProducerCounters {
        let (producers, receipts) = (self.by_name.len(), self.receipts.len());
        ProducerCounters { producers, receipts, added: self.added, duplicates: self.duplicates }
    }

    pub(super) fn memory_usage(&self) -> usize {
        let producers = self.by_name.len() * PRODUCER_BYTES + self.name_bytes;
        size_of::<Self>() + self.receipts.0.held_bytes() + producers
    }
}

impl Stream {
    /// The window of its idempotent producers.
    pub fn window(&self) -> Window {
        self.0.window.unwrap_or_default()
    }

    /// Gives the stream the window of `limits`, unless it has one. Such a window is saved only with
    /// something else that Redis 7.2 cannot hold.
    pub fn inherit_window(&mut self, limits: &Limits) {
        self.0.window.get_or_insert(limits.stream_window);
    }

    /// Gives the stream a window of its own. If that differs from the one that it had, all receipts
    /// go. Returns whether anything has changed.
    pub fn set_window(&mut self, window: Window) -> bool {
        let (was_own, differs) = (self.0.producers.is_some(), self.window() != window);
        self.0.window = Some(window);
        let producers = self.producers_mut();
        if differs {
            let (added, duplicates) = (producers.added, producers.duplicates);
            *producers = Producers { added, duplicates, ..Producers::default() };
        }
        differs || !was_own
    }

    /// The id of the entry that this message of this producer became, if it is remembered.
    pub fn receipt(&self, producer: &[u8], iid: &[u8]) -> Option<StreamId> {
        let producers = self.0.producers.as_ref()?;
        Some(producers.receipts[&producers.place_of(producer, iid)?].id)
    }

    /// Remembers that a message became the entry `id`, in place of any receipt that it has.
    pub fn add_receipt(&mut self, producer: &[u8], iid: &[u8], id: StreamId) {
        let window = self.window();
        self.producers_mut().insert(producer, iid, id, window);
    }

    /// Counts a message that came again.
    pub fn count_duplicate(&mut self) {
        let producers = self.producers_mut();
        producers.duplicates = producers.duplicates.saturating_add(1);
    }

    /// Sets how many receipts have ever been added, and how many duplicates noticed.
    pub fn set_producer_totals(&mut self, added: u64, duplicates: u64) {
        if self.0.producers.is_some() || added > 0 || duplicates > 0 {
            let producers = self.producers_mut();
            (producers.added, producers.duplicates) = (added, duplicates);
        }
    }

    /// The counters of its producers.
    pub fn producer_counters(&self) -> ProducerCounters {
        self.0.producers.as_deref().map(Producers::counters).unwrap_or_default()
    }

    /// A copy of what is saved of its producers. `None` if it has never had a producer or a window
    /// of its own.
    pub fn saved_producers(&self) -> Option<SavedProducers> {
        let producers = self.0.producers.as_ref()?;
        Some(SavedProducers::new(
            producers.counters(),
            producers.receipts.values().cloned().collect(),
        ))
    }

    /// When its first receipt expires, in Unix milliseconds.
    #[inline]
    pub fn first_receipt_deadline_ms(&self) -> Option<i64> {
        let (first, _) = self.0.producers.as_ref()?.receipts.first_key_value()?;
        let deadline_ms = first.ms.saturating_add(1000 * self.window().duration_seconds());
        Some(deadline_ms.try_into().unwrap_or(i64::MAX))
    }

    /// Removes up to `most` receipts whose deadlines are not after `now_ms`, and says how many.
    pub fn expire_receipts(&mut self, now_ms: i64, most: usize) -> usize {
        let mut count = 0;
        while count < most && self.first_receipt_deadline_ms().is_some_and(|time| time <= now_ms) {
            let producers = self.producers_mut();
            let first = *producers.receipts.keys().next().expect("it has a deadline");
            producers.remove(first);
            count += 1;
        }
        count
    }

    fn producers_mut(&mut self) -> &mut Producers {
        self.0.window.get_or_insert_default();
        self.0.producers.get_or_insert_default()
    }
}
