//! What can be wrong with a dump.

use std::fmt;

use object::module::LoadError;

/// A dump cannot be read on from some byte.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    offset: u64,
    key: Option<Vec<u8>>,
    kind: ErrorKind,
}

/// The cause of an [`Error`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The source failed.
    #[error(transparent)]
    Io(std::io::Error),
    /// The data does not start as a dump does.
    #[error("this is not an RDB file")]
    NotADump,
    /// A later Redis or Valkey wrote it.
    #[error("can't handle RDB format version {0}")]
    UnknownVersion(u16),
    /// The data ends early, or a length in it is wrong.
    #[error("unexpected end of file")]
    Truncated,
    /// The data is not what it was when it was written.
    #[error("RDB CRC error: the checksum is wrong")]
    BadChecksum,
    /// The data breaks a rule of the format.
    #[error("{0}")]
    Corrupt(String),
    /// The data is sound, but no value type of ours can hold it.
    #[error("it holds {0}, which Kermes cannot load")]
    Unsupported(String),
}

impl From<LoadError> for ErrorKind {
    fn from(error: LoadError) -> Self {
        match error {
            LoadError::Corrupt(reason) => Self::Corrupt(reason),
            LoadError::Unsupported(what) => Self::Unsupported(what),
        }
    }
}

impl Error {
    #[cold]
    pub(crate) fn new(offset: u64, kind: ErrorKind) -> Self {
        Self(Box::new(Details { offset, key: None, kind }))
    }

    #[cold]
    pub(crate) fn in_key(mut self, key: &[u8]) -> Self {
        self.0.key = Some(key.to_vec());
        self
    }

    /// How far the reader had come.
    pub fn offset(&self) -> u64 {
        self.0.offset
    }

    /// The key whose value was being read.
    pub fn key(&self) -> Option<&[u8]> {
        self.0.key.as_deref()
    }

    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.0.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "at byte {}", self.offset())?;
        if let Some(key) = self.key() {
            write!(out, ", in key '{}'", key[..key.len().min(200)].escape_ascii())?;
        }
        write!(out, ": {}", self.kind())
    }
}

impl std::error::Error for Error {}

#[cold]
pub(crate) fn corrupt(reason: impl ToString) -> ErrorKind {
    ErrorKind::Corrupt(reason.to_string())
}

/// Inside the crate a failure travels without its offset, which the reader adds at the end.
pub(crate) type Outcome<T = ()> = Result<T, ErrorKind>;
