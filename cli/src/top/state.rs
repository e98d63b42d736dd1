//! The nodes that are watched, and what each has said.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, Sender, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Event;
use super::sampler::{Point, Sample, Sampler};
use crate::servers::Layout;
use crate::target::Target;

/// More than the widest graph shows.
const POINTS_MAX: usize = 300;

pub(super) struct Node {
    id: String,
    pub(super) name: String,
    /// Its thread samples when it gets a tick's number, and ends when this is dropped.
    ticks: SyncSender<u64>,
    /// When it was asked, if it has not answered since.
    asked: Option<Instant>,
    /// The last tick that it has answered or failed at.
    tick: u64,
    pub(super) sample: Option<Box<Sample>>,
    failure: Option<String>,
    points: BTreeMap<u64, Point>,
}

impl Node {
    /// Why its figures are not those of the present.
    pub(super) fn trouble(&self) -> Option<String> {
        let silence =
            self.asked.map(|time| time.elapsed().as_secs()).filter(|&seconds| seconds >= 1);
        self.failure.clone().or(silence.map(|seconds| format!("No answer for {seconds} s")))
    }

    /// Its latest sample, unless that is stale.
    pub(super) fn current(&self) -> Option<&Sample> {
        self.sample.as_deref().filter(|_| self.trouble().is_none())
    }
}

pub(super) struct State {
    pub(super) nodes: Vec<Node>,
    /// The id of the one node that is shown.
    selected: Option<String>,
    pub(super) is_cluster: bool,
    pub(super) interval: Duration,
    surveys: bool,
    tick: u64,
    events: Sender<Event>,
}

impl State {
    pub(super) fn new(interval: Duration, surveys: bool, events: Sender<Event>) -> Self {
        Self {
            nodes: Vec::new(),
            selected: None,
            is_cluster: false,
            interval,
            surveys,
            tick: 0,
            events,
        }
    }

    pub(super) fn watch(&mut self, id: String, target: Target) {
        let (ticks, requests) = mpsc::sync_channel(1);
        let (name, own_id, events) = (target.to_string(), id.clone(), self.events.clone());
        let (surveys, is_cluster) = (self.surveys, self.is_cluster);
        thread::spawn(move || {
            let mut sampler = Sampler::new(target, surveys, is_cluster);
            for tick in requests {
                let outcome = sampler.sample().map(Box::new);
                let _ = events.send(Event::Sample { id: own_id.clone(), tick, outcome });
            }
        });
        let (tick, points) = (self.tick, BTreeMap::new());
        self.nodes.push(Node {
            id,
            name,
            ticks,
            asked: None,
            tick,
            sample: None,
            failure: None,
            points,
        });
    }

    /// Takes up the nodes that have joined or moved, drops those that have left, and puts each replica
    /// after its primary.
    pub(super) fn follow(&mut self, layout: &Layout) {
        self.is_cluster = true;
        let members = || layout.members.iter().filter(|member| !member.has_flag("noaddr"));
        // A node that has been removed knows only itself.
        if layout.members.len() == 1 && self.nodes.len() > 1 {
            return;
        }
        self.nodes.retain(|node| {
            let member = members().find(|member| member.id == node.id);
            member.is_some_and(|it| {
                node.failure.is_none() || layout.target_of(it).to_string() == node.name
            })
        });
        for member in members() {
            if self.nodes.iter().all(|node| node.id != member.id) {
                self.watch(member.id.clone(), layout.target_of(member));
            }
        }
        let place = |id: &str| layout.members.iter().position(|member| member.id == id);
        self.nodes.sort_by_cached_key(|node| {
            let primary = place(&node.id).and_then(|at| layout.members[at].primary.as_deref());
            (place(primary.unwrap_or(&node.id)), primary.is_some(), node.name.clone())
        });
    }

    /// Asks each node that has answered the last time.
    pub(super) fn tick(&mut self) {
        self.tick += 1;
        for node in self.nodes.iter_mut().filter(|node| node.asked.is_none()) {
            node.asked = node.ticks.try_send(self.tick).ok().map(|()| Instant::now());
        }
    }

    pub(super) fn record(&mut self, id: &str, tick: u64, outcome: Result<Box<Sample>>) {
        let Some(node) = self.nodes.iter_mut().find(|node| node.id == id) else { return };
        (node.asked, node.tick, node.failure) =
            (None, tick, outcome.as_ref().err().map(|it| it.root_cause().to_string()));
        let Ok(mut sample) = outcome else { return };
        node.points.extend(sample.point.map(|point| (tick, point)));
        if node.points.len() > POINTS_MAX {
            node.points.pop_first();
        }
        let layout = sample.layout.take();
        node.sample = Some(sample);
        if let Some(layout) = layout {
            self.follow(&layout);
        }
    }

    pub(super) fn selected(&self) -> Option<usize> {
        self.nodes.iter().position(|node| Some(&node.id) == self.selected.as_ref())
    }

    /// Moves through the nodes. Before the first and after the last comes the whole cluster.
    pub(super) fn select(&mut self, step: isize) {
        let count = self.nodes.len() as isize;
        let next =
            (self.selected().map_or(count, |index| index as isize) + step).rem_euclid(count + 1);
        self.selected = self.nodes.get(next as usize).map(|node| node.id.clone());
    }

    pub(super) fn shown(&self) -> &[Node] {
        self.selected().map_or(&self.nodes, |index| &self.nodes[index..=index])
    }

    /// The latest `count` points of the nodes that are shown, taken together, with the oldest first.
    pub(super) fn history(&self, count: usize) -> Vec<Option<Point>> {
        // A tick is drawn once all have answered, or the next has come.
        let is_complete =
            self.shown().iter().all(|node| node.tick == self.tick || node.trouble().is_some());
        let end = self.tick + u64::from(is_complete);
        let point = |tick| {
            self.shown().iter().filter_map(|node| node.points.get(&tick).copied()).reduce(combine)
        };
        (1..=count as u64).rev().map(|age| point(end.checked_sub(age)?)).collect()
    }
}

/// Amounts add up, and of delays the worst counts.
fn combine(one: Point, other: Point) -> Point {
    Point {
        requests: one.requests + other.requests,
        latency_us: one.latency_us.max(other.latency_us),
        memory_bytes: one.memory_bytes + other.memory_bytes,
        hits: one.hits + other.hits,
        misses: one.misses + other.misses,
        lag_bytes: one.lag_bytes.into_iter().chain(other.lag_bytes).reduce(f64::max),
        clients: one.clients + other.clients,
        cpu_seconds: one.cpu_seconds + other.cpu_seconds,
        network_bytes: one.network_bytes + other.network_bytes,
    }
}
