//! The whole cluster, as found from one of its nodes.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use db::SLOTS;

use super::node::{Member, Node};
use super::progress_bar;
use crate::output::complain;
use crate::target::Target;

/// How long a change may take to reach every node.
const GOSSIP_TIME_MAX: Duration = Duration::from_secs(120);

pub(super) struct Cluster {
    /// The node that we were given comes first.
    pub(super) nodes: Vec<Node>,
    pub(super) unreachable: Vec<Member>,
}

impl Cluster {
    pub(super) fn load(entry: &Target) -> Result<Self> {
        let mut cluster = Self { nodes: vec![Node::open(entry)?], unreachable: Vec::new() };
        for member in cluster.nodes[0].others.clone() {
            let opened =
                (!member.has_flag("noaddr")).then(|| Node::open(&entry.at(member.address.clone())));
            match opened {
                Some(Ok(node)) if node.me.id == member.id => {
                    cluster.nodes.push(node);
                    continue;
                }
                Some(Err(error)) => complain!("[WARNING] {error:#}"),
                _ => complain!("[WARNING] Node {} is no longer at its address", member.id),
            }
            cluster.unreachable.push(member);
        }
        cluster.nodes[1..].sort_by_key(|node| {
            (node.me.slots.first().copied().unwrap_or(u16::MAX), node.me.address.port)
        });
        Ok(cluster)
    }

    /// The indexes of the primaries.
    pub(super) fn primaries(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&index| self.nodes[index].me.is_primary()).collect()
    }

    /// The node whose id is `id`, or is the only one to start so.
    pub(super) fn find(&self, id: &str) -> Result<usize> {
        let fits = |&index: &usize| !id.is_empty() && self.nodes[index].me.id.starts_with(id);
        match (0..self.nodes.len()).filter(fits).collect::<Vec<_>>()[..] {
            [index] => Ok(index),
            [] => bail!("[ERR] No such node ID {id}"),
            _ => bail!("[ERR] Several node IDs start with {id}"),
        }
    }

    pub(super) fn find_primary(&self, id: &str) -> Result<usize> {
        let index = self.find(id)?;
        ensure!(self.nodes[index].me.is_primary(), "[ERR] Node {id} is not a primary");
        Ok(index)
    }

    pub(super) fn replica_count(&self, primary: usize) -> usize {
        let id = Some(&self.nodes[primary].me.id);
        self.nodes.iter().filter(|node| node.me.primary.as_ref() == id).count()
    }

    /// The slots that no node which we reached claims.
    pub(super) fn unserved_slots(&self) -> Vec<u16> {
        let mut is_served = vec![false; SLOTS];
        for &slot in self.nodes.iter().flat_map(|node| &node.me.slots) {
            is_served[usize::from(slot)] = true;
        }
        (0..SLOTS as u16).filter(|&slot| !is_served[usize::from(slot)]).collect()
    }

    /// Whether `node` knows every node that we reached, as that one knows itself.
    fn is_informed(&self, node: &Node) -> bool {
        let known = node.known_roles();
        self.nodes.iter().all(|Node { me, .. }| known.get(&*me.id) == Some(&me.role()))
    }

    /// Waits until each node knows the role and slots of every other, so that the next step, or
    /// the next run of this program, finds a settled cluster.
    pub(super) fn wait_for_agreement(&mut self) -> Result<()> {
        let (start, bar) = (Instant::now(), progress_bar(self.nodes.len(), "nodes agree"));
        loop {
            self.nodes.iter_mut().try_for_each(Node::refresh)?;
            let Some(lagging) = self.nodes.iter().find(|node| !self.is_informed(node)) else {
                bar.finish_and_clear();
                return Ok(());
            };
            ensure!(
                start.elapsed() < GOSSIP_TIME_MAX,
                "[ERR] Node {} still disagrees with the others. Can all reach each other's bus ports?",
                lagging.me.address
            );
            bar.set_position(self.nodes.iter().filter(|node| self.is_informed(node)).count() as u64);
            thread::sleep(Duration::from_millis(50));
        }
    }

    /// Waits until each node serves requests, which a new primary puts off for two seconds.
    pub(super) fn wait_until_up(&mut self) -> Result<()> {
        let start = Instant::now();
        for node in &mut self.nodes {
            let is_up = |info: &[u8]| String::from_utf8_lossy(info).contains("cluster_state:ok");
            while !node.cluster("INFO")?.as_bytes().is_some_and(is_up) {
                ensure!(
                    start.elapsed() < GOSSIP_TIME_MAX,
                    "[ERR] Node {} stays down",
                    node.me.address
                );
                thread::sleep(Duration::from_millis(50));
            }
        }
        Ok(())
    }
}
