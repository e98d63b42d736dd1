//! The clients' side of the `multi` crate (book chapter 19).

use command::{CommandRef, Flags, OwnedArgs};
use db::Keyspace;
use multi::KeyState;

use super::{Client, ClientId, Clients};

#[derive(Debug)]
pub(crate) struct QueuedCommand {
    pub(crate) command: CommandRef,
    pub(crate) args: OwnedArgs,
    /// The database that will be selected once it has run.
    pub(crate) db: usize,
}

pub(crate) type Transaction = multi::Transaction<QueuedCommand, Flags>;

/// Looks at a key without deleting it, even if it has expired.
pub(crate) fn key_state(keyspace: &Keyspace, db: usize, key: &[u8]) -> KeyState {
    match keyspace.find(db, key.into()).map(|entry| entry.deadline_ms()) {
        None => KeyState::Missing,
        Some(Some(deadline_ms)) if deadline_ms < keyspace.now_ms() => KeyState::Expired,
        Some(_) => KeyState::Alive,
    }
}

impl Client {
    /// The database in which its next command will run, after any `SELECT` that is queued.
    pub(crate) fn next_db(&self) -> usize {
        let last = self.transaction.as_ref().and_then(|queued| queued.commands().last());
        last.map_or(self.db, |queued| queued.db)
    }
}

impl Clients {
    pub(crate) fn watch(&mut self, id: ClientId, key: &[u8], keyspace: &Keyspace) {
        let db = self[id].db;
        self.watches.change(|watches| watches.watch(id, db, key, key_state(keyspace, db, key)));
        self[id].watched_bytes = self.watches.bytes_of(id);
    }

    pub(crate) fn unwatch_all(&mut self, id: ClientId) {
        if std::mem::take(&mut self[id].watched_bytes) > 0 {
            self.watches.change(|watches| watches.unwatch_all(id));
        }
    }

    /// Drops a client's queued commands and its watches, and returns the commands.
    pub(crate) fn end_transaction(&mut self, id: ClientId) -> Option<Box<Transaction>> {
        self.unwatch_all(id);
        self[id].transaction.take()
    }

    /// Whether a key that the client watches has changed.
    pub(crate) fn is_watch_tripped(&self, id: ClientId, keyspace: &Keyspace) -> bool {
        self.watches.must_abort(id, |db, key| key_state(keyspace, db, key))
    }

    /// How many clients watch keys, and how many keys they watch.
    pub(crate) fn watch_counts(&self) -> (usize, usize) {
        (self.watches.client_count(), self.watches.key_count())
    }

    /// Whether any client watches a key or is blocked on one.
    #[inline]
    pub(crate) fn care_about_keys(&self) -> bool {
        !self.watches.is_empty() || self.has_key_waits()
    }

    /// A key has changed. It `is_dropped` if it has expired or was evicted.
    #[inline]
    pub(crate) fn trip_watches(&mut self, db: usize, key: &[u8], is_dropped: bool) {
        if !self.watches.is_empty() {
            self.watches.change(|watches| match is_dropped {
                true => watches.key_dropped(db, key),
                false => watches.key_changed(db, key),
            });
        }
    }

    /// Many keys of `db` are about to be replaced at once. `states` is as for
    /// [`multi::Watches::keys_replaced`]. The clients that are blocked there will look again.
    pub(crate) fn note_keys_replaced(
        &mut self,
        db: usize,
        states: impl Fn(&[u8]) -> Option<(KeyState, KeyState)>,
    ) {
        self.watches.change(|watches| watches.keys_replaced(db, states));
        self.wake_database(db);
    }
}
