//! Where the memory goes, for `INFO memory`, `MEMORY STATS` and `MEMORY DOCTOR`.

use object::number::human_bytes;

/// Where a server's memory goes. All figures are bytes.
#[derive(Debug, Default)]
pub struct MemoryUse {
    /// What is allocated.
    pub used: usize,
    /// The most that has been.
    pub peak: usize,
    /// What was allocated before any data was loaded.
    pub startup: usize,
    /// What is in use, with the holes in its slabs.
    pub allocator_active: usize,
    /// That, with the empty slabs that have not gone back to the system.
    pub allocator_resident: usize,
    /// The whole process's.
    pub resident: usize,
    /// Both Lua interpreters, which are no part of `used`.
    pub interpreters: usize,
    /// The tables of tracked and awaited keys, and the spare buffers, which are no one client's.
    pub shared_by_clients: usize,
    /// The buffers and the state of all clients but replicas.
    pub normal_clients: usize,
    /// The same for replicas, with what only they hold of the replication stream.
    pub replica_clients: usize,
    /// The replication backlog.
    pub replication_backlog: usize,
    /// The buffers of the cluster bus.
    pub cluster_links: usize,
    /// What waits to be written to the AOF.
    pub aof_buffer: usize,
    /// The cache of scripts.
    pub scripts: usize,
    /// The libraries of functions.
    pub functions: usize,
    /// Each database that has keys.
    pub databases: Vec<DatabaseOverhead>,
}

/// What one database takes besides its keys and values.
#[derive(Debug, Clone, Copy)]
pub struct DatabaseOverhead {
    /// Its number.
    pub db: usize,
    /// The bytes of its hash tables.
    pub tables: usize,
    /// The bytes of its index of expiry times.
    pub expiry_index: usize,
}

impl MemoryUse {
    /// What is not keys and values.
    pub fn overhead(&self) -> usize {
        let tables = self.databases.iter().map(|db| db.tables + db.expiry_index);
        let clients = self.normal_clients + self.replica_clients + self.shared_by_clients;
        let buffers = self.replication_backlog + self.cluster_links + self.aof_buffer;
        self.startup + clients + buffers + self.scripts + self.functions + tables.sum::<usize>()
    }

    /// The keys and values.
    pub fn dataset(&self) -> usize {
        self.used.saturating_sub(self.overhead())
    }

    /// What has been allocated since the start.
    pub fn since_startup(&self) -> usize {
        self.used.saturating_sub(self.startup)
    }

    /// The part of that which is keys and values.
    pub fn dataset_percent(&self) -> f64 {
        100.0 * self.dataset() as f64 / self.since_startup().max(1) as f64
    }

    /// What is in use, as a part of the peak.
    pub fn peak_percent(&self) -> f64 {
        100.0 * self.used as f64 / self.peak.max(1) as f64
    }

    /// The steps from what is in use to what is resident, and then all of them as one.
    pub fn layers(&self) -> [Layer; 4] {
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
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Layer {
    /// Its name in `INFO`.
    pub info_name: &'static str,
    /// Its name in `MEMORY STATS`.
    pub stats_name: &'static str,
    /// The wider measure divided by the narrower, or 0 if that is not known.
    pub ratio: f64,
    /// Their difference.
    pub excess_bytes: i64,
}

impl Layer {
    fn new(info_name: &'static str, stats_name: &'static str, gross: usize, net: usize) -> Self {
        let ratio = if net > 0 { gross as f64 / net as f64 } else { 0.0 };
        Self { info_name, stats_name, ratio, excess_bytes: gross as i64 - net as i64 }
    }
}

impl MemoryUse {
    /// What `MEMORY DOCTOR` says.
    pub fn diagnosis(&self) -> String {
        let findings = findings(self).concat();
        if findings.is_empty() {
            return "Nothing is unusual in this server's use of memory.\n".into();
        }
        findings
    }
}

fn findings(memory: &MemoryUse) -> Vec<String> {
    const NOTABLE: usize = 10 << 20;
    let checks = [
        (
            memory.peak - memory.used,
            "more were in use at the peak; MEMORY PURGE returns what is still held",
        ),
        (
            memory.resident.saturating_sub(memory.used + memory.interpreters),
            "are resident but not in use; try MEMORY PURGE",
        ),
        (memory.normal_clients, "are in clients' buffers; CLIENT LIST shows whose"),
        (memory.replica_clients, "wait for replicas, which cannot keep up"),
        (memory.shared_by_clients, "remember the keys that clients track or wait for"),
        (
            memory.scripts + memory.interpreters,
            "are held by Lua; SCRIPT FLUSH frees the scripts that SCRIPT LOAD has kept",
        ),
    ];
    let notable = checks.iter().filter(|(bytes, _)| *bytes > NOTABLE.max(memory.used / 2));
    notable.map(|(bytes, what)| format!("* {} {what}.\n", human_bytes(*bytes as u64))).collect()
}
