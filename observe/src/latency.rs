//! The latency monitor: the worst pause of each kind in each second that had one.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;

const SPIKES_MAX: usize = 160;

/// The worst pause of one kind in one second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Spike {
    /// That second.
    pub unix_seconds: i64,
    /// The length of the pause.
    pub milliseconds: u64,
}

/// The last spikes of one event. There is at least one.
#[derive(Debug)]
pub struct History {
    spikes: VecDeque<Spike>,
    worst_ms: u64,
}

/// The spikes of each event, such as `command` or `fork`. It is off until it has a threshold.
#[doc(alias("latencyAddSample", "latencyTimeSeries"))]
#[derive(Debug, Default)]
pub struct LatencyMonitor {
    events: BTreeMap<&'static str, History>,
    threshold_ms: u64,
}

impl History {
    /// The spikes, oldest first.
    pub fn spikes(&self) -> impl ExactSizeIterator<Item = Spike> {
        self.spikes.iter().copied()
    }

    /// The newest spike.
    pub fn last(&self) -> Spike {
        self.spikes[self.spikes.len() - 1]
    }

    /// The longest pause since the event was reset, even if its spike has been dropped.
    pub fn worst_ms(&self) -> u64 {
        self.worst_ms
    }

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
    pub fn graph(&self, event: &str, unix_seconds: i64) -> String {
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
    /// Sets the shortest pause that is recorded. 0 turns the monitor off.
    pub fn set_threshold_ms(&mut self, threshold_ms: u64) {
        self.threshold_ms = threshold_ms;
    }

    /// Records that `event` held the server up, if it did so for long enough.
    #[inline]
    pub fn note(&mut self, event: &'static str, nanoseconds: u64, unix_seconds: i64) {
        if self.threshold_ms > 0 && nanoseconds / 1_000_000 >= self.threshold_ms {
            self.add(event, Spike { unix_seconds, milliseconds: nanoseconds / 1_000_000 });
        }
    }

    #[cold]
    fn add(&mut self, event: &'static str, spike: Spike) {
        let new = || History { spikes: VecDeque::new(), worst_ms: 0 };
        self.events.entry(event).or_insert_with(new).add(spike);
    }

    /// The events that have a spike, in the order of their names.
    pub fn events(&self) -> impl ExactSizeIterator<Item = (&'static str, &History)> {
        self.events.iter().map(|(&event, history)| (event, history))
    }

    /// The history of one event.
    pub fn history(&self, event: &str) -> Option<&History> {
        self.events.get(event)
    }

    /// Forgets the events that `is_meant` picks, and returns how many they were.
    pub fn reset(&mut self, is_meant: impl Fn(&str) -> bool) -> usize {
        self.events.extract_if(.., |event, _| is_meant(event)).count()
    }

    /// Each event's figures, and what usually helps against it.
    pub fn diagnosis(&self) -> String {
        let threshold_ms = self.threshold_ms;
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
