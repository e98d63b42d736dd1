//! Writes a frozen value, a piece at a time, in the layout that the same value has when it is whole.

use std::io::{self, Write};

use object::frozen::{Frozen, FrozenGroup, FrozenHash, FrozenStr, FrozenStream};
use object::{ByType, lzf};

use crate::Compression;
use crate::format::Layout;
use crate::output::Output;

/// A string up to this long is gathered, and then written like any other.
const GATHERED_LEN_MAX: usize = 1 << 20;
/// A longer one is not compressed if this much of it has not become shorter.
const TRIAL_LEN: usize = 4 << 20;

pub(crate) fn layout_of(value: &Frozen) -> Layout {
    if let Frozen::Hash(hash) = value
        && hash.first_deadline_ms().is_some()
    {
        return Layout::TimedHashFields;
    }
    if let Frozen::Stream(stream) = value {
        return Layout::of_stream(stream.needs);
    }
    match value.kind().by_type() {
        ByType::String(()) => Layout::String,
        ByType::List(()) => Layout::ListOfNodes,
        ByType::Set(()) => Layout::SetMembers,
        ByType::Hash(()) => Layout::HashFields,
        ByType::SortedSet(()) => Layout::SortedSetMembers,
        ByType::Stream(()) => Layout::Stream3,
        ByType::Module(module_type) => Layout::of_module(module_type),
    }
}

/// Compresses the pieces of one string. LZF has no header, so their results join up to one.
struct PieceCompressor {
    compressor: lzf::Compressor,
    room: Vec<u8>,
}

impl PieceCompressor {
    fn new() -> Self {
        Self { compressor: lzf::Compressor::new(), room: Vec::new() }
    }

    fn compress(&mut self, piece: &[u8]) -> &[u8] {
        self.room.resize(2 * piece.len() + 64, 0);
        let len = self.compressor.compress(piece, &mut self.room);
        &self.room[..len.expect("LZF adds one byte to 32 at most")]
    }
}

/// The length of `string` when it is compressed, if that is worth it.
fn compressed_len(string: &FrozenStr) -> io::Result<Option<usize>> {
    let (mut compressor, mut read_len, mut len) = (PieceCompressor::new(), 0, 0);
    for piece in string.pieces() {
        let piece = piece?;
        read_len += piece.len();
        len += compressor.compress(&piece).len();
        if read_len >= TRIAL_LEN && len >= read_len {
            break;
        }
    }
    Ok((len < read_len).then_some(len))
}

impl<W: Write> Output<W> {
    /// Writes `value` in the layout that [`layout_of`] names.
    pub(crate) fn frozen(&mut self, value: Frozen) -> io::Result<()> {
        match value.by_type() {
            ByType::String(string) => self.frozen_string(&string),
            ByType::List(list) => {
                self.length(list.node_count() as u64);
                list.try_for_each_node(|node| self.list_node(node))
            }
            ByType::Set(set) => {
                self.length(set.member_count() as u64);
                set.try_for_each(|member| self.string(member))
            }
            ByType::Hash(hash) => self.frozen_hash(hash),
            ByType::SortedSet(set) => {
                self.length(set.member_count() as u64);
                set.try_for_each(|member, score| {
                    self.string(member)?;
                    self.bytes(&score.to_le_bytes())
                })
            }
            ByType::Stream(stream) => self.frozen_stream(stream),
            ByType::Module(value) => {
                self.module_value(value.module_type(), |saver| value.save(saver))
            }
        }
    }

    /// The compressed length comes first. To hold no more than a piece of a huge string, it is
    /// compressed twice: to measure, and to write.
    fn frozen_string(&mut self, string: &FrozenStr) -> io::Result<()> {
        let len = string.byte_count();
        if self.compression == Compression::Lzf {
            if len <= GATHERED_LEN_MAX {
                let mut pieces = string.pieces();
                let mut whole = pieces.next().transpose()?.unwrap_or_default();
                for piece in pieces {
                    whole.extend(piece?);
                }
                return self.string(&whole);
            }
            if let Some(compressed_len) = compressed_len(string)? {
                self.compressed_header(compressed_len, len);
                let mut compressor = PieceCompressor::new();
                return string.pieces().try_for_each(|it| self.bytes(compressor.compress(&it?)));
            }
        }
        self.length(len as u64);
        string.pieces().try_for_each(|piece| self.bytes(&piece?))
    }

    fn frozen_hash(&mut self, hash: FrozenHash) -> io::Result<()> {
        let first_ms = hash.first_deadline_ms();
        if let Some(first_ms) = first_ms {
            self.small(first_ms.to_le_bytes());
        }
        self.length(hash.field_count() as u64);
        hash.try_for_each(|field, value, deadline_ms| {
            if let Some(first_ms) = first_ms {
                self.field_deadline(deadline_ms, first_ms);
            }
            self.string(field)?;
            self.string(value)
        })
    }

    fn frozen_stream(&mut self, mut stream: FrozenStream) -> io::Result<()> {
        self.length(stream.block_count() as u64);
        stream.try_for_each_block(|master, listpack| self.stream_block(master, listpack))?;
        self.stream_counters(stream.counters);
        self.length(stream.groups.len() as u64);
        let layout = Layout::of_stream(stream.needs);
        stream.groups.drain(..).try_for_each(|group| self.frozen_group(group, layout))?;
        self.producers(layout, stream.window, stream.take_producers()?)
    }

    fn frozen_group(&mut self, mut group: FrozenGroup, layout: Layout) -> io::Result<()> {
        self.group_header(&group.name, group.last_id, group.entries_read)?;
        self.length(group.pending_count() as u64);
        group.try_for_each_pending(|id, pending| self.pending_entry(id, pending))?;
        self.length(group.consumers.len() as u64);
        for mut consumer in group.consumers.drain(..) {
            self.consumer_header(&consumer.name, consumer.seen_at_ms, consumer.active_at_ms)?;
            self.length(consumer.pending_count() as u64);
            consumer.try_for_each_pending(|id| self.bytes(&id.to_be_bytes()))?;
        }
        self.released(layout, &group.take_released())
    }
}
