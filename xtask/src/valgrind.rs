//! `cargo xtask valgrind`: runs the tests of the crates that handle raw memory under memcheck.

use std::process::Command;

use anyhow::{Context, Result};
use clap::{ArgMatches, arg, value_parser};

use crate::cargo;

/// The six structures, and the two crates that build on their cells.
const CRATES: [&str; 8] =
    ["sds", "adlist", "dict", "intset", "ziplist", "skiplist", "object", "db"];

/// A wrong access or a definite leak fails the test program, and so the run.
const RUNNER: &str = "target.'cfg(all())'.runner = 'valgrind --quiet --error-exitcode=1 \
    --leak-check=full --show-leak-kinds=definite --errors-for-leak-kinds=definite'";

pub fn command() -> clap::Command {
    clap::Command::new("valgrind")
        .about("Runs the tests of the structures, object and db under valgrind's memcheck")
        .arg(arg!([CRATE] "One crate; all, if none is named").value_parser(CRATES))
        .arg(
            arg!(--cases <N> "How many random cases each property test tries")
                .value_parser(value_parser!(u32).range(1..))
                .default_value("16"),
        )
}

pub fn run(options: &ArgMatches) -> Result<()> {
    Command::new("valgrind").arg("--version").output().context("valgrind is not installed")?;
    let named = options.get_one::<String>("CRATE");
    let crates = CRATES.iter().filter(|&name| named.is_none_or(|named| named == name));
    let cases: &u32 = options.get_one("cases").context("no number of cases")?;
    crate::run(
        cargo()
            .args(["test", "--quiet", "--tests", "--config", RUNNER])
            .args(crates.map(|name| format!("--package=kermes-{name}")))
            .env("PROPTEST_CASES", cases.to_string()),
    )?;
    println!("valgrind found no error and no definite leak");
    Ok(())
}
