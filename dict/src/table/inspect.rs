//! Looking at a table's shape.

use super::{Element, Table};
use crate::bucket::{Bucket, Tag};
use crate::level::Level;

/// The shape of a table, from [`Table::stats`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Stats {
    /// The length of each chain in the array that stays.
    pub chains: Vec<usize>,
    /// The length of each chain in the array that a rehash is emptying; none without a rehash.
    pub old_chains: Vec<usize>,
    /// How many of the old chains have moved.
    pub moved: usize,
}

fn bytes_of<T>(level: &Level<T>) -> usize {
    const SAMPLE: usize = 256;
    let buckets: usize = level.segments.iter().flatten().map(|segment| segment.len()).sum();
    let sampled = level.allocated().take(SAMPLE).flat_map(Bucket::chain);
    let sampled_bytes: usize = sampled.map(size_of_val).sum();
    size_of_val(&*level.segments) + buckets * sampled_bytes / buckets.clamp(1, SAMPLE)
}

impl<T> Table<T> {
    /// The bytes that the buckets take, without what the elements point to. Beyond 256 buckets
    /// it is an estimate, from a sample of them.
    pub fn allocation_size(&self) -> usize {
        bytes_of(&self.old) + bytes_of(&self.new)
    }

    /// The part of [`allocation_size`](Self::allocation_size) that a rehash has yet to free.
    pub fn rehashing_size(&self) -> usize {
        bytes_of(&self.old)
    }

    /// The length of every chain. It takes time in proportion to the table.
    pub fn stats(&self) -> Stats {
        let chains = |level: &Level<T>| {
            let length = |index| level.bucket(index).map_or(0, |bucket| bucket.tags().count());
            (0..level.buckets()).map(length).collect()
        };
        Stats { chains: chains(&self.new), old_chains: chains(&self.old), moved: self.moved }
    }
}

impl<T: Element> Table<T> {
    /// Panics unless every element is where a look-up would search for it. For the tests of an
    /// [`Element`].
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
