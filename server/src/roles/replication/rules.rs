//! What a primary with too few replicas refuses, what a replica refuses, and who expires a
//! replica's keys.

use std::collections::BTreeSet;

use command::{Arg, CommandError, CommandRef, Flags, Outcome};
use config::Config;
use db::Keyspace;
use replication::{Damage, LinkState};

use super::Driver;
use crate::clients::{Client, ClientFlags, NO_REPLICAS};

const READ_ONLY: CommandError =
    CommandError::new("READONLY You can't write against a read only replica.");
const STALE: CommandError = CommandError::new(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);

const INCONSISTENT: CommandError = CommandError::new(
    "MASTERDOWN This replica's data is not its MASTER's, and it is waiting for a full sync.",
);

/// Keys to which a writable replica's own clients gave a deadline. No `DEL` will come for them.
#[derive(Debug, Default)]
pub(super) struct LocalKeys {
    keys: BTreeSet<(usize, Vec<u8>)>,
    /// The key after which the next look goes on.
    cursor: (usize, Vec<u8>),
}

impl LocalKeys {
    pub(super) fn len(&self) -> usize {
        self.keys.len()
    }
}

impl Driver {
    #[inline]
    pub(crate) fn is_replica(&self) -> bool {
        self.machine.upstream().is_some()
    }

    /// On a replica, the error that sends a client to the primary.
    pub(crate) fn redirection(&self) -> Option<CommandError> {
        Some(CommandError::from_text(format!("REDIRECT {}", self.machine.upstream()?.address())))
    }

    /// Whether any of the checks below can fail.
    #[inline]
    pub(crate) fn has_rules(&self, config: &Config) -> bool {
        self.is_replica() || config.min_replicas_to_write > 0
    }

    #[inline]
    pub(crate) fn is_read_only_replica(&self, config: &Config) -> bool {
        self.is_replica() && config.replica_read_only
    }

    #[inline]
    pub(crate) fn check_not_read_only(&self, config: &Config) -> Outcome {
        if self.is_read_only_replica(config) { Err(READ_ONLY) } else { Ok(()) }
    }

    /// `None` unless the `min-replicas` settings ask for the count.
    #[inline]
    pub(super) fn healthy_replicas(&self, config: &Config) -> Option<usize> {
        let lag_max = config.min_replicas_max_lag;
        (config.min_replicas_to_write > 0 && lag_max > 0)
            .then(|| self.machine.count_healthy(lag_max))
    }

    #[inline]
    pub(crate) fn check_enough_replicas(&self, config: &Config) -> Outcome {
        match self.healthy_replicas(config) {
            Some(count) if !self.is_replica() && count < config.min_replicas_to_write => {
                Err(NO_REPLICAS)
            }
            _ => Ok(()),
        }
    }

    /// Fails on a replica that has lost its primary and is not to serve what it has.
    #[inline]
    pub(crate) fn check_not_stale(&self, config: &Config) -> Outcome {
        if self.machine.damage() == Some(Damage::Inconsistent) {
            return Err(INCONSISTENT);
        }
        let is_cut_off =
            || self.machine.upstream().is_some_and(|upstream| upstream.state() != LinkState::Up);
        if !config.replica_serve_stale_data && is_cut_off() { Err(STALE) } else { Ok(()) }
    }

    pub(crate) fn has_local_keys(&self) -> bool {
        !self.local_keys.keys.is_empty()
    }

    /// A primary expires all its keys in the usual way.
    pub(crate) fn forget_local_keys(&mut self) {
        self.local_keys = LocalKeys::default();
    }

    /// A command has changed a replica's data.
    #[inline]
    pub(crate) fn note_write_on_replica(
        &mut self,
        client: &Client,
        keyspace: &Keyspace,
        db: usize,
        command: CommandRef,
        args: &[Arg<'_>],
    ) {
        // A read that only fills a cache, as `PFCOUNT` does, leaves the key to the primary.
        if client.has(ClientFlags::REPLAYS) || !command.has(Flags::WRITE) {
            return;
        }
        for (position, _) in command.key_positions(args) {
            if keyspace
                .find(db, args[position].key())
                .is_some_and(|entry| entry.deadline_ms().is_some())
            {
                self.local_keys.keys.insert((db, args[position].to_vec()));
            }
        }
    }

    /// Looks the key up, so that it expires if it is due. Returns whether there are more in this round.
    pub(crate) fn look_at_next_local_key(&mut self, keyspace: &mut Keyspace) -> bool {
        let local = &mut self.local_keys;
        let Some(next) = local.keys.range(std::mem::take(&mut local.cursor)..).next().cloned()
        else {
            return false;
        };
        let (db, key) = (next.0, next.1.as_slice().into());
        if keyspace.select(db).peek(key).is_none_or(|entry| entry.deadline_ms().is_none()) {
            local.keys.remove(&next);
        }
        keyspace.settle();
        // The least key that is greater.
        local.cursor = (db, [&next.1[..], b"\0"].concat());
        true
    }
}
