//! The identity of a stream's entry.

use std::fmt;
use std::ops::Deref;

/// An entry's id: a time in milliseconds, and a number that orders the entries of that millisecond.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    /// Milliseconds since 1970, unless the writer chose the id.
    pub ms: u64,
    /// The sequence number.
    pub seq: u64,
}

impl StreamId {
    /// `0-0`, which is before every entry.
    pub const MIN: Self = Self::new(0, 0);
    /// The last id that there can be.
    pub const MAX: Self = Self::new(u64::MAX, u64::MAX);

    /// The id `ms-seq`.
    pub const fn new(ms: u64, seq: u64) -> Self {
        Self { ms, seq }
    }

    /// The lowest id above this one.
    pub fn successor(self) -> Option<Self> {
        self.to_number().checked_add(1).map(Self::from_number)
    }

    /// The highest id below this one.
    pub fn predecessor(self) -> Option<Self> {
        self.to_number().checked_sub(1).map(Self::from_number)
    }

    /// The id as a dump holds it.
    pub fn to_be_bytes(self) -> [u8; 16] {
        self.to_number().to_be_bytes()
    }

    /// The id that a dump holds as these bytes.
    pub fn from_be_bytes(bytes: [u8; 16]) -> Self {
        Self::from_number(u128::from_be_bytes(bytes))
    }

    /// The text `ms-seq`, without allocating.
    pub fn text(self) -> IdText {
        let mut text = IdText { bytes: [b'-'; 41], len: 0 };
        text.put(0, self.ms);
        text.put(usize::from(text.len) + 1, self.seq);
        text
    }

    pub(super) fn to_number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.seq)
    }

    fn from_number(number: u128) -> Self {
        Self::new((number >> 64) as u64, number as u64)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.ms, self.seq)
    }
}

impl fmt::Debug for StreamId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// The text of a [`StreamId`], held on the stack. It dereferences to bytes.
#[derive(Clone, Copy)]
pub struct IdText {
    bytes: [u8; 41],
    len: u8,
}

impl IdText {
    fn put(&mut self, start: usize, number: u64) {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(number).as_bytes();
        self.bytes[start..][..digits.len()].copy_from_slice(digits);
        self.len = (start + digits.len()) as u8;
    }
}

impl Deref for IdText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

impl AsRef<[u8]> for IdText {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for IdText {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.escape_ascii())
    }
}
