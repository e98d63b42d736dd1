//! Reading requests, prefetching their keys, and running them in order.
//!
//! Most of a pipelined command's cost is waiting for its key's bucket and entry to come from
//! memory. So requests are first planned in batches, across clients, which starts all their loads
//! at once, and only then run.

use std::collections::VecDeque;
use std::{io, mem};

use db::KeyHash;
use networking::Group;
use resp::{Reply, RequestError, RequestLimits};

use crate::clients::{ClientFlags, ClientId, Reason, input_size};
use crate::server::Server;
use command::{Arg, CommandRef, err};

/// A batch runs once it has this many requests or keys. More would push each other out of the cache.
const BATCH_SIZE: usize = 32;
/// The most keys of one request that are prefetched.
const KEYS_PREFETCHED_MAX: usize = 64;
const MEMBERS_PREFETCHED_MAX: usize = 4;
/// What a client that has not authenticated may have waiting.
const UNAUTHENTICATED_BUFFER_MAX: usize = 1 << 20;

#[derive(Clone, Copy)]
struct Plan {
    command: Option<CommandRef>,
    /// How many of the batch's hashes are this request's.
    keys: usize,
}

/// What was worked out ahead for the requests of a batch, in their order.
#[derive(Default)]
struct Plans {
    requests: Vec<Plan>,
    /// The position of a key among its request's arguments, and its hash.
    hashes: Vec<(usize, KeyHash)>,
    to_prefetch: Vec<(usize, KeyHash)>,
    members_to_prefetch: Vec<(usize, KeyHash, u64)>,
    /// An empty vector, kept for its allocation.
    args: Vec<Arg<'static>>,
}

/// One client's share of a batch.
struct Share {
    id: ClientId,
    requests: usize,
    keys: usize,
    /// What stopped the parser: the batch was full, it needed bytes, or an error.
    more: Result<bool, RequestError>,
}

#[derive(Default)]
pub(crate) struct Batch {
    /// The clients that have not run yet. A turn from inside a slow script takes them over.
    shares: VecDeque<Share>,
    /// Clients with requests in their buffers that no batch has taken yet, the next one last.
    unfinished: Vec<ClientId>,
    /// How many clients of the queue this turn has yet to read. A turn from inside leaves none.
    unread: usize,
    plans: Plans,
}

/// An empty vector in the same allocation, for arguments of another lifetime.
#[inline]
fn recycle<'a>(mut args: Vec<Arg<'_>>) -> Vec<Arg<'a>> {
    args.clear();
    args.shrink_to(1024);
    args.into_iter().map(|_| Arg::new(&[])).collect()
}

impl Server {
    /// Reads once from each queued client, and runs all its whole requests.
    pub(crate) fn serve_clients(&mut self) {
        let taken_over = self
            .batch
            .shares
            .drain(..)
            .map(|share| share.id)
            .chain(self.batch.unfinished.drain(..));
        taken_over.for_each(|id| self.clients.queue_to_serve(id));

        let mut plans = mem::take(&mut self.batch.plans);
        self.batch.unread = self.clients.queue_lens().0;
        loop {
            if let Some(id) = self.batch.unfinished.pop() {
                self.plan(id, &mut plans);
            } else if self.batch.unread > 0 {
                let count = self.batch.unread.min(Group::<ClientId>::CAPACITY);
                self.batch.unread -= count;
                self.read_group(count);
            } else if self.batch.shares.is_empty() {
                break;
            } else {
                self.run_batch(&mut plans);
            }
            if plans.requests.len().max(plans.hashes.len()) >= BATCH_SIZE {
                self.run_batch(&mut plans);
            }
        }
        self.batch.plans = plans;
    }

    /// Reads from the next `count` queued clients, which are then planned in their order.
    fn read_group(&mut self, count: usize) {
        let first = self.batch.unfinished.len();
        for _ in 0..count {
            let Some(id) = self.clients.next_to_serve() else { continue };
            if !self.admit_read(id) {
                self.batch.unfinished.push(id);
            } else if let Some(link) = self.clients[id].link.take() {
                self.group.push(id, link);
            }
        }
        self.group.read(&mut self.buffers);
        while let Some((id, link, outcome)) = self.group.pop() {
            self.clients[id].link = Some(link);
            self.after_read(id, outcome);
            self.batch.unfinished.push(id);
        }
        (first..self.batch.unfinished.len())
            .for_each(|at| self.keep_to_maxmemory_clients(self.batch.unfinished[at]));
        self.free_closed_clients();
    }

    #[inline]
    fn after_read(&mut self, id: ClientId, outcome: io::Result<usize>) {
        let buffer_max = match self.must_authenticate(id) {
            true => self.config.client_query_buffer_limit.min(UNAUTHENTICATED_BUFFER_MAX),
            false => self.config.client_query_buffer_limit,
        };
        let client = &mut self.clients[id];
        let Some(link) = &mut client.link else { return };
        match outcome {
            Ok(0) => {}
            Ok(count) => {
                self.stats.reads += 1;
                self.stats.input_bytes += count as u64;
                client.last_active_ms = self.clock.uptime_ms();
                let queued = client.transaction.as_ref().map_or(0, |transaction| transaction.bytes);
                let held = link.input().map_or(0, |input| input.len()) + queued;
                if client.flags.contains(ClientFlags::PRIMARY) {
                    self.stats.replication_input_bytes += count as u64;
                    self.replication.note_stream_input(self.clock.uptime_ms());
                } else if held > buffer_max {
                    return self.close_for_input(id);
                }
            }
            Err(error) => return self.link_ended(id, &error),
        }
        if link.is_readable() {
            self.clients.queue_to_serve(id);
        }
    }

    #[cold]
    fn close_for_input(&mut self, id: ClientId) {
        let client = self.clients.describe(id, &self.clock);
        self.log
            .warning(format_args!("Closing client that reached max query buffer length: {client}"));
        self.stats.query_limit_disconnections += 1;
        self.clients.close(id);
    }

    #[cold]
    fn link_ended(&mut self, id: ClientId, error: &io::Error) {
        if self.run_rest_without_replies(id) {
            return;
        }
        match error.kind() {
            io::ErrorKind::UnexpectedEof => self
                .log
                .verbose(format_args!("Client closed connection id={}", self.clients[id].number)),
            // Whoever sets up certificates needs to see why one is refused.
            io::ErrorKind::InvalidData => self.log.warning(format_args!(
                "Error accepting a client connection: {error} ({})",
                self.clients.describe(id, &self.clock).split(' ').nth(1).unwrap_or_default()
            )),
            _ => self.log.verbose(format_args!("Reading from client: {error}")),
        }
        self.clients.close(id);
    }

    /// Parses a client's next requests, finds their commands and starts to load their keys.
    #[inline]
    fn plan(&mut self, id: ClientId, plans: &mut Plans) {
        if !self.clients.get_mut(id).is_some_and(|client| client.can_go_on()) {
            return;
        }
        // A second share would be planned from the same requests as the first.
        if self.batch.shares.iter().any(|share| share.id == id) {
            return self.clients.queue_to_serve(id);
        }
        if self.clients[id].has(ClientFlags::PRIMARY) && self.holds_back_primary() {
            return;
        }
        let mut limits = RequestLimits::default();
        limits.authenticated = !self.must_authenticate(id);
        let client = &mut self.clients[id];
        limits.argument_max = if client.has(ClientFlags::PRIMARY) {
            usize::MAX
        } else {
            self.config.proto_max_bulk_len
        };
        let Some(input) = client.link.as_mut().and_then(|link| link.input_mut()) else { return };

        // What a stranger may send depends on whether its last command was a good `AUTH`.
        let requests_max = if limits.authenticated { BATCH_SIZE } else { 1 };
        let mut share = Share { id, requests: 0, keys: 0, more: Ok(true) };
        while share.requests < requests_max && share.keys < 2 * BATCH_SIZE {
            if share.requests == input.queued() {
                share.more = input.parse(&limits);
            }
            let Some(request) = input.get(share.requests) else { break };
            let (len, arg) = (request.len(), |index| request.arg(index));
            let command = (len > 0)
                .then(|| self.commands.find(arg(0), || (len > 1).then(|| arg(1))))
                .flatten();
            let mut keys = 0;
            let positions =
                command.and_then(|command| command.key_specs.first()?.positions(len, arg));
            for position in positions.into_iter().flatten().take(KEYS_PREFETCHED_MAX) {
                let hash = self.keyspace.hash(arg(position));
                self.keyspace.prefetch_bucket(client.db, hash);
                plans.to_prefetch.push((client.db, hash));
                plans.hashes.push((position, hash));
                keys += 1;
            }
            if let (Some(command::Members { first, step }), 1) =
                (command.and_then(|command| command.members), keys)
            {
                let (key, seed) = (plans.hashes[plans.hashes.len() - 1].1, &self.limits.seed);
                let members = (first..len).step_by(step).take(MEMBERS_PREFETCHED_MAX);
                plans
                    .members_to_prefetch
                    .extend(members.map(|at| (client.db, key, seed.hash_bytes(arg(at)))));
            }
            plans.requests.push(Plan { command, keys });
            share.requests += 1;
            share.keys += keys;
        }
        self.batch.shares.push_back(share);
        self.clients.count_memory(id);
    }

    fn run_batch(&mut self, plans: &mut Plans) {
        self.keyspace.prefetch_entries(&mut plans.to_prefetch);
        self.keyspace.prefetch_members(&mut plans.members_to_prefetch);
        self.clock.tick();
        let (mut requests, mut hashes) = (&plans.requests[..], &plans.hashes[..]);
        while let Some(share) = self.batch.shares.pop_front() {
            let own = (&requests[..share.requests], &hashes[..share.keys]);
            (requests, hashes) = (&requests[share.requests..], &hashes[share.keys..]);
            let can_go_on = self.clients.get_mut(share.id).is_some_and(|client| client.can_go_on());
            if can_go_on && self.must_wait_for_next_turn(share.id) {
                self.clients.queue_to_serve(share.id);
            } else if can_go_on {
                self.with_reply(share.id, |server, reply| {
                    server.run_share(&share, own, &mut plans.args, reply)
                });
            }
            self.free_closed_clients();
        }
        plans.requests.clear();
        plans.hashes.clear();
    }

    /// Runs one client's planned requests. Its input is moved out meanwhile, so that arguments can
    /// borrow from it while handlers have the whole server.
    #[inline]
    fn run_share(
        &mut self,
        share: &Share,
        (plans, hashes): (&[Plan], &[(usize, KeyHash)]),
        spare_args: &mut Vec<Arg<'static>>,
        reply: &mut Reply,
    ) {
        let id = share.id;
        let Some(mut input) = self.clients[id].link.as_mut().and_then(|link| link.take_input())
        else {
            return;
        };
        self.clients[id].running_input = match self.clients.is_counting() {
            true => input_size(&input),
            false => (input.len(), size_of_val(&*input) + input.memory_usage()),
        };
        let (mut args, mut hashes, mut done) = (recycle(mem::take(spare_args)), hashes.iter(), 0);
        while let Some((plan, request)) =
            plans.get(done).zip(input.get(done)).filter(|_| self.clients[id].can_go_on())
        {
            args.clear();
            args.extend(
                request.shared_args().map(|(bytes, shared)| Arg { shared, ..Arg::new(bytes) }),
            );
            hashes
                .by_ref()
                .take(plan.keys)
                .for_each(|&(position, hash)| args[position].hash = hash);
            self.eviction.note_request(request.wire_len(), args.capacity() * size_of::<Arg<'_>>());
            if self.clients[id].has(ClientFlags::PRIMARY | ClientFlags::REPLICA) {
                self.process_from_peer(id, plan.command, &args, request);
            } else if !args.is_empty() {
                self.process(id, plan.command, &args, reply);
            }
            if self.clients[id]
                .blocked
                .as_ref()
                .is_some_and(|blocked| matches!(blocked.reason, Reason::Postponed))
            {
                break;
            }
            done += 1;
            self.after_reply(id, reply);
            self.keep_running_client_to_limit(id, request.wire_len(), reply);
        }
        *spare_args = recycle(args);
        self.eviction.note_request(0, spare_args.capacity() * size_of::<Arg<'_>>());
        input.pop(done);
        self.clients[id].running_input = (0, 0);

        match share.more {
            _ if !self.clients[id].can_go_on() => {}
            Ok(true) if !input.is_empty() => self.batch.unfinished.push(id),
            Ok(_) => self.note_end_of_backlog(id),
            // The requests before the fault may have changed the limits, so it is parsed again.
            Err(_) if done > 0 => self.batch.unfinished.push(id),
            Err(error) if self.clients[id].has(ClientFlags::PRIMARY) => {
                self.reject_stream(&error.to_string())
            }
            Err(error) => {
                self.stats.reply_error(reply, &err!("Protocol error: {error}"));
                self.log.verbose(format_args!(
                    "Protocol error ({error}) from client: {}",
                    self.clients.describe(id, &self.clock)
                ));
                self.clients.close_after_reply(id);
            }
        }
        if let Some(link) = &mut self.clients[id].link {
            link.restore_input(input, &mut self.buffers);
        }
    }

    /// Moves a client's output out of its link while `run` writes to it. Whatever is sent to the
    /// client meanwhile waits in the link, and follows.
    #[inline]
    pub(crate) fn with_reply(&mut self, id: ClientId, run: impl FnOnce(&mut Self, &mut Reply)) {
        let client = &mut self.clients[id];
        if client.has(ClientFlags::RUNNING) {
            // Its output is out already: its own command has ended its wait.
            let mut reply = Reply::with_protocol(client.protocol());
            run(self, &mut reply);
            return self.clients.send(id, |output| output.append(&mut reply));
        }
        let Some(output) = client.link.as_mut().map(|link| link.output_mut()) else { return };
        let mut reply = mem::replace(output, Reply::with_protocol(output.protocol()));
        client.flags.insert(ClientFlags::RUNNING);
        run(self, &mut reply);
        self.after_reply(id, &mut reply);
        if self.clients.is_counting() {
            self.clients.count_with_output(id, Some(&reply));
        }

        let client = &mut self.clients[id];
        client.flags.remove(ClientFlags::RUNNING);
        let Some(link) = &mut client.link else { return };
        *link.output_mut() = reply;
        if link.is_readable() && !client.has(ClientFlags::UNREAD) {
            self.clients.queue_to_serve(id);
        }
        self.clients.queue_to_write(id);
    }

    /// Adds what was sent to the client while its command ran, and holds it to its output limit.
    #[inline]
    fn after_reply(&mut self, id: ClientId, reply: &mut Reply) {
        self.clients.take_sent(id, reply);
        reply.set_aside_if_big();
        self.clients.enforce_output_limit(id, reply.len());
    }
}
