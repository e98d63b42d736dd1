//! Telling all who care of what the keyspace has recorded.

use std::mem;

use db::{Change, Class, Interest};

use crate::clients::{ClientId, Topic};
use crate::server::Server;
use config::KeyspaceEvents;

const fn setting_for(class: Class) -> KeyspaceEvents {
    match class {
        Class::Generic => KeyspaceEvents::GENERIC,
        Class::String => KeyspaceEvents::STRING,
        Class::List => KeyspaceEvents::LIST,
        Class::Set => KeyspaceEvents::SET,
        Class::Hash => KeyspaceEvents::HASH,
        Class::SortedSet => KeyspaceEvents::ZSET,
        Class::Stream => KeyspaceEvents::STREAM,
        Class::Expired => KeyspaceEvents::EXPIRED,
        Class::Evicted => KeyspaceEvents::EVICTED,
        Class::New => KeyspaceEvents::NEW,
        Class::Miss => KeyspaceEvents::KEY_MISS,
        Class::Module => KeyspaceEvents::MODULE,
        _ => KeyspaceEvents::empty(),
    }
}

// `Class` may grow, so that match needs its last arm. This fails to compile if a class falls into it.
const _: () = {
    let mut classes = Class::ALL;
    while let [class, rest @ ..] = classes {
        assert!(matches!(class, Class::Unpublished) || !setting_for(*class).is_empty());
        classes = rest;
    }
};

impl Server {
    /// How much the keyspace has to record for those who are listening now.
    #[inline]
    pub(super) fn interest(&self) -> Interest {
        if !self.config.notify_keyspace_events.is_empty() {
            Interest::Misses
        } else if !self.watches.is_empty() || self.blocking.has_waiters() || self.tracking.is_on() {
            Interest::Writes
        } else if self.propagation.is_on() {
            Interest::Removals
        } else {
            Interest::Nothing
        }
    }

    /// Acts on the record. Keys and fields that expired under a command did so before it, so their
    /// deletions are passed on ahead of its effects, which start at `first_effect`.
    #[inline]
    pub(crate) fn drain_changes(&mut self, author: Option<ClientId>, first_effect: usize) {
        if self.keyspace.has_changes() {
            let (mut changes, first_removal) =
                (mem::take(&mut self.changes), self.propagation.len());
            self.keyspace.take_changes(&mut changes);
            changes.iter().for_each(|change| self.act_on(change, author));
            self.propagation.move_before(first_effect, first_removal);
            self.changes = changes;
        }
    }

    fn act_on(&mut self, change: Change<'_>, author: Option<ClientId>) {
        let Change { db, key, event, fields, .. } = change;
        let is_lazy = match event.class() {
            Class::Expired => Some(self.config.lazyfree_lazy_expire),
            Class::Evicted => Some(self.config.lazyfree_lazy_eviction),
            _ => None,
        };
        if let Some(is_lazy) = is_lazy {
            self.propagation.push_removal(&[if is_lazy { b"UNLINK" } else { b"DEL" }, key], db);
        }
        if !fields.is_empty() {
            let words = [b"HDEL", key].into_iter().chain(fields.iter().map(Vec::as_slice));
            self.propagation.push_removal(&words.collect::<Vec<_>>(), db);
        }
        if !event.is_quiet() {
            self.watches.trip(&mut self.clients, db, key, is_lazy.is_some());
            if self.tracking.is_on() {
                let author = author.filter(|_| is_lazy.is_none() && fields.is_empty());
                let author = author.map(|author| self.origin_of(author));
                self.tracking.invalidate(&mut self.clients, key, author);
            }
        }
        if event.class() != Class::Miss {
            self.blocking.key_changed(db, key);
        }
        if self.config.notify_keyspace_events.intersects(setting_for(event.class()))
            && !self.subscriptions.is_empty()
        {
            self.notify(db, key, event.name().as_bytes());
        }
    }

    fn notify(&mut self, db: usize, key: &[u8], event: &[u8]) {
        let channels = [
            (KeyspaceEvents::KEYSPACE, "keyspace", key, event),
            (KeyspaceEvents::KEYEVENT, "keyevent", event, key),
        ];
        for (setting, family, subject, message) in channels {
            if self.config.notify_keyspace_events.contains(setting) {
                let channel = [format!("__{family}@{db}__:").as_bytes(), subject].concat();
                self.subscriptions.publish(&mut self.clients, Topic::Channel, &channel, message);
            }
        }
    }

    /// Empties one database, or all, and returns how many keys there were.
    pub(crate) fn flush_databases(&mut self, only: Option<usize>, in_background: bool) -> usize {
        self.tracking.invalidate_everything(&mut self.clients);
        let flush = |db| {
            self.watches.trip_database(&mut self.clients, &self.keyspace, db, None);
            self.blocking.database_changed(db);
            match in_background {
                true => self.keyspace.flush_in_background(db),
                false => self.keyspace.flush(db),
            }
        };
        only.map_or(0..self.config.databases, |db| db..db + 1).map(flush).sum()
    }

    pub(crate) fn swap_databases(&mut self, first: usize, second: usize) {
        for (db, other) in
            [(first, second), (second, first)].into_iter().filter(|_| first != second)
        {
            self.watches.trip_database(&mut self.clients, &self.keyspace, db, Some(other));
            self.blocking.database_changed(db);
        }
        self.tracking.invalidate_everything(&mut self.clients);
        self.keyspace.swap(first, second);
    }
}
