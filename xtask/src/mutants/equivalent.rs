//! The list of the mutants that change no behaviour, so that no test can catch them.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Result, ensure};

use crate::workspace;

pub(super) const PATH: &str = "xtask/equivalent-mutants.txt";

/// The file is paragraphs. Each gives a reason in lines that start with `#`, and then the keys of the
/// mutants that it holds for.
pub(super) fn keys() -> Result<BTreeSet<String>> {
    let mut keys = BTreeSet::new();
    for paragraph in fs::read_to_string(workspace().join(PATH))?.split("\n\n") {
        ensure!(paragraph.starts_with("# "), "{PATH} gives no reason for:\n{paragraph}");
        keys.extend(paragraph.lines().filter(|line| !line.starts_with('#')).map(String::from));
    }
    Ok(keys)
}
