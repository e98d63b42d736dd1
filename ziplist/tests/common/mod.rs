//! Texts that reach every encoding of both formats, and the edges between them.

use proptest::prelude::*;

/// Where a string's encoding changes, or that of an entry's size.
const EDGE_LENGTHS: [usize; 8] = [64, 126, 249, 251, 254, 4096, 16_378, 16_384];
/// Where an integer's encoding changes.
const EDGE_NUMBERS: [i128; 9] =
    [0, 13, 1 << 7, 1 << 12, 1 << 15, 1 << 23, 1 << 31, 1 << 63, 1 << 64];

pub fn text() -> impl Strategy<Value = Vec<u8>> {
    (0..11u8, any::<u64>(), -2..2isize).prop_map(|(kind, bits, step)| {
        let (choice, bytes) = (bits as usize, bits.to_be_bytes());
        match kind {
            0..3 => {
                let sign = if bytes[0] % 2 == 0 { 1 } else { -1 };
                (sign * EDGE_NUMBERS[choice % 9] + step as i128).to_string().into_bytes()
            }
            3 | 4 => (bits as i64 >> (bits % 64)).to_string().into_bytes(),
            5..8 => bytes[..choice % 4].iter().map(|&it| b"-+ 01a"[usize::from(it % 6)]).collect(),
            8 => bytes[..choice % 9].to_vec(),
            _ => vec![b'x'; EDGE_LENGTHS[choice % 8].strict_add_signed(step)],
        }
    })
}
