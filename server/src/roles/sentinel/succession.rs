//! A watched primary that is told to stop: it has its sentinels replace it first.
//!
//! It shows `master_stopping:1` in `INFO`, calls for that to be read, and goes on serving. The
//! sentinels elect a leader, who has it hand over to a replica and then drops its clients. Only then
//! does it stop, so however soon it is started again, its successor is known.

use replication::{LinkState, ReplicaState, Replication};
use sentinel::{CALL_FOR_INFO, HELLO_CHANNEL, LIBRARY_NAME};

use crate::clients::{ClientFlags, ClientId};
use crate::server::Server;
use config::ShutdownFlags;
use pubsub::Topic;

/// How long the sentinels have to begin. An election takes two syncs of their disks.
const ELECTION_MS: i64 = 2000;

/// A shutdown that waits for the sentinels.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Succession {
    flags: ShutdownFlags,
    since_ms: i64,
}

impl Server {
    /// The sentinels that replace a primary on request. Redis's do not.
    fn obliging_sentinels(&self) -> impl Iterator<Item = ClientId> {
        let subscribers =
            self.messaging.subscriptions().subscribers(Topic::Channel, HELLO_CHANNEL.as_bytes());
        subscribers.filter(|&id| {
            let client = &self.clients[id];
            client.library_name == LIBRARY_NAME && !client.has(ClientFlags::CLOSED)
        })
    }

    fn has_online_replica(&self) -> bool {
        self.replication.machine().replicas().iter().any(|it| it.state() == ReplicaState::Online)
    }

    /// Asks for a successor, if one can be had. Returns whether the shutdown has to wait for that.
    pub(crate) fn await_succession(&mut self, flags: ShutdownFlags) -> bool {
        let earlier = self.shutdown.succession.take();
        if !flags.hands_over() || self.config.shutdown_timeout == 0 {
            return false;
        } else if let Some(earlier) = earlier {
            self.shutdown.succession = Some(Succession { flags, ..earlier });
            return true;
        }
        let sentinels: Vec<_> = self.obliging_sentinels().collect();
        let is_primary = self.config.replicaof.is_none() && self.cluster.is_none();
        if !is_primary || sentinels.is_empty() || !self.has_online_replica() {
            return false;
        }
        self.log.notice("Waiting for the sentinels to promote a replica before shutting down.");
        self.shutdown.succession = Some(Succession { flags, since_ms: self.clock.uptime_ms() });
        // `PUBLISH` would reach other subscribers too, and the replicas' stream.
        for id in sentinels {
            self.clients.send(id, |reply| {
                reply.push(3);
                ["message", HELLO_CHANNEL, CALL_FOR_INFO].into_iter().for_each(|it| reply.bulk(it));
            });
        }
        true
    }

    /// Goes on with the shutdown once we are replaced, or will not be.
    #[cold]
    pub(crate) fn advance_succession(&mut self, Succession { flags, since_ms }: Succession) {
        let (machine, waited_ms) = (self.replication.machine(), self.clock.uptime_ms() - since_ms);
        let link = machine.upstream().map(|upstream| upstream.state());
        let is_failing_over = machine.failover_state().is_some();
        let is_replaced = link == Some(LinkState::Up);
        let is_under_way = match link {
            None if !self.has_online_replica() => false,
            None => is_failing_over || waited_ms < ELECTION_MS,
            // The leader ends its pause when the other sentinels know of our successor.
            Some(LinkState::Up) => self.pauses.current().is_some(),
            // The replica has gone. Without `FAILOVER`, we have been told to follow ourselves.
            Some(LinkState::Down) => !is_failing_over,
            Some(_) => true,
        };
        let is_late = waited_ms >= ELECTION_MS.max(self.config.shutdown_timeout as i64 * 1000);
        if is_under_way && !is_late && self.obliging_sentinels().next().is_some() {
            return;
        }
        if is_failing_over {
            let _ = self.with_replication(Replication::abort_failover);
        }
        let mut flags = (flags - ShutdownFlags::FAILOVER) | ShutdownFlags::NOFAILOVER;
        if self.config.replicaof.is_some() {
            self.log.notice("This server is no longer the primary.");
        } else {
            self.log.warning(
                "No replica has been promoted. The sentinels will have to find this primary down.",
            );
        }
        // The other replicas get what they lack from our successor.
        flags.set(ShutdownFlags::NOW, is_replaced || flags.contains(ShutdownFlags::NOW));
        let _ = self.shut_down(flags);
    }
}
