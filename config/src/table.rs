//! Every directive: its names, field, default, syntax, flags and summary.

use std::path::PathBuf;

use super::choices::*;
use super::compound::*;
use super::directive::{Directive, Flags, directives};
use super::file::Origin;
use super::syntax::*;

directives! {
    // Network
    "bind" => bind: Vec<String> = "* -::*", Compound, [WORDS],
        "Addresses to listen on; one that starts with `-` may be missing.";
    "port" => port: u16 = "6379", Integer(0, 65535), [],
        "TCP port; 0 turns TCP off.";
    "tcp-backlog" => tcp_backlog: u32 = "511", Integer(0, INT_MAX), [IMMUTABLE],
        "Connections that may wait to be accepted.";
    "tcp-keepalive" => tcp_keepalive: u32 = "300", Integer(0, INT_MAX), [],
        "Seconds of silence before TCP probes a peer; 0 never probes.";
    "unixsocket" => unixsocket: Option<PathBuf> = "", Text::Any, [IMMUTABLE],
        "Path of a Unix socket to listen on.";
    "unixsocketperm" => unixsocketperm: u32 = "0", Permissions, [IMMUTABLE],
        "Mode of the Unix socket; 0 leaves it to the umask.";
    "unixsocketgroup" => unixsocketgroup: Option<String> = "", Text::Any,
        [IMMUTABLE, TAKES_SAME_VALUE],
        "Group that the Unix socket is given to.";
    "bind-source-addr" => bind_source_addr: Option<String> = "", Text::Any, [],
        "Local address of outgoing connections.";
    "socket-mark-id" => socket_mark_id: u32 = "0", Integer(0, UINT_MAX), [IMMUTABLE, NO_EFFECT],
        "Routing mark of listening sockets.";
    "protected-mode" => protected_mode: ProtectedMode = "yes", Choice, [],
        "While there is no password, refuse clients and unknown cluster nodes from other machines, or with `private`, from the internet.";
    "timeout" => timeout: u64 = "0", Integer(0, INT_MAX), [],
        "Seconds after which an idle client is closed; 0 is never.";
    "handshake-timeout" => handshake_timeout: u64 = "10000", Integer(1, INT_MAX), [],
        "Milliseconds that a TLS handshake, or a request for metrics, may take. Only Kermes has this.";
    "maxclients" => maxclients: usize = "10000", Integer(1, UINT_MAX), [],
        "Most clients connected at once.";
    "max-new-connections-per-cycle" => max_new_connections_per_cycle: usize = "1000",
        Integer(1, 1000), [],
        "Most connections without TLS that are accepted before the clients are served again.";
    "max-new-tls-connections-per-cycle" => max_new_tls_connections_per_cycle: usize = "1000",
        Integer(1, 1000), [],
        "The same for connections to `tls-port`.";
    "proto-max-bulk-len" => proto_max_bulk_len: usize = "512mb", Size(1 << 20, LONG_MAX), [],
        "Longest argument of a request, and longest string value.";
    "client-query-buffer-limit" => client_query_buffer_limit: usize = "1gb",
        Size(1 << 20, LONG_MAX), [],
        "Most unprocessed input of one client.";
    "client-output-buffer-limit" => client_output_buffer_limit: OutputLimits
        = "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", Compound, [WORDS],
        "Most unsent output of one client, by class.";
    "io-uring" => io_uring: bool = "yes", YesNo, [],
        "Read and write many clients in one system call, where Linux allows it. Only Kermes has this.";
    "io-threads" => io_threads: usize = "1", Integer(1, 256), [IMMUTABLE],
        "Threads that read and write clients under load, counting the one that runs the commands.";
    "io-threads-do-reads" => io_threads_do_reads: bool = "no", YesNo,
        [IMMUTABLE, NO_EFFECT, TAKES_SAME_VALUE],
        "Let the I/O threads read requests too, as they always do.";
    "io-threads-always-active" => io_threads_always_active: bool = "no", YesNo, [HIDDEN],
        "Use the I/O threads also under a light load.";
    "min-io-threads-avoid-copy-reply" => min_io_threads_avoid_copy_reply: u32 = "7",
        Integer(0, INT_MAX), [HIDDEN, NO_EFFECT],
        "I/O threads from which no string is copied into a reply.";
    "min-string-size-avoid-copy-reply" => min_string_size_avoid_copy_reply: u32 = "16384",
        Integer(0, INT_MAX), [HIDDEN, NO_EFFECT],
        "Length from which a reply shares a string. Kermes does so from 4 KB.";
    "min-string-size-avoid-copy-reply-threaded" => min_string_size_avoid_copy_reply_threaded: u32
        = "65536", Integer(0, INT_MAX), [HIDDEN, NO_EFFECT],
        "The same with I/O threads.";
    "events-per-io-thread" => events_per_io_thread: u32 = "2", Integer(0, INT_MAX), [HIDDEN, NO_EFFECT],
        "Events for which Valkey 8 wakes one more I/O thread.";
    "vset-force-single-threaded-execution"
        => vset_force_single_threaded_execution: bool = "no", YesNo, [HIDDEN, NO_EFFECT],
        "Keep the commands of Redis's vector sets off other threads.";
    "lookahead" => lookahead: u32 = "16", Integer(1, INT_MAX), [NO_EFFECT],
        "Requests of one client that are parsed ahead. Kermes plans batches of 32 across clients.";
    "prefetch-batch-max-size" => prefetch_batch_max_size: u32 = "16", Integer(0, 128), [NO_EFFECT],
        "Requests from the I/O threads whose keys are prefetched together.";
    "mptcp" => mptcp: bool = "no", YesNo,
        [IMMUTABLE, NO_EFFECT, TAKES_SAME_VALUE],
        "Listen with Multipath TCP.";
    "rdma-port" => rdma_port: u16 = "0", Integer(0, 0), [],
        "Port for RDMA, which Kermes does not have.";
    "rdma-bind" => rdma_bind: Vec<String> = "", Compound, [WORDS, NO_EFFECT],
        "Addresses for RDMA.";
    "rdma-rx-size" => rdma_rx_size: u32 = "1mb", Size(64 << 10, 16 << 20),
        [IMMUTABLE, NO_EFFECT, TAKES_SAME_VALUE],
        "Size of the buffer of an RDMA connection.";
    "rdma-completion-vector" => rdma_completion_vector: i32 = "-1", Integer(-1, 1024),
        [IMMUTABLE, NO_EFFECT, TAKES_SAME_VALUE],
        "Interrupt vector for RDMA.";

    // Process and log
    "daemonize" => daemonize: bool = "no", YesNo, [IMMUTABLE],
        "Detach from the terminal at start.";
    "supervised" => supervised: Supervised = "no", Choice, [IMMUTABLE],
        "Service manager to tell when the server is ready.";
    "pidfile" => pidfile: Option<PathBuf> = "", Text::Any, [IMMUTABLE],
        "File that holds the process id while the server runs.";
    "loglevel" => loglevel: LogLevel = "notice", Choice, [],
        "Least important kind of line that is logged.";
    "logfile" => logfile: Option<PathBuf> = "", Text::Any, [IMMUTABLE],
        "File to log to; empty is standard output.";
    "log-format" => log_format: LogFormat = "legacy", Choice, [],
        "Form of a line of the log.";
    "log-timestamp-format" => log_timestamp_format: LogTimestampFormat = "legacy", Choice, [],
        "Form of the time in a line of the log.";
    "syslog-enabled" => syslog_enabled: bool = "no", YesNo, [IMMUTABLE],
        "Log to syslog as well.";
    "syslog-ident" => syslog_ident: String = "redis", Text::Any, [IMMUTABLE],
        "Program name in syslog.";
    "syslog-facility" => syslog_facility: SyslogFacility = "local0", Choice, [IMMUTABLE],
        "Facility in syslog.";
    "always-show-logo" => always_show_logo: bool = "no", YesNo, [IMMUTABLE, NO_EFFECT],
        "Draw the logo even when the log is not a terminal.";
    "set-proc-title" => set_proc_title: bool = "yes", YesNo, [IMMUTABLE, NO_EFFECT],
        "Show the server's address in the process list.";
    "proc-title-template" => proc_title_template: String = "{title} {listen-addr} {server-mode}",
        Text::TitleTemplate, [NO_EFFECT],
        "What the process list shows.";
    "ignore-modules" => ignore_modules: bool = "no", YesNo, [],
        "Skip `loadmodule` lines, modules' settings and their metadata in a dump. Only Kermes has this.";
    "redis-version" => redis_version: String = "8.8.0", Text::Version, [],
        "Version that `INFO` and `HELLO` report, for a client that insists on another. It changes no behaviour. Only Kermes has this.";
    "extended-redis-compatibility" => extended_redis_compatibility: bool = "no", YesNo, [NO_EFFECT],
        "Answer under the name of Redis, as Kermes always does.";
    "hash-seed" => hash_seed: Option<Vec<u8>> = "", Text::Any,
        [IMMUTABLE, SENSITIVE, TAKES_SAME_VALUE],
        "Secret of the hash tables; empty is random. A `SCAN` can go on at any server that has the same one.";
    "databases" => databases: usize = "16", Integer(1, INT_MAX), [IMMUTABLE],
        "Number of databases.";
    "hz" => hz: u32 = "10", Clamped(1, 500), [],
        "Rounds of background work a second.";
    "dynamic-hz" => dynamic_hz: bool = "yes", YesNo, [],
        "Raise `hz` when there are many clients.";
    "activerehashing" => activerehashing: bool = "yes", YesNo, [],
        "Use idle time to finish resizing hash tables.";
    "active-expire-effort" => active_expire_effort: u32 = "1", Integer(1, 10), [NO_EFFECT],
        "How much time may go to deleting expired keys.";
    "lazyexpire-nested-arbitrary-keys" => lazyexpire_nested_arbitrary_keys: bool = "yes", YesNo,
        [HIDDEN],
        "Let `SCAN` and `RANDOMKEY` delete the expired keys that they meet in a transaction or a script.";
    "shutdown-timeout" => shutdown_timeout: u64 = "10", Integer(0, INT_MAX), [],
        "Seconds that a shutdown waits for lagging replicas.";
    "shutdown-on-sigint" => shutdown_on_sigint: ShutdownFlags = "default", Compound, [WORDS],
        "Options of the shutdown that SIGINT starts.";
    "shutdown-on-sigterm" => shutdown_on_sigterm: ShutdownFlags = "default", Compound, [WORDS],
        "Options of the shutdown that SIGTERM starts.";
    "locale-collate" => locale_collate: String = "", Text::Any, [NO_EFFECT],
        "Locale that orders strings in `SORT ALPHA` and in Lua.";
    "crash-log-enabled" => crash_log_enabled: bool = "yes", YesNo, [],
        "Write a report after a crash.";
    "hide-user-data-from-log" => hide_user_data_from_log: bool = "no", YesNo, [],
        "Keep keys, values, arguments and the names of clients and users out of the log.";
    "crash-memcheck-enabled" => crash_memcheck_enabled: bool = "yes", YesNo, [NO_EFFECT],
        "Test memory after a crash.";
    "use-exit-on-panic" => use_exit_on_panic: bool = "no", YesNo, [HIDDEN, NO_EFFECT],
        "Exit instead of aborting after a failed assertion.";
    "enable-debug-assert" => enable_debug_assert: bool = "no", YesNo, [IMMUTABLE, HIDDEN, NO_EFFECT],
        "Make costly checks. A debug build of Kermes makes them.";
    "debug-context" => debug_context: Vec<u8> = "", Text::Any, [HIDDEN, NO_EFFECT],
        "Text for the report of a crash.";
    "watchdog-period" => watchdog_period: u32 = "0", Integer(0, INT_MAX), [HIDDEN, NO_EFFECT],
        "Milliseconds of stall after which a stack trace is logged.";
    "ignore-warnings" => ignore_warnings: String = "", Text::Any, [NO_EFFECT],
        "Start-up checks of the kernel to pass over.";
    "disable-thp" => disable_thp: DisableThp = "auto", Choice, [IMMUTABLE],
        "Turn transparent huge pages off; `auto` does so only with `snapshot-method fork`.";
    "oom-score-adj" => oom_score_adj: OomScoreAdj = "no", Choice, [],
        "Tell the kernel's out-of-memory killer which process to take first.";
    "oom-score-adj-values" => oom_score_adj_values: [i32; 3] = "0 200 800", Compound, [WORDS],
        "Out-of-memory scores of a primary, a replica and a child process.";
    "server_cpulist" | "server-cpulist"
        => server_cpulist: Option<String> = "", Text::Any,
        [IMMUTABLE, NO_EFFECT, TAKES_SAME_VALUE],
        "Processors for the main thread.";
    "bio_cpulist" | "bio-cpulist"
        => bio_cpulist: Option<String> = "", Text::Any,
        [IMMUTABLE, NO_EFFECT, TAKES_SAME_VALUE],
        "Processors for the helper threads.";
    "aof_rewrite_cpulist" | "aof-rewrite-cpulist"
        => aof_rewrite_cpulist: Option<String> = "", Text::Any,
        [IMMUTABLE, NO_EFFECT, TAKES_SAME_VALUE],
        "Processors for an AOF rewrite.";
    "bgsave_cpulist" | "bgsave-cpulist"
        => bgsave_cpulist: Option<String> = "", Text::Any,
        [IMMUTABLE, NO_EFFECT, TAKES_SAME_VALUE],
        "Processors for a background save.";

    // Security
    "requirepass" => requirepass: Option<Vec<u8>> = "", Text::Any, [SENSITIVE],
        "Password of the default user.";
    "aclfile" => aclfile: Option<PathBuf> = "", Text::Any, [IMMUTABLE],
        "File that holds the users.";
    "acllog-max-len" => acllog_max_len: usize = "128", Integer(0, LONG_MAX), [],
        "Entries kept in `ACL LOG`.";
    "acl-pubsub-default" => acl_pubsub_default: AclPubsubDefault = "resetchannels", Choice, [],
        "Channels that a new user may use.";
    "enable-protected-configs" => enable_protected_configs: Allowed = "no", Choice, [IMMUTABLE],
        "Who may change `dir` and `dbfilename` at run time.";
    "enable-debug-command" => enable_debug_command: Allowed = "no", Choice, [IMMUTABLE],
        "Who may run `DEBUG`.";
    "enable-module-command" => enable_module_command: Allowed = "no", Choice,
        [IMMUTABLE, NO_EFFECT],
        "Who may run `MODULE`.";

    // Dumps
    "dir" => dir: PathBuf = ".", Folder, [PROTECTED, NOT_WHILE_LOADING],
        "Folder of the data files, and the start of every relative path.";
    "dbfilename" => dbfilename: PathBuf = "dump.rdb", Text::BaseName("dbfilename", "filename"),
        [PROTECTED],
        "Name of the dump.";
    "save" => save: Vec<SavePoint> = "3600 1 300 100 60 10000", Compound, [WORDS],
        "Save when so many seconds and so many changes have passed; empty is never.";
    "stop-writes-on-bgsave-error" => stop_writes_on_bgsave_error: bool = "yes", YesNo, [],
        "Refuse writes while the last background save has failed.";
    "snapshot-method" => snapshot_method: SnapshotMethod = "forkless", Choice, [],
        "How `BGSAVE`, an AOF rewrite and a full sync see the data of one instant. Only Kermes has this.";
    "snapshot-buffer-limit" => snapshot_buffer_limit: usize = "0", Size(0, LONG_MAX), [NO_EFFECT],
        "A snapshot holds at most the data that it began with, and needs no limit. Only Kermes has this.";
    "rdbcompression" => rdbcompression: bool = "yes", YesNo, [],
        "Compress long strings in a dump.";
    "rdbchecksum" => rdbchecksum: bool = "yes", YesNo, [IMMUTABLE],
        "Write the dump's checksum, and verify it on loading.";
    "rdb-save-incremental-fsync" => rdb_save_incremental_fsync: bool = "yes", YesNo, [],
        "Send a dump to the disk as it is written, not all at its end.";
    "rdb-del-sync-files" => rdb_del_sync_files: bool = "no", YesNo, [],
        "Delete dumps that were made only for replication.";
    "rdb-version-check" => rdb_version_check: RdbVersionCheck = "strict", Choice, [NO_EFFECT],
        "Whether a dump of an unknown version is tried. Kermes reads those of Redis 8.8 and Valkey 9.1, and refuses others.";
    "sanitize-dump-payload" => sanitize_dump_payload: SanitizeDumpPayload = "no", Choice, [],
        "Kermes checks every dump and payload in depth, whatever this says.";
    "rdb-key-save-delay" => rdb_key_save_delay: i32 = "0", Integer(INT_MIN, INT_MAX), [HIDDEN],
        "Microseconds to pause after saving a key; -N is one every N keys.";
    "key-load-delay" => key_load_delay: i32 = "0", Integer(INT_MIN, INT_MAX), [HIDDEN],
        "Microseconds to pause after loading a key; -N is one every N keys.";
    "loading-process-events-interval-bytes" => loading_process_events_interval_bytes: u64
        = "2097152", Integer(1024, INT_MAX), [HIDDEN],
        "Bytes loaded between two turns of answering clients.";

    // Append-only file (AOF)
    "appendonly" => appendonly: bool = "no", YesNo, [NOT_WHILE_LOADING],
        "Append every write to the AOF, and load the AOF at start.";
    "appendfilename" => appendfilename: PathBuf = "appendonly.aof",
        Text::BaseName("appendfilename", "filename"), [IMMUTABLE],
        "Start of the names of the AOF's files.";
    "appenddirname" => appenddirname: PathBuf = "appendonlydir",
        Text::BaseName("appenddirname", "dirname"), [IMMUTABLE],
        "Folder of the AOF's files, inside `dir`.";
    "appendfsync" => appendfsync: AppendFsync = "everysec", Choice, [],
        "When the AOF is synced to the disk.";
    "no-appendfsync-on-rewrite" => no_appendfsync_on_rewrite: bool = "no", YesNo, [],
        "Do not sync the AOF while a snapshot is being written.";
    "auto-aof-rewrite-percentage" => auto_aof_rewrite_percentage: u64 = "100", Integer(0, INT_MAX),
        [],
        "Growth since the last rewrite that starts another; 0 is never.";
    "auto-aof-rewrite-min-size" => auto_aof_rewrite_min_size: u64 = "64mb", Size(0, LONG_MAX), [],
        "Size below which growth starts no rewrite.";
    "aof-load-truncated" => aof_load_truncated: bool = "yes", YesNo, [],
        "Cut off what a crash left at the AOF's end, instead of refusing to start.";
    "aof-load-corrupt-tail-max-size" => aof_load_corrupt_tail_max_size: u64 = "0",
        Integer(0, LONG_MAX), [],
        "Most bytes at the AOF's end that are cut off for damage, instead of refusing to start.";
    "aof-load-skip" => aof_load_skip: Option<String> = "", Text::Any, [ONE_START],
        "Commands, separated by commas, that a load may leave out if they fail. Only Kermes has this.";
    "aof-use-rdb-preamble" => aof_use_rdb_preamble: bool = "yes", YesNo, [],
        "Write the AOF's base file as a dump, not as commands.";
    "aof-timestamp-enabled" => aof_timestamp_enabled: bool = "no", YesNo, [],
        "Note the time in the AOF, so that it can be cut back to a moment.";
    "aof-checksum" => aof_checksum: bool = "yes", YesNo, [],
        "Write checksums in the AOF, and verify them on loading. Only Kermes has this.";
    "aof-rewrite-incremental-fsync" => aof_rewrite_incremental_fsync: bool = "yes", YesNo, [],
        "Send a base file to the disk as it is written, not all at its end.";
    "aof-disable-auto-gc" => aof_disable_auto_gc: bool = "no", YesNo, [HIDDEN],
        "Keep the files that a rewrite has replaced.";

    // Memory
    "maxmemory" => maxmemory: u64 = "0", Size(0, ULONG_MAX), [],
        "Memory above which keys are evicted or writes refused; 0 is no limit.";
    "maxmemory-policy" => maxmemory_policy: MaxmemoryPolicy = "noeviction", Choice, [],
        "Which keys are evicted.";
    "maxmemory-samples" => maxmemory_samples: usize = "5", Integer(1, INT_MAX), [],
        "Keys compared for each eviction.";
    "maxmemory-eviction-tenacity" => maxmemory_eviction_tenacity: u32 = "10", Integer(0, 100), [],
        "How long eviction may hold up clients.";
    "maxmemory-clients" => maxmemory_clients: ClientMemoryLimit = "auto", Compound, [],
        "Memory above which clients are closed; auto follows maxmemory, and 0 is no limit.";
    "lfu-log-factor" => lfu_log_factor: u32 = "10", Integer(0, INT_MAX), [],
        "How slowly a key's frequency counter rises.";
    "lfu-decay-time" => lfu_decay_time: u32 = "1", Integer(0, INT_MAX), [],
        "Idle minutes that lower a frequency counter by one; 0 is never.";
    "lazyfree-lazy-eviction" => lazyfree_lazy_eviction: bool = "no", YesNo, [],
        "Tell replicas and the AOF of an eviction with `UNLINK` instead of `DEL`.";
    "lazyfree-lazy-expire" => lazyfree_lazy_expire: bool = "no", YesNo, [],
        "Tell replicas and the AOF of an expiry with `UNLINK` instead of `DEL`.";
    "lazyfree-lazy-server-del" => lazyfree_lazy_server_del: bool = "no", YesNo, [],
        "Propagate a deletion that another command implies as `UNLINK`, and flush a demoted cluster node in the background.";
    "lazyfree-lazy-user-del" => lazyfree_lazy_user_del: bool = "no", YesNo, [],
        "Kermes frees big values in the background after `DEL`, whatever this says.";
    "lazyfree-lazy-user-flush" => lazyfree_lazy_user_flush: bool = "no", YesNo, [],
        "Make `ASYNC` the default of the flush commands.";
    "jemalloc-bg-thread" => jemalloc_bg_thread: bool = "yes", YesNo, [NO_EFFECT],
        "Let jemalloc return memory from its own thread.";
    "activedefrag" => activedefrag: bool = "yes", YesNo, [],
        "Move keys and values to undo fragmentation.";
    "active-defrag-ignore-bytes" => active_defrag_ignore_bytes: u64 = "2mb", Size(1, LONG_MAX), [],
        "Waste below which nothing is moved.";
    "active-defrag-threshold-lower" => active_defrag_threshold_lower: u32 = "5", Integer(0, 1000),
        [],
        "Percentage of waste at which moving starts.";
    "active-defrag-threshold-upper" => active_defrag_threshold_upper: u32 = "10", Integer(0, 1000),
        [],
        "Percentage of waste at which moving is fastest.";
    "active-defrag-cycle-min" => active_defrag_cycle_min: u32 = "1", Integer(1, 99), [],
        "Least percentage of time spent moving.";
    "active-defrag-cycle-max" => active_defrag_cycle_max: u32 = "25", Integer(1, 99), [],
        "Greatest percentage of time spent moving.";
    "active-defrag-cycle-us" => active_defrag_cycle_us: u64 = "500", Integer(0, 100_000), [],
        "Microseconds for which moving holds up clients at a time.";
    "active-defrag-max-scan-fields" => active_defrag_max_scan_fields: u64 = "1000",
        Integer(1, LONG_MAX), [NO_EFFECT],
        "Largest collection moved in one step.";

    // Encodings
    "hash-max-listpack-entries" | "hash-max-ziplist-entries" => hash_max_listpack_entries: usize
        = "512", Integer(0, LONG_MAX), [],
        "Most fields of a packed hash.";
    "hash-max-listpack-value" | "hash-max-ziplist-value" => hash_max_listpack_value: usize = "64",
        Size(0, LONG_MAX), [],
        "Longest field or value of a packed hash.";
    "list-max-listpack-size" | "list-max-ziplist-size" => list_max_listpack_size: i32 = "-2",
        Integer(INT_MIN, INT_MAX), [],
        "Items in a node of a list, or -1 to -5 for 4 to 64 KB.";
    "list-compress-depth" => list_compress_depth: usize = "0", Integer(0, INT_MAX), [],
        "Nodes at each end of a list that stay uncompressed; 0 compresses none.";
    "set-max-intset-entries" => set_max_intset_entries: usize = "512", Integer(0, LONG_MAX), [],
        "Most members of an integer set.";
    "set-max-listpack-entries" => set_max_listpack_entries: usize = "128", Integer(0, LONG_MAX), [],
        "Most members of a packed set.";
    "set-max-listpack-value" => set_max_listpack_value: usize = "64", Integer(0, LONG_MAX), [],
        "Longest member of a packed set.";
    "zset-max-listpack-entries" | "zset-max-ziplist-entries" => zset_max_listpack_entries: usize
        = "128", Integer(0, LONG_MAX), [],
        "Most members of a packed sorted set.";
    "zset-max-listpack-value" | "zset-max-ziplist-value" => zset_max_listpack_value: usize = "64",
        Size(0, LONG_MAX), [],
        "Longest member of a packed sorted set.";
    "hll-sparse-max-bytes" => hll_sparse_max_bytes: usize = "3000", Size(0, LONG_MAX), [],
        "Largest sparse HyperLogLog.";
    "stream-node-max-bytes" => stream_node_max_bytes: usize = "4096", Size(0, LONG_MAX), [],
        "Largest block of a stream; 0 is no limit.";
    "stream-node-max-entries" => stream_node_max_entries: usize = "100", Integer(0, LONG_MAX), [],
        "Most entries in a block of a stream; 0 is no limit.";
    "stream-idmp-duration" => stream_idmp_duration: u64 = "100", Integer(1, 86_400), [],
        "Seconds for which a new stream remembers an idempotent producer's message.";
    "stream-idmp-maxsize" => stream_idmp_maxsize: u64 = "100", Integer(1, 10_000), [],
        "Most messages of each idempotent producer that a new stream remembers.";
    "array-slice-size" => array_slice_size: u32 = "4096", Integer(256, 65536), [NO_EFFECT],
        "Indexes that share a slice of an array. Kermes has 64.";
    "array-sparse-kmax" => array_sparse_kmax: u32 = "10", Integer(0, 256), [NO_EFFECT],
        "Most elements in a sparse slice of an array.";
    "array-sparse-kmin" => array_sparse_kmin: u32 = "5", Integer(0, 256), [NO_EFFECT],
        "Elements at which a dense slice of an array becomes sparse.";

    // Scripts, notifications and observation
    "busy-reply-threshold" | "lua-time-limit" => busy_reply_threshold: u64 = "5000",
        Integer(0, LONG_MAX), [],
        "Milliseconds of a script after which other clients are told `BUSY`.";
    "script-memory-limit" => script_memory_limit: usize = "2gb", Size(0, LONG_MAX), [],
        "Memory that the interpreter of scripts, or of functions, may take; 0 is no limit.";
    "lua-enable-deprecated-api" | "lua-enable-insecure-api" => lua_enable_deprecated_api: bool = "no",
        YesNo, [IMMUTABLE, HIDDEN, NO_EFFECT],
        "Give scripts `getfenv`, `setfenv` and `newproxy`, which lead out of the sandbox.";
    "notify-keyspace-events" => notify_keyspace_events: KeyspaceEvents = "", Compound, [],
        "Changes of keys that are published.";
    "tracking-table-max-keys" => tracking_table_max_keys: usize = "1000000", Integer(0, LONG_MAX),
        [],
        "Most keys remembered for client-side caches; 0 is no limit.";
    "slowlog-log-slower-than" | "commandlog-execution-slower-than"
        => slowlog_log_slower_than: i64 = "10000", Integer(-1, LONG_MAX), [],
        "Microseconds from which a command enters the slow log; -1 is never.";
    "slowlog-entry-max-argc" => slowlog_entry_max_argc: usize = "32", Integer(2, INT_MAX), [],
        "Arguments of a command that the slow log keeps.";
    "slowlog-entry-max-string-len" => slowlog_entry_max_string_len: usize = "128", Size(1, LONG_MAX),
        [],
        "Bytes of an argument that the slow log keeps.";
    "slowlog-max-len" | "commandlog-slow-execution-max-len" => slowlog_max_len: usize = "128",
        Integer(0, LONG_MAX), [],
        "Entries kept in the slow log.";
    "commandlog-request-larger-than" => commandlog_request_larger_than: i64 = "1048576",
        Integer(-1, LONG_MAX), [],
        "Bytes above which a request enters the log of large requests; -1 is never.";
    "commandlog-large-request-max-len" => commandlog_large_request_max_len: usize = "128",
        Integer(0, LONG_MAX), [],
        "Entries kept in the log of large requests.";
    "commandlog-reply-larger-than" => commandlog_reply_larger_than: i64 = "1048576",
        Integer(-1, LONG_MAX), [],
        "Bytes of a reply above which its command enters the log of large replies; -1 is never.";
    "commandlog-large-reply-max-len" => commandlog_large_reply_max_len: usize = "128",
        Integer(0, LONG_MAX), [],
        "Entries kept in the log of large replies.";
    "latency-monitor-threshold" => latency_monitor_threshold: u64 = "0", Integer(0, LONG_MAX), [],
        "Milliseconds from which `LATENCY` records an event; 0 is never.";
    "key-memory-histograms" => key_memory_histograms: bool = "no", YesNo, [],
        "Count collections by their memory too, in `INFO keysizes`, as a node that starts with the \
         memory of slots counted does. After the start it can only be turned off.";
    "metrics-port" => metrics_port: u16 = "0", Integer(0, 65535), [],
        "HTTP port for `/metrics` and `/health`; 0 turns it off. Only Kermes has this.";
    "latency-tracking" => latency_tracking: bool = "yes", YesNo, [],
        "Keep a histogram of each command's time.";
    "latency-tracking-info-percentiles" => latency_tracking_info_percentiles: Vec<f64>
        = "50 99 99.9", Compound, [WORDS],
        "Percentiles that `INFO latencystats` shows.";

    // Replication
    "replicaof" | "slaveof" => replicaof: Option<Primary> = "no one", Compound, [IMMUTABLE, WORDS],
        "Primary to replicate from the start.";
    "masteruser" | "primaryuser" => masteruser: Option<Vec<u8>> = "", Text::Any, [SENSITIVE],
        "User that a replica logs in as.";
    "masterauth" | "primaryauth" => masterauth: Option<Vec<u8>> = "", Text::Any, [SENSITIVE],
        "Password that a replica logs in with, and that cluster nodes prove to each other.";
    "replica-serve-stale-data" | "slave-serve-stale-data" => replica_serve_stale_data: bool = "yes",
        YesNo, [],
        "Answer reads while the primary is out of reach.";
    "replica-read-only" | "slave-read-only" => replica_read_only: bool = "yes", YesNo, [],
        "Refuse clients' writes on a replica.";
    "replica-ignore-maxmemory" | "slave-ignore-maxmemory" => replica_ignore_maxmemory: bool = "yes",
        YesNo, [],
        "Leave eviction to the primary.";
    "replica-ignore-disk-write-errors" => replica_ignore_disk_write_errors: bool = "no", YesNo, [],
        "Keep applying the primary's writes when they cannot be stored.";
    "replica-lazy-flush" | "slave-lazy-flush" => replica_lazy_flush: bool = "no", YesNo, [],
        "Free the old data on a helper thread after a full sync.";
    "replica-priority" | "slave-priority" => replica_priority: u32 = "100", Integer(0, INT_MAX), [],
        "Sentinel promotes the lowest first, and never 0.";
    "replica-announced" => replica_announced: bool = "yes", YesNo, [],
        "Let Sentinel tell clients of this replica.";
    "replica-announce-ip" | "slave-announce-ip" => replica_announce_ip: Option<String> = "",
        Text::Any, [],
        "Address that a replica reports to its primary.";
    "replica-announce-port" | "slave-announce-port" => replica_announce_port: u16 = "0",
        Integer(0, 65535), [],
        "Port that a replica reports to its primary.";
    "repl-diskless-sync" => repl_diskless_sync: bool = "yes", YesNo, [],
        "Send a full sync straight to the socket.";
    "repl-diskless-sync-delay" => repl_diskless_sync_delay: u64 = "5", Integer(0, INT_MAX), [],
        "Seconds to wait for more replicas before a diskless sync.";
    "repl-diskless-sync-max-replicas" => repl_diskless_sync_max_replicas: usize = "0",
        Integer(0, INT_MAX), [],
        "Waiting replicas that end that wait early.";
    "repl-diskless-load" => repl_diskless_load: DisklessLoad = "disabled", Choice,
        [NOT_WHILE_LOADING],
        "When a replica loads a full sync without storing it first.";
    "repl-rdb-channel" => repl_rdb_channel: bool = "yes", YesNo, [HIDDEN, NO_EFFECT],
        "Send a full sync on a second connection, as Redis 8 does.";
    "dual-channel-replication-enabled" => dual_channel_replication_enabled: bool = "no", YesNo,
        [NO_EFFECT],
        "Send a full sync on a second connection, as Valkey does.";
    "replica-full-sync-buffer-limit" => replica_full_sync_buffer_limit: u64 = "0", Size(0, LONG_MAX),
        [NO_EFFECT],
        "Writes that a replica holds during such a sync. In Kermes they wait on the primary's disk.";
    "repl-mptcp" => repl_mptcp: bool = "no", YesNo,
        [IMMUTABLE, NO_EFFECT, TAKES_SAME_VALUE],
        "Reach the primary with Multipath TCP.";
    "repl-ping-replica-period" | "repl-ping-slave-period" => repl_ping_replica_period: u64 = "10",
        Integer(1, INT_MAX), [],
        "Seconds between a primary's pings.";
    "repl-timeout" => repl_timeout: u64 = "60", Integer(1, INT_MAX), [],
        "Seconds of silence that end a replication link.";
    "repl-hold-timeout" => repl_hold_timeout: u64 = "10", Integer(0, INT_MAX), [],
        "Seconds that a restarted primary waits for its replicas, and for one with more data to be promoted. Only Kermes has this.";
    "restored-data-wins" => restored_data_wins: bool = "no", YesNo, [ONE_START],
        "Until the next start, the data that a primary has loaded replaces its replicas', even if they have more. Only Kermes has this.";
    "repl-disable-tcp-nodelay" => repl_disable_tcp_nodelay: bool = "no", YesNo, [],
        "Let TCP gather small writes to replicas.";
    "repl-backlog-size" => repl_backlog_size: u64 = "1mb", Size(1, LONG_MAX), [],
        "Recent writes kept for replicas that reconnect.";
    "repl-sync-spill-limit" => repl_sync_spill_limit: u64 = "16gb", Size(0, LONG_MAX), [],
        "Disk space for the writes that a replica misses during its full sync. Only Kermes has this.";
    "repl-backlog-ttl" => repl_backlog_ttl: u64 = "3600", Integer(0, LONG_MAX), [],
        "Seconds without replicas before the backlog is freed; 0 is never.";
    "min-replicas-to-write" | "min-slaves-to-write" => min_replicas_to_write: usize = "0",
        Integer(0, INT_MAX), [],
        "Refuse writes with fewer healthy replicas than this.";
    "min-replicas-max-lag" | "min-slaves-max-lag" => min_replicas_max_lag: u64 = "10",
        Integer(0, INT_MAX), [],
        "Seconds of lag up to which a replica is healthy.";
    "import-mode" => import_mode: bool = "no", YesNo, [],
        "Neither expire nor evict keys, while a tool that has said `CLIENT IMPORT-SOURCE ON` copies another server's writes here.";
    "propagation-error-behavior" => propagation_error_behavior: PropagationErrorBehavior = "resync",
        Choice, [],
        "What a command from the primary or the AOF leads to if it cannot be applied.";

    // Cluster
    "cluster-enabled" => cluster_enabled: bool = "no", YesNo, [IMMUTABLE],
        "Run as a node of a cluster.";
    "cluster-config-file" => cluster_config_file: PathBuf = "nodes.conf", Text::Any, [IMMUTABLE],
        "File in which a node keeps its view of the cluster.";
    "cluster-databases" => cluster_databases: usize = "1", Integer(1, 256),
        [IMMUTABLE, TAKES_SAME_VALUE],
        "Number of databases in a cluster. Each takes 2 MB while it is empty.";
    "cluster-port" => cluster_port: u16 = "0", Integer(0, 65535), [IMMUTABLE],
        "Port of the cluster bus; 0 is 10000 above `port`, or above `tls-port` with `tls-cluster`.";
    "cluster-node-timeout" => cluster_node_timeout: u64 = "15000", Integer(0, LONG_MAX), [],
        "Milliseconds of silence before a node is suspected.";
    "cluster-ping-interval" => cluster_ping_interval: u64 = "0", Integer(0, LONG_MAX), [HIDDEN],
        "Milliseconds between pings; 0 is half the node timeout.";
    "cluster-replica-validity-factor" | "cluster-slave-validity-factor"
        => cluster_replica_validity_factor: u64 = "10", Integer(0, INT_MAX), [],
        "Node timeouts of staleness that bar a replica from election.";
    "cluster-replica-no-failover" | "cluster-slave-no-failover" => cluster_replica_no_failover: bool
        = "no", YesNo, [],
        "Never take over from a failed primary unasked.";
    "cluster-migration-barrier" => cluster_migration_barrier: usize = "1", Integer(0, INT_MAX), [],
        "Replicas that a primary keeps when one moves to an orphan.";
    "cluster-allow-replica-migration" => cluster_allow_replica_migration: bool = "yes", YesNo, [],
        "Let replicas move to primaries that have none.";
    "cluster-require-full-coverage" => cluster_require_full_coverage: bool = "yes", YesNo, [],
        "Stop serving while any slot has no owner.";
    "cluster-allow-reads-when-down" => cluster_allow_reads_when_down: bool = "no", YesNo, [],
        "Answer reads while the cluster is down.";
    "cluster-allow-pubsubshard-when-down" => cluster_allow_pubsubshard_when_down: bool = "yes",
        YesNo, [],
        "Serve sharded channels while the cluster is down.";
    "cluster-slot-stats-enabled" => cluster_slot_stats_enabled: SlotStatistics = "no", Compound, [WORDS],
        "What `CLUSTER SLOT-STATS` counts for each slot: its time, traffic or memory, or all three.";
    "cluster-slot-migration-write-pause-timeout"
        => cluster_slot_migration_write_pause_timeout: u64 = "10000", Integer(0, LONG_MAX), [],
        "Milliseconds for which the source of an atomic migration holds the slots while the target catches up.";
    "slot-migration-max-failover-repl-bytes"
        => slot_migration_max_failover_repl_bytes: i64 = "0", Size(-1, LONG_MAX), [],
        "Bytes of writes that may be unsent when it begins to hold them; -1 is any amount.";
    "cluster-slot-migration-log-max-len"
        => cluster_slot_migration_log_max_len: usize = "1000", Integer(0, LONG_MAX), [],
        "How many atomic migrations are remembered after their end.";
    "cluster-slot-migration-handoff-max-lag-bytes"
        => cluster_slot_migration_handoff_max_lag_bytes: u64 = "1mb", Size(0, LONG_MAX), [NO_EFFECT],
        "Redis's counterpart of `slot-migration-max-failover-repl-bytes`.";
    "cluster-slot-migration-max-archived-tasks"
        => cluster_slot_migration_max_archived_tasks: u32 = "32", Integer(1, INT_MAX), [HIDDEN, NO_EFFECT],
        "Redis's counterpart of `cluster-slot-migration-log-max-len`.";
    "cluster-slot-migration-sync-buffer-drain-timeout"
        => cluster_slot_migration_sync_buffer_drain_timeout: u64 = "60000", Integer(0, LONG_MAX), [HIDDEN, NO_EFFECT],
        "Milliseconds that Redis gives a target to apply what it has buffered. Kermes buffers nothing there.";
    "cluster-manual-failover-timeout"
        => cluster_manual_failover_timeout: u64 = "5000", Integer(1, INT_MAX), [],
        "Milliseconds after which a `CLUSTER FAILOVER` is given up.";
    "cluster-blacklist-ttl" => cluster_blacklist_ttl: u64 = "60", Integer(0, ULONG_MAX), [],
        "Seconds for which gossip cannot bring back a node that was forgotten.";
    "cluster-config-save-behavior"
        => cluster_config_save_behavior: ConfigSaveBehavior = "sync", Choice, [NO_EFFECT],
        "Whether Valkey goes on if it cannot save `nodes.conf`. Kermes stops, since it could vote twice.";
    "cluster-message-gossip-perc" => cluster_message_gossip_perc: u8 = "10", Integer(1, 100), [HIDDEN, NO_EFFECT],
        "Percentage of the nodes that each of Valkey's pings describes. Kermes describes a tenth.";
    "cluster-compatibility-sample-ratio"
        => cluster_compatibility_sample_ratio: u8 = "0", Integer(0, 100), [],
        "Percentage of requests that a standalone server checks for whether a cluster would take \
         them. `INFO` counts the others as `cluster_incompatible_ops`.";
    "cluster-link-sendbuf-limit" => cluster_link_sendbuf_limit: u64 = "0", Size(0, ULONG_MAX), [],
        "Most unsent bytes on a bus link; 0 is no limit.";
    "cluster-preferred-endpoint-type" => cluster_preferred_endpoint_type: EndpointType = "ip",
        Choice, [],
        "How redirections name a node.";
    "cluster-announce-ip" => cluster_announce_ip: Option<String> = "", Text::Any, [],
        "Address that this node reports.";
    "cluster-announce-hostname" => cluster_announce_hostname: Option<String> = "", Text::Hostname,
        [],
        "Host name that this node reports, and by which others look for it when it has moved.";
    "cluster-announce-human-nodename" => cluster_announce_human_nodename: Option<String> = "",
        Text::NodeName, [],
        "Name of this node in other nodes' logs.";
    "cluster-announce-client-ipv4" => cluster_announce_client_ipv4: Option<String> = "", Text::Ipv4, [],
        "Address that clients which use IPv4 are told, if it is not the one for other nodes.";
    "cluster-announce-client-ipv6" => cluster_announce_client_ipv6: Option<String> = "", Text::Ipv6, [],
        "The same for clients that use IPv6.";
    "cluster-announce-client-port" => cluster_announce_client_port: u16 = "0", Integer(0, 65535), [],
        "Port that clients are told, if it is not the one for other nodes.";
    "cluster-announce-client-tls-port"
        => cluster_announce_client_tls_port: u16 = "0", Integer(0, 65535), [],
        "The same for clients that use TLS.";
    "availability-zone" => availability_zone: Option<String> = "", Text::Zone, [],
        "Zone that `HELLO`, `INFO` and the cluster's maps show, so that a client can choose a node near to it.";
    "cluster-announce-port" => cluster_announce_port: u16 = "0", Integer(0, 65535), [],
        "Client port that this node reports.";
    "cluster-announce-tls-port" => cluster_announce_tls_port: u16 = "0", Integer(0, 65535), [],
        "TLS port that this node reports.";
    "cluster-announce-bus-port" => cluster_announce_bus_port: u16 = "0", Integer(0, 65535), [],
        "Bus port that this node reports.";

    // TLS
    "tls-port" => tls_port: u16 = "0", Integer(0, 65535), [],
        "Port for TLS clients; 0 turns it off.";
    "tls-cert-file" => tls_cert_file: Option<PathBuf> = "", Text::Any, [],
        "The server's certificate.";
    "tls-key-file" => tls_key_file: Option<PathBuf> = "", Text::Any, [],
        "The server's private key.";
    "tls-key-file-pass" => tls_key_file_pass: Option<Vec<u8>> = "", Text::Any, [SENSITIVE],
        "Pass phrase of the server's key.";
    "tls-client-cert-file" => tls_client_cert_file: Option<PathBuf> = "", Text::Any, [],
        "Certificate for outgoing connections.";
    "tls-client-key-file" => tls_client_key_file: Option<PathBuf> = "", Text::Any, [],
        "Private key for outgoing connections.";
    "tls-client-key-file-pass" => tls_client_key_file_pass: Option<Vec<u8>> = "", Text::Any,
        [SENSITIVE],
        "Pass phrase of the key for outgoing connections.";
    "tls-dh-params-file" => tls_dh_params_file: Option<PathBuf> = "", Text::Any, [NO_EFFECT],
        "Parameters of the finite-field Diffie-Hellman ciphers.";
    "tls-ca-cert-file" => tls_ca_cert_file: Option<PathBuf> = "", Text::Any, [],
        "File of trusted authorities.";
    "tls-ca-cert-dir" => tls_ca_cert_dir: Option<PathBuf> = "", Text::Any, [],
        "Folder of trusted authorities.";
    "tls-auth-clients" => tls_auth_clients: TlsAuthClients = "yes", Choice, [],
        "Whether clients must show a certificate.";
    "tls-auth-clients-user" => tls_auth_clients_user: TlsAuthClientsUser = "off", Choice, [],
        "Log a client in as the user whom this field of its certificate names.";
    "tls-auto-reload-interval" => tls_auto_reload_interval: u32 = "0", Integer(0, INT_MAX), [],
        "Seconds between looks for renewed certificates and keys; 0 turns it off.";
    "tls-replication" => tls_replication: bool = "no", YesNo, [],
        "Use TLS to reach the primary, or as a sentinel to reach everybody.";
    "tls-cluster" => tls_cluster: bool = "no", YesNo, [],
        "Use TLS on the cluster bus and for `MIGRATE`.";
    "tls-protocols" => tls_protocols: Option<String> = "", Text::Any, [],
        "Accepted versions of TLS.";
    "tls-ciphers" => tls_ciphers: Option<String> = "", Text::Any, [],
        "Accepted ciphers up to TLS 1.2.";
    "tls-ciphersuites" => tls_ciphersuites: Option<String> = "", Text::Any, [],
        "Accepted ciphers of TLS 1.3.";
    "tls-prefer-server-ciphers" => tls_prefer_server_ciphers: bool = "no", YesNo, [],
        "Choose the cipher by the server's order.";
    "tls-session-caching" => tls_session_caching: bool = "yes", YesNo, [],
        "Let clients resume sessions.";
    "tls-session-cache-size" => tls_session_cache_size: usize = "20480", Integer(0, INT_MAX), [],
        "Sessions kept for resuming; 0 is no limit.";
    "tls-session-cache-timeout" => tls_session_cache_timeout: u64 = "300", Integer(0, INT_MAX), [],
        "Seconds for which a session can be resumed.";
}
