//! Finding out whether a snapshot will load, before the data that it is to replace is dropped.
//!
//! A thread reads the snapshot's file while that is still arriving. It builds each value and drops
//! it again, so the replica never holds two data sets, and serves its own meanwhile.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read};
use std::sync::mpsc::{self, Receiver, SyncSender, TryRecvError};
use std::thread::{self, JoinHandle};

use anyhow::{anyhow, bail, ensure};
use object::Limits;
use persistence::ensure_ended;
use rdb::{Reader, Record};

/// The source code of each library of functions in a snapshot.
pub(super) type LibraryCodes = Vec<Vec<u8>>;

/// A running check. Dropping it ends its thread.
pub(crate) struct Check {
    /// Tells the thread that the file has grown, and by being dropped that it has ended.
    growth: Option<SyncSender<()>>,
    /// Tells the thread by being dropped that nobody waits for it.
    _interest: SyncSender<()>,
    thread: Option<JoinHandle<anyhow::Result<LibraryCodes>>>,
}

impl Check {
    /// Starts to check the snapshot that is being written to `file`.
    pub(crate) fn start(file: Box<dyn Read + Send>, terms: Terms) -> io::Result<Self> {
        let (growth_sender, growth) = mpsc::sync_channel(1);
        let (interest_sender, interest) = mpsc::sync_channel(0);
        let source = GrowingFile { file, growth, interest };
        let thread = thread::Builder::new()
            .name("check-sync".into())
            .spawn(move || check(source, &terms))?;
        Ok(Self { growth: Some(growth_sender), _interest: interest_sender, thread: Some(thread) })
    }

    pub(super) fn file_has_grown(&mut self, has_ended: bool) {
        if has_ended {
            self.growth = None;
        } else if let Some(growth) = &self.growth {
            // A full channel holds the same news already.
            let _ = growth.try_send(());
        }
    }

    /// The outcome, once there is one. The libraries are left for the caller to try.
    pub(super) fn poll(&mut self) -> Option<anyhow::Result<LibraryCodes>> {
        let thread = self.thread.take_if(|thread| thread.is_finished())?;
        Some(thread.join().unwrap_or_else(|_| Err(anyhow!("its check failed"))))
    }
}

/// A file that another thread is still appending to.
struct GrowingFile {
    file: Box<dyn Read + Send>,
    growth: Receiver<()>,
    interest: Receiver<()>,
}

impl Read for GrowingFile {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        if self.interest.try_recv() == Err(TryRecvError::Disconnected) {
            return Err(io::Error::other("the sync was given up"));
        }
        loop {
            let len = self.file.read(room)?;
            if len > 0 || room.is_empty() {
                return Ok(len);
            } else if self.growth.recv().is_err() {
                return self.file.read(room);
            }
        }
    }
}

/// The settings that decide whether a snapshot loads.
pub(crate) struct Terms {
    pub(crate) limits: Limits,
    pub(crate) databases: usize,
    pub(crate) ignores_modules: bool,
    pub(crate) verifies_checksum: bool,
    /// An error names no key.
    pub(crate) hides_keys: bool,
}

fn check(source: impl Read, terms: &Terms) -> anyhow::Result<LibraryCodes> {
    let mut reader = Reader::new(source)?;
    reader.set_checksum(terms.verifies_checksum);
    reader.set_hides_keys(terms.hides_keys);
    reader.set_module_types(terms.limits.module_types);
    // Two keys may have one hash by chance. The next try hashes them differently.
    let (hasher, mut key_hashes, mut libraries) = (RandomState::new(), Vec::new(), Vec::new());
    let check_database = |db: usize| {
        let count = terms.databases;
        ensure!(
            db < count,
            "it uses DB {db}, but 'databases' is {count}; raise that, or in a cluster 'cluster-databases'"
        );
        Ok(())
    };
    while let Some(record) = reader.next_record()? {
        match record {
            Record::Key(key) => {
                check_database(key.database())?;
                key_hashes.push(hasher.hash_one((key.database(), key.name())));
                key.load(&terms.limits)?;
            }
            Record::SizeHint { database, .. } => check_database(database)?,
            Record::Library(code) => libraries.push(code),
            Record::ModuleMetadata(module) => ensure!(
                terms.ignores_modules,
                "it holds metadata of the module '{module}', which Kermes cannot load. Set \
                 'ignore-modules yes' if no client needs the module"
            ),
            Record::Aux(..) => {}
            _ => bail!("it holds a kind of record that this server does not load"),
        }
    }
    ensure_ended(reader)?;
    key_hashes.sort_unstable();
    ensure!(key_hashes.windows(2).all(|pair| pair[0] != pair[1]), "it has a key twice");
    Ok(libraries)
}
