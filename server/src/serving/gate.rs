//! Holding the replies of clients whose writes have not reached the AOF.
//!
//! The writes since the AOF was last whole are one batch. As a rule the turn's flush writes it, and
//! the gate stays open. If the disk is full, or the AOF is being replaced, the gate shuts: nothing
//! is sent to a client with a write in that batch, and all other clients are served as usual.

use std::collections::BTreeSet;
use std::mem;

use crate::clients::{Client, ClientId};
use crate::server::Server;

#[derive(Debug, Default)]
pub(crate) struct Gate {
    /// How many batches have reached the AOF.
    written_batches: u64,
    is_shut: bool,
    /// The clients that have replies waiting. Some may have left since.
    held: BTreeSet<ClientId>,
}

impl Gate {
    #[inline]
    pub(super) fn note_write(&self, client: &mut Client) {
        client.written_batch = self.written_batches + 1;
    }

    fn has_unwritten_write(&self, client: &Client) -> bool {
        client.written_batch > self.written_batches
    }

    pub(crate) fn shut(&mut self) {
        self.is_shut = true;
    }

    #[inline]
    pub(super) fn is_shut(&self) -> bool {
        self.is_shut
    }
}

impl Server {
    /// The AOF has all writes so far, or is no longer wanted.
    #[inline]
    pub(crate) fn open_gate(&mut self) {
        let gate = &mut self.persistence.gate;
        gate.written_batches += 1;
        if mem::take(&mut gate.is_shut) {
            for id in mem::take(&mut gate.held) {
                self.clients.queue_to_write(id);
            }
        }
    }

    /// Takes the clients that must wait out of the queue of those that are written to.
    #[cold]
    pub(super) fn hold_clients_at_gate(&mut self) {
        let gate = &mut self.persistence.gate;
        for _ in 0..self.clients.queue_lens().1 {
            let Some(id) = self.clients.next_to_write() else { continue };
            if gate.has_unwritten_write(&self.clients[id]) {
                gate.held.insert(id);
            } else {
                self.clients.queue_to_write(id);
            }
        }
    }

    /// Closes the clients whose writes will never reach the AOF.
    pub(crate) fn close_clients_at_gate(&mut self) {
        let gate = &self.persistence.gate;
        for id in self.clients.matching(|client| gate.has_unwritten_write(client)) {
            self.clients.close(id);
        }
    }
}
