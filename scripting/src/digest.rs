//! The name of a script.

use std::fmt;

/// A SHA-1, which prints as forty hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
// It holds the digits and not the 20 bytes, since clients send digits. Eight are lower-cased and
// compared at a time.
pub struct Digest([u64; 5]);

impl Digest {
    /// The digest of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        let digits = sha1_smol::Sha1::from(bytes).digest().to_string();
        Self::parse(digits.as_bytes()).expect("a SHA-1 has forty digits")
    }

    /// Reads forty hexadecimal digits, in either case.
    #[inline]
    pub fn parse(digits: &[u8]) -> Option<Self> {
        let digits: &[u8; 40] = digits.try_into().ok()?;
        let is_digit =
            |byte: u8| (byte.wrapping_sub(b'0') < 10) | ((byte | 0x20).wrapping_sub(b'a') < 6);
        let lower =
            |index: usize| u64::from_le_bytes(digits.as_chunks().0[index]) | 0x2020_2020_2020_2020;
        digits
            .iter()
            .fold(true, |all, &byte| all & is_digit(byte))
            .then(|| Self(std::array::from_fn(lower)))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(self.0.map(u64::to_le_bytes).as_flattened()))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
