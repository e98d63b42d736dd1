//! What becomes of one request: it is refused, postponed, queued for `EXEC`, or run.

use acl::{Denial, Denied};
use command::{Arg, CommandError, CommandRef, Flags, Outcome, OwnedArgs};
use resp::Reply;

use super::checks::{self, Demands};
use super::{lookups, memory_limit};
use crate::clients::{ClientFlags, ClientId, QueuedCommand, Reason};
use crate::logins;
use crate::server::Server;

/// Confirmations are messages, not replies. What `EXEC` has written is muted already.
const HEARD_WHEN_MUTED: Flags = Flags::CHANGES_SUBSCRIPTIONS.union(Flags::RUNS_QUEUED);

impl Server {
    /// Takes one request of a client. `command` is `None` if it names none, and `args` is not empty.
    #[doc(alias = "processCommand")]
    #[inline(always)]
    pub(crate) fn process(
        &mut self,
        id: ClientId,
        command: Option<CommandRef>,
        args: &[Arg<'_>],
        reply: &mut Reply,
    ) {
        if self.config.maxmemory > 0 {
            memory_limit::keep_to_maxmemory(self);
            // A cache must hear of an evicted key before it gets an answer that depends on it.
            self.clients.take_sent(id, reply);
        }
        let client = &mut self.clients[id];
        let mark = reply.mark();
        if client.has(ClientFlags::REPLY_SKIP_NEXT) {
            client.flags = (client.flags - ClientFlags::REPLY_SKIP_NEXT) | ClientFlags::REPLY_SKIP;
        }
        client.last_command = command;

        let is_admitted = match command {
            Some(command) if checks::is_beyond_doubt(self, id, command, args.len()) => {
                debug_assert!(checks::admit(self, id, command, args).is_ok());
                debug_assert!(!must_postpone(self, id, command, args));
                true
            }
            _ => match check(self, id, command, args, reply) {
                Some(Admission::Postponed) => return,
                admission => admission.is_some(),
            },
        };
        let mut is_heard_when_muted = false;
        if let Some(command) = command.filter(|_| is_admitted) {
            let has_succeeded = match self.persistence.takes_writes_into_aof() {
                true => queue_or_call_behind_gate(self, id, command, args, reply),
                false => self.queue_or_call(id, command, args, reply),
            };
            is_heard_when_muted = has_succeeded && command.has(HEARD_WHEN_MUTED);
        }

        let client = &mut self.clients[id];
        if client.has(ClientFlags::ASKING) {
            client.finish_asking();
        }
        if client.has(ClientFlags::MUTED) && client.blocked.is_none() {
            client.flags.remove(ClientFlags::REPLY_SKIP);
            if !is_heard_when_muted {
                reply.truncate(mark);
            }
        }
    }

    /// Returns whether the command has run, and without an error.
    #[inline(always)]
    pub(crate) fn queue_or_call(
        &mut self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
        reply: &mut Reply,
    ) -> bool {
        if self.clients[id].transaction.is_none()
            || command.has(Flags::ENDS_TRANSACTION | Flags::NEVER_QUEUED)
        {
            return self.call(id, command, args, reply).is_ok();
        }
        self.queue(id, command, args);
        reply.raw(b"+QUEUED\r\n");
        false
    }

    #[inline(never)]
    fn queue(&mut self, id: ClientId, command: CommandRef, args: &[Arg<'_>]) {
        let client = &mut self.clients[id];
        let mut db = client.next_db();
        if command.has(Flags::SELECTS_DATABASE) {
            db = self.data_settings.database_index(&args[1]).unwrap_or(db);
        }
        let (flags, args) = (self.scripts.flags_of(command, args), OwnedArgs::new(args));
        let bytes = args.memory_usage(zmalloc::of_allocation);
        if let Some(transaction) = &mut client.transaction {
            transaction.queue(QueuedCommand { command, args, db }, flags, bytes);
        }
    }

    /// Runs one command of a transaction, if its user still may.
    pub(crate) fn call_queued(&mut self, id: ClientId, queued: &QueuedCommand, reply: &mut Reply) {
        let (command, args, mark) = (queued.command, queued.args.args(), reply.mark());
        let mut verdict = self.check_acl(id, command, &args);
        // After a `SELECT` that was refused, a command must not run in the wrong database instead.
        if self.clients[id].db != queued.db
            && verdict.is_ok()
            && let Some(user) = self.clients[id].user.as_deref()
        {
            verdict = user
                .check_in(logins::selected(&self.keyspace, queued.db), command, &args)
                .inspect_err(|denial| self.logins().log_denial(id, denial));
        }
        let has_succeeded = match verdict {
            Ok(()) => self.call(id, command, &args, reply).is_ok(),
            Err(denial) => {
                self.stats.reply_error(reply, no_longer_allowed(denial.what));
                false
            }
        };
        let is_heard = has_succeeded && command.has(HEARD_WHEN_MUTED);
        if self.clients[id].has(ClientFlags::MUTED) && !is_heard {
            reply.truncate(mark);
        }
    }

    /// Checks a request against its client's user, and logs a denial.
    #[inline(always)]
    pub(super) fn check_acl(
        &mut self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
    ) -> Result<(), Denial> {
        logins::check(&self.clients, &self.keyspace, id, command, args)
            .inspect_err(|denial| self.logins().log_denial(id, denial))
    }
}

#[derive(PartialEq, Eq)]
pub(crate) enum Admission {
    Admitted,
    /// The client waits, and its whole request will be taken again.
    Postponed,
}

/// Takes all the checks. Without an admission, the request has been refused in `reply`.
#[inline(never)]
fn check(
    server: &mut Server,
    id: ClientId,
    command: Option<CommandRef>,
    args: &[Arg<'_>],
    reply: &mut Reply,
) -> Option<Admission> {
    let Some(command) = command else {
        refuse_unknown(server, id, args, reply);
        return None;
    };
    if let Err(error) = checks::admit(server, id, command, args) {
        refuse(server, id, Some(command), error, reply);
        return None;
    }
    Some(postpone_if_need_be(server, id, command, args))
}

#[inline]
fn postpone_if_need_be(
    server: &mut Server,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
) -> Admission {
    if !must_postpone(server, id, command, args) {
        return Admission::Admitted;
    }
    server.clients.block(id, command, Reason::Postponed, None, &server.clock);
    Admission::Postponed
}

/// Checks a command that is given inside another, as if the client had sent it alone.
#[cold]
pub(crate) fn admit_inner(
    server: &mut Server,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
) -> Outcome<Admission> {
    checks::admit(server, id, command, args)
        .inspect_err(|_| server.stats.commands[command.index()].rejected += 1)?;
    Ok(postpone_if_need_be(server, id, command, args))
}

/// Runs a command that [`admit_inner`] has admitted. An error is in `reply`.
#[cold]
pub(crate) fn call_inner(
    server: &mut Server,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
    reply: &mut Reply,
) {
    match server.persistence.takes_writes_into_aof() {
        true => queue_or_call_behind_gate(server, id, command, args, reply),
        false => server.queue_or_call(id, command, args, reply),
    };
}

#[inline]
fn must_postpone(server: &mut Server, id: ClientId, command: CommandRef, args: &[Arg<'_>]) -> bool {
    let may_name_hosts = command.may_name_hosts() || command.has(Flags::RUNS_QUEUED);
    checks::is_paused(server, id, command, args)
        || server.pauses.held_slots().is_some_and(|slots| {
            server.router().is_some_and(|router| router.may_touch(slots, id, command, args))
        })
        || (command.has(Flags::ONLY_SENTINEL) && lookups::sentinel_awaits_name(server, args))
        || (may_name_hosts && lookups::awaits_names(server, id, command, args))
}

/// Like [`Server::queue_or_call`], and if the command writes, its reply waits at the gate.
#[inline]
fn queue_or_call_behind_gate(
    server: &mut Server,
    id: ClientId,
    command: CommandRef,
    args: &[Arg<'_>],
    reply: &mut Reply,
) -> bool {
    let may_write = Demands::of(command.flags, &server.clients[id]).any_has.contains(Flags::WRITE);
    let dirty = server.keyspace.dirty();
    let has_succeeded = server.queue_or_call(id, command, args, reply);
    let client = &server.clients[id];
    // A write that changes nothing, such as `SADD` of a member, vouches for an earlier one.
    let is_write = may_write && has_succeeded && client.blocked.is_none();
    let has_changed_data = server.keyspace.dirty() != dirty && !command.has(Flags::READONLY);
    // Our primary gets no replies, only acknowledgements, which say themselves what is durable.
    if (is_write || has_changed_data) && !client.has(ClientFlags::PRIMARY) {
        server.clients.hold_replies_until(id, server.effects.note_write());
    }
    has_succeeded
}

#[cold]
fn no_longer_allowed(what: Denied) -> CommandError {
    let reason = match what {
        Denied::Database => "access the database",
        Denied::Key => "touch the specified keys",
        Denied::Channel => "access one of the channels used as arguments",
        _ => "execute the command or subcommand",
    };
    CommandError::from_text(format!(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
         EXEC call. This command is no longer allowed for the following reason: no permission \
         to {reason}"
    ))
}

#[cold]
fn refuse_unknown(server: &mut Server, id: ClientId, args: &[Arg<'_>], reply: &mut Reply) {
    // A web page can make a browser send HTTP here, whose body would run as inline commands.
    if args[0].is("post") || args[0].is("host:") {
        server.log.warning(
            "Possible SECURITY ATTACK detected: a client sent an HTTP request. Connection aborted.",
        );
        return server.clients.close(id);
    }
    refuse(server, id, None, server.commands.unknown(args), reply);
}

/// A refusal inside `MULTI` dooms the transaction, and that of `EXEC` ends it.
#[cold]
fn refuse(
    server: &mut Server,
    id: ClientId,
    command: Option<CommandRef>,
    mut error: CommandError,
    reply: &mut Reply,
) {
    if let Some(command) = command {
        server.stats.commands[command.index()].rejected += 1;
    }
    if command.is_some_and(|command| command.has(Flags::RUNS_QUEUED)) {
        server.clients.end_transaction(id);
        // A cluster client follows a redirection, and sends the whole transaction there.
        if !error.is_redirect() {
            let cause = error.text().strip_prefix(b"ERR ").unwrap_or(error.text());
            error = CommandError::from_text(
                [b"EXECABORT Transaction discarded because of: ", cause].concat(),
            );
        }
    }
    let client = &mut server.clients[id];
    match &mut client.transaction {
        Some(transaction) => transaction.doom(),
        None => client.finish_caching(),
    }
    server.stats.reply_error(reply, error);
}
