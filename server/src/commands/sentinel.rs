//! `SENTINEL`, and the command table of sentinel mode (book chapter 16).

use std::sync::LazyLock;

use object::glob;
use resp::Frame;
use sentinel::{Disk, HELLO_CHANNEL, Sentinel};

use super::prelude::*;
use crate::command::{Flags, Handler};
use crate::config::SetAccess;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Command] = &[
    Command::container("sentinel", SENTINEL)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "", "Inspects and changes a sentinel. Only in sentinel mode."),
];

#[rustfmt::skip]
const SENTINEL: &[Command] = &[
    Command::admin("sentinel|ckquorum", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name",
              "Tells whether enough sentinels can be reached for a failover."),
    Command::admin("sentinel|config", -4, config)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("6.2.0", "<SET <parameter value>...|GET parameter...>",
              "Reads or changes the sentinel's own settings."),
    Command::admin("sentinel|debug", -2, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("7.0.0", "[<parameter value>...]",
              "Lists or changes the periods of the protocol, in milliseconds."),
    Command::admin("sentinel|failover", -3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name [COORDINATED|FORCE]",
              "Has the primary hand over to a replica, or replaces it if it cannot."),
    Command::admin("sentinel|flushconfig", 2, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "", "Writes the state to the configuration file."),
    Command::admin("sentinel|get-master-addr-by-name", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name", "Returns the host and the port of the present primary."),
    Command::admin("sentinel|get-primary-addr-by-name", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("8.0.0", "primary-name",
              "Valkey's name for SENTINEL GET-MASTER-ADDR-BY-NAME."),
    Command::admin("sentinel|info-cache", -3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("3.2.0", "nodename...", "Returns the last INFO of primaries and their replicas."),
    Command::admin("sentinel|is-master-down-by-addr", 6, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "ip port:int current-epoch:int runid",
              "Tells whether a primary is down, and gives a vote unless the id is *."),
    Command::admin("sentinel|is-primary-down-by-addr", 6, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("8.0.0", "ip port:int current-epoch:int runid",
              "Valkey's name for SENTINEL IS-MASTER-DOWN-BY-ADDR."),
    Command::admin("sentinel|master", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name", "Describes a primary."),
    Command::admin("sentinel|masters", 2, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "", "Describes all the watched primaries."),
    Command::admin("sentinel|monitor", 6, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "name ip port:int quorum:int", "Starts to watch a primary."),
    Command::admin("sentinel|myid", 2, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("6.2.0", "", "Returns this sentinel's id."),
    Command::admin("sentinel|pending-scripts", 2, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "", "Describes the scripts that are running or waiting."),
    Command::admin("sentinel|primaries", 2, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("8.0.0", "", "Valkey's name for SENTINEL MASTERS."),
    Command::admin("sentinel|primary", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("8.0.0", "primary-name", "Valkey's name for SENTINEL MASTER."),
    Command::admin("sentinel|remove", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name", "Stops watching a primary."),
    Command::admin("sentinel|replicas", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("5.0.0", "master-name", "Describes a primary's replicas."),
    Command::admin("sentinel|reset", 3, reset)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "pattern",
              "Forgets the replicas and sentinels of the primaries that match."),
    Command::admin("sentinel|sentinels", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name", "Describes the other sentinels that watch a primary."),
    Command::admin("sentinel|set", -5, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name <option value>...",
              "Changes the options of a watched primary."),
    Command::admin("sentinel|simulate-failure", -3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("3.2.0", "[<CRASH-AFTER-ELECTION|CRASH-AFTER-PROMOTION|HELP>...]",
              "Makes this sentinel crash in its next failover."),
    Command::admin("sentinel|slaves", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.0", "master-name", "The old name of SENTINEL REPLICAS."),
    Command::help("sentinel|help", "6.2.0").flags(flags!(SENTINEL | ONLY_SENTINEL)),
];

/// The families as a sentinel has them: only the rows and subcommands that are flagged for it.
pub(crate) static SENTINEL_FAMILIES: LazyLock<Vec<(&str, &[Command])>> = LazyLock::new(|| {
    super::FAMILIES.iter().map(|&(name, rows)| (name, for_sentinel(rows))).collect()
});

fn for_sentinel(rows: &[Command]) -> &'static [Command] {
    let adapted = rows.iter().filter(|row| row.has(Flags::SENTINEL)).map(|row| {
        let mut row = row.subcommands(for_sentinel(row.subcommands));
        match row.name {
            "publish" => row.handler = Handler::Admin(publish),
            "role" => row.handler = Handler::Admin(role),
            _ => {}
        }
        row
    });
    adapted.collect::<Vec<_>>().leak()
}

fn answer(
    server: &mut Server,
    call: &mut Call,
    step: impl FnOnce(&mut Sentinel, &mut dyn Disk) -> Frame,
) -> Outcome {
    match server.with_sentinel(step).ok_or(CommandError::LOADING)? {
        Frame::Error(text) => return Err(CommandError::from_text(text)),
        frame => frame.encode(call.reply),
    }
    Ok(())
}

fn pass_on(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let args: Vec<_> = args[1..].iter().map(|arg| arg.bytes).collect();
    answer(server, call, |sentinel, disk| sentinel.command(&args, disk))
}

fn reset(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let matches = |name: &str| glob::matches(&args[2], name.as_bytes());
    answer(server, call, |sentinel, _| Frame::Integer(sentinel.reset(matches) as i64))
}

fn role(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    answer(server, call, |sentinel, _| {
        let names = sentinel.names().map(|name| Frame::Bulk(name.into()));
        Frame::Array(vec![Frame::Bulk("sentinel".into()), Frame::Array(names.collect())])
    })
}

fn publish(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if args[1].bytes != HELLO_CHANNEL.as_bytes() {
        return Err(err!("Only HELLO messages are accepted by Sentinel instances."));
    }
    answer(server, call, |sentinel, _| {
        sentinel.hello_received(&args[2]);
        Frame::Integer(1)
    })
}

fn config(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    match &args[2..] {
        [verb, patterns @ ..] if verb.is("get") => config_get(server, call, patterns),
        [verb, pairs @ ..] if verb.is("set") && pairs.len() >= 2 => config_set(server, call, pairs),
        _ => Err(err!(
            "Only SENTINEL CONFIG GET <param> [<param> <param> ...]/ SET <param> <value> [<param> <value> ...] are supported."
        )),
    }
}

/// The one directive of the server's own that `SENTINEL CONFIG` reaches.
const LOG_LEVEL: &str = "loglevel";

fn config_get(server: &mut Server, call: &mut Call, patterns: &[Arg]) -> Outcome {
    let level =
        server.config.get([LOG_LEVEL.as_bytes()]).pop().map(|(_, level)| (LOG_LEVEL, level));
    answer(server, call, |sentinel, _| {
        let mut all: Vec<_> = sentinel.settings().iter().chain(level).collect();
        let mut found = Vec::new();
        for pattern in patterns {
            let matching =
                all.extract_if(.., |it| glob::matches_ignoring_case(pattern, it.0.as_bytes()));
            found.extend(
                matching.map(|(name, value)| (Frame::Bulk(name.into()), Frame::Bulk(value))),
            );
        }
        Frame::Map(found)
    })
}

/// Changes all or nothing.
fn config_set(server: &mut Server, call: &mut Call, pairs: &[Arg]) -> Outcome {
    let driver = server.sentinel.as_ref().ok_or(CommandError::LOADING)?;
    let (mut settings, mut config) = (driver.machine.settings().clone(), server.config.clone());
    let mut seen = Vec::new();
    for pair in pairs.chunks(2) {
        let given = &pair[0];
        let mut names = settings.iter().map(|(name, _)| name).chain([LOG_LEVEL]);
        let name = names.find(|name| given.is(name));
        let name = name.ok_or_else(|| err!("Invalid argument '{given}' to SENTINEL CONFIG SET"))?;
        if seen.contains(&name) {
            return Err(err!("Duplicate argument '{given}' to SENTINEL CONFIG SET"));
        }
        seen.push(name);
        let value = pair.get(1).ok_or_else(|| err!("Missing argument '{given}' value"))?;
        let invalid = || err!("Invalid value '{value}' to SENTINEL CONFIG SET '{given}'");
        if name == LOG_LEVEL {
            let changed = config.set_many([(given.bytes, value.bytes)], SetAccess::default());
            config = changed.map_err(|_| invalid())?;
        } else {
            settings = settings.with(name, value).ok_or_else(invalid)?;
        }
    }
    server.reconfigure(config).map_err(|error| CommandError::from_text(error.to_string()))?;
    answer(server, call, |sentinel, disk| {
        sentinel.configure(settings);
        sentinel.command(&["flushconfig"], disk)
    })
}
