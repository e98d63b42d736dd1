//! Handing this node's slots to a replica before it stops.

use cluster::{Leaving, Node, NodeId};
use replication::{Replica, ReplicaState};

use super::Driver;
use crate::log::Log;

/// How long to wait for a replica to catch up, after the shutdown's own wait, which may be zero.
const GRACE_MS: i64 = 500;
/// How long a node that has handed over goes on answering `MOVED`.
const LINGER_MS: i64 = 100;

const NO_SUCCESSOR: &str = "Unable to find a replica to perform the auto failover on shutdown.";

/// How far a hand-over at shutdown has come. The times are uptimes.
#[derive(Debug, Clone, Copy)]
pub(crate) enum HandOver {
    /// No replica has taken over yet. The deadline is set once the shutdown's own wait has ended.
    UnderWay { deadline_ms: Option<i64> },
    /// A replica has taken over, and this node redirects its clients for a moment longer.
    Done { linger_until_ms: i64 },
}

impl Driver {
    /// `None` unless a hand-over has begun and has not been given up.
    pub(crate) fn hand_over(&self) -> Option<HandOver> {
        self.hand_over
    }

    /// Returns whether there is anything to hand over, and a replica that might take it.
    pub(crate) fn begin_hand_over(&mut self, replicas: &[Replica], log: &Log) -> bool {
        if self.machine.other_copies() == 0 {
            return false;
        }
        if replicas.iter().all(Replica::is_follower) {
            log.warning(NO_SUCCESSOR);
            return false;
        }
        self.hand_over.get_or_insert(HandOver::UnderWay { deadline_ms: None });
        true
    }

    /// Takes the state machine's answer to [`leave`](cluster::Cluster::leave), and returns the new
    /// state. `has_waited` says that the shutdown itself would not wait for replicas any longer.
    pub(crate) fn advance_hand_over(
        &mut self,
        answer: Leaving,
        has_waited: bool,
        now_ms: i64,
        log: &Log,
    ) -> Option<HandOver> {
        let deadline_ms = match self.hand_over {
            Some(HandOver::UnderWay { deadline_ms: None }) if has_waited => Some(now_ms + GRACE_MS),
            Some(HandOver::UnderWay { deadline_ms }) => deadline_ms,
            other => return other,
        };
        self.hand_over = match answer {
            Leaving::AwaitsElection => Some(HandOver::UnderWay { deadline_ms }),
            Leaving::AwaitsReplica if deadline_ms.is_none_or(|end_ms| now_ms < end_ms) => {
                Some(HandOver::UnderWay { deadline_ms })
            }
            Leaving::HandedOver => {
                log.notice("A replica has taken over, so this node can stop.");
                Some(HandOver::Done { linger_until_ms: now_ms + LINGER_MS })
            }
            _ => {
                log.warning(NO_SUCCESSOR);
                None
            }
        };
        self.hand_over
    }

    /// The shutdown has been given up, so this node stays in the cluster.
    pub(crate) fn cancel_hand_over(&mut self) {
        self.hand_over = None;
        self.machine.stay();
    }

    /// Whether each replica that could take our place has acknowledged `offset`.
    pub(crate) fn replicas_have(&self, links: &[Replica], offset: u64) -> bool {
        let online = links.iter().filter(|link| link.state() == ReplicaState::Online);
        let is_linked = |node: &Node| online.clone().any(|link| is_link_of(link, node));
        let caught_up = self.caught_up_replicas(links, offset);
        self.machine.replicas_to_await(is_linked).iter().all(|node| caught_up.contains(node))
    }

    /// The nodes whose replication links have acknowledged `offset`.
    ///
    /// A Redis replica does not say which node it is, so its link is recognised by its port. Behind
    /// NAT the port may differ. A node with no recognised link counts only if all replicas have
    /// caught up.
    pub(crate) fn caught_up_replicas(&self, links: &[Replica], offset: u64) -> Vec<NodeId> {
        let nodes: Vec<_> = self.machine.replicas().collect();
        let has_all = |link: &Replica| link.takes_stream() && link.acknowledged_offset() >= offset;
        let copies = links.iter().filter(|link| !link.is_follower());
        let all_have = copies.clone().count() == nodes.len() && copies.clone().all(has_all);
        let is_ready = |node: &&Node| {
            let mut own_links = copies.clone().filter(|link| is_link_of(link, node)).peekable();
            if own_links.peek().is_some() { own_links.all(has_all) } else { all_have }
        };
        nodes.into_iter().filter(is_ready).map(Node::id).collect()
    }
}

fn is_link_of(link: &Replica, node: &Node) -> bool {
    match link.node_id() {
        Some(id) => id == node.id().as_ref(),
        None => [node.address().port, node.address().tls_port].contains(&link.address().port),
    }
}
