//! Running one command, and the duties after it.

use command::{Action, Arg, CommandError, CommandRef, Flags, Outcome, OwnedArgs};
use config::SlotStatistics;
use datatypes::{Caller, Context, Effects, Propagate, Targets, Verdict};
use db::Expired;
use resp::Reply;

use super::waits;
use crate::clients::{ClientFlags, ClientId, Reason};
use crate::command_logs::LoggedFor;
use crate::hot_keys::Cost;
use crate::replayed::error_since;
use crate::roles::cluster::slot_of_effect;
use crate::server::{Call, Handler, Server};

const HAS_OWN_RULES: ClientFlags = ClientFlags::REPLAYS.union(ClientFlags::NO_TOUCH);

impl Server {
    /// Runs a command that has passed its checks, for a client, a transaction, a script or the AOF.
    /// An error has been written to `reply` by the time that it is returned.
    #[inline]
    pub(crate) fn call(
        &mut self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
        reply: &mut Reply,
    ) -> Outcome {
        let started_ns = self.clock.uptime_ns();
        if self.nesting.is_idle() {
            self.clients.set_caller(id);
        }
        self.begin_unit();
        // A script is shown ahead of the commands that it calls.
        if self.messaging.has_monitors() && command.has(Flags::SKIP_MONITOR) {
            feed_monitors(self, id, command, args);
        }
        let (db, mark) = (self.clients[id].db, reply.mark());
        let (dirty, first_effect) = (self.keyspace.dirty(), self.effects.pending.len());

        let mut call = Call { client: id, command, reply, verdict: Verdict::default() };
        let outcome = match self.clients[id].has(HAS_OWN_RULES) || self.config.import_mode {
            true => run_handler_under_own_rules(self, &mut call, args),
            false => run_handler(self, &mut call, args),
        };
        let Verdict { propagate, wait, overflowed, strays_from_slot } = call.verdict;
        if let Err(error) = &outcome {
            reply.truncate(mark);
            self.stats.reply_error(reply, error);
        }

        match propagate {
            Propagate::IfDirty if self.keyspace.dirty() != dirty => {
                self.effects.pending.push(Some(db), Targets::all(), args)
            }
            Propagate::Always(targets) => self.effects.pending.push(Some(db), targets, args),
            _ => {}
        }
        self.announce_changes(Some(id), first_effect);
        if self.messaging.has_monitors() && !command.has(Flags::SKIP_MONITOR) {
            feed_monitors(self, id, command, args);
        }
        if let Some(mut wait) = wait {
            wait.args.get_or_insert_with(|| OwnedArgs::new(args));
            let timeout_ms = wait.timeout_ms;
            self.clients.block(id, command, Reason::Keys(*wait), timeout_ms, &self.clock);
        }
        if self.messaging.is_tracking() {
            track_reads(self, id, command, args);
        }
        let (elapsed_ns, reply_len) = (self.clock.tick() - started_ns, reply.len_since(mark));
        if !self.config.cluster_slot_stats_enabled.is_empty()
            && !self.persistence.is_loading()
            && let Some(cluster) = &mut self.cluster
        {
            let (client, is_nested) = (&self.clients[id], self.nesting.is_command_nested());
            cluster.count_in_slot(client, command, args, is_nested, elapsed_ns, reply_len);
        }
        match self.clients[id].blocked {
            Some(_) => self.clients[id].spent_ns += elapsed_ns,
            None => count_call(self, id, command, args, elapsed_ns, outcome.is_err()),
        }
        // The thresholds -1 become ones that are never reached.
        if reply_len as u64 > self.config.commandlog_reply_larger_than as u64
            || command::request_len_max(args) > self.config.commandlog_request_larger_than as u64
        {
            log_if_large(self, id, command, args, reply_len as u64);
        }
        if self.hot_keys.is_running() {
            count_for_hot_keys(self, id, command, args, elapsed_ns, reply_len as u64);
        }
        if self.config.cluster_compatibility_sample_ratio > 0 {
            check_cluster_fit(self, id, command, args, strays_from_slot);
        }
        if overflowed {
            self.clients.close_for_output(id);
        }
        if self.replication.is_replica() && self.keyspace.dirty() != dirty {
            self.replication.note_write_on_replica(
                &self.clients[id],
                &self.keyspace,
                db,
                command,
                args,
            );
        }

        let has_effects = !self.effects.pending.is_empty();
        // `SCAN` may meet many expired keys, whose deletions need not be atomic.
        self.end_unit(!command.has(Flags::TOUCHES_ARBITRARY_KEYS));
        if has_effects {
            self.clients[id].written_offset = self.replication.machine().offset();
        }
        outcome
    }

    /// Starts work on the data that is atomic, and during which time stands still. Units nest.
    #[doc(alias("lua_time_start", "commandTimeSnapshot"))]
    #[inline(always)]
    pub(crate) fn begin_unit(&mut self) {
        if self.nesting.is_idle() {
            self.keyspace.set_now_ms(self.clock.unix_ms());
        }
        self.dataset().choose_what_to_record();
        self.nesting.enter_unit();
    }

    /// Tells all who care of what the keyspace has recorded. The running command's effects start at
    /// `first_effect`.
    #[inline(always)]
    pub(crate) fn announce_changes(&mut self, author: Option<ClientId>, first_effect: usize) {
        if self.keyspace.has_changes() {
            self.announce_recorded(author, first_effect);
        }
    }

    #[inline(never)]
    fn announce_recorded(&mut self, author: Option<ClientId>, first_effect: usize) {
        let mut changes = std::mem::take(&mut self.changes);
        self.dataset().announce(&mut changes, author, first_effect);
        if self.effects.pending.is_previewed() {
            self.witness.note(&changes);
        }
        self.changes = changes;
    }

    /// Ends a unit. After the outermost one, its effects go out and blocked clients are served.
    #[inline(always)]
    pub(crate) fn end_unit(&mut self, atomic: bool) {
        self.nesting.leave_unit();
        if self.nesting.is_idle() {
            if !self.effects.pending.is_empty() {
                self.publish_effects(atomic);
            }
            if self.clients.has_ready_keys() {
                waits::serve_ready_keys(self);
            }
        }
    }

    /// Hands the pending effects to each consumer of the stream.
    #[doc(alias("propagate", "propagateNow"))]
    #[inline(never)]
    pub(crate) fn publish_effects(&mut self, atomic: bool) {
        if self.effects.pending.is_empty() {
            return;
        }
        self.persistence.timestamp_aof(self.clock.unix_seconds());
        self.effects.publish(atomic, |effect| {
            if effect.targets.contains(Targets::AOF) {
                self.persistence.feed_aof(effect.db, effect.command);
            }
            if effect.targets.intersects(Targets::AOF | Targets::REPLICAS) {
                self.replication.feed(effect.db, effect.targets, effect.command);
            }
            if effect.targets.contains(Targets::MIGRATIONS)
                && let Some(cluster) = &mut self.cluster
            {
                cluster.migration_links.feed(effect, &self.commands);
            }
            if self.config.cluster_slot_stats_enabled.contains(SlotStatistics::NET)
                && effect.targets.contains(Targets::REPLICAS)
                && let Some(cluster) = &mut self.cluster
                && let replicas @ 1.. = self.replication.machine().replicas().len()
                && let Some(slot) = slot_of_effect(effect, &self.commands)
            {
                cluster.count_sent(slot, replicas * effect.command.len());
            }
        });
    }

    /// The narrow view that a data handler gets. An administrative one may take it too.
    #[inline(always)]
    pub(crate) fn context<'a>(&'a mut self, call: &'a mut Call<'_>) -> Context<'a> {
        let client = &self.clients[call.client];
        let user = self.clients[self.clients.origin_of(call.client)].user.as_deref();
        Context {
            db: self.keyspace.select(client.db),
            reply: call.reply,
            effects: Effects {
                propagation: &mut self.effects.pending,
                verdict: &mut call.verdict,
                db: client.db,
                output_limit: self.clients.hard_output_limit(call.client),
            },
            limits: &self.limits,
            settings: &self.data_settings,
            rng: &mut self.rng,
            command: call.command,
            caller: Caller {
                is_replay: client.has(ClientFlags::REPLAYS),
                is_script: client.has(ClientFlags::SCRIPT),
                can_block: !client.has(ClientFlags::NEVER_BLOCKS),
                permissions: user.map(|user| user as _),
            },
            is_replica: self.replication.is_replica(),
        }
    }
}

#[inline(always)]
fn run_handler(server: &mut Server, call: &mut Call<'_>, args: &[Arg<'_>]) -> Outcome {
    let outcome = match server.actions[call.command.index()] {
        Action::Run(Handler::Data(handler)) => handler(&mut server.context(call), args),
        Action::Run(Handler::Admin(handler)) => handler(server, call, args),
        Action::Run(Handler::Import(handler)) => {
            crate::wiring::import_key(server, call, args, handler)
        }
        Action::Help => answer_help(server, call),
        Action::NeedsSubcommand => Err(CommandError::wrong_arity(call.command.name)),
    };
    server.keyspace.settle();
    outcome
}

#[cold]
fn answer_help(server: &mut Server, call: &mut Call<'_>) -> Outcome {
    let container = server.commands.container(call.command);
    if container.has(Flags::ONLY_CLUSTER) {
        server.cluster_machine()?;
    }
    let subcommands = server.commands.subcommands(container).iter().map(|command| &**command);
    command::write_help(call.reply, container.name, subcommands);
    Ok(())
}

/// For a client that replays commands or has said `CLIENT NO-TOUCH ON`, and for all during an import.
fn run_handler_under_own_rules(
    server: &mut Server,
    call: &mut Call<'_>,
    args: &[Arg<'_>],
) -> Outcome {
    let flags = server.clients[call.client].flags;
    let is_data = matches!(
        server.actions[call.command.index()],
        Action::Run(Handler::Data(_) | Handler::Import(_))
    );
    let no_touch = flags.contains(ClientFlags::NO_TOUCH)
        && is_data
        && !call.command.has(Flags::ALWAYS_TOUCHES);
    let was_touching = if no_touch { Some(server.keyspace.set_touching(false)) } else { None };
    let outcome = match flags.contains(ClientFlags::REPLAYS) {
        true => run_replayed(server, call, args),
        false if server.config.import_mode => run_during_import(server, call, args),
        false => run_handler(server, call, args),
    };
    if let Some(was_touching) = was_touching {
        server.keyspace.set_touching(was_touching);
    }
    outcome
}

/// For the source of an import, a key lives until that source deletes it. Another client's write
/// deletes the expired keys that it meets, or a replica would repeat it with them.
fn run_during_import(server: &mut Server, call: &mut Call<'_>, args: &[Arg<'_>]) -> Outcome {
    if !server.replication.is_replica() {
        if server.clients[server.clients.origin_of(call.client)].has(ClientFlags::IMPORTS) {
            server.keyspace.set_expired(Expired::Keep);
        } else if call.command.has(Flags::WRITE) {
            server.keyspace.set_expired(Expired::Delete);
        }
    }
    let outcome = run_handler(server, call, args);
    // The command itself may have ended the import, or changed the role.
    server.apply_pauses();
    outcome
}

/// A replayed command sees keys as its author did, whatever our clock says. A failure is recorded.
#[inline]
fn run_replayed(server: &mut Server, call: &mut Call<'_>, args: &[Arg<'_>]) -> Outcome {
    let is_in_script = server.clients[call.client].has(ClientFlags::SCRIPT);
    let (number, mark) = (server.replayed.begin_call(is_in_script), call.reply.mark());
    let (dirty, errors) = (server.keyspace.dirty(), server.stats.error_replies);
    let rule = server.keyspace.set_expired(Expired::Keep);
    let outcome = run_handler(server, call, args);
    server.keyspace.set_expired(rule);
    let error = match &outcome {
        Err(error) => Some(error.text().to_vec()),
        // A script writes its error itself.
        Ok(()) if server.stats.error_replies > errors && call.command.has(Flags::RUNS_LUA) => {
            error_since(call.reply, mark)
        }
        Ok(()) => None,
    };
    if let Some(error) = error {
        let has_written = server.keyspace.dirty() != dirty;
        server.replayed.note_error(number, call.command, &error, has_written, is_in_script);
    }
    outcome
}

#[cold]
fn feed_monitors(server: &mut Server, id: ClientId, command: CommandRef, args: &[Arg<'_>]) {
    if !server.persistence.is_loading() {
        server.messaging.feed_monitors(&mut server.clients, &server.clock, id, command, args);
    }
}

fn track_reads(server: &mut Server, id: ClientId, command: CommandRef, args: &[Arg<'_>]) {
    let origin = server.clients.origin_of(id);
    server.messaging.track_reads(&mut server.clients, origin, command, args);
    // `CLIENT CACHING` holds for one whole command, transaction or script.
    let client = &mut server.clients[origin];
    let is_over = !server.nesting.is_command_nested()
        && client.transaction.is_none()
        && client.blocked.is_none();
    if is_over && !server.commands.container(command).has(Flags::KEEPS_CACHING) {
        client.finish_caching();
    }
}

/// Counts a command that has ended. One that a timeout ended comes without `args`.
#[inline(always)]
pub(super) fn count_call(
    server: &mut Server,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
    elapsed_ns: u64,
    has_failed: bool,
) {
    let nanoseconds = elapsed_ns + std::mem::take(&mut server.clients[id].spent_ns);
    let origin = server.clients.origin_of(id);
    server.clients[origin].traffic.commands += 1;
    server.stats.count_call(command.index(), nanoseconds, has_failed);
    if server.config.latency_tracking {
        server.stats.commands[command.index()].times.record(nanoseconds);
    }
    // The threshold -1 becomes one that is never reached.
    if nanoseconds / 1000 >= server.config.slowlog_log_slower_than as u64 && !args.is_empty() {
        log_call(server, LoggedFor::Time, id, command, args, nanoseconds / 1000);
    }
    let event = if command.has(Flags::FAST) { "fast-command" } else { "command" };
    server.latency.note(event, nanoseconds, server.clock.unix_seconds());
}

/// A script counts as a whole, and a transaction by its parts. A command that has blocked will run again.
#[cold]
fn count_for_hot_keys(
    server: &mut Server,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
    nanoseconds: u64,
    reply_len: u64,
) {
    let client = &server.clients[id];
    let is_left_out = client.has(ClientFlags::SCRIPT)
        || client.blocked.is_some()
        || command.has(Flags::RUNS_QUEUED | Flags::ADMIN);
    if !is_left_out && !server.persistence.is_loading() {
        let cost = Cost { nanoseconds, bytes: command::request_len(args) + reply_len };
        server.hot_keys.count(command, args, cost, &mut server.rng);
    }
}

/// A command that has blocked will run again.
#[cold]
fn check_cluster_fit(
    server: &mut Server,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
    strays_from_slot: bool,
) {
    let (client, fit) = (&server.clients[id], &mut server.cluster_fit);
    if server.cluster.is_some() || server.nesting.is_in_inner_turn() {
        return;
    }
    if fit.is_sampled(server.config.cluster_compatibility_sample_ratio, &mut server.rng) {
        fit.note_command(client, command, args);
    }
    if strays_from_slot {
        fit.note_stray_keys();
    }
    if !server.nesting.is_command_nested() && fit.finish() {
        let counts = client.blocked.is_none() && !client.has(ClientFlags::REPLAYS);
        server.stats.cluster_incompatible_requests += u64::from(counts);
    }
}

#[cold]
fn log_if_large(
    server: &mut Server,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
    reply_len: u64,
) {
    // A script's commands cross no network, and one that has blocked will run again.
    if server.clients[id].has(ClientFlags::SCRIPT) || server.clients[id].blocked.is_some() {
        return;
    }
    let config = &server.config;
    for (log, len, threshold) in [
        (LoggedFor::RequestLen, command::request_len(args), config.commandlog_request_larger_than),
        (LoggedFor::ReplyLen, reply_len, config.commandlog_reply_larger_than),
    ] {
        if len > threshold as u64 {
            log_call(server, log, id, command, args, len);
        }
    }
}

#[doc(alias = "slowlogPushEntryIfNeeded")]
#[cold]
fn log_call(
    server: &mut Server,
    log: LoggedFor,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
    amount: u64,
) {
    if command.has(Flags::SKIP_SLOWLOG) || server.persistence.is_loading() {
        return;
    }
    if matches!(log, LoggedFor::Time) {
        server.stats.commands[command.index()].slow_calls.count_one(amount);
    }
    let client = &server.clients[server.clients.origin_of(id)];
    let peer = client.connection.as_ref().map(|it| it.peer.to_string()).unwrap_or_default();
    let (args, now) = (command.redacted(args), server.clock.unix_seconds());
    server.command_logs[log].add(&args, amount, now, peer, client.name.clone());
}
