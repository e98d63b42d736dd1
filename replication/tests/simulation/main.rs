//! Four servers under random faults, restarts, promotions and failovers.
//!
//! Replication is asynchronous, so writes may be lost. What is promised is that an id and an offset
//! always stand for the same data, and that all servers agree once the faults end.

mod server;

use std::collections::BTreeMap;

use kermes_replication::{Failover, LinkState, Settings};
use rand::Rng;
use server::{Data, Disk, Server, TIMEOUT_MS, address};
use simulator::{NodeId, Simulation, for_each_seed};

struct Run {
    world: Simulation<Server>,
    /// The data that has been seen at each id and offset.
    ledger: BTreeMap<(String, u64), Data>,
}

impl Run {
    fn new(seed: u64, saves_stale_offset: bool, holds: bool) -> Self {
        let mut world = Simulation::new(seed);
        for index in 0..4 {
            let mut settings = Settings::default();
            (settings.timeout_ms, settings.ping_period_ms) = (TIMEOUT_MS, 500);
            (settings.backlog_bytes, settings.backlog_ttl_ms) = (1000, 2 * TIMEOUT_MS);
            (settings.is_diskless, settings.diskless_delay_ms) = (world.rng().random(), 300);
            settings.hard_limit_bytes = 40_000;
            settings.hold_timeout_ms = holds.then_some(TIMEOUT_MS);
            let is_watched = world.rng().random();
            world.add(Disk {
                primary: (index > 0).then_some(NodeId(0)),
                settings,
                saves_stale_offset,
                is_watched,
                ..Disk::default()
            });
        }
        Self { world, ledger: BTreeMap::new() }
    }

    /// Like the world's own, and fails as soon as one position stands for two states of the data.
    fn run_until(
        &mut self,
        limit_ms: u64,
        is_done: fn(&Simulation<Server>) -> bool,
    ) -> Result<bool, String> {
        let (mut conflict, mut seen) = (None, [None; 4]);
        let is_met = self.world.run_until(limit_ms, |world| {
            for (id, node) in world.nodes() {
                let Some(position) = node.machine.position() else { continue };
                if seen[id.0].replace((position, node.data)) != Some((position, node.data))
                    && *self
                        .ledger
                        .entry((position.id.to_string(), position.offset))
                        .or_insert(node.data)
                        != node.data
                {
                    conflict = Some(format!("{id:?} holds other data at {position:?}"));
                }
            }
            conflict.is_some() || is_done(world)
        });
        conflict.map_or(Ok(is_met), Err)
    }

    fn stir(&mut self) {
        let (id, other) = (self.world.random_id(), self.world.random_id());
        let choice = self.world.rng().random_range(0..20);
        if choice < 5 {
            return self.world.disturb(2 * TIMEOUT_MS);
        }
        self.world.with(id, |node, io| {
            node.command(io, |node, io| match choice {
                _ if node.machine.failover_state().is_some() => {}
                5 => node.machine.promote(),
                6..8 if id != other => node.machine.follow(address(other)),
                8 => {
                    let mut options = Failover::default();
                    (options.target, options.timeout_ms) = (Some(address(other)), Some(1000));
                    options.is_forced = io.rng().random();
                    _ = node.machine.start_failover(options);
                }
                9 => node.machine.ask_for_acknowledgements(),
                _ => node.save(io),
            })
        });
    }

    fn write_everywhere(&mut self) {
        for id in self.world.ids() {
            self.world.with(id, |node, io| node.command(io, Server::write));
        }
    }

    /// Makes a random tree of the servers, as an operator would after an outage.
    fn arrange(&mut self) {
        self.world.recover();
        let first = self.world.random_id().0;
        for rank in 0..4 {
            let parent =
                (rank > 0).then(|| NodeId((first + self.world.rng().random_range(0..rank)) % 4));
            self.world.with(NodeId((first + rank) % 4), |node, io| {
                node.command(io, |node, _| {
                    _ = node.machine.abort_failover();
                    match parent {
                        Some(parent) => node.machine.follow(address(parent)),
                        None => node.machine.promote(),
                    }
                })
            });
        }
    }

    fn play(&mut self) -> Result<(), String> {
        for _ in 0..100 {
            self.stir();
            self.write_everywhere();
            let pause_ms = [5, 50, 400][self.world.rng().random_range(0..3)];
            self.run_until(pause_ms, |_| false)?;
        }
        // What is still on its way, such as a request to take over, arrives before the operator acts.
        self.world.recover();
        self.run_until(500, |_| false)?;
        self.arrange();
        for _ in 0..2 {
            self.write_everywhere();
            self.run_until(20 * TIMEOUT_MS, all_agree)?
                .then_some(())
                .ok_or("the servers do not converge")?;
        }
        Ok(())
    }
}

fn all_agree(world: &Simulation<Server>) -> bool {
    let state = |node: &Server| (node.machine.id(), node.machine.offset(), node.data);
    let first = world.node(NodeId(0)).map(state);
    let is_linked = |node: &Server| {
        node.machine.upstream().is_none_or(|upstream| upstream.state() == LinkState::Up)
    };
    world.nodes().filter(|(_, node)| is_linked(node) && Some(state(node)) == first).count() == 4
}

#[test]
fn servers_converge_and_an_offset_names_one_state() {
    let (mut full, mut partial) = (0, 0);
    for_each_seed(300, |seed| {
        let mut run = Run::new(seed, false, seed % 4 != 0);
        run.play().unwrap();
        for (_, node) in run.world.nodes() {
            full += node.machine.counters().full_syncs;
            partial += node.machine.counters().partial_syncs;
        }
    });
    println!("{full} full and {partial} partial syncs since the last restarts");
    assert!(full > 0 && partial > 0, "the runs must meet both kinds of sync");
}

#[test]
fn a_wrong_offset_is_caught() {
    let failure = (0..50).find_map(|seed| Run::new(seed, true, true).play().err());
    assert!(failure.is_some_and(|failure| failure.contains("holds other data")));
}

/// The primary crashes again and again, with no dump or an old one, and nothing promotes a replica.
fn restart_with_less(seed: u64, holds: bool) -> Result<(), String> {
    let (mut run, primary) = (Run::new(seed, false, holds), NodeId(0));
    for _ in 0..5 {
        for _ in 0..run.world.rng().random_range(0..6) {
            let saves = run.world.rng().random_ratio(1, 4);
            run.world.with(primary, |node, io| {
                node.command(io, if saves { Server::save } else { Server::write })
            });
            let pause_ms = [5, 400, 2000][run.world.rng().random_range(0..3)];
            run.run_until(pause_ms, |_| false)?;
        }
        run.run_until(20 * TIMEOUT_MS, all_agree)?.then_some(()).ok_or("no agreement before")?;
        let held = run.world.node(primary).unwrap().data;
        run.world.crash(primary);
        let pause_ms = [5, 400, 2 * TIMEOUT_MS][run.world.rng().random_range(0..3)];
        run.run_until(pause_ms, |_| false)?;
        run.world.restart(primary);
        run.run_until(20 * TIMEOUT_MS, all_agree)?.then_some(()).ok_or("no agreement after")?;
        for id in (1..4).map(NodeId) {
            if run.world.node(id).unwrap().data != held
                && !run.world.disk(id).set_aside.contains(&held)
            {
                return Err(format!("{id:?} has dropped its data"));
            }
        }
    }
    Ok(())
}

#[test]
fn a_restart_never_destroys_the_last_copy() {
    for_each_seed(100, |seed| restart_with_less(seed, true).unwrap());
    let failure = (0..50).find_map(|seed| restart_with_less(seed, false).err());
    assert!(failure.is_some_and(|failure| failure.contains("has dropped its data")));
}

#[test]
fn a_seed_replays_its_run() {
    let fingerprint = || {
        let mut run = Run::new(1, false, true);
        run.play().map(|()| run.world.fingerprint())
    };
    assert_eq!(fingerprint(), fingerprint());
}
