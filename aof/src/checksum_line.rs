//! The checksum line: the annotation that ends a batch of commands, and holds its CRC.
//!
//! ```text
//! #CK1:<batch length>:<unsynced>:<CRC-64/XZ in 16 hex digits>\r\n
//! ```
//!
//! `unsynced` is how many bytes before this line were not yet known to be on the disk. The CRC
//! covers the batch and then both numbers. Both count back from the line, so they stay true when
//! files are joined or lose their beginning.

use crc64fast::Digest;

pub(crate) const PREFIX: &[u8] = b"#CK1:";

/// The prefix, two numbers of 20 digits, the CRC and the punctuation.
pub(crate) const LINE_LEN_MAX: usize = PREFIX.len() + 20 + 20 + 16 + 4;

#[derive(Debug, Clone, Copy)]
pub(crate) struct ChecksumLine {
    pub(crate) batch_len: u64,
    pub(crate) unsynced_len: u64,
    crc: u64,
}

impl ChecksumLine {
    pub(crate) fn new(batch: &[u8], unsynced_len: u64) -> Self {
        let mut digest = Digest::new();
        digest.write(batch);
        let checksum = Self { batch_len: batch.len() as u64, unsynced_len, crc: 0 };
        Self { crc: checksum.finish(digest), ..checksum }
    }

    /// Whether `digest`, which has been fed a batch, saw the one that this checksum line was made
    /// for.
    pub(crate) fn matches(&self, digest: Digest) -> bool {
        self.finish(digest) == self.crc
    }

    fn finish(&self, mut digest: Digest) -> u64 {
        digest.write(&self.batch_len.to_le_bytes());
        digest.write(&self.unsynced_len.to_le_bytes());
        digest.sum64()
    }

    /// Reads the checksum line at the start of `text`.
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let fields = text.strip_prefix(PREFIX)?;
        let fields = fields[..memchr::memchr(b'\n', fields)?].strip_suffix(b"\r")?;
        let mut fields = std::str::from_utf8(fields).ok()?.splitn(3, ':');
        let mut number = |radix| u64::from_str_radix(fields.next()?, radix).ok();
        Some(Self { batch_len: number(10)?, unsynced_len: number(10)?, crc: number(16)? })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(PREFIX);
        for number in [self.batch_len, self.unsynced_len] {
            out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
            out.push(b':');
        }
        let digit = |index: u32| b"0123456789abcdef"[(self.crc >> (4 * index)) as usize & 15];
        out.extend((0..16).rev().map(digit));
        out.extend_from_slice(b"\r\n");
    }
}
