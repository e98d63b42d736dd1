//! Estimating the memory of a big collection from its first few parts.

/// About what the `sizes` of `len` parts add up to, going by the first `sample_len`.
pub(crate) fn total(sizes: impl Iterator<Item = usize>, len: usize, sample_len: usize) -> usize {
    sizes.take(sample_len).sum::<usize>().saturating_mul(len) / len.clamp(1, sample_len)
}
