//! Rewriting the log: when it happens, and what becomes of the writes meanwhile.

use anyhow::Context as _;
use aof::{BaseFormat, Rewrite};

use super::logging::State;
use super::snapshot::{Failure, FileSink};
use super::{Contents, Format, Job, LastSnapshot, Persistence, Purpose};
use crate::clock::Clock;
use crate::log::Log;
use crate::server::Server;
use config::{Config, system_message};

/// Each try leaves another increment behind, so after this many failures the tries slow down.
const FAILURES_BEFORE_WAITING: u64 = 3;
const WAIT_MINUTES_MAX: i64 = 60;
/// The wait instead of that, while writes are refused for lack of an AOF.
const URGENT_WAIT_MS: i64 = 1000;

#[derive(Debug, Default)]
pub(super) struct Rewriting {
    pub(super) last: LastSnapshot,
    pub(super) is_scheduled: bool,
    /// The log's size after the last rewrite or load, against which growth is measured.
    pub(super) base_len: u64,
    pub(super) failures_in_a_row: u64,
    /// The files that the running rewrite replaces may hold data that the server never loaded.
    keeps_old_files: bool,
    /// The uptime before which no rewrite starts unasked.
    waits_until_ms: Option<i64>,
}

impl Persistence {
    /// Has a rewrite start as soon as no other snapshot is being taken.
    pub(crate) fn schedule_rewrite(&mut self) {
        let rewriting = &mut self.rewriting;
        (rewriting.is_scheduled, rewriting.failures_in_a_row) = (true, 0);
    }

    fn waits_after_failures(&mut self, clock: &Clock, log: &Log) -> bool {
        let (rewriting, now_ms) = (&mut self.rewriting, clock.uptime_ms());
        let Some(excess) = rewriting.failures_in_a_row.checked_sub(FAILURES_BEFORE_WAITING) else {
            return false;
        };
        let until_ms = rewriting.waits_until_ms.get_or_insert_with(|| {
            if self.logging.is_being_replaced() {
                return now_ms + URGENT_WAIT_MS;
            }
            let minutes = WAIT_MINUTES_MAX.min(1 << excess.min(6));
            log.warning(format_args!(
                "Background AOF rewrite has repeatedly failed and triggered the limit, will retry in {minutes} minutes"
            ));
            now_ms + minutes * 60_000
        });
        now_ms < *until_ms
    }

    pub(super) fn delete_replaced_log_files(&mut self, config: &Config, log: &Log) {
        let folder = self.logging.folder.as_mut().filter(|_| !config.aof_disable_auto_gc);
        match folder.map_or(Ok(Vec::new()), aof::Log::delete_history) {
            Ok(names) => names.iter().for_each(|name| {
                log.notice(format_args!("Removing the history file {name} in the background"))
            }),
            Err(error) => log.warning(format_args!("Can't remove the AOF history files: {error}")),
        }
    }
}

impl Server {
    pub(super) fn rewrite_if_due(&mut self) {
        let (logging, rewriting) = (&self.persistence.logging, &self.persistence.rewriting);
        let growth =
            (logging.len().saturating_mul(100) / rewriting.base_len.max(1)).saturating_sub(100);
        let has_grown = logging.state == State::On
            && logging.len() > self.config.auto_aof_rewrite_min_size
            && (1..=growth).contains(&self.config.auto_aof_rewrite_percentage);
        if (rewriting.is_scheduled || has_grown)
            && !self.persistence.waits_after_failures(&self.clock, &self.log)
        {
            if has_grown {
                self.log.notice(format_args!(
                    "Starting automatic rewriting of AOF on {growth}% growth"
                ));
            }
            self.rewrite_in_background();
        }
    }

    /// Returns whether the rewrite has started. If not, the log says why.
    pub(crate) fn rewrite_in_background(&mut self) -> bool {
        let Err(error) = self.start_rewrite() else { return true };
        self.log.warning(format_args!("Can't rewrite append only file in background: {error:#}"));
        self.note_failed_rewrite(&error);
        false
    }

    pub(super) fn start_rewrite(&mut self) -> anyhow::Result<()> {
        self.replace_aof_if_changed();
        let rewriting = &mut self.persistence.rewriting;
        (rewriting.is_scheduled, rewriting.waits_until_ms) = (false, None);
        anyhow::ensure!(self.sync_log(), "the current file cannot be completed");
        let (format, state) = (base_format(&self.config), self.persistence.logging.state);
        self.prepare_folder_for_rewrite()?;
        let logging = &mut self.persistence.logging;
        let folder = logging.folder.as_mut().expect("it was just opened");
        let (rewrite, appender) = match (state, &mut logging.appender) {
            (State::Off, _) => (folder.begin_rewrite(format)?, None),
            (State::On, Some(appender)) => {
                (folder.begin_rewrite_while_appending(format, appender)?, logging.appender.take())
            }
            _ => folder
                .begin_first_rewrite(format)
                .map(|(rewrite, appender)| (rewrite, Some(appender)))?,
        };
        self.set_appender(appender);
        let snapshot = self
            .start_snapshot(Self::base_contents, base_sink(&self.config, &rewrite))
            .context("the snapshot cannot start")?;
        self.persistence.counters.rewrites += 1;
        self.log.notice(format_args!(
            "Background append only file rewriting started by {}",
            snapshot.writer()
        ));
        self.persistence.job = Some(Job { snapshot, purpose: Purpose::Rewrite(rewrite) });
        Ok(())
    }

    /// Opens the folder as it is now, and decides whether the files in it may be deleted.
    fn prepare_folder_for_rewrite(&mut self) -> anyhow::Result<()> {
        self.persistence.rewriting.keeps_old_files = false;
        if self.persistence.logging.state == State::On {
            return Ok(());
        }
        if self.persistence.logging.state == State::Starting {
            self.reopen_aof_folder()?;
        }
        let superseded = self.persistence.superseded_aof;
        let folder = self.persistence.log_folder(&self.config)?;
        let is_superseded = folder.fingerprint().is_ok_and(|found| Some(found) == superseded);
        self.persistence.rewriting.keeps_old_files = !folder.is_new() && !is_superseded;
        Ok(())
    }

    fn finish_rewrite(&mut self, rewrite: Rewrite) -> anyhow::Result<()> {
        if let Some(path) = self.persistence.logging.changed_file() {
            anyhow::bail!("{} was deleted or changed meanwhile", path.display());
        }
        let keeps_old_files = self.persistence.rewriting.keeps_old_files;
        let folder = self.persistence.log_folder(&self.config)?;
        if keeps_old_files {
            let kept = folder.finish_rewrite_keeping_old(rewrite)?;
            self.log.warning(format_args!(
                "The AOF that was in the folder may hold data that this server does not have. It \
                 is kept in {}, which you can delete if you do not need it.",
                kept.display()
            ));
        } else {
            folder.finish_rewrite(rewrite)?;
        }
        Ok(())
    }

    /// Returns whether the new base is in place.
    pub(super) fn end_rewrite(&mut self, rewrite: Rewrite, outcome: Result<(), Failure>) -> bool {
        let installed = outcome
            .map_err(|failure| anyhow::anyhow!("Background AOF rewrite terminated {failure}"));
        if let Err(error) = installed.and_then(|()| self.install_base(rewrite)) {
            self.log.warning(format_args!("{error:#}"));
            self.note_failed_rewrite(&error);
            return false;
        }
        self.log.notice("Background AOF rewrite finished successfully");
        true
    }

    fn install_base(&mut self, rewrite: Rewrite) -> anyhow::Result<()> {
        self.log.notice("Background AOF rewrite terminated with success");
        if self.persistence.logging.state == State::Starting {
            anyhow::ensure!(self.sync_log(), "Can't complete the temporary AOF incr file");
        }
        self.finish_rewrite(rewrite).context("Can't put the rewritten AOF in place")?;
        match self.persistence.logging.state {
            State::Starting => {
                self.persistence.logging.failure = None;
                self.note_aof_is_kept();
            }
            State::Off => {
                let folder = self.persistence.log_folder(&self.config)?;
                self.persistence.superseded_aof = folder.fingerprint().ok();
                self.record_stop_of_aof();
            }
            State::On => {}
        }
        self.persistence.measure_log();
        let rewriting = &mut self.persistence.rewriting;
        (rewriting.base_len, rewriting.failures_in_a_row) = (self.persistence.logging.len(), 0);
        self.persistence.delete_replaced_log_files(&self.config, &self.log);
        self.persistence.close_log_folder_if_unused();
        Ok(())
    }

    fn note_failed_rewrite(&mut self, error: &anyhow::Error) {
        // A replica would exit at its next write, and it has promised no client anything.
        if self.persistence.logging.is_being_replaced() && self.config.replicaof.is_none() {
            self.persistence.logging.failure = Some(system_message(&error.root_cause()));
        }
        self.persistence.rewriting.last.has_failed = true;
        self.persistence.rewriting.failures_in_a_row += 1;
        self.clean_up_after_rewrite();
    }

    pub(super) fn cancel_rewrite(&mut self) {
        if self.persistence.is_rewriting()
            && let Some(job) = self.take_job()
        {
            match job.snapshot.child_id() {
                Some(id) => {
                    self.log.notice(format_args!("Killing running AOF rewrite child: {id}"))
                }
                None => self.log.notice("Cancelling the running AOF rewrite"),
            }
            drop(job);
            self.clean_up_after_rewrite();
        }
    }

    fn clean_up_after_rewrite(&mut self) {
        if self.persistence.logging.state == State::Starting {
            self.log.notice("Removing the temp incr aof file of the unfinished rewrite");
            self.set_appender(None);
            self.persistence.rewriting.is_scheduled = true;
        }
        self.persistence.close_log_folder_if_unused();
    }

    /// Replaces the log by the data, while all clients wait.
    pub(super) fn write_base_now(&mut self) -> anyhow::Result<()> {
        self.prepare_folder_for_rewrite()?;
        let format = base_format(&self.config);
        let rewrite = self.persistence.log_folder(&self.config)?.begin_rewrite(format)?;
        let contents = self.base_contents();
        contents.write(
            contents.entries_of(&self.keyspace),
            base_sink(&self.config, &rewrite),
            &mut |_| Ok(()),
        )?;
        self.finish_rewrite(rewrite)
    }

    fn base_contents(&self) -> Contents {
        let (checksums, timestamp) = (self.config.aof_checksum, self.config.aof_timestamp_enabled);
        let mut contents = self.contents(match base_format(&self.config) {
            BaseFormat::Rdb => Format::of_dump(&self.config),
            _ => Format::Commands { checksums, timestamp },
        });
        contents.aux.push(("aof-base", "1".into()));
        contents
    }
}

fn base_format(config: &Config) -> BaseFormat {
    if config.aof_use_rdb_preamble { BaseFormat::Rdb } else { BaseFormat::Commands }
}

fn base_sink(config: &Config, rewrite: &Rewrite) -> FileSink {
    FileSink::new(rewrite.base().file(), config.aof_rewrite_incremental_fsync)
}
