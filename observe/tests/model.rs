//! The figures against plain models, and the texts against hostile input.

use std::collections::BTreeMap;

use kermes_observe::{
    Histogram, LatencyMonitor, Rate, Report, SlowLog, SlowLogLimits, Stats, monitor_line,
};
use proptest::collection::vec;
use proptest::prelude::*;

/// The number in a note such as `... (5 more bytes)`.
fn noted(text: &[u8], unit: &str) -> usize {
    let text = std::str::from_utf8(text).unwrap();
    text.strip_prefix("... (")
        .unwrap()
        .strip_suffix(&format!(" more {unit})"))
        .unwrap()
        .parse()
        .unwrap()
}

proptest! {
    #[test]
    fn the_median_is_within_a_percent(times in vec(0..1_000_000_000u64, 1..50), shift in 0..30u32) {
        let (mut histogram, mut times) = (Histogram::default(), Vec::from_iter(times.iter().map(|time| time >> shift)));
        for &time in &times {
            histogram.record(time);
        }
        times.sort();
        let median = times[(times.len() - 1) / 2];
        prop_assert!((median..=median + median / 100).contains(&histogram.percentile(50.0)));
        prop_assert_eq!(histogram.cumulative().last().unwrap().1, times.len() as u64);
    }

    #[test]
    fn the_slow_log_accounts_for_all_that_it_drops(
        calls in vec(vec("[a-z]{0,8}", 1..7), 0..8),
        (entries, arguments, argument_len) in (0..5usize, 1..5usize, 1..6usize),
    ) {
        let mut log = SlowLog::default();
        log.set_limits(SlowLogLimits { entries, arguments, argument_len });
        for args in &calls {
            log.add(&Vec::from_iter(args.iter().map(String::as_bytes)), 1, 0, String::new(), String::new());
        }
        prop_assert!(log.iter().map(|call| call.number).eq((0..calls.len() as u64).rev().take(entries)));
        for call in log.iter() {
            let (sent, mut kept) = (&calls[call.number as usize], call.args.clone());
            prop_assert_eq!(kept.len(), sent.len().min(arguments));
            let dropped = if sent.len() > arguments { noted(&kept.pop().unwrap(), "arguments") } else { 0 };
            prop_assert_eq!(kept.len() + dropped, sent.len());
            for (kept, sent) in kept.iter().zip(sent) {
                let (start, note) = kept.split_at(sent.len().min(argument_len));
                prop_assert!(sent.as_bytes().starts_with(start));
                prop_assert_eq!(start.len() + if note.is_empty() { 0 } else { noted(note, "bytes") }, sent.len());
            }
        }
    }

    #[test]
    fn the_monitor_keeps_the_worst_of_each_second(pauses in vec((0..3i64, 0..50u64), 0..400)) {
        let (mut monitor, mut model, mut second) = (LatencyMonitor::default(), BTreeMap::new(), 0);
        monitor.set_threshold_ms(5);
        for (step, ms) in pauses {
            second += step;
            monitor.note("fork", ms * 1_000_000, second);
            if ms >= 5 {
                let worst: &mut u64 = model.entry(second).or_default();
                *worst = ms.max(*worst);
            }
        }
        let history = monitor.history("fork");
        prop_assert_eq!(history.map(|history| history.worst_ms()), model.values().copied().max());
        let spikes = history.into_iter().flat_map(|history| history.spikes());
        let kept = model.len().saturating_sub(160);
        prop_assert!(spikes.map(|spike| (spike.unix_seconds, spike.milliseconds)).eq(model.into_iter().skip(kept)));
    }

    #[test]
    fn no_text_forges_a_line(args in vec(vec(any::<u8>(), 0..12), 1..4), text in "[a:# \r\n]{0,12}") {
        let line = monitor_line(0, 0, "lua", &Vec::from_iter(args.iter().map(Vec::as_slice)));
        prop_assert!(!line.contains(&b'\n') && !line.contains(&b'\r'));
        prop_assert_eq!(resp::split_line(line.strip_prefix(b"0.000000 [0 lua] ").unwrap()).unwrap(), args);

        let (mut report, mut stats) = (Report::default(), Stats::new(0));
        report.field(&text, &text);
        stats.count_error(text.as_bytes());
        stats.report_errors(&mut report);
        prop_assert_eq!(String::from(report).matches(['\r', '\n']).count(), 4);
    }
}

#[test]
fn a_rate_forgets_the_past() {
    let mut stats = Stats::new(0);
    for round in 0..40 {
        stats.commands_processed += if round < 20 { 1000 } else { 7 };
        stats.sample_rates(100 * round);
    }
    assert_eq!(stats.per_second(Rate::Commands), 70.0);
}

proptest! {
    #[test]
    fn heavy_hitters_are_counted_to_within_their_bound(
        capacity in 1..40usize,
        stream in proptest::collection::vec((prop_oneof![0..3u8, any::<u8>()], 0..100u64), 0..1000),
    ) {
        let (mut summary, mut exact) = (kermes_observe::HeavyHitters::new(capacity), [0; 256]);
        for &(name, weight) in &stream {
            summary.add(&[name], weight);
            exact[usize::from(name)] += weight;
        }
        let (top, error_max) = (summary.top(256), 2 * exact.iter().sum::<u64>() / capacity as u64);
        prop_assert!(top.len() <= capacity && top.is_sorted_by(|a, b| a.1 >= b.1));
        for (name, exact) in (0..=255).zip(exact) {
            let total = top.iter().find(|it| it.0 == [name]).map_or(0, |it| it.1);
            prop_assert!(total <= exact && exact - total <= error_max);
        }
    }
}
