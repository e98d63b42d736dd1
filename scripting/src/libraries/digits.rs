//! Keeping the digits of whole numbers where Lua turns them into text.
//!
//! Lua prints 14 digits, but a double holds every whole number up to 2^53, which has 16. A Unix
//! time in microseconds has more than 14, for example.

use crate::lua::{Fault, Index, Stack, Value};

/// The number as an integer, if it is a whole number that is exact and that Lua would round.
#[inline]
pub(crate) fn long_whole_number(number: f64) -> Option<i64> {
    const EXACT_MAX: f64 = (1u64 << 53) as f64;
    let is_long = (1e14..=EXACT_MAX).contains(&number.abs());
    if is_long && number.fract() == 0.0 { Some(number as i64) } else { None }
}

fn is_long(value: Value) -> bool {
    matches!(value, Value::Number(number) if long_whole_number(number).is_some())
}

pub(super) fn guard_conversions(lua: &mut Stack, globals: Index) {
    lua.guard(globals, "tostring", spell_arguments);
    lua.get_field(globals, "string");
    // `%d` and the like read such a text back exactly.
    lua.guard(lua.top(), "format", spell_arguments);
    lua.get_field(globals, "table");
    lua.guard(lua.top(), "concat", spell_items);
    lua.truncate(lua.top() - 2);
}

fn spell_arguments(lua: &mut Stack) -> Result<(), Fault> {
    for index in 1..=lua.argument_count() {
        if is_long(lua.argument(index)) {
            lua.coerce_to_string(index);
        }
    }
    Ok(())
}

/// If the items that `table.concat` will join include such a number, gives it a copy of them.
fn spell_items(lua: &mut Stack) -> Result<(), Fault> {
    if lua.argument(1) != Value::Table {
        return Ok(());
    }
    if is_long(lua.argument(2)) {
        lua.coerce_to_string(2);
    }
    let first = lua.optional_integer(3)?.unwrap_or(1) as i32;
    let last = lua.optional_integer(4)?.unwrap_or_else(|| lua.len(1) as i64) as i32;
    let mut has_long = false;
    for position in first..=last {
        let item = lua.get_item(1, position);
        let is_joinable = matches!(item, Value::String(_) | Value::Number(_));
        has_long |= is_long(item);
        lua.pop();
        if !is_joinable {
            // Lua names this item in its error.
            return Ok(());
        }
    }
    if !has_long {
        return Ok(());
    }
    // Without a last position, Lua asks the copy for its length.
    let first = if lua.argument(4) == Value::Nil { first.min(1) } else { first };
    let copy = lua.push_table(0, 0);
    for position in first..=last {
        lua.get_item(1, position);
        lua.coerce_to_string(lua.top());
        lua.set_item(copy, position);
        lua.need_memory(0)?;
    }
    lua.replace(1);
    Ok(())
}
