//! A snapshot of some cluster slots as commands, for the node that is to take them.

use std::io;
use std::os::unix::net::UnixStream;

use crate::contents::Format;
use crate::job::{Job, Purpose};
use crate::{Host, Persistence, Persister};

impl Persistence {
    fn is_exporting(&self) -> bool {
        matches!(self.job, Some(Job { purpose: Purpose::Export, .. }))
    }
}

impl<H: Host> Persister<'_, H> {
    /// Starts to write the keys of `slots` to `sink`, whose other end the caller reads.
    pub fn export_in_background(&mut self, slots: Vec<u16>, sink: UnixStream) -> io::Result<()> {
        let contents = |it: &Self| {
            let mut contents = it.contents(Format::Commands { checksums: false, timestamp: false });
            contents.libraries.clear();
            for (db, (key_count, _)) in contents.databases.iter_mut().enumerate() {
                let tables = it.keyspace.tables(db);
                *key_count = slots.iter().map(|&slot| tables[usize::from(slot)].len()).sum();
            }
            contents.slots = Some(slots);
            contents
        };
        let snapshot = self.start_snapshot(contents, sink)?;
        self.persistence.job = Some(Job { snapshot, purpose: Purpose::Export });
        Ok(())
    }

    /// Call it once the other end has been read to its end, until it tells whether that was all. On
    /// success it gives the most memory that existed twice.
    pub fn collect_export(&mut self) -> Option<Result<u64, String>> {
        let Some(Job { snapshot, purpose: Purpose::Export }) = &mut self.persistence.job else {
            return Some(Err("it was cancelled".into()));
        };
        let outcome = snapshot.poll()?.map_err(|failure| format!("it ended {failure}"));
        let copied_bytes = snapshot.progress(self.keyspace).copied_bytes_peak;
        self.take_job();
        Some(outcome.map(|()| copied_bytes))
    }

    /// Cancels an export, if one is running.
    pub fn cancel_export(&mut self) {
        if self.persistence.is_exporting() {
            self.take_job();
        }
    }
}
