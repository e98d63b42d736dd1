//! Moving entries to new allocations, so that an allocator can empty its sparsest pages.

use dict::Element;
use object::RelocationCursor;

use crate::{Entry, Keyspace};

/// How many buckets one step scans. Their cache misses overlap.
const STEP_BUCKETS: usize = 16;

/// Where a pass of [`Keyspace::relocate_some`] has come to.
#[doc(hidden)] // No part of the API: for the server's defragmentation.
#[derive(Debug, Default)]
pub struct Relocation {
    db: usize,
    cursor: u64,
    /// Keys whose values take more than one step, each with its database and its own cursor.
    unfinished: Vec<(usize, Box<[u8]>, RelocationCursor)>,
}

impl Keyspace {
    /// Shows `should_move` a few hundred allocations, and replaces those that it accepts with copies.
    /// No key changes by that. `key_done` is called after each key. Returns whether the pass has
    /// further to go.
    #[doc(hidden)] // No part of the API: for the server's defragmentation.
    pub fn relocate_some(
        &mut self,
        pass: &mut Relocation,
        should_move: impl Fn(*const u8) -> bool,
        mut key_done: impl FnMut(),
    ) -> bool {
        if let Some((db, key, cursor)) = pass.unfinished.last_mut() {
            let entry = self.stores[*db].tables.find_mut(self.rules.hashed((&**key).into()));
            if !entry.is_some_and(|entry| entry.relocate(cursor, &should_move)) {
                pass.unfinished.pop();
                key_done();
            }
            return true;
        }
        let Some(store) = self.stores.get_mut(pass.db) else { return false };
        let tables = &mut store.tables;
        (0..STEP_BUCKETS).fold(pass.cursor, |cursor, _| tables.scan(cursor, Entry::prefetch));
        let is_through = (0..STEP_BUCKETS).any(|_| {
            pass.cursor = tables.relocate(pass.cursor, &should_move, |entry| {
                let mut cursor = RelocationCursor::default();
                if entry.relocate(&mut cursor, &should_move) {
                    pass.unfinished.push((pass.db, entry.key().into(), cursor));
                } else {
                    key_done();
                }
            });
            pass.cursor == 0
        });
        pass.db += usize::from(is_through);
        true
    }
}
