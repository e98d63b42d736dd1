//! A key, its hash and its cluster slot.

use crc::{CRC_16_XMODEM, Crc, Table};

/// The number of slots in a cluster.
pub const SLOTS: usize = 16384;

/// A table takes its index from a hash's low bits and its tag from the top byte. The slot lies between.
const SLOT_SHIFT: u32 = 42;
const SLOT_MASK: u64 = (SLOTS as u64 - 1) << SLOT_SHIFT;

/// The slot of `key`. If the key has a tag in braces, as `{user}.name` has, only the tag counts.
#[doc(alias("keyHashSlot", "hash tag"))]
pub fn slot_of(key: &[u8]) -> u16 {
    static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);
    let after_open = key.iter().position(|&byte| byte == b'{').map(|open| &key[open + 1..]);
    let tag =
        after_open.and_then(|rest| Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]));
    CRC.checksum(tag.filter(|tag| !tag.is_empty()).unwrap_or(key)) % SLOTS as u16
}

/// The hash and the cluster slot of a key, from [`Keyspace::hash`](crate::Keyspace::hash). It holds
/// in every database of that keyspace. The default stands for "not known".
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct KeyHash(pub(crate) u64);

impl KeyHash {
    #[inline]
    pub(crate) fn new(hash: u64, slot: u16) -> Self {
        Self(hash & !SLOT_MASK | u64::from(slot) << SLOT_SHIFT)
    }

    /// Whether this is a key's hash and not the default.
    #[inline]
    pub fn is_known(self) -> bool {
        self.0 != 0
    }

    /// The key's slot, if the keyspace has slots, and 0 otherwise.
    #[inline]
    pub fn slot(self) -> u16 {
        ((self.0 & SLOT_MASK) >> SLOT_SHIFT) as u16
    }
}

/// A key to look up, made from any bytes or text: `"name".into()`.
#[derive(Debug, Clone, Copy)]
pub struct Key<'a> {
    pub(crate) bytes: &'a [u8],
    /// It may be known from prefetching, so that a command hashes its key only once.
    pub(crate) hash: KeyHash,
}

impl<'a> Key<'a> {
    /// A key that need not be hashed again.
    ///
    /// `hash` must be the default, or what [`Keyspace::hash`](crate::Keyspace::hash) gave for `bytes`.
    #[inline]
    pub fn with_hash(bytes: &'a [u8], hash: KeyHash) -> Self {
        Self { bytes, hash }
    }

    /// The key itself.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }
}

impl<'a, T: AsRef<[u8]> + ?Sized> From<&'a T> for Key<'a> {
    #[inline]
    fn from(bytes: &'a T) -> Self {
        Self::with_hash(bytes.as_ref(), KeyHash::default())
    }
}
