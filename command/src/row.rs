//! One row of the command table: a description, and what runs the command.

use crate::description::{DatabaseFinder, HostFinder, KeyFinder, SecretFinder};
use crate::{Categories, Channels, Command, Flags, KeySpec, Members, flags};

/// What is done with a request for a command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action<H> {
    /// This handler runs it.
    Run(H),
    /// It is answered with the list of its container's subcommands.
    Help,
    /// It is refused for its arity: the command is nothing without a subcommand.
    NeedsSubcommand,
}

impl<H> Action<H> {
    /// The same action with another kind of handler.
    pub fn map<T>(self, convert: impl FnOnce(H) -> T) -> Action<T> {
        match self {
            Self::Run(handler) => Action::Run(convert(handler)),
            Self::Help => Action::Help,
            Self::NeedsSubcommand => Action::NeedsSubcommand,
        }
    }
}

/// A command as its family declares it, by a chain of the `const` methods. `H` is the type of the
/// handler, which this crate never calls.
#[doc(alias("redisCommand", "sflags"))]
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Row<H: 'static> {
    /// Its description.
    pub command: Command,
    /// What runs it.
    pub action: Action<H>,
    /// The rows of its subcommands.
    pub subcommands: &'static [Row<H>],
}

impl<H: Copy> Row<H> {
    const fn with_action(name: &'static str, arity: i32, action: Action<H>) -> Self {
        Self { command: Command::new(name, arity), action, subcommands: &[] }
    }

    /// A command with this [name](Command::name) and [arity](Command::arity).
    pub const fn new(name: &'static str, arity: i32, handler: H) -> Self {
        Self::with_action(name, arity, Action::Run(handler))
    }

    /// A command that is nothing without a subcommand.
    pub const fn container(name: &'static str, subcommands: &'static [Self]) -> Self {
        Self::with_action(name, -2, Action::NeedsSubcommand).subcommands(subcommands)
    }

    /// The `HELP` subcommand, such as `config|help`, whose text comes from its siblings' rows.
    pub const fn help(name: &'static str, since: &'static str) -> Self {
        let help = Self::with_action(name, 2, Action::Help);
        help.flags(flags!(LOADING | STALE)).docs(since, "", "Lists the subcommands.")
    }

    /// Gives subcommands to a command that can also run without one.
    pub const fn subcommands(self, subcommands: &'static [Self]) -> Self {
        Self { subcommands, ..self }
    }

    /// Adds flags.
    pub const fn flags(mut self, flags: Flags) -> Self {
        self.command.flags = self.command.flags.union(flags);
        self
    }

    /// Sets the ACL categories that do not follow from the flags.
    pub const fn acl(mut self, categories: Categories) -> Self {
        self.command.categories = categories;
        self
    }

    /// Says where the keys are.
    pub const fn keys(mut self, key_specs: &'static [KeySpec]) -> Self {
        self.command.key_specs = key_specs;
        self
    }

    /// Finds the keys of a command whose key specs are unknown, incomplete or have variable flags.
    pub const fn find_keys(mut self, finder: KeyFinder) -> Self {
        self.command.key_finder = Some(finder);
        self
    }

    /// Has the fields or members at `first`, `first + step` and so on prefetched.
    pub const fn members(mut self, first: usize, step: usize) -> Self {
        self.command.members = Some(Members { first, step });
        self
    }

    /// Says where the channels are.
    pub const fn channels(mut self, channels: Channels) -> Self {
        self.command.channels = channels;
        self
    }

    /// Says which arguments are never shown.
    pub const fn secrets(mut self, finder: SecretFinder) -> Self {
        self.command.secret_finder = Some(finder);
        self
    }

    /// Says which arguments are the numbers of databases that the user must be allowed.
    pub const fn databases(mut self, finder: DatabaseFinder) -> Self {
        self.command.database_finder = Some(finder);
        self
    }

    /// Says which host names must have been looked up before it runs.
    pub const fn hosts(mut self, finder: HostFinder) -> Self {
        self.command.host_finder = Some(finder);
        self
    }

    /// Sets the [tips](Command::tips).
    pub const fn tips(mut self, tips: &'static str) -> Self {
        self.command.tips = tips;
        self
    }

    /// Sets the [first version](Command::since), the [syntax](Command::syntax) and the summary.
    pub const fn docs(
        mut self,
        since: &'static str,
        syntax: &'static str,
        summary: &'static str,
    ) -> Self {
        self.command.since = since;
        self.command.syntax = syntax;
        self.command.summary = summary;
        self
    }
}
