//! Ranges of positions, as callers write them.

use std::ops::{Bound, Range, RangeBounds};

/// The positions in `range` that exist among `len`.
#[inline]
pub(crate) fn clamp(range: impl RangeBounds<usize>, len: usize) -> Range<usize> {
    let start = match range.start_bound() {
        Bound::Included(&at) => at,
        Bound::Excluded(&at) => at.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&at) => at.saturating_add(1).min(len),
        Bound::Excluded(&at) => at.min(len),
        Bound::Unbounded => len,
    };
    start.min(end)..end
}
