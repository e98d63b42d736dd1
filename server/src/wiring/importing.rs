//! Answering `RESTORE-ASKING` only when our replicas have the key.
//!
//! A source deletes a key as soon as its target has answered. A replica that was elected without it would
//! then lose the last copy. So the answer waits for each replica that could be elected, and is an error
//! if one does not confirm the key. The source then keeps it, and we delete our copy.

use std::mem;

use command::{Arg, CommandError, CommandRef, Flags, Outcome};
use db::Event;
use resp::Reply;

use crate::clients::{Arrival, ClientFlags, ClientId, Reason};
use crate::roles::cluster::{CONFIRMATION_TIMEOUT, UNCONFIRMED};
use crate::server::{Call, Server};

const REPLACED: CommandError = CommandError::new(
    "UNBLOCKED The target became a replica while it waited for its own, so the key may be on both \
     shards.",
);

/// Runs `restore`, which stores the key `args[1]` and answers `OK`.
#[cold]
pub(crate) fn import_key(
    server: &mut Server,
    call: &mut Call<'_>,
    args: &[Arg<'_>],
    restore: datatypes::Handler,
) -> Outcome {
    let must_wait = must_await_replicas(server, call.client, &args[1])?;
    let (mark, started_ns) = (call.reply.mark(), server.clock.uptime_ns());
    restore(&mut server.context(call), args)?;
    spare_key(server, server.clients[call.client].db, &args[1]);
    if must_wait {
        call.reply.truncate(mark);
        let (keys, spent_ns) = (vec![Some(args[1].to_vec())], server.clock.tick() - started_ns);
        let arrival = Arrival { keys, spent_ns, last_reply: Reply::new() };
        await_replicas(server, call.client, call.command, arrival);
    }
    Ok(())
}

/// Fails at once if one of them is known to be gone or stuck, since all the clients of the source wait
/// with it.
fn must_await_replicas(server: &Server, id: ClientId, key: &Arg<'_>) -> Outcome<bool> {
    let may_wait = !server.clients[id].has(ClientFlags::REPLAYS | ClientFlags::NEVER_BLOCKS);
    let Some(driver) = server.cluster.as_ref().filter(|_| may_wait) else { return Ok(false) };
    if !driver.machine().imports_by_key(db::slot_of(key)) {
        return Ok(false);
    }
    let mut must_wait = false;
    for (node, offset) in driver.electable_replicas(server.replication.machine()) {
        let is_gone = offset == 0 && (node.is_suspected() || node.has_failed());
        if is_gone || offset < driver.unconfirmed_offset {
            return Err(UNCONFIRMED);
        }
        must_wait = true;
    }
    Ok(must_wait)
}

fn await_replicas(server: &mut Server, id: ClientId, command: CommandRef, arrival: Arrival) {
    // A replica takes about as long for the keys as we did.
    let timeout_ms =
        CONFIRMATION_TIMEOUT.as_millis() as i64 + (arrival.spent_ns / 1_000_000) as i64;
    server.clients.block(id, command, Reason::Arrival(arrival), Some(timeout_ms), &server.clock);
    server.replication.wish_for_acknowledgements();
}

/// Whether the client waits for a `RESTORE-ASKING`, and its next command can share that wait.
pub(crate) fn may_join_arrival(server: &Server, id: ClientId, command: CommandRef) -> bool {
    let client = &server.clients[id];
    let reason = client.blocked.as_ref().map(|blocked| &blocked.reason);
    matches!(reason, Some(Reason::Arrival(arrival)) if arrival.last_reply.is_empty())
        && command.has(Flags::ASKING)
        && !client.has(ClientFlags::MUTED | ClientFlags::CLOSED | ClientFlags::CLOSE_AFTER_REPLY)
}

/// Takes a request that [`may_join_arrival`]. Returns false if it must be taken again later.
pub(crate) fn join_arrival(
    server: &mut Server,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
) -> bool {
    let take_wait = |server: &mut Server| server.clients.unblock(id).map(|it| it.reason);
    let Some(Reason::Arrival(mut arrival)) = take_wait(server) else { return false };
    arrival.last_reply.set_protocol(server.clients[id].protocol());
    server.process(id, Some(command), args, &mut arrival.last_reply);
    let has_run = !server.clients[id].is_postponed();
    if let Some(Reason::Arrival(next)) = take_wait(server) {
        arrival.keys.extend(next.keys);
        arrival.spent_ns += next.spent_ns;
    }
    await_replicas(server, id, command, arrival);
    has_run
}

/// The key has come again, so it must not be deleted for the sake of its earlier copy.
fn spare_key(server: &mut Server, db: usize, key: &[u8]) {
    let Some(driver) = &mut server.cluster else { return };
    driver.unconfirmed_keys.retain(|it| (it.0, &it.1[..]) != (db, key));
    for id in server.clients.server_waits() {
        let client = &mut server.clients[id];
        if client.db == db
            && let Some(blocked) = &mut client.blocked
            && let Reason::Arrival(arrival) = &mut blocked.reason
        {
            arrival.keys.iter_mut().for_each(|awaited| _ = awaited.take_if(|it| it == key));
        }
    }
}

fn is_replaced(server: &Server) -> bool {
    server.replication.is_replica()
        || server.cluster.as_ref().is_some_and(|driver| driver.machine().myself().is_replica())
}

/// Whether each replica that could be elected has the client's last write.
pub(super) fn is_confirmed(server: &Server, id: ClientId) -> bool {
    let Some(driver) = server.cluster.as_ref().filter(|_| !is_replaced(server)) else {
        return false;
    };
    let written = server.clients[id].written_offset.max(1);
    driver.electable_replicas(server.replication.machine()).all(|(_, offset)| offset >= written)
}

/// The wait is over. Returns the answer for each of its keys.
pub(crate) fn end_arrival(server: &mut Server, id: ClientId, arrival: &Arrival) -> Outcome {
    if is_confirmed(server, id) {
        if let Some(driver) = &mut server.cluster {
            driver.unconfirmed_offset = 0;
        }
        return Ok(());
    }
    give_up_arrival(server, id, arrival);
    delete_unconfirmed_keys(server);
    Err(if is_replaced(server) { REPLACED } else { UNCONFIRMED })
}

/// The source gets no `OK`, so it keeps these keys. Our copies would refuse a later try, and would be
/// served to a client that has deleted the key there.
pub(crate) fn give_up_arrival(server: &mut Server, id: ClientId, arrival: &Arrival) {
    let (Some(driver), client) = (&mut server.cluster, &server.clients[id]) else { return };
    driver.unconfirmed_offset = client.written_offset;
    let keys = arrival.keys.iter().flatten();
    driver.unconfirmed_keys.extend(keys.map(|key| (client.db, key.clone())));
}

/// Deletes the keys that were given up, unless the data must stand still for a pause or a script.
pub(crate) fn delete_unconfirmed_keys(server: &mut Server) {
    let Some(driver) = server.cluster.as_mut().filter(|it| !it.unconfirmed_keys.is_empty()) else {
        return;
    };
    if server.replication.is_replica() {
        let count = mem::take(&mut driver.unconfirmed_keys).len();
        return server.log.warning(format_args!(
            "{count} imported keys have stayed at their source, and our new primary may have them too."
        ));
    } else if server.pauses.current().is_some() || server.nesting.is_in_inner_turn() {
        return;
    }
    for (db, key) in mem::take(&mut driver.unconfirmed_keys) {
        server.begin_unit();
        let first_effect = server.effects.pending.len();
        _ = server.keyspace.select(db).remove(key[..].into(), Event::DEL);
        server.keyspace.settle();
        let deletion = [Arg::new(b"DEL"), Arg::new(&key)];
        server.effects.pending.push(Some(db), datatypes::Targets::all(), &deletion);
        server.announce_changes(None, first_effect);
        server.end_unit(false);
    }
}
