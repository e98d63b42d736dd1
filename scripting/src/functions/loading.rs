//! Running a library's code, which sees nothing but a `redis` that can log and register functions.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::Function;
use crate::cache::compile;
use crate::convert::{describe_error, raise};
use crate::error::refuse;
use crate::flags::split_shebang;
use crate::libraries::add_log_and_version;
use crate::lua::{Index, Lua, Results, Slot, Stack, Value};
use crate::sandbox::{Purpose, forbid_missing_names, make_read_only, new_interpreter};
use crate::script::ALREADY_RUNNING;
use crate::{Host, LoadError, Script, ScriptFlags};

const BAD_NAME: &str = "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

fn valid_name(name: &[u8]) -> Option<String> {
    let is_valid =
        !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_');
    is_valid.then(|| String::from_utf8_lossy(name).into_owned())
}

/// What a library's `#!` line says, and the code after it.
pub(super) struct Metadata<'a> {
    pub(super) name: String,
    pub(super) body: &'a [u8],
}

impl<'a> Metadata<'a> {
    pub(super) fn parse(code: &'a [u8]) -> Result<Self, LoadError> {
        if !code.starts_with(b"#!") {
            return Err(refuse!("Missing library metadata"));
        }
        let invalid = || refuse!("Invalid library metadata");
        let (line, body) = split_shebang(code).ok_or_else(invalid)?;
        let words = resp::split_line(line).unwrap_or_default();
        let (engine, options) = words.split_first().ok_or_else(invalid)?;
        let mut name = None;
        for option in options {
            let parts =
                option.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name="));
            let (_, value) =
                parts.ok_or_else(|| refuse!("Invalid metadata value given: {}", option))?;
            if name.replace(value).is_some() {
                return Err(refuse!(
                    "Invalid metadata value, name argument was given multiple times"
                ));
            }
        }
        let name = name.ok_or_else(|| refuse!("Library name was not given"))?;
        let name = valid_name(name).ok_or_else(|| refuse!("{BAD_NAME}"))?;
        if !engine.eq_ignore_ascii_case(b"#!lua") {
            return Err(refuse!("Engine '{}' not found", &engine[2..]));
        }
        Ok(Self { name, body })
    }
}

/// What `redis.register_function` has been told so far, by name.
#[derive(Default)]
pub(crate) struct Registrations {
    by_name: BTreeMap<String, Registration>,
    /// Their texts are copies, which count against the memory limit too.
    text_bytes: usize,
}

struct Registration {
    callback: Slot,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
}

pub(super) struct Loader {
    pub(super) interpreter: Rc<Lua>,
    /// The table behind the globals while a library loads.
    globals: Slot,
}

impl Loader {
    pub(super) fn new() -> Self {
        let interpreter = Rc::new(new_interpreter(Purpose::Functions));
        let globals = interpreter.with_stack(|lua| {
            let globals = lua.push_table(0, 1);
            forbid_missing_names(lua);
            lua.set_field(globals, "redis", |lua| {
                let redis = lua.push_table(0, 0);
                lua.set_function(redis, "register_function", register_function);
                add_log_and_version(lua, redis);
                forbid_missing_names(lua);
                make_read_only(lua);
            });
            lua.set_field(globals, "server", |lua| _ = lua.get_field(globals, "redis"));
            lua.keep()
        });
        Self { interpreter, globals }
    }

    pub(super) fn register_functions(
        &self,
        host: &mut dyn Host,
        body: &[u8],
    ) -> Result<Vec<Function>, LoadError> {
        let chunk = compile(&self.interpreter, body, c"@user_function")
            .map_err(|message| refuse!("Error compiling function: {}", &message))?;
        let outcome = self.interpreter.start_run(host, |lua| {
            lua.run().registrations.replace(Some(Registrations::default()));
            show_globals(lua, self.globals);
            lua.push_kept(chunk);
            let error = (!lua.call(0, None)).then(|| describe_error(lua, lua.top()).0);
            show_globals(lua, lua.run().kept().globals);
            (lua.run().registrations.take().unwrap_or_default(), error)
        });
        self.interpreter.with_stack(|lua| lua.release(chunk));
        let (registrations, error) = outcome.ok_or_else(|| refuse!("{ALREADY_RUNNING}"))?;
        // The functions are made even after an error, because dropping them is what releases their
        // callbacks.
        let functions = registrations.by_name.into_iter().map(
            |(name, Registration { callback, description, flags })| Function {
                script: Script::new(&self.interpreter, callback, name, Some(flags), true),
                description,
            },
        );
        let functions: Vec<_> = functions.collect();
        match error {
            Some(text) => Err(refuse!("Error registering functions: {}", &text)),
            None if functions.is_empty() => Err(refuse!("No functions registered")),
            None => Ok(functions),
        }
    }
}

/// A function's environment is fixed when it is made, so this changes the table behind the proxy
/// instead.
fn show_globals(lua: &mut Stack, globals: Slot) {
    let proxy = lua.push_globals();
    let metatable = lua.push_metatable(proxy).expect("the globals are a proxy");
    lua.set_field(metatable, "__index", |lua| lua.push_kept(globals));
}

fn register_function(lua: &mut Stack) -> Results {
    register(lua).map_err(|message| raise(lua, message))?;
    Ok(0)
}

fn register(lua: &mut Stack) -> Result<(), &'static str> {
    let mut registrations = lua.run().registrations.borrow_mut();
    let registrations = registrations
        .as_mut()
        .ok_or("redis.register_function can only be called on FUNCTION LOAD command")?;
    let (mut description, mut flags) = (None, ScriptFlags::empty());
    let name = match lua.argument_count() {
        1 => read_named_arguments(lua, &mut description, &mut flags)?,
        2 => read_positional_arguments(lua)?,
        _ => return Err("wrong number of arguments to redis.register_function"),
    };
    let name = valid_name(&name).ok_or(BAD_NAME)?;
    if registrations.by_name.contains_key(&name) {
        return Err("Function already exists in the library");
    }
    registrations.text_bytes += name.len() + description.as_ref().map_or(0, Vec::len);
    if !lua.has_memory_for(registrations.text_bytes) {
        return Err("not enough memory");
    }
    let callback = lua.keep();
    registrations.by_name.insert(name, Registration { callback, description, flags });
    Ok(())
}

fn text_at(lua: &mut Stack, index: Index) -> Option<Vec<u8>> {
    lua.coerce_to_string(index);
    if let Value::String(text) = lua.get(index) { Some(text.to_vec()) } else { None }
}

/// Gives the name, and pushes the callback.
fn read_positional_arguments(lua: &mut Stack) -> Result<Vec<u8>, &'static str> {
    let name =
        text_at(lua, 1).ok_or("first argument to redis.register_function must be a string")?;
    if lua.argument(2) != Value::Function {
        return Err("second argument to redis.register_function must be a function");
    }
    lua.push_copy(2);
    Ok(name)
}

/// Gives the name, and pushes the callback.
fn read_named_arguments(
    lua: &mut Stack,
    description: &mut Option<Vec<u8>>,
    flags: &mut ScriptFlags,
) -> Result<Vec<u8>, &'static str> {
    if lua.argument(1) != Value::Table {
        return Err(
            "calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).",
        );
    }
    lua.push_nil();
    let (callback, mut name) = (lua.top(), None);
    lua.for_each_entry(1, |lua, key, value| {
        let key = text_at(lua, key)
            .ok_or("named argument key given to redis.register_function is not a string")?;
        match &key.to_ascii_lowercase()[..] {
            b"function_name" => {
                name = Some(text_at(lua, value).ok_or(
                    "function_name argument given to redis.register_function must be a string",
                )?)
            }
            b"description" => {
                *description = Some(text_at(lua, value).ok_or(
                    "description argument given to redis.register_function must be a string",
                )?)
            }
            b"callback" if lua.get(value) == Value::Function => {
                lua.push_copy(value);
                lua.replace(callback);
            }
            b"callback" => {
                return Err(
                    "callback argument given to redis.register_function must be a function",
                );
            }
            b"flags" => *flags = read_flags(lua, value)?,
            _ => return Err("unknown argument given to redis.register_function"),
        }
        Ok(())
    })?;
    let name = name.ok_or("redis.register_function must get a function name argument")?;
    (lua.get(callback) == Value::Function)
        .then_some(name)
        .ok_or("redis.register_function must get a callback argument")
}

fn read_flags(lua: &mut Stack, table: Index) -> Result<ScriptFlags, &'static str> {
    if lua.get(table) != Value::Table {
        return Err(
            "flags argument to redis.register_function must be a table representing function flags",
        );
    }
    let mut flags = ScriptFlags::empty();
    for position in 1.. {
        let flag = match lua.get_item(table, position) {
            Value::Nil => break,
            Value::String(word) => ScriptFlags::named(&word.to_ascii_lowercase()),
            _ => None,
        };
        flags |= flag.ok_or("unknown flag given")?;
        lua.pop();
    }
    Ok(flags)
}
