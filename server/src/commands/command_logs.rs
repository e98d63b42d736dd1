//! `SLOWLOG`, and `COMMANDLOG`, which reads the logs of large requests and replies too.

use super::prelude::*;
use crate::command_logs::LoggedFor;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::container("slowlog", SLOWLOG).docs("2.2.12", "", "Reads the log of slow commands."),
    Row::container("commandlog", COMMANDLOG)
        .docs("8.1.0", "", "Reads the logs of slow commands, large requests and large replies."),
];

#[rustfmt::skip]
const SLOWLOG: &[Row] = &[
    Row::new("slowlog|get", -2, slowlog_get)
        .flags(flags!(ADMIN | LOADING | STALE))
        .tips("request_policy:all_nodes nondeterministic_output")
        .docs("2.2.12", "[count:int]", "Returns the latest entries: 10, or all for -1."),
    Row::new("slowlog|len", 2, |server, call, _| len(server, call, LoggedFor::Time))
        .flags(flags!(ADMIN | LOADING | STALE))
        .tips("request_policy:all_nodes response_policy:agg_sum nondeterministic_output")
        .docs("2.2.12", "", "Returns the number of entries."),
    Row::new("slowlog|reset", 2, |server, call, _| reset(server, call, LoggedFor::Time))
        .flags(flags!(ADMIN | LOADING | STALE))
        .tips("request_policy:all_nodes response_policy:all_succeeded")
        .docs("2.2.12", "", "Drops all entries."),
    Row::help("slowlog|help", "6.2.0"),
];

#[rustfmt::skip]
const COMMANDLOG: &[Row] = &[
    Row::new("commandlog|get", 4, commandlog_get)
        .flags(flags!(ADMIN | LOADING | STALE))
        .tips("request_policy:all_nodes nondeterministic_output")
        .docs("8.1.0", "count:int <SLOW|LARGE-REQUEST|LARGE-REPLY>",
              "Returns the latest entries of a log, or all for -1."),
    Row::new("commandlog|len", 3, |server, call, args| len(server, call, parse_log(&args[2])?))
        .flags(flags!(ADMIN | LOADING | STALE))
        .tips("request_policy:all_nodes response_policy:agg_sum nondeterministic_output")
        .docs("8.1.0", "<SLOW|LARGE-REQUEST|LARGE-REPLY>", "Returns the number of a log's entries."),
    Row::new("commandlog|reset", 3, |server, call, args| reset(server, call, parse_log(&args[2])?))
        .flags(flags!(ADMIN | LOADING | STALE))
        .tips("request_policy:all_nodes response_policy:all_succeeded")
        .docs("8.1.0", "<SLOW|LARGE-REQUEST|LARGE-REPLY>", "Drops all entries of a log."),
    Row::help("commandlog|help", "8.1.0"),
];

fn parse_log(name: &Arg) -> Outcome<LoggedFor> {
    let names = [
        ("slow", LoggedFor::Time),
        ("large-request", LoggedFor::RequestLen),
        ("large-reply", LoggedFor::ReplyLen),
    ];
    name.one_of(&names).ok_or_else(|| {
        err!("type should be one of the following: slow, large-request, large-reply")
    })
}

fn parse_count(count: &Arg) -> Outcome<usize> {
    if count.is("-1") {
        return Ok(usize::MAX);
    }
    count.at_least(0, "count should be greater than or equal to -1")
}

fn slowlog_get(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let count = match &args[2..] {
        [] => 10,
        [count] => parse_count(count)?,
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    get(server, call, count, LoggedFor::Time)
}

fn commandlog_get(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    get(server, call, parse_count(&args[2])?, parse_log(&args[3])?)
}

fn get(server: &Server, call: &mut Call, count: usize, log: LoggedFor) -> Outcome {
    let (entries, reply) = (server.command_logs[log].iter().take(count), &mut *call.reply);
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        reply.integer(entry.number as i64);
        reply.integer(entry.unix_seconds);
        reply.integer(entry.amount as i64);
        reply.bulks(&entry.args);
        reply.bulk(&entry.peer);
        reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(server: &Server, call: &mut Call, log: LoggedFor) -> Outcome {
    call.reply.count(server.command_logs[log].iter().len());
    Ok(())
}

fn reset(server: &mut Server, call: &mut Call, log: LoggedFor) -> Outcome {
    server.command_logs[log].clear();
    call.reply.ok();
    Ok(())
}
