//! The one place that reads the time.

use std::time::{SystemTime, UNIX_EPOCH};

use nix::time::ClockId;

/// It is read after every command, and `Instant`'s checked arithmetic costs as much as the reading.
#[inline]
fn monotonic_ns() -> u64 {
    let time = ClockId::CLOCK_MONOTONIC.now().expect("every Unix has a monotonic clock");
    time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64
}

/// The time as of the last `tick`. Reading the system's clock costs about as much as a `GET`, so
/// the end of one command serves as the start of the next.
#[derive(Debug)]
pub(crate) struct Clock {
    start_ns: u64,
    uptime_ns: u64,
    /// Unix time less uptime. It moves when somebody sets the system's clock.
    unix_offset_ns: i64,
}

impl Clock {
    pub(crate) fn new() -> Self {
        let mut clock = Self { start_ns: monotonic_ns(), uptime_ns: 0, unix_offset_ns: 0 };
        clock.synchronise();
        clock
    }

    /// Reads the monotonic clock, and returns the uptime.
    #[inline]
    pub(crate) fn tick(&mut self) -> u64 {
        self.uptime_ns = monotonic_ns() - self.start_ns;
        self.uptime_ns
    }

    /// Reads the wall clock as well.
    pub(crate) fn synchronise(&mut self) {
        let unix = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        self.unix_offset_ns = unix.as_nanos() as i64 - self.tick() as i64;
    }

    /// Monotonic, for durations.
    #[inline]
    pub(crate) fn uptime_ns(&self) -> u64 {
        self.uptime_ns
    }

    /// Monotonic, for timeouts.
    #[inline]
    pub(crate) fn uptime_ms(&self) -> i64 {
        (self.uptime_ns / 1_000_000) as i64
    }

    #[inline]
    pub(crate) fn unix_us(&self) -> i64 {
        (self.unix_offset_ns + self.uptime_ns as i64) / 1000
    }

    /// For the deadlines of keys.
    #[inline]
    pub(crate) fn unix_ms(&self) -> i64 {
        (self.unix_offset_ns + self.uptime_ns as i64) / 1_000_000
    }

    pub(crate) fn unix_seconds(&self) -> i64 {
        self.unix_ms() / 1000
    }
}
