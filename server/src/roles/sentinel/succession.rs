//! A primary that is told to stop has its sentinels replace it first.
//!
//! It shows `master_stopping:1` in `INFO`, asks the sentinels to read that now, and goes on serving.
//! The sentinels elect a leader, which has the primary hand over to a replica and then disconnects its
//! clients. Only then does it stop. So its successor is known, however soon it is started again.

use config::{Config, ShutdownFlags};
use pubsub::Topic;
use replication::{LinkState, ReplicaState, Replication};
use sentinel::{CALL_FOR_INFO, HELLO_CHANNEL, LIBRARY_NAME};

use crate::clients::{ClientFlags, ClientId, Clients};
use crate::messaging::Messaging;
use crate::pauses::Pauses;

/// How long the sentinels have to begin the failover. An election takes two syncs of their disks.
const ELECTION_MS: i64 = 2000;

/// A shutdown that is waiting for the sentinels to promote a replica.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Succession {
    flags: ShutdownFlags,
    since_ms: i64,
}

/// The connected sentinels that replace a primary when it asks. Redis's sentinels do not.
pub(crate) fn sentinels_to_ask(messaging: &Messaging, clients: &Clients) -> Vec<ClientId> {
    let subscribers =
        messaging.subscriptions().subscribers(Topic::Channel, HELLO_CHANNEL.as_bytes());
    let is_kermes_sentinel = |&id: &ClientId| {
        clients[id].library_name == LIBRARY_NAME && !clients[id].has(ClientFlags::CLOSED)
    };
    subscribers.filter(is_kermes_sentinel).collect()
}

fn has_online_replica(replication: &Replication) -> bool {
    replication.copies().any(|replica| replica.state() == ReplicaState::Online)
}

impl Succession {
    /// Asks the sentinels to replace this primary. Returns `None` if there is no sentinel to ask, or
    /// no replica that they could promote.
    pub(crate) fn begin(
        flags: ShutdownFlags,
        now_ms: i64,
        replication: &Replication,
        messaging: &Messaging,
        clients: &mut Clients,
    ) -> Option<Self> {
        let sentinels = sentinels_to_ask(messaging, clients);
        if sentinels.is_empty() || !has_online_replica(replication) {
            return None;
        }
        // `PUBLISH` would also reach other subscribers, and the replicas.
        for id in sentinels {
            clients.send(id, |reply| {
                reply.push(3);
                for word in ["message", HELLO_CHANNEL, CALL_FOR_INFO] {
                    reply.bulk(word);
                }
            });
        }
        Some(Self { flags, since_ms: now_ms })
    }

    /// A second request to shut down replaces the options of the first, but does not restart the wait.
    pub(crate) fn with_flags(self, flags: ShutdownFlags) -> Self {
        Self { flags, ..self }
    }

    /// Whether the failover may still begin or is unfinished, and the time for it is not up.
    pub(crate) fn is_pending(
        self,
        now_ms: i64,
        config: &Config,
        replication: &Replication,
        pauses: &Pauses,
    ) -> bool {
        let waited_ms = now_ms - self.since_ms;
        let is_failing_over = replication.failover_state().is_some();
        let is_under_way = match replication.upstream().map(|upstream| upstream.state()) {
            None if !has_online_replica(replication) => false,
            None => is_failing_over || waited_ms < ELECTION_MS,
            // The leader ends its `CLIENT PAUSE` once the other sentinels know of our successor.
            Some(LinkState::Up) => pauses.current().is_some(),
            // During `FAILOVER`, this means that the replica has gone. Otherwise the leader has made
            // us a replica of ourselves until the real replica has caught up.
            Some(LinkState::Down) => !is_failing_over,
            Some(_) => true,
        };
        is_under_way && waited_ms < ELECTION_MS.max(config.shutdown_timeout as i64 * 1000)
    }

    /// The options with which the shutdown goes on, once the wait for the sentinels is over.
    pub(crate) fn remaining_flags(self, replication: &Replication) -> ShutdownFlags {
        let mut flags = (self.flags - ShutdownFlags::FAILOVER) | ShutdownFlags::NOFAILOVER;
        // If we have a successor, the other replicas get what they lack from it.
        if replication.upstream().is_some_and(|upstream| upstream.state() == LinkState::Up) {
            flags |= ShutdownFlags::NOW;
        }
        flags
    }
}
