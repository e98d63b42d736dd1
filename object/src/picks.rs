//! Fair random picks from a collection that can only be walked.

use rand::Rng;

/// `count` different ones of the `len` elements of `all`, or all if there are fewer, in their order.
///
/// Each is taken with the chance *still wanted / still to come*, which makes every subset as likely
/// as any other (Knuth's selection sampling).
pub(crate) fn distinct<T>(
    all: impl Iterator<Item = T>,
    len: usize,
    count: usize,
    rng: &mut impl Rng,
) -> Vec<T> {
    let count = count.min(len);
    let mut picked = Vec::with_capacity(count);
    for (element, to_come) in all.zip((1..=len).rev()) {
        if picked.len() == count {
            break;
        }
        if rng.random_range(0..to_come) < count - picked.len() {
            picked.push(element);
        }
    }
    picked
}

/// An index below `len`, if there is one.
#[inline]
pub(crate) fn index(len: usize, rng: &mut impl Rng) -> Option<usize> {
    (len > 0).then(|| rng.random_range(0..len))
}
