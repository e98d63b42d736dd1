//! Reads lengths and strings through a buffer, and keeps the checksum.

use std::io::{self, Read};

use object::{Item, lzf};

use crate::error::{ErrorKind, Outcome, corrupt};
use crate::format::{new_checksum, prefix};

/// Small enough to stay in the processor's cache between the read, the checksum and the parse.
const BUFFER_LEN: usize = 128 << 10;

/// How many elements are made room for when nothing says that so many can really follow.
const BLIND_CAPACITY_MAX: u64 = 1 << 14;

pub(crate) struct Input<R> {
    source: R,
    source_len: Option<u64>,
    /// `buffer[position..end]` is read from the source and not yet consumed.
    buffer: Vec<u8>,
    position: usize,
    end: usize,
    /// The bytes before the buffer, all of which `checksum` has seen.
    buffer_offset: u64,
    checksum: crc_fast::Digest,
    /// The latest string that had to be expanded or printed.
    decoded: Vec<u8>,
}

impl<R: Read> Input<R> {
    pub(crate) fn new(source: R, source_len: Option<u64>) -> Self {
        let (buffer, decoded, checksum) = (Vec::new(), Vec::new(), new_checksum());
        Self {
            source,
            source_len,
            buffer,
            position: 0,
            end: 0,
            buffer_offset: 0,
            checksum,
            decoded,
        }
    }

    pub(crate) fn offset(&self) -> u64 {
        self.buffer_offset + self.position as u64
    }

    fn remaining(&self) -> Option<u64> {
        self.source_len.map(|len| len.saturating_sub(self.offset()))
    }

    /// How much of an announced `count` of things, each of `len_min` bytes, is safe to allocate.
    pub(crate) fn plausible(&self, count: u64, len_min: u64) -> usize {
        let most = self.remaining().map_or(BLIND_CAPACITY_MAX, |remaining| remaining / len_min);
        count.min(most).try_into().unwrap_or(0)
    }

    /// The checksum of all that has been consumed.
    pub(crate) fn checksum(&mut self) -> u64 {
        self.drop_consumed();
        self.checksum.finalize()
    }

    pub(crate) fn into_parts(self) -> (R, Vec<u8>) {
        (self.source, self.buffer[self.position..self.end].to_vec())
    }

    fn drop_consumed(&mut self) {
        self.checksum.update(&self.buffer[..self.position]);
        self.buffer.copy_within(self.position..self.end, 0);
        self.buffer_offset += self.position as u64;
        (self.position, self.end) = (0, self.end - self.position);
    }

    /// Reads until `needed` bytes are buffered. The buffer grows only as bytes really arrive.
    #[cold]
    fn fill(&mut self, needed: usize) -> Outcome {
        let remaining = self.remaining().unwrap_or(u64::MAX);
        if needed as u64 > remaining {
            return Err(ErrorKind::Truncated);
        }
        self.drop_consumed();
        let wanted = needed.max(remaining.min(BUFFER_LEN as u64) as usize);
        if self.buffer.len() > wanted.max(self.end).saturating_mul(16) {
            self.buffer.truncate(wanted.max(self.end));
            self.buffer.shrink_to_fit();
        }
        while self.end < needed {
            if self.end == self.buffer.len() {
                self.buffer.resize(wanted.min(BUFFER_LEN.max(2 * self.end)), 0);
            }
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => return Err(ErrorKind::Truncated),
                Ok(len) => self.end += len,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(ErrorKind::Io(error)),
            }
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn bytes(&mut self, len: usize) -> Outcome<&[u8]> {
        if self.end - self.position < len {
            self.fill(len)?;
        }
        self.position += len;
        Ok(&self.buffer[self.position - len..self.position])
    }

    #[inline]
    pub(crate) fn array<const LEN: usize>(&mut self) -> Outcome<[u8; LEN]> {
        let bytes = self.bytes(LEN)?;
        Ok(std::array::from_fn(|index| bytes[index]))
    }

    #[inline]
    pub(crate) fn byte(&mut self) -> Outcome<u8> {
        Ok(self.bytes(1)?[0])
    }

    pub(crate) fn time_ms(&mut self) -> Outcome<i64> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline]
    pub(crate) fn length(&mut self) -> Outcome<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Outcome<u64> {
        Ok(match first {
            0..0x40 => first.into(),
            0x40..0x80 => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            prefix::LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(corrupt("unknown length encoding")),
        })
    }

    /// The next string, which stays valid until the next read.
    #[inline]
    pub(crate) fn string(&mut self) -> Outcome<&[u8]> {
        let integer: i64 = match self.byte()? {
            prefix::INT_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INT_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INT_32 => i32::from_le_bytes(self.array()?).into(),
            prefix::LZF => return self.compressed_string(),
            first => {
                let len = self.length_from(first)?;
                return self.bytes(size(len)?);
            }
        };
        self.decoded.clear();
        self.decoded.extend_from_slice(&Item::Int(integer).text());
        Ok(&self.decoded)
    }

    /// Copies the next string into `target`, for when it has to outlast the next read.
    #[inline]
    pub(crate) fn string_into(&mut self, target: &mut Vec<u8>) -> Outcome {
        target.clear();
        target.extend_from_slice(self.string()?);
        Ok(())
    }

    fn compressed_string(&mut self) -> Outcome<&[u8]> {
        let (packed_len, len) = (size(self.length()?)?, size(self.length()?)?);
        self.bytes(packed_len)?;
        if len > packed_len.saturating_mul(lzf::EXPANSION_MAX) {
            return Err(corrupt("a compressed string cannot be as long as it claims"));
        }
        if self.decoded.len() < len {
            self.decoded.try_reserve(len - self.decoded.len()).map_err(corrupt)?;
            self.decoded.resize(len, 0);
        }
        let packed = &self.buffer[self.position - packed_len..self.position];
        lzf::decompress(packed, &mut self.decoded[..len]).map_err(corrupt)?;
        Ok(&self.decoded[..len])
    }
}

#[inline]
fn size(len: u64) -> Outcome<usize> {
    len.try_into().map_err(|_| ErrorKind::Truncated)
}
