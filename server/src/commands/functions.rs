//! `FCALL`, and the libraries of functions, which are data: saved, appended to the AOF and replicated.

use object::glob;
use rdb::payload::{Payload, dump_libraries};
use resp::Reply;
use scripting::{Libraries, Library, RestorePolicy};

use super::databases::flushes_in_background;
use super::prelude::*;
use super::scripts::{invocation, load_error};
use crate::clients::ClientFlags;
use crate::scripts::LoadingHost;
use crate::serving::run_script;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("fcall", -3, fcall)
        .flags(flags!(NOSCRIPT | SKIP_MONITOR | MAY_REPLICATE | NO_MANDATORY_KEYS | STALE))
        .acl(categories!(SCRIPTING))
        .keys(&[KeySpec::at(2, access!(RW | ACCESS | UPDATE)).counted()])
        .flags(flags!(RUNS_FUNCTION))
        .docs("7.0.0", "function numkeys:int [key...] [arg...]",
              "Runs a function of a loaded library."),
    Row::new("fcall_ro", -3, fcall)
        .flags(flags!(NOSCRIPT | SKIP_MONITOR | NO_MANDATORY_KEYS | STALE | READONLY))
        .acl(categories!(SCRIPTING)).keys(&[KeySpec::at(2, access!(RO | ACCESS)).counted()])
        .flags(flags!(RUNS_FUNCTION))
        .docs("7.0.0", "function numkeys:int [key...] [arg...]",
              "Runs a function that is flagged no-writes."),
    Row::container("function", FUNCTION)
        .docs("7.0.0", "", "Manages the libraries of functions."),
];

#[rustfmt::skip]
const FUNCTION: &[Row] = &[
    Row::new("function|delete", 3, function_delete)
        .flags(flags!(NOSCRIPT | WRITE)).acl(categories!(SCRIPTING))
        .tips("request_policy:all_shards response_policy:all_succeeded")
        .docs("7.0.0", "library-name", "Deletes a library and its functions."),
    Row::new("function|dump", 2, function_dump)
        .flags(flags!(NOSCRIPT)).acl(categories!(SCRIPTING))
        .docs("7.0.0", "", "Returns all the libraries as one payload."),
    Row::new("function|flush", -2, function_flush)
        .flags(flags!(NOSCRIPT | WRITE)).acl(categories!(SCRIPTING))
        .tips("request_policy:all_shards response_policy:all_succeeded")
        .docs("7.0.0", "[ASYNC|SYNC]", "Deletes all the libraries."),
    Row::new("function|kill", 2, function_kill)
        .flags(flags!(NOSCRIPT | ALLOW_BUSY)).acl(categories!(SCRIPTING))
        .tips("request_policy:all_shards response_policy:one_succeeded")
        .docs("7.0.0", "", "Stops a slow function that has not written anything."),
    Row::new("function|list", -2, function_list)
        .flags(flags!(NOSCRIPT)).acl(categories!(SCRIPTING)).tips("nondeterministic_output_order")
        .docs("7.0.0", "[LIBRARYNAME library-name-pattern] [WITHCODE]",
              "Describes the libraries and their functions."),
    Row::new("function|load", -3, function_load)
        .flags(flags!(NOSCRIPT | WRITE | DENYOOM)).acl(categories!(SCRIPTING))
        .tips("request_policy:all_shards response_policy:all_succeeded")
        .docs("7.0.0", "[REPLACE] function-code",
              "Loads a library from its source, and returns its name."),
    Row::new("function|restore", -3, function_restore)
        .flags(flags!(NOSCRIPT | WRITE | DENYOOM)).acl(categories!(SCRIPTING))
        .tips("request_policy:all_shards response_policy:all_succeeded")
        .docs("7.0.0", "serialized-value [FLUSH|APPEND|REPLACE]",
              "Loads the libraries of a payload: all of them, or none."),
    Row::new("function|stats", 2, function_stats)
        .flags(flags!(NOSCRIPT | ALLOW_BUSY)).acl(categories!(SCRIPTING))
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .docs("7.0.0", "",
              "Describes the function that is running, and counts those that are loaded."),
    Row::help("function|help", "7.0.0").acl(categories!(SCRIPTING)),
];

const ENGINE: &str = "LUA";

fn fcall(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    scripting::require_lua().map_err(load_error)?;
    let function = server
        .scripts
        .libraries
        .function(&args[1])
        .cloned()
        .ok_or_else(|| err!("Function not found"))?;
    let key_count = args[2].to_integer().ok_or_else(|| err!("Bad number of keys provided"))?;
    run_script(server, call, &function, &invocation(args, key_count)?)
}

/// Changes the libraries. If that succeeds, the command is passed on.
fn change(
    server: &mut Server,
    call: &mut Call,
    edit: impl FnOnce(&mut Libraries, &mut LoadingHost, &mut Reply) -> Outcome,
) -> Outcome {
    let has_time_limit = !server.clients[call.client].has(ClientFlags::REPLAYS);
    let mut host = LoadingHost::new(&server.log, &mut server.clock, has_time_limit);
    edit(&mut server.scripts.libraries, &mut host, call.reply)?;
    server.keyspace.add_dirty(1);
    Ok(())
}

fn check_at_most(args: &[Arg], count: usize) -> Outcome {
    if args.len() > count { Err(CommandError::bad_subcommand(args)) } else { Ok(()) }
}

fn function_load(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let (options, code) = (&args[2..args.len() - 1], &args[args.len() - 1]);
    if let Some(unknown) = options.iter().find(|option| !option.is("replace")) {
        return Err(err!("Unknown option given: {unknown}"));
    }
    change(server, call, |libraries, host, reply| {
        let load = if options.is_empty() { Libraries::load } else { Libraries::replace };
        reply.bulk(load(libraries, host, code).map_err(load_error)?.name());
        Ok(())
    })
}

fn function_delete(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    change(server, call, |libraries, _, reply| {
        if !libraries.delete(&args[2]) {
            return Err(err!("Library not found"));
        }
        reply.ok();
        Ok(())
    })
}

/// An interpreter belongs to one thread, so it is freed here in either mode.
fn function_flush(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    check_at_most(args, 3)?;
    flushes_in_background(&server.config, &args[2..])
        .map_err(|_| err!("FUNCTION FLUSH only supports SYNC|ASYNC option"))?;
    change(server, call, |libraries, _, reply| {
        libraries.flush();
        reply.ok();
        Ok(())
    })
}

fn function_dump(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let codes = server.scripts.libraries.iter().map(Library::code);
    call.reply.bulk(dump_libraries(codes, server.config.rdbcompression.into()));
    Ok(())
}

fn function_restore(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    use RestorePolicy::{Append, Flush, Replace};
    check_at_most(args, 4)?;
    let policy = args.get(3).map_or(Some(Append), |word| {
        word.one_of(&[("append", Append), ("replace", Replace), ("flush", Flush)])
    });
    let policy = policy.ok_or_else(|| {
        err!("Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")
    })?;
    let payload = Payload::verified(&args[2])
        .map_err(|_| err!("DUMP payload version or checksum are wrong"))?;
    let codes = payload.libraries().map_err(|error| match error.kind() {
        rdb::ErrorKind::Corrupt(reason) => err!("{reason}"),
        _ => err!("Failed loading library payload"),
    })?;
    change(server, call, |libraries, host, reply| {
        libraries.restore(host, &codes, policy).map_err(load_error)?;
        reply.ok();
        Ok(())
    })?;
    // A replica, or a server that loads the AOF, may refuse the version that the client sent.
    if !payload.is_portable() {
        let compression = server.config.rdbcompression.into();
        let portable = dump_libraries(codes.iter().map(Vec::as_slice), compression);
        let mut effect = args.to_vec();
        effect[2] = Arg::new(&portable);
        server.context(call).effects.propagate(&effect);
    }
    Ok(())
}

fn function_kill(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    server.scripts.kill(true).map(|()| call.reply.ok())
}

fn function_list(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let (mut with_code, mut pattern, mut words) = (false, None, args[2..].iter());
    while let Some(word) = words.next() {
        if !with_code && word.is("withcode") {
            with_code = true;
        } else if pattern.is_none() && word.is("libraryname") {
            pattern =
                Some(words.next().ok_or_else(|| err!("library name argument was not given"))?);
        } else {
            return Err(err!("Unknown argument {word}"));
        }
    }
    let is_wanted = |library: &&Library| {
        pattern
            .is_none_or(|pattern| glob::matches_ignoring_case(pattern, library.name().as_bytes()))
    };
    let libraries: Vec<_> = server.scripts.libraries.iter().filter(is_wanted).collect();
    call.reply.array(libraries.len());
    libraries.into_iter().for_each(|library| describe_library(call.reply, library, with_code));
    Ok(())
}

fn describe_library(reply: &mut Reply, library: &Library, with_code: bool) {
    reply.map(3 + usize::from(with_code));
    ["library_name", library.name(), "engine", ENGINE, "functions"]
        .iter()
        .for_each(|text| reply.bulk(text));
    reply.array(library.functions().len());
    for function in library.functions() {
        reply.map(3);
        ["name", function.script().name(), "description"].iter().for_each(|text| reply.bulk(text));
        match function.description() {
            Some(description) => reply.bulk(description),
            None => reply.null(),
        }
        let flags = function.script().flags().unwrap_or_default();
        reply.bulk("flags");
        reply.set(flags.words().count());
        flags.words().for_each(|word| reply.simple(word));
    }
    if with_code {
        reply.bulk("library_code");
        reply.bulk(library.code());
    }
}

fn function_stats(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let (reply, libraries) = (&mut *call.reply, &server.scripts.libraries);
    reply.map(2);
    reply.bulk("running_script");
    match server.scripts.busy() {
        None => reply.null(),
        Some(busy) if !busy.script.is_function() => return Err(busy.error()),
        Some(busy) => {
            reply.map(3);
            ["name", busy.script.name(), "command"].iter().for_each(|text| reply.bulk(text));
            // After the function's name come its keys, which may be another user's.
            let user = server.clients[call.client].user.as_deref();
            let sees_keys = user.is_none_or(|user| user.sees_all_keys_everywhere());
            let shown = if sees_keys { usize::MAX } else { 2 };
            reply.bulks(busy.request.args().into_iter().take(shown));
            reply.bulk("duration_ms");
            reply.integer(((server.clock.uptime_ns() - busy.started_ns) / 1_000_000) as i64);
        }
    }
    reply.bulk("engines");
    reply.map(1);
    reply.bulk(ENGINE);
    reply.map(2);
    reply.bulk("libraries_count");
    reply.count(libraries.iter().len());
    reply.bulk("functions_count");
    reply.count(libraries.function_count());
    Ok(())
}
