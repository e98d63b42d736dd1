//! One thing at a time: failovers, slot moves, migration, forgetting and bad messages.

mod world;

use kermes_cluster::{Action, Cluster, Failover, Leaving, Presence, Redirect, Request, SlotChange};
use simulator::for_each_seed;
use world::{Disk, World, agree, form, host, id, ip_of, tell, view, wait};

fn for_each_cluster(nodes: usize, story: impl Fn(&mut World)) {
    for_each_seed(10, |seed| story(&mut form(seed, &Disk::new(1000), 3, nodes)));
}

fn owns_slot_0(world: &World, number: usize) -> bool {
    view(world, number).myself().slots().contains(0)
}

fn primary_of(world: &World, number: usize) -> Option<kermes_cluster::NodeId> {
    view(world, number).primary().map(|primary| primary.id())
}

#[test]
fn the_replica_with_most_data_wins_and_the_old_primary_follows_it() {
    for_each_cluster(7, |world| {
        world.with(host(6), |member, _| member.progress.offset = 99);
        world.run_for(2000);
        world.crash(host(0));
        wait(world, "a replica takes over", agree);
        wait(world, "it is the better one", |world| owns_slot_0(world, 6));
        world.restart(host(0));
        wait(world, "the old primary is back", agree);
        assert_eq!([0, 3].map(|number| primary_of(world, number)), [Some(id(world, 6)); 2]);
    });
}

#[test]
fn a_minority_stops_serving_and_elects_nobody_unless_told_to_take_over() {
    for_each_cluster(6, |world| {
        world.partition(&[host(1), host(3)]);
        world.run_for(15_000);
        assert!(!view(world, 1).is_up() && !owns_slot_0(world, 3));
        assert_eq!(
            view(world, 1).route(6000, Request::default(), || Presence::All),
            Err(Redirect::Down)
        );
        tell(world, 3, |cluster| cluster.start_failover(Failover::Force).unwrap());
        world.run_for(6000);
        assert!(!owns_slot_0(world, 3));
        tell(world, 3, |cluster| cluster.start_failover(Failover::Takeover).unwrap());
        assert!(owns_slot_0(world, 3));
        world.heal();
        wait(world, "all agree", agree);
    });
}

#[test]
fn a_replica_that_never_had_data_does_not_stand() {
    for_each_cluster(6, |world| {
        world.with(host(3), |member, _| member.progress.silence_ms = None);
        world.crash(host(0));
        world.run_for(15_000);
        assert!(!owns_slot_0(world, 3) && !view(world, 1).is_up());
    });
}

#[test]
fn a_replica_that_has_acknowledged_all_takes_over_though_its_last_report_says_loading() {
    for_each_cluster(6, |world| {
        world.with(host(3), |member, _| member.progress.is_incomplete = true);
        world.run_for(2000);
        world.with(host(3), |member, _| member.progress.is_incomplete = false);
        let mut leave = |has_all| tell(world, 0, |cluster| cluster.leave(|_| has_all, true));
        assert_eq!(leave(false), Some(Leaving::NoSuccessor));
        assert_eq!(leave(true), Some(Leaving::AwaitsElection));
    });
}

#[test]
fn a_manual_failover_waits_until_the_replica_has_all() {
    for_each_cluster(6, |world| {
        world.with(host(0), |member, _| member.progress.offset = 50);
        tell(world, 3, |cluster| cluster.start_failover(Failover::Agreed).unwrap());
        world.run_for(2000);
        assert!(world.node(host(0)).unwrap().progress.holds_writes && !owns_slot_0(world, 3));
        world.with(host(3), |member, _| member.progress.offset = 50);
        wait(world, "the roles swap", |world| primary_of(world, 0) == Some(id(world, 3)));
        assert!(!world.node(host(0)).unwrap().progress.holds_writes);
    });
}

#[test]
fn a_slot_moves_and_requests_follow_its_keys() {
    for_each_cluster(3, |world| {
        let (source, target) = (id(world, 0), id(world, 1));
        tell(world, 1, |it| it.set_slot(0, SlotChange::Importing(source.as_ref()), 0).unwrap());
        tell(world, 0, |it| it.set_slot(0, SlotChange::Migrating(target.as_ref()), 1).unwrap());
        world.restart(host(1));
        wait(world, "the target is back", agree);
        let route = |world: &World, number, is_asking, presence| {
            let mut request = Request::default();
            request.is_asking = is_asking;
            view(world, number).route(0, request, || presence).map_err(|it| it.to_string())
        };
        let try_again = Err(Redirect::TryAgain.to_string());
        assert_eq!(route(world, 0, false, Presence::All), Ok(()));
        assert_eq!(route(world, 0, false, Presence::Some), try_again);
        assert_eq!(route(world, 0, false, Presence::None), Err("ASK 0 10.0.0.2:6379".into()));
        assert_eq!(route(world, 1, false, Presence::All), Err("MOVED 0 10.0.0.1:6379".into()));
        assert_eq!(route(world, 1, true, Presence::NotTheOne), Ok(()));
        assert_eq!(route(world, 1, true, Presence::None), try_again);

        tell(world, 1, |it| it.set_slot(0, SlotChange::Node(target.as_ref()), 1).unwrap());
        wait(world, "gossip tells the others", agree);
        assert_eq!(route(world, 0, false, Presence::All), Err("MOVED 0 10.0.0.2:6379".into()));
        let drops =
            |order: &Action| matches!(order, Action::DropKeys(slots) if slots.iter().eq([0]));
        assert!(world.node(host(0)).unwrap().orders.iter().any(drops));
    });
}

#[test]
fn a_target_keeps_the_keys_of_a_slot_that_its_source_wins_back() {
    for_each_cluster(3, |world| {
        let (source, target) = (id(world, 0), id(world, 1));
        tell(world, 1, |it| it.set_slot(0, SlotChange::Importing(source.as_ref()), 0).unwrap());
        tell(world, 0, |it| it.set_slot(0, SlotChange::Migrating(target.as_ref()), 0).unwrap());
        world.cut(host(1), host(0));
        world.cut(host(1), host(2));
        tell(world, 0, |it| it.bump_epoch());
        world.run_for(100);
        tell(world, 1, |it| it.set_slot(0, SlotChange::Node(target.as_ref()), 1).unwrap());
        world.restart(host(1));
        // Two epochs that the target cannot know of put the source ahead of it.
        for number in [2, 0, 2, 0] {
            tell(world, number, |it| it.bump_epoch());
            world.run_for(600);
        }
        world.heal();
        wait(world, "the source wins", |world| agree(world) && owns_slot_0(world, 0));
        let orders = &world.node(host(1)).unwrap().orders;
        assert!(!orders.iter().any(|order| matches!(order, Action::DropKeys(_))));

        tell(world, 0, |it| it.set_slot(0, SlotChange::Node(target.as_ref()), 0).unwrap());
        wait(world, "the move ends", |world| agree(world) && owns_slot_0(world, 1));
    });
}

#[test]
fn the_nodes_of_a_shard_that_has_lost_its_slots_do_not_stand_in_another() {
    for_each_seed(10, |seed| {
        let world = &mut form(seed, &Disk::with_data(1000), 4, 8);
        world.run_for(3000);
        // Nodes 3 and 7 move to the first shard, and never reach its primary.
        [3, 7].into_iter().for_each(|number| world.cut(host(number), host(0)));
        let owner = id(world, 0);
        tell(world, 0, |it| it.bump_epoch());
        for number in [0, 3] {
            let give = |it: &mut Cluster| {
                (12288..16384)
                    .try_for_each(|slot| it.set_slot(slot, SlotChange::Node(owner.as_ref()), 0))
            };
            tell(world, number, give).unwrap().unwrap();
        }
        wait(world, "both follow", |world| {
            [3, 7].map(|it| primary_of(world, it)) == [Some(owner); 2]
        });
        [0, 4].into_iter().for_each(|number| world.crash(host(number)));
        world.run_for(15_000);
        let log = &world.disk(host(0)).record.borrow().log;
        for number in [3, 7] {
            let has_none =
                |it: &(_, String)| it.0 == host(number) && it.1.contains("holds no data");
            assert!(!owns_slot_0(world, number) && log.iter().any(has_none));
        }
    });
}

#[test]
fn a_new_replica_can_take_over_as_soon_as_it_has_synced() {
    for_each_seed(10, |seed| {
        let world = &mut form(seed, &Disk::with_data(15_000), 3, 4);
        let primary = id(world, 1);
        tell(world, 3, |it| it.replicate(primary.as_ref(), 0).unwrap());
        let has_synced =
            |world: &World| world.node(host(3)).is_some_and(|it| !it.progress.is_cut_off);
        assert!(world.run_until(1000, has_synced));
        world.crash(host(1));
        wait(world, "it takes over", |world| view(world, 3).myself().slots().contains(6000));
    });
}

#[test]
fn a_replica_that_missed_a_primary_stands_only_if_it_is_forced() {
    for_each_seed(10, |seed| {
        let world = &mut form(seed, &Disk::with_data(1000), 3, 7);
        world.run_for(3000);
        world.cut(host(6), host(3));
        tell(world, 3, |it| it.start_failover(Failover::Agreed).unwrap());
        let successor = id(world, 3);
        wait(world, "it follows the successor", |world| primary_of(world, 6) == Some(successor));
        [0, 3].into_iter().for_each(|number| world.crash(host(number)));
        world.run_for(15_000);
        assert!(!owns_slot_0(world, 6));
        tell(world, 6, |it| it.start_failover(Failover::Force).unwrap());
        wait(world, "it takes over", |world| owns_slot_0(world, 6));
    });
}

#[test]
fn a_replica_that_was_away_does_not_follow_its_old_primary_to_another_shard() {
    for_each_seed(10, |seed| {
        let world = &mut form(seed, &Disk::with_data(1000), 3, 7);
        world.run_for(3000);
        world.crash(host(6));
        let [successor, other] = [3, 1].map(|number| id(world, number));
        tell(world, 3, |it| it.start_failover(Failover::Agreed).unwrap());
        wait(world, "the roles swap", |world| primary_of(world, 0) == Some(successor));
        tell(world, 0, |it| it.replicate(other.as_ref(), 0).unwrap());
        (1..6).for_each(|number| world.cut(host(number), host(6)));
        world.restart(host(6));
        world.run_for(5000);
        world.heal();
        wait(world, "it is back in its shard", |world| primary_of(world, 6) == Some(successor));
    });
}

#[test]
fn one_spare_replica_moves_to_an_orphan() {
    for_each_cluster(7, |world| {
        world.crash(host(4));
        let moved =
            |world: &World| [3, 6].map(|number| primary_of(world, number) == Some(id(world, 1)));
        wait(world, "a replica moves", |world| moved(world).contains(&true));
        world.run_for(10_000);
        assert!(moved(world).contains(&false));
    });
}

#[test]
fn a_forgotten_node_is_forgotten_everywhere() {
    for_each_cluster(6, |world| {
        let name = id(world, 5);
        tell(world, 0, |cluster| cluster.forget(name.as_ref()).unwrap());
        world.run_for(10_000);
        assert!((0..5).all(|number| view(world, number).nodes().all(|node| node.id() != name)));
    });
}

#[test]
fn equal_epochs_are_told_apart() {
    for_each_seed(10, |seed| {
        let mut world = World::new(seed);
        for number in 0..4 {
            world.add(Disk::new(1000));
            tell(&mut world, number, |cluster| cluster.add_slots(0..16384).unwrap());
            tell(&mut world, number, |cluster| cluster.meet(ip_of(host(0)), 6379, 16379));
        }
        wait(&mut world, "one claim wins", agree);
        assert_eq!((0..4).filter(|&number| owns_slot_0(&world, number)).count(), 1);
    });
}

#[test]
fn channels_reach_all_nodes_and_shard_channels_one_shard() {
    for_each_cluster(6, |world| {
        world.run_for(1000);
        tell(world, 0, |cluster| cluster.publish(b"all", b"1"));
        tell(world, 0, |cluster| cluster.publish_to_shard(b"shard", b"2"));
        world.run_for(200);
        let heard = world.nodes().map(|(_, member)| {
            member.orders.iter().filter(|order| matches!(order, Action::Deliver { .. })).count()
        });
        assert_eq!(heard.collect::<Vec<_>>(), [0, 1, 1, 2, 1, 1]);
    });
}
