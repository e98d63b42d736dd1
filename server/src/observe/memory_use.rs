//! Where the memory goes, for `INFO memory` and `MEMORY STATS`.

use std::cell::Cell;

use object::number::human_bytes;

use super::Report;
use crate::clients::ClientClass;
use crate::server::Server;
use crate::system;

/// Levels of memory in use that are worth remembering.
#[derive(Debug, Default)]
pub(crate) struct MemoryMarks {
    /// Before any data was loaded.
    pub(crate) startup: usize,
    peak: Cell<usize>,
}

impl MemoryMarks {
    /// Returns the bytes in use.
    #[inline]
    pub(crate) fn note_peak(&self) -> usize {
        let used = zmalloc::used_bytes();
        self.peak.set(self.peak.get().max(used));
        used
    }
}

/// All in bytes.
pub(crate) struct MemoryUse {
    pub(crate) used: usize,
    pub(crate) peak: usize,
    pub(crate) startup: usize,
    /// What is in use, with the holes in its slabs.
    pub(crate) allocator_active: usize,
    /// That, with the empty slabs that have not gone back to the system.
    pub(crate) allocator_resident: usize,
    /// The whole process's.
    pub(crate) resident: usize,
    /// Both Lua interpreters, which are no part of `used`.
    pub(crate) interpreters: usize,
    /// The tables of tracked and awaited keys, and the spare buffers, which are no one client's.
    pub(crate) shared_by_clients: usize,
    pub(crate) normal_clients: usize,
    pub(crate) replica_clients: usize,
    pub(crate) replication_backlog: usize,
    pub(crate) cluster_links: usize,
    pub(crate) log_buffer: usize,
    pub(crate) scripts: usize,
    pub(crate) functions: usize,
    /// Each database that has keys, with the size of its tables and of its index of deadlines.
    pub(crate) databases: Vec<(usize, db::Overhead)>,
}

impl MemoryUse {
    /// What is not keys and values.
    pub(crate) fn overhead(&self) -> usize {
        let tables = self.databases.iter().map(|(_, bytes)| bytes.tables + bytes.expiry_index);
        let clients = self.normal_clients + self.replica_clients + self.shared_by_clients;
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

    /// The steps from what is in use to what is resident, and then all of them as one.
    pub(crate) fn layers(&self) -> [Layer; 4] {
        [
            Layer::new(
                "allocator_frag",
                "allocator-fragmentation",
                self.allocator_active,
                self.used,
            ),
            Layer::new(
                "allocator_rss",
                "allocator-rss",
                self.allocator_resident,
                self.allocator_active,
            ),
            Layer::new("rss_overhead", "rss-overhead", self.resident, self.allocator_resident),
            Layer::new("mem_fragmentation", "fragmentation", self.resident, self.used),
        ]
    }
}

/// How one measure of memory compares with a narrower one.
pub(crate) struct Layer {
    info_name: &'static str,
    pub(crate) stats_name: &'static str,
    /// It is 0 if the narrower one is not known.
    pub(crate) ratio: f64,
    pub(crate) excess_bytes: i64,
}

impl Layer {
    fn new(info_name: &'static str, stats_name: &'static str, gross: usize, net: usize) -> Self {
        let ratio = if net > 0 { gross as f64 / net as f64 } else { 0.0 };
        Self { info_name, stats_name, ratio, excess_bytes: gross as i64 - net as i64 }
    }
}

impl Server {
    pub(crate) fn memory_use(&self) -> MemoryUse {
        let of_clients = |are_replicas: bool| {
            let clients = self.clients.iter().map(|(_, client)| client);
            let chosen = clients.filter(|it| (it.class() == ClientClass::Replica) == are_replicas);
            chosen.map(|client| client.memory_usage()).sum::<usize>()
        };
        let (used, keyspace) = (self.memory_marks.note_peak(), &self.keyspace);
        let allocator_active = used + zmalloc::wasted_bytes();
        let databases = (0..keyspace.database_count()).filter(|&db| keyspace.key_count(db) > 0);
        let (backlog, held_by_replicas) = self.replication.memory_usage(&self.config);
        MemoryUse {
            used,
            peak: self.memory_marks.peak.get(),
            startup: self.memory_marks.startup,
            allocator_active,
            allocator_resident: allocator_active + zmalloc::retained_bytes(),
            resident: system::resident_bytes(),
            interpreters: self.scripts.cache.interpreter_bytes()
                + self.scripts.libraries.interpreter_bytes(),
            shared_by_clients: self.tracking.memory_usage()
                + self.blocking.memory_usage()
                + self.buffers.memory_usage(),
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
        report.field("allocator_allocated", memory.used);
        report.field("allocator_active", memory.allocator_active);
        report.field("allocator_resident", memory.allocator_resident);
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
        for Layer { info_name, ratio, excess_bytes, .. } in memory.layers() {
            report.field(format_args!("{info_name}_ratio"), format_args!("{ratio:.2}"));
            report.field(format_args!("{info_name}_bytes"), excess_bytes);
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
