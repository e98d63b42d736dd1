//! The one thing that a run does, and the options that go with it. Any other option is refused by name.

use anyhow::{Result, bail, ensure};

use crate::options::Options;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Prompt,
    Command,
    Cluster,
    Inspect,
    DoctorOfDump,
    Doctor,
    Top,
    Scan,
    BigKeys,
    MemKeys,
    KeyStats,
    HotKeys,
    Stat,
    Latency,
    LatencyHistory,
    IntrinsicLatency,
    Pipe,
    Replica,
    Rdb,
    FunctionsRdb,
    Restore,
}

/// How to log in, and where.
const LOGIN: &str =
    "u a user askpass no-auth-warning t 2 tls cacert cacertdir cert key sni insecure";
const PLACE: &str = "h p s";
/// A tool stops at an error in any case, which is all that `-e` asks for.
const ALWAYS: &str = "words e";
const FORMATS: &str = "raw no-raw csv json";
const WALK: &str = "c n pattern count i";
const MOVING: &str = "cluster-pipeline cluster-timeout cluster-replace";

/// Each tool's own flag, and the other options that it takes.
#[rustfmt::skip]
const TOOLS: &[(&str, Mode, &[&str])] = &[
    ("scan", Mode::Scan, &[LOGIN, PLACE, WALK, FORMATS, "D"]),
    ("bigkeys", Mode::BigKeys, &[LOGIN, PLACE, WALK, "top json"]),
    ("memkeys", Mode::MemKeys, &[LOGIN, PLACE, WALK, "top json"]),
    ("keystats", Mode::KeyStats, &[LOGIN, PLACE, WALK, "top json"]),
    ("hotkeys", Mode::HotKeys, &[LOGIN, PLACE, WALK, "top json duration"]),
    ("stat", Mode::Stat, &[LOGIN, PLACE, "c i r csv json"]),
    ("latency", Mode::Latency, &[LOGIN, PLACE, FORMATS, "3 i"]),
    ("latency-history", Mode::LatencyHistory, &[LOGIN, PLACE, FORMATS, "3 i r"]),
    ("intrinsic-latency", Mode::IntrinsicLatency, &["json"]),
    ("pipe", Mode::Pipe, &[LOGIN, PLACE, "3 n pipe-timeout"]),
    ("replica", Mode::Replica, &[LOGIN, PLACE, "csv json"]),
    ("rdb", Mode::Rdb, &[LOGIN, PLACE]),
    ("functions-rdb", Mode::FunctionsRdb, &[LOGIN, PLACE]),
    ("restore", Mode::Restore, &[LOGIN, PLACE, "c replace"]),
];

/// Each verb of `--cluster`, and its own options.
#[rustfmt::skip]
const VERBS: &[(&str, &[&str])] = &[
    ("create", &["cluster-replicas"]),
    ("add-node", &["cluster-slave cluster-master-id"]),
    ("reshard", &[MOVING, "cluster-from cluster-to cluster-slots"]),
    ("rebalance", &[MOVING, "cluster-weight cluster-use-empty-masters cluster-threshold cluster-simulate"]),
    ("fix", &[MOVING]),
    ("call", &[FORMATS, "cluster-only-masters cluster-only-replicas"]),
    ("import", &[MOVING, "cluster-from cluster-from-user cluster-from-pass cluster-from-askpass cluster-copy"]),
    ("restore", &["cluster-replace"]),
];

/// As it is typed.
pub(crate) fn spelled(option: &str) -> String {
    format!("{}{option}", if option.len() == 1 { "-" } else { "--" })
}

impl Mode {
    /// Fails if an option was given that would have no effect.
    pub(crate) fn of(options: &Options) -> Result<Self> {
        let (mode, name, taken) = Self::choose(options);
        let is_in = |groups: &[&str], option: &str| {
            groups.iter().flat_map(|group| group.split(' ')).any(|own| own == option)
        };
        for option in options.given().filter(|it| !is_in(&taken, it) && !is_in(&[ALWAYS], it)) {
            let hint = match (mode, option) {
                (Self::Cluster, _) if is_in(&[PLACE], option) => ": it takes a HOST:PORT",
                (Self::Rdb, "c") => ": --cluster backup saves a whole cluster",
                _ => "",
            };
            if spelled(option) != name {
                bail!("{} does not go with {name}{hint}", spelled(option));
            }
        }
        for format in ["no-raw", "csv", "json"].into_iter().filter(|it| options.has(it)) {
            options.refuse(&["d", "D"], &spelled(format))?;
        }
        ensure!(mode != Self::Top || options.words().len() == 1, "top takes only options");
        Ok(mode)
    }

    /// The mode, what to call it, and its options.
    fn choose(options: &Options) -> (Self, String, Vec<&'static str>) {
        if let Some(&(flag, mode, taken)) = TOOLS.iter().find(|tool| options.is_given(tool.0)) {
            return (mode, spelled(flag), taken.into());
        }
        if let Some(verb) = options.text("cluster") {
            let own = VERBS.iter().find(|row| row.0 == verb).map_or(&[][..], |row| row.1);
            // Each verb covers the cluster, as `-c` asks, and none asks after `--cluster-yes`.
            let taken = [&[LOGIN, "cluster cluster-yes c"], own].concat();
            return (Self::Cluster, format!("--cluster {verb}"), taken);
        }
        let has_command = !options.words().is_empty() || options.is_given("eval");
        let (mode, name, taken): (_, _, &[&str]) = match options.subcommand() {
            Some("inspect") => (Self::Inspect, "inspect", &["json top separator depth"]),
            Some("doctor") if options.words().len() > 1 => {
                (Self::DoctorOfDump, "doctor FILE", &["json"])
            }
            Some("doctor") => (Self::Doctor, "doctor", &[LOGIN, PLACE, "c json"]),
            Some("top") => (Self::Top, "top", &[LOGIN, PLACE, "c i no-hotkeys"]),
            _ if has_command => {
                (Self::Command, "a command", &[LOGIN, PLACE, FORMATS, "3 c n d D i r x eval"])
            }
            _ => (Self::Prompt, "the prompt", &[LOGIN, PLACE, FORMATS, "3 c n d D i"]),
        };
        (mode, name.into(), taken.into())
    }
}
