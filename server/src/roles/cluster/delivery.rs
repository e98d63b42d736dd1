//! Making sure that the keys which `MIGRATE` has sent to another shard would survive its failover.
//!
//! The source deletes them only once the target's replicas have them. That takes `ROLE` and `WAIT`, so
//! it works with any server as the target.

use std::io;
use std::time::Duration;

use resp::Frame;

use crate::persistence::Target;
use crate::server::Server;
use command::{Arg, CommandError};

/// How long the replicas have, beyond the time that the target itself took. All our clients wait too.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) const UNCONFIRMED: CommandError = CommandError::new(
    "NOREPLICAS The target's replicas have not confirmed the keys, so they stay here.",
);

/// A delivery to a shard that has replicas.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Delivery {
    /// Those that could be promoted, as the bus tells. One that has lost its link is among them.
    replicas: usize,
}

impl Server {
    /// `None` unless the slot of `key` is migrating to a shard with replicas.
    pub(crate) fn delivery_of(&self, key: &Arg) -> Option<Delivery> {
        let replicas = self.cluster.as_ref()?.machine.replicas_of_target(db::slot_of(key))?;
        Some(Delivery { replicas })
    }
}

/// The replicas in an answer to `ROLE` that have acknowledged anything. The others are still loading.
fn count_replicas(role: &Frame) -> usize {
    let listed = role.as_slice().and_then(|parts| parts.get(2)?.as_slice()).unwrap_or_default();
    let offsets = listed.iter().filter_map(|replica| replica.as_slice()?.get(2)?.as_bytes());
    offsets.filter(|&offset| offset != b"0").count()
}

impl Delivery {
    /// Returns whether the replicas have `keys`, which took the target `spent`. If not, they are taken
    /// back, so that a later try finds no copy there. `timeout` is that of the connection.
    pub(crate) fn confirm(
        self,
        target: &mut Target,
        keys: &[Arg],
        spent: Duration,
        timeout: Duration,
    ) -> io::Result<bool> {
        let wanted = self.replicas.max(count_replicas(&target.call(&["ROLE"])?));
        let wait_ms = (PATIENCE + spent).min(timeout / 2).as_millis().max(1);
        let is_confirmed = wanted == 0
            || match target.call(&["WAIT", &wanted.to_string(), &wait_ms.to_string()])? {
                Frame::Integer(count) => count >= wanted as i64,
                // A user that may restore keys need not be allowed to wait.
                Frame::Error(text) => {
                    text.starts_with(b"NOPERM") || text.starts_with(b"ERR unknown command")
                }
                _ => false,
            };
        if !is_confirmed {
            for key in keys {
                target.call(&["ASKING"])?;
                target.call(&[&b"DEL"[..], key])?;
            }
        }
        Ok(is_confirmed)
    }
}
