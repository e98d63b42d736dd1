//! Random commands get the same replies, publish the same events and leave the same data as on a
//! real Redis 8.8, and Valkey's own as on Valkey 9.1. `cargo xtask diff` runs more of them.

use kermes_tests::differential::Tester;
use kermes_tests::workload::Dialect;

fn run(dialect: Dialect, seeds: u64) {
    let mut tester = Tester::start(dialect);
    for seed in 0..seeds {
        tester.run(seed, 4000).unwrap_or_else(|difference| panic!("\n{difference}"));
    }
}

#[test]
#[ignore = "needs a real Redis 8.8"]
fn random_commands_do_what_they_do_on_redis() {
    run(Dialect::Redis8, 24);
}

#[test]
#[ignore = "needs a real Valkey 9.1"]
fn newer_commands_do_what_they_do_on_valkey() {
    run(Dialect::Valkey9, 4);
}
