#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod error;
mod event;
mod follower;
mod handshake;
mod link;
mod options;
mod snapshot;
mod stream;

pub use error::Error;
pub use event::{Command, Event};
pub use follower::Follower;
pub use options::Options;
/// The reader of snapshots, whose keys a follower yields.
pub use rdb;
pub use replication::{InvalidPosition, Position, ReplicationId};
