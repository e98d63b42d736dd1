//! Iteration in memory order.

use std::iter::{self, Flatten, FusedIterator};
use std::{slice, vec};

use crate::bucket::{Bucket, Chain};
use crate::level::Segment;
use crate::{Element, Table};

/// Keeps a walk through the buckets from waiting on memory. `ahead(n)` is the bucket `n` further on.
#[inline]
pub(crate) fn prefetch_ahead<'a, T: Element + 'a>(ahead: impl Fn(usize) -> Option<&'a Bucket<T>>) {
    ahead(4).map(Bucket::prefetch_child);
    for bucket in ahead(2).into_iter().flat_map(Bucket::chain).take(2) {
        bucket.elements().for_each(T::prefetch);
    }
}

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
    pub(crate) fn new(table: &'a Table<T>) -> Self {
        let segments = table.old.segments.iter().chain(table.new.segments.iter()).flatten();
        Self { segments, buckets: [].iter(), bucket: None, slot: 0, remaining: table.len() }
    }
}

impl<'a, T: Element> Iterator for Iter<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        self.remaining = self.remaining.checked_sub(1)?;
        loop {
            if let Some(bucket) = self.bucket {
                if let Some(element) = bucket.element(self.slot) {
                    self.slot += 1;
                    return Some(element);
                }
                (self.bucket, self.slot) = (bucket.child(), 0);
            } else if self.buckets.len() > 0 {
                prefetch_ahead(|distance| Some(self.buckets.as_slice().get(distance)?));
                self.bucket = self.buckets.next().map(|chain| &**chain);
            } else {
                self.buckets = self.segments.next()?.iter();
            }
        }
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

type OwnedSegments<T> = vec::IntoIter<Segment<T>>;

/// The elements of a [`Table`], moved out. Each segment is freed as soon as it is empty.
pub struct IntoIter<T> {
    buckets: Flatten<Flatten<iter::Chain<OwnedSegments<T>, OwnedSegments<T>>>>,
    bucket: Chain<T>,
    remaining: usize,
}

impl<T> IntoIter<T> {
    pub(crate) fn new(table: Table<T>) -> Self {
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
