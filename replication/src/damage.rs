//! A replica that cannot apply its primary's stream. It gives up its replication id, so that its
//! next sync is a full one.

use crate::Replication;
use crate::following::{Phase, RETRY_MS};

/// A full sync is costly for the primary, so the wait before one doubles with each missed write in
/// a row, up to this.
const RETRY_MAX_MS: u64 = 60_000;
/// After the stream has been applied for this long, the count of missed writes starts again.
const CALM_MS: u64 = 600_000;

/// Why a replica's data cannot stand in for its primary's. A greater value is worse.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Damage {
    /// It stopped before a write that it could not apply. The data is what the primary had then.
    MissedWrite,
    /// The primary never had this data: it holds half a transaction, say, or half a snapshot.
    Inconsistent,
}

impl Replication {
    /// Why this replica must not be promoted, until a full sync or [`promote`](Self::promote).
    #[inline]
    pub fn damage(&self) -> Option<Damage> {
        self.damage
    }

    /// Gives up the data's replication id, so that no partial sync is possible from it or to it.
    /// Our own replicas are dropped.
    pub fn mark_damaged(&mut self, damage: Damage) {
        if self.upstream.is_some() {
            self.damage = self.damage.max(Some(damage));
            self.forget_history();
        }
    }

    /// The next command of the stream cannot be applied, for `reason`. Nothing more is acknowledged:
    /// the link is closed, and the next one asks for a full sync.
    pub fn stop_applying(&mut self, damage: Damage, reason: &str) {
        let Some(upstream) = &mut self.upstream else { return };
        if self.now_ms - upstream.up_since_ms >= CALM_MS {
            upstream.misses_in_a_row = 0;
        }
        let wait_ms = RETRY_MAX_MS.min(RETRY_MS << upstream.misses_in_a_row.min(16));
        upstream.misses_in_a_row = upstream.misses_in_a_row.saturating_add(1);
        self.give_up(format!(
            "== CRITICAL == Cannot apply the stream from MASTER after offset {}: {reason}. This \
             replica is not to be promoted until it has had a full sync, which it asks for in {} s.",
            self.offset(),
            wait_ms / 1000
        ));
        self.enter(Phase::Down { retry_ms: self.now_ms + wait_ms });
        self.mark_damaged(damage);
    }

    /// The stream is not made of commands. The data stays as it is until a full sync replaces it.
    pub fn reject_stream(&mut self, reason: &str) {
        self.stop_applying(Damage::MissedWrite, &format!("Protocol error: {reason}"));
    }
}
