//! `CLUSTER SLOT-STATS`.

use super::slots::slot;
use crate::commands::prelude::*;
use crate::roles::cluster::shard_slots;

/// All but the first need `cluster-slot-stats-enabled`.
const METRICS: [&str; 4] = ["key-count", "cpu-usec", "network-bytes-in", "network-bytes-out"];
const LIMIT_DEFAULT: usize = 16;

/// The options after `ORDERBY metric`.
struct Ranking {
    limit: usize,
    ascends: bool,
}

fn parse_ranking(mut words: &[Arg]) -> Outcome<Ranking> {
    let (mut limit, mut ascends) = (None, None);
    while let Some(word) = words.split_off_first() {
        let is_repeated = if let Some(order) = word.one_of(&[("asc", true), ("desc", false)]) {
            ascends.replace(order).is_some()
        } else {
            let count = words.split_off_first().filter(|_| word.is("limit"));
            let count = count.ok_or(CommandError::SYNTAX)?.integer_in(1..=cluster::SLOTS as i64);
            let count = count.map_err(|_| {
                err!("Limit has to lie in between 1 and 16384 (maximum number of slots).")
            })?;
            limit.replace(count as usize).is_some()
        };
        if is_repeated {
            return Err(err!("Multiple filters of the same type are disallowed."));
        }
    }
    Ok(Ranking { limit: limit.unwrap_or(LIMIT_DEFAULT), ascends: ascends.unwrap_or(false) })
}

pub(super) fn slot_stats(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let mut slots: Vec<_> = shard_slots(server.cluster_machine()?).iter().collect();
    let metrics = &METRICS[..if server.config.cluster_slot_stats_enabled { 4 } else { 1 }];
    let values = |slot: u16| {
        let used = server.cluster.as_ref().map(|it| it.slot_use(slot)).unwrap_or_default();
        let keys = server.keyspace.slot_len(slot) as u64;
        [keys, used.nanoseconds / 1000, used.bytes_in, used.bytes_out].map(|value| value as i64)
    };
    match &args[2..] {
        [filter, first, last] if filter.is("slotsrange") => {
            let (first, last) = (slot(first)?, slot(last)?);
            if first > last {
                return Err(err!(
                    "Start slot number {first} is greater than end slot number {last}"
                ));
            }
            slots.retain(|slot| (first..=last).contains(slot));
        }
        [filter, metric, options @ ..] if filter.is("orderby") => {
            let metric = metrics.iter().position(|name| metric.is(name));
            let metric = metric.ok_or_else(|| err!("Unrecognized sort metric for ORDERBY."))?;
            let Ranking { limit, ascends } = parse_ranking(options)?;
            // The sort is stable, so slots with equal values stay in ascending order.
            slots.sort_by_cached_key(|&slot| values(slot)[metric] * if ascends { 1 } else { -1 });
            slots.truncate(limit);
        }
        _ => return Err(CommandError::bad_subcommand(args)),
    }
    call.reply.array(slots.len());
    for slot in slots {
        call.reply.array(2);
        call.reply.integer(slot.into());
        call.reply.map(metrics.len());
        for (name, value) in metrics.iter().zip(values(slot)) {
            call.reply.integer_field(name, value);
        }
    }
    Ok(())
}
