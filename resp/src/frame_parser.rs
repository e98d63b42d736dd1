//! A parser of frames that resumes where it stopped, over a buffer that its caller owns.
//!
//! Parsing a long reply again after each read would take quadratic time. So this only counts values
//! as they arrive, and parses once, when the last has come.

use std::mem;

use bytes::{Buf, BytesMut};

use crate::decimal::parse_integer;
use crate::{Frame, FrameError};

/// [`Frame::parse`] for bytes that arrive in pieces. It takes linear time however they are cut.
///
/// It holds no bytes, only how far it has looked. So it suits a program that has a read buffer
/// already, as a tokio codec does. A [`FrameBuffer`](crate::FrameBuffer) is a parser with a buffer.
///
/// ```
/// use kermes_resp::{Frame, FrameParser};
///
/// let (mut parser, mut received) = (FrameParser::new(), b"$5\r\nhel".to_vec());
/// assert_eq!(parser.parse(&received)?, None);
///
/// received.extend_from_slice(b"lo\r\n+OK");
/// let (frame, len) = parser.parse(&received)?.unwrap();
/// assert_eq!(frame, Frame::Bulk("hello".into()));
/// assert_eq!(&received[..len], b"$5\r\nhello\r\n");
/// # Ok::<(), kermes_resp::FrameError>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct FrameParser {
    /// How many bytes of the frame have been counted, and how many of its values are still to come.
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

impl FrameParser {
    /// A parser that is at the start of a frame.
    pub fn new() -> Self {
        Self::default()
    }

    /// The frame at the start of `input` and its length in bytes, or `None` if it is not whole yet.
    /// After `None`, pass the same bytes again with more at their end. After a frame, pass what
    /// follows it.
    ///
    /// # Errors
    /// If the bytes are not the protocol, or `input` has become shorter. There is no way to find the
    /// next frame after that.
    pub fn parse(&mut self, input: &[u8]) -> Result<Option<(Frame, usize)>, FrameError> {
        if input.len() < self.counted + self.searched {
            return Err(FrameError { offset: 0, problem: "part of an unfinished frame has gone" });
        }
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
        match Frame::parse(&input[..mem::take(&mut self.counted)])? {
            None => Err(FrameError { offset: 0, problem: "a line lacks its CRLF" }),
            whole => Ok(whole),
        }
    }

    /// Like [`parse`](Self::parse), and removes the frame's bytes from `input`. Half a frame stays
    /// there, which is how tokio's `Decoder` tells a broken connection from a closed one.
    ///
    /// # Errors
    /// Those of `parse`.
    pub fn take_frame(&mut self, input: &mut BytesMut) -> Result<Option<Frame>, FrameError> {
        let Some((frame, len)) = self.parse(input)? else { return Ok(None) };
        input.advance(len);
        Ok(Some(frame))
    }
}
