//! `CLUSTER SLOT-STATS`.

use config::SlotStatistics;

use super::slots::slot;
use crate::commands::prelude::*;
use crate::roles::cluster::shard_slots;

/// Each with what it needs in `cluster-slot-stats-enabled`.
const METRICS: [(&str, SlotStatistics); 5] = [
    ("key-count", SlotStatistics::empty()),
    ("memory-bytes", SlotStatistics::MEM),
    ("cpu-usec", SlotStatistics::CPU),
    ("network-bytes-in", SlotStatistics::NET),
    ("network-bytes-out", SlotStatistics::NET),
];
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

/// Each slot with its values of all [`METRICS`].
fn measure(server: &Server, slots: &[u16]) -> Vec<(u16, [i64; METRICS.len()])> {
    let Some(cluster) = &server.cluster else { return Vec::new() };
    let memory = match server.config.cluster_slot_stats_enabled.contains(SlotStatistics::MEM) {
        true => cluster.slot_memory.weigh(&server.keyspace, slots),
        false => vec![0; slots.len()],
    };
    let values = |(&slot, bytes)| {
        let (keys, used) = (server.keyspace.slot_len(slot) as u64, cluster.slot_use(slot));
        let values = [keys, bytes, used.nanoseconds / 1000, used.bytes_in, used.bytes_out];
        (slot, values.map(|value| value as i64))
    };
    slots.iter().zip(memory).map(values).collect()
}

pub(super) fn slot_stats(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let mut slots: Vec<_> = shard_slots(server.cluster_machine()?).iter().collect();
    let enabled = server.config.cluster_slot_stats_enabled;
    let shown: Vec<_> = (0..METRICS.len()).filter(|&at| enabled.contains(METRICS[at].1)).collect();
    let rows = match &args[2..] {
        [filter, first, last] if filter.is("slotsrange") => {
            let (first, last) = (slot(first)?, slot(last)?);
            if first > last {
                return Err(err!(
                    "Start slot number {first} is greater than end slot number {last}"
                ));
            }
            slots.retain(|slot| (first..=last).contains(slot));
            measure(server, &slots)
        }
        [filter, metric, options @ ..] if filter.is("orderby") => {
            let metric = shown.iter().find(|&&at| metric.is(METRICS[at].0));
            let metric = *metric.ok_or_else(|| err!("Unrecognized sort metric for ORDERBY."))?;
            let Ranking { limit, ascends } = parse_ranking(options)?;
            let mut rows = measure(server, &slots);
            // The sort is stable, so slots with equal values stay in ascending order.
            rows.sort_by_key(|(_, values)| values[metric] * if ascends { 1 } else { -1 });
            rows.truncate(limit);
            rows
        }
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    call.reply.array(rows.len());
    for (slot, values) in rows {
        call.reply.array(2);
        call.reply.integer(slot.into());
        call.reply.map(shown.len());
        shown.iter().for_each(|&at| call.reply.integer_field(METRICS[at].0, values[at]));
    }
    Ok(())
}
