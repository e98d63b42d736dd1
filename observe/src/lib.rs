#![doc = include_str!("../README.md")]

mod heavy_hitters;
mod histogram;
mod latency;
mod memory_use;
pub mod metrics;
mod monitor;
mod rates;
mod report;
mod slow_log;
mod stats;

pub use heavy_hitters::HeavyHitters;
pub use histogram::Histogram;
pub use latency::{History, LatencyMonitor, Spike};
pub use memory_use::{DatabaseOverhead, Layer, MemoryUse};
pub use monitor::monitor_line;
pub use rates::Rate;
pub use report::{Report, Term};
pub use slow_log::{SlowCall, SlowLog, SlowLogLimits};
pub use stats::{CommandStats, Pipelines, SlowCalls, Stats, ThreadStats, Turns};
