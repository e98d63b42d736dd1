//! The end of a rewrite: a helper thread puts the new base in place, and deletes the old files.
//!
//! Writes go on meanwhile. A live AOF's newest file is in both the old manifest and the new. The file
//! of an AOF that is starting counts only once we have heard that it is listed.

use std::io;
use std::path::PathBuf;

use anyhow::{Context as _, ensure};
use aof::{Errand, Fingerprint, Log, Rewrite};

use crate::appending::State;
use crate::precedence::write_stop_record;
use crate::{Host, Persister};

const NOT_IN_PLACE: &str = "Can't put the rewritten AOF in place";

pub(crate) struct Installing {
    pub(crate) errand: Errand<io::Result<Installed>>,
    /// The length of the newest file when it began.
    appended_len: u64,
}

/// What the helper has done, once the base is in place.
pub(crate) struct Installed {
    /// Where the old files are, if they were not replaced but kept.
    kept: Option<PathBuf>,
    fingerprint: Option<Fingerprint>,
    /// Writing the stop record of an AOF that is off.
    recorded: io::Result<()>,
    deleted: io::Result<Vec<String>>,
}

fn put_in_place(
    folder: &mut Log,
    rewrite: Rewrite,
    keeps_old: bool,
) -> io::Result<Option<PathBuf>> {
    if keeps_old {
        folder.finish_rewrite_keeping_old(rewrite).map(Some)
    } else {
        folder.finish_rewrite(rewrite).map(|()| None)
    }
}

impl<H: Host> Persister<'_, H> {
    fn ensure_aof_is_unchanged(&self) -> anyhow::Result<()> {
        if let Some(path) = self.persistence.appending.changed_file() {
            anyhow::bail!("{} was deleted or changed meanwhile", path.display());
        }
        Ok(())
    }

    /// Puts the base in place while all clients wait.
    pub(crate) fn install_now(&mut self, rewrite: Rewrite) -> anyhow::Result<()> {
        self.ensure_aof_is_unchanged()?;
        let keeps_old = self.persistence.rewriting.keeps_old_files;
        let kept = put_in_place(self.persistence.aof_folder()?, rewrite, keeps_old)?;
        self.report_kept_aof(kept);
        Ok(())
    }

    pub(crate) fn start_installing(&mut self, rewrite: Rewrite) -> anyhow::Result<()> {
        self.host.notice("Background AOF rewrite terminated with success");
        let state = self.persistence.appending.state;
        if state == State::Starting {
            self.flush_appender();
            let is_written = self.persistence.aof_buffer_len() == 0;
            ensure!(is_written, "Can't complete the temporary AOF incr file");
            self.persistence.appending.expect_durability(self.host.history().offset);
        }
        self.ensure_aof_is_unchanged().context(NOT_IN_PLACE)?;
        let (disk, settings) = (self.persistence.disk.clone(), self.persistence.settings.clone());
        let keeps_old = self.persistence.rewriting.keeps_old_files;
        let errand = self.persistence.aof_folder()?.start_errand(move |folder| {
            let kept = put_in_place(folder, rewrite, keeps_old)?;
            let (mut fingerprint, mut recorded, mut deleted) = (None, Ok(()), Ok(Vec::new()));
            if state == State::Off {
                fingerprint = folder.fingerprint().ok();
                recorded = write_stop_record(&disk, &settings, fingerprint);
            }
            if !settings.aof_disable_auto_gc {
                deleted = folder.delete_history();
            }
            Ok(Installed { kept, fingerprint, recorded, deleted })
        });
        let appending = &mut self.persistence.appending;
        let appended_len = appending.appender.as_ref().map_or(0, aof::Appender::len);
        appending.installing = Some(Installing { errand, appended_len });
        Ok(())
    }

    /// If a base is being put in place, waits for that, and ends its rewrite.
    pub(crate) fn end_installing(&mut self) {
        let appending = &mut self.persistence.appending;
        let Some(Installing { errand, appended_len }) = appending.installing.take() else { return };
        let folder = appending.folder.as_mut().expect("it stays open during a rewrite");
        let outcome = folder.end_errand(errand).context(NOT_IN_PLACE);
        let outcome = outcome.map(|installed| self.note_installed(installed, appended_len));
        self.end_rewrite(outcome);
    }

    fn note_installed(&mut self, installed: Installed, appended_len: u64) {
        self.report_kept_aof(installed.kept);
        let appending = &mut self.persistence.appending;
        match appending.state {
            State::Starting => {
                if let Some(appender) = &mut appending.appender {
                    appender.note_synced(appended_len);
                }
                appending.failure = None;
                self.note_aof_is_kept();
            }
            State::Off => self.persistence.superseded_aof = installed.fingerprint,
            State::On => {}
        }
        if let Err(error) = installed.recorded {
            self.report_unwritten_record(&error);
        }
        self.persistence.measure_aof();
        let rewriting = &mut self.persistence.rewriting;
        (rewriting.base_len, rewriting.failures_in_a_row) = (self.persistence.appending.len(), 0);
        self.report_deleted_history(installed.deleted);
    }

    fn report_kept_aof(&self, kept: Option<PathBuf>) {
        if let Some(kept) = kept {
            self.host.warning(format_args!(
                "The AOF that was in the folder may hold data that this server does not have. It \
                 is kept in {}, which you can delete if you do not need it.",
                kept.display()
            ));
        }
    }
}
