//! Rewriting the AOF: when it happens, and what becomes of the writes meanwhile.

use std::io;

use anyhow::Context as _;
use aof::{Appender, BaseFormat, Fsync, Rewrite};

use crate::appending::{State, system_message};
use crate::contents::{Contents, Format};
use crate::job::{Job, LastSnapshot, Purpose};
use crate::snapshot::FileSink;
use crate::{Host, Persistence, Persister, Settings};

/// Each try leaves another increment behind, so after this many failures the tries slow down.
const FAILURES_BEFORE_WAITING: u64 = 3;
const WAIT_MINUTES_MAX: i64 = 60;
/// The wait instead of that, while writes are refused for lack of an AOF.
const URGENT_WAIT_MS: i64 = 1000;

#[derive(Debug, Default)]
pub(crate) struct Rewriting {
    pub(crate) last: LastSnapshot,
    pub(crate) is_scheduled: bool,
    /// The AOF's size after the last rewrite or load, against which growth is measured.
    pub(crate) base_len: u64,
    pub(crate) failures_in_a_row: u64,
    /// The files that the running rewrite replaces may hold data that the server never loaded.
    pub(crate) keeps_old_files: bool,
    /// The uptime before which no rewrite starts unasked.
    waits_until_ms: Option<i64>,
}

impl Persistence {
    /// Has a rewrite start as soon as no other snapshot is being taken.
    #[doc(alias = "aof_rewrite_scheduled")]
    pub fn schedule_rewrite(&mut self) {
        let rewriting = &mut self.rewriting;
        (rewriting.is_scheduled, rewriting.failures_in_a_row) = (true, 0);
    }

    fn waits_after_failures(&mut self, host: &impl Host) -> bool {
        let (rewriting, now_ms) = (&mut self.rewriting, host.uptime_ms());
        let Some(excess) = rewriting.failures_in_a_row.checked_sub(FAILURES_BEFORE_WAITING) else {
            return false;
        };
        let until_ms = rewriting.waits_until_ms.get_or_insert_with(|| {
            if self.appending.is_being_replaced() {
                return now_ms + URGENT_WAIT_MS;
            }
            let minutes = WAIT_MINUTES_MAX.min(1 << excess.min(6));
            host.warning(format_args!(
                "Background AOF rewrite has repeatedly failed and triggered the limit, will retry in {minutes} minutes"
            ));
            now_ms + minutes * 60_000
        });
        now_ms < *until_ms
    }
}

impl<H: Host> Persister<'_, H> {
    pub(crate) fn delete_replaced_aof_files(&mut self) {
        if self.persistence.settings.aof_disable_auto_gc {
            return;
        }
        self.wait_for_folder();
        let Some(folder) = &mut self.persistence.appending.folder else { return };
        let deleted = folder.delete_history();
        self.report_deleted_history(deleted);
    }

    pub(crate) fn report_deleted_history(&self, deleted: io::Result<Vec<String>>) {
        match deleted {
            Ok(names) => {
                for name in names {
                    self.host
                        .notice(format_args!("Removing the history file {name} in the background"));
                }
            }
            Err(error) => {
                self.host.warning(format_args!("Can't remove the AOF history files: {error}"))
            }
        }
    }

    #[doc(alias("aof_rewrite_perc", "aof_rewrite_base_size"))]
    pub(crate) fn rewrite_if_due(&mut self) {
        let (appending, rewriting) = (&self.persistence.appending, &self.persistence.rewriting);
        let growth =
            (appending.len().saturating_mul(100) / rewriting.base_len.max(1)).saturating_sub(100);
        let has_grown = appending.state == State::On
            && appending.len() > self.persistence.settings.auto_aof_rewrite_min_size
            && (1..=growth).contains(&self.persistence.settings.auto_aof_rewrite_percentage);
        if (rewriting.is_scheduled || has_grown)
            && !self.persistence.waits_after_failures(&self.host)
        {
            if has_grown {
                self.host.notice(format_args!(
                    "Starting automatic rewriting of AOF on {growth}% growth"
                ));
            }
            self.rewrite_in_background();
        }
    }

    /// Starts to replace the AOF by a snapshot, and returns whether it has. If not, the log says why.
    #[doc(alias("rewriteAppendOnlyFileBackground", "aof_child_pid"))]
    pub fn rewrite_in_background(&mut self) -> bool {
        if let Err(error) = self.ensure_no_snapshot() {
            self.host
                .warning(format_args!("Can't rewrite append only file in background: {error}"));
            return false;
        }
        let Err(error) = self.start_rewrite() else { return true };
        self.host.warning(format_args!("Can't rewrite append only file in background: {error:#}"));
        self.note_failed_rewrite(&error);
        false
    }

    pub(crate) fn start_rewrite(&mut self) -> anyhow::Result<()> {
        self.wait_for_folder();
        self.replace_aof_if_changed();
        let rewriting = &mut self.persistence.rewriting;
        (rewriting.is_scheduled, rewriting.waits_until_ms) = (false, None);
        // Under `always`, the next write would wait for the same syncs.
        let syncs_here = self.persistence.settings.appendfsync == Fsync::Always
            || self.persistence.appending.folder.as_ref().is_some_and(aof::Log::is_manifest_behind);
        let is_complete =
            self.end_aof_file(if syncs_here { Appender::finish } else { Appender::close });
        anyhow::ensure!(is_complete, "the current file cannot be completed");
        let (format, state) =
            (base_format(&self.persistence.settings), self.persistence.appending.state);
        self.prepare_folder_for_rewrite()?;
        let appending = &mut self.persistence.appending;
        let folder = appending.folder.as_mut().expect("it was just opened");
        let (rewrite, appender) = match (state, &mut appending.appender) {
            (State::Off, _) => (folder.begin_rewrite(format)?, None),
            (State::On, Some(appender)) if syncs_here => {
                (folder.begin_rewrite_while_appending(format, appender)?, appending.appender.take())
            }
            (State::On, Some(appender)) => {
                let (rewrite, listing) = folder.begin_rewrite_without_syncing(format, appender)?;
                appending.listing = Some(folder.start_errand(|folder| folder.list(listing)));
                (rewrite, appending.appender.take())
            }
            _ => folder
                .begin_first_rewrite(format)
                .map(|(rewrite, appender)| (rewrite, Some(appender)))?,
        };
        self.set_appender(appender);
        if self.persistence.appending.listing.is_some() {
            self.persistence.appending.expect_durability(self.host.history().offset);
        }
        let snapshot = self
            .start_snapshot(Self::base_contents, base_sink(&self.persistence.settings, &rewrite))
            .context("the snapshot cannot start")?;
        self.persistence.counters.rewrites += 1;
        self.host.notice(format_args!(
            "Background append only file rewriting started by {}",
            snapshot.writer()
        ));
        self.persistence.job = Some(Job { snapshot, purpose: Purpose::Rewrite(Some(rewrite)) });
        Ok(())
    }

    /// Opens the folder as it is now, and decides whether the files in it may be deleted.
    fn prepare_folder_for_rewrite(&mut self) -> anyhow::Result<()> {
        self.persistence.rewriting.keeps_old_files = false;
        if self.persistence.appending.state == State::On {
            return Ok(());
        }
        if self.persistence.appending.state == State::Starting {
            self.reopen_aof_folder()?;
        }
        let superseded = self.persistence.superseded_aof;
        let folder = self.persistence.aof_folder()?;
        let is_superseded = folder.fingerprint().is_ok_and(|found| Some(found) == superseded);
        self.persistence.rewriting.keeps_old_files = !folder.is_new() && !is_superseded;
        Ok(())
    }

    /// Takes the running rewrite as far as it goes without waiting.
    pub(crate) fn advance_rewrite(&mut self) {
        self.collect_listing(false);
        let appending = &self.persistence.appending;
        if appending.installing.as_ref().is_some_and(|it| it.errand.is_done()) {
            return self.end_installing();
        }
        if appending.listing.is_none()
            && let Some(Job { snapshot, purpose: Purpose::Rewrite(rewrite @ Some(_)) }) =
                &mut self.persistence.job
            && let Some(outcome) = snapshot.poll()
            && let Some(rewrite) = rewrite.take()
        {
            let written = outcome
                .map_err(|failure| anyhow::anyhow!("Background AOF rewrite terminated {failure}"));
            if let Err(error) = written.and_then(|()| self.start_installing(rewrite)) {
                self.end_rewrite(Err(error));
            }
        }
    }

    /// The new base is in place, or will never be.
    pub(crate) fn end_rewrite(&mut self, outcome: anyhow::Result<()>) {
        if let Some(job) = self.take_job() {
            let progress = job.snapshot.progress(self.keyspace);
            self.persistence.rewriting.last = LastSnapshot::of(progress, outcome.is_err());
        }
        if let Err(error) = outcome {
            self.host.warning(format_args!("{error:#}"));
            return self.note_failed_rewrite(&error);
        }
        self.persistence.close_aof_folder_if_unused();
        self.host.notice("Background AOF rewrite finished successfully");
    }

    fn note_failed_rewrite(&mut self, error: &anyhow::Error) {
        // A replica would exit at its next write, and it has promised no client anything.
        if self.persistence.appending.is_being_replaced() && !self.host.is_replica() {
            self.persistence.appending.failure = Some(system_message(error.root_cause()));
        }
        self.persistence.rewriting.last.has_failed = true;
        self.persistence.rewriting.failures_in_a_row += 1;
        self.clean_up_after_rewrite();
    }

    /// One whose base is being put in place is past cancelling, and is waited for.
    pub(crate) fn cancel_rewrite(&mut self) {
        self.end_installing();
        if self.persistence.is_rewriting()
            && let Some(job) = self.take_job()
        {
            match job.snapshot.child_id() {
                Some(id) => {
                    self.host.notice(format_args!("Killing running AOF rewrite child: {id}"))
                }
                None => self.host.notice("Cancelling the running AOF rewrite"),
            }
            drop(job);
            self.clean_up_after_rewrite();
        }
    }

    fn clean_up_after_rewrite(&mut self) {
        if self.persistence.appending.state == State::Starting {
            self.host.notice("Removing the temp incr aof file of the unfinished rewrite");
            self.set_appender(None);
            self.persistence.rewriting.is_scheduled = true;
        }
        self.persistence.close_aof_folder_if_unused();
    }

    /// Replaces the AOF by the data, while all clients wait.
    pub(crate) fn write_base_now(&mut self) -> anyhow::Result<()> {
        self.prepare_folder_for_rewrite()?;
        let format = base_format(&self.persistence.settings);
        let rewrite = self.persistence.aof_folder()?.begin_rewrite(format)?;
        let contents = self.base_contents();
        contents.write(
            contents.entries_of(self.keyspace),
            base_sink(&self.persistence.settings, &rewrite),
            &mut |_| Ok(()),
        )?;
        self.install_now(rewrite)
    }

    fn base_contents(&self) -> Contents {
        let (checksums, timestamp) = (
            self.persistence.settings.aof_checksum,
            self.persistence.settings.aof_timestamp_enabled,
        );
        let mut contents = self.contents(match base_format(&self.persistence.settings) {
            BaseFormat::Rdb => Format::of_dump(&self.persistence.settings),
            _ => Format::Commands { checksums, timestamp },
        });
        contents.aux.push(("aof-base", "1".into()));
        contents
    }
}

fn base_format(settings: &Settings) -> BaseFormat {
    if settings.aof_use_rdb_preamble { BaseFormat::Rdb } else { BaseFormat::Commands }
}

fn base_sink(settings: &Settings, rewrite: &Rewrite) -> FileSink {
    FileSink::new(rewrite.base().file(), settings.aof_rewrite_incremental_fsync)
}
