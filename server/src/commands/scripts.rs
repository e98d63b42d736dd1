//! `EVAL`, its relatives, and the cache of scripts.

use scripting::{Digest, LoadError};

use super::databases::flushes_in_background;
use super::prelude::*;
use crate::clients::ClientFlags;
use crate::scripts::NO_DEBUGGER;
use crate::serving::{Invocation, run_script};

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("eval", -3, eval)
        .flags(flags!(NOSCRIPT | SKIP_MONITOR | MAY_REPLICATE | NO_MANDATORY_KEYS | STALE))
        .acl(categories!(SCRIPTING))
        .keys(&[KeySpec::at(2, access!(RW | ACCESS | UPDATE)).counted()])
        .flags(flags!(RUNS_SCRIPT_TEXT))
        .docs("2.6.0", "script numkeys:int [key...] [arg...]",
              "Runs a Lua script, and keeps it in the cache."),
    Row::new("eval_ro", -3, eval)
        .flags(flags!(NOSCRIPT | SKIP_MONITOR | NO_MANDATORY_KEYS | STALE | READONLY))
        .acl(categories!(SCRIPTING)).keys(&[KeySpec::at(2, access!(RO | ACCESS)).counted()])
        .flags(flags!(RUNS_SCRIPT_TEXT))
        .docs("7.0.0", "script numkeys:int [key...] [arg...]",
              "Runs a Lua script that may only read."),
    Row::new("evalsha", -3, evalsha)
        .flags(flags!(NOSCRIPT | SKIP_MONITOR | MAY_REPLICATE | NO_MANDATORY_KEYS | STALE))
        .acl(categories!(SCRIPTING))
        .keys(&[KeySpec::at(2, access!(RW | ACCESS | UPDATE)).counted()])
        .flags(flags!(RUNS_CACHED_SCRIPT))
        .docs("2.6.0", "sha1 numkeys:int [key...] [arg...]",
              "Runs the cached script with this SHA-1."),
    Row::new("evalsha_ro", -3, evalsha)
        .flags(flags!(NOSCRIPT | SKIP_MONITOR | NO_MANDATORY_KEYS | STALE | READONLY))
        .acl(categories!(SCRIPTING)).keys(&[KeySpec::at(2, access!(RO | ACCESS)).counted()])
        .flags(flags!(RUNS_CACHED_SCRIPT))
        .docs("7.0.0", "sha1 numkeys:int [key...] [arg...]",
              "Runs the cached script with this SHA-1, which may only read."),
    Row::container("script", SCRIPT).docs("2.6.0", "", "Manages the cache of Lua scripts."),
];

#[rustfmt::skip]
const SCRIPT: &[Row] = &[
    Row::new("script|debug", 3, script_debug)
        .flags(flags!(NOSCRIPT)).acl(categories!(SCRIPTING))
        .docs("3.2.0", "<YES|SYNC|NO>", "Says that there is no Lua debugger."),
    Row::new("script|exists", -3, script_exists)
        .flags(flags!(NOSCRIPT)).acl(categories!(SCRIPTING))
        .tips("request_policy:all_shards response_policy:agg_logical_and")
        .docs("2.6.0", "sha1...", "Tells which of these scripts are in the cache."),
    Row::new("script|flush", -2, script_flush)
        .flags(flags!(NOSCRIPT)).acl(categories!(SCRIPTING))
        .tips("request_policy:all_nodes response_policy:all_succeeded")
        .docs("2.6.0", "[ASYNC|SYNC]", "Empties the cache, and starts a new interpreter."),
    Row::new("script|kill", 2, script_kill)
        .flags(flags!(NOSCRIPT | ALLOW_BUSY)).acl(categories!(SCRIPTING))
        .tips("request_policy:all_shards response_policy:one_succeeded")
        .docs("2.6.0", "", "Stops a slow script that has not written anything."),
    Row::new("script|load", 3, script_load)
        .flags(flags!(NOSCRIPT | STALE)).acl(categories!(SCRIPTING))
        .tips("request_policy:all_nodes response_policy:all_succeeded")
        .docs("2.6.0", "script", "Compiles a script into the cache, and returns its SHA-1."),
    Row::new("script|show", 3, script_show)
        .flags(flags!(NOSCRIPT | STALE)).acl(categories!(SCRIPTING))
        .docs("8.0.0", "sha1", "Returns the source of the cached script with this SHA-1."),
    Row::help("script|help", "5.0.0").acl(categories!(SCRIPTING)),
];

const NO_SCRIPT: CommandError = CommandError::new("NOSCRIPT No matching script. Please use EVAL.");

pub(super) fn load_error(error: LoadError) -> CommandError {
    err!("{error}")
}

/// Takes apart `COMMAND script numkeys key... arg...`.
#[inline]
pub(super) fn invocation<'a>(request: &'a [Arg<'a>], key_count: i64) -> Outcome<Invocation<'a>> {
    let key_count =
        usize::try_from(key_count).map_err(|_| err!("Number of keys can't be negative"))?;
    let (keys, arguments) = request[3..]
        .split_at_checked(key_count)
        .ok_or_else(|| err!("Number of keys can't be greater than number of args"))?;
    Ok(Invocation { request, keys, arguments })
}

#[doc(alias = "evalGenericCommand")]
fn eval(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let invocation = invocation(args, args[2].integer()?)?;
    let script = server.scripts.cache.load_evictable(&args[1]).map_err(load_error)?;
    server.stats.evicted_scripts += server.scripts.cache.take_evicted_count();
    run_script(server, call, &script, &invocation)
}

fn evalsha(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    scripting::require_lua().map_err(load_error)?;
    if args[1].len() != 40 {
        return Err(NO_SCRIPT);
    }
    let invocation = invocation(args, args[2].integer()?)?;
    let script = Digest::parse(&args[1]).and_then(|digest| server.scripts.cache.touch(digest));
    let script = script.ok_or(NO_SCRIPT)?.clone();
    run_script(server, call, &script, &invocation)
}

/// With `SYNC`, a script's writes stay, so running it straight through is a session without stops.
/// With `YES` they would be undone, and `redis-cli --ldb` sends its script whatever it is told here.
fn script_debug(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let mode = &args[2];
    if !["yes", "sync", "no"].iter().any(|word| mode.is(word)) {
        return Err(err!("Use SCRIPT DEBUG YES/SYNC/NO"));
    }
    server.clients[call.client].flags.set(ClientFlags::EXPECTS_ROLLBACK, mode.is("yes"));
    if mode.is("yes") {
        return Err(NO_DEBUGGER);
    }
    call.reply.simple(if mode.is("no") {
        "OK"
    } else {
        "The Lua debugger is not supported: scripts run without stopping"
    });
    Ok(())
}

fn script_exists(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    call.reply.array(args.len() - 2);
    for digits in &args[2..] {
        let script = Digest::parse(digits).and_then(|digest| server.scripts.cache.get(digest));
        call.reply.integer(script.is_some().into());
    }
    Ok(())
}

/// An interpreter belongs to one thread, so it is freed here in either mode.
fn script_flush(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    flushes_in_background(&server.config, &args[2..])
        .map_err(|_| err!("SCRIPT FLUSH only support SYNC|ASYNC option"))?;
    server.scripts.cache.flush();
    call.reply.ok();
    Ok(())
}

fn script_kill(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    server.scripts.kill(false).map(|()| call.reply.ok())
}

fn script_load(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    call.reply.bulk(server.scripts.cache.load(&args[2]).map_err(load_error)?.name());
    Ok(())
}

fn script_show(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let source = Digest::parse(&args[2]).and_then(|digest| server.scripts.cache.source(digest));
    call.reply.bulk(source.ok_or(CommandError::new("NOSCRIPT No matching script."))?);
    Ok(())
}
