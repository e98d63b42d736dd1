//! A connection with its two buffers.

use std::io::{self, IoSlice, Write};
use std::os::fd::AsFd;

use ae::{Event, Transfer};
use resp::{Reply, RequestBuffer};

use crate::{Address, Stream};

/// How much one link may write in a turn before the others get theirs.
const WRITE_TURN_MAX: usize = 1 << 20;

/// Request buffers that no link is using. The last one returned is the first one lent, because it
/// is the likeliest to be in the processor's cache.
#[derive(Debug)]
pub struct BufferPool {
    /// Each with its size in memory.
    buffers: Vec<(Box<RequestBuffer>, usize)>,
    bytes: usize,
    len_max: usize,
}

impl Default for BufferPool {
    fn default() -> Self {
        Self { buffers: Vec::new(), bytes: 0, len_max: Self::DEFAULT_LEN_MAX }
    }
}

impl BufferPool {
    /// How many buffers a new pool keeps.
    pub const DEFAULT_LEN_MAX: usize = 2 * ae::Ring::CAPACITY;
    const BUFFER_SIZE_MAX: usize = 128 * 1024;
    /// A few of its buffers may be big, but not all.
    const MEAN_SIZE_MAX: usize = 32 * 1024;

    /// An empty pool.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets how many buffers it keeps, and drops those that are too many.
    pub fn set_len_max(&mut self, len_max: usize) {
        self.len_max = len_max;
        while self.buffers.len() > len_max {
            self.take();
        }
    }

    /// The bytes that its buffers have allocated.
    #[inline]
    pub fn memory_usage(&self) -> usize {
        self.bytes
    }

    /// Takes a buffer whose requests have all been popped. One that is big, or too many, is dropped.
    #[inline]
    pub fn put(&mut self, buffer: Box<RequestBuffer>) {
        let bytes = size_of::<RequestBuffer>() + buffer.memory_usage();
        if self.buffers.len() < self.len_max
            && bytes <= Self::BUFFER_SIZE_MAX
            && self.bytes < self.len_max * Self::MEAN_SIZE_MAX
        {
            self.buffers.push((buffer, bytes));
            self.bytes += bytes;
        }
    }

    /// Gives out a buffer, which is a new one if the pool is empty.
    #[inline]
    pub fn take(&mut self) -> Box<RequestBuffer> {
        let Some((buffer, bytes)) = self.buffers.pop() else { return Box::default() };
        self.bytes -= bytes;
        buffer
    }
}

/// A client's socket, the requests read from it and the replies waiting for it.
#[derive(Debug)]
pub struct Link {
    stream: Stream,
    peer: Address,
    input: Option<Box<RequestBuffer>>,
    output: Reply,
    readable: bool,
    writable: bool,
    closing: bool,
}

impl Link {
    /// A link over a stream that is connected.
    pub fn new(stream: Stream, peer: Address) -> Self {
        Self {
            readable: stream.holds_input(),
            stream,
            peer,
            input: None,
            output: Reply::new(),
            writable: true,
            closing: false,
        }
    }

    /// The other end.
    pub fn peer(&self) -> &Address {
        &self.peer
    }

    /// This end.
    pub fn local(&self) -> Address {
        self.stream.local_address().map_or_else(|| self.peer.clone(), Address::Tcp)
    }

    /// The socket.
    pub fn stream(&self) -> &Stream {
        &self.stream
    }

    /// The socket, to use directly.
    pub fn stream_mut(&mut self) -> &mut Stream {
        &mut self.stream
    }

    /// Takes note of what the reactor said about this link's socket.
    #[inline]
    pub fn notice(&mut self, event: Event) {
        match event {
            Event::Readable(_) => self.readable = true,
            Event::Closing(_) => (self.readable, self.closing) = (true, true),
            Event::Writable(_) => self.writable = true,
            _ => {}
        }
        // In a handshake, a read may be waiting to write, and a write to read.
        if self.stream.handshake_age().is_some() {
            (self.readable, self.writable) = (true, true);
        }
    }

    /// Whether a read may find more. While this is true, the reactor reports no further event for
    /// reading.
    #[inline]
    pub fn is_readable(&self) -> bool {
        self.readable
    }

    /// Whether the reactor has said that the peer will send no more. Some may be left to read.
    #[inline]
    pub fn is_closing(&self) -> bool {
        self.closing
    }

    /// Whether a write may succeed. While this is true, the reactor reports no further event for
    /// writing.
    #[inline]
    pub fn is_writable(&self) -> bool {
        self.writable
    }

    /// Reads once, if there may be something to read, and returns how many bytes came.
    ///
    /// # Errors
    /// Any error ends the link. The peer's close is [`io::ErrorKind::UnexpectedEof`].
    #[inline]
    pub fn read(&mut self, pool: &mut BufferPool) -> io::Result<usize> {
        if !self.readable {
            return Ok(0);
        }
        let input = self.input.get_or_insert_with(|| pool.take());
        let outcome = input.read_from(&mut self.stream).map(|read| (read.len, read.is_full));
        self.note_read(outcome)
    }

    /// `outcome` has the count, and whether that filled the room.
    #[inline]
    fn note_read(&mut self, outcome: io::Result<(usize, bool)>) -> io::Result<usize> {
        match outcome {
            Ok((0, _)) => Err(io::ErrorKind::UnexpectedEof.into()),
            Ok((count, filled)) => {
                self.readable = filled || self.closing;
                Ok(count)
            }
            Err(error) => still_ready(error).map(|ready| self.readable = ready).and(Ok(0)),
        }
    }

    /// Sends waiting replies until the socket is full or the link has had its turn, and returns
    /// how many bytes left.
    ///
    /// # Errors
    /// If the connection has failed. A full socket is no error.
    #[inline]
    pub fn write(&mut self) -> io::Result<usize> {
        let mut total = 0;
        while self.writable && !self.output.is_empty() && total < WRITE_TURN_MAX {
            match self.output.write_to(&mut self.stream) {
                Ok(written) => total += written.len,
                Err(error) => self.writable = still_ready(error)?,
            }
        }
        Ok(total)
    }

    /// Writes bytes that the caller keeps, once, if no reply is waiting and the socket has room.
    /// Returns how many left. The rest must be the next bytes that the link is given.
    ///
    /// # Errors
    /// If the connection has failed. A full socket is no error.
    #[inline]
    pub fn write_after_replies(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        while self.writable && self.output.is_empty() {
            match self.stream.write_vectored(parts) {
                Ok(count) => return Ok(count),
                Err(error) => self.writable = still_ready(error)?,
            }
        }
        Ok(0)
    }

    /// The bytes and requests that have been read and not served, if there are any.
    #[inline]
    pub fn input(&self) -> Option<&RequestBuffer> {
        self.input.as_deref()
    }

    /// The same, to parse.
    #[inline]
    pub fn input_mut(&mut self) -> Option<&mut RequestBuffer> {
        self.input.as_deref_mut()
    }

    /// Moves the input out, so that its requests can be borrowed while the link is used to
    /// answer them. Do not read from the link until [`restore_input`](Self::restore_input).
    #[inline]
    pub fn take_input(&mut self) -> Option<Box<RequestBuffer>> {
        self.input.take()
    }

    /// Takes back what [`take_input`](Self::take_input) gave, or gives it to `pool` if it is empty.
    #[inline]
    pub fn restore_input(&mut self, input: Box<RequestBuffer>, pool: &mut BufferPool) {
        if input.is_empty() { pool.put(input) } else { self.input = Some(input) }
    }

    /// Makes `input` the buffer that the next read appends to, even if it is empty.
    #[inline]
    pub fn set_input(&mut self, input: Box<RequestBuffer>) {
        self.input = Some(input);
    }

    /// The replies that have not been sent.
    #[inline]
    pub fn output(&self) -> &Reply {
        &self.output
    }

    /// The same, to add to.
    #[inline]
    pub fn output_mut(&mut self) -> &mut Reply {
        &mut self.output
    }
}

/// The steps before and after a read or a write, for a [`Group`](crate::Group) that does the
/// transfer itself through io_uring. That moves bytes unchanged, so a TLS link cannot use it.
impl Link {
    /// Whether a read is due, and can go into one contiguous buffer.
    #[inline]
    pub(crate) fn prepare_to_receive(&mut self, pool: &mut BufferPool) -> bool {
        self.readable
            && !self.stream.is_tls()
            && !self.input.get_or_insert_with(|| pool.take()).awaits_big_argument()
    }

    #[inline]
    pub(crate) fn receive(&mut self) -> Transfer<'_> {
        Transfer::Receive(self.stream.as_fd(), self.input.get_or_insert_default().room())
    }

    #[inline]
    pub(crate) fn received(&mut self, outcome: io::Result<usize>) -> io::Result<usize> {
        let input = self.input.get_or_insert_default();
        let outcome = outcome.map(|count| (count, input.fill(count)));
        self.note_read(outcome)
    }

    /// Three pieces are one shared value, with what comes before and after it.
    #[inline]
    pub(crate) fn can_send_in_one(&self) -> bool {
        let is_short = (1..=WRITE_TURN_MAX).contains(&self.output.len());
        self.writable && is_short && self.output.parts().nth(3).is_none() && !self.stream.is_tls()
    }

    #[inline]
    pub(crate) fn send(&mut self) -> Transfer<'_> {
        let mut parts = self.output.parts();
        match [(); 3].map(|()| parts.next().unwrap_or_default()) {
            [whole, [], _] => Transfer::Send(self.stream.as_fd(), whole),
            pieces => Transfer::SendPieces(self.stream.as_fd(), pieces),
        }
    }

    #[inline]
    pub(crate) fn sent(&mut self, outcome: io::Result<usize>) -> io::Result<usize> {
        match outcome {
            Ok(count) => self.output.consume(count),
            Err(error) => return still_ready(error).map(|ready| self.writable = ready).and(Ok(0)),
        }
        outcome
    }
}

/// Whether the socket is worth trying again at once, unless the error ends the link.
fn still_ready(error: io::Error) -> io::Result<bool> {
    match error.kind() {
        io::ErrorKind::WouldBlock => Ok(false),
        io::ErrorKind::Interrupted => Ok(true),
        _ => Err(error),
    }
}
