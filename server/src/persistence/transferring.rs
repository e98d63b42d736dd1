//! What a full sync needs of persistence: a snapshot without a file on the primary, and on the
//! replica a file to receive one in, and a log that starts again.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use aof::disk::Replacement;
use replication::{Filter, LinkState};

use super::logging::State;
use super::snapshot::{Failure, FileSink, Snapshot};
use super::{Job, Purpose};
use crate::server::Server;

/// A snapshot for replicas has succeeded only once the last of it has been read from its pipe.
#[derive(Default)]
pub(super) struct Transfer {
    is_written: bool,
    is_read: bool,
}

impl Transfer {
    pub(super) fn poll(&mut self, snapshot: &mut Snapshot) -> Option<Result<(), Failure>> {
        if !self.is_written
            && let Err(failure) = snapshot.poll()?
        {
            return Some(Err(failure));
        }
        self.is_written = true;
        self.is_read.then_some(Ok(()))
    }
}

impl Server {
    /// Starts to write a dump to `sink`.
    pub(crate) fn transfer_in_background(
        &mut self,
        sink: UnixStream,
        filter: Filter,
    ) -> io::Result<()> {
        let snapshot = self.start_snapshot(
            |server| {
                let mut contents = server.dump_contents(true);
                if filter != Filter::Everything {
                    contents.databases.clear();
                }
                if filter == Filter::Nothing {
                    contents.libraries.clear();
                }
                contents
            },
            sink,
        )?;
        self.log.notice(format_args!("Background RDB transfer started by {}", snapshot.writer()));
        self.persistence.job =
            Some(Job { snapshot, purpose: Purpose::Transfer(Transfer::default()) });
        Ok(())
    }

    /// Its pipe has ended, so the transfer ends as soon as its writer tells how it went.
    pub(crate) fn collect_transfer(&mut self) {
        if let Some(Job { purpose: Purpose::Transfer(transfer), .. }) = &mut self.persistence.job {
            transfer.is_read = true;
            self.collect_snapshot();
        }
    }

    pub(super) fn end_transfer(&mut self, outcome: Result<(), Failure>) {
        match &outcome {
            Ok(()) => self.log.notice("Background RDB transfer terminated with success"),
            Err(failure) => {
                self.log.warning(format_args!("Background transfer terminated {failure}"))
            }
        }
        self.end_snapshot_for_replicas(outcome.is_ok());
    }

    pub(crate) fn cancel_transfer(&mut self) {
        if self.persistence.is_transferring() {
            self.take_job();
            self.end_snapshot_for_replicas(false);
        }
    }

    /// A temporary file for the primary's snapshot.
    pub(crate) fn create_received_dump(&self) -> io::Result<(Replacement, FileSink)> {
        let name = format!("temp-{}.{}.rdb", &self.run_id[..8], std::process::id());
        let (path, dump_path) = (self.config.path(name), self.config.path(&self.config.dbfilename));
        let file = Replacement::create_for(&self.persistence.disk, path, &dump_path)?;
        let sink = FileSink::new(file.file(), self.config.rdb_save_incremental_fsync);
        Ok((file, sink))
    }

    /// Stops all work on files before the data is replaced. They stay as they are, old but whole.
    pub(crate) fn suspend_persistence(&mut self) {
        self.cancel_save();
        self.cancel_transfer();
        self.cancel_setting_aside();
        self.turn_log_off();
    }

    /// Whether `appendonly` is on, and the AOF's files do not hold the data yet.
    pub(crate) fn is_aof_outdated(&self) -> bool {
        self.config.appendonly && self.persistence.logging.state != State::On
    }

    /// Puts a small file in place, durably.
    pub(crate) fn replace_file(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        let mut file =
            Replacement::create(&self.persistence.disk, path.with_added_extension("tmp"))?;
        file.write_all(contents)?;
        file.commit(path)
    }

    /// Whether this is a replica that a failed full sync may have left with less than its dump has.
    pub(super) fn is_emptied_replica(&self) -> bool {
        let machine = self.replication.machine();
        machine.upstream().is_some()
            && machine.position().is_none()
            && (0..self.config.databases).all(|db| self.keyspace.key_count(db) == 0)
    }

    /// Turns the log on again once the data is worth keeping: that of a primary, or in step with one.
    pub(crate) fn restart_log_if_suspended(&mut self) {
        let upstream = self.replication.machine().upstream();
        if self.config.appendonly
            && self.persistence.logging.state == State::Off
            && upstream.is_none_or(|upstream| upstream.state() == LinkState::Up)
            && let Err(error) = self.turn_log_on()
        {
            self.log.warning(format_args!("Failed enabling the AOF after a full sync: {error:#}"));
            self.persistence.logging.state = State::Starting;
            self.persistence.schedule_rewrite();
        }
    }
}
