//! Keeping a replica from being elected without keys that have moved into its shard.
//!
//! The source of a move keeps no copy. A key that moves by itself leaves only when each replica of the
//! target that could be elected has it, so there is nothing to miss. An atomic move does not wait for a
//! replica that is out of reach. Such a replica hears that its primary owns a slot whose move it has
//! not seen end, and does not stand until it has caught up.

use crate::message::Header;
use crate::topology::{Handle, ME, Transfer};
use crate::{Cluster, Node, SlotSet};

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
        // A Kermes at either end has waited for us with each key.
        let has_each_key = self.nodes.is_importing(slot)
            && (self.nodes[claimant].is_kermes || source.is_some_and(|it| it.is_kermes));
        let was_awaited = self.nodes[claimant].is_kermes
            && self.migrations().iter().any(|import| import.slots().contains(slot));
        let gains = &mut self.lineage.gains;
        if !gains.ended.contains(slot) && !has_each_key && !was_awaited {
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

    pub(crate) fn may_lack_imported_keys(&self) -> bool {
        let gains = &self.lineage.gains;
        self.progress.offset < gains.offset && !gains.unended.is_empty()
    }

    /// How many replicas could be promoted in the shard to which `slot` is migrating. `None` unless it
    /// is migrating to a primary that has replicas and does not wait for them itself, as a Kermes does.
    pub fn replicas_of_target(&self, slot: u16) -> Option<usize> {
        let &Transfer::To(target) = self.nodes.transfers.get(&slot)? else { return None };
        let mut replicas = self.nodes.replicas_of(target).map(|(_, node)| node).peekable();
        replicas.peek().filter(|_| !self.nodes[target].is_kermes)?;
        Some(replicas.filter(|it| it.is_willing() && !self.is_known_to_be_empty(it)).count())
    }

    /// Whether the keys of `slot` are coming to our shard one by one.
    pub fn imports_by_key(&self, slot: u16) -> bool {
        self.nodes.is_importing(slot)
    }

    /// The nodes that could be elected in our place, each with the offset that it has acknowledged.
    /// `acknowledged` gives that offset for a node that has a replication link to us.
    ///
    /// A link knows sooner than the bus that a node follows us, or that it has data. So a replica is
    /// taken for empty only while its link shows it too.
    pub fn electable_replicas(
        &self,
        acknowledged: impl Fn(&Node) -> Option<u64>,
    ) -> impl Iterator<Item = (&Node, u64)> {
        self.nodes().filter(|node| node.is_willing()).filter_map(move |node| {
            let offset = acknowledged(node);
            let could_stand = match offset {
                None => node.primary == Some(ME),
                Some(0) => !self.is_known_to_be_empty(node),
                Some(_) => true,
            };
            could_stand.then_some((node, offset.unwrap_or(0)))
        })
    }

    /// A node's offset is 0 also when it has not spoken since our start, and one that is out of reach
    /// may have synced since it last did.
    fn is_known_to_be_empty(&self, node: &Node) -> bool {
        node.offset == 0 && node.heard_ms > node.created_ms && self.is_in_reach(node)
    }
}
