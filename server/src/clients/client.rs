//! One client: a user, a database, two buffers and a state. Its socket, if it has one, is its link's.

use std::sync::Arc;

use acl::User;
use command::{CommandRef, Flags};
use pubsub::TrackingOptions;
use resp::{Protocol, Reply, RequestBuffer};

use super::appetite::Appetite;
use super::blocking::Blocked;
use super::ledger::Account;
use super::pacing::Pace;
use super::sharing::Sharing;
use super::{Reason, Transaction};
use crate::effects::Position;
use crate::network::{Connection, LinkState};

bitflags::bitflags! {
    #[doc(alias("REDIS_MASTER", "CLIENT_MASTER", "REDIS_SLAVE", "CLIENT_SLAVE"))]
    #[doc(alias("REDIS_LUA_CLIENT", "CLIENT_SCRIPT"))]
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub(crate) struct ClientFlags: u32 {
        const AUTHENTICATED = 1;
        /// It came over TLS, and its certificate has not been looked at for a user's name.
        const AWAITS_CERTIFICATE = 1 << 31;
        /// Its commands come from the AOF or the primary, and are obeyed whatever the limits.
        const REPLAYS = 1 << 1;
        /// It is in `EXEC` or a script, or replays.
        const NEVER_BLOCKS = 1 << 2;
        /// Its commands come from a script.
        const SCRIPT = 1 << 3;
        /// It has asked for the Lua debugger, and so expects its scripts' writes to be undone.
        const EXPECTS_ROLLBACK = 1 << 4;
        const SUBSCRIBED = 1 << 5;
        /// Its socket has more to read, which is left there until the memory of clients allows.
        const UNREAD = 1 << 6;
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
        const SLOWED = 1 << 24;
        /// It is gone for all purposes, and is freed as soon as nothing is running for it.
        const CLOSED = 1 << 15;
        /// Its buffers are moved out, because its commands are running.
        const RUNNING = 1 << 16;
        /// An I/O thread has its link.
        const LENT = 1 << 26;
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
        /// It has said `CLIENT CAPA redirect`.
        const FOLLOWS_REDIRECTS = 1 << 25;
        /// It has said `CLIENT IMPORT-SOURCE ON`.
        const IMPORTS = 1 << 30;
        /// The other end is a node that sends us the keys of some slots.
        const SLOT_IMPORT = 1 << 29;
        /// We have connected to the other end for a slot migration, and it sends only answers.
        const SLOT_EXPORT = 1 << 28;
        /// An import's requests were passed over by a turn from inside a script or a load.
        const HELD_BACK = 1 << 27;
    }
}

/// The kinds of client that `CLIENT LIST TYPE` and the output limits tell apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ClientClass {
    Normal,
    Replica,
    PubSub,
    Primary,
    /// The link of a slot migration.
    Migration,
}

#[doc(alias("redisClient", "client"))]
#[derive(Default)]
pub(crate) struct Client {
    /// What `CLIENT ID` gives. It is never used again.
    pub(crate) number: u64,
    pub(crate) flags: ClientFlags,
    pub(crate) db: usize,
    /// Without one, it may do anything.
    pub(crate) user: Option<Arc<User>>,
    /// The clients that run a script's commands and the AOF's have none.
    pub(crate) connection: Option<Connection>,
    pub(super) link: LinkState,
    pub(crate) sharing: Sharing,
    /// The bytes and requests that have been read and not run.
    pub(crate) input: Option<Box<RequestBuffer>>,
    pub(crate) appetite: Appetite,
    /// The size of its input, while that is moved out.
    pub(crate) running_input: InputSize,
    /// The replies and messages that have not been sent.
    pub(crate) output: Reply,
    pub(crate) last_command: Option<CommandRef>,
    /// Uptimes.
    pub(crate) created_ms: i64,
    pub(crate) last_active_ms: i64,
    pub(super) overrun: networking::Overrun,
    /// The replication offset after its last write, which `WAIT` waits for.
    pub(crate) written_offset: u64,
    /// The position of its last write, which its replies wait for at the gate.
    pub(super) awaited: Position,
    pub(crate) blocked: Option<Box<Blocked>>,
    /// What its blocked command has taken so far.
    pub(crate) spent_ns: u64,
    pub(super) account: Account,
    pub(super) pace: Pace,
    pub(crate) transaction: Option<Box<Transaction>>,
    /// About what it has put into the tables of watched keys and of subscriptions.
    pub(super) watched_bytes: usize,
    pub(crate) subscription_bytes: usize,
    /// How many subscriptions it has, by topic.
    pub(crate) subscription_counts: [usize; 3],
    pub(crate) tracking: Option<Box<TrackingOptions>>,
    pub(crate) name: String,
    pub(crate) library_name: String,
    pub(crate) library_version: String,
    pub(crate) traffic: Traffic,
}

/// What a client has sent, been sent and run since it connected.
#[derive(Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) input_bytes: u64,
    pub(crate) output_bytes: u64,
    pub(crate) reads: u64,
    /// Those of its scripts too.
    pub(crate) commands: u64,
    pub(crate) pipelines: observe::Pipelines,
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
        let stops = ClientFlags::CLOSED
            | ClientFlags::CLOSE_AFTER_REPLY
            | ClientFlags::SLOWED
            | ClientFlags::LENT;
        self.blocked.is_none() && !self.has(stops)
    }

    /// Whether its next request waits for a pause to end, or for a name to be looked up.
    #[inline]
    pub(crate) fn is_postponed(&self) -> bool {
        self.blocked.as_ref().is_some_and(|blocked| matches!(blocked.reason, Reason::Postponed))
    }

    #[inline]
    pub(crate) fn class(&self) -> ClientClass {
        match self.flags {
            flags if flags.contains(ClientFlags::PRIMARY) => ClientClass::Primary,
            flags if flags.contains(ClientFlags::REPLICA) => ClientClass::Replica,
            flags if flags.contains(ClientFlags::SUBSCRIBED) => ClientClass::PubSub,
            flags if flags.intersects(ClientFlags::SLOT_IMPORT | ClientFlags::SLOT_EXPORT) => {
                ClientClass::Migration
            }
            _ => ClientClass::Normal,
        }
    }

    /// Whether its socket may have more than has been read.
    pub(crate) fn link_is_readable(&self) -> bool {
        self.link.is_readable
    }

    /// Ends `ASKING`, if the request that it was for is over.
    pub(crate) fn finish_asking(&mut self) {
        let has_just_asked =
            self.last_command.is_some_and(|command| command.has(Flags::STARTS_ASKING));
        if !has_just_asked && self.transaction.is_none() && self.blocked.is_none() {
            self.flags.remove(ClientFlags::ASKING);
        }
    }

    pub(crate) fn protocol(&self) -> Protocol {
        self.output.protocol()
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
        self.connection.as_ref().is_some_and(|connection| connection.peer.is_local())
    }

    /// Ends the exception that `CLIENT CACHING` has made.
    pub(crate) fn finish_caching(&mut self) {
        if let Some(options) = &mut self.tracking {
            options.has_exception = false;
        }
    }

    pub(crate) fn input_size(&self) -> InputSize {
        self.input.as_deref().map_or(self.running_input, InputSize::of)
    }

    /// About how many bytes it holds.
    pub(crate) fn memory_usage(&self) -> usize {
        let buffers = self.output.memory_usage() + self.request_bytes() + self.tls_bytes();
        size_of::<Self>() + buffers + self.state_bytes() + self.table_bytes()
    }

    /// The memory of its input and of its transaction.
    #[inline]
    pub(super) fn request_bytes(&self) -> usize {
        self.input_size().bytes + self.transaction_bytes()
    }

    #[inline]
    pub(super) fn transaction_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |queued| queued.memory_usage(zmalloc::of_allocation))
    }

    /// The memory of its names, its blocked command and its prefixes.
    #[inline]
    pub(super) fn state_bytes(&self) -> usize {
        let names = [&self.name, &self.library_name, &self.library_version];
        names.map(String::capacity).iter().sum::<usize>()
            + self.blocked.as_ref().map_or(0, |blocked| blocked.bytes)
            + self.tracking.as_ref().map_or(0, |options| options.prefix_bytes() / 2)
    }

    /// The memory of its encryption. `maxclients` bounds that, so no client is closed for it.
    #[inline]
    pub(super) fn tls_bytes(&self) -> usize {
        self.link.tls_bytes
    }

    /// About how much it has put in the tables that all clients share.
    #[inline]
    pub(super) fn table_bytes(&self) -> usize {
        self.watched_bytes
            + self.subscription_bytes
            + self.tracking.as_ref().map_or(0, |options| options.prefix_bytes() / 2)
    }
}

/// How much input a client has waiting.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct InputSize {
    pub(crate) len: usize,
    /// The memory that holds it.
    pub(crate) bytes: usize,
}

impl InputSize {
    /// With each allocation at the size that the allocator gives it.
    #[inline]
    pub(crate) fn of(input: &RequestBuffer) -> Self {
        let allocations = input.allocation_sizes().map(zmalloc::of_allocation);
        Self { len: input.len(), bytes: size_of::<RequestBuffer>() + allocations.sum::<usize>() }
    }

    /// With each at the size that was asked for, which is quicker to find.
    #[inline]
    pub(crate) fn roughly_of(input: &RequestBuffer) -> Self {
        Self { len: input.len(), bytes: size_of::<RequestBuffer>() + input.memory_usage() }
    }
}
