//! Moving a table's own allocations, so that an allocator can empty its sparsest pages.

use std::mem;

use super::Table;
use super::scan::covered;

impl<T> Table<T> {
    /// Like [`scan_mut`](Self::scan_mut), and first moves to new allocations the buckets at `cursor`
    /// whose addresses `should_move` accepts. `visit` is lent `should_move`, for what an element owns.
    ///
    /// Of an array's segments only the first is offered. If there are others, each is 64 KB, and so
    /// fills its pages.
    pub fn relocate<F: FnMut(*const u8) -> bool>(
        &mut self,
        cursor: u64,
        should_move: &mut F,
        mut visit: impl FnMut(&mut T, &mut F),
    ) -> u64 {
        let mask = self.scan_mask();
        for level in [&mut self.old, &mut self.new] {
            if cursor == 0 {
                relocate_slice(&mut level.segments, should_move);
                if let Some(Some(segment)) = level.segments.first_mut() {
                    relocate_slice(segment, should_move);
                }
            }
            for index in covered(level, cursor, mask) {
                if let Some(bucket) = level.bucket_mut(index) {
                    bucket.relocate_children(should_move);
                }
            }
        }
        self.scan_mut(cursor, |element| visit(element, should_move))
    }
}

fn relocate_slice<T>(slice: &mut Box<[T]>, should_move: &mut impl FnMut(*const u8) -> bool) {
    if !slice.is_empty() && should_move(slice.as_ptr().cast()) {
        let mut moved = Vec::with_capacity(slice.len());
        moved.extend(mem::take(slice));
        *slice = moved.into();
    }
}
