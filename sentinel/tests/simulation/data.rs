//! What becomes of the data, when servers restart without it and when the primary changes by plan.
//!
//! Each seed draws a kind of server and a few rounds of faults. A client writes all the while, to
//! whichever server a random sentinel names. After each round the group has to heal by itself.

use std::collections::BTreeSet;

use kermes_sentinel::HISTORY_STATEMENT;
use rand::Rng;
use resp::Frame;
use simulator::{NodeId, Simulation, for_each_seed};

use crate::world::server::{Data, Kind, Server};
use crate::world::{Journal, Plan, Process, SERVERS, agreed_primary, world};

const WRITE_PERIOD_MS: u64 = 40;

/// What a server finds when it starts again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Finds {
    Everything,
    OldDump,
    Nothing,
}

struct Run {
    world: Simulation<Process>,
    journal: Journal,
    plan: Plan,
    /// The primary and the two replicas, as the round began.
    roles: [usize; 3],
    acknowledged: Vec<u64>,
    must_survive: BTreeSet<u64>,
    old_dumps: Vec<Data>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let bit = |place: u32| seed >> place & 1 == 1;
        let server = Kind {
            is_kermes: bit(0),
            forgets_role: seed % 3 == 2,
            forbids_failover: seed % 5 == 4,
            has_priority: bit(2),
        };
        // A long time shows what does not wait for it.
        let down_after_ms = if bit(1) { 1000 } else { 6000 };
        let plan = Plan { server, down_after_ms, ..Plan::default() };
        let (world, journal) = world(seed, plan);
        let (acknowledged, must_survive, old_dumps) = Default::default();
        Self { world, journal, plan, roles: [0, 1, 2], acknowledged, must_survive, old_dumps }
    }

    fn below(&mut self, end: u64) -> u64 {
        self.world.rng().random_range(0..end)
    }

    fn one_in(&mut self, count: u64) -> bool {
        self.below(count) == 0
    }

    fn server(&self, at: usize) -> Option<&Server> {
        self.world.node(NodeId(at))?.server.as_ref()
    }

    fn some_sentinel(&mut self) -> NodeId {
        NodeId(SERVERS + self.below(3) as usize)
    }

    /// Lets time pass under writes, until `condition`. Returns whether it was met.
    fn run_until(&mut self, limit_ms: u64, condition: impl Fn(&Self) -> bool) -> bool {
        let end_ms = self.world.now_ms() + limit_ms;
        while !condition(self) && self.world.now_ms() < end_ms {
            let (write, sentinel) = (self.world.now_ms(), self.some_sentinel());
            let primary = self.world.node(sentinel).and_then(Process::named_primary);
            let is_acknowledged = primary.and_then(|at| {
                self.world.with(NodeId(at), |it, io| it.server.as_mut().unwrap().write(write, io))
            });
            if is_acknowledged == Some(true) {
                self.acknowledged.push(write);
            }
            let gap_ms = 1 + self.below(2 * WRITE_PERIOD_MS);
            self.world.run_for(gap_ms.min(end_ms - self.world.now_ms()));
        }
        condition(self)
    }

    fn run_for(&mut self, duration_ms: u64) {
        self.run_until(duration_ms, |_| false);
    }

    fn run_for_up_to(&mut self, duration_ms: u64) {
        let duration_ms = self.below(duration_ms);
        self.run_for(duration_ms);
    }

    /// Kills a server. It is still to be restarted.
    fn kill(&mut self, at: usize, finds: Finds) {
        let dump = match finds {
            Finds::Everything => self.server(at).map(|server| server.data.clone()),
            Finds::OldDump => Some(self.old_dumps[at].clone()),
            Finds::Nothing => None,
        };
        self.world.with(NodeId(at), |_, io| {
            let mut saved = io.disk().clone();
            saved.files.dump = dump;
            io.save(saved);
        });
        self.world.crash(NodeId(at));
    }

    fn any_files(&mut self) -> Finds {
        [Finds::Everything, Finds::OldDump, Finds::Nothing][self.below(3) as usize]
    }

    /// They come back with only their files.
    fn restart_sentinels(&mut self) {
        (SERVERS..SERVERS + 3).for_each(|at| self.world.restart(NodeId(at)));
    }

    /// They come back with files that list no histories, as those of Redis.
    fn replace_sentinels(&mut self) {
        for id in (SERVERS..SERVERS + 3).map(NodeId) {
            self.world.with(id, |_, io| {
                let mut saved = io.disk().clone();
                saved.statements.retain(|words| words[0] != HISTORY_STATEMENT.as_bytes());
                io.save(saved);
            });
        }
        self.restart_sentinels();
    }

    /// The primary, if everybody agrees on it and has its history.
    fn healthy_primary(&self) -> Option<usize> {
        let primary = agreed_primary(&self.world)?;
        let id = self.server(primary)?.data.id;
        let is_in_step = |at| {
            self.server(at).is_some_and(|it| it.data.id == id && (at == primary || it.is_linked))
        };
        (0..SERVERS).all(is_in_step).then_some(primary)
    }

    /// Heals all faults, checks the data, and begins the next round.
    fn settle(&mut self) {
        self.world.recover();
        let has_settled = (0..10).any(|_| {
            let is_healthy = self.run_until(20_000, |run| run.healthy_primary().is_some());
            let primary = self.healthy_primary();
            self.old_dumps = (0..SERVERS).map(|at| self.server(at).unwrap().data.clone()).collect();
            self.run_for(2500);
            is_healthy && primary == self.healthy_primary()
        });
        assert!(has_settled, "it did not heal: {}", self.story());
        let (primary, turn) = (self.healthy_primary().unwrap(), 1 + self.below(2) as usize);
        self.roles = [primary, (primary + turn) % 3, (primary + 3 - turn) % 3];
        let holdings =
            self.roles.map(|at| BTreeSet::from_iter(self.server(at).unwrap().data.writes.clone()));
        let lost: Vec<_> = self.must_survive.difference(&holdings[0]).collect();
        assert!(lost.is_empty(), "the writes of {lost:?} ms are lost: {}", self.story());
        self.must_survive = &(&holdings[0] & &holdings[1]) & &holdings[2];
        self.acknowledged.clear();
        self.journal.take();
    }

    fn story(&self) -> String {
        let line =
            |(node, channel, text): &(usize, &str, String)| format!("\n{node} {channel} {text}");
        let events: String = self.journal.borrow().iter().map(line).collect();
        format!("{:?}, with the roles {:?}{events}", self.plan.server, self.roles)
    }

    fn count(&self, channel: &str) -> usize {
        self.journal.borrow().iter().filter(|event| event.1 == channel).count()
    }

    /// The primary is back before or after it is found down. So may one replica be.
    fn primary_restarts(&mut self) {
        let [primary, replica, _] = self.roles;
        let finds = self.any_files();
        self.kill(primary, finds);
        if self.one_in(2) {
            let finds = self.any_files();
            self.kill(replica, finds);
            self.world.restart(NodeId(replica));
        }
        self.run_for_up_to(2000);
        if self.one_in(3) {
            self.restart_sentinels();
        }
        self.world.restart(NodeId(primary));
    }

    /// One replica copies the primary's emptiness, and more, while the other is out of reach.
    fn emptiness_spreads(&mut self) {
        let [primary, copier, keeper] = self.roles;
        self.world.partition(&[NodeId(keeper)]);
        self.kill(primary, Finds::Nothing);
        self.kill(copier, Finds::Nothing);
        [primary, copier].into_iter().for_each(|at| self.world.restart(NodeId(at)));
        self.run_until(7000, |run| run.server(copier).unwrap().is_linked);
        self.run_for(1500);
        self.kill(primary, Finds::Nothing);
        self.run_for_up_to(self.plan.down_after_ms + 500);
        self.world.heal();
        self.await_successor(primary);
    }

    /// The primary dies for good, and the only replica in reach has lost some of the data.
    fn replica_loses_data(&mut self) {
        let [primary, replica, keeper] = self.roles;
        let finds = if self.one_in(2) { Finds::OldDump } else { Finds::Nothing };
        self.kill(replica, finds);
        self.kill(primary, Finds::Nothing);
        self.world.restart(NodeId(replica));
        if self.one_in(2) {
            self.world.partition(&[NodeId(keeper)]);
        }
        if self.one_in(3) {
            self.restart_sentinels();
        } else if self.one_in(2) {
            self.replace_sentinels();
        }
        self.run_for(self.plan.down_after_ms + 2000);
        self.world.heal();
        self.await_successor(primary);
    }

    /// The only copy is in the files of the primary, which is away for a while.
    fn replicas_restart_empty(&mut self) {
        self.kill(self.roles[0], Finds::Everything);
        for replica in [self.roles[1], self.roles[2]] {
            self.kill(replica, Finds::Nothing);
            self.world.restart(NodeId(replica));
        }
        if self.one_in(2) {
            self.replace_sentinels();
        }
        self.run_for(self.plan.down_after_ms + 2000);
    }

    /// A replica comes from another group, with a higher offset, and the primary dies before the sync.
    fn outsider_joins(&mut self) {
        let [primary, outsider, _] = self.roles;
        let (id, len) = (self.below(u64::MAX), self.must_survive.len() + 1000);
        self.world.with(NodeId(outsider), |it, io| {
            let server = it.server.as_mut().unwrap();
            server.follow(None, io);
            (server.data, server.data.id) = (Data::default(), id);
            server.data.writes = vec![0; len];
            server.follow(Some(primary), io);
        });
        self.run_for_up_to(2000);
        self.kill(primary, Finds::Nothing);
        if self.one_in(2) {
            self.restart_sentinels();
        }
        self.await_successor(primary);
    }

    fn await_successor(&mut self, old: usize) {
        let has_successor = |run: &Self| agreed_primary(&run.world).is_some_and(|it| it != old);
        assert!(self.run_until(60_000, has_successor), "nobody took over: {}", self.story());
    }

    /// The successor takes writes that nobody else gets, and dies. The others are back before it.
    fn successor_dies(&mut self) {
        let [old, successor, absent] = self.roles;
        self.kill(absent, Finds::Everything);
        self.kill(old, Finds::Everything);
        self.await_successor(old);
        self.acknowledged.clear();
        self.run_for(500);
        self.must_survive.extend(&self.acknowledged);
        self.kill(successor, Finds::Everything);
        if self.one_in(2) {
            self.restart_sentinels();
        } else if self.one_in(2) {
            self.replace_sentinels();
        }
        self.world.restart(NodeId(old));
        if self.one_in(2) {
            self.world.restart(NodeId(absent));
        }
        let promotions = self.count("+selected-slave");
        self.run_for(self.plan.down_after_ms + 3000);
        assert_eq!(self.count("+selected-slave"), promotions, "{}", self.story());
    }

    fn planned_change(&mut self) {
        let ([primary, replica, _], sentinel) = (self.roles, self.some_sentinel());
        let is_stop = self.plan.server.is_kermes && self.one_in(2);
        if is_stop {
            self.world.with(NodeId(primary), |it, io| it.server.as_mut().unwrap().ask_to_stop(io));
        } else {
            let len = 2 + self.below(2) as usize;
            let reply = self
                .world
                .with(sentinel, |it, io| it.ask(&["failover", "m", "coordinated"][..len], io));
            assert_eq!(reply, Some(Frame::Simple("OK".into())));
        }
        self.run_for_up_to(150);
        let fault = self.below(6);
        match fault {
            0 => self.world.restart(sentinel),
            1 => self.world.crash(sentinel),
            2 => (0..5).for_each(|_| self.world.reset_random_link()),
            3 => self.world.cut(NodeId(primary), NodeId(replica)),
            _ => {}
        }
        let (old, is_calm) = (primary, fault > 3);
        let is_replaced = |run: &Self| agreed_primary(&run.world).is_some_and(|it| it != old);
        let has_changed = self.run_until(if is_calm { 1000 } else { 8000 }, is_replaced);
        assert!(has_changed || !is_calm, "it took too long: {}", self.story());
        if is_stop {
            // Like any shutdown, it lets the replicas catch up.
            self.world.heal();
            self.world.run_for(if has_changed { 0 } else { 1500 });
            self.kill(old, Finds::Everything);
            self.world.restart(NodeId(old));
        }
        self.world.recover();
        self.run_until(60_000, |run| run.healthy_primary().is_some());
        // A pause whose sentinel has died runs out.
        self.run_for(if is_calm { 0 } else { 2500 });
        self.must_survive.extend(&self.acknowledged);
    }
}

#[test]
fn a_write_that_reached_every_replica_survives_while_one_of_its_copies_does() {
    for_each_seed(200, |seed| {
        let mut run = Run::new(seed);
        run.settle();
        for _ in 0..2 {
            match run.below(8) {
                0..3 => run.primary_restarts(),
                3 => run.emptiness_spreads(),
                4 => run.replica_loses_data(),
                5 => run.outsider_joins(),
                6 => run.replicas_restart_empty(),
                _ => run.successor_dies(),
            }
            run.settle();
        }
        assert!(!run.must_survive.is_empty());
    });
}

#[test]
fn a_planned_change_loses_no_acknowledged_write() {
    for_each_seed(200, |seed| {
        let mut run = Run::new(seed);
        run.settle();
        for _ in 0..2 {
            run.planned_change();
            run.settle();
        }
    });
}
