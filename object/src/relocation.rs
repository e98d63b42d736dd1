//! Moving a value's allocations, so that an allocator can empty its sparsest pages.

use bytes::Bytes;

use crate::{Str, StrRef, Value, ValueRef};

/// A list of up to this many nodes is copied whole.
const LIST_NODES_MAX: usize = 8;

impl Value {
    /// Replaces with copies some of the allocations whose addresses `should_move` accepts. Returns
    /// the cursor to go on with, which is 0 at the start and at the end. Streams, long lists and big
    /// sorted sets stay where they are.
    #[doc(hidden)] // No part of the API: for the server's defragmentation.
    pub fn relocate(&mut self, cursor: u64, mut should_move: impl FnMut(*const u8) -> bool) -> u64 {
        let cells = match self {
            Self::Hash(fields) => fields.as_cells_mut(),
            Self::Set(set) => set.as_cells_mut(),
            _ => None,
        };
        if let Some(cells) = cells {
            return cells.relocate(cursor, should_move);
        }
        let mut is_wanted = |block: &[u8]| should_move(block.as_ptr());
        let is_copied = match self.view() {
            ValueRef::String(StrRef::Shared(bytes)) if is_wanted(bytes) => {
                *self = Str::from(Bytes::copy_from_slice(bytes)).into();
                return 0;
            }
            ValueRef::String(StrRef::Editable(bytes)) => is_wanted(bytes),
            ValueRef::List(list) if list.node_count() <= LIST_NODES_MAX => {
                list.nodes().any(|node| is_wanted(node.bytes))
            }
            ValueRef::Set(set) => {
                let ints = set.as_intset().map(|ints| ints.as_bytes());
                ints.or(set.as_listpack().map(|it| it.as_bytes())).is_some_and(is_wanted)
            }
            ValueRef::Hash(hash) => hash.as_listpack().is_some_and(|it| is_wanted(it.as_bytes())),
            ValueRef::SortedSet(set) => {
                set.as_listpack().is_some_and(|it| is_wanted(it.as_bytes()))
            }
            _ => false,
        };
        if is_copied {
            *self = self.clone();
        }
        0
    }
}
