//! Frames: any reply as a tree, which is how a client reads the protocol.

use std::io;

use crate::Reply;
use crate::decimal::parse_integer;

const DEPTH_MAX: usize = 128;

/// One value of RESP2 or RESP3.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Frame {
    /// `+`, a status line.
    Simple(Vec<u8>),
    /// `-` or `!`, an error that starts with its code.
    Error(Vec<u8>),
    /// `:`
    Integer(i64),
    /// `$`, a binary-safe string.
    Bulk(Vec<u8>),
    /// `_` or `$-1`.
    Null,
    /// `*-1`, which only RESP2 has.
    NullArray,
    /// `#`
    Boolean(bool),
    /// `,`, as it was printed.
    Double(String),
    /// `(`, as its digits.
    BigNumber(Vec<u8>),
    /// `=`, a format such as `txt` and the text.
    Verbatim([u8; 3], Vec<u8>),
    /// `*`
    Array(Vec<Frame>),
    /// `~`
    Set(Vec<Frame>),
    /// `>`, a message that answers no request.
    Push(Vec<Frame>),
    /// `%`
    Map(Vec<(Frame, Frame)>),
    /// `|`, attributes and the value that they are about.
    Attributed(Vec<(Frame, Frame)>, Box<Frame>),
}

/// Bytes that are not a frame.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("byte {offset}: {problem}")]
pub struct FrameError {
    pub(crate) offset: usize,
    pub(crate) problem: &'static str,
}

impl FrameError {
    /// Where the faulty value starts, counted from the start of its frame.
    pub fn offset(&self) -> usize {
        self.offset
    }
}

/// An error of the kind [`InvalidData`](io::ErrorKind::InvalidData).
impl From<FrameError> for io::Error {
    fn from(error: FrameError) -> Self {
        Self::new(io::ErrorKind::InvalidData, error)
    }
}

enum Stop {
    Incomplete,
    Invalid(FrameError),
}

struct Parser<'a> {
    input: &'a [u8],
    position: usize,
}

impl<'a> Parser<'a> {
    fn line(&mut self) -> Result<&'a [u8], Stop> {
        let rest = &self.input[self.position..];
        let len = memchr::memchr_iter(b'\r', rest).find(|&at| rest.get(at + 1) == Some(&b'\n'));
        self.take(len.ok_or(Stop::Incomplete)?)
    }

    /// `len` bytes, and the CRLF after them.
    fn take(&mut self, len: usize) -> Result<&'a [u8], Stop> {
        let rest = &self.input[self.position..];
        let (bytes, after) = rest.split_at_checked(len).ok_or(Stop::Incomplete)?;
        if after.get(..2).ok_or(Stop::Incomplete)? != b"\r\n" {
            let problem = "a string is longer than it announced";
            return Err(Stop::Invalid(FrameError { offset: self.position, problem }));
        }
        self.position += len + 2;
        Ok(bytes)
    }

    fn frames(&mut self, count: usize, depth: usize) -> Result<Vec<Frame>, Stop> {
        (0..count).map(|_| self.frame(depth + 1)).collect()
    }

    fn pairs(&mut self, count: usize, depth: usize) -> Result<Vec<(Frame, Frame)>, Stop> {
        (0..count).map(|_| Ok((self.frame(depth + 1)?, self.frame(depth + 1)?))).collect()
    }

    fn frame(&mut self, depth: usize) -> Result<Frame, Stop> {
        let offset = self.position;
        let invalid = |problem| Stop::Invalid(FrameError { offset, problem });
        if depth > DEPTH_MAX {
            return Err(invalid("values are nested too deeply"));
        }
        let (&mark, text) = self.line()?.split_first().ok_or(invalid("an empty line"))?;
        let integer = || parse_integer(text).ok_or(invalid("not an integer"));
        let len = || usize::try_from(integer()?).map_err(|_| invalid("a negative length"));
        Ok(match (mark, text) {
            (b'+', _) => Frame::Simple(text.to_vec()),
            (b'-', _) => Frame::Error(text.to_vec()),
            (b':', _) => Frame::Integer(integer()?),
            (b'_', b"") | (b'$', b"-1") => Frame::Null,
            (b'*', b"-1") => Frame::NullArray,
            (b'#', b"t" | b"f") => Frame::Boolean(text == b"t"),
            (b',', _) => {
                let number = str::from_utf8(text).ok().filter(|text| text.parse::<f64>().is_ok());
                Frame::Double(number.ok_or(invalid("not a number"))?.to_owned())
            }
            (b'(', _) => Frame::BigNumber(text.to_vec()),
            (b'$', _) => Frame::Bulk(self.take(len()?)?.to_vec()),
            (b'!', _) => Frame::Error(self.take(len()?)?.to_vec()),
            (b'=', _) => match self.take(len()?)? {
                &[a, b, c, b':', ref text @ ..] => Frame::Verbatim([a, b, c], text.to_vec()),
                _ => return Err(invalid("verbatim text without a format")),
            },
            (b'*', _) => Frame::Array(self.frames(len()?, depth)?),
            (b'~', _) => Frame::Set(self.frames(len()?, depth)?),
            (b'>', _) => Frame::Push(self.frames(len()?, depth)?),
            (b'%', _) => Frame::Map(self.pairs(len()?, depth)?),
            (b'|', _) => {
                Frame::Attributed(self.pairs(len()?, depth)?, Box::new(self.frame(depth + 1)?))
            }
            _ => return Err(invalid("not a type of the protocol")),
        })
    }
}

impl Frame {
    /// The frame at the start of `input` and its length in bytes, or `None` if it is not whole yet.
    /// Each call starts from the first byte. So for bytes that arrive in pieces, use a
    /// [`FrameParser`](crate::FrameParser) or a [`FrameBuffer`](crate::FrameBuffer), which resume.
    ///
    /// # Errors
    /// If the bytes are not the protocol, or values are nested more than 128 deep.
    pub fn parse(input: &[u8]) -> Result<Option<(Self, usize)>, FrameError> {
        let mut parser = Parser { input, position: 0 };
        match parser.frame(0) {
            Ok(frame) => Ok(Some((frame, parser.position))),
            Err(Stop::Incomplete) => Ok(None),
            Err(Stop::Invalid(error)) => Err(error),
        }
    }

    /// Writes the frame in the protocol of `reply`.
    pub fn encode(&self, reply: &mut Reply) {
        let all = |frames: &[Self], reply: &mut Reply| {
            frames.iter().for_each(|frame| frame.encode(reply))
        };
        let both = |pairs: &[(Self, Self)], reply: &mut Reply| {
            pairs
                .iter()
                .flat_map(|(key, value)| [key, value])
                .for_each(|frame| frame.encode(reply));
        };
        match self {
            Self::Simple(text) => reply.simple(text),
            Self::Error(text) => reply.error(text),
            Self::Integer(number) => reply.integer(*number),
            Self::Bulk(bytes) => reply.bulk(bytes),
            Self::Null => reply.null(),
            Self::NullArray => reply.null_array(),
            Self::Boolean(value) => reply.boolean(*value),
            Self::Double(text) => reply.double_text(text.as_bytes()),
            Self::BigNumber(digits) => reply.big_number(digits),
            Self::Verbatim(format, text) => reply.verbatim(*format, text),
            Self::Array(frames) | Self::Set(frames) | Self::Push(frames) => {
                match self {
                    Self::Set(_) => reply.set(frames.len()),
                    Self::Push(_) => reply.push(frames.len()),
                    _ => reply.array(frames.len()),
                }
                all(frames, reply);
            }
            Self::Map(pairs) => {
                reply.map(pairs.len());
                both(pairs, reply);
            }
            Self::Attributed(pairs, value) => {
                if reply.is_resp3() {
                    reply.attributes(pairs.len());
                    both(pairs, reply);
                }
                value.encode(reply);
            }
        }
    }

    /// The bytes of a string, a status line or verbatim text.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Simple(bytes) | Self::Bulk(bytes) | Self::Verbatim(_, bytes) => Some(bytes),
            _ => None,
        }
    }

    /// The number of an integer.
    pub fn as_integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { None }
    }

    /// The elements of an array, a set or a push.
    pub fn as_slice(&self) -> Option<&[Self]> {
        match self {
            Self::Array(frames) | Self::Set(frames) | Self::Push(frames) => Some(frames),
            _ => None,
        }
    }
}
