//! Writes lengths, strings and values through a buffer, and keeps the checksum.

use std::io::{self, Write};

use object::stream::{Counters, Group, Pending, SavedProducers, StreamId, Window};
use object::{ByType, Hash, Item, ListNode, Stream, ValueRef, lzf, number};

use crate::Compression;
use crate::format::{Layout, NODE_PACKED, NODE_PLAIN, new_checksum, prefix};

/// Small enough to stay in the processor's cache between the copy, the checksum and the write.
const BUFFER_LEN: usize = 256 << 10;

/// Compressing a string this short cannot pay for the two lengths that it needs.
const UNCOMPRESSED_LEN_MAX: usize = 20;

pub(crate) struct Output<W> {
    sink: W,
    buffer: Vec<u8>,
    checksum: crc_fast::Digest,
    pub(crate) compression: Compression,
    compressor: Option<lzf::Compressor>,
    compressed: Vec<u8>,
}

/// The layout in which `value` is written, which follows its encoding in memory.
#[inline]
pub(crate) fn layout_of(value: ValueRef<'_>) -> Layout {
    match value.by_type() {
        ByType::String(_) => Layout::String,
        ByType::List(_) => Layout::ListOfNodes,
        ByType::Set(set) if set.as_intset().is_some() => Layout::SetIntset,
        ByType::Set(set) if set.as_listpack().is_some() => Layout::SetListpack,
        ByType::Set(_) => Layout::SetMembers,
        ByType::Hash(hash) if hash.first_deadline_ms().is_some() => Layout::TimedHashFields,
        ByType::Hash(hash) if hash.is_small() => Layout::HashListpack,
        ByType::Hash(_) => Layout::HashFields,
        ByType::SortedSet(set) if set.as_listpack().is_some() => Layout::SortedSetListpack,
        ByType::SortedSet(_) => Layout::SortedSetMembers,
        ByType::Stream(stream) => Layout::of_stream(stream.needs()),
        ByType::Module(value) => Layout::of_module(value.module_type()),
    }
}

impl<W: Write> Output<W> {
    pub(crate) fn new(sink: W, compression: Compression) -> Self {
        let (buffer, compressed, checksum) = (Vec::new(), Vec::new(), new_checksum());
        Self { sink, buffer, checksum, compression, compressor: None, compressed }
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.checksum.update(&self.buffer);
        self.sink.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    /// Ends with the checksum of everything written, or with zero, which stands for none.
    pub(crate) fn finish(mut self, with_checksum: bool) -> io::Result<W> {
        self.checksum.update(&self.buffer);
        let checksum = if with_checksum { self.checksum.finalize() } else { 0 };
        self.small(checksum.to_le_bytes());
        self.sink.write_all(&self.buffer)?;
        self.sink.flush()?;
        Ok(self.sink)
    }

    /// Buffers a few bytes. It never flushes and so cannot fail: the next string does that.
    #[inline]
    pub(crate) fn small<const LEN: usize>(&mut self, bytes: [u8; LEN]) {
        self.buffer.extend_from_slice(&bytes);
    }

    #[inline]
    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.buffer.len() + bytes.len() > BUFFER_LEN {
            self.flush()?;
            if bytes.len() > BUFFER_LEN {
                self.checksum.update(bytes);
                return self.sink.write_all(bytes);
            }
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    #[inline]
    pub(crate) fn length(&mut self, len: u64) {
        if len < 1 << 6 {
            self.small([len as u8]);
        } else if len < 1 << 14 {
            self.small((len as u16 | 1 << 14).to_be_bytes());
        } else if let Ok(len) = u32::try_from(len) {
            self.small([prefix::LENGTH_32]);
            self.small(len.to_be_bytes());
        } else {
            self.small([prefix::LENGTH_64]);
            self.small(len.to_be_bytes());
        }
    }

    #[inline]
    pub(crate) fn string(&mut self, text: &[u8]) -> io::Result<()> {
        if text.len() <= "-2147483648".len()
            && let Some(integer) = number::parse_integer(text).and_then(|int| int.try_into().ok())
        {
            return self.integer(integer);
        }
        if self.compression == Compression::Lzf
            && text.len() > UNCOMPRESSED_LEN_MAX
            && self.try_compressed(text)?
        {
            return Ok(());
        }
        self.length(text.len() as u64);
        self.bytes(text)
    }

    fn integer(&mut self, integer: i32) -> io::Result<()> {
        let [a, b, c, d] = integer.to_le_bytes();
        if i8::try_from(integer).is_ok() {
            self.bytes(&[prefix::INT_8, a])
        } else if i16::try_from(integer).is_ok() {
            self.bytes(&[prefix::INT_16, a, b])
        } else {
            self.bytes(&[prefix::INT_32, a, b, c, d])
        }
    }

    /// Writes `text` compressed if that saves at least four bytes, and says whether it did.
    #[doc(alias = "rdbSaveLzfStringObject")]
    fn try_compressed(&mut self, text: &[u8]) -> io::Result<bool> {
        let (mut room, room_len) = (std::mem::take(&mut self.compressed), text.len() - 4);
        if room.len() < room_len {
            room = vec![0; room_len];
        }
        let len = self.compressor.get_or_insert_default().compress(text, &mut room[..room_len]);
        if let Some(len) = len {
            self.compressed_string(&room[..len], text.len())?;
        }
        self.compressed = room;
        Ok(len.is_some())
    }

    fn compressed_string(&mut self, compressed: &[u8], expanded_len: usize) -> io::Result<()> {
        self.compressed_header(compressed.len(), expanded_len);
        self.bytes(compressed)
    }

    pub(crate) fn compressed_header(&mut self, compressed_len: usize, expanded_len: usize) {
        self.small([prefix::LZF]);
        self.length(compressed_len as u64);
        self.length(expanded_len as u64);
    }

    #[inline]
    fn item(&mut self, item: Item<'_>) -> io::Result<()> {
        match item {
            Item::Bytes(text) => self.string(text),
            Item::Int(integer) => match integer.try_into() {
                Ok(small) => self.integer(small),
                Err(_) => self.string(&item.text()),
            },
        }
    }

    /// Writes `value` in the layout that [`layout_of`] names.
    #[inline]
    pub(crate) fn value(&mut self, value: ValueRef<'_>) -> io::Result<()> {
        match value.by_type() {
            ByType::String(string) => self.item(string.item()),
            ByType::List(list) => self.counted(list.node_count(), list.nodes(), Self::list_node),
            ByType::Set(set) => match (set.as_intset(), set.as_listpack()) {
                (Some(packed), _) => self.string(packed.as_bytes()),
                (_, Some(packed)) => self.string(packed.as_bytes()),
                _ => self.counted(set.len(), set.iter(), Self::item),
            },
            ByType::Hash(hash) => match hash.first_deadline_ms() {
                Some(first_ms) => self.timed_hash(hash, first_ms),
                None if let Some(packed) = hash.to_listpack() => self.string(packed.as_bytes()),
                None => self.counted(hash.len(), hash.iter(), |output, (field, value)| {
                    output.item(field)?;
                    output.item(value)
                }),
            },
            ByType::SortedSet(set) => match set.as_listpack() {
                Some(packed) => self.string(packed.as_bytes()),
                // From the top down, as Redis does: its loader then always inserts at the head.
                None => self.counted(set.len(), set.iter().rev(), |output, (member, score)| {
                    output.item(member)?;
                    output.bytes(&score.to_le_bytes())
                }),
            },
            ByType::Stream(stream) => self.stream(stream),
            ByType::Module(value) => {
                self.module_value(value.module_type(), |saver| value.save(saver))
            }
        }
    }

    fn counted<T>(
        &mut self,
        count: usize,
        mut elements: impl Iterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> io::Result<()>,
    ) -> io::Result<()> {
        self.length(count as u64);
        elements.try_for_each(|element| write(self, element))
    }

    fn timed_hash(&mut self, hash: &Hash, first_ms: i64) -> io::Result<()> {
        self.small(first_ms.to_le_bytes());
        self.counted(hash.len(), hash.iter(), |output, (field, value)| {
            output.field_deadline(hash.deadline_ms(&field.text()), first_ms);
            output.item(field)?;
            output.item(value)
        })
    }

    pub(crate) fn field_deadline(&mut self, deadline_ms: Option<i64>, first_ms: i64) {
        self.length(deadline_ms.map_or(0, |time| time.abs_diff(first_ms) + 1));
    }

    pub(crate) fn list_node(&mut self, node: ListNode<'_>) -> io::Result<()> {
        self.length(if node.is_plain { NODE_PLAIN } else { NODE_PACKED });
        match node.expanded_size {
            Some(expanded_len) => self.compressed_string(node.bytes, expanded_len),
            None => self.string(node.bytes),
        }
    }

    fn stream_id(&mut self, id: StreamId) {
        self.length(id.ms);
        self.length(id.seq);
    }

    fn stream(&mut self, stream: &Stream) -> io::Result<()> {
        self.counted(stream.blocks().len(), stream.blocks(), |output, (master, block)| {
            output.stream_block(master, block.as_bytes())
        })?;
        self.stream_counters(stream.counters());
        let layout = Layout::of_stream(stream.needs());
        self.counted(stream.groups().len(), stream.groups(), |output, (name, group)| {
            output.group(name, group)?;
            output.released(layout, &group.released())
        })?;
        self.producers(layout, stream.window(), stream.saved_producers())
    }

    fn group(&mut self, name: &[u8], group: &Group) -> io::Result<()> {
        self.group_header(name, group.last_id(), group.entries_read())?;
        self.counted(group.pending().len(), group.pending(), |output, (id, pending)| {
            output.pending_entry(id, pending)
        })?;
        self.counted(group.consumers().len(), group.consumers(), |output, consumer| {
            let ids = consumer.pending_ids();
            output.consumer_header(
                consumer.name(),
                consumer.seen_at_ms(),
                consumer.active_at_ms(),
            )?;
            output.counted(ids.len(), ids, |output, id| output.bytes(&id.to_be_bytes()))
        })
    }

    /// Ends a group with its released entries, if `layout` has a place for them.
    pub(crate) fn released(
        &mut self,
        layout: Layout,
        released: &[(StreamId, Pending)],
    ) -> io::Result<()> {
        if !layout.is_at_least(Layout::Stream5) {
            return Ok(());
        }
        self.counted(released.len(), released.iter(), |output, (id, _)| {
            output.bytes(&id.to_be_bytes())
        })
    }

    /// Ends a stream with its idempotent producers, if `layout` has a place for them.
    pub(crate) fn producers(
        &mut self,
        layout: Layout,
        window: Window,
        producers: Option<SavedProducers>,
    ) -> io::Result<()> {
        if !layout.is_at_least(Layout::Stream4) {
            return Ok(());
        }
        let (counters, receipts) =
            producers.map(|it| (it.counters, it.receipts)).unwrap_or_default();
        self.length(window.duration_seconds());
        self.length(window.size());
        let by_producer = receipts.chunk_by(|one, next| one.producer() == next.producer());
        self.counted(counters.producers, by_producer, |output, receipts| {
            output.string(receipts[0].producer())?;
            output.counted(receipts.len(), receipts.iter(), |output, receipt| {
                output.string(receipt.iid())?;
                output.stream_id(receipt.id());
                Ok(())
            })
        })?;
        self.length(counters.added);
        self.length(counters.duplicates);
        Ok(())
    }

    pub(crate) fn stream_block(&mut self, master: StreamId, listpack: &[u8]) -> io::Result<()> {
        self.string(&master.to_be_bytes())?;
        self.string(listpack)
    }

    pub(crate) fn stream_counters(&mut self, counters: Counters) {
        self.length(counters.len as u64);
        for id in [counters.last_id, counters.first_id, counters.max_deleted_id] {
            self.stream_id(id);
        }
        self.length(counters.entries_added);
    }

    pub(crate) fn group_header(
        &mut self,
        name: &[u8],
        last_id: StreamId,
        entries_read: Option<u64>,
    ) -> io::Result<()> {
        self.string(name)?;
        self.stream_id(last_id);
        self.length(entries_read.unwrap_or(u64::MAX));
        Ok(())
    }

    pub(crate) fn pending_entry(&mut self, id: StreamId, pending: &Pending) -> io::Result<()> {
        self.bytes(&id.to_be_bytes())?;
        self.small(pending.delivered_at_ms().to_le_bytes());
        self.length(pending.delivery_count());
        Ok(())
    }

    pub(crate) fn consumer_header(
        &mut self,
        name: &[u8],
        seen_at_ms: i64,
        active_at_ms: Option<i64>,
    ) -> io::Result<()> {
        self.string(name)?;
        self.small(seen_at_ms.to_le_bytes());
        self.small(active_at_ms.unwrap_or(-1).to_le_bytes());
        Ok(())
    }
}
