//! Moving entries to new allocations, so that an allocator can empty its sparsest pages.

use dict::Element;

use crate::{Entry, Keyspace};

/// How many buckets one step scans. Their cache misses overlap.
const STEP_BUCKETS: usize = 16;

/// Where a pass of [`Keyspace::relocate_some`] has come to.
#[derive(Debug, Default)]
pub struct Relocation {
    db: usize,
    cursor: u64,
}

impl Keyspace {
    /// Shows `should_move` the allocations of about a hundred keys, and replaces those that it
    /// accepts with copies. The members of big collections stay. After each key, `done` is told how
    /// many allocations were moved and how many stayed. Returns whether the pass has further to go.
    pub fn relocate_some(
        &mut self,
        pass: &mut Relocation,
        should_move: impl Fn(*const u8) -> bool,
        mut done: impl FnMut(u64, u64),
    ) -> bool {
        let Some(store) = self.stores.get_mut(pass.db) else { return false };
        let tables = &mut store.tables;
        (0..STEP_BUCKETS).fold(pass.cursor, |cursor, _| tables.scan(cursor, Entry::prefetch));
        let is_through = (0..STEP_BUCKETS).any(|_| {
            pass.cursor = tables.scan_mut(pass.cursor, |entry| {
                let mut counts = [0, 0];
                entry.relocate(|address| {
                    let moves = should_move(address);
                    counts[usize::from(!moves)] += 1;
                    moves
                });
                done(counts[0], counts[1]);
            });
            pass.cursor == 0
        });
        pass.db += usize::from(is_through);
        true
    }
}
