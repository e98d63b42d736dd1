//! Gathering where the memory goes, for `INFO memory` and `MEMORY STATS`.

use std::cell::Cell;

use db::Keyspace;
use object::number::human_bytes;
use observe::{DatabaseOverhead, Layer, MemoryUse, Report};

use crate::clients::ClientClass;
use crate::clock::Clock;
use crate::server::Server;
use crate::system;

/// Levels of memory in use that are worth remembering.
#[derive(Debug, Default)]
pub(crate) struct MemoryMarks {
    /// Before any data was loaded.
    pub(crate) startup: usize,
    peak: Cell<usize>,
    peak_unix_seconds: Cell<i64>,
    /// The resident bytes, and the uptime in milliseconds at which they were read.
    resident: Cell<Option<(usize, i64)>>,
}

impl MemoryMarks {
    /// Asking the system costs as much as the rest of `INFO memory`, so a burst of requests shares one answer.
    fn resident_bytes(&self, clock: &Clock) -> usize {
        let recent = self.resident.get().filter(|&(_, read_ms)| read_ms == clock.uptime_ms());
        let reading = recent.unwrap_or_else(|| (system::resident_bytes(), clock.uptime_ms()));
        self.resident.set(Some(reading));
        reading.0
    }

    /// Returns the bytes in use.
    #[inline]
    pub(crate) fn note_peak(&self, clock: &Clock) -> usize {
        let used = zmalloc::used_bytes();
        if used > self.peak.get() {
            self.peak.set(used);
            self.peak_unix_seconds.set(clock.unix_seconds());
        }
        used
    }
}

pub(crate) fn memory_use(server: &Server) -> MemoryUse {
    let (mut of_replicas, mut of_others) = (0, 0);
    for client in server.clients.in_any_order() {
        match client.class() {
            ClientClass::Replica => of_replicas += client.memory_usage(),
            _ => of_others += client.memory_usage(),
        }
    }
    let (used, keyspace) = (server.memory_marks.note_peak(&server.clock), &server.keyspace);
    let allocator_active = used + zmalloc::wasted_bytes();
    let databases = (0..keyspace.database_count()).filter(|&db| keyspace.key_count(db) > 0);
    let (backlog, held_by_replicas) = server.replication.memory_usage(&server.config);
    let overhead_of = |db| {
        let db::Overhead { tables, expiry_index, .. } = keyspace.overhead_bytes(db);
        DatabaseOverhead { db, tables, expiry_index }
    };
    MemoryUse {
        used,
        peak: server.memory_marks.peak.get(),
        startup: server.memory_marks.startup,
        allocator_active,
        allocator_resident: allocator_active + zmalloc::retained_bytes(),
        resident: server.memory_marks.resident_bytes(&server.clock),
        interpreters: server.scripts.cache.interpreter_bytes()
            + server.scripts.libraries.interpreter_bytes(),
        shared_by_clients: server.messaging.tracking_bytes()
            + server.clients.blocking_bytes()
            + server.links.memory_usage(),
        normal_clients: of_others,
        replica_clients: of_replicas + held_by_replicas,
        replication_backlog: backlog,
        cluster_links: server.cluster.as_ref().map_or(0, |cluster| cluster.links_memory_usage()),
        aof_buffer: server.persistence.aof_buffer_len(),
        scripts: server.scripts.cache.cache_bytes(),
        functions: server.scripts.libraries.cache_bytes(),
        databases: databases.map(overhead_of).collect(),
    }
}

/// The bytes of values that replies to clients refer to, and the part of them that only they still do.
pub(crate) fn bytes_shared_by_replies(server: &Server) -> [usize; 2] {
    let clients = server
        .clients
        .in_any_order()
        .filter(|it| it.output.shared_bytes() > 0 && it.class() != ClientClass::Replica);
    clients.fold([0, 0], |[shared, solely_held], client| {
        [shared + client.output.shared_bytes(), solely_held + client.output.solely_held_bytes()]
    })
}

/// How many tables of keys are being rehashed, and the bytes that this will free.
pub(crate) fn rehashing(keyspace: &Keyspace) -> (usize, usize) {
    let databases = (0..keyspace.database_count()).filter(|&db| keyspace.key_count(db) > 0);
    let tables = databases.flat_map(|db| keyspace.tables(db)).filter(|table| table.is_rehashing());
    tables.fold((0, 0), |(count, bytes), table| (count + 1, bytes + table.rehashing_size()))
}

pub(super) fn report_memory(server: &Server, report: &mut Report) {
    let memory = memory_use(server);
    report.size("used_memory", memory.used as u64);
    report.size("used_memory_rss", memory.resident as u64);
    report.size("used_memory_peak", memory.peak as u64);
    report.field("used_memory_peak_time", server.memory_marks.peak_unix_seconds.get());
    report.field("used_memory_peak_perc", format_args!("{:.2}%", memory.peak_percent()));
    report.field("used_memory_overhead", memory.overhead());
    report.field("used_memory_startup", memory.startup);
    report.field("used_memory_dataset", memory.dataset());
    report.field("used_memory_dataset_perc", format_args!("{:.2}%", memory.dataset_percent()));
    report.field("allocator_allocated", memory.used);
    report.field("allocator_active", memory.allocator_active);
    report.field("allocator_resident", memory.allocator_resident);
    report.zeros("allocator_muzzy");
    report.size("total_system_memory", system::total_memory_bytes());
    let (cache, libraries) = (&server.scripts.cache, &server.scripts.libraries);
    let (for_eval, for_functions) = (cache.interpreter_bytes(), libraries.interpreter_bytes());
    report.field("used_memory_lua", for_eval);
    report.field("used_memory_vm_eval", for_eval);
    report.field("used_memory_lua_human", human_bytes(for_eval as u64));
    report.field("used_memory_scripts_eval", memory.scripts);
    report.field("number_of_cached_scripts", cache.len());
    report.field("number_of_functions", libraries.function_count());
    report.field("number_of_libraries", libraries.iter().len());
    report.field("used_memory_vm_functions", for_functions);
    report.size("used_memory_vm_total", (for_eval + for_functions) as u64);
    report.field("used_memory_functions", memory.functions);
    let scripts = (memory.scripts + memory.functions) as u64;
    report.field("used_memory_scripts", scripts);
    report.field("used_memory_scripts_human", human_bytes(scripts));
    report.size("maxmemory", server.config.maxmemory);
    report.field("maxmemory_policy", server.config.maxmemory_policy.to_string());
    for Layer { info_name, ratio, excess_bytes, .. } in memory.layers() {
        report.field(format_args!("{info_name}_ratio"), format_args!("{ratio:.2}"));
        report.field(format_args!("{info_name}_bytes"), excess_bytes);
    }
    report.field(
        "mem_not_counted_for_evict",
        server.eviction.exempt_bytes(server.memory_beside_data(), &server.config),
    );
    report.field("mem_replication_backlog", memory.replication_backlog);
    let (backlog, held_by_replicas) = server.replication.memory_usage(&server.config);
    report.field("mem_total_replication_buffers", backlog + held_by_replicas);
    // A replica gets no writes until its full sync is over.
    report.zeros("mem_replica_full_sync_buffer mem_replicas_repl_buffer");
    report.field("mem_clients_slaves", memory.replica_clients);
    report.field("mem_clients_normal", memory.normal_clients);
    let [shared, solely_held] = bytes_shared_by_replies(server);
    report.field("mem_clients_normal_shared", shared);
    report.field("mem_clients_normal_unshared", solely_held);
    report.field("mem_cluster_links", memory.cluster_links);
    report.field("mem_aof_buffer", memory.aof_buffer);
    report.field("mem_allocator", "mimalloc");
    report.field("mem_overhead_db_hashtable_rehashing", rehashing(&server.keyspace).1);
    report.field("active_defrag_running", server.defragmentation.effort());
    report.field("lazyfree_pending_objects", server.keyspace.disposal().pending_objects());
    report.field("lazyfreed_objects", server.keyspace.disposal().freed_objects());
}
