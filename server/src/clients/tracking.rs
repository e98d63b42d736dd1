//! Client-side caching: telling clients when a key that they may have cached changes.
//!
//! By default the server remembers who read which key, and tells each reader once. In broadcast
//! mode it remembers nothing, and tells of every key under the client's prefixes, once a turn.
//! Keys are not told apart by database.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use dict::Dict;
use rand::Rng;
use rand::rngs::SmallRng;
use resp::Reply;

use super::{ClientFlags, ClientId, Clients};
use crate::server::Server;
use command::{Arg, CommandRef, Flags};
use zmalloc::Meter;

/// The channel on which a RESP2 connection hears for another.
const CHANNEL: &str = "__redis__:invalidate";
/// The most keys that one turn forgets to bring the table to its size, beyond those that it has added.
const FORGOTTEN_A_TURN: usize = 1000;
/// About what a prefix takes, apart from the two copies of its text.
const PREFIX_BYTES: usize = 250;

/// Which of a client's keys are tracked.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum TrackingMode {
    /// Those that it reads.
    #[default]
    Reads,
    /// Those that it reads right after `CLIENT CACHING YES`.
    OptIn,
    /// Those that it reads, except right after `CLIENT CACHING NO`.
    OptOut,
    /// All that start with one of its prefixes.
    Broadcast,
}

/// What a client has asked for.
#[derive(Debug, Default)]
pub(crate) struct TrackingOptions {
    pub(crate) mode: TrackingMode,
    /// The number of the client that is told instead.
    pub(crate) redirect: Option<u64>,
    pub(crate) is_redirect_broken: bool,
    /// It is not told of its own writes.
    pub(crate) no_loop: bool,
    pub(crate) prefixes: BTreeSet<Vec<u8>>,
    /// `CLIENT CACHING` has been sent for the next command or transaction.
    pub(crate) has_exception: bool,
    /// It has read a key that was tracked for it.
    pub(crate) has_read: bool,
    /// About what its prefixes take.
    pub(crate) prefix_bytes: usize,
}

#[derive(Debug, Default)]
struct Broadcast {
    listeners: BTreeSet<ClientId>,
    /// The keys that have changed this turn, each with its writer if it has had only one.
    changed: BTreeMap<Vec<u8>, Option<ClientId>>,
}

#[derive(Default)]
pub(crate) struct Tracking {
    /// Each key's readers, by number: one that has left is dropped only when the key is.
    readers: Dict<Vec<u8>, BTreeSet<u64>>,
    reader_count: usize,
    broadcasts: BTreeMap<Vec<u8>, Broadcast>,
    client_count: usize,
    /// How many readers this turn has added.
    added_count: usize,
    /// The memory of `readers`, and what it may take.
    table: Meter,
    table_bytes_max: Option<usize>,
    /// The memory of `broadcasts`.
    pending: Meter,
}

impl Tracking {
    /// Whether changes of keys matter to it.
    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.client_count + self.reader_count > 0
    }

    pub(crate) fn client_count(&self) -> usize {
        self.client_count
    }

    /// The numbers of keys, of their readers in all, and of prefixes.
    pub(crate) fn counts(&self) -> (usize, usize, usize) {
        (self.readers.len(), self.reader_count, self.broadcasts.len())
    }

    /// The memory of the table of readers, and of the keys that wait to be broadcast.
    #[inline]
    pub(crate) fn memory_usage(&self) -> usize {
        self.table.bytes() + self.pending.bytes()
    }

    /// Past this size the table forgets keys, as it does past `tracking-table-max-keys`.
    pub(crate) fn set_table_bytes_max(&mut self, bytes: Option<usize>) {
        self.table_bytes_max = bytes;
    }

    /// Turns tracking on, or changes its options. Prefixes add to those that the client has.
    pub(crate) fn start(
        &mut self,
        clients: &mut Clients,
        id: ClientId,
        mut options: TrackingOptions,
    ) {
        for prefix in &options.prefixes {
            options.prefix_bytes += 2 * prefix.len() + PREFIX_BYTES;
            self.pending.measure(|| {
                self.broadcasts.entry(prefix.clone()).or_default().listeners.insert(id)
            });
        }
        match clients[id].tracking.take() {
            Some(mut old) => {
                old.prefixes.extend(mem::take(&mut options.prefixes));
                options.prefixes = old.prefixes;
                options.prefix_bytes += old.prefix_bytes;
                options.has_read = old.has_read;
            }
            None => self.client_count += 1,
        }
        clients[id].tracking = Some(Box::new(options));
    }

    pub(crate) fn stop(&mut self, clients: &mut Clients, id: ClientId) {
        let Some(options) = clients[id].tracking.take() else { return };
        self.client_count -= 1;
        self.pending.measure(|| {
            for prefix in &options.prefixes {
                let Some(broadcast) = self.broadcasts.get_mut(prefix) else { continue };
                broadcast.listeners.remove(&id);
                if broadcast.listeners.is_empty() {
                    self.broadcasts.remove(prefix);
                }
            }
        });
    }

    /// Stops tracking for a client that is being closed or reset. If another connection hears for it,
    /// that one would hear of no further change and cannot know it, so it is told to drop its cache.
    pub(crate) fn abandon(&mut self, clients: &mut Clients, id: ClientId) {
        if let Some(options) = &clients[id].tracking
            && options.redirect.is_some()
            && (options.has_read || options.mode == TrackingMode::Broadcast)
        {
            send_invalidation(clients, id, Reply::null);
        }
        self.stop(clients, id);
    }

    /// A key has changed. `author` is the client whose command or script changed it.
    pub(crate) fn invalidate(
        &mut self,
        clients: &mut Clients,
        key: &[u8],
        author: Option<ClientId>,
    ) {
        for (_, broadcast) in self.broadcasts.iter_mut().filter(|it| key.starts_with(it.0)) {
            self.pending.measure(|| {
                // A client that is not told of its own writes must still hear of another's.
                let only_author = broadcast.changed.entry(key.to_vec()).or_insert(author);
                if *only_author != author {
                    *only_author = None;
                }
            });
        }
        self.forget_readers(clients, key, author);
    }

    /// A database was emptied or replaced: a null tells clients to drop all that they have.
    pub(crate) fn invalidate_everything(&mut self, clients: &mut Clients) {
        if !self.is_on() {
            return;
        }
        for id in clients.matching(|client| client.tracking.is_some()) {
            send_invalidation(clients, id, Reply::null);
        }
        self.table.measure(|| self.readers.clear());
        self.reader_count = 0;
    }

    /// At the end of a turn: broadcasts what has changed, and keeps the table to its size.
    pub(crate) fn finish_turn(
        &mut self,
        clients: &mut Clients,
        keys_max: usize,
        rng: &mut SmallRng,
    ) {
        for _ in 0..FORGOTTEN_A_TURN + mem::take(&mut self.added_count) {
            let is_too_big = (keys_max > 0 && self.readers.len() > keys_max)
                || self.table_bytes_max.is_some_and(|bytes_max| self.table.bytes() > bytes_max);
            if !is_too_big {
                break;
            }
            let Some((key, _)) = self.readers.random(|n| rng.random_range(0..n)) else { break };
            self.forget_readers(clients, &key.clone(), None);
        }
        for broadcast in self.broadcasts.values_mut().filter(|it| !it.changed.is_empty()) {
            for &id in &broadcast.listeners {
                let no_loop = clients[id].tracking.as_ref().is_some_and(|it| it.no_loop);
                let changed = broadcast.changed.iter();
                let wanted = changed.filter(|&(_, &author)| !no_loop || author != Some(id));
                let visible =
                    command::VisibleKeys::to(clients[id].user.as_deref().map(|user| user as _));
                let keys = wanted.map(|(key, _)| key).filter(|key| visible.contains(key));
                let keys: Vec<_> = keys.collect();
                if !keys.is_empty() {
                    send_invalidation(clients, id, |reply| reply.bulks(keys));
                }
            }
            self.pending.measure(|| broadcast.changed.clear());
        }
    }

    fn forget_readers(&mut self, clients: &mut Clients, key: &[u8], author: Option<ClientId>) {
        let Some(readers) = self.table.measure(|| self.readers.remove(key)) else { return };
        for &number in &readers {
            self.reader_count -= 1;
            let Some(id) = clients.by_number(number) else { continue };
            let wants_it = clients[id].tracking.as_ref().is_some_and(|options| {
                options.mode != TrackingMode::Broadcast && !(options.no_loop && Some(id) == author)
            });
            if wants_it {
                send_invalidation(clients, id, |reply| reply.bulks([key]));
            }
        }
        self.table.measure(|| drop(readers));
    }
}

impl Server {
    /// Remembers the keys that a command of a client, or of its script, has read.
    pub(crate) fn track_reads(&mut self, id: ClientId, command: CommandRef, args: &[Arg<'_>]) {
        let origin = self.origin_of(id);
        let client = &mut self.clients[origin];
        let is_in_transaction = client.transaction.is_some();
        let Some(options) = &mut client.tracking else { return };
        let is_tracked = match options.mode {
            TrackingMode::Reads => true,
            TrackingMode::OptIn => options.has_exception,
            TrackingMode::OptOut => !options.has_exception,
            TrackingMode::Broadcast => false,
        };
        if self.depth == 1
            && !is_in_transaction
            && !self.commands.container(command).has(Flags::KEEPS_CACHING)
        {
            options.has_exception &= client.blocked.is_some();
        }
        // A read-only script is tracked by what it calls, not by the keys that it declares.
        if !is_tracked || !command.has(Flags::READONLY) || command.has(Flags::RUNS_LUA) {
            return;
        }
        let Tracking { readers: table, table: meter, reader_count, added_count, .. } =
            &mut self.tracking;
        for (position, _) in command.key_positions(args) {
            let is_new = meter.measure(|| match table.get_mut(args[position].bytes) {
                Some(readers) => readers.insert(client.number),
                None => table.insert(args[position].to_vec(), [client.number].into()).is_none(),
            });
            options.has_read = true;
            *reader_count += usize::from(is_new);
            *added_count += usize::from(is_new);
        }
    }
}

fn send_invalidation(clients: &mut Clients, id: ClientId, write_keys: impl FnOnce(&mut Reply)) {
    let redirect = clients[id].tracking.as_ref().and_then(|options| options.redirect);
    let target = match redirect.map(|number| (number, clients.by_number(number))) {
        None => id,
        Some((_, Some(target))) => target,
        Some((number, None)) => return report_broken_redirect(clients, id, number),
    };
    let is_listening = redirect.is_some() && clients[target].has(ClientFlags::SUBSCRIBED);
    clients.send(target, |reply| {
        let head: &[&str] = match reply.is_resp3() {
            true => &["invalidate"],
            false if is_listening => &["message", CHANNEL],
            // In RESP2 it would be taken for a reply.
            false => return,
        };
        reply.push(head.len() + 1);
        head.iter().for_each(|word| reply.bulk(word));
        write_keys(reply);
    });
}

fn report_broken_redirect(clients: &mut Clients, id: ClientId, number: u64) {
    clients[id].tracking.iter_mut().for_each(|options| options.is_redirect_broken = true);
    clients.send(id, |reply| {
        if reply.is_resp3() {
            reply.push(2);
            reply.bulk("tracking-redir-broken");
            reply.integer(number as i64);
        }
    });
}
