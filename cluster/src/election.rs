//! Replacing a failed primary. A replica asks for the votes of an epoch, each primary has one, and
//! the winner claims the slots under that epoch.

use std::collections::BTreeSet;

use rand::Rng;

use crate::action::log;
use crate::message::{Body, Header, Marks};
use crate::node::Flags;
use crate::topology::{Handle, ME};
use crate::{Action, Cluster, NodeId};

/// The news of the failure must reach the voters before the request does.
const DELAY_MS: i64 = 500;
/// A replica waits this much longer for each one that has more data.
const RANK_DELAY_MS: i64 = 1000;
/// How often a lasting reason not to take over is logged.
const REMINDER_MS: i64 = 10_000;

/// A replica's latest attempt.
#[derive(Debug, Default)]
pub(crate) struct Election {
    /// When the request is to go out, or went.
    start_ms: Option<i64>,
    /// The number of replicas that have more data.
    rank: usize,
    /// Known once the request has gone out.
    epoch: Option<u64>,
    votes: BTreeSet<NodeId>,
    reminded_ms: Option<i64>,
}

impl Cluster {
    pub(crate) fn advance_election(&mut self) {
        let is_manual = self.may_take_over();
        let Some(primary) = self.primary().filter(|primary| !primary.slots.is_empty()) else {
            return;
        };
        if !is_manual && (!primary.has_failed() || !self.settings.fails_over) {
            return;
        } else if !is_manual && self.progress.is_incomplete {
            return self.remind("This replica lacks writes of its master, and needs a full sync.");
        } else if !is_manual && self.is_too_stale() {
            return self.remind(
                "Disconnected from master for longer than allowed. Please check the \
                 'cluster-replica-validity-factor' configuration option.",
            );
        }
        let duration_ms = (2 * self.timeout_ms()).max(2000);
        if self.election.start_ms.is_none_or(|start_ms| self.now_ms - start_ms > 2 * duration_ms) {
            self.plan_election();
        } else if self.election.epoch.is_none() && self.handover.is_none() {
            self.give_way_to_better_replicas();
        }
        let age_ms = self.now_ms - self.election.start_ms.unwrap_or(self.now_ms);
        match self.election.epoch {
            _ if age_ms < 0 => {}
            _ if age_ms > duration_ms => self.remind("Failover attempt expired."),
            None => self.request_votes(),
            Some(epoch) if self.valid_votes() >= self.quorum() => {
                log!(self, Notice, "Failover election won: I'm the new master.");
                log!(self, Notice, "configEpoch set to {epoch} after successful failover");
                self.nodes[ME].config_epoch = epoch;
                // Our old primary may have used the shard's vote in any epoch so far.
                self.last_vote_epoch = self.current_epoch;
                self.replace_primary();
            }
            Some(_) => {}
        }
    }

    /// A voter that has been replaced since does not count beside its successor.
    fn valid_votes(&self) -> usize {
        let voters = self.election.votes.iter().filter_map(|&id| self.nodes.find(id));
        voters.filter(|&voter| self.nodes[voter].is_voter()).count()
    }

    fn is_too_stale(&self) -> bool {
        let is_over =
            |max_ms| self.progress.silence_ms.is_none_or(|silence_ms| silence_ms > max_ms);
        self.settings.staleness_max_ms.is_some_and(is_over)
    }

    fn remind(&mut self, reason: &str) {
        if self.election.reminded_ms.is_none_or(|then_ms| self.now_ms - then_ms > REMINDER_MS) {
            self.election.reminded_ms = Some(self.now_ms);
            log!(self, Notice, "Currently unable to failover: {reason}");
        }
    }

    fn rank(&self) -> usize {
        let rivals = self.nodes.replicas_of(self.nodes.head_of_my_shard()).map(|(_, node)| node);
        let rivals = rivals.filter(|node| !node.has(Flags::MYSELF | Flags::NO_FAILOVER));
        rivals.filter(|node| node.offset > self.progress.offset).count()
    }

    /// The delay is partly random, so that two replicas seldom split the votes. One that an operator
    /// has chosen does not wait.
    fn plan_election(&mut self) {
        let (rank, offset) = (self.rank(), self.progress.offset);
        let usual_ms = DELAY_MS + self.rng.random_range(0..DELAY_MS) + rank as i64 * RANK_DELAY_MS;
        let delay_ms = if self.handover.is_some() { 0 } else { usual_ms };
        self.election =
            Election { start_ms: Some(self.now_ms + delay_ms), rank, ..Election::default() };
        log!(
            self,
            Notice,
            "Start of election delayed for {delay_ms} milliseconds (rank #{rank}, offset {offset})."
        );
        // The other replicas need our offset for their own ranks.
        let primary = self.nodes[ME].primary;
        self.announce(|node| node.primary == primary);
    }

    fn give_way_to_better_replicas(&mut self) {
        let (rank, election) = (self.rank(), &mut self.election);
        if rank > election.rank {
            let added_ms = (rank - election.rank) as i64 * RANK_DELAY_MS;
            (election.rank, election.start_ms) = (rank, election.start_ms.map(|ms| ms + added_ms));
            log!(
                self,
                Notice,
                "Replica rank updated to #{rank}, added {added_ms} milliseconds of delay."
            );
        }
    }

    fn request_votes(&mut self) {
        let epoch = self.next_epoch();
        self.election.epoch = Some(epoch);
        log!(self, Notice, "Starting a failover election for epoch {epoch}.");
        self.broadcast(&Body::VoteRequest, |_| true);
    }

    pub(crate) fn count_vote(&mut self, voter: Handle, header: &Header) {
        if self.nodes[voter].is_voter() && self.election.epoch == Some(header.current_epoch) {
            self.election.votes.insert(header.sender);
            self.advance_election();
        }
    }

    /// Takes our primary's slots under the config epoch that we have, and tells everybody.
    pub(crate) fn replace_primary(&mut self) {
        let slots = self.nodes[self.nodes.head_of_my_shard()].slots.clone();
        self.nodes.make_primary(ME);
        slots.iter().for_each(|slot| self.nodes.assign(slot, Some(ME)));
        self.actions.push_back(Action::Promote);
        self.election = Election::default();
        self.end_handover();
        self.changed();
        self.announce(|_| true);
    }

    pub(crate) fn consider_vote(&mut self, candidate: Handle, request: &Header) {
        if !self.nodes[ME].is_voter() {
            return;
        }
        match self.check_candidate(candidate, request) {
            Err(reason) => {
                log!(self, Warning, "Failover auth denied to {}: {reason}", self.nodes[candidate]);
            }
            Ok(primary) => {
                // If this were not saved, a restart would give us a second vote in the epoch.
                self.last_vote_epoch = self.current_epoch;
                self.changed();
                self.nodes[primary].voted_ms = Some(self.now_ms);
                self.send_to(candidate, &Body::Vote);
                let (candidate, epoch) = (&self.nodes[candidate], self.current_epoch);
                log!(self, Notice, "Failover auth granted to {candidate} for epoch {epoch}");
            }
        }
    }

    /// The primary that the candidate may replace, or why it gets no vote.
    fn check_candidate(&self, candidate: Handle, request: &Header) -> Result<Handle, String> {
        let (epoch, pause_ms) = (request.current_epoch, 2 * self.timeout_ms());
        let handle = self.nodes[candidate].primary.ok_or("I know of no master of it")?;
        let primary = &self.nodes[handle];
        if epoch < self.current_epoch {
            Err(format!("reqEpoch ({epoch}) < curEpoch({})", self.current_epoch))
        } else if epoch <= self.last_vote_epoch {
            Err(format!("already voted for epoch {epoch}"))
        } else if !primary.has_failed() && !request.marks.contains(Marks::FORCED) {
            Err("its master is up".into())
        } else if primary.voted_ms.is_some_and(|voted_ms| self.now_ms - voted_ms < pause_ms) {
            Err("another replica of its master has had my vote, and needs time to tell all".into())
        } else if let Some(slot) = self.find_outdated_slot(candidate, request) {
            Err(format!("slot {slot} has an epoch above reqEpoch ({})", request.config_epoch))
        } else {
            Ok(handle)
        }
    }
}
