//! The standard traits of a string. It compares and hashes as its bytes do, so a map with `Sds` keys
//! can be asked with a `&[u8]`.

use std::borrow::{Borrow, BorrowMut};
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::{fmt, io};

use crate::Sds;

impl Default for Sds {
    fn default() -> Self {
        Self::new()
    }
}

/// The clone has no spare room.
impl Clone for Sds {
    fn clone(&self) -> Self {
        Self::from(self.as_slice())
    }
}

impl From<&[u8]> for Sds {
    #[inline]
    fn from(bytes: &[u8]) -> Self {
        let mut string = Self::with_capacity(bytes.len());
        string.extend_from_slice(bytes);
        string
    }
}

impl<const N: usize> From<&[u8; N]> for Sds {
    fn from(bytes: &[u8; N]) -> Self {
        Self::from(bytes.as_slice())
    }
}

impl From<&str> for Sds {
    fn from(text: &str) -> Self {
        Self::from(text.as_bytes())
    }
}

/// Copies the bytes, since a vector has no room for a header before them.
impl From<Vec<u8>> for Sds {
    fn from(bytes: Vec<u8>) -> Self {
        Self::from(bytes.as_slice())
    }
}

/// Copies the bytes.
impl From<Sds> for Vec<u8> {
    fn from(string: Sds) -> Self {
        string.to_vec()
    }
}

impl AsRef<[u8]> for Sds {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsMut<[u8]> for Sds {
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

impl Borrow<[u8]> for Sds {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl BorrowMut<[u8]> for Sds {
    fn borrow_mut(&mut self) -> &mut [u8] {
        self
    }
}

/// Appends, and never fails.
impl io::Write for Sds {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A string equals whatever has the same bytes: a slice, an array, a `Vec<u8>` or a `str`.
impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Sds {
    fn eq(&self, other: &T) -> bool {
        self.as_slice() == other.as_ref()
    }
}

impl Eq for Sds {}

impl PartialOrd for Sds {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Sds {
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_slice().cmp(other)
    }
}

impl Hash for Sds {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_slice().hash(state);
    }
}

impl fmt::Debug for Sds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}
