//! Whose data this node holds. An offset counts only in the history that it belongs to.
//!
//! A node remembers the histories (replication ids) that it has shared with its shard, in
//! `nodes.conf`. Data of any other history is another shard's, or nobody's: the node reports offset 0
//! for it. Copies of a shard's data compare by their *reign*, which says under which primary they
//! were last in step, and only then by their offsets.

use crate::message::Header;
use crate::node::Flags;
use crate::topology::{Handle, ME};
use crate::{Cluster, Node, NodeId};

/// A dump that is older than this many restarts and failovers counts as no copy.
const HISTORIES_MAX: usize = 32;

/// The reign of the shard's present primary. An earlier one is its config epoch plus one.
pub(crate) const PRESENT: u64 = u64::MAX;

/// How much of a shard's data a node has. The default is none, and more is greater.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Holding {
    pub(crate) reign: u64,
    pub(crate) offset: u64,
}

/// What the Kermes nodes of one shard tell each other with each ping.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Account {
    pub(crate) holding: Holding,
    /// A primary has restarted, and does not know yet whether a replica holds more.
    pub(crate) is_in_doubt: bool,
    pub(crate) is_incomplete: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Lineage {
    /// `None` until [`Cluster::resume`], if the file did not say.
    pub(crate) shard: Option<NodeId>,
    /// Each with its reign, oldest first.
    pub(crate) histories: Vec<(u64, u64)>,
    /// The data is loaded, so that the progress describes it.
    is_loaded: bool,
    /// We have all that we ever acknowledged in this shard. A restart may have lost some of that.
    pub(crate) is_whole: bool,
    is_linked: bool,
    /// Our primary has restarted with nothing since our last sync, so its offsets begin at 0 again.
    is_primary_anew: bool,
    /// What we held as a primary in doubt, from our demotion until a sync. It counts if the data came
    /// from a file that gave an offset without its history.
    restored: Option<Holding>,
    /// An offset that the primary had after our start. Reaching it makes us whole.
    goal: Option<u64>,
    /// Since when our primary has said that it is in another shard, with its slots unaccounted for.
    deserted_ms: Option<i64>,
}

impl Lineage {
    fn reign_of(&self, history: u64) -> Option<u64> {
        self.histories.iter().find(|known| known.0 == history).map(|known| known.1)
    }
}

impl Cluster {
    /// The data that was loaded is believed to be the shard's if the file is not ours, or is new.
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
            let account = self.primary().and_then(|primary| primary.account);
            self.lineage.is_primary_anew |=
                account.is_some_and(|(it, _)| it.is_in_doubt && it.holding == Holding::default());
        } else if std::mem::take(&mut self.lineage.is_primary_anew)
            && self.lineage.reign_of(self.progress.history).is_none()
        {
            self.outdate_histories();
        }
        // A primary that is in doubt lets nobody sync, so a link brings the shard's true history.
        if is_linked || (!self.nodes[ME].is_replica() && self.progress.history != 0) {
            self.note_in_step();
        }
        let (lineage, offset) = (&mut self.lineage, self.progress.offset);
        let is_of_shard = lineage.shard == Some(self.nodes[ME].shard);
        let is_replaced = is_linked || self.progress.is_incomplete;
        lineage.restored.take_if(|_| is_replaced || !self.nodes[ME].is_replica());
        let was_linked = std::mem::replace(&mut lineage.is_linked, is_linked);
        // The primary may have restarted since it named the goal, and never reach it again.
        if is_linked && !was_linked {
            lineage.goal.take_if(|goal| *goal > offset);
        }
        let has_caught_up =
            (is_linked || was_linked) && lineage.goal.is_some_and(|it| it <= offset);
        lineage.is_whole |= is_of_shard && (has_caught_up || !self.nodes[ME].is_replica());
    }

    fn note_in_step(&mut self) {
        let (lineage, history) = (&mut self.lineage, self.progress.history);
        let shard = Some(self.nodes[ME].shard);
        if lineage.shard == shard && lineage.reign_of(history) == Some(PRESENT) {
            return;
        }
        // If we are whole, the shard has only changed its name.
        if lineage.shard != shard && !lineage.is_whole {
            lineage.histories.clear();
        }
        lineage.shard = shard;
        lineage.histories.retain(|known| known.0 != history);
        lineage.histories.push((history, PRESENT));
        lineage.histories.drain(..lineage.histories.len().saturating_sub(HISTORIES_MAX));
        self.changed();
    }

    /// A primary that goes on with nothing counts from 0 again, so the offsets of its older dumps must
    /// not be compared with those to come.
    pub(crate) fn begin_anew_if_empty(&mut self) {
        if self.holding() == Holding::default() {
            self.outdate_histories();
        }
    }

    /// Ranks the known histories below those to come, even once the present reign has ended.
    fn outdate_histories(&mut self) {
        let reign = self.nodes[self.nodes.head_of_my_shard()].config_epoch.clamp(1, PRESENT - 1);
        self.lineage.histories.iter_mut().for_each(|known| known.1 = known.1.min(reign));
        self.changed();
    }

    /// The primary has said where it stands.
    pub(crate) fn note_primary_offset(&mut self, offset: u64) {
        self.lineage.deserted_ms = None;
        self.lineage.goal.get_or_insert(offset);
        self.trace_lineage();
    }

    /// In a big cluster, the primary's next ping may be seconds away.
    pub(crate) fn ask_for_goal(&mut self) {
        let is_needed = !self.lineage.is_whole && self.lineage.goal.is_none();
        let is_idle = |&primary: &Handle| self.nodes[primary].pinged_ms.is_none();
        if let Some(primary) = self.nodes[ME].primary.filter(is_idle).filter(|_| is_needed) {
            self.ping(primary);
        }
    }

    /// While we were away, our primary may have been replaced, and then have moved to another shard.
    /// Following it would cost our shard a copy, so its word is ignored until others have had time to
    /// tell us who has its slots.
    pub(crate) fn awaits_successor_of(&mut self, sender: Handle, header: &Header) -> bool {
        let slots = &self.nodes[sender].slots;
        let is_unaccounted =
            |slot| !header.slots.contains(slot) && !self.nodes.disowned.contains(slot);
        if self.nodes[ME].primary != Some(sender) || !slots.iter().any(is_unaccounted) {
            return false;
        }
        let others = self.nodes().filter(|node| node.is_voter() && node.id != header.sender);
        let is_informed = others.filter(|node| self.is_in_reach(node)).count() + 1 >= self.quorum();
        let since_ms = self.lineage.deserted_ms.filter(|_| is_informed).unwrap_or(self.now_ms);
        self.lineage.deserted_ms = Some(since_ms);
        self.now_ms - since_ms < 2 * self.timeout_ms()
    }

    pub(crate) fn has_deserted(&self, node: Handle) -> bool {
        self.lineage.deserted_ms.is_some() && self.nodes[ME].primary == Some(node)
    }

    /// `successor` is about to be the head of our shard, or we are moving to its shard.
    pub(crate) fn end_reign(&mut self, successor: Handle) {
        let restored = self.is_in_doubt().then(|| self.holding()).or(self.lineage.restored);
        let (head, lineage) = (self.nodes.head_of_my_shard(), &mut self.lineage);
        if head == successor {
            return;
        }
        let reign = self.nodes[head].config_epoch.saturating_add(1).min(PRESENT - 1);
        lineage.histories.iter_mut().for_each(|known| known.1 = known.1.min(reign));
        let is_same_shard = self.nodes[successor].shard == self.nodes[ME].shard;
        lineage.is_whole &= is_same_shard;
        lineage.restored = restored
            .filter(|_| is_same_shard)
            .map(|it| Holding { reign: it.reign.min(reign), ..it });
        // In a new shard we have acknowledged nothing, so a sync is enough.
        let is_new = lineage.shard != Some(self.nodes[successor].shard);
        (lineage.is_linked, lineage.goal) = (false, is_new.then_some(0));
        (lineage.deserted_ms, lineage.is_primary_anew) = (None, false);
        self.progress.is_cut_off = true;
    }

    pub(crate) fn holding(&self) -> Holding {
        let (me, lineage, offset) = (&self.nodes[ME], &self.lineage, self.progress.offset);
        let is_of_shard = lineage.is_whole || lineage.shard == Some(me.shard);
        match lineage.reign_of(self.progress.history).filter(|_| is_of_shard) {
            _ if self.yields_to_older_copy() => Holding::default(),
            Some(reign) => Holding { reign, offset },
            // A file may give an offset without its history, and a primary's own is the best guess.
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

    /// The offset that others are told. They would compare it with those of the present reign.
    pub(crate) fn public_offset(&self) -> u64 {
        let counts = !self.nodes[ME].is_replica()
            || !self.lineage.is_loaded
            || self.holding().reign == PRESENT;
        if counts { self.progress.offset } else { 0 }
    }

    /// What we tell `node` of ourselves, once we know it. Redis would log each account as an unknown
    /// extension.
    pub(crate) fn account_for(&self, node: &Node) -> Option<Account> {
        let is_mate = node.is_kermes && node.shard == self.nodes[ME].shard;
        (is_mate && self.lineage.is_loaded).then(|| Account {
            holding: self.holding(),
            is_in_doubt: self.is_in_doubt(),
            is_incomplete: self.progress.is_incomplete,
        })
    }

    /// The other nodes of our shard, whatever their roles are just now.
    pub(crate) fn mates(&self) -> impl Iterator<Item = (Handle, &Node)> {
        self.nodes.iter().skip(1).filter(|(_, node)| node.shard == self.nodes[ME].shard)
    }

    /// Why this replica must not replace a failed primary unless an operator says so.
    pub(crate) fn flaw(&self) -> Option<&'static str> {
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
            _ if staleness_max_ms.is_some_and(is_stale) => Some(
                "Disconnected from master for longer than allowed. Please check the \
                 'cluster-replica-validity-factor' configuration option.",
            ),
            _ if staleness_max_ms.is_some() && !self.lineage.is_whole => {
                Some("This replica has not caught up with its master since it started.")
            }
            _ => None,
        }
    }
}

impl Node {
    /// What it holds, if it has said so since `since_ms`. Redis and Valkey tell only an offset.
    pub(crate) fn holding_since(&self, since_ms: i64) -> Option<Holding> {
        match self.account {
            _ if !self.is_kermes => (self.heard_ms > since_ms).then_some(match self.offset {
                0 => Holding::default(),
                offset => Holding { reign: PRESENT, offset },
            }),
            Some((account, heard_ms)) if heard_ms >= since_ms => Some(account.holding),
            _ => None,
        }
    }

    /// Whether it would stand for election unasked, as far as it has told us.
    pub(crate) fn is_willing(&self) -> bool {
        !self.has(Flags::NO_FAILOVER) && self.account.is_none_or(|(it, _)| !it.is_incomplete)
    }
}
