//! What the page shows. Most of it is read from `INFO`, so the two cannot disagree.

use std::collections::{BTreeMap, HashMap};

use super::names::{self, ERROR_CODES};
use super::page::{Kind, Page};
use crate::{LatencyMonitor, SlowLog, Stats};

/// The fields of `INFO`.
#[derive(Debug)]
pub struct Info<'a>(HashMap<&'a str, &'a str>);

impl<'a> Info<'a> {
    /// Reads the text of `INFO`, to which that of `CLUSTER INFO` may be added.
    pub fn parse(text: &'a str) -> Self {
        Self(text.lines().filter_map(|line| line.split_once(':')).collect())
    }

    fn text(&self, field: &str) -> &'a str {
        self.0.get(field).copied().unwrap_or_default()
    }

    fn number(&self, field: &str) -> Option<f64> {
        match self.text(field) {
            "ok" | "up" => Some(1.0),
            "err" | "fail" | "down" => Some(0.0),
            text => text.parse().ok(),
        }
    }

    /// The values in fields such as `slave0:ip=a,port=1` and `slave1:...`. Each is taken apart from
    /// its end, since its first value is a name, which may hold a comma.
    pub fn records<const N: usize>(&self, prefix: &str, keys: [&str; N]) -> Vec<[&'a str; N]> {
        let values_of = |mut line: &'a str| {
            let mut values = [""; N];
            for (value, key) in values.iter_mut().zip(keys).skip(1).rev() {
                (line, *value) = line.rsplit_once(&format!(",{key}="))?;
            }
            values[0] = line.split_once('=')?.1;
            Some(values)
        };
        let lines = (0..).map_while(|number| self.0.get(&*format!("{prefix}{number}")).copied());
        lines.filter_map(values_of).collect()
    }
}

impl Page {
    /// A page with the fields of `INFO` that are metrics, and with what the server is.
    pub fn of_info(info: &Info) -> Self {
        let mut page = Self::default();
        for (field, name, kind) in names::fields() {
            if let Some(value) = info.number(field) {
                page.family(name, kind, format_args!("{field} of INFO.")).add("", &[], value);
            }
        }
        let labels = "maxmemory_policy os process_id redis_build_id redis_mode redis_version role \
                      run_id tcp_port kermes_version";
        let labels: Vec<_> = labels.split(' ').map(|field| (field, info.text(field))).collect();
        page.gauge("instance_info", "What this server is.", &labels, 1);
        page.gauge("up", "The server answers.", &[], 1);
        page
    }

    /// Adds the counters of each command that has been used. `names` are the commands', by number.
    /// With `percents`, it adds their histograms and those percentiles too.
    pub fn add_commands<'a>(
        &mut self,
        stats: &Stats,
        names: impl Iterator<Item = &'a str>,
        percents: Option<&[f64]>,
    ) {
        let all = names.zip(&stats.commands);
        for (command, stats) in all.filter(|(_, stats)| stats.calls + stats.rejected > 0) {
            let (cmd, microseconds) = (("cmd", command), stats.nanoseconds as f64 / 1e3);
            for (name, help, value) in [
                ("commands_total", "Calls.", stats.calls as f64),
                ("commands_duration_seconds_total", "Time in calls.", microseconds / 1e6),
                ("commands_rejected_calls_total", "Calls that did not run.", stats.rejected as f64),
                ("commands_failed_calls_total", "Calls that ran and failed.", stats.failed as f64),
            ] {
                self.counter(name, help, &[cmd], value);
            }
            let Some(percents) = percents.filter(|_| !stats.times.is_empty()) else { continue };
            let (help, calls) = ("Microseconds that calls took.", stats.times.calls());
            let family = self.family("commands_latencies_usec", Kind::Histogram, help);
            let limits =
                stats.times.doublings().map(|(ns, calls)| ((ns / 1000).to_string(), calls));
            for (limit, calls) in limits.chain([("+Inf".into(), calls)]) {
                family.add("_bucket", &[cmd, ("le", &limit)], calls);
            }
            family.add("_sum", &[cmd], microseconds);
            family.add("_count", &[cmd], calls);
            // The exporter's quantiles are percentages.
            let family = self.family("latency_percentiles_usec", Kind::Summary, help);
            for &percent in percents {
                let value = stats.times.percentile(percent) as f64 / 1e3;
                family.add("", &[cmd, ("quantile", &percent.to_string())], value);
            }
            family.add("_sum", &[cmd], microseconds);
            family.add("_count", &[cmd], calls);
        }
    }

    /// Adds the error replies. Codes that are not the server's own count as `other`.
    pub fn add_errors(&mut self, stats: &Stats) {
        let mut counts = BTreeMap::<&str, u64>::new();
        for (code, count) in stats.errors() {
            let own = ERROR_CODES.split_whitespace().find(|own| own.as_bytes() == code);
            *counts.entry(own.unwrap_or("other")).or_default() += count;
        }
        for (code, count) in counts {
            self.counter("errors_total", "Error replies.", &[("err", code)], count);
        }
    }

    /// Adds the last fork, the slow log and the latency monitor.
    pub fn add_delays(&mut self, info: &Info, slow_log: &SlowLog, latency: &LatencyMonitor) {
        let fork_us = info.number("latest_fork_usec").unwrap_or(0.0);
        self.gauge("latest_fork_seconds", "Time of the last fork.", &[], fork_us / 1e6);
        let (id, us) = slow_log.iter().next().map_or((0, 0), |call| (call.number, call.amount));
        self.gauge("slowlog_length", "Entries in the slow log.", &[], slow_log.iter().len());
        self.gauge("slowlog_last_id", "Id of the slow log's newest entry.", &[], id);
        let help = "Time of the slow log's newest entry.";
        self.gauge("last_slow_execution_duration_seconds", help, &[], us as f64 / 1e6);
        for (event, history) in latency.events() {
            let spike = history.last();
            let (labels, seconds) = ([("event_name", event)], spike.milliseconds as f64 / 1e3);
            self.gauge(
                "latency_spike_last",
                "When the last spike was.",
                &labels,
                spike.unix_seconds,
            );
            self.gauge("latency_spike_duration_seconds", "Its length.", &labels, seconds);
        }
    }

    /// Adds each replica, or the link to the primary.
    pub fn add_replication(&mut self, info: &Info) {
        let keys = ["ip", "port", "state", "offset", "lag"];
        for [ip, port, state, offset, lag] in info.records("slave", keys) {
            let labels = [("slave_ip", ip), ("slave_port", port), ("slave_state", state)];
            self.gauge(
                "connected_slave_offset_bytes",
                "What a replica has confirmed.",
                &labels,
                offset,
            );
            self.gauge("connected_slave_lag_seconds", "How long ago it did.", &labels, lag);
        }
        let labels = ["master_host", "master_port"].map(|field| (field, info.text(field)));
        for (field, name) in [
            ("master_link_status", "master_link_up"),
            ("master_last_io_seconds_ago", "master_last_io_seconds_ago"),
            ("master_sync_in_progress", "master_sync_in_progress"),
            ("slave_repl_offset", "slave_repl_offset"),
        ] {
            let Some(value) = info.number(field) else { return };
            self.gauge(name, &format!("{field} of INFO."), &labels, value);
        }
        let labels = [labels[0], labels[1], ("read_only", info.text("slave_read_only"))];
        self.gauge("slave_info", "Whom this replica follows.", &labels, 1);
    }
}
