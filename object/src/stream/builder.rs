//! Rebuilding a stream from the parts that a dump holds, none of which are trusted.

use std::collections::BTreeMap;

use ziplist::Listpack;

use super::block::Block;
use super::id_map::IdMap;
use super::name::Name;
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
    /// An entry is listed as released that is not pending, has a consumer, or is listed twice.
    #[error("the released entry {0} is not pending, or has a consumer")]
    UnknownReleased(StreamId),
    /// The window of idempotent producers is too long, too big or empty.
    #[error("the window of a stream's producers is out of range")]
    BadWindow,
    /// A producer's name or an idempotent id is empty, or a producer has the same id twice.
    #[error("a producer has an empty name, or an idempotent id that is empty or repeated")]
    BadReceipt,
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
/// consumers and the released entries.
#[derive(Debug)]
pub struct GroupBuilder {
    group: Group,
    /// Records that wait for a consumer to own them.
    unowned: BTreeMap<StreamId, Pending>,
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
        let turn = self.group.pending.take_turn();
        let pending = Pending { consumer: None, delivered_at_ms, delivery_count, turn };
        match self.unowned.insert(id, pending) {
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
        let (name, mut pending) = (Name::from(name), IdMap::default());
        for id in ids {
            let unowned = self.unowned.remove(&id).ok_or(InvalidStream::UnknownPending(id))?;
            self.group.pending.insert(id, Pending { consumer: Some(name.clone()), ..unowned });
            pending.insert(id, ());
        }
        self.group
            .consumers
            .insert(name.clone(), Consumer { name, seen_at_ms, active_at_ms, pending });
        Ok(())
    }

    /// Says that a pending entry is released. They come in the order in which they were released.
    ///
    /// # Errors
    /// If the entry is not pending, has a consumer, or is released already.
    pub fn push_released(&mut self, id: StreamId) -> Result<(), InvalidStream> {
        let unowned = self.unowned.remove(&id).ok_or(InvalidStream::UnknownReleased(id))?;
        self.group.release(id, unowned.delivery_count);
        Ok(())
    }

    /// Adds the group to `stream`.
    ///
    /// # Errors
    /// If the name is taken, or a pending entry has no consumer and is not released.
    pub fn finish(self, name: &[u8], stream: &mut Stream) -> Result<(), InvalidStream> {
        if let Some((&id, _)) = self.unowned.first_key_value() {
            return Err(InvalidStream::UnownedPending(id));
        }
        stream.insert_group(name, self.group).then_some(()).ok_or(InvalidStream::DuplicateGroup)
    }
}

impl Stream {
    /// Adds a receipt as a dump holds it, after the stream has been given its window.
    ///
    /// # Errors
    /// If the name or the idempotent id is empty, or the producer has that id already.
    pub fn push_receipt(
        &mut self,
        producer: &[u8],
        iid: &[u8],
        id: StreamId,
    ) -> Result<(), InvalidStream> {
        if producer.is_empty() || iid.is_empty() || self.receipt(producer, iid).is_some() {
            return Err(InvalidStream::BadReceipt);
        }
        self.add_receipt(producer, iid, id);
        Ok(())
    }
}
