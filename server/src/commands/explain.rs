//! `EXPLAIN`: how a key lies in memory, and what a command does.

use command::Flags;
use datatypes::Propagate;
use resp::Reply;

use super::prelude::*;
use crate::clients::ClientFlags;
use crate::explanation::{Report, Rights};
use crate::serving::{Admission, admit_inner, call_inner};

/// How many entries of a listpack are drawn.
const ITEMS_MAX: usize = 24;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::container("explain", EXPLAIN).docs("", "", "Shows the inside of a key or a command."),
];

#[rustfmt::skip]
const EXPLAIN: &[Row] = &[
    Row::new("explain|key", 3, key)
        .flags(flags!(READONLY)).acl(categories!(KEYSPACE))
        .keys(&[KeySpec::at(2, access!(RO | ACCESS))]).tips("nondeterministic_output")
        .docs("", "key", "Draws a key as it lies in memory."),
    // The command inside is checked, logged and shown for itself, with its own secrets left out.
    Row::new("explain|run", -3, run)
        .flags(flags!(NOSCRIPT | STALE | NO_MULTI | SKIP_MONITOR | SKIP_SLOWLOG))
        .secrets(|_, at| at > 2).tips("nondeterministic_output")
        .docs("", "command [argument...]", "Runs a command, and reports what it did."),
    Row::help("explain|help", ""),
];

fn key(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let db = server.clients[call.client].db;
    let drawing = server.keyspace.draw(db, args[2].key(), &server.limits, ITEMS_MAX);
    call.reply.verbatim(*b"txt", drawing.ok_or(CommandError::NO_SUCH_KEY)?);
    Ok(())
}

fn run(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    // The command passes on its own effects, which leave when this one ends.
    call.verdict.propagate = Propagate::Never;
    let (id, args) = (call.client, &args[2..]);
    let command = server.commands.resolve(args)?;
    let is_unfit = command.has(Flags::NOSCRIPT | Flags::ADMIN | Flags::SELECTS_DATABASE);
    if is_unfit && !command.has(Flags::RUNS_LUA) {
        let name = command.name;
        return Err(err!(
            "EXPLAIN cannot run '{name}', which acts on the server or the connection"
        ));
    }
    if admit_inner(server, id, command, args)? == Admission::Postponed {
        return Ok(());
    }

    let (client, dirty) = (&server.clients[id], server.keyspace.dirty());
    let (user, mut reply) = (client.user.clone(), Reply::with_protocol(client.protocol()));
    let rights = Rights::new(user.as_deref(), &server.commands);
    let mut report = Report::begin(&server.keyspace, client.db, rights, command, args);

    let never_blocked = client.has(ClientFlags::NEVER_BLOCKS);
    server.clients[id].flags.insert(ClientFlags::NEVER_BLOCKS);
    server.effects.pending.begin_preview();
    call_inner(server, id, command, args, &mut reply);
    server.clients[id].flags.set(ClientFlags::NEVER_BLOCKS, never_blocked);

    report.add_changes(&server.keyspace);
    report.add_events_and_effects(server.witness.take(), &mut server.effects.pending);
    // The reply of a pop is the last copy of what it took.
    let needs_whole_reply = !report.add_reply(&reply) && server.keyspace.dirty() != dirty;
    call.reply.array(1 + usize::from(needs_whole_reply));
    call.reply.verbatim(*b"txt", report.finish());
    if needs_whole_reply {
        call.reply.append(&mut reply);
    }
    Ok(())
}
