//! A primary that has restarted with less than a replica holds is relieved by the one with the most.
//!
//! The primary is *in doubt* until the other nodes of its shard have said what they hold. Meanwhile it
//! serves no key and lets nobody sync, but it votes, so that all primaries can restart at once. A
//! Kermes replica that is ahead stands by itself. For any other, the primary says that it has failed.

use crate::action::log;
use crate::election::Election;
use crate::lineage::{Holding, PRESENT};
use crate::machine::START_DELAY_MS;
use crate::message::{Body, Header};
use crate::settings::bounded;
use crate::topology::{Handle, ME};
use crate::{Action, Cluster, Node, NodeId};

/// How long a node waits to hear what the others hold, if it can do without some of the answers.
const ROLL_CALL_MS: i64 = 500;
/// It waits this long for each one that holds more.
const RANK_DELAY_MS: i64 = 1000;
/// A primary that is in doubt says so ten times a second, and may have settled if it falls silent.
const ACCOUNT_AGE_MAX_MS: i64 = 1000;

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
    /// Those that are primaries without slots. They have nothing that we could lack.
    bystanders: Vec<NodeId>,
}

/// A replica's attempt to take the place of a primary that is behind it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Relief {
    since_ms: i64,
    pub(crate) is_standing: bool,
}

impl Cluster {
    /// How many other nodes may hold this primary's data. It is 0 on a replica.
    pub fn other_copies(&self) -> usize {
        let has_data = !self.nodes[ME].is_replica() && self.shard_has_slots();
        if has_data { self.mates().count() } else { 0 }
    }

    /// Says that this primary's data may be older than a replica's. Call it before
    /// [`resume`](Self::resume), unless the operator has declared the data to be the truth.
    pub fn doubt_data(&mut self) {
        let (since_ms, is_waiting) = (self.now_ms, self.other_copies() > 0);
        let began_empty = self.progress.offset == 0;
        self.doubt = Some(Doubt { since_ms, is_waiting, began_empty, ..Doubt::default() });
        if began_empty && !is_waiting {
            self.begin_anew_if_empty();
        }
    }

    /// Ends the doubt, since the operator has declared this primary's data to be the truth.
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

    /// Whether we have gone on with nothing, and a copy from before our reign has turned up while
    /// replication is still open to doubt. The history that we began must not outrank that copy.
    pub(crate) fn yields_to_older_copy(&self) -> bool {
        let has_older_copy = |(_, node): (Handle, &Node)| {
            node.account.is_some_and(|(it, _)| (1..PRESENT).contains(&it.holding.reign))
        };
        self.progress.is_behind
            && self.doubt.as_ref().is_some_and(|doubt| doubt.began_empty)
            && self.nodes.replicas_of(ME).any(has_older_copy)
    }

    pub(crate) fn note_bystander(&mut self, header: &Header) {
        let is_in_doubt = self.is_in_doubt();
        if let Some(doubt) = self.doubt.as_mut().filter(|_| is_in_doubt) {
            doubt.bystanders.retain(|&id| id != header.sender);
            if header.primary.is_none() && header.slots.is_empty() {
                doubt.bystanders.push(header.sender);
            }
        }
    }

    /// Whether a replica of ours holds more than we do. `None` until it has told us.
    fn is_ahead(&self, node: &Node, since_ms: i64) -> Option<bool> {
        let theirs = node.holding_since(since_ms).filter(|_| node.primary == Some(ME))?;
        Some(match node.is_kermes {
            true => theirs > self.holding(),
            false => theirs.offset > self.progress.offset,
        })
    }

    pub(crate) fn advance_doubt(&mut self) {
        let Some(doubt) = self.doubt.as_ref().filter(|_| self.is_in_doubt()) else { return };
        let (since_ms, age_ms) = (doubt.since_ms, self.now_ms - doubt.since_ms);
        let mates = self.mates().filter(|(_, node)| !doubt.bystanders.contains(&node.id));
        let open: Vec<_> =
            mates.filter(|it| self.is_ahead(it.1, since_ms) != Some(false)).collect();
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
        // What we have heard may be older than the report that has made us behind.
        let has_asked_again = doubt.behind_ms.is_some_and(|ms| self.now_ms - ms >= ROLL_CALL_MS);
        if is_clear || is_overdue {
            if std::mem::take(&mut doubt.is_waiting) {
                doubt.began_empty = is_empty;
                self.is_unsettled = true;
                self.begin_anew_if_empty();
            }
        } else if is_behind && !std::mem::replace(&mut doubt.has_reported, true) {
            self.actions.push_back(Action::ReplicaIsAhead);
        }
        // Replication has judged by an offset of another shard, or of an earlier primary. By now a
        // replica that we had not heard of before would have spoken.
        if is_clear && has_asked_again && age_ms >= START_DELAY_MS {
            log!(self, Notice, "No replica holds more of this shard's data than this master.");
            self.doubt = None;
            self.actions.push_back(Action::Settle);
        } else if needs_fail && self.is_in_doubt() {
            self.resign();
        }
    }

    /// Says that we have failed, which is what makes a Redis replica stand.
    pub(crate) fn resign(&mut self) {
        // It is said again now and then, since links may still be opening.
        if self.resigned_ms.is_none_or(|then_ms| self.now_ms - then_ms >= 200) {
            if self.resigned_ms.replace(self.now_ms).is_none() {
                log!(self, Notice, "Reporting myself as failed, so that a replica takes over.");
            }
            self.broadcast(&Body::Fail(self.nodes[ME].id), |_| true);
        }
    }

    /// Asks the shard what it holds, while anything depends on that.
    pub(crate) fn call_the_roll(&mut self) {
        if self.is_in_doubt() || self.relief.is_some() {
            let mates = self.mates().filter(|(_, node)| self.links.is_connected(node));
            let mates: Vec<Handle> = mates.map(|(handle, _)| handle).collect();
            mates.into_iter().for_each(|mate| self.ping(mate));
        }
    }

    fn is_ahead_of(&self, primary: &Node) -> bool {
        let (ours, is_flagged) = (self.holding(), self.progress.is_ahead);
        let is_recent = |heard_ms| self.now_ms - heard_ms < ACCOUNT_AGE_MAX_MS;
        match primary.account.filter(|&(it, heard_ms)| it.is_in_doubt && is_recent(heard_ms)) {
            Some((account, _)) if is_for_replication(Some(ours), Some(account.holding)) => {
                is_flagged
            }
            // While its stream flows, all that we hold has come from it since its start.
            Some((account, _)) => self.progress.is_cut_off && ours > account.holding,
            None if ours.reign == PRESENT => is_flagged,
            // We have missed this primary's history, so only its emptiness can be judged.
            None => {
                let is_empty = primary.holding_since(0) == Some(Holding::default());
                is_flagged && ours.reign > 0 && !primary.is_kermes && is_empty
            }
        }
    }

    pub(crate) fn advance_relief(&mut self) {
        let may_stand = self.settings.fails_over && !self.progress.is_incomplete;
        let primary = self.nodes[ME].primary.filter(|_| may_stand && self.shard_has_slots());
        let Some(primary) = primary.filter(|&it| self.is_ahead_of(&self.nodes[it])) else {
            if self.relief.take().is_some_and(|relief| relief.is_standing) {
                self.election = Election::default();
            }
            return;
        };
        let relief = self.relief.unwrap_or(Relief { since_ms: self.now_ms, is_standing: false });
        if self.relief.replace(relief).is_none() {
            log!(self, Warning, "My master has restarted with less data than I hold.");
            self.call_the_roll();
            // Redis and Valkey would take writes soon, which our promotion would lose.
            if !self.nodes[primary].is_kermes {
                self.send_to(primary, &Body::HandoverRequest);
            }
        }
        if !relief.is_standing && self.is_my_turn(primary, relief.since_ms) {
            self.relief = Some(Relief { is_standing: true, ..relief });
            self.election = Election::default();
        }
    }

    /// A replica that is whole has every write that reached all replicas, so it need not wait long
    /// for the others. Any other waits until it knows that it holds the most, or time runs short.
    fn is_my_turn(&self, primary: Handle, since_ms: i64) -> bool {
        let (ours, waited_ms) = (self.holding(), self.now_ms - since_ms);
        let (mut better, mut unheard, mut unreachable) = (0, 0, 0);
        for (_, rival) in self.mates().filter(|&(mate, node)| mate != primary && node.is_willing())
        {
            // Redis stands only for a failed primary, so it wins no tie.
            let wins_tie = rival.is_kermes && rival.id < self.nodes[ME].id;
            match rival.holding_since(since_ms).filter(|_| rival.primary == Some(primary)) {
                Some(theirs) => better += i64::from(theirs > ours || (theirs == ours && wins_tie)),
                None if self.links.is_connected(rival) => unheard += 1,
                None => unreachable += 1,
            }
        }
        if self.lineage.is_whole && ours.reign == PRESENT {
            (unheard == 0 || waited_ms >= ROLL_CALL_MS) && waited_ms >= better * RANK_DELAY_MS
        } else {
            better + unheard + unreachable == 0
                || waited_ms >= bounded(self.settings.hold_timeout_ms) / 2
        }
    }
}

/// Within one reign only replication can tell who is ahead, since pings move an offset too.
fn is_for_replication(replica: Option<Holding>, primary: Option<Holding>) -> bool {
    [replica, primary].iter().all(|holding| holding.is_some_and(|it| it.reign == PRESENT))
}
