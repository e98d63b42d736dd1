//! Keeping to `maxmemory-clients` by closing the biggest clients.

use resp::Reply;

use super::ClientId;
use crate::config::{ClientMemoryLimit, Config};
use crate::server::Server;

/// A smaller limit would leave no client able to raise it.
const CLIENT_LIMIT_MIN: usize = 128 * 1024;

#[inline]
fn client_bytes_max(config: &Config) -> Option<usize> {
    let limit = match config.maxmemory_clients {
        ClientMemoryLimit::Bytes(bytes) => bytes,
        ClientMemoryLimit::PercentOfMaxmemory(percent) => {
            config.maxmemory / 100 * u64::from(percent)
        }
    };
    (limit > 0).then(|| (limit as usize).max(CLIENT_LIMIT_MIN))
}

impl Server {
    /// Counts what a client holds now, and closes the biggest clients if all hold too much.
    #[inline]
    pub(crate) fn keep_to_maxmemory_clients(&mut self, id: ClientId) {
        if let Some(limit) = client_bytes_max(&self.config) {
            self.clients.count_memory(id);
            while self.clients.counted_bytes() > limit && self.evict_biggest_client() {}
        }
    }

    /// The same for a client whose command has just run, and whose output is still in `reply`.
    #[inline]
    pub(crate) fn keep_running_client_to_limit(&mut self, id: ClientId, reply: &Reply) {
        if client_bytes_max(&self.config).is_some() {
            self.clients[id].running_output_bytes = reply.memory_usage();
            self.keep_to_maxmemory_clients(id);
            self.clients[id].running_output_bytes = 0;
            // Their buffers must be gone before the next command, or keys would be evicted for them.
            self.free_closed_clients();
        }
    }

    /// Counts every client after the limit has changed, when no client's count can be trusted.
    pub(crate) fn count_all_clients(&mut self) {
        let everyone = self.clients.matching(|_| true);
        everyone.iter().for_each(|&id| self.clients.count_memory(id));
        everyone.first().inspect(|&&id| self.keep_to_maxmemory_clients(id));
    }

    #[cold]
    fn evict_biggest_client(&mut self) -> bool {
        let biggest = self.clients.iter().max_by_key(|(_, client)| client.counted_bytes);
        let Some((id, _)) = biggest.filter(|(_, client)| client.counted_bytes > 0) else {
            return false;
        };
        self.log
            .notice(format_args!("Evicting client: {}", self.clients.describe(id, &self.clock)));
        self.stats.evicted_clients += 1;
        self.clients.close(id);
        self.clients.count_memory(id);
        true
    }
}
