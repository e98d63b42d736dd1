//! The connection to the primary, until the stream begins and it becomes a client's link.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use networking::Stream;
use nix::poll::{PollFd, PollFlags, poll};
use replication::Framing;

use crate::network::Dialer;

/// Small enough to stay in the processor's cache between the socket and the file.
const BUFFER_LEN: usize = 256 << 10;
const KEEP_ALIVE: Duration = Duration::from_secs(1);

pub(crate) struct Wire {
    pub(super) stream: Stream,
    pub(super) peer: SocketAddr,
    pub(super) is_connected: bool,
    /// The reactor has spoken of the socket since it was last found idle.
    pub(super) is_ready: bool,
    /// What the socket has not taken yet.
    pub(super) output: Vec<u8>,
    buffer: Box<[u8]>,
    unread: Range<usize>,
    spoke: Instant,
}

impl Wire {
    /// Starts to connect.
    pub(super) fn connect(peer: SocketAddr, dialer: Dialer<'_>) -> io::Result<Self> {
        Ok(Self {
            stream: dialer.dial(peer)?,
            peer,
            is_connected: false,
            is_ready: false,
            output: Vec::new(),
            buffer: vec![0; BUFFER_LEN].into(),
            unread: 0..0,
            spoke: Instant::now(),
        })
    }

    /// Sends what waits, as far as the socket takes it.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        while !self.output.is_empty() {
            match self.stream.write(&self.output) {
                Ok(len) => _ = self.output.drain(..len),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Sends an empty line now and then, or a primary would take a long load for our death.
    pub(super) fn keep_alive(&mut self) {
        if self.spoke.elapsed() >= KEEP_ALIVE {
            self.spoke = Instant::now();
            self.output.push(b'\n');
            // A link that has failed shows at the next read.
            let _ = self.flush();
        }
    }

    /// Reads once, and returns how many bytes came.
    pub(super) fn fill(&mut self) -> io::Result<usize> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        let len = match self.stream.read(&mut self.buffer[self.unread.end..]) {
            Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "connection lost")),
            Ok(len) => len,
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                self.is_ready = error.kind() == ErrorKind::Interrupted;
                0
            }
            Err(error) => return Err(error),
        };
        self.unread.end += len;
        Ok(len)
    }

    pub(super) fn unread(&self) -> &[u8] {
        &self.buffer[self.unread.clone()]
    }

    pub(super) fn consume(&mut self, len: usize) {
        self.unread.start += len;
    }

    /// Takes the bytes of the snapshot out of what has been read.
    pub(super) fn take_snapshot_bytes(&mut self, framing: &mut Framing) -> &[u8] {
        let range = self.unframe(framing);
        &self.buffer[range]
    }

    fn unframe(&mut self, framing: &mut Framing) -> Range<usize> {
        let (start, unframed) = (self.unread.start, framing.unframe(self.unread()));
        self.consume(unframed.consumed_len);
        start..start + unframed.snapshot_len
    }

    /// The snapshot as a source that waits for the socket, up to `timeout` at a time.
    pub(crate) fn snapshot_source<'a>(
        &'a mut self,
        framing: &'a mut Framing,
        timeout: Duration,
    ) -> impl Read + 'a {
        SnapshotSource { ready: self.unframe(framing), wire: self, framing, timeout }
    }
}

struct SnapshotSource<'a> {
    wire: &'a mut Wire,
    framing: &'a mut Framing,
    /// Bytes of the snapshot in the wire's buffer.
    ready: Range<usize>,
    timeout: Duration,
}

impl Read for SnapshotSource<'_> {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        let started = Instant::now();
        while self.ready.is_empty() && !self.framing.has_ended() {
            self.wire.keep_alive();
            if self.wire.fill()? > 0 {
                self.ready = self.wire.unframe(self.framing);
            } else if started.elapsed() > self.timeout {
                return Err(ErrorKind::TimedOut.into());
            } else {
                // However the wait ends, the next read tells what there is.
                let _ =
                    poll(&mut [PollFd::new(self.wire.stream.as_fd(), PollFlags::POLLIN)], 100u8);
            }
        }
        let len = (&self.wire.buffer[self.ready.clone()]).read(room)?;
        self.ready.start += len;
        Ok(len)
    }
}
