//! Replica migration: a primary that has lost all its replicas gets one from the shard with the most.
//!
//! No votes are needed. All replicas apply one rule to the same gossip, and it picks one of them.

use crate::Cluster;
use crate::action::log;
use crate::node::Flags;
use crate::topology::{Handle, ME};

/// After a failover, the other replicas of the shard need time to find the winner by themselves.
const ORPHAN_DELAY_MS: i64 = 5000;

impl Cluster {
    pub(crate) fn move_to_orphan(&mut self) {
        let Some(primary) = self.nodes[ME].primary.filter(|_| self.is_up && self.settings.migrates)
        else {
            return;
        };
        // Our primary may have lost its data, and ours may be the last copy.
        let is_in_doubt = self.nodes[primary].data_report.is_some_and(|(it, _)| it.is_in_doubt);
        let has_copy = self.holding().reign > 0;
        if has_copy
            && (is_in_doubt || self.progress.is_ahead || !self.is_in_reach(&self.nodes[primary]))
        {
            return;
        }
        let mut counts = vec![0usize; self.nodes.places()];
        let working = self.nodes().filter(|node| !node.has_failed());
        for primary in working.filter_map(|node| node.primary) {
            counts[primary.index()] += 1;
        }
        let Some(orphan) = self.find_orphan(&counts) else { return };

        let most = counts.iter().copied().max().unwrap_or(0);
        let spares = self.nodes().filter(|node| {
            !node.has_failed()
                && node.primary.is_some_and(|primary| counts[primary.index()] == most)
        });
        let is_chosen = spares.map(|node| node.id).min() == Some(self.nodes[ME].id);
        let reachable =
            self.nodes.replicas_of(primary).filter(|(_, node)| !node.has(Flags::UNREACHABLE));
        // A replica that has not synced yet is no replacement for one that has.
        let staying = reachable.filter(|&(handle, node)| {
            handle != ME && (node.offset > 0 || self.public_offset() == 0)
        });
        if is_chosen && staying.count() >= self.settings.migration_barrier.max(1) {
            log!(self, Notice, "Migrating to orphaned primary {}", self.nodes[orphan].id);
            self.follow(orphan);
        }
    }

    /// An orphan is a primary that has lost all its replicas. This notes when each became one, and
    /// returns one that has waited long enough.
    fn find_orphan(&mut self, replica_counts: &[usize]) -> Option<Handle> {
        let mut found = None;
        for handle in self.nodes.others() {
            let node = &mut self.nodes[handle];
            let is_orphan = node.is_voter()
                && node.has(Flags::WANTS_REPLICA)
                && !node.has_failed()
                && replica_counts[handle.index()] == 0;
            node.orphaned_ms = is_orphan.then(|| node.orphaned_ms.unwrap_or(self.now_ms));
            let has_waited =
                node.orphaned_ms.is_some_and(|since| self.now_ms - since > ORPHAN_DELAY_MS);
            found = found.or(has_waited.then_some(handle));
        }
        found
    }
}
