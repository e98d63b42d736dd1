//! Writes a dump one record at a time.

use std::fmt;
use std::io::{self, ErrorKind, Write};

use object::frozen::Frozen;
use object::{Release, ValueRef};

use crate::format::{Layout, opcode, version_of};
use crate::output::{Output, layout_of};
use crate::{Compression, Metadata, frozen};

/// Writes a dump. It has its own buffer, and the dump is whole only after
/// [`Writer::finish`]. Keys may come in any order of databases. Once the sink has failed, the
/// dump is broken and the writer should be dropped.
#[doc(alias("rdbSaveRio", "rdbSaveKeyValuePair", "rdbSaveObject"))]
pub struct Writer<W> {
    output: Output<W>,
    version: u16,
    with_checksum: bool,
    database: Option<usize>,
}

impl<W: Write> Writer<W> {
    /// Starts a dump of version 11, with compression and a checksum. It takes the values that
    /// Redis 7.2 can hold.
    pub fn new(sink: W) -> Self {
        Self::for_release(sink, Release::Redis7_2)
    }

    /// Starts a dump of version 12, which also takes hashes whose fields have deadlines.
    pub fn with_field_deadlines(sink: W) -> Self {
        Self::for_release(sink, Release::Redis7_4)
    }

    /// Starts a dump in the version of `release`, which takes every value that
    /// [needs](ValueRef::needs) no later one. Valkey reads only that of Redis 7.2.
    pub fn for_release(sink: W, release: Release) -> Self {
        let version = version_of(release);
        let mut output = Output::new(sink, Compression::Lzf);
        output.small(*b"REDIS");
        output.small([1000, 100, 10, 1].map(|place| b'0' + (version / place % 10) as u8));
        Self { output, version, with_checksum: true, database: None }
    }

    /// Sets how the long strings that follow are written.
    pub fn set_compression(&mut self, compression: Compression) {
        self.output.compression = compression;
    }

    /// Turns the checksum at the dump's end off or on.
    pub fn set_checksum(&mut self, with_checksum: bool) {
        self.with_checksum = with_checksum;
    }

    /// Writes a fact about the dump, such as `redis-ver`.
    ///
    /// # Errors
    /// Those of the sink.
    pub fn aux(&mut self, name: &[u8], value: &[u8]) -> io::Result<()> {
        self.output.small([opcode::AUX]);
        self.output.string(name)?;
        self.output.string(value)
    }

    /// Writes the source code of a library of functions.
    ///
    /// # Errors
    /// Those of the sink.
    pub fn library(&mut self, code: &[u8]) -> io::Result<()> {
        self.output.small([opcode::LIBRARY]);
        self.output.string(code)
    }

    /// Says how many keys `database` is going to get, so that a loader can size its table once.
    pub fn size_hint(&mut self, database: usize, keys: usize, keys_with_deadline: usize) {
        self.select(database);
        self.output.small([opcode::SIZE_HINT]);
        self.output.length(keys as u64);
        self.output.length(keys_with_deadline as u64);
    }

    /// Writes a key of `database` and its value.
    ///
    /// # Errors
    /// Those of the sink. A value that the dump's version cannot hold is
    /// [`ErrorKind::InvalidInput`], and nothing of it is written.
    #[inline]
    pub fn key(
        &mut self,
        database: usize,
        name: &[u8],
        value: ValueRef<'_>,
        metadata: Metadata,
    ) -> io::Result<()> {
        self.key_header(database, name, layout_of(value), metadata)?;
        self.output.value(value)
    }

    /// Like [`key`](Self::key), for a value that was frozen. It holds little of the value at a time.
    ///
    /// # Errors
    /// Those of `key`, or if the value has been frozen again.
    pub fn frozen_key(
        &mut self,
        database: usize,
        name: &[u8],
        value: Frozen,
        metadata: Metadata,
    ) -> io::Result<()> {
        self.key_header(database, name, frozen::layout_of(&value), metadata)?;
        self.output.frozen(value)
    }

    #[inline]
    fn key_header(
        &mut self,
        database: usize,
        name: &[u8],
        layout: Layout,
        metadata: Metadata,
    ) -> io::Result<()> {
        if layout.version() > self.version {
            let (version, needed) = (self.version, layout.version());
            let reason =
                format!("a dump of version {version} cannot hold a value of version {needed}");
            return Err(io::Error::new(ErrorKind::InvalidInput, reason));
        }
        self.select(database);
        if let Some(deadline_ms) = metadata.deadline_ms {
            self.output.small([opcode::DEADLINE_MS]);
            self.output.small(deadline_ms.to_le_bytes());
        }
        if let Some(idle_seconds) = metadata.idle_seconds {
            self.output.small([opcode::IDLE]);
            self.output.length(idle_seconds);
        }
        if let Some(frequency) = metadata.frequency {
            self.output.small([opcode::FREQUENCY, frequency]);
        }
        self.output.small([layout.byte()]);
        self.output.string(name)
    }

    /// Writes what is buffered to the sink.
    ///
    /// # Errors
    /// Those of the sink.
    pub fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }

    /// Ends the dump, and gives the sink back.
    ///
    /// # Errors
    /// Those of the sink.
    pub fn finish(mut self) -> io::Result<W> {
        self.output.small([opcode::END]);
        self.output.finish(self.with_checksum)
    }

    #[inline]
    fn select(&mut self, database: usize) {
        if self.database != Some(database) {
            self.database = Some(database);
            self.output.small([opcode::SELECT]);
            self.output.length(database as u64);
        }
    }
}

impl<W> fmt::Debug for Writer<W> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Writer").field("version", &self.version).finish_non_exhaustive()
    }
}
