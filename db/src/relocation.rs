//! Moving entries to new allocations, so that an allocator can empty its sparsest pages.

use object::RelocationCursor;

use crate::Keyspace;

/// How many buckets one step scans. Their cache misses overlap.
const STEP_BUCKETS: usize = 16;

/// Where a pass of [`Keyspace::relocate_some`] has come to. The default is the start.
#[derive(Debug, Default)]
pub struct Relocation {
    db: usize,
    cursor: u64,
    unfinished: Vec<Unfinished>,
}

/// A key whose value takes more than one step.
#[derive(Debug)]
struct Unfinished {
    db: usize,
    key: Box<[u8]>,
    cursor: RelocationCursor,
}

impl Keyspace {
    /// Takes one step of active defragmentation: shows `should_move` the addresses of a few hundred
    /// allocations, and replaces those that it accepts with copies. No key changes by that.
    /// `key_done` is called after each key. Returns whether the pass has further to go.
    pub fn relocate_some(
        &mut self,
        pass: &mut Relocation,
        should_move: impl Fn(*const u8) -> bool,
        mut key_done: impl FnMut(),
    ) -> bool {
        if let Some(Unfinished { db, key, cursor }) = pass.unfinished.last_mut() {
            let entry = self.stores[*db].tables.find_mut(self.rules.hashed((&**key).into()));
            if !entry.is_some_and(|entry| entry.relocate(cursor, &should_move)) {
                pass.unfinished.pop();
                key_done();
            }
            return true;
        }
        let Some(store) = self.stores.get_mut(pass.db) else { return false };
        let tables = &mut store.tables;
        tables.prefetch_scan(pass.cursor, STEP_BUCKETS);
        for _ in 0..STEP_BUCKETS {
            pass.cursor = tables.relocate(pass.cursor, &should_move, |entry| {
                let mut cursor = RelocationCursor::default();
                if entry.relocate(&mut cursor, &should_move) {
                    pass.unfinished.push(Unfinished {
                        db: pass.db,
                        key: entry.key().into(),
                        cursor,
                    });
                } else {
                    key_done();
                }
            });
            if pass.cursor == 0 {
                pass.db += 1;
                break;
            }
        }
        true
    }
}
