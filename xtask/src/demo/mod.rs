//! `cargo xtask demo`: real servers on loopback, a fault, and the story of what they do about it.

mod cluster;
mod sentinel;

use anyhow::Result;
use clap::ArgMatches;

pub(crate) fn command() -> clap::Command {
    clap::Command::new("demo")
        .about("Starts several servers, narrates a failover and cleans up")
        .subcommand_required(true)
        .subcommand(clap::Command::new("cluster").about("Six nodes reshard and lose a primary"))
        .subcommand(clap::Command::new("sentinel").about("Three sentinels replace a primary"))
}

pub(crate) fn run(options: &ArgMatches) -> Result<()> {
    match options.subcommand_name() {
        Some("cluster") => cluster::run(),
        Some("sentinel") => sentinel::run(),
        _ => unreachable!("clap lets only these through"),
    }
}
