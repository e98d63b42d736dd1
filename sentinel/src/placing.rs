//! Making a server follow the primary, when it replicates another server or is an old primary that
//! has come back.
//!
//! Our own configuration may be the one that is out of date, so we first wait long enough to hear
//! of a newer one. A server that has just restarted in an old role cannot wait that long: it would
//! fall out of the primary's backlog, and might take writes. In that case we ask the other
//! sentinels at once.

use resp::Frame;

use crate::context::Context;
use crate::group::{Group, Who};
use crate::link::Question;
use crate::names::Address;
use crate::report::Role;

impl Group {
    /// Whether the server has just restarted, as a primary or as the replica of another replica.
    pub(crate) fn has_restarted_in_old_role(&self, cx: &Context, who: Who) -> bool {
        let member = &self[who];
        matches!(who, Who::Replica(_))
            && member.has_role_from_restart
            && cx.age_ms(member.upstream_since_ms) < 4 * cx.timing.hello_period_ms
            && (member.report.role == Role::Primary
                || self.servers().skip(1).any(|other| self.follows(cx, who, other)))
    }

    /// Called for each `INFO` of a replica.
    #[doc(alias("sentinelSendSlaveOf", "convert-to-slave"))]
    pub(crate) fn correct_role(&mut self, cx: &mut Context, who: Who) {
        let (member, primary) = (&self[who], &self.primary);
        let (channel, wait_ms) = match (member.report.role, &member.report.upstream) {
            (Role::Primary, _) => ("+convert-to-slave", 4 * cx.timing.hello_period_ms),
            (_, Some(upstream))
                if cx.knows(upstream) && !cx.is_same(upstream, &primary.address) =>
            {
                ("+fix-slave-config", self.options.failover_timeout_ms)
            }
            _ => return,
        };
        let is_primary_sound = primary.report.role == Role::Primary
            && !primary.health.is_down
            && !self.is_primary_behind(cx)
            && primary.info_ms().is_some_and(|at| cx.age_ms(at) < 2 * cx.timing.info_period_ms);
        if !is_primary_sound || self.chosen().is_some() {
            return;
        }
        let since_ms = member.upstream_since_ms;
        let quiet_since_ms = since_ms.max(member.health.went_down_ms.unwrap_or(0));
        // The primary may have died, or restarted empty, since it last spoke.
        let is_primary_known = primary.has_reported_since(since_ms)
            && primary.commands.is_open()
            && primary.has_data_loaded();
        let is_urgent = self.has_restarted_in_old_role(cx, who) && !member.report.is_loading;
        if is_primary_known
            && (cx.age_ms(quiet_since_ms) > wait_ms || (is_urgent && self.is_confirmed(since_ms)))
        {
            self.change_role(cx, who, Some(Who::Primary));
            // If the server refuses the change, the `INFO` that follows at once must not trigger it
            // again.
            (self[who].upstream_since_ms, self[who].has_role_from_restart) = (cx.now_ms, false);
            self.note(cx, channel, who);
        } else if is_urgent {
            self.ask_peers_for_primary(cx);
        }
    }

    /// Whether a majority has named our primary since `since_ms`, and no election is open.
    fn is_confirmed(&self, since_ms: u64) -> bool {
        let agreeing = self.peers.iter().filter(|it| it.opinion.confirmed_ms > Some(since_ms));
        1 + agreeing.count() as u64 >= self.majority() && !self.ballot.may_have_leader()
    }

    fn ask_peers_for_primary(&mut self, cx: &mut Context) {
        let name = self.name.clone();
        for who in (0..self.peers.len()).map(Who::Peer) {
            let link = &self[who].commands;
            if link.is_open() && !link.awaits(Question::Primary) {
                let args = ["SENTINEL", "get-master-addr-by-name", &name];
                self.send(cx, who, Question::Primary, &args);
            }
        }
    }

    pub(crate) fn hear_peers_primary(&mut self, cx: &Context, at: usize, reply: &Frame) {
        let named = match reply.as_slice() {
            Some([Frame::Bulk(host), Frame::Bulk(port)]) => Address::parse(host, port),
            _ => None,
        };
        let agrees = named.is_some_and(|it| cx.is_same(&it, &self.primary.address));
        self.peers[at].opinion.confirmed_ms = agrees.then_some(cx.now_ms);
    }
}
