//! Clients that wait: for a key, for a timeout, or for the server.
//!
//! A command that waits for keys is parked with its arguments, and simply runs again when one of
//! them holds the right type.

use std::collections::{BTreeSet, VecDeque};
use std::mem;

use datatypes::KeyWait;
use db::Entry;

use super::key_index::KeyIndex;
use super::{ClientFlags, ClientId};
use crate::roles::replication::AckWait;
use crate::server::Server;
use command::{Arg, CommandError, CommandRef, OwnedArgs};
use zmalloc::of_allocation;

#[derive(Debug)]
pub(crate) enum Reason {
    Keys(KeyWait),
    /// Its next request has not run, and is tried again by `resume_postponed`.
    Postponed,
    /// `WAIT` or `WAITAOF`.
    Acknowledgements(AckWait),
    /// `SHUTDOWN`, while replicas catch up.
    Shutdown,
}

pub(crate) struct Blocked {
    pub(crate) reason: Reason,
    pub(crate) command: CommandRef,
    /// The uptime at which it gives up.
    pub(crate) deadline_ms: Option<i64>,
    /// Its memory, with that of its keys and arguments.
    pub(super) bytes: usize,
}

#[derive(Debug, Default)]
pub(crate) struct Blocking {
    waiters: KeyIndex,
    /// Keys that have changed while somebody waited for them.
    ready: VecDeque<(usize, Vec<u8>)>,
    deadlines: BTreeSet<(i64, ClientId)>,
    postponed: Vec<ClientId>,
    /// Those that wait for replicas or disks.
    server_waits: BTreeSet<ClientId>,
    count: usize,
    is_serving: bool,
}

impl Blocking {
    #[inline]
    pub(crate) fn has_waiters(&self) -> bool {
        !self.waiters.is_empty()
    }

    #[inline]
    pub(crate) fn has_server_waits(&self) -> bool {
        !self.server_waits.is_empty()
    }

    /// The memory of the index of waiting clients.
    #[inline]
    pub(crate) fn memory_usage(&self) -> usize {
        self.waiters.memory_usage()
    }

    /// Whether blocked commands are running again, inside the command that made their keys ready.
    #[inline]
    pub(crate) fn is_serving(&self) -> bool {
        self.is_serving
    }

    pub(crate) fn server_waits(&self) -> Vec<ClientId> {
        self.server_waits.iter().copied().collect()
    }

    /// The numbers of blocked clients, of those with a timeout, and of keys waited for.
    pub(crate) fn counts(&self) -> (usize, usize, usize) {
        (self.count, self.deadlines.len(), self.waiters.len())
    }

    #[inline]
    pub(crate) fn next_deadline_ms(&self) -> Option<i64> {
        self.deadlines.first().map(|&(deadline_ms, _)| deadline_ms)
    }

    #[inline]
    pub(crate) fn key_changed(&mut self, db: usize, key: &[u8]) {
        let is_repeat = || self.ready.back().is_some_and(|last| last.0 == db && last.1 == key);
        if self.waiters.get(db, key).is_some() && !is_repeat() {
            self.ready.push_back((db, key.to_vec()));
        }
    }

    pub(crate) fn database_changed(&mut self, db: usize) {
        self.ready.extend(self.waiters.keys(db).map(|key| (db, key.to_vec())));
    }
}

impl Blocked {
    /// The keys that it waits for.
    pub(crate) fn keys(&self) -> &[Vec<u8>] {
        if let Reason::Keys(wait) = &self.reason { &wait.keys } else { &[] }
    }

    /// The keys that it waits for, if their deletion ends the wait.
    pub(crate) fn keys_that_must_exist(&self) -> &[Vec<u8>] {
        match &self.reason {
            Reason::Keys(wait) if wait.also_on_deletion => &wait.keys,
            _ => &[],
        }
    }
}

impl Server {
    pub(crate) fn block_on_keys(
        &mut self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
        mut wait: KeyWait,
    ) {
        wait.args.get_or_insert_with(|| OwnedArgs::new(args));
        let timeout_ms = wait.timeout_ms;
        self.block(id, command, Reason::Keys(wait), timeout_ms);
    }

    /// Stops serving a client until [`unblock`](Self::unblock) or the timeout.
    pub(crate) fn block(
        &mut self,
        id: ClientId,
        command: CommandRef,
        reason: Reason,
        timeout_ms: Option<i64>,
    ) {
        match &reason {
            Reason::Keys(wait) => wait
                .keys
                .iter()
                .for_each(|key| self.blocking.waiters.add(self.clients[id].db, key, id)),
            Reason::Postponed => self.blocking.postponed.push(id),
            _ => _ = self.blocking.server_waits.insert(id),
        }
        self.blocking.count += 1;
        let waiting_bytes =
            if let Reason::Keys(wait) = &reason { wait.memory_usage(of_allocation) } else { 0 };
        let bytes = size_of::<Blocked>() + waiting_bytes;
        let blocked = Blocked { reason, command, deadline_ms: None, bytes };
        self.clients[id].blocked = Some(Box::new(blocked));
        // The uptime is rounded down, so one more millisecond keeps a wait from ending early.
        self.set_deadline(
            id,
            timeout_ms.map(|timeout_ms| timeout_ms.saturating_add(self.clock.uptime_ms() + 1)),
        );
    }

    fn set_deadline(&mut self, id: ClientId, deadline_ms: Option<i64>) {
        let Some(blocked) = &mut self.clients[id].blocked else { return };
        if let Some(old) = mem::replace(&mut blocked.deadline_ms, deadline_ms) {
            self.blocking.deadlines.remove(&(old, id));
        }
        self.blocking.deadlines.extend(deadline_ms.map(|deadline_ms| (deadline_ms, id)));
    }

    /// Lets a client go on with its next request, and returns what it waited for. It sends nothing.
    pub(crate) fn unblock(&mut self, id: ClientId) -> Option<Box<Blocked>> {
        let blocked = self.clients[id].blocked.take()?;
        match &blocked.reason {
            Reason::Keys(wait) => wait
                .keys
                .iter()
                .for_each(|key| self.blocking.waiters.remove(self.clients[id].db, key, id)),
            Reason::Postponed => self.blocking.postponed.retain(|&other| other != id),
            _ => _ = self.blocking.server_waits.remove(&id),
        }
        if let Some(deadline_ms) = blocked.deadline_ms {
            self.blocking.deadlines.remove(&(deadline_ms, id));
        }
        self.blocking.count -= 1;
        self.clients[id].last_active_ms = self.clock.uptime_ms();
        self.clients.queue_to_serve(id);
        Some(blocked)
    }

    /// Ends a wait with `error`, or without one, as if its time were up.
    pub(crate) fn end_wait(&mut self, id: ClientId, error: Option<CommandError>) {
        let Some(blocked) = self.unblock(id) else { return };
        self.clients[id].finish_asking();
        self.count_call(id, blocked.command, &[], 0, error.is_some());
        let client = &mut self.clients[id];
        let is_muted = client.has(ClientFlags::MUTED);
        client.flags.remove(ClientFlags::REPLY_SKIP);
        client.tracking.iter_mut().for_each(|options| options.has_exception = false);
        if is_muted {
            return;
        }
        self.with_reply(id, |server, reply| match (error, blocked.reason) {
            (Some(error), _) => server.stats.reply_error(reply, &error),
            (None, Reason::Acknowledgements(wait)) => {
                if let Err(error) = wait.reply(server.replication.machine(), reply) {
                    server.stats.reply_error(reply, &error);
                }
            }
            (None, _) => reply.null_array(),
        });
    }

    pub(crate) fn end_overdue_waits(&mut self) {
        while let Some(&(_, id)) =
            self.blocking.deadlines.first().filter(|first| first.0 <= self.clock.uptime_ms())
        {
            self.end_wait(id, None);
        }
    }

    pub(crate) fn resume_postponed(&mut self) {
        mem::take(&mut self.blocking.postponed).into_iter().for_each(|id| _ = self.unblock(id));
    }

    /// Runs the commands whose keys are ready, longest waiting first. They may make more keys ready.
    #[inline]
    pub(crate) fn serve_ready_keys(&mut self) {
        if self.blocking.ready.is_empty()
            || self.pauses.current().is_some()
            || mem::replace(&mut self.blocking.is_serving, true)
        {
            return;
        }
        while let Some((db, key)) = self.blocking.ready.pop_front() {
            let waiters = self.blocking.waiters.get(db, &key).cloned().unwrap_or_default();
            waiters.into_iter().for_each(|id| self.retry_if_ready(id, db, &key));
        }
        self.blocking.is_serving = false;
    }

    fn retry_if_ready(&mut self, id: ClientId, db: usize, key: &[u8]) {
        let client = &self.clients[id];
        let Some(Blocked { reason: Reason::Keys(wait), .. }) = client.blocked.as_deref() else {
            return;
        };
        // A key that has expired wakes nobody, and is left for whoever uses it next to delete.
        let is_alive = |entry: &&Entry| {
            entry.deadline_ms().is_none_or(|deadline_ms| deadline_ms >= self.clock.unix_ms())
        };
        let kind =
            self.keyspace.find(db, key.into()).filter(is_alive).map(|entry| entry.value().kind());
        if client.has(ClientFlags::CLOSED) || (kind != Some(wait.kind) && !wait.also_on_deletion) {
            return;
        }
        let blocked = self.unblock(id).map(|blocked| *blocked);
        if let Some(Blocked {
            reason: Reason::Keys(KeyWait { args: Some(args), .. }),
            command,
            deadline_ms,
            ..
        }) = blocked
        {
            self.with_reply(id, |server, reply| {
                server.clients[id].flags.insert(ClientFlags::RETRYING);
                server.process(id, Some(command), &args.args(), reply);
                server.clients[id].flags.remove(ClientFlags::RETRYING);
            });
            // If it found nothing and waits again, its time does not start over.
            self.set_deadline(id, deadline_ms);
        }
    }
}
