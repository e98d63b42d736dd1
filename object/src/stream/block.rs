//! A run of entries in one listpack, byte for byte as in a dump.
//!
//! ```text
//! header   live | deleted | n | field 1 ... field n | 0
//! entry    flags | ms | seq | value 1 ... value n | items          if it has the header's fields
//!          flags | ms | seq | m | field, value ... m times | items  otherwise
//! ```
//!
//! `ms` and `seq` are differences from the block's *master id*, the id of the entry that opened it,
//! so they are small numbers. `items` counts the entry's other items, for walking backwards. A
//! deleted entry only gets a flag; its room is freed with the whole block.

use std::fmt;

use ziplist::listpack::Iter;
use ziplist::{Item, Listpack, ListpackView, Position};

use super::StreamId;
use super::id_map::Stored;

const DELETED: i64 = 1;
const SAME_FIELDS: i64 = 2;

#[derive(Clone)]
pub(super) struct Block(Listpack);

impl Stored for Block {
    fn heap_bytes(&self) -> usize {
        self.0.size_bytes()
    }
}

fn next_number(items: &mut Iter) -> Option<i64> {
    items.next()?.to_int()
}

fn next_count(items: &mut Iter) -> Option<usize> {
    next_number(items)?.try_into().ok()
}

/// Passes over `count` items, and returns them.
fn take<'a>(listpack: &'a ListpackView, items: &mut Iter<'a>, count: usize) -> Option<Iter<'a>> {
    let start = items.front_position();
    (0..count).try_for_each(|_| items.next().map(drop))?;
    Some(listpack.iter_between(start, items.front_position()))
}

impl Block {
    /// A block without entries, whose header has the field names of `fields`.
    pub(super) fn new<'a>(fields: impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])>) -> Self {
        let mut listpack = Listpack::from_iter([0, 0, fields.len() as i64]);
        listpack.extend(fields.map(|(field, _)| field));
        listpack.push_back(0);
        Self(listpack)
    }

    /// Takes a listpack if it has this file's layout, true counts, and live entries that ascend
    /// from `master`. Deleted entries may be out of order, because XSETID can go back past them.
    pub(super) fn from_untrusted(listpack: Listpack, master: StreamId) -> Option<Self> {
        let block = Self(listpack);
        let mut records = block.try_records(master)?;
        let (mut live, mut deleted, mut lowest) = (0, 0, Some(master));
        while records.front != records.back {
            let (flags, entry) = records.read_front()?;
            if flags & DELETED != 0 {
                deleted += 1;
                continue;
            }
            lowest.filter(|&lowest| lowest <= entry.id)?;
            (live, lowest) = (live + 1, entry.id.successor());
        }
        (block.try_counts()? == (live, deleted)).then_some(block)
    }

    pub(super) fn listpack(&self) -> &Listpack {
        &self.0
    }

    /// The numbers of live and of deleted entries.
    pub(super) fn counts(&self) -> (usize, usize) {
        self.try_counts().expect(CHECKED)
    }

    fn try_counts(&self) -> Option<(usize, usize)> {
        let items = &mut self.0.iter();
        Some((next_count(items)?, next_count(items)?))
    }

    /// What each of the first `count` items is, in this file's terms.
    pub(super) fn labels(&self, count: usize) -> Vec<&'static str> {
        let numbers: Vec<_> = self.0.iter().take(count).map(Item::to_int).collect();
        let number_at = |at: usize| numbers.get(at).copied().flatten().unwrap_or(0);
        let times = |label, times: i64| std::iter::repeat_n(label, times as usize).take(count);
        let mut labels = vec!["live", "deleted", "field count"];
        labels.extend(times("field", number_at(2)).chain(["end of the header"]));
        while labels.len() < numbers.len() {
            let flags = number_at(labels.len());
            labels.extend([
                if flags & DELETED == 0 { "flags" } else { "flags, deleted" },
                "ms",
                "seq",
            ]);
            if flags & SAME_FIELDS == 0 {
                let pairs = times("field", number_at(labels.len())).flat_map(|it| [it, "value"]);
                labels.extend(["field count"].into_iter().chain(pairs));
            } else {
                labels.extend(times("value", number_at(2)));
            }
            labels.push("items in this entry");
        }
        labels.truncate(count);
        labels
    }

    /// The live entries.
    pub(super) fn records(&self, master: StreamId) -> Records<'_> {
        self.try_records(master).expect(CHECKED)
    }

    fn try_records(&self, master: StreamId) -> Option<Records<'_>> {
        let items = &mut self.0.iter();
        items.nth(1)?;
        let field_count = next_count(items)?;
        let fields = take(&self.0, items, field_count)?;
        next_number(items).filter(|&mark| mark == 0)?;
        let (front, back) = (items.front_position(), self.0.end());
        Some(Records { listpack: &self.0, master, fields, field_count, front, back })
    }

    /// The id of the entry that was added last, even if it is deleted.
    pub(super) fn last_id_added(&self, master: StreamId) -> StreamId {
        self.records(master).read_back().map_or(master, |(_, entry)| entry.id)
    }

    pub(super) fn append<'a>(
        &mut self,
        master: StreamId,
        id: StreamId,
        fields: impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone,
    ) {
        let count = fields.len() as i64;
        let names = fields.clone().map(|(field, _)| Item::Bytes(field));
        let is_same = self.records(master).fields.eq(names);
        let flags = if is_same { SAME_FIELDS } else { 0 };
        let (ms, seq) = (id.ms.wrapping_sub(master.ms), id.seq.wrapping_sub(master.seq));
        let start = [flags, ms as i64, seq as i64].map(Item::Int).into_iter();
        let end = self.0.end();
        if is_same {
            let values = fields.map(|(_, value)| Item::new(value));
            self.0.insert_many(end, start.chain(values).chain([Item::Int(3 + count)]));
        } else {
            let pairs = fields.flat_map(|(field, value)| [Item::new(field), Item::new(value)]);
            let items = start.chain([Item::Int(count)]).chain(pairs);
            self.0.insert_many(end, items.chain([Item::Int(4 + 2 * count)]));
        }
        let (first, (live, _)) = (self.0.start(), self.counts());
        self.0.replace(first, live as i64 + 1);
    }

    /// Flags the live entries at these positions, which ascend.
    pub(super) fn delete(&mut self, positions: &[Position]) {
        // From the back, so that an item that changes its size moves no position that is still needed.
        for &position in positions.iter().rev() {
            let flags = self.0.item_at(position).to_int().expect(CHECKED);
            self.0.replace(position, flags | DELETED);
        }
        let (first, (live, deleted)) = (self.0.start(), self.counts());
        self.0.replace(first, (live - positions.len()) as i64);
        let second = self.0.after(first);
        self.0.replace(second, (deleted + positions.len()) as i64);
    }
}

const CHECKED: &str = "a block is checked on the way in";

/// One entry of a stream.
#[derive(Clone)]
pub struct Entry<'a> {
    id: StreamId,
    pub(super) position: Position,
    field_count: usize,
    /// The names, if they are the header's. Otherwise they lie between the values.
    shared_fields: Option<Iter<'a>>,
    items: Iter<'a>,
}

impl<'a> Entry<'a> {
    /// The entry's id.
    pub fn id(&self) -> StreamId {
        self.id
    }

    /// The entry's fields and their values, in the order given. A field may repeat.
    pub fn fields(&self) -> impl ExactSizeIterator<Item = (Item<'a>, Item<'a>)> + use<'a> {
        let (mut shared_fields, mut items) = (self.shared_fields.clone(), self.items.clone());
        (0..self.field_count).map(move |_| {
            let field = shared_fields.as_mut().unwrap_or(&mut items).next();
            field.zip(items.next()).expect(CHECKED)
        })
    }
}

impl fmt::Debug for Entry<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} ", self.id)?;
        formatter.debug_map().entries(self.fields()).finish()
    }
}

/// Entries are equal if their ids, fields and values are.
impl PartialEq for Entry<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id && self.fields().eq(other.fields())
    }
}

impl Eq for Entry<'_> {}

/// The live entries of one block between two positions.
#[derive(Clone)]
pub(super) struct Records<'a> {
    listpack: &'a ListpackView,
    master: StreamId,
    fields: Iter<'a>,
    field_count: usize,
    front: Position,
    back: Position,
}

impl<'a> Records<'a> {
    /// The flags and entry at `position`, and the position after it. `None` if it is malformed.
    fn read(&self, position: Position) -> Option<(i64, Entry<'a>, Position)> {
        let items = &mut self.listpack.iter_between(position, self.back);
        let flags = next_number(items)?;
        let ms = self.master.ms.wrapping_add_signed(next_number(items)?);
        let id = StreamId::new(ms, self.master.seq.wrapping_add_signed(next_number(items)?));
        let shared_fields = (flags & SAME_FIELDS != 0).then(|| self.fields.clone());
        let (field_count, body_len, head_len) = match shared_fields {
            Some(_) => (self.field_count, self.field_count, 3),
            None => next_count(items).map(|count| (count, count.saturating_mul(2), 4))?,
        };
        let body = take(self.listpack, items, body_len)?;
        next_count(items).filter(|&count| count == head_len + body_len)?;
        let entry = Entry { id, position, field_count, shared_fields, items: body };
        Some((flags, entry, items.front_position()))
    }

    fn read_front(&mut self) -> Option<(i64, Entry<'a>)> {
        let (flags, entry, after) = self.read(self.front)?;
        self.front = after;
        Some((flags, entry))
    }

    fn read_back(&mut self) -> Option<(i64, Entry<'a>)> {
        let mut items = self.listpack.iter_between(self.front, self.back);
        let count = items.next_back()?.to_int()?;
        items.nth_back(count as usize - 1)?;
        let (flags, entry, _) = self.read(items.back_position())?;
        self.back = entry.position;
        Some((flags, entry))
    }

    /// Keeps the entries from `start` to `end`, both included.
    pub(super) fn between(mut self, start: StreamId, end: StreamId) -> Self {
        let Some(last) = self.clone().next_back().map(|entry| entry.id) else { return self };
        if start > self.master {
            self.front = self.position_of(start, self.master, last);
        }
        if let Some(past) = end.successor().filter(|&past| past <= last) {
            self.back = self.position_of(past, start.max(self.master), last);
        }
        self
    }

    /// Where the entries from `id` on begin. It walks from the end that seems nearer, so a reader
    /// who follows the stream passes over no old entries.
    fn position_of(&self, id: StreamId, first: StreamId, last: StreamId) -> Position {
        let [wanted, first, last] = [id, first, last].map(StreamId::to_number);
        let found = if wanted.saturating_sub(first) <= last.saturating_sub(wanted) {
            self.clone().find(|entry| entry.id >= id)
        } else {
            self.clone().rev().take_while(|entry| entry.id >= id).last()
        };
        found.map_or(self.back, |entry| entry.position)
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Entry<'a>;

    fn next(&mut self) -> Option<Entry<'a>> {
        std::iter::from_fn(|| self.read_front()).find_map(if_live)
    }
}

impl DoubleEndedIterator for Records<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        std::iter::from_fn(|| self.read_back()).find_map(if_live)
    }
}

fn if_live((flags, entry): (i64, Entry)) -> Option<Entry> {
    (flags & DELETED == 0).then_some(entry)
}
