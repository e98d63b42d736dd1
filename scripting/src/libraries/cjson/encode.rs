//! Lua values as JSON.

use super::{ARRAY_MARK, Setting, exactly_one};
use crate::NESTING_MAX;
use crate::lua::{Fault, Index, Results, Stack, Value};

struct Encoder {
    json: Vec<u8>,
    depth_max: usize,
    precision: usize,
}

pub(super) fn encode(lua: &mut Stack) -> Results {
    exactly_one(lua)?;
    let mut encoder = Encoder {
        json: Vec::with_capacity(256),
        depth_max: Setting::EncodeDepth.get(lua).min(NESTING_MAX),
        precision: Setting::Precision.get(lua),
    };
    encoder.value(lua, 1, 0)?;
    lua.push_string(encoder.json);
    Ok(1)
}

#[cold]
fn cannot_serialise(value: Value, reason: &str) -> Fault {
    Fault::message(format!("Cannot serialise {}: {reason}", value.type_name()))
}

#[cold]
fn too_deep(depth: usize) -> Fault {
    Fault::message(format!("Cannot serialise, excessive nesting ({depth})"))
}

impl Encoder {
    fn value(&mut self, lua: &mut Stack, index: Index, depth: usize) -> Result<(), Fault> {
        match lua.get(index) {
            Value::String(bytes) => self.string(lua, bytes)?,
            Value::Number(number) => self.number(lua, number)?,
            Value::Boolean(value) => {
                self.json.extend_from_slice(if value { b"true" } else { b"false" })
            }
            Value::Nil | Value::Null => self.json.extend_from_slice(b"null"),
            Value::Table if depth >= self.depth_max => return Err(too_deep(depth + 1)),
            Value::Table => self.table(lua, index, depth + 1)?,
            other => return Err(cannot_serialise(other, "type not supported")),
        }
        lua.need_memory(self.json.len())
    }

    fn table(&mut self, lua: &mut Stack, table: Index, depth: usize) -> Result<(), Fault> {
        if !lua.reserve(6) {
            return Err(too_deep(depth));
        }
        let len = match array_len(lua, table)? {
            Some(len @ 1..) => len,
            Some(_) if is_marked_as_array(lua, table) => {
                self.json.extend_from_slice(b"[]");
                return Ok(());
            }
            // Nothing else says that an empty table is an array, so it is `{}`.
            _ => return self.object(lua, table, depth),
        };
        for position in 1..=len {
            self.json.push(if position == 1 { b'[' } else { b',' });
            lua.get_item(table, position);
            self.value(lua, lua.top(), depth)?;
            lua.pop();
        }
        self.json.push(b']');
        Ok(())
    }

    fn object(&mut self, lua: &mut Stack, table: Index, depth: usize) -> Result<(), Fault> {
        self.json.push(b'{');
        let start = self.json.len();
        lua.for_each_entry(table, |lua, key, value| {
            self.json.extend((self.json.len() > start).then_some(b','));
            match lua.get(key) {
                Value::String(bytes) => self.string(lua, bytes)?,
                Value::Number(number) => {
                    self.json.push(b'"');
                    self.number(lua, number)?;
                    self.json.push(b'"');
                }
                other => {
                    return Err(cannot_serialise(other, "table key must be a number or string"));
                }
            }
            self.json.push(b':');
            self.value(lua, value, depth)
        })?;
        self.json.push(b'}');
        Ok(())
    }

    #[inline(never)]
    fn string(&mut self, lua: &Stack, mut rest: &[u8]) -> Result<(), Fault> {
        self.json.push(b'"');
        while let Some(plain) =
            rest.iter().position(|byte| matches!(byte, ..0x20 | b'"' | b'\\' | b'/' | 0x7f))
        {
            self.json.extend_from_slice(&rest[..plain]);
            let byte = rest[plain];
            match b"\"\\/\x08\x0c\n\r\t".iter().position(|&short| short == byte) {
                Some(index) => self.json.extend([b'\\', b"\"\\/bfnrt"[index]]),
                None => {
                    self.json.extend_from_slice(b"\\u00");
                    self.json.extend(
                        [byte >> 4, byte & 0xf]
                            .map(|digit| b"0123456789abcdef"[usize::from(digit)]),
                    );
                }
            }
            rest = &rest[plain + 1..];
            lua.need_memory(self.json.len())?;
        }
        self.json.extend_from_slice(rest);
        self.json.push(b'"');
        Ok(())
    }

    #[inline(never)]
    fn number(&mut self, lua: &mut Stack, number: f64) -> Result<(), Fault> {
        const EXACT_MAX: f64 = (1u64 << 53) as f64;
        let is_whole = number.abs() <= EXACT_MAX && number as i64 as f64 == number;
        let is_too_long = || number.abs() >= 10u64.pow(self.precision as u32) as f64;
        if is_whole && is_too_long() && Setting::HasChosenPrecision.get(lua) == 0 {
            self.json.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
            return Ok(());
        }
        if number.is_finite() {
            print_general(number, self.precision, &mut self.json);
            return Ok(());
        }
        self.json.extend_from_slice(match Setting::EncodeInvalid.get(lua) {
            0 => return Err(cannot_serialise(Value::Number(number), "must not be NaN or Inf")),
            1 if number.is_nan() => b"nan",
            1 if number < 0.0 => b"-inf",
            1 => b"inf",
            _ => b"null",
        });
        Ok(())
    }
}

fn is_marked_as_array(lua: &mut Stack, table: Index) -> bool {
    let Some(metatable) = lua.push_metatable(table) else { return false };
    let is_marked = lua.get_field(metatable, ARRAY_MARK) == Value::Boolean(true);
    lua.truncate(metatable - 1);
    is_marked
}

/// The greatest key, if all the keys are positions and the gaps between them are few enough.
#[inline(never)]
fn array_len(lua: &mut Stack, table: Index) -> Result<Option<i32>, Fault> {
    let (mut count, mut last) = (0, 0);
    let all_positions = lua.for_each_entry(table, |lua, key, _| match lua.get(key) {
        Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => {
            (count, last) = (count + 1, last.max(key as usize));
            Ok(())
        }
        _ => Err(()),
    });
    // A key from 2^31 up, such as a time in milliseconds, overflows Redis's count. It is treated as
    // an object's key.
    let (Ok(()), Ok(len)) = (all_positions, i32::try_from(last)) else { return Ok(None) };
    if last == count {
        return Ok(Some(len));
    }
    let ratio = Setting::SparseRatio.get(lua);
    if ratio == 0 || last <= count * ratio || last <= Setting::SparseSafe.get(lua) {
        return Ok(Some(len));
    }
    match Setting::SparseConvert.get(lua) {
        0 => Err(cannot_serialise(Value::Table, "excessively sparse array")),
        _ => Ok(None),
    }
}

/// C's `%.{precision}g`, for a finite number.
fn print_general(number: f64, precision: usize, text: &mut Vec<u8>) {
    let integer = number as i64;
    if (integer as f64).to_bits() == number.to_bits()
        && integer.unsigned_abs() < 10u64.pow(precision as u32)
    {
        return text.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
    }
    let scientific = format!("{number:.*e}", precision - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let exponent: i32 = exponent.parse().unwrap_or(0);
    let (digits, suffix) = match (-4..precision as i32).contains(&exponent) {
        true => {
            (&*format!("{number:.*}", (precision as i32 - 1 - exponent) as usize), String::new())
        }
        false => (mantissa, format!("e{exponent:+03}")),
    };
    let digits = if digits.contains('.') {
        digits.trim_end_matches('0').trim_end_matches('.')
    } else {
        digits
    };
    text.extend(digits.bytes().chain(suffix.bytes()));
}
