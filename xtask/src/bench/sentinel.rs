//! The time from killing a primary until all sentinels name its successor.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use kermes_tests::sentinel::Deployment;

use super::{Bench, Better};

pub(super) fn failover(bench: &Bench) -> Result<()> {
    let row = "Sentinel failover, down after 1 s, ms";
    if !bench.wants(row) {
        return Ok(());
    }
    bench.compare(row, Better::Lower, 10, |server, round| {
        let program = &*bench.binaries[server];
        let mut all = Deployment::start(program, [program; 3], 2);
        // The kills are spread over the period of the pings.
        thread::sleep(Duration::from_millis(100 * round as u64));
        Ok(all.fail_over().1.as_secs_f64() * 1000.0)
    })
}
