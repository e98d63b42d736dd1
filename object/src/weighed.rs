//! A big collection with a running count of the bytes that its parts hold.
//!
//! Eviction goes by that count when a deleted value is not freed at once, because a snapshot or a
//! helper thread still has it. A sample would not do: a few parts can hold nearly all of the bytes.

use std::ops::Deref;

/// Dereferences to the collection. Whoever changes `parts` must keep `bytes` right.
#[derive(Clone, Default)]
pub(crate) struct Weighed<T> {
    pub(crate) parts: T,
    /// What the parts hold outside the collection's own allocations.
    pub(crate) bytes: usize,
}

impl<T> Weighed<T> {
    pub(crate) fn empty(parts: T) -> Self {
        Self { parts, bytes: 0 }
    }
}

impl<T> Deref for Weighed<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.parts
    }
}
