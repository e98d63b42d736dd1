//! What clients and tools are told of the cluster.

use std::collections::BTreeMap;

use resp::Reply;

use crate::action::refuse;
use crate::links::Origin;
use crate::message::KIND_NAMES;
use crate::node::Flags;
use crate::{Cluster, Endpoint, LinkId, Node, NodeId, Refusal, Transport};

enum Field<'a> {
    Text(&'a [u8]),
    Number(i64),
}

fn text(text: &(impl AsRef<[u8]> + ?Sized)) -> Option<Field<'_>> {
    Some(Field::Text(text.as_ref()))
}

fn number(number: impl TryInto<i64>) -> Option<Field<'static>> {
    Some(Field::Number(number.try_into().unwrap_or(i64::MAX)))
}

/// Writes a map of the fields that have a value.
fn write_map(reply: &mut Reply, fields: &[(&str, Option<Field<'_>>)]) {
    let present = fields.iter().filter_map(|(name, field)| Some((name, field.as_ref()?)));
    reply.map(present.clone().count());
    for (name, field) in present {
        reply.bulk(name);
        match *field {
            Field::Text(text) => reply.bulk(text),
            Field::Number(number) => reply.integer(number),
        }
    }
}

impl Cluster {
    /// `CLUSTER NODES`.
    pub fn describe_nodes(&self, transport: Transport) -> String {
        self.nodes.iter().map(|(_, node)| self.describe(node, Some(transport)) + "\n").collect()
    }

    /// `CLUSTER REPLICAS`.
    ///
    /// # Errors
    /// If the node is unknown, or is a replica.
    pub fn describe_replicas(
        &self,
        name: &[u8],
        transport: Transport,
    ) -> Result<Vec<String>, Refusal> {
        let primary = self.named(name)?;
        if self.nodes[primary].is_replica() {
            refuse!("The specified node is not a master");
        }
        Ok(self
            .nodes
            .replicas_of(primary)
            .map(|(_, node)| self.describe(node, Some(transport)))
            .collect())
    }

    /// `CLUSTER INFO`.
    pub fn info(&self) -> String {
        let slots = |flags: Flags| -> usize {
            self.nodes().filter(|node| node.has(flags)).map(|node| node.slots.len()).sum()
        };
        let (all, suspected, failed) =
            (slots(Flags::all()), slots(Flags::SUSPECTED), slots(Flags::FAILED));
        let mut lines = vec![
            format!("cluster_state:{}", if self.is_up { "ok" } else { "fail" }),
            format!("cluster_slots_assigned:{all}"),
            format!("cluster_slots_ok:{}", all - suspected - failed),
            format!("cluster_slots_pfail:{suspected}"),
            format!("cluster_slots_fail:{failed}"),
            format!("cluster_known_nodes:{}", self.nodes.len()),
            format!("cluster_size:{}", self.voters),
            format!("cluster_current_epoch:{}", self.current_epoch),
            format!("cluster_my_epoch:{}", self.nodes[self.nodes.head_of_my_shard()].config_epoch),
        ];
        for (way, counts) in [("sent", &self.links.sent), ("received", &self.links.received)] {
            let kinds = KIND_NAMES.iter().zip(counts).filter(|(_, count)| **count > 0);
            lines.extend(
                kinds.map(|(kind, count)| format!("cluster_stats_messages_{kind}_{way}:{count}")),
            );
            lines.push(format!("cluster_stats_messages_{way}:{}", counts.iter().sum::<u64>()));
        }
        lines.push(format!("total_cluster_links_buffer_limit_exceeded:{}", self.links.overflows));
        lines.push(format!("cluster_slot_migration_active_tasks:{}", self.migrations().len()));
        // Redis deletes the keys of a slot that has gone by and by. Here they go at once.
        lines.push("cluster_slot_migration_active_trim_running:0".into());
        lines.join("\r\n") + "\r\n"
    }

    /// Sets the counts of messages to zero.
    pub fn reset_counters(&mut self) {
        (self.links.sent, self.links.received, self.links.overflows) = Default::default();
    }

    fn offset_of(&self, node: &Node) -> u64 {
        if node.has(Flags::MYSELF) { self.public_offset() } else { node.offset }
    }

    /// `CLUSTER SLOTS`. A replica is listed once it has data.
    pub fn write_slots(&self, reply: &mut Reply, transport: Transport) {
        let (mut servers, mut ranges) = (BTreeMap::new(), Vec::new());
        for (handle, owner) in self.nodes.iter().filter(|(_, node)| !node.slots.is_empty()) {
            servers.insert(handle, vec![owner]);
            ranges.extend(owner.slots.ranges().map(|range| (range.into_inner(), handle)));
        }
        for replica in self.nodes().filter(|node| !node.has_failed() && self.offset_of(node) > 0) {
            replica
                .primary
                .map(|primary| servers.entry(primary).and_modify(|all| all.push(replica)));
        }
        // Tools compare the replies of all nodes, each of which met the replicas in its own order.
        for shard in servers.values_mut() {
            shard[1..].sort_by_key(|replica| replica.id);
        }
        ranges.sort_unstable();
        reply.array(ranges.len());
        for ((first, last), owner) in ranges {
            reply.array(2 + servers[&owner].len());
            for slot in [first, last] {
                reply.integer(slot.into());
            }
            for node in servers[&owner].iter() {
                self.write_server(reply, node, transport);
            }
        }
    }

    fn write_server(&self, reply: &mut Reply, node: &Node, transport: Transport) {
        let endpoint = self.settings.endpoint;
        reply.array(4);
        match endpoint {
            Endpoint::Unknown => reply.null(),
            _ => reply.bulk(self.endpoint(node, transport)),
        }
        reply.integer(node.port_for(transport.has_tls()).into());
        reply.bulk(node.id);
        let adds_hostname = endpoint != Endpoint::Hostname && !node.hostname.is_empty();
        let (ip, zone) = (node.ip_for(transport), &node.facade.zone);
        let other_names = [
            ("ip", text(&ip).filter(|_| endpoint != Endpoint::Ip)),
            ("hostname", text(&node.hostname).filter(|_| adds_hostname)),
            ("availability-zone", text(zone).filter(|_| !zone.is_empty())),
        ];
        write_map(reply, &other_names);
    }

    /// `CLUSTER SHARDS`.
    pub fn write_shards(&self, reply: &mut Reply, transport: Transport) {
        let mut shards = BTreeMap::<NodeId, Vec<&Node>>::new();
        for node in self.nodes() {
            shards.entry(node.shard).or_default().push(node);
        }
        reply.array(shards.len());
        for mut members in shards.into_values() {
            members.sort_by_key(|node| node.is_replica());
            let ranges: Vec<_> = members.iter().flat_map(|node| node.slots.ranges()).collect();
            reply.map(2);
            reply.bulk("slots");
            reply.array(2 * ranges.len());
            let ends = ranges.iter().flat_map(|range| [range.start(), range.end()]);
            for &slot in ends {
                reply.integer(slot.into());
            }
            reply.bulk("nodes");
            reply.array(members.len());
            for node in members.iter() {
                self.write_member(reply, node, transport);
            }
        }
    }

    fn write_member(&self, reply: &mut Reply, node: &Node, transport: Transport) {
        let (ip, endpoint) = (node.ip_for(transport), self.endpoint(node, transport));
        let (port, tls_port) = (node.port_for(false), node.port_for(true));
        let (zone, offset) = (&node.facade.zone, self.offset_of(node));
        let health = match (node.has_failed(), node.is_replica() && offset == 0) {
            (true, _) => "fail",
            (false, true) => "loading",
            (false, false) => "online",
        };
        let fields = [
            ("id", text(&node.id)),
            ("port", number(port).filter(|_| port != 0)),
            ("tls-port", number(tls_port).filter(|_| tls_port != 0)),
            ("ip", text(&ip)),
            ("endpoint", text(&endpoint)),
            ("hostname", text(&node.hostname).filter(|_| !node.hostname.is_empty())),
            ("role", text(if node.is_replica() { "replica" } else { "master" })),
            ("replication-offset", number(offset)),
            ("health", text(health)),
            ("availability-zone", text(zone).filter(|_| !zone.is_empty())),
        ];
        write_map(reply, &fields);
    }

    /// `CLUSTER LINKS`. `waiting` gives the bytes that the driver has yet to send on a link.
    pub fn write_links(&self, reply: &mut Reply, waiting: impl Fn(LinkId) -> usize) {
        let links = self
            .nodes
            .iter()
            .flat_map(|(_, node)| [("to", node, node.outbound), ("from", node, node.inbound)]);
        let links = links
            .filter_map(|(way, node, id)| Some((way, node, self.links.get(id?)?, waiting(id?))));
        let links: Vec<_> = links.collect();
        reply.array(links.len());
        for (way, node, link, waiting) in links {
            let events = match (link.origin, waiting) {
                (Origin::Connecting, _) => "w",
                (_, 0) => "r",
                _ => "rw",
            };
            let fields = [
                ("direction", text(way)),
                ("node", text(&node.id)),
                ("create-time", number(link.created_unix_ms)),
                ("events", text(events)),
                ("send-buffer-allocated", number(waiting)),
                ("send-buffer-used", number(waiting)),
            ];
            write_map(reply, &fields);
        }
    }
}
