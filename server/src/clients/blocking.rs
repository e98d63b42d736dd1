//! Clients that wait: for a key, for a timeout, or for the server.
//!
//! A command that waits for keys is parked with its arguments, and simply runs again when one of
//! them holds the right type. `serving/waits.rs` does the running and the answering.

use std::collections::{BTreeSet, VecDeque};
use std::mem;

use command::CommandRef;
use datatypes::KeyWait;
use multi::KeyIndex;
use resp::Reply;
use zmalloc::{Metered, of_allocation};

use super::{AckWait, ClientId, Clients};
use crate::clock::Clock;

#[derive(Debug)]
pub(crate) enum Reason {
    Keys(KeyWait),
    /// Its next request has not run, and is tried again after [`Clients::resume_postponed`].
    Postponed,
    /// `WAIT` or `WAITAOF`.
    Acknowledgements(AckWait),
    /// `RESTORE-ASKING` has stored its key, which the replicas do not have yet.
    Arrival(Arrival),
    /// `SHUTDOWN`, while replicas catch up.
    Shutdown,
    /// A flush that is done, until so many hand-overs to the helper thread have been freed.
    Freeing(usize),
}

/// One or more `RESTORE-ASKING` in a row, which share a wait and get the same answer.
#[derive(Debug)]
pub(crate) struct Arrival {
    /// For each, the key to delete if the replicas do not confirm it.
    pub(crate) keys: Vec<Option<Vec<u8>>>,
    /// How long it took to store them.
    pub(crate) spent_ns: u64,
    /// The reply to one more, which had nothing to wait for but its turn.
    pub(crate) last_reply: Reply,
}

pub(crate) struct Blocked {
    pub(crate) reason: Reason,
    pub(crate) command: CommandRef,
    /// The uptime at which it gives up.
    pub(crate) deadline_ms: Option<i64>,
    /// The uptime at which its keys count as ready, even if they have not changed.
    alarm_ms: Option<i64>,
    /// Its memory, with that of its keys and arguments.
    pub(super) bytes: usize,
}

impl Blocked {
    /// The keys that it waits for.
    pub(crate) fn keys(&self) -> &[Vec<u8>] {
        if let Reason::Keys(wait) = &self.reason { &wait.keys } else { &[] }
    }
}

/// A key that has changed while somebody waited for it.
#[derive(Debug)]
pub(crate) struct ReadyKey {
    pub(crate) db: usize,
    pub(crate) key: Vec<u8>,
}

/// The figures of `INFO clients`.
pub(crate) struct BlockedCounts {
    pub(crate) clients: usize,
    pub(crate) with_timeout: usize,
    pub(crate) keys: usize,
    /// The keys whose deletion ends a wait.
    pub(crate) keys_that_must_exist: usize,
}

#[derive(Debug, Default)]
pub(super) struct Blocking {
    key_waits: Metered<KeyIndex<ClientId>>,
    /// Those of them whose wait the key's deletion ends.
    deletion_waits: Metered<KeyIndex<ClientId>>,
    ready: VecDeque<ReadyKey>,
    deadlines: BTreeSet<(i64, ClientId)>,
    alarms: BTreeSet<(i64, ClientId)>,
    postponed: Vec<ClientId>,
    /// Those that wait for replicas or disks.
    server_waits: BTreeSet<ClientId>,
    count: usize,
}

impl Clients {
    /// Stops serving a client until [`unblock`](Self::unblock) or the timeout.
    #[doc(alias("blocking_keys", "blockForKeys"))]
    pub(crate) fn block(
        &mut self,
        id: ClientId,
        command: CommandRef,
        reason: Reason,
        timeout_ms: Option<i64>,
        clock: &Clock,
    ) {
        let (db, mut bytes) = (self[id].db, size_of::<Blocked>());
        // The uptime is rounded down, so one more millisecond keeps a wait from ending early.
        let (start_ms, mut alarm_ms) = (clock.uptime_ms() + 1, None);
        match &reason {
            Reason::Keys(wait) => {
                alarm_ms = wait.also_after_ms.map(|wait_ms| wait_ms.saturating_add(start_ms));
                self.blocking.alarms.extend(alarm_ms.map(|alarm_ms| (alarm_ms, id)));
                bytes += wait.memory_usage(of_allocation);
                for key in &wait.keys {
                    self.blocking.key_waits.change(|index| index.add(db, key, id));
                    if wait.also_on_deletion {
                        self.blocking.deletion_waits.change(|index| index.add(db, key, id));
                    }
                }
            }
            Reason::Postponed => self.blocking.postponed.push(id),
            _ => _ = self.blocking.server_waits.insert(id),
        }
        self.blocking.count += 1;
        self[id].blocked =
            Some(Box::new(Blocked { reason, command, deadline_ms: None, alarm_ms, bytes }));
        self.set_deadline(id, timeout_ms.map(|timeout_ms| timeout_ms.saturating_add(start_ms)));
    }

    /// Changes when a client gives up, if it is blocked.
    pub(crate) fn set_deadline(&mut self, id: ClientId, deadline_ms: Option<i64>) {
        let Some(blocked) = &mut self[id].blocked else { return };
        if let Some(old_ms) = mem::replace(&mut blocked.deadline_ms, deadline_ms) {
            self.blocking.deadlines.remove(&(old_ms, id));
        }
        if let Some(deadline_ms) = deadline_ms {
            self.blocking.deadlines.insert((deadline_ms, id));
        }
    }

    /// Lets a client go on with its next request, and returns what it waited for. It sends nothing.
    pub(crate) fn unblock(&mut self, id: ClientId) -> Option<Box<Blocked>> {
        let (db, blocked) = (self[id].db, self[id].blocked.take()?);
        match &blocked.reason {
            Reason::Keys(wait) => {
                for key in &wait.keys {
                    self.blocking.key_waits.change(|index| index.remove(db, key, id));
                    if wait.also_on_deletion {
                        self.blocking.deletion_waits.change(|index| index.remove(db, key, id));
                    }
                }
            }
            Reason::Postponed => self.blocking.postponed.retain(|&other| other != id),
            _ => _ = self.blocking.server_waits.remove(&id),
        }
        if let Some(deadline_ms) = blocked.deadline_ms {
            self.blocking.deadlines.remove(&(deadline_ms, id));
        }
        if let Some(alarm_ms) = blocked.alarm_ms {
            self.blocking.alarms.remove(&(alarm_ms, id));
        }
        self.blocking.count -= 1;
        self[id].last_active_ms = self.now_ms;
        self.queue_to_serve(id);
        Some(blocked)
    }

    /// Has each postponed request tried again.
    pub(crate) fn resume_postponed(&mut self) {
        for id in mem::take(&mut self.blocking.postponed) {
            self.unblock(id);
        }
    }

    /// The uptime at which the next wait times out, and whose it is.
    #[inline]
    pub(crate) fn next_timeout(&self) -> Option<(i64, ClientId)> {
        self.blocking.deadlines.first().copied()
    }

    /// The uptime at which the next client is to look at its keys again.
    #[inline]
    pub(crate) fn next_alarm_ms(&self) -> Option<i64> {
        self.blocking.alarms.first().map(|&(alarm_ms, _)| alarm_ms)
    }

    /// Wakes a key of each client whose alarm is due. So those who have waited longer come first.
    #[inline]
    pub(crate) fn ring_alarms(&mut self, now_ms: i64) {
        while let Some(&(alarm_ms, id)) = self.blocking.alarms.first()
            && alarm_ms <= now_ms
        {
            self.blocking.alarms.pop_first();
            let key = self[id].blocked.as_ref().and_then(|blocked| blocked.keys().first().cloned());
            if let Some(key) = key {
                self.wake_key(self[id].db, &key);
            }
        }
    }

    #[inline]
    pub(crate) fn has_key_waits(&self) -> bool {
        !self.blocking.key_waits.is_empty()
    }

    /// Has the clients that wait for a key look at it again, when the running unit ends.
    #[doc(alias("ready_keys", "signalListAsReady", "signalKeyAsReady"))]
    #[inline]
    pub(crate) fn wake_key(&mut self, db: usize, key: &[u8]) {
        let Blocking { key_waits, ready, .. } = &mut self.blocking;
        let is_repeat = || ready.back().is_some_and(|last| last.db == db && last.key == key);
        if key_waits.clients(db, key).next().is_some() && !is_repeat() {
            ready.push_back(ReadyKey { db, key: key.to_vec() });
        }
    }

    pub(super) fn wake_database(&mut self, db: usize) {
        let Blocking { key_waits, ready, .. } = &mut self.blocking;
        ready.extend(key_waits.keys(db).map(|key| ReadyKey { db, key: key.to_vec() }));
    }

    #[inline]
    pub(crate) fn has_ready_keys(&self) -> bool {
        !self.blocking.ready.is_empty()
    }

    pub(crate) fn next_ready_key(&mut self) -> Option<ReadyKey> {
        self.blocking.ready.pop_front()
    }

    /// The clients that wait for a key, the longest waiting first.
    pub(crate) fn waiters_for(&self, ready: &ReadyKey) -> impl Iterator<Item = ClientId> {
        self.blocking.key_waits.clients(ready.db, &ready.key)
    }

    /// Whether any of them is to learn of its deletion.
    pub(crate) fn is_deletion_awaited(&self, ready: &ReadyKey) -> bool {
        self.blocking.deletion_waits.clients(ready.db, &ready.key).next().is_some()
    }

    #[inline]
    pub(crate) fn has_server_waits(&self) -> bool {
        !self.blocking.server_waits.is_empty()
    }

    /// The clients that wait for replicas or disks.
    pub(crate) fn server_waits(&self) -> Vec<ClientId> {
        self.blocking.server_waits.iter().copied().collect()
    }

    /// The memory of the index of waiting clients.
    #[inline]
    pub(crate) fn blocking_bytes(&self) -> usize {
        self.blocking.key_waits.bytes() + self.blocking.deletion_waits.bytes()
    }

    pub(crate) fn blocked_counts(&self) -> BlockedCounts {
        BlockedCounts {
            clients: self.blocking.count,
            with_timeout: self.blocking.deadlines.len(),
            keys: self.blocking.key_waits.len(),
            keys_that_must_exist: self.blocking.deletion_waits.len(),
        }
    }
}
