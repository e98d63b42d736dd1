//! Handling a message: finding its sender, learning from its header, and passing its body on.

use crate::action::log;
use crate::links::Origin;
use crate::message::{Body, Gossip, Greeting, Header};
use crate::node::Flags;
use crate::topology::{Handle, ME};
use crate::{Action, Address, Cluster, LinkId, Node, NodeId};

impl Cluster {
    #[doc(alias = "clusterProcessPacket")]
    pub(crate) fn handle_message(&mut self, link: LinkId, header: &Header, body: Body<'_>) {
        let Some(sender) = self.find_sender(link, header) else {
            if let Body::Gossip(gossip) = body {
                self.answer_unknown_node(link, header, &gossip);
            }
            return;
        };
        self.current_epoch = self.current_epoch.max(header.current_epoch);
        (self.nodes[sender].heard_ms, self.nodes[sender].offset) = (self.now_ms, header.offset);
        self.note_standing(sender, header);
        match body {
            Body::Gossip(gossip) => self.handle_gossip(link, sender, header, &gossip),
            Body::Fail(failed) => self.handle_fail(sender, failed),
            Body::Publish { is_sharded, channel, message } => {
                let (channel, message) = (channel.to_vec(), message.to_vec());
                self.actions.push_back(Action::Deliver { is_sharded, channel, message });
            }
            Body::VoteRequest => self.consider_vote(sender, header),
            Body::Vote => self.count_vote(sender, header),
            Body::Update { config_epoch, owner, slots } => {
                self.handle_update(owner, config_epoch, &slots);
            }
            Body::HandoverRequest if self.nodes[ME].is_replica() => self.accept_succession(sender),
            Body::HandoverRequest => self.begin_yielding(sender, header),
            Body::Other(kind) => log!(self, Verbose, "Ignoring a bus message of type {kind}"),
        }
    }

    /// The member that has sent a message. An answer on a link that we dialled also shows who is at
    /// that address.
    fn find_sender(&mut self, id: LinkId, header: &Header) -> Option<Handle> {
        let known = self.nodes.find(header.sender);
        let link = self.links.get(id)?;
        let Some(expected) = link.node else {
            let sender = known.filter(|&sender| sender != ME)?;
            self.identify(id, sender);
            return Some(sender);
        };
        if known == Some(expected) {
            self.links[id].is_answered = true;
            known
        } else if matches!(link.origin, Origin::Accepted { .. }) {
            // The node has been reset, and now has another id.
            self.closed(id);
            None
        } else if self.nodes[expected].has(Flags::HANDSHAKE) {
            self.finish_handshake(expected, known, header)
        } else {
            self.found_another(expected, header);
            None
        }
    }

    fn finish_handshake(
        &mut self,
        met: Handle,
        known: Option<Handle>,
        header: &Header,
    ) -> Option<Handle> {
        let Some(known) = known else {
            self.nodes.rename(met, header.sender);
            if let Some(id) = self.nodes[met].outbound {
                self.links[id].is_answered = true;
            }
            self.nodes[met].flags = header.flags & (Flags::PRIMARY | Flags::REPLICA);
            self.learned();
            return Some(met);
        };
        let address = self.announced_address(header, || self.nodes[met].address.ip.clone());
        self.remove_node(met);
        if known != ME {
            self.move_node(known, address);
        }
        None
    }

    /// An unknown node gets a pong, but only a MEET makes it a member, so that two clusters never
    /// merge by accident.
    fn answer_unknown_node(&mut self, link: LinkId, header: &Header, gossip: &Gossip<'_>) {
        let Some(address) = self.answer(link, header, gossip.greeting) else { return };
        if gossip.greeting == Greeting::Meet && header.sender != self.nodes[ME].id {
            self.begin_handshake(address, Flags::empty());
        }
    }

    /// Answers a ping. On a link that we accepted, returns the address of its sender.
    fn answer(&mut self, link: LinkId, header: &Header, greeting: Greeting) -> Option<Address> {
        let origin = self.links.get(link).filter(|_| greeting != Greeting::Pong)?.origin;
        self.greet(link, Greeting::Pong);
        let Origin::Accepted { peer, local } = origin else { return None };
        let is_by_member = self.links[link].node.is_some();
        self.reached_at(local, greeting, is_by_member);
        Some(self.announced_address(header, || peer.to_string()))
    }

    fn handle_gossip(
        &mut self,
        link: LinkId,
        sender: Handle,
        header: &Header,
        gossip: &Gossip<'_>,
    ) {
        if let Some(address) = self.answer(link, header, gossip.greeting) {
            self.move_node(sender, address);
        }
        if gossip.greeting == Greeting::Pong && self.nodes[sender].outbound == Some(link) {
            self.handle_pong(sender);
        }
        for flag in [Flags::NO_FAILOVER, Flags::VALKEY] {
            self.nodes[sender].flags.set(flag, header.flags.contains(flag));
        }
        self.learn_role_and_slots(sender, header);
        for entry in &gossip.entries {
            self.read_gossip_entry(sender, entry);
        }
        self.read_extensions(link, sender, &gossip.extensions);
    }

    pub(crate) fn begin_handshake(&mut self, address: Address, flags: Flags) {
        let is_begun = |node: &Node| node.has(Flags::HANDSHAKE) && node.address == address;
        let begun = self.nodes.iter().find(|(_, node)| is_begun(node)).map(|(handle, _)| handle);
        let id = NodeId::random(&mut self.rng);
        if let Some(handle) = begun.or_else(|| self.add_node(id, Flags::HANDSHAKE)) {
            self.nodes[handle].address = address;
            self.nodes[handle].flags.insert(flags);
        }
    }

    pub(crate) fn move_node(&mut self, handle: Handle, address: Address) {
        if self.nodes[handle].address == address {
            return;
        }
        let (ip, port) = (&address.ip, address.client_port(self.settings.bus_has_tls));
        log!(self, Notice, "Address updated for node {}, now {ip}:{port}", self.nodes[handle]);
        (self.nodes[handle].address, self.nodes[handle].other_address) = (address, None);
        self.nodes[handle].flags.remove(Flags::NO_ADDRESS);
        self.disconnect(handle);
        if self.nodes[ME].primary == Some(handle) {
            self.replicate_primary();
        }
        self.learned();
    }

    pub(crate) fn announced_address(
        &self,
        header: &Header,
        seen_ip: impl FnOnce() -> String,
    ) -> Address {
        let ip = if header.address.ip.is_empty() { seen_ip() } else { header.address.ip.clone() };
        Address { ip, ..header.address }.reordered(self.settings.bus_has_tls)
    }
}
