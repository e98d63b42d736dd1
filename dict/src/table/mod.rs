//! The core: a table of elements that carry their own keys, in two arrays while it resizes.

mod draw;
mod inspect;
mod iter;
mod prefetch;
mod random;
mod rehash;
mod relocate;
mod scan;

use std::{fmt, mem};

use crate::Seed;
use crate::bucket::{Bucket, Tag};
use crate::level::Level;
pub use draw::LEGEND;
pub use inspect::Stats;
pub(crate) use iter::PlainIter;
pub use iter::{IntoIter, Iter, IterMut};

/// What a [`Table`] must know of its elements.
pub trait Element {
    /// The hash of this element's key. It must not change while the element is in a table.
    fn hash(&self, seed: &Seed) -> u64;

    /// Starts to load the memory behind this element, if it is a pointer: see
    /// [`prefetch`](fn@crate::prefetch).
    #[inline]
    fn prefetch(&self) {}
}

/// A hash table of elements that carry their own keys.
///
/// Every `hash` argument must be what [`Element::hash`] gives for that key under [`Table::seed`].
/// A wrong one finds nothing or the wrong element, but is memory safe. If `Element::hash` panics
/// during a rehash, the table is left empty.
///
/// ```
/// use kermes_dict::{Element, Seed, Table};
///
/// struct User {
///     name: String,
///     age: u8,
/// }
///
/// impl Element for User {
///     fn hash(&self, seed: &Seed) -> u64 {
///         seed.hash_bytes(self.name.as_bytes())
///     }
/// }
///
/// let mut users = Table::new();
/// let hash = users.seed().hash_bytes(b"ada");
/// users.insert_unique(hash, User { name: "ada".into(), age: 36 });
/// assert_eq!(users.find(hash, |user| user.name == "ada").map(|user| user.age), Some(36));
/// ```
#[doc(alias("dict", "dictht", "ht_table", "dictType", "sizemask"))]
#[derive(Clone)]
pub struct Table<T> {
    /// The array that stays.
    new: Level<T>,
    /// The array being emptied. It has no buckets unless a rehash is under way.
    old: Level<T>,
    /// How many buckets of `old` have moved to `new`.
    #[doc(alias = "rehashidx")]
    moved: usize,
    len: usize,
    seed: Seed,
    resizing_held: bool,
}

/// Where an element lies. It holds until the table is next changed.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    hash: u64,
    position: usize,
}

impl<T> Table<T> {
    /// An empty table with a random seed. It does not allocate.
    pub fn new() -> Self {
        Self::with_seed(Seed::default())
    }

    /// An empty table with this seed. It does not allocate.
    pub fn with_seed(seed: Seed) -> Self {
        let (new, old) = (Level::default(), Level::default());
        Self { new, old, moved: 0, len: 0, seed, resizing_held: false }
    }

    /// An empty table with a random seed, and [room](Self::reserve) for `capacity` elements.
    pub fn with_capacity(capacity: usize) -> Self {
        Self::with_capacity_and_seed(capacity, Seed::default())
    }

    /// An empty table with this seed, and [room](Self::reserve) for `capacity` elements.
    pub fn with_capacity_and_seed(capacity: usize, seed: Seed) -> Self {
        let mut table = Self::with_seed(seed);
        table.reserve(capacity);
        table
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

    /// Removes all elements and frees the buckets.
    pub fn clear(&mut self) {
        self.take_all();
    }

    /// Moves all elements out. The table is empty at once, whatever becomes of the iterator.
    pub fn drain(&mut self) -> IntoIter<T> {
        self.take_all().into_iter()
    }

    fn take_all(&mut self) -> Self {
        let empty = Self { resizing_held: self.resizing_held, ..Self::with_seed(self.seed) };
        mem::replace(self, empty)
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
        self.home_mut(hash)?.find_mut(Tag::of(hash), is_it)
    }

    /// Like [`find`](Self::find), without borrowing the table.
    #[inline]
    pub(crate) fn locate(&self, hash: u64, is_it: impl FnMut(&T) -> bool) -> Option<Place> {
        Some(Place { hash, position: self.home(hash)?.find(Tag::of(hash), is_it)?.0 })
    }

    #[inline]
    pub(crate) fn at(&self, Place { hash, position }: Place) -> &T {
        self.home(hash).and_then(|bucket| bucket.get(position)).expect("the place holds")
    }

    #[inline]
    pub(crate) fn at_mut(&mut self, Place { hash, position }: Place) -> &mut T {
        self.home_mut(hash).and_then(|bucket| bucket.get_mut(position)).expect("the place holds")
    }

    /// Like [`find_mut`](Self::find_mut), but gives the table back if there is no such element, so
    /// that the caller can insert one without a second look-up.
    ///
    /// # Errors
    /// If there is none.
    #[inline]
    pub fn find_or_self(
        &mut self,
        hash: u64,
        is_it: impl FnMut(&T) -> bool,
    ) -> Result<&mut T, &mut Self> {
        match self.locate(hash, is_it) {
            Some(place) => Ok(self.at_mut(place)),
            None => Err(self),
        }
    }

    /// Removes the elements that `keep` refuses. It must not change an element's key.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut T) -> bool) {
        let len_before = self.len;
        let segments = self.old.segments.iter_mut().chain(&mut self.new.segments);
        for chain in segments.flatten().flatten() {
            let mut position = 0;
            while let Some(element) = chain.get_mut(position) {
                if keep(element) {
                    position += 1;
                } else {
                    self.len -= 1;
                    chain.remove(position);
                }
            }
        }
        if self.len < len_before {
            self.after_removal();
        }
    }

    /// The elements, in no particular order. An [`Element`] is prefetched before it is reached.
    pub fn iter(&self) -> Iter<'_, T> {
        Iter::new(self)
    }

    /// The elements, to change. Their keys must stay the same.
    pub fn iter_mut(&mut self) -> IterMut<'_, T> {
        IterMut::new(self)
    }
}

impl<T: Element> Table<T> {
    /// Adds an element whose key is not in the table. That is not checked.
    #[inline]
    pub fn insert_unique(&mut self, hash: u64, element: T) -> &mut T {
        self.before_insertion();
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
        self.after_removal();
        Some(element)
    }

    pub(crate) fn remove_at(&mut self, Place { hash, position }: Place) -> T {
        let element = self.home_mut(hash).expect("the place holds").remove(position);
        self.len -= 1;
        self.after_removal();
        self.rehash_for_one_write();
        element
    }
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: fmt::Debug> fmt::Debug for Table<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().without_prefetching()).finish()
    }
}
