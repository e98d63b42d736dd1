//! One client: a user, a database and a state, with or without a link.

use std::sync::Arc;

use networking::Link;
use resp::{Protocol, RequestBuffer};

use super::ledger::Account;
use super::pacing::Pace;
use super::subscriptions::OwnSubscriptions;
use super::{Blocked, TrackingOptions, Transaction};
use crate::acl::User;
use command::CommandRef;

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub(crate) struct ClientFlags: u32 {
        const AUTHENTICATED = 1;
        /// Its commands come from the log or the primary, and are obeyed whatever the limits.
        const REPLAYS = 1 << 1;
        /// It is in `EXEC` or a script, or replays.
        const NEVER_BLOCKS = 1 << 2;
        /// Its commands come from a script.
        const SCRIPT = 1 << 3;
        /// It has asked for the Lua debugger, and so expects its scripts' writes to be undone.
        const EXPECTS_ROLLBACK = 1 << 4;
        const SUBSCRIBED = 1 << 5;
        /// A key that it watches has changed.
        const WATCH_TRIPPED = 1 << 6;
        const REPLY_OFF = 1 << 7;
        /// The request that is running gets no reply.
        const REPLY_SKIP = 1 << 8;
        const REPLY_SKIP_NEXT = 1 << 9;
        const MUTED = Self::REPLY_OFF.bits() | Self::REPLY_SKIP.bits();
        const NO_TOUCH = 1 << 10;
        const NO_EVICT = 1 << 11;
        /// The other end is our primary.
        const PRIMARY = 1 << 12;
        /// The other end is our replica.
        const REPLICA = 1 << 13;
        const CLOSE_AFTER_REPLY = 1 << 14;
        /// Its requests wait until it has taken more of its replies.
        const SLOWED = 1 << 30;
        /// Its socket has more to read, which is left there for now.
        const UNREAD = 1 << 31;
        /// It is gone for all purposes, and is freed as soon as nothing is running for it.
        const CLOSED = 1 << 15;
        /// Its link's buffers are moved out, because its commands are running.
        const RUNNING = 1 << 16;
        const QUEUED_TO_SERVE = 1 << 17;
        const QUEUED_TO_WRITE = 1 << 18;
        const IN_EXEC = 1 << 19;
        const MONITOR = 1 << 20;
        /// Its blocked command is running again.
        const RETRYING = 1 << 21;
        /// It has said `ASKING`, which holds for its next command or transaction.
        const ASKING = 1 << 22;
        /// It has said `READONLY`.
        const READS_REPLICAS = 1 << 23;
    }
}

/// The kinds of client that `CLIENT LIST TYPE` and the output limits tell apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ClientClass {
    Normal,
    Replica,
    PubSub,
    Primary,
}

#[derive(Default)]
pub(crate) struct Client {
    /// What `CLIENT ID` gives. It is never used again.
    pub(crate) number: u64,
    pub(crate) flags: ClientFlags,
    pub(crate) db: usize,
    /// Without one, it may do anything.
    pub(crate) user: Option<Arc<User>>,
    pub(crate) link: Option<Link>,
    /// The length and the size in memory of its input, while that is moved out of the link.
    pub(crate) running_input: (usize, usize),
    pub(crate) last_command: Option<CommandRef>,
    /// Uptimes.
    pub(crate) created_ms: i64,
    pub(crate) last_active_ms: i64,
    pub(super) overrun: networking::Overrun,
    /// The replication offset after its last write, which `WAIT` waits for.
    pub(crate) written_offset: u64,
    /// The batch of the AOF that has its last write, which its replies wait for.
    pub(crate) written_batch: u64,
    pub(crate) blocked: Option<Box<Blocked>>,
    /// What its blocked command has taken so far.
    pub(crate) spent_ns: u64,
    pub(super) account: Account,
    pub(super) pace: Pace,
    pub(crate) transaction: Option<Box<Transaction>>,
    /// The database and the key, and whether it had expired when it was watched.
    pub(super) watched: Vec<(usize, Vec<u8>, bool)>,
    pub(super) watched_bytes: usize,
    pub(super) subscriptions: Option<Box<OwnSubscriptions>>,
    pub(crate) tracking: Option<Box<TrackingOptions>>,
    pub(crate) name: String,
    pub(crate) library_name: String,
    pub(crate) library_version: String,
}

impl Client {
    /// Whether it has any of `flags`.
    #[inline]
    pub(crate) fn has(&self, flags: ClientFlags) -> bool {
        self.flags.intersects(flags)
    }

    /// Whether its next request may run.
    #[inline]
    pub(crate) fn can_go_on(&self) -> bool {
        let stops = ClientFlags::CLOSED | ClientFlags::CLOSE_AFTER_REPLY | ClientFlags::SLOWED;
        self.blocked.is_none() && !self.has(stops)
    }

    #[inline]
    pub(crate) fn class(&self) -> ClientClass {
        match self.flags {
            flags if flags.contains(ClientFlags::PRIMARY) => ClientClass::Primary,
            flags if flags.contains(ClientFlags::REPLICA) => ClientClass::Replica,
            flags if flags.contains(ClientFlags::SUBSCRIBED) => ClientClass::PubSub,
            _ => ClientClass::Normal,
        }
    }

    /// Ends `ASKING`, if the request that it was for is over.
    pub(crate) fn finish_asking(&mut self) {
        let has_just_asked =
            self.last_command.is_some_and(|command| command.has(command::Flags::STARTS_ASKING));
        if !has_just_asked && self.transaction.is_none() && self.blocked.is_none() {
            self.flags.remove(ClientFlags::ASKING);
        }
    }

    pub(crate) fn protocol(&self) -> Protocol {
        self.link.as_ref().map_or(Protocol::Resp2, |link| link.output().protocol())
    }

    pub(crate) fn user_name(&self) -> Option<&[u8]> {
        self.user.as_deref().map(User::name)
    }

    /// Who gets its invalidations: a client's number, 0 for itself, -1 if it does not track.
    pub(crate) fn redirect_number(&self) -> i64 {
        self.tracking.as_ref().map_or(-1, |options| options.redirect.unwrap_or(0) as i64)
    }

    /// Whether it came over loopback or a Unix socket.
    pub(crate) fn is_local(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.peer().is_local())
    }

    /// The length of its input, and the bytes that hold it.
    pub(crate) fn input_size(&self) -> (usize, usize) {
        let input = self.link.as_ref().and_then(Link::input);
        input.map_or(self.running_input, input_size)
    }

    /// About how many bytes it holds.
    pub(crate) fn memory_usage(&self) -> usize {
        let output = self.link.as_ref().map_or(0, |link| link.output().memory_usage());
        let buffers = output + self.request_bytes() + self.tls_bytes();
        size_of::<Self>() + buffers + self.state_bytes() + self.table_bytes()
    }

    /// The memory of its input and of its transaction.
    #[inline]
    pub(super) fn request_bytes(&self) -> usize {
        self.input_size().1 + self.transaction.as_ref().map_or(0, |transaction| transaction.bytes)
    }

    /// The memory of its names, its blocked command and its prefixes.
    #[inline]
    pub(super) fn state_bytes(&self) -> usize {
        let names = [&self.name, &self.library_name, &self.library_version];
        names.map(String::capacity).iter().sum::<usize>()
            + self.blocked.as_ref().map_or(0, |blocked| blocked.bytes)
            + self.tracking.as_ref().map_or(0, |options| options.prefix_bytes / 2)
    }

    /// The memory of its encryption. `maxclients` bounds that, so no client is closed for it.
    #[inline]
    pub(super) fn tls_bytes(&self) -> usize {
        self.link.as_ref().map_or(0, |link| link.stream().memory_usage())
    }

    /// About how much it has put in the tables that all clients share.
    #[inline]
    pub(super) fn table_bytes(&self) -> usize {
        self.watched_bytes
            + self.subscriptions.as_ref().map_or(0, |own| own.bytes)
            + self.tracking.as_ref().map_or(0, |options| options.prefix_bytes / 2)
    }
}

/// The length of `input`, and the bytes that hold it.
#[inline]
pub(crate) fn input_size(input: &RequestBuffer) -> (usize, usize) {
    let allocations = input.allocation_sizes().map(zmalloc::of_allocation);
    (input.len(), size_of::<RequestBuffer>() + allocations.sum::<usize>())
}
