//! Deleting all keys of some slots, and passing that on in a form that every replica takes.

use cluster::{Node, SlotSet};
use db::{Class, Event};

use crate::server::Server;

/// How many keys one deletion names. A replica serves its clients between them.
const KEYS_A_COMMAND: usize = 1000;

impl Server {
    /// The keys live on at their slots' owner, so no notification says that they are gone.
    pub(super) fn drop_keys_of(&mut self, slots: &SlotSet) {
        self.begin_unit();
        self.propagate_deletion_of(slots);
        self.flush_slots(slots);
        self.end_unit(false);
    }

    /// Whether all who follow us, or may soon do so, know `CLUSTER FLUSHSLOT`. Redis would skip it.
    pub(crate) fn replicas_take_flushslot(&self) -> bool {
        let Some(machine) = self.cluster.as_ref().map(|driver| &driver.machine) else {
            return false;
        };
        let shard = machine.myself().shard();
        let mut members = machine.nodes().skip(1).filter(|node| node.shard() == shard);
        // A tool that reads the stream gives no port.
        let mut replicas = self.replication.machine().replicas().iter();
        members.all(Node::is_kermes)
            && replicas.all(|replica| replica.node_id().is_some() || replica.address().port == 0)
    }

    /// Passes on the deletion of each key, before the slots are emptied. It only reads their names.
    pub(crate) fn propagate_deletion_of(&mut self, slots: &SlotSet) {
        if !self.effects.pending.is_on() {
            return;
        }
        let command: &[u8] = if self.config.lazyfree_lazy_server_del { b"UNLINK" } else { b"DEL" };
        for slot in slots.iter() {
            let mut keys = self.keyspace.entries_in_slot(slot).map(|entry| entry.key());
            while keys.len() > 0 {
                let words = [command].into_iter().chain(keys.by_ref().take(KEYS_A_COMMAND));
                self.effects.pending.push_removal(&Vec::from_iter(words), 0);
            }
        }
    }

    /// Empties slots at once, whatever their size. Nothing is propagated, and nobody is notified.
    pub(crate) fn flush_slots(&mut self, slots: &SlotSet) {
        let Some(moves) = self.slot_moves() else {
            return self.remove_keys_of(slots, Event::new(Class::Unpublished, "del"));
        };
        moves.note_emptied(slots);
        if slots.iter().all(|slot| self.keyspace.entries_in_slot(slot).len() == 0) {
            return;
        }
        let is_meant = |key: &[u8]| slots.contains(db::slot_of(key));
        self.dataset().announce_existing(0, is_meant);
        self.messaging.invalidate_everything(&mut self.clients);
        let key_count = slots.iter().map(|slot| self.keyspace.flush_slot(slot)).sum();
        self.keyspace.add_dirty(key_count);
        self.clock.for_a_slice(|| self.keyspace.release_flushed_slots());
    }

    /// The same key by key: for those who listen for `event`, and on a server outside a cluster,
    /// which may follow a node or load its AOF but has no table for each slot.
    pub(crate) fn remove_keys_of(&mut self, slots: &SlotSet, event: Event) {
        let name = |entry: &db::Entry| entry.key().to_vec();
        for db in 0..self.keyspace.database_count() {
            let keyspace = &self.keyspace;
            let keys: Vec<_> = if self.cluster.is_some() {
                slots.iter().flat_map(|slot| keyspace.entries_in_slot(slot)).map(name).collect()
            } else {
                let entries = keyspace.entries(db);
                entries.filter(|it| slots.contains(db::slot_of(it.key()))).map(name).collect()
            };
            for key in keys {
                self.keyspace.select(db).remove(key[..].into(), event);
            }
        }
    }
}
