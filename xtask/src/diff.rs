//! `cargo xtask diff`: many random commands on Kermes and on a real server.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::{Arg, ArgMatches, value_parser};
use kermes_tests::differential::Tester;
use kermes_tests::workload::Dialect;

/// A seed starts from empty servers, and ends with the replay of its log.
const COMMANDS_A_SEED: u64 = 10_000;

pub(crate) fn command() -> clap::Command {
    let number = |name, default, help| {
        Arg::new(name).long(name).default_value(default).value_parser(value_parser!(u64)).help(help)
    };
    clap::Command::new("diff")
        .about("Compares random commands with a real server, and shrinks each difference")
        .arg(number("commands", "1000000", "How many commands to run"))
        .arg(number("seed", "0", "The first seed; each gives 10,000 commands"))
        .arg(number("jobs", "2", "How many seeds to run at a time"))
        .arg(number("differences", "5", "Stops after this many"))
        .arg(
            Arg::new("against")
                .long("against")
                .value_parser(["redis8", "valkey9"])
                .default_value("redis8")
                .help("The real server. Valkey gets the commands that Redis 7.2 lacks"),
        )
}

pub(crate) fn run(options: &ArgMatches) -> Result<()> {
    let [commands, first, jobs, differences_max] = ["commands", "seed", "jobs", "differences"]
        .map(|name| options.get_one::<u64>(name).unwrap());
    let dialect = match options.get_one::<String>("against").unwrap().as_str() {
        "valkey9" => Dialect::Valkey9,
        _ => Dialect::Redis8,
    };
    let variable = dialect.variable();
    ensure!(std::env::var_os(variable).is_some(), "set {variable} to a folder with redis-server");
    ensure!(*jobs > 0 && *differences_max > 0, "--jobs and --differences must be at least 1");

    let seeds = *first..first + commands.div_ceil(COMMANDS_A_SEED);
    let (next, differences, start) = (AtomicU64::new(*first), AtomicU64::new(0), Instant::now());
    let work = || {
        let mut tester = Tester::start(dialect);
        while differences.load(Relaxed) < *differences_max
            && let seed = next.fetch_add(1, Relaxed)
            && seeds.contains(&seed)
        {
            if let Err(difference) = tester.run(seed, COMMANDS_A_SEED as usize) {
                differences.fetch_add(1, Relaxed);
                println!("{difference}");
            }
            if (seed + 1 - first) % 100 == 0 {
                eprintln!("seed {seed} done after {:.0?}", start.elapsed());
            }
        }
    };
    thread::scope(|scope| (0..*jobs).for_each(|_| _ = scope.spawn(work)));

    let (differences, end) = (differences.into_inner(), next.into_inner().min(seeds.end));
    ensure!(differences == 0, "{differences} of the seeds {first}..{end} found a difference");
    let commands = (end - first) * COMMANDS_A_SEED;
    println!("No difference in {commands} commands: seeds {seeds:?}, {:.0?}.", start.elapsed());
    Ok(())
}
