//! What the cluster says in the replication stream: the steps of moving a slot, and Valkey's order to
//! take over.
//!
//! Valkey's replicas obey `CLUSTER` commands from their primary, and Redis's answer them with an
//! error. So a step is sent as `CLUSTER SETSLOT` only if one replica is a Valkey and none can be a
//! Redis. Otherwise it is appended to `REPLCONF GETACK`, whose extra arguments other servers ignore:
//!
//! ```text
//! REPLCONF GETACK * SETSLOT "609 MIGRATING <id>"
//! REPLCONF GETACK * OPEN-SLOTS "609 MIGRATING <id>,610 IMPORTING <id>"      after each sync
//! REPLCONF GETACK * SYNCSLOTS "FINISH\nSTATE\nSUCCESS\nNAME\n<id>"             of an atomic import
//! ```

use cluster::{Node, NodeId, SlotStep};
use replication::Replica;

use super::Driver;

/// The command that tells the replica with this id to take over.
pub(crate) fn failover_order(replica: NodeId) -> Vec<String> {
    ["CLUSTER", "FAILOVER", "FORCE", "REPLICAID", &replica.to_string()].map(String::from).into()
}

/// The command that lists all slots that are being imported or migrated.
pub(crate) fn open_slots_command(steps: &[SlotStep]) -> Vec<String> {
    let steps: Vec<_> = steps.iter().map(SlotStep::to_string).collect();
    getack_with("OPEN-SLOTS", &steps.join(","))
}

fn getack_with(name: &str, value: &str) -> Vec<String> {
    ["REPLCONF", "GETACK", "*", name, value].map(String::from).into()
}

// In each of these, `links` are the replicas that are connected now. The state machine also knows
// those that are not.
impl Driver {
    /// Whether all replicas obey `CLUSTER` commands in the stream. That is certain when all are
    /// connected and have said which node they are, which Redis never does.
    pub(crate) fn replicas_take_orders(&self, links: &[Replica]) -> bool {
        let is_connected =
            |node: &Node| links.iter().any(|link| link.node_id() == Some(node.id().as_ref()));
        links.iter().all(|link| link.node_id().is_some() || link.is_follower())
            && self.machine.replicas().all(is_connected)
    }

    /// Whether all servers that replicate us, or may soon do so, know `CLUSTER FLUSHSLOT`. Redis
    /// would skip it, and keep the keys.
    pub(crate) fn replicas_take_flushslot(&self, links: &[Replica]) -> bool {
        let shard = self.machine.myself().shard();
        let mut members = self.machine.nodes().skip(1).filter(|node| node.shard() == shard);
        // A tool that only reads the stream announces no port.
        members.all(Node::is_kermes)
            && links.iter().all(|link| link.node_id().is_some() || link.address().port == 0)
    }

    /// Whether steps are sent in Valkey's form, as `CLUSTER SETSLOT`.
    pub(crate) fn speaks_to_valkey(&self, links: &[Replica]) -> bool {
        self.machine.replicas().any(|node| !node.is_kermes()) && self.replicas_take_orders(links)
    }

    /// The command that tells the replicas of one step in moving a slot.
    pub(crate) fn step_command(&self, step: SlotStep, links: &[Replica]) -> Vec<String> {
        let text = step.to_string();
        if self.speaks_to_valkey(links) {
            ["CLUSTER", "SETSLOT"].into_iter().chain(text.split(' ')).map(String::from).collect()
        } else {
            getack_with("SETSLOT", &text)
        }
    }

    /// The form in which the replicas are told the `CLUSTER SYNCSLOTS` command that is `words`.
    pub(crate) fn import_command(&self, words: &[String], links: &[Replica]) -> Vec<String> {
        if self.replicas_take_orders(links) {
            return words.into();
        }
        getack_with("SYNCSLOTS", &words[2..].join("\n"))
    }

    /// The open slots, unless the replicas are not to be told of them now. Even an empty list is
    /// sent, since it closes the slots that a replica still has open.
    pub(crate) fn open_slots_to_share(&self, links: &[Replica]) -> Option<Vec<SlotStep>> {
        // In a failover the offset must stand still, and the replicas will soon sync again.
        if self.holds_writes || links.iter().all(|link| link.node_id().is_none()) {
            return None;
        }
        Some(self.machine.open_slots().collect())
    }
}
