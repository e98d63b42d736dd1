//! The checks before a command runs, in Redis's order, since the first refusal is the one sent. They
//! follow the flags of a command's row, never its name.

use command::{Arg, CommandError, CommandRef, Flags, Outcome, err, flags};
use config::Config;

use crate::clients::{Client, ClientFlags, ClientId};
use crate::pauses::Pause;
use crate::server::Server;

const NO_AUTH: CommandError = CommandError::new("NOAUTH Authentication required.");

/// The flags by which a request is judged. `EXEC` is judged as all that it will run.
#[derive(Clone, Copy)]
pub(super) struct Demands {
    pub(super) any_has: Flags,
    any_lacks: Flags,
}

impl Demands {
    /// `flags` are the command's, or those that its script declares.
    #[inline]
    pub(super) fn of(flags: Flags, client: &Client) -> Self {
        let mut demands = Self { any_has: flags, any_lacks: !flags };
        if let Some(queued) = &client.transaction
            && flags.contains(Flags::RUNS_QUEUED)
        {
            demands.any_has |= queued.any_has();
            demands.any_lacks |= queued.any_lacks();
        }
        demands
    }
}

/// Whether no check can refuse or postpone this request, as is so for nearly all. That is quicker to
/// see than to take the checks in their order. A debug build takes them too, and panics if one fails.
#[inline(always)]
pub(super) fn is_beyond_doubt(
    server: &Server,
    id: ClientId,
    command: CommandRef,
    count: usize,
) -> bool {
    const CHECKED_COMMANDS: Flags =
        flags!(NEEDS_DEBUG_ENABLED | NEEDS_MODULE_ENABLED | NO_MULTI | RUNS_QUEUED | ONLY_SENTINEL);
    const CHECKED_CLIENTS: ClientFlags = ClientFlags::FOLLOWS_REDIRECTS
        .union(ClientFlags::SUBSCRIBED)
        .union(ClientFlags::REPLICA)
        .union(ClientFlags::MONITOR)
        .union(ClientFlags::SCRIPT);
    let (client, Server { config, persistence, replication, .. }) = (&server.clients[id], server);
    command.accepts_count(count)
        && !command.has(CHECKED_COMMANDS)
        && !command.may_name_hosts()
        && client.flags & (CHECKED_CLIENTS | ClientFlags::AUTHENTICATED)
            == ClientFlags::AUTHENTICATED
        && client.user.as_ref().is_none_or(|user| user.is_unrestricted())
        && server.cluster.is_none()
        && server.pauses.current().is_none()
        && server.scripts.busy().is_none()
        && !server.eviction.is_out_of_memory()
        && !(persistence.refuses_writes()
            || persistence.is_loading()
            || persistence.is_loading_aside())
        && !replication.has_rules(config)
}

/// Refuses a request that may not run or be queued now.
pub(super) fn admit(
    server: &mut Server,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
) -> Outcome {
    let client = &server.clients[id];
    if !command.accepts_count(args.len()) {
        return Err(CommandError::wrong_arity(command.name));
    }
    if command.has(Flags::NEEDS_DEBUG_ENABLED | Flags::NEEDS_MODULE_ENABLED) {
        check_protected(&server.config, client, command)?;
    }
    if server.acl.must_authenticate(client.flags) && !command.has(Flags::NO_AUTH) {
        return Err(NO_AUTH);
    }
    if client.transaction.is_some() && command.has(Flags::NO_MULTI) {
        return Err(err!("Command not allowed inside a transaction"));
    }
    let demands = Demands::of(server.scripts.flags_of(command, args), client);
    if let Err(denial) = server.check_acl(id, command, args) {
        return Err(CommandError::from_text(format!("NOPERM {}", denial.message())));
    }
    if let Some(router) = server.router() {
        router.check(id, command, demands.any_has, args)?;
    } else if server.clients[id].has(ClientFlags::FOLLOWS_REDIRECTS) {
        check_is_for_us(server, &server.clients[id], demands)?;
    }
    check_state(server, &server.clients[id], command, demands)
}

/// The checks that depend on the state of the server, and not on the request's arguments.
#[inline]
fn check_state(server: &Server, client: &Client, command: CommandRef, demands: Demands) -> Outcome {
    let Server { config, persistence, replication, .. } = server;
    let (is_replay, writes) =
        (client.has(ClientFlags::REPLAYS), demands.any_has.contains(Flags::WRITE));
    if server.eviction.is_out_of_memory() && !is_replay && needs_memory(client, command, demands) {
        return Err(CommandError::OUT_OF_MEMORY);
    }
    if persistence.refuses_writes() && !is_replay && (writes || command.has(Flags::PROBES_HEALTH)) {
        persistence.admit_write().map_err(CommandError::from_display)?;
    }
    let has_role_rules = replication.has_rules(config) && !is_replay;
    if has_role_rules && writes {
        replication.check_enough_replicas(config)?;
        replication.check_not_read_only(config)?;
    }
    if client.has(ClientFlags::SUBSCRIBED) {
        check_subscriber(client, command)?;
    }
    if has_role_rules && demands.any_lacks.contains(Flags::STALE) {
        replication.check_not_stale(config)?;
    }
    if demands.any_has.contains(Flags::NO_ASYNC_LOADING) && persistence.is_loading_aside() {
        return Err(CommandError::LOADING);
    }
    if server.persistence.is_loading() && demands.any_lacks.contains(Flags::LOADING) {
        return Err(CommandError::LOADING);
    }
    if let Some(busy) = server.scripts.busy()
        && !command.has(Flags::ALLOW_BUSY)
    {
        return Err(busy.error());
    }
    if client.has(ClientFlags::REPLICA | ClientFlags::MONITOR)
        && demands.any_has.intersects(Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE)
    {
        return Err(err!("Replica can't interact with the keyspace"));
    }
    Ok(())
}

/// Whether a pause makes the request wait. Replicas go on, so that they can catch up.
#[inline]
pub(super) fn is_paused(
    server: &Server,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
) -> bool {
    let Some(pause) = server.pauses.current() else { return false };
    let client = &server.clients[id];
    let flags = Demands::of(server.scripts.flags_of(command, args), client).any_has;
    let writes = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
    let is_held = match pause {
        Pause::Changes => writes && !command.has(Flags::PUBSUB),
        Pause::Writes => writes,
        Pause::All => true,
    };
    let is_held_read = flags.contains(Flags::READONLY) && server.replication.holds_reads();
    !client.has(ClientFlags::REPLICA) && (is_held || is_held_read)
}

/// A replica sends a client that follows redirections to the primary, unless it has asked to read here.
#[cold]
fn check_is_for_us(server: &Server, client: &Client, demands: Demands) -> Outcome {
    let reads = demands.any_has.contains(Flags::READONLY);
    let needs_primary = demands.any_has.contains(Flags::WRITE)
        || (reads && !client.has(ClientFlags::READS_REPLICAS));
    match server.replication.redirection() {
        Some(redirection) if needs_primary && server.cluster.is_none() => Err(redirection),
        _ => Ok(()),
    }
}

/// Queueing takes memory too.
fn needs_memory(client: &Client, command: CommandRef, demands: Demands) -> bool {
    let is_queued = client.transaction.is_some() && !command.has(Flags::ENDS_TRANSACTION);
    is_queued || demands.any_has.contains(Flags::DENYOOM)
}

/// In RESP2 a message looks like a reply, so a subscriber may send little.
fn check_subscriber(client: &Client, command: CommandRef) -> Outcome {
    let is_allowed = command.has(Flags::CHANGES_SUBSCRIPTIONS | Flags::ALLOW_SUBSCRIBED);
    if is_allowed || client.protocol() == resp::Protocol::Resp3 {
        return Ok(());
    }
    Err(err!(
        "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
        command.name
    ))
}

fn check_protected(config: &Config, client: &Client, command: CommandRef) -> Outcome {
    let (name, allowed) = match command.has(Flags::NEEDS_DEBUG_ENABLED) {
        true => ("debug", config.enable_debug_command),
        false => ("module", config.enable_module_command),
    };
    if allowed.admits(client.is_local()) {
        return Ok(());
    }
    Err(err!(
        "{} command not allowed. If the enable-{name}-command option is set to \"local\", you can run it \
             from a local connection, otherwise you need to set this option in the configuration file, and then \
             restart the server.",
        name.to_uppercase()
    ))
}
