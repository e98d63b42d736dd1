//! Appends commands to the newest file of an AOF, and syncs it as the policy says.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use crate::disk::DiskFile;
use crate::encoder::Encoder;

const SYNC_INTERVAL_MS: u64 = 1000;

/// When appended commands are made durable.
#[doc(alias("aof_fsync", "AOF_FSYNC_EVERYSEC", "aof_background_fsync"))]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Fsync {
    /// Before [`Appender::flush`] returns.
    Always,
    /// Once a second, on another thread.
    EverySecond,
    /// When the operating system chooses.
    Never,
}

/// Why commands are not safely in the file.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FlushError {
    /// The commands are still in the buffer, and the next flush tries again.
    #[error(transparent)]
    Write(io::Error),
    /// The system may have dropped what was written since the last sync. Only a rewrite makes
    /// the AOF trustworthy again.
    #[error(transparent)]
    Sync(io::Error),
}

/// The writing end of an AOF. Dropping it discards what has not been flushed.
#[doc(alias = "aof_buf")]
pub struct Appender {
    file: Arc<dyn DiskFile>,
    encoder: Encoder,
    sync_thread: Option<SyncThread>,
    /// The length that the file will be durable to when the running sync ends.
    syncing_to: Option<u64>,
    last_sync_ms: u64,
    has_written_checksums: bool,
}

impl Appender {
    /// Appends to `file`, which holds `len` bytes that are all on the disk.
    pub fn new(file: Arc<dyn DiskFile>, len: u64) -> Self {
        let mut encoder = Encoder::new(len);
        encoder.can_be_torn = true;
        Self {
            file,
            encoder,
            sync_thread: None,
            syncing_to: None,
            last_sync_ms: 0,
            has_written_checksums: false,
        }
    }

    /// Turns the checksum lines on or off. They are on at first.
    pub fn set_checksum(&mut self, checksums: bool) {
        if self.encoder.checksums && !checksums {
            self.close_checksums();
        }
        self.encoder.checksums = checksums;
    }

    /// Notes the time before the next commands. Call it between transactions only.
    pub fn timestamp(&mut self, unix_seconds: u64) {
        self.encoder.timestamp(unix_seconds);
    }

    /// Notes what the data is after the commands so far, for [`Bookmarks`](crate::Bookmarks) to give
    /// back. Call it between transactions only.
    ///
    /// # Panics
    /// Unless `text` is printable ASCII of at most 200 bytes.
    pub fn bookmark(&mut self, text: &str) {
        assert!(text.len() <= 200 && text.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        self.encoder.bookmark(text);
    }

    /// Buffers commands that are already in the protocol's encoding, to be run on `database`, or on
    /// any if that is `None`. They are not checked: anything but whole commands damages the file.
    #[inline]
    pub fn append_encoded(&mut self, database: Option<usize>, commands: &[u8]) {
        if let Some(database) = database {
            self.encoder.select(database);
        }
        self.encoder.bytes.extend_from_slice(commands);
    }

    /// Buffers one command, to be run on `database`. Without arguments it is none, and is left out.
    pub fn append(&mut self, database: usize, arguments: &[impl AsRef<[u8]>]) {
        if !arguments.is_empty() {
            self.encoder.select(database);
            self.encoder.command(arguments);
        }
    }

    /// Writes the buffer as one batch. Call it before replying to any of the batch's commands,
    /// and several times a second even if there were none, so that a due sync starts. `now_ms` may
    /// be of any clock, and only times that sync.
    ///
    /// # Errors
    /// If the disk fails. [`FlushError`] says what has become of the commands.
    pub fn flush(&mut self, policy: Fsync, now_ms: u64) -> Result<(), FlushError> {
        self.collect_sync(policy == Fsync::Always).map_err(FlushError::Sync)?;
        let written = self.write().map_err(FlushError::Write);
        if self.synced_len() < self.len() {
            let is_due = now_ms.abs_diff(self.last_sync_ms) >= SYNC_INTERVAL_MS;
            match policy {
                Fsync::Always => self.sync_here().map_err(FlushError::Sync)?,
                Fsync::EverySecond if is_due && self.syncing_to.is_none() => {
                    self.last_sync_ms = now_ms;
                    self.start_sync().map_err(FlushError::Sync)?;
                }
                _ => {}
            }
        }
        written
    }

    /// Makes everything durable, and records in the file that it is. Appending may go on.
    ///
    /// # Errors
    /// If the disk fails. [`FlushError`] says what has become of the commands.
    pub fn finish(&mut self) -> Result<(), FlushError> {
        self.flush(Fsync::Always, 0)?;
        self.close_checksums();
        self.flush(Fsync::Always, 0)
    }

    /// Writes everything, and records in the file that it ends here. It does not sync. Appending may
    /// go on.
    ///
    /// # Errors
    /// If the disk fails. [`FlushError`] says what has become of the commands.
    pub fn close(&mut self) -> Result<(), FlushError> {
        self.flush(Fsync::Never, 0)?;
        self.close_checksums();
        self.flush(Fsync::Never, 0)
    }

    /// Somebody else has synced the file since it had `len` bytes, as the end of a first rewrite does.
    pub fn note_synced(&mut self, len: u64) {
        self.encoder.synced_len = self.synced_len().max(len.min(self.len()));
    }

    /// The bytes in the file.
    pub fn len(&self) -> u64 {
        self.encoder.offset
    }

    /// Whether the file holds nothing.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes of the file that are known to be durable.
    pub fn synced_len(&self) -> u64 {
        self.encoder.synced_len
    }

    /// The bytes that wait for a flush.
    pub fn buffered_len(&self) -> usize {
        self.encoder.bytes.len()
    }

    /// When the sync that is still running was started.
    pub fn syncing_since_ms(&self) -> Option<u64> {
        self.syncing_to.map(|_| self.last_sync_ms)
    }

    fn close_checksums(&mut self) {
        self.encoder.end_batch();
        if std::mem::take(&mut self.has_written_checksums) {
            self.encoder.end_checksums();
        }
    }

    fn write(&mut self) -> io::Result<()> {
        let len_before = self.buffered_len();
        self.encoder.end_batch();
        self.has_written_checksums |= self.buffered_len() > len_before;
        let mut written = 0;
        while written < self.buffered_len() {
            let error = match self.file.write(&self.encoder.bytes[written..]) {
                Ok(0) => ErrorKind::WriteZero.into(),
                Ok(len) => {
                    written += len;
                    continue;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => error,
            };
            // Half a command should not stay in the file. If it must, the retry completes it.
            if written > 0 && self.file.truncate(self.len()).is_err() {
                self.encoder.consume(written);
            }
            return Err(error);
        }
        self.encoder.consume(written);
        Ok(())
    }

    fn sync_here(&mut self) -> io::Result<()> {
        self.file.sync()?;
        self.encoder.synced_len = self.len();
        Ok(())
    }

    fn start_sync(&mut self) -> io::Result<()> {
        if self.sync_thread.is_none() {
            self.sync_thread = SyncThread::start(self.file.clone());
        }
        match &self.sync_thread {
            Some(thread) if thread.requests.send(()).is_ok() => self.syncing_to = Some(self.len()),
            _ => self.sync_here()?,
        }
        Ok(())
    }

    /// Takes the result of the running sync, if it has one or if we are to `wait` for it.
    fn collect_sync(&mut self, wait: bool) -> io::Result<()> {
        let (Some(len), Some(thread)) = (self.syncing_to, &self.sync_thread) else { return Ok(()) };
        let result = if wait { thread.results.recv().ok() } else { thread.results.try_recv().ok() };
        if let Some(result) = result {
            self.syncing_to = None;
            result?;
            self.encoder.synced_len = len;
        }
        Ok(())
    }
}

impl fmt::Debug for Appender {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Appender")
            .field("len", &self.len())
            .field("synced_len", &self.synced_len())
            .field("buffered_len", &self.buffered_len())
            .finish_non_exhaustive()
    }
}

/// A thread that syncs one file on request, and ends when the appender is dropped.
struct SyncThread {
    requests: mpsc::Sender<()>,
    results: mpsc::Receiver<io::Result<()>>,
    handle: JoinHandle<()>,
}

/// An idle thread is waited for. A busy one may take seconds, and ends by itself.
impl Drop for Appender {
    fn drop(&mut self) {
        if let (Some(thread), None) = (self.sync_thread.take(), self.syncing_to) {
            drop(thread.requests);
            let _ = thread.handle.join();
        }
    }
}

impl SyncThread {
    fn start(file: Arc<dyn DiskFile>) -> Option<Self> {
        let ((requests, inbox), (outbox, results)) = (mpsc::channel(), mpsc::channel());
        let serve = move || while inbox.recv().is_ok() && outbox.send(file.sync()).is_ok() {};
        let handle = thread::Builder::new().name("aof-fsync".into()).spawn(serve).ok()?;
        Some(Self { requests, results, handle })
    }
}
