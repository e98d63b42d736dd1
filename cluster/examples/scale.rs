//! How long a big simulated cluster takes to agree, and what its bus carries.
//!
//! `cargo run --profile quick -p kermes-cluster --example scale [NODES]`. Half the nodes are replicas.

#[path = "../tests/world/mod.rs"]
mod world;

use world::{Disk, World, agree, assign_replicas, host, join, view, wait};

const NODE_TIMEOUT_MS: u64 = 15_000;

const QUIET_SECONDS: u64 = 20;

fn main() -> Result<(), &'static str> {
    let nodes = std::env::args().nth(1).map_or(Some(100), |text| text.parse().ok());
    let nodes = nodes.filter(|&nodes| nodes >= 6).ok_or("give a number of nodes, from 6 up")?;
    let (shards, disk) = (nodes / 2, Disk { conf: None, ..Disk::new(NODE_TIMEOUT_MS) });
    let mut world = World::new(1);
    let report = |what: &str, ms: u64| println!("{what:<52}{:>8.1} s", ms as f64 / 1000.0);

    (0..nodes).for_each(|_| join(&mut world, &disk, shards));
    report("From the last MEET until all know all", wait(&mut world, "all meet", agree));
    assign_replicas(&mut world, shards);
    report(
        "From the last REPLICATE until all know the roles",
        wait(&mut world, "all know the roles", agree),
    );

    let totals = || (disk.record.borrow().messages_sent, disk.record.borrow().bytes_sent);
    let before = totals();
    world.run_for(QUIET_SECONDS * 1000);
    let rate = |count: u64| count as f64 / (nodes as u64 * QUIET_SECONDS) as f64;
    let (messages, bytes) = (rate(totals().0 - before.0), rate(totals().1 - before.1));
    println!(
        "Sent by a node a second when all is well: {messages:.1} messages, {:.1} kB",
        bytes / 1000.0
    );

    world.cut_power(host(1));
    let is_replaced =
        |world: &World| !view(world, shards + 1).myself().is_replica() && agree(world);
    report(
        "From a primary's power cut until all serve again",
        wait(&mut world, "a failover", is_replaced),
    );
    Ok(())
}
