//! The latency monitor: the worst pause of each kind in each second that had one.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;

use crate::server::Server;

const SPIKES_MAX: usize = 160;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Spike {
    pub(crate) unix_seconds: i64,
    pub(crate) milliseconds: u64,
}

/// The spikes of one event, oldest first. There is at least one.
#[derive(Debug, Default)]
pub(crate) struct History {
    pub(crate) spikes: VecDeque<Spike>,
    pub(crate) worst_ms: u64,
}

#[derive(Debug, Default)]
pub(crate) struct LatencyMonitor {
    pub(crate) events: BTreeMap<&'static str, History>,
}

impl Server {
    /// Records that `event` held the server up, if it did so for long enough.
    #[inline]
    pub(crate) fn note_latency(&mut self, event: &'static str, nanoseconds: u64) {
        let threshold_ms = self.config.latency_monitor_threshold;
        if threshold_ms > 0 && nanoseconds / 1_000_000 >= threshold_ms {
            let (unix_seconds, milliseconds) = (self.clock.unix_seconds(), nanoseconds / 1_000_000);
            self.latency.events.entry(event).or_default().add(Spike { unix_seconds, milliseconds });
        }
    }
}

impl History {
    fn add(&mut self, mut spike: Spike) {
        if let Some(same) = self.spikes.pop_back_if(|last| last.unix_seconds == spike.unix_seconds)
        {
            spike.milliseconds = spike.milliseconds.max(same.milliseconds);
        } else if self.spikes.len() == SPIKES_MAX {
            self.spikes.pop_front();
        }
        self.spikes.push_back(spike);
        self.worst_ms = self.worst_ms.max(spike.milliseconds);
    }

    fn durations_ms(&self) -> impl Iterator<Item = u64> {
        self.spikes.iter().map(|spike| spike.milliseconds)
    }

    /// A bar for each spike, with its age.
    pub(crate) fn graph(&self, event: &str, unix_seconds: i64) -> String {
        const WIDTH: u64 = 60;
        let (high, low) = (self.durations_ms().max(), self.durations_ms().min());
        let (high, low, worst) = (high.unwrap_or(0), low.unwrap_or(0), self.worst_ms);
        let mut text =
            format!("{event} - high {high} ms, low {low} ms (all time high {worst} ms)\n");
        for &Spike { unix_seconds: then, milliseconds } in &self.spikes {
            let bar = "#".repeat((milliseconds * WIDTH).div_ceil(high.max(1)) as usize);
            let _ = writeln!(text, "{:>7}s ago {milliseconds:>6} ms {bar}", unix_seconds - then);
        }
        text
    }
}

impl LatencyMonitor {
    /// Each event's figures, and what usually helps against it.
    pub(crate) fn diagnosis(&self, threshold_ms: u64) -> String {
        if self.events.is_empty() && threshold_ms == 0 {
            return "Latency monitoring is disabled. Turn it on with \
                    \"CONFIG SET latency-monitor-threshold <milliseconds>\".\n"
                .into();
        } else if self.events.is_empty() {
            return format!("No latency spike of {threshold_ms} ms or more was observed.\n");
        }
        let mut text = String::new();
        for (number, (event, history)) in (1..).zip(&self.events) {
            let (count, worst) = (history.spikes.len(), history.worst_ms);
            let average = history.durations_ms().sum::<u64>() / count as u64;
            let _ = writeln!(
                text,
                "{number}. {event}: {count} latency spikes (average {average}ms). \
                 Worst all time event {worst}ms.\n   {}",
                advice(event)
            );
        }
        text
    }
}

fn advice(event: &str) -> &'static str {
    match event.split('-').next() {
        Some("command") => {
            "SLOWLOG GET names the commands. Prefer those that work in pieces, as SCAN does."
        }
        Some("fast") => {
            "A command of constant cost was slow, so the system held the server up: look for swapping or a busy CPU."
        }
        Some("fork") => {
            "Forking takes time in proportion to the memory in use, and more with transparent huge pages."
        }
        Some("aof" | "rdb") => {
            "The disk is slow or busy. Give the server its own, or relax appendfsync."
        }
        Some("eviction") => {
            "Much had to be evicted at once. Lower maxmemory-eviction-tenacity, or raise maxmemory."
        }
        _ => "Many keys or big values were deleted at once.",
    }
}
