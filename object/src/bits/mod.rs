//! A string as an array of bits (book chapter 22). Bit 0 is the most significant one of byte 0.
//!
//! ```
//! use kermes_object::bits;
//!
//! let days = [0b0100_0001, 0b1000_0000];
//! assert_eq!(bits::count_ones(&days, 0..16), 3);
//! assert_eq!(bits::position(&days, 2..16, true), Some(7));
//! ```

mod field;

use std::ops::Range;

pub use field::{Field, Overflow};

use crate::vector::with_widest_vectors;

/// A search skips this many equal bytes at once.
const BLOCK_LEN: usize = 256;

/// How [`combine`] makes one bit of two.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// Both are set.
    And,
    /// Either is set.
    Or,
    /// Just one is set.
    Xor,
    /// The source's is clear, whatever the target's.
    Not,
    /// The target's is set, and the source's is clear.
    AndNot,
}

/// The bit at `offset`, which is clear past the end.
#[inline]
pub fn get(bytes: &[u8], offset: u64) -> bool {
    let byte = usize::try_from(offset / 8).ok().and_then(|index| bytes.get(index));
    byte.is_some_and(|byte| byte & 0x80 >> (offset % 8) != 0)
}

/// Cuts those of `bits` that lie in `bytes` into the ones before the first whole byte, the whole
/// bytes, and the rest.
fn split(bytes: &[u8], bits: &Range<u64>) -> (Range<u64>, Range<usize>, Range<u64>) {
    let end = bits.end.min(bytes.len() as u64 * 8);
    let bits = bits.start.min(end)..end;
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let end = (bits.end / 8 * 8).max(start);
    (bits.start..start, (start / 8) as usize..(end / 8) as usize, end..bits.end)
}

/// How many of `bits` are set. Those past the end are clear.
#[doc(alias("redisPopcount", "SWAR", "Hamming weight"))]
pub fn count_ones(bytes: &[u8], bits: Range<u64>) -> u64 {
    let (head, whole, tail) = split(bytes, &bits);
    let (words, rest) = bytes[whole].as_chunks();
    let in_words = with_widest_vectors(
        #[inline(always)]
        || count_in_words(words),
    );
    let in_rest: u32 = rest.iter().map(|byte| byte.count_ones()).sum();
    in_words
        + u64::from(in_rest)
        + head.chain(tail).filter(|&offset| get(bytes, offset)).count() as u64
}

/// How many words are added side by side.
const LANES: usize = 4;

/// Adds the first `count` pairs of `words` to `sum`, and leaves their carries in their place.
#[inline(always)]
fn add_pairs(sum: &mut u64, words: &mut [u64; 16], count: usize) {
    for at in 0..count {
        let (one, other) = (words[2 * at], words[2 * at + 1]);
        words[at] = one & other | (one ^ other) & *sum;
        *sum ^= one ^ other;
    }
}

/// Harley and Seal's way. A tree of adders sums sixteen vectors for each bit's place at once, which is
/// cheaper than counting each vector. Only the carry that is worth sixteen has to be counted.
#[inline(always)]
fn count_in_words(words: &[[u8; 8]]) -> u64 {
    let (blocks, _) = words.as_chunks::<{ 16 * LANES }>();
    let [mut ones, mut twos, mut fours, mut eights, mut sixteens] = [[0u64; LANES]; 5];
    for block in blocks {
        for lane in 0..LANES {
            let mut carries = [0; 16];
            for (at, carry) in carries.iter_mut().enumerate() {
                *carry = u64::from_ne_bytes(block[at * LANES + lane]);
            }
            add_pairs(&mut ones[lane], &mut carries, 8);
            add_pairs(&mut twos[lane], &mut carries, 4);
            add_pairs(&mut fours[lane], &mut carries, 2);
            add_pairs(&mut eights[lane], &mut carries, 1);
            sixteens[lane] += u64::from(carries[0].count_ones());
        }
    }
    let count = |words: &[u64]| words.iter().map(|word| u64::from(word.count_ones())).sum::<u64>();
    let rest =
        words[blocks.len() * 16 * LANES..].iter().map(|&word| count(&[u64::from_ne_bytes(word)]));
    let left_over = count(&ones) + 2 * count(&twos) + 4 * count(&fours) + 8 * count(&eights);
    16 * sixteens.iter().sum::<u64>() + left_over + rest.sum::<u64>()
}

/// The first of `bits` that is `wanted`. Those past the end are clear.
pub fn position(bytes: &[u8], bits: Range<u64>, wanted: bool) -> Option<u64> {
    let (head, whole, tail) = split(bytes, &bits);
    let first_in = |mut bits: Range<u64>| bits.find(|&offset| get(bytes, offset) == wanted);
    let inside = first_in(head).or_else(|| {
        let (boring, blocks) = (if wanted { 0 } else { 0xff }, bytes[whole.clone()].as_chunks().0);
        let is_boring =
            |block: &&[u8; BLOCK_LEN]| block.iter().fold(0, |bits, byte| bits | byte ^ boring) == 0;
        let skipped = with_widest_vectors(
            #[inline(always)]
            || blocks.iter().take_while(is_boring).count(),
        );
        let start = whole.start + skipped * BLOCK_LEN;
        let byte = (start..whole.end).find(|&index| bytes[index] != boring);
        first_in(byte.map_or(tail, |index| index as u64 * 8..u64::MAX))
    });
    let first_past_end = bits.start.max(bytes.len() as u64 * 8);
    inside.or((!wanted && first_past_end < bits.end).then_some(first_past_end))
}

/// Combines each bit of `target` with that of `source`, which is taken to go on with zeros.
pub fn combine(target: &mut [u8], source: &[u8], operation: Operation) {
    #[inline(always)]
    fn each(target: &mut [u8], source: &[u8], combine: impl Fn(u8, u8) -> u8) {
        let (paired, rest) = target.split_at_mut(source.len().min(target.len()));
        paired.iter_mut().zip(source).for_each(|(ours, &theirs)| *ours = combine(*ours, theirs));
        rest.iter_mut().for_each(|ours| *ours = combine(*ours, 0));
    }
    with_widest_vectors(
        #[inline(always)]
        || match operation {
            Operation::And => each(target, source, |ours, theirs| ours & theirs),
            Operation::Or => each(target, source, |ours, theirs| ours | theirs),
            Operation::Xor => each(target, source, |ours, theirs| ours ^ theirs),
            Operation::Not => each(target, source, |_, theirs| !theirs),
            Operation::AndNot => each(target, source, |ours, theirs| ours & !theirs),
        },
    );
}

/// Sets the bits of `target` that are set in exactly one of `sources`, and clears the others.
pub fn set_in_exactly_one(target: &mut [u8], sources: &[impl AsRef<[u8]>]) {
    /// This many bytes stay in registers while all the sources are read.
    const LEN: usize = 128;
    #[inline(always)]
    fn in_exactly_one(sources: &[impl AsRef<[u8]>], start: usize) -> [u8; LEN] {
        let (mut in_any, mut in_several) = ([0; LEN], [0; LEN]);
        for source in sources {
            let (rest, mut padded) = (source.as_ref().get(start..).unwrap_or_default(), None);
            let bytes: &[u8; LEN] = rest.first_chunk().unwrap_or_else(|| {
                let padded = padded.insert([0; LEN]);
                padded[..rest.len()].copy_from_slice(rest);
                padded
            });
            for at in 0..LEN {
                in_several[at] |= in_any[at] & bytes[at];
                in_any[at] |= bytes[at];
            }
        }
        for at in 0..LEN {
            in_any[at] &= !in_several[at];
        }
        in_any
    }
    let (blocks, rest) = target.as_chunks_mut::<LEN>();
    rest.copy_from_slice(&in_exactly_one(sources, blocks.len() * LEN)[..rest.len()]);
    with_widest_vectors(
        #[inline(always)]
        || {
            for (index, block) in blocks.iter_mut().enumerate() {
                *block = in_exactly_one(sources, index * LEN);
            }
        },
    );
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::collection::vec;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn counts_and_searches_agree_with_reading_each_bit(
            runs in vec((prop_oneof![Just(0), Just(0xff), any::<u8>()], 1..700usize), 1..5),
            ends: [prop::sample::Index; 2],
            wanted: bool,
            is_ordered in prop::bool::weighted(0.9),
        ) {
            let bytes: Vec<u8> = runs.into_iter().flat_map(|(byte, len)| vec![byte; len]).collect();
            let [a, b] = ends.map(|end| end.index(bytes.len() * 10 + 1) as u64);
            let bits = if is_ordered { a.min(b)..a.max(b) } else { a..b };
            let ones = bits.clone().filter(|&offset| get(&bytes, offset)).count();
            prop_assert_eq!(count_ones(&bytes, bits.clone()), ones as u64);
            let first = bits.clone().find(|&offset| get(&bytes, offset) == wanted);
            prop_assert_eq!(position(&bytes, bits, wanted), first);
        }

        #[test]
        fn the_adders_count_as_each_byte_does(bytes in vec(any::<u8>(), 0..3000)) {
            let ones: u32 = bytes.iter().map(|byte| byte.count_ones()).sum();
            prop_assert_eq!(count_ones(&bytes, 0..bytes.len() as u64 * 8), u64::from(ones));
        }

        #[test]
        fn a_field_changes_its_own_bits_alone(
            mut bytes: [u8; 12], offset in 0..32u64, width in 1..64u32, is_signed: bool, value: i64,
        ) {
            let field = if is_signed { Field::signed } else { Field::unsigned };
            let (field, old) = (field(offset, width).unwrap(), bytes);
            let value = field.fit(value.into(), Overflow::Wrap).unwrap();
            field.write(&mut bytes, value);
            prop_assert_eq!(field.read(&bytes), value);
            for bit in 0..96 {
                let from_end = (offset + u64::from(width) - 1).checked_sub(bit).filter(|_| bit >= offset);
                let expected = from_end.map_or(get(&old, bit), |shift| value >> shift & 1 == 1);
                prop_assert_eq!(get(&bytes, bit), expected);
            }
        }
    }
}
