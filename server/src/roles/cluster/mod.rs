//! The driver of the `cluster` crate (book chapter 17).
//!
//! This file carries out the state machine's actions. `bus.rs` has its listeners, `conf_file.rs` and
//! `journal.rs` its file, and `routing.rs` asks it about each request. `progress.rs` and `stream.rs` join
//! it to replication, `leaving.rs` to a shutdown, and `delivery.rs` to `MIGRATE`. `moves.rs` follows real
//! servers' slot moves.

mod bus;
mod conf_file;
mod delivery;
mod emptying;
mod journal;
mod leaving;
mod moves;
mod progress;
mod routing;
mod slot_stats;
mod stream;

use std::mem;
use std::time::Duration;

use ae::Reactor;
use anyhow::{Context, ensure};
use cluster::{Action, Cluster, Endpoint, LogLevel, NodeId, Settings, SlotSet, Time};
use replication::{Address, Replication};

use self::bus::Bus;
use self::conf_file::ConfFile;
pub(crate) use self::delivery::{Delivery, UNCONFIRMED};
use self::journal::Journal;
use self::leaving::Farewell;
pub(crate) use self::slot_stats::{SlotUses, shard_slots};
use crate::log::Log;
use crate::pauses::{Pause, PausedFor};
use crate::server::Server;
use crate::source::Source;
use command::{CommandError, Outcome};
use config::{Config, EndpointType, Primary};
use pubsub::Topic;

const TICK: Duration = Duration::from_millis(100);
/// What is added to the client port for the bus, unless the bus has a port of its own.
pub(crate) const BUS_PORT_OFFSET: u16 = 10000;

const DISABLED: CommandError = CommandError::new("ERR This instance has cluster support disabled");

pub(crate) struct Driver {
    pub(crate) slot_uses: SlotUses,
    pub(crate) machine: Cluster,
    bus: Bus,
    file: ConfFile,
    moves: moves::Moves,
    journal: Journal,
    /// Until the data is loaded, the node does not know what it can claim, and stays silent.
    is_started: bool,
    is_tick_due: bool,
    holds_writes: bool,
    /// When a replica last heard from its primary on a link that carried the stream.
    in_step_ms: Option<u64>,
    /// What would change the data or the role, and came during a slow script or a load.
    deferred: Vec<Action>,
    /// The node that replication was last told to follow.
    followed: Option<NodeId>,
    farewell: Option<Farewell>,
}

/// The port of the kind that the bus itself is.
fn client_port(config: &Config) -> u16 {
    if config.tls_cluster { config.tls_port } else { config.port }
}

fn bus_port(config: &Config) -> Option<u16> {
    Some(config.cluster_port)
        .filter(|&port| port != 0)
        .or(client_port(config).checked_add(BUS_PORT_OFFSET))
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
    settings.endpoint = match config.cluster_preferred_endpoint_type {
        EndpointType::Ip => Endpoint::Ip,
        EndpointType::Hostname => Endpoint::Hostname,
        EndpointType::Unknown => Endpoint::Unknown,
    };
    settings.node_timeout_ms = timeout_ms;
    settings.ping_interval_ms = Some(config.cluster_ping_interval).filter(|&ms| ms > 0);
    // A primary is silent for one timeout before it is missed, and between its pings anyway.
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
    settings
}

impl Driver {
    /// `None` unless cluster mode is on. It leaves `config` with one database, and with the primary
    /// that the node had, since a replica loads its data by other rules.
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
        let mut machine = match text.is_empty() {
            true => Cluster::new(settings_from(config), seed),
            false => Cluster::from_conf(&text, settings_from(config), seed).with_context(|| {
                format!(
                    "Unrecoverable error: corrupted cluster config file {}",
                    file.path().display()
                )
            })?,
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
        let address = machine.primary().map(|primary| primary.address());
        config.replicaof = address.map(|address| Primary {
            host: address.ip.clone(),
            port: if config.tls_replication { address.tls_port } else { address.port },
        });
        Ok(Some(Box::new(Self {
            followed: machine.primary().map(|primary| primary.id()),
            machine,
            bus,
            file,
            slot_uses: SlotUses::default(),
            moves: moves::Moves::default(),
            journal,
            is_started: false,
            is_tick_due: false,
            holds_writes: false,
            in_step_ms: None,
            deferred: Vec::new(),
            farewell: None,
        })))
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
        self.bus.has_work() || !self.deferred.is_empty() || self.machine.has_unsaved()
    }
}

impl Server {
    /// Joins the cluster, once the data is loaded.
    pub(crate) fn start_cluster(&mut self) {
        let Some(driver) = &mut self.cluster else { return };
        driver.is_started = true;
        if !driver.machine.myself().is_replica() {
            self.abandon_slot_moves();
        }
        self.network.reactor.set_timer(Source::ClusterTick.token(), Duration::ZERO, Some(TICK));
        let tables = self.keyspace.tables(0).iter().zip(0..);
        let slots: Vec<_> =
            tables.filter(|(table, _)| !table.is_empty()).map(|(_, slot)| slot).collect();
        self.doubt_restored_data();
        _ = self.with_cluster(|machine| machine.resume(slots));
    }

    /// The state machine, with its clock and its offset up to date.
    pub(crate) fn cluster_machine(&mut self) -> Outcome<&mut Cluster> {
        let driver = self.cluster.as_mut().ok_or(DISABLED)?;
        let now_ms = self.clock.uptime_ms() as u64;
        let mut progress = driver.progress(self.replication.machine(), now_ms);
        progress.is_incomplete |= self.is_loading;
        driver.machine.set_time(Time { uptime_ms: now_ms, unix_ms: self.clock.unix_ms() as u64 });
        driver.machine.set_progress(progress);
        Ok(&mut driver.machine)
    }

    /// Tells the state machine something, and does all that it asks for in return.
    pub(crate) fn with_cluster<T>(&mut self, tell: impl FnOnce(&mut Cluster) -> T) -> Outcome<T> {
        let answer = tell(self.cluster_machine()?);
        self.carry_out_cluster_actions(false);
        Ok(answer)
    }

    fn carry_out_cluster_actions(&mut self, is_busy: bool) {
        while let Some(driver) = &mut self.cluster
            && let Some(action) = driver.machine.poll_action()
        {
            match action {
                Action::Connect { link, host, port, .. } => self.connect_to_node(link, host, port),
                Action::Resolve { host, .. } => self.seek_node(host),
                Action::Send(link, bytes) => driver.bus.queue(link, bytes),
                Action::Close(link) => driver.bus.close(link, &self.network.reactor),
                Action::Deliver { is_sharded, channel, message, .. } => {
                    let topic = if is_sharded { Topic::ShardChannel } else { Topic::Channel };
                    self.messaging.publish(&mut self.clients, topic, &channel, &message);
                }
                Action::Log(LogLevel::Notice, line) => self.log.notice(line),
                Action::Log(LogLevel::Warning, line) => self.log.warning(line),
                Action::Log(_, line) => self.log.verbose(line),
                action if is_busy || !driver.deferred.is_empty() => driver.deferred.push(action),
                action => self.change_for_cluster(action),
            }
        }
    }

    fn change_for_cluster(&mut self, action: Action) {
        match action {
            Action::Follow { host, port, .. } => self.follow_node(Address { host, port }),
            Action::Promote => {
                self.cluster.iter_mut().for_each(|driver| driver.followed = None);
                self.become_primary();
                self.note_new_history();
                self.abandon_slot_moves();
            }
            Action::ReplicaIsAhead => self.with_replication(Replication::replica_is_ahead),
            Action::Settle => self.with_replication(Replication::settle),
            Action::OrderFailover(replica) => self.order_failover(replica),
            Action::ShareStep(step) => self.share_step(step),
            Action::HoldWrites(holds) => self.hold_writes_for_replica(holds),
            Action::DropKeys(slots) => self.drop_keys_of(&slots),
            Action::DropAllKeys => self.drop_replicated_data(),
            Action::DropChannels(slots) => self.end_subscriptions_in(&slots),
            other => self
                .log
                .warning(format_args!("Cluster asked for {other:?}, which this server cannot do")),
        }
    }

    fn follow_node(&mut self, address: Address) {
        let Some(driver) = &mut self.cluster else { return };
        let primary = driver.machine.primary().map(|primary| primary.id());
        let holds_shard_data = driver.machine.holds_shard_data();
        let is_same_node = mem::replace(&mut driver.followed, primary) == primary;
        self.introduce_node();
        match self.replication.machine().upstream().map(|upstream| upstream.address()) {
            Some(current) if *current == address && is_same_node => {}
            Some(_) if is_same_node => self.with_replication(|it| it.primary_moved(address)),
            _ => {
                // Those that wait for keys are sent to the new primary, which is more use than an error.
                self.redirect_blocked_clients();
                self.slot_moves().into_iter().for_each(moves::Moves::clear);
                match holds_shard_data {
                    true => self.follow_successor(&address.host, address.port),
                    false => self.follow_primary(&address.host, address.port),
                }
            }
        }
    }

    fn hold_writes_for_replica(&mut self, holds: bool) {
        self.cluster.iter_mut().for_each(|driver| driver.holds_writes = holds);
        self.with_replication(|machine| machine.hold_pings(holds));
        match holds {
            true => {
                self.pauses.pause(PausedFor::Failover, Pause::Writes, i64::MAX, &self.clock);
                self.apply_pauses();
            }
            false => {
                self.pauses.unpause(PausedFor::Failover);
                self.apply_pauses();
            }
        }
    }

    /// The log must hear of it too, or a restart would bring the keys back.
    fn drop_replicated_data(&mut self) {
        self.begin_unit();
        let removed = {
            let in_background = self.config.lazyfree_lazy_server_del;
            self.dataset().flush(None, in_background)
        };
        self.keyspace.add_dirty(removed);
        self.effects.pending.push_removal(&[&b"FLUSHALL"[..]], 0);
        self.end_unit(false);
    }

    fn end_subscriptions_in(&mut self, slots: &SlotSet) {
        self.messaging
            .close_shard_channels(&mut self.clients, |name| slots.contains(db::slot_of(name)));
    }

    pub(crate) fn notice_cluster_tick(&mut self) {
        self.cluster.iter_mut().for_each(|driver| driver.is_tick_due = true);
    }

    /// The cluster's part of a turn. One from inside a slow script or a load still answers pings,
    /// so that the node is not taken for dead.
    #[inline]
    pub(crate) fn do_cluster_work(&mut self) {
        if self.cluster.as_ref().is_some_and(|driver| driver.is_started) {
            self.serve_cluster(!self.nesting.is_idle());
        }
    }

    fn serve_cluster(&mut self, is_busy: bool) {
        let Some(driver) = self.cluster.as_mut() else { return };
        let is_tick_due = !is_busy && mem::take(&mut driver.is_tick_due) && !self.cron.is_paused;
        if !driver.has_work() && !is_tick_due && !driver.machine.is_hurried() {
            return;
        }
        let deferred = if is_busy { Vec::new() } else { mem::take(&mut driver.deferred) };
        deferred.into_iter().for_each(|action| self.change_for_cluster(action));
        _ = self.cluster_machine();
        self.accept_nodes();
        let Some(Driver { machine, bus, .. }) = self.cluster.as_deref_mut() else { return };
        bus.links.read(machine, &self.network.reactor, |error| {
            self.log.verbose(format_args!("I/O error reading from node link: {error}"));
        });
        if is_tick_due {
            bus.tick(machine, &self.config, &self.network.reactor);
            machine.tick();
        }
        self.carry_out_cluster_actions(is_busy);
        if !is_busy
            && !self.cron.is_paused
            && self.cluster.as_ref().is_some_and(|it| it.machine.is_hurried())
        {
            _ = self.with_cluster(Cluster::hurry);
        }
        if is_tick_due && self.clients.has_key_waits() {
            self.redirect_blocked_clients();
        }
    }

    /// Saves what has changed, and only then speaks to other nodes. Replies to clients follow.
    #[inline]
    pub(crate) fn finish_cluster_turn(&mut self) {
        let Some(Driver { machine, bus, file, journal, .. }) = self.cluster.as_deref_mut() else {
            return;
        };
        let now_ms = self.clock.uptime_ms();
        let text =
            machine.take_unsaved().or_else(|| journal.is_due(now_ms).then(|| machine.to_conf()));
        if let Some(Err(error)) =
            text.map(|text| journal.save(&text, now_ms, |it| file.replace(it)))
        {
            let reason = format!(
                "Fatal: can't update cluster config file {}: {error}.",
                file.path().display()
            );
            return self.exit_at_once(&reason);
        }
        bus.links.write(machine, &self.network.reactor);
    }

    /// `CLUSTER SAVECONFIG`.
    pub(crate) fn save_cluster_config(&mut self) -> Outcome<std::io::Result<()>> {
        let driver = self.cluster.as_mut().ok_or(DISABLED)?;
        Ok(driver.journal.catch_up(&driver.machine.to_conf(), |text| driver.file.replace(text)))
    }

    /// `CLUSTER LINKS`.
    pub(crate) fn describe_cluster_links(&self, reply: &mut resp::Reply) -> Outcome {
        let driver = self.cluster.as_ref().ok_or(DISABLED)?;
        driver.machine.write_links(reply, |link| {
            driver.bus.links.waiting(link) + driver.machine.held_len(link)
        });
        Ok(())
    }

    /// The number of the bus's connections.
    pub(crate) fn cluster_connections(&self) -> usize {
        self.cluster.as_ref().map_or(0, |driver| driver.bus.links.iter().len())
    }

    /// The bytes that they hold.
    pub(crate) fn cluster_links_memory(&self) -> usize {
        self.cluster
            .as_ref()
            .map_or(0, |it| it.bus.links.memory_usage() + it.machine.input_memory_usage())
    }

    /// Ends all talk with other nodes, at shutdown.
    pub(crate) fn leave_cluster_bus(&mut self) {
        if let Ok(Err(error)) = self.save_cluster_config() {
            self.log.warning(format_args!("Cannot update the cluster config file: {error}"));
        }
        self.cluster = None;
    }
}
