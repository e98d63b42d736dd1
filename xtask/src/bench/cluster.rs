//! What a cluster's planned changes take: a primary's stop, a rolling restart, and resharding.

use std::time::Instant;

use anyhow::Result;
use kermes_tests::cluster::{form, is_primary, move_slot, restart_in_turn};
use kermes_tests::{Server, wait_until};

use super::{Bench, Better};

const OPTIONS: &[&str] = &["--cluster-enabled", "yes", "--repl-diskless-sync-delay", "0"];

/// Three primaries, each with a replica.
fn start(bench: &Bench, server: usize, options: &[&str]) -> [Server; 6] {
    let options = [OPTIONS, options].concat();
    let nodes =
        [(); 6].map(|()| Server::prepare(bench.binaries[server].clone(), &options).started());
    form(&nodes, 3);
    nodes
}

fn ms_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1000.0
}

pub(super) fn planned_changes(bench: &Bench) -> Result<()> {
    let row = "Cluster failover after SIGTERM, ms";
    if bench.wants(row) {
        bench.compare(row, Better::Lower, 3, |server, _| {
            let nodes = start(bench, server, &[]);
            let start = Instant::now();
            nodes[0].signal("TERM");
            wait_until("the replica takes over", || is_primary(&nodes[3]));
            Ok(ms_since(start))
        })?;
    }
    let row = "Cluster move of 300 slots, ms";
    if bench.wants(row) {
        bench.compare(row, Better::Lower, 3, |server, _| {
            let nodes = start(bench, server, &[]);
            let start = Instant::now();
            (0..300).for_each(|slot| _ = move_slot(slot, &nodes[0], &nodes[1]));
            Ok(ms_since(start))
        })?;
    }
    // No other server gets through this without a full sync.
    let row = "Cluster rolling restart, longest wait, ms";
    if bench.wants(row) {
        let longest = restart_in_turn(&mut start(bench, 0, &["--appendonly", "yes"]), 3);
        println!("{row:44}{:>10.1}", longest.as_secs_f64() * 1000.0);
    }
    Ok(())
}
