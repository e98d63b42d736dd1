//! Making sure that the keys which `MIGRATE` has sent to another shard would survive its failover.
//!
//! The source deletes them only once each replica of the target that could be elected has them. A Kermes
//! source sees to that with `ROLE` and `WAIT`, so it works with any server as the target. For any other
//! source, `wiring/importing.rs` does so at the target.

use std::io;
use std::time::Duration;

use command::{Arg, CommandError};
use resp::Frame;

use super::Driver;
use crate::network::Target;

/// How long the replicas have to confirm, beyond the time that the target itself took. All our
/// clients wait meanwhile if we are the source.
pub(crate) const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) const UNCONFIRMED: CommandError = CommandError::new(
    "NOREPLICAS The target's replicas have not confirmed the keys, so they stay at the source. Mend \
     each replica, or CLUSTER FORGET one that is gone.",
);

/// A delivery to a shard that has replicas.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Delivery {
    /// How many of its replicas could be promoted, according to the bus. That includes a replica
    /// which is out of reach.
    replicas: usize,
}

impl Driver {
    /// `None` unless the slot of `key` is migrating to a shard with replicas.
    pub(crate) fn delivery_of(&self, key: &Arg) -> Option<Delivery> {
        Some(Delivery { replicas: self.machine.replicas_of_target(db::slot_of(key))? })
    }
}

/// Counts the replicas in a reply to `ROLE` that have acknowledged anything. The others are still
/// loading.
fn count_replicas(role: &Frame) -> usize {
    let listed = role.as_slice().and_then(|parts| parts.get(2)?.as_slice()).unwrap_or_default();
    let offsets = listed.iter().filter_map(|replica| replica.as_slice()?.get(2)?.as_bytes());
    offsets.filter(|&offset| offset != b"0").count()
}

impl Delivery {
    /// Waits until the target's replicas have `keys`. If they do not confirm that, the keys are deleted from the
    /// target, so that a later try finds no copy there. `spent` is how long the target took to
    /// restore them, and `timeout` is that of the connection.
    pub(crate) fn confirm(
        self,
        target: &mut Target,
        keys: &[Arg],
        spent: Duration,
        timeout: Duration,
    ) -> io::Result<bool> {
        let role = target.call(&["ROLE"])?;
        let wanted = self.replicas.max(count_replicas(&role));
        let wait_ms = (CONFIRMATION_TIMEOUT + spent).min(timeout / 2).as_millis().max(1);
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
