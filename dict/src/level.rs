//! One array of buckets, kept in segments so that it is never allocated or freed at once.

use crate::bucket::{Bucket, Chain, Tag};

pub(crate) const SEGMENT_BUCKETS: usize = 1024;

/// A missing segment stands for empty buckets.
pub(crate) type Segment<T> = Option<Box<[Chain<T>]>>;

#[derive(Clone)]
pub(crate) struct Level<T> {
    pub(crate) segments: Box<[Segment<T>]>,
    /// The number of buckets, a power of two, less one.
    pub(crate) mask: usize,
    /// No chain has ever been longer. A fair random pick needs this bound.
    pub(crate) longest_chain: usize,
}

impl<T> Default for Level<T> {
    fn default() -> Self {
        Self { segments: Box::default(), mask: 0, longest_chain: 0 }
    }
}

impl<T> Level<T> {
    pub(crate) fn with_buckets(buckets: usize) -> Self {
        let segments = (0..buckets.div_ceil(SEGMENT_BUCKETS)).map(|_| None).collect();
        Self { segments, mask: buckets - 1, longest_chain: 0 }
    }

    /// The number of buckets, which is 0 only for the default level.
    #[inline]
    pub(crate) fn buckets(&self) -> usize {
        if self.segments.is_empty() { 0 } else { self.mask + 1 }
    }

    #[inline]
    pub(crate) fn index(&self, hash: u64) -> usize {
        hash as usize & self.mask
    }

    #[inline]
    pub(crate) fn bucket(&self, index: usize) -> Option<&Bucket<T>> {
        Some(self.segments.get(index / SEGMENT_BUCKETS)?.as_ref()?.get(index % SEGMENT_BUCKETS)?)
    }

    #[inline]
    pub(crate) fn bucket_mut(&mut self, index: usize) -> Option<&mut Bucket<T>> {
        let segment = self.segments.get_mut(index / SEGMENT_BUCKETS)?.as_mut()?;
        Some(segment.get_mut(index % SEGMENT_BUCKETS)?)
    }

    #[inline]
    pub(crate) fn push(&mut self, hash: u64, element: T) -> &mut T {
        let index = self.index(hash);
        let size = SEGMENT_BUCKETS.min(self.mask + 1);
        let segment = self.segments[index / SEGMENT_BUCKETS]
            .get_or_insert_with(|| (0..size).map(|_| Chain::default()).collect());
        let bucket = &mut segment[index % SEGMENT_BUCKETS];
        let position = bucket.push(Tag::of(hash), element);
        self.longest_chain = self.longest_chain.max(position + 1);
        bucket.get_mut(position).expect("the element was just pushed")
    }

    /// The buckets that are allocated, without their children.
    pub(crate) fn allocated(&self) -> impl Iterator<Item = &Bucket<T>> {
        self.segments.iter().flatten().flatten().map(|chain| &**chain)
    }
}
