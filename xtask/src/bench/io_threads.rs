//! What `io-threads` takes off the thread that runs the commands, and what that gains.

use std::thread;
use std::time::Instant;

use anyhow::Result;
use kermes_tests::Server;

use super::load::{Traffic, figure, fill};
use super::workloads::{ITEMS, STRINGS};
use super::{Bench, Better};

const CLIENTS: usize = 500;

/// Half of the cores are the server's and half the load's, so a rate means little with under eight.
pub(super) fn scaling(bench: &Bench) -> Result<()> {
    let (items, half) = (ITEMS / bench.divisor, thread::available_parallelism()?.get().div_ceil(2));
    for threads in [1, 2, 4, 8, 16].into_iter().filter(|&threads| threads <= half.max(2)) {
        let rows = ["data thread's ns", "kops/s"]
            .map(|unit| format!("io-threads {threads}: GET P1, {unit}"));
        if !rows.iter().any(|row| bench.wants(row)) {
            continue;
        }
        let servers = bench.start_all(&["--io-threads", &threads.to_string()]);
        servers.iter().try_for_each(|server| fill(server, STRINGS, items))?;
        let (clients, requests) = (CLIENTS.div_ceil(half), 500_000 / bench.divisor);
        let traffic = Traffic { command: "GET key:#", items, clients, depth: 1, requests };
        let total = (half * requests) as f64;
        if bench.wants(&rows[0]) {
            bench.compare(&rows[0], Better::Lower, 3, |server, _| {
                let before = data_thread_seconds(&servers[server])?;
                send_from_threads(&traffic, &servers[server], half)?;
                Ok((data_thread_seconds(&servers[server])? - before) * 1e9 / total)
            })?;
        }
        if bench.wants(&rows[1]) {
            bench.compare(&rows[1], Better::Higher, 3, |server, _| {
                let started = Instant::now();
                send_from_threads(&traffic, &servers[server], half)?;
                Ok(total / 1000.0 / started.elapsed().as_secs_f64())
            })?;
        }
    }
    Ok(())
}

fn send_from_threads(traffic: &Traffic<'_>, server: &Server, count: usize) -> Result<()> {
    thread::scope(|scope| {
        let senders: Vec<_> =
            (0..count).map(|seed| scope.spawn(move || traffic.measure(server, seed))).collect();
        senders.into_iter().try_for_each(|it| it.join().expect("the load has panicked").map(drop))
    })
}

fn data_thread_seconds(server: &Server) -> Result<f64> {
    Ok(figure(server, "used_cpu_sys_main_thread")? + figure(server, "used_cpu_user_main_thread")?)
}
