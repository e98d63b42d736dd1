//! The dense encoding: six bits a register, least significant first, so four lie in three bytes.

use super::REGISTER_COUNT;
use crate::vector::with_widest_vectors;

pub(super) const GROUP_COUNT: usize = REGISTER_COUNT / 4;
pub(super) const LEN: usize = GROUP_COUNT * 3;

/// Registers a byte each: the first of every group, then the second of every group, and so on. Vector
/// instructions unpack them in that order, and putting them back in turn would take twice as long.
pub(super) type Planes = [[u8; GROUP_COUNT]; 4];

// Both work on bytes alone, so that the compiler can do 32 groups at once.
#[inline(always)]
fn unpack_group([low, middle, high]: [u8; 3]) -> [u8; 4] {
    [low & 63, low >> 6 | (middle & 15) << 2, middle >> 4 | (high & 3) << 4, high >> 2]
}

#[inline(always)]
fn pack_group([a, b, c, d]: [u8; 4]) -> [u8; 3] {
    [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2]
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
pub(super) fn raise_all(registers: &mut Planes, body: &[u8]) {
    #[inline(always)]
    fn raise_each([a, b, c, d]: &mut Planes, body: &[u8]) {
        for at in 0..GROUP_COUNT {
            let [e, f, g, h] = unpack_group([body[3 * at], body[3 * at + 1], body[3 * at + 2]]);
            [a[at], b[at], c[at], d[at]] = [a[at].max(e), b[at].max(f), c[at].max(g), d[at].max(h)];
        }
    }
    with_widest_vectors(
        #[inline(always)]
        || raise_each(registers, &body[..LEN]),
    );
}

/// Replaces `body` by `registers`.
pub(super) fn store(body: &mut [u8], registers: &Planes) {
    #[inline(always)]
    fn store_each(body: &mut [u8], [a, b, c, d]: &Planes) {
        for at in 0..GROUP_COUNT {
            [body[3 * at], body[3 * at + 1], body[3 * at + 2]] =
                pack_group([a[at], b[at], c[at], d[at]]);
        }
    }
    with_widest_vectors(
        #[inline(always)]
        || store_each(&mut body[..LEN], registers),
    );
}
