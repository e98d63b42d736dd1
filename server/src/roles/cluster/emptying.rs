//! Deleting all keys of some slots, and propagating that in a form that every replica understands.

use cluster::SlotSet;
use db::{Class, Event};

use super::Moves;
use crate::clock::Clock;
use crate::dataset::Dataset;

/// How many keys one propagated `DEL` names. A replica serves its clients between two of them.
const KEYS_A_COMMAND: usize = 1000;

/// The keys, by slot. A server outside a cluster has this view too, since it may replicate a cluster
/// node or load the AOF of one.
pub(crate) struct SlotKeys<'a> {
    pub(crate) dataset: Dataset<'a>,
    pub(crate) clock: &'a mut Clock,
    /// `None` outside a cluster, where the keyspace has no table for each slot.
    pub(crate) moves: Option<&'a mut Moves>,
}

impl SlotKeys<'_> {
    /// Propagates the deletion of each key by name. It must be called before the slots are emptied.
    pub(crate) fn propagate_deletion(&mut self, slots: &SlotSet) {
        let Dataset { config, keyspace, effects, .. } = &mut self.dataset;
        if !effects.is_on() {
            return;
        }
        let command: &[u8] = if config.lazyfree_lazy_server_del { b"UNLINK" } else { b"DEL" };
        for db in 0..keyspace.database_count() {
            for table in slots.iter().map(|slot| &keyspace.tables(db)[usize::from(slot)]) {
                let mut keys = table.iter().map(|entry| entry.key());
                while keys.len() > 0 {
                    let words = [command].into_iter().chain(keys.by_ref().take(KEYS_A_COMMAND));
                    effects.push_removal(&Vec::from_iter(words), db);
                }
            }
        }
    }

    /// The same, but for many keys as `CLUSTER FLUSHSLOT`, whose cost does not grow with their number.
    pub(crate) fn propagate_flush(&mut self, slots: &SlotSet) {
        let Dataset { keyspace, effects, .. } = &mut self.dataset;
        if slots.iter().map(|slot| keyspace.slot_len(slot)).sum::<usize>() <= KEYS_A_COMMAND {
            return self.propagate_deletion(slots);
        }
        for slot in slots.iter().filter(|&slot| keyspace.slot_len(slot) > 0) {
            effects.push_removal(&[b"CLUSTER", b"FLUSHSLOT", slot.to_string().as_bytes()], 0);
        }
    }

    /// Empties slots at once, whatever their size. It propagates nothing, and sends no keyspace
    /// notification.
    pub(crate) fn flush(&mut self, slots: &SlotSet) {
        let Some(moves) = &mut self.moves else {
            return self.remove_one_by_one(slots, Event::new(Class::Unpublished, "del"));
        };
        moves.note_emptied(slots);
        if slots.iter().all(|slot| self.dataset.keyspace.slot_len(slot) == 0) {
            return;
        }
        for db in 0..self.dataset.keyspace.database_count() {
            self.dataset.announce_existing(db, |key| slots.contains(db::slot_of(key)));
        }
        let Dataset { keyspace, clients, messaging, .. } = &mut self.dataset;
        messaging.invalidate_everything(clients);
        let key_count = slots.iter().map(|slot| keyspace.flush_slot(slot)).sum();
        keyspace.add_dirty(key_count);
        self.clock.for_a_slice(|| keyspace.release_flushed_slots());
    }

    /// Empties slots key by key, and records `event` for each. That is needed when clients listen
    /// for keyspace notifications, and outside a cluster.
    pub(crate) fn remove_one_by_one(&mut self, slots: &SlotSet, event: Event) {
        let (keyspace, name) = (&mut *self.dataset.keyspace, |it: &db::Entry| it.key().to_vec());
        for db in 0..keyspace.database_count() {
            let keys: Vec<_> = if self.moves.is_some() {
                let tables = keyspace.tables(db);
                slots.iter().flat_map(|slot| &tables[usize::from(slot)]).map(name).collect()
            } else {
                let entries = keyspace.entries(db);
                entries.filter(|it| slots.contains(db::slot_of(it.key()))).map(name).collect()
            };
            for key in keys {
                keyspace.select(db).remove(key[..].into(), event);
            }
        }
    }
}
