//! Saving a replica's data under a name of its own, before a full sync replaces the last copy.

use std::io;
use std::path::PathBuf;

use aof::disk::Replacement;

use super::saving::Save;
use super::snapshot::{Failure, FileSink};
use super::{Job, Persistence, Purpose};
use crate::server::Server;

/// How long after a failure the next try begins.
const RETRY_DELAY_MS: i64 = 5000;

impl Persistence {
    fn is_setting_aside(&self) -> bool {
        matches!(self.job, Some(Job { purpose: Purpose::SetAside(_), .. }))
    }
}

impl Server {
    /// Call it for as long as the replica's machine asks for this. It is released at the end.
    #[cold]
    pub(crate) fn set_data_aside(&mut self) {
        if !self.holds_data() {
            self.release_replica();
        } else if !self.config.has_dir() || self.config.deletes_sync_files() {
            self.log.warning("This replica is set to keep no files, so its data is not set aside.");
            self.release_replica();
        } else if self.can_take_snapshot()
            && self.clock.uptime_ms() >= self.persistence.sets_aside_from_ms
            && let Err(error) = self.start_setting_aside()
        {
            self.report_failure_to_set_aside(&Failure::Write(error));
        }
    }

    fn start_setting_aside(&mut self) -> io::Result<()> {
        let name = format!("temp-{}.aside.{}.rdb", &self.run_id[..8], std::process::id());
        let file = Replacement::create(&self.persistence.disk, self.config.path(name))?;
        let sink = FileSink::new(file.file(), self.config.rdb_save_incremental_fsync);
        let snapshot = self.start_snapshot(|server| server.dump_contents(true), sink)?;
        let (path, writer) = (self.path_to_set_aside(), snapshot.writer());
        self.log.notice(format_args!("Setting the data aside is started by {writer}"));
        let purpose = Purpose::SetAside(Save::new(file, path, self.keyspace.dirty()));
        self.persistence.job = Some(Job { snapshot, purpose });
        Ok(())
    }

    /// `dump.set-aside-<Unix time>.rdb`. An earlier one is never overwritten.
    fn path_to_set_aside(&self) -> PathBuf {
        let dump = self.config.path(&self.config.dbfilename);
        let mut paths = (self.clock.unix_seconds()..)
            .map(|time| dump.with_extension(format!("set-aside-{time}.rdb")));
        paths.find(|path| !path.exists()).expect("a folder has only so many files")
    }

    pub(super) fn end_setting_aside(&mut self, save: &Save, outcome: Result<(), Failure>) {
        if let Err(failure) = outcome {
            return self.report_failure_to_set_aside(&failure);
        }
        self.log.warning(format_args!(
            "This replica's data is set aside as the dump {}, since a full sync will replace it. To go \
             back to it, start the master from that file with '--restored-data-wins yes'. Delete the \
             file if you do not need it.",
            save.path().display()
        ));
        self.release_replica();
    }

    fn report_failure_to_set_aside(&mut self, failure: &Failure) {
        self.persistence.sets_aside_from_ms = self.clock.uptime_ms() + RETRY_DELAY_MS;
        self.log.warning(format_args!(
            "Setting the data aside terminated {failure}. This replica keeps its data and tries again. \
             To sync without it, repeat REPLICAOF or CLUSTER REPLICATE."
        ));
    }

    fn release_replica(&mut self) {
        if self.replication.machine().must_set_aside() {
            self.with_replication(replication::Replication::release);
        }
    }

    pub(super) fn cancel_setting_aside(&mut self) {
        if self.persistence.is_setting_aside() {
            self.take_job();
        }
    }
}
