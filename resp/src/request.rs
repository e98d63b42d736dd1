//! Requests: a read buffer, and the parser that resumes in it.

use std::io::{self, IoSliceMut, Read};
use std::ops::Range;

use bytes::Bytes;

use crate::decimal::parse_integer;
use crate::split_line;

/// The least room that a read is offered.
const READ_SIZE: usize = 16 * 1024;
/// The longest inline request, and the longest line that announces a length.
const LINE_MAX: usize = 64 * 1024;
/// An argument of this size that has not arrived yet gets an allocation of its own.
const BIG_ARGUMENT: usize = 32 * 1024;
/// Enough for `HELLO 3 AUTH user password SETNAME name`, and little else.
const UNAUTHENTICATED_ARGUMENTS_MAX: i64 = 10;
const UNAUTHENTICATED_ARGUMENT_MAX: usize = 16 * 1024;

/// How much a request may ask the parser to hold.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct RequestLimits {
    /// The longest argument, in bytes. The default is 512 MB.
    pub argument_max: usize,
    /// Whether the peer is known. A stranger gets 10 arguments of 16 KB. The default is `true`.
    pub authenticated: bool,
}

impl Default for RequestLimits {
    fn default() -> Self {
        Self { argument_max: 512 << 20, authenticated: true }
    }
}

/// Why bytes are not a request. The text is what Redis puts after `Protocol error: `.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// An inline request has no end within 64 KB.
    #[error("too big inline request")]
    InlineTooLong,
    /// An inline request leaves a quote open.
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    /// The line that counts the arguments has no end within 64 KB.
    #[error("too big mbulk count string")]
    CountLineTooLong,
    /// The count of arguments is not a 32-bit number.
    #[error("invalid multibulk length")]
    InvalidCount,
    /// A stranger announced too many arguments.
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    /// An argument starts with this byte instead of `$`.
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    /// The line that gives an argument's length has no end within 64 KB.
    #[error("too big bulk count string")]
    LengthLineTooLong,
    /// An argument's length is not a number, or is over the limit.
    #[error("invalid bulk length")]
    InvalidLength,
    /// A stranger announced too long an argument.
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
}

/// A range of the buffer, or with `start` of `BIG` or more, an index into the big arguments.
#[derive(Debug, Clone, Copy)]
struct Span {
    start: usize,
    len: usize,
}

const BIG: usize = 1 << (usize::BITS - 1);

#[derive(Debug)]
struct Parsed {
    spans: Range<usize>,
    /// Where in the buffer it starts.
    start: usize,
    wire_len: usize,
}

/// A big argument that is arriving. `bytes` grows with what has come, up to `len`.
#[derive(Debug)]
struct Arriving {
    bytes: Vec<u8>,
    filled: usize,
    len: usize,
}

/// The request that is not whole yet.
#[derive(Debug, Default)]
struct Partial {
    start: usize,
    first_span: usize,
    arguments_left: usize,
    /// The bytes of its big arguments, which are not in the buffer.
    big_len: usize,
    /// A big argument has come, but not the CRLF after it.
    awaits_crlf: bool,
    /// How much of an unfinished line is known to hold no line end.
    searched: usize,
}

/// Bytes from a client, and the queue of whole requests that have been parsed from them.
#[derive(Debug, Default)]
pub struct RequestBuffer {
    /// Received bytes up to `filled`, then room.
    bytes: Vec<u8>,
    filled: usize,
    position: usize,
    spans: Vec<Span>,
    big: Vec<Bytes>,
    arriving: Option<Arriving>,
    partial: Partial,
    parsed: Vec<Parsed>,
    popped: usize,
    held: usize,
}

/// One whole request. An empty line, or `*0`, is a request without arguments.
#[derive(Debug, Clone, Copy)]
pub struct Request<'a> {
    buffer: &'a RequestBuffer,
    spans: &'a [Span],
    start: usize,
    wire_len: usize,
}

impl<'a> Request<'a> {
    /// The number of arguments, the command's name included.
    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// Whether there are no arguments.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The argument at `index`. Panics if there is none.
    #[inline]
    pub fn arg(&self, index: usize) -> &'a [u8] {
        let Span { start, len } = self.spans[index];
        match self.shared(index) {
            Some(bytes) => bytes,
            None => &self.buffer.bytes[start..start + len],
        }
    }

    /// The argument at `index`, if it has an allocation of its own that can be kept without a copy.
    #[inline]
    pub fn shared(&self, index: usize) -> Option<&'a Bytes> {
        self.spans[index].start.checked_sub(BIG).map(|big| &self.buffer.big[big])
    }

    /// All the arguments.
    pub fn args(self) -> impl ExactSizeIterator<Item = &'a [u8]> {
        (0..self.len()).map(move |index| self.arg(index))
    }

    /// All the arguments, each with what [`shared`](Self::shared) gives for it.
    #[inline]
    pub fn shared_args(self) -> impl ExactSizeIterator<Item = (&'a [u8], Option<&'a Bytes>)> {
        let RequestBuffer { bytes, big, .. } = self.buffer;
        self.spans.iter().map(|&Span { start, len }| match start.checked_sub(BIG) {
            Some(number) => (&big[number][..], Some(&big[number])),
            None => (&bytes[start..start + len], None),
        })
    }

    /// The request as it came, unless it was inline or has an argument that is [`shared`](Self::shared).
    #[inline]
    pub fn wire(&self) -> Option<&'a [u8]> {
        // The words of an inline request are moved to where it starts.
        let is_intact = self.spans.iter().all(|span| span.start < BIG && span.start != self.start);
        is_intact.then(|| &self.buffer.bytes[self.start..][..self.wire_len])
    }

    /// How many bytes the request took on the wire.
    #[inline]
    pub fn wire_len(&self) -> usize {
        self.wire_len
    }
}

/// The number of a whole `*` or `$` line with one or two digits, and the line's length.
#[inline]
fn short_number_line(bytes: &[u8]) -> Option<(usize, usize)> {
    let digit = |byte: u8| usize::from(byte - b'0');
    match *bytes {
        [b'*' | b'$', ones @ b'0'..=b'9', b'\r', _, ..] => Some((digit(ones), 4)),
        [b'*' | b'$', tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', _, ..] => {
            Some((10 * digit(tens) + digit(ones), 5))
        }
        _ => None,
    }
}

impl RequestBuffer {
    /// An empty buffer. It does not allocate.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many parsed requests are waiting.
    #[inline]
    pub fn queued(&self) -> usize {
        self.parsed.len() - self.popped
    }

    /// A waiting request; 0 is the oldest.
    #[inline]
    pub fn get(&self, index: usize) -> Option<Request<'_>> {
        let parsed = self.parsed.get(self.popped + index)?;
        Some(Request {
            buffer: self,
            spans: &self.spans[parsed.spans.clone()],
            start: parsed.start,
            wire_len: parsed.wire_len,
        })
    }

    /// Discards the oldest `count` waiting requests.
    #[inline]
    pub fn pop(&mut self, count: usize) {
        let popped = &self.parsed[self.popped..][..count];
        self.held -= popped.iter().map(|parsed| parsed.wire_len).sum::<usize>();
        self.popped += count;
        if self.queued() == 0 {
            self.forget_popped();
        }
    }

    /// How many received bytes have not been popped.
    #[inline]
    pub fn len(&self) -> usize {
        self.held
    }

    /// Whether every received byte has been popped.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.held == 0
    }

    /// The bytes that the buffer has allocated.
    pub fn memory_usage(&self) -> usize {
        let arriving = self.arriving.as_ref().map_or(0, |arriving| arriving.bytes.capacity());
        let big: usize = self.big.iter().map(Bytes::len).sum();
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>() + arriving + big
    }

    /// Removes and returns the bytes after the last parsed request, for a peer that goes on in
    /// another protocol. Returns `None` if the parser has started on them.
    pub fn take_unparsed(&mut self) -> Option<Vec<u8>> {
        (self.position == self.partial.start).then(|| {
            let rest = self.bytes[self.position..self.filled].to_vec();
            (self.filled, self.held) = (self.position, self.held - rest.len());
            self.partial.searched = 0;
            rest
        })
    }

    /// Adds received bytes.
    pub fn extend_from_slice(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            self.read_from(&mut bytes).expect("reading a slice cannot fail");
        }
    }

    /// Reads once. Returns how many bytes came, and whether they took all the room on offer, in
    /// which case more may be waiting.
    pub fn read_from(&mut self, source: &mut impl Read) -> io::Result<(usize, bool)> {
        self.make_room();
        let room = &mut self.bytes[self.filled..];
        let (count, offered) = match &mut self.arriving {
            Some(arriving) if arriving.filled < arriving.len => {
                let len = arriving.len;
                if arriving.filled == arriving.bytes.len() {
                    let grown = (2 * arriving.filled).max(4 * BIG_ARGUMENT).min(len);
                    arriving.bytes.reserve_exact(grown - arriving.filled);
                    arriving.bytes.resize(grown, 0);
                }
                // What follows the argument can come in the same call, once its end is in reach.
                let after = if arriving.bytes.len() == len { room } else { &mut [] };
                let own = &mut arriving.bytes[arriving.filled..];
                let offered = own.len();
                let count =
                    source.read_vectored(&mut [IoSliceMut::new(own), IoSliceMut::new(after)])?;
                arriving.filled += count.min(offered);
                self.filled += count.saturating_sub(offered);
                (count, offered)
            }
            _ => {
                let count = source.read(room)?;
                self.filled += count;
                (count, room.len())
            }
        };
        self.held += count;
        Ok((count, count >= offered))
    }

    /// Whether the next bytes belong in a big argument's own allocation, where only
    /// [`read_from`](Self::read_from) can put them.
    #[doc(hidden)]
    #[inline]
    pub fn awaits_big_argument(&self) -> bool {
        self.arriving.as_ref().is_some_and(|arriving| arriving.filled < arriving.len)
    }

    /// Room for the next bytes, for a caller that reads by itself and then calls `fill`.
    #[doc(hidden)]
    #[inline]
    pub fn room(&mut self) -> &mut [u8] {
        debug_assert!(!self.awaits_big_argument());
        self.make_room();
        &mut self.bytes[self.filled..]
    }

    /// Takes in `count` bytes that were put in the room. Returns whether they filled it.
    #[doc(hidden)]
    #[inline]
    pub fn fill(&mut self, count: usize) -> bool {
        self.filled += count;
        self.held += count;
        self.filled == self.bytes.len()
    }

    fn forget_popped(&mut self) {
        self.parsed.clear();
        self.popped = 0;
        self.spans.drain(..self.partial.first_span);
        self.partial.first_span = 0;
        if !self.big.is_empty() {
            let kept = self.spans.iter().filter(|span| span.start >= BIG).count();
            let dropped = self.big.drain(..self.big.len() - kept).len();
            self.spans
                .iter_mut()
                .filter(|span| span.start >= BIG)
                .for_each(|span| span.start -= dropped);
        }
    }

    /// Moves what is still needed to the front, and grows the buffer if that leaves little room.
    fn make_room(&mut self) {
        let done = self.partial.start;
        if self.parsed.is_empty() && done >= self.filled - done && done > 0 {
            self.bytes.copy_within(done..self.filled, 0);
            self.spans
                .iter_mut()
                .filter(|span| span.start < BIG)
                .for_each(|span| span.start -= done);
            (self.filled, self.position, self.partial.start) =
                (self.filled - done, self.position - done, 0);
        }
        if self.bytes.len() - self.filled < READ_SIZE / 2 {
            self.bytes.resize(self.filled + READ_SIZE.max(self.filled / 8), 0);
        }
    }

    /// Parses one more request into the queue. Returns `false` if more bytes are needed.
    ///
    /// An error consumes nothing: the requests before it can be served, and then the same bytes
    /// tried again under the limits that hold by then.
    #[inline]
    pub fn parse(&mut self, limits: &RequestLimits) -> Result<bool, RequestError> {
        if self.partial.arguments_left == 0 {
            let started = match self.bytes[..self.filled].get(self.position) {
                None => false,
                Some(b'*') => self.parse_count(limits)?,
                Some(_) => self.parse_inline()?,
            };
            if !started {
                return Ok(false);
            }
        }
        if (self.arriving.is_some() || self.partial.awaits_crlf) && !self.finish_big_argument() {
            return Ok(false);
        }
        self.parse_short_arguments(limits);
        while self.partial.arguments_left > 0 {
            if !self.parse_argument(limits)? {
                return Ok(false);
            }
        }
        let Partial { start, first_span, big_len, .. } = self.partial;
        let spans = first_span..self.spans.len();
        self.partial =
            Partial { start: self.position, first_span: spans.end, ..Partial::default() };
        self.parsed.push(Parsed { spans, start, wire_len: self.position - start + big_len });
        Ok(true)
    }

    #[inline]
    fn parse_count(&mut self, limits: &RequestLimits) -> Result<bool, RequestError> {
        let Some((count, next)) = self.number_line(RequestError::CountLineTooLong)? else {
            return Ok(false);
        };
        let count =
            count.filter(|&count| count <= i32::MAX.into()).ok_or(RequestError::InvalidCount)?;
        if count > UNAUTHENTICATED_ARGUMENTS_MAX && !limits.authenticated {
            return Err(RequestError::UnauthenticatedCount);
        }
        (self.position, self.partial.arguments_left) = (next, count.max(0) as usize);
        Ok(true)
    }

    /// A quick way through whole arguments of under 100 bytes, which nearly all are. It stops at
    /// anything else, right or wrong.
    #[inline]
    fn parse_short_arguments(&mut self, limits: &RequestLimits) {
        let (received, mut position) = (&self.bytes[..self.filled], self.position);
        let mut left = self.partial.arguments_left;
        while left > 0
            && let Some(rest @ [b'$', ..]) = received.get(position..)
            && let Some((len, line_len)) = short_number_line(rest)
            && line_len + len + 2 <= rest.len()
            && len <= limits.argument_max
        {
            self.spans.push(Span { start: position + line_len, len });
            (position, left) = (position + line_len + len + 2, left - 1);
            self.partial.searched = 0;
        }
        (self.position, self.partial.arguments_left) = (position, left);
    }

    /// Like Redis, this skips the two bytes after an argument without looking at them.
    #[inline]
    fn parse_argument(&mut self, limits: &RequestLimits) -> Result<bool, RequestError> {
        let Some((len, start)) = self.number_line(RequestError::LengthLineTooLong)? else {
            return Ok(false);
        };
        if self.bytes[self.position] != b'$' {
            return Err(RequestError::ExpectedBulk(self.bytes[self.position]));
        }
        let len =
            len.and_then(|len| usize::try_from(len).ok()).filter(|&len| len <= limits.argument_max);
        let len = len.ok_or(RequestError::InvalidLength)?;
        if len > UNAUTHENTICATED_ARGUMENT_MAX && !limits.authenticated {
            return Err(RequestError::UnauthenticatedLength);
        }
        let received = self.filled - start;
        if received >= 2 && received - 2 >= len {
            self.spans.push(Span { start, len });
            self.position = start + len + 2;
            self.partial.arguments_left -= 1;
            return Ok(true);
        }
        if len >= BIG_ARGUMENT && received < len {
            self.arriving = Some(Arriving {
                bytes: self.bytes[start..self.filled].to_vec(),
                filled: received,
                len,
            });
            (self.position, self.filled) = (start, start);
        }
        Ok(false)
    }

    #[cold]
    fn finish_big_argument(&mut self) -> bool {
        if let Some(Arriving { bytes, len, .. }) =
            self.arriving.take_if(|big| big.filled == big.len)
        {
            self.spans.push(Span { start: BIG + self.big.len(), len });
            self.big.push(bytes.into());
            self.partial.big_len += len;
            self.partial.awaits_crlf = true;
        }
        let finished = self.partial.awaits_crlf && self.filled - self.position >= 2;
        if finished {
            self.position += 2;
            self.partial.awaits_crlf = false;
            self.partial.arguments_left -= 1;
        }
        finished
    }

    /// The number on the line at `position`, after its one-byte mark, and where the next line starts.
    #[inline]
    fn number_line(
        &mut self,
        too_long: RequestError,
    ) -> Result<Option<(Option<i64>, usize)>, RequestError> {
        let (number, len) = match short_number_line(&self.bytes[self.position..self.filled]) {
            Some((number, len)) => (Some(number as i64), len),
            None => match self.line_end(b'\r', too_long)? {
                Some(end) if end + 1 < self.filled => {
                    let digits = self.bytes.get(self.position + 1..end);
                    (digits.and_then(parse_integer), end + 2 - self.position)
                }
                _ => return Ok(None),
            },
        };
        self.partial.searched = 0;
        Ok(Some((number, self.position + len)))
    }

    fn line_end(&mut self, end: u8, too_long: RequestError) -> Result<Option<usize>, RequestError> {
        let line = &self.bytes[self.position..self.filled.min(self.position + LINE_MAX + 1)];
        match memchr::memchr(end, &line[self.partial.searched..]) {
            Some(offset) => Ok(Some(self.position + self.partial.searched + offset)),
            None if line.len() > LINE_MAX => Err(too_long),
            None => {
                self.partial.searched = line.len();
                Ok(None)
            }
        }
    }

    fn parse_inline(&mut self) -> Result<bool, RequestError> {
        let Some(end) = self.line_end(b'\n', RequestError::InlineTooLong)? else {
            return Ok(false);
        };
        let words = split_line(&self.bytes[self.position..end])
            .map_err(|_| RequestError::UnbalancedQuotes)?;
        // Unquoting only shortens, so the words fit where the line was.
        let mut start = self.position;
        for word in words {
            self.bytes[start..][..word.len()].copy_from_slice(&word);
            self.spans.push(Span { start, len: word.len() });
            start += word.len();
        }
        self.position = end + 1;
        Ok(true)
    }
}

/// Appends a request to `out`, as a client sends it.
#[inline]
pub fn encode_request(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    crate::decimal::push_header(out, b'*', args.len());
    for arg in args {
        crate::decimal::push_bulk(out, arg.as_ref());
    }
}
