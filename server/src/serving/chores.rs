//! Work that no request asks for: what is due each turn, and the cron's round at `hz`.

use super::{memory_limit, waits};
use crate::clock::Slice;
use crate::cron::Cron;
use crate::reports::serve_metrics;
use crate::server::Server;
use crate::wiring::{delete_unconfirmed_keys, do_migration_work};

/// How long until a turn has background work, if the cron does not come first.
#[inline]
pub(super) fn until_background_work_ms(server: &Server) -> Option<i64> {
    if server.eviction.is_unfinished() {
        return Some(0);
    } else if let Some(wait_ms) = server.persistence.until_snapshot_work_ms() {
        return Some(wait_ms);
    } else if server.cron.has_tidying {
        return Some(1);
    }
    let until_expiry = server.cron.until_expiry_ms(&server.keyspace, server.clock.unix_ms());
    let until_defragmenting = server.defragmentation.until_work_ms(server.clock.uptime_ns());
    Some(until_expiry.min(until_defragmenting.unwrap_or(i64::MAX)))
        .filter(|&wait_ms| wait_ms < 1000)
}

/// Runs each turn, after the clients have been served.
#[inline]
pub(super) fn do_what_is_due(server: &mut Server) {
    server.memory_marks.note_peak(&server.clock);
    server.do_cluster_work();
    server.do_sentinel_work();
    server.do_replication_work();
    do_migration_work(server);
    delete_unconfirmed_keys(server);
    if server.metrics_port.has_work() {
        serve_metrics(server);
    }
    server.advance_shutdown();
    waits::end_overdue(server);
    waits::serve_ready_keys(server);
    if server.cron.until_expiry_ms(&server.keyspace, server.clock.unix_ms()) <= 0 {
        expire_for_a_slice(server);
    }
    if server.persistence.until_snapshot_work_ms().is_some() {
        server.with_persistence(|it| it.work_on_snapshot());
    }
    server.defragmentation.work_if_due(
        &server.config,
        &mut server.keyspace,
        &mut server.clock,
        &mut server.latency,
    );
    if server.eviction.is_unfinished() {
        memory_limit::keep_to_maxmemory(server);
    }
    if server.cron.take_round() {
        let started_ns = server.clock.tick();
        run_cron(server);
        server.stats.turns.cron_nanoseconds += server.clock.tick() - started_ns;
    }
    if server.cron.has_tidying {
        tidy_for_a_slice(server);
    }
}

fn expire_for_a_slice(server: &mut Server) {
    let (started_ns, slice) = (server.clock.tick(), Slice::begin(&mut server.clock));
    loop {
        server.begin_unit();
        let has_more = server.keyspace.expire_due();
        server.announce_changes(None, 0);
        server.end_unit(false);
        if !has_more || slice.is_over(&mut server.clock) {
            server.stats.expiry_slices_filled += u64::from(has_more);
            break;
        }
    }
    let elapsed_ns = server.clock.tick() - started_ns;
    server.stats.expiry_nanoseconds += elapsed_ns;
    server.latency.note("expire-cycle", elapsed_ns, server.clock.unix_seconds());
}

#[doc(alias = "databasesCron")]
fn tidy_for_a_slice(server: &mut Server) {
    let (keyspace, now_ms) = (&mut server.keyspace, server.clock.uptime_ms());
    let unix_ms = server.clock.unix_ms();
    server.cron.has_tidying = server.clock.for_a_slice(|| {
        keyspace.release_flushed_slots()
            || keyspace.expire_receipts(unix_ms)
            || (server.config.activerehashing && keyspace.rehash())
            || keyspace.compact_deadlines()
            || (!server.persistence.is_taking_snapshot() && keyspace.advance_snapshot())
            || zmalloc::release_some()
            || server.scripts.collect_some(now_ms)
    });
}

#[doc(alias = "serverCron")]
fn run_cron(server: &mut Server) {
    server.cron.has_tidying = true;
    server.stats.sample_rates(server.clock.uptime_ms());
    let hz = Cron::hz(&server.config, server.clients.len());
    server.transfers().check_on_clients(hz);
    if server.cron.checks_key_sizes {
        assert_eq!(server.keyspace.find_wrong_sizes(), None, "a database's key sizes are wrong");
    }
    server.hot_keys.stop_if_due(&server.clock);
    server.run_replication_cron();
    server.network.migration_targets.close_idle(server.clock.uptime_ms());
    server.run_persistence_cron();
    if server.cron.take_second(server.clock.uptime_ms()) {
        server.clients.begin_second();
        server.cron.schedule(&server.config, server.clients.len(), &mut server.network.reactor);
        if let Some(cluster) = &mut server.cluster {
            cluster.prune_slot_stats(&server.config);
        }
        server.network.listeners.notice_backlog();
    }
    if server.config.cluster_slot_stats_enabled.contains(config::SlotStatistics::MEM)
        && let Some(cluster) = &mut server.cluster
    {
        cluster.slot_memory.sweep(&server.keyspace);
    }
    server.network.tls.renew_if_due(&server.config, &server.clock, &server.log);
    server.cron.mark_unused_memory(server.clock.uptime_ms());
    // A forked child shares our pages, and each move would copy two of them.
    if server.persistence.has_child() || server.persistence.is_loading() {
        server.defragmentation.stop(&server.clock);
    } else {
        server.defragmentation.consider(&server.config, &server.clock);
    }
}
