//! Telling which blocks keep a slab from being given back, so that their owners can move them.

use std::ptr;

use super::OWN_HEAP;
use super::heap::Heap;
use super::region::{REGION_BYTES, Region};

/// The regions that this thread had when a pass over the data began, by address.
pub struct SparseSlabs(Vec<&'static Region>);

fn start_of(region: &Region) -> usize {
    ptr::from_ref(region).addr()
}

impl SparseSlabs {
    pub fn new() -> Self {
        let mut regions: Vec<_> = OWN_HEAP.get().into_iter().flat_map(Heap::regions).collect();
        regions.sort_unstable_by_key(|region| start_of(region));
        Self(regions)
    }

    /// Whether a copy of the block at `address`, made now, would lie in a fuller slab.
    pub fn would_gain(&self, address: *const u8) -> bool {
        let start = address.addr() / REGION_BYTES * REGION_BYTES;
        let found = self.0.binary_search_by_key(&start, |region| start_of(region));
        let (Some(heap), Ok(index)) = (OWN_HEAP.get(), found) else { return false };
        let region = self.0[index];
        region.belongs_to(heap) && heap.is_worth_leaving(region.slab_at(address.addr()))
    }
}
