#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod action;
mod admin;
mod admission;
mod challenge;
mod claims;
mod conf;
mod election;
mod failure;
mod gossip;
mod handover;
mod id;
mod leaving;
mod lineage;
mod links;
mod machine;
mod message;
mod migration;
mod moves;
mod node;
mod proof;
mod receiving;
mod report;
mod restart;
mod routing;
mod search;
mod settings;
mod slots;
mod topology;
mod wire;

pub use action::{Action, LogLevel, Refusal};
pub use admin::Reset;
pub use conf::ConfError;
pub use handover::Failover;
pub use id::NodeId;
pub use leaving::Leaving;
pub use links::{Direction, LinkId};
pub use machine::{Cluster, Progress, Time};
pub use moves::{SlotChange, SlotStep};
pub use node::{Address, Node, Transport};
pub use resp;
pub use routing::{Presence, Redirect, Request, Subject};
pub use settings::{Endpoint, Settings};
pub use slots::{SLOTS, SlotSet};
