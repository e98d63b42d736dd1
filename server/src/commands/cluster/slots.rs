//! The `CLUSTER` subcommands that name slots.

use std::ops::RangeInclusive;

use cluster::{SLOTS, SlotChange};

use super::{order, require_cluster};
use crate::clients::ClientFlags;
use crate::commands::prelude::*;

/// How long `SETSLOT` waits for the replicas, unless it is told.
const REPLICAS_TIMEOUT_MS: i64 = 2000;

const _: () = assert!(SLOTS == db::SLOTS, "each slot has a table");

fn as_slot(number: i64) -> Option<u16> {
    u16::try_from(number).ok().filter(|&slot| usize::from(slot) < SLOTS)
}

pub(super) fn slot(arg: &Arg) -> Outcome<u16> {
    arg.to_integer().and_then(as_slot).ok_or_else(|| err!("Invalid or out of range slot"))
}

/// One slot, or a first and a last.
pub(super) fn range(ends: &[Arg]) -> Outcome<RangeInclusive<u16>> {
    match (slot(&ends[0])?, slot(&ends[ends.len() - 1])?) {
        (first, last) if first <= last => Ok(first..=last),
        (first, last) => {
            Err(err!("start slot number {first} is greater than end slot number {last}"))
        }
    }
}

/// `ADDSLOTS`, `DELSLOTS` and their forms for ranges.
pub(super) fn assign(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    let name = call.command.short_name();
    let words = if name.ends_with("range") { 2 } else { 1 };
    if !args.len().is_multiple_of(words) {
        return Err(CommandError::wrong_arity(call.command.name));
    }
    let slots =
        args[2..].chunks(words).map(range).collect::<Outcome<Vec<_>>>()?.into_iter().flatten();
    order(server, call, |machine| match name.starts_with("add") {
        true => machine.add_slots(slots),
        false => machine.delete_slots(slots),
    })
}

pub(super) fn flushslots(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let slots = server.cluster_machine()?.myself().slots().clone();
    if server.keyspace.key_count(0) > 0 {
        return Err(err!("DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    order(server, call, |machine| machine.delete_slots(slots.iter()))
}

pub(super) fn setslot(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    if server.clients[call.client].has(ClientFlags::PRIMARY) {
        let words = args[2..].iter().take_while(|word| !word.is("timeout")).map(Arg::to_string);
        server.follow_step(&words.collect::<Vec<_>>().join(" "));
        call.reply.ok();
        return Ok(());
    }
    let slot = slot(&args[2])?;
    let (step, timeout) = match &args[3..] {
        [step @ .., word, timeout] if word.is("timeout") => (step, Some(timeout)),
        [_, .., word] if word.is("timeout") => return Err(err!("Missing timeout value")),
        step => (step, None),
    };
    let change = match step {
        [action, node] if action.is("importing") => SlotChange::Importing(node),
        [action, node] if action.is("migrating") => SlotChange::Migrating(node),
        [action, node] if action.is("node") => SlotChange::Node(node),
        [action] if action.is("stable") => SlotChange::Stable,
        _ => {
            return Err(err!(
                "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP"
            ));
        }
    };
    let timeout_ms = match timeout {
        Some(timeout) => timeout.timeout_in_milliseconds(server.clock.unix_ms())?,
        None => Some(REPLICAS_TIMEOUT_MS),
    };
    let key_count = server.keyspace.tables(0)[usize::from(slot)].len();
    server
        .with_cluster(|machine| machine.set_slot(slot, change, key_count))?
        .map_err(CommandError::from_display)?;
    server.confirm_step(call, timeout_ms, timeout.is_some())
}

pub(super) fn keyslot(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    call.reply.integer(db::slot_of(&args[2]).into());
    Ok(())
}

pub(super) fn countkeysinslot(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    let slot = as_slot(args[2].integer()?).ok_or_else(|| err!("Invalid slot"))?;
    call.reply.count(server.keyspace.tables(0)[usize::from(slot)].len());
    Ok(())
}

pub(super) fn getkeysinslot(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    let (Some(slot), Ok(count)) =
        (as_slot(args[2].integer()?), usize::try_from(args[3].integer()?))
    else {
        return Err(err!("Invalid slot or number of keys"));
    };
    let table = &server.keyspace.tables(0)[usize::from(slot)];
    call.reply.array(count.min(table.len()));
    table.iter().take(count).for_each(|entry| call.reply.bulk(entry.key()));
    Ok(())
}
