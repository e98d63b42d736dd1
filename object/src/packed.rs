//! Rules for the listpack of a small collection: how big it may get, and what it may hold.

use ziplist::{Item, ListpackView};

/// Whatever the configuration allows, a listpack stays well below the 4 GiB that it can express.
pub(crate) const PACKED_BYTES_MAX: usize = 1 << 30;

/// Why a well-formed listpack is not the value that it should be.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ContentError {
    /// The last field of a hash has no value.
    #[error("the last field has no value")]
    OddLength,
    /// A field or member occurs twice.
    #[error("a field or member occurs twice")]
    Duplicate,
}

#[inline]
pub(crate) fn has_room(listpack: &ListpackView, added_bytes: usize) -> bool {
    listpack.size_bytes().saturating_add(added_bytes) <= PACKED_BYTES_MAX
}

/// Refuses `items` if two are equal. Sorting is quicker than hashing at these sizes, and no input
/// makes it slow.
pub(crate) fn require_distinct<'a>(
    items: impl Iterator<Item = Item<'a>>,
) -> Result<(), ContentError> {
    let sort_key = |item: Item<'a>| match (item.to_int(), item) {
        (None, Item::Bytes(text)) => (None, text),
        (number, _) => (number, &[][..]),
    };
    let mut keys: Vec<_> = items.map(sort_key).collect();
    keys.sort_unstable();
    if keys.is_sorted_by(|earlier, later| earlier != later) {
        Ok(())
    } else {
        Err(ContentError::Duplicate)
    }
}
