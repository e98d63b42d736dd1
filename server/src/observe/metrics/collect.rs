//! What `/metrics` shows. Most of it is read from `INFO`, so the two cannot disagree.

use std::collections::{BTreeMap, HashMap};

use db::Keyspace;
use resp::Frame;

use super::names::{self, ERROR_CODES};
use super::page::{Kind, Page};
use crate::observe::Stats;
use crate::server::Server;

/// The fields of `INFO`.
struct Info<'a>(HashMap<&'a str, &'a str>);

impl<'a> Info<'a> {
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
    fn records<const N: usize>(&self, prefix: &str, keys: [&str; N]) -> Vec<[&'a str; N]> {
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

impl Server {
    pub(super) fn metrics_page(&mut self) -> String {
        let cluster = self.cluster_machine().map(|machine| machine.info()).unwrap_or_default();
        let (text, mut page) = (self.info(&[]) + &cluster, Page::default());
        let info = Info(text.lines().filter_map(|line| line.split_once(':')).collect());
        for (field, name, kind) in names::fields() {
            if let Some(value) = info.number(field) {
                page.family(name, kind, format_args!("{field} of INFO.")).add("", &[], value);
            }
        }
        self.add_instance(&info, &mut page);
        self.add_commands(&mut page);
        add_errors(&self.stats, &mut page);
        if self.sentinel.is_some() {
            self.add_watched_primaries(&info, &mut page);
        } else {
            add_databases(&self.keyspace, &mut page);
            self.add_delays(&info, &mut page);
            add_replication(&info, &mut page);
        }
        page.to_string()
    }

    fn add_instance(&self, info: &Info, page: &mut Page) {
        let labels = "maxmemory_policy os process_id redis_build_id redis_mode redis_version role \
                      run_id tcp_port kermes_version";
        let labels: Vec<_> = labels.split(' ').map(|field| (field, info.text(field))).collect();
        page.gauge("instance_info", "What this server is.", &labels, 1);
        page.gauge("up", "The server answers.", &[], 1);
        let started = (self.clock.unix_ms() - self.clock.uptime_ms()) / 1000;
        page.gauge("start_time_seconds", "When the server started.", &[], started);
        page.gauge("config_maxclients", "The directive.", &[], self.config.maxclients);
        page.gauge("config_maxmemory", "The directive.", &[], self.config.maxmemory);
        page.gauge("config_io_threads", "The directive.", &[], self.config.io_threads);
    }

    fn add_commands(&self, page: &mut Page) {
        let all = self.commands.all().iter().zip(&self.stats.commands);
        for (command, stats) in all.filter(|(_, stats)| stats.calls + stats.rejected > 0) {
            let (cmd, microseconds) = (("cmd", command.name), stats.nanoseconds as f64 / 1e3);
            for (name, help, value) in [
                ("commands_total", "Calls.", stats.calls as f64),
                ("commands_duration_seconds_total", "Time in calls.", microseconds / 1e6),
                ("commands_rejected_calls_total", "Calls that did not run.", stats.rejected as f64),
                ("commands_failed_calls_total", "Calls that ran and failed.", stats.failed as f64),
            ] {
                page.counter(name, help, &[cmd], value);
            }
            if !self.config.latency_tracking || stats.times.is_empty() {
                continue;
            }
            let (help, calls) = ("Microseconds that calls took.", stats.times.calls());
            let family = page.family("commands_latencies_usec", Kind::Histogram, help);
            let limits =
                stats.times.doublings().map(|(ns, calls)| ((ns / 1000).to_string(), calls));
            for (limit, calls) in limits.chain([("+Inf".into(), calls)]) {
                family.add("_bucket", &[cmd, ("le", &limit)], calls);
            }
            family.add("_sum", &[cmd], microseconds);
            family.add("_count", &[cmd], calls);
            // The exporter's quantiles are percentages.
            let family = page.family("latency_percentiles_usec", Kind::Summary, help);
            for &percent in &self.config.latency_tracking_info_percentiles {
                let value = stats.times.percentile(percent) as f64 / 1e3;
                family.add("", &[cmd, ("quantile", &percent.to_string())], value);
            }
            family.add("_sum", &[cmd], microseconds);
            family.add("_count", &[cmd], calls);
        }
    }

    fn add_delays(&self, info: &Info, page: &mut Page) {
        let fork_us = info.number("latest_fork_usec").unwrap_or(0.0);
        page.gauge("latest_fork_seconds", "Time of the last fork.", &[], fork_us / 1e6);
        let calls = &self.slow_log.calls;
        let (id, us) = calls.front().map_or((0, 0), |call| (call.number, call.microseconds));
        page.gauge("slowlog_length", "Entries in the slow log.", &[], calls.len());
        page.gauge("slowlog_last_id", "Id of the slow log's newest entry.", &[], id);
        let help = "Time of the slow log's newest entry.";
        page.gauge("last_slow_execution_duration_seconds", help, &[], us as f64 / 1e6);
        for (&event, history) in &self.latency.events {
            let Some(spike) = history.spikes.back() else { continue };
            let (labels, seconds) = ([("event_name", event)], spike.milliseconds as f64 / 1e3);
            page.gauge(
                "latency_spike_last",
                "When the last spike was.",
                &labels,
                spike.unix_seconds,
            );
            page.gauge("latency_spike_duration_seconds", "Its length.", &labels, seconds);
        }
    }

    fn add_watched_primaries(&mut self, info: &Info, page: &mut Page) {
        let keys = ["name", "status", "address", "slaves", "sentinels"];
        for [name, status, address, replicas, sentinels] in info.records("master", keys) {
            let [all_replicas, all_sentinels, quorum] =
                ["replicas", "sentinels", "ckquorum"].map(|it| {
                    let request = [it.as_bytes(), name.as_bytes()];
                    self.with_sentinel(|machine, disk| machine.command(&request, disk))
                });
            let labels = [("master_name", name), ("master_address", address)];
            page.gauge("sentinel_master_slaves", "Known replicas.", &labels, replicas);
            page.gauge("sentinel_master_sentinels", "Known sentinels.", &labels, sentinels);
            let (replicas, sentinels) = (count_up(all_replicas), 1 + count_up(all_sentinels));
            page.gauge("sentinel_master_ok_slaves", "Replicas that answer.", &labels, replicas);
            page.gauge(
                "sentinel_master_ok_sentinels",
                "Sentinels that answer.",
                &labels,
                sentinels,
            );
            let (labels, is_up) =
                ([labels[0], labels[1], ("master_status", status)], status == "ok");
            page.gauge("sentinel_master_status", "The primary answers.", &labels, u8::from(is_up));
            if let Some(reply @ (Frame::Simple(text) | Frame::Error(text))) = &quorum {
                let labels = [labels[0], ("message", &String::from_utf8_lossy(text))];
                let (help, value) =
                    ("A failover can be agreed.", matches!(reply, Frame::Simple(_)));
                page.gauge("sentinel_master_ckquorum_status", help, &labels, u8::from(value));
            }
        }
    }
}

/// How many in a sentinel's list of instances are not flagged as down.
fn count_up(instances: Option<Frame>) -> usize {
    let says_down = |(name, value): &(Frame, Frame)| {
        let mut flags = value.as_bytes().unwrap_or_default().split(|&byte| byte == b',');
        name.as_bytes() == Some(b"flags") && flags.any(|flag| flag.ends_with(b"_down"))
    };
    let is_up = |it: &&Frame| matches!(it, Frame::Map(fields) if !fields.iter().any(says_down));
    instances.iter().filter_map(Frame::as_slice).flatten().filter(is_up).count()
}

fn add_replication(info: &Info, page: &mut Page) {
    let keys = ["ip", "port", "state", "offset", "lag"];
    for [ip, port, state, offset, lag] in info.records("slave", keys) {
        let labels = [("slave_ip", ip), ("slave_port", port), ("slave_state", state)];
        page.gauge(
            "connected_slave_offset_bytes",
            "What a replica has confirmed.",
            &labels,
            offset,
        );
        page.gauge("connected_slave_lag_seconds", "How long ago it did.", &labels, lag);
    }
    let labels = ["master_host", "master_port"].map(|field| (field, info.text(field)));
    for (field, name) in [
        ("master_link_status", "master_link_up"),
        ("master_last_io_seconds_ago", "master_last_io_seconds_ago"),
        ("master_sync_in_progress", "master_sync_in_progress"),
        ("slave_repl_offset", "slave_repl_offset"),
    ] {
        let Some(value) = info.number(field) else { return };
        page.gauge(name, &format!("{field} of INFO."), &labels, value);
    }
    let labels = [labels[0], labels[1], ("read_only", info.text("slave_read_only"))];
    page.gauge("slave_info", "Whom this replica follows.", &labels, 1);
}

fn add_errors(stats: &Stats, page: &mut Page) {
    let mut counts = BTreeMap::<&str, u64>::new();
    for (code, count) in &stats.errors {
        let own = ERROR_CODES.split_whitespace().find(|own| own.as_bytes() == code);
        *counts.entry(own.unwrap_or("other")).or_default() += count;
    }
    for (code, count) in counts {
        page.counter("errors_total", "Error replies.", &[("err", code)], count);
    }
}

fn add_databases(keyspace: &Keyspace, page: &mut Page) {
    // There may be a million, so only the usual sixteen are shown while they are empty.
    for db in (0..keyspace.database_count()).filter(|&db| db < 16 || keyspace.key_count(db) > 0) {
        let (name, ttl) = (format!("db{db}"), keyspace.average_ttl_ms(db) as f64 / 1e3);
        let labels = [("db", &*name)];
        page.gauge("db_keys", "Keys.", &labels, keyspace.key_count(db));
        page.gauge(
            "db_keys_expiring",
            "Keys with a deadline.",
            &labels,
            keyspace.deadline_count(db),
        );
        page.gauge("db_avg_ttl_seconds", "Average time to a deadline.", &labels, ttl);
    }
}
