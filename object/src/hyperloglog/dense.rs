//! The dense encoding: six bits a register, least significant first, so four lie in three bytes.

use super::REGISTER_COUNT;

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

pub(super) fn pack(registers: &[u8; REGISTER_COUNT]) -> impl Iterator<Item = [u8; 3]> {
    registers.as_chunks().0.iter().copied().map(pack_group)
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

/// Raises each of `registers` to its counterpart in `body`.
pub(super) fn raise_all(registers: &mut [u8; REGISTER_COUNT], body: &[u8]) {
    for (ours, &group) in registers.as_chunks_mut::<4>().0.iter_mut().zip(body.as_chunks().0) {
        let theirs = unpack_group(group);
        *ours = std::array::from_fn(|index| ours[index].max(theirs[index]));
    }
}
