//! `MULTI`, `EXEC` and `WATCH` (book chapter 19).

use datatypes::Propagate;

use super::prelude::*;
use crate::clients::{ClientFlags, Transaction};

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("multi", 1, multi)
        .flags(flags!(NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY | NEVER_QUEUED))
        .acl(categories!(TRANSACTION))
        .docs("1.2.0", "", "Starts to queue commands for EXEC."),
    Row::new("exec", 1, exec)
        .flags(flags!(NOSCRIPT | LOADING | STALE | SKIP_SLOWLOG | RUNS_QUEUED | ENDS_TRANSACTION))
        .acl(categories!(TRANSACTION))
        .docs("1.2.0", "", "Runs the queued commands as one, unless a watched key has changed."),
    Row::new("discard", 1, discard)
        .flags(flags!(NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY | ENDS_TRANSACTION))
        .acl(categories!(TRANSACTION))
        .docs("2.0.0", "", "Drops the queued commands."),
    Row::new("watch", -2, watch)
        .flags(flags!(NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY | NEVER_QUEUED))
        .acl(categories!(TRANSACTION)).keys(&[KeySpec::at(1, access!(RO)).range(-1, 1)])
        .docs("2.2.0", "key...", "Makes the next EXEC fail if one of the keys changes before it."),
    Row::new("unwatch", 1, unwatch)
        .flags(flags!(NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY))
        .acl(categories!(TRANSACTION))
        .docs("2.2.0", "", "Forgets all watched keys."),
];

fn multi(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let transaction = &mut server.clients[call.client].transaction;
    if transaction.is_some() {
        return Err(err!("MULTI calls can not be nested"));
    }
    *transaction = Some(Box::new(Transaction::default()));
    call.reply.ok();
    Ok(())
}

fn discard(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    server.clients[call.client].transaction.take().ok_or_else(|| err!("DISCARD without MULTI"))?;
    unwatch(server, call, args)
}

#[doc(alias = "execCommand")]
fn exec(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let transaction = server.clients[call.client].transaction.take();
    let transaction = transaction.ok_or_else(|| err!("EXEC without MULTI"))?;
    let is_tripped = server.clients.is_watch_tripped(call.client, &server.keyspace);
    server.clients.unwatch_all(call.client);
    let client = &mut server.clients[call.client];
    // `CLIENT REPLY` applies to each part of the reply, since confirmations are never muted.
    let is_heard = !client.has(ClientFlags::MUTED);
    if transaction.is_doomed() {
        return Err(CommandError::new(
            "EXECABORT Transaction discarded because of previous errors.",
        ));
    } else if is_tripped {
        if is_heard {
            call.reply.null_array();
        }
        return Ok(());
    }

    // The commands pass on their own effects, which leave together when this one ends.
    call.verdict.propagate = Propagate::Never;
    let never_blocked = client.has(ClientFlags::NEVER_BLOCKS);
    client.flags.insert(ClientFlags::NEVER_BLOCKS | ClientFlags::IN_EXEC);
    let start = call.reply.mark();
    if is_heard {
        call.reply.array(transaction.commands().len());
    }
    for queued in transaction.commands() {
        server.call_queued(call.client, queued, call.reply);
        // Past its output limit the client gets nothing, but its transaction still runs whole.
        server.clients.enforce_output_limit(call.client, call.reply.len());
        if server.clients[call.client].has(ClientFlags::CLOSED) {
            call.reply.truncate(start);
        }
    }
    let client = &mut server.clients[call.client];
    client.flags.set(ClientFlags::NEVER_BLOCKS, never_blocked);
    client.flags.remove(ClientFlags::IN_EXEC);
    Ok(())
}

fn watch(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if server.clients[call.client].transaction.is_some() {
        return Err(err!("WATCH inside MULTI is not allowed"));
    }
    for key in &args[1..] {
        server.clients.watch(call.client, key, &server.keyspace);
    }
    call.reply.ok();
    Ok(())
}

fn unwatch(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    server.clients.unwatch_all(call.client);
    call.reply.ok();
    Ok(())
}
