//! Feeds in some calls, and prints them as `MONITOR`, `SLOWLOG`, `LATENCY`, `INFO` and Prometheus show them.

use kermes_observe::metrics::Page;
use kermes_observe::{LatencyMonitor, Report, SlowLog, Stats, monitor_line};

const NAMES: [&str; 2] = ["get", "keys"];
const NOW: i64 = 1_700_000_000;

fn main() {
    let (mut stats, mut slow_log) = (Stats::new(NAMES.len()), SlowLog::default());
    let mut latency = LatencyMonitor::default();
    latency.set_threshold_ms(10);

    let calls = [(0, "a", 900), (1, "*", 25_000_000), (0, "b\n", 1200), (1, "u*", 40_000_000)];
    for (second, (command, argument, nanoseconds)) in (NOW..).zip(calls) {
        let args = [NAMES[command].as_bytes(), argument.as_bytes()];
        let line = monitor_line(second * 1_000_000, 0, "10.0.0.7:5000", &args);
        println!("{}", String::from_utf8_lossy(&line));
        stats.count_call(command, nanoseconds, false);
        latency.note("command", nanoseconds, second);
        if nanoseconds >= 10_000_000 {
            slow_log.add(&args, nanoseconds / 1000, second, "10.0.0.7:5000".into(), String::new());
        }
    }

    println!();
    for call in slow_log.iter() {
        println!("slow call {} took {} microseconds", call.number, call.amount);
    }
    for (event, history) in latency.events() {
        println!("\n{}", history.graph(event, NOW + 10));
    }
    let (mut report, mut page) = (Report::default(), Page::default());
    report.section("Commandstats");
    stats.report_commands(NAMES.into_iter(), &mut report);
    page.add_commands(&stats, NAMES.into_iter(), None);
    println!("{}\n{page}", String::from(report));
}
