#![doc = include_str!("../README.md")]

mod clients;
mod clock;
mod cluster_fit;
mod command_logs;
mod commands;
mod cron;
mod dataset;
mod defragmentation;
mod effects;
mod embedding;
mod eviction;
mod explanation;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod for_fuzzing;
mod hot_keys;
mod log;
mod logins;
mod manual;
mod messaging;
mod module_types;
mod nesting;
mod network;
mod pauses;
mod process;
#[cfg(test)]
mod reference;
mod replayed;
mod reports;
mod roles;
mod sandbox;
mod scripts;
mod server;
mod serving;
mod settings;
mod shutdown;
mod source;
mod system;
mod wiring;

pub use embedding::{Builder, EmbeddedServer, Error};
pub use manual::MANUAL;
pub use process::{redis_sentinel_main, redis_server_main};
pub use zmalloc::Allocator;

/// Kermes's own version.
const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The version of Redis that Kermes stands in for, and the default of `redis-version`.
const REDIS_VERSION: &str = "8.8.0";

#[test]
fn the_version_that_clients_are_told_by_default_is_the_one_that_dumps_and_tools_name() {
    assert_eq!(config::Config::default().redis_version, REDIS_VERSION);
}
