//! A queue of bytes on the disk, for which the data thread never waits.
//!
//! ```text
//! push ─► channel ─► writer thread ─► unnamed files ─► reader thread ─► socket pair ─► front
//! ```
//!
//! The files have no names, so they go when they have been read, or when the process ends.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use bytes::{Buf, Bytes};

use super::sending::{CHUNK_LEN, Chunk};

/// The queue is cut into files of this length, so that what has been read is given back.
const FILE_LEN: u64 = 128 << 20;

/// Bytes that have been written and not read.
struct Extent {
    file: Arc<File>,
    range: Range<u64>,
}

/// Dropping it ends its threads.
pub(super) struct Spill {
    chunks: Sender<Vec<u8>>,
    /// The length of each chunk that has been written, or why no more will be.
    written: Receiver<io::Result<usize>>,
    pipe: UnixStream,
    front: Bytes,
    /// How many bytes have been pushed, written, and taken from the front.
    pushed_len: u64,
    written_len: u64,
    taken_len: u64,
}

impl Spill {
    /// A queue in `folder` that holds at most `len_max` bytes, and at most half of the free space.
    pub(super) fn start(folder: &Path, len_max: u64) -> io::Result<Self> {
        let (pipe, sink) = UnixStream::pair()?;
        pipe.set_nonblocking(true)?;
        let (chunks, chunk_receiver) = mpsc::channel();
        let (written_sender, written) = mpsc::channel();
        let (extents, extent_receiver) = mpsc::channel();
        let held_len = Arc::new(AtomicU64::new(0));
        let writer =
            Writer { folder: folder.into(), len_max, held_len: held_len.clone(), last: None };
        thread::Builder::new()
            .name("spill-write".into())
            .spawn(move || writer.run(chunk_receiver, &extents, &written_sender))?;
        thread::Builder::new()
            .name("spill-read".into())
            .spawn(move || read_back(extent_receiver, sink, &held_len))?;
        let front = Bytes::new();
        Ok(Self { chunks, written, pipe, front, pushed_len: 0, written_len: 0, taken_len: 0 })
    }

    /// It becomes readable when [`front`](Self::front) has more.
    pub(super) fn pipe(&self) -> &UnixStream {
        &self.pipe
    }

    /// How many bytes have been pushed and not taken.
    pub(super) fn len(&self) -> u64 {
        self.pushed_len - self.taken_len
    }

    /// How many of those are known to be in the files.
    pub(super) fn stored_len(&self) -> u64 {
        self.written_len.saturating_sub(self.taken_len)
    }

    /// How many bytes wait for the writer.
    pub(super) fn unwritten_len(&self) -> u64 {
        self.pushed_len - self.written_len
    }

    pub(super) fn memory_usage(&self) -> usize {
        self.unwritten_len() as usize + 2 * CHUNK_LEN
    }

    pub(super) fn push(&mut self, chunk: Vec<u8>) {
        self.pushed_len += chunk.len() as u64;
        // If the writer has ended, `collect_writes` tells why.
        let _ = self.chunks.send(chunk);
    }

    /// Takes note of what has been written. After an error the rest is as if it had not been pushed,
    /// and nothing more may be.
    pub(super) fn collect_writes(&mut self) -> io::Result<()> {
        while let Ok(outcome) = self.written.try_recv() {
            self.written_len += outcome.inspect_err(|_| self.pushed_len = self.written_len)? as u64;
        }
        Ok(())
    }

    /// The next bytes, as far as they have been read back.
    pub(super) fn front(&mut self) -> io::Result<&[u8]> {
        if self.front.is_empty() {
            let chunk = Chunk::read(&self.pipe)?;
            if chunk.is_last && chunk.bytes.is_empty() && self.stored_len() > 0 {
                return Err(io::Error::other(
                    "the writes that were kept on the disk cannot be read",
                ));
            }
            self.front = chunk.bytes;
        }
        Ok(&self.front)
    }

    /// Removes the first `len` bytes of those.
    pub(super) fn take(&mut self, len: usize) {
        self.front.advance(len);
        self.taken_len += len as u64;
    }
}

struct Writer {
    folder: PathBuf,
    len_max: u64,
    /// The bytes that have been written and not read back.
    held_len: Arc<AtomicU64>,
    /// The file that is being filled, and its length.
    last: Option<(Arc<File>, u64)>,
}

impl Writer {
    fn run(
        mut self,
        chunks: Receiver<Vec<u8>>,
        extents: &Sender<Extent>,
        written: &Sender<io::Result<usize>>,
    ) {
        for chunk in chunks {
            let extent = match self.write(&chunk) {
                Ok(extent) => extent,
                Err(error) => return drop(written.send(Err(error))),
            };
            if written.send(Ok(chunk.len())).is_err() {
                return;
            }
            // If the reader has failed, the end of its pipe tells that.
            let _ = extents.send(extent);
        }
    }

    fn write(&mut self, chunk: &[u8]) -> io::Result<Extent> {
        let (file, start) = match self.last.take() {
            Some((file, len)) if len < FILE_LEN => (file, len),
            _ => (Arc::new(tempfile::tempfile_in(&self.folder)?), 0),
        };
        let len = chunk.len() as u64;
        let held_len = self.held_len.fetch_add(len, Relaxed) + len;
        let space = nix::sys::statvfs::fstatvfs(&*file)?;
        let free_len = u128::from(space.blocks_available()) * u128::from(space.fragment_size());
        if held_len > self.len_max {
            return Err(io::Error::other("they have reached 'repl-sync-spill-limit'"));
        } else if u128::from(held_len) > free_len {
            return Err(io::Error::other("they have taken half of the free space"));
        }
        file.write_all_at(chunk, start)?;
        self.last = Some((file.clone(), start + len));
        Ok(Extent { file, range: start..start + len })
    }
}

fn read_back(
    extents: Receiver<Extent>,
    mut sink: UnixStream,
    held_len: &AtomicU64,
) -> io::Result<()> {
    let mut chunk = Vec::new();
    for Extent { file, range } in extents {
        chunk.resize((range.end - range.start) as usize, 0);
        file.read_exact_at(&mut chunk, range.start)?;
        sink.write_all(&chunk)?;
        held_len.fetch_sub(chunk.len() as u64, Relaxed);
    }
    Ok(())
}
