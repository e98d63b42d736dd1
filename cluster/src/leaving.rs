//! A primary that is told to stop hands its slots to a replica first.
//!
//! The driver pauses writes, and says which replicas have them all. How the successor is asked
//! depends on which server it is:
//!
//! | Successor | Is sent | And then |
//! | --- | --- | --- |
//! | Kermes | a request for a handover, on the bus | does what `CLUSTER FAILOVER` does |
//! | Valkey, or Kermes with `cluster-replica-no-failover` | `CLUSTER FAILOVER FORCE REPLICAID`, in the stream | stands at once |
//! | Redis | FAIL about the primary, as all nodes are | stands within about a second |

use crate::action::log;
use crate::message::Body;
use crate::node::Flags;
use crate::topology::{Handle, ME};
use crate::{Action, Cluster, Failover, Node, NodeId};

/// How long a successor has to win, before the next is tried.
const ELECTION_MS: i64 = 1000;
/// Redis waits for up to a second before it asks for votes.
const REDIS_ELECTION_MS: i64 = 2500;
/// How long a primary waits before it reports itself as failed. FAIL outlasts a restart, so it must
/// not be sent when the whole cluster is being stopped. A Redis replica that got its signal
/// together with us has gone by this time.
const FAIL_REPORT_DELAY_MS: i64 = 200;

/// How long the other replicas have to catch up, before one with `cluster-replica-no-failover` is taken.
const RELUCTANT_DELAY_MS: i64 = 200;

/// How far a primary that is stopping has come with handing over.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Leaving {
    /// No replica that could take over has all writes yet. The driver decides how long to wait.
    AwaitsReplica,
    /// A replica is taking over.
    AwaitsElection,
    /// This node is a replica now.
    HandedOver,
    /// No replica is left to try, or no election could be won.
    NoSuccessor,
}

#[derive(Debug)]
pub(crate) struct Departure {
    since_ms: i64,
    asked: Vec<NodeId>,
    /// Until when the latest candidate is waited for.
    until_ms: i64,
    /// An operator has asked for the hand-over, so it is a manual failover.
    is_ordered: bool,
}

impl Departure {
    fn new(now_ms: i64) -> Self {
        Self { since_ms: now_ms, asked: Vec::new(), until_ms: now_ms, is_ordered: false }
    }
}

impl Cluster {
    /// `SHUTDOWN FAILOVER`. If no other replica is ready, [`leave`](Self::leave) then takes one that
    /// stands only for a manual failover.
    pub fn order_to_leave(&mut self) {
        self.departure.get_or_insert_with(|| Departure::new(self.now_ms)).is_ordered = true;
    }

    /// Hands over, one step with each call. Writes must be paused before the first call.
    ///
    /// `has_all` says whether a replica has acknowledged every write, and `takes_orders` whether all
    /// replicas understand `CLUSTER` commands in the stream.
    pub fn leave(&mut self, has_all: impl Fn(&Node) -> bool, takes_orders: bool) -> Leaving {
        let mut departure = self.departure.take().unwrap_or_else(|| Departure::new(self.now_ms));
        let leaving = self.find_successor(&mut departure, has_all, takes_orders);
        self.departure = Some(departure);
        leaving
    }

    /// The server goes on running after all. A successor that has been asked may still take over.
    pub fn stay(&mut self) {
        self.departure = None;
    }

    fn find_successor(
        &mut self,
        departure: &mut Departure,
        has_all: impl Fn(&Node) -> bool,
        takes_orders: bool,
    ) -> Leaving {
        if self.nodes[ME].is_replica() {
            return Leaving::HandedOver;
        } else if !self.shard_has_slots() || self.is_in_doubt() || !self.reaches_most_voters() {
            return Leaving::NoSuccessor;
        } else if self.has_open_grant() {
            return Leaving::AwaitsElection;
        }
        let last = departure.asked.last().and_then(|&id| self.nodes.find(id));
        if self.now_ms < departure.until_ms
            && last.is_some_and(|it| self.is_in_reach(&self.nodes[it]))
        {
            return Leaving::AwaitsElection;
        }
        // An acknowledgement of every write is newer than a report on the bus that the replica was
        // still loading.
        let is_reluctant = |it: &Node| it.has(Flags::NO_FAILOVER);
        let takes_reluctant = departure.is_ordered && takes_orders;
        let may_stand = |it: &Node| match is_reluctant(it) {
            true => takes_reluctant,
            false => it.is_willing() || has_all(it),
        };
        let candidates: Vec<_> = (self.nodes.replicas_of(ME))
            .filter(|(_, it)| may_stand(it) && self.is_in_reach(it))
            .filter(|(_, it)| !departure.asked.contains(&it.id))
            .collect();
        let is_early = self.now_ms - departure.since_ms < RELUCTANT_DELAY_MS;
        let ready =
            candidates.iter().filter(|(_, it)| has_all(it) && !(is_reluctant(it) && is_early));
        let Some(&(handle, node)) = ready.max_by_key(|(_, it)| (!is_reluctant(it), it.is_kermes))
        else {
            return if candidates.is_empty() {
                Leaving::NoSuccessor
            } else {
                Leaving::AwaitsReplica
            };
        };
        let (id, is_asked_on_bus) = (node.id, node.is_kermes && !is_reluctant(node));
        if !is_asked_on_bus
            && !takes_orders
            && self.now_ms - departure.since_ms < FAIL_REPORT_DELAY_MS
        {
            return Leaving::AwaitsElection;
        }
        log!(self, Notice, "Handing over to replica {node} before shutting down.");
        departure.asked.push(id);
        departure.until_ms = self.now_ms + ELECTION_MS;
        if is_asked_on_bus {
            self.send_to(handle, &Body::HandoverRequest);
            return Leaving::AwaitsElection;
        }
        // Valkey and Redis stand without asking us again, so writes must stay paused even if the
        // shutdown is given up.
        self.yield_to(id);
        if takes_orders {
            self.actions.push_back(Action::OrderFailover(id));
        } else {
            departure.until_ms = self.now_ms + REDIS_ELECTION_MS;
            departure.asked.splice(..0, self.nodes.replicas_of(ME).map(|(_, node)| node.id));
            self.report_self_failed();
        }
        Leaving::AwaitsElection
    }

    pub(crate) fn is_in_reach(&self, node: &Node) -> bool {
        node.has(Flags::MYSELF) || (self.links.is_connected(node) && !node.has(Flags::UNREACHABLE))
    }

    pub(crate) fn reaches_most_voters(&self) -> bool {
        self.nodes().filter(|node| node.is_voter() && self.is_in_reach(node)).count()
            >= self.quorum()
    }

    /// A primary that is stopping asks us to take over.
    pub(crate) fn accept_succession(&mut self, sender: Handle) {
        if self.nodes[ME].primary == Some(sender) && self.is_successor() {
            log!(self, Notice, "My master is shutting down, and asks me to take over.");
            self.asked_to_take_over_ms = Some(self.now_ms);
            if let Err(refusal) = self.start_failover(Failover::Agreed) {
                log!(self, Warning, "Cannot take over: {}", refusal.0);
            }
        }
    }

    /// Valkey's `CLUSTER FAILOVER FORCE REPLICAID`, which a primary that is stopping puts at the end of
    /// its stream. It means nothing to any replica but the one named.
    pub fn follow_failover_order(&mut self, name: &[u8]) {
        let is_meant = self.nodes[ME].id.as_ref() == name && self.primary().is_some();
        if is_meant && self.departure.is_none() && !self.progress.is_incomplete {
            log!(self, Notice, "Forced failover primary request accepted.");
            self.asked_to_take_over_ms = Some(self.now_ms);
            self.stand_at_once();
        }
    }

    /// Whether we have just become a primary because ours handed over at its shutdown. An operator
    /// who expects to wait for the node timeout may be about to force our promotion.
    pub(crate) fn has_just_taken_over(&self) -> bool {
        let is_recent = |then_ms| self.now_ms - then_ms < self.timeout_ms();
        self.nodes[ME].is_voter() && self.asked_to_take_over_ms.is_some_and(is_recent)
    }

    fn is_successor(&self) -> bool {
        self.settings.fails_over && self.departure.is_none()
    }
}
