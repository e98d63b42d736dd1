#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod faults;
mod network;
mod node;
mod simulation;

pub use node::{Event, Io, LinkId, Node, NodeId};
pub use simulation::Simulation;

/// Runs `test` with the seeds below `count`, or below `KERMES_SEEDS`, or with `KERMES_SEED` alone.
pub fn for_each_seed(count: u64, mut test: impl FnMut(u64)) {
    struct Running(u64);
    impl Drop for Running {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("Replay this failure with KERMES_SEED={}", self.0);
            }
        }
    }
    let number = |name| {
        let text = std::env::var(name).ok()?;
        Some(text.parse::<u64>().unwrap_or_else(|_| panic!("{name} must be a number")))
    };
    let all = 0..number("KERMES_SEEDS").unwrap_or(count);
    for seed in number("KERMES_SEED").map_or(all, |seed| seed..seed + 1) {
        let _running = Running(seed);
        test(seed);
    }
}
