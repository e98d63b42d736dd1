//! Replication, with each server as both the primary and the replica.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kermes_tests::Server;

use super::load::{Traffic, figure, fill, fill_with_noise};
use super::workloads::{ITEMS, STRINGS};
use super::{Bench, Better};

/// Everything else is each server's default. A replica that shares the cores may fall far behind.
const OPTIONS: &[&str] =
    &["--repl-diskless-sync-delay", "0", "--client-output-buffer-limit", "replica 0 0 0"];
const WAIT_MAX: Duration = Duration::from_secs(600);

pub(super) fn streaming(bench: &Bench) -> Result<()> {
    let (row, items) = ("SET with a replica P16, kops/CPU-s", ITEMS / bench.divisor);
    if !bench.wants(row) {
        return Ok(());
    }
    let (primaries, replicas) = (bench.start_all(OPTIONS), bench.start_all(OPTIONS));
    for (primary, replica) in primaries.iter().zip(&replicas) {
        fill(primary, STRINGS, items)?;
        attach(replica, primary)?;
    }
    let traffic = Traffic {
        clients: 50,
        command: STRINGS,
        items,
        depth: 16,
        requests: 1_200_000 / bench.divisor,
    };
    bench.compare(row, Better::Higher, 3, |server, round| {
        let speed = traffic.measure(&primaries[server], round)?;
        catch_up(&replicas[server], &primaries[server])?;
        ensure!(figure(&primaries[server], "sync_full")? == 1.0, "the replica was dropped");
        Ok(speed)
    })
}

pub(super) fn full_sync(bench: &Bench) -> Result<()> {
    // A key and its value have 256 bytes, and the values hardly compress.
    let (items, command) = (4_000_000 / bench.divisor, format!("SET key:# {}", "#".repeat(20)));
    let row = format!("full sync of {} MB, ms", items * 256 / 1_000_000);
    if !bench.wants(&row) {
        return Ok(());
    }
    let primaries = bench.start_all(OPTIONS);
    primaries.iter().try_for_each(|primary| fill_with_noise(primary, &command, items))?;
    bench.compare(&row, Better::Lower, 3, |server, _| {
        let (replica, started) = (start(&bench.binaries[server]), Instant::now());
        attach(&replica, &primaries[server])?;
        let elapsed = started.elapsed();
        ensure!(replica.connect().call("DBSIZE") == items.to_string(), "the replica lacks keys");
        Ok(elapsed.as_secs_f64() * 1000.0)
    })
}

fn start(binary: &Path) -> Server {
    Server::prepare(binary.to_owned(), OPTIONS).started()
}

fn attach(replica: &Server, primary: &Server) -> Result<()> {
    replica.connect().check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    catch_up(replica, primary)
}

fn catch_up(replica: &Server, primary: &Server) -> Result<()> {
    let (mut ours, mut theirs, started) = (replica.connect(), primary.connect(), Instant::now());
    while ours.info("master_link_status") != "up"
        || ours.info("master_repl_offset") != theirs.info("master_repl_offset")
    {
        ensure!(started.elapsed() < WAIT_MAX, "the replica does not catch up");
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
