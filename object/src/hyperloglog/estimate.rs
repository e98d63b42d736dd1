//! From an element to a register, and from the registers to a count.

use std::f64::consts::LOG2_E;

use super::{INDEX_BITS, REGISTER_COUNT};

/// The bits of a hash that are left after the register's index.
const RUN_BITS: usize = 64 - INDEX_BITS as usize;

/// The register that `element` belongs to, and the value that it asks for.
#[inline]
pub(super) fn observe(element: &[u8]) -> (usize, u8) {
    let hash = murmur_hash_64a(element);
    let zeros = (hash >> INDEX_BITS | 1 << RUN_BITS).trailing_zeros();
    (hash as usize % REGISTER_COUNT, zeros as u8 + 1)
}

/// The hash and its seed are part of the format: counters can only be merged if they agree on them.
fn murmur_hash_64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let multiply = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ word >> 47;

    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(SEED ^ multiply(bytes.len() as u64), |hash, &word| {
        multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(word)))))
    });
    if !tail.is_empty() {
        hash =
            multiply(hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}

/// Otmar Ertl's estimator, from how many registers have each value. It is the harmonic mean of the
/// classic algorithm, with series that correct for registers that are still empty or already full.
pub(super) fn count(histogram: &[usize; 64]) -> u64 {
    let registers = REGISTER_COUNT as f64;
    let share = |value: usize| histogram[value] as f64 / registers;
    let full = registers * tau(1.0 - share(RUN_BITS + 1));
    let sum = histogram[1..=RUN_BITS].iter().rfold(full, |sum, &count| (sum + count as f64) / 2.0);
    let estimate = LOG2_E / 2.0 * registers * registers / (sum + registers * sigma(share(0)));
    // Only forged registers can say more than a reply can hold.
    estimate.round() as i64 as u64
}

/// Adds `terms` to `start` until they no longer change it.
fn converge(start: f64, terms: impl Iterator<Item = f64>) -> f64 {
    let sums = terms.scan(start, |sum, term| {
        (*sum + term != *sum).then(|| {
            *sum += term;
            *sum
        })
    });
    sums.last().unwrap_or(start)
}

/// x + the sum over k ≥ 1 of x^(2^k) · 2^(k-1), which is infinite at 1.
fn sigma(x: f64) -> f64 {
    let powers = std::iter::successors(Some(x * x), |power| Some(power * power));
    converge(x, powers.zip(0..).map(|(power, k)| power * 2f64.powi(k)))
}

/// (1 - x - the sum over k ≥ 1 of (1 - x^(2^-k))² · 2^-k) / 3, which is 0 at both ends.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let roots = std::iter::successors(Some(x.sqrt()), |root| Some(root.sqrt()));
    converge(1.0 - x, roots.zip(1..).map(|(root, k)| -(1.0 - root).powi(2) * 0.5f64.powi(k))) / 3.0
}
