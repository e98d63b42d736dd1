//! `cargo xtask exercises`: does each README's exercises, and checks that they end as they say.

mod readme;

use std::fs;
use std::process::Output;

use anyhow::{Result, bail, ensure};
use clap::{ArgMatches, arg};

use crate::scratch::Scratch;
use readme::Exercise;

/// Ends a test that loops forever. The limit is on processor time, so a busy machine does not
/// reach it, and it is high because a whole-server test builds the server.
const RUNNER: &str =
    r#"target.'cfg(all())'.runner = ['sh', '-c', 'ulimit -c 0; ulimit -S -t 300; exec "$0" "$@"']"#;

pub(crate) fn command() -> clap::Command {
    clap::Command::new("exercises")
        .about("Makes each exercise's change in a copy, and checks that its test then fails")
        .arg(arg!([CRATE]... "The crates' folders; all, if none is named"))
}

pub(crate) fn run(options: &ArgMatches) -> Result<()> {
    let scratch = Scratch::new("exercises")?;
    let mut exercises = readme::all_exercises(scratch.root())?;
    if let Some(folders) = options.get_many::<String>("CRATE") {
        let folders: Vec<&String> = folders.collect();
        for &folder in &folders {
            let has_some = exercises.iter().any(|exercise| exercise.folder == *folder);
            ensure!(has_some, "there are no exercises in {folder}/README.md");
        }
        exercises.retain(|exercise| folders.contains(&&exercise.folder));
    }

    // All tests run before the first change, so that the unchanged code is built only once.
    for exercise in &exercises {
        exercise.check_text(scratch.root())?;
        let output = cargo_test(&scratch, exercise, &[])?;
        let has_run = printed(&output).contains(&format!("{} ... ok", exercise.test));
        let has_passed = output.status.success() && has_run;
        ensure!(has_passed, "{exercise}: its test must pass at first\n{}", printed(&output));
    }
    let mut faults = 0;
    for exercise in &exercises {
        let path = exercise.path(scratch.root());
        let source = fs::read_to_string(&path)?;
        fs::write(&path, source.replace(&exercise.old, &exercise.new))?;
        let verdict = check_failure(&scratch, exercise);
        fs::write(&path, source)?;
        match verdict {
            Ok(()) => println!("{exercise}: {} fails, as it should", exercise.test),
            Err(fault) => {
                println!("{exercise}: FAULT: {fault}");
                faults += 1;
            }
        }
    }
    ensure!(faults == 0, "{faults} of {} exercises do not end as they say", exercises.len());
    Ok(())
}

fn check_failure(scratch: &Scratch, exercise: &Exercise) -> Result<()> {
    let build = cargo_test(scratch, exercise, &["--no-run"])?;
    ensure!(build.status.success(), "the change does not compile\n{}", printed(&build));
    let output = cargo_test(scratch, exercise, &[])?;
    match printed(&output) {
        _ if output.status.success() => bail!("{} still passes", exercise.test),
        text if text.contains("SIGXCPU") => bail!("{} hangs", exercise.test),
        text if text.contains("the server does not build") => {
            bail!("the change does not compile\n{text}")
        }
        _ => Ok(()),
    }
}

fn cargo_test(scratch: &Scratch, exercise: &Exercise, options: &[&str]) -> Result<Output> {
    let mut cargo = scratch.cargo();
    Ok(cargo.args(["test", "--config", RUNNER]).args(options).args(&exercise.arguments).output()?)
}

fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stderr[..], &output.stdout].concat()).into_owned()
}
