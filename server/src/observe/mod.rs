//! What an operator can see of the server.

mod histogram;
mod info;
mod latency;
mod memory_use;
mod metrics;
mod monitor;
mod rates;
mod slow_log;
mod stats;

pub(crate) use info::Report;
pub(crate) use latency::LatencyMonitor;
pub(crate) use memory_use::{MemoryMarks, MemoryUse};
pub(crate) use metrics::Metrics;
#[cfg(feature = "fuzzing")]
pub use metrics::http_verdict;
#[cfg(feature = "cli")]
pub(crate) use slow_log::SlowLog;
pub(crate) use stats::Stats;
