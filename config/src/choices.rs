//! The directives whose value is one name out of a few.

use super::directive::Parsed;
use super::syntax::Syntax;

/// An enum whose variants have names in the configuration file.
pub(super) trait Named: Copy + PartialEq + 'static {
    const NAMES: &[(&str, Self)];

    fn all_names() -> String {
        Self::NAMES.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
    }

    fn refusal() -> String {
        format!("argument(s) must be one of the following: {}", Self::all_names())
    }

    fn from_name(word: &[u8]) -> Parsed<Self> {
        let found = Self::NAMES.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(word));
        found.map(|(_, value)| *value).ok_or_else(Self::refusal)
    }
}

/// One of the names of an enum.
pub(super) struct Choice;

impl<T: Named> Syntax<T> for Choice {
    fn parse(&self, words: &[&[u8]], value: &mut T) -> Parsed {
        *value = T::from_name(words[0])?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        T::NAMES.iter().find(|(_, other)| other == value).map_or("", |(name, _)| name).into()
    }

    fn describe(&self) -> String {
        T::all_names()
    }
}

macro_rules! choices {
    ($($(#[$doc:meta])* $type:ident {
        $first:ident = $first_name:literal $(, $variant:ident = $name:literal)*
    })*) => {$(
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $type {
            #[doc = concat!("`", $first_name, "`")]
            #[default]
            $first,
            $(#[doc = concat!("`", $name, "`")] $variant),*
        }

        impl Named for $type {
            const NAMES: &[(&str, Self)] = &[($first_name, Self::$first), $(($name, Self::$variant)),*];
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.write_str(Self::NAMES[*self as usize].0)
            }
        }
    )*};
}

choices! {
    /// The values of `cluster-config-save-behavior`.
    ConfigSaveBehavior { Sync = "sync", BestEffort = "best-effort" }
    /// The values of `rdb-version-check`.
    RdbVersionCheck { Strict = "strict", Relaxed = "relaxed" }
    /// Which keys are evicted when memory is full.
    MaxmemoryPolicy {
        VolatileLru = "volatile-lru", VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random", VolatileTtl = "volatile-ttl",
        VolatileLrm = "volatile-lrm",
        AllkeysLru = "allkeys-lru", AllkeysLfu = "allkeys-lfu", AllkeysRandom = "allkeys-random",
        AllkeysLrm = "allkeys-lrm", NoEviction = "noeviction"
    }
    /// The facility that syslog messages carry.
    SyslogFacility {
        User = "user", Local0 = "local0", Local1 = "local1", Local2 = "local2", Local3 = "local3",
        Local4 = "local4", Local5 = "local5", Local6 = "local6", Local7 = "local7"
    }
    /// How much a log line matters, least first.
    LogLevel {
        Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning",
        Nothing = "nothing"
    }
    /// The form of a line of the log.
    LogFormat { Legacy = "legacy", Logfmt = "logfmt", Json = "json" }
    /// The form of the time in a line of the log.
    LogTimestampFormat { Legacy = "legacy", Iso8601 = "iso8601", Milliseconds = "milliseconds" }
    /// Whether the process does without transparent huge pages: always, never, or while snapshots fork.
    DisableThp { Yes = "yes", No = "no", Auto = "auto" }
    /// The service manager to tell when the server is ready.
    Supervised { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
    /// How a snapshot is taken in the background.
    SnapshotMethod { Forkless = "forkless", Fork = "fork" }
    /// When the AOF is synced.
    AppendFsync { EverySec = "everysec", Always = "always", No = "no" }
    /// When a replica loads a dump straight from the socket.
    DisklessLoad {
        Disabled = "disabled", OnEmptyDb = "on-empty-db", SwapDb = "swapdb",
        FlushDb = "flushdb", FlushBeforeLoad = "flush-before-load"
    }
    /// Whether TLS clients must show a certificate.
    TlsAuthClients { No = "no", Yes = "yes", Optional = "optional" }
    /// Which name in a client's certificate is that of its user.
    TlsAuthClientsUser { CommonName = "CN", Uri = "URI", Off = "off" }
    /// How `oom-score-adj-values` is read. `Yes` means the same as `Relative`.
    OomScoreAdj { No = "no", Yes = "yes", Relative = "relative", Absolute = "absolute" }
    /// The channels that a new ACL user may use.
    AclPubsubDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
    /// Whose payloads Redis checks in depth.
    SanitizeDumpPayload { No = "no", Yes = "yes", Clients = "clients" }
    /// Who may do something dangerous: nobody, everybody, or clients on this machine.
    Allowed { No = "no", Yes = "yes", Local = "local" }
    /// Who is admitted while there is no password: this machine, private networks too, or anybody.
    ProtectedMode { Yes = "yes", Private = "private", No = "no" }
    /// How a cluster node is named in redirections.
    EndpointType { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" }
    /// What happens when a command from the primary or the AOF fails.
    PropagationErrorBehavior {
        Resync = "resync", Ignore = "ignore", Panic = "panic", PanicOnReplicas = "panic-on-replicas"
    }
}

impl MaxmemoryPolicy {
    /// Whether keys carry a frequency counter instead of a time of last use.
    pub fn is_lfu(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllkeysLfu)
    }

    /// Whether the keys that were least recently modified are evicted.
    pub fn is_lrm(self) -> bool {
        matches!(self, Self::VolatileLrm | Self::AllkeysLrm)
    }

    /// Whether keys are evicted by their time of last use or by their frequency counter.
    pub fn goes_by_usage(self) -> bool {
        matches!(self, Self::VolatileLru | Self::AllkeysLru) || self.is_lrm() || self.is_lfu()
    }
}

impl Allowed {
    /// Whether a client is among those who may.
    pub fn admits(self, client_is_local: bool) -> bool {
        self == Self::Yes || (self == Self::Local && client_is_local)
    }
}
