//! The one buffer of recent writes, in which each replica has only an offset.

use std::collections::VecDeque;

const BLOCK_LEN: usize = 16 << 10;
/// Dropping a replica can release a gigabyte, which is not freed in one step.
const BLOCKS_FREED_MAX: usize = 1024;
/// A busy stream fills blocks as fast as it releases them, so a few are kept.
const SPARE_BLOCKS_MAX: usize = 8;

/// The latest bytes of the stream, in blocks of one size, so that an offset is found by division.
#[doc(alias("repl_backlog", "feedReplicationBacklog"))]
#[derive(Debug)]
pub struct Backlog {
    full: VecDeque<Vec<u8>>,
    last: Vec<u8>,
    spare: Vec<Vec<u8>>,
    start: u64,
}

impl Backlog {
    /// An empty backlog for a stream that has had `offset` bytes.
    pub(crate) fn new(offset: u64) -> Self {
        Self {
            full: VecDeque::new(),
            last: Vec::with_capacity(BLOCK_LEN),
            spare: Vec::new(),
            start: offset,
        }
    }

    /// The lowest offset from which a replica can go on.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// How many bytes of the stream it holds.
    pub fn len(&self) -> u64 {
        (self.full.len() * BLOCK_LEN + self.last.len()) as u64
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes that it has allocated.
    pub fn memory_usage(&self) -> usize {
        (self.full.len() + 1 + self.spare.len()) * BLOCK_LEN
            + self.full.capacity() * size_of::<Vec<u8>>()
    }

    #[inline]
    pub(crate) fn append(&mut self, mut bytes: &[u8]) {
        while let Some((fitting, rest)) = bytes.split_at_checked(BLOCK_LEN - self.last.len()) {
            self.last.extend_from_slice(fitting);
            let empty = self.spare.pop().unwrap_or_else(|| Vec::with_capacity(BLOCK_LEN));
            self.full.push_back(std::mem::replace(&mut self.last, empty));
            bytes = rest;
        }
        self.last.extend_from_slice(bytes);
    }

    /// The stream from `offset`, which the backlog must hold, as slices that are not empty.
    pub(crate) fn slices_from(&self, offset: u64) -> impl Iterator<Item = &[u8]> {
        let skipped = (offset - self.start) as usize;
        let mut within = skipped % BLOCK_LEN;
        let blocks = self.full.range(skipped / BLOCK_LEN..).chain([&self.last]);
        blocks
            .map(move |block| &block[std::mem::take(&mut within)..])
            .filter(|slice| !slice.is_empty())
    }

    pub(crate) fn free_spare_blocks(&mut self) {
        self.spare.clear();
    }

    /// Releases whole blocks before `offset`.
    pub(crate) fn release_before(&mut self, offset: u64) {
        let count = (offset.saturating_sub(self.start) as usize / BLOCK_LEN).min(BLOCKS_FREED_MAX);
        self.start += (count * BLOCK_LEN) as u64;
        for mut block in self.full.drain(..count) {
            // Releasing many blocks at once means that a replica has left or caught up, so they
            // will not be needed again.
            if self.spare.len().max(count) < SPARE_BLOCKS_MAX {
                block.clear();
                self.spare.push(block);
            }
        }
        if count > 0 && self.full.capacity() > 4 * self.full.len().max(16) {
            self.full.shrink_to(2 * self.full.len());
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn backlog_agrees_with_a_vector(steps in prop::collection::vec((0..40_000usize, 0.0..=1.0, 0.0..=1.0), 0..20)) {
            let (mut backlog, mut stream) = (Backlog::new(7), vec![0; 7]);
            for (len, released, read) in steps {
                let bytes: Vec<u8> = (stream.len()..).take(len).map(|index| (index % 251) as u8).collect();
                backlog.append(&bytes);
                stream.extend(bytes);
                let at = |backlog: &Backlog, part: f64| backlog.start() + (backlog.len() as f64 * part) as u64;
                let needed = at(&backlog, released);
                backlog.release_before(needed);
                prop_assert!(backlog.start() <= needed && needed - backlog.start() < BLOCK_LEN as u64);
                let offset = at(&backlog, read);
                prop_assert!(backlog.slices_from(offset).collect::<Vec<_>>().concat() == stream[offset as usize..]);
            }
        }
    }
}
