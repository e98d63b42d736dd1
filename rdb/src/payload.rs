//! The payloads of `DUMP` and `RESTORE`, and of `FUNCTION DUMP` and `FUNCTION RESTORE`.
//!
//! A payload is a piece of a dump, then the version in two bytes, then the checksum in eight.
//!
//! ```
//! use kermes_rdb::payload::{Payload, dump};
//! use kermes_rdb::Compression;
//! use kermes_rdb::object::{Limits, StrRef, ValueRef};
//!
//! let bytes = dump(ValueRef::String(StrRef::new(b"hello")), Compression::Lzf);
//! let value = Payload::verified(&bytes)?.value(&Limits::default())?;
//! assert_eq!(value.view(), ValueRef::String("hello".into()));
//! # Ok::<(), kermes_rdb::Error>(())
//! ```

use std::io;

use object::{Limits, Value, ValueRef};

use crate::error::{Error, ErrorKind, Outcome, corrupt};
use crate::format::{self, COMMON_VERSION, Layout, Meaning, opcode};
use crate::input::Input;
use crate::output::{Output, layout_of};
use crate::{Compression, build};

const CHECKSUM_LEN: usize = 8;

/// The payload of one value.
pub fn dump(value: ValueRef<'_>, compression: Compression) -> Vec<u8> {
    let layout = layout_of(value);
    with_footer(layout.version(), compression, |output| {
        output.small([layout.byte()]);
        output.value(value)
    })
}

/// The payload of the source code of some libraries of functions.
pub fn dump_libraries<'a>(
    codes: impl IntoIterator<Item = &'a [u8]>,
    compression: Compression,
) -> Vec<u8> {
    with_footer(COMMON_VERSION, compression, |output| {
        codes.into_iter().try_for_each(|code| {
            output.small([opcode::LIBRARY]);
            output.string(code)
        })
    })
}

fn with_footer(
    version: u16,
    compression: Compression,
    write: impl FnOnce(&mut Output<Vec<u8>>) -> io::Result<()>,
) -> Vec<u8> {
    let mut output = Output::new(Vec::new(), compression);
    let written = write(&mut output);
    output.small(version.to_le_bytes());
    written.and_then(|()| output.finish(true)).expect("a vector takes any write")
}

/// A payload of a known version, whose contents are yet to be checked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Payload<'a> {
    body: &'a [u8],
    version: u16,
    has_checksum: bool,
}

impl<'a> Payload<'a> {
    /// Checks the version and the checksum. A checksum of zero stands for none, as in a dump. Redis 8
    /// writes that when it moves slots.
    ///
    /// # Errors
    /// If the bytes are too few, the version is unknown or the checksum is wrong.
    pub fn verified(bytes: &'a [u8]) -> Result<Self, Error> {
        let payload = Self::ignoring_checksum(bytes)?;
        if !payload.has_checksum {
            return Ok(payload);
        }
        let (covered, stored) = bytes.split_at(bytes.len() - CHECKSUM_LEN);
        let mut checksum = format::new_checksum();
        checksum.update(covered);
        if checksum.finalize().to_le_bytes() != stored {
            return Err(Error::new(covered.len() as u64, ErrorKind::BadChecksum));
        }
        Ok(payload)
    }

    /// Checks the version only.
    ///
    /// # Errors
    /// If the bytes are too few or the version is unknown.
    pub fn ignoring_checksum(bytes: &'a [u8]) -> Result<Self, Error> {
        let Some((body, &[low, high, ..])) = bytes.split_last_chunk::<{ 2 + CHECKSUM_LEN }>()
        else {
            return Err(Error::new(0, ErrorKind::Truncated));
        };
        let has_checksum = !bytes.ends_with(&[0; CHECKSUM_LEN]);
        match u16::from_le_bytes([low, high]) {
            version if format::is_known_version(version) => {
                Ok(Self { body, version, has_checksum })
            }
            version => Err(Error::new(body.len() as u64, ErrorKind::UnknownVersion(version))),
        }
    }

    /// Whether Redis 7.2 takes it, as Redis 8 and Valkey then do: its version is old enough, and it
    /// has a checksum.
    pub fn is_portable(self) -> bool {
        self.version <= COMMON_VERSION && self.has_checksum
    }

    /// The value, checked in full. A module's type must be among [`Limits::module_types`].
    ///
    /// # Errors
    /// If it is damaged, an empty collection, or of a type that we cannot hold.
    pub fn value(self, limits: &Limits) -> Result<Value, Error> {
        let unknown_module = || ErrorKind::Unsupported("data of a module".into());
        self.read(|input| {
            let layout = match format::meaning(input.byte()?, self.version) {
                Meaning::Value(layout) => layout,
                Meaning::ModuleValue => Layout::of_module_id(input.length()?, limits.module_types)
                    .ok_or_else(unknown_module)?,
                Meaning::OldModuleValue => return Err(unknown_module()),
                Meaning::ForeignValue(what) => return Err(ErrorKind::Unsupported(what.into())),
                Meaning::Foreign(_) | Meaning::Unknown => return Err(corrupt("unknown type")),
            };
            let value = build::collection(input, layout, limits)?.into_value();
            value.ok_or_else(|| corrupt("the collection is empty"))
        })
    }

    /// The source code of each library.
    ///
    /// # Errors
    /// If the payload is damaged or holds anything else.
    pub fn libraries(self) -> Result<Vec<Vec<u8>>, Error> {
        self.read(|input| {
            let mut codes = Vec::new();
            while input.offset() < self.body.len() as u64 {
                if input.byte()? != opcode::LIBRARY {
                    return Err(corrupt("given type is not a function"));
                }
                codes.push(input.string()?.to_vec());
            }
            Ok(codes)
        })
    }

    fn read<T>(self, read: impl FnOnce(&mut Input<&[u8]>) -> Outcome<T>) -> Result<T, Error> {
        let mut input = Input::new(self.body, Some(self.body.len() as u64));
        read(&mut input).map_err(|kind| Error::new(input.offset(), kind))
    }
}

/// How many bytes `value` takes in a dump, without its type and its key, as `DEBUG OBJECT` shows.
pub fn serialized_len(value: ValueRef<'_>, compression: Compression) -> usize {
    dump(value, compression).len() - 1 - 2 - CHECKSUM_LEN
}
