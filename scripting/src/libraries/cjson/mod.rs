//! `cjson`: JSON, and the settings that each instance of the library has.

mod decode;
mod encode;

use crate::lua::{Fault, Index, Results, Stack, Value};

/// An instance's settings are numbers at these positions of a table, its functions' upvalue. The
/// instance that all scripts share has an empty one: its settings are the run's, and end with it.
#[derive(Clone, Copy)]
enum Setting {
    SparseConvert = 1,
    SparseRatio,
    SparseSafe,
    EncodeDepth,
    DecodeDepth,
    Precision,
    KeepBuffer,
    EncodeInvalid,
    DecodeInvalid,
    /// Whether a decoded array gets a metatable by which it is encoded as one, even if it is empty.
    MarkArrays,
    /// Whether `Precision` has been set, so that whole numbers are rounded too.
    HasChosenPrecision,
}

pub(crate) type Settings = [i32; 11];

const DEFAULTS: Settings = [0, 2, 10, 1000, 1000, 14, 1, 0, 1, 0, 0];
/// The field of a metatable that marks an array.
const ARRAY_MARK: &str = "__is_cjson_array";
const SWITCH: &[&str] = &["off", "on"];

pub(super) fn push_shared_library(lua: &mut Stack) {
    push_library(lua, true);
}

fn push_library(lua: &mut Stack, is_shared: bool) {
    let library = lua.push_table(0, 13);
    let settings = lua.push_table(DEFAULTS.len(), 0);
    if !is_shared {
        for (position, default) in (1..).zip(DEFAULTS) {
            lua.push_number(default);
            lua.set_item(settings, position);
        }
    }
    add(lua, "encode", encode::encode);
    add(lua, "decode", decode::decode);
    add(lua, "encode_sparse_array", |lua| {
        at_most(lua, 3)?;
        choose(lua, 1, Setting::SparseConvert, SWITCH)?;
        set_integer(lua, 2, Setting::SparseRatio, 0, i32::MAX)?;
        set_integer(lua, 3, Setting::SparseSafe, 0, i32::MAX).map(|_| 3)
    });
    add(lua, "encode_max_depth", |lua| integer_setting(lua, Setting::EncodeDepth, i32::MAX));
    add(lua, "decode_max_depth", |lua| integer_setting(lua, Setting::DecodeDepth, i32::MAX));
    add(lua, "encode_number_precision", precision_setting);
    add(lua, "encode_keep_buffer", |lua| choice_setting(lua, Setting::KeepBuffer, SWITCH));
    add(lua, "encode_invalid_numbers", |lua| {
        choice_setting(lua, Setting::EncodeInvalid, &["off", "on", "null"])
    });
    add(lua, "decode_invalid_numbers", |lua| choice_setting(lua, Setting::DecodeInvalid, SWITCH));
    add(lua, "decode_array_with_array_mt", |lua| choice_setting(lua, Setting::MarkArrays, SWITCH));
    lua.pop();
    lua.set_function(library, "new", |lua| {
        push_library(lua, false);
        Ok(1)
    });
    lua.set_field(library, "null", Stack::push_null);
    lua.set_field(library, "_NAME", |lua| lua.push_string("cjson"));
    lua.set_field(library, "_VERSION", |lua| lua.push_string("2.1.0"));
}

/// The library and its settings are on top.
fn add(lua: &mut Stack, name: &str, function: impl Fn(&mut Stack) -> Results + Copy) {
    let settings = lua.top();
    lua.set_field(settings - 1, name, |lua| {
        lua.push_copy(settings);
        lua.push_closure(function);
    });
}

impl Setting {
    fn get(self, lua: &mut Stack) -> usize {
        let settings = lua.push_upvalue();
        let value = if lua.get_item(settings, self as i32) == Value::Nil {
            lua.run().json_settings.get().unwrap_or(DEFAULTS)[self as usize - 1] as usize
        } else {
            lua.to_integer(settings + 1) as usize
        };
        lua.truncate(settings - 1);
        value
    }

    fn set(self, lua: &mut Stack, value: i32) {
        let settings = lua.push_upvalue();
        if lua.len(settings) == 0 {
            let mut of_run = lua.run().json_settings.get().unwrap_or(DEFAULTS);
            of_run[self as usize - 1] = value;
            lua.run().json_settings.set(Some(of_run));
        } else {
            lua.push_number(value);
            lua.set_item(settings, self as i32);
        }
        lua.pop();
    }
}

fn at_most(lua: &Stack, count: Index) -> Result<(), Fault> {
    (lua.argument_count() <= count)
        .then_some(())
        .ok_or(Fault::argument(count + 1, "found too many arguments"))
}

fn exactly_one(lua: &Stack) -> Result<(), Fault> {
    (lua.argument_count() == 1).then_some(()).ok_or(Fault::argument(1, "expected 1 argument"))
}

fn precision_setting(lua: &mut Stack) -> Results {
    let count = integer_setting(lua, Setting::Precision, 14)?;
    if lua.argument(1) != Value::Nil {
        Setting::HasChosenPrecision.set(lua, 1);
    }
    Ok(count)
}

fn integer_setting(lua: &mut Stack, setting: Setting, max: i32) -> Results {
    at_most(lua, 1)?;
    set_integer(lua, 1, setting, 1, max)
}

fn choice_setting(lua: &mut Stack, setting: Setting, choices: &[&str]) -> Results {
    at_most(lua, 1)?;
    choose(lua, 1, setting, choices)
}

/// Takes the argument if it was given, and pushes the setting.
fn set_integer(lua: &mut Stack, index: Index, setting: Setting, min: i32, max: i32) -> Results {
    match lua.optional_integer(index)?.map(|value| value as i32) {
        Some(value) if (min..=max).contains(&value) => setting.set(lua, value),
        Some(_) => {
            return Err(Fault::argument(1, format!("expected integer between {min} and {max}")));
        }
        None => {}
    }
    let value = setting.get(lua);
    lua.push_number(value as f64);
    Ok(1)
}

/// Takes the argument if it was given, and pushes the setting. The first two choices are booleans.
fn choose(lua: &mut Stack, index: Index, setting: Setting, choices: &[&str]) -> Results {
    match lua.argument(index) {
        Value::Nil => {}
        Value::Boolean(value) => setting.set(lua, value.into()),
        _ => {
            let word = String::from_utf8_lossy(lua.string_argument(index)?);
            let choice = choices.iter().position(|&choice| choice == word);
            let choice =
                choice.ok_or_else(|| Fault::argument(index, format!("invalid option '{word}'")))?;
            setting.set(lua, choice as i32);
        }
    }
    match setting.get(lua) {
        choice @ (0 | 1) => lua.push_boolean(choice == 1),
        choice => lua.push_string(choices[choice]),
    }
    Ok(1)
}
