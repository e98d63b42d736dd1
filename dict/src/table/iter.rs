//! Iteration in memory order.

use std::iter::{self, Flatten, FusedIterator};
use std::{fmt, slice, vec};

use super::prefetch::prefetch_ahead;
use super::{Element, Table};
use crate::bucket::{Bucket, Chain, ChainMut};
use crate::level::Segment;

type Segments<'a, T> = slice::Iter<'a, Segment<T>>;

/// The elements of a [`Table`].
pub struct Iter<'a, T> {
    segments: Flatten<iter::Chain<Segments<'a, T>, Segments<'a, T>>>,
    buckets: slice::Iter<'a, Chain<T>>,
    bucket: Option<&'a Bucket<T>>,
    slot: usize,
    remaining: usize,
}

impl<'a, T> Iter<'a, T> {
    pub(super) fn new(table: &'a Table<T>) -> Self {
        let segments = table.old.segments.iter().chain(table.new.segments.iter()).flatten();
        Self { segments, buckets: [].iter(), bucket: None, slot: 0, remaining: table.len() }
    }

    /// The same walk, for a type that need not be an [`Element`].
    pub(crate) fn without_prefetching(self) -> PlainIter<'a, T> {
        PlainIter(self)
    }

    #[inline]
    fn step(&mut self, prefetch_element: impl Fn(&T)) -> Option<&'a T> {
        self.remaining = self.remaining.checked_sub(1)?;
        loop {
            if let Some(bucket) = self.bucket {
                if let Some(element) = bucket.element(self.slot) {
                    self.slot += 1;
                    return Some(element);
                }
                (self.bucket, self.slot) = (bucket.child(), 0);
            } else if self.buckets.len() > 0 {
                let buckets = self.buckets.as_slice();
                prefetch_ahead(|distance| Some(buckets.get(distance)?), &prefetch_element);
                self.bucket = self.buckets.next().map(|chain| &**chain);
            } else {
                self.buckets = self.segments.next()?.iter();
            }
        }
    }
}

impl<'a, T: Element> Iterator for Iter<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        self.step(T::prefetch)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl<T: Element> ExactSizeIterator for Iter<'_, T> {}
impl<T: Element> FusedIterator for Iter<'_, T> {}

impl<T> Clone for Iter<'_, T> {
    fn clone(&self) -> Self {
        Self { segments: self.segments.clone(), buckets: self.buckets.clone(), ..*self }
    }
}

impl<T> fmt::Debug for Iter<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").field("remaining", &self.remaining).finish_non_exhaustive()
    }
}

pub(crate) struct PlainIter<'a, T>(Iter<'a, T>);

impl<'a, T> Iterator for PlainIter<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        self.0.step(|_| {})
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.remaining, Some(self.0.remaining))
    }
}

impl<T> Clone for PlainIter<'_, T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

type SegmentsMut<'a, T> = slice::IterMut<'a, Segment<T>>;

/// The elements of a [`Table`], to change.
pub struct IterMut<'a, T> {
    buckets: Flatten<Flatten<iter::Chain<SegmentsMut<'a, T>, SegmentsMut<'a, T>>>>,
    bucket: ChainMut<'a, T>,
    remaining: usize,
}

impl<'a, T> IterMut<'a, T> {
    pub(super) fn new(table: &'a mut Table<T>) -> Self {
        let remaining = table.len();
        let segments = table.old.segments.iter_mut().chain(table.new.segments.iter_mut());
        Self { buckets: segments.flatten().flatten(), bucket: ChainMut::default(), remaining }
    }
}

impl<'a, T> Iterator for IterMut<'a, T> {
    type Item = &'a mut T;

    #[inline]
    fn next(&mut self) -> Option<&'a mut T> {
        self.remaining = self.remaining.checked_sub(1)?;
        loop {
            if let Some(element) = self.bucket.next() {
                return Some(element);
            }
            self.bucket = self.buckets.next()?.iter_mut();
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl<T> ExactSizeIterator for IterMut<'_, T> {}
impl<T> FusedIterator for IterMut<'_, T> {}

impl<T> fmt::Debug for IterMut<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IterMut").field("remaining", &self.remaining).finish_non_exhaustive()
    }
}

type OwnedSegments<T> = vec::IntoIter<Segment<T>>;

/// The elements of a [`Table`], moved out. Each segment is freed as soon as it is empty.
pub struct IntoIter<T> {
    buckets: Flatten<Flatten<iter::Chain<OwnedSegments<T>, OwnedSegments<T>>>>,
    bucket: Chain<T>,
    remaining: usize,
}

impl<T> IntoIter<T> {
    pub(super) fn new(table: Table<T>) -> Self {
        let remaining = table.len();
        let segments = table.old.segments.into_iter().chain(table.new.segments);
        Self { buckets: segments.flatten().flatten(), bucket: Chain::default(), remaining }
    }
}

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.remaining = self.remaining.checked_sub(1)?;
        loop {
            if let Some((_, element)) = self.bucket.pop() {
                return Some(element);
            }
            self.bucket = self.buckets.next()?;
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl<T> ExactSizeIterator for IntoIter<T> {}
impl<T> FusedIterator for IntoIter<T> {}

impl<T> fmt::Debug for IntoIter<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IntoIter").field("remaining", &self.remaining).finish_non_exhaustive()
    }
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

impl<'a, T> IntoIterator for &'a mut Table<T> {
    type Item = &'a mut T;
    type IntoIter = IterMut<'a, T>;

    fn into_iter(self) -> IterMut<'a, T> {
        self.iter_mut()
    }
}
