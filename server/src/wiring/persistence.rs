//! Between the `persistence` crate and the rest of the server: its settings, its host and its events.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use aof::Fsync;
use cluster::Cluster;
use config::{AppendFsync, Config, PropagationErrorBehavior, SetError, ShutdownFlags};
use datatypes::Targets;
use persistence::{
    Activity, Event, History, HistoryId, Host, OnReplayFailure, Persistence, Persister, Position,
    SavePoint, Settings, ShutdownObstacle, SnapshotMethod,
};
use replication::{Replication, Standing};

use crate::clock::Clock;
use crate::embedding::{NoDisk, leave_behind};
use crate::log::Log;
use crate::nesting::Nesting;
use crate::scripts::Scripts;
use crate::server::Server;
use crate::shutdown::{Shutdown, ShutdownRefused, refuse_shutdown_unless};

/// The field of a dump that gives the name and the slots of a running import.
pub(super) const IMPORT_FIELD: &str = "kermes-slot-import";

/// All that persistence may see of the server, besides the keyspace.
pub(crate) struct PersistenceHost<'a> {
    pub(crate) config: &'a Config,
    pub(crate) log: &'a Log,
    pub(crate) clock: &'a mut Clock,
    pub(crate) nesting: Nesting,
    pub(crate) scripts: &'a Scripts,
    pub(crate) shutdown: &'a Shutdown,
    pub(crate) replication: &'a Replication,
    pub(crate) cluster: Option<&'a Cluster>,
}

impl Host for PersistenceHost<'_> {
    #[inline]
    fn tick(&mut self) -> u64 {
        self.clock.tick()
    }

    #[inline]
    fn uptime_ms(&self) -> i64 {
        self.clock.uptime_ms()
    }

    fn unix_ms(&self) -> i64 {
        self.clock.unix_ms()
    }

    fn notice(&self, line: impl Display) {
        self.log.notice(line);
    }

    fn warning(&self, line: impl Display) {
        self.log.warning(line);
    }

    #[inline]
    fn activity(&self) -> Activity {
        if self.nesting.is_idle() {
            Activity::Idle
        } else if self.nesting.is_command_nested() {
            Activity::NestedCommand
        } else {
            Activity::Command
        }
    }

    #[inline]
    fn history(&self) -> History {
        let (machine, mut history) = (self.replication, History::default());
        history.position = machine.position().and_then(|position| {
            let id = HistoryId(position.id.as_ref().try_into().ok()?);
            Some(Position { id, offset: position.offset, database: position.database })
        });
        history.offset = machine.offset();
        history.port = self.config.replication_port();
        history.replicas = machine.replicas_to_await();
        history.may_be_replaced = machine.is_watched() || machine.standing() != Standing::Settled;
        history
    }

    fn is_replica(&self) -> bool {
        self.replication.upstream().is_some()
    }

    fn used_memory(&self) -> usize {
        zmalloc::used_bytes()
    }

    fn libraries(&self) -> Vec<Vec<u8>> {
        self.scripts.libraries.iter().map(|library| library.code().to_vec()).collect()
    }

    fn fields(&self) -> Vec<(&'static str, String)> {
        let migrations = self.cluster.iter().flat_map(|cluster| cluster.migrations());
        let imports = migrations.filter(|migration| migration.has_brought_keys());
        imports.map(|it| (IMPORT_FIELD, format!("{} {}", it.name(), it.slots()))).collect()
    }

    fn reason_to_stop_saving(&self) -> Option<&'static str> {
        self.shutdown.is_insisted_on().then_some("a second SIGINT asked not to wait")
    }
}

/// The persistence of a server that is starting.
pub(crate) fn new_persistence(config: &Config, run_id: &str) -> Persistence {
    let settings = settings_from(config, run_id);
    if config.has_dir() {
        Persistence::new(settings)
    } else {
        Persistence::on_disk(settings, Arc::new(NoDisk))
    }
}

fn settings_from(config: &Config, run_id: &str) -> Settings {
    let mut settings = Settings::new(&config.dir);
    settings.dbfilename = config.dbfilename.clone();
    for point in &config.save {
        settings.save.push(SavePoint { seconds: point.seconds, changes: point.changes });
    }
    settings.stop_writes_on_bgsave_error = config.stop_writes_on_bgsave_error;
    settings.snapshot_method = match config.snapshot_method {
        config::SnapshotMethod::Fork => SnapshotMethod::Fork,
        config::SnapshotMethod::Forkless => SnapshotMethod::Forkless,
    };
    settings.rdbcompression = config.rdbcompression;
    settings.rdbchecksum = config.rdbchecksum;
    settings.hide_user_data_from_log = config.hide_user_data_from_log;
    settings.rdb_save_incremental_fsync = config.rdb_save_incremental_fsync;
    settings.saves_usage = config.maxmemory_policy.goes_by_usage();
    settings.rdb_key_save_delay = config.rdb_key_save_delay;
    settings.key_load_delay = config.key_load_delay;
    settings.loading_process_events_interval_bytes = config.loading_process_events_interval_bytes;
    settings.ignore_modules = config.ignore_modules;

    settings.appendonly = config.appendonly;
    settings.appenddirname = config.appenddirname.clone();
    settings.appendfilename = config.appendfilename.clone();
    settings.appendfsync = match config.appendfsync {
        AppendFsync::Always => Fsync::Always,
        AppendFsync::EverySec => Fsync::EverySecond,
        AppendFsync::No => Fsync::Never,
    };
    settings.no_appendfsync_on_rewrite = config.no_appendfsync_on_rewrite;
    settings.auto_aof_rewrite_percentage = config.auto_aof_rewrite_percentage;
    settings.auto_aof_rewrite_min_size = config.auto_aof_rewrite_min_size;
    settings.aof_load_truncated = config.aof_load_truncated;
    settings.aof_load_corrupt_tail_max_size = config.aof_load_corrupt_tail_max_size;
    settings.aof_load_skip = config.aof_load_skip.clone();
    settings.on_replay_failure = match config.propagation_error_behavior {
        PropagationErrorBehavior::Panic => OnReplayFailure::Stop,
        PropagationErrorBehavior::Ignore => OnReplayFailure::GoOn,
        _ => OnReplayFailure::StopIfWriteIsLost,
    };
    settings.aof_use_rdb_preamble = config.aof_use_rdb_preamble;
    settings.aof_timestamp_enabled = config.aof_timestamp_enabled;
    settings.aof_checksum = config.aof_checksum;
    settings.aof_rewrite_incremental_fsync = config.aof_rewrite_incremental_fsync;
    settings.aof_disable_auto_gc = config.aof_disable_auto_gc;

    settings.redis_version = crate::REDIS_VERSION;
    settings.instance_name = run_id[..8].into();
    settings.shares_process = config.is_embedded();
    settings.may_lower_priority = || !crate::sandbox::is_filtered();
    settings.leave_behind = leave_behind;
    settings
}

impl Server {
    /// Has persistence do some work, and acts on all that it reports.
    #[inline]
    pub(crate) fn with_persistence<T>(
        &mut self,
        work: impl FnOnce(&mut Persister<'_, PersistenceHost<'_>>) -> T,
    ) -> T {
        let answer = work(&mut self.persister());
        handle_events(self);
        answer
    }

    /// Writes the AOF, and lets the replies that waited for that through the gate.
    #[inline]
    pub(crate) fn flush_aof(&mut self) {
        if self.persistence.is_aof_on() {
            let started_ns = self.clock.tick();
            self.with_persistence(|it| it.flush_aof());
            let elapsed_ns = self.clock.tick() - started_ns;
            self.stats.turns.aof_nanoseconds += elapsed_ns;
            self.latency.note("aof-write", elapsed_ns, self.clock.unix_seconds());
        }
        // Also with the AOF off, since a transaction can write and turn it off.
        if !self.persistence.is_aof_behind() {
            self.clients.release_replies(self.effects.end());
        }
    }

    pub(crate) fn run_persistence_cron(&mut self) {
        // Replicas open the dump that has just been saved before another save can start.
        self.with_persistence(|it| it.collect_snapshot());
        self.with_persistence(|it| it.start_what_is_due());
    }

    /// Hands persistence the configuration as it is now.
    pub(crate) fn reconfigure_persistence(&mut self) -> Result<(), SetError> {
        let settings = settings_from(&self.config, &self.run_id);
        let outcome = self.with_persistence(|it| it.reconfigure(settings));
        if !self.config.appendonly {
            self.clients.release_replies(self.effects.end());
        }
        outcome.map_err(|error| {
            self.log.warning(format_args!("Can't turn on the append only file: {error:#}"));
            SetError::failed("appendonly", "Unable to turn on AOF. Check server logs.")
        })
    }

    /// Clears the folders in which this server replaces files. It runs at the start.
    pub(crate) fn remove_abandoned_files(&mut self) {
        let (config, mut folders) = (&self.config, BTreeSet::new());
        if config.has_dir() {
            folders.extend([config.dir.clone(), config.path(&config.appenddirname)]);
        }
        let nodes = config.cluster_enabled.then_some(&config.cluster_config_file);
        for file in
            [config.origin.file.as_ref(), config.aclfile.as_ref(), nodes].into_iter().flatten()
        {
            // A link stays a link, so the temporary file is beside its target.
            let path = config.path(file);
            folders.extend(path.canonicalize().unwrap_or(path).parent().map(PathBuf::from));
        }
        self.persister().remove_abandoned_files(folders);
    }

    /// Makes the data safe before the server ends.
    pub(crate) fn persist_for_shutdown(
        &mut self,
        flags: ShutdownFlags,
    ) -> Result<(), ShutdownRefused> {
        // A sentinel has no data, and its `dir` may hold a server's dump.
        if self.config.origin.sentinel_mode {
            return Ok(());
        }
        let is_forced = flags.contains(ShutdownFlags::FORCE);
        let refuse = |log: &Log, obstacle: ShutdownObstacle| {
            refuse_shutdown_unless(log, is_forced, &obstacle.to_string())
        };
        self.with_persistence(|it| it.collect_snapshot());
        if self.persistence.is_saving() {
            self.log.warning("A background save is running. Cancelling it.");
        }
        self.with_persistence(|it| it.cancel_dump());
        if let Err(obstacle) = self.with_persistence(|it| it.check_aof_for_shutdown()) {
            refuse(&self.log, obstacle)?;
        }
        if let Err(obstacle) = self.with_persistence(|it| it.finish_aof_for_shutdown(is_forced)) {
            refuse(&self.log, obstacle)?;
        }
        let is_wanted = flags.contains(ShutdownFlags::SAVE)
            || !(self.config.save.is_empty()
                || flags.contains(ShutdownFlags::NOSAVE)
                || is_emptied_replica(self));
        // Half of a data set must not replace the file that it is coming from.
        if is_wanted && !self.persistence.is_loading() {
            self.log.notice("Saving the final RDB snapshot before exiting.");
            if self.with_persistence(|it| it.save()).is_err() {
                let is_forced = is_forced || self.shutdown.is_insisted_on();
                return refuse_shutdown_unless(&self.log, is_forced, "Error trying to save the DB");
            }
        }
        Ok(())
    }
}

/// Whether this is a replica that a failed full sync may have left with less than its dump has.
fn is_emptied_replica(server: &Server) -> bool {
    server.replication.is_replica()
        && server.replication.machine().position().is_none()
        && (0..server.config.databases).all(|db| server.keyspace.key_count(db) == 0)
}

#[inline]
pub(super) fn handle_events(server: &mut Server) {
    while let Some(event) = server.persistence.next_event() {
        handle_event(server, event);
    }
}

#[cold]
fn handle_event(server: &mut Server, event: Event) {
    match event {
        Event::Forked { child_id, elapsed_ns } => {
            server.latency.note("fork", elapsed_ns, server.clock.unix_seconds());
            if let Err(error) = server.oom_score.apply_to_child(child_id, &server.config) {
                server
                    .log
                    .warning(format_args!("Unable to write the child's oom_score_adj: {error}"));
            }
        }
        Event::DumpEnded { is_whole } => server.with_replicator(|it| it.end_snapshot(is_whole)),
        Event::DataSetAside => {
            if server.replication.machine().must_set_aside() {
                server.with_replication(Replication::release);
            }
        }
        Event::AofSwitched { takes_commands } => {
            server.effects.pending.set_listening(Targets::AOF, takes_commands);
        }
        Event::AofFailedUnderAlways => server.exit_at_once(
            "Can't recover from AOF write error when the AOF fsync policy is 'always'.",
        ),
    }
}
