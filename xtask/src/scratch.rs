//! A copy of the workspace under `target`, for the commands that put bugs into the code.
//!
//! The checkout is only read, so an interrupted run leaves nothing in it. The copy keeps its build
//! from run to run, and each run starts by making its files those of the checkout again.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::workspace;

/// The folders at the top that are neither copied nor removed from the copy.
const SKIPPED: [&str; 2] = ["target", ".git"];

pub(crate) struct Scratch {
    root: PathBuf,
    /// Two runs in one copy would see each other's bugs.
    _lock: File,
}

impl Scratch {
    /// Brings `target/NAME/workspace` up to date.
    pub(crate) fn new(name: &str) -> Result<Self> {
        let checkout = workspace().canonicalize()?;
        let folder = checkout.join("target").join(name);
        fs::create_dir_all(&folder)?;
        let lock = File::create(folder.join("lock"))?;
        lock.try_lock().with_context(|| format!("another run is using {}", folder.display()))?;
        let root = folder.join("workspace");
        mirror(&checkout, &root, &SKIPPED)?;
        Ok(Self { root, _lock: lock })
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    /// Cargo in the copy. Its property tests try the same cases in every run, and do not shrink one
    /// that fails.
    pub(crate) fn cargo(&self) -> Command {
        let mut cargo = crate::cargo();
        cargo
            .current_dir(&self.root)
            .env("CARGO_TARGET_DIR", self.root.join("target"))
            .env("CARGO_PROFILE_DEV_DEBUG", "false")
            .env("RUST_BACKTRACE", "0")
            .env("PROPTEST_RNG_SEED", "1")
            .env("PROPTEST_MAX_SHRINK_ITERS", "0")
            .env("PROPTEST_DISABLE_FAILURE_PERSISTENCE", "1");
        cargo
    }
}

/// Makes the folder `to` hold what `from` does. A file that is already equal is not written, so
/// Cargo does not build it again.
fn mirror(from: &Path, to: &Path, skipped: &[&str]) -> Result<()> {
    fs::create_dir_all(to)?;
    let is_skipped = |entry: &fs::DirEntry| skipped.iter().any(|&name| entry.file_name() == name);
    for entry in fs::read_dir(to)? {
        let entry = entry?;
        if is_skipped(&entry) || from.join(entry.file_name()).exists() {
            continue;
        }
        match entry.file_type()?.is_dir() {
            true => fs::remove_dir_all(entry.path())?,
            false => fs::remove_file(entry.path())?,
        }
    }
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        if is_skipped(&entry) {
            continue;
        }
        let (original, copy) = (entry.path(), to.join(entry.file_name()));
        if original.is_dir() {
            mirror(&original, &copy, &[])?;
        } else if original.is_file() {
            let bytes = fs::read(&original).with_context(|| original.display().to_string())?;
            if fs::read(&copy).ok().as_ref() != Some(&bytes) {
                fs::write(&copy, bytes)?;
                fs::set_permissions(&copy, fs::metadata(&original)?.permissions())?;
            }
        }
    }
    Ok(())
}

#[test]
fn a_mirror_undoes_every_change_but_keeps_the_build() -> Result<()> {
    let (from, to) = (tempfile::tempdir()?, tempfile::tempdir()?);
    let (from, to) = (from.path(), to.path());
    fs::create_dir(from.join("src"))?;
    fs::write(from.join("src/lib.rs"), "right")?;
    mirror(from, to, &SKIPPED)?;

    fs::write(to.join("src/lib.rs"), "wrong")?;
    fs::write(to.join("src/stray.rs"), "")?;
    fs::create_dir(to.join("target"))?;
    mirror(from, to, &SKIPPED)?;
    assert_eq!(fs::read_to_string(to.join("src/lib.rs"))?, "right");
    assert!(!to.join("src/stray.rs").exists() && to.join("target").exists());
    Ok(())
}
