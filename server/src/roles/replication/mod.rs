//! The driver of the `replication` crate (book chapter 15).
//!
//! [`Driver`] holds the state machine, which alone knows the role, and the links and files around it.
//! [`Replicator`] is the view that carries out the machine's actions. What concerns the data or another
//! part comes out of it as an [`Event`], which `wiring/replication.rs` handles.
//!
//! As a replica: `wire.rs` and `following.rs` (the link until the stream flows), `checking.rs` (a
//! snapshot before it is loaded), `applying.rs` (the stream), `damage.rs` (after a missed write). As a
//! primary: `sending.rs`, `spilling.rs`, `spill.rs` and `waiting.rs`. `rules.rs` has what each role
//! refuses, `restart.rs` what a start is judged by, and `info.rs` the reports.

mod applying;
mod checking;
mod damage;
mod following;
mod info;
mod restart;
mod rules;
mod sending;
mod spill;
mod spilling;
mod waiting;
mod wire;

use config::{Config, Primary};
use datatypes::Targets;
use observe::Stats;
use replication::{Action, Address, Framing, LogLevel, PeerId, Replication, Settings, Upstream};
use resp::Reply;

pub(crate) use self::checking::{Check, Terms};
use self::following::PrimaryLink;
pub(crate) use self::following::{Download, LinkStep};
pub(crate) use self::info::Status;
pub(crate) use self::restart::Hold;
pub(crate) use self::sending::{Chunk, Mark, PipeEnd, Unneeded};
pub(crate) use self::waiting::AOF_IS_OFF;
use crate::clients::{ClientId, Clients};
use crate::clock::Clock;
use crate::log::Log;
use crate::network::{Links, Network};

/// An action of the state machine that concerns another part. The actions after it wait until it
/// has been taken, so that all happen in the machine's order.
pub(crate) enum Event {
    /// [`Replicator::dial_primary_if_found`] is due, unless a cluster doubts the address.
    WantsToDial,
    SnapshotAnnounced(Framing),
    StreamBegins {
        database: usize,
    },
    /// We have become a primary or a replica, or have another primary.
    RoleChanged,
}

pub(crate) struct Driver {
    machine: Replication,
    event: Option<Event>,
    link: PrimaryLink,
    /// Where we are to connect, as soon as it is known what that address stands for.
    dialling: Option<Address>,
    /// Tries to connect that have not succeeded.
    failed_connections: usize,
    /// The primary's requests were passed over by a turn from inside a script or a load.
    is_primary_held_back: bool,
    damage_file: Option<damage::DamageFile>,
    sending: sending::Sending,
    spills: std::collections::BTreeMap<PeerId, spill::Spill>,
    local_keys: rules::LocalKeys,
    /// The reply to the primary's command, which is looked at and never sent.
    unsent_reply: Reply,
    /// A client has started to wait since the replicas were last asked for their offsets.
    wants_acknowledgements: bool,
    is_paused_for_failover: bool,
    hold: Hold,
    sentinel_seen_ms: Option<i64>,
    /// The count in the file that tells a restart how many replicas to await.
    noted_replicas: usize,
    /// The keyspace's count of changes when the start ended.
    dirty_at_start: u64,
}

impl Driver {
    /// With a `primary` it is a replica at once, so that the data is loaded by a replica's rules. It
    /// connects only when it is told to follow.
    pub(crate) fn new(primary: Option<Primary>, seed: u64) -> Self {
        let mut machine = Replication::new(Settings::default(), seed);
        if let Some(Primary { host, port }) = primary {
            machine.begin_as_replica(Address { host, port });
        }
        Self {
            machine,
            event: None,
            link: PrimaryLink::None,
            dialling: None,
            failed_connections: 0,
            is_primary_held_back: false,
            damage_file: None,
            sending: Default::default(),
            spills: Default::default(),
            local_keys: Default::default(),
            unsent_reply: Reply::new(),
            wants_acknowledgements: false,
            is_paused_for_failover: false,
            hold: Hold::Nothing,
            sentinel_seen_ms: None,
            noted_replicas: 0,
            dirty_at_start: 0,
        }
    }

    #[inline]
    pub(crate) fn machine(&self) -> &Replication {
        &self.machine
    }

    /// The server that we follow.
    pub(crate) fn primary(&self) -> Option<&Address> {
        self.machine.upstream().map(Upstream::address)
    }

    /// A copy of `config` whose `replicaof` is the present role, and not the one at the start.
    pub(crate) fn with_role(&self, config: &Config) -> Config {
        let mut config = config.clone();
        config.replicaof =
            self.primary().map(|it| Primary { host: it.host.clone(), port: it.port });
        config
    }

    /// Whether a `FAILOVER` is under way, if that has changed since the last call.
    #[inline]
    pub(crate) fn take_change_of_failover(&mut self) -> Option<bool> {
        let is_failing_over = self.machine.failover_state().is_some();
        let was_failing_over = std::mem::replace(&mut self.is_paused_for_failover, is_failing_over);
        (is_failing_over != was_failing_over).then_some(is_failing_over)
    }

    pub(crate) fn configure(&mut self, config: &Config) {
        let (mut settings, limit) =
            (Settings::default(), config.client_output_buffer_limit.replica);
        settings.user = config.masteruser.clone();
        settings.hides_user_data = config.hide_user_data_from_log;
        settings.password = config.masterauth.clone();
        settings.announced_host = config.replica_announce_ip.clone();
        settings.announced_port = if config.replica_announce_port == 0 {
            config.replication_port()
        } else {
            config.replica_announce_port
        };
        settings.timeout_ms = config.repl_timeout * 1000;
        settings.ping_period_ms = config.repl_ping_replica_period * 1000;
        settings.backlog_bytes = config.repl_backlog_size;
        settings.backlog_ttl_ms = config.repl_backlog_ttl.saturating_mul(1000);
        settings.is_diskless = config.repl_diskless_sync;
        settings.diskless_delay_ms = config.repl_diskless_sync_delay * 1000;
        settings.diskless_replicas_max = config.repl_diskless_sync_max_replicas;
        settings.hard_limit_bytes = limit.hard_bytes;
        settings.soft_limit_bytes = limit.soft_bytes;
        settings.soft_limit_ms = limit.soft_seconds.saturating_mul(1000);
        settings.spills = config.has_dir() && config.repl_sync_spill_limit > 0;
        settings.hold_timeout_ms = Some(config.repl_hold_timeout * 1000);
        self.machine.configure(settings);
    }

    /// Whether reads of keys wait, since a replica is likely to have more than we restored.
    pub(crate) fn holds_reads(&self) -> bool {
        self.hold == Hold::ReadsAndWrites
    }

    /// Takes one effect. One that is only for the AOF still counts in the offset while there is no
    /// backlog, so that `WAITAOF` can wait for it.
    #[inline]
    pub(crate) fn feed(&mut self, db: Option<usize>, targets: Targets, command: &[u8]) {
        if targets.contains(Targets::REPLICAS) || self.machine.backlog().is_none() {
            self.machine.feed(db, command);
        }
    }

    /// How long the next poll may wait, as far as replication goes.
    #[inline]
    pub(crate) fn until_work_ms(&self) -> Option<i64> {
        if self.link.has_work() || self.is_primary_held_back {
            Some(0)
        } else if self.link.awaits_check() {
            Some(1)
        } else {
            self.sending.until_work_ms
        }
    }

    /// What the backlog holds beyond its setting, whether for a replica or until it is freed.
    pub(crate) fn bytes_beyond_backlog_size(&self, config: &Config) -> usize {
        let total = self.machine.backlog().map_or(0, replication::Backlog::memory_usage);
        total.saturating_sub(config.repl_backlog_size as usize) + self.spills_memory_usage()
    }

    /// The memory of the backlog: what its setting allows, and what replicas hold beyond that.
    pub(crate) fn memory_usage(&self, config: &Config) -> (usize, usize) {
        let total = self.machine.backlog().map_or(0, replication::Backlog::memory_usage);
        let own = if self.machine.replicas().is_empty() {
            total
        } else {
            total.min(config.repl_backlog_size as usize)
        };
        (own, total - own + self.spills_memory_usage())
    }

    pub(crate) fn lagging_replicas(
        &self,
        offset: u64,
    ) -> impl Iterator<Item = &replication::Replica> {
        self.machine().copies().filter(move |replica| replica.acknowledged_offset() < offset)
    }
}

fn client_of(peer: PeerId) -> ClientId {
    ClientId(peer.0)
}

/// All that the driver may touch while it carries out the state machine's actions.
pub(crate) struct Replicator<'a> {
    pub(crate) driver: &'a mut Driver,
    pub(crate) config: &'a Config,
    pub(crate) log: &'a Log,
    pub(crate) clock: &'a Clock,
    pub(crate) stats: &'a mut Stats,
    pub(crate) network: &'a mut Network,
    pub(crate) clients: &'a mut Clients,
    pub(crate) links: &'a mut Links,
}

impl Replicator<'_> {
    /// Tells the state machine something, and carries out its actions up to the next [`Event`].
    pub(crate) fn tell<T>(&mut self, tell: impl FnOnce(&mut Replication) -> T) -> T {
        self.driver.machine.set_time(self.clock.uptime_ms() as u64);
        let answer = tell(&mut self.driver.machine);
        self.carry_out_actions();
        answer
    }

    #[inline]
    pub(crate) fn next_event(&mut self) -> Option<Event> {
        self.carry_out_actions();
        self.driver.event.take()
    }

    #[inline]
    fn carry_out_actions(&mut self) {
        while self.driver.event.is_none()
            && let Some(action) = self.driver.machine.poll_action()
        {
            self.carry_out(action);
        }
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Connect(address) => {
                self.driver.dialling = Some(address);
                self.driver.event = Some(Event::WantsToDial);
            }
            Action::Send(bytes) => self.send_to_primary(&bytes),
            Action::Close => self.close_primary_link(),
            Action::ReceiveSnapshot(framing) => {
                self.driver.event = Some(Event::SnapshotAnnounced(framing))
            }
            Action::ApplyStream { database, .. } => {
                self.driver.event = Some(Event::StreamBegins { database })
            }
            Action::SendToReplica(peer, bytes) => {
                self.clients.send(client_of(peer), |output| output.raw(&bytes))
            }
            Action::DropReplica(peer) => self.clients.close(client_of(peer)),
            Action::RoleChanged => self.driver.event = Some(Event::RoleChanged),
            Action::Log(LogLevel::Notice, line) => self.log.notice(line),
            Action::Log(LogLevel::Warning, line) => self.log.warning(line),
            Action::Log(_, line) => self.log.verbose(line),
            other => self.log.warning(format_args!(
                "Replication asked for {other:?}, which this server cannot do"
            )),
        }
    }
}
