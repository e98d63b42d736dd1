//! Work that no request asks for: what is due each turn, and the chores at `hz`.

use std::mem;
use std::time::Duration;

use db::Expired;

use crate::server::Server;
use crate::serving::Source;

/// No background step holds up a request for much longer than this.
const SLICE_NS: u64 = 500_000;
/// The least time between two looks for unused pages.
const MEMORY_ROUND_MS: i64 = 450;

#[derive(Debug, Default)]
pub(crate) struct Cron {
    is_due: bool,
    /// The uptime, in seconds, at which the slow chores last ran.
    last_second: i64,
    next_memory_round_ms: i64,
    memory_rounds: u64,
    /// The rounds a second that the timer is set to.
    scheduled_hz: u32,
    /// Rehashing or compacting is unfinished.
    has_tidying: bool,
    /// `DEBUG SET-ACTIVE-EXPIRE 0`.
    pub(crate) active_expiry_is_off: bool,
    /// `DEBUG PAUSE-CRON 1`.
    pub(crate) is_paused: bool,
}

impl Cron {
    pub(crate) fn notice_timer(&mut self) {
        self.is_due = true;
    }
}

impl Server {
    /// The cron's rounds a second. With `dynamic-hz`, a round looks at no more than 200 clients.
    pub(crate) fn hz(&self) -> u32 {
        let needed = if self.config.dynamic_hz { self.clients.len() as u32 / 200 } else { 0 };
        (self.config.hz * needed.div_ceil(self.config.hz).next_power_of_two()).min(500)
    }

    pub(crate) fn schedule_cron(&mut self) {
        let hz = self.hz();
        if mem::replace(&mut self.cron.scheduled_hz, hz) != hz {
            let period = Duration::from_secs(1) / hz;
            self.reactor.set_timer(Source::Cron.token(), period, Some(period));
        }
    }

    fn expires_keys(&self) -> bool {
        !self.cron.active_expiry_is_off && self.keyspace.expired() == Expired::Delete
    }

    #[inline]
    pub(crate) fn has_keys_due(&self) -> bool {
        self.keyspace.next_expiry_ms() <= self.clock.unix_ms() && self.expires_keys()
    }

    /// How long until a turn has background work, if the cron does not come first.
    #[inline]
    pub(crate) fn until_background_work_ms(&self) -> Option<i64> {
        if self.eviction.is_unfinished() {
            return Some(0);
        } else if let Some(wait_ms) = self.persistence.until_snapshot_work_ms() {
            return Some(wait_ms);
        } else if self.cron.has_tidying {
            return Some(1);
        }
        let until_expiry = self.keyspace.next_expiry_ms().saturating_sub(self.clock.unix_ms());
        let until_expiry = (until_expiry < 1000 && self.expires_keys()).then_some(until_expiry);
        until_expiry
            .into_iter()
            .chain(self.defragmentation.until_work_ms(self.clock.uptime_ns()))
            .min()
    }

    /// Runs each turn, after the clients have been served.
    #[inline]
    pub(crate) fn do_what_is_due(&mut self) {
        self.memory_marks.note_peak();
        self.do_cluster_work();
        self.do_sentinel_work();
        self.do_replication_work();
        self.serve_metrics();
        self.advance_shutdown();
        self.end_overdue_waits();
        self.end_overdue_pauses();
        self.serve_ready_keys();
        if self.has_keys_due() {
            self.expire_for_a_slice();
        }
        self.work_on_snapshot();
        self.defragment_if_due();
        if self.eviction.is_unfinished() {
            self.keep_to_maxmemory();
        }
        if mem::take(&mut self.cron.is_due) && !self.cron.is_paused {
            let started_ns = self.clock.tick();
            self.run_cron();
            self.stats.turns.cron_nanoseconds += self.clock.tick() - started_ns;
        }
        if self.cron.has_tidying {
            self.cron.has_tidying = self.for_a_slice(Self::tidy_some);
        }
    }

    /// Repeats `step` while it has more to do and the slice lasts. Returns whether it has more.
    pub(crate) fn for_a_slice(&mut self, mut step: impl FnMut(&mut Self) -> bool) -> bool {
        let end_ns = self.clock.tick() + SLICE_NS;
        while step(self) {
            if self.clock.tick() >= end_ns {
                return true;
            }
        }
        false
    }

    fn expire_for_a_slice(&mut self) {
        let started_ns = self.clock.tick();
        self.stats.expiry_slices_filled += u64::from(self.for_a_slice(Self::expire_some));
        let elapsed_ns = self.clock.tick() - started_ns;
        self.stats.expiry_nanoseconds += elapsed_ns;
        self.note_latency("expire-cycle", elapsed_ns);
    }

    fn expire_some(&mut self) -> bool {
        self.begin_unit();
        let more = self.keyspace.expire_due();
        self.drain_changes(None, 0);
        self.end_unit(false);
        more
    }

    fn tidy_some(&mut self) -> bool {
        self.keyspace.release_flushed_slots()
            || (self.config.activerehashing && self.keyspace.rehash())
            || self.keyspace.compact_deadlines()
            || (!self.persistence.is_taking_snapshot() && self.keyspace.advance_snapshot())
            || zmalloc::release_some()
            || self.scripts.collect_some(self.clock.uptime_ms())
    }

    fn run_cron(&mut self) {
        self.cron.has_tidying = true;
        self.stats.sample_rates(self.clock.uptime_ms());
        self.check_on_clients();
        self.check_on_paced_clients();
        self.run_replication_cron();
        self.run_persistence_cron();
        let second = self.clock.uptime_ms() / 1000;
        if mem::replace(&mut self.cron.last_second, second) != second {
            self.upkeep.begin_second();
            self.schedule_cron();
            self.prune_slot_stats();
            self.listeners.notice_backlog();
        }
        if self.clock.uptime_ms() >= self.cron.next_memory_round_ms {
            self.cron.next_memory_round_ms = self.clock.uptime_ms() + MEMORY_ROUND_MS;
            self.cron.memory_rounds += 1;
            zmalloc::mark_unused(self.cron.memory_rounds);
        }
        self.consider_defragmenting();
    }
}
