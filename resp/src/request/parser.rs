//! The parser of requests. It stops wherever the bytes do, and resumes from there.

use super::{
    Arriving, BIG, BIG_ARGUMENT, Parsed, Partial, RequestBuffer, RequestError, RequestLimits, Span,
};
use crate::decimal::parse_integer;
use crate::split_line;

/// The longest inline request, and the longest line that announces a length.
const LINE_MAX: usize = 64 * 1024;
/// Enough for `HELLO 3 AUTH user password SETNAME name`, and little else.
const UNAUTHENTICATED_ARGUMENTS_MAX: i64 = 10;
const UNAUTHENTICATED_ARGUMENT_MAX: usize = 16 * 1024;

/// The number of a whole line that has `mark` and up to three digits, and the line's length.
#[inline(always)]
fn short_number_line(mark: u8, bytes: &[u8]) -> Option<(usize, usize)> {
    let digit = |byte: u8| Some(usize::from(byte.wrapping_sub(b'0'))).filter(|&digit| digit < 10);
    let &[first, a, b, c, d, _] = bytes.first_chunk()?;
    let number = digit(a).filter(|_| first == mark)?;
    if b == b'\r' {
        return Some((number, 4));
    }
    let number = 10 * number + digit(b).filter(|_| number > 0)?;
    if c == b'\r' {
        return Some((number, 5));
    }
    Some((10 * number + digit(c).filter(|_| d == b'\r')?, 6))
}

impl RequestBuffer {
    /// Parses one more request into the queue. Returns `false` if more bytes are needed.
    ///
    /// # Errors
    /// If the next bytes are not a request within `limits`. An error consumes nothing: the requests
    /// before it can be served, and then the same bytes tried again under the limits that hold by then.
    #[doc(alias("processInputBuffer", "processMultibulkBuffer"))]
    #[inline]
    pub fn parse(&mut self, limits: &RequestLimits) -> Result<bool, RequestError> {
        if self.partial.arguments_left == 0 {
            if self.position == self.filled {
                return Ok(false);
            } else if self.parse_short_request(limits) {
                return Ok(true);
            }
        }
        self.parse_by_steps(limits)
    }

    /// The fast path for a whole request of short arguments. It stops at anything else, valid or
    /// not, and leaves the rest to [`Self::parse_by_steps`].
    #[inline]
    fn parse_short_request(&mut self, limits: &RequestLimits) -> bool {
        let (start, first_span) = (self.position, self.spans.len());
        let Some((count @ 1.., line_len)) =
            short_number_line(b'*', &self.bytes[start..self.filled])
        else {
            return false;
        };
        if !limits.authenticated {
            return false;
        }
        (self.position, self.partial.arguments_left) = (start + line_len, count);
        self.parse_short_arguments(limits);
        let is_whole = self.partial.arguments_left == 0;
        if is_whole {
            let (end, spans) = (self.position, first_span..self.spans.len());
            (self.partial.start, self.partial.first_span) = (end, spans.end);
            self.parsed.push(Parsed { spans, start, wire_len: end - start });
        }
        is_whole
    }

    #[inline(never)]
    fn parse_by_steps(&mut self, limits: &RequestLimits) -> Result<bool, RequestError> {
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
        while self.partial.arguments_left > 0 {
            if !self.parse_argument(limits)? {
                return Ok(false);
            }
            self.parse_short_arguments(limits);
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

    /// Takes whole arguments of under 1,000 bytes, which nearly all are.
    #[inline(always)]
    fn parse_short_arguments(&mut self, limits: &RequestLimits) {
        let (mut rest, mut left) =
            (&self.bytes[self.position..self.filled], self.partial.arguments_left);
        while left > 0
            && let Some((len, line_len)) = short_number_line(b'$', rest)
            && let Some(after) = rest.get(line_len + len + 2..)
            && len <= limits.argument_max
        {
            self.spans.push(Span { start: self.filled - rest.len() + line_len, len });
            (rest, left) = (after, left - 1);
        }
        (self.position, self.partial.arguments_left) = (self.filled - rest.len(), left);
        self.partial.searched = 0;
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
        let Some(end) = self.line_end(b'\r', too_long)?.filter(|end| end + 1 < self.filled) else {
            return Ok(None);
        };
        self.partial.searched = 0;
        Ok(Some((self.bytes.get(self.position + 1..end).and_then(parse_integer), end + 2)))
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

    #[doc(alias = "processInlineBuffer")]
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
