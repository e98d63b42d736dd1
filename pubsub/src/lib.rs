#![doc = include_str!("../README.md")]

mod broadcasts;
mod messages;
mod readers;
mod subscriptions;
mod tracking;

pub use broadcasts::{Batch, Broadcasts};
pub use messages::{Confirmation, Message, write_broken_redirect, write_invalidation};
pub use readers::Readers;
/// The protocol crate whose replies the messages are written into.
pub use resp;
pub use subscriptions::{Subscriptions, Topic};
pub use tracking::{TrackingMode, TrackingOptions};
