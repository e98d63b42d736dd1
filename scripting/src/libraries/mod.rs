//! The libraries that Redis adds to Lua.

mod bit;
mod cjson;
mod cmsgpack;
mod digits;
mod random;
mod redis;
mod structs;

pub(crate) use digits::long_whole_number;
pub(crate) use random::Random;
pub(crate) use redis::add_log_and_version;

pub(crate) use self::cjson::Settings as JsonSettings;
use crate::lua::{Index, Stack};
use crate::sandbox::Purpose;

pub(crate) fn open(lua: &mut Stack, globals: Index, purpose: Purpose) {
    lua.set_field(globals, "redis", |lua| redis::push_library(lua, purpose));
    lua.set_field(globals, "cjson", cjson::push_shared_library);
    lua.set_field(globals, "cmsgpack", cmsgpack::push_library);
    lua.set_field(globals, "struct", structs::push_library);
    lua.set_field(globals, "bit", bit::push_library);
    lua.set_field(globals, "os", push_os);
    digits::guard_conversions(lua, globals);
    lua.get_field(globals, "math");
    random::replace_generator(lua, lua.top());
    lua.pop();
}

/// Of Lua's `os`, Redis 8 and Valkey offer only the clock.
fn push_os(lua: &mut Stack) {
    let os = lua.push_table(0, 1);
    lua.set_function(os, "clock", |lua| {
        let seconds = lua.host(|host| host.cpu_seconds());
        lua.push_number(seconds);
        Ok(1)
    });
}
