//! The gate: no reply leaves before the write that it acknowledges is as safe as the settings promise.
//!
//! A client that writes waits for that write's position in the stream of effects. As a rule the AOF
//! is flushed later in the same turn and releases it, so the gate costs one comparison. If the disk
//! is full, or the AOF is being replaced, nothing is sent to such a client, and all others are served
//! as usual.

use std::collections::BTreeSet;
use std::mem;

use super::{ClientId, Clients};
use crate::effects::Position;

#[derive(Debug, Default)]
pub(super) struct Gate {
    /// All writes up to here are safe.
    safe: Position,
    /// The latest position that a client has waited for.
    awaited: Position,
    /// The clients that have replies waiting. Some may have left since.
    held: BTreeSet<ClientId>,
}

impl Clients {
    /// Holds a client's output, from now on, until `position` is safe.
    #[inline]
    pub(crate) fn hold_replies_until(&mut self, id: ClientId, position: Position) {
        self[id].awaited = position;
        self.gate.awaited = position;
    }

    /// All writes up to `safe` are in the AOF, or there is no longer one to wait for.
    #[inline]
    pub(crate) fn release_replies(&mut self, safe: Position) {
        self.gate.safe = safe;
        if !self.gate.held.is_empty() {
            for id in mem::take(&mut self.gate.held) {
                self.queue_to_write(id);
            }
        }
    }

    /// Closes the clients that wait at the gate, because their writes will never be safe.
    pub(crate) fn close_held(&mut self) {
        for id in self.matching(|client| client.awaited > self.gate.safe) {
            self.close(id);
        }
    }

    /// Takes the clients that must wait out of the queue of those that are written to.
    #[inline]
    pub(super) fn pass_gate(&mut self) {
        if self.gate.awaited <= self.gate.safe {
            return;
        }
        for _ in 0..self.count_to_write() {
            let Some(id) = self.next_to_write() else { continue };
            if self[id].awaited > self.gate.safe {
                self.gate.held.insert(id);
            } else {
                self.queue_to_write(id);
            }
        }
    }
}
