//! Seeded runs in which slots move atomically, again and again, while clients write to them.

mod world;

use std::collections::{BTreeMap, BTreeSet};

use kermes_cluster::{Failover, NodeId, Presence, Redirect, Request, SlotSet};
use rand::Rng;
use rand::seq::IndexedRandom;
use simulator::for_each_seed;
use world::data::{Data, Key};
use world::{Disk, Host, Member, World, agree, form, host, tell, view, wait};

const TIMEOUT_MS: u64 = 1000;
/// Short enough to land inside each step of a migration.
const STEP_MS: u64 = 5;
const SLOTS: [u16; 6] = [0, 1, 6000, 6001, 12000, 12001];

struct Run {
    world: World,
    disk: Disk,
    /// The shard of each slot, when all nodes last agreed on it.
    homes: BTreeMap<u16, NodeId>,
    promised: BTreeSet<Key>,
    written: u32,
    moves: usize,
}

fn data(member: &Member) -> &Data {
    member.data.as_ref().unwrap()
}

fn takes_write(member: &Member, slot: u16) -> bool {
    let mut request = Request::default();
    request.writes = true;
    let route = member.cluster.route(slot, request, || Presence::All);
    assert!(!matches!(route, Err(Redirect::Ask(..) | Redirect::TryAgain)));
    let is_held = member.progress.holds_writes || member.migrations.held.contains(slot);
    route.is_ok() && !is_held && !data(member).is_stopping()
}

fn is_at_rest(world: &World) -> bool {
    let is_calm = |member: &Member| {
        member.cluster.migrations().is_empty()
            && !member.progress.holds_writes
            && (!member.cluster.myself().is_replica() || data(member).is_linked())
    };
    world.nodes().count() == world.ids().count()
        && agree(world)
        && world.nodes().all(|(_, member)| is_calm(member))
}

impl Run {
    fn new(seed: u64, nodes: usize) -> Self {
        let disk = Disk::with_data(TIMEOUT_MS);
        let mut world = form(seed, &disk, 3, nodes);
        wait(&mut world, "the replicas have synced", is_at_rest);
        let (homes, promised) = Default::default();
        Self { world, disk, homes, promised, written: 0, moves: 0 }
    }

    /// The shard that has `slot`, if all nodes are running and say the same.
    fn agreed_home(&self, slot: u16) -> Option<NodeId> {
        let home_at = |host| Some(self.world.node(host)?.cluster.owner(slot)?.shard());
        home_at(host(0)).filter(|&home| self.world.ids().all(|host| home_at(host) == Some(home)))
    }

    /// Every node that would take a write gets one. A new owner that is cut off before it is known loses
    /// its writes like any primary in a minority, so `all_count` is only for runs without such faults.
    fn pass(&mut self, duration_ms: u64, all_count: bool) {
        for _ in 0..duration_ms.div_ceil(STEP_MS) {
            let slot = *SLOTS.choose(self.world.rng()).unwrap();
            if let Some(home) = self.agreed_home(slot) {
                self.moves +=
                    usize::from(self.homes.insert(slot, home).is_some_and(|it| it != home));
            }
            let takers = self.world.nodes().filter(|(_, member)| takes_write(member, slot));
            let takers: Vec<_> =
                takers.map(|(host, it)| (host, it.cluster.myself().shard())).collect();
            for (host, shard) in takers {
                self.written += 1;
                let key = Key { slot, number: self.written };
                let outcome = self.world.with(host, |member, io| {
                    member.data.as_mut().unwrap().set(key);
                    member.tell(io, |_| ());
                });
                if outcome.is_some() && (all_count || self.homes.get(&slot) == Some(&shard)) {
                    self.promised.insert(key);
                }
            }
            self.world.run_for(STEP_MS);
            let stopped = self.world.nodes().filter(|it| data(it.1).has_stopped).map(|it| it.0);
            for host in stopped.collect::<Vec<_>>() {
                self.world.crash(host);
                self.world.restart(host);
            }
        }
    }

    fn owner(&self, slot: u16) -> Option<Host> {
        let mut nodes = self.world.nodes();
        nodes.find(|(_, it)| it.cluster.myself().slots().contains(slot)).map(|(host, _)| host)
    }

    /// Has the owner of `slot` move it to `target`, if that is another shard's primary.
    fn begin_move(&mut self, slot: u16, target: Host) -> Option<()> {
        self.agreed_home(slot).filter(|home| self.homes.get(&slot) == Some(home))?;
        let (source, target) = (self.owner(slot)?, self.world.node(target)?.cluster.myself().id());
        let plan = [(SlotSet::from_iter([slot]), target.as_ref())];
        tell(&mut self.world, source.0, |cluster| cluster.export_slots(&plan, None).ok())?
    }

    fn begin_random_moves(&mut self) {
        for _ in 0..4 {
            let slot = *SLOTS.choose(self.world.rng()).unwrap();
            let target = self.world.random_id();
            self.begin_move(slot, target);
        }
    }

    fn lag(&mut self, host: Host, duration_ms: u64) {
        self.world.with(host, |member, io| {
            member.data.as_mut().unwrap().lags_until_ms = io.uptime_ms() + duration_ms;
        });
    }

    /// Asserts that each shard has all the promised keys of its slots, and no key of another slot.
    fn finish(mut self) -> usize {
        wait(&mut self.world, "all is at rest", is_at_rest);
        self.world.run_for(2 * TIMEOUT_MS);
        for (host, member) in self.world.nodes() {
            let slots = member.cluster.primary().unwrap_or(member.cluster.myself()).slots();
            let mut own = self.promised.iter().filter(|key| slots.contains(key.slot));
            let lost = own.find(|&&key| !data(member).has(key));
            let stray = data(member).keys().into_iter().find(|key| !slots.contains(key.slot));
            if lost.is_some() || stray.is_some() || !member.migrations.held.is_empty() {
                let log = &self.disk.record.borrow().log;
                log.iter().for_each(|(host, line)| eprintln!("#{}: {line}", host.0));
                panic!("#{} lacks {lost:?}, and has kept {stray:?}", host.0);
            }
        }
        self.moves
    }
}

#[test]
fn a_fault_at_any_point_leaves_one_owner_with_every_key() {
    let (mut runs, mut moves) = (0, 0);
    for_each_seed(60, |seed| {
        let mut run = Run::new(seed, 3);
        for _ in 0..6 {
            run.pass(TIMEOUT_MS / 4, false);
            run.begin_random_moves();
            let delay_ms = run.world.rng().random_range(0..100);
            run.pass(delay_ms, false);
            run.world.disturb(8 * TIMEOUT_MS);
            let duration_ms = run.world.rng().random_range(0..8 * TIMEOUT_MS);
            run.pass(duration_ms, false);
            run.world.recover();
            run.pass(3 * TIMEOUT_MS, false);
        }
        (runs, moves) = (runs + 1, moves + run.finish());
    });
    assert!(runs < 20 || moves > 2 * runs, "only {moves} moves in {runs} runs");
}

#[test]
fn failovers_restarts_and_cancels_during_migrations_lose_no_write() {
    let (mut runs, mut moves) = (0, 0);
    for_each_seed(60, |seed| {
        let mut run = Run::new(seed, 6);
        for _ in 0..6 {
            run.pass(TIMEOUT_MS / 4, true);
            run.begin_random_moves();
            let (delay_ms, host) = (run.world.rng().random_range(0..150), run.world.random_id());
            run.pass(delay_ms, true);
            match run.world.rng().random_range(0..3) {
                0 => _ = tell(&mut run.world, host.0, |it| it.start_failover(Failover::Agreed)),
                1 => _ = tell(&mut run.world, host.0, |it| it.cancel_migrations(|_, _| true)),
                _ => {
                    run.world.with(host, |member, io| {
                        member.data.as_mut().unwrap().stop(io.uptime_ms());
                        member.tell(io, |_| ());
                    });
                }
            }
            run.pass(3 * TIMEOUT_MS, true);
            wait(&mut run.world, "all is at rest", is_at_rest);
        }
        (runs, moves) = (runs + 1, moves + run.finish());
    });
    assert!(runs < 20 || moves > 2 * runs, "only {moves} moves in {runs} runs");
}

#[test]
fn the_keys_survive_the_death_of_a_target_whose_replica_lags() {
    for_each_seed(10, |seed| {
        let mut run = Run::new(seed, 6);
        run.pass(TIMEOUT_MS, true);
        run.lag(host(1), 2 * TIMEOUT_MS);
        run.begin_move(0, host(1)).unwrap();
        while view(&run.world, 0).myself().slots().contains(0) {
            run.world.run_for(1);
        }
        run.world.crash(host(1));
        wait(&mut run.world, "its replica takes over", |it| !view(it, 4).myself().is_replica());
        run.world.recover();
        run.promised.retain(|key| key.slot == 0);
        assert!(!run.promised.is_empty());
        run.finish();
    });
}
