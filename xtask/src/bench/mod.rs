//! `cargo xtask bench`: our server beside any others, on the same requests.
//!
//! Speed is counted per second of the server's own CPU time, so that it does not depend on whether
//! the load keeps the server busy. The servers take turns, and a figure is the median of the rounds.

mod cluster;
mod growth;
mod io_threads;
mod load;
mod replication;
mod sentinel;
mod snapshots;
mod sweep;
mod workloads;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Arg, ArgAction, ArgMatches, value_parser};
use kermes_tests::Server;

pub(crate) fn command() -> clap::Command {
    let path = |name: &'static str| {
        Arg::new(name).value_name("BINARY").value_parser(value_parser!(PathBuf))
    };
    clap::Command::new("bench")
        .about("Compares our server's speed and memory with those of other servers")
        .arg(path("peer").action(ArgAction::Append).help("A server to compare with"))
        .arg(path("server").long("server").help("Our server, instead of a fresh release build"))
        .arg(
            Arg::new("only")
                .long("only")
                .value_name("TEXT")
                .help("Only the rows with this in their name; '|' separates alternatives"),
        )
        .arg(
            Arg::new("quick").long("quick").action(ArgAction::SetTrue).help(
                "A tenth of the data, which fits the CPU's cache, and one round of the sweep",
            ),
        )
        .arg(
            Arg::new("tenfold")
                .long("tenfold")
                .action(ArgAction::SetTrue)
                .help("Ten times the keys or the members in the sweep"),
        )
}

const ROW_WIDTH: usize = 72;

/// Which way a figure is better.
#[derive(Clone, Copy)]
enum Better {
    Higher,
    Lower,
}

struct Bench {
    /// Ours first.
    binaries: Vec<PathBuf>,
    only: String,
    divisor: usize,
    /// By how much the sweep's data is multiplied.
    factor: usize,
}

pub(crate) fn run(options: &ArgMatches) -> Result<()> {
    let ours = match options.get_one::<PathBuf>("server") {
        Some(binary) => binary.clone(),
        None => crate::build_server("release")?.join("redis-server"),
    };
    let binaries = [&ours].into_iter().chain(options.get_many("peer").into_iter().flatten());
    let bench = Bench {
        binaries: binaries.map(|binary| locate(binary)).collect::<Result<_>>()?,
        only: options.get_one::<String>("only").cloned().unwrap_or_default().to_lowercase(),
        divisor: if options.get_flag("quick") { 10 } else { 1 },
        factor: if options.get_flag("tenfold") { 10 } else { 1 },
    };
    for (number, binary) in (1..).zip(&bench.binaries) {
        println!("{number}: {}", binary.display());
    }
    let heads: String = (1..=bench.binaries.len()).map(|number| format!("{number:>10}")).collect();
    println!("\n{:ROW_WIDTH$}{heads}  1 to best", "");
    workloads::speed(&bench)?;
    workloads::scale(&bench)?;
    sweep::sweep(&bench)?;
    growth::crowds(&bench)?;
    io_threads::scaling(&bench)?;
    snapshots::writes_to_huge_values(&bench)?;
    replication::streaming(&bench)?;
    replication::full_sync(&bench)?;
    sentinel::failover(&bench)?;
    sentinel::rolling_restart(&bench)?;
    cluster::planned_changes(&bench)?;
    cluster::atomic_moves(&bench)?;
    workloads::memory(&bench)
}

/// Servers run in folders of their own, so a relative path would not lead to them.
fn locate(binary: &std::path::Path) -> Result<PathBuf> {
    let on_path = std::env::var_os("PATH").unwrap_or_default();
    let mut places = [PathBuf::new()].into_iter().chain(std::env::split_paths(&on_path));
    let found = places.find_map(|folder| Some(folder.join(binary)).filter(|path| path.is_file()));
    Ok(std::path::absolute(
        found.ok_or_else(|| anyhow::anyhow!("{} is not a file", binary.display()))?,
    )?)
}

impl Bench {
    fn wants(&self, row: &str) -> bool {
        self.only.split('|').any(|part| row.to_lowercase().contains(part))
    }

    fn start_all(&self, options: &[&str]) -> Vec<Server> {
        self.binaries
            .iter()
            .map(|binary| Server::prepare(binary.clone(), options).started())
            .collect()
    }

    /// Prints a row. `measure` is given the number of a server and of a round.
    fn compare(
        &self,
        row: &str,
        better: Better,
        rounds: usize,
        measure: impl FnMut(usize, usize) -> Result<f64>,
    ) -> Result<()> {
        self.rank(row, better, rounds, measure).map(drop)
    }

    /// The same, and returns the ratio to the best peer. A peer whose figure is NaN takes no part.
    fn rank(
        &self,
        row: &str,
        better: Better,
        rounds: usize,
        mut measure: impl FnMut(usize, usize) -> Result<f64>,
    ) -> Result<Option<f64>> {
        let mut samples = vec![Vec::new(); self.binaries.len()];
        for round in 0..rounds {
            for server in (0..samples.len()).map(|turn| (turn + round) % self.binaries.len()) {
                samples[server].push(measure(server, round)?);
            }
        }
        samples.iter_mut().for_each(|figures| figures.sort_by(f64::total_cmp));
        let medians: Vec<f64> = samples.iter().map(|figures| figures[rounds / 2]).collect();
        let ratios = medians[1..].iter().map(|peer| match better {
            Better::Higher => medians[0] / peer,
            Better::Lower => peer / medians[0],
        });
        let ratio = ratios.filter(|ratio| !ratio.is_nan()).reduce(f64::min);
        let shown = ratio.map(|ratio| format!("{ratio:>10.2}x")).unwrap_or_default();
        let figures: String = medians.iter().map(|median| format!("{median:>10.1}")).collect();
        println!("{row:ROW_WIDTH$}{figures}{shown}");
        Ok(ratio)
    }
}
