//! The server as a process: its start, its place in the system, and its crash.

mod crash;
mod oom_score;
mod program;
mod service;

pub(crate) use crash::enable_crash_reports;
pub(crate) use oom_score::OomScore;
pub use program::{redis_sentinel_main, redis_server_main};
pub(crate) use service::Supervisor;
