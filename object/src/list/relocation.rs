//! Moving a long list's allocations. No node changes its handle or its contents.

use std::mem;

use super::{Encoding, List};
use crate::relocation::{RelocationCursor, ShouldMove, relocate_box};

/// How many nodes one step looks at.
const STEP_NODES: usize = 16;

impl List {
    pub(crate) fn only_allocation(&self) -> Option<&[u8]> {
        if let Encoding::Packed(listpack) = &self.0 { Some(listpack.as_bytes()) } else { None }
    }

    /// One step of [`Value::relocate`](crate::Value::relocate).
    pub(crate) fn relocate(
        &mut self,
        cursor: &mut RelocationCursor,
        should_move: &mut impl ShouldMove,
    ) -> bool {
        let start = cursor.position as usize;
        if start == 0 {
            self.0 = match mem::take(self).0 {
                Encoding::Linked(list) => Encoding::Linked(relocate_box(list, should_move)),
                packed => packed,
            };
        }
        let Encoding::Linked(list) = &mut self.0 else { return false };
        let moves_box = |address| start == 0 && should_move(address);
        let Some(nodes) = list.nodes.0.relocate(moves_box, Default::default) else { return false };
        let nodes = &mut nodes.parts;
        if start == 0 {
            nodes.relocate(&mut *should_move);
        }
        let end = start.saturating_add(STEP_NODES);
        for index in start..end {
            if let Some(node) = nodes.get_by_index_mut(index)
                && should_move(node.stored().bytes.as_ptr())
            {
                *node = node.clone();
            }
        }
        cursor.position = end as u64;
        end < nodes.capacity()
    }
}
