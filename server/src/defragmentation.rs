//! `activedefrag`: moving keys out of slabs that are mostly empty.
//!
//! When the sizes of values shift, the few old ones that stay each hold on to a slab, whose other
//! blocks are of a size that nobody asks for any more.

use db::Relocation;

use crate::config::Config;
use crate::memory::{self, SparseSlabs};
use crate::observe::Report;
use crate::server::Server;

struct Pass {
    place: Relocation,
    slabs: SparseSlabs,
    started_ms: i64,
}

#[derive(Default)]
pub(crate) struct Defragmentation {
    pass: Option<Pass>,
    /// The percentage of the time that the pass may take.
    effort: u32,
    /// The uptime until which it rests, so as to keep to that.
    rests_until_ns: u64,
    /// The waste that the last pass could not remove, and that is no reason for another.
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

/// The percentage of the time that it is worth to remove this waste, if any.
fn effort_for(waste_bytes: usize, used_bytes: usize, config: &Config) -> Option<u32> {
    let percent = (100 * waste_bytes / used_bytes.max(1)).min(1000) as u32;
    let (lower, upper) =
        (config.active_defrag_threshold_lower, config.active_defrag_threshold_upper);
    let (least, most) = (config.active_defrag_cycle_min, config.active_defrag_cycle_max);
    let rise = most.saturating_sub(least) * percent.checked_sub(lower)?;
    let effort = (least + rise / upper.saturating_sub(lower).max(1)).min(most);
    (waste_bytes as u64 >= config.active_defrag_ignore_bytes).then_some(effort)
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
    /// Starts a pass if the waste calls for one, or hastens the one that is under way.
    pub(crate) fn consider_defragmenting(&mut self) {
        // A forked child shares our pages, and each move would copy two of them.
        if !self.config.activedefrag || self.persistence.has_child() || self.is_loading {
            return self.end_defragmenting();
        }
        let (own, waste_bytes) = (&mut self.defragmentation, memory::wasted_bytes());
        own.leftover_bytes = own.leftover_bytes.min(waste_bytes);
        let removable_bytes = waste_bytes - own.leftover_bytes;
        if let Some(effort) = effort_for(removable_bytes, memory::used_bytes(), &self.config) {
            own.effort = effort.max(own.effort());
            own.pass.get_or_insert_with(|| Pass {
                place: Relocation::default(),
                slabs: SparseSlabs::new(),
                started_ms: self.clock.uptime_ms(),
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
        let started_ns = self.clock.tick();
        let has_more = self.for_a_slice(Self::defragment_some);
        let (own, elapsed_ns) = (&mut self.defragmentation, self.clock.tick() - started_ns);
        own.rests_until_ns = started_ns + elapsed_ns * 100 / u64::from(own.effort);
        if !has_more {
            // Some of it arose behind the pass, so it is not all written off.
            own.leftover_bytes = memory::wasted_bytes().min(2 * own.leftover_bytes + (4 << 20));
            self.end_defragmenting();
        }
        self.note_latency("active-defrag-cycle", elapsed_ns);
    }

    fn defragment_some(&mut self) -> bool {
        let Some(Pass { place, slabs, .. }) = &mut self.defragmentation.pass else { return false };
        let stats = &mut self.stats.defragmentation;
        let count = |moved, stayed| {
            stats.moved += moved;
            stats.stayed += stayed;
            *(if moved > 0 { &mut stats.keys_moved } else { &mut stats.keys_stayed }) += 1;
        };
        self.keyspace.relocate_some(place, |address| slabs.would_gain(address), count)
    }
}
