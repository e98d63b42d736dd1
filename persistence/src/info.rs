//! What `INFO` says of saving, the AOF and loading.

use std::fmt::Display;

use db::Keyspace;

use crate::Persistence;
use crate::appending::State;
use crate::job::LastSnapshot;
use crate::loading::Loading;

/// Where the fields go.
struct Report<'a>(&'a mut dyn FnMut(&'static str, &dyn Display));

impl Report<'_> {
    fn field(&mut self, name: &'static str, value: impl Display) {
        (self.0)(name, &value);
    }

    fn flag(&mut self, name: &'static str, is_set: bool) {
        self.field(name, u8::from(is_set));
    }
}

fn status(has_failed: bool) -> &'static str {
    if has_failed { "err" } else { "ok" }
}

impl LastSnapshot {
    fn seconds_or_none(&self) -> i64 {
        self.seconds.map_or(-1, |seconds| seconds as i64)
    }
}

impl Loading {
    fn report(&self, unix_seconds: i64, report: &mut Report) {
        let elapsed_seconds = (unix_seconds - self.started_unix_seconds).max(0) as u64;
        let remaining_bytes = self.total_bytes.saturating_sub(self.loaded_bytes);
        report.field("loading_start_time", self.started_unix_seconds);
        report.field("loading_total_bytes", self.total_bytes);
        report.field("loading_rdb_used_mem", self.announced_memory);
        report.field("loading_loaded_bytes", self.loaded_bytes);
        report.field("loading_loaded_perc", format_args!("{:.2}", self.percentage()));
        report.field(
            "loading_eta_seconds",
            (elapsed_seconds * remaining_bytes / (self.loaded_bytes + 1)).max(1),
        );
    }
}

impl Persistence {
    /// Gives `field` the name and the value of each field of `INFO persistence`.
    pub fn report(
        &self,
        keyspace: &Keyspace,
        unix_seconds: i64,
        field: &mut dyn FnMut(&'static str, &dyn Display),
    ) {
        let (report, counters) = (&mut Report(field), &self.counters);
        let (saving, rewriting, appending) = (&self.saving, &self.rewriting, &self.appending);
        let progress =
            self.job.as_ref().map(|job| job.snapshot.progress(keyspace)).unwrap_or_default();
        let seconds_if =
            |is_running| if is_running { progress.elapsed.as_secs() as i64 } else { -1 };
        let percentage = 100.0 * progress.keys_done as f64 / progress.keys_total.max(1) as f64;
        report.flag("loading", self.is_loading());
        report.flag("async_loading", self.is_loading_aside());
        report.field("current_cow_peak", progress.copied_bytes_peak);
        report.field("current_cow_size", progress.copied_bytes);
        report.field("current_cow_size_age", progress.copied_bytes_age.as_secs());
        report.field("current_fork_perc", format_args!("{percentage:.2}"));
        report.field("current_save_keys_processed", progress.keys_done);
        report.field("current_save_keys_total", progress.keys_total);
        report.field("rdb_changes_since_last_save", saving.changes_in(keyspace));
        report.flag("rdb_bgsave_in_progress", self.is_saving());
        report.field("rdb_last_save_time", self.last_save_unix_seconds());
        report.field("rdb_last_bgsave_status", status(saving.last.has_failed));
        report.field("rdb_last_bgsave_time_sec", saving.last.seconds_or_none());
        report.field("rdb_current_bgsave_time_sec", seconds_if(self.is_saving()));
        report.field("rdb_saves", counters.saves);
        report.field("rdb_saves_consecutive_failures", saving.failures_in_a_row);
        report.field("rdb_last_cow_size", saving.last.copied_bytes);
        report.field("rdb_last_load_keys_expired", self.loading.keys_expired);
        report.field("rdb_last_load_keys_loaded", self.loading.keys_loaded);
        report.flag("aof_enabled", appending.state != State::Off);
        report.flag("aof_rewrite_in_progress", self.is_rewriting());
        report.flag("aof_rewrite_scheduled", rewriting.is_scheduled);
        report.field("aof_last_rewrite_time_sec", rewriting.last.seconds_or_none());
        report.field("aof_current_rewrite_time_sec", seconds_if(self.is_rewriting()));
        report.field("aof_last_bgrewrite_status", status(rewriting.last.has_failed));
        report.field("aof_rewrites", counters.rewrites);
        report.field("aof_rewrites_consecutive_failures", rewriting.failures_in_a_row);
        report.field("aof_last_write_status", status(appending.failure.is_some()));
        report.field("aof_last_cow_size", rewriting.last.copied_bytes);
        report.field("module_fork_in_progress", 0);
        report.field("module_fork_last_cow_size", 0);
        if appending.state != State::Off {
            self.report_aof(report);
        }
        if self.is_loading() || self.is_loading_aside() {
            self.loading.report(unix_seconds, report);
        }
    }

    fn report_aof(&self, report: &mut Report) {
        let (rewriting, appending) = (&self.rewriting, &self.appending);
        let appender = appending.appender.as_ref();
        report.field("aof_current_size", appending.len());
        report.field("aof_base_size", rewriting.base_len);
        report.flag("aof_pending_rewrite", rewriting.is_scheduled);
        report.field("aof_buffer_length", self.aof_buffer_len());
        report.flag(
            "aof_pending_bio_fsync",
            appender.and_then(aof::Appender::syncing_since_ms).is_some(),
        );
        report.field("aof_delayed_fsync", self.counters.late_syncs);
    }
}
