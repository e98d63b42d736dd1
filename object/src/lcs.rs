//! The longest common subsequence of two strings.
//!
//! The classic table holds, for each pair of prefixes, the length of their answer. Along a row that
//! length grows by 0 or 1, so a cell needs only one bit, and an addition works out 64 cells at once.
//! The table is a 32nd of the size of Redis's.
//!
//! ```
//! use kermes_object::lcs::common_pieces;
//!
//! let pieces = common_pieces(b"kermes", b"herbs");
//! let places: Vec<_> = pieces.iter().map(|piece| (piece.left, piece.right, piece.len)).collect();
//! assert_eq!(places, [(5, 4, 1), (1, 1, 2)]);
//! ```

/// Bytes of the subsequence that lie side by side in both strings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Piece {
    /// Where they start in the left string.
    pub left: usize,
    /// Where they start in the right string.
    pub right: usize,
    /// How many they are.
    pub len: usize,
}

/// A row for each byte of `left`, with a bit for each byte of `right`: clear where the length grows.
fn table(left: &[u8], right: &[u8], row_words: usize) -> Vec<u64> {
    // Where each byte of `left` occurs in `right`. Other bytes need no room.
    let mut occurrences = [const { Vec::<u64>::new() }; 256];
    left.iter().for_each(|&byte| occurrences[usize::from(byte)].resize(row_words, 0));
    for (column, &byte) in right.iter().enumerate() {
        if let Some(word) = occurrences[usize::from(byte)].get_mut(column / 64) {
            *word |= 1 << (column % 64);
        }
    }

    let (mut table, mut row) =
        (Vec::with_capacity(left.len() * row_words), vec![u64::MAX; row_words]);
    for &byte in left {
        let mut carry = false;
        for (word, &matches) in row.iter_mut().zip(&occurrences[usize::from(byte)]) {
            // The carry moves each growth to the first match since the growth before it.
            let sum;
            (sum, carry) = word.carrying_add(*word & matches, carry);
            *word = sum | (*word & !matches);
        }
        table.extend_from_slice(&row);
    }
    table
}

/// The pieces of a longest common subsequence, last first. Of several, it is the one that Redis
/// finds. It takes about `left.len() * right.len() / 8` bytes, which the caller should bound.
pub fn common_pieces(left: &[u8], right: &[u8]) -> Vec<Piece> {
    let row_words = right.len().div_ceil(64);
    let table = table(left, right, row_words);
    let (mut pieces, mut rows, mut columns) = (Vec::<Piece>::new(), left.len(), right.len());
    while let (Some(row), Some(column)) = (rows.checked_sub(1), columns.checked_sub(1)) {
        if left[row] == right[column] {
            let len = pieces
                .pop_if(|piece| (piece.left, piece.right) == (rows, columns))
                .map_or(0, |piece| piece.len);
            pieces.push(Piece { left: row, right: column, len: len + 1 });
            (rows, columns) = (row, column);
        } else if table[row * row_words + column / 64] >> (column % 64) & 1 == 0 {
            rows = row;
        } else {
            columns = column;
        }
    }
    pieces
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::collection::vec;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn the_pieces_are_common_and_as_long_as_the_classic_table_says(
            left in vec(0..4u8, 0..150), right in vec(0..5u8, 0..150),
        ) {
            let mut lengths = vec![vec![0; right.len() + 1]; left.len() + 1];
            for (i, j) in (0..left.len()).flat_map(|i| (0..right.len()).map(move |j| (i, j))) {
                let diagonal = lengths[i][j] + usize::from(left[i] == right[j]);
                lengths[i + 1][j + 1] = diagonal.max(lengths[i][j + 1]).max(lengths[i + 1][j]);
            }
            let (mut ends, mut total) = ((left.len(), right.len()), 0);
            for piece in common_pieces(&left, &right) {
                let ours = &left[..ends.0][piece.left..][..piece.len];
                prop_assert_eq!(ours, &right[..ends.1][piece.right..][..piece.len]);
                (ends, total) = ((piece.left, piece.right), total + piece.len);
            }
            prop_assert_eq!(total, lengths[left.len()][right.len()]);
        }
    }
}
