//! The command line.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use crate::format::Format;
use crate::mode::spelled;

const USAGE: &str = "kermes-cli [OPTIONS] [COMMAND [ARGUMENT]...]
       kermes-cli [OPTIONS] --cluster VERB [ARGUMENT]...
       kermes-cli [OPTIONS] explain KEY
       kermes-cli [OPTIONS] explain --run COMMAND [ARGUMENT]...
       kermes-cli [OPTIONS] top [-c]
       kermes-cli [OPTIONS] doctor [-c] [--json]
       kermes-cli doctor FILE [--json]
       kermes-cli inspect FILE [--json] [--top N] [--separator TEXT] [--depth N]";

/// The first words that are ours, and not a command for the server.
const SUBCOMMANDS: [&str; 3] = ["inspect", "doctor", "top"];

const FORMATS: [&str; 4] = ["raw", "no-raw", "csv", "json"];

/// A name of one letter is a short option.
fn named(name: &'static str, help: &'static str) -> Arg {
    let arg = Arg::new(name).help(help);
    match name.as_bytes() {
        &[letter] => arg.short(char::from(letter)),
        _ => arg.long(name),
    }
}

fn flag(name: &'static str, help: &'static str) -> Arg {
    named(name, help).action(ArgAction::SetTrue)
}

fn text(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    named(name, help).value_name(value).allow_hyphen_values(true)
}

fn bytes(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    text(name, value, help).value_parser(value_parser!(OsString))
}

fn file(name: &'static str, help: &'static str) -> Arg {
    text(name, "FILE", help).value_parser(value_parser!(PathBuf))
}

fn number(name: &'static str, least: u32, help: &'static str) -> Arg {
    text(name, "N", help).value_parser(value_parser!(u32).range(i64::from(least)..))
}

fn seconds(name: &'static str, help: &'static str) -> Arg {
    text(name, "SECONDS", help).value_parser(|text: &str| {
        let time = text.parse().ok().and_then(|time| Duration::try_from_secs_f64(time).ok());
        time.ok_or("it is not a number of seconds")
    })
}

#[rustfmt::skip]
fn command() -> Command {
    Command::new("kermes-cli")
        .about("Sends a command to a server, or without one, prompts for commands.")
        .override_usage(USAGE)
        .disable_help_flag(true)
        .args_override_self(true)
        .arg(Arg::new("words").num_args(1..).action(ArgAction::Append).value_parser(value_parser!(OsString)).hide(true))
        .arg(named("help", "Prints this").action(ArgAction::Help))
        .arg(flag("version", "Prints the version").short('v'))
        .next_help_heading("Connection")
        .args([
            text("h", "HOST", "The server's host [default: 127.0.0.1]"),
            text("p", "PORT", "Its port [default: 6379]").value_parser(value_parser!(u16)),
            file("s", "Its Unix socket, in place of host and port"),
            text("u", "URI", "redis://[[USER:]PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS"),
            bytes("a", "PASSWORD", "The password; REDISCLI_AUTH keeps it out of the process list").long("pass"),
            bytes("user", "NAME", "The user that the password belongs to"),
            flag("askpass", "Asks for the password, without showing it").conflicts_with("a"),
            flag("no-auth-warning", "Does not warn of a password on the command line"),
            number("n", 0, "The database"),
            seconds("t", "Gives up if connecting takes longer"),
            flag("2", "Speaks RESP2").conflicts_with("3"),
            flag("3", "Speaks RESP3"),
            flag("c", "Follows a cluster's MOVED and ASK; a tool covers the whole cluster"),
        ])
        .next_help_heading("TLS")
        .args([
            flag("tls", "Connects with TLS"),
            file("cacert", "The authorities to trust; without them, the system's, and the host's name is checked"),
            file("cacertdir", "A folder of such files").value_name("FOLDER"),
            file("cert", "Our certificate"),
            file("key", "Its key [default: in the certificate's file]").requires("cert"),
            text("sni", "NAME", "The name to ask the server for"),
            flag("insecure", "Accepts any certificate"),
        ])
        .next_help_heading("Commands")
        .args([
            flag("x", "Reads the last argument from standard input"),
            text("r", "N", "Repeats the command, or prints so many lines of a tool; for ever if negative").value_parser(value_parser!(i64)),
            seconds("i", "Waits between repeats or samples, or after each 100 steps of a scan"),
            flag("e", "Exits with 1 if a reply is an error"),
            file("eval", "Runs a Lua script; the words are its keys, a comma, and its arguments"),
        ])
        .next_help_heading("Output")
        .args([
            flag("raw", "Prints bare values, as is the default off a terminal"),
            flag("no-raw", "Prints types and quotes, as is the default on a terminal"),
            flag("csv", "Prints CSV"),
            flag("json", "Prints JSON, and speaks RESP3 unless -2 is given"),
        ].map(|format| format.overrides_with_all(FORMATS)))
        .args([
            bytes("d", "TEXT", "What stands between bare values [default: a new line]"),
            bytes("D", "TEXT", "What follows a bare reply [default: a new line]"),
        ])
        .next_help_heading("Tools")
        .args([
            flag("scan", "Lists the keys"),
            flag("bigkeys", "Finds the keys with the most elements"),
            flag("memkeys", "Finds the keys that take the most memory"),
            flag("keystats", "Does both, and shows how the memory is spread over the keys"),
            flag("hotkeys", "Finds the most used keys"),
            flag("stat", "Prints keys, memory, clients and requests every second"),
            flag("latency", "Times PING for -i seconds [default: for ever on a terminal, and else 1]"),
            flag("latency-history", "The same, with a new line every -i seconds [default: 15]"),
            seconds("intrinsic-latency", "Finds the longest pause that this machine gives a program"),
            file("rdb", "Saves a backup of the server; - is standard output"),
            file("functions-rdb", "The same, with only the functions"),
            file("restore", "Loads such a backup, or any dump, into the running server"),
            flag("pipe", "Sends the requests on standard input as they are, and counts the replies"),
            flag("replica", "Prints each write that the server sends to its replicas").alias("slave"),
        ].map(|tool| tool.group("tool").conflicts_with_all(["words", "eval", "cluster"])))
        .args([
            bytes("pattern", "GLOB", "Scans only the keys that match"),
            number("count", 1, "Keys in a step of a scan [default: 1000]"),
            number("top", 1, "How many keys or prefixes a list has"),
            seconds("duration", "--hotkeys: watches the commands for so long [default: 5]"),
            flag("replace", "--restore: overwrites keys and functions of the same names"),
            flag("no-hotkeys", "top: leaves the server's HOTKEYS alone"),
            seconds("pipe-timeout", "Gives up on a silent server; 0 never does [default: 30]"),
        ])
        .next_help_heading("Cluster")
        .args([
            text("cluster", "VERB", "Manages a cluster; `--cluster help` lists the verbs"),
            flag("cluster-yes", "Does not ask before a change"),
            number("cluster-replicas", 0, "create: replicas for each primary"),
            flag("cluster-slave", "add-node: adds a replica").alias("cluster-replica"),
            text("cluster-master-id", "ID", "add-node: of this primary").alias("cluster-primary-id"),
            text("cluster-from", "IDS", "reshard: the givers, with commas between, or `all`; import: the HOST:PORT of the source"),
            text("cluster-to", "ID", "reshard: the taker"),
            number("cluster-slots", 1, "reshard: how many slots"),
            text("cluster-weight", "ID=WEIGHT", "rebalance: a node's share [default: 1]").action(ArgAction::Append),
            flag("cluster-use-empty-masters", "rebalance: includes primaries without slots").alias("cluster-use-empty-primaries"),
            text("cluster-threshold", "PERCENT", "rebalance: the imbalance to leave alone [default: 2]").value_parser(value_parser!(f64)),
            flag("cluster-simulate", "rebalance: only prints the plan"),
            number("cluster-pipeline", 1, "Keys in one MIGRATE [default: 10]"),
            number("cluster-timeout", 1, "Milliseconds for one MIGRATE [default: 60000]"),
            flag("cluster-replace", "Overwrites a key that the taker has already"),
            flag("cluster-only-masters", "call: on the primaries").alias("cluster-only-primaries"),
            flag("cluster-only-replicas", "call: on the replicas").conflicts_with("cluster-only-masters"),
            flag("cluster-copy", "import: leaves the keys in the source"),
            bytes("cluster-from-user", "NAME", "import: the user at the source"),
            bytes("cluster-from-pass", "PASSWORD", "import: the password of the source"),
            flag("cluster-from-askpass", "import: asks for that").conflicts_with("cluster-from-pass"),
        ])
        .next_help_heading("Inspecting a dump")
        .args([
            bytes("separator", "TEXT", "What ends a prefix [default: a colon]"),
            number("depth", 1, "How many parts a prefix has at most [default: 1]"),
        ])
}

/// The options, by the names that they are typed with.
pub(crate) struct Options(ArgMatches);

impl Options {
    pub(crate) fn parse(arguments: &[OsString]) -> Result<Self, clap::Error> {
        // All that follows a command's name is the command's: `ZRANGE z 0 -1`.
        let strict = command().mut_arg("words", |words| words.trailing_var_arg(true));
        let options = Self(strict.try_get_matches_from(arguments)?);
        if options.subcommand().is_some() || options.text("cluster").is_some() {
            let is_call = options.text("cluster") == Some("call");
            let loose = command().mut_arg("words", |words| words.allow_negative_numbers(is_call));
            return loose.try_get_matches_from(arguments).map(Self);
        }
        Ok(options)
    }

    pub(crate) fn subcommand(&self) -> Option<&'static str> {
        let first = *self.words().first().filter(|_| !self.is_given("eval"))?;
        SUBCOMMANDS.into_iter().find(|name| name.as_bytes() == first)
    }

    pub(crate) fn is_given(&self, name: &str) -> bool {
        self.0.value_source(name) == Some(ValueSource::CommandLine)
    }

    /// The names of those that were typed.
    pub(crate) fn given(&self) -> impl Iterator<Item = &str> {
        self.0.ids().map(|id| id.as_str()).filter(|&name| name != "tool" && self.is_given(name))
    }

    /// Fails if one of `names` was typed.
    pub(crate) fn refuse(&self, names: &[&str], other: &str) -> Result<()> {
        match names.iter().find(|name| self.is_given(name)) {
            Some(name) => bail!("{} does not go with {other}", spelled(name)),
            None => Ok(()),
        }
    }

    /// The rounds of a tool that goes on for ever, unless `-r` says.
    pub(crate) fn rounds(&self) -> std::ops::Range<i64> {
        0..self.get("r").filter(|&count| count >= 0).unwrap_or(i64::MAX)
    }

    /// What is not an option.
    pub(crate) fn words(&self) -> Vec<&[u8]> {
        self.0.get_many::<OsString>("words").into_iter().flatten().map(|it| it.as_bytes()).collect()
    }

    pub(crate) fn has(&self, flag: &str) -> bool {
        self.0.get_flag(flag)
    }

    pub(crate) fn get<T: Copy + Send + Sync + 'static>(&self, name: &str) -> Option<T> {
        self.0.get_one(name).copied()
    }

    pub(crate) fn number(&self, name: &str) -> Option<usize> {
        self.get::<u32>(name).map(|number| number as usize)
    }

    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        self.0.get_one::<String>(name).map(String::as_str)
    }

    pub(crate) fn texts(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.get_many::<String>(name).into_iter().flatten().map(String::as_str)
    }

    pub(crate) fn bytes(&self, name: &str) -> Option<&[u8]> {
        self.0.get_one::<OsString>(name).map(|value| value.as_bytes())
    }

    pub(crate) fn path(&self, name: &str) -> Option<&Path> {
        self.0.get_one::<PathBuf>(name).map(PathBuf::as_path)
    }

    pub(crate) fn format(&self) -> Format {
        let mark = |name| self.bytes(name).unwrap_or(b"\n").to_vec();
        match FORMATS.into_iter().find(|format| self.has(format)) {
            Some("csv") => Format::Csv,
            Some("json") => Format::Json,
            Some("no-raw") => Format::Typed,
            None if io::stdout().is_terminal() => Format::Typed,
            _ => Format::Raw { between: mark("d"), after: mark("D") },
        }
    }
}
