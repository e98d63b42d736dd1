//! How fast counters have risen of late.

use std::collections::VecDeque;

use super::Stats;

const SAMPLES: usize = 16;

/// A counter whose rate `INFO` shows.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Rate {
    Commands,
    InputBytes,
    OutputBytes,
    ReplicationInputBytes,
    ReplicationOutputBytes,
    Turns,
    TurnNanoseconds,
}

/// The uptime in milliseconds and each counter, at the last few rounds of the cron.
#[derive(Debug, Default)]
pub(super) struct Samples(VecDeque<(i64, [u64; 7])>);

impl Stats {
    pub(crate) fn sample_rates(&mut self, uptime_ms: i64) {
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

    pub(crate) fn per_second(&self, rate: Rate) -> f64 {
        let (Some((then_ms, then)), Some((now_ms, now))) =
            (self.samples.0.front(), self.samples.0.back())
        else {
            return 0.0;
        };
        (now[rate as usize] - then[rate as usize]) as f64 * 1000.0
            / (now_ms - then_ms).max(1) as f64
    }
}
