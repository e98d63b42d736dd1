//! All that a keyspace, a dump and an AOF need of an array.

use std::{io, mem};

use super::Array;
use super::frozen::FrozenArray;
use super::stored::StoredElements;
use crate::frozen::{Contents, Meter};
use crate::module::{FrozenValue, LoadError, Loader, Origin, Saver, ValueType, WriteCommand};
use crate::{Digest, Limits, Release};

/// Redis's digest takes a step for each hole, and so never ends for a high index. Ours is the same
/// up to this many holes.
const DIGESTED_HOLES_MAX: u64 = 1 << 20;
/// One step of defragmentation looks at this many slices.
const STEP_SLICES: usize = 8;
/// About what an array of one slice holds beside it: the shared box, and the root of the tree.
const BASE_BYTES: usize = 240;
/// No element with an allocation of its own is smaller.
const ALLOCATION_BYTES: usize = 128;

impl ValueType for Array {
    const NAME: &str = "array";
    const ORIGIN: Origin =
        Origin::Core { since: Release::Redis8_8, type_number: 7, encoding: "sliced-array" };
    const MAY_BE_EMPTY: bool = false;

    fn element_count(&self) -> usize {
        self.count()
    }

    fn memory_usage(&self) -> usize {
        BASE_BYTES + self.slices.held_bytes()
    }

    fn free_effort(&self) -> usize {
        2 * self.slices.by_number.len() + self.count().min(self.slices.bytes / ALLOCATION_BYTES)
    }

    fn save(&self, saver: &mut dyn Saver) -> io::Result<()> {
        self.header().save(saver, |visit| self.try_for_each_slice(visit))
    }

    fn load(loader: &mut dyn Loader, _: u16, _: &Limits) -> Result<Self, LoadError> {
        let (mut array, mut elements) = (Self::default(), StoredElements::start(loader)?);
        array.seek(elements.next_index());
        while let Some((index, element)) = elements.read(loader)? {
            if !array.set(index, element) {
                return Err(LoadError::Corrupt(format!("an array has the index {index} twice")));
            }
        }
        Ok(array)
    }

    fn rewrite(&self, key: &[u8], write: &mut WriteCommand<'_>) -> io::Result<()> {
        self.header().rewrite(key, write, |visit| self.try_for_each_slice(visit))
    }

    fn digest(&self, digest: &mut Digest) {
        let has_few_holes = self.span() - self.count() as u64 <= DIGESTED_HOLES_MAX;
        let mut end = 0;
        for (index, element) in self.scan(0, u64::MAX) {
            if has_few_holes {
                (end..index).for_each(|_| digest.mix("(null)"));
            } else {
                digest.mix(index.to_be_bytes());
            }
            digest.mix(element);
            end = index + 1;
        }
    }

    fn outline(&self) -> String {
        self.outline_slices()
    }

    fn draw(&self, items_max: usize) -> String {
        self.draw_slices(items_max)
    }

    /// The cursor is the number of the next slice. The nodes of the tree stay where they are.
    fn relocate(&mut self, cursor: u64, should_move: &mut dyn FnMut(*const u8) -> bool) -> u64 {
        let should_move_box = |address| cursor == 0 && should_move(address);
        let Some(slices) = self.slices.relocate(should_move_box, Default::default) else {
            return 0;
        };
        let mut rest = slices.by_number.range_mut(cursor..);
        for (_, slice) in rest.by_ref().take(STEP_SLICES) {
            if should_move(std::ptr::from_ref(&**slice).cast()) {
                let moved = Box::new(mem::take(&mut **slice));
                *slice = moved;
            }
            slice.relocate(should_move);
        }
        rest.next().map_or(0, |(&number, _)| number)
    }

    fn freeze(&mut self, meter: &Meter) -> Option<Box<dyn FrozenValue>> {
        Some(Box::new(FrozenArray::of(self, meter)))
    }
}
