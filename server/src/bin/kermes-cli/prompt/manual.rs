//! `help`, from the server's own command table.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use anyhow::{Result, ensure};
use kermes_server::for_cli::{self, Manual};

use crate::output::say;

pub(super) static MANUALS: LazyLock<Vec<Manual>> = LazyLock::new(for_cli::manuals);

const OVERVIEW: &str = "\
help COMMAND       Describes a command
help @GROUP        Describes a group of commands
connect HOST PORT  Talks to another server
N COMMAND          Runs a command N times
clear, quit        Clears the screen; leaves, as does Ctrl-D

Tab completes a word. Ctrl-R searches the history. Ctrl-C ends a wait.";

/// Each with its `@`.
pub(super) fn groups() -> BTreeSet<String> {
    MANUALS.iter().map(|manual| format!("@{}", manual.group)).collect()
}

pub(crate) fn help(words: &[Vec<u8>]) -> Result<()> {
    if words.is_empty() {
        say!("{OVERVIEW}\n\nGroups: {}", Vec::from_iter(groups()).join(" "));
        return Ok(());
    }
    let topic = String::from_utf8_lossy(&words.join(&b' ')).to_uppercase();
    let is_wanted = |manual: &&Manual| match topic.strip_prefix('@') {
        Some(group) => manual.group.eq_ignore_ascii_case(group),
        None => manual.name == topic || manual.name.starts_with(&format!("{topic} ")),
    };
    let found: Vec<_> = MANUALS.iter().filter(is_wanted).collect();
    ensure!(!found.is_empty(), "There is no help for {topic}. `help` lists the groups.");
    for Manual { name, syntax, summary, since, group } in found {
        say!("\n  {}", format!("{name} {syntax}").trim_end());
        say!("  summary: {summary}\n  since: {since}\n  group: {group}");
    }
    say!("");
    Ok(())
}
