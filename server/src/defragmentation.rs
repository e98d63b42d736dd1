//! `activedefrag`: moving keys out of slabs that are mostly empty.
//!
//! When the sizes of values shift, the few old ones that stay each hold on to a slab, whose other
//! blocks are of a size that nobody asks for any more.

use std::cell::Cell;

use db::Relocation;

use crate::observe::Report;
use crate::server::Server;
use crate::system;
use config::Config;
use zmalloc::SparseSlabs;

struct Pass {
    place: Relocation,
    slabs: SparseSlabs,
    started_ms: i64,
    waste_at_start_bytes: usize,
    /// How many allocations have been moved, and how many have stayed.
    counts: [Cell<u64>; 2],
    /// How many had been moved when the last key was done.
    moved_before_key: u64,
}

impl Pass {
    /// A few moves can free many slabs, so it takes both few moves and little gain.
    fn was_futile(&self, waste_bytes: usize) -> bool {
        let [moved, stayed] = &self.counts;
        100 * moved.get() <= stayed.get() && waste_bytes > self.waste_at_start_bytes / 8 * 7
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
}

#[derive(Debug, Default)]
pub(crate) struct DefragmentationStats {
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

    pub(crate) fn report(&self, stats: &DefragmentationStats, uptime_ms: i64, report: &mut Report) {
        let current_ms = self.pass.as_ref().map_or(0, |pass| uptime_ms - pass.started_ms);
        report.field("active_defrag_hits", stats.moved);
        report.field("active_defrag_misses", stats.stayed);
        report.field("active_defrag_key_hits", stats.keys_moved);
        report.field("active_defrag_key_misses", stats.keys_stayed);
        report.field("total_active_defrag_time", stats.ended_passes_ms + current_ms);
        report.field("current_active_defrag_time", current_ms);
    }
}

impl Server {
    /// Starts a pass if the waste calls for one, and sets its pace.
    pub(crate) fn consider_defragmenting(&mut self) {
        // A forked child shares our pages, and each move would copy two of them.
        let is_off = !self.config.activedefrag || zmalloc::used_bytes() == 0;
        if is_off || self.persistence.has_child() || self.is_loading {
            return self.end_defragmenting();
        }
        let (own, waste_bytes) = (&mut self.defragmentation, zmalloc::wasted_bytes());
        own.leftover_bytes = own.leftover_bytes.min(waste_bytes);
        let effort =
            effort_for(waste_bytes, own.leftover_bytes, zmalloc::used_bytes(), &self.config);
        own.effort = effort.unwrap_or(self.config.active_defrag_cycle_min);
        if effort.is_some() {
            own.pass.get_or_insert_with(|| Pass {
                place: Relocation::default(),
                slabs: SparseSlabs::new(),
                started_ms: self.clock.uptime_ms(),
                waste_at_start_bytes: waste_bytes,
                counts: Default::default(),
                moved_before_key: 0,
            });
        }
    }

    fn end_defragmenting(&mut self) {
        if let Some(pass) = self.defragmentation.pass.take() {
            self.stats.defragmentation.ended_passes_ms += self.clock.uptime_ms() - pass.started_ms;
        }
    }

    #[inline]
    pub(crate) fn defragment_if_due(&mut self) {
        if self.defragmentation.until_work_ms(self.clock.uptime_ns()) == Some(0) {
            self.defragment_for_a_slice();
        }
    }

    fn defragment_for_a_slice(&mut self) {
        let (started_ns, cpu_before_ns) = (self.clock.tick(), system::thread_cpu_ns());
        let has_more = self.for_a_slice(Self::defragment_some);
        let (own, elapsed_ns) = (&mut self.defragmentation, self.clock.tick() - started_ns);
        // A slice that the system interrupted has earned no longer rest.
        let worked_ns = system::thread_cpu_ns().saturating_sub(cpu_before_ns);
        own.rests_until_ns = started_ns + worked_ns * 100 / u64::from(own.effort);
        if !has_more {
            let waste_bytes = zmalloc::wasted_bytes();
            let is_futile = own.pass.as_ref().is_some_and(|pass| pass.was_futile(waste_bytes));
            own.leftover_bytes = if is_futile { waste_bytes } else { 0 };
            self.end_defragmenting();
        }
        self.note_latency("active-defrag-cycle", elapsed_ns);
    }

    fn defragment_some(&mut self) -> bool {
        let Some(Pass { place, slabs, counts, moved_before_key, .. }) =
            &mut self.defragmentation.pass
        else {
            return false;
        };
        let (stats, [moved, stayed]) = (&mut self.stats.defragmentation, &*counts);
        let (moved_before, stayed_before) = (moved.get(), stayed.get());
        let should_move = |address| {
            let gains = slabs.would_gain(address);
            if gains { moved } else { stayed }.update(|count| count + 1);
            gains
        };
        let has_more = self.keyspace.relocate_some(place, should_move, || {
            match std::mem::replace(moved_before_key, moved.get()) < moved.get() {
                true => stats.keys_moved += 1,
                false => stats.keys_stayed += 1,
            }
        });
        stats.moved += moved.get() - moved_before;
        stats.stayed += stayed.get() - stayed_before;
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
