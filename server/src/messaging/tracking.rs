//! Client-side caching: telling clients when a key that they may have cached changes.

use std::mem;

use command::{Arg, CommandRef, Flags, KeyPermissions};
use config::Config;
use pubsub::{Broadcasts, Readers, TrackingMode};
use rand::rngs::SmallRng;
use zmalloc::Metered;

use super::Messaging;
use crate::clients::{ClientFlags, ClientId, Clients};

/// The most keys that one turn forgets to bring the table to its size, beyond those that it has added.
const FORGOTTEN_A_TURN: usize = 1000;
/// What the table of readers may take, however low `maxmemory` is.
const TABLE_BYTES_MIN: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Tracking {
    /// It names clients by number, since an id may be given to another.
    readers: Metered<Readers>,
    broadcasts: Metered<Broadcasts<ClientId>>,
    client_count: usize,
    /// How many readers this turn has added.
    added_count: usize,
}

/// The figures of `INFO`.
pub(crate) struct TrackingCounts {
    pub(crate) clients: usize,
    pub(crate) keys: usize,
    pub(crate) readers: usize,
    pub(crate) prefixes: usize,
}

impl Messaging {
    /// Whether changes of keys matter to tracking.
    #[inline]
    pub(crate) fn is_tracking(&self) -> bool {
        self.tracking.client_count + self.tracking.readers.reader_count() > 0
    }

    pub(crate) fn tracking_counts(&self) -> TrackingCounts {
        let Tracking { readers, broadcasts, client_count, .. } = &self.tracking;
        TrackingCounts {
            clients: *client_count,
            keys: readers.key_count(),
            readers: readers.reader_count(),
            prefixes: broadcasts.prefix_count(),
        }
    }

    /// The memory of the table of readers, and of the keys that wait to be broadcast.
    #[inline]
    pub(crate) fn tracking_bytes(&self) -> usize {
        self.tracking.readers.bytes() + self.tracking.broadcasts.bytes()
    }

    /// Turns tracking on for a client, if it is not, and adds to its prefixes.
    pub(crate) fn start_tracking<'a>(
        &mut self,
        clients: &'a mut Clients,
        id: ClientId,
        prefixes: &[&[u8]],
    ) -> &'a mut pubsub::TrackingOptions {
        self.tracking.client_count += usize::from(clients[id].tracking.is_none());
        let options = clients[id].tracking.get_or_insert_default();
        for prefix in prefixes {
            options.add_prefix(prefix);
            self.tracking.broadcasts.change(|broadcasts| broadcasts.listen(id, prefix));
        }
        options
    }

    pub(crate) fn stop_tracking(&mut self, clients: &mut Clients, id: ClientId) {
        let Some(options) = clients[id].tracking.take() else { return };
        self.tracking.client_count -= 1;
        for prefix in options.prefixes() {
            self.tracking.broadcasts.change(|broadcasts| broadcasts.stop_listening(id, prefix));
        }
    }

    /// Stops tracking for a client that is being closed or reset. If another connection gets its
    /// invalidations, that one would get no more and cannot know it, so it is told to drop its cache.
    pub(super) fn abandon_tracking(&mut self, clients: &mut Clients, id: ClientId) {
        if let Some(options) = &clients[id].tracking
            && options.redirect.is_some()
            && options.may_have_cached()
        {
            send_invalidation(clients, id, None);
        }
        self.stop_tracking(clients, id);
    }

    /// Remembers the keys that a command of the client `id`, or of its script, has read.
    pub(crate) fn track_reads(
        &mut self,
        clients: &mut Clients,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
    ) {
        let client = &mut clients[id];
        let Some(options) = client.tracking.as_mut().filter(|it| it.tracks_reads()) else { return };
        // A read-only script is tracked by what it calls, not by the keys that it declares.
        if !command.has(Flags::READONLY) || command.has(Flags::RUNS_LUA) {
            return;
        }
        for (position, _) in command.key_positions(args) {
            let is_new = self.tracking.readers.change(|it| it.add(&args[position], client.number));
            self.tracking.added_count += usize::from(is_new);
            options.has_read = true;
        }
    }

    /// A key has changed. `author` is the client whose command or script changed it.
    pub(crate) fn invalidate(
        &mut self,
        clients: &mut Clients,
        db: usize,
        key: &[u8],
        author: Option<ClientId>,
    ) {
        self.tracking.broadcasts.change(|broadcasts| broadcasts.key_changed(db, key, author));
        self.tracking.forget_readers(clients, key, author);
    }

    /// A database was emptied or replaced, so clients must drop all that they have.
    pub(crate) fn invalidate_everything(&mut self, clients: &mut Clients) {
        if !self.is_tracking() {
            return;
        }
        for id in clients.matching(|client| client.tracking.is_some()) {
            send_invalidation(clients, id, None);
        }
        self.tracking.readers.change(Readers::clear);
    }

    /// At the end of a turn: keeps the table to its size, and broadcasts what has changed.
    pub(crate) fn finish_tracking_turn(
        &mut self,
        clients: &mut Clients,
        config: &Config,
        rng: &mut SmallRng,
    ) {
        let tracking = &mut self.tracking;
        for _ in 0..FORGOTTEN_A_TURN + mem::take(&mut tracking.added_count) {
            if !tracking.is_too_big(config) {
                break;
            }
            let Some(key) = tracking.readers.random_key(datatypes::below(rng)) else { break };
            let key = key.to_vec();
            tracking.forget_readers(clients, &key, None);
        }
        for batch in tracking.broadcasts.batches() {
            let client = &clients[batch.listener];
            let no_loop = client.tracking.as_ref().is_some_and(|options| options.no_loop);
            let user = client.user.as_deref().filter(|user| !user.sees_all_keys_everywhere());
            let keys =
                batch.keys(no_loop, |db, key| user.is_none_or(|user| user.sees_key(db, key)));
            if !keys.is_empty() {
                send_invalidation(clients, batch.listener, Some(&keys));
            }
        }
        tracking.broadcasts.change(Broadcasts::clear);
    }
}

impl Tracking {
    fn is_too_big(&self, config: &Config) -> bool {
        let (keys_max, maxmemory) = (config.tracking_table_max_keys, config.maxmemory as usize);
        (keys_max > 0 && self.readers.key_count() > keys_max)
            || (maxmemory > 0 && self.readers.bytes() > (maxmemory / 10).max(TABLE_BYTES_MIN))
    }

    fn forget_readers(&mut self, clients: &mut Clients, key: &[u8], author: Option<ClientId>) {
        let mut has_readers = false;
        for number in self.readers.of(key) {
            has_readers = true;
            let Some(id) = clients.by_number(number) else { continue };
            let Some(options) = &clients[id].tracking else { continue };
            let is_own_write = options.no_loop && Some(id) == author;
            if options.mode != TrackingMode::Broadcast && !is_own_write {
                send_invalidation(clients, id, Some(&[key]));
            }
        }
        if has_readers {
            self.readers.change(|readers| readers.forget(key));
        }
    }
}

/// Tells the client `id`, or the one that it redirects to, to drop `keys`, or with `None`, all.
fn send_invalidation(clients: &mut Clients, id: ClientId, keys: Option<&[&[u8]]>) {
    let Some(options) = &clients[id].tracking else { return };
    let Some(redirect) = options.redirect else {
        return clients.send(id, |reply| pubsub::write_invalidation(reply, keys, false));
    };
    if let Some(target) = clients.by_number(redirect) {
        let is_subscribed = clients[target].has(ClientFlags::SUBSCRIBED);
        clients.send(target, |reply| pubsub::write_invalidation(reply, keys, is_subscribed));
    } else if let Some(options) = &mut clients[id].tracking {
        options.is_redirect_broken = true;
        clients.send(id, |reply| pubsub::write_broken_redirect(reply, redirect));
    }
}
