//! Measuring what a structure holds, by what the allocator counts while it changes.

use super::OWN_HEAP;
use super::heap::Heap;

/// The bytes that one structure holds. Everything that allocates or frees a part of it must be done
/// inside [`measure`](Self::measure), and nothing else that lasts.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Meter(usize);

impl Meter {
    #[inline]
    pub(crate) fn measure<T>(&mut self, change: impl FnOnce() -> T) -> T {
        let balance = || OWN_HEAP.get().map_or(0, Heap::balance);
        let before = balance();
        let outcome = change();
        self.0 = self.0.wrapping_add(balance().wrapping_sub(before));
        outcome
    }

    /// It is 0 if [`Allocator`](super::Allocator) is not installed.
    #[inline]
    pub(crate) fn bytes(self) -> usize {
        (self.0 as isize).max(0) as usize
    }
}
