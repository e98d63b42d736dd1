//! A circular list of slabs, whose links are in their headers.

use std::cell::Cell;

use crate::slab::{Neighbours, OwnedSlab};

/// The slabs of one size class that may have a free block. Blocks are taken from the first.
pub(crate) struct Ring(Cell<Option<OwnedSlab>>);

/// A slab that is in no ring counts as a ring of one.
fn neighbours_of(slab: OwnedSlab) -> Neighbours {
    slab.neighbours().get().unwrap_or(Neighbours { previous: slab, next: slab })
}

fn link(before: OwnedSlab, after: OwnedSlab) {
    before.neighbours().set(Some(Neighbours { next: after, ..neighbours_of(before) }));
    after.neighbours().set(Some(Neighbours { previous: before, ..neighbours_of(after) }));
}

impl Ring {
    pub(crate) const fn new() -> Self {
        Self(Cell::new(None))
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<OwnedSlab> {
        self.0.get()
    }

    #[inline]
    pub(crate) fn starts_with(&self, slab: OwnedSlab) -> bool {
        self.first() == Some(slab)
    }

    /// Makes `slab`, which is in this ring, the first.
    pub(crate) fn turn_to(&self, slab: OwnedSlab) {
        self.0.set(Some(slab));
    }

    /// Adds `slab`, which is in no ring.
    pub(crate) fn push_back(&self, slab: OwnedSlab) {
        link(slab, slab);
        self.append(&Self(Cell::new(Some(slab))));
    }

    /// Moves all slabs of `other` behind those of this ring.
    pub(crate) fn append(&self, other: &Ring) {
        let Some(theirs) = other.0.take() else { return };
        let Some(ours) = self.first() else { return self.0.set(Some(theirs)) };
        let (our_last, their_last) = (neighbours_of(ours).previous, neighbours_of(theirs).previous);
        link(our_last, theirs);
        link(their_last, ours);
    }

    /// Takes out `slab`, which is in this ring.
    pub(crate) fn remove(&self, slab: OwnedSlab) {
        let Neighbours { previous, next } = neighbours_of(slab);
        link(previous, next);
        slab.neighbours().set(None);
        if self.starts_with(slab) {
            self.0.set(if next == slab { None } else { Some(next) });
        }
    }
}
