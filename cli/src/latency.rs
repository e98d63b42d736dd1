//! `--latency`: the time of a `PING`, a hundred times a second.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::connection::Connection;
use crate::format::Format;
use crate::options::Options;
use crate::output::{control, print, say};

pub(crate) fn run(connection: &mut Connection, options: &Options) -> Result<()> {
    let (format, start) = (options.format(), Instant::now());
    let duration = options.get("i").unwrap_or(Duration::from_secs(1));
    let (mut least, mut most, mut total) = (Duration::MAX, Duration::ZERO, Duration::ZERO);
    for count in 1u64.. {
        let sent = Instant::now();
        connection.call(&["PING"])?;
        let time = sent.elapsed();
        (least, most, total) = (least.min(time), most.max(time), total + time);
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
        if format == Format::Typed && std::io::IsTerminal::is_terminal(&std::io::stdout()) {
            control("\r\x1b[2K");
            print(line.as_bytes());
        } else if start.elapsed() >= duration {
            say!("{line}");
            break;
        }
        thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
