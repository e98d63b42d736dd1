//! Deciding whether the peer on a link is *admitted*. Until it is, its messages are ignored and it
//! is told nothing about the cluster.
//!
//! | The peer | Is admitted |
//! | --- | --- |
//! | proves the password (`challenge.rs`) | always |
//! | is at an address that an operator's MEET names | always, and need not prove it from then on |
//! | is a member, from `nodes.conf` or gossip | unless it has once proved the password |
//!
//! Without a password everybody is admitted, unless the driver has restricted the link.

use std::collections::BTreeMap;
use std::mem;
use std::net::IpAddr;

use bytes::Bytes;

use crate::action::log;
use crate::message::{Body, Extension, Gossip, Greeting, Header, Offer};
use crate::node::Flags;
use crate::topology::{Handle, ME};
use crate::{Address, Cluster, LinkId, NodeId, wire};

/// How long gossip says that an operator has exempted a node from proving the password. That is
/// long enough for all members to hear it.
const EXEMPTION_MS: i64 = 60_000;
/// A node that is refused tries again ten times a second. It is logged only this often.
const REMINDER_MS: i64 = 60_000;
const REMINDERS_MAX: usize = 100;
/// How long a member's link has to answer a ping, before a new link without proof may replace it.
const PATIENCE_MS: i64 = 1000;
/// The longest message from a peer that is not admitted. It leaves room for a ping that describes
/// ten thousand nodes.
pub(crate) const UNADMITTED_INPUT_MAX: usize = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct Admission {
    /// The nodes that an operator's MEET has recently exempted from proof, and until when gossip
    /// says so.
    pub(crate) exempted: BTreeMap<NodeId, i64>,
    /// The addresses whose refusal has been logged, and until when it is not logged again.
    reminders: BTreeMap<(String, u16), i64>,
    /// The links that will be closed at these times, unless their peers have been admitted by then.
    deadlines: BTreeMap<LinkId, i64>,
}

/// The state of admission on one link.
#[derive(Debug, Default)]
pub(crate) struct Gate {
    pub(crate) is_shut: bool,
    /// The id under which the peer was admitted.
    admitted: Option<NodeId>,
    /// How many withheld pongs have gone over the link. Such a pong has only an id and a challenge.
    withheld: u8,
    /// When we sent a ping to test whether the link is alive, if nothing has come since.
    doubted_ms: Option<i64>,
    /// The messages, each with its kind, that wait for the peer to be admitted.
    pub(crate) held: Vec<(u16, Bytes)>,
    pub(crate) held_len: usize,
}

/// What is done with a message that has arrived.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Drop,
    Pass,
    /// The message is accepted, and its sender has just been admitted.
    Admit,
}

impl Cluster {
    /// Lets only members, and nodes that an operator's MEET names, speak on a link that has just
    /// been [`accepted`](Self::accepted), even without a password.
    pub fn restrict(&mut self, link: LinkId) {
        if self.links.get(link).is_some() {
            self.shut(link);
        }
    }

    /// Whether an operator's MEET names that address, and has not been answered yet.
    pub fn is_meeting(&self, ip: IpAddr) -> bool {
        let ip = ip.to_string();
        self.nodes.iter().any(|(_, node)| node.has(Flags::MEET) && node.address.ip == ip)
    }

    /// The bytes that wait to be sent on a link until its peer is admitted.
    pub fn held_len(&self, link: LinkId) -> usize {
        self.links.get(link).map_or(0, |link| link.gate.held_len)
    }

    pub(crate) fn shut(&mut self, link: LinkId) {
        self.links[link].gate.is_shut = true;
        self.check_later(link);
    }

    /// Closes the links on which no known node has spoken, because a password has just been set.
    pub(crate) fn close_unidentified_links(&mut self) {
        for link in self.links.without_node() {
            self.closed(link);
        }
    }

    pub(crate) fn check_later(&mut self, link: LinkId) {
        self.admission.deadlines.insert(link, self.now_ms + self.timeout_ms().max(1000));
    }

    /// Closes the links whose time is up and that do not belong to a member yet, or still lack a
    /// proof that the member must give.
    pub(crate) fn check_links(&mut self) {
        let now_ms = self.now_ms;
        let Admission { exempted, reminders, deadlines } = &mut self.admission;
        exempted.retain(|_, until_ms| *until_ms > now_ms);
        reminders.retain(|_, until_ms| *until_ms > now_ms);
        let due: Vec<_> = deadlines.extract_if(.., |_, due_ms| *due_ms < now_ms).collect();
        for (id, _) in due {
            let Some(link) = self.links.get(id) else { continue };
            let is_cleared = |node| link.exchange.is_proved || self.nodes[node].key.is_none();
            if link.gate.is_shut || !link.node.is_some_and(is_cleared) {
                self.closed(id);
            }
        }
    }

    /// Decides whether a message is accepted. Every message comes here first.
    pub(crate) fn screen(&mut self, id: LinkId, header: &Header, body: &Body<'_>) -> Verdict {
        let (link, offer) = (&mut self.links[id], body.offer());
        let (is_shut, is_dialled) = (link.gate.is_shut, link.is_dialled());
        if link.gate.admitted.is_some_and(|admitted| admitted != header.sender) {
            self.closed(id);
            return Verdict::Drop;
        }
        link.gate.doubted_ms = None;
        let is_challenged = offer.is_some_and(|offer| self.take_offer(id, header.sender, offer));
        let is_withheld = offer.is_some_and(|offer| offer.is_withheld);
        if !is_shut {
            // The password was set after the link had opened.
            if is_challenged && is_dialled {
                self.greet(id, self.opening(id));
            }
            return if is_withheld { Verdict::Drop } else { Verdict::Pass };
        }
        let is_admitted = if is_dialled {
            self.admits_listener(id, header, is_withheld)
        } else {
            !is_withheld && self.admits_dialler(id, header, offer.is_some())
        };
        if !is_admitted {
            return Verdict::Drop;
        }
        if self.links[id].is_probe() {
            self.probe_answered(id, header);
            return Verdict::Drop;
        }
        let gate = &mut self.links[id].gate;
        (gate.is_shut, gate.admitted) = (false, Some(header.sender));
        Verdict::Admit
    }

    /// Sends the messages that were held until the peer's admission, if the link is still open.
    pub(crate) fn release(&mut self, id: LinkId) {
        if self.links.get(id).is_some_and(|link| link.is_dialled()) {
            let gate = &mut self.links[id].gate;
            gate.held_len = 0;
            for (kind, bytes) in mem::take(&mut gate.held) {
                self.send(id, kind, bytes);
            }
            self.greet(id, Greeting::Ping);
        }
    }

    fn admits_listener(&mut self, id: LinkId, header: &Header, is_withheld: bool) -> bool {
        let (link, sender) = (&self.links[id], header.sender);
        let is_introduced = link.node.is_some_and(|node| self.nodes[node].has(Flags::MEET));
        if link.is_probe() && !self.is_sought(sender) {
            self.closed(id);
        } else if sender == self.nodes[ME].id {
            self.dialled_myself(id);
        } else if is_withheld && !self.may_answer(id, sender) {
            self.closed(id);
        } else if is_withheld && link.gate.withheld == 0 {
            self.links[id].gate.withheld = 1;
            self.greet_unadmitted(id);
        } else if is_withheld {
            // The peer will admit us once it gets a MEET from its own operator, and will then dial
            // us too.
            if is_introduced {
                self.exempt(sender);
            }
            self.log_refusal_by_peer(id, sender);
            self.closed(id);
        } else if link.exchange.is_proved || self.needs_no_proof(sender) {
            return true;
        } else if is_introduced {
            self.exempt(sender);
            return true;
        } else {
            self.log_refusal(id, header);
            self.closed(id);
        }
        false
    }

    /// Whether we may prove the password to `sender`. Someone at a dead node's address could relay
    /// a living member's challenge to us, and use our proof to be admitted by that member. So we
    /// prove it only to a node that we are looking for.
    fn may_answer(&self, id: LinkId, sender: NodeId) -> bool {
        let expected = self.links[id].node.map(|node| &self.nodes[node]);
        expected.is_some_and(|node| node.id == sender || node.has(Flags::HANDSHAKE))
            || self.is_sought(sender)
    }

    fn admits_dialler(&mut self, id: LinkId, header: &Header, has_offer: bool) -> bool {
        let link = &self.links[id];
        let withheld = link.gate.withheld;
        if link.exchange.is_proved {
            return true;
        } else if has_offer && withheld == 0 {
            self.withhold(id);
            return false;
        }
        if !self.needs_no_proof(header.sender) && !self.is_being_met(id, header) {
            self.log_refusal(id, header);
            if has_offer && withheld == 1 {
                self.withhold(id);
                return false;
            }
        } else if !self.has_live_inbound_link(header.sender) {
            return true;
        }
        self.closed(id);
        false
    }

    fn needs_no_proof(&self, id: NodeId) -> bool {
        match self.nodes.find(id).map(|node| &self.nodes[node]) {
            Some(node) => node.key.is_none() && !node.has(Flags::MYSELF | Flags::HANDSHAKE),
            None => self.admission.exempted.contains_key(&id),
        }
    }

    /// Whether an operator's MEET names this peer, in a cluster without a password. Two nodes that
    /// restrict their links would each wait for the other to answer first, so the address must be
    /// enough.
    fn is_being_met(&self, id: LinkId, header: &Header) -> bool {
        let address = self.announced_address(header, || self.peer_host(id));
        self.secret.is_none()
            && self.nodes.iter().any(|(_, node)| {
                let place = (&node.address.ip, node.address.bus_port);
                node.has(Flags::MEET) && place == (&address.ip, address.bus_port)
            })
    }

    /// Whether the member's existing link to us is still alive. A member opens only one, so while
    /// that one answers, a second link in its name without proof comes from an impostor.
    fn has_live_inbound_link(&mut self, id: NodeId) -> bool {
        let Some(rival) = self.nodes.find(id).and_then(|node| self.nodes[node].inbound) else {
            return false;
        };
        let Some(doubted_ms) = self.links[rival].gate.doubted_ms else {
            self.links[rival].gate.doubted_ms = Some(self.now_ms);
            self.greet(rival, Greeting::Ping);
            return true;
        };
        self.now_ms - doubted_ms < PATIENCE_MS
    }

    /// Answers with our id and our challenge, and nothing else.
    fn withhold(&mut self, id: LinkId) {
        self.links[id].gate.withheld += 1;
        let offer = Offer { is_withheld: true, ..self.bare_offer(id) };
        self.send_blank(id, self.nodes[ME].id, Greeting::Pong, offer);
    }

    pub(crate) fn send_blank(&mut self, id: LinkId, name: NodeId, kind: Greeting, offer: Offer) {
        let extensions = vec![Extension::Proof(offer)];
        let body = Body::Gossip(Gossip { greeting: kind, entries: Vec::new(), extensions });
        self.send_now(id, body.kind(), wire::encode(&Header::blank(name), &body).into());
    }

    /// Exempts a node from proving the password, because an operator's MEET has named it. The other
    /// members are told.
    fn exempt(&mut self, id: NodeId) {
        self.admission.exempted.insert(id, self.now_ms + EXEMPTION_MS);
        if let Some(node) = self.nodes.find(id).filter(|&node| self.nodes[node].key.is_some()) {
            self.waive_proof(node);
            self.announce(|_| true);
        }
    }

    /// A member says on `link` that a node is exempt. That is out of date if the node is proving
    /// the password again.
    pub(crate) fn note_exemption(&mut self, link: LinkId, id: NodeId) {
        if self.links.get(link).is_some_and(|link| link.exchange.is_proved)
            && let Some(node) = self.nodes.find(id)
            && self.nodes[node].key.is_some()
            && !self.reaches(&self.nodes[node])
        {
            self.waive_proof(node);
        }
    }

    fn waive_proof(&mut self, handle: Handle) {
        let node = &self.nodes[handle];
        log!(self, Notice, "After a CLUSTER MEET, node {node} need not prove masterauth any more.");
        self.set_key(handle, None);
    }

    fn is_reminder_due(&mut self, address: &Address) -> bool {
        let (reminders, place) =
            (&mut self.admission.reminders, (address.ip.clone(), address.bus_port));
        let is_due = reminders.len() < REMINDERS_MAX && !reminders.contains_key(&place);
        if is_due {
            reminders.insert(place, self.now_ms + REMINDER_MS);
        }
        is_due
    }

    /// Logs that a peer which we have dialled does not admit us.
    fn log_refusal_by_peer(&mut self, id: LinkId, peer: NodeId) {
        let address = self.links[id].node.map(|node| self.nodes[node].address.clone());
        if let Some(address) = address.filter(|address| self.is_reminder_due(address)) {
            log!(
                self,
                Warning,
                "Node {peer} at {} does not admit this node to its cluster bus. Give both the same \
                 masterauth, or log in there and send CLUSTER MEET with this node's address.",
                address.ip
            );
        }
    }

    fn log_refusal(&mut self, id: LinkId, header: &Header) {
        let address = self.announced_address(header, || self.peer_host(id));
        if !self.is_reminder_due(&address) {
            return;
        }
        let reason = match (&self.secret, self.nodes.find(header.sender)) {
            (None, _) => "it is no member, and protected mode is on since there is no password",
            (_, None) => "it is no member, and has not proved that it knows masterauth",
            (_, Some(_)) => "it has proved before that it knows masterauth, and now does not",
        };
        let way = if self.links[id].is_dialled() { "to" } else { "from" };
        let (peer, sender) = (self.peer_host(id), header.sender);
        let (ip, port) = (&address.ip, address.client_port(self.settings.bus_has_tls));
        log!(
            self,
            Warning,
            "Refusing the cluster bus link {way} {peer}, which says that it is node {sender}: \
             {reason}. To let it in, log in to a member and send CLUSTER MEET {ip} {port} {}",
            address.bus_port
        );
    }
}
