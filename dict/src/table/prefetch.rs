//! Loading memory before it is needed, so that cache misses overlap.
//!
//! A look-up follows up to three pointers: to a bucket, to its child and to the element. There is a
//! method for each, so that a batch of look-ups can take each step together. None changes a result.

use super::{Element, Table};
use crate::bucket::{Bucket, Tag};
use crate::prefetch;

impl<T> Table<T> {
    /// Starts to load the list of segments. A caller with too many tables for the cache does this
    /// before [`prefetch_bucket`](Self::prefetch_bucket).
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
    #[inline]
    pub fn prefetch_element(&self, hash: u64) -> bool {
        self.home(hash).is_some_and(|bucket| prefetch_match_or_child(bucket, hash))
    }

    /// The third step: starts to load an element that lies in the bucket's child.
    #[inline]
    pub fn prefetch_overflow(&self, hash: u64) {
        if let Some(child) = self.home(hash).and_then(Bucket::child) {
            prefetch_match_or_child(child, hash);
        }
    }

    /// Step 0 is [`prefetch_bucket`](Self::prefetch_bucket), step 1 is
    /// [`prefetch_element`](Self::prefetch_element), and step 2 is
    /// [`prefetch_overflow`](Self::prefetch_overflow). Returns whether the next is needed.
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
    if let Some(bucket) = ahead(4) {
        bucket.prefetch_child();
    }
    for bucket in ahead(2).into_iter().flat_map(Bucket::chain).take(2) {
        bucket.elements().for_each(&prefetch_element);
    }
}
