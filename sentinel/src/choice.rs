//! Which server is promoted.

use std::cmp::Reverse;

use crate::context::Context;
use crate::failover::Cause;
use crate::group::{Group, Who};
use crate::history::Rank;
use crate::report::Role;

impl Group {
    /// How much of the group's data a server holds. `None` if it has none that we know of.
    pub(crate) fn rank(&self, cx: &Context, who: Who) -> Option<Rank> {
        let report = &self[who].report;
        if !report.has_data_of_a_primary() {
            return None;
        }
        let Some(position) = &report.position else {
            // A server from before Redis 4 names no history.
            return Some(self.lineage.rank_in_unseen(report.offset));
        };
        if !self.lineage.has_seen(&position.id) && self.has_copied_primary_unseen(cx, who) {
            return Some(self.lineage.rank_in_unseen(position.offset));
        }
        self.lineage.rank(position)
    }

    /// Whether a server's own report shows that it has the primary's data, in a history that we
    /// never saw the primary write.
    fn has_copied_primary_unseen(&self, cx: &Context, who: Who) -> bool {
        let report = &self[who].report;
        if who == Who::Primary {
            // It has restarted as a replica, and still has what it wrote.
            return self.lineage.present().is_none()
                && self.has_primary_restarted_as_replica()
                && !report.has_been_linked();
        }
        let is_left_behind = |other: Who| {
            let other = &self[other].report;
            let former = other.position.as_ref().and_then(|it| it.former.as_ref());
            other.has_been_linked() && former.map(|it| &it.0) == report.id()
        };
        let has_had_one_primary = self.config_epoch == 0 && self.lineage.ids().is_empty();
        self.follows(cx, who, Who::Primary)
            && (report.is_ahead
                || (self.lineage.present().is_none()
                    && (report.has_been_linked() || has_had_one_primary)
                    && self[who].stray_id.as_ref() != report.id()
                    && !self.servers().any(is_left_behind)))
    }

    /// Whether the server is alive, and has recently reported what it holds.
    fn is_present(&self, cx: &Context, who: Who) -> bool {
        let (server, recent_ms) = (&self[who], 5 * cx.timing.ping_period_ms);
        let info_age_max_ms =
            if self.primary.health.is_down { recent_ms } else { 3 * cx.timing.info_period_ms };
        let is_in_reach = match who {
            Who::Primary => self.has_primary_restarted_as_replica() && server.commands.is_open(),
            _ => server.is_reachable(),
        };
        is_in_reach
            && !server.report.is_loading
            && cx.age_ms(server.health.valid_reply_ms) <= recent_ms
            && server.info_ms().is_some_and(|at| cx.age_ms(at) <= info_age_max_ms)
    }

    fn are_all_replicas_present(&self, cx: &Context) -> bool {
        self.servers().skip(1).all(|who| self.is_present(cx, who))
    }

    pub(crate) fn is_promotable(&self, cx: &Context, who: Who) -> bool {
        self.is_present(cx, who) && self[who].report.priority != 0
    }

    /// Whether its replication link was still up shortly before the primary went down.
    fn is_recent(&self, cx: &Context, who: Who) -> bool {
        let down_ms = self.primary.health.down_since_ms().map_or(0, |since_ms| cx.age_ms(since_ms));
        self[who].report.link_down_ms <= (down_ms + 10 * self.options.down_after_ms) as i64
    }

    /// A server that has restarted has only what its files had, which may be less than it
    /// acknowledged. Only a sync with the primary repairs that, not a sync with another server that
    /// has also restarted.
    fn has_all_it_acknowledged(&self, who: Who) -> bool {
        let server = &self[who];
        let follows_unknown_history = server.report.role == Role::Replica
            && self.lineage.present().is_some()
            && server.report.id().is_some_and(|id| !self.lineage.has_seen(id));
        who != Who::Primary && server.has_synced_since_start() && !follows_unknown_history
    }

    /// Whether it may replace a primary that is down, and that might still come back with all its
    /// data.
    fn is_up_to_date(&self, cx: &Context, who: Who) -> bool {
        let server = &self[who];
        let Some(rank) = self.rank(cx, who) else { return false };
        let is_whole = self.has_all_it_acknowledged(who)
            || (server.memory.position.as_ref().and_then(|it| self.lineage.rank(it)) <= Some(rank)
                && self.are_all_replicas_present(cx));
        rank.history_index >= self.lineage.floor() && is_whole && self.is_recent(cx, who)
    }

    /// Whether a replica has copied a restarted primary that went down before it was verified. That
    /// primary then holds nothing that is worth waiting for.
    fn has_copy_of_doubted_primary(&self, cx: &Context) -> bool {
        let Some(id) = self.primary.report.id().filter(|id| self.lineage.doubts(id)) else {
            return false;
        };
        self.servers().skip(1).any(|who| {
            let report = &self[who].report;
            report.id() == Some(id) && report.has_been_linked() && self.is_recent(cx, who)
        })
    }

    /// The server to promote when the primary cannot hand over, and no operator has asked.
    #[doc(alias("sentinelSelectSlave", "compareSlavesForPromotion"))]
    pub(crate) fn best_replica(&self, cx: &Context) -> Option<Who> {
        let is_primary_here = self.primary.commands.is_open();
        let is_primary_behind = is_primary_here && self.is_primary_behind(cx);
        let has_stepped_down = is_primary_here && self.primary.report.role == Role::Replica;
        let has_restarted = self.primary.has_role_from_restart;
        let is_nobody_awaited = self.are_all_replicas_present(cx)
            && (has_stepped_down || self.has_copy_of_doubted_primary(cx));
        let is_fit = |who: Who| {
            if is_primary_behind {
                self.is_ahead_of_primary(cx, who)
            } else if is_nobody_awaited {
                true
            } else if has_stepped_down && has_restarted {
                self.rank(cx, who).is_some()
            } else {
                self.is_up_to_date(cx, who)
            }
        };
        let fit: Vec<_> =
            self.servers().filter(|&who| self.is_promotable(cx, who) && is_fit(who)).collect();
        let most = fit.iter().map(|&who| self.rank(cx, who)).max()?;
        let successor =
            self.successor(cx).filter(|it| fit.contains(it) && self.rank(cx, *it) == most);
        successor.or_else(|| self.best_of(cx, &fit))
    }

    /// The server to promote when the primary cannot hand over. If an operator has asked, it may be
    /// a stale one.
    pub(crate) fn choose(&self, cx: &Context, cause: Cause) -> Option<Who> {
        let may_be_had = |&who: &Who| match cause {
            Cause::Forced => self.is_promotable(cx, who),
            Cause::Operator => self.is_promotable(cx, who) && self.is_recent(cx, who),
            Cause::Outage | Cause::Planned => false,
        };
        self.best_replica(cx)
            .or_else(|| self.best_of(cx, &self.servers().filter(may_be_had).collect::<Vec<_>>()))
    }

    /// Among the servers that hold the latest history, the one with the lowest priority and then
    /// the most data. A server that has restarted with less data than another is passed over,
    /// whatever its priority.
    fn best_of(&self, cx: &Context, servers: &[Who]) -> Option<Who> {
        let most = servers.iter().map(|&who| self.rank(cx, who)).max()?;
        let is_among_best = |&who: &Who| {
            let rank = self.rank(cx, who);
            rank == most
                || (rank.map(|it| it.history_index) == most.map(|it| it.history_index)
                    && self.has_all_it_acknowledged(who))
        };
        servers.iter().copied().filter(is_among_best).min_by_key(|&who| {
            let report = &self[who].report;
            // Of two servers that left the group's history at the same offset, one may have
            // received more since.
            let offset = report.position.as_ref().map(|it| it.offset);
            (report.priority, Reverse((self.rank(cx, who), offset)), &report.run_id)
        })
    }

    /// The replica that the primary is to hand over to. It must have answered since `since_ms`, and
    /// be receiving the primary's stream.
    pub(crate) fn best_handover_target(&self, cx: &Context, since_ms: u64) -> Option<Who> {
        let is_fit = |&who: &Who| {
            let report = &self[who].report;
            self.is_promotable(cx, who)
                && self[who].has_reported_since(since_ms)
                && report.is_linked()
                && report.id() == self.primary.report.id()
                && self.as_known_to_primary(cx, who).is_some()
        };
        self.servers().skip(1).filter(is_fit).min_by_key(|&who| {
            let report = &self[who].report;
            (report.priority, Reverse(report.offset), &report.run_id)
        })
    }

    /// A line for the log, if all that could be promoted are stale.
    pub(crate) fn explain_refusal(&self, cx: &Context) -> Option<String> {
        let stale = self.choose(cx, Cause::Forced)?;
        Some(format!(
            "{} is not promoted, since it may lack writes that another server holds. Start the \
             servers that are down, or give those writes up with SENTINEL FAILOVER {} FORCE.",
            self.subject(cx, stale),
            self.name
        ))
    }
}
