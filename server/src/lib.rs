#![doc = include_str!("../README.md")]

mod acl;
mod clients;
mod clock;
mod commands;
mod cron;
mod defragmentation;
mod embedding;
mod eviction;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod for_fuzzing;
mod log;
mod module_types;
mod manual;
mod observe;
mod persistence;
mod process;
mod propagation;
#[cfg(test)]
mod reference;
mod roles;
mod sandbox;
mod scripts;
mod server;
mod serving;
mod settings;
mod shutdown;
mod system;

pub use embedding::{Builder, EmbeddedServer, Error};
pub use manual::MANUAL;
pub use persistence::{check_aof, check_rdb};
pub use process::{redis_sentinel_main, redis_server_main};
pub use zmalloc::Allocator;

/// Kermes's own version.
const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The version that clients are told, since they choose their features by it.
const REDIS_VERSION: &str = "7.2.4";
