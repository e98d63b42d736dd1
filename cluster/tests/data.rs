//! Seeded runs that track the data, while clients write and an operator moves slots.
//!
//! Under faults, a write that has reached every node of its shard must survive while one of its copies
//! does. Only a fault may destroy the last copy: a restart without it, or an operator who moves its node
//! to another shard. Without faults, no acknowledged write may be lost at all.

mod world;

use std::collections::BTreeMap;

use kermes_cluster::{Cluster, Failover, NodeId, Presence, Redirect, Request, SlotChange};
use rand::Rng;
use rand::seq::IndexedRandom;
use simulator::for_each_seed;
use world::data::{Data, Key, Store};
use world::{Disk, Host, Member, World, agree, form, host, host_at, tell, view, wait};

const TIMEOUT_MS: u64 = 1000;
const STEP_MS: u64 = 100;
/// The slots that are written to and moved, two of each shard.
const SLOTS: [u16; 6] = [0, 1, 6000, 6001, 12000, 12001];

#[derive(Debug, Clone, Copy)]
struct Move {
    slot: u16,
    from: NodeId,
    to: NodeId,
}

#[derive(Debug, Default)]
struct Counts {
    writes: usize,
    moves: usize,
    promotions: usize,
}

struct Run {
    world: World,
    disk: Disk,
    /// Each node's shard, as it was when the node last ran.
    shards: BTreeMap<Host, NodeId>,
    /// A dump of each node, made at some earlier time.
    dumps: BTreeMap<Host, Store>,
    /// The acknowledged writes that some node of their shard still lacks.
    spreading: BTreeMap<Key, NodeId>,
    /// Those that have reached them all, each with the shard that is to keep it.
    promised: BTreeMap<Key, NodeId>,
    written: u32,
    moving: Option<Move>,
    moves: usize,
}

fn data(member: &Member) -> &Data {
    member.data.as_ref().unwrap()
}

fn route(member: &Member, key: Key, is_asking: bool) -> Result<(), Redirect> {
    let mut request = Request::default();
    (request.writes, request.is_asking) = (true, is_asking);
    let presence = if data(member).has(key) { Presence::All } else { Presence::NotTheOne };
    member.cluster.route(key.slot, request, || presence)
}

fn takes_writes(member: &Member) -> bool {
    member.cluster.is_up() && !member.progress.holds_writes && !data(member).is_stopping()
}

fn is_open(cluster: &Cluster, slot: u16) -> bool {
    cluster.open_slots().any(|step| step.slot() == slot)
}

fn is_whole(world: &World) -> bool {
    let is_fed =
        |member: &Member| !member.cluster.myself().is_replica() || data(member).is_linked();
    world.nodes().count() == world.ids().count()
        && agree(world)
        && world.nodes().all(|it| is_fed(it.1))
}

impl Run {
    fn new(seed: u64) -> Self {
        Self::with_disk(seed, Disk::with_data(TIMEOUT_MS))
    }

    fn with_disk(seed: u64, disk: Disk) -> Self {
        let mut world = form(seed, &disk, 3, 6 + seed as usize % 4);
        wait(&mut world, "the replicas have synced", is_whole);
        let (shards, dumps, spreading, promised) = Default::default();
        Self { world, disk, shards, dumps, spreading, promised, written: 0, moving: None, moves: 0 }
    }

    fn members(&self, shard: NodeId) -> impl Iterator<Item = Host> {
        self.shards.iter().filter(move |it| *it.1 == shard).map(|it| *it.0)
    }

    fn store(&self, host: Host) -> std::cell::RefMut<'_, Store> {
        self.world.disk(host).store.as_ref().unwrap().borrow_mut()
    }

    fn has_copy(&self, host: Host, key: Key, shard: NodeId) -> bool {
        let store = self.store(host);
        store.shard == Some(shard) && store.keys.contains(&key)
    }

    fn is_everywhere(&self, key: Key, shard: NodeId) -> bool {
        self.members(shard).count() > 1
            && self.members(shard).all(|it| self.has_copy(it, key, shard))
    }

    fn without_copy(&self) -> Vec<Key> {
        let is_gone = |key, shard| !self.members(shard).any(|host| self.has_copy(host, key, shard));
        self.promised.iter().filter(|it| is_gone(*it.0, *it.1)).map(|it| *it.0).collect()
    }

    #[track_caller]
    fn assert_none(&self, lost: &[Key], what: &str) {
        if let Some(key) = lost.first() {
            let log = &self.disk.record.borrow().log;
            let log: String =
                log.iter().map(|(host, line)| format!("#{}: {line}\n", host.0)).collect();
            panic!("{log}{} writes {what}, among them {key:?}", lost.len());
        }
    }

    fn note(&self, host: Host, line: String) {
        self.disk
            .record
            .borrow_mut()
            .log
            .push((host, format!("== {line} at {}", self.world.now_ms())));
    }

    /// Causes a fault that may take the last copy of some writes.
    fn destroy(&mut self, fault: impl FnOnce(&mut Self)) {
        self.assert_none(&self.without_copy(), "have lost their last copy");
        fault(self);
        self.note_shards();
        self.without_copy().iter().for_each(|key| _ = self.promised.remove(key));
    }

    fn note_shards(&mut self) {
        let shards = self.world.nodes().map(|(host, it)| (host, it.cluster.myself().shard()));
        shards.collect::<Vec<_>>().into_iter().for_each(|(host, it)| self.note_shard(host, it));
    }

    /// A node that changes shard gives up its copy, even if it comes back.
    fn note_shard(&mut self, host: Host, shard: NodeId) {
        if self.shards.insert(host, shard).is_some_and(|former| former != shard) {
            self.store(host).shard.take_if(|held| *held != shard);
        }
    }

    /// The node may crash as it saves the move, and then its file tells whether it has moved.
    fn replicate(&mut self, host: Host, primary: NodeId) {
        let answer = tell(&mut self.world, host.0, |it| it.replicate(primary.as_ref(), 1));
        if answer.is_some() && self.world.node(host).is_none() {
            let Disk { conf, settings, .. } = self.world.disk(host).clone();
            let saved = Cluster::from_conf(&conf.unwrap(), settings, 0).unwrap();
            self.note_shard(host, saved.myself().shard());
        }
    }

    fn pass(&mut self, duration_ms: u64) {
        for _ in 0..duration_ms.div_ceil(STEP_MS) {
            self.note_shards();
            self.write();
            self.advance_move();
            self.world.run_for(STEP_MS);
            self.note_shards();
            let spread = self.spreading.iter().filter(|it| self.is_everywhere(*it.0, *it.1));
            for key in spread.map(|it| *it.0).collect::<Vec<_>>() {
                self.promised.extend(self.spreading.remove_entry(&key));
            }
            let stopped = self.world.nodes().filter(|it| data(it.1).has_stopped).map(|it| it.0);
            stopped.collect::<Vec<_>>().into_iter().for_each(|host| self.world.crash(host));
        }
    }

    /// The node that serves `key` to a client which begins at `host`.
    fn find(&self, mut host: Host, key: Key) -> Option<Host> {
        let mut is_asking = false;
        for _ in 0..4 {
            let endpoint;
            (endpoint, is_asking) = match route(self.world.node(host)?, key, is_asking) {
                Ok(()) => return Some(host),
                Err(Redirect::Moved(_, endpoint)) => (endpoint, false),
                Err(Redirect::Ask(_, endpoint)) => (endpoint, true),
                Err(_) => return None,
            };
            host = host_at(endpoint.split(':').next()?);
        }
        None
    }

    fn change(&mut self, host: Host, change: impl FnOnce(&mut Data)) -> Option<()> {
        self.world.with(host, |member, io| {
            takes_writes(member).then(|| change(member.data.as_mut().unwrap()))?;
            member.tell(io, |_| Some(()))
        })?
    }

    fn write(&mut self) {
        self.written += 1;
        let key = Key { slot: *SLOTS.choose(self.world.rng()).unwrap(), number: self.written };
        let entry = self.world.random_id();
        if let Some(host) = self.find(entry, key)
            && self.change(host, |data| data.set(key)).is_some()
        {
            self.spreading.insert(key, self.shards[&host]);
        }
    }

    /// The primary of a shard that an operator would talk to.
    fn head(&self, shard: NodeId) -> Option<Host> {
        let running = self.members(shard).filter_map(|host| Some((host, self.world.node(host)?)));
        let primaries = running.filter(|(_, it)| !it.cluster.myself().is_replica());
        let (host, head) = primaries.max_by_key(|(_, it)| it.cluster.myself().config_epoch())?;
        takes_writes(head).then_some(host)
    }

    fn begin_move(&mut self) {
        let (slot, entry) = (*SLOTS.choose(self.world.rng()).unwrap(), self.world.random_id());
        let owner =
            self.world.node(entry).and_then(|it| it.cluster.owner(slot).map(|it| it.shard()));
        let to = self.shards[&self.world.random_id()];
        let owns = |host: Host| view(&self.world, host.0).myself().slots().contains(slot);
        let from = owner.filter(|&from| from != to && self.head(from).is_some_and(owns));
        if let Some(from) = from.filter(|_| self.moving.is_none()) {
            self.moving = Some(Move { slot, from, to });
            self.note(entry, format!("slot {slot} begins to move to {:?}", self.head(to)));
        }
    }

    /// Takes the next step as `redis-cli` would, and repeats what a fault has undone.
    fn advance_move(&mut self) -> Option<()> {
        let Move { slot, from, to } = self.moving?;
        let (source, target) = (self.head(from)?, self.head(to)?);
        let [source_id, target_id] =
            [source, target].map(|it| view(&self.world, it.0).myself().id());
        let owns = |host: Host| view(&self.world, host.0).myself().slots().contains(slot);
        let is_known = |shard| {
            let knows = |member: &Member| is_open(&member.cluster, slot);
            self.members(shard).all(|host| self.world.node(host).is_some_and(knows))
        };
        let keys: Vec<_> =
            self.store(source).keys.iter().filter(|it| it.slot == slot).copied().collect();
        let has_arrived = |member: &Member| {
            !is_open(&member.cluster, slot)
                && member.cluster.owner(slot).map(|it| it.shard()) == Some(to)
        };
        // A primary that restarts from a dump with keys of a slot that has left begins to import it.
        let imports = |host: &Host| !owns(*host) && is_open(view(&self.world, host.0), slot);
        let others = self.shards.values().filter(|&&shard| shard != to);
        let stray = others.filter_map(|&shard| self.head(shard)).find(imports);
        let (host, change) =
            if self.world.ids().all(|it| self.world.node(it).is_some_and(has_arrived)) {
                (self.moving, self.moves) = (None, self.moves + 1);
                return None;
            } else if let Some(stray) = stray {
                (stray, SlotChange::Stable)
            } else if owns(target) {
                (source, SlotChange::Node(target_id.as_ref()))
            } else if !is_known(to) {
                (target, SlotChange::Importing(source_id.as_ref()))
            } else if owns(source) && !is_known(from) {
                (source, SlotChange::Migrating(target_id.as_ref()))
            } else if keys.is_empty() {
                (target, SlotChange::Node(target_id.as_ref()))
            } else {
                return self.migrate(&keys, source, target, to);
            };
        tell(&mut self.world, host.0, |cluster| cluster.set_slot(slot, change, keys.len()).ok())?
    }

    /// A key leaves its source only when the target's replicas have it.
    fn migrate(&mut self, keys: &[Key], source: Host, target: Host, to: NodeId) -> Option<()> {
        for &key in keys {
            if !self.has_copy(target, key, to) {
                self.change(target, |data| data.set(key))?;
            } else if self.members(to).all(|host| self.has_copy(host, key, to)) {
                self.change(source, |data| data.delete(key))?;
                self.spreading.remove(&key);
                self.promised.insert(key, to);
            }
        }
        Some(())
    }

    fn lag(&mut self, host: Host, duration_ms: u64) {
        self.world.with(host, |member, io| {
            member.data.as_mut().unwrap().lags_until_ms = io.uptime_ms() + duration_ms;
        });
    }

    fn stop(&mut self, host: Host) {
        self.note(host, "is told to stop".into());
        self.world.with(host, |member, io| {
            member.data.as_mut().unwrap().stop(io.uptime_ms());
            member.tell(io, |_| ());
        });
    }

    fn restart_with(&mut self, host: Host, mut store: Store) {
        self.note(host, format!("restarts with {} keys", store.keys.len()));
        store.shard.take_if(|shard| *shard != self.shards[&host]);
        self.destroy(|run| {
            run.world.crash(host);
            *run.store(host) = store;
            run.world.restart(host);
        });
    }

    fn disturb(&mut self) {
        let (host, other) = (self.world.random_id(), self.world.random_id());
        match self.world.rng().random_range(0..17) {
            0..2 => self.restart_with(host, Store::default()),
            2..4 => self.restart_with(host, self.dumps.get(&host).cloned().unwrap_or_default()),
            4 => {
                let Some(primary) = self.world.node(other).map(|it| it.cluster.myself().id())
                else {
                    return;
                };
                self.note(host, format!("is told to replicate #{}", other.0));
                self.destroy(|run| run.replicate(host, primary));
            }
            5 => _ = tell(&mut self.world, host.0, |it| it.start_failover(Failover::Agreed)),
            6 => self.stop(host),
            7 => self.begin_move(),
            8 => self.world.crash(host),
            9 => self.world.recover(),
            10 => self.lag(host, 2 * TIMEOUT_MS),
            _ => self.world.disturb(3 * TIMEOUT_MS),
        }
        if self.world.rng().random_ratio(1, 3) {
            let dump = self.store(other).clone();
            self.dumps.insert(other, dump);
        }
    }

    #[track_caller]
    fn pass_until(&mut self, what: &str, limit_ms: u64, condition: impl Fn(&Self) -> bool) {
        let end_ms = self.world.now_ms() + limit_ms;
        while !condition(self) && self.world.now_ms() < end_ms {
            self.pass(STEP_MS);
        }
        if !condition(self) {
            let log = &self.disk.record.borrow().log;
            log.iter().for_each(|(host, line)| eprintln!("#{}: {line}", host.0));
            self.world.nodes().for_each(|(_, member)| eprintln!("{}", member.cluster.to_conf()));
            panic!("it did not happen in {limit_ms} ms that {what}");
        }
    }

    /// Asserts that a client can read every write in `promised`, and adds this run to `counts`.
    fn finish(mut self, counts: &mut Counts) {
        self.pass_until("all is well", 120_000, |run| {
            run.moving.is_none()
                && is_whole(&run.world)
                && run.world.nodes().all(|it| takes_writes(it.1))
        });
        let entry = self.world.random_id();
        let is_read =
            |key| self.find(entry, key).is_some_and(|it| self.store(it).keys.contains(&key));
        let lost: Vec<_> = self.promised.keys().copied().filter(|&key| !is_read(key)).collect();
        self.assert_none(&lost, "cannot be read");
        counts.writes += self.promised.len();
        counts.moves += self.moves;
        counts.promotions += self.disk.record.borrow().winners.len();
    }
}

fn assert_eventful(runs: usize, counts: &Counts) {
    println!("{runs} runs: {counts:?}");
    let is_eventful =
        counts.writes > 10 * runs && counts.moves > runs / 4 && counts.promotions > runs;
    assert!(runs < 20 || is_eventful, "too little happens to show anything");
}

#[test]
fn a_write_that_reached_every_replica_survives_while_a_copy_does() {
    let (mut runs, mut counts) = (0, Counts::default());
    for_each_seed(300, |seed| {
        let mut run = Run::new(seed);
        run.pass(TIMEOUT_MS);
        for _ in 0..20 {
            // Faults often come together, before the cluster has dealt with the first.
            for _ in 0..run.world.rng().random_range(1..=2) {
                run.disturb();
            }
            let pause_ms = run.world.rng().random_range(0..2 * TIMEOUT_MS);
            run.pass(pause_ms);
        }
        run.pass_until("no node is stopping", 10_000, |run| {
            run.world.nodes().all(|(_, member)| !data(member).is_stopping())
        });
        run.world.recover();
        run.finish(&mut counts);
        runs += 1;
    });
    assert_eventful(runs, &counts);
}

#[test]
fn a_planned_change_loses_no_write_and_takes_a_moment() {
    let (mut runs, mut counts) = (0, Counts::default());
    for_each_seed(100, |seed| {
        let mut run = Run::new(seed);
        for _ in 0..6 {
            run.world.ids().for_each(|host| run.lag(host, 4 * STEP_MS));
            run.pass(2 * STEP_MS);
            run.begin_move();
            let host = run.world.random_id();
            let (shard, is_replica) =
                (run.shards[&host], view(&run.world, host.0).myself().is_replica());
            if is_replica && run.world.rng().random_ratio(2, 3) {
                tell(&mut run.world, host.0, |it| it.start_failover(Failover::Agreed).unwrap());
                run.pass_until("the replica takes over", 1000, |run| run.head(shard) == Some(host));
            } else {
                run.stop(host);
                run.pass_until("the node stops, and its shard is served", 1000, |run| {
                    run.world.node(host).is_none() && run.head(shard).is_some()
                });
                run.world.restart(host);
            }
            run.pass_until("all is well", 5000, |run| is_whole(&run.world));
        }
        run.promised.append(&mut run.spreading);
        run.finish(&mut counts);
        runs += 1;
    });
    assert_eventful(runs, &counts);
}

/// Node 3 has an old dump and node 6 the only whole copy, which is out of reach while the primary fails.
fn an_old_dump_waits_for_the_whole_copy(fail: impl Fn(&mut Run)) {
    for_each_seed(5, |seed| {
        let mut run = Run::new(4 * seed + 1);
        run.pass(TIMEOUT_MS);
        let dump = run.store(host(3)).clone();
        run.pass(3 * TIMEOUT_MS);
        run.world.crash(host(6));
        run.lag(host(0), 100 * TIMEOUT_MS);
        run.restart_with(host(3), dump);
        run.pass(TIMEOUT_MS);
        fail(&mut run);
        run.pass(10 * TIMEOUT_MS);
        assert!(view(&run.world, 3).myself().is_replica());
        run.world.recover();
        run.finish(&mut Counts::default());
    });
}

#[test]
fn a_restarted_replica_does_not_stand_before_it_has_caught_up() {
    an_old_dump_waits_for_the_whole_copy(|run| run.world.crash(host(0)));
}

#[test]
fn a_restarted_replica_does_not_relieve_an_empty_primary_before_it_has_heard_the_others() {
    an_old_dump_waits_for_the_whole_copy(|run| run.restart_with(host(0), Store::default()));
}

/// Nobody writes after the failover, so the empty primary has nothing that the former one lacks.
#[test]
fn a_former_primary_that_returns_late_relieves_a_successor_that_has_gone_on_empty() {
    const HOLD_MS: u64 = 10 * TIMEOUT_MS;
    for_each_seed(20, |seed| {
        let mut disk = Disk::with_data(TIMEOUT_MS);
        disk.settings.hold_timeout_ms = HOLD_MS;
        let mut run = Run::with_disk(seed, disk);
        run.pass(3 * TIMEOUT_MS);
        let (shard, keys) = (run.shards[&host(0)], run.store(host(0)).keys.len());
        run.world.crash(host(0));
        let successors: Vec<_> = run.members(shard).skip(1).collect();
        wait(&mut run.world, "a replica takes over", |world| {
            successors.iter().any(|it| !view(world, it.0).myself().is_replica())
        });
        run.world.run_for(TIMEOUT_MS);
        successors.iter().for_each(|&successor| run.restart_with(successor, Store::default()));
        run.world.run_for(HOLD_MS + 2 * TIMEOUT_MS);
        assert!(run.head(shard).is_some(), "the empty primary has stopped waiting");
        run.world.restart(host(0));
        run.world.run_for(HOLD_MS);
        assert_eq!(run.head(shard), Some(host(0)));
        assert_eq!(run.store(host(0)).keys.len(), keys);
        run.finish(&mut Counts::default());
    });
}

#[test]
fn a_primary_that_restored_an_offset_without_its_history_keeps_a_copy_when_it_is_replaced() {
    let mut world = form(0, &Disk::new(TIMEOUT_MS), 3, 6);
    world.partition(&[host(0)]);
    world.run_for(10 * TIMEOUT_MS);
    world.with(host(0), |member, io| {
        member.progress.is_cut_off = true;
        member.tell(io, |cluster| {
            let mut settings = cluster.settings().clone();
            settings.hold_timeout_ms = u64::MAX;
            cluster.configure(settings);
            cluster.doubt_data();
        });
    });
    world.heal();
    wait(&mut world, "it learns of its successor", |it| view(it, 0).myself().is_replica());
    assert!(view(&world, 0).holds_shard_data());
}
