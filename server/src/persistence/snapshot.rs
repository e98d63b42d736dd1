//! A snapshot in the background: start it with contents and a sink, poll it, or drop it.
//!
//! This is all that `BGSAVE` and the log's rewrite know of how a snapshot is taken. The method is
//! the book's: a child process writes the data as it was at the fork, while the kernel copies each
//! page that the server changes meanwhile.

use std::io::{self, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use aof::disk::DiskFile;

use super::contents::Contents;
use super::system::{self, Child, Exit, Report};

/// Where a snapshot goes.
pub(crate) trait Sink: Write {
    /// The open files and sockets that writing needs.
    fn descriptors(&self) -> Vec<RawFd>;

    /// Makes what was written durable.
    fn finish(&mut self) -> io::Result<()>;
}

/// A sink that is a file.
pub(crate) struct FileSink {
    file: Arc<dyn DiskFile>,
    is_incremental: bool,
    len: u64,
    /// The disk has been asked to write up to here.
    started_len: u64,
}

impl FileSink {
    const STEP_LEN: u64 = 4 << 20;

    /// How far the disk may lag. A sync of the log can have to wait for all of that.
    const LAG_MAX: u64 = 8 * Self::STEP_LEN;

    /// If `is_incremental`, the disk works while we do, and the final sync has little left to do.
    pub(super) fn new(file: &Arc<dyn DiskFile>, is_incremental: bool) -> Self {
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

/// Why a snapshot is not whole.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("with error: {0}")]
    Write(io::Error),
    #[error("by signal {0}")]
    Signal(i32),
}

/// How far a snapshot has come, and what it costs.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Progress {
    pub(crate) keys_done: u64,
    pub(crate) keys_total: u64,
    /// The memory that exists twice because of the snapshot, when it was last measured.
    pub(crate) copied_bytes: u64,
    pub(crate) copied_bytes_peak: u64,
    pub(crate) copied_bytes_age: Duration,
    pub(crate) elapsed: Duration,
}

/// A snapshot that is being written. Dropping it cancels it.
pub(crate) struct Snapshot {
    child: Child,
    keys_total: u64,
    started: Instant,
}

impl Snapshot {
    /// Starts to write `contents`, as they are now, to `sink`.
    pub(crate) fn start(contents: &Contents<'_>, mut sink: impl Sink) -> io::Result<Self> {
        let started = Instant::now();
        let child = Child::fork(&sink.descriptors(), |report| {
            let mut next_measurement = Duration::from_millis(500);
            contents.write(&mut sink, &mut |keys_done| {
                report.keys_done.store(keys_done, Relaxed);
                let elapsed = started.elapsed();
                if elapsed >= next_measurement {
                    measure_copied_bytes(report, elapsed);
                    // Measuring walks the page tables, so it gets a hundredth of the time at most.
                    let pause = 100 * (started.elapsed() - elapsed);
                    next_measurement = elapsed + pause.max(Duration::from_millis(500));
                }
                Ok(())
            })?;
            measure_copied_bytes(report, started.elapsed());
            sink.finish()
        })?;
        Ok(Self { child, keys_total: contents.key_count(), started })
    }

    /// The id of the process that writes it.
    pub(crate) fn process_id(&self) -> u32 {
        self.child.id()
    }

    /// The outcome, once there is one.
    pub(crate) fn poll(&mut self) -> Option<Result<(), Failure>> {
        Some(match self.child.try_wait()? {
            Exit::Done => Ok(()),
            Exit::Failed(error) => Err(Failure::Write(error)),
            Exit::Signal(signal) => Err(Failure::Signal(signal)),
        })
    }

    pub(crate) fn progress(&self) -> Progress {
        let (report, elapsed) = (self.child.report(), self.started.elapsed());
        let measured_at = Duration::from_millis(report.measured_at_ms.load(Relaxed));
        Progress {
            keys_done: report.keys_done.load(Relaxed),
            keys_total: self.keys_total,
            copied_bytes: report.copied_bytes.load(Relaxed),
            copied_bytes_peak: report.copied_bytes_peak.load(Relaxed),
            copied_bytes_age: elapsed.saturating_sub(measured_at),
            elapsed,
        }
    }
}

/// The pages that the child no longer shares with the server. Only Linux tells.
fn measure_copied_bytes(report: &Report, elapsed: Duration) {
    let summary = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap_or_default();
    let field = summary.lines().find_map(|line| line.strip_prefix("Private_Dirty:"));
    let kilobytes = field.and_then(|field| field.split_whitespace().next()?.parse::<u64>().ok());
    let bytes = kilobytes.unwrap_or(0) * 1024;
    report.copied_bytes.store(bytes, Relaxed);
    report.copied_bytes_peak.fetch_max(bytes, Relaxed);
    report.measured_at_ms.store(elapsed.as_millis() as u64, Relaxed);
}
