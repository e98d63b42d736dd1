//! One row of the command table.

use super::{Access, Arg, Call, CommandError, Context, KeySpec, Outcome};
use crate::server::Server;

bitflags::bitflags! {
    /// Redis's command flags. Those that `COMMAND` shows come first, in its order.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const MOVABLEKEYS = 1 << 17;
        const ALLOW_BUSY = 1 << 18;
        const MAY_REPLICATE = 1 << 19;
        const SENTINEL = 1 << 20;
        const ONLY_SENTINEL = 1 << 21;
        const PROTECTED = 1 << 22;
        const TOUCHES_ARBITRARY_KEYS = 1 << 23;
        /// Tools take its list of keys for complete, so a user who may not see them all is refused.
        const LISTS_ALL_KEYS = 1 << 24;
        /// It may have to wait until a host name has been looked up.
        const NAMES_HOSTS = 1 << 28;
    }

    /// ACL categories, in the order that `COMMAND` and `ACL CAT` list them.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Flags {
    /// Those that `COMMAND` does not show.
    pub(crate) const UNLISTED: Self = Self::from_bits_truncate(!(Self::MAY_REPLICATE.bits() - 1));
}

impl Categories {
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        Self::from_name(&String::from_utf8_lossy(name).to_ascii_uppercase())
    }

    pub(crate) fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_lowercase())
    }
}

macro_rules! flags {
    ($($name:ident)|+) => { $crate::command::Flags::empty()$(.union($crate::command::Flags::$name))+ };
}

macro_rules! categories {
    ($($name:ident)|+) => {
        $crate::command::Categories::empty()$(.union($crate::command::Categories::$name))+
    };
}
pub(crate) use {categories, flags};

type DataHandler = fn(&mut Context<'_>, &[Arg<'_>]) -> Outcome;
type AdminHandler = fn(&mut Server, &mut Call<'_>, &[Arg<'_>]) -> Outcome;
/// Gives the position of each key, and what is done with it.
type KeyFinder = fn(&[Arg<'_>]) -> Vec<(usize, Access)>;

#[derive(Clone, Copy)]
pub(crate) enum Handler {
    /// Sees the selected database and little else.
    Data(DataHandler),
    /// Sees the whole server.
    Admin(AdminHandler),
}

/// All that the server knows of a command. Write a row as a chain of the `const` methods.
#[derive(Clone, Copy)]
pub(crate) struct Command {
    /// In lower case; a subcommand is `config|get`.
    pub(crate) name: &'static str,
    /// The number of arguments, the name included. A negative one is a least number.
    pub(crate) arity: i32,
    pub(crate) handler: Handler,
    pub(crate) flags: Flags,
    categories: Categories,
    pub(crate) key_specs: &'static [KeySpec],
    key_finder: Option<KeyFinder>,
    /// Where the first field or member of the key is, and how far apart the next ones are.
    pub(crate) members: Option<(usize, usize)>,
    pub(crate) subcommands: &'static [Command],
    pub(crate) tips: &'static str,
    pub(crate) since: &'static str,
    /// The arguments: `TOKEN`, `name` or `name:type`, `[optional]`, `<group>`, `a|b`, `many...`.
    pub(crate) syntax: &'static str,
    pub(crate) summary: &'static str,
}

impl Command {
    const fn new(name: &'static str, arity: i32, handler: Handler) -> Self {
        Self {
            name,
            arity,
            handler,
            flags: Flags::empty(),
            categories: Categories::empty(),
            key_specs: &[],
            key_finder: None,
            members: None,
            subcommands: &[],
            tips: "",
            since: "",
            syntax: "",
            summary: "",
        }
    }

    pub(crate) const fn data(name: &'static str, arity: i32, handler: DataHandler) -> Self {
        Self::new(name, arity, Handler::Data(handler))
    }

    pub(crate) const fn admin(name: &'static str, arity: i32, handler: AdminHandler) -> Self {
        Self::new(name, arity, Handler::Admin(handler))
    }

    /// A command that is nothing without a subcommand.
    pub(crate) const fn container(name: &'static str, subcommands: &'static [Self]) -> Self {
        Self::data(name, -2, |cx, _| Err(CommandError::wrong_arity(cx.command.name)))
            .subcommands(subcommands)
    }

    /// The `HELP` subcommand, such as `config|help`, whose text comes from its siblings' rows.
    pub(crate) const fn help(name: &'static str, since: &'static str) -> Self {
        let help = Self::admin(name, 2, crate::commands::help);
        help.flags(flags!(LOADING | STALE)).docs(since, "", "Lists the subcommands.")
    }

    pub(crate) const fn subcommands(self, subcommands: &'static [Self]) -> Self {
        Self { subcommands, ..self }
    }

    pub(crate) const fn flags(self, flags: Flags) -> Self {
        Self { flags: self.flags.union(flags), ..self }
    }

    /// The categories that do not follow from the flags.
    pub(crate) const fn acl(self, categories: Categories) -> Self {
        Self { categories, ..self }
    }

    pub(crate) const fn keys(self, key_specs: &'static [KeySpec]) -> Self {
        Self { key_specs, ..self }
    }

    /// For a command whose key specs are unknown, incomplete or have variable flags.
    pub(crate) const fn find_keys(self, finder: KeyFinder) -> Self {
        Self { key_finder: Some(finder), ..self }
    }

    /// Has the fields or members at `first`, `first + step` and so on prefetched.
    pub(crate) const fn members(self, first: usize, step: usize) -> Self {
        Self { members: Some((first, step)), ..self }
    }

    /// Hints for clients and proxies, separated by spaces.
    pub(crate) const fn tips(self, tips: &'static str) -> Self {
        Self { tips, ..self }
    }

    pub(crate) const fn docs(
        self,
        since: &'static str,
        syntax: &'static str,
        summary: &'static str,
    ) -> Self {
        Self { since, syntax, summary, ..self }
    }

    /// Whether it has any of `flags`.
    #[inline]
    pub(crate) fn has(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    #[inline]
    pub(crate) fn accepts_count(&self, len: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        len == arity || (self.arity < 0 && len > arity)
    }

    /// The name without that of its container.
    pub(crate) fn short_name(&self) -> &'static str {
        self.name.split_once('|').map_or(self.name, |(_, short)| short)
    }

    pub(crate) fn all_categories(&self) -> Categories {
        let implied = [
            (self.has(Flags::WRITE), Categories::WRITE),
            (
                self.has(Flags::READONLY) && !self.categories.contains(Categories::SCRIPTING),
                Categories::READ,
            ),
            (self.has(Flags::ADMIN), Categories::ADMIN | Categories::DANGEROUS),
            (self.has(Flags::PUBSUB), Categories::PUBSUB),
            (self.has(Flags::BLOCKING), Categories::BLOCKING),
            (self.has(Flags::FAST), Categories::FAST),
            (!self.has(Flags::FAST), Categories::SLOW),
        ];
        implied
            .into_iter()
            .filter(|(holds, _)| *holds)
            .fold(self.categories, |all, (_, more)| all | more)
    }

    /// The position of each key in `args`, shard channels included, and what is done with it.
    /// Arguments that the handler will refuse may have none.
    pub(crate) fn key_positions(&self, args: &[Arg<'_>]) -> Vec<(usize, Access)> {
        if let Some(find) = self.key_finder {
            return find(args);
        }
        let mut found = Vec::new();
        for spec in self.key_specs {
            let Some(positions) = spec.positions(args.len(), |index| args[index].bytes) else {
                return Vec::new();
            };
            found.extend(positions.map(|position| (position, spec.access)));
        }
        found
    }
}
