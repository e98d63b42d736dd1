//! The thin drivers that give the state machines of other crates their sockets, clocks and files.

pub(crate) mod replication;
