//! Finding a member that is no longer at its address.
//!
//! A node that has moved says so to those that it reaches, and gossip tells the others. But when
//! all have moved, nobody may reach anybody. So while a member does not answer, we probe the places
//! where it may be: what its host name resolves to, and an address that it has lost.
//!
//! A *probe* is a separate link whose first ping has a random id. Whoever answers takes us for an
//! unknown node, so a name that leads to the wrong node disturbs nothing.

use std::net::IpAddr;

use crate::action::log;
use crate::links::Origin;
use crate::message::{Greeting, Header};
use crate::node::Flags;
use crate::topology::{Handle, ME};
use crate::{Action, Address, Cluster, LinkId, Node, NodeId};

/// How long a node may leave a ping unanswered before it is looked for elsewhere.
const PATIENCE_MS: i64 = 500;
const SEARCH_TICKS: u64 = 10;
/// A failed node is looked for only once in this many ticks. It is probably down, and will find us
/// when it is back.
const FAILED_SEARCH_TICKS: u64 = 50;

impl Cluster {
    /// Whether `node` has answered on our present link to it, so that its address is known to be
    /// its own. A replica should not connect to its primary before that: after a restart, another
    /// shard's primary may be there.
    pub fn reaches(&self, node: &Node) -> bool {
        node.outbound.and_then(|link| self.links.get(link)).is_some_and(|link| link.is_answered)
    }

    /// The answer to an [`Action::Resolve`]. It is empty if the name has no address.
    pub fn resolved(&mut self, host: &str, ips: &[IpAddr]) {
        for handle in self.nodes.others() {
            let node = &self.nodes[handle];
            if node.hostname == host && self.is_lost(node) {
                // `nodes.conf` keeps no port for a node without an address, and in most clusters
                // all nodes use the same port.
                let places = [
                    Some(&node.address),
                    node.other_address.as_ref(),
                    Some(&self.nodes[ME].address),
                ];
                let port = places.into_iter().flatten().map(|it| it.bus_port).find(|&it| it != 0);
                for ip in ips {
                    self.probe(ip.to_string(), port.unwrap_or_default());
                }
            }
        }
    }

    pub(crate) fn is_lost(&self, node: &Node) -> bool {
        let is_late = node.pinged_ms.is_some_and(|since_ms| self.now_ms - since_ms > PATIENCE_MS);
        node.has(Flags::NO_ADDRESS)
            || (is_late && !self.reaches(node) && !node.has(Flags::HANDSHAKE))
    }

    pub(crate) fn is_sought(&self, id: NodeId) -> bool {
        self.nodes.find(id).is_some_and(|node| self.is_lost(&self.nodes[node]))
    }

    pub(crate) fn search(&mut self) {
        if !self.ticks.is_multiple_of(SEARCH_TICKS) {
            return;
        }
        for handle in self.nodes.others() {
            let node = &self.nodes[handle];
            let is_due = !node.has_failed() || self.ticks.is_multiple_of(FAILED_SEARCH_TICKS);
            if !is_due || !self.is_lost(node) {
                continue;
            }
            if !node.hostname.is_empty() {
                self.actions.push_back(Action::Resolve { host: node.hostname.clone() });
            }
            if let Some(Address { ip, bus_port, .. }) = node.other_address.clone() {
                self.probe(ip, bus_port);
            }
        }
    }

    /// Opens a probe, unless the address is a known node's and so is dialled anyway.
    fn probe(&mut self, host: String, port: u16) {
        let is_there = |node: &Node| node.address.ip == host && node.address.bus_port == port;
        let is_dialled = self.nodes.iter().skip(1).any(|(_, node)| is_there(node));
        if !is_dialled && !host.is_empty() && !self.links.is_probing(&host, port) {
            let link = self.add_link(Origin::Connecting, None);
            self.links[link].probed = Some((host.clone(), port));
            self.shut(link);
            self.actions.push_back(Action::Connect { link, host, port });
        }
    }

    pub(crate) fn begin_probe(&mut self, link: LinkId) {
        let name = NodeId::random(&mut self.rng);
        self.send_blank(link, name, Greeting::Ping, self.bare_offer(link));
    }

    /// A member that we seek has answered a probe, and has been admitted.
    pub(crate) fn probe_answered(&mut self, link: LinkId, header: &Header) {
        let address = self.announced_address(header, || self.peer_host(link));
        self.closed(link);
        if let Some(node) = self.nodes.find(header.sender) {
            self.move_node(node, address);
        }
    }

    /// The sender of `header` has answered at the address of `expected`.
    pub(crate) fn found_another(&mut self, expected: Handle, header: &Header) {
        let (node, sender) = (&self.nodes[expected], header.sender);
        log!(
            self,
            Notice,
            "PONG contains mismatching sender ID: {sender} has the address of {node}"
        );
        self.disconnect(expected);
        let node = &mut self.nodes[expected];
        let lost = std::mem::take(&mut node.address);
        node.flags.insert(Flags::NO_ADDRESS);
        node.other_address = Some(lost.clone());
        self.learned();
        match self.nodes.find(header.sender) {
            Some(ME) => self.suspect_swap(expected),
            Some(found) if !self.reaches(&self.nodes[found]) => {
                self.move_node(found, self.announced_address(header, || lost.ip));
            }
            _ => {}
        }
    }

    /// A link that we dialled has been answered under our own id, which no proof can confirm.
    pub(crate) fn dialled_myself(&mut self, link: LinkId) {
        let Some(expected) = self.links[link].node else { return };
        self.closed(link);
        if !self.nodes[expected].has(Flags::HANDSHAKE) {
            return self.suspect_swap(expected);
        }
        if self.nodes[expected].has(Flags::MEET) && self.nodes[ME].address.ip.is_empty() {
            self.set_own_ip(self.nodes[expected].address.ip.clone());
        }
        self.remove_node(expected);
    }

    /// We now have the address that `node` had, so it may have our old one.
    fn suspect_swap(&mut self, node: Handle) {
        if !self.address_at_start.ip.is_empty() {
            self.nodes[node].other_address = Some(self.address_at_start.clone());
        }
    }

    /// A node learns its own IP address when another connects to it. The address that it saved may
    /// be another node's by now, so the first one that a member uses replaces it.
    pub(crate) fn reached_at(&mut self, local: IpAddr, greeting: Greeting, is_by_member: bool) {
        let (local, own, saved) =
            (local.to_string(), &self.nodes[ME].address.ip, &self.address_at_start.ip);
        let is_better = is_by_member && !self.is_ip_confirmed && (own == saved || local == *saved);
        let is_wanted = greeting == Greeting::Meet || own.is_empty() || is_better;
        self.is_ip_confirmed |= greeting == Greeting::Meet || (is_by_member && local == *saved);
        if is_wanted {
            self.set_own_ip(local);
        }
    }

    fn set_own_ip(&mut self, ip: String) {
        if self.settings.ip.is_none() && self.nodes[ME].address.ip != ip {
            log!(self, Notice, "IP address for this node updated to {ip}");
            self.nodes[ME].address.ip = ip;
            self.learned();
        }
    }
}
