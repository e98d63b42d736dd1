//! The descriptions of a server's commands without their handlers, for a client.
//!
//! A row names its handler, so a program that reads rows contains every handler. The list here is
//! copied from the rows by the compiler, so a program that reads it contains none.

use crate::{Arg, Command, Row};

/// One command or subcommand in a [`Manual`].
#[derive(Debug, Clone, Copy)]
pub struct ManualEntry {
    command: Command,
    family: &'static str,
    container: Option<&'static str>,
}

impl ManualEntry {
    /// What an array holds until [`fill`](Self::fill) has written to it.
    pub const BLANK: Self = Self { command: Command::new("", 0), family: "", container: None };

    /// How many commands and subcommands `families` have. Each family is its name and its rows.
    pub const fn count<H>(mut families: &[(&str, &[Row<H>])]) -> usize {
        let mut count = 0;
        while let [(_, rows), later_families @ ..] = families {
            let mut rows = *rows;
            while let [row, later_rows @ ..] = rows {
                count += 1 + row.subcommands.len();
                rows = later_rows;
            }
            families = later_families;
        }
        count
    }

    /// Describes the commands of `families` at the start of `entries`, each followed by its
    /// subcommands. Returns the rest of `entries`.
    ///
    /// # Panics
    ///
    /// If there are fewer entries than [`count`](Self::count) says.
    pub const fn fill<'a, H>(
        entries: &'a mut [Self],
        mut families: &[(&'static str, &[Row<H>])],
    ) -> &'a mut [Self] {
        let mut len = 0;
        while let [(family, rows), later_families @ ..] = families {
            let mut rows = *rows;
            while let [row, later_rows @ ..] = rows {
                entries[len] = Self { command: row.command, family, container: None };
                len += 1;
                let (mut subcommands, container) = (row.subcommands, Some(row.command.name));
                while let [subcommand, later_subcommands @ ..] = subcommands {
                    entries[len] = Self { command: subcommand.command, family, container };
                    len += 1;
                    subcommands = later_subcommands;
                }
                rows = later_rows;
            }
            families = later_families;
        }
        entries.split_at_mut(len).1
    }

    /// Its description.
    pub fn command(&self) -> &Command {
        &self.command
    }

    /// The group that `COMMAND DOCS` puts it in.
    pub fn family(&self) -> &'static str {
        self.family
    }

    /// The name of the command that it is a subcommand of.
    pub fn container(&self) -> Option<&'static str> {
        self.container
    }
}

/// What a client may know of a server's commands without asking it.
///
/// ```
/// use kermes_command::{Manual, ManualEntry, Row};
///
/// const FAMILIES: &[(&str, &[Row<()>])] = &[("connection", &[Row::new("ping", -1, ())])];
/// static ENTRIES: [ManualEntry; ManualEntry::count(FAMILIES)] = {
///     let mut entries = [ManualEntry::BLANK; _];
///     ManualEntry::fill(&mut entries, FAMILIES);
///     entries
/// };
/// static MANUAL: Manual = Manual::new("8.8.0", &ENTRIES);
///
/// assert_eq!(MANUAL.find(&["PING"]).unwrap().family(), "connection");
/// ```
#[derive(Debug, Clone, Copy)]
pub struct Manual {
    redis_version: &'static str,
    entries: &'static [ManualEntry],
}

impl Manual {
    /// The manual of a server that tells its clients that it is Redis `redis_version`.
    pub const fn new(redis_version: &'static str, entries: &'static [ManualEntry]) -> Self {
        Self { redis_version, entries }
    }

    /// The version of Redis whose commands these are.
    pub fn redis_version(&self) -> &'static str {
        self.redis_version
    }

    /// Every command, each followed by its subcommands.
    pub fn entries(&self) -> &'static [ManualEntry] {
        self.entries
    }

    /// The command or subcommand that a request names, as [`CommandTable::find`] would find it.
    ///
    /// [`CommandTable::find`]: crate::CommandTable::find
    pub fn find(&self, request: &[impl AsRef<[u8]>]) -> Option<&'static ManualEntry> {
        let named = |container: Option<&str>, word: &[u8]| {
            let mut candidates = self.entries.iter().filter(|entry| entry.container == container);
            candidates.find(|entry| Arg::new(word).is(entry.command.short_name()))
        };
        let entry = named(None, request.first()?.as_ref())?;
        let container = Some(entry.command.name);
        let has_subcommands = self.entries.iter().any(|other| other.container == container);
        match request.get(1) {
            Some(second) if has_subcommands => named(container, second.as_ref()),
            _ => Some(entry),
        }
    }

    /// Whether `MONITOR` and the slow log would hide part of `request`, such as a password.
    pub fn holds_secret(&self, request: &[impl AsRef<[u8]>]) -> bool {
        let Some(entry) = self.find(request) else { return false };
        let args: Vec<_> = request.iter().map(|word| Arg::new(word.as_ref())).collect();
        (0..args.len()).any(|at| entry.command.is_secret(&args, at))
    }
}
