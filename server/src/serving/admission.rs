//! The checks before a command runs, in Redis's order, since the first refusal is the one sent.

use resp::Reply;

use crate::acl::Denied;
use crate::clients::{Client, ClientFlags, ClientId, Pause, Reason};
use crate::server::Server;
use command::{Arg, CommandError, CommandRef, Flags, Outcome, err};
use config::Config;

const NO_AUTH: CommandError = CommandError::new("NOAUTH Authentication required.");

/// The flags by which a request is judged. `EXEC` is judged as all that it will run.
#[derive(Clone, Copy)]
struct Demands {
    any_has: Flags,
    any_lacks: Flags,
}

impl Demands {
    #[inline]
    fn of(command: CommandRef, flags: Flags, client: &Client) -> Self {
        let own = Self { any_has: flags, any_lacks: !flags };
        match client.transaction.as_ref().filter(|_| command.has(Flags::RUNS_QUEUED)) {
            Some(queued) => Self {
                any_has: own.any_has | queued.any_has,
                any_lacks: own.any_lacks | queued.any_lacks,
            },
            None => own,
        }
    }
}

fn ends_transaction(command: CommandRef) -> bool {
    command.has(Flags::ENDS_TRANSACTION)
}

fn acts_on_transaction(command: CommandRef) -> bool {
    ends_transaction(command) || command.has(Flags::NEVER_QUEUED)
}

/// Queueing takes memory too. What is replayed has been accepted elsewhere already.
fn needs_memory(client: &Client, command: CommandRef, demands: Demands) -> bool {
    let is_queued = client.transaction.is_some() && !ends_transaction(command);
    (is_queued || demands.any_has.contains(Flags::DENYOOM)) && !client.has(ClientFlags::REPLAYS)
}

fn changes_subscriptions(command: CommandRef) -> bool {
    command.has(Flags::CHANGES_SUBSCRIPTIONS)
}

/// Confirmations are messages, not replies. What `EXEC` has written is muted already.
fn is_heard_when_muted(command: CommandRef) -> bool {
    changes_subscriptions(command) || command.has(Flags::RUNS_QUEUED)
}

impl Server {
    #[inline]
    pub(crate) fn must_authenticate(&self, id: ClientId) -> bool {
        !self.clients[id].has(ClientFlags::AUTHENTICATED) && self.acl.requires_login()
    }

    /// Takes one request of a client: refuses it, queues it or runs it. `args` is not empty.
    #[inline]
    pub(crate) fn process(
        &mut self,
        id: ClientId,
        command: Option<CommandRef>,
        args: &[Arg<'_>],
        reply: &mut Reply,
    ) {
        if self.config.maxmemory > 0 {
            self.keep_to_maxmemory();
            // A cache must hear of an evicted key before it gets an answer that depends on it.
            self.clients.take_sent(id, reply);
        }
        let client = &mut self.clients[id];
        let mark = reply.mark();
        if client.has(ClientFlags::REPLY_SKIP_NEXT) {
            client.flags = (client.flags - ClientFlags::REPLY_SKIP_NEXT) | ClientFlags::REPLY_SKIP;
        }
        client.last_command = command;

        let mut has_succeeded = false;
        match command {
            None => self.refuse_unknown(id, args, reply),
            Some(command) => match self.admit(id, command, args) {
                Ok(())
                    if self.is_held_back(id, command, args)
                        || (command.has(Flags::ONLY_SENTINEL) && self.awaits_lookup(args))
                        || ((command.may_name_hosts() || command.has(Flags::RUNS_QUEUED))
                            && self.awaits_names(id, command, args)) =>
                {
                    return self.block(id, command, Reason::Postponed, None);
                }
                Ok(()) if self.persistence.takes_writes_into_aof() => {
                    has_succeeded = self.call_before_gate(id, command, args, reply)
                }
                Ok(()) => has_succeeded = self.queue_or_call(id, command, args, reply),
                Err(error) => self.refuse(id, Some(command), error, reply),
            },
        }

        if self.clients[id].has(ClientFlags::ASKING) {
            self.clients[id].finish_asking();
        }
        let client = &mut self.clients[id];
        if client.has(ClientFlags::MUTED) && client.blocked.is_none() {
            client.flags.remove(ClientFlags::REPLY_SKIP);
            if !(has_succeeded && command.is_some_and(is_heard_when_muted)) {
                reply.truncate(mark);
            }
        }
    }

    /// Like [`Self::queue_or_call`], and if the command writes, its reply waits for the AOF.
    #[inline]
    fn call_before_gate(
        &mut self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
        reply: &mut Reply,
    ) -> bool {
        let may_write =
            Demands::of(command, command.flags, &self.clients[id]).any_has.contains(Flags::WRITE);
        let dirty = self.keyspace.dirty();
        let has_succeeded = self.queue_or_call(id, command, args, reply);
        let client = &mut self.clients[id];
        // A write that changes nothing, such as `SADD` of a member, vouches for an earlier one.
        let is_write = may_write && has_succeeded && client.blocked.is_none();
        let has_changed_data = self.keyspace.dirty() != dirty && !command.has(Flags::READONLY);
        // Our primary gets no replies, only acknowledgements, which say themselves what is durable.
        if (is_write || has_changed_data) && !client.has(ClientFlags::PRIMARY) {
            self.persistence.gate.note_write(client);
        }
        has_succeeded
    }

    /// Returns whether the command has run, and without an error.
    #[inline]
    pub(crate) fn queue_or_call(
        &mut self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
        reply: &mut Reply,
    ) -> bool {
        match self.clients[id].transaction.as_mut().filter(|_| !acts_on_transaction(command)) {
            Some(transaction) => {
                transaction.queue(command, self.scripts.flags_of(command, args), args);
                reply.simple("QUEUED");
                false
            }
            None => self.call(id, command, args, reply).is_ok(),
        }
    }

    /// Runs one command of a transaction, if its user still may.
    pub(crate) fn call_queued(
        &mut self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
        reply: &mut Reply,
    ) {
        let mark = reply.mark();
        let has_succeeded = match self.check_acl(id, command, args) {
            Ok(()) => self.call(id, command, args, reply).is_ok(),
            Err(denial) => {
                self.refuse_queued(denial.what, reply);
                false
            }
        };
        let is_heard = has_succeeded && is_heard_when_muted(command);
        if self.clients[id].has(ClientFlags::MUTED) && !is_heard {
            reply.truncate(mark);
        }
    }

    #[cold]
    fn refuse_queued(&mut self, what: Denied, reply: &mut Reply) {
        let reason = match what {
            Denied::Key => "touch the specified keys",
            Denied::Channel => "access one of the channels used as arguments",
            _ => "execute the command or subcommand",
        };
        let error = CommandError::from_text(format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
             EXEC call. This command is no longer allowed for the following reason: no permission \
             to {reason}"
        ));
        self.stats.reply_error(reply, &error);
    }

    /// Whether a pause makes the request wait. Replicas go on, so that they can catch up.
    #[inline]
    fn is_held_back(&self, id: ClientId, command: CommandRef, args: &[Arg<'_>]) -> bool {
        let Some(pause) = self.pauses.current() else { return false };
        let client = &self.clients[id];
        let demands = Demands::of(command, self.scripts.flags_of(command, args), client);
        let writes = demands.any_has.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        let is_held = match pause {
            Pause::Changes => writes && !command.has(Flags::PUBSUB),
            Pause::Writes => writes,
            Pause::All => true,
        };
        let reads = demands.any_has.contains(Flags::READONLY);
        !client.has(ClientFlags::REPLICA) && (is_held || (reads && self.replication.holds_reads()))
    }

    #[inline]
    fn admit(&mut self, id: ClientId, command: CommandRef, args: &[Arg<'_>]) -> Outcome {
        let client = &self.clients[id];
        if !command.accepts_count(args.len()) {
            return Err(CommandError::wrong_arity(command.name));
        }
        if command.has(Flags::NEEDS_DEBUG_ENABLED | Flags::NEEDS_MODULE_ENABLED) {
            check_protected(&self.config, client, command)?;
        }
        if self.must_authenticate(id) && !command.has(Flags::NO_AUTH) {
            return Err(NO_AUTH);
        }
        if client.transaction.is_some() && command.has(Flags::NO_MULTI) {
            return Err(err!("Command not allowed inside a transaction"));
        }
        let demands = Demands::of(command, self.scripts.flags_of(command, args), client);
        self.check_acl(id, command, args)
            .map_err(|denial| CommandError::from_text(format!("NOPERM {}", denial.message())))?;
        self.check_slot(id, command, demands.any_has, args)?;
        let client = &self.clients[id];
        if self.eviction.is_out_of_memory() && needs_memory(client, command, demands) {
            return Err(CommandError::OUT_OF_MEMORY);
        }
        if self.persistence.refuses_writes(&self.config)
            && (demands.any_has.contains(Flags::WRITE) || command.has(Flags::PROBES_HEALTH))
            && !client.has(ClientFlags::REPLAYS)
        {
            self.persistence.admit_write(&self.config)?;
        }
        let has_role_rules =
            self.replication.has_rules(&self.config) && !client.has(ClientFlags::REPLAYS);
        if has_role_rules && demands.any_has.contains(Flags::WRITE) {
            self.replication.check_enough_replicas(&self.config)?;
            self.replication.check_not_read_only(&self.config)?;
        }
        if client.has(ClientFlags::SUBSCRIBED) {
            check_subscriber(client, command)?;
        }
        if has_role_rules && demands.any_lacks.contains(Flags::STALE) {
            self.replication.check_not_stale(&self.config)?;
        }
        if demands.any_has.contains(Flags::NO_ASYNC_LOADING) && self.persistence.is_loading_aside()
        {
            return Err(CommandError::LOADING);
        }
        if self.is_loading && demands.any_lacks.contains(Flags::LOADING) {
            return Err(CommandError::LOADING);
        }
        if let Some(busy) = self.scripts.busy().filter(|_| !command.has(Flags::ALLOW_BUSY)) {
            return Err(busy.error());
        }
        if client.has(ClientFlags::REPLICA | ClientFlags::MONITOR)
            && demands.any_has.intersects(Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE)
        {
            return Err(err!("Replica can't interact with the keyspace"));
        }
        Ok(())
    }

    #[cold]
    fn refuse_unknown(&mut self, id: ClientId, args: &[Arg<'_>], reply: &mut Reply) {
        // A web page can make a browser send HTTP here, whose body would run as inline commands.
        if args[0].is("post") || args[0].is("host:") {
            self.log.warning("Possible SECURITY ATTACK detected: a client sent an HTTP request. Connection aborted.");
            return self.clients.close(id);
        }
        self.refuse(id, None, self.commands.unknown(args), reply);
    }

    /// A refusal inside `MULTI` dooms the transaction.
    #[cold]
    fn refuse(
        &mut self,
        id: ClientId,
        command: Option<CommandRef>,
        mut error: CommandError,
        reply: &mut Reply,
    ) {
        let client = &mut self.clients[id];
        if let Some(transaction) = &mut client.transaction {
            transaction.failed = true;
        }
        if client.transaction.is_none()
            || command.is_some_and(|command| command.has(Flags::RUNS_QUEUED))
        {
            client.tracking.iter_mut().for_each(|options| options.has_exception = false);
        }
        if let Some(command) = command {
            self.stats.commands[command.index()].rejected += 1;
            if command.has(Flags::RUNS_QUEUED) {
                client.transaction = None;
                self.watches.unwatch_all(id, client);
            }
            // A cluster client follows a redirection, and sends the whole transaction there.
            if command.has(Flags::RUNS_QUEUED) && !error.is_redirect() {
                let cause = error.text().strip_prefix(b"ERR ").unwrap_or(error.text());
                error = CommandError::from_text(
                    [b"EXECABORT Transaction discarded because of: ", cause].concat(),
                );
            }
        }
        self.stats.reply_error(reply, &error);
    }
}

/// In RESP2 a message looks like a reply, so a subscriber may send little.
fn check_subscriber(client: &Client, command: CommandRef) -> Outcome {
    let is_allowed = changes_subscriptions(command) || command.has(Flags::ALLOW_SUBSCRIBED);
    if is_allowed || client.protocol() == resp::Protocol::Resp3 {
        return Ok(());
    }
    Err(err!(
        "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
        command.name
    ))
}

fn check_protected(config: &Config, client: &Client, command: CommandRef) -> Outcome {
    let (name, allowed) = match command.has(Flags::NEEDS_DEBUG_ENABLED) {
        true => ("debug", config.enable_debug_command),
        false => ("module", config.enable_module_command),
    };
    if allowed.admits(client.is_local()) {
        return Ok(());
    }
    Err(err!(
        "{} command not allowed. If the enable-{name}-command option is set to \"local\", you can run it \
             from a local connection, otherwise you need to set this option in the configuration file, and then \
             restart the server.",
        name.to_uppercase()
    ))
}
