//! The one place that reads the time.

mod cycles;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::time::ClockId;

use self::cycles::Cycles;

fn monotonic_ns() -> u64 {
    let time = ClockId::CLOCK_MONOTONIC.now().expect("every Unix has a monotonic clock");
    time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64
}

/// The year 2200, which leaves room for any uptime in 63 bits of nanoseconds.
const UNIX_NS_MAX: i64 = 7_258_118_400 * 1_000_000_000;

fn nanoseconds(duration: Duration) -> i64 {
    duration.as_nanos().try_into().unwrap_or(i64::MAX)
}

fn since_epoch_ns(time: SystemTime) -> i64 {
    nanoseconds(time.duration_since(UNIX_EPOCH).unwrap_or_default()).min(UNIX_NS_MAX)
}

/// What a test has done to an embedded server's clock.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Adjustment {
    /// The time of day stands still there.
    held_unix_ns: Option<i64>,
    /// The sum of all advances.
    skipped_ns: i64,
}

impl Adjustment {
    pub(crate) fn set(&mut self, time: SystemTime) {
        self.held_unix_ns = Some(since_epoch_ns(time));
    }

    pub(crate) fn advance(&mut self, duration: Duration) {
        let later = |time_ns: i64| time_ns.saturating_add(nanoseconds(duration)).min(UNIX_NS_MAX);
        *self =
            Self { held_unix_ns: self.held_unix_ns.map(later), skipped_ns: later(self.skipped_ns) };
    }
}

/// The time that one piece of background work may take, so that it holds up no request for long.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Slice {
    end_ns: u64,
}

impl Slice {
    const NANOSECONDS: u64 = 500_000;

    pub(crate) fn begin(clock: &mut Clock) -> Self {
        Self { end_ns: clock.tick() + Self::NANOSECONDS }
    }

    pub(crate) fn is_over(self, clock: &mut Clock) -> bool {
        clock.tick() >= self.end_ns
    }
}

/// The time as of the last `tick`. The end of one command serves as the start of the next.
#[doc(alias("updateCachedTime", "unixtime", "mstime"))]
#[derive(Debug)]
pub(crate) struct Clock {
    start_ns: u64,
    uptime_ns: u64,
    cycles: Cycles,
    /// Unix time less uptime. It moves when somebody sets the system's clock.
    unix_offset_ns: i64,
    /// All ones, or 0 while the time of day is held, so that reading it takes no branch.
    running_mask: u64,
    /// The advances since this server started, which timeouts see and durations do not.
    skipped_ns: u64,
    adjustment: Adjustment,
}

impl Clock {
    pub(crate) fn new() -> Self {
        let mut clock = Self {
            start_ns: monotonic_ns(),
            uptime_ns: 0,
            cycles: Cycles::default(),
            unix_offset_ns: 0,
            running_mask: u64::MAX,
            skipped_ns: 0,
            adjustment: Adjustment::default(),
        };
        clock.synchronise();
        clock
    }

    /// Takes over the time of day from the server that ran before this one.
    pub(crate) fn start_from(&mut self, adjustment: Adjustment) {
        self.adjustment = adjustment;
        self.running_mask = if adjustment.held_unix_ns.is_some() { 0 } else { u64::MAX };
        self.synchronise();
    }

    pub(crate) fn adjust(&mut self, adjustment: Adjustment) {
        self.skipped_ns += (adjustment.skipped_ns - self.adjustment.skipped_ns) as u64;
        self.start_from(adjustment);
    }

    /// Brings the uptime up to date, and returns it. It never goes back.
    #[inline]
    pub(crate) fn tick(&mut self) -> u64 {
        let now_ns = self.cycles.estimate_ns(cycles::count()).unwrap_or_else(|| self.read());
        self.uptime_ns = self.uptime_ns.max(now_ns);
        self.uptime_ns
    }

    /// The uptime by the system's clock.
    #[inline(never)]
    fn read(&mut self) -> u64 {
        let now_ns = monotonic_ns() - self.start_ns;
        self.cycles.note(cycles::count(), now_ns);
        now_ns
    }

    /// Repeats `step` while it has more to do and a [`Slice`] lasts. Returns whether it has more.
    pub(crate) fn for_a_slice(&mut self, step: impl FnMut() -> bool) -> bool {
        self.for_nanoseconds(Slice::NANOSECONDS, step)
    }

    /// The same for a slice of another length. It takes at least one step.
    pub(crate) fn for_nanoseconds(&mut self, length: u64, mut step: impl FnMut() -> bool) -> bool {
        let slice = Slice { end_ns: self.tick() + length };
        while step() {
            if slice.is_over(self) {
                return true;
            }
        }
        false
    }

    /// Reads the wall clock as well.
    pub(crate) fn synchronise(&mut self) {
        let Adjustment { held_unix_ns, skipped_ns } = self.adjustment;
        let unix_ns = since_epoch_ns(SystemTime::now()).saturating_add(skipped_ns).min(UNIX_NS_MAX);
        self.uptime_ns = self.read().max(self.uptime_ns);
        self.unix_offset_ns = held_unix_ns.unwrap_or(unix_ns - self.uptime_ns as i64);
    }

    /// Monotonic, for durations.
    #[inline]
    pub(crate) fn uptime_ns(&self) -> u64 {
        self.uptime_ns
    }

    /// Monotonic, for timeouts.
    #[inline]
    pub(crate) fn uptime_ms(&self) -> i64 {
        ((self.uptime_ns + self.skipped_ns) / 1_000_000) as i64
    }

    #[inline]
    fn unix_ns(&self) -> i64 {
        self.unix_offset_ns + (self.uptime_ns & self.running_mask) as i64
    }

    #[inline]
    pub(crate) fn unix_us(&self) -> i64 {
        self.unix_ns() / 1000
    }

    /// For the deadlines of keys.
    #[inline]
    pub(crate) fn unix_ms(&self) -> i64 {
        self.unix_ns() / 1_000_000
    }

    pub(crate) fn unix_seconds(&self) -> i64 {
        self.unix_ms() / 1000
    }
}
