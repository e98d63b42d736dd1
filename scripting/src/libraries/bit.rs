//! `bit`: operations on numbers as signed 32-bit integers.

use crate::lua::{Fault, Index, Results, Stack};

pub(super) fn push_library(lua: &mut Stack) {
    let bit = lua.push_table(0, 12);
    lua.set_function(bit, "tobit", |lua| unary(lua, |bits| bits));
    lua.set_function(bit, "bnot", |lua| unary(lua, |bits| !bits));
    lua.set_function(bit, "bswap", |lua| unary(lua, u32::swap_bytes));
    lua.set_function(bit, "band", |lua| fold(lua, |left, right| left & right));
    lua.set_function(bit, "bor", |lua| fold(lua, |left, right| left | right));
    lua.set_function(bit, "bxor", |lua| fold(lua, |left, right| left ^ right));
    lua.set_function(bit, "lshift", |lua| shift(lua, u32::wrapping_shl));
    lua.set_function(bit, "rshift", |lua| shift(lua, u32::wrapping_shr));
    lua.set_function(bit, "arshift", |lua| {
        shift(lua, |bits, by| (bits as i32).wrapping_shr(by) as u32)
    });
    lua.set_function(bit, "rol", |lua| shift(lua, u32::rotate_left));
    lua.set_function(bit, "ror", |lua| shift(lua, u32::rotate_right));
    lua.set_function(bit, "tohex", to_hex);
}

/// Adding 2^52 + 2^51 rounds a number, and leaves it in the low bits in two's complement.
fn bits(lua: &Stack, index: Index) -> Result<u32, Fault> {
    Ok((lua.number_argument(index)? + (3u64 << 51) as f64).to_bits() as u32)
}

fn unary(lua: &mut Stack, operation: impl Fn(u32) -> u32) -> Results {
    lua.push_number(operation(bits(lua, 1)?) as i32);
    Ok(1)
}

fn fold(lua: &mut Stack, operation: impl Fn(u32, u32) -> u32) -> Results {
    let mut result = bits(lua, 1)?;
    for index in (2..=lua.argument_count()).rev() {
        result = operation(result, bits(lua, index)?);
    }
    lua.push_number(result as i32);
    Ok(1)
}

fn shift(lua: &mut Stack, operation: impl Fn(u32, u32) -> u32) -> Results {
    lua.push_number(operation(bits(lua, 1)?, bits(lua, 2)?) as i32);
    Ok(1)
}

/// A negative width asks for capitals.
fn to_hex(lua: &mut Stack) -> Results {
    let value = bits(lua, 1)?;
    let width = if lua.argument_count() < 2 { 8 } else { bits(lua, 2)? as i32 };
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    lua.push_string(&digits[8 - width.unsigned_abs().min(8) as usize..]);
    Ok(1)
}
