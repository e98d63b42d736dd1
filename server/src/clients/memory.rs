//! The memory that is there for clients and not for keys, and its bound, `maxmemory-clients`.
//!
//! A bound that is set is kept as in Redis, by closing the biggest clients. The default, `auto`, is
//! in `pacing.rs`.

use config::{ClientMemoryLimit, Config};
use resp::Reply;

use super::{ClientFlags, ClientId, Clients, Closure};

/// A smaller limit would leave no client able to raise it.
const CLIENT_LIMIT_MIN: usize = 128 * 1024;

fn fixed_limit(config: &Config) -> Option<usize> {
    let limit = match config.maxmemory_clients {
        ClientMemoryLimit::Auto => 0,
        ClientMemoryLimit::Bytes(bytes) => bytes,
        ClientMemoryLimit::PercentOfMaxmemory(percent) => {
            config.maxmemory / 100 * u64::from(percent)
        }
    };
    if limit > 0 { Some((limit as usize).max(CLIENT_LIMIT_MIN)) } else { None }
}

impl Clients {
    /// Applies the settings, after which no client's count can be trusted.
    pub(crate) fn configure(&mut self, config: &Config) {
        let maxmemory = config.maxmemory as usize;
        self.limits = config.client_output_buffer_limit;
        self.ledger.fixed_limit = fixed_limit(config);
        self.set_counting(maxmemory > 0 || self.ledger.fixed_limit.is_some());
        let is_auto = config.maxmemory_clients == ClientMemoryLimit::Auto;
        self.set_pacing(if is_auto { maxmemory } else { 0 });
        self.keep_to_fixed_limit();
    }

    /// What the tables of watched keys and of waiting clients hold.
    #[inline]
    pub(crate) fn table_bytes(&self) -> usize {
        self.watches.bytes() + self.blocking_bytes()
    }

    /// Counts what a client holds after a read or a write, and acts on that.
    #[inline]
    pub(crate) fn keep_to_maxmemory_clients(&mut self, id: ClientId) {
        if self.is_counting() {
            self.count_memory(id);
            self.keep_to_fixed_limit();
            if self[id].has(ClientFlags::SLOWED) {
                self.resume_if_caught_up(id);
            }
        }
    }

    /// The same for a client whose request of `request_len` bytes has just run, and whose output is
    /// still in `reply`. It is called only while memory is being counted.
    #[inline]
    pub(crate) fn keep_running_client_to_limit(
        &mut self,
        id: ClientId,
        request_len: usize,
        reply: &Reply,
    ) {
        self.count_with_output(id, Some(reply));
        self.keep_to_fixed_limit();
        self.slow_if_behind(id, request_len);
    }

    #[inline]
    fn keep_to_fixed_limit(&mut self) {
        let Some(limit) = self.ledger.fixed_limit else { return };
        while self.ledger.bounded_bytes > limit {
            let all = self.iter().filter(|(_, client)| client.account.bounded_bytes > 0);
            let Some((id, _)) = all.max_by_key(|(_, client)| client.account.bounded_bytes) else {
                return;
            };
            self.evict_client(id);
        }
    }

    #[cold]
    pub(super) fn evict_client(&mut self, id: ClientId) {
        self.close_for(id, Closure::Evicted);
        self.count_memory(id);
    }
}
