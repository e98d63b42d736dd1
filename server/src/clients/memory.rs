//! The memory that is there for clients and not for keys, and its bound, `maxmemory-clients`.
//!
//! A bound that is set is kept as in Redis, by closing the biggest clients. The default, `auto`, is
//! in `pacing.rs`.

use resp::Reply;

use super::{ClientFlags, ClientId};
use crate::server::Server;
use config::{ClientMemoryLimit, Config};

/// A smaller limit would leave no client able to raise it.
const CLIENT_LIMIT_MIN: usize = 128 * 1024;
/// Under `auto`, what the tracking table may take however low `maxmemory` is.
const TRACKING_BYTES_MIN: usize = 16 << 20;

#[inline]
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

impl Server {
    /// What the tables of watched keys, subscriptions, waiting clients and tracked keys hold.
    #[inline]
    pub(crate) fn bytes_of_client_tables(&self) -> usize {
        self.watches.memory_usage()
            + self.subscriptions.memory_usage()
            + self.blocking.memory_usage()
            + self.tracking.memory_usage()
    }

    /// Applies the settings, after which no client's count can be trusted.
    pub(crate) fn count_all_clients(&mut self) {
        let maxmemory = self.config.maxmemory as usize;
        self.clients.set_counting(maxmemory > 0 || fixed_limit(&self.config).is_some());
        let is_auto = self.config.maxmemory_clients == ClientMemoryLimit::Auto;
        self.set_pacing(if is_auto { maxmemory } else { 0 });
        let tracking_bytes_max = (maxmemory / 10).max(TRACKING_BYTES_MIN);
        self.tracking.set_table_bytes_max((maxmemory > 0).then_some(tracking_bytes_max));
        self.keep_to_fixed_limit();
    }

    /// Counts what a client holds after a read or a write, and acts on that.
    #[inline]
    pub(crate) fn keep_to_maxmemory_clients(&mut self, id: ClientId) {
        if self.clients.is_counting() {
            self.clients.count_memory(id);
            self.keep_to_fixed_limit();
            if self.clients[id].has(ClientFlags::SLOWED) {
                self.resume_if_caught_up(id);
            }
        }
    }

    /// The same for a client whose request of `request_len` bytes has just run, and whose output is
    /// still in `reply`.
    #[inline]
    pub(crate) fn keep_running_client_to_limit(
        &mut self,
        id: ClientId,
        request_len: usize,
        reply: &Reply,
    ) {
        if self.clients.is_counting() {
            self.clients.count_with_output(id, Some(reply));
            self.keep_to_fixed_limit();
            self.slow_if_behind(id, request_len);
            self.free_closed_clients();
        }
    }

    #[inline]
    fn keep_to_fixed_limit(&mut self) {
        let Some(limit) = fixed_limit(&self.config) else { return };
        while self.clients.ledger.bounded_bytes > limit {
            let all = self.clients.iter().filter(|(_, client)| client.account.bounded_bytes > 0);
            let Some((id, _)) = all.max_by_key(|(_, client)| client.account.bounded_bytes) else {
                return;
            };
            self.evict_client(id);
        }
    }

    #[cold]
    pub(super) fn evict_client(&mut self, id: ClientId) {
        self.log
            .notice(format_args!("Evicting client: {}", self.clients.describe(id, &self.clock)));
        self.stats.evicted_clients += 1;
        self.clients.close(id);
        self.clients.count_memory(id);
    }
}
