//! Prometheus's text format.

use std::collections::{BTreeMap, HashSet};
use std::fmt::{self, Display};

/// Pairs of a label and its value.
pub type Labels<'a> = [(&'a str, &'a str)];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Gauge,
    Counter,
    Histogram,
    Summary,
}

/// Samples in families, which are named without their `redis_`. It displays as the page's text.
#[derive(Debug, Default)]
pub struct Page(BTreeMap<String, Family>);

#[derive(Debug)]
pub(super) struct Family {
    name: String,
    text: String,
    series: HashSet<String>,
}

impl Page {
    /// The family `name`, which is begun if it is new.
    pub(super) fn family(&mut self, name: &str, kind: Kind, help: impl Display) -> &mut Family {
        self.0.entry(name.to_owned()).or_insert_with(|| {
            // Prometheus wants `_total` on counters and only there, and the names are not ours.
            let kind = match (kind, name.ends_with("_total")) {
                (Kind::Gauge, false) => "gauge",
                (Kind::Counter, true) => "counter",
                (Kind::Gauge | Kind::Counter, _) => "untyped",
                (Kind::Histogram, _) => "histogram",
                (Kind::Summary, _) => "summary",
            };
            let name = format!("redis_{name}");
            let text = format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
            Family { name, text, series: HashSet::new() }
        })
    }

    /// Adds a sample of a value that rises and falls.
    pub fn gauge(&mut self, name: &str, help: &str, labels: &Labels, value: impl Display) {
        self.family(name, Kind::Gauge, help).add("", labels, value);
    }

    /// Adds a sample of a value that only rises.
    pub fn counter(&mut self, name: &str, help: &str, labels: &Labels, value: impl Display) {
        self.family(name, Kind::Counter, help).add("", labels, value);
    }
}

impl Family {
    /// Adds a sample, unless there is one with these labels: a second would spoil the whole page.
    pub(super) fn add(&mut self, suffix: &str, labels: &Labels, value: impl Display) {
        let escaped =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let pairs: Vec<_> =
            labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escaped(text))).collect();
        let series = match pairs.is_empty() {
            true => format!("{}{suffix}", self.name),
            false => format!("{}{suffix}{{{}}}", self.name, pairs.join(",")),
        };
        let line = format!("{series} {value}\n");
        if self.series.insert(series) {
            self.text += &line;
        }
    }
}

impl Display for Page {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.values().try_for_each(|family| out.write_str(&family.text))
    }
}

#[test]
fn a_label_cannot_leave_its_quotes_and_a_series_comes_once() {
    let mut page = Page::default();
    [1, 2].into_iter().for_each(|value| page.gauge("x", "Help.", &[("a", "\\\"\n")], value));
    let expected = "# HELP redis_x Help.\n# TYPE redis_x gauge\nredis_x{a=\"\\\\\\\"\\n\"} 1\n";
    assert_eq!(page.to_string(), expected);
}
