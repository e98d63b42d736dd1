//! What the cluster's state machine is told about this node's replication.

use cluster::Progress;
use replication::{LinkState, Replication, ReplicationId, Standing};

use super::Driver;

/// The first 64 bits of a replication id. Those are random, so they tell a shard's histories apart.
fn number_of(id: ReplicationId) -> u64 {
    let digits = id.as_ref()[..16].iter().filter_map(|&digit| char::from(digit).to_digit(16));
    digits.fold(0, |number, digit| number << 4 | u64::from(digit))
}

impl Driver {
    pub(super) fn progress(&mut self, replication: &Replication, now_ms: u64) -> Progress {
        let (upstream, mut progress) = (replication.upstream(), Progress::default());
        let has_data = upstream.is_none() || replication.backlog().is_some();
        let is_linked = upstream.is_some_and(|upstream| upstream.state() == LinkState::Up);
        match upstream {
            None => self.last_heard_ms = None,
            Some(upstream) if is_linked => self.last_heard_ms = Some(upstream.heard_ms()),
            Some(_) => {}
        }
        progress.silence_ms =
            self.last_heard_ms.filter(|_| has_data).map(|ms| now_ms.saturating_sub(ms));
        progress.offset = if has_data { replication.offset() } else { 0 };
        progress.history = replication.position().map_or(0, |position| number_of(position.id));
        if self.machine.is_in_doubt() {
            // A primary takes a new replication id when it starts. The former id says where its data
            // came from.
            let restored = replication.former_id().map(|(id, offset)| (number_of(id), offset));
            (progress.history, progress.offset) = restored.unwrap_or((0, progress.offset));
        }
        // While a change of role is deferred, the link may still lead to a former primary.
        progress.is_cut_off = !is_linked || !self.deferred.is_empty();
        progress.is_incomplete = replication.damage().is_some();
        progress.holds_writes = self.holds_writes;
        progress.is_ahead = replication.is_ahead_of_primary();
        progress.is_behind = replication.standing() == Standing::Behind;
        progress
    }
}
