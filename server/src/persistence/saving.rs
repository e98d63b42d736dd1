//! Writing the dump: at once, in the background, and at save points.

use std::io;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use aof::disk::Replacement;

use super::logging::State;
use super::snapshot::{Failure, FileSink, Snapshot};
use super::{Contents, Format, Job, LastSnapshot, Persistence, Purpose};
use crate::server::Server;
use config::Config;

/// How long a save that has failed is not tried again unasked.
const RETRY_DELAY_MS: i64 = 5000;

#[derive(Debug, Default)]
pub(super) struct Saving {
    pub(super) last: LastSnapshot,
    /// The keyspace's count of changes that the dump holds.
    saved_dirty: u64,
    saved_at_unix_seconds: i64,
    /// Uptimes, so that save points do not depend on the wall clock.
    saved_at_ms: i64,
    tried_at_ms: i64,
    is_scheduled: bool,
}

impl Saving {
    #[inline]
    pub(super) fn blocks_writes(&self, config: &Config) -> bool {
        self.last.has_failed && config.stop_writes_on_bgsave_error && !config.save.is_empty()
    }
}

/// A background save.
pub(super) struct Save {
    /// Until it is whole.
    file: Option<Replacement>,
    /// Renaming frees the old dump's blocks and syncs the folder, which can take a long while.
    committing: Option<JoinHandle<io::Result<()>>>,
    path: PathBuf,
    dirty: u64,
}

impl Save {
    pub(super) fn new(file: Replacement, path: PathBuf, dirty: u64) -> Self {
        Self { file: Some(file), committing: None, path, dirty }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn is_committing(&self) -> bool {
        self.committing.is_some()
    }

    /// The outcome, once the dump is in place or cannot be.
    pub(super) fn poll(&mut self, snapshot: &mut Snapshot) -> Option<Result<(), Failure>> {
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
#[derive(Debug)]
pub(crate) struct SaveFailed;

impl Persistence {
    pub(crate) fn last_save_unix_seconds(&self) -> i64 {
        self.saving.saved_at_unix_seconds
    }

    /// Has a background save start as soon as no other snapshot is being taken.
    pub(crate) fn schedule_save(&mut self) {
        self.saving.is_scheduled = true;
    }
}

impl Server {
    pub(super) fn changes_since_last_save(&self) -> u64 {
        self.keyspace.dirty() - self.persistence.saving.saved_dirty
    }

    /// What a load has done to the keyspace is no reason to save it.
    pub(crate) fn forget_changes(&mut self) {
        self.persistence.saving.saved_dirty = self.keyspace.dirty();
    }

    pub(super) fn mark_saved(&mut self, dirty: u64) {
        self.clock.tick();
        let saving = &mut self.persistence.saving;
        (saving.saved_dirty, saving.last.has_failed) = (dirty, false);
        saving.saved_at_unix_seconds = self.clock.unix_seconds();
        saving.saved_at_ms = self.clock.uptime_ms();
    }

    /// Saves now, while all clients wait. A background save would be older, and is cancelled.
    pub(crate) fn save(&mut self) -> Result<(), SaveFailed> {
        // Inside a transaction the data can be ahead of the stream.
        self.save_now(!self.nesting.is_command_nested())
    }

    fn save_now(&mut self, with_position: bool) -> Result<(), SaveFailed> {
        self.cancel_save();
        // An AOF that nothing is appended to would be older than this dump, yet pass for newer.
        if self.persistence.is_rewriting() && self.persistence.logging.state == State::Off {
            self.cancel_rewrite();
            self.persistence.schedule_rewrite();
        }
        self.persistence.counters.saves += 1;
        self.write_dump(with_position)
            .map_err(|error| self.report_failed_save("Error saving the DB to", &error))?;
        self.log.notice("DB saved on disk");
        self.mark_saved(self.keyspace.dirty());
        Ok(())
    }

    fn write_dump(&self, with_position: bool) -> io::Result<()> {
        let (file, sink) = self.create_dump_file()?;
        let contents = self.dump_contents(with_position);
        contents.write(contents.entries_of(&self.keyspace), sink, &mut |_| match self
            .shutdown
            .is_insisted_on()
        {
            true => Err(io::Error::other("a second SIGINT asked not to wait")),
            false => Ok(()),
        })?;
        file.commit(&self.config.path(&self.config.dbfilename))
    }

    pub(crate) fn save_in_background(&mut self) -> Result<(), SaveFailed> {
        self.persistence.counters.saves += 1;
        self.persistence.saving.tried_at_ms = self.clock.uptime_ms();
        self.persistence.saving.is_scheduled = false;
        self.start_save().map_err(|error| {
            self.persistence.saving.last.has_failed = true;
            self.report_failed_save("Can't save in background to", &error)
        })
    }

    fn start_save(&mut self) -> io::Result<()> {
        let (mut file, sink) = self.create_dump_file()?;
        let snapshot = self.start_snapshot(|server| server.dump_contents(true), sink)?;
        self.log.notice(format_args!("Background saving started by {}", snapshot.writer()));
        // Operators find a save's file by its process. If this fails, the old name serves as well.
        if let Some(id) = snapshot.child_id() {
            let _ = file.rename(self.config.path(format!("temp-{id}.rdb")));
        }
        let (path, dirty) = (self.config.path(&self.config.dbfilename), self.keyspace.dirty());
        self.persistence.job =
            Some(Job { snapshot, purpose: Purpose::Save(Save::new(file, path, dirty)) });
        Ok(())
    }

    /// Returns whether the dump is in place.
    pub(super) fn end_save(&mut self, save: Save, outcome: Result<(), Failure>) -> bool {
        match &outcome {
            Ok(()) => {
                self.log.notice("DB saved on disk");
                self.log.notice("Background saving terminated with success");
                self.mark_saved(save.dirty);
            }
            Err(failure) => {
                self.log.warning(format_args!("Background saving terminated {failure}"))
            }
        }
        self.end_snapshot_for_replicas(outcome.is_ok());
        outcome.is_ok()
    }

    pub(super) fn save_if_due(&mut self) {
        let (saving, now_ms) = (&self.persistence.saving, self.clock.uptime_ms());
        if saving.last.has_failed && now_ms - saving.tried_at_ms <= RETRY_DELAY_MS {
            return;
        }
        let (changes, seconds) =
            (self.changes_since_last_save(), (now_ms - saving.saved_at_ms) as u64 / 1000);
        let mut points = self.config.save.iter();
        if let Some(point) =
            points.find(|point| changes >= point.changes && seconds >= point.seconds)
        {
            self.log.notice(format_args!(
                "{} changes in {} seconds. Saving...",
                point.changes, point.seconds
            ));
        } else if !saving.is_scheduled && !saving.blocks_writes(&self.config) {
            // While writes are refused no save point can be reached, so a retry needs none.
            return;
        }
        let _ = self.save_in_background();
    }

    /// After `FLUSHALL`, neither a running save nor the old dump may bring the data back.
    pub(crate) fn save_after_flush(&mut self) {
        self.cancel_save();
        self.cancel_transfer();
        if !self.config.save.is_empty() && !self.is_loading {
            // The flush is not in the stream yet, so no offset describes this dump.
            let _ = self.save_now(false);
        }
    }

    pub(crate) fn cancel_save(&mut self) {
        if self.persistence.is_saving() && !self.persistence.is_transferring() {
            self.log.notice("Background saving cancelled");
            self.take_job();
            self.end_snapshot_for_replicas(false);
        }
    }

    pub(super) fn dump_contents(&self, with_position: bool) -> Contents {
        let mut contents = self.contents(Format::of_dump(&self.config));
        contents.aux.extend(self.position_fields(with_position));
        contents.aux.push(("aof-base", "0".into()));
        contents.aux.push(self.included_aof_field());
        contents
    }

    fn create_dump_file(&self) -> io::Result<(Replacement, FileSink)> {
        self.keep_doubtful_dump()?;
        self.record_save_without_aof()?;
        let mut path = self.config.path(format!("temp-{}.rdb", std::process::id()));
        // Servers in one process, or in containers, can have the same id and the same folder.
        if self.config.is_embedded() || path.exists() {
            path.set_extension(format!("{}.rdb", &self.run_id[..8]));
        }
        let dump_path = self.config.path(&self.config.dbfilename);
        let file = Replacement::create_for(&self.persistence.disk, path, &dump_path)?;
        let sink = FileSink::new(file.file(), self.config.rdb_save_incremental_fsync);
        Ok((file, sink))
    }

    fn report_failed_save(&self, what: &str, error: &io::Error) -> SaveFailed {
        let path = self.config.path(&self.config.dbfilename);
        self.log.warning(format_args!("{what} {}: {error}", path.display()));
        SaveFailed
    }
}
