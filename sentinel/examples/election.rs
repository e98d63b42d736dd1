//! Narrates a simulated failover: `cargo run -p kermes-sentinel --example election -- SEED`.

#[path = "../tests/simulation/world.rs"]
mod world;

fn main() -> Result<(), std::num::ParseIntError> {
    let seed = std::env::args().nth(1).map_or(Ok(0), |seed| seed.parse())?;
    let (mut world, journal) = world::world(seed, 3, 2, false);
    println!(
        "Nodes 0 to {} are servers, the others sentinels. Node 0 crashes.",
        world::SERVERS - 1
    );
    journal.take();
    world.crash(simulator::NodeId(0));
    let crashed_ms = world.now_ms();
    world.run_until(5000, |world| {
        for (node, channel, message) in journal.take() {
            println!("{:>5} ms  node {node}  {channel} {message}", world.now_ms() - crashed_ms);
        }
        false
    });
    Ok(())
}
