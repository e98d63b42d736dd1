//! One ziplist entry: `size of the previous entry | encoding | payload`.
//!
//! The previous size takes one byte if it is below 254, and otherwise `0xFE` and four more.
//!
//! | Encoding | Holds |
//! | --- | --- |
//! | `00xxxxxx` | a string of up to 63 bytes |
//! | `01xxxxxx` | a string with a 14-bit length, big-endian |
//! | `10......` | a string with a 32-bit length, big-endian |
//! | `0xFE`, `0xC0`, `0xF0`, `0xD0`, `0xE0` | an integer of 8, 16, 24, 32 or 64 bits |
//! | `0xF1` to `0xFD` | an integer from 0 to 12 |

use crate::item::read_signed;
use crate::{Fault, Item};

const WIDE_MARK: u8 = 0xFE;
pub(super) const NARROW: usize = 1;
pub(super) const WIDE: usize = 5;

/// Each integer encoding with its payload's width, narrowest first.
const INTEGERS: [(u8, usize); 5] = [(0xFE, 1), (0xC0, 2), (0xF0, 3), (0xD0, 4), (0xE0, 8)];

/// An entry of a [`Ziplist`](super::Ziplist), with the facts of its layout.
#[doc(alias("zlentry", "prevrawlen", "previous_entry_length"))]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry<'a> {
    /// What the entry holds.
    pub item: Item<'a>,
    /// The bytes that the whole entry takes.
    pub size: usize,
    /// The size of the entry before it; 0 for the first.
    pub previous_size: usize,
    /// The bytes that `previous_size` takes: 1 or 5.
    pub previous_size_width: usize,
}

/// Decodes the entry that the untrusted `bytes` start with.
pub(super) fn read(bytes: &[u8]) -> Result<Entry<'_>, Fault> {
    let (previous_size, previous_size_width) = match *bytes {
        [WIDE_MARK, a, b, c, d, ..] => (u32::from_le_bytes([a, b, c, d]) as usize, WIDE),
        [] | [WIDE_MARK, ..] => return Err(Fault::EntryTooLong),
        [0xFF, ..] => return Err(Fault::UnknownEncoding),
        [size, ..] => (usize::from(size), NARROW),
    };
    let (item, body) = read_body(&bytes[previous_size_width..])?;
    Ok(Entry { item, size: previous_size_width + body, previous_size, previous_size_width })
}

fn read_body(body: &[u8]) -> Result<(Item<'_>, usize), Fault> {
    let payload = |head: usize, len: usize| body[head..].get(..len).ok_or(Fault::EntryTooLong);
    let (head, len) = match *body {
        [first @ 0x00..=0x3F, ..] => (1, usize::from(first)),
        [first @ 0x40..=0x7F, low, ..] => (2, usize::from(first & 0x3F) << 8 | usize::from(low)),
        [0x80..=0xBF, a, b, c, d, ..] => (5, u32::from_be_bytes([a, b, c, d]) as usize),
        [] | [0x40..=0xBF, ..] => return Err(Fault::EntryTooLong),
        [first @ 0xF1..=0xFD, ..] => return Ok((Item::Int(i64::from(first - 0xF1)), 1)),
        [first, ..] => {
            let known = INTEGERS.iter().find(|(encoding, _)| *encoding == first);
            let &(_, width) = known.ok_or(Fault::UnknownEncoding)?;
            return Ok((Item::Int(read_signed(payload(1, width)?)), 1 + width));
        }
    };
    Ok((Item::Bytes(payload(head, len)?), head + len))
}

/// The field that records `size`, at least `width_min` bytes wide.
pub(super) fn previous_size_field(size: usize, width_min: usize) -> Vec<u8> {
    if size < usize::from(WIDE_MARK) && width_min == NARROW {
        return vec![size as u8];
    }
    [&[WIDE_MARK][..], &(size as u32).to_le_bytes()].concat()
}

/// A whole entry for `item`, in its shortest encoding.
pub(super) fn encode(previous_size: usize, item: Item<'_>) -> Vec<u8> {
    let mut entry = previous_size_field(previous_size, NARROW);
    match item.canonical() {
        Item::Int(number @ 0..=12) => entry.push(0xF1 + number as u8),
        Item::Int(number) => {
            let bytes = number.to_le_bytes();
            let fitting =
                INTEGERS.iter().find(|(_, width)| read_signed(&bytes[..*width]) == number);
            let &(encoding, width) = fitting.expect("64 bits hold any number");
            entry.push(encoding);
            entry.extend(&bytes[..width]);
        }
        Item::Bytes(text) => {
            match text.len() {
                len @ 0..0x40 => entry.push(len as u8),
                len @ 0x40..0x4000 => entry.extend((0x4000 | len as u16).to_be_bytes()),
                len => entry.extend([0x80].into_iter().chain((len as u32).to_be_bytes())),
            }
            entry.extend(text);
        }
    }
    entry
}
