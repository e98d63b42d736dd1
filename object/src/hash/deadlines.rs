//! The deadlines of a hash's fields. They are kept apart from the fields, so a huge hash need not
//! be converted when it gets its first one, and a hash without any pays nothing.
//!
//! ```text
//! few    listpack   field, deadline, field, deadline ...     earliest first
//! many   table      field -> deadline
//!        skip list  (deadline, hash of the field) ...        earliest first
//! ```

use std::io;

use dict::Element;
use skiplist::SkipList;
use ziplist::{Item, Listpack};

use crate::cells::frozen::FrozenCells;
use crate::cells::{Cells, Pair};
use crate::frozen::Meter;
use crate::{Limits, packed};

#[derive(Clone)]
pub(super) enum Deadlines {
    Packed(Listpack),
    Indexed(Box<Indexed>),
}

/// A field's place in the order of time. The hash of its name finds it in the table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Timer {
    pub(super) deadline_ms: i64,
    hash: u64,
}

#[derive(Clone)]
pub(super) struct Indexed {
    pub(super) by_field: Cells,
    pub(super) by_time: SkipList<Timer>,
}

fn unpack(deadline: Item<'_>) -> i64 {
    deadline.to_int().expect("a deadline is stored as an integer")
}

fn decode(deadline: &[u8]) -> i64 {
    i64::from_ne_bytes(deadline.try_into().expect("a deadline is stored in eight bytes"))
}

impl Indexed {
    fn follow(&self, Timer { deadline_ms, hash }: Timer) -> Option<&Pair> {
        let table = self.by_field.table();
        table.find(hash, |pair| {
            decode(pair.value()) == deadline_ms && pair.hash(table.seed()) == hash
        })
    }

    /// The fields in the order of their deadlines, without the first `skipped`.
    pub(super) fn fields_from(&self, skipped: usize) -> impl Iterator<Item = &[u8]> {
        self.by_time.range_by_rank(skipped..).filter_map(|&timer| self.follow(timer)).map(Pair::key)
    }

    fn set(&mut self, field: &[u8], deadline_ms: i64) {
        let hash = self.by_field.hash(field);
        let old_ms = self.by_field.get_hashed(hash, field).map(decode);
        if old_ms == Some(deadline_ms) {
            return;
        }
        self.by_field.insert_hashed(hash, field, &deadline_ms.to_ne_bytes());
        if let Some(deadline_ms) = old_ms {
            self.cancel(Timer { deadline_ms, hash });
        }
        self.by_time.insert(Timer { deadline_ms, hash });
    }

    fn remove(&mut self, field: &[u8]) -> bool {
        let hash = self.by_field.hash(field);
        let Some(deadline_ms) = self.by_field.get_hashed(hash, field).map(decode) else {
            return false;
        };
        self.by_field.remove_by(hash, |pair| pair.key() == field);
        self.cancel(Timer { deadline_ms, hash });
        true
    }

    /// However unlikely, another field can have the same deadline and the same hash.
    fn cancel(&mut self, timer: Timer) {
        if self.follow(timer).is_none() {
            self.by_time.remove(&timer);
        }
    }
}

/// The deadlines of a frozen hash.
pub(super) enum FrozenDeadlines {
    Copied(Deadlines),
    Table(FrozenCells),
}

impl FrozenDeadlines {
    pub(super) fn get(&self, field: &[u8]) -> io::Result<Option<i64>> {
        match self {
            Self::Copied(deadlines) => Ok(deadlines.get(field)),
            Self::Table(by_field) => by_field.get(field, decode),
        }
    }
}

impl Deadlines {
    pub(super) fn freeze(&mut self, meter: &Meter) -> FrozenDeadlines {
        match self {
            Self::Packed(_) => FrozenDeadlines::Copied(self.clone()),
            Self::Indexed(indexed) => FrozenDeadlines::Table(indexed.by_field.freeze(meter)),
        }
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Packed(listpack) => listpack.len() / 2,
            Self::Indexed(indexed) => indexed.by_field.table().len(),
        }
    }

    pub(super) fn get(&self, field: &[u8]) -> Option<i64> {
        match self {
            Self::Packed(listpack) => {
                let position = listpack.after(listpack.find(Item::Bytes(field), 2)?);
                Some(unpack(listpack.item_at(position)))
            }
            Self::Indexed(indexed) => indexed.by_field.get(field).map(decode),
        }
    }

    pub(super) fn first_ms(&self) -> Option<i64> {
        match self {
            Self::Packed(listpack) => listpack.pairs().next().map(|(_, time)| unpack(time)),
            Self::Indexed(indexed) => indexed.by_time.first().map(|timer| timer.deadline_ms),
        }
    }

    /// The field whose deadline is the first.
    pub(super) fn first_field(&self) -> Option<Item<'_>> {
        match self {
            Self::Packed(listpack) => listpack.iter().next(),
            Self::Indexed(indexed) => {
                indexed.follow(*indexed.by_time.first()?).map(|pair| Item::Bytes(pair.key()))
            }
        }
    }

    pub(super) fn count_before(&self, time_ms: i64) -> usize {
        match self {
            Self::Packed(listpack) => {
                listpack.pairs().take_while(|&(_, time)| unpack(time) < time_ms).count()
            }
            Self::Indexed(indexed) => {
                indexed.by_time.partition_point(|timer| timer.deadline_ms < time_ms)
            }
        }
    }

    pub(super) fn set(&mut self, field: &[u8], deadline_ms: i64, limits: &Limits) {
        let listpack = match self {
            Self::Indexed(indexed) => return indexed.set(field, deadline_ms),
            Self::Packed(listpack) => listpack,
        };
        if let Some(position) = listpack.find(Item::Bytes(field), 2) {
            listpack.remove(position, 2);
        }
        let len = listpack.len() / 2;
        if len < limits.hash_max_listpack_entries
            && field.len() <= limits.hash_max_listpack_value
            && packed::has_room(listpack, field.len())
        {
            let rank =
                listpack.pairs().take_while(|&(_, time)| unpack(time) <= deadline_ms).count();
            let position = listpack.seek(2 * rank).unwrap_or(listpack.end());
            return listpack.insert_many(position, [Item::Bytes(field), Item::Int(deadline_ms)]);
        }
        let by_field = Cells::with_capacity(len + 1, limits.seed);
        let mut indexed = Indexed { by_field, by_time: SkipList::new() };
        for (field, time) in listpack.pairs() {
            indexed.set(&field.text(), unpack(time));
        }
        indexed.set(field, deadline_ms);
        *self = Self::Indexed(indexed.into());
    }

    /// Says whether `field` had a deadline.
    pub(super) fn remove(&mut self, field: &[u8]) -> bool {
        match self {
            Self::Packed(listpack) => {
                let Some(position) = listpack.find(Item::Bytes(field), 2) else { return false };
                listpack.remove(position, 2);
                true
            }
            Self::Indexed(indexed) => indexed.remove(field),
        }
    }

    pub(super) fn memory_usage(&self) -> usize {
        match self {
            Self::Packed(listpack) => listpack.size_bytes(),
            // The list's blocks are about two thirds full.
            Self::Indexed(indexed) => {
                let timers = self.len() * size_of::<Timer>() * 3 / 2;
                size_of::<Indexed>() + indexed.by_field.memory_usage() + timers
            }
        }
    }
}
