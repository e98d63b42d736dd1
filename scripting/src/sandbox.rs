//! What a script sees, and the guards around those of Lua's functions that could harm its host.
//!
//! Redis patches a read-only flag into Lua's tables. Here a script gets an empty proxy that reads
//! through to the real table, and the few functions that go around metatables know about proxies.

use std::ffi::{CString, c_int};

use crate::libraries;
use crate::lua::{Fault, Index, Lua, Results, Stack, Value, table_len};
use crate::run::{self, Kept};

const READ_ONLY: &str = "Attempt to modify a readonly table";
/// These reach files, or the environments and finalisers through which one script could run code
/// inside another's (CVE-2024-46981, CVE-2025-46818).
const REMOVED: [&str; 6] = ["dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy"];
/// Lua 5.1's matcher recurses, without a bound, once for each quantifier and parenthesis.
const PATTERN_DEPTH_MAX: usize = 2000;
/// Lua's limit on the values of one call.
const VALUES_MAX: i64 = 8000;

/// What an interpreter is for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Scripts,
    Functions,
}

#[doc(alias("scriptingInit", "scriptingEnableGlobalsProtection"))]
pub(crate) fn new_interpreter(purpose: Purpose) -> Lua {
    let interpreter = Lua::new();
    interpreter.with_stack(|lua| {
        let globals = lua.push_globals();
        keep_values(lua, globals);
        for name in REMOVED {
            lua.set_field(globals, name, Stack::push_nil);
        }
        guard_base(lua, globals);
        guard_libraries(lua, globals);
        libraries::open(lua, globals, purpose);
        protect_shared_tables(lua, globals);
        run::watch(lua);
        lua.collect();
    });
    interpreter
}

fn keep_values(lua: &mut Stack, globals: Index) {
    let mut keep = |push: &dyn Fn(&mut Stack)| {
        push(lua);
        lua.keep()
    };
    let kept = Kept {
        error_handler: keep(&|lua| lua.push_function(run::handle_error)),
        globals: keep(&|lua| _ = lua.push_copy(globals)),
        contents: keep(&|lua| _ = lua.push_table(0, 0)),
        next: keep(&|lua| _ = lua.get_field(globals, "next")),
        argument_names: ["KEYS", "ARGV"].map(|name| keep(&|lua| lua.push_string(name))),
    };
    lua.run().kept.get_or_init(|| kept);
}

/// Puts every table that scripts share behind a proxy (CVE-2022-24735).
fn protect_shared_tables(lua: &mut Stack, globals: Index) {
    for name in [
        "bit",
        "cjson",
        "cmsgpack",
        "coroutine",
        "math",
        "os",
        "redis",
        "string",
        "struct",
        "table",
    ] {
        lua.set_field(globals, name, |lua| {
            lua.get_field(globals, name);
            make_read_only(lua);
        });
    }
    lua.set_field(globals, "server", |lua| _ = lua.get_field(globals, "redis"));
    lua.push_string("");
    let of_strings = lua.push_metatable(lua.top()).expect("the string library is open");
    lua.get_field(globals, "string");
    hide_metatable(lua, of_strings);

    lua.push_copy(globals);
    forbid_missing_names(lua);
    let (proxy, metatable) = make_read_only_with_metatable(lua);
    lua.push_copy(proxy);
    hide_metatable(lua, metatable);
    lua.set_field(globals, "_G", |lua| lua.push_copy(proxy));
    lua.push_copy(proxy);
    lua.set_globals();
}

/// Makes `getmetatable` return, in place of `metatable`, a read-only table whose `__index` is the
/// value on top of the stack.
fn hide_metatable(lua: &mut Stack, metatable: Index) {
    let index = lua.top();
    lua.set_field(metatable, "__metatable", |lua| {
        let shown = lua.push_table(0, 1);
        lua.set_field(shown, "__index", |lua| lua.push_copy(index));
        make_read_only(lua);
    });
    lua.pop();
}

/// Makes it an error to read what the table on top does not have.
pub(crate) fn forbid_missing_names(lua: &mut Stack) {
    let (table, metatable) = (lua.top(), lua.push_table(0, 1));
    lua.set_function(metatable, "__index", |lua| {
        Err(Fault::message(match lua.text_argument(2).map(String::from_utf8_lossy) {
            Some(name) => {
                format!("Script attempted to access nonexistent global variable '{name}'")
            }
            None => "Second argument to luaProtectedTableError must be a string or number".into(),
        }))
    });
    lua.set_metatable(table);
}

/// Replaces the table on top with a proxy.
pub(crate) fn make_read_only(lua: &mut Stack) {
    let (proxy, _) = make_read_only_with_metatable(lua);
    lua.truncate(proxy);
}

/// Also pushes the proxy's metatable, and gives the indices of both.
fn make_read_only_with_metatable(lua: &mut Stack) -> (Index, Index) {
    let (table, metatable, proxy) = (lua.top(), lua.push_table(0, 3), lua.push_table(0, 0));
    lua.set_field(metatable, "__index", |lua| lua.push_copy(table));
    lua.set_function(metatable, "__newindex", |_| Err(Fault::message(READ_ONLY)));
    lua.set_field(metatable, "__metatable", |lua| lua.push_boolean(false));
    lua.push_copy(metatable);
    lua.set_metatable(proxy);

    let contents = lua.push_kept(lua.run().kept().contents);
    lua.push_copy(proxy);
    lua.push_copy(table);
    lua.set_entry(contents);
    lua.pop();
    lua.replace(table);
    (table, metatable)
}

/// If the first argument is a proxy, pushes the table behind it.
#[inline]
fn push_contents(lua: &mut Stack) -> bool {
    if lua.push_metatable(1).is_none() {
        return false;
    }
    let contents = lua.push_kept(lua.run().kept().contents);
    lua.push_copy(1);
    lua.get_entry(contents) == Value::Table
}

fn refuse_proxy(lua: &mut Stack) -> Result<(), Fault> {
    if push_contents(lua) { Err(Fault::Bare(READ_ONLY)) } else { Ok(()) }
}

fn look_behind_proxy(lua: &mut Stack) -> Result<(), Fault> {
    if push_contents(lua) {
        lua.replace(1);
    }
    Ok(())
}

fn guard_base(lua: &mut Stack, globals: Index) {
    lua.guard(globals, "rawset", refuse_proxy);
    lua.guard(globals, "setmetatable", refuse_proxy);
    lua.guard(globals, "rawget", look_behind_proxy);
    lua.guard(globals, "next", look_behind_proxy);
    lua.guard(globals, "unpack", check_unpack);
    lua.guard(globals, "collectgarbage", note_tuning);
    lua.surround(globals, "pcall", |_| Ok(()), unwrap_error);
    lua.surround(globals, "xpcall", guard_handler, |lua, count| {
        lua.recover_memory();
        Ok(count)
    });
    lua.set_field(globals, "pairs", |lua| {
        lua.get_field(globals, "next");
        lua.push_closure(pairs);
    });
    lua.set_function(globals, "loadstring", load_string);
    lua.set_function(globals, "load", load);
}

fn guard_libraries(lua: &mut Stack, globals: Index) {
    let [table, string, coroutine] = ["table", "string", "coroutine"].map(|name| {
        lua.get_field(globals, name);
        lua.top()
    });
    lua.guard(table, "insert", refuse_proxy);
    for name in ["match", "gmatch", "gfind", "gsub"] {
        lua.guard(string, name, check_pattern);
    }
    lua.guard(string, "find", |lua| match lua.argument(4) {
        Value::Nil | Value::Boolean(false) => check_pattern(lua),
        _ => Ok(()),
    });
    // A new coroutine counts its instructions from 0, so a tree of short ones would never ask the
    // host whether to stop.
    lua.guard(coroutine, "create", run::check_for_stop);
    lua.guard(coroutine, "wrap", run::check_for_stop);
}

/// Only a proxy gets the slower `next` that reads the table behind it. That `next` is the upvalue.
fn pairs(lua: &mut Stack) -> Results {
    if lua.argument(1) != Value::Table {
        return Err(lua.wrong_type(1, "table"));
    }
    if push_contents(lua) {
        lua.push_upvalue()
    } else {
        lua.push_kept(lua.run().kept().next)
    };
    lua.push_copy(1);
    lua.push_nil();
    Ok(3)
}

/// Lua's own check overflows (CVE-2025-46817).
fn check_unpack(lua: &mut Stack) -> Result<(), Fault> {
    if lua.argument(1) == Value::Table {
        let first = lua.optional_integer(2)?.unwrap_or(1) as c_int;
        let last = lua.optional_integer(3)?.unwrap_or_else(|| lua.len(1) as i64) as c_int;
        if i64::from(last) - i64::from(first) >= VALUES_MAX {
            return Err(Fault::message("too many results to unpack"));
        }
    }
    Ok(())
}

fn check_pattern(lua: &mut Stack) -> Result<(), Fault> {
    let Value::String(pattern) = lua.argument(2) else { return Ok(()) };
    let depth = || pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count();
    if pattern.len() > PATTERN_DEPTH_MAX && depth() > PATTERN_DEPTH_MAX {
        return Err(Fault::message("pattern too complex"));
    }
    Ok(())
}

fn note_tuning(lua: &mut Stack) -> Result<(), Fault> {
    if matches!(lua.argument(1), Value::String(option) if option.starts_with(b"s")) {
        lua.run().has_tuned_collector.set(true);
    }
    Ok(())
}

/// Redis's `pcall` gives the text of an error table, as scripts from before 7.0 expect.
fn unwrap_error(lua: &mut Stack, count: c_int) -> Results {
    if lua.get(1) != Value::Boolean(false) {
        return Ok(count);
    }
    lua.recover_memory();
    lua.push_boolean(false);
    if lua.get(2) != Value::Table {
        lua.push_copy(2);
    } else if !matches!(lua.get_field(2, "err"), Value::String(_) | Value::Number(_)) {
        lua.pop();
        lua.push_copy(2);
    }
    Ok(2)
}

/// Lua turns hooks off in the handler of an error that a hook raised, so nothing could stop it.
fn guard_handler(lua: &mut Stack) -> Result<(), Fault> {
    if lua.argument(2) == Value::Function {
        lua.push_copy(2);
        lua.push_closure(|lua| {
            if !lua.run().is_stopped() {
                lua.push_upvalue();
                lua.push_copy(1);
                if !lua.call(1, None) {
                    lua.push_string("error in error handling");
                }
            }
            Ok(1)
        });
        lua.replace(2);
    }
    Ok(())
}

fn load_string(lua: &mut Stack) -> Results {
    let source = lua.string_argument(1)?;
    compile(lua, source, source)
}

/// The pieces are gathered first, so that no script runs inside the parser.
fn load(lua: &mut Stack) -> Results {
    if lua.argument(1) != Value::Function {
        return Err(lua.wrong_type(1, "function"));
    }
    // They wait in a table, where they count against the limit.
    let pieces = lua.push_table(0, 0);
    let mut len = 0usize;
    for position in 1.. {
        lua.push_copy(1);
        if !lua.call(0, None) {
            return Ok(nil_and_message(lua));
        }
        lua.coerce_to_string(lua.top());
        match lua.get(lua.top()) {
            Value::Nil | Value::String([]) => break,
            Value::String(piece) => len += piece.len(),
            _ => {
                lua.push_string("reader function must return a string");
                return Ok(nil_and_message(lua));
            }
        }
        table_len(position as usize)?;
        lua.set_item(pieces, position);
        lua.need_memory(len)?;
    }
    let mut source = Vec::with_capacity(len);
    for position in 1..=lua.len(pieces) as c_int {
        if let Value::String(piece) = lua.get_item(pieces, position) {
            source.extend_from_slice(piece);
        }
        lua.pop();
    }
    compile(lua, &source, b"=(load)")
}

fn compile(lua: &mut Stack, source: &[u8], default_name: &[u8]) -> Results {
    let name = if lua.argument(2) == Value::Nil { default_name } else { lua.string_argument(2)? };
    let name = CString::new(crate::convert::before_nul(name)).unwrap_or_default();
    Ok(if lua.compile(source, &name) { 1 } else { nil_and_message(lua) })
}

/// Returns nil, and the message that is on top.
fn nil_and_message(lua: &mut Stack) -> c_int {
    lua.push_nil();
    lua.push_copy(lua.top() - 1);
    2
}
