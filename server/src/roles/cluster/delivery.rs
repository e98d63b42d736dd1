//! Making sure that the keys which `MIGRATE` has sent to another shard would survive its failover.
//!
//! The source deletes them only once each replica of the target that could be elected has them. A Kermes
//! target sees to that for any source, in `wiring/importing.rs`. For any other target a Kermes source does
//! what it can with `ROLE` and `WAIT`, which counts replicas and cannot tell them apart.

use std::io;
use std::time::Duration;

use cluster::Node;
use command::{Arg, CommandError, Outcome};
use replication::{Replica, Replication};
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

/// A delivery to a primary that has replicas, and does not wait for them itself.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Delivery {
    /// How many of its replicas could be promoted, according to the bus. That includes a replica
    /// which is out of reach.
    replicas: usize,
}

impl Driver {
    /// `None` unless the slot of `key` is migrating to such a primary.
    pub(crate) fn delivery_of(&self, key: &Arg) -> Option<Delivery> {
        Some(Delivery { replicas: self.machine.replicas_of_target(db::slot_of(key))? })
    }

    /// The nodes that could be elected in our place, each with the offset that it has acknowledged.
    pub(crate) fn electable_replicas<'a>(
        &'a self,
        replication: &'a Replication,
    ) -> impl Iterator<Item = (&'a Node, u64)> {
        self.machine.electable_replicas(|node| {
            let links = replication.copies().filter(|link| is_surely_from(link, node));
            links.map(Replica::acknowledged_offset).max()
        })
    }
}

/// A Redis replica does not say which node it is. Its port alone would not do, since the replicas on
/// other hosts mostly have the same.
fn is_surely_from(link: &Replica, node: &Node) -> bool {
    let (announced, known) = (link.address(), node.address());
    match link.node_id() {
        Some(id) => id == node.id().as_ref(),
        None => {
            announced.port != 0
                && [known.port, known.tls_port].contains(&announced.port)
                && announced.host == known.ip
        }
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
    ) -> io::Result<Outcome> {
        let role = target.call(&["ROLE"])?;
        let wanted = self.replicas.max(count_replicas(&role));
        let wait_ms = (CONFIRMATION_TIMEOUT + spent).min(timeout / 2).as_millis().max(1);
        if wanted == 0 {
            return Ok(Ok(()));
        }
        let mut error = match target.call(&["WAIT", &wanted.to_string(), &wait_ms.to_string()])? {
            Frame::Integer(count) if count >= wanted as i64 => return Ok(Ok(())),
            Frame::Error(text) => [
                b"NOREPLICAS The keys stay at the source, since the target refused WAIT: ",
                &text[..],
            ]
            .concat(),
            _ => UNCONFIRMED.text().to_vec(),
        };
        error.extend(take_back(target, keys)?.into_iter().flat_map(String::into_bytes));
        Ok(Err(CommandError::from_text(error)))
    }
}

/// Deletes `keys` from the target. Returns a sentence that names those which it has kept, if any.
fn take_back(target: &mut Target, keys: &[Arg]) -> io::Result<Option<String>> {
    let (mut refusal, mut kept) = (None, String::new());
    for key in keys {
        target.call(&["ASKING"])?;
        if let Frame::Error(text) = target.call(&[&b"DEL"[..], key])? {
            refusal.get_or_insert_with(|| String::from_utf8_lossy(&text).into_owned());
            kept += &format!(" \"{}\"", key.bytes.escape_ascii());
        }
    }
    Ok(refusal
        .map(|it| format!(" The target refused DEL ({it}), so these are on both nodes:{kept}")))
}
