//! Loading memory before it is needed, so that cache misses overlap.
//!
//! The hidden methods follow the layout of a bucket step by step, for the server's batches of
//! look-ups. They are no part of the API.

use super::{Element, Table};
use crate::bucket::{Bucket, Tag};
use crate::prefetch;

impl<T> Table<T> {
    /// Starts to load the list of segments. A caller with too many tables for the cache does this
    /// before [`prefetch_bucket`](Self::prefetch_bucket).
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_segments(&self) {
        prefetch(self.new.segments.as_ptr());
    }

    /// Starts to load the bucket for `hash`. Doing so for a batch of keys, before looking up the
    /// first, lets their cache misses overlap.
    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        if let Some(bucket) = self.home(hash) {
            prefetch(std::ptr::from_ref(bucket).cast::<u8>())
        }
    }
}

impl<T: Element> Table<T> {
    /// The second step after [`prefetch_bucket`](Self::prefetch_bucket): starts to load the
    /// element, or else the bucket's child. Returns whether the third step is needed. Take each
    /// step for the whole batch before the next.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_element(&self, hash: u64) -> bool {
        self.home(hash).is_some_and(|bucket| prefetch_match_or_child(bucket, hash))
    }

    /// The third step: starts to load an element that lies in the bucket's child.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_overflow(&self, hash: u64) {
        self.home(hash).and_then(Bucket::child).map(|child| prefetch_match_or_child(child, hash));
    }

    /// One of the three steps, counted from 0. Returns whether the next is needed.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_step(&self, step: usize, hash: u64) -> bool {
        match step {
            0 => self.prefetch_bucket(hash),
            1 => return self.prefetch_element(hash),
            _ => self.prefetch_overflow(hash),
        }
        step == 0
    }
}

/// Returns whether it was the child that had to be loaded.
#[inline]
fn prefetch_match_or_child<T: Element>(bucket: &Bucket<T>, hash: u64) -> bool {
    if let Some((_, element)) = bucket.matches(Tag::of(hash)).next() {
        element.prefetch();
        return false;
    }
    bucket.prefetch_child()
}

/// Keeps a walk through the buckets from waiting on memory. `ahead(n)` is the bucket `n` further on.
#[inline]
pub(super) fn prefetch_ahead<'a, T: 'a>(
    ahead: impl Fn(usize) -> Option<&'a Bucket<T>>,
    prefetch_element: impl Fn(&T),
) {
    ahead(4).map(Bucket::prefetch_child);
    for bucket in ahead(2).into_iter().flat_map(Bucket::chain).take(2) {
        bucket.elements().for_each(&prefetch_element);
    }
}
