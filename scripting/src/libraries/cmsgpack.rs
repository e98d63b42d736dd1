//! `cmsgpack`: MessagePack, without its binary and extension types.

use crate::NESTING_MAX;
use crate::convert::truncate;
use crate::lua::{Fault, Index, Results, Stack, Value, table_len};

/// A table this deep is packed as nil, which also ends a cycle.
const PACKED_DEPTH_MAX: usize = 16;

pub(super) fn push_library(lua: &mut Stack) {
    let library = lua.push_table(0, 6);
    lua.set_function(library, "pack", pack);
    lua.set_function(library, "unpack", |lua| unpack(lua, 0, 0));
    lua.set_function(library, "unpack_one", |lua| {
        unpack(lua, 1, lua.optional_integer(2)?.unwrap_or(0))
    });
    lua.set_function(library, "unpack_limit", |lua| {
        unpack(lua, lua.integer_argument(2)?, lua.optional_integer(3)?.unwrap_or(0))
    });
    lua.set_field(library, "_NAME", |lua| lua.push_string("cmsgpack"));
    lua.set_field(library, "_VERSION", |lua| lua.push_string("lua-cmsgpack 0.4.0"));
}

fn pack(lua: &mut Stack) -> Results {
    if lua.argument_count() == 0 {
        return Err(Fault::argument(0, "MessagePack pack needs input."));
    }
    if !lua.reserve(4 * PACKED_DEPTH_MAX as i32 + 4) {
        return Err(Fault::argument(0, "Too many arguments for MessagePack pack."));
    }
    let mut packer = Packer(Vec::new());
    (1..=lua.argument_count()).try_for_each(|index| packer.value(lua, index, 0))?;
    lua.push_string(packer.0);
    Ok(1)
}

struct Packer(Vec<u8>);

impl Packer {
    /// A marker, then the low `len` bytes of `bits`.
    fn marked(&mut self, marker: u8, bits: u64, len: usize) {
        self.0.push(marker);
        self.0.extend_from_slice(&bits.to_be_bytes()[8 - len..]);
    }

    /// A length: within the `short` marker if it is below `short_end`, or else in 2 or 4 bytes.
    fn header(&mut self, len: usize, (short, short_end): (u8, usize), long: u8) {
        match len {
            _ if len < short_end => self.0.push(short | len as u8),
            ..=0xffff => self.marked(long, len as u64, 2),
            _ => self.marked(long + 1, len as u64, 4),
        }
    }

    fn number(&mut self, number: f64) {
        let integer = truncate(number);
        if integer as f64 != number {
            return match f64::from(number as f32) == number {
                true => self.marked(0xca, (number as f32).to_bits().into(), 4),
                false => self.marked(0xcb, number.to_bits(), 8),
            };
        }
        let (marker, len) = match integer {
            -32..=127 => (integer as u8, 0),
            128..=0xff => (0xcc, 1),
            0x100..=0xffff => (0xcd, 2),
            0x1_0000..=0xffff_ffff => (0xce, 4),
            0x1_0000_0000.. => (0xcf, 8),
            -0x80..=-33 => (0xd0, 1),
            -0x8000..=-0x81 => (0xd1, 2),
            -0x8000_0000..=-0x8001 => (0xd2, 4),
            _ => (0xd3, 8),
        };
        self.marked(marker, integer as u64, len);
    }

    fn value(&mut self, lua: &mut Stack, index: Index, depth: usize) -> Result<(), Fault> {
        match lua.get(index) {
            Value::String(bytes) => {
                match bytes.len() {
                    len @ 32..=0xff => self.marked(0xd9, len as u64, 1),
                    len @ ..=0xffff_ffff => self.header(len, (0xa0, 32), 0xda),
                    _ => return Err(Fault::message("string too long for MessagePack")),
                }
                self.0.extend_from_slice(bytes);
            }
            Value::Number(number) => self.number(number),
            Value::Boolean(value) => self.0.push(0xc2 + u8::from(value)),
            Value::Table if depth < PACKED_DEPTH_MAX => self.table(lua, index, depth + 1)?,
            _ => self.0.push(0xc0),
        }
        lua.need_memory(self.0.len())
    }

    /// A table whose keys are 1 to n is an array, the empty one included.
    fn table(&mut self, lua: &mut Stack, table: Index, depth: usize) -> Result<(), Fault> {
        let (mut len, mut last) = (0, 0.0);
        lua.for_each_entry(table, |lua, key, _| {
            len += 1;
            last = match lua.get(key) {
                Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => key.max(last),
                _ => f64::INFINITY,
            };
            Ok::<_, Fault>(())
        })?;
        if last != len as f64 {
            self.header(len, (0x80, 16), 0xde);
            return lua.for_each_entry(table, |lua, key, value| {
                self.value(lua, key, depth)?;
                self.value(lua, value, depth)
            });
        }
        self.header(len, (0x90, 16), 0xdc);
        for position in 1..=len {
            lua.get_item(table, position as i32);
            self.value(lua, lua.top(), depth)?;
            lua.pop();
        }
        Ok(())
    }
}

/// With a limit or an offset, the first result is the offset of what is left, or -1.
fn unpack(lua: &mut Stack, limit: i64, offset: i64) -> Results {
    let (input, is_partial) = (lua.string_argument(1)?, (limit, offset) != (0, 0));
    let len = input.len();
    if offset < 0 || limit < 0 {
        return Err(Fault::message(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )));
    }
    let too_far =
        || Fault::message(format!("Start offset {offset} greater than input length {len}."));
    let mut unpacker = Unpacker(input.get(offset as usize..).ok_or_else(too_far)?);
    lua.push_nil();
    let (place_of_offset, mut count) = (lua.top(), 0);
    while !unpacker.0.is_empty() && (!is_partial || i64::from(count) < limit) {
        unpacker.value(lua, 0)?;
        count += 1;
    }
    lua.push_number(if unpacker.0.is_empty() { -1.0 } else { (len - unpacker.0.len()) as f64 });
    lua.replace(place_of_offset);
    Ok(count + i32::from(is_partial))
}

/// The input that is left.
struct Unpacker<'a>(&'a [u8]);

impl<'a> Unpacker<'a> {
    fn take(&mut self, len: u64) -> Result<&'a [u8], Fault> {
        self.0.split_off(..len as usize).ok_or(Fault::message("Missing bytes in input."))
    }

    fn unsigned(&mut self, len: u64) -> Result<u64, Fault> {
        Ok(self.take(len)?.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }

    fn value(&mut self, lua: &mut Stack, depth: usize) -> Result<(), Fault> {
        if depth > NESTING_MAX || !lua.reserve(3) {
            return Err(Fault::message(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            ));
        }
        let marker = self.take(1)?[0];
        let (is_map, len) = match marker {
            0x80..=0x9f => (marker < 0x90, u64::from(marker & 0xf)),
            0xdc..=0xdf => (marker >= 0xde, self.unsigned(2 << (marker & 1))?),
            _ => return self.scalar(lua, marker),
        };
        // The length is only a claim, so no room is made for it.
        let table = lua.push_table(0, 0);
        for position in 1..=len {
            table_len(position as usize)?;
            if is_map {
                self.value(lua, depth + 1)?
            } else {
                lua.push_number(position as f64)
            }
            self.value(lua, depth + 1)?;
            check_key(lua.get(table + 1))?;
            lua.set_entry(table);
            lua.need_memory(0)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn scalar(&mut self, lua: &mut Stack, marker: u8) -> Result<(), Fault> {
        match marker {
            ..=0x7f | 0xe0.. => lua.push_number(marker as i8),
            0xa0..=0xbf => lua.push_string(self.take((marker & 0x1f).into())?),
            0xc0 => lua.push_nil(),
            0xc2 | 0xc3 => lua.push_boolean(marker == 0xc3),
            0xca => lua.push_number(f32::from_bits(self.unsigned(4)? as u32)),
            0xcb => lua.push_number(f64::from_bits(self.unsigned(8)?)),
            // As in Redis, an unsigned integer from 2^63 up comes out negative.
            0xcc..=0xcf => lua.push_number(self.unsigned(1 << (marker - 0xcc))? as i64 as f64),
            0xd0..=0xd3 => {
                let len = 1 << (marker - 0xd0);
                let unused = 64 - 8 * len;
                lua.push_number(((self.unsigned(len)? as i64) << unused >> unused) as f64);
            }
            0xd9..=0xdb => {
                let len = self.unsigned(1 << (marker - 0xd9))?;
                lua.push_string(self.take(len)?);
            }
            _ => return Err(Fault::message("Bad data format in input.")),
        }
        Ok(())
    }
}

fn check_key(key: Value) -> Result<(), Fault> {
    match key {
        Value::Nil => Err(Fault::Bare("table index is nil")),
        Value::Number(key) if key.is_nan() => Err(Fault::Bare("table index is NaN")),
        _ => Ok(()),
    }
}
