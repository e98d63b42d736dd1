//! The state of persistence, the view that acts on it, and the work that concerns both files.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use aof::disk::{Disk, SystemDisk};
use db::Keyspace;

use crate::appending::{Appending, State};
use crate::job::Job;
use crate::loading::Loading;
use crate::rewriting::Rewriting;
use crate::saving::Saving;
use crate::{Event, Host, Settings};

/// The files of one keyspace, and the work on them that is under way.
///
/// Its own methods answer questions and take commands for the AOF. All other work needs the
/// keyspace and a [`Host`] too: see [`Persistence::with`].
pub struct Persistence {
    pub(crate) settings: Settings,
    pub(crate) disk: Arc<dyn Disk>,
    /// There is one snapshot at a time, since two would compete for the disk and for memory.
    pub(crate) job: Option<Job>,
    pub(crate) key_delay_us: Arc<AtomicI32>,
    pub(crate) saving: Saving,
    pub(crate) appending: Appending,
    pub(crate) rewriting: Rewriting,
    pub(crate) loading: Loading,
    /// An AOF that is not being kept, and of which the data in memory lacks nothing.
    pub(crate) superseded_aof: Option<aof::Fingerprint>,
    /// A dump that was passed over for the AOF at the start, and that may have been the newer one.
    pub(crate) doubtful_dump: Option<aof::Fingerprint>,
    /// The uptime before which setting a replica's data aside is not tried again.
    pub(crate) sets_aside_from_ms: i64,
    pub(crate) counters: Counters,
    pub(crate) events: VecDeque<Event>,
}

/// The counters that `CONFIG RESETSTAT` starts again.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Counters {
    /// The child processes that were started.
    pub forks: u64,
    /// How long the last fork took.
    pub latest_fork_us: u64,
    /// The saves that were tried.
    pub saves: u64,
    /// The rewrites that were started.
    pub rewrites: u64,
    /// The syncs of the AOF that took more than two seconds.
    pub late_syncs: u64,
}

/// Why a write must be refused. It is shown as Redis's error.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WriteRefusal<'a> {
    /// The last background save has failed.
    #[error(
        "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
         disk. Commands that may modify the data set are disabled, because this instance is configured \
         to report errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). \
         Please check the Redis logs for details about the RDB error."
    )]
    DumpFailed,
    /// The AOF cannot be written, for this reason.
    #[error("MISCONF Errors writing to the AOF file: {0}")]
    AofFailed(&'a str),
}

impl Persistence {
    /// It touches no file yet. Call [`Loader::start`](crate::Loader::start) first, which loads the
    /// data and opens the AOF.
    pub fn new(settings: Settings) -> Self {
        Self::on_disk(settings, Arc::new(SystemDisk))
    }

    /// The same with files on `disk`.
    pub fn on_disk(settings: Settings, disk: Arc<dyn Disk>) -> Self {
        Self {
            key_delay_us: Arc::new(settings.rdb_key_save_delay.into()),
            settings,
            disk,
            job: None,
            saving: Saving::default(),
            appending: Appending::default(),
            rewriting: Rewriting::default(),
            loading: Loading::default(),
            superseded_aof: None,
            doubtful_dump: None,
            sets_aside_from_ms: 0,
            counters: Counters::default(),
            events: VecDeque::new(),
        }
    }

    /// The view that saves, rewrites and flushes. It must always be given the same keyspace.
    #[inline]
    pub fn with<'a, H: Host>(
        &'a mut self,
        keyspace: &'a mut Keyspace,
        host: H,
    ) -> Persister<'a, H> {
        Persister { persistence: self, keyspace, host }
    }

    /// The oldest event that has not been taken.
    #[inline]
    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// What has been counted since the start, or since [`reset_counters`](Self::reset_counters).
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// Sets the counters to zero.
    pub fn reset_counters(&mut self) {
        self.counters = Counters::default();
    }

    /// Whether [`admit_write`](Self::admit_write) would fail.
    #[inline]
    pub fn refuses_writes(&self) -> bool {
        self.saving.blocks_writes(&self.settings) || self.appending.failure.is_some()
    }

    /// Refuses a write that the disk could not keep.
    #[inline]
    pub fn admit_write(&self) -> Result<(), WriteRefusal<'_>> {
        if self.saving.blocks_writes(&self.settings) {
            return Err(WriteRefusal::DumpFailed);
        }
        match &self.appending.failure {
            Some(cause) => Err(WriteRefusal::AofFailed(cause)),
            None => Ok(()),
        }
    }
}

/// A [`Persistence`] together with its keyspace and a [`Host`]: all that work on the files may touch.
pub struct Persister<'a, H> {
    pub(crate) persistence: &'a mut Persistence,
    pub(crate) keyspace: &'a mut Keyspace,
    pub(crate) host: H,
}

impl<H: Host> Persister<'_, H> {
    /// Starts the rewrite or the save that is due, if any. Call it some times a second, after
    /// [`collect_snapshot`](Self::collect_snapshot).
    pub fn start_what_is_due(&mut self) {
        if !self.persistence.is_taking_snapshot() {
            self.rewrite_if_due();
        }
        if !self.persistence.is_taking_snapshot() && !self.must_stop() {
            self.save_if_due();
        }
    }

    /// Takes new settings, and stops, starts or moves the AOF as they ask. It fails if the AOF
    /// cannot be started. The settings are in force even then, until the old ones are given back.
    pub fn reconfigure(&mut self, settings: Settings) -> anyhow::Result<()> {
        self.persistence.key_delay_us.store(settings.rdb_key_save_delay, Relaxed);
        let current = &self.persistence.settings;
        if (current.appendonly, &current.dir) != (settings.appendonly, &settings.dir) {
            self.wait_for_folder();
        }
        let old = std::mem::replace(&mut self.persistence.settings, settings);
        let Settings { appendonly, aof_checksum, .. } = self.persistence.settings;
        let has_moved = self.persistence.settings.dir != old.dir;
        if old.appendonly && (!appendonly || has_moved) {
            self.stop_aof();
        }
        let is_off = self.persistence.appending.state == State::Off;
        if appendonly && is_off && (!old.appendonly || has_moved) {
            self.turn_aof_on()?;
            self.persistence.appending.is_newly_enabled = !old.appendonly;
        }
        if let Some(appender) = &mut self.persistence.appending.appender {
            appender.set_checksum(aof_checksum);
        }
        if old.aof_disable_auto_gc {
            self.delete_replaced_aof_files();
        }
        Ok(())
    }

    /// Cancels a background save, a transfer or a setting aside. A rewrite goes on.
    pub fn cancel_dump(&mut self) {
        self.cancel_save();
        self.cancel_transfer();
        self.cancel_setting_aside();
    }

    /// Whether the program is about to be told to stop, so that no file may be changed any more.
    pub(crate) fn must_stop(&self) -> bool {
        self.persistence.events.contains(&Event::AofFailedUnderAlways)
    }
}
