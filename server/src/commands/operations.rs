//! What an operator asks: `INFO`, `MONITOR` and `LATENCY`.

use command::CommandRef;

use super::prelude::*;
use crate::clients::ClientFlags;
use crate::{REDIS_VERSION, VERSION};

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("info", -1, info)
        .flags(flags!(LOADING | STALE | SENTINEL)).acl(categories!(DANGEROUS))
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .docs("1.0.0", "[section...]", "Returns figures about the server, by section."),
    Row::new("monitor", 1, monitor)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE))
        .docs("1.0.0", "", "Streams every command that runs."),
    Row::container("latency", LATENCY)
        .docs("2.8.13", "", "Reads the record of pauses, and of commands' times."),
    Row::new("lolwut", -1, lolwut)
        .flags(flags!(READONLY | FAST))
        .docs("5.0.0", "[VERSION version:int]", "Draws a skip list, and gives the version."),
    Row::container("module", MODULE)
        .docs("4.0.0", "", "Lists modules, of which Kermes has none."),
];

#[rustfmt::skip]
const LATENCY: &[Row] = &[
    Row::new("latency|latest", 2, latency_latest)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE))
        .tips("nondeterministic_output request_policy:all_nodes response_policy:special")
        .docs("2.8.13", "", "Returns the last and the worst spike of each event."),
    Row::new("latency|history", 3, latency_history)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE))
        .tips("nondeterministic_output request_policy:all_nodes response_policy:special")
        .docs("2.8.13", "event", "Returns an event's spikes."),
    Row::new("latency|graph", 3, latency_graph)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE))
        .tips("nondeterministic_output request_policy:all_nodes response_policy:special")
        .docs("2.8.13", "event", "Draws an event's spikes."),
    Row::new("latency|doctor", 2, latency_doctor)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE))
        .tips("nondeterministic_output request_policy:all_nodes response_policy:special")
        .docs("2.8.13", "", "Sums up the spikes, with advice."),
    Row::new("latency|reset", -2, latency_reset)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE))
        .tips("request_policy:all_nodes response_policy:agg_sum")
        .docs("2.8.13", "[event...]", "Forgets the spikes of some events, or of all."),
    Row::new("latency|histogram", -2, latency_histogram)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE))
        .tips("nondeterministic_output request_policy:all_nodes response_policy:special")
        .docs("7.0.0", "[command...]", "Returns how the times of commands are spread."),
    Row::help("latency|help", "2.8.13"),
];

#[rustfmt::skip]
const MODULE: &[Row] = &[
    Row::new("module|list", 2, module_list)
        .flags(flags!(ADMIN | NOSCRIPT)).tips("nondeterministic_output_order")
        .docs("4.0.0", "", "Returns an empty list."),
    Row::new("module|load", -3, module_load)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | NOSCRIPT | NEEDS_MODULE_ENABLED))
        .docs("4.0.0", "path [arg...]", "Is refused: Kermes runs no modules."),
    Row::new("module|loadex", -3, module_load)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | NOSCRIPT | NEEDS_MODULE_ENABLED))
        .docs("7.0.0", "path [<CONFIG name value>...] [ARGS args...]",
              "Is refused: Kermes runs no modules."),
    Row::new("module|unload", 3, module_unload)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | NOSCRIPT | NEEDS_MODULE_ENABLED))
        .docs("4.0.0", "name", "Is refused: no module is loaded."),
    Row::help("module|help", "5.0.0"),
];

fn info(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    server.memory_marks.note_peak(&server.clock);
    call.reply.verbatim(*b"txt", crate::reports::info(server, &args[1..]));
    Ok(())
}

fn monitor(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    let client = &server.clients[call.client];
    if client.has(ClientFlags::NEVER_BLOCKS) {
        return Err(err!("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    // Redis does not answer one that is streaming already.
    if !client.has(ClientFlags::MONITOR | ClientFlags::REPLICA) {
        server.messaging.start_monitoring(&mut server.clients, call.client);
        call.reply.ok();
    }
    Ok(())
}

fn latency_latest(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.array(server.latency.events().len());
    for (event, history) in server.latency.events() {
        let last = history.last();
        call.reply.array(4);
        call.reply.integer_field(event, last.unix_seconds);
        call.reply.integer(last.milliseconds as i64);
        call.reply.integer(history.worst_ms() as i64);
    }
    Ok(())
}

fn latency_history(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let history = server.latency.history(&args[2].to_string());
    call.reply.array(history.map_or(0, |history| history.spikes().len()));
    for spike in history.into_iter().flat_map(|history| history.spikes()) {
        call.reply.array(2);
        call.reply.integer(spike.unix_seconds);
        call.reply.integer(spike.milliseconds as i64);
    }
    Ok(())
}

fn latency_graph(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let event = args[2].to_string();
    let history = server.latency.history(&event);
    let history = history.ok_or_else(|| err!("No samples available for event '{event}'"))?;
    call.reply.verbatim(*b"txt", history.graph(&event, server.clock.unix_seconds()));
    Ok(())
}

fn latency_doctor(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.verbatim(*b"txt", server.latency.diagnosis());
    Ok(())
}

fn latency_reset(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let names = &args[2..];
    let is_named = |event: &str| names.iter().any(|name| name.bytes == event.as_bytes());
    call.reply.count(server.latency.reset(|event| names.is_empty() || is_named(event)));
    Ok(())
}

fn latency_histogram(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let mut commands: Vec<CommandRef> = match &args[2..] {
        [] => server.commands.all().to_vec(),
        names => (names.iter().filter_map(|name| server.commands.get_by_full_name(name)))
            .flat_map(|command| server.commands.all()[command.indexes()].to_vec())
            .collect(),
    };
    commands.retain(|command| !server.stats.commands[command.index()].times.is_empty());
    call.reply.map(commands.len());
    for command in commands {
        let times = &server.stats.commands[command.index()].times;
        let steps = times.cumulative();
        call.reply.bulk(command.name);
        call.reply.map(2);
        call.reply.integer_field("calls", times.calls() as i64);
        call.reply.bulk("histogram_usec");
        call.reply.map(steps.len());
        for (nanoseconds, calls) in steps {
            call.reply.integer(nanoseconds as i64 / 1000);
            call.reply.integer(calls as i64);
        }
    }
    Ok(())
}

fn lolwut(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if let [_, option, version, ..] = args
        && option.is("version")
    {
        version.integer()?;
    }
    let heights: Vec<_> =
        (0..24).map(|_| rand::Rng::random::<u32>(&mut server.rng).trailing_zeros()).collect();
    let mut text = String::new();
    for level in (0..5).rev() {
        text.extend(heights.iter().map(|&height| if height >= level { "-o-" } else { "---" }));
        text += ">\n";
    }
    call.reply.verbatim(*b"txt", format!("{text}Kermes {VERSION}, Redis ver. {REDIS_VERSION}\n"));
    Ok(())
}

fn module_list(_: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    call.reply.array(0);
    Ok(())
}

fn module_load(_: &mut Server, _: &mut Call, _: &[Arg]) -> Outcome {
    Err(err!("Error loading the extension. Kermes does not support modules."))
}

fn module_unload(_: &mut Server, _: &mut Call, _: &[Arg]) -> Outcome {
    Err(err!("Error unloading module: no such module with that name"))
}
