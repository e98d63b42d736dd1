//! The driver of the `cluster` crate (book chapter 17).
//!
//! The driver owns the state machine, its sockets and its file. It carries out the actions that need
//! only those, and [`ClusterIo::next_action`] returns the others to `wiring/cluster.rs`.
//!
//! | File | Job |
//! | --- | --- |
//! | `bus.rs` | The listeners and the links to other nodes |
//! | `conf_file.rs`, `journal.rs` | Keeping `nodes.conf` durable |
//! | `routing.rs`, `slot_stats.rs`, `slot_memory.rs` | Whether a request is served here, and what each slot has cost |
//! | `progress.rs`, `stream.rs` | What the state machine hears of replication, and tells the replicas |
//! | `delivery.rs`, `moves.rs`, `emptying.rs` | Moving slots key by key, following the moves of a Redis, and deleting keys |
//! | `migration_links.rs` | The links on which slots move atomically |
//! | `leaving.rs` | The hand-over to a replica at shutdown |

mod bus;
mod conf_file;
mod delivery;
mod emptying;
mod journal;
mod leaving;
mod migration_links;
mod moves;
mod progress;
mod routing;
mod slot_memory;
mod slot_stats;
mod stream;

use std::time::Duration;
use std::{io, mem};

use ae::{Event, Reactor};
use anyhow::{Context, anyhow, ensure};
use cluster::{Action, Cluster, Endpoint, LogLevel, NodeId, Settings, Time};
use config::{Config, EndpointType, Primary};
use replication::Replication;

use self::bus::Bus;
pub(crate) use self::bus::BusAccess;
use self::conf_file::ConfFile;
pub(crate) use self::delivery::{CONFIRMATION_TIMEOUT, Delivery, UNCONFIRMED};
pub(crate) use self::emptying::SlotKeys;
use self::journal::Journal;
pub(crate) use self::leaving::HandOver;
use self::migration_links::MigrationLinks;
pub(crate) use self::migration_links::{Confirmation, MigrationLink};
pub(crate) use self::moves::{Moves, parse_ranges};
pub(crate) use self::routing::{Router, slot_of_command, slot_of_effect, transport_of};
use self::slot_memory::SlotMemory;
use self::slot_stats::SlotUses;
pub(crate) use self::slot_stats::shard_slots;
pub(crate) use self::stream::{failover_order, open_slots_command};
use crate::clock::Clock;
use crate::log::Log;
use crate::network::Network;
use crate::source::Source;

const TICK: Duration = Duration::from_millis(100);
/// What is added to the client port for the bus, unless the bus has a port of its own.
pub(crate) const BUS_PORT_OFFSET: u16 = 10000;

pub(crate) struct Driver {
    machine: Cluster,
    bus: Bus,
    file: ConfFile,
    journal: Journal,
    moves: Moves,
    pub(crate) migration_links: MigrationLinks,
    slot_uses: SlotUses,
    running_request: slot_stats::RunningRequest,
    pub(crate) slot_memory: SlotMemory,
    /// Until the data is loaded, the node does not know which slots it can claim, and stays silent.
    is_started: bool,
    is_tick_due: bool,
    /// Writes are paused, so that a replica can catch up and take over.
    holds_writes: bool,
    /// When this replica last heard from its primary while the replication link was up.
    last_heard_ms: Option<u64>,
    /// The actions that would change the data or the role, and came during a slow script or a load.
    deferred: Vec<Action>,
    /// The node that replication was last told to follow.
    followed: Option<NodeId>,
    hand_over: Option<HandOver>,
    /// The offset of the last imported key that our replicas did not confirm in time, or 0.
    pub(crate) unconfirmed_offset: u64,
    /// Imported keys that have stayed at their source and that we have yet to delete, by database.
    pub(crate) unconfirmed_keys: Vec<(usize, Vec<u8>)>,
}

/// The driver together with what it needs to use its sockets and its file.
pub(crate) struct ClusterIo<'a> {
    pub(crate) driver: &'a mut Driver,
    pub(crate) config: &'a Config,
    pub(crate) log: &'a Log,
    pub(crate) clock: &'a Clock,
    pub(crate) network: &'a mut Network,
}

/// The client port that goes with the bus: the TLS port if the bus uses TLS.
fn client_port(config: &Config) -> u16 {
    if config.tls_cluster { config.tls_port } else { config.port }
}

fn bus_port(config: &Config) -> Option<u16> {
    match config.cluster_port {
        0 => client_port(config).checked_add(BUS_PORT_OFFSET),
        port => Some(port),
    }
}

fn settings_from(config: &Config) -> Settings {
    let announced = |port: u16, actual: u16| if port == 0 { actual } else { port };
    let (mut settings, timeout_ms) = (Settings::default(), config.cluster_node_timeout);
    settings.port = announced(config.cluster_announce_port, config.port);
    settings.tls_port = announced(config.cluster_announce_tls_port, config.tls_port);
    (settings.bus_has_tls, settings.replicates_by_tls) =
        (config.tls_cluster, config.tls_replication);
    settings.bus_port = announced(config.cluster_announce_bus_port, bus_port(config).unwrap_or(0));
    settings.ip = config.cluster_announce_ip.clone();
    settings.hostname = config.cluster_announce_hostname.clone().unwrap_or_default();
    settings.human_name = config.cluster_announce_human_nodename.clone().unwrap_or_default();
    let facade = &mut settings.facade;
    facade.ipv4 = config.cluster_announce_client_ipv4.as_ref().and_then(|ip| ip.parse().ok());
    facade.ipv6 = config.cluster_announce_client_ipv6.as_ref().and_then(|ip| ip.parse().ok());
    facade.port = config.cluster_announce_client_port;
    facade.tls_port = config.cluster_announce_client_tls_port;
    facade.zone = config.availability_zone.clone().unwrap_or_default();
    settings.endpoint = match config.cluster_preferred_endpoint_type {
        EndpointType::Ip => Endpoint::Ip,
        EndpointType::Hostname => Endpoint::Hostname,
        EndpointType::Unknown => Endpoint::Unknown,
    };
    settings.node_timeout_ms = timeout_ms;
    settings.ping_interval_ms = Some(config.cluster_ping_interval).filter(|&ms| ms > 0);
    // The limit also allows for the node timeout that passes before a failure is noticed, and for
    // the normal silence between two of the primary's pings.
    let factor = Some(config.cluster_replica_validity_factor).filter(|&factor| factor > 0);
    settings.staleness_max_ms = factor.map(|factor| {
        timeout_ms.saturating_mul(factor + 1).saturating_add(config.repl_ping_replica_period * 1000)
    });
    settings.hold_timeout_ms = config.repl_hold_timeout * 1000;
    settings.fails_over = !config.cluster_replica_no_failover;
    settings.migrates = config.cluster_allow_replica_migration;
    settings.migration_barrier = config.cluster_migration_barrier;
    settings.requires_full_coverage = config.cluster_require_full_coverage;
    settings.reads_when_down = config.cluster_allow_reads_when_down;
    settings.shard_channels_when_down = config.cluster_allow_pubsubshard_when_down;
    settings.handover_timeout_ms = config.cluster_manual_failover_timeout;
    settings.ban_ms = config.cluster_blacklist_ttl.saturating_mul(1000);
    settings.migration_timeout_ms = config.repl_timeout * 1000;
    settings.migration_pause_timeout_ms = config.cluster_slot_migration_write_pause_timeout;
    settings.migration_lag_max = config.slot_migration_max_failover_repl_bytes as u64;
    settings.ended_migrations_max = config.cluster_slot_migration_log_max_len;
    settings
}

impl Driver {
    /// `None` unless cluster mode is on. It leaves `config` with `cluster-databases` databases.
    pub(crate) fn open(
        config: &mut Config,
        reactor: &Reactor,
        log: &Log,
        seed: u64,
    ) -> anyhow::Result<Option<Box<Self>>> {
        if !config.cluster_enabled {
            return Ok(None);
        }
        ensure!(config.replicaof.is_none(), "replicaof directive not allowed in cluster mode");
        let (mut file, text) = ConfFile::open(config.path(&config.cluster_config_file))?;
        let (mut journal, text) = Journal::recover(file.path(), text)
            .with_context(|| format!("Cannot read the journal of {}", file.path().display()))?;
        let mut machine = if text.is_empty() {
            Cluster::new(settings_from(config), seed)
        } else {
            Cluster::from_conf(&text, settings_from(config), seed).with_context(|| {
                format!(
                    "Unrecoverable error: corrupted cluster config file {}",
                    file.path().display()
                )
            })?
        };
        let outcome = if text.is_empty() {
            "No cluster configuration found"
        } else {
            "Node configuration loaded"
        };
        log.notice(format_args!("{outcome}, I'm {}", machine.myself().id()));
        bus::set_password(&mut machine, config);
        let bus = Bus::open(config, reactor, log)?;
        if let Some(text) = machine.take_unsaved() {
            journal
                .catch_up(&text, |text| file.replace(text))
                .with_context(|| format!("Cannot write {}", file.path().display()))?;
        }
        config.databases = config.cluster_databases;
        Ok(Some(Box::new(Self {
            followed: machine.primary().map(|primary| primary.id()),
            machine,
            bus,
            file,
            slot_uses: SlotUses::default(),
            running_request: Default::default(),
            slot_memory: SlotMemory::default(),
            moves: Moves::default(),
            migration_links: MigrationLinks::default(),
            journal,
            is_started: false,
            is_tick_due: false,
            holds_writes: false,
            last_heard_ms: None,
            deferred: Vec::new(),
            hand_over: None,
            unconfirmed_offset: 0,
            unconfirmed_keys: Vec::new(),
        })))
    }

    /// Where this node's primary serves replication, if it has one.
    pub(crate) fn primary_address(&self, config: &Config) -> Option<Primary> {
        let address = self.machine.primary()?.address();
        let port = if config.tls_replication { address.tls_port } else { address.port };
        Some(Primary { host: address.ip.clone(), port })
    }

    pub(crate) fn configure(&mut self, config: &Config) {
        self.machine.configure(settings_from(config));
        bus::set_password(&mut self.machine, config);
    }

    pub(crate) fn reset_counters(&mut self) {
        self.slot_uses.clear();
        self.machine.reset_counters();
    }

    /// Whether the next poll must not wait.
    #[inline]
    pub(crate) fn has_work(&self) -> bool {
        self.bus.has_work()
            || !self.deferred.is_empty()
            || self.machine.has_unsaved()
            || self.machine.has_actions()
    }

    /// The state machine, for questions whose answer does not depend on the time.
    #[inline]
    pub(crate) fn machine(&self) -> &Cluster {
        &self.machine
    }

    /// The state machine, after it has been told the time and how far replication has come.
    pub(crate) fn updated_machine(
        &mut self,
        replication: &Replication,
        clock: &Clock,
        is_loading: bool,
        is_paused: bool,
    ) -> &mut Cluster {
        let now_ms = clock.uptime_ms() as u64;
        let mut progress = self.progress(replication, now_ms);
        progress.is_incomplete |= is_loading;
        progress.is_paused = is_paused;
        self.machine.set_time(Time { uptime_ms: now_ms, unix_ms: clock.unix_ms() as u64 });
        self.machine.set_progress(progress);
        &mut self.machine
    }

    /// The data has been loaded, so the node may begin to talk to the others.
    pub(crate) fn start(&mut self, reactor: &mut Reactor) {
        self.is_started = true;
        reactor.set_timer(Source::ClusterTick.token(), Duration::ZERO, Some(TICK));
    }

    #[inline]
    pub(crate) fn is_started(&self) -> bool {
        self.is_started
    }

    /// The reactor has reported an event of a link, a listener or the timer.
    pub(crate) fn notice(&mut self, source: Source, event: Event) {
        match source {
            Source::ClusterLink(number) => self.bus.links.notice(number, event),
            Source::ClusterListener => self.bus.has_backlog = true,
            Source::ClusterTick => self.is_tick_due = true,
            _ => {}
        }
    }

    /// Returns whether a tick has become due since the last call.
    pub(crate) fn take_tick(&mut self) -> bool {
        mem::take(&mut self.is_tick_due)
    }

    /// The actions that had to wait for a slow script or a load to end, oldest first.
    pub(crate) fn take_deferred(&mut self) -> Vec<Action> {
        mem::take(&mut self.deferred)
    }

    /// Notes that replication is about to follow the node that is now our primary. Returns whether
    /// it was following that same node already.
    pub(crate) fn note_following(&mut self) -> bool {
        let primary = self.machine.primary().map(|primary| primary.id());
        mem::replace(&mut self.followed, primary) == primary
    }

    pub(crate) fn note_promotion(&mut self) {
        (self.followed, self.unconfirmed_offset) = (None, 0);
    }

    pub(crate) fn set_holds_writes(&mut self, holds_writes: bool) {
        self.holds_writes = holds_writes;
    }

    /// Whether we are a replica whose primary has not answered on the bus. Another node may have
    /// taken its address, so replication must not connect yet.
    pub(crate) fn doubts_primary_address(&self) -> bool {
        self.machine.primary().is_some_and(|primary| !self.machine.reaches(primary))
    }

    /// Writes the present state to `nodes.conf` itself, as `CLUSTER SAVECONFIG` does.
    pub(crate) fn save_config(&mut self) -> io::Result<()> {
        self.journal.catch_up(&self.machine.to_conf(), |text| self.file.replace(text))
    }
}

impl ClusterIo<'_> {
    /// Carries out the state machine's actions in order, up to the next one that concerns another
    /// part of the server, and returns that one.
    ///
    /// While the server `is_busy` with a slow script or a load, the actions that would change the
    /// data or the role are kept for [`Driver::take_deferred`]. Later ones queue up behind them.
    pub(crate) fn next_action(&mut self, is_busy: bool) -> Option<Action> {
        loop {
            match self.driver.machine.poll_action()? {
                Action::Connect { link, host, port, .. } => self.connect(link, host, port),
                Action::Resolve { host, .. } => self.look_up(host),
                Action::Send(link, bytes) => self.driver.bus.queue(link, bytes),
                Action::Close(link) => self.driver.bus.close(link, &self.network.reactor),
                Action::Log(LogLevel::Notice, line) => self.log.notice(line),
                Action::Log(LogLevel::Warning, line) => self.log.warning(line),
                Action::Log(_, line) => self.log.verbose(line),
                action @ Action::Deliver { .. } => return Some(action),
                action if is_busy || !self.driver.deferred.is_empty() => {
                    self.driver.deferred.push(action)
                }
                action => return Some(action),
            }
        }
    }

    /// Makes all changes durable, and only then sends the queued messages, so that a vote is on disk
    /// before another node can count it. After an error nothing has been sent, and the server must
    /// stop.
    #[inline]
    pub(crate) fn save_and_send(&mut self) -> anyhow::Result<()> {
        let Driver { machine, bus, file, journal, .. } = &mut *self.driver;
        let now_ms = self.clock.uptime_ms();
        let mut unsaved = machine.take_unsaved();
        if unsaved.is_none() && journal.is_due(now_ms) {
            unsaved = Some(machine.to_conf());
        }
        if let Some(text) = unsaved {
            journal.save(&text, now_ms, |text| file.replace(text)).map_err(|error| {
                anyhow!("can't update cluster config file {}: {error}", file.path().display())
            })?;
        }
        bus.links.write(machine, &self.network.reactor);
        Ok(())
    }
}
