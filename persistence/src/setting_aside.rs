//! Saving a replica's data under a name of its own, before a full sync replaces the last copy.

use std::io;
use std::path::PathBuf;

use aof::disk::Replacement;

use crate::job::{Job, Purpose};
use crate::saving::Save;
use crate::snapshot::{Failure, FileSink};
use crate::{Event, Host, Persistence, Persister};

/// How long after a failure the next try begins.
const RETRY_DELAY_MS: i64 = 5000;

impl Persistence {
    fn is_setting_aside(&self) -> bool {
        matches!(self.job, Some(Job { purpose: Purpose::SetAside(_), .. }))
    }
}

impl<H: Host> Persister<'_, H> {
    /// Saves the data in the background as `dump.set-aside-<Unix time>.rdb`. Call it again and again
    /// until [`Event::DataSetAside`] comes: it waits for other snapshots, and retries a failure.
    #[cold]
    pub fn set_data_aside(&mut self) {
        if self.can_take_snapshot()
            && self.host.uptime_ms() >= self.persistence.sets_aside_from_ms
            && let Err(error) = self.start_setting_aside()
        {
            self.report_failure_to_set_aside(&Failure::Write(error));
        }
    }

    fn start_setting_aside(&mut self) -> io::Result<()> {
        let name = format!(
            "temp-{}.aside.{}.rdb",
            self.persistence.settings.instance_name,
            std::process::id()
        );
        let file =
            Replacement::create(&self.persistence.disk, self.persistence.settings.path(name))?;
        let sink = FileSink::new(file.file(), self.persistence.settings.rdb_save_incremental_fsync);
        let snapshot = self.start_snapshot(|it| it.dump_contents(true), sink)?;
        let (path, writer) = (self.path_to_set_aside(), snapshot.writer());
        self.host.notice(format_args!("Setting the data aside is started by {writer}"));
        let purpose = Purpose::SetAside(Save::new(file, path, self.keyspace.dirty()));
        self.persistence.job = Some(Job { snapshot, purpose });
        Ok(())
    }

    /// `dump.set-aside-<Unix time>.rdb`. An earlier one is never overwritten.
    fn path_to_set_aside(&self) -> PathBuf {
        let dump = self.persistence.settings.dump_path();
        let mut paths = (self.host.unix_seconds()..)
            .map(|time| dump.with_extension(format!("set-aside-{time}.rdb")));
        paths.find(|path| !path.exists()).expect("a folder has only so many files")
    }

    pub(crate) fn end_setting_aside(&mut self, save: &Save, outcome: Result<(), Failure>) {
        if let Err(failure) = outcome {
            return self.report_failure_to_set_aside(&failure);
        }
        self.host.warning(format_args!(
            "This replica's data is set aside as the dump {}, since a full sync will replace it. To go \
             back to it, start the master from that file with '--restored-data-wins yes'. Delete the \
             file if you do not need it.",
            save.path().display()
        ));
        self.persistence.events.push_back(Event::DataSetAside);
    }

    fn report_failure_to_set_aside(&mut self, failure: &Failure) {
        self.persistence.sets_aside_from_ms = self.host.uptime_ms() + RETRY_DELAY_MS;
        self.host.warning(format_args!(
            "Setting the data aside terminated {failure}. This replica keeps its data and tries again. \
             To sync without it, repeat REPLICAOF or CLUSTER REPLICATE."
        ));
    }

    pub(crate) fn cancel_setting_aside(&mut self) {
        if self.persistence.is_setting_aside() {
            self.take_job();
        }
    }
}
