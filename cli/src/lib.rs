#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod cluster;
mod connection;
mod explain;
mod format;
mod inspect;
mod keyspace;
mod latency;
mod one_shot;
mod options;
mod output;
mod pipe;
mod prompt;
mod replica;
mod session;
mod target;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
/// The descriptions of commands, of which a [`Manual`] is made.
pub use command;
use command::Manual;
/// The limits under which `inspect` loads values.
pub use object::Limits;
/// The protocol, whose frames a [`Format`] prints.
pub use resp;

pub use crate::format::Format;
use crate::keyspace::Measure;
use crate::options::Options;
use crate::output::{complain, say};
use crate::session::Session;
use crate::target::Target;

/// Runs the program. `arguments` start with its name, as those of [`std::env::args_os`] do. `manual`
/// feeds `help` and completion, and says which lines are kept out of the history.
///
/// It reads standard input and prints to standard output. It ends the process if that is closed, and
/// at the prompt it handles `SIGINT`.
///
/// `inspect` loads a dump's values under `limits`, which list the module types that it can hold.
pub fn run(
    arguments: impl IntoIterator<Item = impl Into<OsString>>,
    manual: &Manual,
    limits: &Limits,
) -> ExitCode {
    let arguments: Vec<OsString> = arguments.into_iter().map(Into::into).collect();
    let options = match Options::parse(&arguments) {
        Ok(options) => options,
        Err(error) if error.use_stderr() => {
            complain!("{}", error.to_string().trim_end());
            return ExitCode::FAILURE;
        }
        Err(help) => {
            say!("{}", help.to_string().trim_end());
            return ExitCode::SUCCESS;
        }
    };
    let Err(error) = run_mode(&options, manual, limits) else { return ExitCode::SUCCESS };
    complain!("{error:#}");
    ExitCode::FAILURE
}

/// Does the one thing that the options ask for.
fn run_mode(options: &Options, manual: &Manual, limits: &Limits) -> Result<()> {
    if options.has("version") {
        // Scripts choose their flags by the second word.
        say!("redis-cli {} (kermes-cli {})", manual.redis_version(), env!("CARGO_PKG_VERSION"));
        return Ok(());
    }
    if options.inspects() {
        return inspect::run(options, limits);
    }
    let target = Target::new(options)?;
    if let Some(verb) = options.text("cluster") {
        return cluster::run(verb, &target, options);
    }
    if options.has("scan") {
        keyspace::list(&mut target.connect()?, options)
    } else if options.has("bigkeys") {
        keyspace::find_biggest(&mut target.connect()?, Measure::Elements, options)
    } else if options.has("memkeys") {
        keyspace::find_biggest(&mut target.connect()?, Measure::Memory, options)
    } else if options.has("hotkeys") {
        keyspace::find_hottest(&mut target.connect()?, options)
    } else if options.has("latency") {
        latency::run(&mut target.connect()?, options)
    } else if options.has("pipe") {
        pipe::run(&mut target.connect()?, options)
    } else if options.has("replica") {
        replica::run(target.connect()?, options)
    } else if options.words().is_empty() && options.path("eval").is_none() {
        prompt::run(Session::new(target, options), manual)
    } else {
        one_shot::run(Session::new(target, options), options, manual)
    }
}
