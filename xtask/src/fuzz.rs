//! `cargo xtask fuzz`: builds the targets of `tests/fuzz` with coverage counters, and runs them.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, str};

use anyhow::{Context, Result, ensure};
use clap::{ArgMatches, arg, value_parser};

use crate::{cargo, workspace};

/// What libFuzzer steers by. A sanitizer would need the nightly compiler, and these do not.
const INSTRUMENTATION: &str = "-Cpasses=sancov-module \
    -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
    -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares";

const LIBFUZZER_OPTIONS: &[&str] =
    &["-max_len=16384", "-timeout=20", "-rss_limit_mb=1024", "-print_final_stats=1"];

pub fn command() -> clap::Command {
    clap::Command::new("fuzz")
        .about("Feeds the parsers and the commands with input that coverage guides")
        .arg(arg!([TARGET] "One target; all, if none is named"))
        .arg(
            arg!(--seconds <N> "How long each runs")
                .value_parser(value_parser!(u32).range(1..))
                .default_value("600"),
        )
        .arg(
            arg!(--replay <FILE> "Runs one input that failed")
                .value_parser(value_parser!(PathBuf))
                .requires("TARGET"),
        )
}

pub fn run(options: &ArgMatches) -> Result<()> {
    let folder = workspace().canonicalize()?.join("target/fuzz");
    let program = build(&folder)?;
    let listing = Command::new(&program).output()?.stdout;
    let mut targets: Vec<_> = str::from_utf8(&listing)?.lines().collect();
    ensure!(!targets.is_empty(), "{} names no targets", program.display());
    if let Some(name) = options.get_one::<String>("TARGET") {
        ensure!(targets.contains(&&**name), "the targets are: {}", targets.join(", "));
        targets = vec![name];
    }
    let mut failed = Vec::new();
    for target in targets {
        let folder = folder.join("runs").join(target);
        fs::create_dir_all(folder.join("corpus"))?;
        let mut fuzzer = Command::new(&program);
        fuzzer.env("KERMES_FUZZ_TARGET", target).current_dir(&folder).args(LIBFUZZER_OPTIONS);
        let has_passed = match options.get_one::<PathBuf>("replay") {
            Some(input) => fuzzer.arg(std::path::absolute(input)?).status()?.success(),
            None => explore(fuzzer, target, &folder, options.get_one("seconds").unwrap_or(&1))?,
        };
        failed.extend((!has_passed).then_some(target));
    }
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}

/// The `dev` profile has overflow checks and debug assertions. Naming the platform keeps the flags
/// away from build scripts, which could not be linked with them.
fn build(folder: &Path) -> Result<PathBuf> {
    let version = cargo().arg("-vV").output()?.stdout;
    let host = str::from_utf8(&version)?.lines().find_map(|line| line.strip_prefix("host: "));
    let host = host.context("cargo does not name its platform")?;
    crate::run(
        cargo()
            .args(["build", "--package", "kermes-fuzz", "--features", "libfuzzer"])
            .args(["--target", host, "--target-dir"])
            .arg(folder)
            .env("RUSTFLAGS", INSTRUMENTATION),
    )?;
    Ok(folder.join(host).join("debug/kermes-fuzz"))
}

/// Runs one target, prints a line about it, and returns whether it found nothing.
fn explore(mut fuzzer: Command, target: &str, folder: &Path, seconds: &u32) -> Result<bool> {
    let log_path = folder.join("log");
    fuzzer.arg(format!("-max_total_time={seconds}")).args(["-dict=dictionary", "corpus"]);
    let has_passed = fuzzer.stderr(fs::File::create(&log_path)?).status()?.success();
    let log = String::from_utf8_lossy(&fs::read(&log_path)?).into_owned();
    let figure = |label| log.rsplit_once(label).and_then(|it| it.1.split_whitespace().next());
    let [runs, rate, edges] = ["number_of_executed_units:", "average_exec_per_sec:", " cov:"]
        .map(|label| figure(label).unwrap_or("?"));
    println!("{target:<12} {runs:>10} runs {rate:>7} a second {edges:>6} edges");
    if !has_passed {
        println!("  FAILED: see {}, and the input beside it", log_path.display());
    }
    Ok(has_passed)
}
