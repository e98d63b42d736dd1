//! The keyspace together with all who must hear of its changes: watchers, blocked clients, caches,
//! subscribers, the AOF and replicas. Every change passes through here, so no handler can forget one.

use config::{Config, KeyspaceEvents};
use datatypes::Propagation;
use db::{Change, Changes, Class, Event, Interest, Keyspace};
use multi::KeyState;

use crate::clients::{ClientId, Clients, key_state};
use crate::messaging::Messaging;

pub(crate) struct Dataset<'a> {
    pub(crate) config: &'a Config,
    pub(crate) keyspace: &'a mut Keyspace,
    pub(crate) clients: &'a mut Clients,
    pub(crate) messaging: &'a mut Messaging,
    pub(crate) effects: &'a mut Propagation,
}

const fn setting_for(class: Class) -> KeyspaceEvents {
    match class {
        Class::Generic => KeyspaceEvents::GENERIC,
        Class::String => KeyspaceEvents::STRING,
        Class::List => KeyspaceEvents::LIST,
        Class::Set => KeyspaceEvents::SET,
        Class::Hash => KeyspaceEvents::HASH,
        Class::SortedSet => KeyspaceEvents::ZSET,
        Class::Stream => KeyspaceEvents::STREAM,
        Class::Array => KeyspaceEvents::ARRAY,
        Class::Expired => KeyspaceEvents::EXPIRED,
        Class::Evicted => KeyspaceEvents::EVICTED,
        Class::New => KeyspaceEvents::NEW,
        Class::Miss => KeyspaceEvents::KEY_MISS,
        Class::Overwritten => KeyspaceEvents::OVERWRITTEN,
        Class::TypeChanged => KeyspaceEvents::TYPE_CHANGED,
        Class::Module => KeyspaceEvents::MODULE,
        _ => KeyspaceEvents::empty(),
    }
}

/// The settings that need more than the names of the keys that have changed.
const DETAILED: KeyspaceEvents =
    KeyspaceEvents::OVERWRITTEN.union(KeyspaceEvents::TYPE_CHANGED).union(KeyspaceEvents::SUBKEYS);

// `Class` may grow, so that match needs its last arm. This fails to compile if a class falls into it.
const _: () = {
    let mut classes = Class::ALL;
    while let [class, rest @ ..] = classes {
        assert!(matches!(class, Class::Unpublished) || !setting_for(*class).is_empty());
        classes = rest;
    }
};

impl Dataset<'_> {
    /// Has the keyspace record as much as those who are listening now need.
    #[inline]
    pub(crate) fn choose_what_to_record(&mut self) {
        let published = self.config.notify_keyspace_events;
        self.keyspace.set_interest(if !published.is_empty() {
            if published.intersects(DETAILED) { Interest::Details } else { Interest::Misses }
        } else if self.clients.care_about_keys() || self.messaging.is_tracking() {
            Interest::Writes
        } else if self.effects.is_on() {
            if self.effects.is_previewed() { Interest::Writes } else { Interest::Removals }
        } else {
            Interest::Nothing
        });
    }

    /// Acts on the keyspace's record, which it takes into `changes`. Keys and fields that expired under
    /// a command did so before it, so their deletions go ahead of its effects, which start at
    /// `first_effect`.
    pub(crate) fn announce(
        &mut self,
        changes: &mut Changes,
        author: Option<ClientId>,
        first_effect: usize,
    ) {
        let first_removal = self.effects.len();
        self.keyspace.take_changes(changes);
        for change in changes.iter() {
            self.announce_one(change, author);
        }
        self.effects.move_before(first_effect, first_removal);
    }

    fn announce_one(&mut self, change: Change<'_>, author: Option<ClientId>) {
        let Change { db, key, event, fields, .. } = change;
        let is_dropped = matches!(event.class(), Class::Expired | Class::Evicted);
        if is_dropped {
            let is_lazy = match event.class() {
                Class::Expired => self.config.lazyfree_lazy_expire,
                _ => self.config.lazyfree_lazy_eviction,
            };
            self.effects.push_removal(&[if is_lazy { b"UNLINK" } else { b"DEL" }, key], db);
        }
        let are_fields_dropped = !fields.is_empty() && event == Event::FIELDS_EXPIRED;
        if are_fields_dropped {
            let words = [b"HDEL", key].into_iter().chain(fields.iter().map(Vec::as_slice));
            self.effects.push_removal(&words.collect::<Vec<_>>(), db);
        }
        if !event.is_quiet() {
            self.clients.trip_watches(db, key, is_dropped);
            if self.messaging.is_tracking() {
                // What has expired or was evicted is no client's own write.
                let author = author.filter(|_| !is_dropped && !are_fields_dropped);
                let author = author.map(|author| self.clients.origin_of(author));
                self.messaging.invalidate(self.clients, db, key, author);
            }
        }
        if event.class() != Class::Miss {
            self.clients.wake_key(db, key);
        }
        let setting = self.config.notify_keyspace_events;
        if setting.intersects(setting_for(event.class())) {
            self.messaging.notify(self.clients, setting, db, key, event.name());
            if setting.intersects(KeyspaceEvents::SUBKEYS) && !fields.is_empty() {
                self.messaging.notify_of_fields(self.clients, setting, change);
            }
        }
    }

    /// Empties one database, or all, and returns how many keys there were.
    pub(crate) fn flush(&mut self, only: Option<usize>, in_background: bool) -> usize {
        self.messaging.invalidate_everything(self.clients);
        let mut key_count = 0;
        for db in only.map_or(0..self.config.databases, |db| db..db + 1) {
            self.announce_existing(db, |_| true);
            key_count += match in_background {
                true => self.keyspace.flush_in_background(db),
                false => self.keyspace.flush(db),
            };
        }
        key_count
    }

    pub(crate) fn swap(&mut self, first: usize, second: usize) {
        if first != second {
            for (db, other) in [(first, second), (second, first)] {
                let state = |db, key: &[u8]| key_state(self.keyspace, db, key);
                self.clients
                    .note_keys_replaced(db, |key| Some((state(db, key), state(other, key))));
            }
        }
        self.messaging.invalidate_everything(self.clients);
        self.keyspace.swap(first, second);
    }

    /// Trips the watches of the keys in `db` that exist and that `is_meant` picks, and wakes the clients
    /// that are blocked there. It is for keys that are about to go at once, or have just been loaded.
    pub(crate) fn announce_existing(&mut self, db: usize, is_meant: impl Fn(&[u8]) -> bool) {
        self.clients.note_keys_replaced(db, |key| {
            is_meant(key).then(|| (key_state(self.keyspace, db, key), KeyState::Missing))
        });
    }
}
