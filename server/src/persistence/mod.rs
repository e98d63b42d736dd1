//! Keeping the data across a restart (book chapters 10 and 11): when to save, log and load.
//!
//! The formats are the `rdb` and `aof` crates'. In reading order: `contents.rs` and `snapshot/`
//! (taking a snapshot), `saving.rs`, `decoding.rs` and `loading.rs` (dumps), `logging.rs`,
//! `rewriting.rs` and `replay.rs` (the log). This file ties them to the server's start, cron and end.

mod check;
mod contents;
mod decoding;
mod info;
mod loading;
mod logging;
mod migration;
mod replay;
mod rewriting;
mod saving;
mod snapshot;
mod system;
mod transferring;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use aof::disk::{Disk, SystemDisk};

pub use self::check::{check_aof, check_rdb};
pub(crate) use self::contents::{Contents, Format};
pub(crate) use self::decoding::usage_from;
pub(crate) use self::loading::{LoadOptions, LoadedDump};
pub(crate) use self::migration::Target;
pub(crate) use self::snapshot::FileSink;
use self::snapshot::{Sink, Snapshot};
use crate::command::{CommandError, Outcome};
use crate::config::{Config, SetError, ShutdownFlags};
use crate::embedding::NoDisk;
use crate::scripts::LoadingHost;
use crate::server::Server;
use crate::shutdown::ShutdownRefused;
use crate::{REDIS_VERSION, VERSION, memory};

const DUMP_FAILED: CommandError = CommandError::new(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
     disk. Commands that may modify the data set are disabled, because this instance is configured \
     to report errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). \
     Please check the Redis logs for details about the RDB error.",
);

/// The server's files, and the work on them that is under way.
pub(crate) struct Persistence {
    disk: Arc<dyn Disk>,
    /// There is one snapshot at a time, since two would compete for the disk and for memory.
    job: Option<Job>,
    key_delay_us: Arc<AtomicI32>,
    saving: saving::Saving,
    logging: logging::Logging,
    rewriting: rewriting::Rewriting,
    loading: loading::Loading,
    pub(crate) migration_targets: migration::Targets,
    /// `DEBUG SET-SKIP-CHECKSUM-VALIDATION 1`.
    pub(crate) skips_checksums: bool,
}

/// The counters that `CONFIG RESETSTAT` starts again.
#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) forks: u64,
    pub(crate) latest_fork_us: u64,
    saves: u64,
    rewrites: u64,
    late_syncs: u64,
}

/// Dropping a job stops its snapshot, and then removes its file.
struct Job {
    snapshot: Snapshot,
    purpose: Purpose,
}

impl Job {
    fn poll(&mut self) -> Option<Result<(), snapshot::Failure>> {
        match &mut self.purpose {
            Purpose::Save(save) => save.poll(&mut self.snapshot),
            Purpose::Transfer(transfer) => transfer.poll(&mut self.snapshot),
            Purpose::Rewrite(_) => self.snapshot.poll(),
        }
    }
}

enum Purpose {
    Save(saving::Save),
    Rewrite(aof::Rewrite),
    /// For replicas, without a file.
    Transfer(transferring::Transfer),
}

/// What `INFO` remembers of the last snapshot of one purpose.
#[derive(Debug, Default)]
struct LastSnapshot {
    has_failed: bool,
    seconds: Option<u64>,
    copied_bytes: u64,
}

impl Persistence {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            disk: if config.has_dir() { Arc::new(SystemDisk) } else { Arc::new(NoDisk) },
            job: None,
            saving: Default::default(),
            logging: Default::default(),
            rewriting: Default::default(),
            loading: Default::default(),
            migration_targets: Default::default(),
            skips_checksums: false,
            key_delay_us: Arc::default(),
        }
    }

    pub(crate) fn configure(&self, config: &Config) {
        self.key_delay_us.store(config.rdb_key_save_delay, Relaxed);
    }

    pub(crate) fn is_taking_snapshot(&self) -> bool {
        self.job.is_some()
    }

    /// Whether a dump is being made in the background, for a file or for replicas.
    #[inline]
    pub(crate) fn until_snapshot_work_ms(&self) -> Option<i64> {
        match self.job.as_ref()? {
            Job { purpose: Purpose::Save(save), .. } if save.is_committing() => Some(1),
            Job { snapshot, .. } => snapshot.until_work_ms(),
        }
    }

    pub(crate) fn has_child(&self) -> bool {
        self.job.as_ref().is_some_and(|job| job.snapshot.child_id().is_some())
    }

    pub(crate) fn is_saving(&self) -> bool {
        matches!(self.job, Some(Job { purpose: Purpose::Save(_) | Purpose::Transfer(_), .. }))
    }

    pub(crate) fn is_transferring(&self) -> bool {
        matches!(self.job, Some(Job { purpose: Purpose::Transfer(_), .. }))
    }

    /// Whether a snapshot is being loaded beside the data, which is served meanwhile.
    #[inline]
    pub(crate) fn is_loading_aside(&self) -> bool {
        self.loading.serves_old_data
    }

    /// The replication offset up to which the log is on the disk.
    #[inline]
    pub(crate) fn durable_offset(&self) -> Option<u64> {
        self.logging.durable_offset
    }

    pub(crate) fn is_rewriting(&self) -> bool {
        matches!(self.job, Some(Job { purpose: Purpose::Rewrite(_), .. }))
    }

    /// The bytes that wait to be written to the log.
    pub(crate) fn log_buffer_len(&self) -> usize {
        self.logging.appender.as_ref().map_or(0, aof::Appender::buffered_len)
    }

    #[inline]
    pub(crate) fn refuses_writes(&self, config: &Config) -> bool {
        self.saving.blocks_writes(config) || self.logging.failure.is_some()
    }

    /// Refuses a write that the disk could not keep.
    #[inline]
    pub(crate) fn admit_write(&self, config: &Config) -> Outcome {
        if self.saving.blocks_writes(config) {
            return Err(DUMP_FAILED);
        }
        match &self.logging.failure {
            Some(cause) => Err(log_failed(cause)),
            None => Ok(()),
        }
    }
}

#[cold]
fn log_failed(cause: &str) -> CommandError {
    CommandError::from_text(format!("MISCONF Errors writing to the AOF file: {cause}"))
}

impl Server {
    /// Loads the log or the dump at start. After an error the server must not run: it would save
    /// what little it has over the files.
    pub(crate) fn load_data(&mut self) -> anyhow::Result<()> {
        self.mark_saved(self.keyspace.dirty());
        let loaded = match self.config.appendonly {
            true => self.start_from_log(),
            false => self.start_from_dump(),
        };
        self.forget_changes();
        if !self.shutdown.is_done() {
            self.start_replication(&loaded?);
            self.start_cluster();
        }
        Ok(())
    }

    /// A snapshot in the middle of a transaction would hold only half of it.
    pub(crate) fn can_take_snapshot(&self) -> bool {
        !self.persistence.is_taking_snapshot() && self.depth <= 1
    }

    pub(crate) fn run_persistence_cron(&mut self) {
        self.persistence.migration_targets.close_idle(self.clock.uptime_ms());
        self.collect_snapshot();
        if !self.persistence.is_taking_snapshot() {
            self.rewrite_if_due();
        }
        if !self.persistence.is_taking_snapshot() {
            self.save_if_due();
        }
    }

    /// Acts on the settings that differ from `old`.
    pub(crate) fn reconfigure_persistence(&mut self, old: &Config) -> Result<(), SetError> {
        let has_moved = self.config.dir != old.dir;
        if old.appendonly && (!self.config.appendonly || has_moved) {
            self.turn_log_off();
        }
        if self.config.appendonly && (!old.appendonly || has_moved) {
            self.turn_log_on().map_err(|error| {
                self.log.warning(format_args!("Can't turn on the append only file: {error:#}"));
                SetError::failed("appendonly", "Unable to turn on AOF. Check server logs.")
            })?;
        }
        if let Some(appender) = &mut self.persistence.logging.appender {
            appender.set_checksums(self.config.aof_checksum);
        }
        if old.aof_disable_auto_gc {
            self.delete_replaced_log_files();
        }
        Ok(())
    }

    /// Ends the process because going on would break a promise. Nothing more is saved or sent.
    /// In another program's process it ends the server alone, and returns.
    pub(crate) fn exit_at_once(&mut self, reason: &str) {
        self.log.warning(format_args!("{reason} Exiting..."));
        self.take_job();
        if !self.config.is_embedded() {
            std::process::exit(1)
        }
        self.abandon("The server has failed.");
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
        self.collect_snapshot();
        if self.persistence.is_saving() {
            self.log.warning("There is a child saving an .rdb. Killing it!");
            self.cancel_save();
            self.cancel_transfer();
        }
        self.finish_log_for_shutdown(is_forced)?;
        let is_wanted = flags.contains(ShutdownFlags::SAVE)
            || !(self.config.save.is_empty()
                || flags.contains(ShutdownFlags::NOSAVE)
                || self.is_emptied_replica());
        // Half of a data set must not replace the file that it is coming from.
        if is_wanted && !self.is_loading {
            self.log.notice("Saving the final RDB snapshot before exiting.");
            if self.save().is_err() {
                let is_forced = is_forced || self.shutdown.is_insisted_on();
                return self.refuse_shutdown_unless(is_forced, "Error trying to save the DB");
            }
        }
        Ok(())
    }

    fn refuse_shutdown_unless(
        &self,
        is_forced: bool,
        obstacle: &str,
    ) -> Result<(), ShutdownRefused> {
        let decision = if is_forced { ". Exit anyway." } else { ", can't exit." };
        self.log.warning(format_args!("{obstacle}{decision}"));
        if is_forced { Ok(()) } else { Err(ShutdownRefused) }
    }

    /// The data as it is now, for a dump, a base file or a replica.
    pub(crate) fn contents(&self, format: Format) -> Contents {
        let aux = vec![
            ("redis-ver", REDIS_VERSION.to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", self.clock.unix_seconds().to_string()),
            ("used-mem", memory::used_bytes().to_string()),
            ("kermes-ver", VERSION.to_owned()),
        ];
        let libraries =
            self.scripts.libraries.iter().map(|library| library.code().to_vec()).collect();
        let keyspace = &self.keyspace;
        let size = |db| (keyspace.key_count(db), keyspace.deadline_count(db));
        Contents {
            databases: (0..keyspace.databases()).map(size).collect(),
            has_field_deadlines: (0..keyspace.databases())
                .any(|db| keyspace.timed_hash_count(db) > 0),
            now_ms: keyspace.now_ms(),
            usage_measure: keyspace.usage_measure(),
            libraries,
            aux,
            format,
            key_delay_us: self.persistence.key_delay_us.clone(),
        }
    }

    /// A dump with the options that the settings ask for.
    pub(crate) fn dump_format(&self) -> Format {
        let Config { rdbcompression, rdbchecksum, maxmemory_policy: policy, .. } = self.config;
        let usage = policy.is_lru() || policy.is_lfu();
        Format::Rdb { compression: rdbcompression, checksum: rdbchecksum, usage }
    }

    /// Drops all that a snapshot holds, before another is loaded.
    pub(crate) fn discard_data(&mut self, in_background: bool) {
        self.flush_databases(None, in_background);
        self.scripts.libraries.flush();
    }

    /// Passes over what a module has stored in a dump besides keys, if the settings allow that.
    fn skip_module_metadata(&self, module: &str) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.config.ignore_modules,
            "it holds metadata of the module '{module}', which Kermes cannot load. Set \
             'ignore-modules yes' if no client needs the module"
        );
        self.log.warning(format_args!(
            "Skipping the metadata of the module '{module}', because ignore-modules is set."
        ));
        Ok(())
    }

    /// Takes in a library of functions that a dump holds.
    pub(crate) fn load_library(&mut self, code: &[u8], replaces: bool) -> anyhow::Result<()> {
        let mut host = LoadingHost::new(&self.log, &mut self.clock, false);
        self.scripts.libraries.load(&mut host, code, replaces).map(drop).map_err(|error| {
            let first_line = code.split(|&byte| byte == b'\n').next().unwrap_or_default();
            anyhow::anyhow!("the library '{}' does not load: {error}", first_line.escape_ascii())
        })
    }

    /// Starts a snapshot of what `contents` gives. Its job is to be set next.
    fn start_snapshot(
        &mut self,
        contents: impl FnOnce(&Self) -> Contents,
        sink: impl Sink,
    ) -> io::Result<Snapshot> {
        let started_ns = self.clock.tick();
        self.keyspace.set_now_ms(self.clock.unix_ms());
        let snapshot = Snapshot::start(&self.config, contents(self), &mut self.keyspace, sink)?;
        let Some(child_id) = snapshot.child_id() else { return Ok(snapshot) };
        self.stats.persistence.forks += 1;
        let elapsed_ns = self.clock.tick() - started_ns;
        self.stats.persistence.latest_fork_us = elapsed_ns / 1000;
        self.note_latency("fork", elapsed_ns);
        if let Err(error) = self.oom_score.apply_to_child(child_id, &self.config) {
            self.log.warning(format_args!("Unable to write the child's oom_score_adj: {error}"));
        }
        Ok(snapshot)
    }

    /// Ends the job. Dropping the result cancels what is left of it.
    fn take_job(&mut self) -> Option<Job> {
        self.persistence.job.take().inspect(|job| job.snapshot.release(&mut self.keyspace))
    }

    /// The server's share of a snapshot without a fork, for one turn.
    #[inline]
    pub(crate) fn work_on_snapshot(&mut self) {
        if self.persistence.until_snapshot_work_ms().is_some() {
            self.for_a_slice(|Self { persistence, keyspace, .. }| {
                persistence.job.as_mut().is_some_and(|job| job.snapshot.work(keyspace))
            });
            self.collect_snapshot();
        }
    }

    /// What only the running snapshot keeps alive.
    pub(crate) fn bytes_held_for_snapshot(&self) -> usize {
        self.persistence.job.as_ref().map_or(0, |job| job.snapshot.bytes_held(&self.keyspace))
    }

    pub(crate) fn collect_snapshot(&mut self) {
        let Some(outcome) = self.persistence.job.as_mut().and_then(Job::poll) else {
            return;
        };
        let Some(Job { snapshot, purpose }) = self.take_job() else { return };
        let progress = snapshot.progress();
        let (has_failed, last) = match purpose {
            Purpose::Transfer(_) => return self.end_transfer(outcome),
            Purpose::Save(save) => {
                (!self.end_save(save, outcome), &mut self.persistence.saving.last)
            }
            Purpose::Rewrite(rewrite) => {
                (!self.end_rewrite(rewrite, outcome), &mut self.persistence.rewriting.last)
            }
        };
        *last = LastSnapshot {
            has_failed,
            seconds: Some(progress.elapsed.as_secs()),
            copied_bytes: progress.copied_bytes_peak,
        };
    }
}
