//! A frozen array. The reader goes up the slices, and the first change of one that it has not
//! reached keeps a copy of that slice, which is empty if there was none.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::slice::Slice;
use super::stored::{Header, SliceVisitor};
use super::{Array, Slices};
use crate::frozen::{Charge, Contents, Meter, Reader};
use crate::module::{FrozenValue, Saver, WriteCommand};

/// One turn of the reader copies this many slices.
const TURN_SLICES: usize = 8;
/// What a slice costs beside its elements: its box, and its place in a tree that is half full.
const SLICE_BYTES: usize = size_of::<Slice>() + 2 * size_of::<(u64, Box<Slice>)>();

impl Contents for Slices {
    type Past = Past;

    fn held_bytes(&self) -> usize {
        self.by_number.len() * SLICE_BYTES + self.bytes
    }
}

pub(super) struct Past {
    /// The numbers of the slices that the reader has yet to pass.
    unread: Range<u64>,
    kept: BTreeMap<u64, Kept>,
    charge: Charge,
}

struct Kept {
    slice: Slice,
    charged_bytes: usize,
}

impl Past {
    pub(super) fn before_change(&mut self, number: u64, slice: &Slice) {
        if self.unread.contains(&number) {
            let keep = || Kept { slice: slice.clone(), charged_bytes: 0 };
            self.kept.entry(number).or_insert_with(keep);
        }
    }

    /// A long element counts once the live slice has let go of it.
    pub(super) fn after_change(&mut self, number: u64) {
        if let Some(kept) = self.kept.get_mut(&number) {
            self.charge.subtract(kept.charged_bytes);
            kept.charged_bytes = 2 * size_of::<(u64, Kept)>() + kept.slice.unshared_bytes();
            self.charge.add(kept.charged_bytes);
        }
    }

    /// The next slice as it was, with its number.
    fn read_next(&mut self, live: &Slices) -> Option<(u64, Slice)> {
        let live = live.by_number.range(self.unread.clone()).next();
        let (number, slice) = match self.kept.first_entry() {
            Some(kept) if live.is_none_or(|(number, _)| kept.key() <= number) => {
                let (number, kept) = kept.remove_entry();
                self.charge.subtract(kept.charged_bytes);
                (number, kept.slice)
            }
            _ => live.map(|(&number, slice)| (number, Slice::clone(slice)))?,
        };
        self.unread.start = number + 1;
        Some((number, slice))
    }
}

pub(super) struct FrozenArray {
    header: Header,
    reader: Reader<Slices>,
}

impl FrozenArray {
    pub(super) fn of(array: &mut Array, meter: &Meter) -> Self {
        let unread = 0..array.span().div_ceil(Array::SLICE_LEN);
        let past = Past { unread, kept: BTreeMap::new(), charge: Charge::new(meter) };
        Self { header: array.header(), reader: array.slices.freeze(past, meter) }
    }

    fn try_for_each_slice(&self, visit: &mut SliceVisitor<'_>) -> io::Result<()> {
        loop {
            let slices: Vec<_> = self.reader.read(|live, past| {
                (0..TURN_SLICES).map_while(|_| past.read_next(live)).collect()
            })?;
            if slices.is_empty() {
                return Ok(());
            }
            for (number, slice) in slices.iter().filter(|(_, slice)| slice.count() > 0) {
                visit(*number, slice)?;
            }
        }
    }
}

impl FrozenValue for FrozenArray {
    fn save(self: Box<Self>, saver: &mut dyn Saver) -> io::Result<()> {
        self.header.save(saver, |visit| self.try_for_each_slice(visit))
    }

    fn rewrite(self: Box<Self>, key: &[u8], write: &mut WriteCommand<'_>) -> io::Result<()> {
        self.header.rewrite(key, write, |visit| self.try_for_each_slice(visit))
    }
}
