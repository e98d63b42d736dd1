//! What a full sync needs: a snapshot without a file on the primary, and on the replica a file to
//! receive one in.

use std::io;
use std::os::unix::net::UnixStream;

use aof::disk::Replacement;

use crate::job::{Job, Purpose};
use crate::snapshot::{Failure, FileSink, Snapshot};
use crate::{Event, Host, Persistence, Persister};

/// What a transferred dump holds besides its auxiliary fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Selection {
    /// The keys and the libraries of functions.
    Everything,
    /// Only the libraries.
    Libraries,
    /// Neither.
    Nothing,
}

/// A snapshot for replicas has succeeded only once the last of it has been read from its pipe.
#[derive(Default)]
pub(crate) struct Transfer {
    is_written: bool,
    is_read: bool,
}

impl Transfer {
    pub(crate) fn poll(&mut self, snapshot: &mut Snapshot) -> Option<Result<(), Failure>> {
        if !self.is_written
            && let Err(failure) = snapshot.poll()?
        {
            return Some(Err(failure));
        }
        self.is_written = true;
        self.is_read.then_some(Ok(()))
    }
}

impl<H: Host> Persister<'_, H> {
    /// Starts to write a dump to `sink`, whose other end the caller reads.
    #[doc(alias = "rdbSaveToSlavesSockets")]
    pub fn transfer_in_background(
        &mut self,
        sink: UnixStream,
        selection: Selection,
    ) -> io::Result<()> {
        let snapshot = self.start_snapshot(
            |it| {
                let mut contents = it.dump_contents(true);
                if selection != Selection::Everything {
                    contents.databases.clear();
                }
                if selection == Selection::Nothing {
                    contents.libraries.clear();
                }
                contents
            },
            sink,
        )?;
        self.host.notice(format_args!("Background RDB transfer started by {}", snapshot.writer()));
        self.persistence.job =
            Some(Job { snapshot, purpose: Purpose::Transfer(Transfer::default()) });
        Ok(())
    }

    /// Call it once the other end has been read to its end. The transfer then ends as soon as its
    /// writer tells how it went.
    pub fn collect_transfer(&mut self) {
        if let Some(Job { purpose: Purpose::Transfer(transfer), .. }) = &mut self.persistence.job {
            transfer.is_read = true;
            self.collect_snapshot();
        }
    }

    pub(crate) fn end_transfer(&mut self, outcome: Result<(), Failure>) {
        match &outcome {
            Ok(()) => self.host.notice("Background RDB transfer terminated with success"),
            Err(failure) => {
                self.host.warning(format_args!("Background transfer terminated {failure}"))
            }
        }
        self.persistence.events.push_back(Event::DumpEnded { is_whole: outcome.is_ok() });
    }

    /// Cancels a transfer, if one is running.
    pub fn cancel_transfer(&mut self) {
        if self.persistence.is_transferring() {
            self.take_job();
            self.persistence.events.push_back(Event::DumpEnded { is_whole: false });
        }
    }
}

impl Persistence {
    /// A temporary file for a dump that is arriving, and the sink that fills it. Committing the file to
    /// the dump's path replaces the dump.
    pub fn create_received_dump(&self) -> io::Result<(Replacement, FileSink)> {
        let name = format!("temp-{}.{}.rdb", self.settings.instance_name, std::process::id());
        let (path, dump_path) = (self.settings.path(name), self.settings.dump_path());
        let file = Replacement::create_for(&self.disk, path, &dump_path)?;
        let sink = FileSink::new(file.file(), self.settings.rdb_save_incremental_fsync);
        Ok((file, sink))
    }
}
