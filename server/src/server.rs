//! The server's parts, and the order in which they start.

use std::time::Duration;

use ae::Reactor;
use anyhow::Context as _;
use db::{Changes, Keyspace};
use dict::Seed;
use networking::{BufferPool, Group, Resolver};
use object::Limits;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::acl::Acl;
use crate::clients::{
    Blocking, ClientId, Clients, Pacing, Pauses, Subscriptions, Tracking, Upkeep, Watches,
};
use crate::clock::Clock;
use crate::commands;
use crate::cron::Cron;
use crate::defragmentation::Defragmentation;
use crate::eviction::Eviction;
use crate::log::Log;
use crate::observe::{LatencyMonitor, MemoryMarks, Metrics, SlowLog, Stats};
use crate::persistence::Persistence;
use crate::process::{OomScore, Supervisor};
use crate::roles;
use crate::scripts::Scripts;
use crate::serving::{Batch, Listeners, Tls, resolve_bind};
use crate::settings::new_group;
use crate::shutdown::Shutdown;
use command::{Action, Arg, CommandRef, CommandTable, Outcome};
use config::{Config, SetError};
use datatypes::Propagation;
use datatypes::Verdict;
use resp::Reply;

pub(crate) type AdminHandler = fn(&mut Server, &mut Call<'_>, &[Arg<'_>]) -> Outcome;

#[derive(Clone, Copy)]
pub(crate) enum Handler {
    /// Sees the selected database and little else.
    Data(datatypes::Handler),
    /// Sees the whole server.
    Admin(AdminHandler),
}

/// What an administrative handler gets beside the whole server.
pub(crate) struct Call<'a> {
    pub(crate) client: ClientId,
    pub(crate) command: CommandRef,
    pub(crate) reply: &'a mut Reply,
    pub(crate) verdict: Verdict,
}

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
    pub(crate) replayed: crate::serving::Replayed,
    pub(crate) persistence: Persistence,
    /// A dump or a log is being loaded, so most commands are refused.
    pub(crate) is_loading: bool,
    pub(crate) replication: roles::replication::Driver,
    pub(crate) cluster: Option<Box<roles::cluster::Driver>>,
    pub(crate) sentinel: Option<Box<roles::sentinel::Driver>>,

    pub(crate) scripts: Scripts,
    pub(crate) commands: CommandTable,
    pub(crate) actions: Vec<Action<Handler>>,
    pub(crate) data_settings: datatypes::Settings,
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
    pub(crate) upkeep: Upkeep,
    pub(crate) pacing: Pacing,
    pub(crate) blocking: Blocking,
    pub(crate) pauses: Pauses,
    pub(crate) acl: Acl,
    pub(crate) tracking: Tracking,
    pub(crate) watches: Watches,
    pub(crate) subscriptions: Subscriptions,

    pub(crate) reactor: Reactor,
    pub(crate) resolver: Resolver,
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

/// Forty random hexadecimal digits.
pub(crate) fn random_id(rng: &mut SmallRng) -> String {
    (0..20).map(|_| format!("{:02x}", rng.random::<u8>())).collect()
}

impl Server {
    /// A server that is listening, with no data yet.
    pub(crate) fn new(mut config: Config, log: Log) -> anyhow::Result<Self> {
        if let Err(SetError::Failed { name, reason }) =
            config.check_for_process(zmalloc::used_bytes() > 0)
        {
            anyhow::bail!("Cannot use '{name}': {reason}");
        }
        // Clients can watch what `rng` gives, so the tables' secret does not come from it.
        let given_seed = config.origin.embedding.and_then(|embedding| embedding.seed);
        let seed = given_seed.map_or_else(Seed::default, |seed| Seed::new(seed.into()));
        // Ids are never seeded: a replica would take a restarted server's history for the old one.
        let mut rng = SmallRng::from_os_rng();
        let (mut commands, actions) = commands::table(config.origin.sentinel_mode);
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
        let mut resolver = Resolver::new(reactor.waker());
        // There is no client yet who could be kept waiting.
        resolve_bind(&mut config, &mut resolver, Duration::MAX);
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
            limits: crate::module_types::default_limits(),
            changes: Changes::default(),
            propagation: Propagation::default(),
            replayed: Default::default(),
            persistence: Persistence::new(&config),
            is_loading: false,
            stats: Stats::new(commands.all().len()),
            scripts: Scripts::default(),
            commands,
            actions,
            data_settings: datatypes::Settings::default(),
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
            upkeep: Upkeep::default(),
            pacing: Pacing::default(),
            blocking: Blocking::default(),
            watches: Watches::default(),
            subscriptions: Subscriptions::default(),
            listeners: Listeners::open(&config, &reactor, &log)?,
            metrics: Metrics::open(&config, &reactor, &log)?,
            tls,
            reactor,
            resolver,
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
        server.memory_marks.startup = zmalloc::used_bytes();
        Ok(server)
    }
}
