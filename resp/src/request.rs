//! Requests, and the read buffer that they lie in.

mod parser;

use std::fmt;
use std::io::{self, IoSliceMut, Read};
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use crate::Transferred;
use crate::decimal::push_header;

/// The least room that a read is offered.
const READ_SIZE: usize = 16 * 1024;
/// An argument of this size that has not arrived yet gets an allocation of its own.
const BIG_ARGUMENT: usize = 32 * 1024;
/// A larger buffer grows by less than doubling, and shrinks when it is mostly empty.
const LARGE_BUFFER: usize = 1 << 20;

/// How much a request may ask the parser to hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct RequestLimits {
    /// The longest argument, in bytes. The default is 512 MB.
    pub argument_max: usize,
    /// Whether the client has authenticated. If not, a request may have at most 10 arguments of 16
    /// KB. The default is `true`.
    pub authenticated: bool,
}

impl Default for RequestLimits {
    fn default() -> Self {
        Self { argument_max: 512 << 20, authenticated: true }
    }
}

/// Why bytes are not a request. The text is what Redis puts after `Protocol error: `.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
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
    /// A client that has not authenticated announced too many arguments.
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
    /// A client that has not authenticated announced an argument that is too long.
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
#[doc(alias = "querybuf")]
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
#[doc(alias("argv", "argc"))]
#[derive(Clone, Copy)]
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

    /// The argument at `index`.
    ///
    /// # Panics
    /// If there is no such argument.
    #[inline]
    pub fn arg(&self, index: usize) -> &'a [u8] {
        let Span { start, len } = self.spans[index];
        match self.shared(index) {
            Some(bytes) => bytes,
            None => &self.buffer.bytes[start..start + len],
        }
    }

    /// The argument at `index`, if it has an allocation of its own that can be kept without a copy.
    ///
    /// # Panics
    /// If there is no such argument.
    #[inline]
    pub fn shared(&self, index: usize) -> Option<&'a Bytes> {
        self.spans[index].start.checked_sub(BIG).map(|big| &self.buffer.big[big])
    }

    /// All the arguments.
    pub fn args(self) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator + Clone {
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

    /// The request's bytes as they came, for passing it on without encoding it again. `None` if it
    /// was inline, or has an argument that is [`shared`](Self::shared). For the latter,
    /// [`encode_request`] gives the same bytes.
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

impl fmt::Debug for Request<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut list = formatter.debug_list();
        self.args().for_each(|arg| _ = list.entry(&format_args!("\"{}\"", arg.escape_ascii())));
        list.finish()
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
    ///
    /// # Panics
    /// If fewer are waiting.
    #[inline]
    pub fn pop(&mut self, count: usize) {
        let popped = &self.parsed[self.popped..][..count];
        self.held -= popped.iter().map(|parsed| parsed.wire_len).sum::<usize>();
        self.popped += count;
        if self.queued() == 0 || !self.big.is_empty() {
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

    /// The received bytes that have not been parsed.
    pub fn unparsed(&self) -> &[u8] {
        &self.bytes[self.position..self.filled]
    }

    /// The bytes that the buffer has allocated.
    pub fn memory_usage(&self) -> usize {
        self.allocation_sizes().sum()
    }

    /// The size of each allocation that makes up [`memory_usage`](Self::memory_usage). Some may be 0.
    pub fn allocation_sizes(&self) -> impl Iterator<Item = usize> {
        let own = [
            self.bytes.capacity(),
            self.spans.capacity() * size_of::<Span>(),
            self.parsed.capacity() * size_of::<Parsed>(),
            self.big.capacity() * size_of::<Bytes>(),
            self.arriving.as_ref().map_or(0, |arriving| arriving.bytes.capacity()),
        ];
        own.into_iter().chain(self.big.iter().map(Bytes::len))
    }

    /// Adds received bytes.
    pub fn extend_from_slice(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            self.read_from(&mut bytes).expect("reading a slice cannot fail");
        }
    }

    /// Allocates now what the next read would, for a caller that counts memory and has another
    /// thread read.
    #[inline]
    pub fn reserve_for_read(&mut self) {
        self.make_room();
        if let Some(Arriving { bytes, filled, len }) = &mut self.arriving
            && *filled == bytes.len()
        {
            let grown = (2 * *filled).max(4 * BIG_ARGUMENT).min(*len);
            bytes.reserve_exact(grown - *filled);
            bytes.resize(grown, 0);
        }
    }

    /// Makes room for `len` bytes to come in one read.
    pub fn reserve(&mut self, len: usize) {
        self.make_room();
        if self.bytes.len() < self.filled + len {
            self.bytes.reserve_exact(self.filled + len - self.bytes.len());
            self.bytes.resize(self.filled + len, 0);
        }
    }

    /// Reads once from `source`. No bytes mean that it has ended.
    ///
    /// # Errors
    /// Those of `source`.
    pub fn read_from(&mut self, source: &mut impl Read) -> io::Result<Transferred> {
        self.reserve_for_read();
        let room = &mut self.bytes[self.filled..];
        let (count, offered) = match &mut self.arriving {
            Some(arriving) if arriving.filled < arriving.len => {
                let len = arriving.len;
                // Once the end of the argument is near, the same call can also read what follows
                // it.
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
        Ok(Transferred { len: count, is_full: count >= offered })
    }

    /// Whether the next bytes belong in a big argument's own allocation, where only
    /// [`read_from`](Self::read_from) can put them.
    #[inline]
    pub fn awaits_big_argument(&self) -> bool {
        self.arriving.as_ref().is_some_and(|arriving| arriving.filled < arriving.len)
    }

    /// Room for the next bytes, for a caller that reads by itself and then calls
    /// [`fill`](Self::fill). Do not ask for it while the buffer [awaits a big
    /// argument](Self::awaits_big_argument).
    #[inline]
    pub fn room(&mut self) -> &mut [u8] {
        debug_assert!(!self.awaits_big_argument());
        self.make_room();
        &mut self.bytes[self.filled..]
    }

    /// Takes in `count` bytes that were put at the start of the [`room`](Self::room), and so are no
    /// more than its length. Returns whether they filled it.
    #[inline]
    pub fn fill(&mut self, count: usize) -> bool {
        self.filled += count;
        self.held += count;
        self.filled == self.bytes.len()
    }

    fn forget_popped(&mut self) {
        self.parsed.drain(..self.popped);
        self.popped = 0;
        let forgotten = self.parsed.first().map_or(self.partial.first_span, |it| it.spans.start);
        self.spans.drain(..forgotten);
        self.partial.first_span -= forgotten;
        for parsed in &mut self.parsed {
            parsed.spans = parsed.spans.start - forgotten..parsed.spans.end - forgotten;
        }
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
        let done = self.parsed.get(self.popped).map_or(self.partial.start, |next| next.start);
        if done >= self.filled - done && done > 0 {
            if self.popped > 0 {
                self.forget_popped();
            }
            self.bytes.copy_within(done..self.filled, 0);
            self.spans
                .iter_mut()
                .filter(|span| span.start < BIG)
                .for_each(|span| span.start -= done);
            self.parsed.iter_mut().for_each(|parsed| parsed.start -= done);
            self.filled -= done;
            self.position -= done;
            self.partial.start -= done;
            if self.bytes.len() > LARGE_BUFFER && self.filled < self.bytes.len() / 8 {
                self.bytes.truncate(2 * self.filled);
                self.bytes.shrink_to_fit();
            }
        }
        if self.bytes.len() - self.filled < READ_SIZE / 2 {
            let len = self.filled + READ_SIZE.max(self.filled / 8);
            if len > self.bytes.capacity().max(LARGE_BUFFER) {
                self.bytes.reserve_exact(len + len / 4 - self.bytes.len());
            }
            self.bytes.resize(len, 0);
        }
    }
}

/// Appends a request to `out`, as a client sends it. `out` may be a `Vec<u8>` or a `BytesMut`.
///
/// # Panics
/// If `out` cannot grow, as a slice cannot, and is too short.
///
/// # Examples
/// ```
/// let mut wire = Vec::new();
/// kermes_resp::encode_request(&mut wire, &["GET", "k"]);
/// assert_eq!(wire, b"*2\r\n$3\r\nGET\r\n$1\r\nk\r\n");
/// ```
#[inline]
pub fn encode_request(out: &mut impl BufMut, args: &[impl AsRef<[u8]>]) {
    push_header(out, b'*', args.len());
    for arg in args {
        let arg = arg.as_ref();
        push_header(out, b'$', arg.len());
        if arg.len() < BIG_ARGUMENT {
            out.put_slice(arg);
            out.put_slice(b"\r\n");
        } else {
            // This makes room for both at once. Otherwise the CRLF would double the buffer.
            out.put(Buf::chain(arg, &b"\r\n"[..]));
        }
    }
}
