//! What `INFO` says of saving, logging and loading.

use std::fmt::Display;

use super::LastSnapshot;
use super::logging::State;
use crate::server::Server;

/// Takes the name and the value of one field.
type Field<'a> = &'a mut dyn FnMut(&str, &dyn Display);

fn status(has_failed: bool) -> &'static str {
    if has_failed { "err" } else { "ok" }
}

impl LastSnapshot {
    fn seconds_or_none(&self) -> i64 {
        self.seconds.map_or(-1, |seconds| seconds as i64)
    }
}

impl Server {
    /// The fields of `INFO persistence`.
    pub(crate) fn describe_persistence(&self, field: Field<'_>) {
        let (persistence, counters) = (&self.persistence, &self.stats.persistence);
        let (saving, rewriting, logging) =
            (&persistence.saving, &persistence.rewriting, &persistence.logging);
        let progress =
            persistence.job.as_ref().map(|job| job.snapshot.progress()).unwrap_or_default();
        let seconds_if =
            |is_running| if is_running { progress.elapsed.as_secs() as i64 } else { -1 };
        let percentage = 100.0 * progress.keys_done as f64 / progress.keys_total.max(1) as f64;
        field("loading", &u8::from(self.is_loading));
        field("async_loading", &u8::from(persistence.is_loading_aside()));
        field("current_cow_peak", &progress.copied_bytes_peak);
        field("current_cow_size", &progress.copied_bytes);
        field("current_cow_size_age", &progress.copied_bytes_age.as_secs());
        field("current_fork_perc", &format_args!("{percentage:.2}"));
        field("current_save_keys_processed", &progress.keys_done);
        field("current_save_keys_total", &progress.keys_total);
        field("rdb_changes_since_last_save", &self.changes_since_last_save());
        field("rdb_bgsave_in_progress", &u8::from(persistence.is_saving()));
        field("rdb_last_save_time", &self.last_save_unix_seconds());
        field("rdb_last_bgsave_status", &status(saving.last.has_failed));
        field("rdb_last_bgsave_time_sec", &saving.last.seconds_or_none());
        field("rdb_current_bgsave_time_sec", &seconds_if(persistence.is_saving()));
        field("rdb_saves", &counters.saves);
        field("rdb_last_cow_size", &saving.last.copied_bytes);
        field("rdb_last_load_keys_expired", &persistence.loading.keys_expired);
        field("rdb_last_load_keys_loaded", &persistence.loading.keys_loaded);
        field("aof_enabled", &u8::from(logging.state != State::Off));
        field("aof_rewrite_in_progress", &u8::from(persistence.is_rewriting()));
        field("aof_rewrite_scheduled", &u8::from(rewriting.is_scheduled));
        field("aof_last_rewrite_time_sec", &rewriting.last.seconds_or_none());
        field("aof_current_rewrite_time_sec", &seconds_if(persistence.is_rewriting()));
        field("aof_last_bgrewrite_status", &status(rewriting.last.has_failed));
        field("aof_rewrites", &counters.rewrites);
        field("aof_rewrites_consecutive_failures", &rewriting.failures_in_a_row);
        field("aof_last_write_status", &status(logging.failure.is_some()));
        field("aof_last_cow_size", &rewriting.last.copied_bytes);
        field("module_fork_in_progress", &0);
        field("module_fork_last_cow_size", &0);
        if logging.state != State::Off {
            self.describe_log(field);
        }
        if self.is_loading || persistence.is_loading_aside() {
            self.describe_load(field);
        }
    }

    fn describe_log(&self, field: Field<'_>) {
        let (rewriting, logging) = (&self.persistence.rewriting, &self.persistence.logging);
        let appender = logging.appender.as_ref();
        field("aof_current_size", &logging.len());
        field("aof_base_size", &rewriting.base_len);
        field("aof_pending_rewrite", &u8::from(rewriting.is_scheduled));
        field("aof_buffer_length", &self.persistence.log_buffer_len());
        field(
            "aof_pending_bio_fsync",
            &u8::from(appender.and_then(aof::Appender::syncing_since_ms).is_some()),
        );
        field("aof_delayed_fsync", &self.stats.persistence.late_syncs);
    }

    fn describe_load(&self, field: Field<'_>) {
        let loading = &self.persistence.loading;
        let elapsed_seconds =
            (self.clock.unix_seconds() - loading.started_unix_seconds).max(0) as u64;
        let remaining_bytes = loading.total_bytes.saturating_sub(loading.loaded_bytes);
        field("loading_start_time", &loading.started_unix_seconds);
        field("loading_total_bytes", &loading.total_bytes);
        field("loading_rdb_used_mem", &loading.announced_memory);
        field("loading_loaded_bytes", &loading.loaded_bytes);
        field("loading_loaded_perc", &format_args!("{:.2}", loading.percentage()));
        field(
            "loading_eta_seconds",
            &(elapsed_seconds * remaining_bytes / (loading.loaded_bytes + 1)).max(1),
        );
    }
}
