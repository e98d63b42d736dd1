//! The driver of the `replication` crate (book chapter 15).
//!
//! This file carries out the state machine's actions. As a replica: `wire.rs` and `following.rs`
//! (the link until the stream flows), `checking.rs` and `loading.rs` (a full sync), `peers.rs` (the
//! stream), `damage.rs` (after a missed write). As a primary: `sending.rs`, `spilling.rs`, `spill.rs`
//! and `waiting.rs`. `rules.rs` has what each role refuses, and `restart.rs` what a start restores.
//!
//! Other parts change the role with [`Server::follow_primary`] and [`Server::become_primary`], and
//! read offsets and the link's state from [`Driver::machine`].

mod checking;
mod damage;
mod following;
mod info;
mod loading;
mod peers;
mod restart;
mod rules;
mod sending;
mod spill;
mod spilling;
mod waiting;
mod wire;

use replication::{Action, Address, LogLevel, PeerId, Replication, Settings};
use resp::Reply;

use self::following::PrimaryLink;
use crate::clients::{ClientFlags, ClientId, Reason};
use crate::pauses::{Pause, PausedFor};
use crate::server::Server;
use command::CommandError;
use config::{Config, Primary};
use datatypes::Targets;

const UNBLOCKED: CommandError = CommandError::new(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

pub(crate) struct Driver {
    machine: Replication,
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
    /// The reply to a primary's or a replica's command, which is looked at and never sent.
    unsent_reply: Reply,
    /// A client has started to wait since the replicas were last asked for their offsets.
    wants_acknowledgements: bool,
    is_paused_for_failover: bool,
    /// Writes are held back because a restart is in doubt, and with `true`, reads too.
    hold: Option<bool>,
    sentinel_seen_ms: Option<i64>,
    /// The count in the file that tells a restart how many replicas to await.
    noted_replicas: usize,
    /// The keyspace's count of changes when the start ended.
    dirty_at_start: u64,
}

impl Driver {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            machine: Replication::new(Settings::default(), seed),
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
            hold: None,
            sentinel_seen_ms: None,
            noted_replicas: 0,
            dirty_at_start: 0,
        }
    }

    #[inline]
    pub(crate) fn machine(&self) -> &Replication {
        &self.machine
    }

    pub(crate) fn configure(&mut self, config: &Config) {
        let (mut settings, limit) =
            (Settings::default(), config.client_output_buffer_limit.replica);
        settings.user = config.masteruser.clone();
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
        self.hold == Some(true)
    }

    /// Takes one effect. One that is only for the log still counts in the offset while there is no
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
        self.machine()
            .replicas()
            .iter()
            .filter(move |replica| replica.acknowledged_offset() < offset)
    }
}

fn client_of(peer: PeerId) -> ClientId {
    ClientId(peer.0)
}

impl Server {
    /// Becomes a replica of that server, and starts to connect.
    pub(crate) fn follow_primary(&mut self, host: &str, port: u16) {
        self.note_watchers();
        self.with_replication(|machine| machine.follow(Address { host: host.into(), port }));
    }

    /// The same for a server that has taken over the group which our data came from.
    pub(crate) fn follow_successor(&mut self, host: &str, port: u16) {
        self.note_watchers();
        self.with_replication(|machine| {
            machine.follow_successor(Address { host: host.into(), port })
        });
    }

    /// Becomes a primary, if it is not one.
    pub(crate) fn become_primary(&mut self) {
        self.with_replication(Replication::promote);
    }

    /// Tells the state machine something, and does all that it asks for in return.
    pub(crate) fn with_replication<T>(&mut self, tell: impl FnOnce(&mut Replication) -> T) -> T {
        self.replication.machine.set_time(self.clock.uptime_ms() as u64);
        let answer = tell(&mut self.replication.machine);
        while let Some(action) = self.replication.machine.poll_action() {
            self.carry_out(action);
        }
        let machine = &self.replication.machine;
        let has_stream = machine.upstream().is_none() && machine.backlog().is_some();
        self.effects.pending.set_listening(Targets::REPLICAS, has_stream);
        let is_failing_over = machine.failover_state().is_some();
        if std::mem::replace(&mut self.replication.is_paused_for_failover, is_failing_over)
            != is_failing_over
        {
            match is_failing_over {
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
        self.hold_clients_while_in_doubt();
        answer
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Connect(address) => self.connect_to_primary(&address),
            Action::Send(bytes) => self.send_to_primary(&bytes),
            Action::Close => self.close_primary_link(),
            Action::ReceiveSnapshot(framing) => self.begin_receiving(framing),
            Action::ApplyStream { database, .. } => self.begin_applying(database),
            Action::SendToReplica(peer, bytes) => {
                self.clients.send(client_of(peer), |output| output.raw(&bytes))
            }
            Action::DropReplica(peer) => self.clients.close(client_of(peer)),
            Action::RoleChanged => self.take_up_role(),
            Action::Log(LogLevel::Notice, line) => self.log.notice(line),
            Action::Log(LogLevel::Warning, line) => self.log.warning(line),
            Action::Log(_, line) => self.log.verbose(line),
            other => self.log.warning(format_args!(
                "Replication asked for {other:?}, which this server cannot do"
            )),
        }
    }

    fn take_up_role(&mut self) {
        let address = self.replication.machine.upstream().map(|upstream| upstream.address());
        self.config.replicaof =
            address.map(|address| Primary { host: address.host.clone(), port: address.port });
        self.log.set_role(if address.is_some() { 'S' } else { 'M' });
        self.apply_pauses();
        _ = self.oom_score.apply(self.replication.is_replica(), &self.config, &self.log);
        if self.config.replicaof.is_none() {
            self.replication.local_keys = Default::default();
            self.remove_damage_file();
            return self.restart_log_if_suspended();
        }
        // A blocked pop that went on would take what the primary has not taken.
        let waits = self
            .clients
            .iter()
            .filter_map(|(id, client)| Some((id, &client.blocked.as_ref()?.reason)));
        let blocked: Vec<_> = waits
            .filter(|(_, reason)| !matches!(reason, Reason::Postponed | Reason::Shutdown))
            .map(|(id, _)| id)
            .collect();
        for id in blocked {
            self.end_wait(id, Some(UNBLOCKED));
            self.clients.close_after_reply(id);
        }
    }

    /// The part of a turn that may change the data or start a snapshot.
    #[inline]
    pub(crate) fn do_replication_work(&mut self) {
        if self.config.replicaof.is_some() || self.replication.is_primary_held_back {
            self.serve_primary_link();
            if self.replication.machine.must_set_aside() {
                self.set_data_aside();
            }
        }
        if !self.replication.machine.replicas().is_empty() {
            self.start_snapshot_for_replicas();
        }
    }

    pub(crate) fn run_replication_cron(&mut self) {
        self.note_watchers();
        self.with_replication(Replication::tick);
        self.note_replicas_for_restart();
        self.remove_damage_file_if_outdated();
        self.expire_local_keys();
    }

    /// The part of a turn between the log's flush and the replies.
    #[inline]
    pub(crate) fn settle_replication(&mut self) {
        let durable = self.persistence.durable_offset();
        if durable != self.replication.machine.durable_offset() {
            self.with_replication(|machine| machine.set_durable_offset(durable));
        }
        if self.clients.has_server_waits() {
            self.end_acknowledged_waits();
        }
    }

    /// Called for each client that is freed.
    pub(crate) fn forget_peer(&mut self, id: ClientId) {
        if self.clients[id].has(ClientFlags::PRIMARY) {
            self.primary_client_closed(id);
        }
        self.with_replication(|machine| machine.peer_closed(PeerId(id.0)));
        if self.clients[id].has(ClientFlags::REPLICA) {
            self.stop_sending_to(id);
        }
    }
}
