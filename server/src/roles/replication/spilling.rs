//! Keeping on the disk the writes that a replica misses during its full sync, and sending them on.

use std::collections::btree_map::Entry;
use std::io::{self, IoSlice};

use replication::PeerId;

use super::sending::CHUNK_LEN;
use super::spill::Spill;
use super::{Driver, Replicator, client_of};
use crate::clients::ClientFlags;
use crate::source::Source;

/// How much is copied for the writer ahead of its work. The rest waits in the backlog.
const UNWRITTEN_MAX: u64 = 8 << 20;

impl Driver {
    /// The bytes that are on the disk for replicas.
    pub(super) fn spilled_len(&self) -> u64 {
        self.spills.values().map(Spill::stored_len).sum()
    }

    #[inline]
    pub(super) fn spills_memory_usage(&self) -> usize {
        self.spills.values().map(Spill::memory_usage).sum()
    }
}

impl Replicator<'_> {
    /// Moves what syncing replicas have not taken out of the backlog.
    #[inline]
    pub(super) fn spill_streams(&mut self) {
        for index in 0..self.driver.machine.replicas().len() {
            let replica = &self.driver.machine.replicas()[index];
            let peer = replica.peer();
            if (replica.may_spill() || self.driver.spills.contains_key(&peer))
                && let Err(error) = self.spill_stream(index)
            {
                self.log.warning(format_args!(
                    "Cannot keep more writes on the disk for replica {}, so its output buffer limit applies: {error}",
                    self.driver.machine.replicas()[index].address()
                ));
                self.driver.machine.stop_spilling(peer);
                // What is left for it in the backlog may be ready to send.
                self.driver.sending.until_work_ms = Some(0);
            }
        }
    }

    fn spill_stream(&mut self, index: usize) -> io::Result<()> {
        let Driver { machine, spills, sending, .. } = &mut *self.driver;
        let replica = &machine.replicas()[index];
        let peer = replica.peer();
        let spill = match spills.entry(peer) {
            Entry::Occupied(entry) if entry.get().len() == 0 && !replica.may_spill() => {
                entry.remove();
                return Ok(());
            }
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(_) if machine.to_spill(replica, 0).next().is_none() => return Ok(()),
            Entry::Vacant(entry) => {
                let spill = Spill::start(&self.config.dir, self.config.repl_sync_spill_limit)?;
                self.network.reactor.register(spill.pipe(), Source::Replication.token())?;
                self.log.notice(format_args!(
                    "Keeping the writes for replica {} on the disk until it has caught up",
                    replica.address()
                ));
                entry.insert(spill)
            }
        };
        spill.collect_writes()?;
        push_chunks(machine.to_spill(replica, spill.len()), spill);
        machine.spilled(peer, spill.stored_len());
        if spill.unwritten_len() > 0 {
            sending.until_work_ms.get_or_insert(1);
        }
        Ok(())
    }

    /// Writes once to a replica what has been spilled for it. Returns whether it took anything.
    pub(super) fn send_spilled(&mut self, peer: PeerId) -> bool {
        if self.clients[client_of(peer)].has(ClientFlags::CLOSED) {
            return false;
        }
        let Some(spill) = self.driver.spills.get_mut(&peer) else { return false };
        let written = match spill.front() {
            Ok([]) => Ok(0),
            Ok(bytes) => {
                self.clients.write_after_output(client_of(peer), &[IoSlice::new(bytes)], self.links)
            }
            Err(error) => Err(error),
        };
        match written {
            Ok(len) => {
                spill.take(len);
                self.driver.machine.sent(peer, len);
                self.stats.replication_output_bytes += len as u64;
                len > 0
            }
            Err(error) => {
                self.lose_replica(peer, &error);
                false
            }
        }
    }
}

/// Gathers `slices` into chunks for the writer, until it has enough to do.
fn push_chunks<'a>(slices: impl Iterator<Item = &'a [u8]>, spill: &mut Spill) {
    let mut slices = slices.peekable();
    while slices.peek().is_some() && spill.unwritten_len() < UNWRITTEN_MAX {
        let mut chunk = Vec::with_capacity(CHUNK_LEN);
        while let Some(slice) =
            slices.next_if(|it| chunk.is_empty() || chunk.len() + it.len() <= CHUNK_LEN)
        {
            chunk.extend_from_slice(slice);
        }
        spill.push(chunk);
    }
}
