//! Random commands get the same replies, publish the same events and leave the same data as on a
//! real Redis 7.2, and those that it lacks as on Redis 8.8 and Valkey 9.1. `cargo xtask diff` runs
//! more of them.

use kermes_tests::differential::Tester;
use kermes_tests::workload::Dialect;

fn run(dialect: Option<Dialect>, seeds: u64) {
    let mut tester = Tester::start(dialect);
    for seed in 0..seeds {
        tester.run(seed, 4000).unwrap_or_else(|difference| panic!("\n{difference}"));
    }
}

#[test]
#[ignore = "needs a real Redis 7.2"]
fn random_commands_do_what_they_do_on_redis() {
    run(None, 20);
}

#[test]
#[ignore = "needs a real Redis 8.8 and Valkey 9.1"]
fn newer_commands_do_what_they_do_on_redis_8_and_valkey_9() {
    Dialect::ALL.into_iter().for_each(|(dialect, _)| run(Some(dialect), 4));
}
