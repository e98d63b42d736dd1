//! Clients, and the state that they share: who waits, watches or listens to what.

mod blocking;
mod client;
mod describe;
mod key_index;
mod leaving;
mod ledger;
mod memory;
mod pacing;
mod pause;
mod registry;
mod subscriptions;
mod tracking;
mod transactions;
mod upkeep;

pub(crate) use blocking::{Blocked, Blocking, Reason};
pub(crate) use client::{Client, ClientClass, ClientFlags, input_size};
pub(crate) use pacing::Pacing;
pub(crate) use pause::{Pause, PausedFor, Pauses};
pub(crate) use registry::{ClientId, Clients};
pub(crate) use subscriptions::{Subscriptions, Topic};
pub(crate) use tracking::{Tracking, TrackingMode, TrackingOptions};
pub(crate) use transactions::{Transaction, Watches};
pub(crate) use upkeep::Upkeep;
