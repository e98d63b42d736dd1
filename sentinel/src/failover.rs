//! What the leader does: ask the replicas for fresh `INFO`, promote one, and make the others follow
//! it.

use crate::context::Context;
use crate::group::{Group, Who};
use crate::handover::{CATCH_UP_MAX_MS, Method, Outcome};
use crate::instance::Instance;
use crate::link::Question;
use crate::names::Address;
use crate::report::Role;
use crate::{Action, LogLevel};

/// How long the old primary's clients are kept waiting, so that every sentinel knows the new
/// primary when they ask.
const SPREADING_MS: u64 = 100;
const HASTY_SURVEY_MS: u64 = 200;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// A quorum sees the primary down.
    Outage,
    /// The primary wants to stop, or an operator has sent `SENTINEL FAILOVER COORDINATED`. If the
    /// primary does not hand over, nothing changes.
    Planned,
    /// `SENTINEL FAILOVER`. The primary hands over if it can be reached.
    Operator,
    /// `SENTINEL FAILOVER FORCE`. The primary is not asked.
    Forced,
}

impl Cause {
    pub(crate) fn needs_votes(self) -> bool {
        matches!(self, Self::Outage | Self::Planned)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Failover {
    pub(crate) epoch: u64,
    pub(crate) cause: Cause,
    pub(crate) stage: Stage,
    /// When the stage began.
    pub(crate) since_ms: u64,
    /// How the primary was asked to stop its writes, if it was.
    pub(crate) handover: Option<(Method, Outcome)>,
    is_old_primary_told: bool,
}

impl Failover {
    pub(crate) fn new(epoch: u64, cause: Cause, since_ms: u64) -> Self {
        let stage = Stage::Election;
        Self { epoch, cause, stage, since_ms, handover: None, is_old_primary_told: false }
    }

    pub(crate) fn is_in_election(self) -> bool {
        matches!(self.stage, Stage::Election)
    }

    /// Whether the old primary's clients wait for us.
    pub(crate) fn holds_primary(self) -> bool {
        self.handover.is_some() && !self.is_old_primary_told
    }
}

/// The later stages carry the chosen replica.
#[derive(Clone, Copy)]
pub(crate) enum Stage {
    Election,
    Selection,
    /// Waiting for a fresh `INFO` from each replica.
    Survey,
    /// The primary takes no writes, and this replica is catching up.
    Handover(Who),
    Promotion(Who),
    /// From here on the failover cannot be undone, and the chosen replica is announced.
    Reconfiguration(Who),
}

impl Stage {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Election => "wait_start",
            Self::Selection | Self::Survey => "select_slave",
            Self::Handover(_) | Self::Promotion(_) => "wait_promotion",
            Self::Reconfiguration(_) => "reconf_slaves",
        }
    }
}

/// How far a replica has come in following the new primary.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Untold,
    /// It was told to follow the new primary at this time.
    Told(u64),
    Syncing,
    Done,
}

impl Group {
    pub(crate) fn chosen(&self) -> Option<Who> {
        match self.failover?.stage {
            Stage::Handover(it) | Stage::Promotion(it) | Stage::Reconfiguration(it) => Some(it),
            _ => None,
        }
    }

    /// Whether we have promoted another server, and announce that.
    pub(crate) fn is_replaced(&self) -> bool {
        self.failover.is_some_and(|it| matches!(it.stage, Stage::Reconfiguration(_)))
    }

    /// The server that clients are sent to.
    pub(crate) fn announced(&self) -> &Instance {
        match self.failover.map(|failover| failover.stage) {
            Some(Stage::Reconfiguration(chosen)) => &self[chosen],
            _ => &self.primary,
        }
    }

    /// Does the work of the present stage, and returns whether another has begun.
    #[doc(alias = "sentinelFailoverStateMachine")]
    pub(crate) fn advance_failover(&mut self, cx: &mut Context) -> bool {
        let Some(failover) = self.failover else { return false };
        let next = match failover.stage {
            Stage::Election => self.await_votes(cx, failover),
            Stage::Selection => self.begin_survey(cx, failover),
            Stage::Survey => self.choose_and_promote(cx, failover),
            Stage::Handover(target) => self.await_handover(cx, failover, target),
            Stage::Promotion(chosen) => self.await_promotion(cx, failover, chosen),
            Stage::Reconfiguration(chosen) => {
                self.reconfigure_replicas(cx, failover, chosen);
                None
            }
        };
        let Some((failover, stage)) = self.failover.as_mut().zip(next) else { return false };
        (failover.stage, failover.since_ms) = (stage, cx.now_ms);
        true
    }

    pub(crate) fn abandon_failover(&mut self, cx: &mut Context, channel: &'static str) {
        self.warn(cx, channel, Who::Primary);
        self.failover = None;
        for replica in &mut self.replicas {
            replica.progress = Progress::Untold;
        }
    }

    /// An offset from before the primary's last writes could rank the replicas wrongly.
    fn begin_survey(&mut self, cx: &mut Context, failover: Failover) -> Option<Stage> {
        self.ask_replicas_for_info(cx);
        if failover.cause != Cause::Forced && self.primary.commands.is_open() {
            self.ask_for_info(cx, Who::Primary);
        }
        Some(Stage::Survey)
    }

    /// Whether the primary has sent a fresh `INFO`, and has data to hand over.
    fn can_hand_over(&self, cx: &Context, failover: Failover) -> bool {
        let primary = &self.primary;
        let is_asked = match failover.cause {
            // It has come back during the election.
            Cause::Outage => !primary.health.is_down,
            Cause::Planned | Cause::Operator => true,
            Cause::Forced => false,
        };
        is_asked
            && primary.commands.is_open()
            && primary.has_reported_since(failover.since_ms)
            && primary.report.role == Role::Primary
            && primary.has_data_loaded()
            && !self.is_primary_behind(cx)
    }

    /// An operator's failover needs no votes, so only the primary's `INFO` can show that another
    /// failover came first.
    fn is_being_replaced_by_another(&self, failover: Failover) -> bool {
        let primary = &self.primary;
        primary.has_reported_since(failover.since_ms)
            && primary.report.role == Role::Replica
            && !primary.health.is_down
    }

    /// A primary that is only slow, or whose link is being opened again, can still take writes.
    fn may_primary_still_answer(&self, cx: &mut Context, failover: Failover) -> bool {
        let (primary, link) = (&self.primary, &self.primary.commands);
        let has_answered = link.is_open()
            && !link.awaits(Question::Info)
            && primary.has_reported_since(failover.since_ms);
        let is_gone = !link.is_open()
            && cx.is_due(link.lost_ms.max(Some(failover.since_ms)), cx.timing.ping_period_ms);
        failover.cause != Cause::Forced
            && !(primary.health.is_down || has_answered || is_gone)
            && !cx.has_passed(failover.since_ms, CATCH_UP_MAX_MS)
    }

    fn choose_and_promote(&mut self, cx: &mut Context, failover: Failover) -> Option<Stage> {
        let is_awaited = |it: &Instance| it.is_reachable() && it.commands.awaits(Question::Info);
        // A primary that wants to stop does not wait for a replica that hangs. No write depends on it.
        let survey_ms = if self.stopping_ms.is_some() && failover.cause == Cause::Planned {
            HASTY_SURVEY_MS
        } else {
            cx.timing.ping_period_ms
        };
        if (self.replicas.iter().any(is_awaited) && !cx.has_passed(failover.since_ms, survey_ms))
            || self.may_primary_still_answer(cx, failover)
        {
            return None;
        }
        if self.can_hand_over(cx, failover) {
            if let Some(target) = self.best_handover_target(cx, failover.since_ms) {
                return self.begin_handover(cx, target);
            } else if cx.has_passed(failover.since_ms, CATCH_UP_MAX_MS) {
                let reason = "no replica that is in sync has answered, so none can catch up";
                self.give_up_handover(cx, "-failover-abort-no-good-slave", reason);
            }
            return None;
        } else if failover.cause == Cause::Planned {
            self.give_up_handover(
                cx,
                "-failover-abort-no-good-slave",
                "the primary cannot hand over",
            );
            return None;
        } else if failover.cause == Cause::Operator && self.is_being_replaced_by_another(failover) {
            let reason = "the primary has just stepped down, so another failover is under way";
            self.give_up_handover(cx, "-failover-abort-not-elected", reason);
            return None;
        }
        let Some(chosen) = self.choose(cx, failover.cause) else {
            self.abandon_failover(cx, "-failover-abort-no-good-slave");
            self.ballot.await_candidate(cx);
            if let Some(line) = self.explain_refusal(cx) {
                cx.log(LogLevel::Warning, line);
            }
            return None;
        };
        if self.best_replica(cx).is_none() {
            let subject = self.subject(cx, chosen);
            cx.log(
                LogLevel::Warning,
                format!("{subject} may lack writes, and is promoted on request."),
            );
        }
        self.warn(cx, "+selected-slave", chosen);
        self.note(cx, "+failover-state-send-slaveof-noone", chosen);
        self.change_role(cx, chosen, None);
        self.note(cx, "+failover-state-wait-promotion", chosen);
        Some(Stage::Promotion(chosen))
    }

    /// Tells a server to follow `upstream`, or to become a primary. It is also told to save that in
    /// its configuration file, and to disconnect its clients so that they ask a sentinel again.
    pub(crate) fn change_role(&mut self, cx: &mut Context, who: Who, upstream: Option<Who>) {
        let [host, port] =
            upstream.map_or(["NO".into(), "ONE".into()], |it| cx.words_of(&self[it].address));
        self.send(cx, who, Question::Other, &["MULTI"]);
        // A server in the middle of `FAILOVER` accepts no new role until its target has answered.
        if self[who].report.is_failing_over && self.failover.is_none_or(|it| it.handover.is_none())
        {
            self.send(cx, who, Question::Other, &["FAILOVER", "ABORT"]);
        }
        let commands: [&[&str]; 4] = [
            &["SLAVEOF", &host, &port],
            &["CONFIG", "REWRITE"],
            &["CLIENT", "KILL", "TYPE", "normal"],
            &["CLIENT", "KILL", "TYPE", "pubsub"],
        ];
        for args in commands {
            self.send(cx, who, Question::Other, args);
        }
        self.send(cx, who, Question::ChangeRole, &["EXEC"]);
        self.ask_for_info(cx, who);
    }

    fn await_promotion(&mut self, cx: &mut Context, it: Failover, chosen: Who) -> Option<Stage> {
        let replica = &self[chosen];
        if replica.report.role != Role::Primary
            || !replica.has_reported_since(it.since_ms)
            || replica.commands.awaits(Question::ChangeRole)
        {
            if cx.has_passed(it.since_ms, self.options.failover_timeout_ms) {
                self.abandon_failover(cx, "-failover-abort-slave-timeout");
            }
            return None;
        }
        let id = replica.report.id().cloned();
        (self.config_epoch, self.unverified, cx.is_unsaved) = (it.epoch, None, true);
        self.lineage.change_primary();
        if let Some(id) = id {
            self.lineage.believe(&id);
        }
        self.warn(cx, "+promoted-slave", chosen);
        cx.actions.extend(cx.crashes_after_promotion.then_some(Action::Crash));
        self.warn(cx, "+failover-state-reconf-slaves", Who::Primary);
        self.tell_clients(cx, "leader", &self[chosen].address);
        for who in self.members() {
            self[who].hello_sent_ms = None;
        }
        Some(Stage::Reconfiguration(chosen))
    }

    pub(crate) fn tell_clients(&self, cx: &mut Context, part: &str, new: &Address) {
        let ([old_host, old_port], [host, port]) =
            (cx.words_of(&self.primary.address), cx.words_of(new));
        let args = [&self.name, part, "start", &old_host, &old_port, &host, &port];
        cx.scripts.queue(&self.options.reconfig_script, &args);
    }

    /// Makes the old primary a replica if it can be reached, since every write that it took from
    /// now on would be lost. Returns whether this step is finished.
    fn demote_old_primary(&mut self, cx: &mut Context, failover: Failover, chosen: Who) -> bool {
        if chosen == Who::Primary {
            return true;
        }
        let is_uninformed = |peer: &Instance| {
            peer.is_reachable()
                && (peer.hello_sent_ms.is_none() || peer.commands.awaits(Question::Hello))
        };
        if failover.holds_primary()
            && self.peers.iter().any(|peer| is_uninformed(&peer.instance))
            && !cx.has_passed(failover.since_ms, SPREADING_MS)
        {
            return false;
        }
        if !failover.is_old_primary_told && self.primary.commands.is_open() {
            self.change_role(cx, Who::Primary, Some(chosen));
            // The pause may be that of a leader who died after the hand-over.
            if self.primary.report.role == Role::Replica || failover.handover.is_some() {
                self.send(cx, Who::Primary, Question::Other, &["CLIENT", "UNPAUSE"]);
            }
            self.failover = Some(Failover { is_old_primary_told: true, ..failover });
        }
        // The end of the failover closes the link.
        !(self.primary.is_reachable() && self.primary.commands.awaits(Question::ChangeRole))
            || cx.has_passed(failover.since_ms, cx.timing.ping_period_ms)
    }

    /// Moves `parallel-syncs` replicas at a time, so that the others can go on serving reads.
    #[doc(alias("sentinelFailoverReconfNextSlave", "parallel_syncs"))]
    fn reconfigure_replicas(&mut self, cx: &mut Context, failover: Failover, chosen: Who) {
        let is_demoted = self.demote_old_primary(cx, failover, chosen);
        let mut left: Vec<_> = self.servers().skip(1).filter(|&who| who != chosen).collect();
        for &who in left.iter() {
            self.note_progress(cx, who, chosen);
        }
        left.retain(|&who| self[who].progress != Progress::Done && !self[who].health.is_down);

        let is_late = cx.has_passed(failover.since_ms, self.options.failover_timeout_ms);
        if is_late {
            self.warn(cx, "+failover-end-for-timeout", Who::Primary);
        }
        let mut busy = left.iter().filter(|&&who| self[who].progress != Progress::Untold).count();
        for &who in &left {
            let has_room = is_late || (busy as u64) < self.options.parallel_syncs;
            if has_room && self[who].progress == Progress::Untold && self[who].is_reachable() {
                self.change_role(cx, who, Some(chosen));
                self[who].progress = Progress::Told(cx.now_ms);
                busy += 1;
                let channel = if is_late { "+slave-reconf-sent-be" } else { "+slave-reconf-sent" };
                self.note(cx, channel, who);
            }
        }
        if is_late || (left.is_empty() && is_demoted) {
            self.warn(cx, "+failover-end", Who::Primary);
            self.switch_to(cx, self[chosen].address.clone());
        }
    }

    fn note_progress(&mut self, cx: &mut Context, who: Who, chosen: Who) {
        let (report, follows) = (&self[who].report, self.follows(cx, who, chosen));
        let (progress, channel) = match self[who].progress {
            Progress::Told(_) if follows => (Progress::Syncing, "+slave-reconf-inprog"),
            Progress::Told(at) if cx.has_passed(at, cx.timing.reconfiguration_timeout_ms) => {
                (Progress::Done, "-slave-reconf-sent-timeout")
            }
            Progress::Syncing if report.is_link_up => (Progress::Done, "+slave-reconf-done"),
            _ => return,
        };
        self[who].progress = progress;
        self.note(cx, channel, who);
    }
}
