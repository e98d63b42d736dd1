//! The fair random pick.

use super::Table;
use crate::bucket::Bucket;

impl<T> Table<T> {
    /// A random element, each as likely as any other.
    ///
    /// `below(n)` draws a number from `0..n`, and may be called many times. With the `rand` crate it
    /// is `|n| rng.random_range(0..n)`.
    #[doc(alias = "dictGetRandomKey")]
    pub fn random(&self, mut below: impl FnMut(usize) -> usize) -> Option<&T> {
        if self.is_empty() {
            return None;
        }
        // Draw a bucket and a position in its chain, and draw again if no element is there. Each
        // element has exactly one such pair, so all are equally likely.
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
}
