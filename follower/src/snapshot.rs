//! A snapshot: stored in a temporary file as fast as it comes, checked, and then read key by key.
//!
//! Reading it from the socket would let a slow program keep the server's snapshot running. That holds
//! up its saves and any replica that shares the snapshot, and Redis's child keeps old pages meanwhile.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::Path;

use rdb::{Key, Reader, Record};
use replication::Framing;

use crate::Error;
use crate::link::{Heartbeat, Link};

/// The keys of a snapshot that has been checked.
pub(crate) struct Keys {
    reader: Reader<File>,
    pub(crate) left: u64,
}

/// What the check of a snapshot finds.
#[derive(Default)]
pub(crate) struct Summary {
    key_count: u64,
    pub(crate) libraries: Vec<Vec<u8>>,
    /// The database that the stream has selected. A server that is itself a replica passes its
    /// stream on unchanged, and so cannot begin it with a `SELECT`.
    pub(crate) database: usize,
}

pub(crate) fn receive(
    link: &mut Link<impl Read + Write>,
    mut framing: Framing,
    folder: &Path,
) -> Result<(Summary, Keys), Error> {
    let mut file = tempfile::tempfile_in(folder).map_err(Error::TemporaryFile)?;
    loop {
        let unframed = framing.unframe(link.unread());
        file.write_all(&link.unread()[..unframed.snapshot_len]).map_err(Error::TemporaryFile)?;
        link.consume(unframed.consumed_len);
        if framing.has_ended() {
            break;
        }
        link.fill()?;
    }
    link.heartbeat = Heartbeat::EmptyLine;

    let len = framing.received_len();
    file.rewind().map_err(Error::TemporaryFile)?;
    let summary = check(Beating { file: &file, link }, len)?;
    file.rewind().map_err(Error::TemporaryFile)?;
    let reader = Reader::with_len(file, len).map_err(Error::Snapshot)?;
    let keys = Keys { reader, left: summary.key_count };
    Ok((summary, keys))
}

/// Reads all of a snapshot, so that a program is never told to drop its data for one that is damaged.
fn check(snapshot: impl Read, len: u64) -> Result<Summary, Error> {
    let mut reader = Reader::with_len(snapshot, len).map_err(Error::Snapshot)?;
    let mut summary = Summary::default();
    while let Some(record) = reader.next_record().map_err(Error::Snapshot)? {
        match record {
            Record::Key(_) => summary.key_count += 1,
            Record::Library(code) => summary.libraries.push(code),
            Record::Aux(name, value) if name == b"repl-stream-db" => {
                summary.database = crate::stream::parse_database(&value)?;
            }
            _ => {}
        }
    }
    Ok(summary)
}

/// Keeps the link alive for as long as a big file takes to read.
struct Beating<'a, S> {
    file: &'a File,
    link: &'a mut Link<S>,
}

impl<S: Read + Write> Read for Beating<'_, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.link.beat_if_due();
        self.file.read(buffer)
    }
}

impl Keys {
    /// The next of the keys that are `left`.
    pub(crate) fn next_key(&mut self) -> Result<Key<'_, File>, Error> {
        let key = self.reader.next_key().map_err(Error::Snapshot)?;
        let key = key.ok_or(Error::TemporaryFile(io::ErrorKind::UnexpectedEof.into()))?;
        self.left -= 1;
        Ok(key)
    }

    /// Fails if the last key's value could not be read, since no checkpoint may follow then.
    pub(crate) fn finish(mut self) -> Result<(), Error> {
        self.reader.next_key().map(drop).map_err(Error::Snapshot)
    }
}
