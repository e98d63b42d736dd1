//! Drawing an array: its first slices, and its first elements.

use sds::excerpt;

use super::Array;
use crate::draw::counted;

impl Array {
    pub(super) fn outline_slices(&self) -> String {
        counted(self.slices.by_number.len(), "slice")
    }

    pub(super) fn draw_slices(&self, items_max: usize) -> String {
        let (slices, rows_max) = (&self.slices.by_number, items_max / 4);
        let mut text = String::from("The slices, in a B-tree (# is an element, and . a hole)\n");
        for (number, slice) in slices.iter().take(rows_max) {
            let mark = |offset| if slice.has_any(offset..offset + 1) { '#' } else { '.' };
            text += &format!(
                "  from index {}: {}, {} allocated apart, in {}\n    {}\n",
                number * Self::SLICE_LEN,
                counted(slice.count(), "element"),
                slice.long_count(),
                counted(slice.held_bytes(), "byte"),
                String::from_iter((0..u64::BITS).map(mark)),
            );
        }
        if let Some(undrawn @ 1..) = slices.len().checked_sub(rows_max) {
            text += &format!("  ... and {undrawn} more\n");
        }
        text += &format!("\nThe elements (the next is inserted at index {})\n", self.next_index);
        for (index, element) in self.scan(0, u64::MAX).take(items_max) {
            text += &format!("  {index}: {}\n", excerpt(element));
        }
        if let Some(undrawn @ 1..) = self.count().checked_sub(items_max) {
            text += &format!("  ... and {undrawn} more\n");
        }
        text
    }
}
