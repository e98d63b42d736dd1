//! Keeping the data across a restart (book chapters 10 and 11): when to save, log and load.
//!
//! The formats are the `rdb` and `aof` crates'. In reading order: `contents.rs`, `snapshot/` and
//! `job.rs` (taking a snapshot), `saving.rs`, `decoding.rs` and `loading.rs` (dumps), `logging.rs`,
//! `rewriting.rs`, `watching.rs` and `replay.rs` (the AOF), `precedence.rs` (which of the two is
//! loaded), `position.rs` (what both record of replication). This file ties them to the server's start, cron and end.

mod abandoned;
mod check;
mod contents;
mod decoding;
mod info;
mod job;
mod loading;
mod logging;
mod migration;
mod position;
mod precedence;
mod replay;
mod rewriting;
mod saving;
mod setting_aside;
mod snapshot;
mod system;
mod transferring;
mod watching;

use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use aof::disk::{Disk, SystemDisk};

pub use self::check::{check_aof, check_rdb};
pub(crate) use self::contents::{Contents, Format};
use self::job::{Job, LastSnapshot, Purpose};
pub(crate) use self::loading::{LoadOptions, LoadedDump};
pub(crate) use self::migration::Target;
pub(crate) use self::snapshot::FileSink;
use crate::embedding::NoDisk;
use crate::server::Server;
use crate::shutdown::{ShutdownRefused, refuse_shutdown_unless};
use command::{CommandError, Outcome};
use config::{Config, SetError, ShutdownFlags};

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
    /// An AOF that is not being kept, and of which the data in memory lacks nothing.
    superseded_aof: Option<aof::Fingerprint>,
    /// A dump that was passed over for the AOF at the start, and that may have been the newer one.
    doubtful_dump: Option<aof::Fingerprint>,
    /// The uptime before which setting a replica's data aside is not tried again.
    sets_aside_from_ms: i64,
    pub(crate) counters: Counters,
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

impl Persistence {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            disk: if config.has_dir() { Arc::new(SystemDisk) } else { Arc::new(NoDisk) },
            job: None,
            saving: Default::default(),
            logging: Default::default(),
            rewriting: Default::default(),
            loading: Default::default(),
            superseded_aof: None,
            doubtful_dump: None,
            sets_aside_from_ms: 0,
            counters: Counters::default(),
            migration_targets: Default::default(),
            skips_checksums: false,
            key_delay_us: Arc::default(),
        }
    }

    pub(crate) fn configure(&self, config: &Config) {
        self.key_delay_us.store(config.rdb_key_save_delay, Relaxed);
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

    /// The stream has gone back to `offset`, so what was durable beyond that no longer counts.
    pub(crate) fn forget_durability_beyond(&mut self, offset: u64) {
        let logging = &mut self.logging;
        logging.durable_offset = logging.durable_offset.map(|durable| durable.min(offset));
        logging.syncing_to = logging.syncing_to.map(|(len, synced)| (len, synced.min(offset)));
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
        self.remove_abandoned_files();
        self.recover_dump()?;
        let loaded = self.start_from_newest_copy();
        self.forget_changes();
        if !self.shutdown.is_done() {
            self.start_replication(&loaded?);
            self.start_cluster();
        }
        Ok(())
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
            self.stop_log();
        }
        if !self.config.appendonly {
            self.clients.release_replies(self.effects.end());
        }
        // When a `CONFIG SET` is taken back, `old` may be settings that were never applied.
        let is_off = self.persistence.logging.state == logging::State::Off;
        if self.config.appendonly && is_off && (!old.appendonly || has_moved) {
            self.turn_log_on().map_err(|error| {
                self.log.warning(format_args!("Can't turn on the append only file: {error:#}"));
                SetError::failed("appendonly", "Unable to turn on AOF. Check server logs.")
            })?;
            self.persistence.logging.is_newly_enabled = !old.appendonly;
        }
        if let Some(appender) = &mut self.persistence.logging.appender {
            appender.set_checksum(self.config.aof_checksum);
        }
        if old.aof_disable_auto_gc {
            self.persistence.delete_replaced_log_files(&self.config, &self.log);
        }
        Ok(())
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
            self.log.warning("A background save is running. Cancelling it.");
            self.cancel_save();
            self.cancel_transfer();
        }
        self.cancel_setting_aside();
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
                return refuse_shutdown_unless(&self.log, is_forced, "Error trying to save the DB");
            }
        }
        Ok(())
    }
}
