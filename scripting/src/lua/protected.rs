//! `pcall` and `xpcall`. Lua 5.1's own push their status above the results without making room,
//! which aborts a build that has Lua's checks on, as a debug build does.

use std::ffi::c_int;

use mlua_sys as ffi;

use super::{Index, Stack};

/// Calls the function above the status at `status`, and makes the status false if that fails.
///
/// # Safety
/// `state` is running a C function, whose stack ends in the status, a function and its arguments.
unsafe fn call_above(state: *mut ffi::lua_State, status: Index, handler: Index) {
    // SAFETY: by the contract. After a failure there is one result, so there is room for another.
    unsafe {
        let arguments = ffi::lua_gettop(state) - status - 1;
        if ffi::lua_pcall(state, arguments, ffi::LUA_MULTRET, handler) != 0 {
            ffi::lua_pushboolean(state, 0);
            ffi::lua_replace(state, status);
        }
    }
}

unsafe extern "C-unwind" fn pcall(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is the caller, and left room. An error skips this frame, which owns nothing.
    unsafe {
        ffi::luaL_checkany(state, 1);
        ffi::lua_pushboolean(state, 1);
        ffi::lua_insert(state, 1);
        call_above(state, 1, 0);
        ffi::lua_gettop(state)
    }
}

unsafe extern "C-unwind" fn xpcall(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is the caller, and left room. An error skips this frame, which owns nothing.
    unsafe {
        ffi::luaL_checkany(state, 2);
        ffi::lua_settop(state, 2);
        ffi::lua_pushboolean(state, 1);
        ffi::lua_pushvalue(state, 1);
        call_above(state, 3, 2);
        ffi::lua_gettop(state) - 2
    }
}

impl Stack<'_> {
    pub(super) fn replace_protected_calls(&mut self) {
        let globals = self.push_globals();
        for (name, function) in [("pcall", pcall as ffi::lua_CFunction), ("xpcall", xpcall)] {
            self.set_field(globals, name, |stack| stack.push_c_function(function, 0));
        }
        self.pop();
    }
}
