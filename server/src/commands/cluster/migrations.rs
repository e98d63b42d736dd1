//! The commands that move slots atomically: Valkey's, Redis's, and those that nodes send each other.

use std::ops::RangeInclusive;

use cluster::{Cluster, NodeId, Refusal, SlotSet};

use super::slots::slot;
use super::{emptying, order};
use crate::clients::ClientFlags;
use crate::commands::prelude::*;

/// Takes the ranges after `SLOTSRANGE` from the front of `words`.
fn take_ranges(words: &mut &[Arg]) -> Outcome<SlotSet> {
    let (mut ranges, mut slots) = (Vec::<RangeInclusive<u16>>::new(), SlotSet::default());
    while let [first, rest @ ..] = *words
        && first.to_integer().is_some()
    {
        let first = slot(first)?;
        let last = slot(rest.first().ok_or_else(|| err!("No end slot for final slot range"))?)?;
        if first > last {
            return Err(err!("Start slot number {first} is greater than end slot number {last}."));
        }
        if let Some(taken) = (first..=last).find(|&slot| !slots.insert(slot)) {
            let earlier = ranges.iter().find(|range| range.contains(&taken));
            let (start, end) = earlier.map_or((taken, taken), |it| (*it.start(), *it.end()));
            return Err(err!(
                "Slot range {first}-{last} overlaps with previous range {start}-{end}."
            ));
        }
        ranges.push(first..=last);
        *words = &rest[1..];
    }
    if ranges.is_empty() { Err(err!("No slot ranges specified")) } else { Ok(slots) }
}

/// Takes `keyword` and the word after it from the front of `words`, if they are there.
fn take_option<'a, 'b>(words: &mut &'a [Arg<'b>], keyword: &str) -> Option<&'a Arg<'b>> {
    let [word, value, rest @ ..] = *words else { return None };
    word.is(keyword).then(|| *words = rest).map(|()| value)
}

fn name_in(word: &Arg) -> Outcome<NodeId> {
    NodeId::parse(word).ok_or(CommandError::SYNTAX)
}

fn refused<T>(answer: Result<T, Refusal>) -> Outcome<T> {
    answer.map_err(CommandError::from_display)
}

pub(super) fn migrateslots(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let (machine, mut words) = (server.cluster_machine()?, &args[2..]);
    refused(machine.check_may_migrate())?;
    let (mut plan, mut name) = (Vec::new(), None);
    while let Some(word) = words.split_off_first() {
        if !word.is("slotsrange") {
            return Err(CommandError::SYNTAX);
        }
        let slots = take_ranges(&mut words)?;
        refused(machine.sole_owner(&slots))?;
        plan.push((slots, take_option(&mut words, "node").ok_or(CommandError::SYNTAX)?.bytes));
        if plan.len() == 1 {
            name = take_option(&mut words, "name").map(name_in).transpose()?;
        }
    }
    order(server, call, |machine| machine.export_slots(&plan, name))
}

pub(super) fn getslotmigrations(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    server.cluster_machine()?.write_migrations(call.reply);
    Ok(())
}

pub(super) fn cancelslotmigrations(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    if server.with_cluster(|machine| machine.cancel_migrations(|_, is_import| !is_import))? == 0 {
        return Err(err!("No migrations ongoing"));
    }
    call.reply.ok();
    Ok(())
}

/// `CLUSTER MIGRATION`.
pub(super) fn migration(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    server.cluster_machine()?;
    let (verb, words) = (&args[2], &args[3..]);
    let wrong_arity = || CommandError::wrong_arity(call.command.name);
    if verb.is("import") {
        let slots = words.len().is_multiple_of(2).then(|| emptying::slots_in(words));
        let slots = slots.ok_or_else(wrong_arity)??;
        call.reply.bulk(refused(server.with_cluster(|machine| machine.request_import(slots))?)?);
        return Ok(());
    }
    let only = match words {
        _ if !verb.is("status") && !verb.is("cancel") => return Err(err!("unknown argument")),
        [word, id] if word.is("id") => Some(id.bytes),
        [word] if word.is("all") => None,
        [word, ..] if word.is("id") || word.is("all") => return Err(wrong_arity()),
        _ => return Err(err!("unknown argument")),
    };
    let is_meant = |task: NodeId| only.is_none_or(|id| id == task.as_ref());
    if verb.is("status") {
        server.cluster_machine()?.write_migration_tasks(call.reply, is_meant);
    } else {
        let cancel = |machine: &mut Cluster| machine.cancel_migrations(|task, _| is_meant(task));
        call.reply.count(server.with_cluster(cancel)?);
    }
    Ok(())
}

/// The options of `CLUSTER SYNCSLOTS ESTABLISH`: the name, the source's id and the slots.
fn parse_establish(mut words: &[Arg]) -> Outcome<(NodeId, Option<NodeId>, SlotSet)> {
    let (mut name, mut source, mut slots) = (None, None, None);
    while let [word, rest @ ..] = words {
        let is_repeated = if let Some(id) = take_option(&mut words, "source") {
            source.replace(name_in(id)?).is_some()
        } else if let Some(id) = take_option(&mut words, "name") {
            name.replace(name_in(id)?).is_some()
        } else {
            words = rest;
            !word.is("slotsrange") || slots.replace(take_ranges(&mut words)?).is_some()
        };
        if is_repeated {
            return Err(CommandError::SYNTAX);
        }
    }
    name.zip(slots).map(|(name, slots)| (name, source, slots)).ok_or(CommandError::SYNTAX)
}

/// No form of `CLUSTER SYNCSLOTS` changes a key.
pub(super) fn syncslots(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let (client, verb) = (&server.clients[call.client], &args[2]);
    if client.has(ClientFlags::SLOT_IMPORT) {
        // Valkey's writes after the snapshot take database 0 for selected, whichever came last in it.
        if verb.is("snapshot-eof") {
            server.clients[call.client].db = 0;
        }
        if let Some(name) = server.cluster_driver()?.migration_links.name_of(call.client) {
            server.with_cluster(|machine| machine.import_message(name, verb))?;
        }
    } else if client.has(ClientFlags::REPLAYS) {
        follow(server, &args[2..]);
    } else if verb.is("establish") {
        establish(server, call, &args[3..])?;
    } else {
        server.cluster_machine()?;
        let messages =
            "ACK SNAPSHOT-EOF REQUEST-PAUSE PAUSED REQUEST-FAILOVER FAILOVER-GRANTED FINISH";
        if let Some(name) = messages.split(' ').find(|name| verb.is(&name.to_ascii_lowercase())) {
            return Err(err!(
                "CLUSTER SYNCSLOTS {name} should only be used by slot migration clients"
            ));
        } else if !verb.is("capa") {
            return Err(CommandError::SYNTAX);
        }
    }
    call.reply.ok();
    Ok(())
}

fn establish(server: &mut Server, call: &mut Call, words: &[Arg]) -> Outcome {
    // The keys of an import that has just failed are dropped first.
    refused(server.with_cluster(|machine| machine.check_may_migrate())?)?;
    let (name, Some(source), slots) = parse_establish(words)? else {
        return Err(CommandError::SYNTAX);
    };
    let other_roles = ClientFlags::NEVER_BLOCKS | ClientFlags::SUBSCRIBED | ClientFlags::MONITOR;
    if server.clients[call.client].has(other_roles | ClientFlags::REPLICA) {
        return Err(err!("Only a plain connection can become the link of a slot migration"));
    }
    let key_count = slots.iter().map(|slot| server.keyspace.slot_len(slot)).sum();
    refused(server.with_cluster(|it| it.accept_import(name, source.as_ref(), slots, key_count))?)?;
    server.cluster_driver()?.migration_links.adopt(name, call.client);
    let flags = ClientFlags::SLOT_IMPORT | ClientFlags::REPLAYS | ClientFlags::NEVER_BLOCKS;
    server.clients[call.client].flags.insert(flags);
    Ok(())
}

/// Takes what our primary or the AOF says of a move. Valkey also passes on the messages between the two
/// primaries, which mean nothing here.
pub(super) fn follow(server: &mut Server, words: &[Arg]) {
    let after = |name: &str| words.get(words.iter().position(|word| word.is(name))? + 1);
    let (Some(verb), Ok(machine)) = (words.first(), server.cluster_machine()) else { return };
    if verb.is("establish")
        && let Ok((name, _, slots)) = parse_establish(&words[1..])
    {
        machine.follow_import(name, slots);
    } else if verb.is("finish")
        && let Some(name) = after("name").and_then(|name| NodeId::parse(name))
    {
        let has_failed = !after("state").is_some_and(|state| state.is("success"));
        let message = after("message").map(Arg::to_string).unwrap_or_default();
        machine.follow_end_of_import(name, has_failed.then_some(&message));
    } else if let (Some(task), Some(moves)) = (after("asm-task"), server.slot_moves()) {
        moves.note_task(&task.to_string());
    }
    if !server.persistence.is_loading() {
        // Our own AOF must tell of the import too, or a restart would miss its beginning or its end.
        if (verb.is("establish") || verb.is("finish")) && after("name").is_some() {
            let head = [&b"CLUSTER"[..], b"SYNCSLOTS"].into_iter();
            let command: Vec<_> = head.chain(words.iter().map(|word| word.bytes)).collect();
            server.effects.pending.push(None, datatypes::Targets::AOF, &command);
        }
        _ = server.with_cluster(|_| ());
    }
}
