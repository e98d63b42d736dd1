//! What `INFO` and `ROLE` say of replication.

use config::Config;
use observe::Report;
use replication::{FailoverState, LinkState, ReplicaState, Standing, Upstream};
use resp::Reply;

use super::Driver;
use super::following::PrimaryLink;
use crate::clients::Clients;
use crate::clock::Clock;

impl Driver {
    /// Replication's fields of `INFO stats`.
    pub(crate) fn report_stats(&self, report: &mut Report) {
        let counters = self.machine.counters();
        report.field("sync_full", counters.full_syncs);
        report.field("sync_partial_ok", counters.partial_syncs);
        report.field("sync_partial_err", counters.refused_partial_syncs);
        report.field("slave_expires_tracked_keys", self.local_keys.len());
    }

    /// The reply to `ROLE`.
    pub(crate) fn describe_role(&self, reply: &mut Reply) {
        let machine = &self.machine;
        let Some(upstream) = machine.upstream() else {
            let online = machine.copies().filter(|replica| replica.state() == ReplicaState::Online);
            reply.array(3);
            reply.bulk("master");
            reply.integer(machine.offset() as i64);
            reply.array(online.clone().count());
            for replica in online {
                let address = replica.address();
                reply.bulks([
                    &address.host,
                    &address.port.to_string(),
                    &replica.acknowledged_offset().to_string(),
                ]);
            }
            return;
        };
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&upstream.address().host);
        reply.integer(upstream.address().port.into());
        reply.bulk(match upstream.state() {
            LinkState::Connecting => "connecting",
            LinkState::Handshake => "handshake",
            LinkState::Syncing => "sync",
            LinkState::Up => "connected",
            _ => "connect",
        });
        reply.integer(if upstream.state() == LinkState::Up { machine.offset() as i64 } else { -1 });
    }
}

/// All that `INFO` reads for replication.
pub(crate) struct Status<'a> {
    pub(crate) driver: &'a Driver,
    pub(crate) config: &'a Config,
    pub(crate) clock: &'a Clock,
    pub(crate) clients: &'a Clients,
    /// A shutdown is waiting for the sentinels to promote a replica.
    pub(crate) is_stopping: bool,
}

impl Status<'_> {
    /// The fields of `INFO replication`.
    pub(crate) fn report(&self, report: &mut Report) {
        let machine = &self.driver.machine;
        report.field("role", if machine.upstream().is_some() { "slave" } else { "master" });
        if let Some(upstream) = machine.upstream() {
            self.report_primary(upstream, report);
        } else {
            let standing = match machine.standing() {
                Standing::Settled => "settled",
                Standing::AwaitingReplicas => "awaiting_replicas",
                _ => "behind",
            };
            report.field("master_standing", standing);
        }
        report.field("connected_slaves", machine.copies().count());
        if let Some(count) = self.driver.healthy_replicas(self.config) {
            report.field("min_slaves_good_slaves", count);
        }
        self.report_replicas(report);
        let failover = match machine.failover_state() {
            None => "no-failover",
            Some(FailoverState::WaitingForSync) => "waiting-for-sync",
            Some(_) => "failover-in-progress",
        };
        report.field("master_failover_state", failover);
        report.flag("watched_for_failover", machine.is_watched());
        if self.is_stopping {
            report.flag("master_stopping", true);
        }
        report.field("master_replid", machine.id().to_string());
        report.field("master_replid2", machine.former_id().unwrap_or_default().0.to_string());
        report.field("master_repl_offset", machine.offset());
        report.field(
            "second_repl_offset",
            machine.former_id().map_or(-1, |(_, offset)| offset as i64 + 1),
        );
        report.flag("repl_backlog_active", machine.backlog().is_some());
        report.field("repl_backlog_size", self.config.repl_backlog_size);
        report.field(
            "repl_backlog_first_byte_offset",
            machine.backlog().map_or(0, |backlog| backlog.start() + 1),
        );
        report.field("repl_backlog_histlen", machine.backlog().map_or(0, |backlog| backlog.len()));
        if let spilled @ 1.. = self.driver.spilled_len() {
            report.field("repl_sync_spilled_bytes", spilled);
        }
    }

    fn seconds_since(&self, uptime_ms: u64) -> i64 {
        (self.clock.uptime_ms() - uptime_ms as i64) / 1000
    }

    fn report_primary(&self, upstream: &Upstream, report: &mut Report) {
        let (state, offset) = (upstream.state(), self.driver.machine.offset());
        let (is_up, silent_seconds) =
            (state == LinkState::Up, self.seconds_since(upstream.heard_ms()));
        let (unapplied_len, framing) = match &self.driver.link {
            PrimaryLink::Client(id) => {
                (self.clients[*id].input.as_ref().map_or(0, |input| input.len()), None)
            }
            PrimaryLink::Wire(_, download) => {
                (0, download.as_ref().map(|download| &download.framing))
            }
            PrimaryLink::None => (0, None),
        };
        report.field("master_host", &upstream.address().host);
        report.field("master_port", upstream.address().port);
        report.field("master_link_status", if is_up { "up" } else { "down" });
        report.field("master_last_io_seconds_ago", if is_up { silent_seconds } else { -1 });
        report.flag("master_sync_in_progress", state == LinkState::Syncing);
        report.field(
            "slave_read_repl_offset",
            offset + (unapplied_len + upstream.unfinished_len()) as u64,
        );
        report.field("slave_repl_offset", offset);
        if state == LinkState::Syncing {
            let total = framing.map_or(-1, |framing| framing.announced_len().unwrap_or(0) as i64);
            let read = framing.map_or(0, |framing| framing.received_len() as i64);
            let percentage = if total > 0 { 100.0 * read as f64 / total as f64 } else { 0.0 };
            report.field("master_sync_total_bytes", total);
            report.field("master_sync_read_bytes", read);
            report.field("master_sync_left_bytes", total - read);
            report.field("master_sync_perc", format_args!("{percentage:.2}"));
            report.field("master_sync_last_io_seconds_ago", silent_seconds);
        }
        if !is_up {
            report.field(
                "master_link_down_since_seconds",
                upstream.down_since_ms().map_or(-1, |since_ms| self.seconds_since(since_ms)),
            );
        }
        // Every Sentinel passes over a replica of priority 0.
        let damage = self.driver.machine.damage();
        report.field(
            "slave_priority",
            if damage.is_some() { 0 } else { self.config.replica_priority },
        );
        report.flag("slave_read_only", self.config.replica_read_only);
        report.flag("replica_announced", self.config.replica_announced);
        report.flag("slave_ahead_of_master", self.driver.machine.is_ahead_of_primary());
        if let Some(damage) = damage {
            report.field("replica_damage", super::damage::name_of(damage));
        }
    }

    fn report_replicas(&self, report: &mut Report) {
        // Sentinels and operators take each `slave` line for a copy of the data.
        let machine = &self.driver.machine;
        let followers = machine.replicas().iter().filter(|replica| replica.is_follower());
        for (index, replica) in machine.copies().enumerate().chain(followers.enumerate()) {
            let kind = if replica.is_follower() { "follower" } else { "slave" };
            let (state, lag) = match replica.state() {
                ReplicaState::Online => ("online", self.seconds_since(replica.heard_ms())),
                ReplicaState::ReceivingFile => ("send_bulk", 0),
                _ => ("wait_bgsave", 0),
            };
            let (address, offset) = (replica.address(), replica.acknowledged_offset());
            report.field(
                format_args!("{kind}{index}"),
                format_args!(
                    "ip={},port={},state={state},offset={offset},lag={lag}",
                    address.host, address.port
                ),
            );
        }
    }
}
