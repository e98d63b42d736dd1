//! The book's snapshot: a child process writes the data as it was at the fork, while the kernel
//! copies each page that the server changes meanwhile.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use db::Keyspace;

use super::{Contents, Failure, Progress, Sink};
use crate::system::{Child, Exit, Report};

const MEASURING_PERIOD: Duration = Duration::from_millis(500);

#[doc(alias = "fork")]
pub(super) fn start(
    contents: &Contents,
    keyspace: &Keyspace,
    mut sink: impl Sink,
) -> io::Result<Child> {
    let started = Instant::now();
    Child::fork(&sink.descriptors(), |report| {
        let mut next_measurement = MEASURING_PERIOD;
        contents.write(contents.entries_of(keyspace), &mut sink, &mut |keys_done| {
            report.keys_done.store(keys_done, Relaxed);
            let elapsed = started.elapsed();
            if elapsed >= next_measurement {
                measure_copied_bytes(report, elapsed);
                // Measuring walks the page tables, so it gets a hundredth of the time at most.
                next_measurement =
                    elapsed + MEASURING_PERIOD.max(100 * (started.elapsed() - elapsed));
            }
            Ok(())
        })?;
        measure_copied_bytes(report, started.elapsed());
        sink.finish()
    })
}

pub(super) fn poll(child: &mut Child) -> Option<Result<(), Failure>> {
    Some(match child.try_wait()? {
        Exit::Done => Ok(()),
        Exit::Failed(error) => Err(Failure::Write(error)),
        Exit::Signal(signal) => Err(Failure::Signal(signal)),
    })
}

pub(super) fn progress(child: &Child, elapsed: Duration) -> Progress {
    let report = child.report();
    let measured_at = Duration::from_millis(report.measured_at_ms.load(Relaxed));
    Progress {
        keys_done: report.keys_done.load(Relaxed),
        copied_bytes: report.copied_bytes.load(Relaxed),
        copied_bytes_peak: report.copied_bytes_peak.load(Relaxed),
        copied_bytes_age: elapsed.saturating_sub(measured_at),
        ..Progress::default()
    }
}

/// The pages that the child no longer shares with the server. Only Linux tells.
fn measure_copied_bytes(report: &Report, elapsed: Duration) {
    let summary = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap_or_default();
    let field = summary.lines().find_map(|line| line.strip_prefix("Private_Dirty:"));
    let kilobytes = field.and_then(|field| field.split_whitespace().next()?.parse::<u64>().ok());
    let bytes = kilobytes.unwrap_or(0) * 1024;
    report.copied_bytes.store(bytes, Relaxed);
    report.copied_bytes_peak.fetch_max(bytes, Relaxed);
    report.measured_at_ms.store(elapsed.as_millis() as u64, Relaxed);
}
