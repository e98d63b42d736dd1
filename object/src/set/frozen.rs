//! A frozen set.

use std::io;

use super::Set;
use crate::cells::frozen::FrozenCells;
use crate::frozen::Meter;

/// A [frozen](crate::frozen) set.
pub struct FrozenSet(FrozenCells);

impl Set {
    pub(crate) fn freeze(&mut self, meter: &Meter) -> Option<FrozenSet> {
        Some(FrozenSet(self.as_cells_mut()?.freeze(meter)))
    }
}

impl FrozenSet {
    /// The number of members.
    pub fn member_count(&self) -> usize {
        self.0.len
    }

    /// Visits each member, in no particular order.
    ///
    /// # Errors
    /// Those of `visit`, or if the set has been frozen again.
    pub fn try_for_each(self, mut visit: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        self.0.try_for_each(|member, _| visit(member))
    }
}
