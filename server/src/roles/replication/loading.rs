//! Replacing a replica's data by the snapshot of a full sync.

use std::io::Read;
use std::mem;
use std::time::Duration;

use aof::disk::Replacement;
use replication::{Damage, Framing, Replication};

use super::Driver;
use super::checking::ensure_ended;
use super::following::{Download, PrimaryLink};
use crate::persistence::{LoadOptions, LoadedDump};
use crate::server::Server;
use config::DisklessLoad;

impl Driver {
    /// Called now and then during any load.
    pub(crate) fn keep_primary_link_alive(&mut self) {
        if let PrimaryLink::Wire(wire, None) = &mut self.link
            && self
                .machine
                .upstream()
                .is_some_and(|upstream| upstream.state() == replication::LinkState::Syncing)
        {
            wire.keep_alive();
        }
    }
}

impl Server {
    /// Whether a full sync has anything to replace.
    pub(crate) fn holds_data(&self) -> bool {
        (0..self.config.databases).any(|db| self.keyspace.key_count(db) > 0)
            || self.scripts.libraries.iter().next().is_some()
    }

    /// The whole snapshot is in its file. The old data is dropped only once the check has passed.
    pub(super) fn load_snapshot_if_checked(&mut self) {
        let PrimaryLink::Wire(wire, Some(download)) = &mut self.replication.link else { return };
        if let Some(check) = &mut download.check {
            let Some(outcome) = check.poll() else {
                // The primary is waiting for us, so its silence means nothing.
                wire.keep_alive();
                return self.with_replication(Replication::heard_from_primary);
            };
            if let Err(error) = outcome.and_then(|libraries| self.check_libraries(&libraries)) {
                return self.give_up_snapshot("disk", &error);
            }
        }
        self.load_snapshot();
    }

    /// Loads the snapshot that has been stored, or that comes next on the link.
    pub(super) fn load_snapshot(&mut self) {
        let PrimaryLink::Wire(_, download) = &mut self.replication.link else { return };
        let Some(Download { framing, file, .. }) = download.take().map(|download| *download) else {
            return;
        };
        // The AOF cannot say "forget all so far", so it is written anew afterwards.
        self.suspend_persistence();
        let (source, loaded) = match file {
            Some((file, _)) => ("disk", self.load_from_file(file, framing.received_len())),
            None => ("socket", self.load_from_socket(framing)),
        };
        self.clock.tick();
        match loaded {
            Ok(dump) => {
                self.announce_loaded_keys();
                self.forget_open_slots();
                self.with_replication(|machine| {
                    machine.snapshot_loaded(dump.stream_database().unwrap_or(0))
                });
                self.remove_damage_file_if_outdated();
            }
            Err(error) => self.give_up_snapshot(source, &error),
        }
    }

    fn give_up_snapshot(&mut self, source: &str, error: &anyhow::Error) {
        self.log.warning(format_args!(
            "Failed trying to load the MASTER synchronization DB from {source}. Internal error in RDB reading: {error:#}"
        ));
        self.with_replication(Replication::closed);
    }

    /// The file replaces our dump only once it has proved that it loads.
    fn load_from_file(&mut self, file: Replacement, len: u64) -> anyhow::Result<LoadedDump> {
        let dump = self.load_in_place(file.read()?, Some(len))?;
        if !self.config.deletes_sync_files() {
            match file.commit(&self.config.path(&self.config.dbfilename)) {
                Ok(()) => self.note_dump_replaced(),
                Err(error) => self.log.warning(format_args!(
                    "Failed trying to keep the snapshot from the MASTER as our dump: {error}"
                )),
            }
        }
        Ok(dump)
    }

    fn load_from_socket(&mut self, mut framing: Framing) -> anyhow::Result<LoadedDump> {
        let PrimaryLink::Wire(mut wire, _) =
            mem::replace(&mut self.replication.link, PrimaryLink::None)
        else {
            anyhow::bail!("the link is gone");
        };
        let (len, timeout) =
            (framing.announced_len(), Duration::from_secs(self.config.repl_timeout));
        let source = wire.snapshot_source(&mut framing, timeout);
        let loaded = match self.config.repl_diskless_load {
            DisklessLoad::SwapDb => self.load_aside(source, len),
            _ => self.load_in_place(source, len),
        };
        self.stats.replication_input_bytes += framing.received_len();
        self.replication.link = PrimaryLink::Wire(wire, None);
        loaded
    }

    fn load_in_place(&mut self, source: impl Read, len: Option<u64>) -> anyhow::Result<LoadedDump> {
        let had_data = self.holds_data();
        self.with_replication(Replication::forget_history);
        self.log.notice("MASTER <-> REPLICA sync: Flushing old data");
        self.discard_data(self.config.replica_lazy_flush);
        let loaded = self.while_loading(len.unwrap_or(0), |server| server.load_whole(source, len));
        // Half a data set is never served, and what is left of it is no reason to save.
        loaded.inspect_err(|_| {
            self.discard_data(self.config.replica_lazy_flush);
            self.forget_changes();
            if had_data {
                self.with_replication(|machine| machine.mark_damaged(Damage::Inconsistent));
            }
        })
    }

    /// `swapdb`: the old data stays until the new is whole.
    fn load_aside(&mut self, source: impl Read, len: Option<u64>) -> anyhow::Result<LoadedDump> {
        let serves_old = self.replication.machine.snapshot_continues_history();
        let (mut new, loaded) = self.while_loading_aside(len.unwrap_or(0), serves_old, |server| {
            server.load_whole(source, len)
        });
        let checked = loaded.and_then(|dump| self.check_libraries(&dump.libraries).map(|()| dump));
        let dump = match checked {
            Ok(dump) => dump,
            Err(error) => {
                self.log.notice("MASTER <-> REPLICA sync: Discarding temporary DB in background");
                self.keyspace.disposal_mut().hand_over(new, 0, 0);
                return Err(error);
            }
        };
        self.log.notice("MASTER <-> REPLICA sync: Swapping active DB with loaded DB");
        self.with_replication(Replication::forget_history);
        self.discard_data(true);
        dump.libraries.iter().try_for_each(|code| self.load_library(code, false))?;
        self.keyspace.swap_contents(&mut new);
        Ok(dump)
    }

    fn load_whole(&mut self, source: impl Read, len: Option<u64>) -> anyhow::Result<LoadedDump> {
        self.log.notice("MASTER <-> REPLICA sync: Loading DB in memory");
        let mut reader = match len {
            Some(len) => rdb::Reader::with_len(source, len)?,
            None => rdb::Reader::new(source)?,
        };
        let dump = self.load_dump(&mut reader, LoadOptions::default())?;
        ensure_ended(reader)?;
        Ok(dump)
    }

    /// Tells those who watch or wait for a key that it may have come.
    fn announce_loaded_keys(&mut self) {
        for db in 0..self.config.databases {
            self.dataset().announce_existing(db, |_| true);
        }
    }
}
