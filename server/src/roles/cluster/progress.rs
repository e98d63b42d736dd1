//! What the cluster's state machine and replication's are told of each other.

use cluster::Progress;
use replication::{LinkState, PeerId, Replication, ReplicationId, Standing};

use super::Driver;
use crate::server::Server;
use command::{CommandError, Outcome};

/// The first 64 bits of a replication id. Those are random, so they tell a shard's histories apart.
fn number_of(id: ReplicationId) -> u64 {
    u64::from_str_radix(&id.to_string()[..16], 16).unwrap_or(0)
}

impl Driver {
    pub(super) fn progress(&mut self, replication: &Replication, now_ms: u64) -> Progress {
        let (upstream, mut progress) = (replication.upstream(), Progress::default());
        let has_data = upstream.is_none() || replication.backlog().is_some();
        let is_linked = upstream.is_some_and(|upstream| upstream.state() == LinkState::Up);
        self.in_step_ms =
            upstream.and_then(|it| is_linked.then(|| it.heard_ms()).or(self.in_step_ms));
        progress.silence_ms =
            self.in_step_ms.filter(|_| has_data).map(|ms| now_ms.saturating_sub(ms));
        progress.offset = if has_data { replication.offset() } else { 0 };
        progress.history = replication.position().map_or(0, |position| number_of(position.id));
        if self.machine.is_in_doubt() {
            // The id that we took at the start says nothing of where the data came from.
            let restored = replication.former_id().map(|(id, offset)| (number_of(id), offset));
            (progress.history, progress.offset) = restored.unwrap_or((0, progress.offset));
        }
        // While a change of role waits, the link may be one to a former primary.
        progress.is_cut_off = !is_linked || !self.deferred.is_empty();
        progress.is_incomplete = replication.damage().is_some();
        progress.holds_writes = self.holds_writes;
        progress.is_ahead = replication.is_ahead_of_primary();
        progress.is_behind = replication.standing() == Standing::Behind;
        progress
    }
}

impl Server {
    /// At start, a primary waits for the nodes that `nodes.conf` has in its shard.
    pub(super) fn doubt_restored_data(&mut self) {
        let Ok(count) = self.cluster_machine().map(|machine| machine.other_copies()) else {
            return;
        };
        // Replication waits for nobody if the data has been declared the truth.
        let is_believed = self.with_replication(|machine| {
            machine.expect_replicas(count);
            count > 0 && machine.standing() == Standing::Settled
        });
        if !is_believed && self.config.replicaof.is_none() {
            _ = self.with_cluster(cluster::Cluster::doubt_data);
        }
    }

    /// A stream has begun, or a history of our own. `nodes.conf` must name it before the AOF does, or a
    /// restart would take the data for another shard's.
    pub(crate) fn note_new_history(&mut self) {
        if self.cluster_machine().is_ok() {
            self.finish_cluster_turn();
        }
    }

    /// A node takes what it is sent for its shard's data, so only a primary that is sure of it serves one.
    pub(crate) fn check_may_serve_sync(&mut self, peer: PeerId) -> Outcome {
        let is_node = self.replication.machine().is_cluster_node(peer);
        match self.cluster_machine() {
            Ok(machine) if machine.is_in_doubt() => Err(CommandError::new(
                "NOMASTERLINK Can't SYNC until it is known whether a replica holds more data",
            )),
            Ok(machine) if is_node && machine.myself().is_replica() => {
                Err(CommandError::new("NOMASTERLINK Can't SYNC a cluster node from a replica"))
            }
            _ => Ok(()),
        }
    }

    /// Valkey hands over only to a replica that says which node it is, and so do we by its stream.
    pub(super) fn introduce_node(&mut self) {
        let id = self.cluster.as_ref().map(|driver| driver.machine.myself().id().to_string());
        self.with_replication(|machine| machine.set_node_id(id));
    }
}
