//! Noticing that a node is gone. A node that does not answer us is suspected (PFAIL). Once most
//! primaries report the same, it has failed (FAIL).

use rand::Rng;

use crate::action::log;
use crate::message::{Body, Greeting};
use crate::node::Flags;
use crate::settings::bounded;
use crate::topology::{Handle, ME};
use crate::{Cluster, NodeId};

/// For how many node timeouts a report counts.
const REPORT_TIMEOUTS: i64 = 2;
/// For how many node timeouts a primary that is back still counts as failed, so that an election
/// that is under way can finish.
const FAILED_TIMEOUTS: i64 = 2;

impl Cluster {
    pub(crate) fn ping_and_suspect(&mut self) {
        if self.ticks.is_multiple_of(10) {
            self.ping_at_random();
        }
        let (now_ms, timeout_ms) = (self.now_ms, self.timeout_ms());
        let interval_ms = self.settings.ping_interval_ms.map_or(timeout_ms / 2, bounded);
        self.suspects.retain(|&id| {
            self.nodes.find(id).is_some_and(|it| self.nodes[it].has(Flags::SUSPECTED))
        });
        for handle in self.nodes.others() {
            let node = &mut self.nodes[handle];
            // A primary must be replaced even if another node answers at its address.
            if node.has(Flags::HANDSHAKE) || (node.has(Flags::NO_ADDRESS) && !node.is_voter()) {
                continue;
            }
            match node.pinged_ms {
                None if node.ponged_ms.is_none_or(|ponged_ms| now_ms - ponged_ms > interval_ms) => {
                    self.ping(handle);
                }
                // A pong can wait behind much else, so any message is a sign of life.
                Some(since)
                    if now_ms - since.max(node.heard_ms) > timeout_ms
                        && !node.has(Flags::UNREACHABLE) =>
                {
                    self.suspect(handle)
                }
                _ => {}
            }
        }
    }

    /// Marks a node PFAIL, and tells its replicas at once. They can count the reports themselves,
    /// and so need not wait for the next round of pings.
    #[doc(alias("REDIS_NODE_PFAIL", "CLUSTER_NODE_PFAIL"))]
    fn suspect(&mut self, handle: Handle) {
        self.nodes[handle].flags.insert(Flags::SUSPECTED);
        self.suspects.push(self.nodes[handle].id);
        self.fail_if_agreed(handle);
        if self.nodes[ME].is_voter() {
            self.announce(|node| node.primary == Some(handle));
        }
    }

    /// Keeps gossip flowing however long the node timeout is.
    fn ping_at_random(&mut self) {
        let picks = (0..5).map(|_| self.rng.random_range(0..self.nodes.places()));
        let idle = picks.filter_map(|index| self.nodes.at(index)).filter(|&handle| {
            self.nodes[handle].outbound.is_some() && self.nodes[handle].pinged_ms.is_none()
        });
        if let Some(quietest) = idle.min_by_key(|&handle| self.nodes[handle].ponged_ms) {
            self.ping(quietest);
        }
    }

    pub(crate) fn ping(&mut self, handle: Handle) {
        if let Some(link) = self.nodes[handle].outbound {
            self.nodes[handle].pinged_ms.get_or_insert(self.now_ms);
            self.greet(link, Greeting::Ping);
        }
    }

    pub(crate) fn handle_pong(&mut self, sender: Handle) {
        let failed_for_ms = FAILED_TIMEOUTS * self.timeout_ms();
        let node = &mut self.nodes[sender];
        (node.pinged_ms, node.ponged_ms) = (None, Some(self.now_ms));
        if node.has_failed() && node.is_voter() && self.now_ms - node.failed_ms <= failed_for_ms {
            return;
        }
        if node.has_failed() {
            log!(self, Notice, "Clear FAIL state for node {node}: it is reachable again.");
        }
        if node.has(Flags::UNREACHABLE) {
            node.flags.remove(Flags::UNREACHABLE);
            self.learned();
        }
    }

    #[doc(alias("fail_reports", "clusterNodeFailReport"))]
    pub(crate) fn add_report(&mut self, reporter: Handle, subject: Handle) {
        if self.nodes[reporter].has(Flags::PRIMARY) {
            if !self.remove_report(reporter, subject) {
                let (reporter, subject) = (&self.nodes[reporter], &self.nodes[subject]);
                log!(self, Verbose, "Node {reporter} reported node {subject} as not reachable.");
            }
            self.nodes[subject].reports.push((reporter, self.now_ms));
            self.fail_if_agreed(subject);
        }
    }

    pub(crate) fn withdraw_report(&mut self, reporter: Handle, subject: Handle) {
        if self.remove_report(reporter, subject) {
            let (reporter, subject) = (&self.nodes[reporter], &self.nodes[subject]);
            log!(self, Verbose, "Node {reporter} reported node {subject} is back online.");
        }
    }

    fn remove_report(&mut self, reporter: Handle, subject: Handle) -> bool {
        let reports = &mut self.nodes[subject].reports;
        reports
            .iter()
            .position(|report| report.0 == reporter)
            .map(|at| reports.swap_remove(at))
            .is_some()
    }

    pub(crate) fn count_reports(&self, subject: Handle) -> usize {
        let oldest_ms = self.now_ms - REPORT_TIMEOUTS * self.timeout_ms();
        self.nodes[subject].reports.iter().filter(|report| report.1 >= oldest_ms).count()
    }

    #[doc(alias = "markNodeAsFailingIfNeeded")]
    fn fail_if_agreed(&mut self, subject: Handle) {
        let own_report = usize::from(self.nodes[ME].has(Flags::PRIMARY));
        if self.nodes[subject].has(Flags::SUSPECTED)
            && self.voters > 0
            && self.count_reports(subject) + own_report >= self.quorum()
        {
            log!(self, Notice, "Marking node {} as failing (quorum reached).", self.nodes[subject]);
            self.mark_failed(subject);
            self.broadcast(&Body::Fail(self.nodes[subject].id), |_| true);
        }
    }

    pub(crate) fn handle_fail(&mut self, sender: Handle, id: NodeId) {
        let subject = self.nodes.find(id);
        if let Some(subject) =
            subject.filter(|&it| !self.nodes[it].has(Flags::FAILED | Flags::MYSELF))
        {
            let (sender, node) = (&self.nodes[sender], &self.nodes[subject]);
            log!(self, Notice, "FAIL message received from {sender} about {node}");
            self.mark_failed(subject);
        }
    }

    fn mark_failed(&mut self, subject: Handle) {
        let node = &mut self.nodes[subject];
        (node.flags, node.failed_ms) =
            ((node.flags - Flags::SUSPECTED) | Flags::FAILED, self.now_ms);
        self.learned();
    }
}
