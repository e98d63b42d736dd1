#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod backup;
mod cluster;
mod connection;
mod doctor;
mod explain;
mod format;
mod info;
mod inspect;
mod keyspace;
mod latency;
mod mode;
mod one_shot;
mod options;
mod output;
mod pipe;
mod prompt;
mod replica;
mod servers;
mod session;
mod stat;
mod target;
mod top;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
/// The descriptions of commands, of which a [`Manual`] is made.
pub use command;
use command::Manual;
/// The limits under which a dump's values are loaded.
pub use object::Limits;
/// The protocol, whose frames a [`Format`] prints.
pub use resp;

use crate::backup::Contents;
pub use crate::format::Format;
use crate::keyspace::sizes::Measure;
use crate::mode::Mode;
use crate::options::Options;
use crate::output::{complain, say};
use crate::servers::with_primaries;
use crate::session::Session;
use crate::target::Target;

/// Runs the program. `arguments` start with its name, as those of [`std::env::args_os`] do. `manual`
/// feeds `help` and completion, and says which lines are kept out of the history.
///
/// It reads standard input and prints to standard output. It ends the process if that is closed, and
/// it handles `SIGINT` at the prompt, and `SIGTERM` too in a backup and in `top`.
///
/// A dump's values are loaded under `limits`, which list the module types that it can hold.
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
    let target = || Target::new(options);
    let file = |name| options.path(name).expect("the option has chosen the mode");
    let sizes = |measure| {
        with_primaries(target()?, options, |it| keyspace::sizes::run(it, measure, options))
    };
    match Mode::of(options)? {
        Mode::Prompt => prompt::run(Session::new(target()?, options), manual),
        Mode::Command => one_shot::run(Session::new(target()?, options), options, manual),
        Mode::Cluster => cluster::run(&target()?, options, limits),
        Mode::Inspect => inspect::run(options, limits),
        Mode::DoctorOfDump => doctor::examine_dump(options, limits),
        Mode::Doctor => doctor::examine_servers(target()?, options, manual, limits),
        Mode::Top => top::run(target()?, options),
        Mode::Scan => with_primaries(target()?, options, |it| keyspace::list(it, options)),
        Mode::BigKeys => sizes(Measure::Elements),
        Mode::MemKeys => sizes(Measure::Memory),
        Mode::KeyStats => sizes(Measure::Both),
        Mode::HotKeys => with_primaries(target()?, options, |it| keyspace::hot::run(it, options)),
        Mode::Stat => stat::run(target()?, options),
        Mode::Latency => latency::run(&mut target()?.connect()?, options),
        Mode::LatencyHistory => latency::history(&mut target()?.connect()?, options),
        Mode::IntrinsicLatency => {
            latency::intrinsic(options);
            Ok(())
        }
        Mode::Pipe => pipe::run(&mut target()?.connect()?, options),
        Mode::Replica => replica::run(target()?.connect()?, options),
        Mode::Rdb => backup::run(target()?, file("rdb"), Contents::All, limits),
        Mode::FunctionsRdb => {
            backup::run(target()?, file("functions-rdb"), Contents::Functions, limits)
        }
        Mode::Restore => backup::restore::run(target()?, file("restore"), options, limits),
    }
}
