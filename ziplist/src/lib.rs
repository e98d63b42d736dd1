#![doc = include_str!("../README.md")]

mod draw;
mod error;
mod item;
pub mod listpack;
#[cfg(feature = "serde")]
mod serde;
mod traits;
pub mod ziplist;

use std::ops::{Bound, Range, RangeBounds};

pub use error::{Fault, FormatError};
pub use item::{Item, Text};
pub use listpack::{Listpack, ListpackView, Position, Record};
pub use ziplist::Ziplist;

const _: () = {
    const fn is_send_and_sync<T: Send + Sync>() {}
    is_send_and_sync::<(Listpack, &ListpackView, listpack::Iter, listpack::IntoIter)>();
    is_send_and_sync::<(Ziplist, ziplist::Iter, ziplist::IntoIter, Item, Text, FormatError)>();
    is_send_and_sync::<(Record, listpack::RecordPairs)>();
    assert!(size_of::<Option<Listpack>>() == size_of::<usize>());
};

/// The indexes that `range` names, which may go past the end of a list.
#[inline]
fn indexes(range: impl RangeBounds<usize>) -> Range<usize> {
    let start = match range.start_bound() {
        Bound::Included(&index) => index,
        Bound::Excluded(&index) => index.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&index) => index.saturating_add(1),
        Bound::Excluded(&index) => index,
        Bound::Unbounded => usize::MAX,
    };
    start..end
}
