//! Keeping a replica from being elected without keys that have moved into its shard.
//!
//! The source of a move keeps no copy, and does not wait for a replica of the target that is out of
//! reach. Such a replica finds that out in two ways. It hears that its primary owns a slot whose move
//! it has not seen end. Or, while the move is still open, the source tells it which offset it lacks.

use std::collections::BTreeMap;

use crate::message::Header;
use crate::topology::{Handle, ME, Transfer};
use crate::{Cluster, NodeId, SlotSet};

/// A source has deleted keys that `primary` had at `offset`, without word from the replica that is told.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct MissedKeys {
    pub(crate) primary: NodeId,
    pub(crate) offset: u64,
}

/// What a replica knows of the keys that have come to its primary.
#[derive(Debug, Default)]
pub(crate) struct Gains {
    /// Slots whose import the stream has ended, before the bus gave them to our primary.
    ended: SlotSet,
    /// Slots that the bus has given to our primary, before the stream ended their import.
    unended: SlotSet,
    /// An offset at which our primary had the keys of those. It is `u64::MAX` while we have heard of
    /// one only from other nodes.
    offset: u64,
    /// The last word of each source that says we have missed keys.
    reports: BTreeMap<NodeId, MissedKeys>,
}

impl Cluster {
    /// `claimant` has taken a slot from `former`.
    pub(crate) fn note_gain(&mut self, slot: u16, former: Option<Handle>, claimant: Handle) {
        let source = former.map(|former| &self.nodes[former]);
        if self.nodes[ME].primary != Some(claimant)
            || source.is_some_and(|source| source.shard == self.nodes[ME].shard)
        {
            return;
        }
        let would_be_told = self.nodes.is_importing(slot)
            && source
                .is_some_and(|it| it.is_kermes && self.now_ms - it.heard_ms <= self.timeout_ms());
        let was_awaited = self.nodes[claimant].is_kermes
            && self.migrations().iter().any(|import| import.slots().contains(slot));
        let gains = &mut self.lineage.gains;
        if !gains.ended.contains(slot) && !would_be_told && !was_awaited {
            gains.unended.insert(slot);
            gains.offset = u64::MAX;
        }
        gains.ended.remove(slot);
    }

    /// Our primary's stream says that it has all the keys of `slot`.
    pub(crate) fn note_import_ended(&mut self, slot: u16) {
        if self.nodes.owner(slot) != self.nodes[ME].primary {
            self.lineage.gains.ended.insert(slot);
        }
        self.lineage.gains.unended.remove(slot);
    }

    /// A message in which our primary claims all its slots was sent when it had their keys.
    pub(crate) fn note_import_offset(&mut self, sender: Handle, header: &Header) {
        if self.nodes[ME].primary == Some(sender) && header.slots.has_all(&self.nodes[sender].slots)
        {
            let gains = &mut self.lineage.gains;
            gains.offset = gains.offset.min(header.offset);
            if self.progress.offset >= gains.offset {
                gains.unended = SlotSet::default();
            }
        }
    }

    /// Each ping of a source says again what we have missed, or takes it back by its silence.
    pub(crate) fn note_missed_keys(&mut self, source: NodeId, missed: Option<MissedKeys>) {
        match missed {
            Some(missed) => self.lineage.gains.reports.insert(source, missed),
            None => self.lineage.gains.reports.remove(&source),
        };
    }

    pub(crate) fn may_lack_imported_keys(&self) -> bool {
        let (gains, offset) = (&self.lineage.gains, self.progress.offset);
        let primary = self.primary().map(|primary| primary.id);
        (offset < gains.offset && !gains.unended.is_empty())
            || gains.reports.values().any(|it| Some(it.primary) == primary && offset < it.offset)
    }

    /// Keys of a migrating slot are about to be deleted here. The target had them at `offset` of its
    /// stream, and `confirmed` of its replicas have them too.
    pub fn note_delivery(&mut self, slot: u16, offset: u64, confirmed: usize) {
        let Some(&Transfer::To(target)) = self.nodes.transfers.get(&slot) else { return };
        if confirmed >= self.nodes.replicas_of(target).count() {
            return;
        }
        let missed = MissedKeys { primary: self.nodes[target].id, offset };
        let replicas = self.nodes.replicas_of(target);
        let left_out = replicas.filter(|(_, it)| confirmed == 0 || !self.is_awaited(it));
        for replica in left_out.map(|(handle, _)| handle).collect::<Vec<_>>() {
            self.nodes[replica].missed_keys = Some((missed, self.now_ms));
        }
    }

    /// What we have to tell `replica`, until it has caught up or follows another primary.
    pub(crate) fn missed_keys_of(&mut self, replica: Handle) -> Option<MissedKeys> {
        let node = &self.nodes[replica];
        let (missed, since_ms) = node.missed_keys?;
        let is_due = node.primary.map(|it| &self.nodes[it]).is_some_and(|primary| {
            let has_lost_them =
                primary.offset < missed.offset && primary.heard_ms > since_ms + self.timeout_ms();
            primary.id == missed.primary && !has_lost_them && node.offset < missed.offset
        });
        if !is_due {
            self.nodes[replica].missed_keys = None;
        }
        (is_due && self.nodes[replica].is_kermes).then_some(missed)
    }
}
