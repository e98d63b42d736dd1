//! What can go wrong, and how it is put right.

use rand::Rng;
use rand::seq::IndexedRandom;

use crate::{LinkId, Node, NodeId, Simulation};

impl<N: Node> Simulation<N> {
    /// Ends a node's process. Its peers see their links close.
    pub fn crash(&mut self, id: NodeId) {
        self.stop(id, false);
    }

    /// Ends a node as a power cut does: what it has just sent may be lost, and its peers' links
    /// stay open.
    pub fn cut_power(&mut self, id: NodeId) {
        self.stop(id, true);
    }

    fn stop(&mut self, id: NodeId, is_power_cut: bool) {
        let machine = &mut self.machines[id.0];
        (machine.process, machine.paused_until_ms, machine.crashes_at_next_save) = (None, 0, false);
        self.network.abandon_links_of(id, is_power_cut);
    }

    /// Makes a node crash in its next step that saves, when only some of its outputs have taken
    /// effect. This finds a node that sends before it has saved.
    pub fn crash_at_next_save(&mut self, id: NodeId) {
        self.machines[id.0].crashes_at_next_save = self.node(id).is_some();
    }

    /// Freezes a process. Its clocks run on, and what is sent to it waits.
    pub fn pause(&mut self, id: NodeId, duration_ms: u64) {
        self.machines[id.0].paused_until_ms = self.now_ms() + duration_ms;
    }

    /// Sets a node's wall clock forward or back.
    pub fn jump_clock(&mut self, id: NodeId, by_ms: i64) {
        self.machines[id.0].wall_offset_ms += by_ms;
    }

    /// Holds back all that travels from one node to another, until [`heal`](Self::heal).
    pub fn cut(&mut self, from: NodeId, to: NodeId) {
        self.network.cuts.insert((from, to));
    }

    /// Cuts `side` off from all other nodes, both ways.
    pub fn partition(&mut self, side: &[NodeId]) {
        for outside in self.ids().filter(|id| !side.contains(id)) {
            for &inside in side {
                self.cut(inside, outside);
                self.cut(outside, inside);
            }
        }
    }

    /// Ends all cuts and stalls.
    pub fn heal(&mut self) {
        self.network.cuts.clear();
        self.network.end_stalls();
    }

    /// Resets one connection, at any byte of what is on its way.
    pub fn reset_random_link(&mut self) {
        if let Some(link) = self.random_link() {
            self.network.reset(link);
        }
    }

    /// Holds back one direction of one connection.
    pub fn stall_random_link(&mut self, duration_ms: u64) {
        if let Some(link) = self.random_link() {
            self.network.stall(link, duration_ms);
        }
    }

    fn random_link(&mut self) -> Option<LinkId> {
        self.network.open_links().choose(&mut self.rng).copied()
    }

    /// Causes or repairs one fault of any kind. Stalls, pauses and jumps are up to `scale_ms` long,
    /// which should be a few of the protocol's timeouts.
    pub fn disturb(&mut self, scale_ms: u64) {
        let (id, other) = (self.random_id(), self.random_id());
        let duration_ms = self.rng.random_range(0..=scale_ms);
        match self.rng.random_range(0..16) {
            0..3 => self.reset_random_link(),
            3 => self.stall_random_link(duration_ms),
            4 => self.partition(&[id, other]),
            5 => self.cut(id, other),
            6 => self.crash(id),
            7 => self.cut_power(id),
            8 => self.crash_at_next_save(id),
            9 => self.pause(id, duration_ms),
            10 => self.jump_clock(id, 2 * duration_ms as i64 - scale_ms as i64),
            11 => self.restart(id),
            12..14 => self.heal(),
            _ => self.restart_crashed(),
        }
    }

    /// Heals the network, wakes the paused and restarts the crashed. Clocks stay as they are.
    pub fn recover(&mut self) {
        self.heal();
        for machine in &mut self.machines {
            (machine.paused_until_ms, machine.crashes_at_next_save) = (0, false);
        }
        self.restart_crashed();
    }

    fn restart_crashed(&mut self) {
        for id in self.ids() {
            if self.node(id).is_none() {
                self.restart(id);
            }
        }
    }
}
