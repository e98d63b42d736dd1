//! When a table resizes, and how its elements move from the old array to the new, a bucket at a time.

use std::mem;

use super::prefetch::prefetch_ahead;
use super::{Element, Table};
use crate::level::{Level, SEGMENT_BUCKETS};

/// A table doubles at this many elements per bucket, nearly what a bucket and one child hold.
/// Doubling sooner would leave buckets half empty, which takes more memory than children do.
const GROW_LOAD: usize = 12;
/// How much further from its ideal size a table may drift while resizing is held back.
const HELD_SLACK: usize = 4;
/// The most that one rehash shrinks a table, which bounds the work of one step of a scan.
const SHRINK_FACTOR_MAX: usize = 8;

impl<T> Table<T> {
    /// Whether elements are being moved to an array of another size.
    #[inline]
    pub fn is_rehashing(&self) -> bool {
        !self.old.segments.is_empty()
    }

    /// Puts off resizing until it is badly needed. While a forked child shares the table's pages,
    /// a rehash would copy them all.
    #[doc(alias("dict_can_resize", "dict_force_resize_ratio", "updateDictResizePolicy"))]
    pub fn hold_resizing(&mut self, held: bool) {
        self.resizing_held = held;
    }

    /// Starts to grow, unless a rehash is under way, so that `additional` more elements fit.
    /// Only the list of segments is allocated now: each segment is when it is first written.
    #[doc(alias = "dictExpand")]
    pub fn reserve(&mut self, additional: usize) {
        let buckets = self.len.saturating_add(additional).div_ceil(GROW_LOAD).next_power_of_two();
        if additional > 0 && buckets > self.new.buckets() && !self.is_rehashing() {
            self.start_rehash(buckets);
        }
    }

    fn start_rehash(&mut self, buckets: usize) {
        let old = mem::replace(&mut self.new, Level::with_buckets(buckets));
        if !self.is_empty() {
            self.old = old;
        }
    }

    fn slack(&self) -> usize {
        if self.resizing_held { HELD_SLACK } else { 1 }
    }

    #[inline]
    pub(super) fn after_removal(&mut self) {
        if self.is_empty() && (self.new.mask > 0 || self.is_rehashing()) {
            self.clear();
        } else {
            self.start_shrink_if_sparse();
        }
    }

    #[doc(alias("htNeedsResize", "dictResize"))]
    #[inline]
    fn start_shrink_if_sparse(&mut self) {
        let buckets = self.new.buckets();
        if buckets > 1 && self.len * self.slack() < buckets && !self.is_rehashing() {
            let half_full = self.len.div_ceil(GROW_LOAD / 2).next_power_of_two();
            self.start_rehash(half_full.max(buckets / SHRINK_FACTOR_MAX));
        }
    }
}

impl<T: Element> Table<T> {
    #[doc(alias("_dictExpandIfNeeded", "load factor"))]
    #[inline]
    pub(super) fn before_insertion(&mut self) {
        if self.is_rehashing() {
            self.rehash_for_one_write();
        } else if self.len >= self.new.buckets() * GROW_LOAD * self.slack() {
            self.reserve(1);
        }
    }

    /// Moves up to `buckets_max` buckets, for a caller with time to spare. Returns whether more
    /// remain.
    #[doc(alias("dictRehash", "dictRehashMilliseconds"))]
    pub fn rehash(&mut self, buckets_max: usize) -> bool {
        for _ in 0..buckets_max {
            if !self.is_rehashing() {
                break;
            }
            self.move_bucket();
        }
        self.is_rehashing()
    }

    /// Moves enough buckets that a rehash ends long before the next one is due.
    #[doc(alias = "_dictRehashStep")]
    pub(super) fn rehash_for_one_write(&mut self) {
        self.rehash(if self.old.mask > self.new.mask { SHRINK_FACTOR_MAX } else { 1 });
    }

    fn move_bucket(&mut self) {
        /// If hashing panics, the half-moved bucket would hide elements, so the table is emptied.
        struct ClearOnPanic<'a, T>(&'a mut Table<T>);
        impl<T> Drop for ClearOnPanic<'_, T> {
            fn drop(&mut self) {
                self.0.clear();
            }
        }

        let (index, shrinking) = (self.moved, self.old.mask > self.new.mask);
        prefetch_ahead(|distance| self.old.bucket(index + distance), T::prefetch);
        let guard = ClearOnPanic(self);
        let Self { old, new, seed, .. } = &mut *guard.0;
        if let Some(bucket) = old.bucket_mut(index) {
            while let Some((_, element)) = bucket.pop() {
                new.push(element.hash(seed), element);
            }
        }
        mem::forget(guard);

        self.moved += 1;
        if self.moved == self.old.buckets() {
            (self.old, self.moved) = (Level::default(), 0);
            if shrinking {
                self.start_shrink_if_sparse();
            }
        } else if self.moved.is_multiple_of(SEGMENT_BUCKETS) {
            self.old.segments[index / SEGMENT_BUCKETS] = None;
        }
    }
}
