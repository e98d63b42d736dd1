//! Answering `RESTORE-ASKING` only when our replicas have the key.
//!
//! Redis and Valkey delete a key as soon as its target has answered. A replica that was elected without
//! it would then lose the last copy. So the answer waits for each replica that could be elected, and is
//! an error if one does not confirm the key. The source then keeps it.

use command::{Arg, Outcome};
use db::Event;

use crate::clients::{Arrival, ClientFlags, ClientId, Reason};
use crate::roles::cluster::{CONFIRMATION_TIMEOUT, UNCONFIRMED};
use crate::server::{Call, Server};

/// Runs `restore`, which stores the key `args[1]` and answers `OK`.
#[cold]
pub(crate) fn import_key(
    server: &mut Server,
    call: &mut Call<'_>,
    args: &[Arg<'_>],
    restore: datatypes::Handler,
) -> Outcome {
    let replicas = replicas_to_await(server, call.client, &args[1])?;
    let (mark, started_ns) = (call.reply.mark(), server.clock.uptime_ns());
    restore(&mut server.context(call), args)?;
    if server.cluster.is_some() {
        spare_key(server, &args[1]);
    }
    if replicas > 0 {
        call.reply.truncate(mark);
        // A replica takes about as long for the key as we did.
        let spent_ms = (server.clock.tick() - started_ns) / 1_000_000;
        let timeout_ms = CONFIRMATION_TIMEOUT.as_millis() as i64 + spent_ms as i64;
        let reason = Reason::Arrival(Arrival { key: Some(args[1].to_vec()), replicas });
        server.clients.block(call.client, call.command, reason, Some(timeout_ms), &server.clock);
        server.replication.wish_for_acknowledgements();
    }
    Ok(())
}

/// Fails at once if one of them is not connected or is known to be stuck, since all the clients of the
/// source wait with it.
fn replicas_to_await(server: &Server, id: ClientId, key: &Arg<'_>) -> Outcome<usize> {
    let may_wait = !server.clients[id].has(ClientFlags::REPLAYS | ClientFlags::NEVER_BLOCKS);
    let Some(driver) = server.cluster.as_ref().filter(|_| may_wait) else { return Ok(0) };
    let Some(electable) = driver.machine().replicas_for_import(db::slot_of(key)) else {
        return Ok(0);
    };
    let replication = server.replication.machine();
    // The bus may not have told us yet that a new replica has synced.
    let wanted = electable.max(replication.count_acknowledged(1));
    if replication.count_acknowledged(driver.unconfirmed_offset) < wanted {
        return Err(UNCONFIRMED);
    }
    Ok(wanted)
}

/// The key has come again, so a wait for its earlier copy must not delete it.
fn spare_key(server: &mut Server, key: &[u8]) {
    for id in server.clients.server_waits() {
        if let Some(blocked) = &mut server.clients[id].blocked
            && let Reason::Arrival(arrival) = &mut blocked.reason
        {
            arrival.key.take_if(|awaited| awaited == key);
        }
    }
}

/// Whether that many replicas have the client's last write.
pub(super) fn is_confirmed(server: &Server, id: ClientId, replicas: usize) -> bool {
    server.replication.machine().count_acknowledged(server.clients[id].written_offset) >= replicas
}

/// The wait is over. A key that is not confirmed is deleted, so that a later try finds no copy here.
pub(crate) fn end_arrival(server: &mut Server, id: ClientId, arrival: &Arrival) -> Outcome {
    if is_confirmed(server, id, arrival.replicas) {
        return Ok(());
    }
    if let Some(driver) = &mut server.cluster {
        driver.unconfirmed_offset = server.clients[id].written_offset;
    }
    // During a pause the offset must stand still.
    let may_write = server.pauses.current().is_none() && !server.replication.is_replica();
    if let Some(key) = arrival.key.as_deref().filter(|_| may_write) {
        let db = server.clients[id].db;
        server.begin_unit();
        let first_effect = server.effects.pending.len();
        _ = server.keyspace.select(db).remove(key.into(), Event::DEL);
        server.keyspace.settle();
        let deletion = [Arg::new(b"DEL"), Arg::new(key)];
        server.effects.pending.push(Some(db), datatypes::Targets::all(), &deletion);
        server.announce_changes(None, first_effect);
        server.end_unit(false);
    }
    Err(UNCONFIRMED)
}
