//! Agreeing that the primary is down, and electing the one sentinel that replaces it. A sentinel
//! *stands* for election by opening a new epoch and asking the others for their votes in it.

use rand::Rng;
use resp::Frame;

use crate::context::Context;
use crate::failover::{Cause, Failover, Stage};
use crate::group::{Group, Who};
use crate::handover::CATCH_UP_MAX_MS;
use crate::instance::Peer;
use crate::link::Question;
use crate::report::Role;
use crate::restart::SUCCESSION_MS;
use crate::{LogLevel, text};

/// Sentinels notice a crash at the same instant, and would split the vote if all stood at once. So
/// they stand in the order of their ids, this far apart.
const TURN_MS: u64 = 150;
/// The least time between our candidacies in different groups. All groups use one series of epochs,
/// and a request for votes is refused once a later epoch is known.
const BETWEEN_CANDIDACIES_MS: u64 = 20;
const JITTER_MS: u64 = 1000;
const ASK_AGAIN_MIN_MS: u64 = 5;
const EPOCH_MAX: u64 = i64::MAX as u64;

/// Our own part in a group's elections.
#[derive(Default)]
pub(crate) struct Ballot {
    /// The last epoch in which we voted, and for whom. A restart forgets the name.
    pub(crate) epoch: u64,
    leader: Option<String>,
    /// The last of those epochs that is on disk.
    pub(crate) saved_epoch: u64,
    /// Why we may not stand now.
    pub(crate) pause: Option<Pause>,
}

impl Ballot {
    /// The vote that others may be told. A vote that is not on disk yet is hidden, because after a
    /// crash it could be given again, and elect two leaders.
    pub(crate) fn public(&self) -> (Option<&str>, u64) {
        (self.leader.as_deref().filter(|_| self.saved_epoch == self.epoch), self.saved_epoch)
    }

    /// Whether a sentinel that we voted for may be running a failover.
    pub(crate) fn may_have_leader(&self) -> bool {
        self.pause.as_ref().is_some_and(|pause| pause.reason == Reason::Voted)
    }

    /// Our own failover has ended with nothing changed, so there is no leader to wait for.
    pub(crate) fn await_candidate(&mut self, cx: &mut Context) {
        self.pause = Pause::new(cx, Reason::NoCandidate);
    }
}

pub(crate) struct Pause {
    /// It includes a random delay, so that sentinels that paused together do not resume together.
    from_ms: u64,
    reason: Reason,
    is_logged: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason {
    /// The sentinel that we voted for may be running a failover, and has twice the
    /// `failover-timeout` to finish.
    Voted,
    /// No replica could be promoted. This pause is as long, but ends when one can be.
    NoCandidate,
    SplitVote,
}

impl Pause {
    fn new(cx: &mut Context, reason: Reason) -> Option<Self> {
        let from_ms = cx.now_ms + cx.rng.random_range(0..JITTER_MS);
        Some(Self { from_ms, reason, is_logged: reason == Reason::SplitVote })
    }
}

/// What another sentinel has last told us.
#[derive(Default)]
pub(crate) struct Opinion {
    pub(crate) is_down: bool,
    pub(crate) leader: Option<String>,
    pub(crate) leader_epoch: u64,
    /// The last epoch for which it answered a request for its vote while it saw the primary down.
    answered_epoch: u64,
    heard_ms: u64,
    /// When it last named the primary that we have.
    pub(crate) confirmed_ms: Option<u64>,
    /// The last question, and when it was asked.
    asked: Option<(Question, u64)>,
}

impl Peer {
    pub(crate) fn hear_opinion(&mut self, cx: &mut Context, question: Question, reply: &Frame) {
        let Some(&[Frame::Integer(is_down), Frame::Bulk(ref leader), Frame::Integer(epoch @ 0..)]) =
            reply.as_slice()
        else {
            return;
        };
        let (opinion, leader, epoch) = (&mut self.opinion, text(leader), epoch as u64);
        (opinion.is_down, opinion.heard_ms) = (is_down == 1, cx.now_ms);
        let Question::Vote(asked_epoch) = question else { return };
        if leader != "*" && opinion.leader_epoch != epoch {
            cx.log(LogLevel::Notice, format!("{} voted for {leader} {epoch}", self.id));
        }
        (opinion.leader, opinion.leader_epoch) = (Some(leader).filter(|it| it != "*"), epoch);
        if opinion.is_down {
            opinion.answered_epoch = asked_epoch;
        }
    }
}

enum Tally {
    Won,
    Open,
    /// Nobody else can win this epoch, and neither can we.
    Void,
}

impl Group {
    pub(crate) fn majority(&self) -> u64 {
        let voters = self.peers.len() as u64 + 1;
        voters / 2 + 1
    }

    pub(crate) fn raise_epoch(&self, cx: &mut Context, epoch: u64) {
        if epoch > cx.epoch {
            (cx.epoch, cx.is_unsaved) = (epoch, true);
            self.emit(cx, LogLevel::Warning, "+new-epoch", epoch.to_string());
        }
    }

    /// Gives our vote in `epoch` to the first candidate that asks for it.
    #[doc(alias("sentinelVoteLeader", "leader_epoch"))]
    pub(crate) fn vote(&mut self, cx: &mut Context, epoch: u64, candidate: &str) {
        self.raise_epoch(cx, epoch);
        if epoch < cx.epoch || epoch <= self.ballot.epoch {
            return;
        }
        (self.ballot.epoch, self.ballot.leader) = (epoch, Some(candidate.into()));
        (self.ballot.pause, cx.is_unsaved) = (Pause::new(cx, Reason::Voted), true);
        self.emit(cx, LogLevel::Warning, "+vote-for-leader", format!("{candidate} {epoch}"));
    }

    /// Decides whether the primary is down in the view of a quorum.
    #[doc(alias("sentinelCheckObjectivelyDown", "SRI_O_DOWN"))]
    pub(crate) fn count_opinions(&mut self, cx: &mut Context) {
        let mut agreeing = 1;
        for Peer { opinion, .. } in &mut self.peers {
            // An opinion from before the primary came back must not count for its next outage.
            opinion.is_down &= self.primary.health.is_down
                && !cx.has_passed(opinion.heard_ms, 5 * cx.timing.ask_period_ms);
            agreeing += u64::from(opinion.is_down);
        }
        let quorum = self.options.quorum;
        let is_down = self.primary.health.is_down && agreeing >= quorum;
        if is_down && self.agreed_down_ms.is_none() {
            self.agreed_down_ms = Some(cx.now_ms);
            let message = format!("{} #quorum {agreeing}/{quorum}", self.subject(cx, Who::Primary));
            self.emit(cx, LogLevel::Warning, "+odown", message);
        } else if !is_down && self.agreed_down_ms.take().is_some() {
            self.warn(cx, "-odown", Who::Primary);
        }
    }

    /// Whether enough sentinels can be reached to elect one.
    pub(crate) fn can_elect(&self) -> bool {
        let reachable = self.peers.iter().filter(|peer| peer.instance.is_reachable()).count();
        1 + reachable as u64 >= self.majority().max(self.options.quorum)
    }

    /// Why the primary has to be replaced, and since when.
    fn reason_to_replace(&self, cx: &Context) -> Option<(Cause, u64)> {
        if let Some(down_ms) = self.agreed_down_ms {
            return Some((Cause::Outage, down_ms));
        }
        // If the primary itself asks to be replaced, no quorum has to agree. But we stand only if
        // the failover can succeed, since a vote that led to nothing would keep the others from
        // standing once the primary is gone.
        let is_possible = || {
            self.primary.is_reachable()
                && self.can_elect()
                && self.servers().any(|who| self.is_promotable(cx, who))
        };
        self.stopping_ms.filter(|_| is_possible()).map(|since_ms| (Cause::Planned, since_ms))
    }

    fn standing_pause_ms(&self, cx: &Context, reason: Reason, cause: Cause) -> u64 {
        let usual_ms = 2 * self.options.failover_timeout_ms;
        let has_handed_over = || {
            !self.primary.has_role_from_restart
                && self.successor(cx).is_some_and(|it| self.best_replica(cx) == Some(it))
        };
        usual_ms.min(match reason {
            Reason::SplitVote => 0,
            Reason::NoCandidate if cause == Cause::Planned || self.best_replica(cx).is_some() => 0,
            // Any other leader would choose the same server.
            Reason::Voted if has_handed_over() => SUCCESSION_MS,
            // A hand-over does not take long.
            Reason::Voted if self.primary.report.is_stopping => 2 * CATCH_UP_MAX_MS,
            _ => usual_ms,
        })
    }

    /// An election that has left a working primary in place is over, and must not delay the next
    /// one.
    fn end_pause_if_idle(&mut self, cx: &Context) {
        let primary = &self.primary;
        let is_sound = primary.is_reachable() && primary.report.role == Role::Primary;
        let is_decided = self.config_epoch >= self.ballot.epoch;
        self.ballot.pause.take_if(|pause| {
            let end_ms = pause.from_ms + cx.timing.election_timeout_ms;
            is_sound && (is_decided || primary.has_reported_since(end_ms))
        });
    }

    pub(crate) fn stand_if_due(&mut self, cx: &mut Context) {
        if self.failover.is_some() {
            return;
        }
        self.end_pause_if_idle(cx);
        let Some((cause, down_ms)) = self.reason_to_replace(cx) else { return };
        let length_ms =
            self.ballot.pause.as_ref().map(|it| self.standing_pause_ms(cx, it.reason, cause));
        if let Some((pause, length_ms)) = self.ballot.pause.as_mut().zip(length_ms)
            && !cx.has_passed(pause.from_ms, length_ms)
        {
            if cause == Cause::Outage && !std::mem::replace(&mut pause.is_logged, true) {
                let seconds = (pause.from_ms + length_ms - cx.now_ms).div_ceil(1000);
                let line = format!("I will not start a failover for {seconds} seconds");
                cx.log(LogLevel::Notice, format!("Next failover delay: {line}"));
            }
            return;
        }
        let is_ahead = |peer: &&Peer| peer.id < cx.id && peer.instance.is_reachable();
        let turn = self.peers.iter().filter(is_ahead).count() as u64;
        if (turn == 0 || cx.has_passed(down_ms, turn * TURN_MS))
            && cx.is_due(cx.stood_ms, BETWEEN_CANDIDACIES_MS)
        {
            self.stand(cx, cause);
        }
    }

    /// Opens a new epoch and votes for ourselves, unless the epochs have run out.
    pub(crate) fn stand(&mut self, cx: &mut Context, cause: Cause) {
        if cx.epoch == EPOCH_MAX {
            return;
        }
        let (epoch, id) = (cx.epoch + 1, cx.id.clone());
        self.raise_epoch(cx, epoch);
        self.warn(cx, "+try-failover", Who::Primary);
        self.vote(cx, epoch, &id);
        cx.stood_ms = Some(cx.now_ms);
        self.failover = Some(Failover::new(epoch, cause, cx.now_ms));
        self.due_ms = 0;
    }

    /// Asks the others for their votes if we stand, or else whether they too see the primary down.
    #[doc(alias = "sentinelAskMasterStateToOtherSentinels")]
    pub(crate) fn ask_peers(&mut self, cx: &mut Context) {
        let planned = self.failover.filter(|it| it.cause == Cause::Planned && it.is_in_election());
        let since_ms = self.primary.health.down_since_ms().or(planned.map(|it| it.since_ms));
        let Some(down_ms) = since_ms else { return };
        let candidacy = self.failover.as_ref().filter(|it| it.epoch <= self.ballot.saved_epoch);
        let (question, epoch, candidate) = match candidacy {
            Some(failover) => (Question::Vote(failover.epoch), failover.epoch, cx.id.clone()),
            None => (Question::IsDown, cx.epoch, "*".into()),
        };
        for at in 0..self.peers.len() {
            let Peer { opinion, instance, .. } = &mut self.peers[at];
            let asked_ms = opinion.asked.filter(|asked| asked.0 == question).map(|asked| asked.1);
            // A sentinel that disagrees is probably only a moment behind us, so it is asked again
            // soon at first.
            let period_ms = match asked_ms.filter(|_| !opinion.is_down) {
                Some(asked_ms) => (asked_ms.saturating_sub(down_ms) / 2).max(ASK_AGAIN_MIN_MS),
                None => u64::MAX,
            };
            if instance.commands.is_open()
                && !instance.commands.awaits(question)
                && cx.is_due(asked_ms, period_ms.min(cx.timing.ask_period_ms))
            {
                opinion.asked = Some((question, cx.now_ms));
                let ([host, port], epoch) = (cx.words_of(&self.primary.address), epoch.to_string());
                let args = ["SENTINEL", "is-master-down-by-addr", &host, &port, &epoch, &candidate];
                self.send(cx, Who::Peer(at), question, &args);
            }
        }
    }

    /// Counts the votes in `epoch`, in which we stand. A leader needs the quorum, and a majority of
    /// all the sentinels that we know, reachable or not.
    #[doc(alias = "sentinelGetLeader")]
    fn tally(&self, cx: &Context, epoch: u64) -> Tally {
        let count = |test: &dyn Fn(&Peer) -> bool| self.peers.iter().filter(|it| test(it)).count();
        let votes_for = |id: &str| {
            count(&|it| {
                it.opinion.leader_epoch == epoch && it.opinion.leader.as_deref() == Some(id)
            })
        };
        let (ours, needed) = (1 + votes_for(&cx.id), self.majority().max(self.options.quorum));
        if ours as u64 >= needed {
            return Tally::Won;
        }
        let is_unknown = |Peer { opinion, .. }: &Peer| {
            if opinion.leader_epoch == epoch {
                opinion.leader.is_none()
            } else {
                opinion.answered_epoch != epoch
            }
        };
        let best_rival = self.peers.iter().map(|peer| votes_for(&peer.id)).max().unwrap_or(0);
        let undecided = count(&|peer| is_unknown(peer) && peer.instance.is_reachable());
        let is_void = ((best_rival + count(&is_unknown)) as u64) < self.majority()
            && ((ours + undecided) as u64) < needed
            && count(&|peer| peer.opinion.leader_epoch > epoch) == 0;
        if is_void { Tally::Void } else { Tally::Open }
    }

    /// Returns the next stage if we have won, and gives up if we cannot.
    pub(crate) fn await_votes(&mut self, cx: &mut Context, failover: Failover) -> Option<Stage> {
        let is_saved = self.ballot.saved_epoch >= failover.epoch;
        let timeout_ms = cx.timing.election_timeout_ms.min(self.options.failover_timeout_ms);
        let tally =
            if failover.cause.needs_votes() { self.tally(cx, failover.epoch) } else { Tally::Won };
        if self.ballot.epoch > failover.epoch || cx.has_passed(failover.since_ms, timeout_ms) {
            self.abandon_failover(cx, "-failover-abort-not-elected");
        } else if failover.cause == Cause::Planned && self.primary.health.is_down {
            self.abandon_failover(cx, "-failover-abort-not-elected");
            self.ballot.await_candidate(cx);
        } else if matches!(tally, Tally::Void) {
            self.abandon_failover(cx, "-failover-abort-not-elected");
            self.ballot.pause = Pause::new(cx, Reason::SplitVote);
        } else if matches!(tally, Tally::Won) && is_saved {
            self.warn(cx, "+elected-leader", Who::Primary);
            if cx.crashes_after_election {
                cx.actions.push_back(crate::Action::Crash);
            }
            self.warn(cx, "+failover-state-select-slave", Who::Primary);
            return Some(Stage::Selection);
        }
        None
    }
}
