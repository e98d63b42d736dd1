//! Fair random picks. The caller supplies the randomness: `below(n)` draws a number from 0 to
//! `n - 1`.

use std::collections::HashMap;

/// `count` different ones of the `len` elements of `all`, or all if there are fewer, in their order.
///
/// Each is taken with the chance *still wanted / still to come*, which makes every subset as likely
/// as any other (Knuth's selection sampling).
pub(crate) fn distinct<T>(
    all: impl Iterator<Item = T>,
    len: usize,
    count: usize,
    mut below: impl FnMut(usize) -> usize,
) -> Vec<T> {
    let count = count.min(len);
    let mut picked = Vec::with_capacity(count);
    for (element, to_come) in all.zip((1..=len).rev()) {
        if picked.len() == count {
            break;
        }
        if below(to_come) < count - picked.len() {
            picked.push(element);
        }
    }
    picked
}

/// An index below `len`, if there is one.
#[inline]
pub(crate) fn index(len: usize, mut below: impl FnMut(usize) -> usize) -> Option<usize> {
    (len > 0).then(|| below(len))
}

/// `count` different indexes below `len`, or all if there are fewer, in random order. These are the
/// first steps of a Fisher-Yates shuffle, with only the places that have changed written down.
pub(crate) fn distinct_indexes(
    len: usize,
    count: usize,
    mut below: impl FnMut(usize) -> usize,
) -> impl Iterator<Item = usize> {
    let mut moved = HashMap::new();
    (0..count.min(len)).map(move |first| {
        let chosen = first + below(len - first);
        let at_first = moved.get(&first).copied().unwrap_or(first);
        moved.insert(chosen, at_first).unwrap_or(chosen)
    })
}
