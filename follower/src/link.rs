//! The connection: a read buffer, and a heartbeat that goes out whenever a second has passed.

use std::io::{self, ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use resp::{Frame, FrameParser};

use crate::Error;

const READ_LEN: usize = 64 << 10;
const HEARTBEAT_PERIOD: Duration = Duration::from_secs(1);
/// No line of a handshake is longer than this.
const LINE_LEN_MAX: usize = 4096;

/// How the follower shows that it is alive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Heartbeat {
    /// The server expects none until it has sent its snapshot.
    None,
    /// An empty line, as a replica sends while it loads.
    EmptyLine,
    /// `REPLCONF ACK` with this offset.
    Acknowledgement(u64),
}

pub(crate) struct Link<S> {
    stream: S,
    /// `received[start..]` has not been consumed.
    received: Vec<u8>,
    start: usize,
    timeout: Duration,
    pub(crate) heartbeat: Heartbeat,
    last_beat: Instant,
    /// A heartbeat that could not be sent. It is reported only when more has to be read, so that
    /// what has already arrived is not lost.
    write_failure: Option<io::Error>,
}

impl<S: Read + Write> Link<S> {
    pub(crate) fn new(stream: S, timeout: Duration) -> Self {
        Self {
            stream,
            received: Vec::new(),
            start: 0,
            timeout,
            heartbeat: Heartbeat::None,
            last_beat: Instant::now(),
            write_failure: None,
        }
    }

    pub(crate) fn send(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut request = Vec::new();
        resp::encode_request(&mut request, words);
        self.send_bytes(&request)
    }

    fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes)?;
        self.stream.flush()
    }

    pub(crate) fn beat_if_due(&mut self) {
        if self.last_beat.elapsed() >= HEARTBEAT_PERIOD {
            self.beat();
        }
    }

    pub(crate) fn beat(&mut self) {
        self.last_beat = Instant::now();
        let sent = match self.heartbeat {
            _ if self.write_failure.is_some() => return,
            Heartbeat::None => return,
            Heartbeat::EmptyLine => self.send_bytes(b"\n"),
            Heartbeat::Acknowledgement(offset) => {
                self.send(&["REPLCONF", "ACK", &offset.to_string()])
            }
        };
        self.write_failure = sent.err();
    }

    pub(crate) fn unread(&self) -> &[u8] {
        &self.received[self.start..]
    }

    pub(crate) fn consume(&mut self, len: usize) {
        self.start += len;
    }

    /// Waits until more bytes have come.
    pub(crate) fn fill(&mut self) -> Result<(), Error> {
        if self.start > 0 {
            self.received.drain(..std::mem::take(&mut self.start));
            // This gives back the room that a huge command took.
            self.received.shrink_to(4 * READ_LEN);
        }
        let old_len = self.received.len();
        self.received.resize(old_len + READ_LEN, 0);
        let count = self.read_at(old_len);
        self.received.truncate(old_len + count.as_ref().unwrap_or(&0));
        count.map(drop).map_err(Error::Connection)
    }

    fn read_at(&mut self, start: usize) -> io::Result<usize> {
        let began = Instant::now();
        loop {
            self.beat_if_due();
            if let Some(error) = self.write_failure.take() {
                return Err(error);
            }
            match self.stream.read(&mut self.received[start..]) {
                Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "it was closed")),
                Err(error) if is_passing(&error) => {}
                outcome => return outcome,
            }
            if began.elapsed() >= self.timeout {
                let cause = format!("nothing has come for {:?}", self.timeout);
                return Err(io::Error::new(ErrorKind::TimedOut, cause));
            }
        }
    }

    /// The next frame, and how many bytes it took.
    pub(crate) fn read_frame(&mut self) -> Result<(Frame, usize), Error> {
        let mut parser = FrameParser::new();
        loop {
            if let Some((frame, len)) = parser.parse(self.unread()).map_err(Error::protocol)? {
                self.consume(len);
                return Ok((frame, len));
            }
            self.fill()?;
        }
    }

    /// The next line that is not empty. A server sends empty ones while it makes a snapshot.
    pub(crate) fn read_line(&mut self) -> Result<Vec<u8>, Error> {
        loop {
            match self.unread().iter().take(LINE_LEN_MAX).position(|&byte| byte == b'\n') {
                Some(len) => {
                    let line = self.unread()[..len].trim_ascii_end().to_vec();
                    self.consume(len + 1);
                    if !line.is_empty() {
                        return Ok(line);
                    }
                }
                None if self.unread().len() < LINE_LEN_MAX => self.fill()?,
                None => return Err(Error::protocol("a line has no end")),
            }
        }
    }
}

/// Whether a read only met the stream's own short timeout, or a signal.
fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
}
