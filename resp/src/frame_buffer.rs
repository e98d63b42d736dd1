//! A read buffer that gives frames, however the stream has cut them.

use std::io::{self, ErrorKind, Read};
use std::mem;

use crate::{Frame, FrameError, FrameParser};

/// Bytes from a server that are not frames yet.
///
/// It holds a frame's bytes until the last has come, so limit its [`len`](Self::len) if the peer is
/// not trusted. If the stream ends and the buffer is not [empty](Self::is_empty), a frame was cut.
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
    parser: FrameParser,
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
        Ok(self.next_frame_with_bytes()?.map(|(frame, _)| frame))
    }

    /// Like [`next_frame`](Self::next_frame), with the frame's bytes as they came. A proxy passes
    /// them on, and a replica counts them in its offset.
    ///
    /// # Errors
    /// Those of `next_frame`.
    pub fn next_frame_with_bytes(&mut self) -> Result<Option<(Frame, &[u8])>, FrameError> {
        let input = &self.bytes[self.start..];
        let Some((frame, len)) = self.parser.parse(input)? else { return Ok(None) };
        self.start += len;
        Ok(Some((frame, &input[..len])))
    }

    /// Takes the next frame, and reads from `source` for as long as it is not whole. Gives `None` if
    /// the source ends between frames.
    ///
    /// # Errors
    /// Those of `source`, after which the call may be repeated; [`ErrorKind::UnexpectedEof`] if it
    /// ends inside a frame; and [`ErrorKind::InvalidData`] around a [`FrameError`].
    pub fn read_frame(&mut self, source: &mut impl Read) -> io::Result<Option<Frame>> {
        loop {
            if let Some(frame) = self.next_frame()? {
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
