//! The libraries that Redis adds to Lua.

mod bit;
mod cjson;
mod cmsgpack;
mod random;
mod redis;
mod structs;

pub(crate) use random::Random;
pub(crate) use redis::add_log_and_version;

use crate::lua::{Index, Stack};
use crate::sandbox::Purpose;

pub(crate) fn open(lua: &mut Stack, globals: Index, purpose: Purpose) {
    lua.set_field(globals, "redis", |lua| redis::push_library(lua, purpose));
    lua.set_field(globals, "cjson", cjson::push_library);
    lua.set_field(globals, "cmsgpack", cmsgpack::push_library);
    lua.set_field(globals, "struct", structs::push_library);
    lua.set_field(globals, "bit", bit::push_library);
    lua.get_field(globals, "math");
    random::replace_generator(lua, lua.top());
    lua.pop();
}
