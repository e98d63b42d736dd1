//! The names of nodes and shards.

use std::fmt;

use rand::Rng;

/// The id of a node or a shard: forty digits and lower-case letters. It stays the same when the
/// address changes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId([u8; Self::LEN]);

impl NodeId {
    pub(crate) const LEN: usize = 40;

    pub(crate) fn random(rng: &mut impl Rng) -> Self {
        Self(std::array::from_fn(|_| b"0123456789abcdef"[rng.random_range(0..16)]))
    }

    /// `None` unless `text` is a name.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let name: [u8; Self::LEN] = text.try_into().ok()?;
        let is_valid = |byte: u8| byte.is_ascii_digit() | byte.is_ascii_lowercase();
        name.iter().fold(true, |all, &byte| all & is_valid(byte)).then_some(Self(name))
    }
}

impl AsRef<[u8]> for NodeId {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
