//! A snapshot of some cluster slots as commands, for the node that is to take them.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;

use aof::CommandWriter;
use db::Entry;
use object::ValueRef;

use crate::contents::Format;
use crate::job::{Job, Purpose};
use crate::{Host, Persistence, Persister};

/// Short strings of one slot that wait to be sent as one `MSET`. A command for each would cost the
/// target more than storing it does.
#[derive(Default)]
pub(crate) struct StringBatch {
    db: usize,
    slot: u16,
    /// The keys and values, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl StringBatch {
    const KEYS_MAX: usize = 32;
    const PAIR_LEN_MAX: usize = 1024;

    /// Writes an entry, at once or with a later one.
    pub(crate) fn write(
        &mut self,
        writer: &mut CommandWriter<impl Write>,
        db: usize,
        entry: &Entry,
    ) -> io::Result<()> {
        let (key, slot) = (entry.key(), db::slot_of(entry.key()));
        let string = match (entry.value(), entry.deadline_ms()) {
            (ValueRef::String(it), None) if key.len() + it.len() <= Self::PAIR_LEN_MAX => it,
            (value, deadline_ms) => return writer.key(db, key, value, deadline_ms),
        };
        if (db, slot) != (self.db, self.slot) || self.ends.len() == 2 * Self::KEYS_MAX {
            self.flush(writer)?;
            (self.db, self.slot) = (db, slot);
        }
        for word in [key, &string.text()] {
            self.bytes.extend_from_slice(word);
            self.ends.push(self.bytes.len());
        }
        Ok(())
    }

    pub(crate) fn flush(&mut self, writer: &mut CommandWriter<impl Write>) -> io::Result<()> {
        if !self.ends.is_empty() {
            let starts = [0].into_iter().chain(self.ends.iter().copied());
            let words = starts.zip(&self.ends).map(|(start, &end)| &self.bytes[start..end]);
            writer.strings(self.db, &words.collect::<Vec<_>>())?;
            self.bytes.clear();
            self.ends.clear();
        }
        Ok(())
    }
}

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
