//! Seeded runs under every fault of the simulator. The driver in `world` asserts at each step that
//! an epoch has one winner, and that a vote is saved before it is sent.

mod world;

use kermes_cluster::{Failover, SLOTS};
use rand::Rng;
use simulator::for_each_seed;
use world::{Disk, World, agree, form, tell, wait};

const TIMEOUT_MS: u64 = 1000;

fn run(seed: u64, disk: &Disk) -> World {
    let mut world = form(seed, disk, 3, 6 + seed as usize % 3);
    for _ in 0..20 {
        world.disturb(3 * TIMEOUT_MS);
        let (number, choice) = (world.random_id().0, world.rng().random_range(0..12));
        if let Some(&how) = [Failover::Agreed, Failover::Force].get(choice) {
            tell(&mut world, number, |cluster| cluster.start_failover(how));
        }
        let pause_ms = world.rng().random_range(0..2 * TIMEOUT_MS);
        world.run_for(pause_ms);
    }
    world.recover();
    wait(&mut world, "all agree after healing", agree);
    world
}

#[test]
fn an_epoch_has_one_winner_and_after_healing_a_slot_has_one_owner() {
    let (mut runs, mut elections) = (0, 0);
    for_each_seed(200, |seed| {
        let disk = Disk::new(TIMEOUT_MS);
        let world = run(seed, &disk);
        let mut claims = vec![0; SLOTS];
        for (_, member) in world.nodes() {
            member.cluster.myself().slots().iter().for_each(|slot| claims[usize::from(slot)] += 1);
        }
        assert!(claims.iter().all(|&count| count == 1));
        (runs, elections) = (runs + 1, elections + disk.record.borrow().winners.len());
    });
    println!("{runs} runs had {elections} elections");
    assert!(runs < 10 || elections > runs / 2, "the faults are too mild to show anything");
}

/// In this run a deposed primary votes in the epoch that its successor wins, and that one is asked next.
#[test]
fn a_shard_has_one_vote_while_its_primary_changes() {
    assert!(agree(&run(1338, &Disk::new(TIMEOUT_MS))));
}

#[test]
fn a_seed_replays() {
    let fingerprint = || run(1, &Disk::new(TIMEOUT_MS)).fingerprint();
    assert_eq!(fingerprint(), fingerprint());
}
