//! Size classes: which requests go to a slab, and how big a block they get.

use std::alloc::Layout;

/// Up to here a block is in a narrow slab. So is one that fills such a slab exactly, as the
/// segments of a table do.
const NARROW_BYTES_MAX: usize = 8 << 10;
/// Up to here every size has a class. Above, mimalloc gives each block pages of its own.
const DENSE_BYTES_MAX: usize = 80 << 10;
/// Classes to each doubling. A block is then at most a sixteenth longer than was asked.
const STEPS: usize = 16;
const NARROW_COUNT: usize = dense_index(NARROW_BYTES_MAX - 1) + 1;
const DENSE_COUNT: usize = dense_index(DENSE_BYTES_MAX - 1) + 1;

/// The index of the class whose blocks reach the offset `last`.
#[inline]
const fn dense_index(last: usize) -> usize {
    let doublings = ((last | STEPS << 1) / STEPS).ilog2() as usize;
    STEPS * (doublings - 1) + (last >> doublings)
}

/// The size of a slab. The number is how far a 16-bit offset is shifted to reach all of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Width {
    Narrow = 0,
    Wide = 3,
}

impl Width {
    #[inline]
    pub(crate) const fn slab_bytes(self) -> usize {
        1 << (u16::BITS + self as u32)
    }
}

const NARROW_SLAB_BYTES: usize = Width::Narrow.slab_bytes();

/// One size of block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Class(u8);

impl Class {
    /// A table of this length has a place for any index, so reading it needs no check.
    pub(crate) const INDEXES: usize = 1 << u8::BITS;
    const COUNT: usize = DENSE_COUNT + (NARROW_SLAB_BYTES / NARROW_BYTES_MAX).ilog2() as usize;
    pub(crate) const SMALLEST: Self = Self(0);

    /// The class for `layout`, unless it is too big for one.
    ///
    /// Its blocks are a multiple of the alignment long, and so aligned: the padded size is such a
    /// multiple, and rounding that up to a power of two either keeps it or gives another.
    #[inline]
    pub(crate) fn of(layout: Layout) -> Option<Self> {
        let last = (layout.size().max(1) - 1) | (layout.align() - 1);
        if last < NARROW_BYTES_MAX {
            Some(Self(dense_index(last) as u8))
        } else if last < NARROW_SLAB_BYTES && (last + 1).is_power_of_two() {
            Some(Self((DENSE_COUNT as u32 + (last / NARROW_BYTES_MAX).ilog2()) as u8))
        } else if last < DENSE_BYTES_MAX {
            Some(Self(dense_index(last) as u8))
        } else {
            None
        }
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.into()
    }

    #[inline]
    pub(crate) const fn block_bytes(self) -> usize {
        match self.0 as usize {
            index if index < 2 * STEPS => 2 * (index + 1),
            index if index < DENSE_COUNT => (STEPS + index % STEPS + 1) << (index / STEPS),
            index => (2 * NARROW_BYTES_MAX) << (index - DENSE_COUNT),
        }
    }

    pub(crate) const fn width(self) -> Width {
        match self.0 as usize {
            NARROW_COUNT..DENSE_COUNT => Width::Wide,
            _ => Width::Narrow,
        }
    }

    pub(crate) const fn blocks_a_slab(self) -> usize {
        self.width().slab_bytes() / self.block_bytes()
    }

    /// What a block is counted as: the slab's size divided by its blocks. That is up to a sixth more
    /// than the block, since some bytes at a slab's end are too few for another.
    #[inline]
    pub(crate) fn counted_bytes(self) -> usize {
        const COUNTED: [u32; Class::INDEXES] = {
            let (mut counted, mut index) = ([0; Class::INDEXES], 0);
            while index < Class::COUNT {
                let class = Class(index as u8);
                counted[index] = (class.width().slab_bytes() / class.blocks_a_slab()) as u32;
                index += 1;
            }
            counted
        };
        COUNTED[self.index()] as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_long_enough_aligned_and_tight() {
        for size in 1..=2 * DENSE_BYTES_MAX {
            for align in [1, 2, 8, 64, 4096, 1 << 15, 1 << 20] {
                let layout = Layout::from_size_align(size, align).unwrap();
                let padded = layout.pad_to_align().size();
                let Some(class) = Class::of(layout) else {
                    assert!(padded > DENSE_BYTES_MAX);
                    continue;
                };
                let bytes = class.block_bytes();
                assert!(class.index() < Class::COUNT && class.blocks_a_slab() > 0);
                assert!(bytes >= padded && bytes.is_multiple_of(align.max(2)), "{layout:?}");
                assert!((bytes..=bytes + bytes / 6).contains(&class.counted_bytes()));
                assert!(bytes - padded <= (padded / STEPS).max(1), "{layout:?} gets {bytes}");
            }
        }
    }
}
