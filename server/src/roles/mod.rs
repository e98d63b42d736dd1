//! The thin drivers that give the state machines of other crates their sockets, clocks and files.

pub(crate) mod cluster;
mod links;
pub(crate) mod replication;
pub(crate) mod sentinel;
