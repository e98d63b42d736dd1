//! The sparse encoding: runs of equal registers.
//!
//! ```text
//! 00llllll            1 to 64 zeros
//! 01llllll llllllll   1 to 16,384 zeros
//! 1vvvvvll            1 to 4 registers of a value from 1 to 32
//! ```
//!
//! The same registers can be cut into runs in many ways. We cut and join them where Redis does, so
//! that a replica of either kind holds the same bytes as its primary.

use std::ops::Range;

use sds::Sds;

use super::{HEADER_LEN, Invalid, REGISTER_COUNT};

pub(super) const EMPTY: [u8; 2] = [0x7f, 0xff];
const SHORT_ZEROS_MAX: usize = 64;
const VALUE_MAX: u8 = 32;
const VALUES_MAX: usize = 4;
/// After a change, this many steps from the run before it look for neighbours to join.
const JOIN_STEPS: usize = 5;

/// Neighbouring registers of a sparse counter that have the same value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Run {
    /// The value of each.
    pub value: u8,
    /// How many they are.
    pub len: usize,
    /// How many bytes the run takes: 1 or 2.
    pub size: usize,
}

impl Run {
    fn new(value: u8, len: usize) -> Self {
        Self { value, len, size: if len > SHORT_ZEROS_MAX { 2 } else { 1 } }
    }

    #[inline]
    fn read(bytes: &[u8]) -> Option<Self> {
        let (value, len_less_one, size) = match *bytes {
            [byte @ 0x80..=0xff, ..] => ((byte >> 2) % 32 + 1, usize::from(byte % 4), 1),
            [byte @ 0..0x40, ..] => (0, usize::from(byte), 1),
            [high, low, ..] => (0, usize::from(u16::from_be_bytes([high % 0x40, low])), 2),
            _ => return None,
        };
        Some(Self { value, len: len_less_one + 1, size })
    }

    fn write(self, bytes: &mut [u8]) {
        let len_less_one = self.len as u16 - 1;
        match (self.value, self.size) {
            (0, 1) => bytes[0] = len_less_one as u8,
            (0, _) => bytes[..2].copy_from_slice(&(0x4000 | len_less_one).to_be_bytes()),
            (value, _) => bytes[0] = 0x80 | (value - 1) << 2 | len_less_one as u8,
        }
    }
}

/// Each run with its offset in `body`.
pub(super) fn runs(body: &[u8]) -> impl Iterator<Item = (usize, Run)> {
    let mut offset = 0;
    std::iter::from_fn(move || {
        let run = Run::read(&body[offset..])?;
        offset += run.size;
        Some((offset - run.size, run))
    })
}

/// Visits each run with the index of its first register, and checks that they cover all exactly.
pub(super) fn walk(body: &[u8], mut visit: impl FnMut(usize, Run)) -> Result<(), Invalid> {
    let (mut first, mut end) = (0, 0);
    for (offset, run) in runs(body) {
        if first + run.len > REGISTER_COUNT {
            return Err(Invalid::Runs);
        }
        visit(first, run);
        (first, end) = (first + run.len, offset + run.size);
    }
    (first == REGISTER_COUNT && end == body.len()).then_some(()).ok_or(Invalid::Runs)
}

/// Raises a register of the counter `string` to `value`, and says whether it was lower. `None` if
/// this encoding cannot hold the result in `bytes_max`.
pub(super) fn raise(
    string: &mut Sds,
    index: usize,
    value: u8,
    bytes_max: usize,
) -> Result<Option<bool>, Invalid> {
    if value > VALUE_MAX {
        return Ok(None);
    }
    let (mut before, mut previous_offset) = (index, 0);
    let holder = runs(&string[HEADER_LEN..]).find(|&(offset, run)| {
        before
            .checked_sub(run.len)
            .inspect(|&rest| (before, previous_offset) = (rest, offset))
            .is_none()
    });
    let (offset, old) = holder.ok_or(Invalid::Runs)?;
    if old.value >= value {
        return Ok(Some(false));
    }

    let parts = [(old.value, before), (value, 1), (old.value, old.len - before - 1)];
    let parts =
        parts.into_iter().filter(|&(_, len)| len > 0).map(|(value, len)| Run::new(value, len));
    let size: usize = parts.clone().map(|run| run.size).sum();
    if size > old.size && string.len() + size - old.size > bytes_max {
        return Ok(None);
    }
    let mut at = HEADER_LEN + offset;
    resize_part(string, at..at + old.size, size);
    for run in parts {
        run.write(&mut string[at..]);
        at += run.size;
    }
    join_neighbours(string, HEADER_LEN + previous_offset);
    Ok(Some(true))
}

/// Moves what follows `part`, so that it has `size` bytes.
fn resize_part(string: &mut Sds, part: Range<usize>, size: usize) {
    let (old_len, new_len) = (string.len(), string.len() + size - part.len());
    string.resize(old_len.max(new_len), 0);
    string.copy_within(part.end..old_len, part.start + size);
    string.truncate(new_len);
}

fn join_neighbours(string: &mut Sds, mut at: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = Run::read(&string[at..]) else { return };
        match Run::read(&string[at + run.size..]) {
            Some(next)
                if run.value > 0 && next.value == run.value && run.len + next.len <= VALUES_MAX =>
            {
                resize_part(string, at..at + 2, 1);
                Run::new(run.value, run.len + next.len).write(&mut string[at..]);
            }
            _ => at += run.size,
        }
    }
}
