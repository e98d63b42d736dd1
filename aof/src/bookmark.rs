//! An annotation with which the writer says what the data is at that point of the file.
//!
//! ```text
//! #BM1:<offset of this line in its file>:<the writer's text>\r\n
//! ```
//!
//! A checksum covers only its own batch, so whole batches can be removed or moved unnoticed. A
//! bookmark that is no longer at its offset shows that.

use crate::checksum_line::{self, ChecksumLine};
use crate::reader::Record;

pub(crate) const PREFIX: &[u8] = b"#BM1:";

/// The prefix, a number of 20 digits and the punctuation.
pub(crate) const OVERHEAD_MAX: usize = PREFIX.len() + 20 + 3;

/// Follows the records of one file, to find out whether its last bookmark describes its end.
#[derive(Debug, Clone, Copy, Default)]
pub struct Bookmarks {
    last: Last,
    has_moved: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Last {
    /// There is none, or a write has come after it.
    #[default]
    Outdated,
    /// It is at this offset.
    AwaitsChecksum(u64),
    /// The checksum of its batch has followed.
    Checksummed,
}

impl Bookmarks {
    /// Takes the next record, which starts at `offset`. Returns its text if it is a bookmark.
    #[inline]
    pub fn follow<'a>(&mut self, record: &Record<'a>, offset: u64) -> Option<&'a str> {
        match record {
            Record::Command(command) if !command.name().eq_ignore_ascii_case(b"select") => {
                self.last = Last::Outdated;
            }
            Record::Annotation(line) if line.starts_with(checksum_line::PREFIX) => {
                // A later checksum does not cover a batch whose own has been deleted.
                if let (Last::AwaitsChecksum(place), Some(checksum)) =
                    (self.last, ChecksumLine::parse(line))
                {
                    let is_covered = offset.saturating_sub(place) <= checksum.batch_len;
                    self.last = if is_covered { Last::Checksummed } else { Last::Outdated };
                }
            }
            Record::Annotation(line) => {
                let fields = std::str::from_utf8(line.strip_prefix(PREFIX)?).ok();
                let fields = fields.and_then(|fields| fields.trim_end().split_once(':'));
                self.has_moved |= fields.is_none_or(|(place, _)| place.parse() != Ok(offset));
                self.last = Last::AwaitsChecksum(offset);
                return Some(fields?.1);
            }
            _ => {}
        }
        None
    }

    /// Whether the file, if its checksums are right, is as it was when its last bookmark was written.
    pub fn is_last_current(&self) -> bool {
        self.last == Last::Checksummed && !self.has_moved
    }
}
