//! The element of a packed list: a byte string, held as an integer when it spells one.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

/// The length of `-9223372036854775808`.
const INTEGER_TEXT_MAX: usize = 20;

/// One element of a packed list.
///
/// An item *is* its text; `Int` is only a shorter way to hold it. So `Int(7)` equals `Bytes(b"7")`
/// and hashes alike, while `Bytes(b"07")` is another item.
#[derive(Clone, Copy)]
pub enum Item<'a> {
    /// The decimal text of this number.
    Int(i64),
    /// These bytes.
    Bytes(&'a [u8]),
}

impl<'a> Item<'a> {
    /// `Int` if printing some `i64` gives exactly `text` (no `+`, no leading zero, no `-0`),
    /// otherwise `Bytes`.
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        parse_canonical(text).map_or(Item::Bytes(text), Item::Int)
    }

    /// The number that this item spells, whichever way it is held.
    #[inline]
    pub fn to_int(self) -> Option<i64> {
        match self {
            Item::Int(number) => Some(number),
            Item::Bytes(text) => parse_canonical(text),
        }
    }

    /// The item's text, without allocating.
    #[inline]
    pub fn text(self) -> Text<'a> {
        match self {
            Item::Int(number) => Text::of_integer(number),
            Item::Bytes(text) => Text(Spelling::Borrowed(text)),
        }
    }

    /// The length of the item's text.
    #[inline]
    pub fn text_len(self) -> usize {
        match self {
            Item::Int(number) => {
                let digits = number.unsigned_abs().checked_ilog10().unwrap_or(0) + 1;
                digits as usize + usize::from(number < 0)
            }
            Item::Bytes(text) => text.len(),
        }
    }

    /// A copy of the item's text.
    pub fn to_vec(self) -> Vec<u8> {
        self.text().to_vec()
    }

    /// The same item, as `Int` if it can be.
    #[inline]
    pub(crate) fn canonical(self) -> Self {
        self.to_int().map_or(self, Item::Int)
    }

    /// Another writer may have stored a number as a string, or wider than it had to.
    #[inline]
    pub(crate) fn is_number(self, wanted: i64) -> bool {
        self.to_int() == Some(wanted)
    }

    /// `wanted` spells no number. Names often share a prefix (`field:17`), so the last byte rejects
    /// most of them.
    #[inline]
    pub(crate) fn is_text(self, wanted: &[u8]) -> bool {
        matches!(self, Item::Bytes(text)
            if text.len() == wanted.len() && text.last() == wanted.last() && text == wanted)
    }
}

#[inline]
fn parse_canonical(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'1'..=b'9', ..] => (false, text),
        [b'-', b'1'..=b'9', ..] => (true, &text[1..]),
        [b'0'] => return Some(0),
        _ => return None,
    };
    // Nineteen digits cannot overflow a `u64`, and twenty cannot fit an `i64`.
    if digits.len() >= INTEGER_TEXT_MAX {
        return None;
    }
    let mut magnitude = 0u64;
    for byte in digits {
        if !byte.is_ascii_digit() {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(byte - b'0');
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Reads a signed little-endian integer of one to eight bytes.
#[inline]
pub(crate) fn read_signed(bytes: &[u8]) -> i64 {
    let unsigned = bytes.iter().rev().fold(0u64, |high, &byte| high << 8 | u64::from(byte));
    let unused_bits = 64 - 8 * bytes.len();
    (unsigned << unused_bits) as i64 >> unused_bits
}

impl From<i64> for Item<'_> {
    #[inline]
    fn from(number: i64) -> Self {
        Item::Int(number)
    }
}

impl<'a> From<&'a [u8]> for Item<'a> {
    #[inline]
    fn from(text: &'a [u8]) -> Self {
        Item::new(text)
    }
}

impl<'a, const N: usize> From<&'a [u8; N]> for Item<'a> {
    #[inline]
    fn from(text: &'a [u8; N]) -> Self {
        Item::new(text)
    }
}

impl<'a> From<&'a Vec<u8>> for Item<'a> {
    #[inline]
    fn from(text: &'a Vec<u8>) -> Self {
        Item::new(text)
    }
}

impl<'a> From<&'a str> for Item<'a> {
    #[inline]
    fn from(text: &'a str) -> Self {
        Item::new(text.as_bytes())
    }
}

impl<'a> From<&'a String> for Item<'a> {
    #[inline]
    fn from(text: &'a String) -> Self {
        Item::new(text.as_bytes())
    }
}

impl PartialEq for Item<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match *other {
            Item::Int(number) => self.to_int() == Some(number),
            Item::Bytes(text) => *self == *text,
        }
    }
}

impl Eq for Item<'_> {}

impl PartialEq<[u8]> for Item<'_> {
    #[inline]
    fn eq(&self, other: &[u8]) -> bool {
        match *self {
            Item::Int(number) => parse_canonical(other) == Some(number),
            Item::Bytes(text) => text == other,
        }
    }
}

impl PartialEq<&[u8]> for Item<'_> {
    #[inline]
    fn eq(&self, other: &&[u8]) -> bool {
        *self == **other
    }
}

impl Hash for Item<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text().hash(state);
    }
}

impl fmt::Debug for Item<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Item::Int(number) => write!(formatter, "{number}"),
            Item::Bytes(_) => self.text().fmt(formatter),
        }
    }
}

/// The item's text, with U+FFFD for bytes that are not UTF-8. `Debug` shows every byte.
impl fmt::Display for Item<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&String::from_utf8_lossy(&self.text()))
    }
}

/// The text of an [`Item`]: borrowed bytes, or digits on the stack. It dereferences to `[u8]`.
#[derive(Clone, Copy)]
pub struct Text<'a>(Spelling<'a>);

#[derive(Clone, Copy)]
enum Spelling<'a> {
    Borrowed(&'a [u8]),
    Digits { buffer: [u8; INTEGER_TEXT_MAX], start: u8 },
}

impl Text<'_> {
    #[inline]
    fn of_integer(number: i64) -> Self {
        // Filled with signs, so that a negative number only has to start one byte earlier.
        let mut buffer = [b'-'; INTEGER_TEXT_MAX];
        let mut start = INTEGER_TEXT_MAX;
        let mut rest = number.unsigned_abs();
        loop {
            start -= 1;
            buffer[start] = b'0' + (rest % 10) as u8;
            rest /= 10;
            if rest == 0 {
                break;
            }
        }
        Text(Spelling::Digits { buffer, start: start as u8 - u8::from(number < 0) })
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Spelling::Borrowed(text) => text,
            Spelling::Digits { buffer, start } => &buffer[usize::from(*start)..],
        }
    }
}

impl AsRef<[u8]> for Text<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Text<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Text<'_> {}

impl Hash for Text<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Text<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "\"{}\"", self.escape_ascii())
    }
}
