//! How settings reach the server's parts: at the start, after `CONFIG SET`, and back into the file.

use std::io;

use cluster::Cluster;
use config::{Config, NO_DIR, SetError, SlotStatistics};
use db::UsageMeasure;
use replication::Replication;

use crate::network::{LOOKUP_PATIENCE, Tls, resolve_bind};
use crate::server::Server;

/// Whether `INFO keysizes` counts collections by their memory. That can only begin at the start.
pub(crate) fn wants_memory_histograms(config: &Config) -> bool {
    config.key_memory_histograms
        || (config.cluster_enabled
            && config.cluster_slot_stats_enabled.contains(SlotStatistics::MEM))
}

impl Server {
    /// Changes the settings, or if one cannot be applied, leaves all as they were.
    pub(crate) fn reconfigure(&mut self, mut new: Config) -> Result<(), SetError> {
        if new.key_memory_histograms && !self.config.key_memory_histograms {
            let reason = "memory tracking cannot be enabled at runtime";
            return Err(SetError::failed("key-memory-histograms", reason));
        }
        if new.bind != self.config.bind {
            resolve_bind(&mut new, &mut self.network.resolver, LOOKUP_PATIENCE);
        }
        let old = std::mem::replace(&mut self.config, new);
        let (old_password, was_believed) = (old.requirepass.clone(), old.restored_data_wins);
        let outcome = self.apply_config(&old);
        if outcome.is_err() {
            let refused = std::mem::replace(&mut self.config, old);
            if let Err(error) = self.apply_config(&refused) {
                self.log
                    .warning(format_args!("Failed to restore the previous configuration: {error}"));
                // Persistence has its own copy, which must not keep what was refused.
                _ = self.reconfigure_persistence();
            }
        }
        if outcome.is_ok() && self.config.requirepass != old_password {
            self.logins().apply_requirepass();
        }
        if self.config.restored_data_wins && !was_believed {
            self.with_replication(Replication::settle);
            _ = self.with_cluster(Cluster::believe_data);
        }
        self.spread_config();
        outcome
    }

    /// Changes settings of which `name` is about TLS. The files are read again even if their names
    /// are the same, which is how a certificate is renewed.
    pub(crate) fn reconfigure_tls(&mut self, new: Config, name: &[u8]) -> Result<(), SetError> {
        let tls = Tls::open(&new).map_err(|error| {
            self.log.warning(format_args!("{error:#}"));
            let reason = "Unable to update TLS configuration. Check server logs.";
            SetError::failed(name.to_ascii_lowercase(), reason)
        })?;
        self.reconfigure(new)?;
        self.network.tls = tls;
        // A kept connection may be of the other kind.
        self.network.migration_targets = Default::default();
        Ok(())
    }

    /// Brings the configuration file up to date, if there is one. `lines` take the place of those that
    /// start with the same word.
    pub(crate) fn rewrite_config(
        &self,
        with_defaults: bool,
        lines: impl IntoIterator<Item = Vec<Vec<u8>>>,
    ) -> io::Result<()> {
        let Some(path) = &self.config.origin.file else { return Ok(()) };
        let old_text = match config::read_file(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            outcome => outcome?,
        };
        let statements: Vec<_> =
            self.acl.statements(&self.config).into_iter().chain(lines).collect();
        let mut config = self.replication.with_role(&self.config);
        // A cluster node's primary is in `nodes.conf`.
        config.replicaof.take_if(|_| self.cluster.is_some());
        let text = config.rewrite(&old_text, with_defaults, &statements);
        config::replace_file(path, &text, crate::sandbox::ownership())
    }

    /// Acts on the settings that differ from `old`, where that can fail.
    fn apply_config(&mut self, old: &Config) -> Result<(), SetError> {
        self.config.check_for_process(zmalloc::used_bytes() > 0)?;
        if !self.config.has_dir() && self.config.dir != old.dir {
            return Err(SetError::failed("dir", NO_DIR));
        }
        if self.config.forbids_huge_pages() != old.forbids_huge_pages() {
            crate::system::forbid_huge_pages(self.config.forbids_huge_pages());
        }
        if self.config.io_uring != old.io_uring {
            self.links.reopen_ring(&self.config);
        }
        if self.config.maxclients > old.maxclients && !self.config.is_embedded() {
            let possible = crate::system::make_room_for_clients(&self.config);
            if possible < self.config.maxclients {
                let reason = format!(
                    "The operating system is not able to handle the specified number of clients, try with {possible}"
                );
                return Err(SetError::failed("maxclients", reason));
            }
        }
        let is_replica = self.replication.is_replica();
        self.oom_score.apply(is_replica, &self.config, &self.log).map_err(|_| {
            SetError::failed(
                "oom-score-adj",
                "Failed to set current oom_score_adj. Check server logs.",
            )
        })?;
        self.network.listeners.reopen_if_changed(
            old,
            &self.config,
            &self.network.reactor,
            &self.log,
        )?;
        if let Some(mut cluster) = self.cluster_io() {
            cluster.reopen_if_changed(old)?;
        }
        self.metrics_port.reopen_if_changed(old, &self.config, &self.network.reactor, &self.log)?;
        self.reconfigure_persistence()
    }

    /// Hands each part the settings that it keeps a copy of.
    pub(crate) fn spread_config(&mut self) {
        let (config, limits) = (&self.config, &mut self.limits);
        limits.hash_max_listpack_entries = config.hash_max_listpack_entries;
        limits.hash_max_listpack_value = config.hash_max_listpack_value;
        limits.set_max_intset_entries = config.set_max_intset_entries;
        limits.set_max_listpack_entries = config.set_max_listpack_entries;
        limits.set_max_listpack_value = config.set_max_listpack_value;
        limits.zset_max_listpack_entries = config.zset_max_listpack_entries;
        limits.zset_max_listpack_value = config.zset_max_listpack_value;
        limits.list_max_listpack_size = config.list_max_listpack_size.into();
        limits.list_compress_depth = config.list_compress_depth;
        limits.stream_node_max_bytes = config.stream_node_max_bytes;
        limits.stream_node_max_entries = config.stream_node_max_entries;
        limits.stream_window =
            object::stream::Window::new(config.stream_idmp_duration, config.stream_idmp_maxsize)
                .expect("the directives have the ranges of a window");
        limits.hll_sparse_max_bytes = config.hll_sparse_max_bytes;
        self.keyspace.set_usage_measure(match config.maxmemory_policy.is_lfu() {
            true => UsageMeasure::Frequency {
                log_factor: config.lfu_log_factor,
                decay_minutes: config.lfu_decay_time,
            },
            false => UsageMeasure::Recency,
        });
        if !wants_memory_histograms(config) {
            self.keyspace.set_counts_memory(false);
        }
        self.keyspace.set_counts_reads(!config.maxmemory_policy.is_lrm());
        let settings = &mut self.data_settings;
        settings.databases = config.databases;
        settings.string_len_max = config.proto_max_bulk_len;
        settings.unlinks_replaced_keys = config.lazyfree_lazy_server_del;
        settings.unlinks_expired_keys = config.lazyfree_lazy_expire;
        settings.is_cluster = config.cluster_enabled;
        settings.compression = config.rdbcompression.into();
        settings.imports = config.import_mode;
        settings.nested_scans_expire = config.lazyexpire_nested_arbitrary_keys;
        self.scripts.configure(config);
        self.replication.configure(config);
        if let Some(cluster) = &mut self.cluster {
            cluster.configure(config);
        }
        crate::process::enable_crash_reports(config.crash_log_enabled);
        self.log.configure(config);
        self.clients.configure(config);
        self.acl.denials.set_len_max(config.acllog_max_len);
        self.latency.set_threshold_ms(config.latency_monitor_threshold);
        self.command_logs.configure(config);
        self.cron.schedule(config, self.clients.len(), &mut self.network.reactor);
        self.eviction.look_again();
        self.apply_pauses();
    }
}
