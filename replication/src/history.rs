//! Names for states of the data: an id for a history of writes, and an offset into it.

use std::fmt;
use std::str::FromStr;

use rand::Rng;

/// Forty hexadecimal digits that name one history. Only one primary ever writes under an id, so
/// two servers with the same id and offset hold the same data.
#[doc(alias("runid", "replid"))]
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReplicationId([u8; 40]);

impl ReplicationId {
    pub(crate) fn random(rng: &mut impl Rng) -> Self {
        Self(std::array::from_fn(|_| b"0123456789abcdef"[rng.random_range(0..16)]))
    }

    /// The id that `text` is, if it is one.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let id = <[u8; 40]>::try_from(text).ok()?;
        id.iter()
            .all(u8::is_ascii_hexdigit)
            .then(|| Self(id.map(|digit| digit.to_ascii_lowercase())))
    }

    pub(crate) fn to_bytes(self) -> [u8; 40] {
        self.0
    }
}

/// All zeros, which `INFO` shows for no id.
impl Default for ReplicationId {
    fn default() -> Self {
        Self([b'0'; 40])
    }
}

impl AsRef<[u8]> for ReplicationId {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for ReplicationId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for ReplicationId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// Where in a history some data stands. A dump carries it, so that a restart needs no full sync.
#[doc(alias("master_repl_offset", "reploff"))]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Position {
    /// The history.
    pub id: ReplicationId,
    /// How many bytes of its stream the data has had.
    pub offset: u64,
    /// The database that the stream has selected there.
    pub database: usize,
}

/// `<id>:<offset>:<database>`, which [`str::parse`] reads back.
impl fmt::Display for Position {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}:{}", self.id, self.offset, self.database)
    }
}

/// Some text is not a [`Position`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a position is written as <replication id>:<offset>:<database>")]
#[non_exhaustive]
pub struct InvalidPosition;

impl FromStr for Position {
    type Err = InvalidPosition;

    fn from_str(text: &str) -> Result<Self, InvalidPosition> {
        let [id, offset, database] = text.split(':').collect::<Vec<_>>()[..] else {
            return Err(InvalidPosition);
        };
        match (ReplicationId::parse(id.as_bytes()), offset.parse(), database.parse()) {
            (Some(id), Ok(offset), Ok(database)) => Ok(Self { id, offset, database }),
            _ => Err(InvalidPosition),
        }
    }
}

/// Our history, and the earlier one that it continues.
#[doc(alias("replid2", "second_replid_offset"))]
#[derive(Debug)]
pub(crate) struct History {
    pub(crate) now: Position,
    /// The former id, and the offset up to which the two histories are the same.
    pub(crate) former: Option<(ReplicationId, u64)>,
}

impl History {
    /// Goes on under another id from here.
    pub(crate) fn branch(&mut self, id: ReplicationId) {
        self.former = Some((self.now.id, self.now.offset));
        self.now.id = id;
    }

    /// Whether a server at `offset` of `id` has had no write that is not ours.
    pub(crate) fn includes(&self, id: ReplicationId, offset: u64) -> bool {
        let ends = [Some((self.now.id, self.now.offset)), self.former];
        ends.into_iter().flatten().any(|(ours, end)| ours == id && offset <= end)
    }
}
