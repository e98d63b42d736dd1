//! The exchange of challenges and proofs on a link. `admission.rs` decides what follows from it.
//!
//! ```text
//! dialler                                     listener
//!    │── PING or MEET: challenge ───────────────►│   A server without the extension, or without
//!    │◄─ PONG, withheld: challenge ──────────────│   a password, answers as ever.
//!    │── PING or MEET: challenge, proofs ───────►│
//!    │◄─ PONG: gossip, challenge, proofs ────────│   Or a second withheld PONG, which says no.
//! ```
//!
//! The listener proves second, so that merely connecting yields no proof against which passwords
//! could be guessed.
//!
//! Each node remembers the key that it last shared with each other node. It sends one proof under
//! that key and one under its present password. So two nodes stay connected while only one of them
//! has a new password, also across restarts. Every later ping carries proofs too, and once both
//! nodes have the new password, they forget the old key.

use crate::action::log;
use crate::links::LinkId;
use crate::message::{Greeting, Offer};
use crate::proof::{Digest, PairKey, Secret, Statement};
use crate::topology::{Handle, ME};
use crate::{Cluster, NodeId};

/// How far the exchange on one link has come.
#[derive(Debug, Default)]
pub(crate) struct Exchange {
    /// Who the peer says that it is, and its challenge.
    peer: Option<(NodeId, Digest)>,
    has_offered: bool,
    pub(crate) is_proved: bool,
}

impl Cluster {
    /// Sets the password that nodes prove to each other, or takes it away. Call it before the first
    /// tick, and whenever the password may have changed.
    ///
    /// Challenges are made from `entropy`. It must come from the system's secure generator, since
    /// the seed can be worked out from the node's id.
    pub fn set_password(&mut self, password: Option<&[u8]>, entropy: [u8; 32]) {
        let Some(password) = password else {
            self.secret = None;
            for node in self.nodes.others() {
                self.set_key(node, None);
            }
            return;
        };
        match &mut self.secret {
            Some(secret) if secret.password == password => return,
            Some(secret) => secret.password = password.into(),
            None => {
                self.secret = Some(Secret { password: password.into(), entropy });
                self.close_unidentified_links();
            }
        }
        for handle in self.nodes.others() {
            let node = &self.nodes[handle];
            let outbound = node.outbound.filter(|_| self.links.is_connected(node));
            for (link, greeting) in [(outbound, Greeting::Ping), (node.inbound, Greeting::Pong)] {
                let Some(link) = link else { continue };
                self.links[link].exchange.has_offered = false;
                self.greet(link, greeting);
            }
        }
    }

    /// Sixteen bits of a hash of the password, or 0 without one. They tell whether two nodes have the
    /// same.
    pub fn password_fingerprint(&self) -> u16 {
        self.secret.as_ref().map_or(0, Secret::fingerprint)
    }

    pub(crate) fn set_key(&mut self, node: Handle, key: Option<PairKey>) {
        if self.nodes[node].key != key {
            self.nodes[node].key = key;
            self.changed();
        }
    }

    /// An offer with our challenge and no proof. Without a password the challenge is all zeros, and
    /// the offer only asks who is there.
    pub(crate) fn bare_offer(&self, link: LinkId) -> Offer {
        let challenge = self.secret.as_ref().map(|secret| secret.challenge(link));
        Offer { challenge: challenge.unwrap_or_default(), is_withheld: false, proofs: Vec::new() }
    }

    /// The challenge and proofs for a ping or pong on `id`. Redis logs each extension that it does
    /// not know, so a peer that never sends an offer is sent only one.
    pub(crate) fn make_offer(&mut self, id: LinkId) -> Option<Offer> {
        let secret = self.secret.as_ref()?;
        let (mut offer, me, link) = (self.bare_offer(id), self.nodes[ME].id, &self.links[id]);
        let Exchange { peer, has_offered, is_proved } = link.exchange;
        if let Some(verifier) = peer.filter(|_| is_proved || link.is_dialled()) {
            let prover_has_dialled = link.is_dialled();
            let statement =
                Statement { prover: (me, offer.challenge), verifier, prover_has_dialled };
            let current = secret.key_of_pair(me, verifier.0);
            let former = self.key_shared_with(verifier.0).filter(|&key| key != current);
            offer.proofs.extend([current].iter().chain(&former).map(|key| key.prove(&statement)));
        }
        self.links[id].exchange.has_offered = true;
        (peer.is_some() || !has_offered).then_some(offer)
    }

    /// Notes the peer's challenge and checks its proofs. Returns whether the challenge is new.
    pub(crate) fn take_offer(&mut self, id: LinkId, sender: NodeId, offer: &Offer) -> bool {
        let me = self.nodes[ME].id;
        let Some(secret) = self.secret.as_ref().filter(|_| sender != me) else { return false };
        let statement = Statement {
            prover: (sender, offer.challenge),
            verifier: (me, secret.challenge(id)),
            prover_has_dialled: !self.links[id].is_dialled(),
        };
        let is_among = |key: &PairKey, proofs: &[Digest]| {
            proofs.iter().any(|proof| key.verifies(&statement, proof))
        };
        // The first proof is under the peer's own password. If that differs from ours, we keep the
        // key that we have, because the peer keeps it too.
        let current = secret.key_of_pair(me, sender);
        let shared = if is_among(&current, offer.proofs.get(..1).unwrap_or_default()) {
            Some(current)
        } else {
            let mut keys = self.key_shared_with(sender).into_iter().chain([current]);
            keys.find(|key| is_among(key, &offer.proofs))
        };
        if let Some(key) = shared.filter(|_| !offer.is_withheld) {
            self.links[id].exchange.is_proved = true;
            self.note_proof(sender, key);
        }
        self.links[id].exchange.peer.replace(statement.prover) != Some(statement.prover)
    }

    fn key_shared_with(&self, id: NodeId) -> Option<PairKey> {
        self.nodes[self.nodes.find(id)?].key
    }

    /// Records that a member has proved the password. A node that is not a member yet will prove it
    /// again with its next ping.
    fn note_proof(&mut self, id: NodeId, key: PairKey) {
        let Some(handle) = self.nodes.find(id) else { return };
        let node = &self.nodes[handle];
        if node.key.is_none() {
            let links = [node.outbound, node.inbound];
            log!(self, Notice, "Node {node} has proved that it knows masterauth.");
            for link in links.into_iter().flatten() {
                self.check_later(link);
            }
            self.admission.exempted.remove(&id);
        }
        self.set_key(handle, Some(key));
    }
}
