//! Where the memory goes, for `INFO memory` and `MEMORY STATS`.

use super::{Report, human_bytes};
use crate::clients::ClientClass;
use crate::server::Server;
use crate::{memory, system};

/// Levels of memory in use that are worth remembering.
#[derive(Debug, Default)]
pub(crate) struct MemoryMarks {
    /// Before any data was loaded.
    pub(crate) startup: usize,
    peak: usize,
}

impl MemoryMarks {
    pub(crate) fn note_peak(&mut self) {
        self.peak = self.peak.max(memory::used_bytes());
    }
}

/// All in bytes.
pub(crate) struct MemoryUse {
    pub(crate) used: usize,
    pub(crate) peak: usize,
    pub(crate) startup: usize,
    pub(crate) resident: usize,
    pub(crate) normal_clients: usize,
    pub(crate) replica_clients: usize,
    pub(crate) replication_backlog: usize,
    pub(crate) cluster_links: usize,
    pub(crate) log_buffer: usize,
    pub(crate) scripts: usize,
    pub(crate) functions: usize,
    /// Each database that has keys, with the size of its tables and of its index of deadlines.
    pub(crate) databases: Vec<(usize, (usize, usize))>,
}

impl MemoryUse {
    /// What is not keys and values.
    pub(crate) fn overhead(&self) -> usize {
        let tables = self.databases.iter().map(|(_, (tables, deadlines))| tables + deadlines);
        let clients = self.normal_clients + self.replica_clients;
        let buffers = self.replication_backlog + self.cluster_links + self.log_buffer;
        self.startup + clients + buffers + self.scripts + self.functions + tables.sum::<usize>()
    }

    pub(crate) fn dataset(&self) -> usize {
        self.used.saturating_sub(self.overhead())
    }

    pub(crate) fn since_startup(&self) -> usize {
        self.used.saturating_sub(self.startup)
    }

    pub(crate) fn dataset_percent(&self) -> f64 {
        100.0 * self.dataset() as f64 / self.since_startup().max(1) as f64
    }

    pub(crate) fn peak_percent(&self) -> f64 {
        100.0 * self.used as f64 / self.peak.max(1) as f64
    }

    /// Resident memory for each byte in use, and how many bytes more it is.
    pub(crate) fn fragmentation(&self) -> (f64, i64) {
        overhead(self.resident, self.used)
    }
}

fn overhead(gross: usize, net: usize) -> (f64, i64) {
    (gross as f64 / net.max(1) as f64, gross as i64 - net as i64)
}

impl Server {
    pub(crate) fn memory_use(&self) -> MemoryUse {
        let of_clients = |are_replicas: bool| {
            let clients = self.clients.iter().map(|(_, client)| client);
            let chosen = clients.filter(|it| (it.class() == ClientClass::Replica) == are_replicas);
            chosen.map(|client| client.memory_usage()).sum::<usize>()
        };
        let (used, keyspace) = (memory::used_bytes(), &self.keyspace);
        let databases = (0..keyspace.database_count()).filter(|&db| keyspace.key_count(db) > 0);
        let (backlog, held_by_replicas) = self.replication.memory_usage(&self.config);
        MemoryUse {
            used,
            peak: self.memory_marks.peak.max(used),
            startup: self.memory_marks.startup,
            resident: system::resident_bytes(),
            normal_clients: of_clients(false),
            replica_clients: of_clients(true) + held_by_replicas,
            replication_backlog: backlog,
            cluster_links: self.cluster_links_memory(),
            log_buffer: self.persistence.log_buffer_len(),
            scripts: self.scripts.cache.cache_bytes(),
            functions: self.scripts.libraries.cache_bytes(),
            databases: databases.map(|db| (db, keyspace.overhead_bytes(db))).collect(),
        }
    }

    pub(super) fn report_memory(&self, report: &mut Report) {
        let memory = self.memory_use();
        report.size("used_memory", memory.used as u64);
        report.size("used_memory_rss", memory.resident as u64);
        report.size("used_memory_peak", memory.peak as u64);
        report.field("used_memory_peak_perc", format_args!("{:.2}%", memory.peak_percent()));
        report.field("used_memory_overhead", memory.overhead());
        report.field("used_memory_startup", memory.startup);
        report.field("used_memory_dataset", memory.dataset());
        report.field("used_memory_dataset_perc", format_args!("{:.2}%", memory.dataset_percent()));
        let active = memory.used + memory::wasted_bytes();
        report.field("allocator_allocated", memory.used);
        report.field("allocator_active", active);
        // The allocator's pages are not told apart from the process's.
        report.field("allocator_resident", memory.resident);
        report.size("total_system_memory", system::total_memory_bytes());
        let (cache, libraries) = (&self.scripts.cache, &self.scripts.libraries);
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
        report.size("maxmemory", self.config.maxmemory);
        report.field("maxmemory_policy", self.config.maxmemory_policy);
        for (layer, (ratio, excess)) in [
            ("allocator_frag", overhead(active, memory.used)),
            ("allocator_rss", overhead(memory.resident, active)),
            ("rss_overhead", (1.0, 0)),
            ("mem_fragmentation", memory.fragmentation()),
        ] {
            report.field(format_args!("{layer}_ratio"), format_args!("{ratio:.2}"));
            report.field(format_args!("{layer}_bytes"), excess);
        }
        report.field("mem_not_counted_for_evict", self.bytes_exempt_from_maxmemory());
        report.field("mem_replication_backlog", memory.replication_backlog);
        let (backlog, held_by_replicas) = self.replication.memory_usage(&self.config);
        report.field("mem_total_replication_buffers", backlog + held_by_replicas);
        report.field("mem_clients_slaves", memory.replica_clients);
        report.field("mem_clients_normal", memory.normal_clients);
        report.field("mem_cluster_links", memory.cluster_links);
        report.field("mem_aof_buffer", memory.log_buffer);
        report.field("mem_allocator", "mimalloc");
        report.field("active_defrag_running", self.defragmentation.effort());
        report.field("lazyfree_pending_objects", self.keyspace.disposal().pending_objects());
        report.field("lazyfreed_objects", self.keyspace.disposal().freed_objects());
    }
}
