//! The known nodes, who replicates whom, and who owns each slot. Its methods keep these consistent.

use std::collections::{BTreeMap, HashMap};
use std::num::NonZeroU16;
use std::ops::{Index, IndexMut};

use crate::node::Flags;
use crate::{Node, NodeId, SLOTS, SlotSet};

/// A node's place in the table. It is used again after the node is removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Handle(NonZeroU16);

pub(crate) const ME: Handle = Handle(NonZeroU16::MIN);

impl Handle {
    fn at(index: usize) -> Option<Self> {
        NonZeroU16::new(u16::try_from(index + 1).ok()?).map(Self)
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        usize::from(self.0.get()) - 1
    }
}

/// A slot whose keys are on their way from or to this node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Transfer {
    To(Handle),
    From(Handle),
}

#[derive(Debug)]
pub(crate) struct Topology {
    nodes: Vec<Option<Node>>,
    /// It is never iterated, so that a simulation can be replayed.
    by_id: HashMap<NodeId, Handle>,
    owners: Box<[Option<Handle>]>,
    pub(crate) transfers: BTreeMap<u16, Transfer>,
    /// Slots that their owner has stopped claiming. They stay with it until another node claims
    /// them, which then needs no greater epoch.
    pub(crate) disowned: SlotSet,
    /// Slots that have left their owner since the driver was last told.
    pub(crate) released: SlotSet,
}

impl Topology {
    pub(crate) fn new(myself: Node) -> Self {
        Self {
            by_id: HashMap::from([(myself.id, ME)]),
            nodes: vec![Some(myself)],
            owners: vec![None; SLOTS].into(),
            transfers: BTreeMap::new(),
            disowned: SlotSet::default(),
            released: SlotSet::default(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.by_id.len()
    }

    /// Every handle's index is below this.
    pub(crate) fn places(&self) -> usize {
        self.nodes.len()
    }

    pub(crate) fn at(&self, index: usize) -> Option<Handle> {
        Handle::at(index).filter(|_| self.nodes[index].is_some())
    }

    pub(crate) fn find(&self, id: NodeId) -> Option<Handle> {
        self.by_id.get(&id).copied()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Handle, &Node)> {
        let places = self.nodes.iter().enumerate();
        places.filter_map(|(index, node)| Some((Handle::at(index)?, node.as_ref()?)))
    }

    /// The other nodes, as a copy that stays valid while the table is changed.
    pub(crate) fn others(&self) -> Vec<Handle> {
        self.iter().skip(1).map(|(handle, _)| handle).collect()
    }

    pub(crate) fn replicas_of(&self, primary: Handle) -> impl Iterator<Item = (Handle, &Node)> {
        self.iter().filter(move |(_, node)| node.primary == Some(primary))
    }

    /// Our primary if we have one, and otherwise this node.
    pub(crate) fn head_of_my_shard(&self) -> Handle {
        self[ME].primary.unwrap_or(ME)
    }

    /// `None` if the table is full.
    pub(crate) fn add(&mut self, node: Node) -> Option<Handle> {
        let has_gaps = self.len() < self.places();
        let gap = has_gaps.then(|| self.nodes.iter().position(Option::is_none)).flatten();
        let handle = Handle::at(gap.unwrap_or(self.places()))?;
        self.nodes.resize_with(self.places().max(handle.index() + 1), || None);
        self.by_id.insert(node.id, handle);
        self.nodes[handle.index()] = Some(node);
        Some(handle)
    }

    pub(crate) fn rename(&mut self, handle: Handle, id: NodeId) {
        let old = std::mem::replace(&mut self[handle].id, id);
        self.by_id.remove(&old);
        self.by_id.insert(id, handle);
    }

    /// Removes a node and every mention of it.
    pub(crate) fn remove(&mut self, handle: Handle) {
        self.release_slots_of(handle);
        self.leave_primary(handle);
        self.transfers.retain(|_, (Transfer::To(peer) | Transfer::From(peer))| *peer != handle);
        for node in self.nodes.iter_mut().flatten() {
            node.reports.retain(|&(reporter, _)| reporter != handle);
            node.primary.take_if(|primary| *primary == handle);
        }
        self.nodes[handle.index()].take().map(|node| self.by_id.remove(&node.id));
    }

    #[inline]
    pub(crate) fn owner(&self, slot: u16) -> Option<Handle> {
        self.owners.get(usize::from(slot)).copied().flatten()
    }

    pub(crate) fn assign(&mut self, slot: u16, owner: Option<Handle>) {
        let former = std::mem::replace(&mut self.owners[usize::from(slot)], owner);
        self.disowned.remove(slot);
        if let Some(former) = former.filter(|_| former != owner) {
            self[former].slots.remove(slot);
            self.released.insert(slot);
        }
        let Some(owner) = owner else { return };
        // In a cluster that uses replicas at all, a new shard is meant to have one too.
        if self[owner].slots.is_empty() && self.iter().any(|(_, node)| node.primary.is_some()) {
            self[owner].flags.insert(Flags::WANTS_REPLICA);
        }
        self[owner].slots.insert(slot);
    }

    pub(crate) fn release_slots_of(&mut self, handle: Handle) {
        for slot in self[handle].slots.clone().iter() {
            self.assign(slot, None);
        }
    }

    pub(crate) fn is_importing(&self, slot: u16) -> bool {
        matches!(self.transfers.get(&slot), Some(Transfer::From(_)))
    }

    pub(crate) fn make_primary(&mut self, handle: Handle) {
        let was_replica = self[handle].primary.is_some();
        self.leave_primary(handle);
        let flags = &mut self[handle].flags;
        *flags = (*flags - Flags::REPLICA) | Flags::PRIMARY;
        flags.set(Flags::WANTS_REPLICA, was_replica || flags.contains(Flags::WANTS_REPLICA));
    }

    pub(crate) fn make_replica(&mut self, handle: Handle, primary: Option<Handle>) {
        self.release_slots_of(handle);
        self.leave_primary(handle);
        let node = &mut self[handle];
        node.flags = (node.flags - Flags::PRIMARY - Flags::WANTS_REPLICA) | Flags::REPLICA;
        node.primary = primary;
        if let Some(primary) = primary {
            self[primary].flags.insert(Flags::WANTS_REPLICA);
            self.set_shard(handle, self[primary].shard);
        }
    }

    /// Replicas go with their primary. Redis refuses a `nodes.conf` in which they differ.
    pub(crate) fn set_shard(&mut self, handle: Handle, shard: NodeId) {
        self[handle].shard = shard;
        let replicas = self.nodes.iter_mut().flatten().filter(|node| node.primary == Some(handle));
        for replica in replicas {
            replica.shard = shard;
        }
    }

    /// A primary whose last replica leaves on purpose is not given another by replica migration.
    fn leave_primary(&mut self, handle: Handle) {
        if let Some(primary) = self[handle].primary.take()
            && self.replicas_of(primary).next().is_none()
        {
            self[primary].flags.remove(Flags::WANTS_REPLICA);
        }
    }
}

impl Index<Handle> for Topology {
    type Output = Node;

    #[inline]
    fn index(&self, handle: Handle) -> &Node {
        self.nodes[handle.index()].as_ref().expect("removing a node removes its handles")
    }
}

impl IndexMut<Handle> for Topology {
    fn index_mut(&mut self, handle: Handle) -> &mut Node {
        self.nodes[handle.index()].as_mut().expect("removing a node removes its handles")
    }
}
