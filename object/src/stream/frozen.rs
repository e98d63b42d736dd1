//! A frozen stream. Its counters, groups and consumers are copied, and the maps under them frozen.

use std::io;
use std::sync::Arc;

use super::block::Block;
use super::id_map::FrozenMap;
use super::{
    Consumer, Counters, Entry, Group, Pending, ProducerCounters, Receipt, SavedProducers, Stream,
    StreamId, Window, pending,
};
use crate::Release;
use crate::frozen::Meter;

/// A [frozen](crate::frozen) stream. Each of its `try_for_each` methods, and those of its groups
/// and consumers, uses up what it visits. They fail as `visit` does, or if the stream has been
/// frozen again.
#[non_exhaustive]
pub struct FrozenStream {
    blocks: FrozenMap<Block>,
    /// The stream's counters.
    pub counters: Counters,
    /// Its groups, in the order of their names.
    pub groups: Vec<FrozenGroup>,
    /// The window of its idempotent producers.
    pub window: Window,
    /// The oldest release of Redis that can hold it.
    pub needs: Release,
    producers: Option<(ProducerCounters, FrozenMap<Receipt>)>,
}

/// A group of a [`FrozenStream`].
#[non_exhaustive]
pub struct FrozenGroup {
    pending: FrozenMap<Pending>,
    /// The released ones among those that have been visited.
    released: Vec<(StreamId, Pending)>,
    /// The group's name.
    pub name: Box<[u8]>,
    /// The id of the last entry delivered.
    pub last_id: StreamId,
    /// How many entries the stream had been given up to that one, if known.
    pub entries_read: Option<u64>,
    /// The consumers, in the order of their names.
    pub consumers: Vec<FrozenConsumer>,
}

/// A consumer of a [`FrozenGroup`].
#[non_exhaustive]
pub struct FrozenConsumer {
    pending: FrozenMap<()>,
    /// The consumer's name.
    pub name: Arc<[u8]>,
    /// When it last tried to read or claim.
    pub seen_at_ms: i64,
    /// When it was last given an entry.
    pub active_at_ms: Option<i64>,
}

impl Stream {
    pub(crate) fn freeze(&mut self, meter: &Meter) -> FrozenStream {
        let groups = self.0.groups.iter_mut().map(|(name, group)| group.freeze(name, meter));
        let groups = groups.collect();
        FrozenStream {
            counters: self.counters(),
            blocks: self.0.entries.blocks.freeze(meter),
            groups,
            window: self.window(),
            needs: self.needs(),
            producers: self
                .0
                .producers
                .as_mut()
                .map(|it| (it.counters(), it.receipts.freeze(meter))),
        }
    }
}

impl Group {
    fn freeze(&mut self, name: &[u8], meter: &Meter) -> FrozenGroup {
        let freeze = |consumer: &mut Consumer| FrozenConsumer {
            pending: consumer.pending.freeze(meter),
            name: consumer.name[..].into(),
            seen_at_ms: consumer.seen_at_ms,
            active_at_ms: consumer.active_at_ms,
        };
        FrozenGroup {
            pending: self.pending.by_id.freeze(meter),
            released: Vec::new(),
            name: name.into(),
            last_id: self.last_id,
            entries_read: self.entries_read,
            consumers: self.consumers.values_mut().map(freeze).collect(),
        }
    }
}

impl FrozenStream {
    /// The number of blocks.
    pub fn block_count(&self) -> usize {
        self.blocks.len
    }

    /// Visits the master id and the listpack of each block, as a dump holds them.
    pub fn try_for_each_block(
        &mut self,
        mut visit: impl FnMut(StreamId, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        self.blocks.try_for_each(|master, block| visit(master, block.listpack().as_bytes()))
    }

    /// Visits each entry, in order.
    pub fn try_for_each(
        &mut self,
        mut visit: impl FnMut(Entry<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.blocks.try_for_each(|master, block| block.records(master).try_for_each(&mut visit))
    }

    /// Takes what [`Stream::saved_producers`] would have given.
    pub fn take_producers(&mut self) -> io::Result<Option<SavedProducers>> {
        let Some((counters, mut frozen)) = self.producers.take() else { return Ok(None) };
        let mut receipts = Vec::with_capacity(frozen.len);
        frozen.try_for_each(|_, receipt| {
            receipts.push(receipt.clone());
            Ok(())
        })?;
        Ok(Some(SavedProducers::new(counters, receipts)))
    }
}

impl FrozenGroup {
    /// The number of pending entries.
    pub fn pending_count(&self) -> usize {
        self.pending.len
    }

    /// Visits each pending entry, in order.
    pub fn try_for_each_pending(
        &mut self,
        mut visit: impl FnMut(StreamId, &Pending) -> io::Result<()>,
    ) -> io::Result<()> {
        self.pending.try_for_each(|id, pending| {
            if pending.is_released() {
                self.released.push((id, pending.clone()));
            }
            visit(id, pending)
        })
    }

    /// Takes what [`Group::released`] would have given, once the pending entries have been visited.
    pub fn take_released(&mut self) -> Vec<(StreamId, Pending)> {
        pending::in_turn(std::mem::take(&mut self.released))
    }
}

impl FrozenConsumer {
    /// The number of its pending entries.
    pub fn pending_count(&self) -> usize {
        self.pending.len
    }

    /// Visits the id of each, in order.
    pub fn try_for_each_pending(
        &mut self,
        mut visit: impl FnMut(StreamId) -> io::Result<()>,
    ) -> io::Result<()> {
        self.pending.try_for_each(|id, ()| visit(id))
    }
}
