//! `help`: what the server's manual says of each command.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use command::Manual;
use command::syntax::without_types;

use crate::output::say;
use crate::session::is_command;

const OVERVIEW: &str = "\
help COMMAND       Describes a command
help @GROUP        Describes a group of commands
connect HOST PORT  Talks to another server
N COMMAND          Runs a command N times
clear, quit        Clears the screen; leaves, as does Ctrl-D

Tab completes a word. Ctrl-R searches the history. Ctrl-C ends a wait.";

/// A command or subcommand, as people read of it.
#[derive(Debug, Clone)]
pub(super) struct Topic {
    /// As it is typed, in capitals: `CONFIG GET`.
    pub(super) name: String,
    pub(super) syntax: String,
    summary: &'static str,
    since: &'static str,
    group: &'static str,
}

/// A topic for each command and subcommand, in the order of their names.
#[derive(Debug, Clone)]
pub(crate) struct Help {
    pub(super) topics: Vec<Topic>,
}

impl Help {
    pub(crate) fn new(manual: &Manual) -> Self {
        let mut topics = Vec::new();
        for entry in manual.entries() {
            let command = entry.command();
            topics.push(Topic {
                name: command.name.to_uppercase().replace('|', " "),
                syntax: without_types(command.syntax),
                summary: command.summary,
                since: command.since,
                group: entry.family(),
            });
        }
        topics.sort_by(|one, other| one.name.cmp(&other.name));
        Self { topics }
    }

    /// The names of the groups of commands, each with its `@`.
    pub(super) fn groups(&self) -> BTreeSet<String> {
        self.topics.iter().map(|topic| format!("@{}", topic.group)).collect()
    }

    /// The topic of the subcommand that `words` start with, or else that of the command.
    pub(super) fn find(&self, words: &[Vec<u8>]) -> Option<&Topic> {
        self.topics.iter().rfind(|topic| is_command(words, &topic.name))
    }

    /// Answers `help` followed by `words`.
    pub(crate) fn print(&self, words: &[Vec<u8>]) -> Result<()> {
        if words.is_empty() {
            say!("{OVERVIEW}\n\nGroups: {}", Vec::from_iter(self.groups()).join(" "));
            return Ok(());
        }
        let asked = String::from_utf8_lossy(&words.join(&b' ')).to_uppercase();
        let is_wanted = |topic: &&Topic| match asked.strip_prefix('@') {
            Some(group) => topic.group.eq_ignore_ascii_case(group),
            None => topic.name == asked || topic.name.starts_with(&format!("{asked} ")),
        };
        let found: Vec<_> = self.topics.iter().filter(is_wanted).collect();
        ensure!(!found.is_empty(), "There is no help for {asked}. `help` lists the groups.");
        for Topic { name, syntax, summary, since, group } in found {
            say!("\n  {}", format!("{name} {syntax}").trim_end());
            say!("  summary: {summary}\n  since: {since}\n  group: {group}");
        }
        say!("");
        Ok(())
    }
}
