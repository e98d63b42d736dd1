//! A command-line client, cluster manager and dump inspector that takes `redis-cli`'s options.

mod cluster;
mod connection;
mod format;
mod inspect;
mod keyspace;
mod latency;
mod one_shot;
mod options;
mod output;
mod pipe;
mod prompt;
mod session;
mod target;

use std::env;
use std::process::ExitCode;

use anyhow::Result;
use kermes_server::for_cli::REDIS_VERSION;

use crate::keyspace::Measure;
use crate::options::Options;
use crate::output::{complain, say};
use crate::session::Session;
use crate::target::Target;

fn main() -> ExitCode {
    let options = match Options::parse(&env::args_os().collect::<Vec<_>>()) {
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
    let Err(error) = run(&options) else { return ExitCode::SUCCESS };
    complain!("{error:#}");
    ExitCode::FAILURE
}

fn run(options: &Options) -> Result<()> {
    if options.has("version") {
        // Scripts choose their flags by the second word.
        say!("redis-cli {REDIS_VERSION} (kermes-cli {})", env!("CARGO_PKG_VERSION"));
        return Ok(());
    }
    if options.inspects() {
        return inspect::run(options);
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
    } else if options.words().is_empty() && options.path("eval").is_none() {
        prompt::run(Session::new(target, options))
    } else {
        one_shot::run(Session::new(target, options), options)
    }
}
