//! The server's parts, and how a change of settings reaches them.

use std::{fs, io};

use ae::Reactor;
use anyhow::Context as _;
use db::{Changes, Keyspace, UsageMeasure};
use dict::Seed;
use networking::{BufferPool, Group};
use object::Limits;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::acl::Acl;
use crate::clients::{Blocking, ClientId, Clients, Pauses, Subscriptions, Tracking, Watches};
use crate::clock::Clock;
use crate::command::{CommandTable, Flags};
use crate::commands;
use crate::config::{self, Config, SetError, SnapshotMethod};
use crate::cron::Cron;
use crate::defragmentation::Defragmentation;
use crate::embedding::NO_DIR;
use crate::eviction::Eviction;
use crate::log::Log;
use crate::observe::{LatencyMonitor, MemoryMarks, Metrics, SlowLog, Stats};
use crate::persistence::Persistence;
use crate::process::{OomScore, Supervisor};
use crate::propagation::Propagation;
use crate::roles;
use crate::scripts::Scripts;
use crate::serving::{Batch, Listeners, Tls};
use crate::shutdown::Shutdown;

/// One server. One thread owns all of it, so commands are atomic without locks.
pub(crate) struct Server {
    pub(crate) config: Config,
    pub(crate) log: Log,
    pub(crate) clock: Clock,
    pub(crate) rng: SmallRng,
    /// Random, and new at each start.
    pub(crate) run_id: String,

    pub(crate) keyspace: Keyspace,
    pub(crate) limits: Limits,
    pub(crate) eviction: Eviction,
    pub(crate) defragmentation: Defragmentation,
    /// The buffer into which the keyspace's record is drained.
    pub(crate) changes: Changes,
    pub(crate) propagation: Propagation,
    pub(crate) persistence: Persistence,
    /// A dump or a log is being loaded, so most commands are refused.
    pub(crate) is_loading: bool,
    pub(crate) replication: roles::replication::Driver,
    pub(crate) cluster: Option<Box<roles::cluster::Driver>>,
    pub(crate) sentinel: Option<Box<roles::sentinel::Driver>>,

    pub(crate) scripts: Scripts,
    pub(crate) commands: CommandTable,
    /// How many commands are running inside one another, as in `EXEC` or a script.
    pub(crate) depth: usize,
    /// The client of the outermost of them.
    pub(crate) caller: Option<ClientId>,

    pub(crate) stats: Stats,
    pub(crate) slow_log: SlowLog,
    pub(crate) latency: LatencyMonitor,
    pub(crate) memory_marks: MemoryMarks,
    pub(crate) metrics: Metrics,
    pub(crate) monitors: Vec<ClientId>,

    pub(crate) clients: Clients,
    pub(crate) blocking: Blocking,
    pub(crate) pauses: Pauses,
    pub(crate) acl: Acl,
    pub(crate) tracking: Tracking,
    pub(crate) watches: Watches,
    pub(crate) subscriptions: Subscriptions,

    pub(crate) reactor: Reactor,
    pub(crate) listeners: Listeners,
    pub(crate) tls: Tls,
    pub(crate) buffers: BufferPool,
    /// Holds clients' links only while they are being read or written.
    pub(crate) group: Group<ClientId>,
    pub(crate) batch: Batch,
    pub(crate) cron: Cron,
    pub(crate) shutdown: Shutdown,
    pub(crate) supervisor: Supervisor,
    pub(crate) oom_score: OomScore,
}

/// Without a ring if the system has none to give.
fn new_group(config: &Config) -> Group<ClientId> {
    let wants_ring = config.io_uring && crate::process::may_ask_for_ring();
    Group::new(wants_ring.then(ae::Ring::new).and_then(Result::ok))
}

/// Forty random hexadecimal digits.
pub(crate) fn random_id(rng: &mut SmallRng) -> String {
    (0..20).map(|_| format!("{:02x}", rng.random::<u8>())).collect()
}

impl Server {
    /// A server that is listening, with no data yet.
    pub(crate) fn new(mut config: Config, log: Log) -> anyhow::Result<Self> {
        if let Err(SetError::Failed { name, reason }) = config.check_for_process() {
            anyhow::bail!("Cannot use '{name}': {reason}");
        }
        // Clients can watch what `rng` gives, so the tables' secret does not come from it.
        let given_seed = config.origin.embedding.and_then(|embedding| embedding.seed);
        let seed = given_seed.map_or_else(Seed::default, |seed| Seed::new(seed.into()));
        // Ids are never seeded: a replica would take a restarted server's history for the old one.
        let mut rng = SmallRng::from_os_rng();
        let mut commands = match config.origin.sentinel_mode {
            true => CommandTable::new(&commands::SENTINEL_FAMILIES, |_| true),
            false => CommandTable::new(commands::FAMILIES, |row| !row.has(Flags::ONLY_SENTINEL)),
        };
        for line in &config.origin.renamed_commands {
            commands
                .rename(&line.arguments[0], &line.arguments[1])
                .map_err(|reason| line.error(reason))?;
        }
        let tls = Tls::open(&config)?;
        let reactor = Reactor::new().context("cannot create the event loop")?;
        anyhow::ensure!(
            !(config.origin.sentinel_mode && config.cluster_enabled),
            "A sentinel cannot be a node of a cluster: unset cluster-enabled"
        );
        let cluster = roles::cluster::Driver::open(&mut config, &reactor, &log, rng.random())?;
        let mut server = Self {
            clock: Clock::new(),
            run_id: random_id(&mut rng),
            replication: roles::replication::Driver::new(rng.random()),
            rng: given_seed.map_or(rng, SmallRng::seed_from_u64),
            keyspace: match cluster {
                Some(_) => Keyspace::with_slots(seed),
                None => Keyspace::new(config.databases, seed),
            },
            cluster,
            sentinel: None,
            limits: Limits::default(),
            changes: Changes::default(),
            propagation: Propagation::default(),
            persistence: Persistence::new(&config),
            is_loading: false,
            stats: Stats::new(commands.all().len()),
            scripts: Scripts::default(),
            commands,
            depth: 0,
            acl: Acl::default(),
            tracking: Tracking::default(),
            supervisor: Supervisor::default(),
            oom_score: OomScore::default(),
            caller: None,
            slow_log: SlowLog::default(),
            latency: LatencyMonitor::default(),
            memory_marks: MemoryMarks::default(),
            monitors: Vec::new(),
            pauses: Pauses::default(),
            eviction: Eviction::default(),
            defragmentation: Defragmentation::default(),
            clients: Clients::default(),
            blocking: Blocking::default(),
            watches: Watches::default(),
            subscriptions: Subscriptions::default(),
            listeners: Listeners::open(&config, &reactor, &log)?,
            metrics: Metrics::open(&config, &reactor, &log)?,
            tls,
            reactor,
            buffers: BufferPool::new(),
            group: new_group(&config),
            batch: Batch::default(),
            cron: Cron::default(),
            shutdown: Shutdown::default(),
            config,
            log,
        };
        server.limits.seed = seed;
        server.keyspace.set_now_ms(server.clock.unix_ms());
        server.spread_config();
        server.load_users_at_start()?;
        server.memory_marks.startup = crate::memory::used_bytes();
        Ok(server)
    }

    /// Changes the settings, or if one cannot be applied, leaves all as they were.
    pub(crate) fn reconfigure(&mut self, new: Config) -> Result<(), SetError> {
        let old = std::mem::replace(&mut self.config, new);
        let old_password = old.requirepass.clone();
        let outcome = self.apply_config(&old);
        if outcome.is_err() {
            let refused = std::mem::replace(&mut self.config, old);
            if let Err(error) = self.apply_config(&refused) {
                self.log
                    .warning(format_args!("Failed to restore the previous configuration: {error}"));
            }
        }
        if outcome.is_ok() && self.config.requirepass != old_password {
            self.apply_requirepass();
        }
        self.spread_config();
        outcome
    }

    /// Brings the configuration file up to date, if there is one.
    pub(crate) fn rewrite_config(&self, with_defaults: bool) -> io::Result<()> {
        self.rewrite_config_with(with_defaults, [])
    }

    /// The same, with lines that take the place of those that start with the same word.
    pub(crate) fn rewrite_config_with(
        &self,
        with_defaults: bool,
        lines: impl IntoIterator<Item = Vec<Vec<u8>>>,
    ) -> io::Result<()> {
        let Some(path) = &self.config.origin.file else { return Ok(()) };
        let old_text = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            outcome => outcome?,
        };
        let users = self.acl.users().filter(|_| self.config.aclfile.is_none());
        let statements: Vec<_> = users.map(|user| user.declaration()).chain(lines).collect();
        let mut config = self.config.clone();
        // A cluster node's primary is in `nodes.conf`.
        config.replicaof.take_if(|_| self.cluster.is_some());
        config::replace_file(path, &config.rewrite(&old_text, with_defaults, &statements))
    }

    /// Acts on the settings that differ from `old`, where that can fail.
    fn apply_config(&mut self, old: &Config) -> Result<(), SetError> {
        self.config.check_for_process()?;
        if !self.config.has_dir() && self.config.dir != old.dir {
            return Err(SetError::failed("dir", NO_DIR));
        }
        if self.config.disable_thp && self.config.snapshot_method != old.snapshot_method {
            crate::system::forbid_huge_pages(self.config.snapshot_method == SnapshotMethod::Fork);
        }
        if self.config.io_uring != old.io_uring {
            self.group = new_group(&self.config);
        }
        if self.config.maxclients > old.maxclients && !self.config.is_embedded() {
            let possible = crate::system::make_room_for_clients(self.config.maxclients);
            if possible < self.config.maxclients {
                let reason = format!(
                    "The operating system is not able to handle the specified number of clients, try with {possible}"
                );
                return Err(SetError::failed("maxclients", reason));
            }
        }
        self.oom_score.apply(&self.config).map_err(|error| {
            self.log.warning(format_args!("Unable to write oom_score_adj: {error}"));
            SetError::failed(
                "oom-score-adj",
                "Failed to set current oom_score_adj. Check server logs.",
            )
        })?;
        self.listeners.reopen_if_changed(old, &self.config, &self.reactor, &self.log)?;
        self.move_bus_if_changed(old)?;
        self.move_metrics_if_changed(old)?;
        self.reconfigure_persistence(old)
    }

    /// Hands each part the settings that it keeps a copy of.
    fn spread_config(&mut self) {
        let (config, limits) = (&self.config, &mut self.limits);
        limits.hash_max_listpack_entries = config.hash_max_listpack_entries;
        limits.hash_max_listpack_value = config.hash_max_listpack_value;
        limits.set_max_intset_entries = config.set_max_intset_entries;
        limits.set_max_listpack_entries = config.set_max_listpack_entries;
        limits.set_max_listpack_value = config.set_max_listpack_value;
        limits.zset_max_listpack_entries = config.zset_max_listpack_entries;
        limits.zset_max_listpack_value = config.zset_max_listpack_value;
        limits.list_max_listpack_size = config.list_max_listpack_size.into();
        limits.list_compress_depth = config.list_compress_depth;
        limits.stream_node_max_bytes = config.stream_node_max_bytes;
        limits.stream_node_max_entries = config.stream_node_max_entries;
        limits.hll_sparse_max_bytes = config.hll_sparse_max_bytes;
        self.keyspace.set_usage_measure(match config.maxmemory_policy.is_lfu() {
            true => UsageMeasure::Frequency {
                log_factor: config.lfu_log_factor,
                decay_minutes: config.lfu_decay_time,
            },
            false => UsageMeasure::Recency,
        });
        self.scripts.configure(config);
        self.persistence.configure(config);
        self.replication.configure(config);
        self.cluster.iter_mut().for_each(|cluster| cluster.configure(config));
        crate::process::enable_crash_reports(config.crash_log_enabled);
        self.log.set_level(config.loglevel);
        self.clients.set_output_limits(config.client_output_buffer_limit);
        self.eviction.look_again();
        self.count_all_clients();
        self.choose_expiry_rule();
        self.schedule_cron();
    }
}
