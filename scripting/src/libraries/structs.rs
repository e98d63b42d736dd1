//! `struct`: numbers and strings to and from the layouts of C.

use crate::convert::{before_nul, truncate};
use crate::lua::{Fault, Index, Results, Stack};

const INTEGER_BYTES_MAX: usize = 32;
/// What `!` alone aligns to.
const NATIVE_ALIGNMENT: usize = 8;

pub(super) fn push_library(lua: &mut Stack) {
    let library = lua.push_table(0, 3);
    lua.set_function(library, "pack", pack);
    lua.set_function(library, "unpack", unpack);
    lua.set_function(library, "size", size);
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Double,
    Padding,
    /// So many bytes; with a size of 0, as many as are given.
    Bytes,
    /// Bytes that end in a 0.
    Terminated,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(lua: &mut Stack<'a>) -> Result<Self, Fault> {
        let rest = before_nul(lua.string_argument(1)?);
        Ok(Self { rest, is_big_endian: cfg!(target_endian = "big"), alignment: 1 })
    }

    fn number_or(&mut self, default: usize) -> Result<usize, Fault> {
        let (digits, rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        let number = digits.iter().try_fold(0i32, |number, digit| {
            number.checked_mul(10)?.checked_add((digit - b'0').into())
        });
        let number = number.ok_or(Fault::message("integral size overflow"))?;
        Ok(if digits.is_empty() { default } else { number as usize })
    }

    /// The kind and the size of the next field.
    fn next(&mut self) -> Result<Option<(Kind, usize)>, Fault> {
        while let Some(&option) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            return Ok(Some(match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number_or(4)? {
                    size @ ..=INTEGER_BYTES_MAX => (integer, size),
                    size => {
                        return Err(Fault::message(format!(
                            "integral size {size} is larger than limit of {INTEGER_BYTES_MAX}"
                        )));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Double, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Bytes, self.number_or(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.obey(option)?;
                    continue;
                }
            }));
        }
        Ok(None)
    }

    fn obey(&mut self, option: u8) -> Result<(), Fault> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => self.alignment = self.number_or(NATIVE_ALIGNMENT)?,
            _ => {
                return Err(Fault::argument(
                    1,
                    format!("invalid format option '{}'", char::from(option)),
                ));
            }
        }
        match self.alignment.is_power_of_two() {
            true => Ok(()),
            false => {
                Err(Fault::message(format!("alignment {} is not a power of 2", self.alignment)))
            }
        }
    }

    /// Where a field starts if the last one ended at `offset`.
    fn align(&self, offset: usize, (kind, size): (Kind, usize)) -> usize {
        let unit = if kind == Kind::Bytes { 1 } else { size.clamp(1, self.alignment) };
        offset + ((unit - (offset & (unit - 1))) & (unit - 1))
    }

    fn write(&self, bits: u64, size: usize, packed: &mut Vec<u8>) {
        let start = packed.len();
        packed.extend(bits.to_le_bytes().into_iter().chain([0; INTEGER_BYTES_MAX]).take(size));
        if self.is_big_endian {
            packed[start..].reverse();
        }
    }

    /// The low 64 bits of a field.
    fn read(&self, field: &[u8]) -> u64 {
        let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.is_big_endian {
            field.iter().fold(0, append)
        } else {
            field.iter().rfold(0, append)
        }
    }
}

fn pack(lua: &mut Stack) -> Results {
    let (mut format, mut packed, mut index) = (Format::new(lua)?, Vec::new(), 1);
    // As in Redis, the first value that is missing is reported as nil.
    let missing = |lua: &Stack, index: Index, kind: &str| {
        if index > lua.argument_count() {
            Fault::argument(index, format!("{kind} expected, got nil"))
        } else {
            lua.wrong_type(index, kind)
        }
    };
    while let Some(field @ (kind, size)) = format.next()? {
        packed.resize(format.align(packed.len(), field), 0);
        index += Index::from(kind != Kind::Padding);
        let number = || lua.to_number(index).ok_or_else(|| missing(lua, index, "number"));
        match kind {
            Kind::Signed | Kind::Unsigned => {
                let bits = number().map(|number| {
                    if number < 0.0 { truncate(number) as u64 } else { number as u64 }
                })?;
                format.write(bits, size, &mut packed);
            }
            Kind::Float => format.write((number()? as f32).to_bits().into(), size, &mut packed),
            Kind::Double => format.write(number()?.to_bits(), size, &mut packed),
            Kind::Padding => packed.push(0),
            Kind::Bytes | Kind::Terminated => {
                let string =
                    lua.text_argument(index).ok_or_else(|| missing(lua, index, "string"))?;
                let part = if size == 0 { Some(string) } else { string.get(..size) };
                packed
                    .extend_from_slice(part.ok_or(Fault::argument(index + 1, "string too short"))?);
                packed.extend((kind == Kind::Terminated).then_some(0));
            }
        }
        lua.need_memory(packed.len())?;
    }
    lua.push_string(packed);
    Ok(1)
}

fn unpack(lua: &mut Stack) -> Results {
    let (mut format, data) = (Format::new(lua)?, lua.string_argument(2)?);
    let mut offset = match lua.optional_integer(3)?.unwrap_or(1) {
        0 => return Err(Fault::argument(3, "offset must be 1 or greater")),
        position => usize::try_from(position.saturating_sub(1)).unwrap_or(usize::MAX / 2),
    };
    while let Some(field @ (kind, mut size)) = format.next()? {
        offset = format.align(offset, field);
        if field == (Kind::Bytes, 0) {
            let last =
                (lua.top() > lua.argument_count()).then(|| lua.to_number(lua.top())).flatten();
            size =
                truncate(last.ok_or(Fault::message("format 'c0' needs a previous size"))?) as usize;
            lua.pop();
        }
        let rest = data.get(offset..).filter(|rest| rest.len() >= size);
        let rest = rest.ok_or(Fault::argument(2, "data string too short"))?;
        if !lua.reserve(2) {
            return Err(Fault::message("stack overflow (too many results)"));
        }
        let bits = || format.read(&rest[..size]);
        match kind {
            Kind::Signed => {
                let unused = 64 - 8 * size.clamp(1, 8);
                lua.push_number(((bits() as i64) << unused >> unused) as f64);
            }
            Kind::Unsigned => lua.push_number(bits() as f64),
            Kind::Float => lua.push_number(f32::from_bits(bits() as u32)),
            Kind::Double => lua.push_number(f64::from_bits(bits())),
            Kind::Padding => {}
            Kind::Bytes => lua.push_string(&rest[..size]),
            Kind::Terminated => {
                size = 1 + rest
                    .iter()
                    .position(|&byte| byte == 0)
                    .ok_or(Fault::message("unfinished string in data"))?;
                lua.push_string(&rest[..size - 1]);
            }
        }
        offset += size;
    }
    lua.push_number((offset + 1) as f64);
    Ok(lua.top() - lua.argument_count())
}

fn size(lua: &mut Stack) -> Results {
    let (mut format, mut total) = (Format::new(lua)?, 0);
    while let Some(field) = format.next()? {
        total = match field {
            (Kind::Terminated, _) => {
                return Err(Fault::argument(1, "option 's' has no fixed size"));
            }
            (Kind::Bytes, 0) => return Err(Fault::argument(1, "option 'c0' has no fixed size")),
            (_, size) => format.align(total, field) + size,
        };
    }
    lua.push_number(total as f64);
    Ok(1)
}
