//! Replacing a failed primary. A replica *stands* for election by asking for votes in a new epoch.
//! Each primary has one vote in each epoch, and the winner claims the slots under that epoch.

use std::collections::{BTreeMap, BTreeSet};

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
/// A request that has gone unanswered for this long is made again in a new epoch, if clients are
/// waiting for it or a rival may have had the votes. The time doubles with each try.
const RETRY_MS: i64 = 1000;
/// The same wait when clients are waiting and there is also a rival, as when several primaries hand
/// over at once.
const HURRIED_RETRY_MS: i64 = 50;
/// How often a replica logs again why it cannot take over.
const REMINDER_MS: i64 = 10_000;

/// A replica's latest attempt.
#[derive(Debug, Default)]
pub(crate) struct Election {
    /// When the request is to go out, or went.
    start_ms: Option<i64>,
    /// The number of replicas that have more data.
    rank: usize,
    /// The votes of each epoch in which a request has gone out.
    votes: BTreeMap<u64, BTreeSet<NodeId>>,
    requested_ms: i64,
    /// Another node has asked for the votes of our latest epoch, or has won some of the slots.
    pub(crate) is_contested: bool,
    /// A random percentage of the time before a retry, so that rivals do not retry at the same
    /// moment.
    retry_percent: i64,
    reminded_ms: Option<i64>,
}

/// A vote that we have given.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Vote {
    candidate: NodeId,
    /// The config epoch of the primary that it was to replace.
    against: u64,
    cast_ms: i64,
}

impl Cluster {
    pub(crate) fn advance_election(&mut self) {
        let is_manual = self.may_take_over();
        let Some(primary) = self.primary() else { return };
        if !(is_manual || (primary.has_failed() && self.settings.fails_over))
            || !self.shard_has_slots()
        {
            return;
        }
        if let Some(reason) = self.reason_not_to_stand().filter(|_| !is_manual) {
            return self.remind(&format!(
                "{reason} To promote it anyway, and lose what it lacks, send it CLUSTER FAILOVER FORCE."
            ));
        }
        let duration_ms = (2 * self.timeout_ms()).max(2000);
        if self.election.start_ms.is_none_or(|start_ms| self.now_ms - start_ms > 2 * duration_ms) {
            self.plan_election();
        } else if self.election.votes.is_empty() && self.handover.is_none() && !is_manual {
            self.give_way_to_better_replicas();
        }
        let age_ms = self.now_ms - self.election.start_ms.unwrap_or(self.now_ms);
        match self.won_epoch() {
            _ if age_ms < 0 => {}
            _ if age_ms > duration_ms => self.remind("Failover attempt expired."),
            Some(epoch) => {
                log!(self, Notice, "Failover election won: I'm the new master.");
                log!(self, Notice, "configEpoch set to {epoch} after successful failover");
                self.nodes[ME].config_epoch = epoch;
                // Our old primary may have used the shard's vote in any epoch so far.
                self.last_vote_epoch = self.current_epoch;
                self.replace_primary();
            }
            None if self.is_request_due(is_manual) => self.request_votes(),
            None => {}
        }
    }

    /// The epoch in which we have a majority, if any. A voter that has since been replaced is not
    /// counted, so that no shard counts twice. An epoch that would lose against our primary's own
    /// claim is no use.
    fn won_epoch(&self) -> Option<u64> {
        let is_voter =
            |id: &&NodeId| self.nodes.find(**id).is_some_and(|it| self.nodes[it].is_voter());
        let least = self.primary()?.config_epoch.saturating_add(1);
        let mut epochs = self.election.votes.range(least..).rev();
        epochs
            .find(|(_, votes)| votes.iter().filter(is_voter).count() >= self.quorum())
            .map(|it| *it.0)
    }

    fn is_request_due(&self, is_manual: bool) -> bool {
        let election = &self.election;
        let Some((&epoch, _)) = election.votes.last_key_value() else { return true };
        let is_contested = election.is_contested || self.greatest_epoch() > epoch;
        let first_ms = match (is_manual, is_contested) {
            (true, true) => HURRIED_RETRY_MS,
            (false, false) => return false,
            _ => RETRY_MS,
        };
        let wait_ms =
            (first_ms << (election.votes.len() - 1).min(16)) * election.retry_percent / 100;
        self.now_ms - election.requested_ms >= wait_ms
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
        rivals.filter(|node| node.offset > self.public_offset()).count()
    }

    /// The delay is partly random, so that two replicas seldom split the votes. A replica that an
    /// operator has chosen does not wait.
    fn plan_election(&mut self) {
        let (rank, offset) = (self.rank(), self.public_offset());
        let usual_ms = DELAY_MS + self.rng.random_range(0..DELAY_MS) + rank as i64 * RANK_DELAY_MS;
        let delay_ms = if self.handover.is_some() || self.may_take_over() { 0 } else { usual_ms };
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

    #[doc(alias("clusterHandleSlaveFailover", "clusterRequestFailoverAuth"))]
    fn request_votes(&mut self) {
        let epoch = self.next_epoch();
        self.election.votes.insert(epoch, BTreeSet::new());
        (self.election.requested_ms, self.election.is_contested) = (self.now_ms, false);
        self.election.retry_percent = self.rng.random_range(100..200);
        log!(self, Notice, "Starting a failover election for epoch {epoch}.");
        self.broadcast(&Body::VoteRequest, |_| true);
    }

    pub(crate) fn count_vote(&mut self, voter: Handle, header: &Header) {
        let votes = self.election.votes.get_mut(&header.current_epoch);
        if let Some(votes) = votes.filter(|_| self.nodes[voter].is_voter()) {
            votes.insert(header.sender);
            self.advance_election();
        }
    }

    /// Takes our primary's slots under the config epoch that we have, and tells everybody. A slot that
    /// it no longer claims has gone elsewhere with its keys, although we have not heard where.
    pub(crate) fn replace_primary(&mut self) {
        let slots = self.nodes[self.nodes.head_of_my_shard()].slots.without(&self.nodes.disowned);
        self.end_reign(ME);
        self.nodes.make_primary(ME);
        for slot in slots.iter() {
            self.nodes.assign(slot, Some(ME));
        }
        self.actions.push_back(Action::Promote);
        (self.election, self.replacement) = (Election::default(), None);
        self.end_handover();
        self.changed();
        self.announce(|_| true);
    }

    #[doc(alias = "clusterSendFailoverAuthIfNeeded")]
    pub(crate) fn consider_vote(&mut self, candidate: Handle, request: &Header) {
        self.election.is_contested |= self.election.votes.contains_key(&request.current_epoch);
        self.await_verdict(request.sender);
        if !self.nodes[ME].is_voter() {
            return;
        }
        // The candidate may have become a replica so recently that we have not heard of it.
        if let Some(primary) = request.primary {
            self.learn_of_replica(candidate, primary, request);
        }
        match self.check_candidate(candidate, request) {
            Err(reason) => {
                log!(self, Warning, "Failover auth denied to {}: {reason}", self.nodes[candidate]);
            }
            Ok(primary) => {
                // If this were not saved, a restart would give us a second vote in the epoch.
                self.last_vote_epoch = self.current_epoch;
                self.changed();
                self.nodes[primary].vote = Some(Vote {
                    candidate: request.sender,
                    against: request.config_epoch,
                    cast_ms: self.now_ms,
                });
                self.send_to(candidate, &Body::Vote);
                let (candidate, epoch) = (&self.nodes[candidate], self.current_epoch);
                log!(self, Notice, "Failover auth granted to {candidate} for epoch {epoch}");
            }
        }
    }

    /// The primary that the candidate may replace, or why it gets no vote.
    fn check_candidate(&self, candidate: Handle, request: &Header) -> Result<Handle, String> {
        let (epoch, is_forced) = (request.current_epoch, request.marks.contains(Marks::FORCED));
        let pause_ms = if is_forced { RETRY_MS } else { 2 * self.timeout_ms() };
        // A later epoch shows that the election in which we voted is over.
        let is_for_rival = |vote: Vote| {
            vote.candidate != request.sender
                && vote.against >= request.config_epoch
                && self.now_ms - vote.cast_ms < pause_ms
        };
        let handle = self.nodes[candidate].primary.ok_or("I know of no master of it")?;
        let primary = &self.nodes[handle];
        let has_failed =
            primary.has_failed() || (handle == ME && self.reported_failed_ms.is_some());
        if epoch < self.current_epoch {
            Err(format!("reqEpoch ({epoch}) < curEpoch({})", self.current_epoch))
        } else if epoch <= self.last_vote_epoch {
            Err(format!("already voted for epoch {epoch}"))
        } else if !has_failed && !is_forced {
            Err("its master is up".into())
        } else if primary.vote.is_some_and(is_for_rival) {
            Err("another replica of its master has had my vote, and needs time to tell all".into())
        } else if let Some(slot) = self.find_outdated_slot(candidate, request) {
            Err(format!("slot {slot} has an epoch above reqEpoch ({})", request.config_epoch))
        } else {
            Ok(handle)
        }
    }
}
