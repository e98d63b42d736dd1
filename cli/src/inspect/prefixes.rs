//! Memory by the start of a key's name, in a table of bounded size.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::Tally;

const PREFIXES_MAX: usize = 100_000;
/// A separator that comes later than this ends no prefix.
const PREFIX_BYTES_MAX: usize = 128;

pub(super) struct Prefixes {
    separator: Vec<u8>,
    depth: usize,
    tallies: HashMap<Vec<u8>, Tally>,
    /// Small prefixes have been forgotten to make room, so a count may be too low.
    pub(super) is_approximate: bool,
}

impl Prefixes {
    pub(super) fn new(separator: &[u8], depth: usize) -> Self {
        Self { separator: separator.into(), depth, tallies: HashMap::new(), is_approximate: false }
    }

    /// With its last separator. It is empty if the key has none.
    fn prefix_of<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        let (start, mut len) = (&key[..key.len().min(PREFIX_BYTES_MAX)], 0);
        for _ in 0..self.depth {
            let mut windows = start[len..].windows(self.separator.len());
            let Some(at) = windows.position(|window| window == self.separator) else { break };
            len += at + self.separator.len();
        }
        &key[..len]
    }

    pub(super) fn count(&mut self, key: &[u8], tally: Tally) {
        let prefix = self.prefix_of(key);
        if let Some(known) = self.tallies.get_mut(prefix) {
            return *known += tally;
        }
        if self.tallies.len() == PREFIXES_MAX {
            let kept = self.take_biggest(PREFIXES_MAX / 2);
            self.tallies.extend(kept);
            self.is_approximate = true;
        }
        self.tallies.insert(prefix.into(), tally);
    }

    /// Empties the table.
    pub(super) fn take_biggest(&mut self, count: usize) -> Vec<(Vec<u8>, Tally)> {
        let mut all: Vec<_> = self.tallies.drain().collect();
        all.sort_unstable_by(|(a, a_tally), (b, b_tally)| {
            (Reverse(a_tally.memory_bytes), a).cmp(&(Reverse(b_tally.memory_bytes), b))
        });
        all.truncate(count);
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_big_prefix_outlasts_any_number_of_small_ones() {
        let (mut prefixes, one) =
            (Prefixes::new(b"::", 2), Tally { keys: 1, with_deadline: 0, memory_bytes: 50 });
        for number in 0..PREFIXES_MAX + 10 {
            prefixes.count(format!("a::{number}::b").as_bytes(), one);
            prefixes.count(format!("a::big::{number}::b").as_bytes(), one);
        }
        assert!(prefixes.is_approximate && prefixes.tallies.len() < PREFIXES_MAX);
        let (name, tally) = &prefixes.take_biggest(1)[0];
        assert_eq!((&name[..], tally.keys), (&b"a::big::"[..], PREFIXES_MAX as u64 + 10));
    }
}
