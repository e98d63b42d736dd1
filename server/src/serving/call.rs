//! Running one command, and the duties after it.

use db::Expired;
use resp::Reply;

use crate::clients::{ClientFlags, ClientId};
use crate::server::Server;
use crate::server::{Call, Handler};
use command::{Action, Arg, CommandError, CommandRef, Flags, Outcome};
use datatypes::Targets;
use datatypes::{Caller, Context, Effects, Propagate, Verdict};

impl Server {
    /// Runs a command that has passed its checks, for a client, a transaction, a script or the log.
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
        if self.depth == 0 {
            self.caller = Some(id);
        }
        self.begin_unit();
        // A script is shown ahead of the commands that it calls.
        if !self.monitors.is_empty() && command.has(Flags::SKIP_MONITOR) {
            self.feed_monitors(id, command, args);
        }
        let (db, mark) = (self.clients[id].db, reply.mark());
        let (dirty, first_effect) = (self.keyspace.dirty(), self.propagation.len());

        let mut call = Call { client: id, command, reply, verdict: Verdict::default() };
        let outcome = match self.clients[id].has(ClientFlags::REPLAYS | ClientFlags::NO_TOUCH) {
            true => self.run_handler_under_own_rules(&mut call, args),
            false => self.run_handler(&mut call, args),
        };
        let Verdict { propagate, wait, overflowed } = call.verdict;
        if let Err(error) = &outcome {
            reply.truncate(mark);
            self.stats.reply_error(reply, error);
        }

        match propagate {
            Propagate::IfDirty if self.keyspace.dirty() != dirty => {
                self.propagation.push(Some(db), Targets::all(), args)
            }
            Propagate::Always(targets) => self.propagation.push(Some(db), targets, args),
            _ => {}
        }
        self.drain_changes(Some(id), first_effect);
        if !self.monitors.is_empty() && !command.has(Flags::SKIP_MONITOR) {
            self.feed_monitors(id, command, args);
        }
        if let Some(wait) = wait {
            self.block_on_keys(id, command, args, *wait);
        }
        if self.tracking.is_on() {
            self.track_reads(id, command, args);
        }
        let elapsed_ns = self.clock.tick() - started_ns;
        match self.clients[id].blocked {
            Some(_) => self.clients[id].spent_ns += elapsed_ns,
            None => self.count_call(id, command, args, elapsed_ns, outcome.is_err()),
        }
        if self.config.cluster_slot_stats_enabled {
            self.count_in_slot(id, command, args, elapsed_ns, reply.len_since(mark));
        }
        if overflowed {
            self.clients.close_for_output(id);
        }

        if self.config.replicaof.is_some() && self.keyspace.dirty() != dirty {
            self.note_write_on_replica(id, db, command, args);
        }

        let has_effects = self.propagation.len() > 0;
        // `SCAN` may meet many expired keys, whose deletions need not be atomic.
        self.end_unit(!command.has(Flags::TOUCHES_ARBITRARY_KEYS));
        if has_effects {
            self.clients[id].written_offset = self.replication.machine().offset();
        }
        outcome
    }

    /// Counts a command that has ended. One that a timeout ended comes without `args`.
    #[inline]
    pub(crate) fn count_call(
        &mut self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
        elapsed_ns: u64,
        failed: bool,
    ) {
        let nanoseconds = elapsed_ns + std::mem::take(&mut self.clients[id].spent_ns);
        self.stats.commands_processed += 1;
        let stats = &mut self.stats.commands[command.index()];
        stats.calls += 1;
        stats.failed += u64::from(failed);
        stats.nanoseconds += nanoseconds;
        if self.config.latency_tracking {
            stats.times.record(nanoseconds);
        }
        // The threshold -1 becomes one that is never reached.
        if nanoseconds / 1000 >= self.config.slowlog_log_slower_than as u64 && !args.is_empty() {
            self.log_slow_call(id, command, args, nanoseconds / 1000);
        }
        self.note_latency(
            if command.has(Flags::FAST) { "fast-command" } else { "command" },
            nanoseconds,
        );
    }

    /// The client on whose behalf `id` acts: for a script's, the one that started the script.
    pub(crate) fn origin_of(&self, id: ClientId) -> ClientId {
        self.caller.filter(|_| self.clients[id].has(ClientFlags::SCRIPT)).unwrap_or(id)
    }

    /// Starts work on the data that is atomic, and during which time stands still. Units nest.
    #[inline]
    pub(crate) fn begin_unit(&mut self) {
        if self.depth == 0 {
            self.keyspace.set_now_ms(self.clock.unix_ms());
        }
        self.keyspace.set_interest(self.interest());
        self.depth += 1;
    }

    /// Ends that. After the outermost unit, its effects go out and blocked clients are served.
    #[inline]
    pub(crate) fn end_unit(&mut self, atomic: bool) {
        self.depth -= 1;
        if self.depth == 0 {
            self.propagate_pending(atomic);
            self.serve_ready_keys();
        }
    }

    #[inline]
    pub(super) fn run_handler(&mut self, call: &mut Call<'_>, args: &[Arg<'_>]) -> Outcome {
        let outcome = match self.actions[call.command.index()] {
            Action::Run(Handler::Data(handler)) => handler(&mut self.context(call), args),
            Action::Run(Handler::Admin(handler)) => handler(self, call, args),
            Action::Help => self.answer_help(call),
            Action::NeedsSubcommand => Err(CommandError::wrong_arity(call.command.name)),
        };
        self.keyspace.settle();
        outcome
    }

    #[cold]
    fn answer_help(&mut self, call: &mut Call<'_>) -> Outcome {
        let container = self.commands.container(call.command);
        if container.has(Flags::ONLY_CLUSTER) {
            self.cluster_machine()?;
        }
        let subcommands = self.commands.subcommands(container).iter().map(|command| &**command);
        command::write_help(call.reply, container.name, subcommands);
        Ok(())
    }

    /// Replayed commands see keys as their author did, whatever our clock says.
    fn run_handler_under_own_rules(&mut self, call: &mut Call<'_>, args: &[Arg<'_>]) -> Outcome {
        let client = &self.clients[call.client];
        let is_replay = client.has(ClientFlags::REPLAYS);
        let expired = is_replay.then(|| self.keyspace.set_expired(Expired::Keep));
        let no_touch = client.has(ClientFlags::NO_TOUCH)
            && matches!(self.actions[call.command.index()], Action::Run(Handler::Data(_)));
        let touching = (no_touch && !call.command.has(Flags::ALWAYS_TOUCHES))
            .then(|| self.keyspace.set_touching(false));
        let outcome = match is_replay {
            true => self.run_replayed(call, args),
            false => self.run_handler(call, args),
        };
        expired.map(|expired| self.keyspace.set_expired(expired));
        touching.map(|touching| self.keyspace.set_touching(touching));
        outcome
    }

    /// The narrow view that a data handler gets. An administrative one may take it too.
    #[inline]
    pub(crate) fn context<'a>(&'a mut self, call: &'a mut Call<'_>) -> Context<'a> {
        let (client, output_limit) =
            (&self.clients[call.client], self.clients.hard_output_limit(call.client));
        let user = self.clients[self.origin_of(call.client)].user.as_deref();
        Context {
            db: self.keyspace.select(client.db),
            reply: call.reply,
            effects: Effects {
                propagation: &mut self.propagation,
                verdict: &mut call.verdict,
                db: client.db,
                output_limit,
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
            is_replica: self.config.replicaof.is_some(),
        }
    }
}
