//! Serving the clients whose sockets are ready: reading, planning a batch, and running it in order.

use std::mem;

use command::{Arg, err};
use resp::{Reply, RequestBuffer, RequestLimits};

use super::batch::{Plan, PlanEnd, PlannedKey, PlannedRequest, Planner, Portion, recycle};
use crate::clients::{ClientFlags, ClientId, InputSize};
use crate::server::Server;
use crate::wiring::{join_arrival, may_join_arrival};

impl Server {
    /// Reads once from each queued client, and runs all its whole requests.
    pub(crate) fn serve_clients(&mut self) {
        // An inner turn finds the outer one's batch half run, and serves those clients from the start.
        if self.nesting.is_in_inner_turn() {
            let planned = self.batch.portions.drain(..).map(|portion| portion.id);
            for id in planned.chain(self.batch.unplanned.drain(..)) {
                self.clients.queue_to_serve(id);
            }
        }

        if self.links.has_threads() {
            let requires_login = self.acl.users().requires_login();
            self.transfers().share_reads(requires_login);
            self.free_closed_clients();
        }

        let mut plan = mem::take(&mut self.batch.spare_plan);
        self.batch.unread_count = self.clients.count_to_serve();
        loop {
            if plan.is_full() {
                run_batch(self, &mut plan);
            } else if let Some(id) = self.batch.unplanned.pop() {
                plan_client(self, id, &mut plan);
            } else if self.batch.unread_count > 0 {
                read_group(self);
            } else if self.links.has_returned_reads() {
                take_returned_group(self);
            } else if !self.batch.portions.is_empty() {
                run_batch(self, &mut plan);
            } else {
                break;
            }
        }
        self.batch.spare_plan = plan;
    }

    /// Has the data thread do all transfers from now on, or until `Links::resume_lending`.
    pub(crate) fn suspend_lending(&mut self) {
        let requires_login = self.acl.users().requires_login();
        self.transfers().suspend_lending(requires_login);
    }

    /// Lets `run` write to a client's output while it has the whole server.
    #[inline]
    pub(super) fn with_reply(&mut self, id: ClientId, run: impl FnOnce(&mut Self, &mut Reply)) {
        let client = &self.clients[id];
        if client.has(ClientFlags::RUNNING) {
            // Its output is moved out already: its own command has ended its wait.
            let mut reply = Reply::with_protocol(client.protocol());
            run(self, &mut reply);
            self.clients.send(id, |output| output.append(&mut reply));
        } else if client.connection.is_some() {
            let mut reply = self.clients.begin_run(id);
            run(self, &mut reply);
            self.clients.end_run(id, reply);
        }
    }
}

/// Reads from as many queued clients as one system call can take.
fn read_group(server: &mut Server) {
    let mut unread_count = server.batch.unread_count;
    let (requires_login, mut read) =
        (server.acl.users().requires_login(), mem::take(&mut server.batch.unplanned));
    let has_heard_from_primary =
        server.transfers().read(&mut unread_count, requires_login, &mut read);
    (server.batch.unplanned, server.batch.unread_count) = (read, unread_count);
    if has_heard_from_primary {
        server.replication.note_stream_input(server.clock.uptime_ms());
    }
    server.free_closed_clients();
}

/// Takes as many of the clients that the I/O threads have read.
fn take_returned_group(server: &mut Server) {
    let (requires_login, mut read) =
        (server.acl.users().requires_login(), mem::take(&mut server.batch.unplanned));
    server.transfers().take_returned_reads(requires_login, &mut read);
    server.batch.unplanned = read;
    server.free_closed_clients();
}

#[inline]
fn plan_client(server: &mut Server, id: ClientId, plan: &mut Plan) {
    if !server.clients.can_go_on(id) {
        return;
    }
    // A second portion would be planned from the same requests as the first.
    if server.batch.portions.iter().any(|portion| portion.id == id) {
        return server.clients.queue_to_serve(id);
    }
    if server.clients[id].has(ClientFlags::AWAITS_CERTIFICATE) {
        server.logins().log_in_by_certificate(id);
    }
    let is_primary = server.clients[id].has(ClientFlags::PRIMARY);
    if is_primary && server.replication.holds_back_primary(server.nesting) {
        return;
    }
    let client = &mut server.clients[id];
    if client.has(ClientFlags::SLOT_IMPORT | ClientFlags::SLOT_EXPORT) {
        if client.has(ClientFlags::SLOT_EXPORT) {
            return;
        } else if server.nesting.is_in_inner_turn() {
            return client.flags.insert(ClientFlags::HELD_BACK);
        }
    }
    let mut limits = RequestLimits::default();
    limits.authenticated = !server.acl.must_authenticate(client.flags);
    limits.argument_max = if is_primary { usize::MAX } else { server.config.proto_max_bulk_len };
    let Some(input) = &mut client.input else { return };
    let planner = Planner { commands: &server.commands, keyspace: &server.keyspace, db: client.db };
    server.batch.portions.push_back(plan.add_client(planner, id, input, &limits));
    server.clients.count_memory(id);
}

/// The part of a [`Plan`] that is one client's.
struct Planned<'a> {
    requests: &'a [PlannedRequest],
    keys: &'a [PlannedKey],
    spare_args: &'a mut Vec<Arg<'static>>,
}

fn run_batch(server: &mut Server, plan: &mut Plan) {
    plan.prefetch(&server.keyspace, &server.limits.seed, &server.clients);
    if server.links.has_threads() && plan.keys.len() > 1 {
        server.stats.prefetched_batches += 1;
        server.stats.prefetched_keys += plan.keys.len() as u64;
    }
    server.clock.tick();
    let (mut requests, mut keys) = (&plan.requests[..], &plan.keys[..]);
    while let Some(Portion { id, request_count, key_count, end }) =
        server.batch.portions.pop_front()
    {
        let planned = Planned {
            requests: &requests[..request_count],
            keys: &keys[..key_count],
            spare_args: &mut plan.spare_args,
        };
        (requests, keys) = (&requests[request_count..], &keys[key_count..]);
        if !server.clients.can_go_on(id) {
            // An earlier client's command has closed it.
        } else if server.clients.must_wait_for_next_turn(id) {
            server.clients.queue_to_serve(id);
        } else {
            server.with_reply(id, |server, reply| run_portion(server, id, planned, end, reply));
        }
        server.free_closed_clients();
    }
    plan.requests.clear();
    plan.keys.clear();
}

/// The client's input is moved out meanwhile, so that arguments can borrow from it while handlers
/// have the whole server.
#[inline]
fn run_portion(
    server: &mut Server,
    id: ClientId,
    planned: Planned<'_>,
    end: PlanEnd,
    reply: &mut Reply,
) {
    let Some(mut input) = server.clients[id].input.take() else { return };
    server.clients[id].running_input = match server.clients.is_counting() {
        true => InputSize::of(&input),
        false => InputSize::roughly_of(&input),
    };
    let done = run_requests(server, id, &input, planned, reply);
    let held_len = input.len();
    input.pop(done);
    if done > 0 {
        server.clients[id].appetite.note_requests(done, held_len - input.len());
        server.stats.pipelines.count_one(done);
        server.clients[id].traffic.pipelines.count_one(done);
    }
    server.clients[id].running_input = InputSize::default();

    if server.clients[id].can_go_on() {
        match end {
            PlanEnd::Full if !input.is_empty() => server.batch.unplanned.push(id),
            PlanEnd::Full | PlanEnd::NeedsBytes => server.clients.note_end_of_backlog(id),
            // The requests before the fault may have changed the limits, so it is parsed again.
            PlanEnd::Malformed(_) if done > 0 => server.batch.unplanned.push(id),
            PlanEnd::Malformed(error) => refuse_malformed(server, id, &error.to_string(), reply),
        }
    }
    if input.is_empty() {
        server.links.recycle(input);
    } else {
        server.clients[id].input = Some(input);
    }
}

/// Runs planned requests until the client must wait, and returns how many it is done with.
#[inline]
fn run_requests(
    server: &mut Server,
    id: ClientId,
    input: &RequestBuffer,
    planned: Planned<'_>,
    reply: &mut Reply,
) -> usize {
    let (mut args, mut keys) = (recycle(mem::take(planned.spare_args)), planned.keys.iter());
    let mut done = 0;
    for &PlannedRequest { command, key_count } in planned.requests {
        let Some(request) = input.get(done) else { break };
        if !server.clients[id].can_go_on() {
            done = run_arrivals(server, id, input, planned.requests, done);
            break;
        }
        args.clear();
        args.extend(request.shared_args().map(|(bytes, shared)| Arg { shared, ..Arg::new(bytes) }));
        for key in keys.by_ref().take(key_count) {
            args[key.position].hash = key.hash;
        }
        server.eviction.note_request(request.wire_len(), args.capacity() * size_of::<Arg<'_>>());
        if server.clients[id]
            .has(ClientFlags::PRIMARY | ClientFlags::REPLICA | ClientFlags::SLOT_IMPORT)
        {
            server.process_from_peer(id, command, &args, request);
        } else if !args.is_empty() {
            server.process(id, command, &args, reply);
        }
        // A postponed request stays in the input, to be planned again.
        if server.clients[id].is_postponed() {
            break;
        }
        done += 1;
        server.clients.finish_reply(id, reply);
        if server.clients.is_counting() {
            server.clients.keep_running_client_to_limit(id, request.wire_len(), reply);
            server.free_closed_clients();
        }
    }
    *planned.spare_args = recycle(args);
    server.eviction.note_request(0, planned.spare_args.capacity() * size_of::<Arg<'_>>());
    done
}

/// Runs each `RESTORE-ASKING` that follows one which waits, so that the replicas are asked once for
/// them all. Takes and returns the number of requests that the client is done with.
#[cold]
fn run_arrivals(
    server: &mut Server,
    id: ClientId,
    input: &RequestBuffer,
    planned: &[PlannedRequest],
    mut done: usize,
) -> usize {
    while let Some(command) = planned.get(done).and_then(|it| it.command)
        && may_join_arrival(server, id, command)
        && let Some(request) = input.get(done)
    {
        let args = request.shared_args().map(|(bytes, shared)| Arg { shared, ..Arg::new(bytes) });
        let args: Vec<_> = args.collect();
        server.eviction.note_request(request.wire_len(), args.capacity() * size_of::<Arg<'_>>());
        if !join_arrival(server, id, command, &args) {
            break;
        }
        done += 1;
    }
    done
}

#[cold]
fn refuse_malformed(server: &mut Server, id: ClientId, error: &str, reply: &mut Reply) {
    let logged = match error.split_once(", got ") {
        Some((expected, byte)) => format!("{expected}, got {}", server.log.user_data(byte)),
        None => error.into(),
    };
    if server.clients[id].has(ClientFlags::PRIMARY) {
        return server.with_replicator(|it| it.reject_stream(&logged));
    }
    server.stats.reply_error(reply, err!("Protocol error: {error}"));
    let client = server.clients.describe_for(&server.log, id, &server.clock);
    server.log.verbose(format_args!("Protocol error ({logged}) from client: {client}"));
    server.clients.close_after_reply(id);
}
