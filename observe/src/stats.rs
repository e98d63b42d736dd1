//! The counters behind `INFO`. `CONFIG RESETSTAT` starts them again.

use std::collections::BTreeMap;

use resp::Reply;

use crate::rates::Samples;
use crate::{Histogram, Report};

/// Scripts can make up error codes, so only this many are counted apart.
const ERROR_CODES_MAX: usize = 128;

/// The counters of one command.
#[doc(alias("calls", "microseconds"))]
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct CommandStats {
    /// Calls that ran.
    pub calls: u64,
    /// The time that they took.
    pub nanoseconds: u64,
    /// Requests that were refused before they ran.
    pub rejected: u64,
    /// Calls that ran and answered with an error.
    pub failed: u64,
    /// How long the calls took, if that is being tracked.
    pub times: Histogram,
    /// Those that were slow enough for the slow log.
    pub slow_calls: SlowCalls,
}

/// Calls that were slow enough for the slow log.
#[derive(Debug, Clone, Copy, Default)]
pub struct SlowCalls {
    count: u64,
    microseconds: u64,
    microseconds_max: u64,
}

impl SlowCalls {
    /// Counts a call that took so long.
    pub fn count_one(&mut self, microseconds: u64) {
        *self = self.and(Self { count: 1, microseconds, microseconds_max: microseconds });
    }

    fn and(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            microseconds: self.microseconds + other.microseconds,
            microseconds_max: self.microseconds_max.max(other.microseconds_max),
        }
    }

    /// Their sum and the longest, as `INFO` shows milliseconds.
    fn times(self) -> [String; 2] {
        [self.microseconds, self.microseconds_max].map(|it| format!("{:.2}", it as f64 / 1000.0))
    }
}

/// The runs of requests that were served from one client at a time.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Pipelines {
    /// How many there have been.
    pub count: u64,
    /// The requests in all of them.
    pub requests: u64,
}

impl Pipelines {
    /// Counts a run of so many requests.
    #[inline]
    pub fn count_one(&mut self, requests: usize) {
        self.count += 1;
        self.requests += requests as u64;
    }
}

/// The turns of the event loop, without their waiting.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Turns {
    /// How many there have been.
    pub count: u64,
    /// How many of them served a client.
    pub serving_count: u64,
    /// The time that they took.
    pub nanoseconds: u64,
    /// The longest one.
    pub nanoseconds_max: u64,
    /// The most commands in one.
    pub commands_max: u64,
    /// The part of their time that went to writing the AOF.
    pub aof_nanoseconds: u64,
    /// The part that went to the cron.
    pub cron_nanoseconds: u64,
}

impl Turns {
    /// Counts a turn that ran `commands`.
    #[inline]
    pub fn count_one(&mut self, nanoseconds: u64, commands: u64) {
        self.count += 1;
        self.nanoseconds += nanoseconds;
        self.nanoseconds_max = self.nanoseconds_max.max(nanoseconds);
        self.commands_max = self.commands_max.max(commands);
    }
}

/// The transfers that one thread has done.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct ThreadStats {
    /// Reads from clients' sockets.
    pub reads: u64,
    /// Writes to clients' sockets.
    pub writes: u64,
}

/// The counters that many parts of a server add to.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Those of each command, by the command's number.
    pub commands: Vec<CommandStats>,
    /// Calls of all commands.
    pub commands_processed: u64,
    /// Error replies.
    pub error_replies: u64,
    /// Errors that would have gone to a primary or a replica.
    pub unexpected_error_replies: u64,
    /// Connections that became clients.
    pub connections_received: u64,
    /// Connections that were turned away.
    pub connections_rejected: u64,
    /// Sampled requests that a cluster would have refused.
    pub cluster_incompatible_requests: u64,
    /// Bytes read from clients.
    pub input_bytes: u64,
    /// Bytes written to clients.
    pub output_bytes: u64,
    /// Bytes read from the primary.
    pub replication_input_bytes: u64,
    /// Bytes written to replicas.
    pub replication_output_bytes: u64,
    /// Reads from clients' sockets.
    pub reads: u64,
    /// Writes to clients' sockets.
    pub writes: u64,
    /// The batches of several keys that a server with I/O threads has prefetched.
    pub prefetched_batches: u64,
    /// The keys in those.
    pub prefetched_keys: u64,
    /// Clients that were closed for the size of their requests.
    pub query_limit_disconnections: u64,
    /// Clients that were closed for the size of their replies.
    pub output_limit_disconnections: u64,
    /// Clients that were closed to keep to `maxmemory-clients`.
    pub evicted_clients: u64,
    /// Scripts that were dropped from the cache.
    pub evicted_scripts: u64,
    /// Denials of a login, a certificate, a database, a command, a key and a channel.
    pub acl_denials: [u64; 6],
    /// Reply buffers that were made smaller.
    pub reply_buffer_shrinks: u64,
    /// The time in which more was in use than `maxmemory` allows.
    pub over_maxmemory_ms: i64,
    /// The time that went to deleting expired keys in the background.
    pub expiry_nanoseconds: u64,
    /// How often that had more to do than one slice of time allowed.
    pub expiry_slices_filled: u64,
    /// The runs of requests of all clients.
    pub pipelines: Pipelines,
    /// The turns of the event loop.
    pub turns: Turns,
    /// By the thread's number, as far as any has done a transfer.
    io_threads: Vec<ThreadStats>,
    errors: BTreeMap<Vec<u8>, u64>,
    pub(crate) samples: Samples,
}

impl Stats {
    /// Zeros, for a server with so many commands.
    pub fn new(commands: usize) -> Self {
        Self { commands: vec![CommandStats::default(); commands], ..Self::default() }
    }

    /// The part of `reads` and `writes` that an I/O thread has done. Those are numbered from 1.
    #[inline]
    pub fn of_io_thread(&mut self, number: usize) -> &mut ThreadStats {
        if self.io_threads.len() <= number {
            self.io_threads.resize(number + 1, ThreadStats::default());
        }
        &mut self.io_threads[number]
    }

    /// The part that all I/O threads have done.
    pub fn of_all_io_threads(&self) -> ThreadStats {
        let sum = |count: fn(&ThreadStats) -> u64| self.io_threads.iter().map(count).sum();
        ThreadStats { reads: sum(|it| it.reads), writes: sum(|it| it.writes) }
    }

    /// The part that any one thread has done, of which the data thread is number 0.
    pub fn of_thread(&self, number: usize) -> ThreadStats {
        if number > 0 {
            return self.io_threads.get(number).copied().unwrap_or_default();
        }
        let others = self.of_all_io_threads();
        ThreadStats { reads: self.reads - others.reads, writes: self.writes - others.writes }
    }

    /// Counts a call of the command with this number.
    #[inline]
    pub fn count_call(&mut self, command: usize, nanoseconds: u64, has_failed: bool) {
        self.commands_processed += 1;
        let stats = &mut self.commands[command];
        stats.calls += 1;
        stats.failed += u64::from(has_failed);
        stats.nanoseconds += nanoseconds;
    }

    /// Counts an error reply under its code.
    pub fn count_error(&mut self, text: &[u8]) {
        self.error_replies += 1;
        let code_len = text.iter().take(31).position(|&byte| byte == b' ');
        let code = code_len.map_or(&b"ERR"[..], |len| &text[..len]);
        if self.errors.len() < ERROR_CODES_MAX || self.errors.contains_key(code) {
            *self.errors.entry(code.to_vec()).or_default() += 1;
        }
    }

    /// Writes an error reply, and counts it. `text` starts with the error's code.
    #[cold]
    pub fn reply_error(&mut self, reply: &mut Reply, text: impl AsRef<[u8]>) {
        self.count_error(text.as_ref());
        reply.error(text);
    }

    /// Each error code, with the number of its replies.
    pub fn errors(&self) -> impl Iterator<Item = (&[u8], u64)> {
        self.errors.iter().map(|(code, &count)| (code.as_slice(), count))
    }

    /// The fields of `INFO commandstats`. `names` are those of the commands, by number.
    pub fn report_commands<'a>(&self, names: impl Iterator<Item = &'a str>, report: &mut Report) {
        for (name, stats) in names.zip(&self.commands) {
            let CommandStats { calls, rejected, failed, nanoseconds, .. } = *stats;
            let (usec, each) =
                (nanoseconds / 1000, nanoseconds as f64 / 1000.0 / calls.max(1) as f64);
            if calls + rejected > 0 {
                let slow = match (stats.slow_calls.count, stats.slow_calls.times()) {
                    (0, _) => String::new(),
                    (count, [sum, max]) => format!(
                        ",slowlog_count={count},slowlog_time_ms_sum={sum},slowlog_time_ms_max={max}"
                    ),
                };
                report.field(
                    format_args!("cmdstat_{name}"),
                    format_args!(
                        "calls={calls},usec={usec},usec_per_call={each:.2},\
                         rejected_calls={rejected},failed_calls={failed}{slow}"
                    ),
                );
            }
        }
    }

    /// The fields of `INFO stats` about pipelines and slow calls.
    pub fn report_serving(&self, report: &mut Report) {
        let Pipelines { count, requests } = self.pipelines;
        report.field("eventloop_cycles_with_clients_processing", self.turns.serving_count);
        report.field("total_client_processing_events", count);
        report.field("avg_pipeline_length_sum", requests);
        report.field("avg_pipeline_length_cnt", count);
        let mean = requests as f64 / count.max(1) as f64;
        report.field("avg_pipeline_length", format_args!("{mean:.2}"));
        let slow =
            self.commands.iter().map(|it| it.slow_calls).fold(SlowCalls::default(), SlowCalls::and);
        let [sum, max] = slow.times();
        report.field("slowlog_commands_count", slow.count);
        report.field("slowlog_commands_time_ms_max", max);
        report.field("slowlog_commands_time_ms_sum", sum);
    }

    /// The fields of `INFO errorstats`.
    pub fn report_errors(&self, report: &mut Report) {
        for (code, count) in self.errors() {
            let code = String::from_utf8_lossy(code).replace(['#', ':', '\r', '\n'], "_");
            report.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
        }
    }

    /// The fields of `INFO latencystats`, with the percentiles at `percents`.
    pub fn report_latencies<'a>(
        &self,
        names: impl Iterator<Item = &'a str>,
        percents: &[f64],
        report: &mut Report,
    ) {
        for (name, CommandStats { times, .. }) in names.zip(&self.commands) {
            if !percents.is_empty() && !times.is_empty() {
                let show = |&p: &f64| format!("p{p}={:.3}", times.percentile(p) as f64 / 1000.0);
                let line = percents.iter().map(show).collect::<Vec<_>>().join(",");
                report.field(format_args!("latency_percentiles_usec_{name}"), line);
            }
        }
    }
}
