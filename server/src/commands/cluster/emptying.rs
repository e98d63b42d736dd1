//! The commands that empty slots.

use cluster::SlotSet;
use config::KeyspaceEvents;
use datatypes::Propagate;
use db::Event;

use super::require_cluster;
use super::slots::range;
use crate::clients::ClientFlags;
use crate::commands::databases::flushes_in_background;
use crate::commands::prelude::*;
use crate::roles::cluster::shard_slots;
use crate::wiring::interrupt_migrations;

/// Returns whether the command comes from our primary or the AOF. Only then is it allowed outside a
/// cluster.
fn is_replay(server: &mut Server, call: &Call) -> Outcome<bool> {
    let is_replay = server.clients[call.client].has(ClientFlags::REPLAYS);
    if !is_replay {
        require_cluster(server)?;
    }
    Ok(is_replay)
}

pub(super) fn slots_in(ends: &[Arg]) -> Outcome<SlotSet> {
    let mut slots = SlotSet::default();
    for ends in ends.chunks(2) {
        if let Some(slot) = range(ends)?.find(|&slot| !slots.insert(slot)) {
            return Err(err!("Slot {slot} specified multiple times"));
        }
    }
    Ok(slots)
}

/// The memory is freed in the background even with `SYNC`, since the keys are gone at once anyway.
pub(super) fn flushslot(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let is_replay = is_replay(server, call)?;
    if args.len() > 4 {
        return Err(CommandError::bad_subcommand(args));
    }
    let slots = slots_in(&args[2..3])?;
    flushes_in_background(&server.config, &args[3..])?;
    interrupt_migrations(server, Some(&slots));
    let links = server.replication.machine().replicas();
    if !is_replay && !server.cluster.as_ref().is_some_and(|it| it.replicas_take_flushslot(links)) {
        server.slot_keys().propagate_deletion(&slots);
        call.verdict.propagate = Propagate::Never;
    }
    let must_notify = server.config.notify_keyspace_events.contains(KeyspaceEvents::GENERIC)
        && server.messaging.subscriptions().has_audience();
    if must_notify {
        server.slot_keys().remove_one_by_one(&slots, Event::DEL);
    } else {
        server.slot_keys().flush(&slots);
    }
    call.reply.ok();
    Ok(())
}

pub(super) fn trimslots(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let is_replay = is_replay(server, call)?;
    if !args[1].is("ranges") {
        return Err(err!("missing ranges argument"));
    }
    let (count, ends) = (args[2].integer()?, &args[3..]);
    if usize::try_from(count).ok().and_then(|count| count.checked_mul(2)) != Some(ends.len()) {
        return Err(err!("invalid number of ranges"));
    }
    let slots = slots_in(ends)?;
    if !is_replay {
        let served = shard_slots(server.cluster_machine()?);
        if let Some(slot) = slots.iter().find(|&slot| served.contains(slot)) {
            return Err(err!("the slot {slot} is served by this node"));
        }
        // Neither Redis 7.2 nor Valkey has this command.
        server.slot_keys().propagate_deletion(&slots);
        call.verdict.propagate = Propagate::Never;
    }
    interrupt_migrations(server, Some(&slots));
    server.slot_keys().flush(&slots);
    call.reply.ok();
    Ok(())
}
