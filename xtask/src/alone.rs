//! `cargo xtask alone`: each library as somebody meets it who wants that crate and no other.
//!
//! A doctest can lean on its crate's other dependencies, and a workspace build on features that a
//! sibling turns on. A project of its own can do neither.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::{ArgMatches, arg};

use crate::{cargo, workspace};

pub(crate) fn command() -> clap::Command {
    clap::Command::new("alone")
        .about("Runs each library's README example in a new project, and then its tests alone")
        .arg(arg!([FOLDER]... "The libraries; all, if none is named"))
}

pub(crate) fn run(options: &ArgMatches) -> Result<()> {
    let root = workspace().canonicalize()?;
    let folders = match options.get_many::<String>("FOLDER") {
        Some(folders) => folders.cloned().collect(),
        None => libraries(&root)?,
    };
    for folder in folders {
        run_readme_example(&root, &folder).with_context(|| format!("{folder}/README.md"))?;
        crate::run(cargo().args(["test", "--quiet", "--package", &format!("kermes-{folder}")]))?;
        println!("{folder}: its example runs alone, and its tests pass");
    }
    Ok(())
}

/// The folders that have a README, but for those of the project's own testing.
fn libraries(root: &Path) -> Result<Vec<String>> {
    let mut folders = Vec::new();
    for entry in fs::read_dir(root)? {
        let entry = entry?;
        let Ok(manifest) = fs::read_to_string(entry.path().join("Cargo.toml")) else { continue };
        if entry.path().join("README.md").exists() && !manifest.contains("\npublish = false") {
            folders.push(entry.file_name().to_string_lossy().into_owned());
        }
    }
    ensure!(!folders.is_empty(), "{} has no libraries", root.display());
    folders.sort();
    Ok(folders)
}

fn run_readme_example(root: &Path, folder: &str) -> Result<()> {
    let readme = fs::read_to_string(root.join(folder).join("README.md"))?;
    let example = readme.split_once("```rust\n").and_then(|(_, rest)| rest.split_once("```"));
    let (example, _) = example.context("it has no example")?;

    let project = tempfile::tempdir()?;
    let manifest = format!(
        "[package]\nname = \"reader\"\nedition = \"2024\"\n\n\
         [dependencies]\nkermes-{folder} = {{ path = {:?} }}\n\n\
         [profile.dev]\ndebug = false\n",
        root.join(folder)
    );
    fs::write(project.path().join("Cargo.toml"), manifest)?;
    fs::create_dir(project.path().join("src"))?;
    fs::write(project.path().join("src/main.rs"), as_program(example))?;
    crate::run(
        cargo()
            .args(["run", "--quiet", "--manifest-path"])
            .arg(project.path().join("Cargo.toml"))
            .env("CARGO_TARGET_DIR", root.join("target/alone")),
    )
}

/// Gives an example the `main` that rustdoc would.
fn as_program(example: &str) -> String {
    if example.contains("fn main(") {
        return example.to_owned();
    }
    let lines = example.lines().map(|line| line.strip_prefix("# ").unwrap_or(line));
    let body = lines.collect::<Vec<_>>().join("\n");
    match body.ends_with("(())") {
        true => format!("fn main() -> Result<(), impl std::fmt::Debug> {{\n{body}\n}}\n"),
        false => format!("fn main() {{\n{body}\n}}\n"),
    }
}
