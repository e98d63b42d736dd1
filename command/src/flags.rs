//! A command's flags, which decide when it may run, and its ACL categories.

bitflags::bitflags! {
    /// What the server must know of a command before it runs it. Those that `COMMAND` shows come
    /// first, in its order.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Flags: u64 {
        /// May change the data.
        const WRITE = 1;
        /// Reads keys, and changes none.
        const READONLY = 1 << 1;
        /// May take more memory, so it is refused over `maxmemory`.
        const DENYOOM = 1 << 2;
        /// Administers the server.
        const ADMIN = 1 << 3;
        /// Publishes or subscribes.
        const PUBSUB = 1 << 4;
        /// Scripts may not call it.
        const NOSCRIPT = 1 << 5;
        /// May block its client.
        const BLOCKING = 1 << 6;
        /// Is allowed while the data loads.
        const LOADING = 1 << 7;
        /// Is allowed on a replica whose data is stale.
        const STALE = 1 << 8;
        /// `MONITOR` shows it before it runs, ahead of the commands that it calls.
        const SKIP_MONITOR = 1 << 9;
        /// Is left out of the slow log.
        const SKIP_SLOWLOG = 1 << 10;
        /// Is routed as if `ASKING` had come before it.
        const ASKING = 1 << 11;
        /// Takes constant or logarithmic time.
        const FAST = 1 << 12;
        /// Is allowed before the client has logged in.
        const NO_AUTH = 1 << 13;
        /// May name no key at all.
        const NO_MANDATORY_KEYS = 1 << 14;
        /// Is refused while a replica loads a snapshot beside its old data.
        const NO_ASYNC_LOADING = 1 << 15;
        /// Is refused inside a transaction.
        const NO_MULTI = 1 << 16;
        /// Its keys are not one range of its arguments. `COMMAND` works this out, so no row sets it.
        const MOVABLEKEYS = 1 << 17;
        /// Is allowed while a slow script runs.
        const ALLOW_BUSY = 1 << 18;

        /// May be propagated although it is not a write.
        const MAY_REPLICATE = 1 << 19;
        /// A sentinel has it too.
        const SENTINEL = 1 << 20;
        /// Only a sentinel has it.
        const ONLY_SENTINEL = 1 << 21;
        /// Is refused unless `enable-debug-command` admits the client.
        const NEEDS_DEBUG_ENABLED = 1 << 22;
        /// Is refused unless `enable-module-command` admits the client.
        const NEEDS_MODULE_ENABLED = 1 << 23;
        /// May meet expired keys that it does not name. Their deletions need not be one transaction.
        const TOUCHES_ARBITRARY_KEYS = 1 << 24;
        /// Tools take its list of keys for complete, so a user who may not see them all is refused.
        const LISTS_ALL_KEYS = 1 << 25;
        /// Counts as a use of its keys even under `CLIENT NO-TOUCH`.
        const ALWAYS_TOUCHES = 1 << 26;
        /// Runs the queued commands of a transaction, and so is checked as all of them.
        const RUNS_QUEUED = 1 << 27;
        /// Ends a transaction. It runs at once, and takes no memory.
        const ENDS_TRANSACTION = 1 << 28;
        /// Runs at once inside a transaction, without ending it.
        const NEVER_QUEUED = 1 << 29;
        /// Subscribes or unsubscribes. Its answers are messages, which `CLIENT REPLY` does not mute.
        const CHANGES_SUBSCRIPTIONS = 1 << 30;
        /// A RESP2 subscriber may send it, although it changes no subscription.
        const ALLOW_SUBSCRIBED = 1 << 31;
        /// Is refused whenever a failed disk has writes refused, so that monitors notice.
        const PROBES_HEALTH = 1 << 32;
        /// Chooses the database of the commands that follow.
        const SELECTS_DATABASE = 1 << 33;
        /// Reaches into every database, so a user who may use only some is refused.
        const ALL_DATABASES = 1 << 48;
        /// Lets the next request into a slot that is being imported.
        const STARTS_ASKING = 1 << 34;
        /// Moves keys to another node, and so runs where a slot is being migrated.
        const MOVES_KEYS = 1 << 35;
        /// On a container: its subcommands do not use up `CLIENT CACHING`.
        const KEEPS_CACHING = 1 << 36;
        /// Runs the script whose text is its first argument.
        const RUNS_SCRIPT_TEXT = 1 << 37;
        /// Runs the cached script whose SHA-1 is its first argument.
        const RUNS_CACHED_SCRIPT = 1 << 38;
        /// Runs the function whose name is its first argument.
        const RUNS_FUNCTION = 1 << 39;
        /// On a container: even its `HELP` is refused unless the server is a node of a cluster.
        const ONLY_CLUSTER = 1 << 40;
    }

    /// ACL categories, in the order that `COMMAND` and `ACL CAT` list them.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Categories: u32 {
        /// Works on keys of any type, or on whole databases.
        const KEYSPACE = 1;
        /// Reads keys.
        const READ = 1 << 1;
        /// Writes keys.
        const WRITE = 1 << 2;
        /// Works on sets.
        const SET = 1 << 3;
        /// Works on sorted sets.
        const SORTEDSET = 1 << 4;
        /// Works on lists.
        const LIST = 1 << 5;
        /// Works on hashes.
        const HASH = 1 << 6;
        /// Works on strings.
        const STRING = 1 << 7;
        /// Works on arrays.
        const ARRAY = 1 << 8;
        /// Works on the bits of strings.
        const BITMAP = 1 << 9;
        /// Works on HyperLogLogs.
        const HYPERLOGLOG = 1 << 10;
        /// Works on geospatial indexes.
        const GEO = 1 << 11;
        /// Works on streams.
        const STREAM = 1 << 12;
        /// Publishes or subscribes.
        const PUBSUB = 1 << 13;
        /// Administers the server.
        const ADMIN = 1 << 14;
        /// Takes constant or logarithmic time.
        const FAST = 1 << 15;
        /// Is not fast.
        const SLOW = 1 << 16;
        /// May block its client.
        const BLOCKING = 1 << 17;
        /// Can destroy or reveal much, or stall the server.
        const DANGEROUS = 1 << 18;
        /// Works on connections.
        const CONNECTION = 1 << 19;
        /// Is part of `MULTI` and `WATCH`.
        const TRANSACTION = 1 << 20;
        /// Runs or manages scripts.
        const SCRIPTING = 1 << 21;
    }
}

impl Flags {
    /// Those that `COMMAND` shows.
    pub const LISTED: Self = Self::from_bits_truncate(Self::MAY_REPLICATE.bits() - 1);
    /// Those of the commands that run Lua.
    pub const RUNS_LUA: Self =
        Self::RUNS_SCRIPT_TEXT.union(Self::RUNS_CACHED_SCRIPT).union(Self::RUNS_FUNCTION);
}

impl Categories {
    /// The category with this name, in any case and without its `@`.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::from_name(&String::from_utf8_lossy(name).to_ascii_uppercase())
    }

    /// The name of each, in lower case.
    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_lowercase())
    }
}

/// A constant of [`Flags`], as in `flags!(WRITE | FAST)`.
#[macro_export]
macro_rules! flags {
    ($($name:ident)|+) => { $crate::Flags::empty()$(.union($crate::Flags::$name))+ };
}

/// A constant of [`Categories`], as in `categories!(KEYSPACE | DANGEROUS)`.
#[macro_export]
macro_rules! categories {
    ($($name:ident)|+) => {
        $crate::Categories::empty()$(.union($crate::Categories::$name))+
    };
}
