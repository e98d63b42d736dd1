//! An array as a ring buffer, which keeps the latest elements at its first indexes.
//!
//! The size of the ring is not stored. Each write gives it, and the array's span stands for the size
//! that it had before.

use std::num::NonZeroU64;

use super::Array;

impl Array {
    /// Writes `elements` from the [next index](Self::next_index) on, and starts again at 0 whenever
    /// that reaches `size`, as `ARRING` does.
    ///
    /// If the array does not fit the ring, or has wrapped around in a smaller one, its latest
    /// elements are first moved to the start, which takes O(n). Whatever is older than a hole is lost
    /// then.
    pub fn push_in_ring<'a>(
        &mut self,
        size: NonZeroU64,
        elements: impl IntoIterator<Item = &'a [u8]>,
    ) {
        let span = self.span();
        let has_wrapped = (1..span).contains(&self.next_index);
        if size.get() < span || (size.get() > span && has_wrapped) {
            *self = self.latest(size.get().min(span));
        }
        for element in elements {
            let index = self.next_index % size;
            self.set(index, element);
            self.next_index = index + 1;
        }
    }

    /// Up to `count_max` of the elements that were inserted last, back to the first hole, as a new
    /// array that starts with the oldest of them.
    fn latest(&self, count_max: u64) -> Self {
        let span = self.span();
        let newest = self.next_index.checked_sub(1).map_or(span - 1, |index| index % span);
        let indexes = (0..=newest).rev().chain((newest + 1..span).rev());
        let elements = (0..count_max).zip(indexes).map_while(|(_, index)| self.get(index));

        let mut latest = Self::default();
        let count = elements.clone().count() as u64;
        for (index, element) in (0..count).rev().zip(elements) {
            latest.set(index, element);
        }
        latest.next_index = count;
        latest
    }
}
