//! Planning requests in batches, so that their cache misses overlap.
//!
//! Most of a pipelined command's cost is waiting for its key's bucket and entry to come from memory.
//! So about 32 requests, of one client or of many, are parsed and their keys hashed first, which
//! starts all those loads at once. Only then do they run.
//!
//! ```text
//! portions  [ client A: 2 requests ][ client B: 1 ]
//! requests  [ SET, 1 key ][ MGET, 2 keys ][ GET, 1 key ]
//! keys      [ hash ]      [ hash ][ hash ][ hash ]
//! ```

use std::collections::VecDeque;

use command::{Arg, Categories, CommandRef, CommandTable, Members, categories};
use db::{KeyHash, Keyspace};
use dict::Seed;
use resp::{Request, RequestBuffer, RequestError, RequestLimits};

use crate::clients::{ClientId, Clients};

/// A batch runs once it has this many requests or keys. More would push each other out of the cache.
const BATCH_SIZE: usize = 32;
/// The most keys, and the most fields or members, that are prefetched for one request.
const KEYS_PREFETCHED_MAX: usize = 64;
const MEMBERS_PREFETCHED_MAX: usize = 4;
/// The commands whose value lies apart from its key, and may be small enough to load whole.
const COLLECTIONS: Categories = categories!(HASH | LIST | SET | SORTEDSET | GEO);

#[derive(Clone, Copy)]
pub(super) struct PlannedRequest {
    /// `None` if there is no such command.
    pub(super) command: Option<CommandRef>,
    /// How many of the batch's keys are this request's.
    pub(super) key_count: usize,
}

#[derive(Clone, Copy)]
pub(super) struct PlannedKey {
    /// Its position among its request's arguments.
    pub(super) position: usize,
    pub(super) hash: KeyHash,
}

/// Why no more of a client's requests were planned.
#[derive(Clone, Copy)]
pub(super) enum PlanEnd {
    /// The client has had its portion. More may be waiting.
    Full,
    /// Its next request has not come whole.
    NeedsBytes,
    /// What comes next is not a request.
    Malformed(RequestError),
}

/// One client's requests in a batch.
pub(super) struct Portion {
    pub(super) id: ClientId,
    pub(super) request_count: usize,
    pub(super) key_count: usize,
    pub(super) end: PlanEnd,
}

/// The clients that the running turn has yet to serve. An inner turn takes them over.
#[derive(Default)]
pub(crate) struct Batch {
    /// Those whose requests are planned, and have not run.
    pub(super) portions: VecDeque<Portion>,
    /// Those that have been read and are to be planned, the next one last.
    pub(super) unplanned: Vec<ClientId>,
    /// How many of the clients that are queued to be served have yet to be read.
    pub(super) unread_count: usize,
    /// Kept between turns for its allocations.
    pub(super) spare_plan: Plan,
}

/// What was worked out ahead for the requests of a batch, in their order.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) requests: Vec<PlannedRequest>,
    pub(super) keys: Vec<PlannedKey>,
    /// By database and key.
    entries_to_prefetch: Vec<(usize, KeyHash)>,
    values_to_prefetch: Vec<ValueOfRequest>,
    /// By database, key, and the hash of the member.
    members_to_prefetch: Vec<(usize, KeyHash, u64)>,
    /// An empty vector, kept for its allocation.
    pub(super) spare_args: Vec<Arg<'static>>,
}

/// The collection that a request is about.
struct ValueOfRequest {
    db: usize,
    key: KeyHash,
    members: Option<Members>,
    /// The request, by its client and its place among those that wait there.
    id: ClientId,
    index: usize,
}

/// What planning reads of the server and of the client.
#[derive(Clone, Copy)]
pub(super) struct Planner<'a> {
    pub(super) commands: &'a CommandTable,
    pub(super) keyspace: &'a Keyspace,
    pub(super) db: usize,
}

impl Plan {
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.requests.len().max(self.keys.len()) >= BATCH_SIZE
    }

    /// Parses a client's next requests, finds their commands, and starts to load their keys' buckets.
    #[inline]
    pub(super) fn add_client(
        &mut self,
        planner: Planner<'_>,
        id: ClientId,
        input: &mut RequestBuffer,
        limits: &RequestLimits,
    ) -> Portion {
        // What a client may send before it has logged in depends on whether its last command was `AUTH`.
        let requests_max = if limits.authenticated { BATCH_SIZE } else { 1 };
        let mut portion = Portion { id, request_count: 0, key_count: 0, end: PlanEnd::Full };
        while portion.request_count < requests_max && portion.key_count < 2 * BATCH_SIZE {
            if portion.request_count == input.queued() {
                match input.parse(limits) {
                    Ok(true) => {}
                    Ok(false) => portion.end = PlanEnd::NeedsBytes,
                    Err(error) => portion.end = PlanEnd::Malformed(error),
                }
            }
            let Some(request) = input.get(portion.request_count) else { break };
            let planned = self.plan_request(planner, request, id, portion.request_count);
            self.requests.push(planned);
            portion.request_count += 1;
            portion.key_count += planned.key_count;
        }
        portion
    }

    #[inline]
    fn plan_request(
        &mut self,
        planner: Planner<'_>,
        request: Request<'_>,
        id: ClientId,
        index: usize,
    ) -> PlannedRequest {
        let Planner { commands, keyspace, db } = planner;
        let (len, arg) = (request.len(), |index| request.arg(index));
        let found =
            if len > 0 { commands.find(arg(0), || (len > 1).then(|| arg(1))) } else { None };
        let Some(command) = found else { return PlannedRequest { command: None, key_count: 0 } };

        let first_key = self.keys.len();
        let mut plan_key = |position| {
            let hash = keyspace.hash(arg(position));
            keyspace.prefetch_bucket(db, hash);
            self.entries_to_prefetch.push((db, hash));
            self.keys.push(PlannedKey { position, hash });
        };
        for spec in command.key_specs {
            match spec.only_position() {
                Some(position) if position < len => plan_key(position),
                Some(_) => {}
                None => {
                    let positions = spec.positions(len, arg).into_iter().flatten();
                    positions.take(KEYS_PREFETCHED_MAX).for_each(&mut plan_key);
                }
            }
        }
        if command.has_category(COLLECTIONS)
            && let Some(key) = self.keys.get(first_key)
        {
            let (key, members) = (key.hash, command.members);
            self.values_to_prefetch.push(ValueOfRequest { db, key, members, id, index });
        }
        PlannedRequest { command: Some(command), key_count: self.keys.len() - first_key }
    }

    /// By now the buckets have come. This loads the entries in them, and then the small collections
    /// of those, or the members of the big ones. `seed` is that of the tables inside values.
    #[inline]
    pub(super) fn prefetch(&mut self, keyspace: &Keyspace, seed: &Seed, clients: &Clients) {
        keyspace.prefetch_entries(&mut self.entries_to_prefetch);
        for ValueOfRequest { db, key, members, id, index } in self.values_to_prefetch.drain(..) {
            if keyspace.prefetch_value(db, key)
                && let Some(Members { first, step }) = members
                && let Some(request) = clients.get(id).and_then(|it| it.input.as_ref()?.get(index))
            {
                let mut position = first;
                while position < request.len().min(first + step * MEMBERS_PREFETCHED_MAX) {
                    self.members_to_prefetch.push((
                        db,
                        key,
                        seed.hash_bytes(request.arg(position)),
                    ));
                    position += step;
                }
            }
        }
        keyspace.prefetch_members(&mut self.members_to_prefetch);
    }
}

/// An empty vector in the same allocation, for arguments of another lifetime.
#[inline]
pub(super) fn recycle<'a>(mut args: Vec<Arg<'_>>) -> Vec<Arg<'a>> {
    args.clear();
    args.shrink_to(1024);
    args.into_iter().map(|_| Arg::new(&[])).collect()
}
