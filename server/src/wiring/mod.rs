//! The hand-overs between the server's parts: what one part asks for, another does here.

mod cluster;
mod full_sync;
mod loading;
mod peers;
mod persistence;
mod replication;
mod sentinel;
mod shutdown;

pub(crate) use self::persistence::{PersistenceHost, new_persistence};
