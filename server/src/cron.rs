//! When the periodic chores are due. `serving/chores.rs` does them.

use std::mem;
use std::time::Duration;

use ae::Reactor;
use config::Config;
use db::{Expired, Keyspace};

use crate::source::Source;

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
    hz: u32,
    /// Rehashing or compacting is unfinished.
    pub(crate) has_tidying: bool,
    /// `DEBUG SET-ACTIVE-EXPIRE 0`.
    pub(crate) active_expiry_is_off: bool,
    /// `DEBUG KEYSIZES-HIST-ASSERT 1`.
    pub(crate) checks_key_sizes: bool,
    /// `DEBUG SET-ALLOW-ACCESS-EXPIRED 1`.
    pub(crate) keeps_expired_keys: bool,
    /// `DEBUG PAUSE-CRON 1`.
    pub(crate) is_paused: bool,
}

impl Cron {
    /// The rounds a second. With `dynamic-hz`, a round looks at no more than 200 clients.
    pub(crate) fn hz(config: &Config, clients: usize) -> u32 {
        let needed = if config.dynamic_hz { clients as u32 / 200 } else { 0 };
        (config.hz * needed.div_ceil(config.hz).next_power_of_two()).min(500)
    }

    /// Sets the timer, if the rate has changed.
    pub(crate) fn schedule(&mut self, config: &Config, clients: usize, reactor: &mut Reactor) {
        let hz = Self::hz(config, clients);
        if mem::replace(&mut self.hz, hz) != hz {
            let period = Duration::from_secs(1) / hz;
            reactor.set_timer(Source::Cron.token(), period, Some(period));
        }
    }

    pub(crate) fn notice_timer(&mut self) {
        self.is_due = true;
    }

    /// Whether a round is to run now.
    #[inline]
    pub(crate) fn take_round(&mut self) -> bool {
        mem::take(&mut self.is_due) && !self.is_paused
    }

    /// Whether this is the first round in its second.
    pub(crate) fn take_second(&mut self, uptime_ms: i64) -> bool {
        mem::replace(&mut self.last_second, uptime_ms / 1000) != uptime_ms / 1000
    }

    /// Has the allocator look for pages to give back, if that is due.
    pub(crate) fn mark_unused_memory(&mut self, uptime_ms: i64) {
        if uptime_ms >= self.next_memory_round_ms {
            self.next_memory_round_ms = uptime_ms + MEMORY_ROUND_MS;
            self.memory_rounds += 1;
            zmalloc::mark_unused(self.memory_rounds);
        }
    }

    /// How long until there are expired keys to delete, if we delete any. It is 0 or less once there are.
    #[inline]
    pub(crate) fn until_expiry_ms(&self, keyspace: &Keyspace, unix_ms: i64) -> i64 {
        match !self.active_expiry_is_off && keyspace.expired() == Expired::Delete {
            true => keyspace.next_expiry_ms().saturating_sub(unix_ms),
            false => i64::MAX,
        }
    }
}
