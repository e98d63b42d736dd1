//! `cmsgpack`: MessagePack, without its binary and extension types.
//!
//! `rmp` writes and reads the bytes. This file maps them to Lua values as Redis does.

use rmp::Marker;
use rmp::decode::{self, Bytes};
use rmp::encode::{self, ByteBuf};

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
    let mut packer = Packer(ByteBuf::new());
    for index in 1..=lua.argument_count() {
        packer.value(lua, index, 0)?;
    }
    lua.push_string(packer.0.as_slice());
    Ok(1)
}

/// The output so far. Writing to it cannot fail, which is why `let Ok(..)` needs no `else` here.
struct Packer(ByteBuf);

impl Packer {
    /// A number gets the shortest form that keeps its value.
    fn number(&mut self, number: f64) {
        let integer = truncate(number);
        if integer as f64 == number {
            let Ok(_) = encode::write_sint(&mut self.0, integer);
        } else if f64::from(number as f32) == number {
            let Ok(()) = encode::write_f32(&mut self.0, number as f32);
        } else {
            let Ok(()) = encode::write_f64(&mut self.0, number);
        }
    }

    fn value(&mut self, lua: &mut Stack, index: Index, depth: usize) -> Result<(), Fault> {
        match lua.get(index) {
            Value::String(bytes) => {
                let Ok(len) = u32::try_from(bytes.len()) else {
                    return Err(Fault::message("string too long for MessagePack"));
                };
                let Ok(_) = encode::write_str_len(&mut self.0, len);
                self.0.as_mut_vec().extend_from_slice(bytes);
            }
            Value::Number(number) => self.number(number),
            Value::Boolean(value) => {
                let Ok(()) = encode::write_bool(&mut self.0, value);
            }
            Value::Table if depth < PACKED_DEPTH_MAX => self.table(lua, index, depth + 1)?,
            _ => {
                let Ok(()) = encode::write_nil(&mut self.0);
            }
        }
        lua.need_memory(self.0.as_slice().len())
    }

    /// A table whose keys are 1 to n is an array, the empty one included.
    fn table(&mut self, lua: &mut Stack, table: Index, depth: usize) -> Result<(), Fault> {
        let (mut len, mut last) = (0u32, 0.0);
        lua.for_each_entry(table, |lua, key, _| {
            len += 1;
            last = match lua.get(key) {
                Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => key.max(last),
                _ => f64::INFINITY,
            };
            Ok::<_, Fault>(())
        })?;
        if last != f64::from(len) {
            let Ok(_) = encode::write_map_len(&mut self.0, len);
            return lua.for_each_entry(table, |lua, key, value| {
                self.value(lua, key, depth)?;
                self.value(lua, value, depth)
            });
        }
        let Ok(_) = encode::write_array_len(&mut self.0, len);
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

fn missing_bytes() -> Fault {
    Fault::message("Missing bytes in input.")
}

/// The input that is left.
struct Unpacker<'a>(&'a [u8]);

impl<'a> Unpacker<'a> {
    /// Runs one of `rmp`'s readers. It was chosen by the marker, so it can only fail for lack of input.
    fn read<T, E>(&mut self, read: fn(&mut Bytes<'a>) -> Result<T, E>) -> Result<T, Fault> {
        let mut input = Bytes::new(self.0);
        let value = read(&mut input).map_err(|_| missing_bytes())?;
        self.0 = input.remaining_slice();
        Ok(value)
    }

    fn value(&mut self, lua: &mut Stack, depth: usize) -> Result<(), Fault> {
        if depth > NESTING_MAX || !lua.reserve(3) {
            return Err(Fault::message(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            ));
        }
        let marker = Marker::from_u8(*self.0.first().ok_or_else(missing_bytes)?);
        let is_map = match marker {
            Marker::FixMap(_) | Marker::Map16 | Marker::Map32 => true,
            Marker::FixArray(_) | Marker::Array16 | Marker::Array32 => false,
            _ => return self.scalar(lua, marker),
        };
        let len = self.read(if is_map { decode::read_map_len } else { decode::read_array_len })?;
        // The length is only a claim, so no room is made for it.
        let table = lua.push_table(0, 0);
        for position in 1..=len {
            table_len(position as usize)?;
            if is_map {
                self.value(lua, depth + 1)?
            } else {
                lua.push_number(position)
            }
            self.value(lua, depth + 1)?;
            check_key(lua.get(table + 1))?;
            lua.set_entry(table);
            lua.need_memory(0)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn scalar(&mut self, lua: &mut Stack, marker: Marker) -> Result<(), Fault> {
        match marker {
            Marker::Null => {
                self.read(decode::read_nil)?;
                lua.push_nil();
            }
            Marker::True | Marker::False => lua.push_boolean(self.read(decode::read_bool)?),
            Marker::F32 => lua.push_number(self.read(decode::read_f32)?),
            Marker::F64 => lua.push_number(self.read(decode::read_f64)?),
            // As in Redis, an unsigned integer from 2^63 up comes out negative.
            Marker::U64 => lua.push_number(self.read(decode::read_u64)? as i64 as f64),
            Marker::FixPos(_)
            | Marker::U8
            | Marker::U16
            | Marker::U32
            | Marker::FixNeg(_)
            | Marker::I8
            | Marker::I16
            | Marker::I32
            | Marker::I64 => {
                lua.push_number(self.read(decode::read_int::<i64, _>)? as f64);
            }
            Marker::FixStr(_) | Marker::Str8 | Marker::Str16 | Marker::Str32 => {
                let len = self.read(decode::read_str_len)?;
                lua.push_string(self.0.split_off(..len as usize).ok_or_else(missing_bytes)?);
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
