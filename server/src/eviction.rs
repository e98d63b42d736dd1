//! When keys must go to keep to `maxmemory`. `serving/memory_limit.rs` deletes them.
//!
//! The limit is on the data and on what holds it. The buffers of the AOF, of replicas and of clients,
//! and the cache of scripts, are left out: each has a bound of its own.

use config::{Config, MaxmemoryPolicy};
use db::{Candidates, Order};
use observe::Stats;

/// What is there for clients and their scripts.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct ClientBytes {
    pub(crate) buffers: usize,
    pub(crate) tables: usize,
}

/// The memory that is there neither for the data nor for what holds it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct BesideData {
    pub(crate) clients: ClientBytes,
    /// The buffers of the AOF and of replicas. Evicting fills them, so to count them would evict more.
    pub(crate) propagation_bytes: usize,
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

    #[inline]
    fn client_bytes(&self, beside: BesideData) -> ClientBytes {
        ClientBytes { buffers: beside.clients.buffers + self.argument_bytes, ..beside.clients }
    }

    /// What does not count towards `maxmemory`.
    #[inline]
    pub(crate) fn exempt_bytes(&self, beside: BesideData, config: &Config) -> usize {
        match config.maxmemory {
            0 => beside.propagation_bytes,
            _ => beside.propagation_bytes + self.client_bytes(beside).beyond(self.client_baseline),
        }
    }

    /// The most that may be in use.
    #[inline]
    pub(crate) fn allowed_bytes(&mut self, beside: BesideData, config: &Config) -> usize {
        if std::mem::replace(&mut self.maxmemory, config.maxmemory) != config.maxmemory {
            self.client_baseline = ClientBytes::BASELINE_MAX;
        }
        self.client_baseline = self.client_baseline.min(self.client_bytes(beside));
        (config.maxmemory as usize).saturating_add(self.exempt_bytes(beside, config))
    }

    /// Takes note of how a round has ended.
    #[inline]
    pub(crate) fn end_round(&mut self, outcome: RoundEnd, now_ms: i64, stats: &mut Stats) {
        self.is_unfinished = outcome == RoundEnd::OutOfTime;
        self.is_out_of_memory = outcome == RoundEnd::OutOfKeys;
        if outcome != RoundEnd::WithinLimit {
            self.over_limit_since_ms.get_or_insert(now_ms);
        } else if let Some(since_ms) = self.over_limit_since_ms.take() {
            stats.over_maxmemory_ms += now_ms - since_ms;
        }
    }

    /// What a request that is longer than `maxmemory` stores could never fit, and every key would be
    /// evicted in vain.
    #[inline]
    pub(crate) fn refuse_oversize_request(&mut self, config: &Config) {
        self.is_out_of_memory |= self.request_len as u64 > config.maxmemory;
    }
}

/// How a round of eviction has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RoundEnd {
    WithinLimit,
    /// More must go, but clients are to be served first.
    OutOfTime,
    /// More must go, but no key can.
    OutOfKeys,
}

/// How the settings choose the keys that go, if they let any.
pub(crate) fn victims(config: &Config) -> Option<db::Eviction> {
    use MaxmemoryPolicy::*;
    let (candidates, order) = match config.maxmemory_policy {
        VolatileLru | VolatileLrm | VolatileLfu => (Candidates::Volatile, Order::Coldest),
        VolatileRandom => (Candidates::Volatile, Order::Random),
        VolatileTtl => (Candidates::Volatile, Order::Soonest),
        AllkeysLru | AllkeysLrm | AllkeysLfu => (Candidates::All, Order::Coldest),
        AllkeysRandom => (Candidates::All, Order::Random),
        NoEviction => return None,
    };
    let mut eviction = db::Eviction::new(candidates, order);
    eviction.samples = config.maxmemory_samples;
    Some(eviction)
}

/// How long one round may take: half a millisecond at the default tenacity of 10, and at 100 no limit.
pub(crate) fn round_ns(tenacity: u32) -> u64 {
    match tenacity {
        ..=10 => 50_000 * u64::from(tenacity),
        11..100 => (500_000.0 * 1.15f64.powi(tenacity as i32 - 10)) as u64,
        _ => u64::MAX,
    }
}
