//! An ordered map by stream id that can be frozen: a stream's blocks, pending entries or receipts.
//!
//! The reader goes up the ids. The first change at an id that it has not reached notes what was
//! there, which may be nothing.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::{Deref, RangeInclusive};
use std::{fmt, io};

use super::StreamId;
use crate::frozen::freezable::{Contents, Freezable, Reader};
use crate::frozen::{Charge, Meter};
use crate::weighed::Weighed;

/// One turn of the reader ends after this many ids, or bytes.
const TURN_IDS: usize = 256;
const TURN_BYTES: usize = 32 << 10;

pub(crate) trait Stored: Clone {
    /// The bytes that the value holds outside the map.
    fn heap_bytes(&self) -> usize {
        0
    }
}

impl Stored for () {}

/// The nodes of a B-tree that is filled in order are a little over half full.
fn cost<V: Stored>(value: Option<&V>) -> usize {
    2 * size_of::<(StreamId, V)>() + value.map_or(0, V::heap_bytes)
}

impl<V: Stored> Contents for Weighed<BTreeMap<StreamId, V>> {
    type Past = Past<V>;

    fn held_bytes(&self) -> usize {
        self.len() * cost::<V>(None) + self.bytes
    }
}

pub(crate) struct Past<V> {
    /// The ids that the reader has yet to pass.
    unread: Option<RangeInclusive<StreamId>>,
    displaced: BTreeMap<StreamId, Option<V>>,
    charge: Charge,
}

impl<V: Stored> Past<V> {
    fn note_change(&mut self, id: StreamId, old: impl FnOnce() -> Option<V>) {
        if self.unread.as_ref().is_some_and(|unread| unread.contains(&id))
            && let Entry::Vacant(vacant) = self.displaced.entry(id)
        {
            self.charge.add(cost(vacant.insert(old()).as_ref()));
        }
    }

    /// Adds the next values to `piece`, and returns whether there may be more.
    fn read_some(&mut self, map: &BTreeMap<StreamId, V>, piece: &mut Vec<(StreamId, V)>) -> bool {
        let Some(unread) = self.unread.take() else { return false };
        let (mut live, mut bytes) = (map.range(unread.clone()).peekable(), 0);
        for step in 1.. {
            let live_id = live.peek().map(|(id, _)| **id);
            let displaced_id = self.displaced.first_key_value().map(|(id, _)| *id);
            let Some(id) = live_id.into_iter().chain(displaced_id).min() else { break };
            let live_value = live.next_if(|_| live_id == Some(id));
            let value = match self.displaced.remove(&id) {
                Some(old) => {
                    self.charge.subtract(cost(old.as_ref()));
                    old
                }
                None => live_value.map(|(_, value)| value.clone()),
            };
            bytes += cost(value.as_ref());
            if let Some(value) = value {
                piece.push((id, value));
            }
            if step == TURN_IDS || bytes >= TURN_BYTES {
                let next = id.successor().filter(|next| next <= unread.end());
                self.unread = next.map(|next| next..=*unread.end());
                break;
            }
        }
        self.unread.is_some()
    }
}

/// Dereferences to the map. Changes go through its own methods, which serve a snapshot.
#[derive(Clone)]
pub(super) struct IdMap<V: Stored>(pub(super) Freezable<Weighed<BTreeMap<StreamId, V>>>);

impl<V: Stored> IdMap<V> {
    pub(super) fn insert(&mut self, id: StreamId, value: V) {
        self.0.edit(|Weighed { parts: map, bytes }, past| {
            *bytes += value.heap_bytes();
            let old = map.insert(id, value);
            *bytes -= old.as_ref().map_or(0, V::heap_bytes);
            if let Some(past) = past {
                past.note_change(id, || old);
            }
        });
    }

    /// Runs `change` on the value at `id`, if there is one.
    pub(super) fn edit<R>(&mut self, id: StreamId, change: impl FnOnce(&mut V) -> R) -> Option<R> {
        self.0.edit(|Weighed { parts: map, bytes }, past| {
            // Most changes are to the last block, which is found without comparing.
            let value = match map.last_entry() {
                Some(last) if *last.key() == id => last.into_mut(),
                _ => map.get_mut(&id)?,
            };
            if let Some(past) = past {
                past.note_change(id, || Some(value.clone()));
            }
            *bytes -= value.heap_bytes();
            let result = change(value);
            *bytes += value.heap_bytes();
            Some(result)
        })
    }

    pub(super) fn remove(&mut self, id: StreamId) {
        self.0.edit(|Weighed { parts: map, bytes }, past| {
            let Some(old) = map.remove(&id) else { return };
            *bytes -= old.heap_bytes();
            if let Some(past) = past {
                past.note_change(id, || Some(old));
            }
        });
    }

    /// Removes the value at `id`, and returns it.
    pub(super) fn take(&mut self, id: StreamId) -> Option<V> {
        self.0.edit(|Weighed { parts: map, bytes }, past| {
            let old = map.remove(&id)?;
            *bytes -= old.heap_bytes();
            if let Some(past) = past {
                past.note_change(id, || Some(old.clone()));
            }
            Some(old)
        })
    }

    pub(super) fn freeze(&mut self, meter: &Meter) -> FrozenMap<V> {
        let ends = self.first_key_value().zip(self.last_key_value());
        let Some(unread) = ends.map(|((first, _), (last, _))| *first..=*last) else {
            return FrozenMap { reader: None, len: 0 };
        };
        let past =
            Past { unread: Some(unread), displaced: BTreeMap::new(), charge: Charge::new(meter) };
        FrozenMap { len: self.len(), reader: Some(self.0.freeze(past, meter)) }
    }
}

impl<V: Stored> Deref for IdMap<V> {
    type Target = BTreeMap<StreamId, V>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<V: Stored> Default for IdMap<V> {
    fn default() -> Self {
        Self(Freezable::default())
    }
}

impl<V: Stored + PartialEq> PartialEq for IdMap<V> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<V: Stored + Eq> Eq for IdMap<V> {}

impl<V: Stored + fmt::Debug> fmt::Debug for IdMap<V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(formatter)
    }
}

pub(super) struct FrozenMap<V: Stored> {
    /// `None` for an empty map, and once it has been read.
    reader: Option<Reader<Weighed<BTreeMap<StreamId, V>>>>,
    pub(super) len: usize,
}

impl<V: Stored> FrozenMap<V> {
    /// Visits the values in order. A second call visits none.
    pub(super) fn try_for_each(
        &mut self,
        mut visit: impl FnMut(StreamId, &V) -> io::Result<()>,
    ) -> io::Result<()> {
        let Some(reader) = self.reader.take() else { return Ok(()) };
        let (mut piece, mut has_more) = (Vec::new(), true);
        while has_more {
            has_more = reader.read(|map, past| past.read_some(map, &mut piece))?;
            piece.drain(..).try_for_each(|(id, value)| visit(id, &value))?;
        }
        Ok(())
    }
}
