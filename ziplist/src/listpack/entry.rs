//! One listpack entry: `encoding | payload | back length`.
//!
//! | First byte | Holds |
//! | --- | --- |
//! | `0xxxxxxx` | an integer from 0 to 127 |
//! | `10xxxxxx` | a string of up to 63 bytes |
//! | `110xxxxx` | a 13-bit integer, with the next byte |
//! | `1110xxxx` | a string of up to 4095 bytes, its length shared with the next byte |
//! | `0xF0` | a string with a 32-bit length |
//! | `0xF1` to `0xF4` | an integer of 16, 24, 32 or 64 bits |
//!
//! The *body* is the encoding and the payload. The back length repeats the body's size, seven bits
//! a byte, to be read from the right. An entry says nothing about its neighbours, so no edit
//! spreads to them.

use crate::item::read_signed;
use crate::{Fault, Item};

/// The payload widths of the encodings `0xF1` to `0xF4`.
const INTEGER_WIDTHS: [usize; 4] = [2, 3, 4, 8];

/// The item that `entry` starts with, and the number of bytes that it takes.
#[inline(always)]
pub(super) fn read(entry: &[u8]) -> (Item<'_>, usize) {
    let first = entry[0];
    match first {
        0x00..=0x7F => (Item::Int(i64::from(first)), 2),
        0x80..=0xBF => {
            let body = 1 + usize::from(first & 0x3F);
            (Item::Bytes(&entry[1..body]), body + 1)
        }
        0xC0..=0xDF => (Item::Int(i64::from(i16::from_be_bytes([first, entry[1]]) << 3 >> 3)), 3),
        0xF1.. => {
            let body = 1 + INTEGER_WIDTHS[usize::from(first - 0xF1)];
            (Item::Int(read_signed(&entry[1..body])), body + 1)
        }
        _ => {
            let (head, len) = long_string(entry);
            (Item::Bytes(&entry[head..head + len]), head + len + back_length_size(head + len))
        }
    }
}

/// The size of the encoding and of the text, for a string of the two longer kinds.
#[inline]
fn long_string(entry: &[u8]) -> (usize, usize) {
    match entry[0] {
        0xF0 => (5, u32::from_le_bytes([entry[1], entry[2], entry[3], entry[4]]) as usize),
        first => (2, usize::from(first & 0x0F) << 8 | usize::from(entry[1])),
    }
}

/// The size of an entry by its first byte, or 0 where that byte does not tell. A search spends most
/// of its time skipping entries, and a table does it with no branch to mispredict.
const SIZE_BY_FIRST_BYTE: [u8; 256] = {
    let mut sizes = [0; 256];
    let mut first = 0;
    while first < 256 {
        sizes[first] = match first {
            0x00..=0x7F => 2,
            0x80..=0xBF => 2 + (first & 0x3F) as u8,
            0xC0..=0xDF => 3,
            0xF1..=0xF4 => 2 + INTEGER_WIDTHS[first - 0xF1] as u8,
            _ => 0,
        };
        first += 1;
    }
    sizes
};

/// Where the entry that starts at `start` ends.
#[inline(always)]
pub(super) fn end_of(bytes: &[u8], start: usize) -> usize {
    match SIZE_BY_FIRST_BYTE[usize::from(bytes[start])] {
        0 => {
            let (head, len) = long_string(&bytes[start..]);
            start + head + len + back_length_size(head + len)
        }
        size => start + usize::from(size),
    }
}

/// Where the body that starts at `start` ends. It need not have a back length after it.
#[inline(always)]
pub(super) fn end_of_body(bytes: &[u8], start: usize) -> usize {
    match SIZE_BY_FIRST_BYTE[usize::from(bytes[start])] {
        0 => {
            let (head, len) = long_string(&bytes[start..]);
            start + head + len
        }
        size => start + usize::from(size) - 1,
    }
}

/// Appends the entry that has this body.
#[inline]
pub(super) fn push_with_back_length(out: &mut Vec<u8>, body: &[u8]) {
    out.extend_from_slice(body);
    match back_length_size(body.len()) {
        1 => out.push(body.len() as u8),
        size => {
            let start = out.len();
            out.resize(start + size, 0);
            write_back_length(&mut out[start..], body.len());
        }
    }
}

/// Where the entry that ends at `end` starts.
#[inline]
pub(super) fn start_of(bytes: &[u8], end: usize) -> usize {
    let (mut at, mut body, mut shift) = (end, 0, 0);
    loop {
        at -= 1;
        body |= usize::from(bytes[at] & 0x7F) << shift;
        if bytes[at] & 0x80 == 0 {
            return at - body;
        }
        shift += 7;
    }
}

/// The size of the entry that the untrusted, non-empty `bytes` start with, if it is well formed.
pub(super) fn validate(bytes: &[u8]) -> Result<usize, Fault> {
    let body = match bytes[0] {
        0xF5.. => return Err(Fault::UnknownEncoding),
        0xE0..=0xF0 if bytes.len() < 5 && (bytes[0] == 0xF0 || bytes.len() < 2) => {
            return Err(Fault::EntryTooLong);
        }
        0xE0..=0xF0 => {
            let (head, len) = long_string(bytes);
            len.saturating_add(head)
        }
        first => usize::from(SIZE_BY_FIRST_BYTE[usize::from(first)]) - 1,
    };
    let mut expected = [0; 5];
    let expected = &mut expected[..back_length_size(body)];
    let found = bytes.get(body..).and_then(|rest| rest.get(..expected.len()));
    write_back_length(expected, body);
    match found {
        Some(found) if found == expected => Ok(body + found.len()),
        Some(_) => Err(Fault::WrongBackLength),
        None => Err(Fault::EntryTooLong),
    }
}

/// From two bytes on, each width is left one value earlier than it need be, as the format demands.
#[inline]
fn back_length_size(body: usize) -> usize {
    match body {
        0..=127 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    }
}

#[inline]
fn write_back_length(out: &mut [u8], mut body: usize) {
    for byte in out[1..].iter_mut().rev() {
        *byte = body as u8 | 0x80;
        body >>= 7;
    }
    out[0] = body as u8;
}

/// An item with its shortest encoding chosen, ready to be measured and written.
pub(super) struct Encoded<'a> {
    /// The encoding and an integer's payload, lowest byte first.
    head: u128,
    head_len: usize,
    text: &'a [u8],
}

impl<'a> Encoded<'a> {
    #[inline]
    pub(super) fn new(item: Item<'a>) -> Self {
        match item.canonical() {
            Item::Int(number) => Self::integer(number),
            Item::Bytes(text) => Self::string(text),
        }
    }

    #[inline]
    fn integer(number: i64) -> Self {
        let bits = u128::from(number as u64);
        let (head, head_len) = match number {
            0..=127 => (bits, 1),
            -4096..=4095 => (0xC0 | (bits >> 8 & 0x1F) | bits << 8, 2),
            -0x8000..=0x7FFF => (0xF1 | bits << 8, 3),
            -0x80_0000..=0x7F_FFFF => (0xF2 | bits << 8, 4),
            -0x8000_0000..=0x7FFF_FFFF => (0xF3 | bits << 8, 5),
            _ => (0xF4 | bits << 8, 9),
        };
        Self { head, head_len, text: &[] }
    }

    #[inline]
    fn string(text: &'a [u8]) -> Self {
        let len = text.len() as u128;
        let (head, head_len) = match len {
            0..64 => (0x80 | len, 1),
            64..4096 => (0xE0 | len >> 8 | len << 8, 2),
            _ => (0xF0 | len << 8, 5),
        };
        Self { head, head_len, text }
    }

    #[inline]
    pub(super) fn body_size(&self) -> usize {
        self.head_len + self.text.len()
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        self.body_size() + back_length_size(self.body_size())
    }

    /// Fills `out`, which is `size()` bytes long.
    #[inline]
    pub(super) fn write(&self, out: &mut [u8]) {
        let (body, back_length) = out.split_at_mut(self.body_size());
        self.write_body(body);
        write_back_length(back_length, body.len());
    }

    /// Fills `out`, which is `body_size()` bytes long.
    #[inline]
    pub(super) fn write_body(&self, out: &mut [u8]) {
        let (head, text) = out.split_at_mut(self.head_len);
        match head {
            [only] => *only = self.head as u8,
            _ => head.copy_from_slice(&self.head.to_le_bytes()[..self.head_len]),
        }
        text.copy_from_slice(self.text);
    }
}
