//! The `CLUSTER` subcommands that name slots.

use std::ops::RangeInclusive;

use cluster::{SLOTS, SlotChange, SlotStep};

use super::{order, require_cluster};
use crate::clients::ClientFlags;
use crate::commands::prelude::*;

/// How long `SETSLOT` waits for the replicas, unless `TIMEOUT` is given.
const REPLICAS_TIMEOUT_MS: i64 = 2000;

const _: () = assert!(SLOTS == db::SLOTS, "each slot has a table");

fn as_slot(number: i64) -> Option<u16> {
    u16::try_from(number).ok().filter(|&slot| usize::from(slot) < SLOTS)
}

pub(crate) fn slot(arg: &Arg) -> Outcome<u16> {
    arg.to_integer().and_then(as_slot).ok_or_else(|| err!("Invalid or out of range slot"))
}

/// Parses one slot, or a first and a last slot.
pub(super) fn range(ends: &[Arg]) -> Outcome<RangeInclusive<u16>> {
    match (slot(&ends[0])?, slot(&ends[ends.len() - 1])?) {
        (first, last) if first <= last => Ok(first..=last),
        (first, last) => {
            Err(err!("start slot number {first} is greater than end slot number {last}"))
        }
    }
}

/// Parses the slots after the subcommand. `words_per_range` is 1 for single slots, and 2 for ranges.
fn listed_slots(
    server: &mut Server,
    call: &Call,
    args: &[Arg],
    words_per_range: usize,
) -> Outcome<impl Iterator<Item = u16> + use<>> {
    require_cluster(server)?;
    if !args.len().is_multiple_of(words_per_range) {
        return Err(CommandError::wrong_arity(call.command.name));
    }
    let ranges = args[2..].chunks(words_per_range).map(range).collect::<Outcome<Vec<_>>>()?;
    Ok(ranges.into_iter().flatten())
}

pub(super) fn addslots(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let slots = listed_slots(server, call, args, 1)?;
    order(server, call, |machine| machine.add_slots(slots))
}

pub(super) fn addslotsrange(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let slots = listed_slots(server, call, args, 2)?;
    order(server, call, |machine| machine.add_slots(slots))
}

pub(super) fn delslots(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let slots = listed_slots(server, call, args, 1)?;
    order(server, call, |machine| machine.delete_slots(slots))
}

pub(super) fn delslotsrange(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let slots = listed_slots(server, call, args, 2)?;
    order(server, call, |machine| machine.delete_slots(slots))
}

pub(super) fn flushslots(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let slots = server.cluster_machine()?.myself().slots().clone();
    if super::total_key_count(server) > 0 {
        return Err(err!("DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    order(server, call, |machine| machine.delete_slots(slots.iter()))
}

pub(super) fn setslot(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    if server.clients[call.client].has(ClientFlags::PRIMARY) {
        let words = args[2..].iter().take_while(|word| !word.is("timeout")).map(Arg::to_string);
        follow_step(server, &words.collect::<Vec<_>>().join(" "));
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
    let key_count = server.keyspace.slot_len(slot);
    server
        .with_cluster(|machine| machine.set_slot(slot, change, key_count))?
        .map_err(CommandError::from_display)?;
    server.confirm_step(call, timeout_ms, timeout.is_some())
}

/// Obeys the step, the list of open slots or the news of an import that our primary has appended to a `REPLCONF GETACK`.
pub(crate) fn follow_getack(server: &mut Server, args: &[Arg]) {
    match args {
        [_, _, _, name, text] if name.is("setslot") => follow_step(server, &text.to_string()),
        [_, _, _, name, lines] if name.is("syncslots") => {
            let words: Vec<_> = lines.split(|&byte| byte == b'\n').map(Arg::new).collect();
            super::migrations::follow(server, &words);
        }
        [_, _, _, name, list] if name.is("open-slots") => {
            let list = list.to_string();
            let steps = list.split(',').filter_map(SlotStep::parse);
            _ = server.with_cluster(|machine| machine.follow_open_slots(steps));
        }
        _ => {}
    }
}

/// Repeats a step that our primary has taken in moving a slot. A step changes no key, so one that
/// cannot be parsed is only logged, and replication goes on.
fn follow_step(server: &mut Server, text: &str) {
    let Some(step) = SlotStep::parse(text) else {
        let text = text.escape_debug().to_string();
        server.log.warning(format_args!("Ignoring 'SETSLOT {text:.128}' from the master."));
        return;
    };
    if server.cluster.is_some() {
        let key_count = server.keyspace.slot_len(step.slot());
        _ = server.with_cluster(|machine| machine.follow_step(step, key_count));
    }
}

pub(super) fn keyslot(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    call.reply.integer(db::slot_of(&args[2]).into());
    Ok(())
}

pub(super) fn countkeysinslot(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    let slot = as_slot(args[2].integer()?).ok_or_else(|| err!("Invalid slot"))?;
    call.reply
        .count(server.keyspace.tables(server.clients[call.client].db)[usize::from(slot)].len());
    Ok(())
}

pub(super) fn getkeysinslot(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    require_cluster(server)?;
    let (Some(slot), Ok(count)) =
        (as_slot(args[2].integer()?), usize::try_from(args[3].integer()?))
    else {
        return Err(err!("Invalid slot or number of keys"));
    };
    let table = &server.keyspace.tables(server.clients[call.client].db)[usize::from(slot)];
    call.reply.array(count.min(table.len()));
    for entry in table.iter().take(count) {
        call.reply.bulk(entry.key());
    }
    Ok(())
}
