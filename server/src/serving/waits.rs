//! Ending the waits of blocked and paused clients.

use command::CommandError;
use db::Expired;
use object::ValueRef;

use super::call::count_call;
use crate::clients::{ClientFlags, ClientId, ReadyKey, Reason};
use crate::server::Server;
use crate::wiring::{delete_unconfirmed_keys, end_arrival};

impl Server {
    /// Ends a wait with `error`, or without one, as if its time were up.
    pub(crate) fn end_wait(&mut self, id: ClientId, error: Option<CommandError>) {
        let Some(mut blocked) = self.clients.unblock(id) else { return };
        if !self.config.cluster_slot_stats_enabled.is_empty()
            && let (Some(cluster), Some(key)) = (&mut self.cluster, blocked.keys().first())
        {
            cluster.count_wait(key, self.clients[id].spent_ns);
        }
        let (error, calls) = match &blocked.reason {
            Reason::Arrival(arrival) => (end_arrival(self, id, arrival).err(), arrival.keys.len()),
            _ => (error, 1),
        };
        (0..calls).for_each(|_| count_call(self, id, blocked.command, &[], 0, error.is_some()));
        let client = &mut self.clients[id];
        client.finish_asking();
        client.finish_caching();
        let is_muted = client.has(ClientFlags::MUTED);
        client.flags.remove(ClientFlags::REPLY_SKIP);
        if is_muted {
            return;
        }
        self.with_reply(id, |server, reply| {
            if let Reason::Arrival(arrival) = &mut blocked.reason {
                for _ in 0..calls {
                    match &error {
                        Some(error) => server.stats.reply_error(reply, error),
                        None => reply.ok(),
                    }
                }
                return reply.append(&mut arrival.last_reply);
            }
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
        // This comes before the writes that the pause has held.
        delete_unconfirmed_keys(self);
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
#[inline(never)]
pub(super) fn serve_ready_keys(server: &mut Server) {
    if !server.clients.has_ready_keys()
        || server.pauses.current().is_some()
        || server.pauses.held_slots().is_some()
        || server.nesting.is_waking()
    {
        return;
    }
    server.nesting.set_waking(true);
    while let Some(ready) = server.clients.next_ready_key() {
        // The first often takes all that there is, and the others then need not even be listed.
        let Some(first) = server.clients.waiters_for(&ready).next() else { continue };
        if !serve_waiter(server, first, &ready) {
            continue;
        }
        let others = server.clients.waiters_for(&ready).filter(|&id| id != first);
        for id in others.collect::<Vec<_>>() {
            if !serve_waiter(server, id, &ready) {
                break;
            }
        }
    }
    server.nesting.set_waking(false);
}

/// Runs a client's command again if the key has something for it. Returns whether the key may have
/// something for the next client.
fn serve_waiter(server: &mut Server, id: ClientId, ready: &ReadyKey) -> bool {
    let (client, value) = (&server.clients[id], value_of(server, ready));
    let is_woken = match client.blocked.as_ref().map(|blocked| &blocked.reason) {
        Some(Reason::Keys(wait)) => !client.has(ClientFlags::CLOSED) && wait.is_woken_by(value),
        _ => false,
    };
    let mut exists = value.is_some();
    if is_woken {
        retry(server, id);
        exists = value_of(server, ready).is_some();
    }
    exists || server.clients.is_deletion_awaited(ready)
}

/// A key that has expired wakes nobody, and is left for whoever uses it next to delete.
fn value_of<'a>(server: &'a Server, ready: &ReadyKey) -> Option<ValueRef<'a>> {
    let entry = server.keyspace.find(ready.db, ready.key.as_slice().into())?;
    let is_alive = entry.deadline_ms().is_none_or(|deadline| deadline >= server.clock.unix_ms());
    is_alive.then(|| entry.value())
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
