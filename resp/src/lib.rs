#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod decimal;
mod frame;
mod frame_buffer;
mod frame_parser;
mod reply;
mod request;
mod split;

pub use bytes::{BufMut, Bytes, BytesMut};
pub use frame::{Frame, FrameError};
pub use frame_buffer::FrameBuffer;
pub use frame_parser::FrameParser;
pub use reply::{Mark, Protocol, Reply};
pub use request::{Request, RequestBuffer, RequestError, RequestLimits, encode_request};
pub use split::{UnbalancedQuotes, push_quoted, push_word, split_line};

/// What one call to [`RequestBuffer::read_from`] or [`Reply::write_to`] moved.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transferred {
    /// The number of bytes.
    pub len: usize,
    /// Whether the call moved all that it asked for. If not, the socket has no more data, or no
    /// more room, for now.
    pub is_full: bool,
}
