//! The AOF at run time: turning it on and off, feeding it, flushing it.

use std::io;
use std::time::Duration;

use anyhow::Context as _;
use aof::{Appender, Errand, FlushError, Fsync, ListingError};

use crate::installing::Installing;
use crate::position::Heading;
use crate::watching::Watch;
use crate::{Event, Host, Persistence, Persister};

/// A sync that takes this long is reported.
const LATE_SYNC_MS: u64 = 2000;

/// Why the AOF would not hold the data if the program ended now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ShutdownObstacle {
    /// It has just been turned on, and its first rewrite has not ended.
    #[error("Writing initial AOF")]
    WritingInitialAof,
    /// Its files are stale or missing, and new ones could not be written.
    #[error("Error writing the initial AOF")]
    InitialAofFailed,
    /// Its last writes could not be synced.
    #[error("Error trying to sync the AOF")]
    SyncFailed,
}

/// A sync on the helper thread that has not ended.
#[derive(Debug, Clone, Copy)]
struct RunningSync {
    /// The file's length when it began.
    len: u64,
    /// The replication offset at that length.
    offset: u64,
}

/// An error in the words of the C library, without Rust's "(os error 28)".
pub(crate) fn system_message(error: &dyn std::error::Error) -> String {
    error.to_string().split(" (os error").next().unwrap_or_default().to_owned()
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum State {
    #[default]
    Off,
    /// The AOF is wanted, but its files will hold the data only after a rewrite.
    Starting,
    On,
}

#[derive(Default)]
pub(crate) struct Appending {
    pub(crate) state: State,
    /// The state is `Starting` because of `CONFIG SET appendonly yes`, so no AOF has ever held the
    /// data, and replies do not wait for one.
    pub(crate) is_newly_enabled: bool,
    pub(crate) watch: Watch,
    /// Open, and so locked, unless the AOF is off and no rewrite is running.
    pub(crate) folder: Option<aof::Log>,
    pub(crate) appender: Option<Appender>,
    /// A helper thread is adding the appender's file to the manifest. Until it has, no sync counts.
    pub(crate) listing: Option<Errand<Result<(), ListingError>>>,
    /// A helper thread is putting a rewrite's base in place.
    pub(crate) installing: Option<Installing>,
    /// The bytes in the AOF's files, apart from the one being appended to.
    pub(crate) earlier_len: u64,
    /// Why writes are refused.
    pub(crate) failure: Option<String>,
    /// When the last sync that was reported as late began.
    late_sync_ms: Option<u64>,
    flush_delay: Duration,
    /// The replication offset up to which the AOF is on the disk.
    pub(crate) durable_offset: Option<u64>,
    running_sync: Option<RunningSync>,
    /// The fingerprint of the files before the one being appended to.
    pub(crate) earlier_files: Option<aof::Fingerprint>,
    /// What the last bookmarks in that one say.
    pub(crate) bookmarked: Option<(Heading, u64)>,
    /// All that the file has beyond its last sync is bookmarks, so every write is durable.
    pub(crate) has_only_bookmarks_unsynced: bool,
}

impl Appending {
    /// After a flush, with all up to `offset` fed.
    fn note_durability(&mut self, offset: u64, has_begun_sync: bool) {
        let is_listed = self.state == State::On && self.listing.is_none();
        let Some(appender) = self.appender.as_ref().filter(|_| is_listed) else { return };
        if let Some(ended) = self.running_sync.take_if(|sync| sync.len <= appender.synced_len()) {
            self.durable_offset = Some(ended.offset);
        }
        let is_synced = appender.synced_len() == appender.len() || self.has_only_bookmarks_unsynced;
        if appender.buffered_len() == 0 && is_synced {
            self.durable_offset = Some(offset);
        } else if appender.buffered_len() == 0 && has_begun_sync {
            self.running_sync = Some(RunningSync { len: appender.len(), offset });
        }
    }

    /// A helper thread is about to make all that has been written durable, which is up to `offset`.
    pub(crate) fn expect_durability(&mut self, offset: u64) {
        self.running_sync = self.appender.as_ref().map(|it| RunningSync { len: it.len(), offset });
    }

    /// Whether the data was safe in an AOF, and will be again only when a rewrite has ended.
    pub(crate) fn is_being_replaced(&self) -> bool {
        self.state == State::Starting && !self.is_newly_enabled
    }

    pub(crate) fn len(&self) -> u64 {
        self.earlier_len + self.appender.as_ref().map_or(0, Appender::len)
    }
}

impl Persistence {
    /// The AOF's folder, which is opened if need be.
    pub(crate) fn aof_folder(&mut self) -> anyhow::Result<&mut aof::Log> {
        let settings = &self.settings;
        Ok(match &mut self.appending.folder {
            Some(folder) => folder,
            closed => closed.insert(
                aof::Log::open(
                    self.disk.clone(),
                    &settings.dir,
                    &settings.appenddirname.to_string_lossy(),
                    &settings.appendfilename.to_string_lossy(),
                )
                .context("Can't open the append only file")?,
            ),
        })
    }

    /// Whether a write that is accepted now is meant for the AOF.
    #[inline]
    pub fn takes_writes_into_aof(&self) -> bool {
        self.appending.state != State::Off && self.appending.failure.is_none()
    }

    /// Whether the AOF is being kept, or will be when a rewrite has ended.
    #[inline]
    pub fn is_aof_on(&self) -> bool {
        self.appending.state != State::Off
    }

    /// Whether a write has run that the AOF should have, and that a restart would not find there.
    /// Replies to writes must wait for as long as this holds.
    #[inline]
    pub fn is_aof_behind(&self) -> bool {
        self.appending.is_being_replaced() || self.aof_buffer_len() > 0
    }

    /// Whether `appendonly` is on, and the AOF's files do not hold the data yet.
    pub fn is_aof_outdated(&self) -> bool {
        self.settings.appendonly && self.appending.state != State::On
    }

    /// The bytes that wait to be written to the AOF.
    #[inline]
    pub fn aof_buffer_len(&self) -> usize {
        self.appending.appender.as_ref().map_or(0, Appender::buffered_len)
    }

    /// The [offset](crate::History::offset) up to which the AOF is on the disk.
    #[inline]
    pub fn durable_offset(&self) -> Option<u64> {
        self.appending.durable_offset
    }

    /// Whether the AOF has been given a write before that replication offset which is not synced yet.
    pub fn has_unsynced_writes_before(&self, offset: u64) -> bool {
        let appending = &self.appending;
        let has_unsynced = appending.appender.as_ref().is_some_and(|it| it.synced_len() < it.len())
            && !appending.has_only_bookmarks_unsynced;
        (has_unsynced || appending.listing.is_some())
            && self.durable_offset().is_none_or(|durable| durable < offset)
    }

    /// The offset has gone back to `offset`, so what was durable beyond that no longer counts.
    pub fn forget_durability_beyond(&mut self, offset: u64) {
        if let Some(durable) = &mut self.appending.durable_offset {
            *durable = offset.min(*durable);
        }
        if let Some(sync) = &mut self.appending.running_sync {
            sync.offset = offset.min(sync.offset);
        }
    }

    pub(crate) fn close_aof_folder_if_unused(&mut self) {
        if self.appending.state == State::Off && !self.is_rewriting() {
            self.appending.folder = None;
        }
    }

    pub(crate) fn measure_aof(&mut self) {
        let (disk, appending) = (&self.disk, &mut self.appending);
        let Some(folder) = &appending.folder else { return };
        let len: u64 =
            folder.manifest().files().filter_map(|name| disk.size(&folder.path(name)).ok()).sum();
        let appender = appending.appender.as_ref().filter(|_| appending.state == State::On);
        appending.earlier_files = folder.fingerprint_before_newest().ok();
        appending.earlier_len = len.saturating_sub(appender.map_or(0, Appender::len));
    }

    /// Notes the time before a command or a transaction, if the settings ask for that.
    #[inline]
    pub fn timestamp_aof(&mut self, unix_seconds: i64) {
        if self.settings.aof_timestamp_enabled
            && let Some(appender) = &mut self.appending.appender
        {
            appender.timestamp(unix_seconds as u64);
        }
    }

    /// Adds a command, encoded in RESP, to the AOF's buffer. Without a `db`, it concerns no database.
    #[doc(alias = "feedAppendOnlyFile")]
    #[inline]
    pub fn feed_aof(&mut self, db: Option<usize>, command: &[u8]) {
        if let Some(appender) = &mut self.appending.appender {
            appender.append_encoded(db, command);
        }
    }

    /// `DEBUG AOF-FLUSH-SLEEP`: makes each write to the AOF take longer.
    pub fn delay_aof_flushes(&mut self, delay: Duration) {
        self.appending.flush_delay = delay;
    }
}

impl<H: Host> Persister<'_, H> {
    /// Sends the effects of commands to `appender` from now on, or nowhere.
    pub(crate) fn set_appender(&mut self, mut appender: Option<Appender>) {
        let takes_commands = appender.is_some();
        self.persistence.events.push_back(Event::AofSwitched { takes_commands });
        if let Some(appender) = &mut appender {
            appender.set_checksum(self.persistence.settings.aof_checksum);
        }
        self.persistence.appending.appender = appender;
        self.persistence.appending.running_sync = None;
        self.persistence.appending.bookmarked = None;
        self.persistence.appending.has_only_bookmarks_unsynced = false;
        self.persistence.measure_aof();
    }

    /// Appends to the newest file of an AOF that holds the data.
    pub(crate) fn resume_aof(&mut self) -> anyhow::Result<()> {
        let appender =
            self.persistence.aof_folder()?.resume().context("Can't open the append-only file")?;
        self.note_aof_is_kept();
        self.set_appender(Some(appender));
        self.persistence.rewriting.base_len = self.persistence.appending.len();
        self.delete_replaced_aof_files();
        Ok(())
    }

    /// The AOF's files hold the data, and get every write from here on.
    pub(crate) fn note_aof_is_kept(&mut self) {
        let appending = &mut self.persistence.appending;
        (appending.state, appending.is_newly_enabled) = (State::On, false);
        self.remove_stop_record();
    }

    pub(crate) fn turn_aof_on(&mut self) -> anyhow::Result<()> {
        self.cancel_rewrite();
        self.persistence.aof_folder()?;
        self.persistence.appending.state = State::Starting;
        if !self.can_take_snapshot() {
            self.host
                .notice("AOF was enabled. An AOF background was scheduled to start when possible.");
            self.persistence.schedule_rewrite();
            return Ok(());
        }
        self.start_rewrite().inspect_err(|_| self.stop_aof())
    }

    /// Syncs the AOF and stops keeping it, as before the data is replaced. Its files stay, old but
    /// whole, until [`restart_aof_if_suspended`](Self::restart_aof_if_suspended).
    pub fn stop_aof(&mut self) {
        self.sync_aof();
        if self.must_stop() {
            return;
        }
        self.cancel_rewrite();
        self.note_aof_is_superseded();
        self.set_appender(None);
        self.persistence.rewriting.is_scheduled = false;
        self.persistence.appending = Appending::default();
        self.record_stop_of_aof();
    }

    /// Has the AOF written anew, if the settings want it and it was [stopped](Self::stop_aof).
    pub fn restart_aof_if_suspended(&mut self) {
        if self.persistence.settings.appendonly
            && self.persistence.appending.state == State::Off
            && let Err(error) = self.turn_aof_on()
        {
            self.host.warning(format_args!("Failed enabling the AOF after a full sync: {error:#}"));
            self.persistence.appending.state = State::Starting;
            self.persistence.schedule_rewrite();
        }
    }

    /// Gives up the AOF's files, which cannot be relied on, and has new ones written.
    pub(crate) fn replace_aof(&mut self) {
        // A rewrite that ends now does not mend what has just failed.
        let failure = self.persistence.appending.failure.clone();
        self.wait_for_folder();
        self.cancel_rewrite();
        if failure.is_some() {
            self.persistence.appending.failure = failure;
        }
        self.persistence.appending.state = State::Starting;
        self.set_appender(None);
        self.persistence.schedule_rewrite();
    }

    /// Writes what has been fed, and syncs as the policy says. Call it before any reply leaves, and
    /// then ask [`Persistence::is_aof_behind`].
    #[doc(alias = "flushAppendOnlyFile")]
    #[inline]
    pub fn flush_aof(&mut self) {
        if self.persistence.appending.listing.is_some() {
            // The policy may have changed since the rewrite began.
            self.collect_listing(self.persistence.settings.appendfsync == Fsync::Always);
        }
        let has_writes = self.persistence.aof_buffer_len() > 0;
        self.bookmark_aof(false);
        self.flush_appender();
        self.watch_aof_files(has_writes);
    }

    /// Takes the result of listing the newest file, if it has one or if we are to `wait` for it.
    /// Returns false if that has cost us the AOF.
    pub(crate) fn collect_listing(&mut self, wait: bool) -> bool {
        let Appending { folder: Some(folder), listing, .. } = &mut self.persistence.appending
        else {
            return true;
        };
        let Some(errand) = listing.take_if(|errand| wait || errand.is_done()) else { return true };
        match folder.end_errand(errand) {
            Ok(()) => {}
            Err(ListingError::Manifest(error)) => self.host.warning(format_args!(
                "Can't add the new incr file to the AOF manifest: {error}. Until a rewrite succeeds, \
                 only Kermes loads all of this AOF."
            )),
            Err(error) => {
                self.persistence.rewriting.last.has_failed = true;
                self.handle_flush_error(&FlushError::Sync(io::Error::other(error)));
                return false;
            }
        }
        true
    }

    /// Waits until no helper thread works on the folder. Returns false if its work has cost us the AOF.
    pub(crate) fn wait_for_folder(&mut self) -> bool {
        self.end_installing();
        self.collect_listing(true)
    }

    pub(crate) fn flush_appender(&mut self) {
        let is_held_back = self.persistence.settings.no_appendfsync_on_rewrite
            && self.persistence.is_taking_snapshot();
        let (appending, now_ms) = (&mut self.persistence.appending, self.host.uptime_ms() as u64);
        let Some(appender) = &mut appending.appender else { return };
        // Until the first rewrite ends no manifest names this file, so a sync would save nothing.
        let skips_sync = is_held_back || appending.state == State::Starting;
        let policy = if skips_sync { Fsync::Never } else { self.persistence.settings.appendfsync };
        if !appending.flush_delay.is_zero() && appender.buffered_len() > 0 {
            std::thread::sleep(appending.flush_delay);
        }
        let sync_before = appender.syncing_since_ms();
        let outcome = appender.flush(policy, now_ms);
        let has_begun_sync =
            appender.syncing_since_ms().is_some_and(|since_ms| Some(since_ms) != sync_before);
        let late_sync_ms =
            appender.syncing_since_ms().filter(|since_ms| now_ms - since_ms > LATE_SYNC_MS);
        if late_sync_ms.is_some() && late_sync_ms != appending.late_sync_ms {
            appending.late_sync_ms = late_sync_ms;
            self.persistence.counters.late_syncs += 1;
            self.host.notice("Asynchronous AOF fsync is taking too long (disk is busy?).");
        }
        appending.note_durability(self.host.history().offset, has_begun_sync);
        match outcome {
            Ok(()) if appending.state == State::On && appending.failure.take().is_some() => {
                self.host.warning("AOF write error looks solved, Redis can write again.");
            }
            Ok(()) => {}
            Err(error) => self.handle_flush_error(&error),
        }
    }

    #[cold]
    pub(crate) fn handle_flush_error(&mut self, error: &FlushError) {
        let cause = system_message(error);
        let is_first = self.persistence.appending.failure.replace(cause.clone()).is_none();
        if is_first {
            self.host.warning(format_args!("Error writing to the AOF file: {cause}"));
        }
        if self.persistence.settings.appendfsync == Fsync::Always {
            // The commands have run and cannot be taken back, and their replies promise too much.
            return self.persistence.events.push_back(Event::AofFailedUnderAlways);
        }
        if matches!(error, FlushError::Sync(_)) {
            self.host.warning("The system may have dropped part of the AOF. Writes are refused until it is rewritten.");
            self.note_aof_is_superseded();
            self.replace_aof();
        }
    }

    /// Makes all that was fed durable, and returns whether that worked.
    pub fn sync_aof(&mut self) -> bool {
        self.wait_for_folder() && self.end_aof_file(Appender::finish)
    }

    /// Notes the position in the newest file, and has `end` write that. Returns whether it worked.
    pub(crate) fn end_aof_file(
        &mut self,
        end: fn(&mut Appender) -> Result<(), FlushError>,
    ) -> bool {
        self.bookmark_aof(true);
        let outcome = self.persistence.appending.appender.as_mut().map_or(Ok(()), end);
        self.persistence.appending.note_durability(self.host.history().offset, false);
        outcome.inspect_err(|error| self.handle_flush_error(error)).is_ok()
    }

    /// The first step of a shutdown. It fails if the shutdown would give up an AOF that has just
    /// been turned on.
    pub fn check_aof_for_shutdown(&mut self) -> Result<(), ShutdownObstacle> {
        self.wait_for_folder();
        self.replace_aof_if_changed();
        if self.persistence.is_rewriting() && self.persistence.appending.is_newly_enabled {
            return Err(ShutdownObstacle::WritingInitialAof);
        }
        Ok(())
    }

    /// The second step: cancels a rewrite, and syncs the AOF. If its files do not hold the data,
    /// new ones are written first, unless the shutdown `is_forced`.
    pub fn finish_aof_for_shutdown(&mut self, is_forced: bool) -> Result<(), ShutdownObstacle> {
        self.wait_for_folder();
        let is_starting = self.persistence.appending.state == State::Starting;
        if self.persistence.is_rewriting() {
            self.host.warning("An AOF rewrite is running. Cancelling it.");
            self.cancel_rewrite();
        }
        if is_starting && !is_forced && !self.persistence.is_loading() {
            // The next start will load the AOF, whose files are stale or missing.
            if let Err(error) = self.write_base_now().and_then(|()| self.resume_aof()) {
                self.host.warning(format_args!("{error:#}"));
                return Err(ShutdownObstacle::InitialAofFailed);
            }
        }
        if self.persistence.appending.appender.is_some() {
            self.host.notice("Calling fsync() on the AOF file.");
            if !self.sync_aof() {
                return Err(ShutdownObstacle::SyncFailed);
            }
        }
        Ok(())
    }
}
