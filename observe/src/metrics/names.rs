//! The fields of `INFO` and `CLUSTER INFO` that are metrics, under redis_exporter's names.
//!
//! A word is a field, and after `=` its metric if that is named otherwise. A field that is not
//! listed is not shown, so no text can reach the page by accident.

use super::page::Kind;

/// `promtool` refuses the exporter's `_duration_sec`, so those four end in `_seconds` here.
const GAUGES: &str = "
    uptime_in_seconds process_id io_threads_active
    connected_clients cluster_connections blocked_clients tracking_clients clients_in_timeout_table
    maxclients=max_clients total_blocking_keys total_blocking_keys_on_nokey
    client_recent_max_input_buffer=client_recent_max_input_buffer_bytes
    client_recent_max_output_buffer=client_recent_max_output_buffer_bytes

    used_memory=memory_used_bytes used_memory_rss=memory_used_rss_bytes
    used_memory_peak=memory_used_peak_bytes used_memory_overhead=memory_used_overhead_bytes
    used_memory_startup=memory_used_startup_bytes used_memory_dataset=memory_used_dataset_bytes
    used_memory_lua=memory_used_lua_bytes used_memory_scripts=memory_used_scripts_bytes
    used_memory_scripts_eval=memory_used_scripts_eval_bytes
    used_memory_functions=memory_used_functions_bytes used_memory_vm_eval=memory_used_vm_eval_bytes
    used_memory_vm_functions=memory_used_vm_functions_bytes used_memory_vm_total=memory_used_vm_total
    maxmemory=memory_max_bytes total_system_memory=total_system_memory_bytes
    allocator_allocated=allocator_allocated_bytes allocator_active=allocator_active_bytes
    allocator_resident=allocator_resident_bytes
    allocator_frag_ratio allocator_frag_bytes allocator_rss_ratio allocator_rss_bytes
    mem_fragmentation_ratio mem_fragmentation_bytes mem_clients_normal mem_clients_slaves
    mem_not_counted_for_evict=mem_not_counted_for_eviction_bytes
    mem_total_replication_buffers=mem_total_replication_buffers_bytes
    number_of_cached_scripts number_of_functions number_of_libraries lazyfree_pending_objects
    active_defrag_running active_defrag_hits=defrag_hits active_defrag_misses=defrag_misses
    active_defrag_key_hits=defrag_key_hits active_defrag_key_misses=defrag_key_misses

    loading=loading_dump_file async_loading
    rdb_changes_since_last_save rdb_bgsave_in_progress rdb_last_bgsave_status
    rdb_last_save_time=rdb_last_save_timestamp_seconds rdb_last_cow_size=rdb_last_cow_size_bytes
    rdb_last_bgsave_time_sec=rdb_last_bgsave_duration_seconds
    rdb_current_bgsave_time_sec=rdb_current_bgsave_duration_seconds
    rdb_last_load_keys_expired=rdb_last_load_expired_keys
    rdb_last_load_keys_loaded=rdb_last_load_loaded_keys
    aof_enabled aof_rewrite_in_progress aof_rewrite_scheduled aof_pending_rewrite aof_buffer_length
    aof_last_bgrewrite_status aof_last_write_status aof_pending_bio_fsync aof_delayed_fsync
    aof_last_rewrite_time_sec=aof_last_rewrite_duration_seconds
    aof_current_rewrite_time_sec=aof_current_rewrite_duration_seconds
    aof_last_cow_size=aof_last_cow_size_bytes aof_current_size=aof_current_size_bytes
    aof_base_size=aof_base_size_bytes module_fork_in_progress module_fork_last_cow_size

    pubsub_channels pubsub_patterns pubsubshard_channels latest_fork_usec
    tracking_total_keys tracking_total_items tracking_total_prefixes
    expired_stale_perc=expired_stale_percentage migrate_cached_sockets=migrate_cached_sockets_total

    connected_slaves master_repl_offset second_repl_offset slave_priority slave_expires_tracked_keys
    repl_backlog_size=replication_backlog_bytes repl_backlog_active=repl_backlog_is_active
    repl_backlog_first_byte_offset repl_backlog_histlen=repl_backlog_history_bytes
    sync_full=replica_resyncs_full sync_partial_ok=replica_partial_resync_accepted
    sync_partial_err=replica_partial_resync_denied

    cluster_enabled cluster_state cluster_known_nodes cluster_size cluster_current_epoch
    cluster_my_epoch cluster_slots_assigned cluster_slots_ok cluster_slots_pfail cluster_slots_fail

    sentinel_masters sentinel_tilt sentinel_running_scripts sentinel_scripts_queue_length
    sentinel_simulate_failure_flags";

const COUNTERS: &str = "
    total_connections_received=connections_received_total
    rejected_connections=rejected_connections_total
    total_commands_processed=commands_processed_total
    total_net_input_bytes=net_input_bytes_total total_net_output_bytes=net_output_bytes_total
    total_net_repl_input_bytes=net_repl_input_bytes_total
    total_net_repl_output_bytes=net_repl_output_bytes_total
    expired_keys=expired_keys_total expired_subkeys=expired_subkeys_total
    expired_time_cap_reached_count=expired_time_cap_reached_total
    evicted_keys=evicted_keys_total evicted_clients=evicted_clients_total
    evicted_scripts=evicted_scripts_total
    keyspace_hits=keyspace_hits_total keyspace_misses=keyspace_misses_total rdb_saves=rdb_saves_total
    used_cpu_sys=cpu_sys_seconds_total used_cpu_user=cpu_user_seconds_total
    used_cpu_sys_children=cpu_sys_children_seconds_total
    used_cpu_user_children=cpu_user_children_seconds_total
    used_cpu_sys_main_thread=cpu_sys_main_thread_seconds_total
    used_cpu_user_main_thread=cpu_user_main_thread_seconds_total
    total_error_replies unexpected_error_replies dump_payload_sanitizations
    total_reads_processed total_writes_processed
    io_threaded_reads_processed io_threaded_writes_processed
    client_query_buffer_limit_disconnections=client_query_buffer_limit_disconnections_total
    client_output_buffer_limit_disconnections=client_output_buffer_limit_disconnections_total
    acl_access_denied_auth=acl_access_denied_auth_total
    acl_access_denied_cmd=acl_access_denied_cmd_total
    acl_access_denied_key=acl_access_denied_key_total
    acl_access_denied_channel=acl_access_denied_channel_total
    acl_access_denied_tls_cert=acl_access_denied_tls_cert_total
    acl_access_denied_db=acl_access_denied_db_total
    cluster_stats_messages_sent=cluster_messages_sent_total
    cluster_stats_messages_received=cluster_messages_received_total";

/// The server's own error codes. A script can make up others, out of a key's name for one.
pub(super) const ERROR_CODES: &str = "
    ASK BUSY BUSYGROUP BUSYKEY CLUSTERDOWN CROSSSLOT ERR EXECABORT INPROG INVALIDOBJ IOERR LOADING
    MASTERDOWN MISCONF MOVED NOAUTH NOGOODSLAVE NOGROUP NOMASTERLINK NOPERM NOPROTO NOQUORUM
    NOREPLICAS NOSCRIPT NOTBUSY OOM READONLY TRYAGAIN UNBLOCKED UNKILLABLE WRONGPASS WRONGTYPE";

/// Each field, with its metric's name and kind.
pub(super) fn fields() -> impl Iterator<Item = (&'static str, &'static str, Kind)> {
    [(GAUGES, Kind::Gauge), (COUNTERS, Kind::Counter)].into_iter().flat_map(|(words, kind)| {
        words.split_whitespace().map(move |word| {
            let (field, name) = word.split_once('=').unwrap_or((word, word));
            (field, name, kind)
        })
    })
}
