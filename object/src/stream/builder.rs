//! Rebuilding a stream from the parts that a dump holds, none of which are trusted.

use std::collections::BTreeMap;
use std::sync::Arc;

use ziplist::Listpack;

use super::block::Block;
use super::id_map::IdMap;
use super::{Consumer, Group, Pending, Stream, StreamId};

/// Why some parts do not make a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidStream {
    /// A listpack is not a block of entries.
    #[error("the stream block at {0} is malformed")]
    MalformedBlock(StreamId),
    /// A block does not begin after the entries before it.
    #[error("the stream block at {0} is out of order")]
    BlockOutOfOrder(StreamId),
    /// The recorded length is not the number of entries.
    #[error("the length of a stream is not the number of its entries")]
    WrongLength,
    /// The recorded last id is below an entry's.
    #[error("the last id of a stream is below that of its last entry")]
    WrongLastId,
    /// Two groups have one name.
    #[error("a stream has the same consumer group twice")]
    DuplicateGroup,
    /// Two consumers of a group have one name.
    #[error("a consumer group has the same consumer twice")]
    DuplicateConsumer,
    /// A group lists a pending entry twice.
    #[error("a consumer group has the pending entry {0} twice")]
    DuplicatePending(StreamId),
    /// A consumer lists an entry that its group does not, or that is listed for a consumer already.
    #[error("a consumer has the entry {0}, which is not pending for it in its group")]
    UnknownPending(StreamId),
    /// No consumer lists one of the group's pending entries.
    #[error("the pending entry {0} has no consumer")]
    UnownedPending(StreamId),
}

/// Rebuilds a stream as a dump holds it. It takes the blocks in order, and then the counters.
#[derive(Debug, Default)]
pub struct Builder(Stream);

impl Builder {
    /// A builder without blocks.
    pub fn new() -> Self {
        Self::default()
    }

    /// Checks and adds the next block, as [`Stream::blocks`] gave it.
    ///
    /// # Errors
    /// If the block is malformed, or does not begin after the entries before it.
    pub fn push_block(
        &mut self,
        master: StreamId,
        listpack: Listpack,
    ) -> Result<(), InvalidStream> {
        let entries = &mut self.0.0.entries;
        let block =
            Block::from_untrusted(listpack, master).ok_or(InvalidStream::MalformedBlock(master))?;
        // Redis can trim a block down to deleted entries and keep it.
        let Some(last) = block.records(master).next_back() else { return Ok(()) };
        if entries.len > 0 && master <= entries.last_id {
            return Err(InvalidStream::BlockOutOfOrder(master));
        }
        entries.last_id = last.id();
        entries.len += block.counts().0;
        entries.blocks.insert(master, block);
        Ok(())
    }

    /// The number of entries in the blocks so far.
    pub fn entry_count(&self) -> u64 {
        self.0.len() as u64
    }

    /// The stream, without groups. `history` is the highest deleted id and the number of entries
    /// ever added, which dumps before Redis 7 do not have. The first id is found from the entries.
    ///
    /// # Errors
    /// If `len` or `last_id` contradicts the entries.
    pub fn finish(
        mut self,
        len: u64,
        last_id: StreamId,
        history: Option<(StreamId, u64)>,
    ) -> Result<Stream, InvalidStream> {
        let entries = &mut self.0.0.entries;
        if len != entries.len as u64 {
            return Err(InvalidStream::WrongLength);
        }
        if last_id < entries.last_id {
            return Err(InvalidStream::WrongLastId);
        }
        entries.last_id = last_id;
        (entries.max_deleted_id, entries.entries_added) = history.unwrap_or((StreamId::MIN, len));
        entries.find_first_id();
        Ok(self.0)
    }
}

/// Rebuilds a consumer group as a dump holds it. It takes the pending entries, and then the
/// consumers.
#[derive(Debug)]
pub struct GroupBuilder {
    group: Group,
    /// Delivery times and counts that wait for a consumer to own them.
    unowned: BTreeMap<StreamId, (i64, u64)>,
}

impl GroupBuilder {
    /// Starts a group, as [`Group::new`]. For a dump that does not say how many entries were read,
    /// ask [`Stream::entries_added_through`].
    pub fn new(last_id: StreamId, entries_read: Option<u64>) -> Self {
        Self { group: Group::new(last_id, entries_read), unowned: BTreeMap::new() }
    }

    /// Adds a pending entry.
    ///
    /// # Errors
    /// If the group has that entry already.
    pub fn push_pending(
        &mut self,
        id: StreamId,
        delivered_at_ms: i64,
        delivery_count: u64,
    ) -> Result<(), InvalidStream> {
        match self.unowned.insert(id, (delivered_at_ms, delivery_count)) {
            Some(_) => Err(InvalidStream::DuplicatePending(id)),
            None => Ok(()),
        }
    }

    /// Adds a consumer, who owns the pending entries `ids`.
    ///
    /// # Errors
    /// If the name is taken, or one of `ids` is not pending or has another owner.
    pub fn push_consumer(
        &mut self,
        name: &[u8],
        seen_at_ms: i64,
        active_at_ms: Option<i64>,
        ids: impl IntoIterator<Item = StreamId>,
    ) -> Result<(), InvalidStream> {
        if self.group.consumers.contains_key(name) {
            return Err(InvalidStream::DuplicateConsumer);
        }
        let (name, mut pending) = (Arc::<[u8]>::from(name), IdMap::default());
        for id in ids {
            let (delivered_at_ms, delivery_count) =
                self.unowned.remove(&id).ok_or(InvalidStream::UnknownPending(id))?;
            let consumer = name.clone();
            self.group.pending.insert(id, Pending { consumer, delivered_at_ms, delivery_count });
            pending.insert(id, ());
        }
        self.group
            .consumers
            .insert(name.clone(), Consumer { name, seen_at_ms, active_at_ms, pending });
        Ok(())
    }

    /// Adds the group to `stream`.
    ///
    /// # Errors
    /// If the name is taken, or a pending entry has no consumer.
    pub fn finish(self, name: &[u8], stream: &mut Stream) -> Result<(), InvalidStream> {
        if let Some((&id, _)) = self.unowned.first_key_value() {
            return Err(InvalidStream::UnownedPending(id));
        }
        stream.insert_group(name, self.group).then_some(()).ok_or(InvalidStream::DuplicateGroup)
    }
}
