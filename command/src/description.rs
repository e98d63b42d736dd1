//! All that is known of a command, apart from the code that runs it.

use crate::{Access, Arg, Categories, Flags, KeySpec};

/// Gives the position of each key among a request's arguments, and what is done with it.
pub type KeyFinder = fn(&[Arg<'_>]) -> Vec<(usize, Access)>;
/// Tells whether the argument at a position is a secret, such as a password.
pub type SecretFinder = fn(&[Arg<'_>], usize) -> bool;
/// Tells whether the argument at a position is the number of a database.
pub type DatabaseFinder = fn(&[Arg<'_>], usize) -> bool;
/// Gives the hosts whose names a request needs looked up.
pub type HostFinder = fn(&[Arg<'_>]) -> Vec<Host>;

/// A host that a request names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Host {
    /// Its name or address.
    pub name: String,
    /// The port, if the command connects to one.
    pub port: Option<i64>,
}

/// Which arguments are channels that the user must be allowed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Channels {
    /// None are.
    None,
    /// The first after the command's name.
    First,
    /// All after the command's name.
    All,
    /// All after the command's name, and each is a pattern.
    AllPatterns,
}

/// Where a request names fields or members of its key, so that they can be prefetched.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Members {
    /// The position of the first.
    pub first: usize,
    /// How far apart the next ones are.
    pub step: usize,
}

/// The description of a command. A [`Row`](crate::Row) builds one.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Command {
    /// In lower case. That of a subcommand has its container's in front: `config|get`.
    pub name: &'static str,
    /// The number of arguments, the name included. -3 means three or more.
    pub arity: i32,
    /// When it may run, and what running it entails.
    pub flags: Flags,
    /// Where its keys are.
    pub key_specs: &'static [KeySpec],
    /// Where the fields or members of its key are.
    pub members: Option<Members>,
    /// Where its channels are.
    pub channels: Channels,
    /// What Redis calls its tips, for clients and proxies. Spaces separate them.
    pub tips: &'static str,
    /// The first version of Redis that had it.
    pub since: &'static str,
    /// Its arguments, in the notation of [`syntax`](crate::syntax).
    pub syntax: &'static str,
    /// What it does, in one sentence.
    pub summary: &'static str,
    pub(crate) categories: Categories,
    pub(crate) key_finder: Option<KeyFinder>,
    pub(crate) secret_finder: Option<SecretFinder>,
    pub(crate) database_finder: Option<DatabaseFinder>,
    pub(crate) host_finder: Option<HostFinder>,
}

impl Command {
    pub(crate) const fn new(name: &'static str, arity: i32) -> Self {
        Self {
            name,
            arity,
            flags: Flags::empty(),
            key_specs: &[],
            members: None,
            channels: Channels::None,
            tips: "",
            since: "",
            syntax: "",
            summary: "",
            categories: Categories::empty(),
            key_finder: None,
            secret_finder: None,
            database_finder: None,
            host_finder: None,
        }
    }

    /// Whether it has any of `flags`.
    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    /// Whether its arity allows `len` arguments, the name included.
    #[inline]
    pub fn accepts_count(&self, len: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        len == arity || (self.arity < 0 && len > arity)
    }

    /// The name without that of its container.
    pub fn short_name(&self) -> &'static str {
        self.name.split_once('|').map_or(self.name, |(_, short)| short)
    }

    /// Whether its row gives any of `categories`.
    #[inline]
    pub fn has_category(&self, categories: Categories) -> bool {
        self.categories.intersects(categories)
    }

    /// Its ACL categories: those that its row gives, and those that follow from its flags.
    pub fn all_categories(&self) -> Categories {
        let mut all = self.categories;
        for (flag, implied) in [
            (Flags::WRITE, Categories::WRITE),
            (Flags::ADMIN, Categories::ADMIN | Categories::DANGEROUS),
            (Flags::PUBSUB, Categories::PUBSUB),
            (Flags::BLOCKING, Categories::BLOCKING),
        ] {
            if self.has(flag) {
                all |= implied;
            }
        }
        if self.has(Flags::READONLY) && !all.contains(Categories::SCRIPTING) {
            all |= Categories::READ;
        }
        all | if self.has(Flags::FAST) { Categories::FAST } else { Categories::SLOW }
    }

    /// The position of each key in `args`, shard channels included, and what is done with it.
    /// Arguments that the handler will refuse may have none.
    pub fn key_positions(&self, args: &[Arg<'_>]) -> Vec<(usize, Access)> {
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

    /// The position of each argument that is meant to be the number of a database.
    pub fn database_positions(&self, args: &[Arg<'_>]) -> impl Iterator<Item = usize> {
        let positions = move |is_database: DatabaseFinder| {
            (1..args.len()).filter(move |&at| is_database(args, at))
        };
        self.database_finder.into_iter().flat_map(positions)
    }

    /// Whether it works in the database that its client has selected.
    pub fn uses_selected_database(&self) -> bool {
        let has_keys = self.key_specs.iter().any(|spec| !spec.access.contains(Access::NOT_KEY));
        let on_data = Categories::KEYSPACE | Categories::READ | Categories::WRITE;
        has_keys
            || self.has(Flags::LISTS_ALL_KEYS)
            || (self.database_finder.is_none() && self.all_categories().intersects(on_data))
    }

    /// The arguments as `MONITOR` and the slow log show them, with each secret replaced.
    pub fn redacted<'a>(&self, args: &[Arg<'a>]) -> Vec<&'a [u8]> {
        let shown = |at| if self.is_secret(args, at) { b"(redacted)" } else { args[at].bytes };
        (0..args.len()).map(shown).collect()
    }

    pub(crate) fn is_secret(&self, args: &[Arg<'_>], at: usize) -> bool {
        self.secret_finder.is_some_and(|is_secret| is_secret(args, at))
    }

    /// Whether a request may have to wait until a host name has been looked up.
    #[inline]
    pub fn may_name_hosts(&self) -> bool {
        self.host_finder.is_some()
    }

    /// The hosts that a request names. `args` has the command's arity.
    pub fn hosts(&self, args: &[Arg<'_>]) -> Vec<Host> {
        self.host_finder.map_or_else(Vec::new, |find| find(args))
    }
}

/// For a [`SecretFinder`]: whether the argument at `at` is `distance` places after the option `word`.
pub fn follows_option(args: &[Arg<'_>], at: usize, word: &str, distance: usize) -> bool {
    at.checked_sub(distance).is_some_and(|before| before > 1 && args[before].is(word))
}
