//! A frozen hash: its fields are read in turn, and the expiry time of each is looked up.

use std::io;

use super::deadlines::FrozenDeadlines;
use super::{Form, Hash};
use crate::cells::frozen::FrozenCells;
use crate::frozen::Meter;

/// A [frozen](crate::frozen) hash.
pub struct FrozenHash {
    fields: FrozenCells,
    deadlines: Option<FrozenDeadlines>,
    first_deadline_ms: Option<i64>,
}

impl Hash {
    pub(crate) fn freeze(&mut self, meter: &Meter) -> Option<FrozenHash> {
        let fields = self.as_cells_mut()?.freeze(meter);
        let deadlines = match &mut self.0 {
            Form::Plain(_) => None,
            Form::Timed(timed) => Some(timed.1.freeze(meter)),
        };
        Some(FrozenHash { fields, deadlines, first_deadline_ms: self.first_deadline_ms() })
    }
}

impl FrozenHash {
    /// The number of fields.
    pub fn field_count(&self) -> usize {
        self.fields.len
    }

    /// The earliest deadline of any field.
    pub fn first_deadline_ms(&self) -> Option<i64> {
        self.first_deadline_ms
    }

    /// Visits each field with its value and deadline, in no particular order.
    ///
    /// # Errors
    /// Those of `visit`, or if the hash has been frozen again.
    pub fn try_for_each(
        self,
        mut visit: impl FnMut(&[u8], &[u8], Option<i64>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.fields.try_for_each(|field, value| match &self.deadlines {
            Some(deadlines) => visit(field, value, deadlines.get(field)?),
            None => visit(field, value, None),
        })
    }
}
