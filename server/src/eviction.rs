//! Keeping to `maxmemory` by giving up keys.
//!
//! The limit is on the data and on what holds it. The buffers of the AOF, of replicas and of clients,
//! and the cache of scripts, are left out: each has a bound of its own.

use db::{Candidates, Order};

use crate::server::Server;
use config::MaxmemoryPolicy;
use datatypes::below;

/// What is there for clients and their scripts.
#[derive(Debug, Default, Clone, Copy)]
struct ClientBytes {
    buffers: usize,
    tables: usize,
}

impl ClientBytes {
    /// The most that can count towards `maxmemory`.
    const BASELINE_MAX: Self = Self { buffers: 512 << 10, tables: 512 << 10 };

    #[inline]
    fn min(self, other: Self) -> Self {
        Self { buffers: self.buffers.min(other.buffers), tables: self.tables.min(other.tables) }
    }

    #[inline]
    fn beyond(self, baseline: Self) -> usize {
        self.buffers.saturating_sub(baseline.buffers) + self.tables.saturating_sub(baseline.tables)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Eviction {
    /// The uptime since which more is in use than `maxmemory` allows.
    over_limit_since_ms: Option<i64>,
    /// More must go, but clients have had to be served first.
    is_unfinished: bool,
    /// As of the last request: memory is short and no key can go.
    is_out_of_memory: bool,
    /// The setting, as it was last seen.
    maxmemory: u64,
    /// What clients held when it was set, or the least that they have held since. That much does
    /// count, so that a limit which was worked out from `used_memory` means what it says. It never
    /// rises, so no key goes because of it.
    client_baseline: ClientBytes,
    /// The length of the running request, and the memory of its list of arguments.
    request_len: usize,
    argument_bytes: usize,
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
    pub(crate) fn note_request(&mut self, len: usize, argument_bytes: usize) {
        (self.request_len, self.argument_bytes) = (len, argument_bytes);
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
    #[inline]
    fn bytes_for_clients(&self) -> ClientBytes {
        let spare = self.buffers.memory_usage() + self.eviction.argument_bytes;
        ClientBytes {
            buffers: self.clients.allocated_bytes() + spare,
            tables: self.bytes_of_client_tables() + self.scripts.cache.cache_bytes(),
        }
    }

    /// Evicting fills the buffers of the AOF and of replicas, so to count them would evict more.
    #[inline]
    fn bytes_for_propagation(&self) -> usize {
        self.persistence.log_buffer_len() + self.replication.bytes_beyond_backlog_size(&self.config)
    }

    pub(crate) fn bytes_exempt_from_maxmemory(&self) -> usize {
        if self.config.maxmemory == 0 {
            return self.bytes_for_propagation();
        }
        self.bytes_for_propagation()
            + self.bytes_for_clients().beyond(self.eviction.client_baseline)
    }

    /// What is in use, less what the helper threads are about to free.
    fn bytes_staying(&self) -> usize {
        zmalloc::used_bytes().saturating_sub(
            self.keyspace.disposal().pending_bytes()
                + self.persistence.bytes_held_for_snapshot(&self.keyspace),
        )
    }

    fn obeys_maxmemory(&self) -> bool {
        self.config.maxmemory > 0
            && !self.is_loading
            && self.pauses.current().is_none()
            && !(self.config.replicaof.is_some() && self.config.replica_ignore_maxmemory)
    }

    fn bytes_over_maxmemory(&mut self) -> usize {
        let (for_clients, maxmemory) = (self.bytes_for_clients(), self.config.maxmemory);
        if std::mem::replace(&mut self.eviction.maxmemory, maxmemory) != maxmemory {
            self.eviction.client_baseline = ClientBytes::BASELINE_MAX;
        }
        self.eviction.client_baseline = self.eviction.client_baseline.min(for_clients);
        if !self.obeys_maxmemory() {
            return 0;
        }
        let exempt =
            self.bytes_for_propagation() + for_clients.beyond(self.eviction.client_baseline);
        self.bytes_staying().saturating_sub((maxmemory as usize).saturating_add(exempt))
    }

    /// One round of eviction, if it is needed. It does nothing inside a command or a script, nor for
    /// the blocked commands that one wakes, when its reply has not been counted yet.
    pub(crate) fn keep_to_maxmemory(&mut self) {
        if self.depth > 0 || self.blocking.is_serving() {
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
        // What such a request stores could never fit, and every key would be evicted in vain.
        if self.eviction.request_len as u64 > self.config.maxmemory && self.obeys_maxmemory() {
            self.eviction.is_out_of_memory = true;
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
}
