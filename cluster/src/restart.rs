//! A primary that has restarted with less data than a replica holds is replaced by the replica with
//! the most.
//!
//! The primary is *in doubt* until the other nodes of its shard have said what they hold. Meanwhile
//! it serves no key and lets nobody sync. It does vote, so that all primaries can restart at once.
//! A Kermes replica that is ahead stands for election by itself. A Redis or Valkey replica does
//! not, so the primary reports itself as failed.

use crate::action::log;
use crate::election::Election;
use crate::lineage::{Holding, PRESENT};
use crate::machine::START_DELAY_MS;
use crate::message::{Body, Header};
use crate::settings::bounded;
use crate::topology::{Handle, ME};
use crate::{Action, Cluster, Node, NodeId};

/// How long a node waits to hear what the others hold, if it can do without some of the answers.
const ANSWER_WAIT_MS: i64 = 500;
/// A replica waits this long for each other replica that holds more.
const RANK_DELAY_MS: i64 = 1000;
/// How long a primary's report that it is in doubt is believed. It repeats that ten times a second,
/// so silence may mean that the doubt is over.
const DATA_REPORT_AGE_MAX_MS: i64 = 1000;

/// A primary's wait after its start.
#[derive(Debug, Default)]
pub(crate) struct Doubt {
    since_ms: i64,
    /// Some node of the shard has not shown that it holds no more than we do.
    is_waiting: bool,
    has_reported: bool,
    /// We have restored none of the shard's data.
    began_empty: bool,
    /// When replication found that we are behind.
    behind_ms: Option<i64>,
    /// The nodes of our shard that are primaries without slots. They have nothing that we could
    /// lack.
    empty_primaries: Vec<NodeId>,
}

/// A replica's attempt to take the place of a primary that is behind it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Replacement {
    since_ms: i64,
    pub(crate) is_standing: bool,
}

impl Cluster {
    /// How many other nodes may hold this primary's data. It is 0 on a replica.
    pub fn other_copies(&self) -> usize {
        let has_data = !self.nodes[ME].is_replica() && self.shard_has_slots();
        if has_data { self.shard_peers().count() } else { 0 }
    }

    /// Says that this primary's data may be older than a replica's. Call it before
    /// [`resume`](Self::resume), unless the operator has declared that this data wins.
    pub fn doubt_data(&mut self) {
        let (since_ms, is_waiting) = (self.now_ms, self.other_copies() > 0);
        let began_empty = self.progress.offset == 0;
        self.doubt = Some(Doubt { since_ms, is_waiting, began_empty, ..Doubt::default() });
        if began_empty && !is_waiting {
            self.begin_anew_if_empty();
        }
    }

    /// Ends the doubt, because the operator has declared that this primary's data wins.
    pub fn believe_data(&mut self) {
        if self.doubt.take().is_some() {
            self.is_unsettled = true;
            self.begin_anew_if_empty();
        }
    }

    /// Whether this primary may lack writes that a replica holds. The driver must then refuse to sync.
    #[inline]
    pub fn is_in_doubt(&self) -> bool {
        self.doubt.as_ref().is_some_and(|doubt| doubt.is_waiting || self.progress.is_behind)
    }

    /// Whether we started empty and went on, and a replica with data of an earlier reign has since
    /// returned while replication still doubts our data. The history that we began must not rank
    /// above that copy.
    pub(crate) fn yields_to_older_copy(&self) -> bool {
        let has_older_copy = |(_, node): (Handle, &Node)| {
            node.data_report.is_some_and(|(it, _)| (1..PRESENT).contains(&it.holding.reign))
        };
        self.progress.is_behind
            && self.doubt.as_ref().is_some_and(|doubt| doubt.began_empty)
            && self.nodes.replicas_of(ME).any(has_older_copy)
    }

    pub(crate) fn note_empty_primary(&mut self, header: &Header) {
        let is_in_doubt = self.is_in_doubt();
        if let Some(doubt) = self.doubt.as_mut().filter(|_| is_in_doubt) {
            doubt.empty_primaries.retain(|&id| id != header.sender);
            if header.primary.is_none() && header.slots.is_empty() {
                doubt.empty_primaries.push(header.sender);
            }
        }
    }

    /// Whether a replica of ours holds more than we do. `None` until it has told us.
    fn is_ahead(&self, node: &Node, since_ms: i64) -> Option<bool> {
        let theirs = node.holding_since(since_ms).filter(|_| node.primary == Some(ME))?;
        Some(if node.is_kermes {
            theirs > self.holding()
        } else {
            theirs.offset > self.progress.offset
        })
    }

    pub(crate) fn advance_doubt(&mut self) {
        let Some(doubt) = self.doubt.as_ref().filter(|_| self.is_in_doubt()) else { return };
        let (since_ms, age_ms) = (doubt.since_ms, self.now_ms - doubt.since_ms);
        let shard_peers =
            self.shard_peers().filter(|(_, node)| !doubt.empty_primaries.contains(&node.id));
        let open: Vec<_> =
            shard_peers.filter(|it| self.is_ahead(it.1, since_ms) != Some(false)).collect();
        let is_clear = open.is_empty() || !self.shard_has_slots();
        let ahead = open.iter().map(|it| it.1).filter(|it| self.is_ahead(it, since_ms).is_some());
        let best = ahead.filter(|it| it.is_willing()).max_by_key(|it| (it.offset, it.is_kermes));
        let needs_fail = best.is_some_and(|node| !node.is_kermes);
        let is_behind = best.is_some_and(|node| {
            needs_fail || !is_for_replication(node.holding_since(since_ms), Some(self.holding()))
        });

        let is_overdue = age_ms >= bounded(self.settings.hold_timeout_ms);
        let is_empty = !self.holds_shard_data();
        let Some(doubt) = &mut self.doubt else { return };
        doubt.behind_ms = self.progress.is_behind.then(|| doubt.behind_ms.unwrap_or(self.now_ms));
        // The replicas' reports may be older than replication's finding that we are behind, so we
        // wait for new ones.
        let has_asked_again = doubt.behind_ms.is_some_and(|ms| self.now_ms - ms >= ANSWER_WAIT_MS);
        if is_clear || is_overdue {
            if std::mem::take(&mut doubt.is_waiting) {
                doubt.began_empty = is_empty;
                self.is_unsettled = true;
                self.begin_anew_if_empty();
            }
        } else if is_behind && !std::mem::replace(&mut doubt.has_reported, true) {
            self.actions.push_back(Action::ReplicaIsAhead);
        }
        // No replica is ahead, so replication must have compared an offset of another shard, or of
        // an earlier primary. A replica that we did not know of would have spoken by now.
        if is_clear && has_asked_again && age_ms >= START_DELAY_MS {
            log!(self, Notice, "No replica holds more of this shard's data than this master.");
            self.doubt = None;
            self.actions.push_back(Action::Settle);
        } else if needs_fail && self.is_in_doubt() {
            self.report_self_failed();
        }
    }

    /// Reports this node as failed, which is what makes a Redis replica stand for election.
    pub(crate) fn report_self_failed(&mut self) {
        // The report is repeated, since some links may still be opening.
        if self.reported_failed_ms.is_none_or(|then_ms| self.now_ms - then_ms >= 200) {
            if self.reported_failed_ms.replace(self.now_ms).is_none() {
                log!(self, Notice, "Reporting myself as failed, so that a replica takes over.");
            }
            self.broadcast(&Body::Fail(self.nodes[ME].id), |_| true);
        }
    }

    /// Pings the other nodes of our shard to learn what they hold, while a decision depends on
    /// that.
    pub(crate) fn ping_shard_peers(&mut self) {
        if self.is_in_doubt() || self.replacement.is_some() {
            let shard_peers = self.shard_peers().filter(|(_, node)| self.links.is_connected(node));
            let shard_peers: Vec<Handle> = shard_peers.map(|(handle, _)| handle).collect();
            for shard_peer in shard_peers {
                self.ping(shard_peer);
            }
        }
    }

    fn is_ahead_of(&self, primary: &Node) -> bool {
        let (ours, is_flagged) = (self.holding(), self.progress.is_ahead);
        let is_recent = |heard_ms| self.now_ms - heard_ms < DATA_REPORT_AGE_MAX_MS;
        match primary.data_report.filter(|&(it, heard_ms)| it.is_in_doubt && is_recent(heard_ms)) {
            Some((data_report, _)) if is_for_replication(Some(ours), Some(data_report.holding)) => {
                is_flagged
            }
            // While its stream is flowing, all our data has come from it since its restart, so we
            // cannot be ahead.
            Some((data_report, _)) => self.progress.is_cut_off && ours > data_report.holding,
            None if ours.reign == PRESENT => is_flagged,
            // We never had this primary's history, so we can only tell that we are ahead if it is
            // empty.
            None => {
                let is_empty = primary.holding_since(0) == Some(Holding::default());
                is_flagged && ours.reign > 0 && !primary.is_kermes && is_empty
            }
        }
    }

    pub(crate) fn advance_replacement(&mut self) {
        let may_stand = self.settings.fails_over && !self.progress.is_incomplete;
        let primary = self.nodes[ME].primary.filter(|_| may_stand && self.shard_has_slots());
        let Some(primary) = primary.filter(|&it| self.is_ahead_of(&self.nodes[it])) else {
            if self.replacement.take().is_some_and(|replacement| replacement.is_standing) {
                self.election = Election::default();
            }
            return;
        };
        let replacement =
            self.replacement.unwrap_or(Replacement { since_ms: self.now_ms, is_standing: false });
        if self.replacement.replace(replacement).is_none() {
            log!(self, Warning, "My master has restarted with less data than I hold.");
            self.ping_shard_peers();
            // A Redis or Valkey primary would soon take writes, which our promotion would lose. So
            // it is asked to pause them.
            if !self.nodes[primary].is_kermes {
                self.send_to(primary, &Body::HandoverRequest);
            }
        }
        if !replacement.is_standing && self.is_my_turn(primary, replacement.since_ms) {
            self.replacement = Some(Replacement { is_standing: true, ..replacement });
            self.election = Election::default();
        }
    }

    /// Whether this replica may stand now. One that has all it ever acknowledged has every write
    /// that reached all replicas, so it need not wait long for the others. Any other waits until it
    /// knows that it holds the most, or until time runs short.
    fn is_my_turn(&self, primary: Handle, since_ms: i64) -> bool {
        let (ours, waited_ms) = (self.holding(), self.now_ms - since_ms);
        let (mut better, mut unheard, mut unreachable) = (0, 0, 0);
        for (_, rival) in self
            .shard_peers()
            .filter(|&(shard_peer, node)| shard_peer != primary && node.is_willing())
        {
            // A Redis replica stands only when its primary has failed, so it never wins a tie.
            let wins_tie = rival.is_kermes && rival.id < self.nodes[ME].id;
            match rival.holding_since(since_ms).filter(|_| rival.primary == Some(primary)) {
                Some(theirs) => better += i64::from(theirs > ours || (theirs == ours && wins_tie)),
                None if self.links.is_connected(rival) => unheard += 1,
                None => unreachable += 1,
            }
        }
        if self.lineage.has_all_acknowledged && ours.reign == PRESENT {
            (unheard == 0 || waited_ms >= ANSWER_WAIT_MS) && waited_ms >= better * RANK_DELAY_MS
        } else {
            better + unheard + unreachable == 0
                || waited_ms >= bounded(self.settings.hold_timeout_ms) / 2
        }
    }
}

/// Whether both copies are of the present reign. Then only replication can tell which is ahead,
/// because pings in the stream move an offset too.
fn is_for_replication(replica: Option<Holding>, primary: Option<Holding>) -> bool {
    [replica, primary].iter().all(|holding| holding.is_some_and(|it| it.reign == PRESENT))
}
