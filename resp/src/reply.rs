//! Replies: one API for both protocols, and the buffer that they wait in.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::mem;
use std::ops::Range;

use bytes::{Buf, Bytes};

use crate::Transferred;
use crate::decimal::{push_bulk, push_header, push_line};

/// A shorter string is quicker to copy than to send as a slice of its own.
const SHARE_MIN: usize = 4096;
/// A buffer larger than this is not doubled: `split_if_big` queues it as it is, and starts a
/// new one.
const SPLIT_MIN: usize = 256 * 1024;

/// The version of the protocol that a connection speaks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// What every connection starts with.
    #[default]
    Resp2,
    /// After `HELLO 3`.
    Resp3,
}

/// Encoded replies that have not been sent yet.
///
/// An aggregate is written as its header, then its elements.
#[doc(alias("addReply", "buf", "bufpos", "reply_bytes", "REDIS_REPLY_CHUNK_BYTES"))]
#[doc(alias = "PROTO_REPLY_CHUNK_BYTES")]
#[derive(Debug, Clone, Default)]
pub struct Reply {
    bytes: Vec<u8>,
    /// How much of `bytes` has been sent.
    sent: usize,
    splices: VecDeque<Splice>,
    /// How much of the splices has not been sent.
    spliced_len: usize,
    /// The memory that the splices keep alive, summed by kind, and how many of them are shared
    /// strings.
    own_bytes: usize,
    shared_bytes: usize,
    shared_count: usize,
    protocol: Protocol,
    copies_all: bool,
}

/// Bytes that are kept outside the buffer, and are sent when `Reply::sent` reaches `offset`.
#[derive(Debug, Clone)]
struct Splice {
    offset: usize,
    bytes: Bytes,
    holds: Holds,
}

/// The memory that a splice keeps alive until its last byte is sent.
#[derive(Debug, Clone, Copy)]
enum Holds {
    /// A string of this length, which may have other owners.
    Shared(usize),
    /// A buffer that was split off. Its last piece counts all of its memory, and the other pieces
    /// count 0.
    Own(usize),
}

/// A place in a [`Reply`], from [`Reply::mark`]. Whatever sends or discards the bytes before it
/// invalidates it, and so does [`Reply::contiguous`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct Mark {
    offset: usize,
    splices: usize,
}

impl Reply {
    /// An empty buffer that speaks RESP2. It does not allocate.
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty buffer that speaks `protocol`.
    pub fn with_protocol(protocol: Protocol) -> Self {
        Self { protocol, ..Self::default() }
    }

    /// The protocol that replies are written in.
    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Changes the protocol of the replies that follow.
    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// Sets whether even big strings are copied, which at first they are not.
    #[inline]
    pub fn set_copies_all(&mut self, copies_all: bool) {
        self.copies_all = copies_all;
    }

    /// Whether the protocol is RESP3.
    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// Bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Like [`raw`](Self::raw), but big contents are not copied.
    pub fn raw_shared(&mut self, bytes: &Bytes) {
        if bytes.len() < SHARE_MIN || self.copies_all {
            return self.raw(bytes);
        }
        self.spliced_len += bytes.len();
        self.shared_bytes += bytes.len();
        self.shared_count += 1;
        let (offset, holds) = (self.bytes.len(), Holds::Shared(bytes.len()));
        self.splices.push_back(Splice { offset, bytes: bytes.clone(), holds });
    }

    /// Updates the sums after a splice has been removed.
    fn forget(&mut self, splice: Splice) {
        self.spliced_len -= splice.bytes.len();
        match splice.holds {
            Holds::Own(bytes) => self.own_bytes -= bytes,
            Holds::Shared(bytes) => {
                self.shared_bytes -= bytes;
                self.shared_count -= 1;
            }
        }
    }

    /// `+OK`.
    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A status line. Line breaks in `text` become spaces.
    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// An error, whose `text` starts with its code. Line breaks in it become spaces.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    fn line(&mut self, mark: u8, text: &[u8]) {
        self.bytes.push(mark);
        self.bytes.extend(
            text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }),
        );
        self.raw(b"\r\n");
    }

    /// An integer.
    #[inline]
    pub fn integer(&mut self, number: i64) {
        match number {
            0..100 => push_header(&mut self.bytes, b':', number as usize),
            _ => push_line(&mut self.bytes, b':', itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    /// A length or a count, as an integer.
    #[inline]
    pub fn count(&mut self, count: usize) {
        push_header(&mut self.bytes, b':', count);
    }

    /// A binary-safe string.
    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        push_bulk(&mut self.bytes, bytes.as_ref());
    }

    /// Like [`bulk`](Self::bulk), but big contents are not copied.
    pub fn bulk_shared(&mut self, bytes: &Bytes) {
        push_header(&mut self.bytes, b'$', bytes.len());
        self.raw_shared(bytes);
        self.raw(b"\r\n");
    }

    /// A number's text, as a string.
    pub fn bulk_integer(&mut self, number: i64) {
        self.bulk(itoa::Buffer::new().format(number));
    }

    /// No value, where a string would be.
    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    /// No value, where an array would be.
    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    /// A boolean; 1 or 0 in RESP2.
    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.integer(value.into()),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    /// A floating-point number that the caller has printed, which is not checked; a string in RESP2.
    #[inline]
    pub fn double_text(&mut self, text: &[u8]) {
        if self.is_resp3() { push_line(&mut self.bytes, b',', text) } else { self.bulk(text) }
    }

    /// An integer of any size; a string in RESP2.
    pub fn big_number(&mut self, digits: &[u8]) {
        if self.is_resp3() { self.line(b'(', digits) } else { self.bulk(digits) }
    }

    /// Text for people, in a `format` such as `txt`; a string in RESP2.
    pub fn verbatim(&mut self, format: [u8; 3], text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        // Texts such as `INFO` are polled, and their length varies. A few bytes more should not
        // double the buffer.
        if self.bytes.capacity() - self.bytes.len() < text.len() {
            self.bytes.reserve(text.len() + (text.len() / 4).min(4096));
        }
        if !self.is_resp3() {
            return self.bulk(text);
        }
        push_header(&mut self.bytes, b'=', text.len() + 4);
        [&format, &b":"[..], text, b"\r\n"].into_iter().for_each(|part| self.raw(part));
    }

    /// The header of an array of `len` elements.
    #[inline]
    pub fn array(&mut self, len: usize) {
        push_header(&mut self.bytes, b'*', len);
    }

    /// The header of a map of `pairs` keys and values; a flat array in RESP2.
    #[inline]
    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() {
            push_header(&mut self.bytes, b'%', pairs)
        } else {
            self.array(2 * pairs)
        }
    }

    /// The header of a set; an array in RESP2.
    #[inline]
    pub fn set(&mut self, len: usize) {
        if self.is_resp3() { push_header(&mut self.bytes, b'~', len) } else { self.array(len) }
    }

    /// The header of a message that answers no request; an array in RESP2.
    pub fn push(&mut self, len: usize) {
        if self.is_resp3() { push_header(&mut self.bytes, b'>', len) } else { self.array(len) }
    }

    /// The header of attributes about the next reply. RESP2 has no such thing, so write it only
    /// if [`is_resp3`](Self::is_resp3).
    pub fn attributes(&mut self, pairs: usize) {
        push_header(&mut self.bytes, b'|', pairs);
    }

    /// An array of strings.
    pub fn bulks<I: IntoIterator<IntoIter: ExactSizeIterator, Item: AsRef<[u8]>>>(
        &mut self,
        strings: I,
    ) {
        let strings = strings.into_iter();
        self.array(strings.len());
        strings.for_each(|string| self.bulk(string));
    }

    /// The present end, for a header whose length is known only after its elements are written.
    #[inline]
    pub fn mark(&self) -> Mark {
        Mark { offset: self.bytes.len(), splices: self.splices.len() }
    }

    /// How many bytes have been written since `mark`.
    #[inline]
    pub fn len_since(&self, mark: Mark) -> usize {
        if self.splices.len() <= mark.splices {
            return self.bytes.len().saturating_sub(mark.offset);
        }
        let shared = self.splices.range(mark.splices..).map(|splice| splice.bytes.len());
        self.bytes.len().saturating_sub(mark.offset) + shared.sum::<usize>()
    }

    /// Puts at `mark` what `write` writes, as in `reply.insert_at(mark, |reply| reply.array(len))`.
    /// Later marks become invalid, so finish an inner aggregate before an outer one.
    ///
    /// # Panics
    /// If `write` adds a shared string. It may also if `mark` is no longer valid.
    pub fn insert_at(&mut self, mark: Mark, write: impl FnOnce(&mut Self)) {
        let end = self.mark();
        write(self);
        assert_eq!(end.splices, self.splices.len(), "a shared string cannot be inserted");
        let inserted = self.bytes.len() - end.offset;
        self.bytes[mark.offset..].rotate_right(inserted);
        self.splices.range_mut(mark.splices..).for_each(|splice| splice.offset += inserted);
    }

    /// Takes back all that was written after `mark`.
    ///
    /// # Panics
    /// It may if `mark` is no longer valid.
    pub fn truncate(&mut self, mark: Mark) {
        self.bytes.truncate(mark.offset);
        while self.splices.len() > mark.splices
            && let Some(splice) = self.splices.pop_back()
        {
            self.forget(splice);
        }
    }

    /// Moves the contents of `other` to the end of this buffer.
    pub fn append(&mut self, other: &mut Self) {
        let (base, sent) = (self.bytes.len(), other.sent);
        self.bytes.extend_from_slice(&other.bytes[sent..]);
        let shifted = |splice: Splice| Splice { offset: base + splice.offset - sent, ..splice };
        self.splices.extend(other.splices.drain(..).map(shifted));
        self.spliced_len += other.spliced_len;
        self.own_bytes += other.own_bytes;
        self.shared_bytes += other.shared_bytes;
        self.shared_count += other.shared_count;
        other.clear();
    }

    /// Adds the start of what waits in `other`, until this buffer holds `len_max` bytes. A shared
    /// string is not copied, and is added whole even if it passes that.
    #[inline]
    pub fn copy_start_of(&mut self, other: &Self, len_max: usize) {
        let (mut start, mut splices) = (other.sent, other.splices.iter());
        loop {
            let splice = splices.next();
            let end = splice.map_or(other.bytes.len(), |splice| splice.offset);
            let room = len_max.saturating_sub(self.len());
            self.raw(&other.bytes[start..end][..room.min(end - start)]);
            let Some(splice) = splice.filter(|_| self.len() < len_max) else { return };
            self.raw_shared(&splice.bytes);
            start = end;
        }
    }

    /// Frees the room of what has been sent for new replies, if that is most of the buffer. It is
    /// for a buffer that is added to between partial writes, and so is never empty.
    #[inline]
    pub fn compact(&mut self) {
        if self.sent > self.bytes.len() / 2 {
            let sent = mem::take(&mut self.sent);
            self.bytes.drain(..sent);
            self.splices.iter_mut().for_each(|splice| splice.offset -= sent);
        }
    }

    /// How many bytes are waiting.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.sent + self.spliced_len
    }

    /// Whether nothing is waiting.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The size of the buffer that is being written to.
    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// The bytes that the buffer keeps alive, shared ones included.
    #[inline]
    pub fn memory_usage(&self) -> usize {
        let splices = self.splices.capacity() * size_of::<Splice>();
        self.bytes.capacity() + splices + self.own_bytes + self.shared_bytes
    }

    /// The part of [`memory_usage`](Self::memory_usage) that is shared strings.
    #[inline]
    pub fn shared_bytes(&self) -> usize {
        self.shared_bytes
    }

    /// The part of that which nothing else holds any more. It visits each shared string.
    pub fn solely_held_bytes(&self) -> usize {
        let bytes = |splice: &Splice| match splice.holds {
            Holds::Shared(len) if splice.bytes.is_unique() => len,
            _ => 0,
        };
        self.splices.iter().map(bytes).sum()
    }

    /// How many shared strings have not been sent whole.
    #[inline]
    pub fn shared_count(&self) -> usize {
        self.shared_count
    }

    /// For each of them, in order, the addresses of all its bytes, sent or not.
    pub fn shared_ranges(&self) -> impl DoubleEndedIterator<Item = Range<usize>> {
        self.splices.iter().filter_map(|splice| {
            let Holds::Shared(len) = splice.holds else { return None };
            let end = splice.bytes.as_ptr_range().end.addr();
            Some(end - len..end)
        })
    }

    /// Discards what is waiting, and keeps the buffer.
    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.splices.clear();
        (self.sent, self.spliced_len) = (0, 0);
        (self.own_bytes, self.shared_bytes, self.shared_count) = (0, 0, 0);
    }

    /// Gives back the room above `capacity` that is not in use.
    pub fn shrink_to(&mut self, capacity: usize) {
        self.bytes.shrink_to(capacity);
        self.splices.shrink_to_fit();
    }

    /// Splits off a big buffer, so that a long backlog is never copied to grow, and is freed piece
    /// by piece as it is sent. Call it between replies.
    #[inline]
    pub fn split_if_big(&mut self) {
        if self.bytes.len() >= SPLIT_MIN {
            self.split();
        }
    }

    #[cold]
    fn split(&mut self) {
        let (len, mut start) = (self.len(), mem::take(&mut self.sent));
        self.bytes.shrink_to_fit();
        let bytes = Bytes::from(mem::take(&mut self.bytes));
        let piece = |range| Splice { offset: 0, bytes: bytes.slice(range), holds: Holds::Own(0) };
        let already_split = self.splices.partition_point(|splice| splice.offset == 0);
        let mut last_piece = None;
        for splice in self.splices.split_off(already_split).into_iter().map(Some).chain([None]) {
            let end = splice.as_ref().map_or(bytes.len(), |splice| splice.offset);
            if start < end {
                last_piece = Some(self.splices.len());
                self.splices.push_back(piece(start..end));
            }
            self.splices.extend(splice.map(|splice| Splice { offset: 0, ..splice }));
            start = end;
        }
        if let Some(index) = last_piece {
            // A buffer of this size takes whole pages.
            let held = bytes.len().next_multiple_of(4096);
            self.splices[index].holds = Holds::Own(held);
            self.own_bytes += held;
        }
        self.spliced_len = len;
    }

    /// All that is waiting, as one slice. Shared strings are copied to make it so.
    pub fn contiguous(&mut self) -> &[u8] {
        if !self.splices.is_empty() {
            let joined = self.parts().collect::<Vec<_>>().concat();
            self.clear();
            self.bytes = joined;
        }
        &self.bytes[self.sent..]
    }

    /// What is waiting, in order, as slices that are not empty.
    #[inline]
    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = self.sent;
        let splices = self.splices.iter().map(|splice| (splice.offset, &splice.bytes[..]));
        let pairs = splices.chain([(self.bytes.len(), &[][..])]);
        pairs
            .flat_map(move |(offset, shared)| {
                [&self.bytes[mem::replace(&mut start, offset)..offset], shared]
            })
            .filter(|part| !part.is_empty())
    }

    /// Offers the start of what is waiting to `sink`, once, and discards as much as it took.
    ///
    /// # Errors
    /// Those of `sink`. Nothing is discarded then.
    #[inline]
    pub fn write_to(&mut self, sink: &mut impl std::io::Write) -> std::io::Result<Transferred> {
        let (count, offered) = if self.splices.is_empty() {
            (sink.write(&self.bytes[self.sent..])?, self.len())
        } else {
            let mut slices = [IoSlice::new(&[]); 64];
            let used = slices
                .iter_mut()
                .zip(self.parts())
                .map(|(slice, part)| *slice = IoSlice::new(part))
                .count();
            (sink.write_vectored(&slices[..used])?, slices.iter().map(|slice| slice.len()).sum())
        };
        self.consume(count);
        Ok(Transferred { len: count, is_full: count == offered })
    }

    /// Discards the first `count` waiting bytes.
    #[inline]
    pub fn consume(&mut self, mut count: usize) {
        if count >= self.len() {
            return self.clear();
        }
        while count > 0
            && let Some(Splice { offset, bytes: shared, .. }) = self.splices.front_mut()
        {
            let own = count.min(*offset - self.sent);
            let borrowed = (count - own).min(shared.len());
            shared.advance(borrowed);
            (self.sent, self.spliced_len) = (self.sent + own, self.spliced_len - borrowed);
            count -= own + borrowed;
            if let Some(sent) = self.splices.pop_front_if(|splice| splice.bytes.is_empty()) {
                self.forget(sent);
            }
        }
        self.sent += count;
    }
}
