//! The keyed hash function.

use std::fmt;
use std::hash::{BuildHasher, Hasher, RandomState};

use siphasher::sip::SipHasher13;

/// The secret key of a table's hash function. The default is random.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Seed([u64; 2]);

impl Seed {
    /// A seed with this key. Whoever knows the key can make elements collide.
    pub const fn new(key: u128) -> Self {
        Self([key as u64, (key >> 64) as u64])
    }

    /// A seed that depends only on `text`, which is then as secret as a key must be.
    pub fn from_text(text: &[u8]) -> Self {
        Self([0, 1].map(|half| Self::new(half).hash_bytes(text)))
    }

    /// The hash of a byte string. It is quicker than, and differs from, `hash_one(bytes)`.
    #[doc(alias = "dictGenHashFunction")]
    #[inline]
    pub fn hash_bytes(&self, bytes: &[u8]) -> u64 {
        self.build_hasher().0.hash(bytes)
    }
}

impl Default for Seed {
    fn default() -> Self {
        let random = RandomState::new();
        Self([random.hash_one(0u8), random.hash_one(1u8)])
    }
}

impl fmt::Debug for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Seed(..)")
    }
}

impl BuildHasher for Seed {
    type Hasher = SeededHasher;

    #[inline]
    fn build_hasher(&self) -> SeededHasher {
        SeededHasher(SipHasher13::new_with_keys(self.0[0], self.0[1]))
    }
}

/// The hasher that a [`Seed`] builds.
#[derive(Clone)]
pub struct SeededHasher(SipHasher13);

impl Hasher for SeededHasher {
    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }

    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0.write(bytes);
    }

    #[inline]
    fn write_u8(&mut self, number: u8) {
        self.0.write_u8(number);
    }

    #[inline]
    fn write_u32(&mut self, number: u32) {
        self.0.write_u32(number);
    }

    #[inline]
    fn write_u64(&mut self, number: u64) {
        self.0.write_u64(number);
    }

    #[inline]
    fn write_usize(&mut self, number: usize) {
        self.0.write_usize(number);
    }
}

impl fmt::Debug for SeededHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SeededHasher(..)")
    }
}
