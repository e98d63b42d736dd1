//! Lua's stack, with each index, type and height checked, so that a mistake is a panic.

use std::ffi::{CStr, c_int};
use std::{mem, ptr, slice};

use mlua_sys as ffi;

use super::state::Shared;
use super::{Fault, Slot};
use crate::libraries::long_whole_number;

/// A place on the stack, from 1 at the bottom.
pub(crate) type Index = c_int;

/// A longer source could overflow the counters of Lua's lexer (CVE-2025-46819).
const SOURCE_BYTES_MAX: usize = 128 << 20;

/// `len`, if a table can take that many entries whatever their keys.
#[inline]
pub(crate) fn table_len(len: usize) -> Result<usize, Fault> {
    if len <= 1 << 26 { Ok(len) } else { Err(Fault::Bare("table overflow")) }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Value<'a> {
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    Function,
    Thread,
    /// `cjson.null`, the only userdata.
    Null,
}

impl Value<'_> {
    pub(crate) fn type_name(self) -> &'static str {
        match self {
            Self::Nil => "nil",
            Self::Boolean(_) => "boolean",
            Self::Number(_) => "number",
            Self::String(_) => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
            Self::Null => "userdata",
        }
    }
}

/// The stack of one call. Its arguments stay where they are, so their strings live for `'a`.
pub(crate) struct Stack<'a> {
    pub(super) state: *mut ffi::lua_State,
    pub(super) shared: &'a Shared,
    floor: Index,
    top: Index,
    /// How high `top` may go.
    room: Index,
    /// The stack belongs to one of our functions, and not to a hook or to code outside any call.
    pub(super) is_of_function: bool,
}

impl<'a> Stack<'a> {
    /// # Safety
    /// `state` is a thread of `shared`'s interpreter, with `free` places. For `'a` it is not running
    /// Lua code, its heap does not refuse, and nothing else takes away what is on it.
    #[inline]
    pub(super) unsafe fn new(state: *mut ffi::lua_State, shared: &'a Shared, free: c_int) -> Self {
        // SAFETY: by the contract.
        let top = unsafe { ffi::lua_gettop(state) };
        Self { state, shared, floor: top, top, room: top + free, is_of_function: false }
    }

    #[inline]
    pub(crate) fn argument_count(&self) -> Index {
        self.floor
    }

    #[inline]
    pub(crate) fn top(&self) -> Index {
        self.top
    }

    /// Makes room for `count` more values, unless the call would have more than Lua's 8,000. Code
    /// whose use of the stack depends on its input must ask.
    #[inline]
    #[must_use]
    pub(crate) fn reserve(&mut self, count: c_int) -> bool {
        // SAFETY: the heap does not refuse, so growing does not raise.
        let has_room =
            self.top + count <= self.room || unsafe { ffi::lua_checkstack(self.state, count) } != 0;
        if has_room {
            self.room = self.room.max(self.top + count);
        }
        has_room
    }

    /// Accounts for a value that is about to be pushed, and gives its index.
    #[inline]
    pub(super) fn grow(&mut self) -> Index {
        assert!(self.reserve(1), "the Lua stack is full");
        self.top += 1;
        self.top
    }

    /// Accounts for values that are about to be popped.
    #[inline]
    pub(super) fn shrink(&mut self, count: c_int) {
        assert!((0..=self.top - self.floor).contains(&count), "arguments are never popped");
        self.top -= count;
    }

    #[inline]
    fn type_of(&self, index: Index) -> c_int {
        if (1..=self.top).contains(&index) {
            // SAFETY: the index is on the stack.
            unsafe { ffi::lua_type(self.state, index) }
        } else {
            ffi::LUA_TNIL
        }
    }

    #[inline]
    fn expect_table(&self, index: Index) {
        assert!(self.type_of(index) == ffi::LUA_TTABLE, "not a table");
    }

    /// The value at `index`; nil above the top.
    #[inline]
    pub(crate) fn get(&self, index: Index) -> Value<'_> {
        // SAFETY: the value is on the stack and is read as its own type. A string does not move, and
        // lives while it is there; to take it off needs `&mut self`.
        unsafe {
            match self.type_of(index) {
                ffi::LUA_TSTRING => {
                    let mut len = 0;
                    let bytes = ffi::lua_tolstring(self.state, index, &mut len);
                    Value::String(slice::from_raw_parts(bytes.cast(), len))
                }
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(self.state, index)),
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(self.state, index) != 0),
                ffi::LUA_TNIL => Value::Nil,
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TTHREAD => Value::Thread,
                _ => Value::Null,
            }
        }
    }

    /// An argument; nil if it was not given.
    #[inline]
    pub(crate) fn argument(&self, index: Index) -> Value<'a> {
        let value = if index <= self.floor { self.get(index) } else { Value::Nil };
        // SAFETY: `shrink`, `replace` and `get_entry` refuse to take a string argument off the stack,
        // which keeps it from the collector for `'a`.
        unsafe { mem::transmute::<Value<'_>, Value<'a>>(value) }
    }

    /// A number, or a string that Lua reads as one.
    #[inline]
    pub(crate) fn to_number(&self, index: Index) -> Option<f64> {
        match self.get(index) {
            Value::Number(number) => Some(number),
            // SAFETY: the value is on the stack, and is not changed.
            Value::String(_) => unsafe {
                (ffi::lua_isnumber(self.state, index) != 0)
                    .then(|| ffi::lua_tonumber(self.state, index))
            },
            _ => None,
        }
    }

    /// A number converted to an integer as Lua's own functions do it, or 0 for anything else. A
    /// guard must see exactly the number that the guarded function will, even where the conversion
    /// overflows.
    #[inline]
    pub(crate) fn to_integer(&self, index: Index) -> i64 {
        // SAFETY: the value is on the stack, and is not changed.
        self.to_number(index).map_or(0, |_| unsafe { ffi::lua_tointeger_(self.state, index) } as _)
    }

    /// Turns a number at `index` into its text, in place, as Lua does where it wants a string. But a
    /// whole number keeps all its digits.
    pub(crate) fn coerce_to_string(&mut self, index: Index) {
        let Value::Number(number) = self.get(index) else { return };
        if let Some(integer) = long_whole_number(number)
            && self.reserve(1)
        {
            self.push_string(itoa::Buffer::new().format(integer));
            return self.replace(index);
        }
        // SAFETY: the value is on the stack, and nothing borrows from a number.
        unsafe { ffi::lua_tolstring(self.state, index, ptr::null_mut()) };
    }

    #[inline]
    pub(crate) fn truncate(&mut self, top: Index) {
        if top != self.top {
            self.shrink(self.top - top);
            // SAFETY: `shrink` checked that this is not higher than before.
            unsafe { ffi::lua_settop(self.state, top) }
        }
    }

    #[inline]
    pub(crate) fn pop(&mut self) {
        self.truncate(self.top - 1);
    }

    /// Pops a value into `index`, which is no string argument.
    pub(crate) fn replace(&mut self, index: Index) {
        self.shrink(1);
        assert!((1..=self.top).contains(&index));
        assert!(index > self.floor || self.type_of(index) != ffi::LUA_TSTRING);
        // SAFETY: both places are on the stack, and nothing borrows what is overwritten.
        unsafe { ffi::lua_replace(self.state, index) }
    }

    #[inline]
    pub(crate) fn push_nil(&mut self) {
        self.grow();
        // SAFETY: `grow` made room.
        unsafe { ffi::lua_pushnil(self.state) }
    }

    pub(crate) fn push_null(&mut self) {
        self.grow();
        // SAFETY: `grow` made room.
        unsafe { ffi::lua_pushlightuserdata(self.state, ptr::null_mut()) }
    }

    #[inline]
    pub(crate) fn push_boolean(&mut self, value: bool) {
        self.grow();
        // SAFETY: `grow` made room.
        unsafe { ffi::lua_pushboolean(self.state, value.into()) }
    }

    #[inline]
    pub(crate) fn push_number(&mut self, number: impl Into<f64>) {
        self.grow();
        // SAFETY: `grow` made room.
        unsafe { ffi::lua_pushnumber(self.state, number.into()) }
    }

    #[inline]
    pub(crate) fn push_string(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.grow();
        // SAFETY: `grow` made room, and Lua copies the bytes.
        unsafe { ffi::lua_pushlstring_(self.state, bytes.as_ptr().cast(), bytes.len()) }
    }

    /// Pushes a new table with room for so many items and fields, and gives its index.
    #[inline]
    pub(crate) fn push_table(&mut self, items: usize, fields: usize) -> Index {
        // Lua raises on a table that is too big, but not on one of this size.
        let (items, fields) = (items.min(1 << 20) as c_int, fields.min(1 << 20) as c_int);
        let index = self.grow();
        // SAFETY: `grow` made room.
        unsafe { ffi::lua_createtable(self.state, items, fields) };
        index
    }

    #[inline]
    pub(crate) fn push_copy(&mut self, index: Index) -> Index {
        assert!((1..=self.top).contains(&index));
        self.push_at(index)
    }

    /// Pushes the environment that new chunks get.
    pub(crate) fn push_globals(&mut self) -> Index {
        self.push_at(ffi::LUA_GLOBALSINDEX)
    }

    /// Pushes the value that the running function was made with, or nil.
    pub(crate) fn push_upvalue(&mut self) -> Index {
        assert!(self.is_of_function, "Lua takes whatever is running for a C function");
        self.push_at(ffi::lua_upvalueindex(1))
    }

    #[inline]
    fn push_at(&mut self, index: c_int) -> Index {
        let copy = self.grow();
        // SAFETY: `grow` made room, and each caller passes a valid index.
        unsafe { ffi::lua_pushvalue(self.state, index) };
        copy
    }

    /// Pops a table, to be the environment of new chunks.
    pub(crate) fn set_globals(&mut self) {
        self.expect_table(self.top);
        self.shrink(1);
        // SAFETY: it is a table.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) }
    }

    /// Pops a value into the registry.
    pub(crate) fn keep(&mut self) -> Slot {
        assert!(self.reserve(2));
        self.shrink(1);
        // SAFETY: there is a value, and room to work in.
        Slot(unsafe { ffi::luaL_ref(self.state, ffi::LUA_REGISTRYINDEX) })
    }

    /// Lets go of a kept value. With no room to work in, it stays until the interpreter closes.
    pub(crate) fn release(&mut self, slot: Slot) {
        if self.reserve(2) {
            // SAFETY: there is room to work in.
            unsafe { ffi::luaL_unref(self.state, ffi::LUA_REGISTRYINDEX, slot.0) }
        }
    }

    #[inline]
    pub(crate) fn push_kept(&mut self, slot: Slot) -> Index {
        let index = self.grow();
        // SAFETY: `grow` made room, and the registry is a table.
        unsafe { ffi::lua_rawgeti_(self.state, ffi::LUA_REGISTRYINDEX, slot.0) };
        index
    }

    /// What `#table` gives.
    pub(crate) fn len(&self, table: Index) -> usize {
        self.expect_table(table);
        // SAFETY: it is a table.
        unsafe { ffi::lua_objlen(self.state, table) }
    }

    /// Pushes `table[position]`.
    #[inline]
    pub(crate) fn get_item(&mut self, table: Index, position: c_int) -> Value<'_> {
        self.expect_table(table);
        self.grow();
        // SAFETY: it is a table, and `grow` made room.
        unsafe { ffi::lua_rawgeti_(self.state, table, position) };
        self.get(self.top)
    }

    /// Pops a value into `table[position]`.
    #[inline]
    pub(crate) fn set_item(&mut self, table: Index, position: c_int) {
        self.expect_table(table);
        self.shrink(1);
        // SAFETY: it is a table, and there is a value.
        unsafe { ffi::lua_rawseti_(self.state, table, position) }
    }

    /// Replaces the key on top with its value in `table`.
    #[inline]
    pub(crate) fn get_entry(&mut self, table: Index) -> Value<'_> {
        self.expect_table(table);
        assert!(self.top > self.floor);
        // SAFETY: it is a table, and the key is no argument.
        unsafe { ffi::lua_rawget_(self.state, table) };
        self.get(self.top)
    }

    /// Pops a key, and the value above it, into `table`. A key that is nil or NaN is dropped.
    #[inline]
    pub(crate) fn set_entry(&mut self, table: Index) {
        self.expect_table(table);
        let key = self.top - 1;
        match self.type_of(key) {
            ffi::LUA_TNIL => self.truncate(key - 1),
            ffi::LUA_TNUMBER if self.to_number(key).is_some_and(f64::is_nan) => {
                self.truncate(key - 1)
            }
            _ => {
                self.shrink(2);
                // SAFETY: it is a table, and there are a valid key and a value.
                unsafe { ffi::lua_rawset(self.state, table) }
            }
        }
    }

    /// Pushes `table.name`.
    #[inline]
    pub(crate) fn get_field(&mut self, table: Index, name: &str) -> Value<'_> {
        self.push_string(name);
        self.get_entry(table)
    }

    /// Sets `table.name` to what `push` pushes.
    #[inline]
    pub(crate) fn set_field<T>(
        &mut self,
        table: Index,
        name: &str,
        push: impl FnOnce(&mut Self) -> T,
    ) {
        self.push_string(name);
        push(self);
        self.set_entry(table);
    }

    /// Calls `visit` with the indices of each key and value, until it fails. It needs three free
    /// places, and `visit` must neither add to the table nor touch the places below its key.
    #[inline]
    pub(crate) fn for_each_entry<E>(
        &mut self,
        table: Index,
        mut visit: impl FnMut(&mut Self, Index, Index) -> Result<(), E>,
    ) -> Result<(), E> {
        self.push_nil();
        let cursor = self.top;
        loop {
            self.expect_table(table);
            assert!(self.reserve(1));
            // SAFETY: it is a table, there is room, and the key is the last one that `lua_next` gave:
            // `visit` is given a copy of it, and adds nothing to the table.
            if unsafe { ffi::lua_next(self.state, table) } == 0 {
                self.top -= 1;
                return Ok(());
            }
            self.top += 1;
            let key = self.push_copy(cursor);
            let outcome = visit(self, key, cursor + 1);
            self.truncate(cursor - Index::from(outcome.is_err()));
            outcome?;
        }
    }

    /// Pushes the value's metatable, if it has one.
    #[inline]
    pub(crate) fn push_metatable(&mut self, index: Index) -> Option<Index> {
        assert!(self.reserve(1));
        // SAFETY: the value is on the stack, and there is room.
        let has_one = (1..=self.top).contains(&index)
            && unsafe { ffi::lua_getmetatable(self.state, index) } != 0;
        has_one.then(|| self.grow())
    }

    /// Pops a table, to be the metatable of `table`.
    pub(crate) fn set_metatable(&mut self, table: Index) {
        self.expect_table(table);
        self.expect_table(self.top);
        self.shrink(1);
        // SAFETY: both are tables.
        unsafe { ffi::lua_setmetatable(self.state, table) };
    }

    /// Pushes the function that `source` compiles to, or else a message. Bytecode is never loaded.
    #[must_use]
    pub(crate) fn compile(&mut self, source: &[u8], name: &CStr) -> bool {
        if source.len() > SOURCE_BYTES_MAX {
            self.push_string("source code is too long");
            return false;
        }
        // Lua tells bytecode by its first byte. Behind a space it is a syntax error (CVE-2015-4335).
        if source.starts_with(b"\x1b") {
            return self.compile(&[b" ", source].concat(), name);
        }
        // The parser does not protect the name from the garbage collector (CVE-2025-49844). Equal
        // strings are one object in Lua, so keeping this copy on the stack protects it.
        self.push_string(name.to_bytes());
        self.grow();
        self.shared.heap.may_refuse.set(true);
        // SAFETY: this is a protected call, and `grow` made room for its one result.
        let status = unsafe {
            ffi::luaL_loadbuffer(self.state, source.as_ptr().cast(), source.len(), name.as_ptr())
        };
        self.shared.heap.may_refuse.set(false);
        self.replace(self.top - 1);
        status == 0
    }

    /// Pops a function and its arguments, calls it, and pushes its first result or else its error,
    /// which passes through `handler` first.
    #[inline]
    #[must_use]
    pub(crate) fn call(&mut self, arguments: c_int, handler: Option<Index>) -> bool {
        self.shrink(arguments + 1);
        assert!(arguments >= 0 && handler.is_none_or(|handler| (1..=self.top).contains(&handler)));
        self.top += 1;
        self.shared.heap.may_refuse.set(true);
        // SAFETY: this is a protected call. The values are there, and the result takes their place.
        let status = unsafe { ffi::lua_pcall(self.state, arguments, 1, handler.unwrap_or(0)) };
        self.shared.heap.may_refuse.set(false);
        status == 0
    }
}
