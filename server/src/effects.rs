//! The one stream of effects, which the AOF and the replicas consume.
//!
//! ```text
//! handlers ──► pending ──(the unit ends)──► stream ──► AOF, replicas
//!                                             │
//!                          a Position, which a client's replies wait for at the gate
//! ```

use datatypes::{Effect, Propagation};

/// A place in the stream. A consumer that has all up to some position says so to the gate.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position(u64);

#[derive(Debug, Default)]
pub(crate) struct Effects {
    /// Those of the running command, transaction or script.
    pub(crate) pending: Propagation,
    end: Position,
}

impl Effects {
    /// The position after all that has been handed to the consumers.
    #[inline]
    pub(crate) fn end(&self) -> Position {
        self.end
    }

    /// Hands the pending effects to `consume`. Unless they are `atomic`, each stands alone.
    #[inline]
    pub(crate) fn publish(&mut self, atomic: bool, consume: impl FnMut(Effect<'_>)) {
        self.end.0 += 1;
        self.pending.drain(atomic, consume);
    }

    /// Gives a position to a write that has just ended, even if it had no effect. It may have changed
    /// nothing because of an earlier write that is not safe yet, or the AOF may be between two files.
    #[inline]
    pub(crate) fn note_write(&mut self) -> Position {
        self.end.0 += 1;
        self.end
    }
}
