//! The clients (book chapter 13): their state and buffers, what they wait for, and what they may hold.
//!
//! [`Clients`] is one part, whose methods are spread over these files. `client.rs` and `registry.rs`
//! come first. `transfers.rs` lends the buffers to the links, `sharing.rs` gives transfers to the
//! I/O threads, and `gate.rs` holds replies back.
//! `blocking.rs`, `acknowledgements.rs` and `transactions.rs` have the clients that wait or watch.
//! `ledger.rs`, `memory.rs`, `pacing.rs` and `upkeep.rs` count and bound their memory.

mod acknowledgements;
mod appetite;
mod blocking;
mod client;
mod describe;
mod gate;
mod ledger;
mod memory;
mod pacing;
mod registry;
mod sharing;
mod transactions;
mod transfers;
mod upkeep;

pub(crate) use acknowledgements::{AckGoal, AckWait, NO_REPLICAS};
pub(crate) use blocking::{Arrival, ReadyKey, Reason};
pub(crate) use client::{Client, ClientClass, ClientFlags, InputSize};
pub(crate) use registry::{Clients, Closure};
pub(crate) use transactions::{QueuedCommand, Transaction, key_state};
pub(crate) use transfers::Transfers;

pub(crate) use crate::source::ClientId;
