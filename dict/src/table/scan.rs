//! The cursor, which walks a table that may be resized between any two of its steps.

use super::Table;
use crate::bucket::Bucket;
use crate::level::Level;

impl<T> Table<T> {
    /// Calls `visit` on the elements at `cursor`, and returns the next cursor.
    ///
    /// A scan starts at 0 and ends when 0 comes back. It visits every element that was in the
    /// table all along, some perhaps twice.
    #[doc(alias = "dictScan")]
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a T)) -> u64 {
        let mask = self.scan_mask();
        for level in [&self.old, &self.new] {
            for bucket in covered(level, cursor, mask).filter_map(|index| level.bucket(index)) {
                bucket.chain().flat_map(Bucket::elements).for_each(&mut visit);
            }
        }
        next_cursor(cursor, mask)
    }

    /// Like [`scan`](Self::scan). `visit` must not change an element's key.
    pub fn scan_mut(&mut self, cursor: u64, mut visit: impl FnMut(&mut T)) -> u64 {
        let mask = self.scan_mask();
        for level in [&mut self.old, &mut self.new] {
            for index in covered(level, cursor, mask) {
                if let Some(bucket) = level.bucket_mut(index) {
                    bucket.iter_mut().for_each(&mut visit)
                }
            }
        }
        next_cursor(cursor, mask)
    }

    /// A cursor names a bucket of the smaller array, and all that it splits into in the larger.
    pub(super) fn scan_mask(&self) -> usize {
        if self.is_rehashing() { self.old.mask.min(self.new.mask) } else { self.new.mask }
    }
}

/// The buckets of `level` whose low bits, under `mask`, are the cursor's.
pub(super) fn covered<T>(
    level: &Level<T>,
    cursor: u64,
    mask: usize,
) -> impl Iterator<Item = usize> + use<T> {
    (cursor as usize & mask..level.buckets()).step_by(mask + 1)
}

/// Counts with the bits reversed. Resizing only adds or drops an index's high bits, so in this
/// order the buckets already visited are the same set of hashes at every size.
fn next_cursor(cursor: u64, mask: usize) -> u64 {
    (cursor | !(mask as u64)).reverse_bits().wrapping_add(1).reverse_bits()
}
