//! What a script may do: the checks when it starts, and those on each command that it calls. Each
//! list is in Redis's order, since the first refusal is the one sent.

use command::{Arg, CommandError, CommandRef, Flags, Outcome, err};
use scripting::ScriptFlags;

use crate::clients::{ClientFlags, ClientId};
use crate::scripts::NO_DEBUGGER;
use crate::server::Server;

const STALE_WITHOUT_FLAG: CommandError = CommandError::new(
    "MASTERDOWN Link with MASTER is down, replica-serve-stale-data is set to 'no' and 'allow-stale' \
     flag is not set on the script.",
);
const WRITES_ON_REPLICA: CommandError =
    CommandError::new("READONLY Can not run script with write flag on readonly replica");

/// The terms on which a script was let in, and what it has done since.
pub(super) struct Permit {
    /// It comes from the AOF or the primary, so no limit applies.
    pub(super) is_obeyed: bool,
    is_read_only: bool,
    allows_oom: bool,
    crosses_slots: bool,
    /// In a cluster, the slot of its keys, once one is known.
    slot: Option<u16>,
    /// After its first write a script is refused no other, which would leave it half done.
    pub(super) has_written: bool,
}

/// A script that has `declared` flags is refused whole, before it does anything. Of one that
/// has not, nothing is known until it calls a command.
#[inline]
pub(super) fn admit_script(
    server: &mut Server,
    caller: ClientId,
    command: CommandRef,
    declared: Option<ScriptFlags>,
    first_key: Option<&[u8]>,
) -> Outcome<Permit> {
    if server.scripts.frozen_unix_us().is_some() {
        return Err(err!("A script cannot be run from inside another"));
    }
    if server.clients[caller].has(ClientFlags::EXPECTS_ROLLBACK) {
        return Err(NO_DEBUGGER);
    }
    let flags = declared.unwrap_or_default();
    if flags.contains(ScriptFlags::NO_CLUSTER) && server.cluster.is_some() {
        return Err(err!("Can not run script on cluster, 'no-cluster' flag is set."));
    }
    let is_obeyed = server.clients[caller].has(ClientFlags::REPLAYS);
    if !flags.contains(ScriptFlags::ALLOW_STALE) && !is_obeyed {
        server
            .replication
            .check_not_stale(&server.config)
            .map_err(|error| if declared.is_some() { STALE_WITHOUT_FLAG } else { error })?;
    }
    if declared.is_some() && !flags.contains(ScriptFlags::NO_WRITES) {
        if !is_obeyed {
            server
                .replication
                .check_not_read_only(&server.config)
                .map_err(|_| WRITES_ON_REPLICA)?;
            server.persistence.admit_write().map_err(CommandError::from_display)?;
        }
        if command.has(Flags::READONLY) {
            return Err(err!("Can not execute a script with write flag using *_ro command."));
        }
        if !is_obeyed {
            server.replication.check_enough_replicas(&server.config)?;
        }
    }
    let allows_oom = is_obeyed || flags.intersects(ScriptFlags::ALLOW_OOM | ScriptFlags::NO_WRITES);
    if declared.is_some() && !allows_oom && server.eviction.is_out_of_memory() {
        return Err(CommandError::new(
            "OOM allow-oom flag is not set on the script, can not run it when used memory > 'maxmemory'",
        ));
    }
    let is_read_only = command.has(Flags::READONLY) || flags.contains(ScriptFlags::NO_WRITES);
    let crosses_slots = declared.is_none() || flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS);
    if server.config.cluster_compatibility_sample_ratio > 0 {
        server.cluster_fit.note_script(crosses_slots, flags.contains(ScriptFlags::NO_CLUSTER));
    }
    let slot = first_key.filter(|_| server.cluster.is_some()).map(db::slot_of);
    Ok(Permit { is_obeyed, is_read_only, allows_oom, crosses_slots, slot, has_written: false })
}

#[inline]
pub(super) fn admit_from_script(
    server: &mut Server,
    id: ClientId,
    permit: &mut Permit,
    command: CommandRef,
    args: &[Arg<'_>],
) -> Outcome {
    if !command.accepts_count(args.len()) {
        return Err(err!("Wrong number of args calling Redis command from script"));
    }
    if command.has(Flags::NOSCRIPT) && !server.scripts.allows_any_command {
        return Err(err!("This Redis command is not allowed from script"));
    }
    if !command.has(Flags::STALE) && !permit.is_obeyed {
        server
            .replication
            .check_not_stale(&server.config)
            .map_err(|_| err!("Can not execute the command on a stale replica"))?;
    }
    if !permit.is_obeyed {
        server
            .check_acl(id, command, args)
            .map_err(|denial| err!("ACL failure in script: {}", denial.message()))?;
    }
    if permit.is_read_only && command.has(Flags::WRITE | Flags::MAY_REPLICATE) {
        return Err(err!("Write commands are not allowed from read-only scripts."));
    }
    if command.has(Flags::WRITE) && !permit.has_written && !permit.is_obeyed {
        server.replication.check_not_read_only(&server.config)?;
        server.persistence.admit_write().map_err(CommandError::from_display)?;
        server.replication.check_enough_replicas(&server.config)?;
    }
    let may_grow = permit.allows_oom || permit.has_written || !server.eviction.is_out_of_memory();
    if command.has(Flags::DENYOOM) && !may_grow {
        return Err(CommandError::OUT_OF_MEMORY);
    }
    if !permit.is_obeyed
        && let Some(router) = server.router()
        && let Some(slot) = router.check_in_script(id, command, args)?
        && !permit.crosses_slots
        && *permit.slot.get_or_insert(slot) != slot
    {
        return Err(err!("Script attempted to access keys that do not hash to the same slot"));
    }
    permit.has_written |= command.has(Flags::WRITE);
    Ok(())
}
