//! `cargo xtask mutants`: how many small bugs the properties of a crate catch.

mod equivalent;
mod tool;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use anyhow::{Context, Result, ensure};
use clap::{ArgMatches, arg};

use crate::scratch::Scratch;
use tool::Mutant;

const CRATES: [&str; 8] =
    ["sds", "adlist", "dict", "skiplist", "intset", "ziplist", "resp", "multi"];

const CAUGHT_PERCENT_MIN: f64 = 95.0;

/// The test programs for a source file, by the first of these that its path contains. Building
/// them is most of a mutant's cost, so each is built only for the mutants that passed the last.
const PROGRAMS: &[(&str, &[&str])] = &[
    ("/draw", &["drawing"]),
    ("/serde.rs", &["serde"]),
    ("sds/", &["model", "memory", "drawing"]),
    ("dict/src/bucket.rs", &["model", "memory", "misbehaviour", "drawing"]),
    ("dict/src/map/", &["collections", "drawing"]),
    ("dict/src/se", &["collections"]),
    ("dict/src/table/inspect.rs", &["memory", "model", "collections"]),
    ("dict/src/table/prefetch.rs", &["memory"]),
    ("dict/src/table/relocate.rs", &["memory"]),
    ("dict/", &["model", "memory", "collections", "misbehaviour"]),
    ("ziplist/src/listpack/", &["listpack", "memory"]),
    ("ziplist/src/ziplist/", &["ziplist"]),
    ("ziplist/", &["listpack", "ziplist"]),
    ("resp/src/request", &["requests", "memory", "resuming"]),
    ("resp/src/reply.rs", &["replies", "memory"]),
    ("resp/src/split.rs", &["words"]),
    ("resp/src/frame_parser.rs", &["resuming"]),
    ("resp/src/frame", &["frames", "resuming", "memory"]),
    ("resp/", &["replies", "frames"]),
    ("multi/", &["model"]),
    ("", &["model", "memory"]),
];

/// What became of the tests with a mutant in the code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Outcome {
    /// It does not compile.
    Unviable,
    Failed,
    Hung,
    Passed,
}

/// The outcomes by the mutants' keys.
type Outcomes = BTreeMap<String, Outcome>;

pub(crate) fn command() -> clap::Command {
    clap::Command::new("mutants")
        .about("Puts small bugs into a copy of the code, and counts those that the tests catch")
        .after_help(format!("It needs cargo-mutants: {}", tool::INSTALL))
        .arg(arg!([CRATE]... "The crates; all, if none is named").value_parser(CRATES))
        .arg(arg!(--resume "Tries only the mutants that are new, or that the last run missed"))
}

pub(crate) fn run(options: &ArgMatches) -> Result<()> {
    let folders = match options.get_many::<String>("CRATE") {
        Some(folders) => folders.map(String::as_str).collect(),
        None => CRATES.to_vec(),
    };
    let scratch = Scratch::new("mutants")?;
    let equivalent = equivalent::keys()?;
    let mut reports = Vec::new();
    for folder in folders {
        let path = scratch.root().with_file_name(format!("{folder}.txt"));
        let mut outcomes = Outcomes::new();
        if options.get_flag("resume") && path.exists() {
            outcomes = decode(&fs::read_to_string(&path)?).context("the last run's outcomes")?;
            outcomes.retain(|key, outcome| *outcome != Outcome::Passed || equivalent.contains(key));
        }
        let mutants = tool::list(&scratch, folder)?;
        for &(part, programs) in PROGRAMS {
            let is_due = |it: &&Mutant| row_of(it) == part && !outcomes.contains_key(&it.key);
            let due = mutants.iter().filter(is_due).collect();
            outcomes.extend(try_each(&scratch, folder, programs, due)?);
            fs::write(&path, encode(&outcomes))?;
        }
        reports.push(Report::new(folder, &mutants, &outcomes, &equivalent));
    }
    conclude(&reports)
}

/// The part of a path that chooses a mutant's row of `PROGRAMS`.
fn row_of(mutant: &Mutant) -> &'static str {
    let file = mutant.name.split(':').next().unwrap_or_default();
    PROGRAMS.iter().map(|&(part, _)| part).find(|part| file.contains(part)).unwrap_or_default()
}

fn try_each(
    scratch: &Scratch,
    folder: &str,
    programs: &[&str],
    mut mutants: Vec<&Mutant>,
) -> Result<Outcomes> {
    let mut outcomes = Outcomes::new();
    for program in programs {
        if mutants.is_empty() {
            break;
        }
        println!("{folder}: {} mutants, with tests/{program}.rs", mutants.len());
        let by_name = tool::try_with(scratch, folder, program, &mutants)?;
        for Mutant { name, key } in &mutants {
            let outcome = by_name.get(name).with_context(|| format!("{name} was not tried"))?;
            outcomes.insert(key.clone(), *outcome);
        }
        mutants.retain(|mutant| outcomes[&mutant.key] == Outcome::Passed);
    }
    Ok(outcomes)
}

fn encode(outcomes: &Outcomes) -> String {
    outcomes.iter().map(|(key, outcome)| format!("{outcome:?} {key}\n")).collect()
}

fn decode(text: &str) -> Option<Outcomes> {
    let all = [Outcome::Unviable, Outcome::Failed, Outcome::Hung, Outcome::Passed];
    let decode_line = |line: &str| {
        let (word, key) = line.split_once(' ')?;
        Some((key.to_owned(), all.into_iter().find(|it| format!("{it:?}") == word)?))
    };
    text.lines().map(decode_line).collect()
}

/// The figures of one crate.
#[derive(Default)]
struct Report<'a> {
    folder: &'a str,
    unviable: usize,
    equivalent: usize,
    failed: usize,
    hung: usize,
    missed: Vec<String>,
    /// The entries of the list of equivalent mutants that a test has caught, or that name nothing.
    wrongly_listed: Vec<String>,
}

impl<'a> Report<'a> {
    fn new(
        folder: &'a str,
        mutants: &[Mutant],
        outcomes: &Outcomes,
        equivalent: &BTreeSet<String>,
    ) -> Self {
        let mut report = Self { folder, ..Self::default() };
        let mut listed = equivalent.clone();
        listed.retain(|key| key.split('/').next() == Some(folder));
        for Mutant { key, .. } in mutants {
            match outcomes[key] {
                Outcome::Unviable => report.unviable += 1,
                Outcome::Failed => report.failed += 1,
                Outcome::Hung => report.hung += 1,
                Outcome::Passed if listed.remove(key) => report.equivalent += 1,
                Outcome::Passed => report.missed.push(key.clone()),
            }
        }
        report.wrongly_listed.extend(listed);
        report
    }

    /// Of the mutants that compile and change behaviour.
    fn caught_percent(&self) -> f64 {
        let caught = self.failed + self.hung;
        100.0 * caught as f64 / (caught + self.missed.len()) as f64
    }
}

fn conclude(reports: &[Report]) -> Result<()> {
    for report in reports {
        report.missed.iter().for_each(|key| println!("missed: {key}"));
        report.wrongly_listed.iter().for_each(|key| println!("wrongly listed: {key}"));
    }
    println!(
        "\n| Crate | Do not compile | Equivalent | A test fails | It hangs | Missed | Caught |"
    );
    println!("| --- |{}", " ---: |".repeat(6));
    for report @ Report { folder, unviable, equivalent, failed, hung, .. } in reports {
        let (missed, percent) = (report.missed.len(), report.caught_percent());
        println!(
            "| `{folder}` | {unviable} | {equivalent} | {failed} | {hung} | {missed} | {percent:.1}% |"
        );
    }
    for report @ Report { folder, wrongly_listed, .. } in reports {
        ensure!(wrongly_listed.is_empty(), "{folder}: {} has wrong entries", equivalent::PATH);
        let is_enough = report.caught_percent() >= CAUGHT_PERCENT_MIN;
        ensure!(is_enough, "{folder}: the tests catch under {CAUGHT_PERCENT_MIN}% of the mutants");
    }
    Ok(())
}

#[test]
fn only_a_listed_mutant_that_passes_is_left_out_of_the_figure() {
    let text =
        "Failed sds/a\nHung sds/b\nPassed sds/c\nPassed sds/d\nFailed sds/e\nUnviable sds/f\n";
    let outcomes = decode(text).unwrap();
    assert_eq!(encode(&outcomes), text);
    let mutant = |key: &String| Mutant { name: key.clone(), key: key.clone() };
    let mutants: Vec<_> = outcomes.keys().map(mutant).collect();
    let listed = ["sds/c", "sds/e", "sds/gone", "dict/a"].map(String::from).into();
    let report = Report::new("sds", &mutants, &outcomes, &listed);
    assert_eq!(report.caught_percent(), 75.0);
    assert_eq!(report.missed, ["sds/d"]);
    assert_eq!(report.wrongly_listed, ["sds/e", "sds/gone"]);
    assert!(conclude(&[Report { wrongly_listed: Vec::new(), ..report }]).is_err());
}
