//! The machines, their clocks, and the loop that moves time from one event to the next.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::network::Network;
use crate::node::Output;
use crate::{Event, Io, Node, NodeId};

const TICK_MS: u64 = 100;
/// The wall clock when a simulation starts.
const EPOCH_MS: i64 = 1_700_000_000_000;

pub(crate) struct Machine<N: Node> {
    pub(crate) process: Option<N>,
    disk: N::Disk,
    started_ms: u64,
    next_tick_ms: u64,
    /// How many milliseconds its clocks count in a true second.
    clock_rate: u64,
    pub(crate) wall_offset_ms: i64,
    pub(crate) paused_until_ms: u64,
    /// It will crash in its next step that saves.
    pub(crate) crashes_at_next_save: bool,
}

/// A world of nodes.
#[doc(alias = "deterministic simulation")]
pub struct Simulation<N: Node> {
    pub(crate) machines: Vec<Machine<N>>,
    pub(crate) network: Network,
    pub(crate) rng: SmallRng,
    history: DefaultHasher,
}

impl<N: Node> fmt::Debug for Simulation<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Simulation")
            .field("now_ms", &self.now_ms())
            .field("nodes", &self.machines.len())
            .finish_non_exhaustive()
    }
}

impl<N: Node> Simulation<N> {
    /// An empty world, in which bytes take 1 to 10 milliseconds.
    pub fn new(seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        Self {
            machines: Vec::new(),
            network: Network::new(rng.random()),
            rng,
            history: DefaultHasher::new(),
        }
    }

    /// Sets the longest usual delay of a link.
    pub fn set_delay_max_ms(&mut self, delay_ms: u64) {
        self.network.delay_max_ms = delay_ms.max(1);
    }

    /// Adds a machine, and starts its process.
    pub fn add(&mut self, disk: N::Disk) -> NodeId {
        self.machines.push(Machine {
            process: None,
            disk,
            started_ms: 0,
            next_tick_ms: self.network.now_ms + self.rng.random_range(1..=TICK_MS),
            clock_rate: self.rng.random_range(980..=1020),
            wall_offset_ms: EPOCH_MS + self.rng.random_range(-50..=50),
            paused_until_ms: 0,
            crashes_at_next_save: false,
        });
        let id = NodeId(self.machines.len() - 1);
        self.restart(id);
        id
    }

    /// Starts a node's process from its disk, after crashing it if it is running.
    pub fn restart(&mut self, id: NodeId) {
        self.crash(id);
        self.machines[id.0].started_ms = self.network.now_ms;
        self.act(id, |process, io| *process = Some(N::start(io.disk, io)));
    }

    /// The true time since the world began.
    pub fn now_ms(&self) -> u64 {
        self.network.now_ms
    }

    /// Randomness for the test's own choices.
    pub fn rng(&mut self) -> &mut SmallRng {
        &mut self.rng
    }

    /// All the machines, running or not.
    pub fn ids(&self) -> impl Iterator<Item = NodeId> + use<N> {
        (0..self.machines.len()).map(NodeId)
    }

    /// One of them.
    pub fn random_id(&mut self) -> NodeId {
        NodeId(self.rng.random_range(0..self.machines.len()))
    }

    /// A node's process, unless it has crashed.
    pub fn node(&self, id: NodeId) -> Option<&N> {
        self.machines[id.0].process.as_ref()
    }

    /// The processes that are running.
    pub fn nodes(&self) -> impl Iterator<Item = (NodeId, &N)> {
        self.ids().filter_map(|id| Some((id, self.node(id)?)))
    }

    /// What a node has saved.
    pub fn disk(&self, id: NodeId) -> &N::Disk {
        &self.machines[id.0].disk
    }

    /// A hash of every event so far and its time. Equal runs have equal fingerprints.
    pub fn fingerprint(&self) -> u64 {
        self.history.finish()
    }

    /// Runs a step that the test supplies on a node, as if a client had sent a command. A node that
    /// is down or paused is skipped.
    pub fn with<T>(
        &mut self,
        id: NodeId,
        step: impl FnOnce(&mut N, &mut Io<'_, N::Disk>) -> T,
    ) -> Option<T> {
        if self.is_paused(id) {
            return None;
        }
        self.act(id, |process, io| process.as_mut().map(|process| step(process, io)))
    }

    /// Lets time pass.
    pub fn run_for(&mut self, duration_ms: u64) {
        self.run_until(duration_ms, |_| false);
    }

    /// Lets time pass until `condition`, which is asked after every event, or for `limit_ms`.
    /// Returns whether the condition was met.
    pub fn run_until(&mut self, limit_ms: u64, mut condition: impl FnMut(&Self) -> bool) -> bool {
        let end_ms = self.now_ms() + limit_ms;
        while !condition(self) {
            if !self.step(end_ms) {
                self.network.now_ms = end_ms;
                return false;
            }
        }
        true
    }

    /// Handles the next event, if there is one by `end_ms`.
    fn step(&mut self, end_ms: u64) -> bool {
        let ticks = self.ids().map(|id| (self.machines[id.0].next_tick_ms, id, true));
        let arrival = self.network.next_arrival().map(|(time_ms, id)| (time_ms, id, false));
        let next = ticks.chain(arrival).min().filter(|next| next.0 <= end_ms);
        let Some((time_ms, id, is_tick)) = next else { return false };
        self.network.now_ms = time_ms;
        let event = if is_tick {
            self.machines[id.0].next_tick_ms += TICK_MS + self.rng.random_range(0..3);
            Some(Event::Tick)
        } else {
            let is_running =
                self.machines.get(id.0).is_some_and(|machine| machine.process.is_some());
            self.network.arrive(is_running, is_running && self.is_paused(id))
        };
        if let Some(event) = event {
            (time_ms, id, &event).hash(&mut self.history);
            self.with(id, |node, io| node.handle(event, io));
        }
        true
    }

    fn is_paused(&self, id: NodeId) -> bool {
        self.now_ms() < self.machines[id.0].paused_until_ms
    }

    fn act<T>(
        &mut self,
        id: NodeId,
        step: impl FnOnce(&mut Option<N>, &mut Io<'_, N::Disk>) -> T,
    ) -> T {
        let (machine, now_ms) = (&mut self.machines[id.0], self.network.now_ms);
        let counted = |true_ms: u64| true_ms * machine.clock_rate / 1000;
        let mut io = Io {
            id,
            uptime_ms: counted(now_ms - machine.started_ms),
            unix_ms: counted(now_ms).saturating_add_signed(machine.wall_offset_ms),
            disk: &machine.disk,
            rng: &mut self.rng,
            network: &mut self.network,
            outputs: Vec::new(),
        };
        let result = step(&mut machine.process, &mut io);
        let mut outputs = io.outputs;
        let crashes = machine.crashes_at_next_save
            && outputs.iter().any(|output| matches!(output, Output::Save(_)));
        if crashes {
            outputs.truncate(self.rng.random_range(0..=outputs.len()));
        }
        for output in outputs {
            match output {
                Output::Send(link, bytes) => self.network.send(link, &bytes),
                Output::Close(link) => self.network.close(link),
                Output::Save(disk) => machine.disk = disk,
            }
        }
        if crashes {
            self.crash(id);
        }
        result
    }
}
