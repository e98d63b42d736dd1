//! `DEBUG`: switches and probes for tests and for the curious.
//!
//! Redis lists no subcommands for it, so they have a small table of their own.

mod cluster;
mod keys;
mod lists;
mod persistence;

use std::time::Duration;

use command::Action;
use config::Config;
use datatypes::{Propagate, Targets};
use nix::sys::signal::{Signal, raise};

use super::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("debug", -2, debug)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | NEEDS_DEBUG_ENABLED))
        .docs("1.0.0", "", "Offers switches and probes for tests."),
];

/// The arity counts `DEBUG` and the subcommand, as in the command table.
#[rustfmt::skip]
const SUBCOMMANDS: &[Row] = &[
    Row::new("aof-flush-sleep", 3, persistence::aof_flush_sleep)
        .docs("", "microseconds", "Makes each write to the AOF take longer."),
    Row::new("config-rewrite-force-all", 2, rewrite_all)
        .docs(
            "",
            "",
            "Rewrites the configuration file with every directive, even those at their defaults.",
        ),
    Row::new("change-repl-id", 2, change_repl_id)
        .docs("", "", "Takes a new replication id, so that the next sync is a full one."),
    Row::new("clusterlink", 5, cluster::clusterlink)
        .docs("", "KILL <TO|FROM|ALL> node-id", "Closes the bus connections with a node."),
    Row::new("slotmigration", 4, cluster::slotmigration)
        .docs("", "<PREVENT-PAUSE|PREVENT-FAILOVER> <0|1>", "Stops atomic migrations at that step."),
    Row::new("digest", 2, keys::digest)
        .docs("", "", "Returns a fingerprint of all the data."),
    Row::new("digest-value", -2, keys::digest_value)
        .docs("", "[key...]", "Returns a fingerprint of each value."),
    Row::new("drop-cluster-packet-filter", 3, cluster::drop_packets)
        .docs("", "type", "Drops the bus messages of one type as they come; -1 drops none."),
    Row::new("error", 3, error).docs("", "text", "Answers with that error."),
    Row::new("internal_secret", 2, cluster::internal_secret)
        .docs("", "", "Returns a fingerprint of the password that cluster nodes prove to each other."),
    Row::new("help", 2, help).docs("", "", "Lists the subcommands."),
    Row::new("htstats", -3, keys::htstats)
        .docs("", "db", "Describes a database's hash table."),
    Row::new("htstats-key", -3, keys::htstats_key)
        .docs("", "key", "Describes a value's hash table."),
    Row::new("keysizes-hist-assert", 3, keysizes_hist_assert)
        .docs("", "<0|1>", "Checks `INFO keysizes` against the keys. With 1, the cron does so too."),
    Row::new("listpack", 3, lists::listpack)
        .docs("", "key", "Draws all the bytes of a packed value."),
    Row::new("loadaof", 2, persistence::loadaof)
        .docs("", "", "Replaces the data by what the AOF holds."),
    Row::new("log", 3, log).docs("", "message", "Writes to the server's log."),
    Row::new("object", 3, keys::object).docs("", "key", "Describes how a value is kept."),
    Row::new("panic", 2, panic).docs("", "", "Crashes the server with a panic."),
    Row::new("pause-cron", 3, pause_cron)
        .docs("", "<0|1>", "Stops the periodic chores, or lets them go on."),
    Row::new("populate", -3, keys::populate)
        .docs("", "count [prefix [size]]", "Creates the string keys key:0, key:1 and so on."),
    Row::new("protocol", 3, protocol)
        .docs("", "type", "Answers with a sample of a RESP3 type."),
    Row::new("quicklist", -3, lists::quicklist)
        .docs("", "key", "Draws all the nodes of a long list."),
    Row::new("quicklist-packed-threshold", 3, lists::packed_threshold)
        .docs("", "size",
              "Gives each list item of this size a node to itself; 0 restores the default."),
    Row::new("reload", -2, persistence::reload)
        .docs("", "[MERGE] [NOFLUSH] [NOSAVE]",
              "Saves the dump, drops the data and loads it again."),
    Row::new("replicate", -3, replicate)
        .docs("", "word...", "Passes a command on without running it."),
    Row::new("reply-copy-avoidance", 3, reply_copy_avoidance)
        .docs("", "<0|1>", "With 0, even a big string is copied into a reply."),
    Row::new("replybuffer", 4, replybuffer)
        .docs("", "RESIZING <0|1>", "With 0, the reply buffers of idle clients are not shrunk."),
    Row::new("restart", -2, restart)
        .docs("", "[milliseconds]", "Rewrites the config file, shuts down, and starts again."),
    Row::new("segfault", 2, segfault).docs("", "", "Crashes the server with a signal."),
    Row::new("set-active-expire", 3, set_active_expire)
        .docs("", "<0|1>", "With 0, an expired key is deleted only when it is used."),
    Row::new("set-allow-access-expired", 3, set_allow_access_expired)
        .docs("", "<0|1>", "With 1, expired keys count as alive."),
    Row::new("set-disable-deny-scripts", 3, set_disable_deny_scripts)
        .docs("", "<0|1>", "With 1, scripts may call the commands that are not meant for them."),
    Row::new("set-skip-checksum-validation", 3, persistence::set_skip_checksum_validation)
        .docs("", "<0|1>", "With 1, dumps and payloads load whatever their checksums."),
    Row::new("sleep", 3, sleep).docs("", "seconds", "Stops the whole server for a time."),
];

fn debug(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let is_meant =
        |row: &&Row| args[1].is(row.command.name) && row.command.accepts_count(args.len());
    match SUBCOMMANDS.iter().find(is_meant).map(|row| row.action) {
        Some(Action::Run(handler)) => handler(server, call, args),
        _ => Err(CommandError::bad_subcommand(args)),
    }
}

fn help(_: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    command::write_help(call.reply, "debug", SUBCOMMANDS.iter().map(|row| &row.command));
    Ok(())
}

/// Sets a switch to whether the argument is a number other than 0.
fn switch(call: &mut Call, args: &[Arg], set: impl FnOnce(bool)) -> Outcome {
    set(args[args.len() - 1].to_integer().is_some_and(|number| number != 0));
    call.reply.ok();
    Ok(())
}

fn pause_cron(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    switch(call, args, |is_on| server.cron.is_paused = is_on)
}

fn keysizes_hist_assert(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    check_may_crash(&server.config)?;
    if let Some(db) = server.keyspace.find_wrong_sizes() {
        return Err(err!("The key sizes of database {db} are wrong"));
    }
    switch(call, args, |is_on| server.cron.checks_key_sizes = is_on)
}

fn set_active_expire(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    switch(call, args, |is_on| server.cron.active_expiry_is_off = !is_on)
}

fn set_allow_access_expired(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    switch(call, args, |is_on| {
        server.cron.keeps_expired_keys = is_on;
        server.apply_pauses();
    })
}

fn reply_copy_avoidance(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    switch(call, args, |is_on| server.clients.replies_copy_all = !is_on)
}

fn set_disable_deny_scripts(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    switch(call, args, |is_on| server.scripts.allows_any_command = is_on)
}

fn replybuffer(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if !args[2].is("resizing") {
        return Err(CommandError::bad_subcommand(args));
    }
    switch(call, args, |is_on| server.clients.set_shrinks_reply_buffers(is_on))
}

fn rewrite_all(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    server
        .rewrite_config(true, [])
        .map_err(|error| err!("CONFIG-REWRITE-FORCE-ALL failed: {error}"))?;
    call.reply.ok();
    Ok(())
}

fn restart(server: &mut Server, _: &mut Call, args: &[Arg]) -> Outcome {
    check_may_crash(&server.config)?;
    let delay_ms = args.get(2).map_or(Ok(0), |word| word.integer_in(0..=i64::MAX))?;
    if server.config.origin.file.is_some() {
        server.rewrite_config(false, []).map_err(|error| err!("Rewriting config file: {error}"))?;
    }
    server
        .shut_down(config::ShutdownFlags::NOW)
        .map_err(|_| err!("failed to restart the server. Check server logs."))?;
    server.shutdown.restart_delay = Some(Duration::from_millis(delay_ms.unsigned_abs()));
    Ok(())
}

fn panic(server: &mut Server, _: &mut Call, _: &[Arg]) -> Outcome {
    check_may_crash(&server.config)?;
    panic!("DEBUG PANIC was called")
}

fn segfault(server: &mut Server, _: &mut Call, _: &[Arg]) -> Outcome {
    check_may_crash(&server.config)?;
    raise(Signal::SIGSEGV).map_err(|error| err!("{error}"))
}

fn error(_: &mut Server, _: &mut Call, args: &[Arg]) -> Outcome {
    Err(CommandError::from_text(args[2].bytes))
}

fn log(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    server.log.warning(format_args!("DEBUG LOG: {}", args[2]));
    call.reply.ok();
    Ok(())
}

fn sleep(_: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    std::thread::sleep(Duration::try_from_secs_f64(args[2].double()?).unwrap_or_default());
    call.reply.ok();
    Ok(())
}

fn change_repl_id(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    server.with_replication(replication::Replication::change_id);
    call.reply.ok();
    Ok(())
}

fn replicate(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    server.effects.pending.push(None, Targets::REPLICAS, &args[2..]);
    call.verdict.propagate = Propagate::Never;
    call.reply.ok();
    Ok(())
}

/// Client libraries test their parsers on these, so the values are Redis's.
fn protocol(_: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let reply = &mut *call.reply;
    match args[2].to_ascii_lowercase().as_slice() {
        b"string" => reply.bulk("Hello World"),
        b"integer" => reply.integer(12345),
        b"double" => reply.double_text(b"3.141"),
        b"bignum" => reply.big_number(b"1234567999999999999999999999999999999"),
        b"null" => reply.null(),
        b"true" => reply.boolean(true),
        b"false" => reply.boolean(false),
        b"verbatim" => reply.verbatim(*b"txt", "This is a verbatim\nstring"),
        b"array" => {
            reply.array(3);
            (0..3).for_each(|number| reply.integer(number));
        }
        b"set" => {
            reply.set(3);
            (0..3).for_each(|number| reply.integer(number));
        }
        b"map" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        b"attrib" => {
            if reply.is_resp3() {
                reply.attributes(1);
                reply.bulk("key-popularity");
                reply.array(2);
                reply.integer_field("key:123", 90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        b"push" if !reply.is_resp3() => return Err(err!("RESP2 is not supported by this command")),
        b"push" => {
            reply.bulk("Some real reply following the push reply");
            reply.push(2);
            reply.integer_field("server-cpu-usage", 42);
        }
        _ => {
            return Err(err!(
                "Wrong protocol type name. Please use one of the following: string|integer|double|\
                 bignum|null|array|set|map|attrib|push|verbatim|true|false"
            ));
        }
    }
    Ok(())
}

/// The process of an embedded server is somebody else's.
fn check_may_crash(config: &Config) -> Outcome {
    if config.is_embedded() {
        return Err(err!("An embedded server does not crash on request"));
    }
    Ok(())
}
