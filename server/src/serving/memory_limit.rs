//! Keeping to `maxmemory`: gathering each part's bytes for `eviction.rs`, and deleting keys.

use datatypes::below;

use crate::eviction::{self, BesideData, ClientBytes, RoundEnd};
use crate::server::Server;

impl Server {
    #[inline]
    pub(crate) fn memory_beside_data(&self) -> BesideData {
        let tables = self.clients.table_bytes() + self.messaging.memory_usage();
        BesideData {
            clients: ClientBytes {
                buffers: self.clients.allocated_bytes() + self.links.memory_usage(),
                tables: tables + self.scripts.cache.cache_bytes(),
            },
            propagation_bytes: self.persistence.aof_buffer_len()
                + self.replication.bytes_beyond_backlog_size(&self.config)
                + self.cluster.as_ref().map_or(0, |cluster| cluster.migration_links.memory_usage()),
        }
    }
}

/// What is in use, less what the helper threads are about to free.
fn bytes_staying(server: &Server) -> usize {
    let held_for_snapshot = server.persistence.bytes_held_for_snapshot(&server.keyspace);
    zmalloc::used_bytes()
        .saturating_sub(server.keyspace.disposal().pending_bytes() + held_for_snapshot)
}

fn obeys_maxmemory(server: &Server) -> bool {
    server.config.maxmemory > 0
        && !server.persistence.is_loading()
        && server.pauses.current().is_none()
        && !(server.replication.is_replica() && server.config.replica_ignore_maxmemory)
}

/// One round of eviction, if it is needed. It does nothing inside a command or a script, nor for the
/// blocked commands that one wakes, when its reply has not been counted yet.
#[doc(alias("freeMemoryIfNeeded", "performEvictions"))]
pub(super) fn keep_to_maxmemory(server: &mut Server) {
    if !server.nesting.is_idle() || server.nesting.is_waking() {
        return;
    }
    let allowed = server.eviction.allowed_bytes(server.memory_beside_data(), &server.config);
    let (obeys, now_ms) = (obeys_maxmemory(server), server.clock.uptime_ms());
    let excess = if obeys { bytes_staying(server).saturating_sub(allowed) } else { 0 };
    let outcome = if excess > 0 { evict(server, excess) } else { RoundEnd::WithinLimit };
    server.eviction.end_round(outcome, now_ms, &mut server.stats);
    if obeys {
        server.eviction.refuse_oversize_request(&server.config);
    }
}

/// Only what the keys themselves free is counted: telling subscribers of them takes memory, which
/// would otherwise be made up for with more keys.
#[cold]
fn evict(server: &mut Server, mut excess: usize) -> RoundEnd {
    let imports = server.config.import_mode && !server.replication.is_replica();
    let Some(victims) = eviction::victims(&server.config).filter(|_| !imports) else {
        return RoundEnd::OutOfKeys;
    };
    // The clients that an eviction wakes are not refused for what the last round found.
    server.eviction.look_again();
    let started_ns = server.clock.tick();
    let end_ns =
        started_ns.saturating_add(eviction::round_ns(server.config.maxmemory_eviction_tenacity));
    let mut evicted = 0;
    let outcome = loop {
        server.begin_unit();
        let before = bytes_staying(server);
        let has_found_key = server.keyspace.evict_one(victims, below(&mut server.rng));
        // The pool of victims takes some memory as it fills, so there may be more than before.
        excess = excess.saturating_sub(before.saturating_sub(bytes_staying(server)));
        server.announce_changes(None, 0);
        server.end_unit(false);
        evicted += 1;
        if !has_found_key {
            break RoundEnd::OutOfKeys;
        } else if evicted % 16 == 0 && server.clock.tick() > end_ns {
            break RoundEnd::OutOfTime;
        } else if excess == 0 {
            break RoundEnd::WithinLimit;
        }
    };
    let elapsed_ns = server.clock.tick() - started_ns;
    server.latency.note("eviction-cycle", elapsed_ns, server.clock.unix_seconds());
    outcome
}
