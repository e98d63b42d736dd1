//! The developer commands: `cargo xtask --help`.

mod alone;
mod bench;
mod demo;
mod diff;
mod exercises;
mod fuzz;
mod mutants;
mod scratch;
mod soak;
mod valgrind;

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

fn main() -> Result<()> {
    let matches = clap::Command::new("cargo xtask")
        .subcommand_required(true)
        .arg_required_else_help(true)
        .subcommand(clap::Command::new("ci").about("Runs every check that a change must pass"))
        .subcommand(clap::Command::new("docs").about("Writes the references and kermes.conf"))
        .subcommand(alone::command())
        .subcommand(bench::command())
        .subcommand(demo::command())
        .subcommand(soak::command())
        .subcommand(fuzz::command())
        .subcommand(diff::command())
        .subcommand(valgrind::command())
        .subcommand(mutants::command())
        .subcommand(exercises::command())
        .get_matches();
    match matches.subcommand() {
        Some(("ci", _)) => run(&mut Command::new(workspace().join(".ci/run"))),
        Some(("docs", _)) => run(cargo()
            .args(["test", "--quiet", "--package", "kermes-server", "--lib", "reference"])
            .env("KERMES_WRITE_DOCS", "1")),
        Some(("alone", options)) => alone::run(options),
        Some(("bench", options)) => bench::run(options),
        Some(("demo", options)) => demo::run(options),
        Some(("soak", options)) => soak::run(options),
        Some(("fuzz", options)) => fuzz::run(options),
        Some(("diff", options)) => diff::run(options),
        Some(("valgrind", options)) => valgrind::run(options),
        Some(("mutants", options)) => mutants::run(options),
        Some(("exercises", options)) => exercises::run(options),
        _ => unreachable!("clap lets only these through"),
    }
}

fn workspace() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

fn cargo() -> Command {
    Command::new(env!("CARGO"))
}

fn run(command: &mut Command) -> Result<()> {
    let status =
        command.current_dir(workspace()).status().with_context(|| format!("{command:?}"))?;
    ensure!(status.success(), "{command:?} ended with {status}");
    Ok(())
}

/// Builds our binaries with a Cargo profile other than `dev`, and returns their folder.
fn build_server(profile: &str) -> Result<PathBuf> {
    run(cargo().args(["build", "--package", "kermes-server", "--bins", "--profile", profile]))?;
    let target = env::current_exe()?.ancestors().nth(2).context("no target folder")?.to_owned();
    Ok(target.join(profile))
}
