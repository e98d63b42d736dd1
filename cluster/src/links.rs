//! The connections of the bus. Each node opens one to every other, pings on it, and is answered on it.

use std::collections::HashMap;
use std::mem;
use std::net::IpAddr;
use std::ops::{Index, IndexMut};

use bytes::Bytes;

use crate::action::log;
use crate::admission::{Gate, UNADMITTED_INPUT_MAX, Verdict};
use crate::challenge::Exchange;
use crate::message::{Body, Greeting, Header, KIND_NAMES, Marks};
use crate::node::Flags;
use crate::topology::{Handle, ME};
use crate::{Action, Address, Cluster, Node, Refusal, wire};

/// A connection of the bus.
#[doc(alias = "clusterLink")]
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(usize);

impl LinkId {
    /// A number that no other link of this node has had.
    pub fn number(self) -> usize {
        self.0
    }
}

/// Which of the two links with a node is meant, as in `DEBUG CLUSTERLINK KILL`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Direction {
    /// The one that we opened.
    To,
    /// The one that it opened.
    From,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Connecting,
    Connected,
    Accepted { peer: IpAddr, local: IpAddr },
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) origin: Origin,
    /// The node at the other end. An accepted link has none until a node that we know has spoken on
    /// it.
    pub(crate) node: Option<Handle>,
    created_ms: i64,
    pub(crate) created_unix_ms: i64,
    /// The start of a message whose rest has not come yet.
    input: Vec<u8>,
    pub(crate) gate: Gate,
    pub(crate) exchange: Exchange,
    /// The node that we dialled has answered on it.
    pub(crate) is_answered: bool,
    /// The host and port of a probe, which is for no node in particular.
    pub(crate) probed: Option<(String, u16)>,
}

impl Link {
    pub(crate) fn is_dialled(&self) -> bool {
        !matches!(self.origin, Origin::Accepted { .. })
    }

    pub(crate) fn is_probe(&self) -> bool {
        self.probed.is_some()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Links {
    /// No decision depends on the order of this map, so that a simulation can be replayed.
    open: HashMap<LinkId, Link>,
    next_id: usize,
    pub(crate) sent: [u64; KIND_NAMES.len()],
    pub(crate) received: [u64; KIND_NAMES.len()],
    pub(crate) overflows: u64,
    ignored_kind: Option<u16>,
}

impl Links {
    pub(crate) fn get(&self, id: LinkId) -> Option<&Link> {
        self.open.get(&id)
    }

    pub(crate) fn is_connected(&self, node: &Node) -> bool {
        node.outbound
            .and_then(|id| self.get(id))
            .is_some_and(|link| link.origin == Origin::Connected)
    }

    pub(crate) fn without_node(&self) -> Vec<LinkId> {
        let links = self.open.iter().filter(|(_, link)| link.node.is_none());
        let mut ids: Vec<_> = links.map(|(&id, _)| id).collect();
        ids.sort_unstable();
        ids
    }

    pub(crate) fn is_probing(&self, host: &str, port: u16) -> bool {
        let mut probed = self.open.values().filter_map(|link| link.probed.as_ref());
        probed.any(|place| place.0 == host && place.1 == port)
    }
}

impl Index<LinkId> for Links {
    type Output = Link;

    fn index(&self, id: LinkId) -> &Link {
        self.open.get(&id).expect("the link is open")
    }
}

impl IndexMut<LinkId> for Links {
    fn index_mut(&mut self, id: LinkId) -> &mut Link {
        self.open.get_mut(&id).expect("the link is open")
    }
}

impl Cluster {
    /// A connection has come from `peer` to our address `local`. Returns the id of its link.
    pub fn accepted(&mut self, peer: IpAddr, local: IpAddr) -> LinkId {
        self.add_link(Origin::Accepted { peer, local }, None)
    }

    /// The link of an [`Action::Connect`] is open.
    pub fn connected(&mut self, id: LinkId) {
        let Some(link) = self.links.open.get_mut(&id) else { return };
        if link.origin != Origin::Connecting {
            return;
        }
        link.origin = Origin::Connected;
        match (link.is_probe(), link.gate.is_shut) {
            (true, _) => self.begin_probe(id),
            (false, true) => self.greet_unadmitted(id),
            (false, false) => self.greet(id, self.opening(id)),
        }
    }

    /// Whether a link that we have dialled begins with PING or with MEET.
    pub(crate) fn opening(&self, id: LinkId) -> Greeting {
        let must_meet = self.links[id].node.is_some_and(|node| self.nodes[node].has(Flags::MEET));
        if must_meet { Greeting::Meet } else { Greeting::Ping }
    }

    /// Where a link comes from or goes to.
    pub(crate) fn peer_host(&self, id: LinkId) -> String {
        match self.links.get(id) {
            Some(Link { origin: Origin::Accepted { peer, .. }, .. }) => peer.to_string(),
            Some(Link { probed: Some((host, _)), .. }) => host.clone(),
            Some(Link { node: Some(node), .. }) => self.nodes[*node].address.ip.clone(),
            _ => String::new(),
        }
    }

    /// A link was refused, or has ended. An [`Action::Close`] for it follows.
    pub fn closed(&mut self, id: LinkId) {
        let Some(link) = self.links.open.remove(&id) else { return };
        if let Some(handle) = link.node {
            let node = &mut self.nodes[handle];
            node.outbound.take_if(|link| *link == id);
            node.inbound.take_if(|link| *link == id);
        }
        self.actions.push_back(Action::Close(id));
    }

    /// The link's unsent output is over the driver's limit, so the link is closed.
    pub fn overflowed(&mut self, id: LinkId, waiting: usize) {
        let Some(link) = self.links.get(id) else { return };
        let way = if matches!(link.origin, Origin::Accepted { .. }) { "from" } else { "to" };
        let node = link.node.map(|node| self.nodes[node].id.to_string()).unwrap_or_default();
        log!(
            self,
            Warning,
            "Freeing cluster link({way} node {node}, used memory: {waiting}) due to exceeding send \
             buffer memory limit."
        );
        self.links.overflows += 1;
        self.closed(id);
    }

    /// Bytes have arrived, which may end in the middle of a message. If they are malformed, the
    /// link is closed.
    pub fn received(&mut self, id: LinkId, bytes: &[u8]) {
        let Some(link) = self.links.open.get_mut(&id) else { return };
        let mut input = mem::take(&mut link.input);
        input.extend_from_slice(bytes);
        match self.take_messages(id, &input) {
            Ok(len) if len == input.len() => {}
            Ok(len)
                if input.len() - len > UNADMITTED_INPUT_MAX
                    && self.links.get(id).is_some_and(|link| link.gate.is_shut) =>
            {
                let peer = self.peer_host(id);
                log!(self, Verbose, "Closing the link of {peer}, whose first message is too long");
                self.closed(id);
            }
            Ok(len) => {
                let rest = if len == 0 { input } else { input[len..].to_vec() };
                self.links.open.entry(id).and_modify(|link| link.input = rest);
            }
            Err(fault) => {
                let peer = self.peer_host(id);
                log!(self, Warning, "{fault} received on the Cluster bus from {peer}");
                self.closed(id);
            }
        }
    }

    /// Acts on the whole messages at the start of `input`, and returns their length.
    fn take_messages(&mut self, id: LinkId, input: &[u8]) -> Result<usize, wire::Malformed> {
        let mut len = 0;
        while self.links.get(id).is_some()
            && let Some(frame) = wire::frame(&input[len..])?
        {
            len += frame.len();
            let (header, body) = wire::decode(frame)?;
            if self.links.ignored_kind == Some(body.kind()) {
                count(&mut self.links.received, body.kind());
                log!(self, Warning, "Dropping packet that matches debug drop filter");
                continue;
            }
            let verdict = self.screen(id, &header, &body);
            if verdict != Verdict::Drop {
                count(&mut self.links.received, body.kind());
                self.handle_message(id, &header, body);
            }
            if verdict == Verdict::Admit {
                self.release(id);
            }
        }
        Ok(len)
    }

    /// The memory that holds incomplete incoming messages, and outgoing ones that wait for their
    /// peer's admission.
    pub fn input_memory_usage(&self) -> usize {
        self.links.open.values().map(|link| link.input.capacity() + link.gate.held_len).sum()
    }

    /// Drops every incoming message whose type on the bus is `kind`, until this is called with
    /// `None`. `DEBUG DROP-CLUSTER-PACKET-FILTER` uses it to stage a fault.
    pub fn ignore_messages(&mut self, kind: Option<u16>) {
        self.links.ignored_kind = kind;
    }

    /// Closes one of the two links with the node whose id is `node`, as `DEBUG CLUSTERLINK KILL`
    /// does.
    ///
    /// # Errors
    /// If no node has that id.
    pub fn cut_link(&mut self, node: &[u8], direction: Direction) -> Result<(), Refusal> {
        let node = &self.nodes[self.named(node)?];
        let link = if direction == Direction::To { node.outbound } else { node.inbound };
        if let Some(link) = link {
            self.closed(link);
        }
        Ok(())
    }

    /// Passes on a message that was published here to all nodes.
    pub fn publish(&mut self, channel: &[u8], message: &[u8]) {
        self.broadcast(&Body::Publish { is_sharded: false, channel, message }, |_| true);
    }

    /// Passes on a message for a shard channel to the nodes of this shard.
    pub fn publish_to_shard(&mut self, channel: &[u8], message: &[u8]) {
        let (body, shard) =
            (Body::Publish { is_sharded: true, channel, message }, self.nodes[ME].shard);
        self.broadcast(&body, |node| node.shard == shard);
    }

    pub(crate) fn add_link(&mut self, origin: Origin, node: Option<Handle>) -> LinkId {
        self.links.next_id += 1;
        let id = LinkId(self.links.next_id);
        let link = Link {
            origin,
            node,
            created_ms: self.now_ms,
            created_unix_ms: self.unix_ms(Some(self.now_ms)),
            input: Vec::new(),
            gate: Gate::default(),
            exchange: Exchange::default(),
            is_answered: false,
            probed: None,
        };
        self.links.open.insert(id, link);
        if self.secret.is_some() {
            self.shut(id);
        }
        id
    }

    pub(crate) fn disconnect(&mut self, node: Handle) {
        if let Some(link) = self.nodes[node].outbound {
            self.closed(link);
        }
    }

    /// A known node has spoken on a link that we accepted, which replaces any that it opened before.
    pub(crate) fn identify(&mut self, id: LinkId, node: Handle) {
        if let Some(former) = self.nodes[node].inbound {
            self.closed(former);
        }
        self.nodes[node].inbound = Some(id);
        self.links.open.entry(id).and_modify(|link| link.node = Some(node));
    }

    /// Gives up old handshakes, replaces links that seem stuck, and opens those that are missing.
    pub(crate) fn keep_links(&mut self) {
        self.check_links();
        self.search();
        let (now_ms, timeout_ms) = (self.now_ms, self.timeout_ms());
        for handle in self.nodes.others() {
            let node = &self.nodes[handle];
            let is_late = node
                .pinged_ms
                .is_some_and(|since| now_ms - since.max(node.heard_ms) > timeout_ms / 2);
            let is_old =
                |id| self.links.get(id).is_some_and(|it| now_ms - it.created_ms > timeout_ms);
            match node.outbound {
                _ if node.has(Flags::HANDSHAKE)
                    && now_ms - node.created_ms > timeout_ms.max(1000) =>
                {
                    self.remove_node(handle);
                }
                Some(link) if is_late && is_old(link) => self.closed(link),
                None if !node.has(Flags::NO_ADDRESS) => self.connect(handle),
                // A node that we cannot dial counts as one that does not answer a ping.
                None => _ = self.nodes[handle].pinged_ms.get_or_insert(now_ms),
                Some(_) => {}
            }
        }
    }

    fn connect(&mut self, handle: Handle) {
        let (link, node) =
            (self.add_link(Origin::Connecting, Some(handle)), &mut self.nodes[handle]);
        node.outbound = Some(link);
        // A node that cannot be reached counts as one that does not answer a ping.
        node.pinged_ms.get_or_insert(self.now_ms);
        let (host, port) = (node.address.ip.clone(), node.address.bus_port);
        self.actions.push_back(Action::Connect { link, host, port });
    }

    pub(crate) fn encode(&self, body: &Body<'_>) -> Bytes {
        let (me, head) = (&self.nodes[ME], &self.nodes[self.nodes.head_of_my_shard()]);
        let ip = if self.settings.ip.is_some() { me.address.ip.clone() } else { String::new() };
        let mut marks = self.handover_marks(body) | Marks::KERMES;
        marks.set(Marks::HAS_EXTENSIONS, matches!(body, Body::Gossip(_)));
        let header = Header {
            sender: me.id,
            address: Address { ip, ..me.address }.reordered(self.settings.bus_has_tls),
            flags: me.flags,
            primary: self.primary().map(Node::id),
            current_epoch: self.current_epoch,
            config_epoch: head.config_epoch,
            slots: head.slots.without(&self.nodes.disowned),
            offset: self.public_offset(),
            is_down: !self.is_up,
            marks,
        };
        wire::encode(&header, body).into()
    }

    /// On a link whose peer is not admitted yet, the message waits.
    pub(crate) fn send(&mut self, link: LinkId, kind: u16, bytes: Bytes) {
        match self.links.open.get_mut(&link).map(|link| &mut link.gate) {
            Some(gate) if gate.is_shut => {
                gate.held_len += bytes.len();
                gate.held.push((kind, bytes));
            }
            _ => self.send_now(link, kind, bytes),
        }
    }

    pub(crate) fn send_now(&mut self, link: LinkId, kind: u16, bytes: Bytes) {
        count(&mut self.links.sent, kind);
        self.actions.push_back(Action::Send(link, bytes));
    }

    /// Sends a message if there is a link to the node. Otherwise it is lost, as it could be in the
    /// network.
    pub(crate) fn send_to(&mut self, node: Handle, body: &Body<'_>) {
        if let Some(link) = self.nodes[node].outbound {
            self.send(link, body.kind(), self.encode(body));
        }
    }

    pub(crate) fn links_to(&self, is_meant: impl Fn(&Node) -> bool) -> Vec<LinkId> {
        self.nodes().filter(|node| is_meant(node)).filter_map(|node| node.outbound).collect()
    }

    pub(crate) fn broadcast(&mut self, body: &Body<'_>, is_meant: impl Fn(&Node) -> bool) {
        let links = self.links_to(is_meant);
        if !links.is_empty() {
            let bytes = self.encode(body);
            for link in links {
                self.send(link, body.kind(), bytes.clone());
            }
        }
    }
}

fn count(counters: &mut [u64], kind: u16) {
    if let Some(counter) = counters.get_mut(usize::from(kind)) {
        *counter += 1;
    }
}
