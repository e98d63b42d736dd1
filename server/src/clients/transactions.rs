//! The commands that `MULTI` has queued, and the keys that `WATCH` looks after (book chapter 19).

use db::Keyspace;

use super::key_index::KeyIndex;
use super::{Client, ClientFlags, ClientId, Clients};
use command::{Arg, CommandRef, Flags, OwnedArgs};
use zmalloc::Meter;

pub(crate) struct Transaction {
    pub(crate) commands: Vec<(CommandRef, OwnedArgs)>,
    /// The flags that any queued command has, and those that any lacks. `EXEC` is checked as if it
    /// were all of them.
    pub(crate) any_has: Flags,
    pub(crate) any_lacks: Flags,
    /// A command was refused, so `EXEC` will be.
    pub(crate) failed: bool,
    /// The memory of the queued commands.
    pub(crate) bytes: usize,
}

impl Transaction {
    pub(crate) fn new() -> Self {
        Self {
            commands: Vec::new(),
            any_has: Flags::empty(),
            any_lacks: Flags::empty(),
            failed: false,
            bytes: 0,
        }
    }

    pub(crate) fn queue(&mut self, command: CommandRef, flags: Flags, args: &[Arg<'_>]) {
        if !self.failed {
            self.any_has |= flags;
            self.any_lacks |= !flags;
            self.bytes -= self.queue_bytes();
            let args = OwnedArgs::new(args);
            self.bytes += args.memory_usage(zmalloc::of_allocation);
            self.commands.push((command, args));
            self.bytes += self.queue_bytes();
        }
    }

    fn queue_bytes(&self) -> usize {
        zmalloc::of_allocation(self.commands.capacity() * size_of::<(CommandRef, OwnedArgs)>())
    }
}

/// About what watching a key takes, apart from the two copies of its name.
const WATCH_BYTES: usize = 200;

#[derive(Debug, Default)]
pub(crate) struct Watches {
    index: KeyIndex,
    /// The clients' own lists of their keys.
    lists: Meter,
}

/// `None` if there is no such key, and otherwise whether its deadline has passed.
fn has_expired(keyspace: &Keyspace, db: usize, key: &[u8]) -> Option<bool> {
    let entry = keyspace.find(db, key.into())?;
    Some(entry.deadline_ms().is_some_and(|deadline| deadline < keyspace.now_ms()))
}

impl Watches {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    pub(crate) fn watch(
        &mut self,
        id: ClientId,
        client: &mut Client,
        key: &[u8],
        keyspace: &Keyspace,
    ) {
        if !self.index.get(client.db, key).is_some_and(|watchers| watchers.contains(&id)) {
            self.index.add(client.db, key, id);
            client.watched_bytes += 2 * key.len() + WATCH_BYTES;
            let was_expired = has_expired(keyspace, client.db, key) == Some(true);
            self.lists.measure(|| client.watched.push((client.db, key.to_vec(), was_expired)));
        }
    }

    #[inline]
    pub(crate) fn memory_usage(&self) -> usize {
        self.index.memory_usage() + self.lists.bytes()
    }

    pub(crate) fn unwatch_all(&mut self, id: ClientId, client: &mut Client) {
        for (db, key, _) in &client.watched {
            self.index.remove(*db, key, id);
        }
        self.lists.measure(|| client.watched = Vec::new());
        client.watched_bytes = 0;
        client.flags.remove(ClientFlags::WATCH_TRIPPED);
    }

    /// Trips the watchers of a key that has changed. A key that had expired when it was watched
    /// does not change by being `removed` for that.
    #[inline]
    pub(crate) fn trip(&self, clients: &mut Clients, db: usize, key: &[u8], removed: bool) {
        for &id in self.index.get(db, key).into_iter().flatten() {
            let client = &mut clients[id];
            let is_stale = |watched: &&mut (usize, Vec<u8>, bool)| {
                watched.2 && watched.0 == db && watched.1 == key
            };
            match removed.then(|| client.watched.iter_mut().find(is_stale)).flatten() {
                Some((_, _, was_expired)) => *was_expired = false,
                None => client.flags.insert(ClientFlags::WATCH_TRIPPED),
            }
        }
    }

    /// Trips the watchers of the keys that `is_meant` picks, which are about to be deleted.
    pub(crate) fn trip_existing(
        &self,
        clients: &mut Clients,
        keyspace: &Keyspace,
        db: usize,
        is_meant: impl Fn(&[u8]) -> bool,
    ) {
        for key in self.index.keys(db).filter(|key| is_meant(key)) {
            if let Some(is_expired) = has_expired(keyspace, db, key) {
                self.trip(clients, db, key, is_expired);
            }
        }
    }

    /// Trips the watchers of `db`, which is about to be emptied or to get the keys of `replacement`.
    pub(crate) fn trip_database(
        &self,
        clients: &mut Clients,
        keyspace: &Keyspace,
        db: usize,
        replacement: Option<usize>,
    ) {
        for key in self.index.keys(db) {
            let (before, after) = (
                has_expired(keyspace, db, key),
                replacement.and_then(|other| has_expired(keyspace, other, key)),
            );
            for &id in self.index.get(db, key).into_iter().flatten() {
                let client = &mut clients[id];
                let watched =
                    client.watched.iter_mut().find(|watched| watched.0 == db && watched.1 == key);
                let Some((_, _, was_expired)) = watched else { continue };
                if (before.is_none() || *was_expired) && after != Some(false) {
                    *was_expired = after.is_some();
                } else {
                    client.flags.insert(ClientFlags::WATCH_TRIPPED);
                }
            }
        }
    }
}

impl Client {
    /// Whether a watched key has changed, or has expired without being deleted yet.
    pub(crate) fn is_watch_tripped(&self, keyspace: &Keyspace) -> bool {
        let has_since_expired = |(db, key, was_expired): &(usize, Vec<u8>, bool)| {
            !was_expired && has_expired(keyspace, *db, key) == Some(true)
        };
        self.has(ClientFlags::WATCH_TRIPPED) || self.watched.iter().any(has_since_expired)
    }
}
