//! Telling the time from the processor's count of cycles, between two readings of the system's clock.
//!
//! Every command is timed, and the count costs a third of what the clock does. Nothing promises that
//! it is steady, or the same on each core. So it is trusted only for a tenth of a millisecond after
//! each reading, and a count that jumps either way leads to a new reading.

/// For how long after a reading the count is trusted, in time and in cycles.
const TRUSTED_NS: u64 = 100_000;
const TRUSTED_CYCLES_MAX: u64 = 1 << 20;
/// The rate is measured again over each period of this length.
const PERIOD_NS: u64 = 250_000_000;
/// The rate has this many bits after its point.
const RATE_BITS: u32 = 24;

/// The count, or always 0 on a processor whose count we do not read.
#[inline]
#[allow(unsafe_code)]
pub(super) fn count() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(not(target_arch = "x86_64"))]
    0
}

#[derive(Debug, Clone, Copy, Default)]
struct Reading {
    count: u64,
    time_ns: u64,
}

#[derive(Debug, Default)]
pub(super) struct Cycles {
    last: Reading,
    period_start: Option<Reading>,
    /// Nanoseconds for each cycle.
    rate: u64,
    /// 0 until the rate is known.
    trusted_cycles: u64,
}

impl Cycles {
    /// The time at `count`, unless the clock has to be read.
    #[inline]
    pub(super) fn estimate_ns(&self, count: u64) -> Option<u64> {
        let cycles = count.wrapping_sub(self.last.count);
        (cycles < self.trusted_cycles)
            .then(|| self.last.time_ns + ((cycles * self.rate) >> RATE_BITS))
    }

    /// The clock has said `time_ns` at `count`.
    pub(super) fn note(&mut self, count: u64, time_ns: u64) {
        self.last = Reading { count, time_ns };
        let start = *self.period_start.get_or_insert(self.last);
        if time_ns - start.time_ns >= PERIOD_NS {
            let elapsed = u128::from(time_ns - start.time_ns) << RATE_BITS;
            let rate = elapsed.checked_div(count.saturating_sub(start.count).into());
            self.rate = rate.and_then(|rate| rate.try_into().ok()).unwrap_or(0);
            let trusted_cycles = (TRUSTED_NS << RATE_BITS).checked_div(self.rate);
            self.trusted_cycles = trusted_cycles.unwrap_or(0).min(TRUSTED_CYCLES_MAX);
            self.period_start = Some(self.last);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND_NS: u64 = 1_000_000_000;

    fn after_a_second(first_count: u64, last_count: u64) -> Cycles {
        let mut cycles = Cycles::default();
        cycles.note(first_count, 0);
        assert_eq!(cycles.estimate_ns(first_count), None);
        cycles.note(last_count, SECOND_NS);
        cycles
    }

    #[test]
    fn a_count_gives_the_time_only_just_after_a_reading() {
        let last = 7 + 2 * SECOND_NS;
        let cycles = after_a_second(7, last);
        assert_eq!(cycles.estimate_ns(last + 3000), Some(SECOND_NS + 1500));
        assert_eq!(cycles.estimate_ns(last + 2 * TRUSTED_NS), None);
        assert_eq!(cycles.estimate_ns(last - 1), None);
    }

    #[test]
    fn a_count_that_stands_goes_back_or_leaps_does_not_stop_the_time() {
        assert_eq!(after_a_second(0, 0).estimate_ns(0), None);
        assert_eq!(after_a_second(9, 5).estimate_ns(6), None);
        assert_eq!(after_a_second(0, 1 << 50).estimate_ns((1 << 50) + TRUSTED_CYCLES_MAX), None);
    }
}
