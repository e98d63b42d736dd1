//! What pings and pongs say about other nodes. This is how one MEET joins a node to the whole
//! cluster, and how suspicions spread.

use rand::seq::index;

use crate::message::{Body, Extension, Gossip, GossipEntry, Greeting};
use crate::node::{Flags, one_word};
use crate::settings::bounded;
use crate::topology::{Handle, ME};
use crate::{Address, Cluster, LinkId, Node, NodeId};

/// How far ahead of our wall clock another node's may be, for its times to be believed.
const CLOCK_SLACK_MS: i64 = 500;
/// The counts in a header have 16 bits.
const LIST_MAX: usize = 30_000;

impl Cluster {
    /// Sends a ping, a pong or a MEET, with gossip. A peer that is not admitted yet is skipped, and
    /// is pinged as soon as it is admitted.
    pub(crate) fn greet(&mut self, link: LinkId, greeting: Greeting) {
        if self.links.get(link).is_none_or(|link| link.gate.is_shut) {
            return;
        }
        let offer = self.make_offer(link).map(Extension::Proof);
        let peer = self.links.get(link).and_then(|link| link.node);
        let entries =
            self.choose_subjects().into_iter().map(|node| self.gossip_entry_of(node)).collect();
        let mut extensions = self.extensions();
        extensions.extend(self.news_of_others(link).chain(offer));
        let data_report = peer.and_then(|peer| self.data_report_for(&self.nodes[peer]));
        extensions.extend(data_report.map(Extension::DataReport));
        if peer.is_some_and(|peer| self.nodes[peer].reads_facades()) {
            extensions.extend(self.nodes[ME].facade.extensions());
        }
        let body = Body::Gossip(Gossip { greeting, entries, extensions });
        self.send(link, body.kind(), self.encode(&body));
    }

    /// Greets a peer that we have dialled and not admitted yet, and tells it of no other node.
    pub(crate) fn greet_unadmitted(&mut self, link: LinkId) {
        let offer = self.make_offer(link).map(Extension::Proof);
        let mut extensions = self.extensions();
        extensions.extend(offer);
        let greeting = self.opening(link);
        let body = Body::Gossip(Gossip { greeting, entries: Vec::new(), extensions });
        self.send_now(link, body.kind(), self.encode(&body));
    }

    /// Tells some nodes of a change here at once, without waiting for the next ping.
    pub(crate) fn announce(&mut self, is_meant: impl Fn(&Node) -> bool) {
        for link in self.links_to(is_meant) {
            self.greet(link, Greeting::Pong);
        }
    }

    /// Chooses the nodes that one message describes. A random tenth of the nodes is enough for each
    /// node to hear about each other from most primaries before the reports expire. All suspected
    /// nodes are added, so that a failure is agreed sooner.
    #[doc(alias("clusterSendPing", "clusterMsgDataGossip"))]
    fn choose_subjects(&mut self) -> Vec<Handle> {
        let (nodes, wanted) = (&self.nodes, (self.nodes.len() / 10).max(3));
        let is_news = |node: &Node| {
            !node.has(Flags::MYSELF | Flags::HANDSHAKE | Flags::NO_ADDRESS | Flags::SUSPECTED)
                && (node.outbound.is_some() || node.is_voter())
        };
        let picks = index::sample(&mut self.rng, nodes.places(), nodes.places().min(2 * wanted));
        let picks = picks.into_iter().filter_map(|index| nodes.at(index));
        let suspects = self.suspects.iter().filter_map(|&id| nodes.find(id));
        let suspects = suspects.filter(|&node| nodes[node].has(Flags::SUSPECTED)).take(LIST_MAX);
        picks.filter(|&node| is_news(&nodes[node])).take(wanted).chain(suspects).collect()
    }

    fn gossip_entry_of(&self, handle: Handle) -> GossipEntry<'_> {
        let node = &self.nodes[handle];
        GossipEntry {
            id: node.id,
            pinged_unix_seconds: (self.unix_ms(node.pinged_ms) / 1000) as u32,
            ponged_unix_seconds: (self.unix_ms(node.ponged_ms) / 1000) as u32,
            ip: node.address.ip.as_bytes(),
            port: node.address.client_port(self.settings.bus_has_tls),
            bus_port: node.address.bus_port,
            flags: node.flags,
            tls_port: node.address.client_port(!self.settings.bus_has_tls),
        }
    }

    fn extensions(&self) -> Vec<Extension<'_>> {
        let me = &self.nodes[ME];
        let names = [
            (!me.hostname.is_empty()).then_some(Extension::Hostname(me.hostname.as_bytes())),
            (!me.human_name.is_empty()).then_some(Extension::HumanName(me.human_name.as_bytes())),
        ];
        names.into_iter().flatten().chain([Extension::Shard(me.shard)]).collect()
    }

    /// The nodes that an operator has recently forgotten, or exempted from proof.
    fn news_of_others(&self, link: LinkId) -> impl Iterator<Item = Extension<'_>> {
        let bans = self.banned.iter().take(LIST_MAX).map(|(&id, until_ms)| Extension::Forgotten {
            id,
            ban_seconds: (until_ms - self.now_ms).max(0) as u64 / 1000,
        });
        let exemptions_max = if self.links[link].exchange.is_proved { LIST_MAX } else { 0 };
        bans.chain(
            self.admission.exempted.keys().take(exemptions_max).copied().map(Extension::Exempted),
        )
    }

    #[doc(alias = "clusterProcessGossipSection")]
    pub(crate) fn read_gossip_entry(&mut self, sender: Handle, entry: &GossipEntry<'_>) {
        let has_address = !entry.flags.contains(Flags::NO_ADDRESS);
        match self.nodes.find(entry.id) {
            Some(ME) => {}
            Some(subject) if entry.flags.intersects(Flags::UNREACHABLE) => {
                self.add_report(sender, subject);
            }
            Some(subject) => {
                self.withdraw_report(sender, subject);
                self.adopt_pong_time(subject, entry);
                // The sender reaches it and we do not, so it may have moved.
                let node = &self.nodes[subject];
                let is_fresh = entry.pinged_unix_seconds == 0 && entry.ponged_unix_seconds > 0;
                let is_given_up = node.has(Flags::UNREACHABLE) && !node.has(Flags::NO_ADDRESS);
                if has_address && (is_given_up || (is_fresh && self.is_lost(node))) {
                    self.move_node(subject, self.address_in(entry));
                }
            }
            None if has_address && !self.banned.contains_key(&entry.id) => {
                let own = Flags::MYSELF | Flags::HANDSHAKE | Flags::MEET | Flags::SUSPECTED;
                if let Some(subject) = self.add_node(entry.id, entry.flags - own) {
                    self.nodes[subject].address = self.address_in(entry);
                    self.learned();
                }
            }
            None => {}
        }
    }

    /// If the sender has had a pong from a node that nobody suspects, we count it as our own. In a
    /// big cluster this saves most pings.
    fn adopt_pong_time(&mut self, subject: Handle, entry: &GossipEntry<'_>) {
        let ponged_ms = i64::from(entry.ponged_unix_seconds) * 1000 - self.unix_offset_ms;
        let is_believable =
            entry.ponged_unix_seconds > 0 && ponged_ms <= self.now_ms + CLOCK_SLACK_MS;
        if is_believable
            && self.nodes[subject].pinged_ms.is_none()
            && self.count_reports(subject) == 0
        {
            let node = &mut self.nodes[subject];
            node.ponged_ms = node.ponged_ms.max(Some(ponged_ms));
        }
    }

    pub(crate) fn read_extensions(
        &mut self,
        link: LinkId,
        sender: Handle,
        extensions: &[Extension<'_>],
    ) {
        let (mut hostname, mut human_name) = (String::new(), String::new());
        for extension in extensions {
            match *extension {
                Extension::Hostname(text) => hostname = one_word(text),
                Extension::HumanName(text) => human_name = one_word(text),
                Extension::Forgotten { id, ban_seconds } => {
                    self.forget_too(sender, id, ban_seconds)
                }
                Extension::Exempted(id) => self.note_exemption(link, id),
                Extension::DataReport(data_report) => {
                    self.nodes[sender].data_report = Some((data_report, self.now_ms));
                    self.note_restart(sender);
                }
                Extension::Shard(_) if self.has_left_shard(sender) => {}
                Extension::Shard(shard)
                    if self.nodes[sender].shard != shard
                        && self.nodes[sender].primary.is_none() =>
                {
                    self.nodes.set_shard(sender, shard);
                    self.learned();
                }
                _ => {}
            }
        }
        let node = &mut self.nodes[sender];
        node.facade = crate::Facade::read(extensions);
        if (&node.hostname, &node.human_name) != (&hostname, &human_name) {
            (node.hostname, node.human_name) = (hostname, human_name);
            self.learned();
        }
    }

    fn forget_too(&mut self, sender: Handle, id: NodeId, ban_seconds: u64) {
        let kept = [ME, sender, self.nodes.head_of_my_shard()];
        if let Some(handle) = self.nodes.find(id).filter(|handle| !kept.contains(handle)) {
            self.banned.insert(id, self.now_ms + bounded(ban_seconds.saturating_mul(1000)));
            self.remove_node(handle);
        }
    }

    fn address_in(&self, entry: &GossipEntry<'_>) -> Address {
        let GossipEntry { port, tls_port, bus_port, .. } = *entry;
        Address { ip: one_word(entry.ip), port, tls_port, bus_port }
            .reordered(self.settings.bus_has_tls)
    }
}
