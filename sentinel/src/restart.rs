//! A primary that has restarted: whether it still has its replicas' data, or has to be replaced.
//!
//! It is *unverified* until every replica has shown that it holds nothing more. A Kermes primary
//! reports in `INFO` whether it is behind. For any other, we compare its replication id and offset
//! with those of its replicas.

use crate::context::Context;
use crate::group::{Group, Who};
use crate::report::{Role, Standing};

/// After this time a restarted primary is believed, whatever the replicas hold. By then its own new
/// writes are worth as much as theirs.
pub(crate) const UNVERIFIED_MAX_MS: u64 = 30_000;
/// How long a Kermes primary is given to hear from its replicas. It can judge better than we can,
/// because pings and hellos move an offset too. After this time we judge for the replicas that
/// cannot reach it.
const SELF_CHECK_MS: u64 = 3000;
/// How long the sentinel that began a hand-over is given to finish it.
pub(crate) const SUCCESSION_MS: u64 = 1000;

#[derive(Clone, Copy)]
pub(crate) struct Unverified {
    /// When the primary was first seen with its data loaded.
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
            self.unverified = Some(Unverified { since_ms: cx.now_ms, is_loading: true });
        }
        if report.is_loading {
            return;
        }
        let has_just_loaded = self.unverified.is_some_and(|unverified| unverified.is_loading);
        // Redis and Valkey have no replication position after loading an AOF, so one that has keys
        // is believed. Only its first report counts, since a client's write would give keys to an
        // empty one.
        let is_from_aof = has_just_loaded && report.standing.is_none() && report.has_aof_and_keys;
        if self.unverified.is_none() || is_from_aof {
            return self.believe_primary(cx);
        }
        self.lineage.doubt(&position);
        if has_just_loaded {
            self.unverified = Some(Unverified { since_ms: cx.now_ms, is_loading: false });
            self.ask_replicas_for_info(cx);
        }
    }

    fn believe_primary(&mut self, cx: &mut Context) {
        self.unverified = None;
        if let Some(position) = &self.primary.report.position {
            cx.is_unsaved |= self.lineage.believe(&position.id);
        }
    }

    /// Believes a restarted primary once no replica holds more than it does, or the time is up.
    pub(crate) fn verify_primary(&mut self, cx: &mut Context) {
        let Some(unverified) = self.unverified.filter(|unverified| !unverified.is_loading) else {
            return;
        };
        let primary = &self.primary;
        if primary.report.is_unsettled()
            || primary.report.role != Role::Primary
            || !primary.commands.is_open()
        {
            return;
        }
        let is_cleared = |who: Who| {
            self[who].has_reported_since(unverified.since_ms)
                && self[who].has_data_loaded()
                && !self.is_ahead_of_primary(cx, who)
        };
        if self.servers().skip(1).all(is_cleared)
            || primary.has_reported_since(unverified.since_ms + UNVERIFIED_MAX_MS)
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
        if self.lineage.present().is_none() && rank.history_index >= self.lineage.floor() {
            // We never saw which history this primary wrote before its restart, so two other signs
            // decide. If the replica's link broke after the primary started, it was a link to
            // another server (both times are in whole seconds). And offsets keep growing from one
            // history to the next, so a lower offset cannot belong to a later history.
            return report.link_down_ms.saturating_add(1000) >= primary.uptime_ms as i64
                && restored.former.as_ref().is_none_or(|(_, end)| held.offset > *end);
        }
        Some(rank) > self.lineage.rank(restored)
    }

    /// Whether the primary has restarted without data that a replica holds.
    pub(crate) fn is_primary_behind(&self, cx: &Context) -> bool {
        let primary = &self.primary.report;
        match (primary.role, primary.standing, self.unverified) {
            (Role::Replica, ..) | (_, Some(Standing::Settled), _) => false,
            (_, Some(Standing::Behind), _) => true,
            (_, Some(_), Some(unverified)) if cx.age_ms(unverified.since_ms) < SELF_CHECK_MS => {
                false
            }
            (_, _, Some(Unverified { since_ms, is_loading: false })) => {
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

    /// That happens to a server that was promoted and has no configuration file in which to record
    /// it.
    pub(crate) fn has_primary_restarted_as_replica(&self) -> bool {
        self.primary.report.role == Role::Replica && self.primary.has_role_from_restart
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
