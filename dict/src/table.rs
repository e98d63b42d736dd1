//! The table: two levels, the rehash between them, the cursor and the random pick.

use std::{fmt, mem};

use crate::bucket::{Bucket, Tag};
use crate::iter::prefetch_ahead;
pub use crate::iter::{IntoIter, Iter};
use crate::level::{Level, SEGMENT_BUCKETS};
use crate::{Seed, prefetch};

/// Elements a bucket at which a table doubles: nearly what a bucket and one child hold. Doubling
/// sooner would leave buckets half empty, which takes more memory than children do.
const GROW_LOAD: usize = 12;
/// How much further from its ideal size a table may drift while resizing is held back.
const HELD_SLACK: usize = 4;
/// The most that one rehash shrinks a table, which bounds the work of one step of a scan.
const SHRINK_FACTOR_MAX: usize = 8;

/// What a [`Table`] must know of its elements.
pub trait Element {
    /// The hash of this element's key. It must not change while the element is in a table.
    fn hash(&self, seed: &Seed) -> u64;

    /// Starts to load the memory behind this element, if it is a pointer: see [`prefetch`].
    #[inline]
    fn prefetch(&self) {}
}

/// A hash table of elements that carry their own keys.
///
/// Every `hash` argument must be what [`Element::hash`] gives for that key under [`Table::seed`].
/// A wrong one finds nothing or the wrong element, but is memory safe.
#[derive(Clone)]
pub struct Table<T> {
    /// The array that stays.
    pub(crate) new: Level<T>,
    /// The array being emptied. It has no buckets unless a rehash is under way.
    pub(crate) old: Level<T>,
    /// How many buckets of `old` have moved to `new`.
    moved: usize,
    len: usize,
    seed: Seed,
    resizing_held: bool,
}

/// The shape of a table, from [`Table::stats`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The length of each chain in the array that stays.
    pub chains: Vec<usize>,
    /// The length of each chain in the array that a rehash is emptying; none without a rehash.
    pub old_chains: Vec<usize>,
    /// How many of the old chains have moved.
    pub moved: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self::with_seed(Seed::default())
    }
}

impl<T> Table<T> {
    /// An empty table. It does not allocate.
    pub fn with_seed(seed: Seed) -> Self {
        let (new, old) = (Level::default(), Level::default());
        Self { new, old, moved: 0, len: 0, seed, resizing_held: false }
    }

    /// The key of this table's hash function.
    #[inline]
    pub fn seed(&self) -> &Seed {
        &self.seed
    }

    /// The number of elements.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no elements.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether elements are being moved to an array of another size.
    #[inline]
    pub fn is_rehashing(&self) -> bool {
        !self.old.segments.is_empty()
    }

    /// Puts off resizing until it is badly needed. While a forked child shares the table's pages,
    /// a rehash would copy them all.
    pub fn hold_resizing(&mut self, held: bool) {
        self.resizing_held = held;
    }

    /// Removes all elements and frees the buckets.
    pub fn clear(&mut self) {
        *self = Self { resizing_held: self.resizing_held, ..Self::with_seed(self.seed) };
    }

    /// Whether the one place for this hash is still in the old array.
    #[inline]
    fn is_in_old(&self, hash: u64) -> bool {
        self.is_rehashing() && self.old.index(hash) >= self.moved
    }

    #[inline]
    fn home(&self, hash: u64) -> Option<&Bucket<T>> {
        let level = if self.is_in_old(hash) { &self.old } else { &self.new };
        level.bucket(level.index(hash))
    }

    #[inline]
    fn level_mut(&mut self, hash: u64) -> &mut Level<T> {
        if self.is_in_old(hash) { &mut self.old } else { &mut self.new }
    }

    #[inline]
    fn home_mut(&mut self, hash: u64) -> Option<&mut Bucket<T>> {
        let level = self.level_mut(hash);
        level.bucket_mut(level.index(hash))
    }

    /// The element with this hash that `is_it` accepts.
    #[inline]
    pub fn find(&self, hash: u64, is_it: impl FnMut(&T) -> bool) -> Option<&T> {
        Some(self.home(hash)?.find(Tag::of(hash), is_it)?.1)
    }

    /// Like [`find`](Self::find). The element may be replaced by another with the same key.
    #[inline]
    pub fn find_mut(&mut self, hash: u64, is_it: impl FnMut(&T) -> bool) -> Option<&mut T> {
        let bucket = self.home_mut(hash)?;
        let (position, _) = bucket.find(Tag::of(hash), is_it)?;
        bucket.get_mut(position)
    }

    /// Starts to load the list of segments. A caller with too many tables for the cache does this
    /// before [`prefetch_bucket`](Self::prefetch_bucket).
    #[inline]
    pub fn prefetch_segments(&self) {
        prefetch(self.new.segments.as_ptr());
    }

    /// Starts to load the bucket for `hash`: the first of the three steps that let a batch of
    /// look-ups overlap their cache misses. Take each step for the whole batch before the next.
    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        if let Some(bucket) = self.home(hash) {
            prefetch(std::ptr::from_ref(bucket).cast::<u8>())
        }
    }

    /// Calls `visit` on the elements at `cursor`, and returns the next cursor.
    ///
    /// A scan starts at 0 and ends when 0 comes back. It visits every element that was in the
    /// table all along, some perhaps twice.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a T)) -> u64 {
        let mask = self.scan_mask();
        for level in [&self.old, &self.new] {
            for bucket in covered(level, cursor, mask).filter_map(|index| level.bucket(index)) {
                bucket.chain().flat_map(Bucket::elements).for_each(&mut visit);
            }
        }
        next_cursor(cursor, mask)
    }

    /// Like [`scan`](Self::scan). `visit` must not change an element's key.
    pub fn scan_mut(&mut self, cursor: u64, mut visit: impl FnMut(&mut T)) -> u64 {
        let mask = self.scan_mask();
        for level in [&mut self.old, &mut self.new] {
            for index in covered(level, cursor, mask) {
                if let Some(bucket) = level.bucket_mut(index) {
                    bucket.for_each_mut(&mut visit)
                }
            }
        }
        next_cursor(cursor, mask)
    }

    /// A cursor names a bucket of the smaller array, and all that it splits into in the larger.
    fn scan_mask(&self) -> usize {
        if self.is_rehashing() { self.old.mask.min(self.new.mask) } else { self.new.mask }
    }

    /// A random element, each as likely as any other. `below(n)` draws a number from `0..n`.
    pub fn random(&self, mut below: impl FnMut(usize) -> usize) -> Option<&T> {
        if self.is_empty() {
            return None;
        }
        // Throw darts at a rectangle of buckets by positions, in which every element is one cell.
        let waiting = self.old.buckets() - self.moved;
        let longest_chain = self.old.longest_chain.max(self.new.longest_chain);
        for _ in 0..self.len.min(4096) {
            let index = below(waiting + self.new.buckets());
            let bucket = match index.checked_sub(waiting) {
                Some(index) => self.new.bucket(index),
                None => self.old.bucket(self.moved + index),
            };
            let position = below(longest_chain);
            if let Some(element) = bucket.and_then(|bucket| bucket.get(position)) {
                return Some(element);
            }
        }
        // The table is tiny, or far emptier than the room that was reserved.
        let buckets = self.old.allocated().chain(self.new.allocated()).flat_map(Bucket::chain);
        buckets.flat_map(Bucket::elements).nth(below(self.len))
    }

    /// About how many bytes the buckets take, worked out from a sample of them.
    pub fn allocation_size(&self) -> usize {
        const SAMPLE: usize = 256;
        let usage = |level: &Level<T>| {
            let buckets: usize = level.segments.iter().flatten().map(|segment| segment.len()).sum();
            let sampled = level.allocated().take(SAMPLE).flat_map(Bucket::chain);
            let sampled_bytes: usize = sampled.map(size_of_val).sum();
            size_of_val(&*level.segments) + buckets * sampled_bytes / buckets.clamp(1, SAMPLE)
        };
        usage(&self.old) + usage(&self.new)
    }

    /// The length of every chain. It takes time in proportion to the table.
    pub fn stats(&self) -> Stats {
        let chains = |level: &Level<T>| {
            let length = |index| level.bucket(index).map_or(0, |bucket| bucket.tags().count());
            (0..level.buckets()).map(length).collect()
        };
        Stats { chains: chains(&self.new), old_chains: chains(&self.old), moved: self.moved }
    }

    /// An empty table with room for `capacity` elements. Buckets are allocated as they are used.
    pub fn with_capacity_and_seed(capacity: usize, seed: Seed) -> Self {
        let mut table = Self::with_seed(seed);
        table.reserve(capacity);
        table
    }

    /// Starts to grow, unless a rehash is under way, so that `additional` more elements fit.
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
    fn start_shrink_if_sparse(&mut self) {
        let buckets = self.new.buckets();
        if buckets > 1 && self.len * self.slack() < buckets && !self.is_rehashing() {
            let half_full = self.len.div_ceil(GROW_LOAD / 2).next_power_of_two();
            self.start_rehash(half_full.max(buckets / SHRINK_FACTOR_MAX));
        }
    }
}

impl<T: Element> Table<T> {
    /// Adds an element whose key is not in the table.
    #[inline]
    pub fn insert_unique(&mut self, hash: u64, element: T) -> &mut T {
        if self.is_rehashing() {
            self.rehash_for_one_write();
        } else if self.len >= self.new.buckets() * GROW_LOAD * self.slack() {
            self.reserve(1);
        }
        self.len += 1;
        self.level_mut(hash).push(hash, element)
    }

    /// Takes out the element with this hash that `is_it` accepts.
    #[inline]
    pub fn remove(&mut self, hash: u64, is_it: impl FnMut(&T) -> bool) -> Option<T> {
        if self.is_rehashing() {
            self.rehash_for_one_write();
        }
        let bucket = self.home_mut(hash)?;
        let (position, _) = bucket.find(Tag::of(hash), is_it)?;
        let element = bucket.remove(position);
        self.len -= 1;
        if self.is_empty() && (self.new.mask > 0 || self.is_rehashing()) {
            self.clear();
        } else {
            self.start_shrink_if_sparse();
        }
        Some(element)
    }

    /// Moves up to `buckets_max` buckets, for a caller with time to spare. Returns whether more
    /// remain.
    pub fn rehash(&mut self, buckets_max: usize) -> bool {
        for _ in 0..buckets_max {
            if !self.is_rehashing() {
                break;
            }
            self.move_bucket();
        }
        self.is_rehashing()
    }

    /// Enough that a rehash ends long before the next one is due.
    fn rehash_for_one_write(&mut self) {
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
        prefetch_ahead(|distance| self.old.bucket(index + distance));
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

    /// The second step after [`prefetch_bucket`](Self::prefetch_bucket): starts to load the
    /// element, or else the bucket's child. Returns whether the third step is needed.
    #[inline]
    pub fn prefetch_element(&self, hash: u64) -> bool {
        self.home(hash).is_some_and(|bucket| prefetch_match_or_child(bucket, hash))
    }

    /// The third step: starts to load an element that lies in the bucket's child.
    #[inline]
    pub fn prefetch_overflow(&self, hash: u64) {
        self.home(hash).and_then(Bucket::child).map(|child| prefetch_match_or_child(child, hash));
    }

    /// One of the three steps, counted from 0. Returns whether the next is needed.
    #[inline]
    pub fn prefetch_step(&self, step: usize, hash: u64) -> bool {
        match step {
            0 => self.prefetch_bucket(hash),
            1 => return self.prefetch_element(hash),
            _ => self.prefetch_overflow(hash),
        }
        step == 0
    }

    /// The elements, in no particular order. It prefetches ahead of itself.
    pub fn iter(&self) -> Iter<'_, T> {
        Iter::new(self)
    }

    /// Panics unless every element is where a look-up would search for it. For tests.
    pub fn assert_invariants(&self) {
        let mut len = 0;
        for level in [&self.old, &self.new] {
            for bucket in level.allocated() {
                assert!(bucket.tags().count() <= level.longest_chain);
                assert!(bucket.chain().skip(1).all(|child| child.count() >= 2));
                for (tag, element) in bucket.tags().zip(bucket.chain().flat_map(Bucket::elements)) {
                    let hash = element.hash(&self.seed);
                    assert_eq!(tag, Tag::of(hash));
                    assert!(self.home(hash).is_some_and(|home| std::ptr::eq(home, bucket)));
                    len += 1;
                }
            }
        }
        assert_eq!(len, self.len);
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

/// The buckets of `level` whose low bits, under `mask`, are the cursor's.
fn covered<T>(level: &Level<T>, cursor: u64, mask: usize) -> impl Iterator<Item = usize> + use<T> {
    (cursor as usize & mask..level.buckets()).step_by(mask + 1)
}

/// Counts with the bits reversed. Resizing only adds or drops an index's high bits, so in this
/// order the buckets already visited are the same set of hashes at every size.
fn next_cursor(cursor: u64, mask: usize) -> u64 {
    (cursor | !(mask as u64)).reverse_bits().wrapping_add(1).reverse_bits()
}

impl<'a, T: Element> IntoIterator for &'a Table<T> {
    type Item = &'a T;
    type IntoIter = Iter<'a, T>;

    fn into_iter(self) -> Iter<'a, T> {
        self.iter()
    }
}

impl<T> IntoIterator for Table<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        IntoIter::new(self)
    }
}

impl<T: Element + fmt::Debug> fmt::Debug for Table<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self).finish()
    }
}
