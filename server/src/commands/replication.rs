//! Commands that choose a role, ask for the data, and wait for replicas.

use replication::{Address, Failover, PeerId, Replica, Replication, Response};

use super::prelude::*;
use crate::clients::ClientFlags;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("replicaof", 3, replicaof)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | NOSCRIPT | STALE))
        .docs("5.0.0", "<host port:int|NO ONE>",
              "Makes this server a replica of another, or with NO ONE, a primary."),
    Row::new("slaveof", 3, replicaof)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | NOSCRIPT | STALE))
        .docs("1.0.0", "<host port:int|NO ONE>", "The older name of REPLICAOF."),
    Row::new("role", 1, role)
        .flags(flags!(NOSCRIPT | LOADING | STALE | FAST | SENTINEL))
        .acl(categories!(ADMIN | DANGEROUS))
        .docs("2.8.12", "",
              "Tells whether this is a primary or a replica, and who the others are."),
    Row::new("failover", -1, failover)
        .flags(flags!(ADMIN | NOSCRIPT | STALE))
        .docs("6.2.0", "[TO host port:int [FORCE]] [ABORT] [TIMEOUT milliseconds:int]",
              "Changes places with a replica, losing no write."),
    Row::new("replconf", -1, replconf)
        .flags(flags!(ADMIN | NOSCRIPT | LOADING | STALE | ALLOW_BUSY))
        .docs("3.0.0", "", "Carries a replica's options and acknowledgements."),
    Row::new("psync", -3, psync)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | NO_MULTI | NOSCRIPT))
        .docs("2.8.0", "replicationid offset:int",
              "Asks for the stream from an offset on, or else for all the data."),
    Row::new("sync", 1, psync)
        .flags(flags!(NO_ASYNC_LOADING | ADMIN | NO_MULTI | NOSCRIPT))
        .docs("1.0.0", "", "Asks for all the data, and then the stream."),
];

#[rustfmt::skip]
pub(super) const WAITS: &[Row] = &[
    Row::new("wait", 3, wait)
        .flags(flags!(BLOCKING)).acl(categories!(CONNECTION))
        .tips("request_policy:all_shards response_policy:agg_min")
        .docs("3.0.0", "numreplicas:int timeout:int",
              "Waits until replicas have this connection's writes."),
    Row::new("waitaof", 4, waitaof)
        .flags(flags!(BLOCKING)).acl(categories!(CONNECTION))
        .tips("request_policy:all_shards response_policy:agg_min")
        .docs("7.2.0", "numlocal:int numreplicas:int timeout:int",
              "Waits until this connection's writes are on disks."),
];

fn replicaof(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if server.config.cluster_enabled {
        return Err(err!("REPLICAOF not allowed in cluster mode."));
    } else if server.replication.machine().failover_state().is_some() {
        return Err(err!("REPLICAOF not allowed while failing over."));
    }
    let client = server.clients.describe_for(&server.log, call.client, &server.clock);
    let is_sentinel = server.clients[call.client].name.starts_with("sentinel-");
    if args[1].is("no") && args[2].is("one") {
        // A sentinel may have chosen this replica by a report from before the damage.
        if server.replication.machine().damage().is_some() && is_sentinel {
            return Err(err!(
                "This replica lacks writes of its master, so only an operator can promote it."
            ));
        }
        if server.replication.is_replica() {
            server.become_primary();
            server.log.notice(format_args!("MASTER MODE enabled (user request from '{client}')"));
        } else if !is_sentinel {
            server.with_replication(Replication::settle);
        }
        call.reply.ok();
        return Ok(());
    } else if server.clients[call.client].has(ClientFlags::REPLICA) {
        return Err(err!("Command is not valid when client is a replica."));
    }
    let port = args[2].to_integer().and_then(|port| port.try_into().ok());
    let port = port.ok_or_else(|| err!("Invalid master port"))?;
    if server
        .replication
        .primary()
        .is_some_and(|primary| args[1].is(&primary.host) && primary.port == port)
    {
        if !is_sentinel {
            server.with_replicator(|it| it.release_held_replica());
        }
        call.reply.simple("OK Already connected to specified master");
        return Ok(());
    }
    match is_sentinel {
        true => server.follow_successor(&args[1].to_string(), port),
        false => server.follow_primary(&args[1].to_string(), port),
    }
    server.log.notice(format_args!(
        "REPLICAOF {}:{port} enabled (user request from '{client}')",
        args[1]
    ));
    call.reply.ok();
    Ok(())
}

fn role(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if server.config.origin.sentinel_mode {
        return super::sentinel::role(server, call, args);
    }
    server.replication.describe_role(call.reply);
    Ok(())
}

fn failover(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if server.config.cluster_enabled {
        return Err(err!(
            "FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead."
        ));
    }
    match &args[1..] {
        [word] if word.is("abort") => server
            .with_replication(Replication::abort_failover)
            .map_err(CommandError::from_display)?,
        words => {
            let options = failover_options(words)?;
            server
                .with_replication(|machine| machine.start_failover(options))
                .map_err(CommandError::from_display)?;
        }
    }
    call.reply.ok();
    Ok(())
}

fn failover_options(mut words: &[Arg]) -> Outcome<Failover> {
    let mut options = Failover::default();
    loop {
        words = match words {
            [] => return Ok(options),
            [word, time, rest @ ..] if word.is("timeout") && options.timeout_ms.is_none() => {
                let timeout_ms =
                    u64::try_from(time.integer()?).ok().filter(|&timeout_ms| timeout_ms > 0);
                options.timeout_ms = Some(
                    timeout_ms.ok_or_else(|| err!("FAILOVER timeout must be greater than 0"))?,
                );
                rest
            }
            [word, host, port, rest @ ..] if word.is("to") && options.target.is_none() => {
                let port = port.integer()?.try_into();
                let port =
                    port.map_err(|_| err!("FAILOVER target HOST and PORT is not a replica."))?;
                options.target = Some(Address { host: host.to_string(), port });
                rest
            }
            [word, rest @ ..] if word.is("force") && !options.is_forced => {
                options.is_forced = true;
                rest
            }
            _ => return Err(CommandError::SYNTAX),
        };
    }
}

fn replconf(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let peer = PeerId(call.client.0);
    if server.clients[call.client].has(ClientFlags::PRIMARY) {
        super::cluster::follow_getack(server, args);
    }
    if server
        .with_replication(|machine| machine.replconf(peer, &args[1..]))
        .map_err(CommandError::from_display)?
        == Response::Ok
    {
        call.reply.ok();
    }
    Ok(())
}

fn psync(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let client = &server.clients[call.client];
    // Messages for a subscriber or a monitor would land in the middle of the stream.
    let is_plain =
        !client.has(ClientFlags::PRIMARY | ClientFlags::MONITOR | ClientFlags::SUBSCRIBED);
    let Some(connection) = client.connection.as_ref().filter(|_| is_plain) else {
        return Err(err!("SYNC and PSYNC are invalid with pending output"));
    };
    let host = connection
        .peer
        .socket()
        .map_or_else(|| "127.0.0.1".into(), |peer| peer.ip().to_canonical().to_string());
    server.check_may_serve_sync(PeerId(call.client.0))?;
    server
        .with_replication(|machine| machine.psync(PeerId(call.client.0), &host, &args[1..]))
        .map_err(CommandError::from_display)?;
    // A replica that needs a snapshot is told when that begins.
    if server.replication.machine().replicas().last().is_some_and(Replica::takes_stream) {
        server.share_open_slots();
    }
    let client = &mut server.clients[call.client];
    client.flags.insert(ClientFlags::REPLICA);
    if server.config.repl_disable_tcp_nodelay {
        server.links.allow_delay(call.client);
    }
    Ok(())
}

fn wait(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    if server.replication.is_replica() {
        return Err(err!(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica \
             is configured to be writable (which is not the default) writes to replicas are just local and \
             are not propagated."
        ));
    }
    let (replicas, timeout_ms) =
        (args[1].integer()?, args[2].timeout_in_milliseconds(server.clock.unix_ms())?);
    server.replicator().wait_for_acknowledgements(call, None, replicas, timeout_ms)
}

fn waitaof(server: &mut Server, call: &mut Call, args: &[Arg]) -> Outcome {
    let (local, replicas) = (args[1].integer_in(0..=1)? == 1, args[2].count()? as i64);
    let timeout_ms = args[3].timeout_in_milliseconds(server.clock.unix_ms())?;
    if server.replication.is_replica() {
        return Err(err!(
            "WAITAOF cannot be used with replica instances. Please also note that writes to replicas are \
             just local and are not propagated."
        ));
    }
    server.replicator().wait_for_acknowledgements(call, Some(local), replicas, timeout_ms)
}
