//! Commands on whole databases, and on the server's life.

use config::{Config, ShutdownFlags};
use datatypes::{Propagate, Targets};

use super::prelude::*;
use crate::clients::{ClientFlags, Reason};
use crate::shutdown::SHUTDOWN_FAILED;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("flushdb", -1, flushdb)
        .flags(flags!(WRITE)).acl(categories!(KEYSPACE | DANGEROUS))
        .tips("request_policy:all_shards response_policy:all_succeeded")
        .docs("1.0.0", "[ASYNC|SYNC]", "Deletes all keys of the selected database."),
    Row::new("flushall", -1, flushall)
        .flags(flags!(WRITE | ALL_DATABASES)).acl(categories!(KEYSPACE | DANGEROUS))
        .tips("request_policy:all_shards response_policy:all_succeeded")
        .docs("1.0.0", "[ASYNC|SYNC]", "Deletes all keys of all databases."),
    Row::new("swapdb", 3, swapdb)
        .flags(flags!(WRITE | FAST)).acl(categories!(KEYSPACE | DANGEROUS))
        .databases(|_, at| at >= 1)
        .docs("4.0.0", "index1:int index2:int", "Exchanges the contents of two databases."),
    Row::new("time", 1, time)
        .flags(flags!(LOADING | STALE | FAST)).tips("nondeterministic_output")
        .docs("2.6.0", "", "Returns the Unix time, as seconds and microseconds."),
    Row::new("shutdown", -1, shutdown)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | NO_MULTI | SENTINEL | ALLOW_BUSY))
        .docs("1.0.0", "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT] [SAFE] [FAILOVER|NOFAILOVER]",
              "Saves the data if so configured, and stops the server."),
];

/// Whether `ASYNC`, `SYNC` or the settings ask for memory to be freed in the background.
pub(super) fn flushes_in_background(config: &Config, words: &[Arg]) -> Outcome<bool> {
    match words {
        [] => Ok(config.lazyfree_lazy_user_flush),
        [mode] => mode.one_of(&[("async", true), ("sync", false)]).ok_or(CommandError::SYNTAX),
        _ => Err(CommandError::SYNTAX),
    }
}

fn flush(server: &mut Server, call: &mut Call, args: &[Arg], only: Option<usize>) -> Outcome {
    let in_background = flushes_in_background(&server.config, &args[1..])?;
    crate::wiring::interrupt_migrations(server, None);
    let waits = !in_background && should_wait_for_freeing(server, call, only);
    let removed = server.dataset().flush(only, in_background || waits);
    server.keyspace.add_dirty(removed);
    // A replica may have keys of its own.
    call.verdict.propagate = Propagate::Always(Targets::all());
    if waits {
        let reason = Reason::Freeing(server.keyspace.disposal().hand_over_count());
        server.clients.block(call.client, call.command, reason, Some(0), &server.clock);
    } else {
        call.reply.ok();
    }
    Ok(())
}

/// Whether a flush with `SYNC` is to hold up only its own client, while a helper thread frees the
/// keys. That takes a millisecond at least, so little data is freed on the spot.
fn should_wait_for_freeing(server: &Server, call: &Call, only: Option<usize>) -> bool {
    const MANY_KEYS: usize = 1000;
    const MANY_BYTES: usize = 8 << 20;
    let (client, keyspace) = (&server.clients[call.client], &server.keyspace);
    let databases = only.map_or(0..keyspace.database_count(), |db| db..db + 1);
    let keys: usize = databases.map(|db| keyspace.key_count(db)).sum();
    let may_be_big = keys > 0 && zmalloc::used_bytes() > server.memory_marks.startup + MANY_BYTES;
    let can_wait = client.connection.is_some()
        && !client.has(ClientFlags::NEVER_BLOCKS)
        && !server.nesting.is_command_nested();
    // A snapshot keeps the keys, so there is nothing to free yet.
    (keys >= MANY_KEYS || may_be_big) && can_wait && !server.persistence.is_taking_snapshot()
}

fn flushdb(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    flush(server, call, args, Some(server.clients[call.client].db))
}

fn flushall(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    flush(server, call, args, None)?;
    server.with_persistence(|it| it.save_after_flush());
    Ok(())
}

fn swapdb(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if server.config.cluster_enabled {
        return Err(err!("SWAPDB is not allowed in cluster mode"));
    }
    let index = |arg: &Arg, which| {
        arg.to_integer()
            .filter(|&index| i32::try_from(index).is_ok())
            .ok_or_else(|| err!("invalid {which} DB index"))
    };
    let (first, second) = (index(&args[1], "first")?, index(&args[2], "second")?);
    let (first, second) =
        (server.data_settings.database(first)?, server.data_settings.database(second)?);
    server.dataset().swap(first, second);
    server.keyspace.add_dirty(1);
    call.reply.ok();
    Ok(())
}

fn time(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let unix_us = server.scripts.frozen_unix_us().unwrap_or(server.clock.unix_us());
    call.reply.bulks([unix_us / 1_000_000, unix_us % 1_000_000].map(|part| part.to_string()));
    Ok(())
}

fn shutdown(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let (mut flags, mut aborts) = (ShutdownFlags::empty(), false);
    for word in &args[1..] {
        match ShutdownFlags::from_name(&word.to_string().to_uppercase()) {
            Some(flag) => flags |= flag,
            None if word.is("abort") => aborts = true,
            None => return Err(CommandError::SYNTAX),
        }
    }
    if (aborts && !flags.is_empty()) || flags.conflict().is_some() {
        return Err(CommandError::SYNTAX);
    } else if aborts {
        if !server.abort_shutdown() {
            return Err(err!("No shutdown in progress."));
        }
        call.reply.ok();
        return Ok(());
    }
    // Saving would save half of a script's work.
    if let Some(busy) = server.scripts.busy().filter(|_| !flags.contains(ShutdownFlags::NOSAVE)) {
        return Err(busy.error());
    }
    server.shut_down(flags).map_err(|_| SHUTDOWN_FAILED)?;
    if !server.shutdown.is_done() && !server.clients[call.client].has(ClientFlags::NEVER_BLOCKS) {
        server.clients.block(call.client, call.command, Reason::Shutdown, None, &server.clock);
    }
    Ok(())
}
