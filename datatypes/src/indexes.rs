//! Indexes into a list or a sorted set, which count from the back if they are negative.

use std::ops::Range;

/// The index that `index` means among `len` items, if any.
pub(super) fn resolve_index(index: i64, len: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + len as i64 } else { index }).ok()
}

/// The indexes from `first` to `last`, both included, that exist among `len` items.
pub(super) fn resolve_range(first: i64, last: i64, len: usize) -> Range<usize> {
    let end = resolve_index(last, len).map_or(0, |last| len.min(last.saturating_add(1)));
    resolve_index(first, len).unwrap_or(0).min(end)..end
}
