//! Writing the dump: at once, in the background, and at save points.

use std::io;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use aof::disk::Replacement;
use db::Keyspace;

use crate::appending::State;
use crate::contents::{Contents, Format};
use crate::job::{Job, LastSnapshot, Purpose};
use crate::snapshot::{Failure, FileSink, Snapshot};
use crate::{Event, Host, Persistence, Persister, Settings};

/// How long a save that has failed is not tried again unasked.
const RETRY_DELAY_MS: i64 = 5000;

#[derive(Debug, Default)]
pub(crate) struct Saving {
    pub(crate) last: LastSnapshot,
    pub(crate) failures_in_a_row: u64,
    /// The keyspace's count of changes that the dump holds.
    saved_dirty: u64,
    saved_at_unix_seconds: i64,
    /// Uptimes, so that save points do not depend on the wall clock.
    saved_at_ms: i64,
    tried_at_ms: i64,
    is_scheduled: bool,
}

impl Saving {
    /// How many changes the dump lacks.
    pub(crate) fn changes_in(&self, keyspace: &Keyspace) -> u64 {
        keyspace.dirty() - self.saved_dirty
    }

    #[inline]
    pub(crate) fn blocks_writes(&self, settings: &Settings) -> bool {
        self.last.has_failed && settings.stop_writes_on_bgsave_error && !settings.save.is_empty()
    }
}

/// A background save.
pub(crate) struct Save {
    /// Until it is whole.
    file: Option<Replacement>,
    /// Renaming frees the old dump's blocks and syncs the folder, which can take a long while.
    committing: Option<JoinHandle<io::Result<()>>>,
    path: PathBuf,
    dirty: u64,
}

impl Save {
    pub(crate) fn new(file: Replacement, path: PathBuf, dirty: u64) -> Self {
        Self { file: Some(file), committing: None, path, dirty }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn is_committing(&self) -> bool {
        self.committing.is_some()
    }

    /// The outcome, once the dump is in place or cannot be.
    pub(crate) fn poll(&mut self, snapshot: &mut Snapshot) -> Option<Result<(), Failure>> {
        if self.file.is_some()
            && let Err(failure) = snapshot.poll()?
        {
            return Some(Err(failure));
        }
        if let Some(file) = self.file.take() {
            let path = self.path.clone();
            match thread::Builder::new().name("commit".into()).spawn(move || file.commit(&path)) {
                Ok(thread) => self.committing = Some(thread),
                Err(error) => return Some(Err(Failure::Write(error))),
            }
        }
        Some(Failure::of_thread(self.committing.take_if(|thread| thread.is_finished())?))
    }
}

/// A later save must not be overtaken by this one's rename.
impl Drop for Save {
    fn drop(&mut self) {
        self.committing.take().map(JoinHandle::join);
    }
}

/// The dump was not written. The log says why.
#[derive(Debug, thiserror::Error)]
#[error("the dump was not saved")]
#[non_exhaustive]
pub struct SaveFailed;

impl Persistence {
    /// When the last good save ended, or else when the data was loaded.
    #[doc(alias = "lastsave")]
    pub fn last_save_unix_seconds(&self) -> i64 {
        self.saving.saved_at_unix_seconds
    }

    /// Has a background save start as soon as no other snapshot is being taken.
    pub fn schedule_save(&mut self) {
        self.saving.is_scheduled = true;
    }

    /// Undoes that, and returns whether a save was scheduled.
    pub fn unschedule_save(&mut self) -> bool {
        std::mem::take(&mut self.saving.is_scheduled)
    }
}

impl<H: Host> Persister<'_, H> {
    pub(crate) fn changes_since_last_save(&self) -> u64 {
        self.persistence.saving.changes_in(self.keyspace)
    }

    /// Counts the data as saved. What a load has done to the keyspace is no reason to save it.
    pub fn forget_changes(&mut self) {
        self.persistence.saving.saved_dirty = self.keyspace.dirty();
    }

    pub(crate) fn mark_saved(&mut self, dirty: u64) {
        self.host.tick();
        let saving = &mut self.persistence.saving;
        (saving.saved_dirty, saving.last.has_failed) = (dirty, false);
        saving.failures_in_a_row = 0;
        saving.saved_at_unix_seconds = self.host.unix_seconds();
        saving.saved_at_ms = self.host.uptime_ms();
    }

    /// Saves now, while all clients wait. A background save would be older, and is cancelled.
    #[doc(alias("rdbSave", "saveCommand"))]
    pub fn save(&mut self) -> Result<(), SaveFailed> {
        // Inside a transaction the data can be ahead of the stream.
        self.save_now(!self.is_command_nested())
    }

    fn save_now(&mut self, with_position: bool) -> Result<(), SaveFailed> {
        self.cancel_save();
        // The dump records which AOF it includes.
        self.wait_for_folder();
        // An AOF that nothing is appended to would be older than this dump, yet pass for newer.
        if self.persistence.is_rewriting() && self.persistence.appending.state == State::Off {
            self.cancel_rewrite();
            self.persistence.schedule_rewrite();
        }
        self.persistence.counters.saves += 1;
        self.write_dump(with_position)
            .map_err(|error| self.report_failed_save("Error saving the DB to", &error))?;
        self.host.notice("DB saved on disk");
        self.mark_saved(self.keyspace.dirty());
        Ok(())
    }

    fn write_dump(&self, with_position: bool) -> io::Result<()> {
        let (file, sink) = self.create_dump_file()?;
        let contents = self.dump_contents(with_position);
        let mut go_on = |_| match self.host.reason_to_stop_saving() {
            Some(reason) => Err(io::Error::other(reason)),
            None => Ok(()),
        };
        contents.write(contents.entries_of(self.keyspace), sink, &mut go_on)?;
        file.commit(&self.persistence.settings.dump_path())
    }

    /// Starts to save the data as it is now. It fails while another snapshot is being taken.
    #[doc(alias("rdbSaveBackground", "rdb_child_pid", "child_pid"))]
    pub fn save_in_background(&mut self) -> Result<(), SaveFailed> {
        if let Err(error) = self.ensure_no_snapshot() {
            return Err(self.report_failed_save("Can't save in background to", &error));
        }
        self.persistence.counters.saves += 1;
        self.persistence.saving.tried_at_ms = self.host.uptime_ms();
        self.persistence.saving.is_scheduled = false;
        self.start_save().map_err(|error| {
            self.persistence.saving.last.has_failed = true;
            self.persistence.saving.failures_in_a_row += 1;
            self.report_failed_save("Can't save in background to", &error)
        })
    }

    fn start_save(&mut self) -> io::Result<()> {
        let (mut file, sink) = self.create_dump_file()?;
        let snapshot = self.start_snapshot(|it| it.dump_contents(true), sink)?;
        self.host.notice(format_args!("Background saving started by {}", snapshot.writer()));
        // Operators find a save's file by its process. If this fails, the old name serves as well.
        if let Some(id) = snapshot.child_id() {
            let _ = file.rename(self.persistence.settings.path(format!("temp-{id}.rdb")));
        }
        let (path, dirty) = (self.persistence.settings.dump_path(), self.keyspace.dirty());
        self.persistence.job =
            Some(Job { snapshot, purpose: Purpose::Save(Save::new(file, path, dirty)) });
        Ok(())
    }

    /// Returns whether the dump is in place.
    pub(crate) fn end_save(&mut self, save: Save, outcome: Result<(), Failure>) -> bool {
        match &outcome {
            Ok(()) => {
                self.host.notice("DB saved on disk");
                self.host.notice("Background saving terminated with success");
                self.mark_saved(save.dirty);
            }
            Err(failure) => {
                self.host.warning(format_args!("Background saving terminated {failure}"))
            }
        }
        self.persistence.events.push_back(Event::DumpEnded { is_whole: outcome.is_ok() });
        outcome.is_ok()
    }

    pub(crate) fn save_if_due(&mut self) {
        let (saving, now_ms) = (&self.persistence.saving, self.host.uptime_ms());
        if saving.last.has_failed && now_ms - saving.tried_at_ms <= RETRY_DELAY_MS {
            return;
        }
        let (changes, seconds) =
            (self.changes_since_last_save(), (now_ms - saving.saved_at_ms) as u64 / 1000);
        let mut points = self.persistence.settings.save.iter();
        if let Some(point) =
            points.find(|point| changes >= point.changes && seconds >= point.seconds)
        {
            self.host.notice(format_args!(
                "{} changes in {} seconds. Saving...",
                point.changes, point.seconds
            ));
        } else if !saving.is_scheduled && !saving.blocks_writes(&self.persistence.settings) {
            // While writes are refused no save point can be reached, so a retry needs none.
            return;
        }
        let _ = self.save_in_background();
    }

    /// After `FLUSHALL`, neither a running save nor the old dump may bring the data back.
    pub fn save_after_flush(&mut self) {
        self.cancel_save();
        self.cancel_transfer();
        if !self.persistence.settings.save.is_empty() && !self.persistence.is_loading() {
            // The flush is not in the stream yet, so no offset describes this dump.
            let _ = self.save_now(false);
        }
    }

    /// Cancels a background save, and returns whether one was running. The old dump stays.
    pub fn cancel_save(&mut self) -> bool {
        let is_running = self.persistence.is_saving() && !self.persistence.is_transferring();
        if is_running {
            self.host.notice("Background saving cancelled");
            self.take_job();
            self.persistence.events.push_back(Event::DumpEnded { is_whole: false });
        }
        is_running
    }

    pub(crate) fn dump_contents(&self, with_position: bool) -> Contents {
        let mut contents = self.contents(Format::of_dump(&self.persistence.settings));
        contents.aux.extend(self.position_fields(with_position));
        contents.aux.push(("aof-base", "0".into()));
        contents.aux.push(self.included_aof_field());
        contents
    }

    fn create_dump_file(&self) -> io::Result<(Replacement, FileSink)> {
        self.keep_doubtful_dump()?;
        self.record_save_without_aof()?;
        let mut path = self.persistence.settings.path(format!("temp-{}.rdb", std::process::id()));
        // Servers in one process, or in containers, can have the same id and the same folder.
        if self.persistence.settings.shares_process || path.exists() {
            path.set_extension(format!("{}.rdb", self.persistence.settings.instance_name));
        }
        let dump_path = self.persistence.settings.dump_path();
        let file = Replacement::create_for(&self.persistence.disk, path, &dump_path)?;
        let sink = FileSink::new(file.file(), self.persistence.settings.rdb_save_incremental_fsync);
        Ok((file, sink))
    }

    fn report_failed_save(&self, what: &str, error: &io::Error) -> SaveFailed {
        let path = self.persistence.settings.dump_path();
        self.host.warning(format_args!("{what} {}: {error}", path.display()));
        SaveFailed
    }
}
