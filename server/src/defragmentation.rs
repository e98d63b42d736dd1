//! `activedefrag`: moving keys out of slabs that are mostly empty.
//!
//! When the sizes of values shift, the few old ones that stay each hold on to a slab, whose other
//! blocks are of a size that nobody asks for any more.

use std::cell::Cell;

use config::Config;
use db::{Keyspace, Relocation};
use observe::{LatencyMonitor, Report};
use zmalloc::SparseSlabs;

use crate::clock::Clock;
use crate::system;

struct Pass {
    place: Relocation,
    slabs: SparseSlabs,
    started_ms: i64,
    waste_at_start_bytes: usize,
    /// How many allocations have been moved, and how many have stayed.
    moved: Cell<u64>,
    stayed: Cell<u64>,
    /// How many had been moved when the last key was done.
    moved_before_key: u64,
}

impl Pass {
    /// A few moves can free many slabs, so it takes both few moves and little gain.
    fn was_futile(&self, waste_bytes: usize) -> bool {
        100 * self.moved.get() <= self.stayed.get()
            && waste_bytes > self.waste_at_start_bytes / 8 * 7
    }
}

#[derive(Default)]
pub(crate) struct Defragmentation {
    pass: Option<Pass>,
    /// The percentage of the time that the pass may take.
    effort: u32,
    /// The uptime until which it rests, so as to keep to that.
    rests_until_ns: u64,
    /// The waste that was left by a pass which found little to move. It is no reason for another.
    leftover_bytes: usize,
    counters: Counters,
}

#[derive(Debug, Default)]
struct Counters {
    moved: u64,
    stayed: u64,
    keys_moved: u64,
    keys_stayed: u64,
    ended_passes_ms: i64,
}

/// The percentage of the time that it is worth to remove this waste, if any. All of the waste sets
/// the pace, but a pass reads all keys, so it takes a fiftieth of memory beyond what was left over.
fn effort_for(
    waste_bytes: usize,
    leftover_bytes: usize,
    used_bytes: usize,
    config: &Config,
) -> Option<u32> {
    let percent = (100 * waste_bytes / used_bytes.max(1)).min(1000) as u32;
    let (lower, upper) =
        (config.active_defrag_threshold_lower, config.active_defrag_threshold_upper);
    let (least, most) = (config.active_defrag_cycle_min, config.active_defrag_cycle_max);
    let rise = most.saturating_sub(least) * percent.checked_sub(lower)?;
    let effort = (least + rise / upper.saturating_sub(lower).max(1)).min(most);
    let least_bytes =
        config.active_defrag_ignore_bytes.max(leftover_bytes.min(used_bytes / 50) as u64);
    ((waste_bytes - leftover_bytes) as u64 >= least_bytes).then_some(effort)
}

impl Defragmentation {
    /// The percentage of the time that is going to it.
    pub(crate) fn effort(&self) -> u32 {
        self.pass.as_ref().map_or(0, |_| self.effort)
    }

    /// How long until its next slice, if a pass is under way.
    #[inline]
    pub(crate) fn until_work_ms(&self, uptime_ns: u64) -> Option<i64> {
        let rest_ns = |_| self.rests_until_ns.saturating_sub(uptime_ns);
        self.pass.as_ref().map(rest_ns).map(|ns| ns.div_ceil(1_000_000) as i64)
    }

    pub(crate) fn report(&self, uptime_ms: i64, report: &mut Report) {
        let stats = &self.counters;
        let current_ms = self.pass.as_ref().map_or(0, |pass| uptime_ms - pass.started_ms);
        report.field("active_defrag_hits", stats.moved);
        report.field("active_defrag_misses", stats.stayed);
        report.field("active_defrag_key_hits", stats.keys_moved);
        report.field("active_defrag_key_misses", stats.keys_stayed);
        report.field("total_active_defrag_time", stats.ended_passes_ms + current_ms);
        report.field("current_active_defrag_time", current_ms);
    }

    pub(crate) fn reset_counters(&mut self) {
        self.counters = Counters::default();
    }

    /// Starts a pass if the waste calls for one, and sets its pace.
    pub(crate) fn consider(&mut self, config: &Config, clock: &Clock) {
        if !config.activedefrag || zmalloc::used_bytes() == 0 {
            return self.stop(clock);
        }
        let waste_bytes = zmalloc::wasted_bytes();
        self.leftover_bytes = self.leftover_bytes.min(waste_bytes);
        let effort = effort_for(waste_bytes, self.leftover_bytes, zmalloc::used_bytes(), config);
        self.effort = effort.unwrap_or(config.active_defrag_cycle_min);
        if effort.is_some() && self.pass.is_none() {
            self.pass = Some(Pass {
                place: Relocation::default(),
                slabs: SparseSlabs::new(),
                started_ms: clock.uptime_ms(),
                waste_at_start_bytes: waste_bytes,
                moved: Cell::new(0),
                stayed: Cell::new(0),
                moved_before_key: 0,
            });
        }
    }

    /// Ends the pass, if there is one.
    pub(crate) fn stop(&mut self, clock: &Clock) {
        if let Some(pass) = self.pass.take() {
            self.counters.ended_passes_ms += clock.uptime_ms() - pass.started_ms;
        }
    }

    /// Works for a slice of time, if a pass is under way and has rested.
    #[inline]
    pub(crate) fn work_if_due(
        &mut self,
        config: &Config,
        keyspace: &mut Keyspace,
        clock: &mut Clock,
        latency: &mut LatencyMonitor,
    ) {
        if self.until_work_ms(clock.uptime_ns()) != Some(0) {
            return;
        }
        let (started_ns, cpu_before_ns) = (clock.tick(), system::thread_cpu_ns());
        let has_more = clock
            .for_nanoseconds(config.active_defrag_cycle_us * 1000, || self.move_some(keyspace));
        let elapsed_ns = clock.tick() - started_ns;
        // A slice that the system interrupted has earned no longer rest.
        let worked_ns = system::thread_cpu_ns().saturating_sub(cpu_before_ns);
        self.rests_until_ns = started_ns + worked_ns * 100 / u64::from(self.effort);
        if !has_more {
            let waste_bytes = zmalloc::wasted_bytes();
            let is_futile = self.pass.as_ref().is_some_and(|pass| pass.was_futile(waste_bytes));
            self.leftover_bytes = if is_futile { waste_bytes } else { 0 };
            self.stop(clock);
        }
        latency.note("active-defrag-cycle", elapsed_ns, clock.unix_seconds());
    }

    fn move_some(&mut self, keyspace: &mut Keyspace) -> bool {
        let Some(Pass { place, slabs, moved, stayed, moved_before_key, .. }) = &mut self.pass
        else {
            return false;
        };
        let (counters, moved, stayed) = (&mut self.counters, &*moved, &*stayed);
        let (moved_before, stayed_before) = (moved.get(), stayed.get());
        let should_move = |address| {
            let gains = slabs.would_gain(address);
            if gains { moved } else { stayed }.update(|count| count + 1);
            gains
        };
        let has_more = keyspace.relocate_some(place, should_move, || {
            match std::mem::replace(moved_before_key, moved.get()) < moved.get() {
                true => counters.keys_moved += 1,
                false => counters.keys_stayed += 1,
            }
        });
        counters.moved += moved.get() - moved_before;
        counters.stayed += stayed.get() - stayed_before;
        has_more
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leftover_waste_starts_no_pass_but_quickens_one() {
        let effort = |waste: usize, leftover: usize| {
            effort_for(waste << 20, leftover << 20, 1000 << 20, &Config::default())
        };
        assert_eq!([49, 50, 100].map(|waste| effort(waste, 0)), [None, Some(1), Some(25)]);
        assert_eq!([100, 119, 120].map(|waste| effort(waste, 100)), [None, None, Some(25)]);
    }
}
