//! What Sentinel promises, under partitions, crashes and clock jumps.

mod data;
mod world;

use std::collections::BTreeMap;

use simulator::{NodeId, for_each_seed};
use world::{Journal, Plan, SERVERS, agreed_primary, world};

/// Whether no epoch had two leaders. Panics if a leader lacked the votes of a majority.
fn has_one_leader_an_epoch(journal: &Journal, sentinels: usize) -> bool {
    let (mut last_votes, mut voters, mut leaders) =
        (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
    journal.borrow().iter().all(|(node, channel, message)| {
        if *channel == "+vote-for-leader" {
            last_votes.insert(*node, message.clone());
            *voters.entry(message.clone()).or_insert(0) += 1;
        }
        *channel != "+elected-leader" || {
            assert!(voters[&last_votes[node]] > sentinels / 2, "a minority elected {node}");
            let epoch = last_votes[node].split(' ').nth(1).map(String::from);
            leaders.entry(epoch).or_insert(*node) == node
        }
    })
}

#[test]
fn one_leader_an_epoch_and_one_primary_after_healing() {
    let mut promotions = 0;
    for_each_seed(200, |seed| {
        let count = 3 + seed as usize % 3;
        let (mut world, journal) = world(
            seed,
            Plan { sentinels: count, quorum: 1 + seed as usize % 2, ..Plan::default() },
        );
        world.crash(NodeId(0));
        for round in 0..25 {
            world.disturb(3000);
            world.run_for(100 + 200 * (round % 7));
        }
        world.recover();
        let has_settled = (0..300).any(|_| {
            world.run_for(1000);
            agreed_primary(&world).is_some()
        });
        assert!(has_settled, "no agreement: {:?}", journal.borrow());
        assert!(has_one_leader_an_epoch(&journal, count));
        promotions += journal.borrow().iter().filter(|it| it.1 == "+promoted-slave").count();
    });
    assert!(promotions > 0);
}

#[test]
fn a_minority_with_the_replicas_and_the_quorum_does_not_fail_over() {
    for_each_seed(50, |seed| {
        let (mut world, journal) = world(seed, Plan { sentinels: 5, ..Plan::default() });
        world.partition(&[1, 2, 3, 4].map(NodeId));
        world.run_for(15_000);
        assert!(journal.borrow().iter().any(|it| it.1 == "+try-failover"));
        let upstream = |at| world.node(NodeId(at))?.server.as_ref()?.upstream;
        assert_eq!([1, 2].map(upstream), [Some(0); 2]);
    });
}

#[test]
fn a_request_to_be_replaced_ends_with_the_process_that_made_it() {
    for_each_seed(20, |seed| {
        let mut plan = Plan { quorum: 4, ..Plan::default() };
        plan.server.is_kermes = true;
        let (mut world, journal) = world(seed, plan);
        world.with(NodeId(0), |it, io| it.server.as_mut().unwrap().ask_to_stop(io));
        world.run_for(500);
        world.crash(NodeId(0));
        world.run_for(100);
        for at in SERVERS..SERVERS + 3 {
            world.with(NodeId(at), |it, io| it.ask(&["set", "m", "quorum", "2"], io));
        }
        world.restart(NodeId(0));
        world.run_for(500);
        assert!(!journal.borrow().iter().any(|it| it.1 == "+try-failover"));
    });
}

/// One sentinel stands alone while two elect a leader. Those restart, and it then asks for votes.
fn survives_a_restart_of_the_voters(seed: u64, forgets_votes: bool) -> bool {
    let (mut world, journal) = world(seed, Plan { quorum: 1, forgets_votes, ..Plan::default() });
    (0..SERVERS).for_each(|at| world.crash(NodeId(at)));
    world.partition(&[NodeId(3)]);
    world.run_for(2500);
    world.restart(NodeId(4));
    world.restart(NodeId(5));
    world.heal();
    world.run_for(3000);
    has_one_leader_an_epoch(&journal, 3)
}

#[test]
fn a_vote_that_is_not_persisted_is_caught() {
    for_each_seed(50, |seed| assert!(survives_a_restart_of_the_voters(seed, false)));
    assert!((0..50).any(|seed| !survives_a_restart_of_the_voters(seed, true)));
}
