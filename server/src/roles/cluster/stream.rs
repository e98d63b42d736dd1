//! What the cluster says in the replication stream: the steps of moving a slot, and Valkey's order to
//! take over.
//!
//! Valkey's replicas take `CLUSTER` commands from their primary, and Redis's answer them with an error.
//! So a step goes as a `CLUSTER SETSLOT` only if a Valkey is listening and no Redis can be. Otherwise
//! it rides on a request for an acknowledgement, whose further words every server ignores:
//!
//! ```text
//! REPLCONF GETACK * SETSLOT "609 MIGRATING <id>"
//! REPLCONF GETACK * OPEN-SLOTS "609 MIGRATING <id>,610 IMPORTING <id>"      after each sync
//! ```

use cluster::{Node, NodeId, SlotStep};

use crate::server::Server;
use command::Arg;
use datatypes::Targets;

const CARRIER: [&str; 3] = ["REPLCONF", "GETACK", "*"];

impl Server {
    /// Our replicas as the bus knows them, connected or not.
    pub(super) fn replica_nodes(&self) -> Vec<&Node> {
        self.cluster.iter().flat_map(|driver| driver.machine.replicas()).collect()
    }

    /// Whether all replicas are here, and have said which node they are. Those that do take orders.
    pub(super) fn replicas_take_orders(&self) -> bool {
        let links = self.replication.machine().replicas();
        let is_here =
            |node: &&Node| links.iter().any(|it| it.node_id() == Some(node.id().as_ref()));
        links.iter().all(|link| link.node_id().is_some())
            && self.replica_nodes().iter().all(is_here)
    }

    fn speaks_to_valkey(&self) -> bool {
        self.replica_nodes().iter().any(|node| !node.is_kermes()) && self.replicas_take_orders()
    }

    fn put_into_stream(&mut self, words: &[&str]) {
        self.begin_unit();
        self.effects.pending.push(None, Targets::REPLICAS, words);
        self.end_unit(false);
    }

    pub(super) fn order_failover(&mut self, replica: NodeId) {
        self.put_into_stream(&["CLUSTER", "FAILOVER", "FORCE", "REPLICAID", &replica.to_string()]);
    }

    pub(super) fn share_step(&mut self, step: SlotStep) {
        let text = step.to_string();
        let words: Vec<_> = match self.speaks_to_valkey() {
            true => ["CLUSTER", "SETSLOT"].into_iter().chain(text.split(' ')).collect(),
            false => CARRIER.into_iter().chain(["SETSLOT", &text]).collect(),
        };
        self.put_into_stream(&words);
    }

    /// A replica's stream has begun, or will from this offset. No snapshot holds the open slots.
    pub(crate) fn share_open_slots(&mut self) {
        let links = self.replication.machine().replicas();
        // In a failover the offset must stand still, and the replicas will soon sync again.
        let Some(driver) = self.cluster.as_ref().filter(|driver| !driver.holds_writes) else {
            return;
        };
        if links.iter().all(|link| link.node_id().is_none()) {
            return;
        }
        let steps: Vec<_> = driver.machine.open_slots().collect();
        let list = steps.iter().map(SlotStep::to_string).collect::<Vec<_>>().join(",");
        self.put_into_stream(&[&CARRIER[..], &["OPEN-SLOTS", &list]].concat());
        if self.speaks_to_valkey() {
            steps.into_iter().for_each(|step| self.share_step(step));
        }
    }

    /// A full sync has replaced the data. Valkey goes on to tell of open slots, but not of closed ones.
    pub(crate) fn forget_open_slots(&mut self) {
        let is_told =
            |driver: &super::Driver| driver.machine.primary().is_some_and(Node::is_kermes);
        if self.cluster.as_deref().is_some_and(|driver| !is_told(driver)) {
            _ = self.with_cluster(|machine| machine.follow_open_slots([]));
        }
    }

    /// Takes what rides on a `REPLCONF` from our primary.
    pub(crate) fn follow_carried(&mut self, args: &[Arg]) {
        match args {
            [_, _, _, name, text] if name.is("setslot") => self.follow_step(&text.to_string()),
            [_, _, _, name, list] if name.is("open-slots") => {
                let list = list.to_string();
                let steps = list.split(',').filter_map(SlotStep::parse);
                _ = self.with_cluster(|machine| machine.follow_open_slots(steps));
            }
            _ => {}
        }
    }

    /// Takes a step of our primary's. One that we cannot read changes no key, so the stream goes on.
    pub(crate) fn follow_step(&mut self, text: &str) {
        let Some(step) = SlotStep::parse(text) else {
            let text = text.escape_debug().to_string();
            return self
                .log
                .warning(format_args!("Ignoring 'SETSLOT {text:.128}' from the master."));
        };
        if self.cluster.is_some() {
            let key_count = self.keyspace.tables(0)[usize::from(step.slot())].len();
            _ = self.with_cluster(|machine| machine.follow_step(step, key_count));
        }
    }
}
