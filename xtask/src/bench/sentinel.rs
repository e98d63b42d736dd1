//! How long clients wait when a watched primary is killed, and when all is restarted in turn.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use kermes_tests::sentinel::{Deployment, Setup, Writer};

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

pub(super) fn rolling_restart(bench: &Bench) -> Result<()> {
    let row = "Sentinel rolling restart, longest wait of a write, ms";
    if !bench.wants(row) {
        return Ok(());
    }
    bench.compare(row, Better::Lower, 5, |server, _| {
        let (program, options) = (&*bench.binaries[server], &["--appendonly", "yes"]);
        let mut all =
            Setup { options, down_after_ms: 5000, ..Setup::new(program, program) }.start();
        let writer = Writer::start(&all);
        all.restart_in_turn();
        Ok(writer.finish().1.as_secs_f64() * 1000.0)
    })
}
