//! Where a snapshot goes: a file, or a pipe to replicas.

use std::io::{self, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use aof::disk::DiskFile;

use crate::system;

pub(crate) trait Sink: Write + Send + 'static {
    /// The open files and sockets that writing needs.
    fn descriptors(&self) -> Vec<RawFd>;

    /// Makes what was written durable.
    fn finish(&mut self) -> io::Result<()>;
}

/// Writes a snapshot to a file, and can have the disk take it meanwhile.
pub struct FileSink {
    file: Arc<dyn DiskFile>,
    is_incremental: bool,
    len: u64,
    /// The disk has been asked to write up to here.
    started_len: u64,
}

impl FileSink {
    const STEP_LEN: u64 = 4 << 20;

    /// How far the disk may lag. A sync of the AOF can have to wait for all of that.
    const LAG_MAX: u64 = 8 * Self::STEP_LEN;

    /// If `is_incremental`, the disk works while we do, and the final sync has little left to do.
    pub(crate) fn new(file: &Arc<dyn DiskFile>, is_incremental: bool) -> Self {
        Self { file: file.clone(), is_incremental, len: 0, started_len: 0 }
    }
}

impl Write for FileSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.is_incremental
            && self.len - self.started_len >= Self::STEP_LEN
            && let Some(file) = self.file.as_file()
        {
            let awaited_len = self.len.saturating_sub(Self::LAG_MAX);
            system::write_back(file, self.started_len..self.len, awaited_len)?;
            self.started_len = self.len;
        }
        let len = self.file.write(&bytes[..bytes.len().min(Self::STEP_LEN as usize)])?;
        self.len += len as u64;
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for FileSink {
    fn descriptors(&self) -> Vec<RawFd> {
        self.file.as_file().map(AsRawFd::as_raw_fd).into_iter().collect()
    }

    fn finish(&mut self) -> io::Result<()> {
        self.file.sync()
    }
}

/// The server's end of the pair takes the bytes on to replicas.
impl Sink for UnixStream {
    fn descriptors(&self) -> Vec<RawFd> {
        vec![self.as_raw_fd()]
    }

    fn finish(&mut self) -> io::Result<()> {
        Ok(())
    }
}
