//! Frames from a stream of bytes that may be cut anywhere.
//!
//! Parsing a long reply again after each read would take quadratic time. So this only counts values
//! as they arrive, and parses once, when the last has come.

use std::io::{self, ErrorKind, Read};
use std::mem;

use crate::decimal::parse_integer;
use crate::{Frame, FrameError};

/// Bytes from a server that are not frames yet.
///
/// It holds a frame's bytes until the last has come, so limit its [`len`](Self::len) if the peer is
/// not trusted.
///
/// ```
/// use kermes_resp::{Frame, FrameBuffer};
///
/// let mut replies = FrameBuffer::new();
/// replies.extend_from_slice(b"+OK\r\n$5\r\nhel");
/// assert_eq!(replies.next_frame()?, Some(Frame::Simple("OK".into())));
/// assert_eq!(replies.next_frame()?, None);
///
/// replies.extend_from_slice(b"lo\r\n");
/// assert_eq!(replies.next_frame()?, Some(Frame::Bulk("hello".into())));
/// # Ok::<(), kermes_resp::FrameError>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct FrameBuffer {
    bytes: Vec<u8>,
    /// Where the next frame starts.
    start: usize,
    /// How many of its bytes have been counted, and how many of its values are still to come.
    counted: usize,
    values_left: usize,
    /// How much of the line after those is known to hold no line end.
    searched: usize,
}

/// How many bytes follow a value's first line, and how many values it holds.
fn announced(line: &[u8]) -> (usize, usize) {
    let Some((mark, digits)) = line.trim_ascii_end().split_first() else { return (0, 0) };
    match (mark, parse_integer(digits).and_then(|number| usize::try_from(number).ok())) {
        (b'$' | b'!' | b'=', Some(len)) => (len.saturating_add(2), 0),
        (b'*' | b'~' | b'>', Some(count)) => (0, count),
        (b'%', Some(pairs)) => (0, pairs.saturating_mul(2)),
        (b'|', Some(pairs)) => (0, pairs.saturating_mul(2).saturating_add(1)),
        _ => (0, 0),
    }
}

impl FrameBuffer {
    /// An empty buffer. It does not allocate.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many received bytes have not been taken as frames.
    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    /// Whether every received byte has been taken.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Adds received bytes.
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        if self.start >= self.len() {
            self.bytes.drain(..mem::take(&mut self.start));
        }
        self.bytes.extend_from_slice(bytes);
    }

    /// Takes the next frame, or gives `None` if it is not whole yet.
    ///
    /// # Errors
    /// If the bytes are not the protocol. There is no way to find the next frame after that, so each
    /// further call fails too.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, FrameError> {
        let input = &self.bytes[self.start..];
        self.values_left = self.values_left.max(1);
        while self.values_left > 0 {
            let rest = &input[self.counted..];
            let end = memchr::memchr(b'\n', &rest[self.searched..]);
            self.searched = end.map_or(rest.len(), |end| self.searched + end);
            let (line, [_, after @ ..]) = rest.split_at(self.searched) else { return Ok(None) };
            let (body_len, children) = announced(line);
            if body_len > after.len() {
                return Ok(None);
            }
            self.counted += mem::take(&mut self.searched) + 1 + body_len;
            self.values_left = (self.values_left - 1).saturating_add(children);
        }
        let parsed = Frame::parse(&input[..mem::take(&mut self.counted)])?;
        let (frame, len) =
            parsed.ok_or(FrameError { offset: 0, problem: "a line lacks its CRLF" })?;
        self.start += len;
        Ok(Some(frame))
    }

    /// Takes the next frame, and reads from `source` for as long as it is not whole. Gives `None` if
    /// the source ends between frames.
    ///
    /// # Errors
    /// Those of `source`, after which the call may be repeated; [`ErrorKind::UnexpectedEof`] if it
    /// ends inside a frame; and [`ErrorKind::InvalidData`] around a [`FrameError`].
    pub fn read_frame(&mut self, source: &mut impl Read) -> io::Result<Option<Frame>> {
        let invalid = |error| io::Error::new(ErrorKind::InvalidData, error);
        loop {
            if let Some(frame) = self.next_frame().map_err(invalid)? {
                return Ok(Some(frame));
            }
            let mut room = [0; 16 * 1024];
            match source.read(&mut room) {
                Ok(0) if self.is_empty() => return Ok(None),
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(len) => self.extend_from_slice(&room[..len]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }
}
