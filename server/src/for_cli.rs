//! What the `kermes-cli` binary needs of this library. None of it is promised to others.

use std::sync::LazyLock;

use crate::{commands, observe};
use command::syntax::without_types;
use command::{Arg, CommandTable};

static TABLE: LazyLock<CommandTable> = LazyLock::new(|| commands::table_of(|_| true).0);

/// The version that scripts are told.
pub const REDIS_VERSION: &str = crate::REDIS_VERSION;

/// What the command table says of a command or subcommand.
#[derive(Debug)]
pub struct Manual {
    /// As it is typed, in capitals: `CONFIG GET`.
    pub name: String,
    /// Its arguments, as people read them.
    pub syntax: String,
    /// What it does.
    pub summary: &'static str,
    /// The first version of Redis that had it.
    pub since: &'static str,
    /// Its family.
    pub group: &'static str,
}

/// The manual of every command and subcommand, in the order of their names.
pub fn manuals() -> Vec<Manual> {
    let manuals = TABLE.all().iter().map(|&command| Manual {
        name: command.name.to_uppercase().replace('|', " "),
        syntax: without_types(command.syntax),
        summary: command.summary,
        since: command.since,
        group: TABLE.family(command),
    });
    let mut manuals: Vec<_> = manuals.collect();
    manuals.sort_by(|one, other| one.name.cmp(&other.name));
    manuals
}

/// Whether the server would keep part of this request out of its slow log.
pub fn holds_secret(words: &[Vec<u8>]) -> bool {
    let args: Vec<_> = words.iter().map(|word| Arg::new(word)).collect();
    !args.is_empty() && TABLE.resolve(&args).is_ok_and(|command| command.redacted(&args) != words)
}

/// A size as `INFO` prints it for people.
pub fn human_bytes(bytes: u64) -> String {
    observe::human_bytes(bytes)
}

/// What `MEMORY USAGE` answers.
pub fn memory_usage(entry: &db::Entry) -> usize {
    entry.memory_usage() + size_of::<usize>()
}
