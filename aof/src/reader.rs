//! Takes an AOF file apart into commands and annotations.

use std::io::{self, Read};
use std::ops::Range;

use crate::checksum_line;
use crate::encoder::TIMESTAMP_PREFIX;

const READ_LEN: usize = 256 << 10;
const ANNOTATION_LEN_MAX: usize = 1024;

/// One item of an AOF file, lent from the reader's buffer.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Record<'a> {
    /// A command to replay.
    Command(Command<'a>),
    /// The commands that follow ran in this second of Unix time, or later.
    Timestamp(u64),
    /// Any other line that starts with `#`, line ending included.
    Annotation(&'a [u8]),
}

impl Record<'_> {
    /// Whether it is the line that holds the checksum of the batch before it.
    pub fn is_checksum(&self) -> bool {
        matches!(self, Self::Annotation(line) if line.starts_with(checksum_line::PREFIX))
    }
}

/// A command of at least one argument.
#[derive(Debug, Clone, Copy)]
pub struct Command<'a> {
    encoded: &'a [u8],
    arguments: &'a [Range<usize>],
}

impl<'a> Command<'a> {
    /// The first argument.
    pub fn name(&self) -> &'a [u8] {
        &self.encoded[self.arguments[0].clone()]
    }

    /// All the arguments, starting with the name.
    pub fn args(&self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone + use<'a> {
        let encoded = self.encoded;
        self.arguments.iter().map(move |range| &encoded[range.clone()])
    }

    /// The command as it stands in the file.
    pub fn encoded(&self) -> &'a [u8] {
        self.encoded
    }
}

/// Why the next record cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// The file ends inside it.
    #[error("the file ends in the middle of a command")]
    Unfinished,
    /// The byte at this offset cannot be there.
    #[error("byte {0} does not belong in a command")]
    Unexpected(u64),
    /// The file cannot be read.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Reads records, in as much memory as the largest takes. It does not verify checksums: that is
/// [`verify`](crate::verify)'s work, to be done before anything is replayed.
#[derive(Debug)]
pub struct Reader<R> {
    source: R,
    buffer: Vec<u8>,
    /// The file offset of the buffer's first byte.
    buffer_offset: u64,
    position: usize,
    end_offset: u64,
    arguments: Vec<Range<usize>>,
}

enum Stop {
    /// The record is at least this long.
    Needs(usize),
    UnexpectedAt(usize),
}

impl<R: Read> Reader<R> {
    /// Reads the bytes in `range` of a file, from a `source` that stands at the range's start.
    pub fn new(source: R, range: Range<u64>) -> Self {
        let (buffer, arguments) = (Vec::new(), Vec::new());
        let (buffer_offset, end_offset) = (range.start, range.end.max(range.start));
        Self { source, buffer, buffer_offset, position: 0, end_offset, arguments }
    }

    /// The file offset of the next record.
    pub fn offset(&self) -> u64 {
        self.buffer_offset + self.position as u64
    }

    /// The next record, or `None` at the end.
    ///
    /// # Errors
    /// If the source fails, ends inside a record, or holds something that is none.
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>, ReadError> {
        let remaining = self.end_offset - self.offset();
        if remaining == 0 {
            return Ok(None);
        }
        let len = loop {
            match parse(&self.buffer[self.position..], &mut self.arguments) {
                Ok(len) => break len,
                Err(Stop::UnexpectedAt(at)) => {
                    return Err(ReadError::Unexpected(self.offset() + at as u64));
                }
                // This also keeps a length that is only announced from being allocated.
                Err(Stop::Needs(len)) if len as u64 > remaining => {
                    return Err(ReadError::Unfinished);
                }
                Err(Stop::Needs(len)) => self.refill(len)?,
            }
        };
        let encoded = &self.buffer[self.position..][..len];
        self.position += len;
        Ok(Some(match encoded[0] {
            b'*' => Record::Command(Command { encoded, arguments: &self.arguments }),
            _ => timestamp(encoded).map_or(Record::Annotation(encoded), Record::Timestamp),
        }))
    }

    /// The bytes in `range` of the file, if they are still in the buffer.
    pub(crate) fn buffered(&self, range: &Range<u64>) -> Option<&[u8]> {
        let index = |offset: u64| usize::try_from(offset.checked_sub(self.buffer_offset)?).ok();
        self.buffer.get(index(range.start)?..index(range.end)?)
    }

    fn refill(&mut self, needed: usize) -> Result<(), ReadError> {
        self.buffer.drain(..self.position);
        (self.buffer_offset, self.position) = (self.offset(), 0);
        // At least doubling bounds how often a long command is parsed again from its start.
        let wanted = needed.max(self.buffer.len()).max(READ_LEN) as u64;
        let unread = self.end_offset - self.buffer_offset - self.buffer.len() as u64;
        (&mut self.source).take(wanted.min(unread)).read_to_end(&mut self.buffer)?;
        if self.buffer.len() < needed { Err(ReadError::Unfinished) } else { Ok(()) }
    }
}

fn timestamp(line: &[u8]) -> Option<u64> {
    std::str::from_utf8(line.strip_prefix(TIMESTAMP_PREFIX)?).ok()?.trim_end().parse().ok()
}

/// The length of the record at the start of `bytes`.
fn parse(bytes: &[u8], arguments: &mut Vec<Range<usize>>) -> Result<usize, Stop> {
    if bytes.first() == Some(&b'#') {
        let line = &bytes[..bytes.len().min(ANNOTATION_LEN_MAX)];
        return match memchr::memchr2(b'\n', 0, line) {
            Some(end) if line[end] == b'\n' => Ok(end + 1),
            Some(zero) => Err(Stop::UnexpectedAt(zero)),
            None if line.len() == ANNOTATION_LEN_MAX => Err(Stop::UnexpectedAt(line.len() - 1)),
            None => Err(Stop::Needs(line.len() + 1)),
        };
    }
    arguments.clear();
    let (count, mut position) = header(bytes, 0, b'*')?;
    if count == 0 {
        return Err(Stop::UnexpectedAt(1));
    }
    for _ in 0..count {
        let (len, start) = header(bytes, position, b'$')?;
        let end = start.saturating_add(len);
        position = line_ending(bytes, end)?;
        arguments.push(start..end);
    }
    Ok(position)
}

/// Reads a line such as `$5`, and returns its number and where it ends.
#[inline]
fn header(bytes: &[u8], start: usize, marker: u8) -> Result<(usize, usize), Stop> {
    let mut position = expect(bytes, start, marker)?;
    let mut number = 0usize;
    loop {
        match bytes.get(position) {
            Some(digit @ b'0'..=b'9') => {
                let longer =
                    number.checked_mul(10).and_then(|n| n.checked_add((digit - b'0').into()));
                number = longer.ok_or(Stop::UnexpectedAt(position))?;
                position += 1;
            }
            Some(_) if position == start + 1 => return Err(Stop::UnexpectedAt(position)),
            _ => return Ok((number, line_ending(bytes, position)?)),
        }
    }
}

#[inline]
fn line_ending(bytes: &[u8], position: usize) -> Result<usize, Stop> {
    expect(bytes, expect(bytes, position, b'\r')?, b'\n')
}

#[inline]
fn expect(bytes: &[u8], position: usize, expected: u8) -> Result<usize, Stop> {
    match bytes.get(position) {
        Some(&byte) if byte == expected => Ok(position + 1),
        Some(_) => Err(Stop::UnexpectedAt(position)),
        None => Err(Stop::Needs(position.saturating_add(1))),
    }
}
