//! Telling which blocks keep a slab from being given back, so that their owners can move them.

use std::fmt;

use crate::region::{REGION_BYTES, Region};
use crate::this_thread;

/// Finds the blocks that are worth moving, for one pass over the data such as `activedefrag` makes.
pub struct SparseSlabs {
    /// The regions that the thread had when the pass began, by address.
    regions: Vec<&'static Region>,
}

impl SparseSlabs {
    /// Starts a pass over the blocks in this thread's slabs.
    pub fn new() -> Self {
        let mut regions = Vec::new();
        if let Some(heap) = this_thread::heap() {
            regions.extend(heap.regions().map(|region| region.shared()));
        }
        regions.sort_unstable_by_key(|region| region.address());
        Self { regions }
    }

    /// Whether a copy of the block at `address`, made now, would lie in a fuller slab. The address is
    /// never read, and may be any.
    pub fn would_gain(&self, address: *const u8) -> bool {
        let start = address.addr() / REGION_BYTES * REGION_BYTES;
        let found = self.regions.binary_search_by_key(&start, |region| region.address());
        let (Some(heap), Ok(index)) = (this_thread::heap(), found) else { return false };
        heap.is_worth_moving(self.regions[index], address.addr())
    }
}

impl Default for SparseSlabs {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for SparseSlabs {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SparseSlabs").field("regions", &self.regions.len()).finish()
    }
}
