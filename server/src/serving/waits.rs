//! Ending the waits of blocked and paused clients.

use command::CommandError;
use db::{Entry, Expired};

use super::call::count_call;
use crate::clients::{ClientFlags, ClientId, Reason};
use crate::server::Server;

impl Server {
    /// Ends a wait with `error`, or without one, as if its time were up.
    pub(crate) fn end_wait(&mut self, id: ClientId, error: Option<CommandError>) {
        let Some(blocked) = self.clients.unblock(id) else { return };
        if !self.config.cluster_slot_stats_enabled.is_empty()
            && let (Some(cluster), Some(key)) = (&mut self.cluster, blocked.keys().first())
        {
            cluster.count_wait(key, self.clients[id].spent_ns);
        }
        count_call(self, id, blocked.command, &[], 0, error.is_some());
        let client = &mut self.clients[id];
        client.finish_asking();
        client.finish_caching();
        let is_muted = client.has(ClientFlags::MUTED);
        client.flags.remove(ClientFlags::REPLY_SKIP);
        if is_muted {
            return;
        }
        self.with_reply(id, |server, reply| {
            let outcome = match (error, blocked.reason) {
                (Some(error), _) => Err(error),
                (None, Reason::Acknowledgements(wait)) => {
                    wait.reply(server.replication.machine(), reply)
                }
                (None, Reason::Freeing(_)) => {
                    reply.ok();
                    Ok(())
                }
                (None, _) => {
                    reply.null_array();
                    Ok(())
                }
            };
            if let Err(error) = outcome {
                server.stats.reply_error(reply, error);
            }
        });
    }

    /// To be called after the pauses or the role have changed. Only a primary that is neither paused
    /// nor importing deletes the keys that have expired.
    pub(crate) fn apply_pauses(&mut self) {
        if self.pauses.take_relaxation() {
            self.clients.resume_postponed();
        }
        let hides = self.pauses.current().is_some()
            || self.config.import_mode
            || self.replication.is_replica();
        self.keyspace.set_expired(match hides {
            _ if self.cron.keeps_expired_keys => Expired::Keep,
            true => Expired::Hide,
            false => Expired::Delete,
        });
    }
}

/// Ends the waits and the pauses whose time is up.
#[inline]
pub(super) fn end_overdue(server: &mut Server) {
    while let Some((deadline_ms, id)) = server.clients.next_timeout()
        && deadline_ms <= server.clock.uptime_ms()
    {
        match server.clients[id].blocked.as_ref().map(|blocked| &blocked.reason) {
            // The helper thread cannot wake the loop, so it is asked each millisecond.
            Some(&Reason::Freeing(count)) if !server.keyspace.disposal().has_freed(count) => {
                server.clients.set_deadline(id, Some(server.clock.uptime_ms() + 1));
            }
            _ => server.end_wait(id, None),
        }
    }
    server.clients.ring_alarms(server.clock.uptime_ms());
    if server.pauses.end_overdue(&server.clock) {
        server.apply_pauses();
    }
}

/// Runs the commands whose keys are ready, longest waiting first. They may make more keys ready.
#[doc(alias("handleClientsBlockedOnLists", "handleClientsBlockedOnKeys"))]
#[inline]
pub(super) fn serve_ready_keys(server: &mut Server) {
    if !server.clients.has_ready_keys()
        || server.pauses.current().is_some()
        || server.pauses.held_slots().is_some()
        || server.nesting.is_waking()
    {
        return;
    }
    server.nesting.set_waking(true);
    while let Some((ready, waiters)) = server.clients.next_ready_key() {
        for id in waiters {
            if is_ready_for(server, id, ready.db, &ready.key) {
                retry(server, id);
            }
        }
    }
    server.nesting.set_waking(false);
}

fn is_ready_for(server: &Server, id: ClientId, db: usize, key: &[u8]) -> bool {
    let client = &server.clients[id];
    let Some(Reason::Keys(wait)) = client.blocked.as_ref().map(|blocked| &blocked.reason) else {
        return false;
    };
    // A key that has expired wakes nobody, and is left for whoever uses it next to delete.
    let is_alive = |entry: &&Entry| {
        entry.deadline_ms().is_none_or(|deadline_ms| deadline_ms >= server.clock.unix_ms())
    };
    let kind =
        server.keyspace.find(db, key.into()).filter(is_alive).map(|entry| entry.value().kind());
    !client.has(ClientFlags::CLOSED) && (kind == Some(wait.kind) || wait.also_on_deletion)
}

fn retry(server: &mut Server, id: ClientId) {
    let Some(blocked) = server.clients.unblock(id) else { return };
    let Reason::Keys(wait) = &blocked.reason else { return };
    let Some(args) = &wait.args else { return };
    server.with_reply(id, |server, reply| {
        server.clients[id].flags.insert(ClientFlags::RETRYING);
        server.process(id, Some(blocked.command), &args.args(), reply);
        server.clients[id].flags.remove(ClientFlags::RETRYING);
    });
    // If it found nothing and waits again, its time does not start over.
    server.clients.set_deadline(id, blocked.deadline_ms);
}
