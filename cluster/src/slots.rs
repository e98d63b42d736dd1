//! A set of slots.

use std::ops::RangeInclusive;
use std::{fmt, iter};

/// The number of slots in a cluster.
pub const SLOTS: usize = 16384;
/// The size of a set on the bus: a bit for each slot.
pub(crate) const BITMAP_LEN: usize = SLOTS / 8;

/// A set of slots: the bus's bitmap without the zeros at its ends. Every node keeps a set for every
/// other, and most are empty or one short run.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct SlotSet {
    first_word: usize,
    words: Vec<u64>,
}

impl SlotSet {
    /// Whether `slot` is in the set.
    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        self.word(usize::from(slot) / 64) >> (slot % 64) & 1 == 1
    }

    /// Whether there is no slot in it.
    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    /// The number of slots in it.
    pub fn len(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The slots, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = u16> {
        self.words.iter().zip(self.first_word..).flat_map(|(&word, index)| bits(index, word))
    }

    /// The runs of neighbouring slots, in ascending order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u16>> {
        let indexes = self.first_word..self.first_word + self.words.len();
        let starts = indexes.clone().flat_map(|index| {
            let below = self.word(index) << 1 | self.word(index.wrapping_sub(1)) >> 63;
            bits(index, self.word(index) & !below)
        });
        let ends = indexes.flat_map(|index| {
            let above = self.word(index) >> 1 | self.word(index + 1) << 63;
            bits(index, self.word(index) & !above)
        });
        starts.zip(ends).map(|(start, end)| start..=end)
    }

    /// Adds a slot, and returns whether it is new.
    ///
    /// # Panics
    /// If there is no such slot.
    pub fn insert(&mut self, slot: u16) -> bool {
        assert!(usize::from(slot) < SLOTS, "there is no slot {slot}");
        let (index, is_new) = (usize::from(slot) / 64, !self.contains(slot));
        if self.is_empty() {
            self.first_word = index;
        } else if index < self.first_word {
            self.words.splice(0..0, iter::repeat_n(0, self.first_word - index));
            self.first_word = index;
        }
        self.words.resize(self.words.len().max(index - self.first_word + 1), 0);
        self.words[index - self.first_word] |= 1 << (slot % 64);
        is_new
    }

    pub(crate) fn remove(&mut self, slot: u16) {
        if self.contains(slot) {
            self.words[usize::from(slot) / 64 - self.first_word] &= !(1 << (slot % 64));
            self.trim();
        }
    }

    pub(crate) fn without(&self, other: &Self) -> Self {
        let words = self.words.iter().zip(self.first_word..);
        Self::from_words(self.first_word, words.map(|(word, index)| word & !other.word(index)))
    }

    pub(crate) fn has_all(&self, other: &Self) -> bool {
        other.without(self).is_empty()
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.words.iter().zip(self.first_word..).any(|(word, index)| word & other.word(index) != 0)
    }

    pub(crate) fn add_all(&mut self, other: &Self) {
        let words = (0..SLOTS / 64).map(|index| self.word(index) | other.word(index));
        *self = Self::from_words(0, words);
    }

    pub(crate) fn from_bitmap(bitmap: &[u8]) -> Self {
        Self::from_words(0, bitmap.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes)))
    }

    pub(crate) fn write_bitmap(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + 8 * self.first_word, 0);
        for word in &self.words {
            out.extend_from_slice(&word.to_le_bytes());
        }
        out.resize(start + BITMAP_LEN, 0);
    }

    fn from_words(first_word: usize, words: impl Iterator<Item = u64>) -> Self {
        let mut set = Self { first_word, words: words.collect() };
        set.trim();
        set
    }

    #[inline]
    fn word(&self, index: usize) -> u64 {
        self.words.get(index.wrapping_sub(self.first_word)).copied().unwrap_or(0)
    }

    /// Equal sets must have equal fields.
    fn trim(&mut self) {
        self.words.truncate(self.words.iter().rposition(|&word| word != 0).map_or(0, |at| at + 1));
        match self.words.iter().position(|&word| word != 0) {
            Some(zeros) => {
                self.words.drain(..zeros);
                self.first_word += zeros;
            }
            None => *self = Self::default(),
        }
    }
}

/// The slots that the set bits of word number `index` stand for.
fn bits(index: usize, mut word: u64) -> impl Iterator<Item = u16> {
    iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros())?;
        word &= word - 1;
        Some((index * 64) as u16 + bit as u16)
    })
}

/// Leaves out the numbers that are no slots.
impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        let mut set = Self::default();
        for slot in slots.into_iter().filter(|&slot| usize::from(slot) < SLOTS) {
            set.insert(slot);
        }
        set
    }
}

/// Each run with both its ends, as in `0-9 12-12`.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs = self.ranges().map(|range| format!("{}-{}", range.start(), range.end()));
        f.write_str(&runs.collect::<Vec<_>>().join(" "))
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.ranges()).finish()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn agrees_with_a_plain_set(
            edits in prop::collection::vec((any::<bool>(), prop_oneof![0..200u16, 16200..16384u16], 0..80u16), 0..30)
        ) {
            let (mut set, mut model) = (SlotSet::default(), BTreeSet::new());
            for (inserts, start, len) in edits {
                for slot in start..(start + len).min(SLOTS as u16) {
                    if inserts {
                        prop_assert_eq!(set.insert(slot), model.insert(slot));
                    } else {
                        set.remove(slot);
                        model.remove(&slot);
                    }
                }
            }
            prop_assert!(set.iter().eq(model.iter().copied()));
            prop_assert!(set.ranges().flatten().eq(model.iter().copied()));
            prop_assert!(set.ranges().all(|range| !model.contains(&(range.end() + 1))));
            let mut bitmap = Vec::new();
            set.write_bitmap(&mut bitmap);
            prop_assert!(model.iter().all(|&slot| bitmap[usize::from(slot) / 8] >> (slot % 8) & 1 == 1));
            prop_assert_eq!(SlotSet::from_bitmap(&bitmap), set);
        }
    }
}
