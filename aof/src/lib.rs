#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod appender;
mod bookmark;
mod checksum_line;
mod claim;
pub mod disk;
mod encoder;
mod errand;
mod fingerprint;
mod in_place;
mod log;
mod manifest;
mod reader;
mod rewrite;
#[cfg(unix)]
mod spare;
mod switch;
mod verify;

pub use appender::{Appender, FlushError, Fsync};
pub use bookmark::Bookmarks;
pub use errand::Errand;
pub use fingerprint::Fingerprint;
pub use log::{BaseFormat, Log, OpenError, Rewrite};
pub use manifest::{Manifest, ManifestError};
/// The value types that a [`CommandWriter`] takes.
pub use object;
pub use reader::{Command, ReadError, Reader, Record};
pub use rewrite::CommandWriter;
pub use switch::{Listing, ListingError};
pub use verify::{Checksums, Fault, FaultKind, Verdict, verify};
