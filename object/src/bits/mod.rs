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

/// Which bits [`select`] sets, by the sources that have them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Selection {
    /// All of them.
    All,
    /// Any.
    Any,
    /// An odd number.
    Odd,
    /// None.
    None,
    /// Exactly one.
    One,
    /// The first, and none of the others.
    OnlyFirst,
    /// One of the others, and not the first.
    OnlyOthers,
    /// The first, and one of the others.
    FirstAndOther,
}

/// A string as long as the longest of `sources`, of which the shorter go on with zeros.
pub fn select(sources: &[&[u8]], selection: Selection) -> Vec<u8> {
    /// The result is made piece by piece, so that a piece is in the nearest cache for all its steps.
    const PIECE_LEN: usize = 2 << 10;
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let (mut result, mut parts, mut spare) =
        (Vec::with_capacity(len), sources.to_vec(), Vec::new());
    with_widest_vectors(
        #[inline(always)]
        || {
            for start in (0..len).step_by(PIECE_LEN) {
                let end = len.min(start + PIECE_LEN);
                for (part, source) in parts.iter_mut().zip(sources) {
                    *part = &source[start.min(source.len())..end.min(source.len())];
                }
                select_piece(&mut result, &parts, end - start, selection, &mut spare);
            }
        },
    );
    result
}

#[inline(always)]
fn select_piece(
    out: &mut Vec<u8>,
    parts: &[&[u8]],
    len: usize,
    selection: Selection,
    spare: &mut Vec<u8>,
) {
    let (start, first, others) = (out.len(), parts[0], &parts[1..]);
    let (second, rest) = others.split_first().map_or((&[][..], others), |(it, rest)| (*it, rest));
    match selection {
        Selection::All if others.is_empty() => out.extend_from_slice(first),
        Selection::All => fold(out, [first, second], rest, len, |a, b| a & b),
        Selection::Any => fold(out, [first, second], rest, len, |a, b| a | b),
        Selection::Odd => fold(out, [first, second], rest, len, |a, b| a ^ b),
        Selection::OnlyFirst => fold(out, [first, second], rest, len, |a, b| a & !b),
        Selection::None => {
            fold(out, [first, second], &[], len, |a, b| !(a | b));
            combine(&mut out[start..], rest, |a, b| a & !b);
        }
        Selection::OnlyOthers | Selection::FirstAndOther => {
            let flip = if selection == Selection::OnlyOthers { u8::MAX } else { 0 };
            fold(out, [second, &[]], rest, len, |a, b| a | b);
            combine(&mut out[start..], &[first], |any, first| any & (first ^ flip));
        }
        Selection::One => {
            spare.clear();
            fold(out, [first, second], &[], len, |a, b| a ^ b);
            fold(spare, [first, second], &[], len, |a, b| a & b);
            for part in rest {
                for ((one, several), new) in out[start..].iter_mut().zip(&mut *spare).zip(*part) {
                    *several |= *one & new;
                    *one = (*one ^ new) & !*several;
                }
            }
        }
    }
}

/// Appends `len` bytes: the first two sources are combined on their way, and the rest in place.
#[inline(always)]
fn fold(
    out: &mut Vec<u8>,
    [first, second]: [&[u8]; 2],
    rest: &[&[u8]],
    len: usize,
    step: impl Fn(u8, u8) -> u8,
) {
    let (start, common_len) = (out.len(), first.len().min(second.len()));
    out.extend(first.iter().zip(second).map(|(&a, &b)| step(a, b)));
    out.extend(first[common_len..].iter().map(|&a| step(a, 0)));
    out.extend(second[common_len..].iter().map(|&b| step(0, b)));
    out.resize(start + len, step(0, 0));
    combine(&mut out[start..], rest, step);
}

#[inline(always)]
fn combine(target: &mut [u8], sources: &[&[u8]], step: impl Fn(u8, u8) -> u8) {
    for source in sources {
        let (paired, rest) = target.split_at_mut(source.len());
        paired.iter_mut().zip(*source).for_each(|(ours, &theirs)| *ours = step(*ours, theirs));
        rest.iter_mut().for_each(|ours| *ours = step(*ours, 0));
    }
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
        fn a_selection_agrees_with_counting_each_bit(sources in vec(prop_oneof![9 => vec(any::<u8>(), 0..100), 1 => vec(any::<u8>(), 2000..2100)], 1..5)) {
            let sources = Vec::from_iter(sources.iter().map(Vec::as_slice));
            type Rule<'a> = &'a dyn Fn(bool, usize) -> bool;
            let rules: [(Selection, Rule<'_>); 8] = [
                (Selection::All, &|_, count| count == sources.len()),
                (Selection::Any, &|_, count| count > 0),
                (Selection::Odd, &|_, count| count % 2 == 1),
                (Selection::None, &|_, count| count == 0),
                (Selection::One, &|_, count| count == 1),
                (Selection::OnlyFirst, &|first, count| first && count == 1),
                (Selection::OnlyOthers, &|first, count| !first && count > 0),
                (Selection::FirstAndOther, &|first, count| first && count > 1),
            ];
            for (selection, rule) in rules {
                let result = select(&sources, selection);
                prop_assert_eq!(Some(result.len()), sources.iter().map(|it| it.len()).max());
                for bit in (0..result.len() as u64 * 8).step_by(3) {
                    let count = sources.iter().filter(|source| get(source, bit)).count();
                    prop_assert_eq!(get(&result, bit), rule(get(sources[0], bit), count));
                }
            }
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
