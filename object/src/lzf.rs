//! LZF, the compression of long strings in a dump and of the inner nodes of a long list.
//!
//! The output is a sequence of runs, told apart by the top three bits of their first byte:
//!
//! ```text
//! 000LLLLL <L + 1 bytes>        literal bytes
//! LLLddddd dddddddd             repeat L + 2 bytes from d + 1 bytes back (L is 1 to 6)
//! 111ddddd LLLLLLLL dddddddd    repeat L + 9 bytes from d + 1 bytes back
//! ```

const LITERAL_RUN_MAX: usize = 32;
const DISTANCE_MAX: usize = 1 << 13;
const MATCH_MAX: usize = 255 + 9;
const TABLE_BITS: u32 = 13;

/// How many times longer than its compressed form a string can be: three bytes can repeat 264.
pub const EXPANSION_MAX: usize = MATCH_MAX / 3;

/// After this many inputs in a row did not shrink, the next is probably a hash or ciphertext too.
const FAILURES_BEFORE_SKIMMING: u32 = 32;

/// The compressed bytes are damaged, or do not give the announced length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("invalid LZF data")]
#[non_exhaustive]
pub struct DecompressError;

/// Compresses one input after another, with one table of up to 16 KB for all of them.
///
/// ```
/// use kermes_object::lzf::{Compressor, decompress};
///
/// let text = b"to be or not to be or not to be";
/// let (mut packed, mut unpacked) = ([0; 30], [0; 31]);
/// let len = Compressor::new().compress(text, &mut packed).unwrap();
/// decompress(&packed[..len], &mut unpacked).unwrap();
/// assert_eq!(&unpacked, text);
/// ```
#[derive(Clone)]
pub struct Compressor {
    /// The low bits of the position at which each hash was last seen. It is never cleared: a
    /// candidate is compared with the input before use, so a stale one only fails to match.
    last_seen: Vec<u16>,
    failures_in_a_row: u32,
}

impl Compressor {
    /// A compressor that has seen nothing.
    pub fn new() -> Self {
        Self { last_seen: Vec::new(), failures_in_a_row: 0 }
    }

    /// Compresses `input` into `output` and returns the length, or `None` if it does not fit.
    /// Make `output` as long as the largest result worth keeping.
    #[doc(alias = "lzf_compress")]
    pub fn compress(&mut self, input: &[u8], output: &mut [u8]) -> Option<usize> {
        // Clearing the whole table would cost more than a short input does.
        let table_len = input.len().saturating_mul(4).clamp(1, 1 << TABLE_BITS).next_power_of_two();
        self.last_seen.resize(table_len.max(self.last_seen.len()), 0);
        let len = if self.failures_in_a_row < FAILURES_BEFORE_SKIMMING {
            self.compress_with::<0x00ff_ffff, 7>(input, output)
        } else {
            self.compress_with::<0xffff_ffff, 2>(input, output)
        };
        self.failures_in_a_row = len.map_or(self.failures_in_a_row.saturating_add(1), |_| 0);
        len
    }

    /// `MASK` selects the bytes that must be equal for a match. The step grows by one after every
    /// `2^PATIENCE` positions without a useful match, so incompressible input is crossed quickly.
    fn compress_with<const MASK: u32, const PATIENCE: u32>(
        &mut self,
        input: &[u8],
        output: &mut [u8],
    ) -> Option<usize> {
        let word_at = |at: usize| {
            let bytes = &input[at..at + 4];
            u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]) & MASK
        };
        let (slot_mask, last_seen) =
            (self.last_seen.len().checked_sub(1)?, &mut self.last_seen[..]);
        // Notes that `word` is at `position`, and returns how far back its hash was seen before.
        let mut distance_to_last = |word: u32, position: usize| {
            let hash = (word.wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS)) as usize;
            let last = std::mem::replace(&mut last_seen[hash & slot_mask], position as u16);
            usize::from((position as u16).wrapping_sub(last))
        };
        let words_end = input.len().saturating_sub(3);
        let mut runs = Runs { output, len: 0 };
        let (mut position, mut literals_start, mut misses) = (0, 0, 0);
        while position < words_end {
            let word = word_at(position);
            // Half of the stale candidates lie before the input. Moving them to its start, instead
            // of testing for that, leaves the loop with branches that are easy to predict.
            let distance = distance_to_last(word, position).min(position);
            if word_at(position - distance) != word || !(1..=DISTANCE_MAX).contains(&distance) {
                position += 1 + (misses >> PATIENCE);
                misses += 1;
                continue;
            }
            if misses >> PATIENCE > 0 {
                // A long step may have landed inside the match.
                let earliest = literals_start.max(distance);
                while position > earliest && input[position - 1] == input[position - 1 - distance] {
                    position -= 1;
                }
            }
            let len = common_prefix_len(&input[position..], &input[position - distance..]);
            runs.push_literals(&input[literals_start..], position - literals_start)?;
            runs.push_match(distance, len)?;
            position += len;
            literals_start = position;
            // Three equal bytes happen by chance in text of a small alphabet, and gain little.
            misses = if len > 3 { 0 } else { misses };
            if position < words_end {
                distance_to_last(word_at(position - 2), position - 2);
                distance_to_last(word_at(position - 1), position - 1);
            }
        }
        runs.push_literals(&input[literals_start..], input.len() - literals_start)?;
        Some(runs.len)
    }
}

impl Default for Compressor {
    fn default() -> Self {
        Self::new()
    }
}

impl std::fmt::Debug for Compressor {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Compressor").finish_non_exhaustive()
    }
}

/// How many bytes of `ahead` repeat the longer `earlier`, up to the longest match.
#[inline(always)]
fn common_prefix_len(ahead: &[u8], earlier: &[u8]) -> usize {
    let mut len = 0;
    while let (Some(one), Some(other)) = (ahead[len..].first_chunk(), earlier[len..].first_chunk())
    {
        let difference = u64::from_le_bytes(*one) ^ u64::from_le_bytes(*other);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 8;
        if len == MATCH_MAX {
            return len;
        }
    }
    len + ahead[len..].iter().zip(&earlier[len..]).take_while(|(one, other)| one == other).count()
}

/// The output so far. A push that does not fit returns `None`.
struct Runs<'a> {
    output: &'a mut [u8],
    len: usize,
}

impl Runs<'_> {
    #[inline]
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        self.len += len;
        self.output.get_mut(self.len - len..self.len)
    }

    /// Pushes the first `len` of `bytes`.
    #[inline(always)]
    fn push_literals(&mut self, bytes: &[u8], len: usize) -> Option<()> {
        let room = self.output[self.len..].first_chunk_mut::<{ 1 + LITERAL_RUN_MAX }>();
        match (room, bytes.first_chunk()) {
            // A copy of fixed size needs no call to `memcpy`. The next run overwrites the excess.
            (Some([control, room @ ..]), Some(piece)) if len <= LITERAL_RUN_MAX => {
                (*control, *room) = ((len as u8).wrapping_sub(1), *piece);
                self.len += len + usize::from(len > 0);
                Some(())
            }
            _ => self.push_literals_exactly(&bytes[..len]),
        }
    }

    fn push_literals_exactly(&mut self, literals: &[u8]) -> Option<()> {
        let room = self.reserve(literals.len() + literals.len().div_ceil(LITERAL_RUN_MAX))?;
        for (run, bytes) in
            room.chunks_mut(LITERAL_RUN_MAX + 1).zip(literals.chunks(LITERAL_RUN_MAX))
        {
            run[0] = (bytes.len() - 1) as u8;
            run[1..].copy_from_slice(bytes);
        }
        Some(())
    }

    #[inline(always)]
    fn push_match(&mut self, distance: usize, len: usize) -> Option<()> {
        let [high, low] = ((distance - 1) as u16).to_be_bytes();
        if len < 9 {
            self.reserve(2)?.copy_from_slice(&[((len - 2) as u8) << 5 | high, low]);
        } else {
            self.reserve(3)?.copy_from_slice(&[7 << 5 | high, (len - 9) as u8, low]);
        }
        Some(())
    }
}

/// Fills all of `output` from `input`, which may be anything at all.
///
/// # Errors
/// If `input` is damaged, or does not expand to exactly the length of `output`.
pub fn decompress(input: &[u8], output: &mut [u8]) -> Result<(), DecompressError> {
    (decode_runs(input, output) == Some(output.len())).then_some(()).ok_or(DecompressError)
}

/// Where there is room, runs are copied in one piece of fixed size, which needs no call to
/// `memcpy`. The next run overwrites the excess.
fn decode_runs(mut input: &[u8], output: &mut [u8]) -> Option<usize> {
    const PIECE: usize = LITERAL_RUN_MAX;
    let mut filled = 0;
    while let Some(&control) = input.split_off_first() {
        let mut len = usize::from(control >> 5);
        if len == 0 {
            len = usize::from(control) + 1;
            match (output[filled..].first_chunk_mut::<PIECE>(), input.first_chunk()) {
                (Some(room), Some(piece)) => *room = *piece,
                _ => output.get_mut(filled..filled + len)?.copy_from_slice(input.get(..len)?),
            }
            input = &input[len..];
        } else {
            len += if len == 7 { 2 + usize::from(*input.split_off_first()?) } else { 2 };
            let distance = u16::from_be_bytes([control & 0x1f, *input.split_off_first()?]);
            let start = filled.checked_sub(usize::from(distance) + 1)?;
            if len <= PIECE && start + len <= filled && filled + PIECE <= output.len() {
                output.copy_within(start..start + PIECE, filled);
            } else {
                repeat_into(output.get_mut(start..filled + len)?, filled - start);
            }
        }
        filled += len;
    }
    Some(filled)
}

/// Fills `bytes` with repeats of its first `period` bytes, doubling them each time.
fn repeat_into(bytes: &mut [u8], mut period: usize) {
    while period < bytes.len() {
        bytes.copy_within(..period.min(bytes.len() - period), period);
        period *= 2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{collection::vec, prelude::*};

    #[test]
    fn reads_each_kind_of_run() {
        let mut output = [0; 16];
        decompress(&[1, b'a', b'b', 1 << 5, 1, 7 << 5, 2, 0], &mut output).unwrap();
        assert_eq!(&output, b"ababaaaaaaaaaaaa");
        assert_eq!(decompress(&[0, b'a', 1 << 5, 1], &mut [0; 4]), Err(DecompressError));
        assert_eq!(decompress(&[0, b'a'], &mut [0; 2]), Err(DecompressError));
    }

    #[test]
    fn repetition_is_found_after_many_failures_and_past_64_kb() {
        let mut compressor = Compressor::new();
        for _ in 0..2 * FAILURES_BEFORE_SKIMMING {
            assert_eq!(compressor.compress(b"0123456789abcdefghijklmn", &mut [0; 20]), None);
        }
        let text = b"{\"name\":\"somebody\",\"visits\":12}".repeat(5000);
        let (mut packed, mut unpacked) = (vec![0; text.len() / 50], vec![0; text.len()]);
        let len = compressor.compress(&text, &mut packed).unwrap();
        decompress(&packed[..len], &mut unpacked).unwrap();
        assert_eq!(unpacked, text);
    }

    proptest! {
        #[test]
        fn round_trip(pieces in vec((vec(0..4u8, 0..40), 1..20usize), 0..20), skims: bool) {
            let text: Vec<u8> = pieces.iter().flat_map(|(piece, times)| piece.repeat(*times)).collect();
            let mut compressor = Compressor::new();
            compressor.failures_in_a_row = if skims { u32::MAX } else { 0 };
            let (mut packed, mut unpacked) = (vec![0; text.len() * 2], vec![9; text.len()]);
            let len = compressor.compress(&text, &mut packed).unwrap();
            prop_assert!(text.len() <= len * EXPANSION_MAX);
            prop_assert_eq!(decompress(&packed[..len], &mut unpacked), Ok(()));
            prop_assert_eq!(unpacked, text);
        }

        #[test]
        fn any_input_has_at_most_one_length(input in vec(0..70u8, 0..50)) {
            let lengths = (0..100).filter(|&len| decompress(&input, &mut vec![0; len]).is_ok());
            prop_assert!(lengths.count() <= 1);
        }
    }
}
