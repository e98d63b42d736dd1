//! What a cluster's planned changes take: a primary's stop, a rolling restart, and resharding.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kermes_tests::cluster::{Client, form, id, is_primary, move_slot, restart_in_turn};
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

/// Moves a range of slots from the first node to the second, by the command that the server
/// has, and waits until the second serves them.
fn move_atomically(nodes: &[Server], first: u16, last: u16) {
    let line = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {first} {last} NODE {}", id(&nodes[1]));
    if nodes[0].connect().call(&line) != "OK" {
        nodes[1].connect().check(&format!("CLUSTER MIGRATION IMPORT {first} {last}"));
    }
    let mut target = nodes[1].connect();
    let line = format!("CLUSTER SLOT-STATS SLOTSRANGE {first} {first}");
    wait_until("the slots have moved", || target.call(&line) != "[]");
}

/// Gives each of the slots below `count` 250 strings of 100 bytes.
fn fill_slots(node: &Server, count: usize) {
    const FILL: &str = "for n = 1, 250 do redis.call('SET', KEYS[1] .. n, ARGV[1]) end";
    let (mut client, mut tags) = (node.connect(), BTreeMap::new());
    for tag in (0..).map(|number| format!("{{{number}}}")) {
        let slot: usize = client.call(&format!("CLUSTER KEYSLOT {tag}")).parse().unwrap();
        if slot < count && tags.insert(slot, tag).is_none() && tags.len() == count {
            break;
        }
    }
    tags.values().for_each(|tag| _ = client.call_args(&["EVAL", FILL, "1", tag, &"v".repeat(100)]));
}

/// The longest wait of a client that writes two keys of a slot at once, while that slot moves with a
/// hash of `len` fields.
fn longest_wait_beside_a_hash(nodes: &[Server], len: usize) -> Result<f64> {
    let mut filler = nodes[0].connect();
    for first in (0..len).step_by(10_000) {
        let fill = "for n = ARGV[1], ARGV[1] + 9999 do redis.call('HSET', KEYS[1], n, n) end";
        filler.call_args(&["EVAL", fill, "1", "{b}hash", &first.to_string()]);
    }
    filler.call("WAIT 1 30000");
    let has_moved = AtomicBool::new(false);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let (mut client, mut longest) = (Client::new(nodes), 0.0_f64);
            while !has_moved.load(Relaxed) {
                let (start, reply) = (Instant::now(), client.call("MSET {b}1 v {b}2 v"));
                ensure!(reply == "OK", "a write got {reply}");
                longest = longest.max(ms_since(start));
                thread::sleep(Duration::from_millis(1));
            }
            Ok(longest)
        });
        move_atomically(nodes, 3300, 3300);
        thread::sleep(Duration::from_millis(500));
        has_moved.store(true, Relaxed);
        writer.join().unwrap()
    })
}

pub(super) fn atomic_moves(bench: &Bench) -> Result<()> {
    let row = "Cluster atomic move of 4,096 slots, ms";
    if bench.wants(row) {
        bench.compare(row, Better::Lower, 3, |server, _| {
            let nodes = start(bench, server, &[]);
            fill_slots(&nodes[0], 4096);
            nodes[0].connect().call("WAIT 1 30000");
            let start = Instant::now();
            move_atomically(&nodes, 0, 4095);
            Ok(ms_since(start))
        })?;
    }
    let row = "Cluster atomic move of a hash, longest wait, ms";
    if bench.wants(row) {
        bench.compare(row, Better::Lower, 1, |server, _| {
            longest_wait_beside_a_hash(&start(bench, server, &[]), 5_000_000 / bench.divisor)
        })?;
    }
    Ok(())
}
