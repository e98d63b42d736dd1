//! How fast counters have risen of late.

use std::collections::VecDeque;

use crate::Stats;

const SAMPLES: usize = 16;

/// A counter whose rate `INFO` shows.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Rate {
    /// Commands that have run.
    Commands,
    /// Bytes read from clients.
    InputBytes,
    /// Bytes written to clients.
    OutputBytes,
    /// Bytes read from the primary.
    ReplicationInputBytes,
    /// Bytes written to replicas.
    ReplicationOutputBytes,
    /// Turns of the event loop.
    Turns,
    /// The time in those turns.
    TurnNanoseconds,
}

/// The uptime in milliseconds and each counter, at the last few rounds of the cron.
#[derive(Debug, Default)]
pub(crate) struct Samples(VecDeque<(i64, [u64; 7])>);

impl Stats {
    /// Notes the counters. Call it at a steady pace: a rate is that over the last sixteen intervals.
    #[doc(alias("trackInstantaneousMetric", "trackOperationsPerSecond"))]
    pub fn sample_rates(&mut self, uptime_ms: i64) {
        let counters = [
            self.commands_processed,
            self.input_bytes,
            self.output_bytes,
            self.replication_input_bytes,
            self.replication_output_bytes,
            self.turns.count,
            self.turns.nanoseconds,
        ];
        if self.samples.0.len() > SAMPLES {
            self.samples.0.pop_front();
        }
        self.samples.0.push_back((uptime_ms, counters));
    }

    /// How fast a counter has risen of late.
    pub fn per_second(&self, rate: Rate) -> f64 {
        let (Some((then_ms, then)), Some((now_ms, now))) =
            (self.samples.0.front(), self.samples.0.back())
        else {
            return 0.0;
        };
        (now[rate as usize] - then[rate as usize]) as f64 * 1000.0
            / (now_ms - then_ms).max(1) as f64
    }
}
