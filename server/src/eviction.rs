//! Keeping to `maxmemory` by giving up keys.

use db::{Candidates, Order};
use resp::Reply;

use crate::command::below;
use crate::config::MaxmemoryPolicy;
use crate::memory;
use crate::server::Server;

const SMALL_OUTPUT: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct Eviction {
    /// The uptime since which more is in use than `maxmemory` allows.
    over_limit_since_ms: Option<i64>,
    /// More must go, but clients have had to be served first.
    is_unfinished: bool,
    /// As of the last request: memory is short and no key can go.
    is_out_of_memory: bool,
}

impl Eviction {
    pub(crate) fn over_limit_for_ms(&self, uptime_ms: i64) -> i64 {
        self.over_limit_since_ms.map_or(0, |since_ms| uptime_ms - since_ms)
    }

    /// The settings have changed, so the next turn checks the limit.
    pub(crate) fn look_again(&mut self) {
        (self.is_unfinished, self.is_out_of_memory) = (true, false);
    }

    #[inline]
    pub(crate) fn is_unfinished(&self) -> bool {
        self.is_unfinished
    }

    #[inline]
    pub(crate) fn is_out_of_memory(&self) -> bool {
        self.is_out_of_memory
    }
}

fn victims(policy: MaxmemoryPolicy) -> Option<(Candidates, Order)> {
    use MaxmemoryPolicy::*;
    Some(match policy {
        VolatileLru | VolatileLfu => (Candidates::Volatile, Order::Coldest),
        VolatileRandom => (Candidates::Volatile, Order::Random),
        VolatileTtl => (Candidates::Volatile, Order::Soonest),
        AllkeysLru | AllkeysLfu => (Candidates::All, Order::Coldest),
        AllkeysRandom => (Candidates::All, Order::Random),
        NoEviction => return None,
    })
}

/// How long one round may take: half a millisecond at the default tenacity of 10, and at 100 no limit.
fn round_ns(tenacity: u32) -> u64 {
    match tenacity {
        ..=10 => 50_000 * u64::from(tenacity),
        11..100 => (500_000.0 * 1.15f64.powi(tenacity as i32 - 10)) as u64,
        _ => u64::MAX,
    }
}

impl Server {
    /// Evicting fills the buffers of the log and of replicas, so to count them would evict more.
    pub(crate) fn bytes_exempt_from_maxmemory(&self) -> usize {
        self.persistence.log_buffer_len() + self.replication.bytes_beyond_backlog_size(&self.config)
    }

    /// What is in use, less what the helper threads are about to free.
    fn bytes_staying(&self) -> usize {
        memory::used_bytes().saturating_sub(
            self.keyspace.disposal().pending_bytes()
                + self.persistence.bytes_held_for_snapshot(&self.keyspace),
        )
    }

    fn bytes_over_maxmemory(&self) -> usize {
        let is_exempt = self.config.maxmemory == 0
            || self.is_loading
            || self.pauses.current().is_some()
            || (self.config.replicaof.is_some() && self.config.replica_ignore_maxmemory);
        if is_exempt {
            return 0;
        }
        let allowed =
            (self.config.maxmemory as usize).saturating_add(self.bytes_exempt_from_maxmemory());
        self.bytes_staying().saturating_sub(allowed)
    }

    /// One round of eviction, if it is needed. Inside a command or a script it does nothing.
    pub(crate) fn keep_to_maxmemory(&mut self) {
        if self.depth > 0 {
            return;
        }
        let (excess, now_ms) = (self.bytes_over_maxmemory(), self.clock.uptime_ms());
        (self.eviction.is_unfinished, self.eviction.is_out_of_memory) = (false, false);
        if excess > 0 {
            self.evict(excess);
        }
        if self.eviction.is_unfinished || self.eviction.is_out_of_memory {
            self.eviction.over_limit_since_ms.get_or_insert(now_ms);
        } else if let Some(since_ms) = self.eviction.over_limit_since_ms.take() {
            self.stats.over_maxmemory_ms += now_ms - since_ms;
        }
    }

    /// Only what the keys themselves free is counted: telling subscribers of them takes memory,
    /// which would otherwise be made up for with more keys.
    #[cold]
    fn evict(&mut self, excess: usize) {
        let Some((candidates, order)) = victims(self.config.maxmemory_policy) else {
            self.eviction.is_out_of_memory = true;
            return;
        };
        let (started_ns, mut eviction) = (self.clock.tick(), db::Eviction::new(candidates, order));
        eviction.samples = self.config.maxmemory_samples;
        let end_ns = started_ns.saturating_add(round_ns(self.config.maxmemory_eviction_tenacity));
        let (mut left, mut evicted) = (excess as isize, 0);
        while left > 0 && !self.eviction.is_unfinished && !self.eviction.is_out_of_memory {
            self.begin_unit();
            let before = self.bytes_staying() as isize;
            let found = self.keyspace.evict_one(eviction, below(&mut self.rng));
            // The pool of victims takes some memory as it fills.
            left -= (before - self.bytes_staying() as isize).max(0);
            self.drain_changes(None, 0);
            self.end_unit(false);
            evicted += 1;
            self.eviction.is_out_of_memory = !found;
            self.eviction.is_unfinished = found && evicted % 16 == 0 && self.clock.tick() > end_ns;
        }
        let elapsed_ns = self.clock.tick() - started_ns;
        self.note_latency("eviction-cycle", elapsed_ns);
    }

    /// Gives back a drained buffer if memory is short. Evicting keys sends messages, and the room
    /// that those left behind would be made up for with more keys.
    #[inline]
    pub(crate) fn trim_output_if_short(&self, output: &mut Reply) {
        if self.config.maxmemory > 0
            && output.capacity() > SMALL_OUTPUT
            && self.bytes_over_maxmemory() > 0
        {
            output.shrink_to(SMALL_OUTPUT);
        }
    }
}
