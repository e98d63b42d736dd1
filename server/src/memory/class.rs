//! Size classes: which requests go to a slab, and how big a block they get.

use std::alloc::Layout;

use super::slab::SLAB_BYTES;

/// Up to here every size has a class. Above, only those that fill a slab exactly.
const DENSE_BYTES_MAX: usize = 8192;
/// Classes to each doubling. A block is then at most a sixteenth longer than was asked.
const STEPS: usize = 16;
const DENSE_COUNT: usize = STEPS * (DENSE_BYTES_MAX / STEPS).ilog2() as usize;

/// One size of block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Class(u8);

impl Class {
    pub(super) const COUNT: usize = DENSE_COUNT + (SLAB_BYTES / DENSE_BYTES_MAX).ilog2() as usize;
    pub(super) const SMALLEST: Self = Self(0);

    /// The class for `layout`, unless it is too big for one.
    ///
    /// Its blocks are a multiple of the alignment long, and so aligned: the padded size is such a
    /// multiple, and rounding that up to a power of two either keeps it or gives another.
    #[inline]
    pub(super) fn of(layout: Layout) -> Option<Self> {
        let last = (layout.size().max(1) - 1) | (layout.align() - 1);
        if last < DENSE_BYTES_MAX {
            let doublings = ((last | STEPS << 1) / STEPS).ilog2() as usize;
            return Some(Self((STEPS * (doublings - 1) + (last >> doublings)) as u8));
        }
        let fills_slab = last < SLAB_BYTES && (last + 1).is_power_of_two();
        fills_slab.then(|| Self((DENSE_COUNT as u32 + (last / DENSE_BYTES_MAX).ilog2()) as u8))
    }

    #[inline]
    pub(super) fn index(self) -> usize {
        self.0.into()
    }

    #[inline]
    pub(super) fn block_bytes(self) -> usize {
        match self.index() {
            index if index < 2 * STEPS => 2 * (index + 1),
            index if index < DENSE_COUNT => (STEPS + index % STEPS + 1) << (index / STEPS),
            index => (2 * DENSE_BYTES_MAX) << (index - DENSE_COUNT),
        }
    }

    pub(super) fn blocks_a_slab(self) -> usize {
        SLAB_BYTES / self.block_bytes()
    }
}

/// What is set aside for a request: its class's block, or else as mimalloc rounds, which is to one
/// of four sizes to each doubling and then to whole pages.
#[inline]
pub(super) fn rounded_bytes(layout: Layout) -> usize {
    Class::of(layout).map_or_else(
        || layout.size().next_multiple_of(if layout.size() < 16384 { 2048 } else { 4096 }),
        Class::block_bytes,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_long_enough_aligned_and_tight() {
        for size in 1..=2 * SLAB_BYTES {
            for align in [1, 2, 8, 64, 4096, 2 * SLAB_BYTES] {
                let layout = Layout::from_size_align(size, align).unwrap();
                let padded = layout.pad_to_align().size();
                let Some(class) = Class::of(layout) else {
                    assert!(padded > DENSE_BYTES_MAX);
                    continue;
                };
                let bytes = class.block_bytes();
                assert!(class.index() < Class::COUNT && bytes <= SLAB_BYTES);
                assert!(bytes >= padded && bytes.is_multiple_of(align.max(2)), "{layout:?}");
                assert!(bytes - padded <= (padded / STEPS).max(1), "{layout:?} gets {bytes}");
            }
        }
    }
}
