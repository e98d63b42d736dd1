//! Handing this node's slots to a replica before it stops.

use cluster::{Leaving, Node};
use replication::Replica;

use crate::pauses::PausedFor;
use crate::server::Server;

/// How long a replica is waited for beyond the shutdown's own wait, which may be none.
const GRACE_MS: i64 = 500;
/// How long a node that has handed over goes on answering `MOVED`.
const LINGER_MS: i64 = 100;

const NO_SUCCESSOR: &str = "Unable to find a replica to perform the auto failover on shutdown.";

#[derive(Debug, Clone, Copy)]
pub(super) enum Farewell {
    /// With the uptime at which it is given up, once the shutdown itself waits no longer.
    HandingOver(Option<i64>),
    LingeringUntil(i64),
}

impl Server {
    /// Returns whether there is anything to hand over, and a replica that might take it.
    pub(crate) fn begin_leaving_cluster(&mut self) -> bool {
        let Some(driver) = self.cluster.as_mut().filter(|it| it.machine.other_copies() > 0) else {
            return false;
        };
        if self.replication.machine().replicas().is_empty() {
            self.log.warning(NO_SUCCESSOR);
            return false;
        }
        driver.farewell.get_or_insert(Farewell::HandingOver(None));
        true
    }

    /// Takes the next step, and returns whether the server may stop. `offset` is that of the last
    /// write, and `has_waited` says that the shutdown would not wait for replicas any longer.
    pub(crate) fn advance_leaving_cluster(&mut self, offset: u64, has_waited: bool) -> bool {
        let now_ms = self.clock.uptime_ms();
        let end_ms = match self.cluster.as_ref().and_then(|driver| driver.farewell) {
            None => return has_waited,
            Some(Farewell::LingeringUntil(end_ms)) => return now_ms >= end_ms,
            Some(Farewell::HandingOver(end_ms)) => {
                end_ms.or(has_waited.then_some(now_ms + GRACE_MS))
            }
        };
        let (ready, takes_orders) = (self.replicas_that_have(offset), self.replicas_take_orders());
        let has_all = |node: &Node| ready.contains(&node.id());
        let farewell = match self.with_cluster(|machine| machine.leave(has_all, takes_orders)) {
            Ok(Leaving::AwaitsElection) => Some(Farewell::HandingOver(end_ms)),
            Ok(Leaving::AwaitsReplica) if end_ms.is_none_or(|end_ms| now_ms < end_ms) => {
                Some(Farewell::HandingOver(end_ms))
            }
            Ok(Leaving::HandedOver) => {
                self.log.notice("A replica has taken over, so this node can stop.");
                self.pauses.unpause(PausedFor::Shutdown);
                self.apply_pauses();
                Some(Farewell::LingeringUntil(now_ms + LINGER_MS))
            }
            _ => {
                self.log.warning(NO_SUCCESSOR);
                None
            }
        };
        self.cluster.iter_mut().for_each(|driver| driver.farewell = farewell);
        farewell.is_none() && has_waited
    }

    /// The shutdown has been given up.
    pub(crate) fn stay_in_cluster(&mut self) {
        if let Some(driver) = &mut self.cluster {
            driver.farewell = None;
            driver.machine.stay();
        }
    }

    /// Redis does not say which node it is, so it is known by its port. Behind NAT that may differ, and
    /// then all replicas must have caught up.
    fn replicas_that_have(&self, offset: u64) -> Vec<cluster::NodeId> {
        let (links, nodes) = (self.replication.machine().replicas(), self.replica_nodes());
        let has_all = |link: &Replica| link.takes_stream() && link.acknowledged_offset() >= offset;
        let all_have = links.len() == nodes.len() && links.iter().all(has_all);
        let is_ready = |node: &&Node| {
            let is_its = |link: &&Replica| match link.node_id() {
                Some(id) => id == node.id().as_ref(),
                None => {
                    [node.address().port, node.address().tls_port].contains(&link.address().port)
                }
            };
            let mut its = links.iter().filter(is_its).peekable();
            if its.peek().is_some() { its.all(has_all) } else { all_have }
        };
        nodes.into_iter().filter(is_ready).map(Node::id).collect()
    }
}
