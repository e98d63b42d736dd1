#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod array;
mod build;
mod error;
mod format;
mod frozen;
mod input;
mod module;
mod output;
pub mod payload;
mod reader;
mod walk;
mod writer;
mod zipmap;

pub use build::Loaded;
pub use error::{Error, ErrorKind};
pub use module::ModuleItem;
/// The value types that dumps are loaded into and written from.
pub use object;
pub use reader::{Key, Reader, Record, starts_as_dump};
pub use walk::Piece;
pub use writer::Writer;

/// What a dump can say about a key besides its value.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Metadata {
    /// When the key expires, in milliseconds of Unix time.
    pub deadline_ms: Option<i64>,
    /// How long it had been unused, if the server evicted by that.
    pub idle_seconds: Option<u64>,
    /// Its logarithmic counter of uses, if the server evicted by that.
    pub frequency: Option<u8>,
}

/// How long strings are written. A reader takes either.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Compression {
    /// As they are.
    Off,
    /// With LZF, if they have more than 20 bytes and that makes them shorter.
    #[default]
    Lzf,
}

/// The meaning of the directive `rdbcompression`.
impl From<bool> for Compression {
    fn from(compresses: bool) -> Self {
        if compresses { Self::Lzf } else { Self::Off }
    }
}
