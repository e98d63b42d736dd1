//! A compiled script or function, and running it.

use std::fmt;
use std::rc::Rc;

use resp::Reply;

use crate::convert::{ReplyWriter, describe_error, write_error};
use crate::lua::{Lua, Slot, Stack, table_len};
use crate::run::push_error_handler;
use crate::{Host, ScriptFlags};

pub(crate) const ALREADY_RUNNING: &str = "A script cannot be run from inside another";

/// Code that is ready to run. A clone is cheap, and stays good after its cache is flushed.
#[derive(Clone)]
pub struct Script(Rc<Compiled>);

struct Compiled {
    interpreter: Rc<Lua>,
    function: Slot,
    name: String,
    flags: Option<ScriptFlags>,
    is_function: bool,
}

impl Drop for Compiled {
    fn drop(&mut self) {
        self.interpreter.with_stack(|lua| {
            lua.release(self.function);
            lua.expect_garbage();
        });
    }
}

impl fmt::Debug for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Script").field(&self.name()).finish()
    }
}

impl Script {
    /// What one takes, with the counts of its `Rc`, apart from its name and its code.
    pub(crate) const BYTES: usize = 3 * size_of::<usize>() + size_of::<Compiled>();

    pub(crate) fn new(
        interpreter: &Rc<Lua>,
        function: Slot,
        name: String,
        flags: Option<ScriptFlags>,
        is_function: bool,
    ) -> Self {
        Self(Rc::new(Compiled {
            interpreter: interpreter.clone(),
            function,
            name,
            flags,
            is_function,
        }))
    }

    /// A script's SHA-1, or a function's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// What it declares; `None` for a script without a `#!` line, of which nothing is known.
    #[inline]
    pub fn flags(&self) -> Option<ScriptFlags> {
        self.0.flags
    }

    /// Whether it belongs to a library.
    #[inline]
    pub fn is_function(&self) -> bool {
        self.0.is_function
    }

    /// Runs it, and writes one reply: what it returned, or its error. While it runs, every other
    /// script of the same cache, or function of the same libraries, is refused.
    ///
    /// # Panics
    /// If the host does. The interpreter then counts as running for good, until a flush replaces
    /// it.
    pub fn run(
        &self,
        host: &mut dyn Host,
        keys: &[impl AsRef<[u8]>],
        arguments: &[impl AsRef<[u8]>],
        reply: &mut Reply,
    ) {
        if table_len(keys.len().max(arguments.len())).is_err() {
            return refuse_to_run(host, "Too many keys or arguments for a script", reply);
        }
        let outcome = self.0.interpreter.start_run(host, |lua| {
            assert!(lua.reserve(8), "nothing else is running");
            let handler = push_error_handler(lua);
            lua.push_kept(self.0.function);
            let passed = if self.is_function() {
                push_strings(lua, keys);
                push_strings(lua, arguments);
                2
            } else {
                set_keys_and_argv(lua, keys, arguments);
                0
            };
            if lua.call(passed, Some(handler)) {
                self.write_result(lua, reply)
            } else {
                self.write_failure(lua, reply)
            }
        });
        if outcome.is_none() {
            refuse_to_run(host, ALREADY_RUNNING, reply);
        }
    }

    #[inline]
    fn write_result(&self, lua: &mut Stack, reply: &mut Reply) {
        let mark = reply.mark();
        if ReplyWriter::new(reply).write(lua, lua.top(), 0).is_err() {
            reply.truncate(mark);
            self.write_lack_of_memory(lua, reply);
        }
    }

    #[cold]
    fn write_failure(&self, lua: &mut Stack, reply: &mut Reply) {
        let (mut text, is_new) = describe_error(lua, lua.top());
        // Lua calls no handler when memory runs out.
        match lua.run().error_place.take() {
            Some(place) => text.extend(format!(" script: {}, on {place}.", self.name()).bytes()),
            None if text == b"ERR not enough memory" => {
                return self.write_lack_of_memory(lua, reply);
            }
            None => {}
        }
        write_error(lua, reply, &text, is_new);
    }

    #[cold]
    fn write_lack_of_memory(&self, lua: &Stack, reply: &mut Reply) {
        let text = format!("ERR Error running script {}, not enough memory", self.name());
        write_error(lua, reply, text.as_bytes(), true);
    }
}

#[cold]
fn refuse_to_run(host: &mut dyn Host, reason: &str, reply: &mut Reply) {
    let text = format!("ERR {reason}");
    host.note_error(text.as_bytes(), true);
    reply.error(text);
}

#[inline]
fn push_strings(lua: &mut Stack, strings: &[impl AsRef<[u8]>]) {
    let table = lua.push_table(strings.len(), 0);
    for (position, string) in (1..).zip(strings) {
        lua.push_string(string);
        lua.set_item(table, position);
    }
}

#[inline]
fn set_keys_and_argv(lua: &mut Stack, keys: &[impl AsRef<[u8]>], arguments: &[impl AsRef<[u8]>]) {
    let kept = lua.run().kept();
    let globals = lua.push_kept(kept.globals);
    lua.push_kept(kept.argument_names[0]);
    push_strings(lua, keys);
    lua.set_entry(globals);
    lua.push_kept(kept.argument_names[1]);
    push_strings(lua, arguments);
    lua.set_entry(globals);
    lua.pop();
}

/// Lets go of the last run's `KEYS` and `ARGV`, which can be big.
pub(crate) fn forget_arguments(lua: &mut Stack) {
    let kept = lua.run().kept();
    let globals = lua.push_kept(kept.globals);
    for name in kept.argument_names {
        lua.push_kept(name);
        lua.push_nil();
        lua.set_entry(globals);
    }
    lua.pop();
}
