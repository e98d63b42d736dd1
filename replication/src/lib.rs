#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod action;
mod backlog;
mod damage;
mod failover;
mod following;
mod framing;
mod handshake;
mod history;
mod holding;
mod machine;
mod replica;
mod report;
mod resync;
mod settings;
mod spilling;
mod standing;
mod streaming;

pub use action::{Action, LogLevel, Refusal};
pub use backlog::Backlog;
pub use damage::Damage;
pub use failover::{Failover, FailoverState};
pub use following::{LinkState, Upstream};
pub use framing::{Framing, Unframed};
pub use history::{InvalidPosition, Position, ReplicationId};
pub use machine::{Counters, Replication};
pub use replica::{PeerId, Replica, ReplicaState, Response};
/// The protocol that the stream is in.
pub use resp;
pub use resync::{Filter, SnapshotPlan};
pub use settings::{Address, Settings};
pub use standing::{Restored, Standing};

/// A decimal number in a command or a reply.
fn number<T: std::str::FromStr>(digits: &[u8]) -> Option<T> {
    std::str::from_utf8(digits).ok()?.parse().ok()
}

fn request(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    resp::encode_request(&mut bytes, args);
    bytes
}
