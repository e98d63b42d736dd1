//! Which shard's data this node holds, and how much of it.
//!
//! A *history* is the series of writes that one replication id names, and an offset means something
//! only within its history. A node lists in `nodes.conf` the histories that it has had in common
//! with its shard. Data of any other history is not this shard's, so the node reports offset 0 for
//! it.
//!
//! A *reign* is the time during which one node was the shard's primary. Two copies of a shard's
//! data are compared first by the reign in which they were last in sync, and only then by their
//! offsets.

use crate::message::Header;
use crate::missed::Gains;
use crate::node::Flags;
use crate::topology::{Handle, ME};
use crate::{Cluster, Node, NodeId};

/// A dump that is older than this many restarts and failovers no longer counts as the shard's data.
const HISTORIES_MAX: usize = 32;

/// The number of the present primary's reign. An earlier reign's number is that primary's config
/// epoch plus one.
pub(crate) const PRESENT: u64 = u64::MAX;

/// How much of a shard's data a node has. The default means none, and more data compares as
/// greater.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Holding {
    pub(crate) reign: u64,
    pub(crate) offset: u64,
}

/// What the Kermes nodes of one shard tell each other about their data, with each ping.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct DataReport {
    pub(crate) holding: Holding,
    /// A primary has restarted, and does not know yet whether a replica holds more.
    pub(crate) is_in_doubt: bool,
    pub(crate) is_incomplete: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Lineage {
    /// The shard that the histories belong to. If the file did not say, it is `None` until
    /// [`Cluster::resume`].
    pub(crate) shard: Option<NodeId>,
    /// Each history with its reign, oldest first.
    pub(crate) histories: Vec<(u64, u64)>,
    /// The data has been loaded, so the driver's `Progress` describes it.
    is_loaded: bool,
    /// We hold every write that we ever acknowledged in this shard. A restart may have lost some.
    pub(crate) has_all_acknowledged: bool,
    is_linked: bool,
    /// Our primary has restarted empty since our last sync, so its offsets begin at 0 again.
    is_primary_anew: bool,
    /// What we held as a primary in doubt. It is kept from our demotion until the next sync, and is
    /// used if the data came from a file that gave an offset but no history.
    restored: Option<Holding>,
    /// An offset that the primary had after our start. Once we reach it, we have all that we
    /// acknowledged before.
    catch_up_offset: Option<u64>,
    pub(crate) gains: Gains,
    /// Since when our primary has said that it is in another shard, while we do not know who has
    /// its slots.
    primary_left_ms: Option<i64>,
}

impl Lineage {
    fn reign_of(&self, history: u64) -> Option<u64> {
        self.histories.iter().find(|known| known.0 == history).map(|known| known.1)
    }
}

impl Cluster {
    /// If `nodes.conf` is new or was written by another server, it lists no histories. The data
    /// that was loaded is then taken to be the shard's.
    pub(crate) fn begin_lineage(&mut self) {
        self.lineage.is_loaded = true;
        if self.lineage.shard.is_none() {
            self.lineage.shard = Some(self.nodes[ME].shard);
            if self.progress.history != 0 {
                self.note_in_step();
            }
        }
    }

    pub(crate) fn trace_lineage(&mut self) {
        if !self.lineage.is_loaded || self.is_in_doubt() {
            return;
        }
        let is_linked =
            !self.progress.is_cut_off && self.primary().is_some_and(|it| !it.is_replica());
        if !is_linked {
            let data_report = self.primary().and_then(|primary| primary.data_report);
            self.lineage.is_primary_anew |= data_report
                .is_some_and(|(it, _)| it.is_in_doubt && it.holding == Holding::default());
        } else if std::mem::take(&mut self.lineage.is_primary_anew)
            && self.lineage.reign_of(self.progress.history).is_none()
        {
            self.outdate_histories();
        }
        // A primary that is in doubt lets nobody sync, so a working replication link carries the
        // shard's true history.
        if is_linked || (!self.nodes[ME].is_replica() && self.progress.history != 0) {
            self.note_in_step();
        }
        let (lineage, offset) = (&mut self.lineage, self.progress.offset);
        let is_of_shard = lineage.shard == Some(self.nodes[ME].shard);
        let is_replaced = is_linked || self.progress.is_incomplete;
        lineage.restored.take_if(|_| is_replaced || !self.nodes[ME].is_replica());
        let was_linked = std::mem::replace(&mut lineage.is_linked, is_linked);
        // The primary may have restarted since it named that offset, and may never reach it again.
        if is_linked && !was_linked {
            lineage.catch_up_offset.take_if(|catch_up_offset| *catch_up_offset > offset);
        }
        let has_caught_up =
            (is_linked || was_linked) && lineage.catch_up_offset.is_some_and(|it| it <= offset);
        lineage.has_all_acknowledged |=
            is_of_shard && (has_caught_up || !self.nodes[ME].is_replica());
    }

    fn note_in_step(&mut self) {
        let (lineage, history) = (&mut self.lineage, self.progress.history);
        let shard = Some(self.nodes[ME].shard);
        if lineage.shard == shard && lineage.reign_of(history) == Some(PRESENT) {
            return;
        }
        // If we still have all that we acknowledged, only the shard's id has changed, and the
        // histories stay.
        if lineage.shard != shard && !lineage.has_all_acknowledged {
            lineage.histories.clear();
        }
        lineage.shard = shard;
        lineage.histories.retain(|known| known.0 != history);
        lineage.histories.push((history, PRESENT));
        lineage.histories.drain(..lineage.histories.len().saturating_sub(HISTORIES_MAX));
        self.changed();
    }

    /// A primary that goes on without data counts its offset from 0 again, so the offsets of its
    /// older dumps must not be compared with later ones.
    pub(crate) fn begin_anew_if_empty(&mut self) {
        if self.holding() == Holding::default() {
            self.outdate_histories();
        }
    }

    /// Ranks the known histories below all later ones, even after the present reign has ended.
    fn outdate_histories(&mut self) {
        let reign = self.nodes[self.nodes.head_of_my_shard()].config_epoch.clamp(1, PRESENT - 1);
        for known in &mut self.lineage.histories {
            known.1 = known.1.min(reign);
        }
        self.changed();
    }

    /// Our primary has told us its replication offset.
    pub(crate) fn note_primary_offset(&mut self, offset: u64) {
        self.lineage.primary_left_ms = None;
        self.lineage.catch_up_offset.get_or_insert(offset);
        self.trace_lineage();
    }

    /// Pings our primary to learn which offset we must reach. In a big cluster, its next ping may
    /// be seconds away.
    pub(crate) fn ask_for_catch_up_offset(&mut self) {
        let is_needed =
            !self.lineage.has_all_acknowledged && self.lineage.catch_up_offset.is_none();
        let is_idle = |&primary: &Handle| self.nodes[primary].pinged_ms.is_none();
        if let Some(primary) = self.nodes[ME].primary.filter(is_idle).filter(|_| is_needed) {
            self.ping(primary);
        }
    }

    /// Whether to ignore that our primary says it is in another shard. While we were away, it may
    /// have been replaced and then moved. Following it would cost our shard a copy of its data, so
    /// we wait until other nodes have had time to tell us who has its slots.
    pub(crate) fn awaits_successor_of(&mut self, sender: Handle, header: &Header) -> bool {
        let slots = &self.nodes[sender].slots;
        let is_unaccounted =
            |slot| !header.slots.contains(slot) && !self.nodes.disowned.contains(slot);
        if self.nodes[ME].primary != Some(sender) || !slots.iter().any(is_unaccounted) {
            return false;
        }
        let others = self.nodes().filter(|node| node.is_voter() && node.id != header.sender);
        let is_informed = others.filter(|node| self.is_in_reach(node)).count() + 1 >= self.quorum();
        let since_ms = self.lineage.primary_left_ms.filter(|_| is_informed).unwrap_or(self.now_ms);
        self.lineage.primary_left_ms = Some(since_ms);
        self.now_ms - since_ms < 2 * self.timeout_ms()
    }

    pub(crate) fn has_left_shard(&self, node: Handle) -> bool {
        self.lineage.primary_left_ms.is_some() && self.nodes[ME].primary == Some(node)
    }

    /// `successor` is about to become the primary of our shard, or we are moving to its shard.
    pub(crate) fn end_reign(&mut self, successor: Handle) {
        let restored = self.is_in_doubt().then(|| self.holding()).or(self.lineage.restored);
        let (head, lineage) = (self.nodes.head_of_my_shard(), &mut self.lineage);
        if head == successor {
            return;
        }
        let reign = self.nodes[head].config_epoch.saturating_add(1).min(PRESENT - 1);
        for known in &mut lineage.histories {
            known.1 = known.1.min(reign);
        }
        let is_same_shard = self.nodes[successor].shard == self.nodes[ME].shard;
        lineage.has_all_acknowledged &= is_same_shard;
        lineage.restored = restored
            .filter(|_| is_same_shard)
            .map(|it| Holding { reign: it.reign.min(reign), ..it });
        // In a new shard we have acknowledged nothing, so a sync is enough.
        let is_new = lineage.shard != Some(self.nodes[successor].shard);
        (lineage.is_linked, lineage.catch_up_offset) = (false, is_new.then_some(0));
        (lineage.primary_left_ms, lineage.is_primary_anew) = (None, false);
        lineage.gains = Gains::default();
        self.progress.is_cut_off = true;
    }

    pub(crate) fn holding(&self) -> Holding {
        let (me, lineage, offset) = (&self.nodes[ME], &self.lineage, self.progress.offset);
        let is_of_shard = lineage.has_all_acknowledged || lineage.shard == Some(me.shard);
        match lineage.reign_of(self.progress.history).filter(|_| is_of_shard) {
            _ if self.yields_to_older_copy() => Holding::default(),
            Some(reign) => Holding { reign, offset },
            // A file may give an offset but no history. For a primary, the best guess is that the
            // history is its own.
            None if !me.is_replica() && self.progress.history == 0 && offset > 0 => {
                Holding { reign: PRESENT, offset }
            }
            None => lineage.restored.filter(|_| is_of_shard).unwrap_or_default(),
        }
    }

    /// Whether this node's data is of the shard that it is in now, under whichever primary.
    pub fn holds_shard_data(&self) -> bool {
        self.holding() != Holding::default()
    }

    /// The offset that other nodes are told. It is 0 for data of an earlier reign, because they
    /// would compare it with offsets of the present one.
    pub(crate) fn public_offset(&self) -> u64 {
        let counts = !self.nodes[ME].is_replica()
            || !self.lineage.is_loaded
            || self.holding().reign == PRESENT;
        if counts { self.progress.offset } else { 0 }
    }

    /// What we tell `node` about our data, once that is loaded. Only Kermes nodes are told, because
    /// Redis would log each report as an unknown extension.
    pub(crate) fn data_report_for(&self, node: &Node) -> Option<DataReport> {
        let is_shard_peer = node.is_kermes && node.shard == self.nodes[ME].shard;
        (is_shard_peer && self.lineage.is_loaded).then(|| DataReport {
            holding: self.holding(),
            is_in_doubt: self.is_in_doubt(),
            is_incomplete: self.progress.is_incomplete,
        })
    }

    /// The other nodes of our shard, whatever their roles are just now.
    pub(crate) fn shard_peers(&self) -> impl Iterator<Item = (Handle, &Node)> {
        self.nodes.iter().skip(1).filter(|(_, node)| node.shard == self.nodes[ME].shard)
    }

    /// Why this replica must not replace a failed primary unless an operator says so.
    pub(crate) fn reason_not_to_stand(&self) -> Option<&'static str> {
        let is_stale = |max_ms| self.progress.silence_ms.is_none_or(|silent_ms| silent_ms > max_ms);
        let staleness_max_ms = self.settings.staleness_max_ms;
        match self.holding().reign {
            _ if self.progress.is_incomplete => {
                Some("This replica lacks writes of its master, and needs a full sync.")
            }
            0 => Some("This replica holds no data of its master's shard."),
            reign if reign != PRESENT => {
                Some("This replica has never synced with its shard's latest master.")
            }
            _ if self.may_lack_imported_keys() => {
                Some("This replica may lack the keys of slots that its master has imported.")
            }
            _ if staleness_max_ms.is_some_and(is_stale) => Some(
                "Disconnected from master for longer than allowed. Please check the \
                 'cluster-replica-validity-factor' configuration option.",
            ),
            _ if staleness_max_ms.is_some() && !self.lineage.has_all_acknowledged => {
                Some("This replica has not caught up with its master since it started.")
            }
            _ => None,
        }
    }
}

impl Node {
    /// What the node holds, if it has said so since `since_ms`. Redis and Valkey report only an
    /// offset.
    pub(crate) fn holding_since(&self, since_ms: i64) -> Option<Holding> {
        match self.data_report {
            _ if !self.is_kermes => (self.heard_ms > since_ms).then_some(match self.offset {
                0 => Holding::default(),
                offset => Holding { reign: PRESENT, offset },
            }),
            Some((data_report, heard_ms)) if heard_ms >= since_ms => Some(data_report.holding),
            _ => None,
        }
    }

    /// Whether the node would stand for election without an operator's command, as far as it has
    /// told us.
    pub(crate) fn is_willing(&self) -> bool {
        !self.has(Flags::NO_FAILOVER) && self.data_report.is_none_or(|(it, _)| !it.is_incomplete)
    }
}
