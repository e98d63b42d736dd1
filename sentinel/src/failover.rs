//! What the leader does: choose a replica, promote it, and point the others at it.

use std::cmp::Reverse;

use crate::Action;
use crate::context::Context;
use crate::group::{Group, Who};
use crate::instance::Instance;
use crate::link::Question;
use crate::names::Address;
use crate::report::Role;

#[derive(Clone, Copy)]
pub(crate) struct Failover {
    pub(crate) epoch: u64,
    /// By `SENTINEL FAILOVER`, which needs nobody's agreement.
    pub(crate) is_forced: bool,
    pub(crate) stage: Stage,
    /// When the stage began.
    pub(crate) since_ms: u64,
}

impl Failover {
    pub(crate) fn new(epoch: u64, is_forced: bool, now_ms: u64) -> Self {
        Self { epoch, is_forced, stage: Stage::Election, since_ms: now_ms }
    }
}

/// The later stages carry the chosen replica.
#[derive(Clone, Copy)]
pub(crate) enum Stage {
    Election,
    Selection,
    /// Waiting for a fresh `INFO` from each replica.
    Survey,
    Promotion(Who),
    /// From here on the failover cannot be undone, and the chosen replica is announced.
    Reconfiguration(Who),
}

impl Stage {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Election => "wait_start",
            Self::Selection | Self::Survey => "select_slave",
            Self::Promotion(_) => "wait_promotion",
            Self::Reconfiguration(_) => "reconf_slaves",
        }
    }
}

/// How far a replica has come in following the new primary.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Untold,
    /// Since this time.
    Told(u64),
    Syncing,
    Done,
}

impl Group {
    pub(crate) fn chosen(&self) -> Option<Who> {
        match self.failover?.stage {
            Stage::Promotion(chosen) | Stage::Reconfiguration(chosen) => Some(chosen),
            _ => None,
        }
    }

    /// The server that clients are sent to.
    pub(crate) fn announced(&self) -> &Instance {
        match self.failover.map(|failover| failover.stage) {
            Some(Stage::Reconfiguration(chosen)) => &self[chosen],
            _ => &self.primary,
        }
    }

    /// Does the work of the present stage, and returns whether another has begun.
    pub(crate) fn advance_failover(&mut self, cx: &mut Context) -> bool {
        let Some(failover) = self.failover else { return false };
        let next = match failover.stage {
            Stage::Election => self.await_votes(cx, failover),
            Stage::Selection => self.begin_survey(cx),
            Stage::Survey => self.choose_and_promote(cx, failover),
            Stage::Promotion(chosen) => self.await_promotion(cx, failover, chosen),
            Stage::Reconfiguration(chosen) => {
                self.reconfigure_replicas(cx, failover, chosen);
                None
            }
        };
        let Some(stage) = next else { return false };
        self.failover = Some(Failover { stage, since_ms: cx.now_ms, ..failover });
        true
    }

    pub(crate) fn abandon_failover(&mut self, cx: &mut Context, channel: &'static str) {
        self.warn(cx, channel, Who::Primary);
        self.failover = None;
        self.replicas.iter_mut().for_each(|replica| replica.progress = Progress::Untold);
    }

    /// An offset from before the primary's last writes could rank the replicas wrongly.
    fn begin_survey(&mut self, cx: &mut Context) -> Option<Stage> {
        for who in self.servers().skip(1) {
            if self[who].is_reachable() {
                self.ask_for_info(cx, who);
            }
        }
        Some(Stage::Survey)
    }

    /// Among the replicas that are alive and not far behind: the lowest priority, then the most data.
    pub(crate) fn best_replica(&self, cx: &Context) -> Option<Who> {
        let down_ms = self.primary.health.down_since_ms().map(|since_ms| cx.age_ms(since_ms));
        let link_down_max_ms = down_ms.unwrap_or(0) + 10 * self.options.down_after_ms;
        let recent_ms = 5 * cx.timing.ping_period_ms;
        let info_age_max_ms = down_ms.map_or(3 * cx.timing.info_period_ms, |_| recent_ms);
        let is_fit = |replica: &Instance| {
            replica.is_reachable()
                && replica.report.priority != 0
                && cx.age_ms(replica.health.valid_reply_ms) <= recent_ms
                && replica.info_ms().is_some_and(|at| cx.age_ms(at) <= info_age_max_ms)
                && replica.report.link_down_ms <= link_down_max_ms as i64
        };
        self.servers().skip(1).filter(|&who| is_fit(&self[who])).min_by_key(|&who| {
            let report = &self[who].report;
            (report.priority, Reverse(report.offset), &report.run_id)
        })
    }

    fn choose_and_promote(&mut self, cx: &mut Context, failover: Failover) -> Option<Stage> {
        let is_awaited = |it: &Instance| it.is_reachable() && it.commands.awaits(Question::Info);
        if self.replicas.iter().any(is_awaited)
            && !cx.has_passed(failover.since_ms, cx.timing.ping_period_ms)
        {
            return None;
        }
        let Some(chosen) = self.best_replica(cx) else {
            self.abandon_failover(cx, "-failover-abort-no-good-slave");
            return None;
        };
        self.warn(cx, "+selected-slave", chosen);
        self.note(cx, "+failover-state-send-slaveof-noone", chosen);
        self.change_role(cx, chosen, None);
        self.note(cx, "+failover-state-wait-promotion", chosen);
        Some(Stage::Promotion(chosen))
    }

    /// Tells a server to follow `upstream`, or nobody. It is to remember that across a restart, and
    /// to drop its clients so that they ask a sentinel again.
    pub(crate) fn change_role(&mut self, cx: &mut Context, who: Who, upstream: Option<Who>) {
        let [host, port] =
            upstream.map_or(["NO".into(), "ONE".into()], |it| cx.words_of(&self[it].address));
        let commands: [&[&str]; 5] = [
            &["MULTI"],
            &["SLAVEOF", &host, &port],
            &["CONFIG", "REWRITE"],
            &["CLIENT", "KILL", "TYPE", "normal"],
            &["CLIENT", "KILL", "TYPE", "pubsub"],
        ];
        commands.into_iter().for_each(|args| self.send(cx, who, Question::Other, args));
        self.send(cx, who, Question::ChangeRole, &["EXEC"]);
        self.ask_for_info(cx, who);
    }

    fn await_promotion(&mut self, cx: &mut Context, it: Failover, chosen: Who) -> Option<Stage> {
        let replica = &self[chosen];
        if replica.report.role != Role::Primary || replica.info_ms() < Some(it.since_ms) {
            if cx.has_passed(it.since_ms, self.options.failover_timeout_ms) {
                self.abandon_failover(cx, "-failover-abort-slave-timeout");
            }
            return None;
        }
        (self.config_epoch, cx.is_unsaved) = (it.epoch, true);
        self.warn(cx, "+promoted-slave", chosen);
        cx.actions.extend(cx.crashes_after_promotion.then_some(Action::Crash));
        self.warn(cx, "+failover-state-reconf-slaves", Who::Primary);
        self.tell_clients(cx, "leader", &self[chosen].address);
        self.members().for_each(|who| self[who].greeted_ms = None);
        Some(Stage::Reconfiguration(chosen))
    }

    pub(crate) fn tell_clients(&self, cx: &mut Context, part: &str, new: &Address) {
        let ([old_host, old_port], [host, port]) =
            (cx.words_of(&self.primary.address), cx.words_of(new));
        let args = [&self.name, part, "start", &old_host, &old_port, &host, &port];
        cx.scripts.queue(&self.options.reconfig_script, &args);
    }

    /// Moves `parallel-syncs` replicas at a time, so that the others can go on serving reads.
    fn reconfigure_replicas(&mut self, cx: &mut Context, failover: Failover, chosen: Who) {
        let mut left: Vec<_> = self.servers().skip(1).filter(|&who| who != chosen).collect();
        left.iter().for_each(|&who| self.note_progress(cx, who, chosen));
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
        if is_late || left.is_empty() {
            self.warn(cx, "+failover-end", Who::Primary);
            self.switch_to(cx, self[chosen].address.clone());
        }
    }

    fn note_progress(&mut self, cx: &mut Context, who: Who, chosen: Who) {
        let report = &self[who].report;
        let follows = report.role == Role::Replica
            && report.upstream.as_ref().is_some_and(|it| cx.is_same(it, &self[chosen].address));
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
