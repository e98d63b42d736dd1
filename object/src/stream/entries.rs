//! A stream's entries and counters, without its consumer groups.

use std::ops::Bound;

use super::block::{Block, Entry};
use super::id_map::IdMap;
use super::{AddError, Iter, Keep, NewId, StreamId, Trim};
use crate::Limits;
use crate::packed::PACKED_BYTES_MAX;

#[derive(Clone, Default)]
pub(super) struct Entries {
    /// By master id. Each block has at least one live entry.
    pub(super) blocks: IdMap<Block>,
    pub(super) len: usize,
    /// The first live entry's id, or `0-0`.
    pub(super) first_id: StreamId,
    pub(super) last_id: StreamId,
    pub(super) max_deleted_id: StreamId,
    pub(super) entries_added: u64,
}

impl Entries {
    pub(super) fn range(&self, start: StreamId, end: StreamId) -> Iter<'_> {
        Iter::new(&self.blocks, start, end)
    }

    pub(super) fn after(&self, id: StreamId) -> impl Iterator<Item = Entry<'_>> {
        let start = id.successor().filter(|_| id < self.last_id);
        start.into_iter().flat_map(|start| self.range(start, StreamId::MAX))
    }

    pub(super) fn get(&self, id: StreamId) -> Option<Entry<'_>> {
        self.range(id, id).next()
    }

    fn choose_id(&self, wish: NewId) -> Result<StreamId, AddError> {
        let next = self.last_id.successor().ok_or(AddError::IdsExhausted)?;
        let id = match wish {
            NewId::AtTime(now_ms) => next.max(StreamId::new(now_ms, 0)),
            NewId::InMillisecond(ms) if ms == next.ms => next,
            NewId::InMillisecond(ms) => StreamId::new(ms, 0),
            NewId::Exactly(id) => id,
        };
        if id < next { Err(AddError::IdTooSmall) } else { Ok(id) }
    }

    pub(super) fn add<'a>(
        &mut self,
        wish: NewId,
        fields: impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone,
        limits: &Limits,
    ) -> Result<StreamId, AddError> {
        if fields.len() == 0 {
            return Err(AddError::NoFields);
        }
        let id = self.choose_id(wish)?;
        let bytes: usize = fields.clone().map(|(field, value)| field.len() + value.len()).sum();
        if bytes > PACKED_BYTES_MAX {
            return Err(AddError::TooLarge);
        }
        let master = match self.blocks.last_key_value() {
            Some((&master, last)) if has_room(last, bytes, limits) => master,
            _ => {
                self.blocks.insert(id, Block::new(fields.clone()));
                id
            }
        };
        self.blocks.edit(master, |block| block.append(master, id, fields));
        if self.len == 0 {
            self.first_id = id;
        }
        self.len += 1;
        self.last_id = id;
        self.entries_added = self.entries_added.wrapping_add(1);
        Ok(id)
    }

    pub(super) fn remove(&mut self, id: StreamId) -> bool {
        let Some((&master, block)) = self.blocks.range(..=id).next_back() else { return false };
        let Some(entry) = block.records(master).between(id, id).next() else { return false };
        let position = entry.position;
        if block.counts().0 == 1 {
            self.blocks.remove(master);
        } else {
            self.blocks.edit(master, |block| block.delete(&[position]));
        }
        self.len -= 1;
        self.max_deleted_id = self.max_deleted_id.max(id);
        if id == self.first_id {
            self.find_first_id();
        }
        true
    }

    pub(super) fn trim(&mut self, trim: Trim) -> usize {
        let old_len = self.len;
        while let Some((&master, first)) = self.blocks.first_key_value() {
            let (live, _) = first.counts();
            let goes_whole = self.keeps_none_of(first, master, trim.keep);
            if trim
                .whole_blocks_up_to
                .is_some_and(|most| !goes_whole || old_len - self.len + live > most)
            {
                break;
            }
            if !goes_whole {
                let doomed = doomed_positions(first, master, trim.keep, self.len);
                if doomed.len() < live {
                    if !doomed.is_empty() {
                        self.blocks.edit(master, |block| block.delete(&doomed));
                    }
                    self.len -= doomed.len();
                    break;
                }
            }
            self.blocks.remove(master);
            self.len -= live;
        }
        if self.len < old_len {
            self.find_first_id();
        }
        old_len - self.len
    }

    /// Trims only the entries that `may_go` accepts, which are none above `highest`. As in Redis, it
    /// ends in the first block that a plain trim would not take whole.
    pub(super) fn trim_each(
        &mut self,
        trim: Trim,
        highest: StreamId,
        mut may_go: impl FnMut(StreamId) -> bool,
    ) -> usize {
        let (old_len, mut from) = (self.len, Bound::Unbounded);
        while let Some((&master, block)) =
            self.blocks.range((from, Bound::Included(highest))).next()
        {
            let (live, _) = block.counts();
            if trim.whole_blocks_up_to.is_some_and(|most| old_len - self.len + live > most) {
                break;
            }
            let (goes_on, mut doomed) = (self.keeps_none_of(block, master, trim.keep), Vec::new());
            for entry in block.records(master) {
                let is_kept = match trim.keep {
                    Keep::Newest(len) => self.len - doomed.len() <= len,
                    Keep::From(id) => entry.id() >= id,
                };
                if is_kept {
                    break;
                } else if may_go(entry.id()) {
                    doomed.push(entry.position);
                }
            }
            self.len -= doomed.len();
            if doomed.len() == live {
                self.blocks.remove(master);
            } else if !doomed.is_empty() {
                self.blocks.edit(master, |block| block.delete(&doomed));
            }
            if !goes_on && doomed.len() < live {
                break;
            }
            from = Bound::Excluded(master);
        }
        if self.len < old_len {
            self.find_first_id();
        }
        old_len - self.len
    }

    /// Whether a trim that has come to `block` takes all of it.
    fn keeps_none_of(&self, block: &Block, master: StreamId, keep: Keep) -> bool {
        match keep {
            Keep::Newest(len) => self.len - block.counts().0 >= len,
            Keep::From(id) => block.last_id_added(master) < id,
        }
    }

    pub(super) fn find_first_id(&mut self) {
        let first = self.blocks.first_key_value().and_then(|(&id, block)| block.records(id).next());
        self.first_id = first.map_or(StreamId::MIN, |entry| entry.id());
    }

    /// Whether an entry from `id` on may have been deleted, so that counting from `id` is unsafe.
    /// A deletion before the first entry is like a trim, and leaves no gap.
    pub(super) fn has_gap_from(&self, id: StreamId) -> bool {
        self.len > 0 && self.max_deleted_id >= self.first_id.max(id)
    }

    /// How many entries were ever added up to and including `id`, if the counters can tell.
    pub(super) fn entries_added_through(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 || id == self.last_id || (self.len == 0 && id < self.last_id) {
            return Some(self.entries_added);
        }
        if id > self.first_id || self.has_gap_from(StreamId::MIN) {
            return None;
        }
        let before_first = self.entries_added.wrapping_sub(self.len as u64);
        Some(before_first.wrapping_add((id == self.first_id).into()))
    }
}

fn has_room(block: &Block, bytes: usize, limits: &Limits) -> bool {
    let or_unlimited = |limit| if limit == 0 { usize::MAX } else { limit };
    let (live, deleted) = block.counts();
    block.listpack().size_bytes() + bytes
        < or_unlimited(limits.stream_node_max_bytes).min(PACKED_BYTES_MAX)
        && live + deleted < or_unlimited(limits.stream_node_max_entries)
}

/// The entries that a trim takes from the first block of a stream of `len` entries.
fn doomed_positions(
    block: &Block,
    master: StreamId,
    keep: Keep,
    len: usize,
) -> Vec<ziplist::Position> {
    let (most, below) = match keep {
        Keep::Newest(kept) => (len.saturating_sub(kept), None),
        Keep::From(id) => (usize::MAX, Some(id)),
    };
    let doomed =
        block.records(master).take(most).take_while(|entry| below.is_none_or(|id| entry.id() < id));
    doomed.map(|entry| entry.position).collect()
}
