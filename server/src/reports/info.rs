//! The text of `INFO`. A part of the server that has a section of its own writes it itself.

use std::process;

use acl::Denied;
use command::Arg;
use networking::Address;
use observe::{Rate, Report, ThreadStats};
use pubsub::Topic;

use super::key_sizes::report_key_sizes;
use super::memory::report_memory;
use crate::clients::ClientFlags;
use crate::cron::Cron;
use crate::roles::replication::Status;
use crate::server::Server;
use crate::{VERSION, system};

/// Which selections a section is part of, besides that of its own name.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Shown {
    ByDefault,
    InAll,
    ByName,
}

/// A client counts as active for so long after it has sent or taken anything.
const ACTIVE_WITHIN_MS: i64 = 512;

type Section = (&'static str, Shown, fn(&Server, &mut Report));

const SECTIONS: &[Section] = &[
    ("Server", Shown::ByDefault, server),
    ("TLS", Shown::InAll, tls),
    ("Clients", Shown::ByDefault, clients),
    ("Memory", Shown::ByDefault, report_memory),
    ("Persistence", Shown::ByDefault, persistence),
    ("Threads", Shown::ByDefault, threads),
    ("Stats", Shown::ByDefault, stats),
    ("Replication", Shown::ByDefault, replication),
    ("CPU", Shown::ByDefault, cpu),
    ("Hotkeys", Shown::ByDefault, hot_keys),
    ("Modules", Shown::ByDefault, |_, _| {}),
    ("Commandstats", Shown::InAll, command_stats),
    ("Errorstats", Shown::ByDefault, error_stats),
    ("Latencystats", Shown::InAll, latency_stats),
    ("Cluster", Shown::ByDefault, cluster),
    ("Scripting Engines", Shown::InAll, scripting_engines),
    ("Keyspace", Shown::ByDefault, keyspace),
    ("Keysizes", Shown::ByDefault, |server, report| report_key_sizes(&server.keyspace, report)),
    ("Debug", Shown::ByName, debug),
];

/// A sentinel holds no data, and has only these.
const SENTINEL_SECTIONS: &[Section] = &[
    ("Server", Shown::ByDefault, server),
    ("TLS", Shown::InAll, tls),
    ("Clients", Shown::ByDefault, clients),
    ("Stats", Shown::ByDefault, stats),
    ("CPU", Shown::ByDefault, cpu),
    ("Sentinel", Shown::ByDefault, sentinel),
];

/// The sections that `names` ask for.
#[doc(alias = "genRedisInfoString")]
pub(crate) fn info(server: &Server, names: &[Arg<'_>]) -> String {
    let asks_for = |name: &str| names.iter().any(|given| given.is(name));
    let widest = if asks_for("all") || asks_for("everything") {
        Some(Shown::InAll)
    } else if names.is_empty() || asks_for("default") {
        Some(Shown::ByDefault)
    } else {
        None
    };
    let mut report = Report::default();
    let sections = if server.sentinel.is_some() { SENTINEL_SECTIONS } else { SECTIONS };
    for &(title, shown, write) in sections {
        if Some(shown) <= widest || asks_for(&title.replace(' ', "")) {
            report.section(title);
            write(server, &mut report);
        }
    }
    report.into()
}

fn server(server: &Server, report: &mut Report) {
    let (config, uptime_seconds) = (&server.config, server.clock.uptime_ms() / 1000);
    report.field("redis_version", &config.redis_version);
    report.field("kermes_version", VERSION);
    report.field("redis_git_sha1", "00000000");
    report.zeros("redis_git_dirty redis_build_id");
    report.field("redis_mode", config.mode());
    report.field("server_mode", config.mode());
    report.field("os", system::description());
    report.field("arch_bits", usize::BITS);
    report.field("monotonic_clock", "POSIX clock_gettime");
    report.field("multiplexing_api", if cfg!(target_os = "linux") { "epoll" } else { "kqueue" });
    report.flag("io_uring", server.links.has_ring());
    report.field("atomicvar_api", "rust-std");
    report.field("gcc_version", "0.0.0");
    report.field("process_id", process::id());
    report.field("process_supervised", server.supervisor.name());
    report.field("run_id", &server.run_id);
    report.field("tcp_port", config.main_port());
    report.field("server_time_usec", server.clock.unix_us());
    report.field("uptime_in_seconds", uptime_seconds);
    report.field("uptime_in_days", uptime_seconds / 86_400);
    report.field("hz", Cron::hz(config, server.clients.len()));
    report.field("configured_hz", config.hz);
    report.field("clients_hz", Cron::hz(config, server.clients.len()));
    report.field("lru_clock", server.clock.unix_seconds() & 0xff_ffff);
    report.field("executable", &*system::executable().to_string_lossy());
    report.field("config_file", &*config.origin.file.clone().unwrap_or_default().to_string_lossy());
    report.flag("io_threads_active", server.links.uses_threads());
    report.field("availability_zone", config.availability_zone.as_deref().unwrap_or_default());
    if let Some(deadline_ms) = server.shutdown.deadline_ms() {
        report.field("shutdown_in_milliseconds", (deadline_ms - server.clock.uptime_ms()).max(0));
    }
    let binds: String = config.bind.iter().map(|address| format!(",bind={address}")).collect();
    if config.port != 0 {
        report.field("listener0", format_args!("name=tcp{binds},port={}", config.port));
    }
    for listener in server.network.listeners.iter() {
        if let Address::Unix(path) = listener.address() {
            report.field("listener1", format_args!("name=unix,bind={}", path.display()));
        }
    }
    if config.tls_port != 0 {
        report.field("listener2", format_args!("name=tls{binds},port={}", config.tls_port));
    }
}

fn clients(server: &Server, report: &mut Report) {
    let (blocked, peaks) = (server.clients.blocked_counts(), server.clients.recent_buffer_peaks());
    let since_ms = server.clock.uptime_ms() - ACTIVE_WITHIN_MS;
    let (mut replicas, mut subscribers, mut active) = (0, 0, 0);
    for client in server.clients.in_any_order() {
        replicas += usize::from(client.has(ClientFlags::REPLICA));
        subscribers += usize::from(client.has(ClientFlags::SUBSCRIBED));
        active += usize::from(client.last_active_ms >= since_ms);
    }
    report.field("connected_clients", server.clients.len() - replicas);
    let bus_links = server.cluster.as_ref().map_or(0, |cluster| cluster.connection_count());
    report.field("cluster_connections", bus_links);
    report.field("maxclients", server.config.maxclients);
    report.field("client_recent_max_input_buffer", peaks.input);
    report.field("client_recent_max_output_buffer", peaks.output);
    report.field("blocked_clients", blocked.clients);
    report.field("tracking_clients", server.messaging.tracking_counts().clients);
    report.field("pubsub_clients", subscribers);
    let (watchers, watched_keys) = server.clients.watch_counts();
    report.field("watching_clients", watchers);
    report.field("clients_in_timeout_table", blocked.with_timeout);
    report.field("active_clients", active);
    report.field("total_watched_keys", watched_keys);
    report.field("total_blocking_keys", blocked.keys);
    report.field("total_blocking_keys_on_nokey", blocked.keys_that_must_exist);
    server.pauses.report(&server.clock, report);
}

/// Thread 0 is the one that owns the data. A client counts for the thread of its last transfer.
fn threads(server: &Server, report: &mut Report) {
    let mut counts = vec![0; server.config.io_threads];
    if server.links.has_threads() {
        server.clients.iter().for_each(|(_, it)| counts[usize::from(it.sharing.thread)] += 1);
    } else {
        counts[0] = server.clients.len();
    }
    for (number, clients) in counts.into_iter().enumerate() {
        let ThreadStats { reads, writes, .. } = server.stats.of_thread(number);
        report.field(
            format_args!("io_thread_{number}"),
            format_args!("clients={clients},reads={reads},writes={writes}"),
        );
    }
}

fn scripting_engines(server: &Server, report: &mut Report) {
    let (cache, libraries) = (&server.scripts.cache, &server.scripts.libraries);
    let used = cache.interpreter_bytes() + libraries.interpreter_bytes();
    let overhead = cache.cache_bytes() + libraries.cache_bytes();
    // A build without Lua has no interpreter.
    report.flag("engines_count", used > 0);
    report.field("engines_total_used_memory", used);
    report.field("engines_total_memory_overhead", overhead);
    if used > 0 {
        report.field(
            "engine_0",
            format_args!("name=LUA,used_memory={used},memory_overhead={overhead}"),
        );
    }
}

fn persistence(server: &Server, report: &mut Report) {
    let (keyspace, now) = (&server.keyspace, server.clock.unix_seconds());
    server.persistence.report(keyspace, now, &mut |name, value| report.field(name, value));
}

fn replication(server: &Server, report: &mut Report) {
    let Server { replication, config, clock, clients, shutdown, .. } = server;
    let is_stopping = shutdown.succession().is_some();
    Status { driver: replication, config, clock, clients, is_stopping }.report(report);
    // No full sync has a second connection to wait for.
    report.zeros("replicas_waiting_psync");
}

fn stats(server: &Server, report: &mut Report) {
    let (stats, keys) = (&server.stats, server.keyspace.counters());
    let kilobytes = |rate| format!("{:.2}", stats.per_second(rate) / 1024.0);
    let listened_to = |topic| server.messaging.subscriptions().names(topic).len();
    report.field("total_connections_received", stats.connections_received);
    report.field("total_commands_processed", stats.commands_processed);
    report.field("instantaneous_ops_per_sec", stats.per_second(Rate::Commands) as u64);
    report.field("total_net_input_bytes", stats.input_bytes);
    report.field("total_net_output_bytes", stats.output_bytes);
    report.field("total_net_repl_input_bytes", stats.replication_input_bytes);
    report.field("total_net_repl_output_bytes", stats.replication_output_bytes);
    report.field("instantaneous_input_kbps", kilobytes(Rate::InputBytes));
    report.field("instantaneous_output_kbps", kilobytes(Rate::OutputBytes));
    report.field("instantaneous_input_repl_kbps", kilobytes(Rate::ReplicationInputBytes));
    report.field("instantaneous_output_repl_kbps", kilobytes(Rate::ReplicationOutputBytes));
    report.field("rejected_connections", stats.connections_rejected);
    server.replication.report_stats(report);
    report.field("unexpected_error_replies", server.stats.unexpected_error_replies);
    report.field("expired_keys", keys.expired);
    report.field("expired_keys_active", keys.expired_actively);
    report.field("expired_subkeys", keys.expired_fields);
    report.field("expired_subkeys_active", keys.expired_fields_actively);
    report.field("expired_fields", keys.expired_fields);
    // Expiry finds the keys that are due and does not sample, so it has no such estimate.
    report.field("expired_stale_perc", "0.00");
    report.field("expired_keys_with_volatile_items_stale_perc", "0.00");
    report.field("expired_time_cap_reached_count", stats.expiry_slices_filled);
    report.field("expire_cycle_cpu_milliseconds", stats.expiry_nanoseconds / 1_000_000);
    report.field("evicted_keys", keys.evicted);
    report.field("evicted_clients", stats.evicted_clients);
    report.field("evicted_scripts", stats.evicted_scripts);
    let over_ms = server.eviction.over_limit_for_ms(server.clock.uptime_ms());
    report.field("total_eviction_exceeded_time", stats.over_maxmemory_ms + over_ms);
    report.field("current_eviction_exceeded_time", over_ms);
    report.field("keyspace_hits", keys.hits);
    report.field("keyspace_misses", keys.misses);
    report.field("pubsub_channels", listened_to(Topic::Channel));
    report.field("pubsub_patterns", listened_to(Topic::Pattern));
    report.field("pubsubshard_channels", listened_to(Topic::ShardChannel));
    report.field("latest_fork_usec", server.persistence.counters().latest_fork_us);
    report.field("total_forks", server.persistence.counters().forks);
    report.field("migrate_cached_sockets", server.network.migration_targets.len());
    server.defragmentation.report(server.clock.uptime_ms(), report);
    let tracking = server.messaging.tracking_counts();
    report.field("tracking_total_keys", tracking.keys);
    report.field("tracking_total_items", tracking.readers);
    report.field("tracking_total_prefixes", tracking.prefixes);
    report.field("total_error_replies", stats.error_replies);
    // Every payload is checked in depth.
    let restore = server.commands.all().iter().find(|command| command.name == "restore");
    report.field(
        "dump_payload_sanitizations",
        restore.map_or(0, |it| stats.commands[it.index()].calls),
    );
    let dropped_replicas = server.replication.machine().counters().dropped_at_limit;
    report.field("client_query_buffer_limit_disconnections", stats.query_limit_disconnections);
    report.field(
        "client_output_buffer_limit_disconnections",
        stats.output_limit_disconnections + dropped_replicas,
    );
    report.field("total_reads_processed", stats.reads);
    report.field("total_writes_processed", stats.writes);
    let threaded = stats.of_all_io_threads();
    report.field("io_threaded_reads_processed", threaded.reads);
    report.field("io_threaded_writes_processed", threaded.writes);
    // The I/O threads do none of these.
    report
        .zeros("io_threaded_freed_objects io_threaded_accept_processed io_threaded_poll_processed");
    report.field("io_threaded_total_prefetch_batches", stats.prefetched_batches);
    report.field("io_threaded_total_prefetch_entries", stats.prefetched_keys);
    report.field("reply_buffer_shrinks", stats.reply_buffer_shrinks);
    // A reply buffer grows as it is written to, and never ahead of need.
    report.zeros("reply_buffer_expands");
    let (turns, turns_a_second) = (&stats.turns, stats.per_second(Rate::Turns));
    let turn_us = stats.per_second(Rate::TurnNanoseconds) / turns_a_second / 1000.0;
    report.field("eventloop_cycles", turns.count);
    report.field("eventloop_duration_sum", turns.nanoseconds / 1000);
    let command_ns: u64 = stats.commands.iter().map(|command| command.nanoseconds).sum();
    report.field("eventloop_duration_cmd_sum", command_ns / 1000);
    report.field("instantaneous_eventloop_cycles_per_sec", turns_a_second as u64);
    report.field("instantaneous_eventloop_duration_usec", turn_us as u64);
    stats.report_serving(report);
    for (name, what) in [
        ("auth", Denied::Login),
        ("cmd", Denied::Command),
        ("key", Denied::Key),
        ("channel", Denied::Channel),
        ("tls_cert", Denied::Certificate),
        ("db", Denied::Database),
    ] {
        report.field(format_args!("acl_access_denied_{name}"), stats.acl_denials[what as usize]);
    }
    if server.config.cluster_compatibility_sample_ratio > 0 && server.cluster.is_none() {
        report.field("cluster_incompatible_ops", stats.cluster_incompatible_requests);
    }
}

fn tls(server: &Server, report: &mut Report) {
    server.network.tls.report(report, server.clock.unix_seconds());
}

fn cpu(server: &Server, report: &mut Report) {
    for (whose, (system, user)) in system::cpu_seconds() {
        report.field(format_args!("used_cpu_sys{whose}"), format_args!("{system:.6}"));
        report.field(format_args!("used_cpu_user{whose}"), format_args!("{user:.6}"));
    }
    let active_seconds = server.stats.turns.nanoseconds as f64 / 1e9;
    report.field("used_active_time_main_thread", format_args!("{active_seconds:.6}"));
}

fn hot_keys(server: &Server, report: &mut Report) {
    if server.hot_keys.survey().is_some() {
        report.flag("hotkeys-tracking-active", server.hot_keys.is_running());
    }
}

fn command_stats(server: &Server, report: &mut Report) {
    server.stats.report_commands(server.commands.all().iter().map(|it| it.name), report);
}

fn error_stats(server: &Server, report: &mut Report) {
    server.stats.report_errors(report);
}

fn latency_stats(server: &Server, report: &mut Report) {
    if server.config.latency_tracking {
        let percents = &server.config.latency_tracking_info_percentiles;
        server.stats.report_latencies(
            server.commands.all().iter().map(|it| it.name),
            percents,
            report,
        );
    }
}

fn sentinel(server: &Server, report: &mut Report) {
    if let Some(sentinel) = &server.sentinel {
        sentinel.machine().info(|name, value| report.field(name, value));
    }
}

fn cluster(server: &Server, report: &mut Report) {
    report.flag("cluster_enabled", server.config.cluster_enabled);
}

fn keyspace(server: &Server, report: &mut Report) {
    let keyspace = &server.keyspace;
    for db in (0..keyspace.database_count()).filter(|&db| keyspace.key_count(db) > 0) {
        let (keys, expires) = (keyspace.key_count(db), keyspace.deadline_count(db));
        let (ttl_ms, hashes) = (keyspace.average_ttl_ms(db), keyspace.timed_hash_count(db));
        let line = format!("keys={keys},expires={expires},avg_ttl={ttl_ms},subexpiry={hashes}");
        report.field(format_args!("db{db}"), line);
    }
}

fn debug(server: &Server, report: &mut Report) {
    let turns = &server.stats.turns;
    report.field("eventloop_duration_aof_sum", turns.aof_nanoseconds / 1000);
    report.field("eventloop_duration_cron_sum", turns.cron_nanoseconds / 1000);
    report.field("eventloop_duration_max", turns.nanoseconds_max / 1000);
    report.field("eventloop_cmd_per_cycle_max", turns.commands_max);
}
