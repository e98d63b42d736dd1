//! The server's parts, the order in which they start, and the views that lend several of them at once.
//!
//! A part never calls back up. Code that needs several parts gets a *view*: a struct of references
//! that lists all that it may touch.

use command::{Action, Arg, CommandRef, CommandTable, Outcome};
use config::{Config, SetError};
use datatypes::Verdict;
use db::{Changes, Keyspace};
use dict::Seed;
use object::Limits;
use observe::{LatencyMonitor, Stats};
use persistence::{Persistence, Persister};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use resp::Reply;

use crate::clients::{ClientId, Clients, Transfers};
use crate::clock::Clock;
use crate::cluster_fit::ClusterFit;
use crate::command_logs::CommandLogs;
use crate::commands::Commands;
use crate::cron::Cron;
use crate::dataset::Dataset;
use crate::defragmentation::Defragmentation;
use crate::effects::Effects;
use crate::eviction::Eviction;
use crate::explanation::Witness;
use crate::hot_keys::HotKeys;
use crate::log::Log;
use crate::logins::{Acl, Logins};
use crate::messaging::Messaging;
use crate::nesting::Nesting;
use crate::network::{Links, MetricsPort, Network};
use crate::pauses::Pauses;
use crate::process::{OomScore, Supervisor};
use crate::replayed::Replayed;
use crate::reports::MemoryMarks;
use crate::roles;
use crate::roles::cluster::{ClusterIo, Moves, Router, SlotKeys};
use crate::roles::replication::Replicator;
use crate::scripts::Scripts;
use crate::serving::Batch;
use crate::shutdown::Shutdown;
use crate::wiring::{PersistenceHost, new_persistence};

pub(crate) type AdminHandler = fn(&mut Server, &mut Call<'_>, &[Arg<'_>]) -> Outcome;

#[derive(Clone, Copy)]
pub(crate) enum Handler {
    /// Sees the selected database and little else.
    Data(datatypes::Handler),
    /// Sees the whole server.
    Admin(AdminHandler),
    /// A data command that brings a key from another shard.
    Import(datatypes::Handler),
}

/// What an administrative handler gets beside the whole server.
pub(crate) struct Call<'a> {
    pub(crate) client: ClientId,
    pub(crate) command: CommandRef,
    pub(crate) reply: &'a mut Reply,
    pub(crate) verdict: Verdict,
}

/// One server. One thread owns all of it, so commands are atomic without locks.
#[doc(alias = "redisServer")]
pub(crate) struct Server {
    pub(crate) config: Config,
    pub(crate) log: Log,
    pub(crate) clock: Clock,
    pub(crate) rng: SmallRng,
    /// Random, and new at each start.
    pub(crate) run_id: String,

    pub(crate) network: Network,
    pub(crate) links: Links,
    pub(crate) clients: Clients,
    pub(crate) acl: Acl,
    pub(crate) messaging: Messaging,
    pub(crate) pauses: Pauses,

    pub(crate) commands: CommandTable,
    /// By the index of the command.
    pub(crate) actions: Vec<Action<Handler>>,
    pub(crate) batch: Batch,
    pub(crate) nesting: Nesting,
    pub(crate) replayed: Replayed,
    pub(crate) scripts: Scripts,

    pub(crate) keyspace: Keyspace,
    pub(crate) limits: Limits,
    pub(crate) data_settings: datatypes::Settings,
    /// The buffer into which the keyspace's record of changes is taken.
    pub(crate) changes: Changes,
    pub(crate) eviction: Eviction,
    pub(crate) defragmentation: Defragmentation,

    pub(crate) effects: Effects,
    pub(crate) persistence: Persistence,
    pub(crate) replication: roles::replication::Driver,
    pub(crate) cluster: Option<Box<roles::cluster::Driver>>,
    pub(crate) sentinel: Option<Box<roles::sentinel::Driver>>,

    pub(crate) stats: Stats,
    pub(crate) command_logs: CommandLogs,
    pub(crate) hot_keys: HotKeys,
    pub(crate) cluster_fit: ClusterFit,
    pub(crate) latency: LatencyMonitor,
    pub(crate) memory_marks: MemoryMarks,
    pub(crate) metrics_port: MetricsPort,
    pub(crate) witness: Witness,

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
    #[doc(alias = "initServer")]
    pub(crate) fn new(mut config: Config, commands: Commands, log: Log) -> anyhow::Result<Self> {
        if let Err(SetError::Failed { name, reason }) =
            config.check_for_process(zmalloc::used_bytes() > 0)
        {
            anyhow::bail!("Cannot use '{name}': {reason}");
        }
        // Clients can watch what `rng` gives, so the tables' secret does not come from it.
        let given_seed = config.origin.embedding.and_then(|embedding| embedding.seed);
        let seed = match &config.hash_seed {
            Some(text) => Seed::from_text(text),
            None => given_seed.map_or_else(Seed::default, |seed| Seed::new(seed.into())),
        };
        // Ids are never seeded: a replica would take a restarted server's history for the old one.
        let mut rng = SmallRng::from_os_rng();
        let Commands { table: mut commands, actions } = commands;
        for line in &config.origin.renamed_commands {
            commands
                .rename(&line.arguments[0], &line.arguments[1])
                .map_err(|reason| line.error(reason))?;
        }
        let mut network = Network::new(&mut config)?;
        anyhow::ensure!(
            !(config.origin.sentinel_mode && config.cluster_enabled),
            "A sentinel cannot be a node of a cluster: unset cluster-enabled"
        );
        let cluster =
            roles::cluster::Driver::open(&mut config, &network.reactor, &log, rng.random())?;
        network.listen(&config, &log)?;
        let run_id = random_id(&mut rng);
        let primary = match &cluster {
            Some(cluster) => cluster.primary_address(&config),
            None => config.replicaof.clone().filter(|_| !config.origin.sentinel_mode),
        };
        let mut server = Self {
            clock: Clock::new(),
            persistence: new_persistence(&config, &run_id),
            run_id,
            replication: roles::replication::Driver::new(primary, rng.random()),
            rng: given_seed.map_or(rng, SmallRng::seed_from_u64),

            metrics_port: MetricsPort::open(&config, &network.reactor, &log)?,
            network,
            links: Links::new(&config)?,
            clients: Clients::default(),
            acl: Acl::new(&commands, &config),
            messaging: Messaging::default(),
            pauses: Pauses::default(),

            stats: Stats::new(commands.all().len()),
            commands,
            actions,
            batch: Batch::default(),
            nesting: Nesting::default(),
            replayed: Replayed::default(),
            scripts: Scripts::default(),

            keyspace: match cluster {
                Some(_) => Keyspace::with_slots_in(config.databases, seed),
                None => Keyspace::new(config.databases, seed),
            },
            limits: crate::module_types::default_limits(),
            data_settings: datatypes::Settings::default(),
            changes: Changes::default(),
            eviction: Eviction::default(),
            defragmentation: Defragmentation::default(),

            effects: Effects::default(),
            cluster,
            sentinel: None,

            command_logs: CommandLogs::default(),
            hot_keys: HotKeys::default(),
            cluster_fit: ClusterFit::default(),
            latency: LatencyMonitor::default(),
            memory_marks: MemoryMarks::default(),
            witness: Witness::default(),
            cron: Cron::default(),
            shutdown: Shutdown::default(),
            supervisor: Supervisor::default(),
            oom_score: OomScore::default(),
            config,
            log,
        };
        server.limits.seed = seed;
        server.limits.hash_name_cache = Some(object::NameCache::new());
        server.keyspace.set_now_ms(server.clock.unix_ms());
        server.keyspace.set_counts_memory(crate::settings::wants_memory_histograms(&server.config));
        server.spread_config();
        server.config.origin.included_users = server.logins().load_at_start()?;
        server.memory_marks.startup = zmalloc::used_bytes();
        Ok(server)
    }

    #[inline]
    pub(crate) fn transfers(&mut self) -> Transfers<'_> {
        let Self { config, log, clock, stats, clients, links, .. } = self;
        Transfers { config, log, clock, stats, clients, links }
    }

    #[inline]
    pub(crate) fn dataset(&mut self) -> Dataset<'_> {
        let Self { config, keyspace, clients, messaging, effects, .. } = self;
        Dataset { config, keyspace, clients, messaging, effects: &mut effects.pending }
    }

    /// For work that reports no event. [`Self::with_persistence`] is for all other.
    #[inline]
    pub(crate) fn persister(&mut self) -> Persister<'_, PersistenceHost<'_>> {
        let Self { config, log, clock, scripts, shutdown, .. } = self;
        let (nesting, replication) = (self.nesting, self.replication.machine());
        let cluster = self.cluster.as_ref().map(|driver| driver.machine());
        let host = PersistenceHost {
            config,
            log,
            clock,
            nesting,
            scripts,
            shutdown,
            replication,
            cluster,
        };
        self.persistence.with(&mut self.keyspace, host)
    }

    /// For work that tells the state machine nothing. [`Self::with_replicator`] is for all other.
    #[inline]
    pub(crate) fn replicator(&mut self) -> Replicator<'_> {
        let Self { replication, config, log, clock, stats, network, clients, links, .. } = self;
        Replicator { driver: replication, config, log, clock, stats, network, clients, links }
    }

    /// `None` outside a cluster, as with the next two.
    #[inline]
    pub(crate) fn router(&self) -> Option<Router<'_>> {
        let machine = self.cluster.as_ref()?.machine();
        let Self { config, clock, nesting, clients, keyspace, .. } = self;
        Some(Router { machine, config, clock, nesting, clients, keyspace })
    }

    #[inline]
    pub(crate) fn cluster_io(&mut self) -> Option<ClusterIo<'_>> {
        let Self { cluster, config, log, clock, network, .. } = self;
        Some(ClusterIo { driver: cluster.as_mut()?, config, log, clock, network })
    }

    pub(crate) fn slot_moves(&mut self) -> Option<&mut Moves> {
        self.cluster.as_mut().map(|driver| driver.moves_mut())
    }

    pub(crate) fn slot_keys(&mut self) -> SlotKeys<'_> {
        let Self { config, clock, keyspace, clients, messaging, effects, cluster, .. } = self;
        let effects = &mut effects.pending;
        let dataset = Dataset { config, keyspace, clients, messaging, effects };
        SlotKeys { dataset, clock, moves: cluster.as_mut().map(|driver| driver.moves_mut()) }
    }

    pub(crate) fn logins(&mut self) -> Logins<'_> {
        let Self { config, log, clock, commands, messaging, acl, stats, clients, links, .. } = self;
        Logins { config, log, clock, commands, messaging, acl, stats, clients, links }
    }
}
