//! A primary that has restarted: whether it still has its replicas' data, or has to be replaced.
//!
//! It is on trial until every replica has shown that it holds nothing more. A Kermes server gives
//! its own verdict in `INFO`. Any other is judged by its position and those of the replicas.

use crate::context::Context;
use crate::group::{Group, Who};
use crate::report::{Role, Standing};

/// A primary is believed after this time, whatever the replicas hold. By then its own new writes
/// weigh as much as theirs.
pub(crate) const TRIAL_MS: u64 = 30_000;
/// How long a Kermes primary is left to hear from its replicas. It judges better than we do, since
/// pings and hellos move an offset too. After that, one that cannot reach it speaks through us.
const VERDICT_MS: u64 = 3000;
/// How long the sentinel that began a hand-over is left to finish it.
pub(crate) const SUCCESSION_MS: u64 = 1000;

#[derive(Clone, Copy)]
pub(crate) struct Trial {
    /// When it was first seen with its data loaded.
    since_ms: u64,
    is_loading: bool,
}

impl Group {
    /// Takes note of the primary's new `INFO`.
    pub(crate) fn examine_primary(&mut self, cx: &mut Context, has_restarted: bool) {
        let report = &self.primary.report;
        let Some(position) = report.position.clone() else { return };
        if report.role != Role::Primary || self.is_replaced() {
            return;
        }
        if has_restarted && self.lineage.present() != Some(&position.id) {
            self.trial = Some(Trial { since_ms: cx.now_ms, is_loading: true });
        }
        if report.is_loading {
            return;
        }
        let has_just_loaded = self.trial.is_some_and(|trial| trial.is_loading);
        // Such a server has no position to show. Only its first report counts, since a client's
        // write would give keys to an empty one.
        let is_from_aof = has_just_loaded && report.standing.is_none() && report.has_aof_and_keys;
        if self.trial.is_none() || is_from_aof {
            return self.believe_primary(cx);
        }
        self.lineage.doubt(&position);
        if has_just_loaded {
            self.trial = Some(Trial { since_ms: cx.now_ms, is_loading: false });
            self.ask_replicas_for_info(cx);
        }
    }

    fn believe_primary(&mut self, cx: &mut Context) {
        self.trial = None;
        if let Some(position) = &self.primary.report.position {
            cx.is_unsaved |= self.lineage.believe(&position.id);
        }
    }

    /// Ends the trial once nobody holds more than the primary, or the time is up.
    pub(crate) fn conclude_trial(&mut self, cx: &mut Context) {
        let Some(trial) = self.trial.filter(|trial| !trial.is_loading) else { return };
        let primary = &self.primary;
        if primary.report.is_unsettled()
            || primary.report.role != Role::Primary
            || !primary.commands.is_open()
        {
            return;
        }
        let is_cleared = |who: Who| {
            self[who].has_reported_since(trial.since_ms)
                && self[who].has_data_loaded()
                && !self.is_ahead_of_primary(cx, who)
        };
        if self.servers().skip(1).all(is_cleared)
            || primary.has_reported_since(trial.since_ms + TRIAL_MS)
        {
            self.believe_primary(cx);
        }
    }

    /// Whether a replica holds data of this group that the primary lacks.
    pub(crate) fn is_ahead_of_primary(&self, cx: &Context, who: Who) -> bool {
        let (primary, report) = (&self.primary.report, &self[who].report);
        let (Some(restored), Some(held)) = (&primary.position, &report.position) else {
            return false;
        };
        if restored.covers(held) {
            return false;
        } else if report.is_ahead && self.follows(cx, who, Who::Primary) {
            return true;
        }
        let Some(rank) = self.rank(cx, who) else { return false };
        if self.lineage.present().is_none() && rank.era >= self.lineage.floor() {
            // We never saw what this primary wrote before. But a link that broke after its start
            // was one to another server. Both times are whole seconds. And offsets go on growing
            // from one history to the next, so a lower one is of no later history.
            return report.link_down_ms.saturating_add(1000) >= primary.uptime_ms as i64
                && restored.former.as_ref().is_none_or(|(_, end)| held.offset > *end);
        }
        Some(rank) > self.lineage.rank(restored)
    }

    /// Whether the primary has restarted without data that a replica holds.
    pub(crate) fn is_primary_behind(&self, cx: &Context) -> bool {
        let primary = &self.primary.report;
        match (primary.role, primary.standing, self.trial) {
            (Role::Replica, ..) | (_, Some(Standing::Settled), _) => false,
            (_, Some(Standing::Behind), _) => true,
            (_, Some(_), Some(trial)) if cx.age_ms(trial.since_ms) < VERDICT_MS => false,
            (_, _, Some(Trial { since_ms, is_loading: false })) => {
                self.servers().skip(1).any(|who| {
                    self[who].has_reported_since(since_ms)
                        && self[who].is_reachable()
                        && self[who].report.priority != 0
                        && self.is_ahead_of_primary(cx, who)
                })
            }
            _ => false,
        }
    }

    /// As one does that was promoted, and has no configuration file to remember that in.
    pub(crate) fn has_primary_restarted_as_replica(&self) -> bool {
        self.primary.report.role == Role::Replica && self.primary.is_as_it_started
    }

    /// The replica that the primary has changed places with, as by `FAILOVER`.
    pub(crate) fn successor(&self, cx: &Context) -> Option<Who> {
        self.servers().skip(1).find(|&who| {
            self[who].report.role == Role::Primary
                && self[who].is_reachable()
                && self.follows(cx, Who::Primary, who)
                && !self.primary.report.is_failing_over
        })
    }

    /// Why the primary counts as down although it answers, if it does.
    pub(crate) fn disqualification(&self, cx: &mut Context) -> Option<&'static str> {
        if self.is_primary_behind(cx) {
            Some("has restarted without data that a replica holds")
        } else if self.has_primary_restarted_as_replica() {
            Some("has restarted as a replica")
        } else if self.successor(cx).is_some()
            && cx.has_passed(self.primary.role_since_ms, SUCCESSION_MS)
        {
            Some("has changed places with a replica")
        } else {
            None
        }
    }
}
