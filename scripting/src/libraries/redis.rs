//! `redis`, which Valkey also calls `server`: the way from a script to its host.

use resp::Protocol;

use crate::convert::{before_nul, push_error, push_reply, push_tagged, raise};
use crate::lua::{Fault, Index, Results, Stack, Value};
use crate::run::{CallBuffers, check_for_stop};
use crate::sandbox::Purpose;
use crate::{Digest, Host, LogLevel};

/// The version whose scripts run here, as text and as one byte a part.
const VERSION: (&str, i32) = ("8.8.0", 0x08_08_00);
/// The same for the scripts that were written for Valkey.
const VALKEY_VERSION: (&str, i32) = ("9.1.0", 0x09_01_00);
const LEVELS: [(&str, LogLevel); 4] = [
    ("LOG_DEBUG", LogLevel::Debug),
    ("LOG_VERBOSE", LogLevel::Verbose),
    ("LOG_NOTICE", LogLevel::Notice),
    ("LOG_WARNING", LogLevel::Warning),
];
const TO_LOG: i32 = 1;
const TO_REPLICAS: i32 = 2;
/// A command of up to so many words is put together without allocating.
const SHORT_COMMAND: usize = 16;
/// The buffer of a longer reply is not kept.
const REPLY_BYTES_KEPT: usize = 64 * 1024;

pub(super) fn push_library(lua: &mut Stack, purpose: Purpose) {
    let redis = lua.push_table(0, 32);
    // These are added first, so that no other name takes their places in the hash table.
    lua.set_function(redis, "call", |lua| call(lua, true));
    lua.set_function(redis, "pcall", |lua| call(lua, false));
    lua.set_function(redis, "acl_check_cmd", acl_check_cmd);
    lua.set_function(redis, "setresp", set_protocol);
    lua.set_function(redis, "set_repl", set_propagation);
    lua.set_function(redis, "sha1hex", sha1_hex);
    lua.set_function(redis, "error_reply", |lua| {
        reply_table(lua, |lua, text| {
            _ = push_error(lua, before_nul(text.strip_prefix(b"-").unwrap_or(text)))
        })
    });
    lua.set_function(redis, "status_reply", |lua| {
        reply_table(lua, |lua, text| push_tagged(lua, "ok", |lua| lua.push_string(text)))
    });
    let targets = [
        ("NONE", 0),
        ("AOF", TO_LOG),
        ("SLAVE", TO_REPLICAS),
        ("REPLICA", TO_REPLICAS),
        ("ALL", TO_LOG | TO_REPLICAS),
    ];
    for (name, bits) in targets {
        lua.set_field(redis, &format!("REPL_{name}"), |lua| lua.push_number(bits));
    }
    add_log_and_version(lua, redis);
    if purpose == Purpose::Scripts {
        // Effects are always what is propagated, and no debugger is ever attached.
        lua.set_function(redis, "replicate_commands", |lua| answer(lua, true));
        lua.set_function(redis, "breakpoint", |lua| answer(lua, false));
        lua.set_function(redis, "debug", |_| Ok(0));
    }
}

/// The part that a library can use while it loads.
pub(crate) fn add_log_and_version(lua: &mut Stack, redis: Index) {
    lua.set_function(redis, "log", log);
    for (number, (name, _)) in (0u8..).zip(LEVELS) {
        lua.set_field(redis, name, |lua| lua.push_number(number));
    }
    lua.set_field(redis, "REDIS_VERSION", |lua| lua.push_string(VERSION.0));
    lua.set_field(redis, "REDIS_VERSION_NUM", |lua| lua.push_number(VERSION.1));
    lua.set_field(redis, "SERVER_NAME", |lua| lua.push_string("valkey"));
    lua.set_field(redis, "VALKEY_VERSION", |lua| lua.push_string(VALKEY_VERSION.0));
    lua.set_field(redis, "VALKEY_VERSION_NUM", |lua| lua.push_number(VALKEY_VERSION.1));
}

fn answer(lua: &mut Stack, value: bool) -> Results {
    lua.push_boolean(value);
    Ok(1)
}

/// Hands `run` the arguments as a command. Its strings are Lua's own, not copies.
#[inline]
fn with_command<T>(
    lua: &Stack,
    numbers: &mut Vec<u8>,
    run: impl FnOnce(&[&[u8]]) -> T,
) -> Result<T, &'static str> {
    let (mut short, mut long) = ([&[][..]; SHORT_COMMAND], Vec::new());
    let command = match lua.argument_count() as usize {
        0 => return Err("Please specify at least one argument for this redis lib call"),
        len @ ..=SHORT_COMMAND => &mut short[..len],
        len => {
            long.resize(len, &[][..]);
            &mut long[..]
        }
    };
    numbers.clear();
    for (index, word) in (1..).zip(&mut *command) {
        match lua.argument(index) {
            Value::String(bytes) => *word = bytes,
            Value::Number(number) => print_number(lua, number, numbers),
            _ => return Err("Lua redis lib command arguments must be strings or integers"),
        }
    }
    if !numbers.is_empty() {
        let is_number = |&(index, _): &(Index, _)| matches!(lua.argument(index), Value::Number(_));
        let places = (1..).zip(&mut *command).filter(|(_, word)| word.is_empty()).filter(is_number);
        for ((_, word), text) in places.zip(numbers.split(|&byte| byte == b' ')) {
            *word = text;
        }
    }
    Ok(run(command))
}

/// Appends the number and a space. Lua's own 14 digits would lose some of a big integer's.
fn print_number(lua: &Stack, number: f64, text: &mut Vec<u8>) {
    if number.abs() <= (i64::MAX / 2) as f64 && number as i64 as f64 == number {
        text.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
    } else {
        lua.host(|host| host.print_double(number, text));
    }
    text.push(b' ');
}

#[inline]
fn call(lua: &mut Stack, raises: bool) -> Results {
    let run = lua.run();
    // A coroutine would otherwise notice only at its next check that the run has been stopped.
    if run.is_stopped() {
        check_for_stop(lua)?;
    }
    if lua.argument_count() as usize > SHORT_COMMAND {
        // A script can pass one long string as thousands of arguments, and the host copies each.
        let len_of =
            |index| if let Value::String(bytes) = lua.argument(index) { bytes.len() } else { 0 };
        let len: usize = (1..=lua.argument_count()).map(len_of).sum();
        lua.need_to_fit(len)?;
    }
    let CallBuffers { reply, numbers } = &mut *run.buffers.borrow_mut();
    reply.clear();
    reply.set_protocol(run.protocol.get());
    if let Err(message) =
        with_command(lua, numbers, |command| lua.host(|host| host.call(command, reply)))
    {
        let fault = raise(lua, message);
        return if raises { Err(fault) } else { Ok(1) };
    }
    let mut bytes = reply.contiguous();
    let is_error = bytes.starts_with(b"-");
    let pushed = push_reply(lua, &mut bytes, 0);
    if reply.capacity() > REPLY_BYTES_KEPT {
        *reply = resp::Reply::new();
    }
    pushed?;
    if is_error && raises { Err(Fault::Pushed) } else { Ok(1) }
}

fn acl_check_cmd(lua: &mut Stack) -> Results {
    let check = |host: &mut dyn Host, command: &[&[u8]]| match host.has_wrong_arity(command) {
        true => Err("Wrong number of args for redis.acl_check_cmd()"),
        false => host.is_allowed(command).ok_or("Invalid command passed to redis.acl_check_cmd()"),
    };
    let verdict =
        with_command(lua, &mut Vec::new(), |command| lua.host(|host| check(host, command)))
            .flatten();
    let is_allowed = verdict.map_err(|message| raise(lua, message))?;
    answer(lua, is_allowed)
}

/// The only argument of `redis.name`, as an integer.
fn setting(lua: &mut Stack, name: &str) -> Result<i64, Fault> {
    match lua.argument_count() {
        1 => Ok(lua.to_integer(1)),
        _ => Err(raise(lua, &format!("redis.{name}() requires one argument."))),
    }
}

fn set_protocol(lua: &mut Stack) -> Results {
    let protocol = match setting(lua, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(raise(lua, "RESP version must be 2 or 3.")),
    };
    lua.run().protocol.set(protocol);
    Ok(0)
}

fn set_propagation(lua: &mut Stack) -> Results {
    let Ok(bits @ 0..=3) = i32::try_from(setting(lua, "set_repl")?) else {
        return Err(raise(
            lua,
            "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ));
    };
    lua.host(|host| host.propagate_to(bits & TO_LOG != 0, bits & TO_REPLICAS != 0));
    Ok(0)
}

fn sha1_hex(lua: &mut Stack) -> Results {
    if lua.argument_count() != 1 {
        return Err(raise(lua, "wrong number of arguments"));
    }
    let digest = Digest::of(lua.text_argument(1).unwrap_or_default());
    lua.push_string(digest.to_string());
    Ok(1)
}

/// A mistake in the call is returned, not raised.
fn reply_table(lua: &mut Stack, push: impl FnOnce(&mut Stack, &[u8])) -> Results {
    match (lua.argument_count(), lua.argument(1)) {
        (1, Value::String(text)) => push(lua, text),
        _ => _ = push_error(lua, b"ERR wrong number or type of arguments"),
    }
    Ok(1)
}

fn log(lua: &mut Stack) -> Results {
    if lua.argument_count() < 2 {
        return Err(raise(lua, "redis.log() requires two arguments or more."));
    }
    if lua.to_number(1).is_none() {
        return Err(raise(lua, "First argument must be a number (log level)."));
    }
    let level = usize::try_from(lua.to_integer(1)).ok().and_then(|level| LEVELS.get(level));
    let &(_, level) = level.ok_or_else(|| raise(lua, "Invalid debug level."))?;
    let words: Vec<_> =
        (2..=lua.argument_count()).filter_map(|index| lua.text_argument(index)).collect();
    lua.need_memory(words.iter().map(|word| word.len()).sum())?;
    lua.host(|host| host.log(level, &words.join(&b' ')));
    Ok(0)
}
