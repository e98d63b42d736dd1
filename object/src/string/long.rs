//! A long string that is edited where it lies, and that can be frozen.
//!
//! The first change to a page of a frozen string sets the old page aside.

use std::collections::BTreeMap;
use std::ops::Range;
use std::{io, mem};

use bytes::Bytes;
use sds::Sds;

use super::{Encoding, Str, StrRef, pad};
use crate::frozen::freezable::{Contents, Freezable, Reader};
use crate::frozen::{Charge, Meter};

/// A string that is no longer than this is quick to copy.
const SHORT_LEN_MAX: usize = 16 << 10;
const PAGE_LEN: usize = 4 << 10;
/// How much one turn of the reader copies.
const PIECE_LEN: usize = 16 * PAGE_LEN;
/// The most room that a growing string gets to spare, as in [`Sds`].
const SPARE_LEN_MAX: usize = 1 << 20;

#[derive(Debug, Clone)]
pub(super) enum Buffer {
    /// As it came from a client. Replies can share it.
    Shared(Bytes),
    /// The same allocation, after an edit.
    Unshared(Vec<u8>),
    Editable(Sds),
}

impl Buffer {
    #[inline]
    pub(super) fn view(&self) -> StrRef<'_> {
        match self {
            Self::Shared(bytes) => StrRef::Shared(bytes),
            _ => StrRef::Editable(self.bytes()),
        }
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Shared(bytes) => bytes,
            Self::Unshared(bytes) => bytes,
            Self::Editable(bytes) => bytes,
        }
    }

    /// The bytes to change, padded with zeros to at least `len`.
    fn padded(&mut self, len: usize) -> &mut [u8] {
        match self {
            Self::Shared(bytes) => {
                // This copies them only if a reply is still sharing them.
                *self = Self::Unshared(mem::take(bytes).into());
                self.padded(len)
            }
            Self::Unshared(bytes) => {
                if len > bytes.capacity() {
                    bytes.reserve_exact(len - bytes.len() + len.min(SPARE_LEN_MAX));
                }
                bytes.resize(len.max(bytes.len()), 0);
                bytes
            }
            Self::Editable(bytes) => pad(bytes, len),
        }
    }
}

impl Contents for Buffer {
    type Past = Past;

    fn held_bytes(&self) -> usize {
        match self {
            Self::Shared(bytes) => bytes.len(),
            Self::Unshared(bytes) => bytes.capacity(),
            Self::Editable(bytes) => bytes.allocation_size(),
        }
    }
}

pub(super) struct Past {
    len: usize,
    /// The pages that writes have set aside, by their offsets.
    pages: BTreeMap<usize, Box<[u8]>>,
    charge: Charge,
}

impl Past {
    /// Copies of the pages that `range` touches and that have not been set aside.
    fn copy_pages(&self, bytes: &[u8], range: &Range<usize>) -> Vec<(usize, Box<[u8]>)> {
        let range = range.start.min(self.len)..range.end.min(self.len);
        if range.is_empty() {
            return Vec::new();
        }
        let offsets = (range.start / PAGE_LEN * PAGE_LEN..range.end).step_by(PAGE_LEN);
        let unkept = offsets.filter(|offset| !self.pages.contains_key(offset));
        unkept.map(|at| (at, bytes[at..self.len.min(at + PAGE_LEN)].into())).collect()
    }
}

impl Freezable<Buffer> {
    /// As [`Str::edit_range`].
    pub(super) fn edit_range<R>(
        &mut self,
        range: Range<usize>,
        change: impl FnOnce(&mut [u8]) -> R,
    ) -> R {
        self.edit(|buffer, past| {
            let bytes = buffer.padded(range.end);
            let Some(past) = past else { return change(&mut bytes[range]) };
            let copies = past.copy_pages(bytes, &range);
            let result = change(&mut bytes[range]);
            for (offset, page) in copies {
                if !bytes[offset..].starts_with(&page) {
                    past.charge.add(page.len());
                    past.pages.insert(offset, page);
                }
            }
            result
        })
    }

    /// The bytes as an [`Sds`], which is a copy unless they are in one that has no reader.
    pub(super) fn take_editable(&mut self) -> Sds {
        match self.unless_frozen() {
            Some(Buffer::Editable(bytes)) => mem::take(bytes),
            _ => Sds::from(self.bytes()),
        }
    }
}

impl Str {
    /// The string in this file's encoding, if it is long.
    pub(super) fn as_long(&mut self) -> Option<&mut Freezable<Buffer>> {
        let buffer = match &mut self.0 {
            Encoding::Shared(bytes) if bytes.len() > SHORT_LEN_MAX => {
                Some(Buffer::Shared(mem::take(bytes)))
            }
            Encoding::Editable(bytes) if bytes.len() > SHORT_LEN_MAX => {
                Some(Buffer::Editable(mem::take(bytes)))
            }
            _ => None,
        };
        if let Some(buffer) = buffer {
            self.0 = Encoding::Long(Freezable::new(buffer));
        }
        if let Encoding::Long(long) = &mut self.0 { Some(long) } else { None }
    }

    pub(crate) fn freeze(&mut self, meter: &Meter) -> Option<FrozenStr> {
        let long = self.as_long()?;
        let len = long.bytes().len();
        let past = Past { len, pages: BTreeMap::new(), charge: Charge::new(meter) };
        Some(FrozenStr { reader: long.freeze(past, meter), len })
    }
}

/// A [frozen](crate::frozen) string.
pub struct FrozenStr {
    reader: Reader<Buffer>,
    len: usize,
}

impl FrozenStr {
    /// The length.
    pub fn byte_count(&self) -> usize {
        self.len
    }

    /// The bytes, in pieces of up to 64 KB. They can be read any number of times. A piece is an
    /// error if the string has been frozen again.
    pub fn pieces(&self) -> impl Iterator<Item = io::Result<Vec<u8>>> {
        (0..self.len).step_by(PIECE_LEN).map(|start| {
            let range = start..self.len.min(start + PIECE_LEN);
            self.reader.read(|buffer, past| {
                let mut piece = buffer.bytes()[range.clone()].to_vec();
                for (offset, page) in past.pages.range(range) {
                    piece[offset - start..][..page.len()].copy_from_slice(page);
                }
                piece
            })
        })
    }
}
