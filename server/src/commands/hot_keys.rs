//! `HOTKEYS`: starting, stopping and reading a survey of the busiest keys.

use cluster::SlotSet;
use db::SLOTS;
use resp::Reply;

use super::cluster::parse_slot;
use super::prelude::*;
use crate::hot_keys::{HotKeys, Plan, Survey};
use crate::roles::cluster::shard_slots;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::container("hotkeys", HOTKEYS)
        .docs("8.6.0", "", "Finds the keys that take the most time and traffic."),
];

#[rustfmt::skip]
const HOTKEYS: &[Row] = &[
    Row::new("hotkeys|start", -2, start)
        .flags(flags!(ADMIN | NOSCRIPT)).tips("request_policy:special")
        .docs(
            "8.6.0",
            "METRICS count:int [CPU] [NET] [COUNT k:int] [DURATION seconds:int] [SAMPLE ratio:int] \
             [SLOTS count:int slot:int...]",
            "Starts a survey, in place of the last one.",
        ),
    Row::new("hotkeys|stop", 2, stop)
        .flags(flags!(ADMIN | NOSCRIPT)).tips("request_policy:special")
        .docs("8.6.0", "", "Stops the survey, and keeps its results."),
    Row::new("hotkeys|get", 2, get)
        .flags(flags!(ADMIN | NOSCRIPT))
        .tips("nondeterministic_output request_policy:special response_policy:special")
        .docs("8.6.0", "", "Returns the results of the survey."),
    Row::new("hotkeys|reset", 2, reset)
        .flags(flags!(ADMIN | NOSCRIPT)).tips("request_policy:special")
        .docs("8.6.0", "", "Drops the results of a survey that has stopped."),
    Row::help("hotkeys|help", "8.6.1"),
];

/// A number from 1 to `max`.
fn parse_up_to(arg: &Arg, max: i64, message: &str) -> Outcome<usize> {
    arg.integer_in(1..=max).map(|number| number as usize).map_err(|_| err!("{message}"))
}

fn start(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if server.hot_keys.is_running() {
        return Err(err!("hotkey tracking session already in progress"));
    }
    let mut plan = Plan { count: 10, sample_ratio: 1, ..Plan::default() };
    let mut words = &args[2..];
    parse_metrics(&mut words, &mut plan)?;
    while !words.is_empty() {
        let Some([name, value]) = words.split_off(..2) else { return Err(CommandError::SYNTAX) };
        if name.is("count") {
            plan.count = parse_up_to(value, 64, "COUNT must be between 1 and 64")?;
        } else if name.is("duration") {
            let seconds = parse_up_to(value, 1_000_000, "DURATION must be between 1 and 1000000")?;
            plan.duration_ms = Some(seconds as i64 * 1000);
        } else if name.is("sample") {
            let ratio = parse_up_to(value, i32::MAX.into(), "SAMPLE ratio must be positive")?;
            plan.sample_ratio = ratio as u32;
        } else if name.is("slots") && plan.slots.is_some() {
            return Err(err!("SLOTS parameter already specified"));
        } else if name.is("slots") {
            plan.slots = Some(parse_slots(server, value, &mut words)?);
        } else {
            return Err(CommandError::SYNTAX);
        }
    }
    server.hot_keys.start(plan, &server.clock);
    call.reply.ok();
    Ok(())
}

fn parse_metrics(words: &mut &[Arg], plan: &mut Plan) -> Outcome {
    let Some([_, count]) = words.split_off(..2).filter(|pair| pair[0].is("metrics")) else {
        return Err(err!("METRICS parameter is required"));
    };
    let names = words.split_off(..parse_up_to(count, 2, "METRICS count must be > 0 and <= 2")?);
    let names = names
        .ok_or_else(|| err!("METRICS count does not match number of metric types provided"))?;
    for (metric, is_wanted) in [("cpu", &mut plan.ranks_by_time), ("net", &mut plan.ranks_by_bytes)]
    {
        match names.iter().filter(|name| name.is(metric)).count() {
            2 => return Err(err!("METRICS {} defined more than once!", metric.to_uppercase())),
            count => *is_wanted = count == 1,
        }
    }
    if !plan.ranks_by_time && !plan.ranks_by_bytes {
        return Err(err!("METRICS no valid metrics passed. Supported: CPU|NET"));
    }
    Ok(())
}

fn parse_slots(server: &Server, count: &Arg, words: &mut &[Arg]) -> Outcome<SlotSet> {
    let Some(cluster) = &server.cluster else {
        return Err(err!("SLOTS parameter cannot be used in non-cluster mode"));
    };
    let count = parse_up_to(count, SLOTS as i64, "SLOTS count must be between 1 and 16384")?;
    let mut slots = SlotSet::default();
    for word in words.split_off(..count).ok_or_else(|| err!("not enough slot numbers provided"))? {
        let slot = parse_slot(word)?;
        if !shard_slots(cluster.machine()).contains(slot) {
            return Err(err!("slot {slot} not handled by this node"));
        } else if !slots.insert(slot) {
            return Err(err!("duplicate slot number"));
        }
    }
    Ok(slots)
}

fn stop(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    if server.hot_keys.is_running() {
        server.hot_keys.stop(&server.clock);
        call.reply.ok();
    } else {
        call.reply.null();
    }
    Ok(())
}

fn reset(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    if server.hot_keys.is_running() {
        return Err(err!("hotkey tracking session in progress, stop tracking first"));
    }
    server.hot_keys = HotKeys::default();
    call.reply.ok();
    Ok(())
}

fn get(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let (Some(survey), reply) = (server.hot_keys.survey(), &mut *call.reply) else {
        call.reply.null();
        return Ok(());
    };
    let (plan, figures) = (&survey.plan, figures(server, survey));
    let rankings = [
        ("by-cpu-time-us", plan.ranks_by_time, &survey.by_nanoseconds, 1000),
        ("by-net-bytes", plan.ranks_by_bytes, &survey.by_bytes, 1),
    ];
    reply.array(1);
    reply.map(
        3 + figures.len() + usize::from(plan.ranks_by_time) + usize::from(plan.ranks_by_bytes),
    );
    reply.integer_field("tracking-active", server.hot_keys.is_running().into());
    reply.integer_field("sample-ratio", plan.sample_ratio.into());
    reply.bulk("selected-slots");
    let own_slots = server.cluster.as_ref().map(|cluster| shard_slots(cluster.machine()));
    write_slots(reply, plan.slots.as_ref().or(own_slots));
    for (name, figure) in figures {
        reply.integer_field(name, figure);
    }
    for (name, _, ranking, unit) in rankings.into_iter().filter(|&(_, is_wanted, ..)| is_wanted) {
        let top = ranking.top(plan.count);
        reply.bulk(name);
        reply.array(2 * top.len());
        for (key, total) in top {
            reply.bulk(key);
            reply.integer(total.div_ceil(unit) as i64);
        }
    }
    Ok(())
}

/// Outside a cluster there is no set, and all slots are meant.
fn write_slots(reply: &mut Reply, slots: Option<&SlotSet>) {
    let ranges: Vec<_> =
        slots.map_or_else(|| vec![0..=SLOTS as u16 - 1], |it| it.ranges().collect());
    reply.array(ranges.len());
    for range in ranges {
        reply.array(range.len().min(2));
        reply.integer((*range.start()).into());
        if range.len() > 1 {
            reply.integer((*range.end()).into());
        }
    }
}

/// The totals that apply to the survey's plan.
fn figures(server: &Server, survey: &Survey) -> Vec<(&'static str, i64)> {
    let (Survey { plan, all, in_slots, sampled, .. }, times) =
        (survey, survey.times(&server.clock));
    let has_slots = plan.slots.is_some();
    let samples_slots = has_slots && plan.sample_ratio > 1;
    let figures = [
        ("sampled-commands-selected-slots-us", samples_slots, sampled.nanoseconds as i64 / 1000),
        ("all-commands-selected-slots-us", has_slots, in_slots.nanoseconds as i64 / 1000),
        ("all-commands-all-slots-us", true, all.nanoseconds as i64 / 1000),
        ("net-bytes-sampled-commands-selected-slots", samples_slots, sampled.bytes as i64),
        ("net-bytes-all-commands-selected-slots", has_slots, in_slots.bytes as i64),
        ("net-bytes-all-commands-all-slots", true, all.bytes as i64),
        ("collection-start-time-unix-ms", true, survey.started_unix_ms),
        ("collection-duration-ms", true, times.elapsed_ms),
        ("total-cpu-time-user-ms", plan.ranks_by_time, times.user_ms),
        ("total-cpu-time-sys-ms", plan.ranks_by_time, times.system_ms),
        ("total-net-bytes", plan.ranks_by_bytes, sampled.bytes as i64),
    ];
    figures
        .into_iter()
        .filter_map(|(name, applies, figure)| applies.then_some((name, figure)))
        .collect()
}
