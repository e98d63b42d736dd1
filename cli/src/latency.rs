//! `--latency` and `--latency-history` time a `PING`, a hundred times a second. `--intrinsic-latency`
//! times the machine.

use std::io::{self, IsTerminal};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;

use crate::connection::Connection;
use crate::format::Format;
use crate::options::Options;
use crate::output::{control, print, say};

pub(crate) fn run(connection: &mut Connection, options: &Options) -> Result<()> {
    let format = options.format();
    let default = if is_live(&format) { Duration::MAX } else { Duration::from_secs(1) };
    say!("{}", measure(connection, &format, options.get("i").unwrap_or(default))?);
    Ok(())
}

pub(crate) fn history(connection: &mut Connection, options: &Options) -> Result<()> {
    let (format, period) = (options.format(), options.get("i").unwrap_or(Duration::from_secs(15)));
    for _ in options.rounds() {
        let start = Instant::now();
        let line = measure(connection, &format, period)?;
        match format {
            Format::Typed => say!("{line} -- {:.2} seconds range", start.elapsed().as_secs_f64()),
            _ => say!("{line}"),
        }
    }
    Ok(())
}

/// Whether the figures so far are shown after each sample.
fn is_live(format: &Format) -> bool {
    *format == Format::Typed && io::stdout().is_terminal()
}

/// Returns the line that sums up the period.
fn measure(connection: &mut Connection, format: &Format, period: Duration) -> Result<String> {
    let (start, mut count) = (Instant::now(), 0u64);
    let (mut least, mut most, mut total) = (Duration::MAX, Duration::ZERO, Duration::ZERO);
    loop {
        let sent = Instant::now();
        connection.call(&["PING"])?;
        let time = sent.elapsed();
        (least, most, total, count) = (least.min(time), most.max(time), total + time, count + 1);
        let (min, max) = (least.as_millis(), most.as_millis());
        let avg = total.as_secs_f64() * 1000.0 / count as f64;
        let line = match format {
            Format::Typed => format!("min: {min}, max: {max}, avg: {avg:.2} ({count} samples)"),
            Format::Raw { .. } => format!("{min} {max} {avg:.2} {count}"),
            Format::Csv => format!("{min},{max},{avg:.2},{count}"),
            Format::Json => {
                format!(r#"{{"min": {min}, "max": {max}, "avg": {avg:.2}, "count": {count}}}"#)
            }
        };
        if is_live(format) {
            control("\r\x1b[2K");
        }
        if start.elapsed() >= period {
            return Ok(line);
        } else if is_live(format) {
            print(line.as_bytes());
        }
        thread::sleep(Duration::from_millis(10));
    }
}

/// Reads the clock without a pause. A gap between two readings is time for which the system took
/// the core away, as it would from a server.
pub(crate) fn intrinsic(options: &Options) {
    let duration: Duration = options.get("intrinsic-latency").unwrap_or_default();
    let (start, mut runs, mut worst) = (Instant::now(), 0u64, 0);
    let mut last = start;
    while runs == 0 || last - start < duration {
        let now = Instant::now();
        let gap = (now - last).as_micros() as u64;
        (last, runs) = (now, runs + 1);
        if gap > worst {
            worst = gap;
            if !options.has("json") {
                say!("Max latency so far: {worst} microseconds.");
                // The time that printing takes is our own.
                last = Instant::now();
            }
        }
    }
    let mean = (last - start).as_secs_f64() * 1e6 / runs as f64;
    if options.has("json") {
        say!("{}", json!({"runs": runs, "avg_microseconds": mean, "max_microseconds": worst}));
    } else {
        say!("\n{runs} total runs (avg latency: {mean:.4} microseconds).");
        say!("This machine paused a running program for up to {worst} microseconds.");
    }
}
