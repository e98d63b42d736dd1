//! The dense encoding: six bits a register, least significant first, so four lie in three bytes.

use super::REGISTER_COUNT;
use crate::vector::with_widest_vectors;

pub(super) const LEN: usize = REGISTER_COUNT / 4 * 3;

#[inline]
fn unpack_group([low, middle, high]: [u8; 3]) -> [u8; 4] {
    let bits = u32::from_le_bytes([low, middle, high, 0]);
    [0, 6, 12, 18].map(|shift| (bits >> shift) as u8 % 64)
}

#[inline]
fn pack_group(registers: [u8; 4]) -> [u8; 3] {
    let bits = registers.iter().rev().fold(0, |bits, &value| bits << 6 | u32::from(value));
    let [low, middle, high, _] = bits.to_le_bytes();
    [low, middle, high]
}

/// Raises a register to `value`, and says whether it was lower.
#[inline]
pub(super) fn raise(body: &mut [u8], index: usize, value: u8) -> bool {
    let group = &mut body.as_chunks_mut().0[index / 4];
    let mut registers = unpack_group(*group);
    let is_lower = registers[index % 4] < value;
    if is_lower {
        registers[index % 4] = value;
        *group = pack_group(registers);
    }
    is_lower
}

/// Spreads eight registers over a byte each, by halves.
#[inline(always)]
fn spread([a, b, c, d, e, f]: [u8; 6]) -> [u8; 8] {
    let bits = u64::from_le_bytes([a, b, c, 0, d, e, f, 0]);
    let bits = bits & 0x0000_0fff_0000_0fff | (bits & 0x00ff_f000_00ff_f000) << 4;
    (bits & 0x003f_003f_003f_003f | (bits & 0x0fc0_0fc0_0fc0_0fc0) << 2).to_le_bytes()
}

/// The reverse of [`spread`].
#[inline(always)]
fn squeeze(registers: [u8; 8]) -> [u8; 6] {
    let bits = u64::from_le_bytes(registers);
    let bits = bits & 0x003f_003f_003f_003f | (bits & 0x3f00_3f00_3f00_3f00) >> 2;
    let bits = bits & 0x0000_0fff_0000_0fff | (bits & 0x0fff_0000_0fff_0000) >> 4;
    let [a, b, c, _, d, e, f, _] = bits.to_le_bytes();
    [a, b, c, d, e, f]
}

/// Raises each of `registers` to its counterpart in `body`.
pub(super) fn raise_all(registers: &mut [u8; REGISTER_COUNT], body: &[u8]) {
    let (ours, theirs) = (registers.as_chunks_mut::<256>().0, body.as_chunks::<192>().0);
    with_widest_vectors(
        #[inline(always)]
        || {
            for (ours, packed) in ours.iter_mut().zip(theirs) {
                let groups = packed.as_chunks().0;
                let theirs: [_; 32] = std::array::from_fn(|index| spread(groups[index]));
                let pairs = ours.iter_mut().zip(theirs.as_flattened());
                pairs.for_each(|(ours, &theirs)| *ours = theirs.max(*ours));
            }
        },
    );
}

/// Replaces `body` by `registers`.
pub(super) fn store(body: &mut [u8], registers: &[u8; REGISTER_COUNT]) {
    let pairs = body.as_chunks_mut().0.iter_mut().zip(registers.as_chunks().0);
    with_widest_vectors(
        #[inline(always)]
        || pairs.for_each(|(packed, &registers)| *packed = squeeze(registers)),
    );
}
