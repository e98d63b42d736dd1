//! The calls of cargo-mutants: listing a crate's mutants, and trying some with one test program.

use std::collections::HashMap;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::Outcome;
use crate::scratch::Scratch;

pub(super) const INSTALL: &str = "cargo install --locked cargo-mutants@27.1.0";

/// How many random cases each property tries. An ordinary run tries more.
const CASES: &str = "32";

pub(super) struct Mutant {
    /// What cargo-mutants calls it: `FILE:LINE:COLUMN: CHANGE`.
    pub(super) name: String,
    /// A name that holds while lines move: `FILE: CHANGE: CODE`, where the code is the mutant's
    /// line with `»` at its column.
    pub(super) key: String,
}

pub(super) fn list(scratch: &Scratch, folder: &str) -> Result<Vec<Mutant>> {
    let package = format!("--package=kermes-{folder}");
    let output =
        scratch.cargo().args(["mutants", "--list", "--colors=never", &package]).output()?;
    let problem = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{problem}\nThis needs cargo-mutants: {INSTALL}");
    let (mut mutants, mut repeats) = (Vec::new(), HashMap::new());
    for name in str::from_utf8(&output.stdout)?.lines() {
        let mut key = key_of(scratch, name).with_context(|| format!("no place for {name}"))?;
        let count = repeats.entry(key.clone()).and_modify(|count| *count += 1).or_insert(1);
        if *count > 1 {
            key += &format!(" ({count})");
        }
        mutants.push(Mutant { name: name.into(), key });
    }
    Ok(mutants)
}

fn key_of(scratch: &Scratch, name: &str) -> Option<String> {
    let [file, line, column, change] = name.splitn(4, ':').collect::<Vec<_>>()[..] else {
        return None;
    };
    let source = fs::read_to_string(scratch.root().join(file)).ok()?;
    let code = source.lines().nth(line.parse::<usize>().ok()?.checked_sub(1)?)?;
    let (at, _) = code.char_indices().nth(column.parse::<usize>().ok()?.checked_sub(1)?)?;
    Some(format!("{file}:{change}: {}»{}", code[..at].trim_start(), &code[at..]))
}

/// Builds and runs `tests/PROGRAM.rs` with each mutant, and gives the outcomes by name.
pub(super) fn try_with(
    scratch: &Scratch,
    folder: &str,
    program: &str,
    mutants: &[&Mutant],
) -> Result<HashMap<String, Outcome>> {
    let results = scratch.root().join("target/mutants.out");
    let status = command(scratch, folder, program)
        .args(mutants.iter().map(|it| format!("--re=^{}$", regex_syntax::escape(&it.name))))
        .status()?;
    // 2 says that a mutant was missed, and 3 that one ran out of time.
    let has_run = matches!(status.code(), Some(0 | 2 | 3));
    ensure!(has_run, "cargo-mutants ended with {status}; see {}", results.display());

    let report: Value = serde_json::from_slice(&fs::read(results.join("outcomes.json"))?)?;
    let mut outcomes = HashMap::new();
    for trial in report["outcomes"].as_array().context("outcomes.json has no outcomes")? {
        let Some(name) = trial["scenario"]["Mutant"]["name"].as_str() else { continue };
        let log = fs::read(results.join(trial["log_path"].as_str().context("no log")?))?;
        let has_hung = String::from_utf8_lossy(&log).contains("The test hangs.");
        let outcome = match trial["summary"].as_str() {
            Some("CaughtMutant") if has_hung => Outcome::Hung,
            Some("CaughtMutant") => Outcome::Failed,
            Some("Timeout") => Outcome::Hung,
            Some("Unviable") => Outcome::Unviable,
            _ => Outcome::Passed,
        };
        outcomes.insert(name.to_owned(), outcome);
    }
    Ok(outcomes)
}

fn command(scratch: &Scratch, folder: &str, program: &str) -> Command {
    let runner = scratch.root().join("xtask/src/mutants/runner.sh");
    let mut cargo = scratch.cargo();
    cargo
        .args(["mutants", "--in-place", "--no-shuffle", "--output=target", "--profile=mutants"])
        .args(["--all-features", "--timeout=300", "--build-timeout=600"])
        .arg(format!("--package=kermes-{folder}"))
        .arg(format!("--cargo-arg=--test={program}"))
        .arg(format!("--cargo-arg=--config=target.'cfg(all())'.runner = ['bash', {runner:?}]"))
        .env("PROPTEST_CASES", CASES);
    cargo
}
