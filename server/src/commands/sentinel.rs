//! `SENTINEL`, and the command table of sentinel mode (book chapter 16).

use config::SetAccess;
use object::glob;
use resp::Frame;
use sentinel::{Disk, HELLO_CHANNEL, Sentinel};

use super::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::container("sentinel", SENTINEL)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "", "Inspects and changes a sentinel. Only in sentinel mode."),
];

#[rustfmt::skip]
const SENTINEL: &[Row] = &[
    Row::new("sentinel|ckquorum", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name",
              "Tells whether enough sentinels can be reached for a failover."),
    Row::new("sentinel|config", -4, config)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .secrets(is_password)
        .docs("6.2.0", "<SET <parameter value>...|GET parameter...>",
              "Reads or changes the sentinel's own settings."),
    Row::new("sentinel|debug", -2, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("7.0.0", "[<parameter value>...]",
              "Lists or changes the periods of the protocol, in milliseconds."),
    Row::new("sentinel|failover", -3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name [COORDINATED|FORCE]",
              "Has the primary hand over to a replica, or replaces it if it cannot."),
    Row::new("sentinel|flushconfig", 2, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "", "Writes the state to the configuration file."),
    Row::new("sentinel|get-master-addr-by-name", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name", "Returns the host and the port of the present primary."),
    Row::new("sentinel|get-primary-addr-by-name", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("8.0.0", "primary-name",
              "Valkey's name for SENTINEL GET-MASTER-ADDR-BY-NAME."),
    Row::new("sentinel|info-cache", -3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("3.2.0", "nodename...", "Returns the last INFO of primaries and their replicas."),
    Row::new("sentinel|is-master-down-by-addr", 6, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "ip port:int current-epoch:int runid",
              "Tells whether a primary is down, and gives a vote unless the id is *."),
    Row::new("sentinel|is-primary-down-by-addr", 6, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("8.0.0", "ip port:int current-epoch:int runid",
              "Valkey's name for SENTINEL IS-MASTER-DOWN-BY-ADDR."),
    Row::new("sentinel|master", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name", "Describes a primary."),
    Row::new("sentinel|masters", 2, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "", "Describes all the watched primaries."),
    Row::new("sentinel|monitor", 6, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "name ip port:int quorum:int", "Starts to watch a primary."),
    Row::new("sentinel|myid", 2, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("6.2.0", "", "Returns this sentinel's id."),
    Row::new("sentinel|pending-scripts", 2, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "", "Describes the scripts that are running or waiting."),
    Row::new("sentinel|primaries", 2, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("8.0.0", "", "Valkey's name for SENTINEL MASTERS."),
    Row::new("sentinel|primary", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("8.0.0", "primary-name", "Valkey's name for SENTINEL MASTER."),
    Row::new("sentinel|remove", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name", "Stops watching a primary."),
    Row::new("sentinel|replicas", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("5.0.0", "master-name", "Describes a primary's replicas."),
    Row::new("sentinel|reset", 3, reset)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "pattern",
              "Forgets the replicas and sentinels of the primaries that match."),
    Row::new("sentinel|sentinels", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.4", "master-name", "Describes the other sentinels that watch a primary."),
    Row::new("sentinel|set", -5, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .secrets(is_password)
        .docs("2.8.4", "master-name <option value>...",
              "Changes the options of a watched primary."),
    Row::new("sentinel|simulate-failure", -3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("3.2.0", "[<CRASH-AFTER-ELECTION|CRASH-AFTER-PROMOTION|HELP>...]",
              "Makes this sentinel crash in its next failover."),
    Row::new("sentinel|slaves", 3, pass_on)
        .flags(flags!(ADMIN | SENTINEL | ONLY_SENTINEL))
        .docs("2.8.0", "master-name", "The old name of SENTINEL REPLICAS."),
    Row::help("sentinel|help", "6.2.0").flags(flags!(SENTINEL | ONLY_SENTINEL)),
];

fn is_password(args: &[Arg], at: usize) -> bool {
    ["auth-pass", "sentinel-pass"].iter().any(|word| command::follows_option(args, at, word, 1))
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

/// `ROLE`, as a sentinel answers it.
pub(super) fn role(server: &mut Server, call: &mut Call, _: &[Arg]) -> Outcome {
    answer(server, call, |sentinel, _| {
        let names = sentinel.names().map(|name| Frame::Bulk(name.into()));
        Frame::Array(vec![Frame::Bulk("sentinel".into()), Frame::Array(names.collect())])
    })
}

/// `PUBLISH`, which a sentinel takes only from its peers.
pub(super) fn publish(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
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

/// The only directive of the server itself that `SENTINEL CONFIG` can read and change.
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

/// Changes all the given settings, or none if one is invalid.
fn config_set(server: &mut Server, call: &mut Call, pairs: &[Arg]) -> Outcome {
    let driver = server.sentinel.as_ref().ok_or(CommandError::LOADING)?;
    let (mut settings, mut config) = (driver.machine().settings().clone(), server.config.clone());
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
    server.reconfigure(config).map_err(CommandError::from_display)?;
    answer(server, call, |sentinel, disk| {
        sentinel.configure(settings);
        sentinel.command(&["flushconfig"], disk)
    })
}
