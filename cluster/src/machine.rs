//! The state machine as a whole: its parts, its clock, and whether the cluster is up.

use std::collections::{BTreeMap, VecDeque};
use std::{fmt, mem};

use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::action::log;
use crate::admission::Admission;
use crate::atomic::Migrations;
use crate::election::Election;
use crate::handover::Handover;
use crate::leaving::Departure;
use crate::lineage::Lineage;
use crate::links::Links;
use crate::moves::Moves;
use crate::node::{Flags, one_word};
use crate::proof::Secret;
use crate::restart::{Doubt, Replacement};
use crate::settings::bounded;
use crate::topology::{Handle, ME, Topology};
use crate::{Action, Address, Node, NodeId, SLOTS, Settings};

/// A primary that has just started may have been replaced, so it takes no write until it has had
/// this long to find out.
pub(crate) const START_DELAY_MS: i64 = 2000;

/// Both clocks at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Time {
    /// Monotonic. Every timeout is measured on it.
    pub uptime_ms: u64,
    /// The wall clock, for the times that other nodes and operators are told.
    pub unix_ms: u64,
}

/// What the machine must know of this server's replication.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Progress {
    /// How much of the stream it has written or applied; 0 on a replica that has no data yet.
    pub offset: u64,
    /// How long a replica has not heard from its primary. `None` if it never has.
    pub silence_ms: Option<u64>,
    /// [`Action::HoldWrites`] has taken effect, so the offset stands still.
    pub holds_writes: bool,
    /// The data must not change now, for that reason or any other.
    pub is_paused: bool,
    /// This replica has missed a write, or holds only part of a snapshot. It stands for election
    /// only if an operator forces that.
    pub is_incomplete: bool,
    /// A number for the history that the offset counts in, such as a part of the replication id. It is
    /// 0 for none. A primary that [is in doubt](Cluster::is_in_doubt) gives the one that it restored.
    pub history: u64,
    /// This replica is not receiving its primary's replication stream.
    pub is_cut_off: bool,
    /// Replication has found that our primary restarted without some writes that we hold.
    pub is_ahead: bool,
    /// Replication has found that we restarted without some writes that a replica holds.
    pub is_behind: bool,
}

/// One node's part in a cluster.
///
/// # Calling order
///
/// 1. [`set_time`](Self::set_time) and [`set_progress`](Self::set_progress).
/// 2. Pass on what has happened. On a link that is [`accepted`](Self::accepted),
///    [`connected`](Self::connected), [`received`](Self::received) or [`closed`](Self::closed). From
///    clients it is a command such as [`meet`](Self::meet).
/// 3. [`tick`](Self::tick), ten times a second. In between, [`hurry`](Self::hurry) if you can.
/// 4. Store what [`take_unsaved`](Self::take_unsaved) gives, before any byte leaves, to a node or to
///    a client. A node that cannot do so must stop.
/// 5. Do what [`poll_action`](Self::poll_action) gives, until it gives no more.
#[doc(alias = "clusterState")]
pub struct Cluster {
    pub(crate) settings: Settings,
    pub(crate) now_ms: i64,
    /// The wall clock minus `now_ms`. No timeout depends on it.
    pub(crate) unix_offset_ms: i64,
    pub(crate) progress: Progress,
    pub(crate) rng: SmallRng,
    pub(crate) actions: VecDeque<Action>,

    pub(crate) nodes: Topology,
    pub(crate) links: Links,
    pub(crate) secret: Option<Secret>,
    pub(crate) admission: Admission,
    /// Our address in the `nodes.conf` that we started from.
    pub(crate) address_at_start: Address,
    /// We have been reached at our IP address since the start.
    pub(crate) is_ip_confirmed: bool,
    /// Forgotten nodes, and until when gossip must not bring them back.
    pub(crate) banned: BTreeMap<NodeId, i64>,
    /// The suspected nodes, including those cleared since the last tick. Every ping describes them.
    pub(crate) suspects: Vec<NodeId>,
    /// The greatest epoch that we have heard of: the cluster's logical clock.
    pub(crate) current_epoch: u64,
    pub(crate) last_vote_epoch: u64,
    pub(crate) election: Election,
    pub(crate) handover: Option<Handover>,
    pub(crate) lineage: Lineage,
    pub(crate) doubt: Option<Doubt>,
    pub(crate) replacement: Option<Replacement>,
    pub(crate) departure: Option<Departure>,
    /// When this primary last said that it has failed.
    pub(crate) reported_failed_ms: Option<i64>,
    /// When a primary that was stopping last asked us to take over.
    pub(crate) asked_to_take_over_ms: Option<i64>,
    pub(crate) moves: Moves,
    pub(crate) migrations: Migrations,

    pub(crate) is_up: bool,
    /// The number of primaries with slots.
    pub(crate) voters: usize,
    /// Until then, a primary does not say that the cluster is up.
    doubts_until_ms: Option<i64>,
    pub(crate) ticks: u64,
    is_unsaved: bool,
    /// A save is due one turn from now, even if none is due in this turn.
    is_unsaved_soon: bool,
    has_news: bool,
    /// `is_up` and `voters` have to be worked out again.
    pub(crate) is_unsettled: bool,
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster")
            .field("is_up", &self.is_up)
            .field("current_epoch", &self.current_epoch)
            .field("nodes", &self.nodes().collect::<Vec<_>>())
            .finish_non_exhaustive()
    }
}

impl Cluster {
    /// A primary without slots that knows no other node. Its id comes from `seed`.
    pub fn new(settings: Settings, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (id, shard) = (NodeId::random(&mut rng), NodeId::random(&mut rng));
        let mut cluster = Self {
            settings: Settings::default(),
            now_ms: 0,
            unix_offset_ms: 0,
            progress: Progress::default(),
            rng,
            actions: VecDeque::new(),
            nodes: Topology::new(Node::new(id, shard, Flags::MYSELF | Flags::PRIMARY, 0)),
            links: Links::default(),
            secret: None,
            admission: Admission::default(),
            address_at_start: Address::default(),
            is_ip_confirmed: false,
            banned: BTreeMap::new(),
            suspects: Vec::new(),
            current_epoch: 0,
            last_vote_epoch: 0,
            election: Election::default(),
            handover: None,
            lineage: Lineage::default(),
            doubt: None,
            replacement: None,
            departure: None,
            reported_failed_ms: None,
            asked_to_take_over_ms: None,
            moves: Moves::default(),
            migrations: Migrations::default(),
            is_up: false,
            voters: 0,
            doubts_until_ms: None,
            ticks: 0,
            is_unsaved: true,
            is_unsaved_soon: false,
            has_news: false,
            is_unsettled: false,
        };
        cluster.configure(settings);
        cluster
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Changes them.
    pub fn configure(&mut self, settings: Settings) {
        self.is_unsaved |= settings != self.settings;
        let me = &mut self.nodes[ME];
        if settings.ip.is_some() || self.settings.ip.is_some() {
            me.address.ip = one_word(settings.ip.as_deref().unwrap_or_default().as_bytes());
        }
        (me.address.port, me.address.tls_port) = (settings.port, settings.tls_port);
        me.address.bus_port = settings.bus_port;
        me.hostname = one_word(settings.hostname.as_bytes());
        me.human_name = one_word(settings.human_name.as_bytes());
        me.facade = settings.facade.clone();
        me.facade.zone = one_word(settings.facade.zone.as_bytes());
        me.flags.set(Flags::NO_FAILOVER, !settings.fails_over);
        // Our primary chooses its successor by this flag.
        if mem::replace(&mut self.settings, settings).fails_over != self.settings.fails_over {
            let shard = self.nodes[ME].shard;
            self.announce(|node| node.shard == shard);
        }
    }

    /// Moves the clocks.
    pub fn set_time(&mut self, now: Time) {
        self.now_ms = self.now_ms.max(bounded(now.uptime_ms));
        // The two clocks round differently, which must not make the past times that we report
        // change back and forth.
        let offset_ms = bounded(now.unix_ms) - self.now_ms;
        if offset_ms.abs_diff(self.unix_offset_ms) > 2 {
            self.unix_offset_ms = offset_ms;
        }
    }

    /// Tells it how far replication has come.
    pub fn set_progress(&mut self, progress: Progress) {
        self.is_unsettled |= progress.is_behind != self.progress.is_behind;
        self.progress = progress;
        // Until the driver has carried out the change of primary, its replication link leads to the
        // former one.
        self.progress.is_cut_off |=
            self.actions.iter().any(|it| matches!(it, Action::Follow { .. }));
        self.trace_lineage();
    }

    /// Does what is due: connecting, pinging, suspecting, standing for election.
    #[doc(alias = "clusterCron")]
    pub fn tick(&mut self) {
        self.ticks += 1;
        self.is_unsaved |= self.has_news && self.ticks.is_multiple_of(10);
        self.banned.retain(|_, until_ms| *until_ms > self.now_ms);
        self.settle();
        self.keep_links();
        self.ping_and_suspect();
        self.ping_shard_peers();
        self.ask_for_catch_up_offset();
        self.repeat_final_offset();
        self.hurry();
        self.advance_moves();
        self.move_to_orphan();
        self.is_unsettled = true;
    }

    /// Whether a change of primary is under way, for which clients may be waiting.
    #[inline]
    pub fn is_hurried(&self) -> bool {
        self.handover.is_some() || self.progress.is_ahead || self.is_in_doubt()
    }

    /// Takes the steps of such a change that need not wait for the next tick.
    pub fn hurry(&mut self) {
        self.advance_doubt();
        self.advance_replacement();
        self.advance_handover();
        self.advance_election();
    }

    /// The next thing for the driver to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        if self.is_unsettled {
            self.settle();
        }
        let released = &mut self.nodes.released;
        let drops = || (!released.is_empty()).then(|| Action::DropChannels(mem::take(released)));
        self.actions.pop_front().or_else(drops)
    }

    /// Whether [`poll_action`](Self::poll_action) may have something.
    #[inline]
    pub fn has_actions(&self) -> bool {
        !self.actions.is_empty() || self.is_unsettled
    }

    /// The text of `nodes.conf`, if it is due to be saved.
    #[inline]
    pub fn take_unsaved(&mut self) -> Option<String> {
        self.has_news &= !self.is_unsaved;
        let is_due = mem::take(&mut self.is_unsaved);
        self.is_unsaved = mem::take(&mut self.is_unsaved_soon) && !is_due;
        is_due.then(|| self.to_conf())
    }

    /// Whether [`take_unsaved`](Self::take_unsaved) has more, which should not wait for the next event.
    #[inline]
    pub fn has_unsaved(&self) -> bool {
        self.is_unsaved
    }

    /// Whether this node serves keys: `cluster_state:ok`.
    pub fn is_up(&self) -> bool {
        self.is_up
    }

    /// The greatest epoch that it has heard of.
    #[doc(alias = "currentEpoch")]
    pub fn current_epoch(&self) -> u64 {
        self.current_epoch
    }

    /// This node.
    pub fn myself(&self) -> &Node {
        &self.nodes[ME]
    }

    /// All the nodes that have answered, or that others have told of, beginning with this one.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().map(|(_, node)| node).filter(|node| !node.has(Flags::HANDSHAKE))
    }

    /// The node that this one replicates.
    pub fn primary(&self) -> Option<&Node> {
        self.nodes[ME].primary.map(|primary| &self.nodes[primary])
    }

    /// The nodes that replicate this one.
    pub fn replicas(&self) -> impl Iterator<Item = &Node> {
        self.nodes.replicas_of(ME).map(|(_, node)| node)
    }

    /// The node that owns `slot`.
    pub fn owner(&self, slot: u16) -> Option<&Node> {
        self.nodes.owner(slot).map(|owner| &self.nodes[owner])
    }

    /// Notes a change that we heard from another node. Gossip would repeat it after a crash, so it
    /// is saved within a second, together with whatever else comes.
    pub(crate) fn learned(&mut self) {
        (self.has_news, self.is_unsettled) = (true, true);
    }

    /// Notes a change that our primary has made and saved. It is waiting for our acknowledgement,
    /// so we save just after sending that.
    pub(crate) fn followed(&mut self) {
        (self.is_unsaved_soon, self.is_unsettled) = (true, true);
    }

    /// We have made a change that others will rely on, so it is saved before they hear of it.
    pub(crate) fn changed(&mut self) {
        (self.is_unsaved, self.is_unsettled) = (true, true);
    }

    pub(crate) fn timeout_ms(&self) -> i64 {
        bounded(self.settings.node_timeout_ms)
    }

    pub(crate) fn quorum(&self) -> usize {
        self.voters / 2 + 1
    }

    /// Converts a time on our monotonic clock to Unix time. `None` becomes 0.
    pub(crate) fn unix_ms(&self, time_ms: Option<i64>) -> i64 {
        time_ms.map_or(0, |time_ms| time_ms + self.unix_offset_ms)
    }

    /// Adds a node of which only the id is known. Its shard is its own until it says otherwise.
    pub(crate) fn add_node(&mut self, id: NodeId, flags: Flags) -> Option<Handle> {
        self.nodes.add(Node::new(id, NodeId::random(&mut self.rng), flags, self.now_ms))
    }

    pub(crate) fn remove_node(&mut self, handle: Handle) {
        let node = &self.nodes[handle];
        let (links, is_recorded) = ([node.outbound, node.inbound], !node.has(Flags::HANDSHAKE));
        for link in links.into_iter().flatten() {
            self.closed(link);
        }
        self.nodes.remove(handle);
        if is_recorded {
            self.changed();
        }
    }

    /// Becomes a replica of `primary`.
    pub(crate) fn follow(&mut self, primary: Handle) {
        if let Some(former) = self.nodes[ME].primary.filter(|&former| former != primary) {
            self.actions.push_back(Action::DropChannels(self.nodes[former].slots.clone()));
        }
        self.end_reign(primary);
        self.carry_moves_to(primary);
        self.nodes.make_replica(ME, Some(primary));
        (self.doubt, self.replacement, self.reported_failed_ms) = (None, None, None);
        self.election = Election::default();
        self.replicate_primary();
        self.end_handover();
        self.changed();
        // In a big cluster, two nodes may not ping each other for minutes.
        self.announce(|_| true);
        self.ask_for_catch_up_offset();
    }

    pub(crate) fn replicate_primary(&mut self) {
        if let Some(primary) = self.primary().filter(|primary| !primary.has(Flags::NO_ADDRESS)) {
            let (host, port) = (
                primary.address.ip.clone(),
                primary.address.client_port(self.settings.replicates_by_tls),
            );
            self.actions.push_back(Action::Follow { host, port });
        }
    }

    /// Works out whether the cluster is up. A node among a minority of the primaries stops serving,
    /// since the majority may give its slots away.
    pub(crate) fn settle(&mut self) {
        self.follow_peers();
        self.drop_outdated_keys();
        self.review_migrations();
        self.is_unsettled = false;
        let (mut voters, mut reachable, mut covered) = (0, 0, 0);
        for (_, node) in self.nodes.iter().filter(|(_, node)| node.is_voter()) {
            voters += 1;
            reachable += usize::from(!node.has(Flags::UNREACHABLE));
            covered += if node.has_failed() { 0 } else { node.slots.len() };
        }
        self.voters = voters;
        let has_majority = reachable >= self.quorum();
        let rejoin_ms = self.now_ms + self.timeout_ms().clamp(500, 5000);
        let doubts_until_ms = self.doubts_until_ms.get_or_insert(self.now_ms + START_DELAY_MS);
        if !has_majority && voters > 0 {
            *doubts_until_ms = rejoin_ms.max(*doubts_until_ms);
        }
        let is_sure = self.is_up || self.now_ms >= *doubts_until_ms || self.nodes[ME].is_replica();
        let is_covered = covered == SLOTS || !self.settings.requires_full_coverage;
        let is_up = has_majority && is_covered && is_sure && !self.is_in_doubt();
        match (mem::replace(&mut self.is_up, is_up), is_up) {
            (false, true) => log!(self, Notice, "Cluster state changed: ok"),
            (true, false) => log!(self, Warning, "Cluster state changed: fail"),
            _ => {}
        }
    }
}
