//! Six simulated nodes lose a primary. `cargo run -p kermes-cluster --example failover [SEED]`

#[path = "../tests/world/mod.rs"]
mod world;

use world::{Disk, World, agree, form, host, id, view};

fn main() {
    let seed = std::env::args().nth(1).map_or(1, |seed| seed.parse().expect("a seed is a number"));
    let disk = Disk::new(2000);
    let mut world = form(seed, &disk, 3, 6);
    let names: Vec<_> = (0..6).map(|number| format!("{} ()", id(&world, number))).collect();
    let narrate_until = |world: &mut World, is_over: fn(&World) -> bool| {
        disk.record.borrow_mut().log.clear();
        let start_ms = world.now_ms();
        world.run_until(60_000, |world| {
            for (host, line) in disk.record.borrow_mut().log.drain(..) {
                let short = |line: String, (number, name): (usize, &String)| {
                    line.replace(name, &format!("#{number}"))
                };
                let line = names.iter().enumerate().fold(line, short);
                println!("{:>6} ms  #{}: {line}", world.now_ms() - start_ms, host.0);
            }
            is_over(world)
        });
    };

    println!(
        "#0, #1 and #2 are primaries, and #3, #4 and #5 their replicas. The node timeout is 2 s."
    );
    println!("\n#0 loses power.");
    world.cut_power(host(0));
    narrate_until(&mut world, |world| !view(world, 3).myself().is_replica() && agree(world));
    println!("\n#0 starts again, and still believes that it owns its slots.");
    world.restart(host(0));
    narrate_until(&mut world, agree);
}
