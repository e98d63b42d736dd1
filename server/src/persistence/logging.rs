//! The append-only log at run time: turning it on and off, feeding it, flushing it.

use std::time::Duration;

use anyhow::Context as _;
use aof::{Appender, FlushError, Fsync};

use super::Persistence;
use super::position::Heading;
use super::watching::Watch;
use crate::clock::Clock;
use crate::server::Server;
use crate::shutdown::{ShutdownRefused, refuse_shutdown_unless};
use config::{AppendFsync, Config, system_message};
use datatypes::Targets;

/// A sync that takes this long is reported.
const LATE_SYNC_MS: u64 = 2000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum State {
    #[default]
    Off,
    /// The log is wanted, but its files will hold the data only after a rewrite.
    Starting,
    On,
}

#[derive(Default)]
pub(super) struct Logging {
    pub(super) state: State,
    /// The state is `Starting` because of `CONFIG SET appendonly yes`, so no AOF has ever held the
    /// data, and replies do not wait for one.
    pub(super) is_newly_enabled: bool,
    pub(super) watch: Watch,
    /// Open, and so locked, unless the log is off and no rewrite is running.
    pub(super) folder: Option<aof::Log>,
    pub(super) appender: Option<Appender>,
    /// The bytes in the log's files, apart from the one being appended to.
    pub(super) earlier_len: u64,
    /// Why writes are refused.
    pub(super) failure: Option<String>,
    /// When the last sync that was reported as late began.
    late_sync_ms: Option<u64>,
    flush_delay: Duration,
    /// The replication offset up to which the log is on the disk.
    pub(super) durable_offset: Option<u64>,
    /// The file's length and the replication offset when the running sync began.
    pub(super) syncing_to: Option<(u64, u64)>,
    /// The fingerprint of the files before the one being appended to.
    pub(super) earlier_files: Option<aof::Fingerprint>,
    /// What the last bookmarks in that one say.
    pub(super) bookmarked: Option<(Heading, u64)>,
    /// All that the file has beyond its last sync is bookmarks, so every write is durable.
    pub(super) has_only_bookmarks_unsynced: bool,
}

impl Logging {
    /// After a flush, with all up to `offset` fed.
    fn note_durability(&mut self, offset: u64, has_begun_sync: bool) {
        let Some(appender) = self.appender.as_ref().filter(|_| self.state == State::On) else {
            return;
        };
        if let Some((_, synced_offset)) =
            self.syncing_to.take_if(|(len, _)| *len <= appender.synced_len())
        {
            self.durable_offset = Some(synced_offset);
        }
        let is_synced = appender.synced_len() == appender.len() || self.has_only_bookmarks_unsynced;
        if appender.buffered_len() == 0 && is_synced {
            self.durable_offset = Some(offset);
        } else if appender.buffered_len() == 0 && has_begun_sync {
            self.syncing_to = Some((appender.len(), offset));
        }
    }

    /// Whether the data was safe in an AOF, and will be again only when a rewrite has ended.
    pub(super) fn is_being_replaced(&self) -> bool {
        self.state == State::Starting && !self.is_newly_enabled
    }

    /// Whether a write has run that the AOF should have, and that a restart would not find there.
    fn is_behind(&self) -> bool {
        self.is_being_replaced() || self.appender.as_ref().is_some_and(|it| it.buffered_len() > 0)
    }

    pub(super) fn len(&self) -> u64 {
        self.earlier_len + self.appender.as_ref().map_or(0, Appender::len)
    }
}

impl Persistence {
    /// The log's folder, which is opened if need be.
    pub(super) fn log_folder(&mut self, config: &Config) -> anyhow::Result<&mut aof::Log> {
        Ok(match &mut self.logging.folder {
            Some(folder) => folder,
            closed => closed.insert(
                aof::Log::open(
                    self.disk.clone(),
                    &config.dir,
                    &config.appenddirname.to_string_lossy(),
                    &config.appendfilename.to_string_lossy(),
                )
                .context("Can't open the append only file")?,
            ),
        })
    }

    /// Whether a write that is accepted now is meant for the AOF.
    #[inline]
    pub(crate) fn takes_writes_into_aof(&self) -> bool {
        self.logging.state != State::Off && self.logging.failure.is_none()
    }

    pub(super) fn close_log_folder_if_unused(&mut self) {
        if self.logging.state == State::Off && !self.is_rewriting() {
            self.logging.folder = None;
        }
    }

    pub(super) fn measure_log(&mut self) {
        let (disk, logging) = (&self.disk, &mut self.logging);
        let Some(folder) = &logging.folder else { return };
        let len: u64 =
            folder.manifest().files().filter_map(|name| disk.size(&folder.path(name)).ok()).sum();
        let appender = logging.appender.as_ref().filter(|_| logging.state == State::On);
        logging.earlier_files = folder.fingerprint_before_newest().ok();
        logging.earlier_len = len.saturating_sub(appender.map_or(0, Appender::len));
    }

    /// Notes the time before a command or a transaction.
    #[inline]
    pub(crate) fn timestamp_log(&mut self, config: &Config, clock: &Clock) {
        if config.aof_timestamp_enabled
            && let Some(appender) = &mut self.logging.appender
        {
            appender.timestamp(clock.unix_seconds() as u64);
        }
    }

    #[inline]
    pub(crate) fn feed_log(&mut self, db: Option<usize>, command: &[u8]) {
        if let Some(appender) = &mut self.logging.appender {
            appender.append_encoded(db, command);
        }
    }

    /// `DEBUG AOF-FLUSH-SLEEP`: makes each write to the log take longer.
    pub(crate) fn delay_log_flushes(&mut self, delay: Duration) {
        self.logging.flush_delay = delay;
    }
}

impl Server {
    /// Sends the effects of commands to `appender` from now on, or nowhere.
    pub(super) fn set_appender(&mut self, mut appender: Option<Appender>) {
        self.effects.pending.set_listening(Targets::AOF, appender.is_some());
        appender.iter_mut().for_each(|appender| appender.set_checksum(self.config.aof_checksum));
        self.persistence.logging.appender = appender;
        self.persistence.logging.syncing_to = None;
        self.persistence.logging.bookmarked = None;
        self.persistence.logging.has_only_bookmarks_unsynced = false;
        self.persistence.measure_log();
    }

    /// Appends to the newest file of a log that holds the data.
    pub(super) fn resume_log(&mut self) -> anyhow::Result<()> {
        let appender = self
            .persistence
            .log_folder(&self.config)?
            .resume()
            .context("Can't open the append-only file")?;
        self.note_aof_is_kept();
        self.set_appender(Some(appender));
        self.persistence.rewriting.base_len = self.persistence.logging.len();
        self.persistence.delete_replaced_log_files(&self.config, &self.log);
        Ok(())
    }

    /// The AOF's files hold the data, and get every write from here on.
    pub(super) fn note_aof_is_kept(&mut self) {
        let logging = &mut self.persistence.logging;
        (logging.state, logging.is_newly_enabled) = (State::On, false);
        self.remove_stop_record();
    }

    pub(super) fn turn_log_on(&mut self) -> anyhow::Result<()> {
        self.cancel_rewrite();
        self.persistence.log_folder(&self.config)?;
        self.persistence.logging.state = State::Starting;
        if !self.can_take_snapshot() {
            self.log
                .notice("AOF was enabled. An AOF background was scheduled to start when possible.");
            self.persistence.schedule_rewrite();
            return Ok(());
        }
        self.start_rewrite().inspect_err(|_| self.stop_log())
    }

    /// Stops the AOF because the data is about to be replaced. A write that it lacks is lost then,
    /// so the client that waits for it is closed.
    pub(super) fn turn_log_off(&mut self) {
        self.sync_log();
        if self.persistence.logging.is_behind() {
            self.clients.close_held();
        }
        self.clients.release_replies(self.effects.end());
        self.stop_log();
    }

    pub(super) fn stop_log(&mut self) {
        self.sync_log();
        self.cancel_rewrite();
        self.note_aof_is_superseded();
        self.set_appender(None);
        self.persistence.rewriting.is_scheduled = false;
        self.persistence.logging = Logging::default();
        self.record_stop_of_aof();
    }

    /// Gives up the AOF's files, which cannot be relied on, and has new ones written.
    pub(super) fn replace_aof(&mut self) {
        self.cancel_rewrite();
        self.persistence.logging.state = State::Starting;
        self.set_appender(None);
        self.persistence.schedule_rewrite();
    }

    /// Writes what has been fed, and syncs as the policy says. It comes before any reply leaves.
    #[inline]
    pub(crate) fn flush_log(&mut self) {
        if self.persistence.logging.state == State::Off {
            return;
        }
        let (started_ns, has_writes) = (self.clock.tick(), self.persistence.log_buffer_len() > 0);
        self.bookmark_aof(false);
        self.flush_appender();
        self.watch_aof_files(has_writes);
        let elapsed_ns = self.clock.tick() - started_ns;
        self.stats.turns.aof_nanoseconds += elapsed_ns;
        self.latency.note("aof-write", elapsed_ns, self.clock.unix_seconds());
        if !self.persistence.logging.is_behind() {
            self.clients.release_replies(self.effects.end());
        }
    }

    fn flush_appender(&mut self) {
        let is_held_back =
            self.config.no_appendfsync_on_rewrite && self.persistence.is_taking_snapshot();
        let (logging, now_ms) = (&mut self.persistence.logging, self.clock.uptime_ms() as u64);
        let Some(appender) = &mut logging.appender else { return };
        let policy = match self.config.appendfsync {
            // Until the first rewrite ends no manifest names this file, so a sync would save nothing.
            _ if is_held_back || logging.state == State::Starting => Fsync::Never,
            AppendFsync::Always => Fsync::Always,
            AppendFsync::EverySec => Fsync::EverySecond,
            AppendFsync::No => Fsync::Never,
        };
        if !logging.flush_delay.is_zero() && appender.buffered_len() > 0 {
            std::thread::sleep(logging.flush_delay);
        }
        let sync_before = appender.syncing_since_ms();
        let outcome = appender.flush(policy, now_ms);
        let has_begun_sync =
            appender.syncing_since_ms().is_some_and(|since_ms| Some(since_ms) != sync_before);
        let late_sync_ms =
            appender.syncing_since_ms().filter(|since_ms| now_ms - since_ms > LATE_SYNC_MS);
        if late_sync_ms.is_some() && late_sync_ms != logging.late_sync_ms {
            logging.late_sync_ms = late_sync_ms;
            self.persistence.counters.late_syncs += 1;
            self.log.notice("Asynchronous AOF fsync is taking too long (disk is busy?).");
        }
        logging.note_durability(self.replication.machine().offset(), has_begun_sync);
        match outcome {
            Ok(()) if logging.state == State::On && logging.failure.take().is_some() => {
                self.log.warning("AOF write error looks solved, Redis can write again.");
            }
            Ok(()) => {}
            Err(error) => self.handle_flush_error(&error),
        }
    }

    #[cold]
    pub(super) fn handle_flush_error(&mut self, error: &FlushError) {
        let cause = system_message(error);
        let is_first = self.persistence.logging.failure.replace(cause.clone()).is_none();
        if is_first {
            self.log.warning(format_args!("Error writing to the AOF file: {cause}"));
        }
        if self.config.appendfsync == AppendFsync::Always {
            // The commands have run and cannot be taken back, and their replies promise too much.
            return self.exit_at_once(
                "Can't recover from AOF write error when the AOF fsync policy is 'always'.",
            );
        }
        if matches!(error, FlushError::Sync(_)) {
            self.log.warning("The system may have dropped part of the AOF. Writes are refused until it is rewritten.");
            self.note_aof_is_superseded();
            self.replace_aof();
        }
    }

    /// Makes all that was fed durable, and returns whether that worked.
    pub(super) fn sync_log(&mut self) -> bool {
        self.bookmark_aof(true);
        let outcome = self.persistence.logging.appender.as_mut().map_or(Ok(()), Appender::finish);
        self.persistence.logging.note_durability(self.replication.machine().offset(), false);
        outcome.inspect_err(|error| self.handle_flush_error(error)).is_ok()
    }

    pub(super) fn finish_log_for_shutdown(
        &mut self,
        is_forced: bool,
    ) -> Result<(), ShutdownRefused> {
        self.replace_aof_if_changed();
        let is_starting = self.persistence.logging.state == State::Starting;
        if self.persistence.is_rewriting() {
            if self.persistence.logging.is_newly_enabled {
                refuse_shutdown_unless(&self.log, is_forced, "Writing initial AOF")?;
            }
            self.log.warning("An AOF rewrite is running. Cancelling it.");
            self.cancel_rewrite();
        }
        if is_starting && !is_forced && !self.is_loading {
            // The next start will load the log, whose files are stale or missing.
            if let Err(error) = self.write_base_now().and_then(|()| self.resume_log()) {
                self.log.warning(format_args!("{error:#}"));
                return refuse_shutdown_unless(&self.log, false, "Error writing the initial AOF");
            }
        }
        if self.persistence.logging.appender.is_some() {
            self.log.notice("Calling fsync() on the AOF file.");
            if !self.sync_log() {
                return refuse_shutdown_unless(
                    &self.log,
                    is_forced,
                    "Error trying to sync the AOF",
                );
            }
        }
        Ok(())
    }
}
