//! The append buffer: commands on their way to a file, with their `SELECT`s, times and checksum
//! lines.

use crate::bookmark;
use crate::checksum_line::{ChecksumLine, LINE_LEN_MAX};

pub(crate) const TIMESTAMP_PREFIX: &[u8] = b"#TS:";

/// A write that a crash interrupts ends at a multiple of this in the file.
const PAGE_LEN: u64 = 4096;

/// The part of an AOF file that has not been written yet.
#[doc(alias = "catAppendOnlyGenericCommand")]
#[derive(Debug, Default)]
pub(crate) struct Encoder {
    pub(crate) bytes: Vec<u8>,
    /// The file offset of the first of `bytes`.
    pub(crate) offset: u64,
    /// How much of the file is known to be on the disk.
    pub(crate) synced_len: u64,
    pub(crate) checksums: bool,
    /// The file is in use while it is written, so a crash can leave it with a part of `bytes`.
    pub(crate) can_be_torn: bool,
    /// Where in `bytes` the batch that has no checksum line yet begins.
    batch_start: usize,
    database: Option<usize>,
    timestamp: Option<u64>,
}

impl Encoder {
    /// An encoder for a file that holds `len` durable bytes.
    pub(crate) fn new(len: u64) -> Self {
        Self { offset: len, synced_len: len, checksums: true, ..Self::default() }
    }

    #[inline]
    pub(crate) fn select(&mut self, database: usize) {
        if self.database != Some(database) {
            self.database = Some(database);
            self.command(&["SELECT", itoa::Buffer::new().format(database)]);
        }
    }

    /// Notes the time, once a second. A batch ends first, so that a cut here splits none.
    pub(crate) fn timestamp(&mut self, unix_seconds: u64) {
        if self.timestamp < Some(unix_seconds) {
            self.timestamp = Some(unix_seconds);
            self.end_batch();
            self.bytes.extend_from_slice(TIMESTAMP_PREFIX);
            self.number(unix_seconds);
        }
    }

    pub(crate) fn bookmark(&mut self, text: &str) {
        self.leave_end_of_page(bookmark::OVERHEAD_MAX + text.len());
        let offset = self.offset + self.bytes.len() as u64;
        self.bytes.extend_from_slice(bookmark::PREFIX);
        for part in [itoa::Buffer::new().format(offset), ":", text, "\r\n"] {
            self.bytes.extend_from_slice(part.as_bytes());
        }
    }

    pub(crate) fn command(&mut self, arguments: &[impl AsRef<[u8]>]) {
        resp::encode_request(&mut self.bytes, arguments);
    }

    /// Starts a command whose arguments are not at hand together.
    pub(crate) fn command_header(&mut self, argument_count: usize) {
        self.bytes.push(b'*');
        self.number(argument_count as u64);
    }

    /// Starts an argument whose bytes are not at hand together. They end with CRLF.
    pub(crate) fn argument_header(&mut self, len: usize) {
        self.bytes.push(b'$');
        self.number(len as u64);
    }

    pub(crate) fn argument(&mut self, argument: &[u8]) {
        self.argument_header(argument.len());
        self.bytes.extend_from_slice(argument);
        self.bytes.extend_from_slice(b"\r\n");
    }

    fn number(&mut self, number: u64) {
        self.bytes.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self.bytes.extend_from_slice(b"\r\n");
    }

    pub(crate) fn end_batch(&mut self) {
        if self.batch_start < self.bytes.len() {
            self.leave_end_of_page(LINE_LEN_MAX);
            self.write_checksum();
        }
    }

    /// Ends the batch, and adds an empty one, which marks the end of our writing.
    pub(crate) fn end_checksums(&mut self) {
        self.end_batch();
        self.leave_end_of_page(LINE_LEN_MAX);
        self.end_batch();
        self.write_checksum();
    }

    /// Keeps the next annotation from lying across two pages, by repeating the last `SELECT`.
    /// Redis and Valkey cut half a command off the end of a file, but they would append to half an
    /// annotation, and then be unable to load the file.
    fn leave_end_of_page(&mut self, line_len: usize) {
        while self.checksums && self.can_be_torn && self.left_in_page() < line_len as u64 {
            let database = self.database.take().unwrap_or(0);
            self.select(database);
        }
    }

    fn left_in_page(&self) -> u64 {
        PAGE_LEN - (self.offset + self.bytes.len() as u64) % PAGE_LEN
    }

    fn write_checksum(&mut self) {
        if self.checksums {
            let unsynced_len = self.offset + self.bytes.len() as u64 - self.synced_len;
            ChecksumLine::new(&self.bytes[self.batch_start..], unsynced_len).write(&mut self.bytes);
        }
        self.batch_start = self.bytes.len();
    }

    /// Forgets the first `len` bytes, which belong to ended batches and are now in the file.
    pub(crate) fn consume(&mut self, len: usize) {
        self.bytes.drain(..len);
        self.offset += len as u64;
        self.batch_start -= len;
        // One huge command must not hold its memory for ever.
        if self.bytes.capacity() > 4 << 20 && len < 1 << 20 {
            self.bytes.shrink_to(1 << 20);
        }
    }
}
