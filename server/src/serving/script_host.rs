//! The server as the host of a script: its commands, its errors, and its being slow.

use command::{Arg, CommandError, CommandRef, Outcome, OwnedArgs, err};
use datatypes::{Propagate, Targets};
use object::number::format_double;
use resp::Reply;
use scripting::{Host, LogLevel, Script};

use super::script_checks::{Permit, admit_from_script, admit_script};
use crate::clients::{ClientFlags, ClientId};
use crate::scripts::write_to_log;
use crate::server::{Call, Server};

/// A command of up to so many words is put together without allocating.
const SHORT_COMMAND: usize = 8;
/// How many of the declared keys a command's key is compared with, to save hashing it again.
const KEYS_COMPARED_MAX: usize = 4;
/// How long a script may run before an embedded server that is told to stop cuts it off.
const GRACE_MS: u64 = 1000;

/// A request to run a script, taken apart.
pub(crate) struct Invocation<'a> {
    pub(crate) request: &'a [Arg<'a>],
    pub(crate) keys: &'a [Arg<'a>],
    pub(crate) arguments: &'a [Arg<'a>],
}

struct ScriptHost<'a> {
    server: &'a mut Server,
    script: &'a Script,
    invocation: &'a Invocation<'a>,
    /// The client without a link that runs the commands.
    client: ClientId,
    permit: Permit,
    started_ns: u64,
    /// Who is not to hear of the writes that follow.
    muted: Targets,
    has_failed: bool,
}

/// Runs a script for the client of `call`. All that it does is part of that command's unit, so
/// time stands still, and its effects are passed on together.
pub(crate) fn run_script(
    server: &mut Server,
    call: &mut Call<'_>,
    script: &Script,
    invocation: &Invocation<'_>,
) -> Outcome {
    let first_key = invocation.keys.first().map(|key| key.bytes);
    let permit = admit_script(server, call.client, call.command, script.flags(), first_key)?;
    call.verdict.propagate = Propagate::Never;
    let client = server
        .scripts
        .take_client()
        .unwrap_or_else(|| server.clients.add_internal(ClientFlags::empty()));
    act_for(server, client, call.client);
    server.scripts.freeze_time(server.clock.unix_us());

    let (started_ns, muted) = (server.clock.uptime_ns(), Targets::empty());
    let mut host = ScriptHost {
        server,
        script,
        invocation,
        client,
        permit,
        started_ns,
        muted,
        has_failed: false,
    };
    script.run(&mut host, invocation.keys, invocation.arguments, call.reply);
    let ScriptHost { client, has_failed, .. } = host;

    server.scripts.finish_run(client);
    server.stats.commands[call.command.index()].failed += u64::from(has_failed);
    Ok(())
}

/// Gives the script's client what it takes from the caller.
#[inline]
fn act_for(server: &mut Server, id: ClientId, caller: ClientId) {
    let caller = &server.clients[caller];
    let inherited = caller.flags & (ClientFlags::REPLAYS | ClientFlags::NO_TOUCH);
    let (db, own) =
        (caller.db, ClientFlags::SCRIPT | ClientFlags::NEVER_BLOCKS | ClientFlags::AUTHENTICATED);
    let client = &mut server.clients[id];
    (client.db, client.flags) = (db, own | inherited);
}

impl ScriptHost<'_> {
    #[inline]
    fn run_command(&mut self, args: &[Arg<'_>], reply: &mut Reply) {
        let server = &mut *self.server;
        let Some(command) = server.commands.find(&args[0], || args.get(1).map(|arg| arg.bytes))
        else {
            return server
                .stats
                .reply_error(reply, err!("Unknown Redis command called from script"));
        };
        if let Err(error) = admit_from_script(server, self.client, &mut self.permit, command, args)
        {
            server.stats.commands[command.index()].rejected += 1;
            return server.stats.reply_error(reply, &error);
        }
        let muted_before = server.effects.pending.mute(self.muted);
        // An error is in the reply, for the script to deal with.
        _ = server.call(self.client, command, args, reply);
        server.effects.pending.mute(muted_before);
        if server.clients[self.client].has(ClientFlags::CLOSED) {
            self.replace_client(command, reply);
        }
    }

    /// A client whose reply passes the output limit is closed, but the script goes on.
    #[cold]
    fn replace_client(&mut self, command: CommandRef, reply: &mut Reply) {
        let closed = std::mem::replace(
            &mut self.client,
            self.server.clients.add_internal(ClientFlags::empty()),
        );
        act_for(self.server, self.client, closed);
        reply.clear();
        self.server.stats.reply_error(reply, err!("The reply to '{}' is too long", command.name));
    }

    #[doc(alias("lua_time_limit", "busy_reply_threshold", "lua_timedout"))]
    #[cold]
    fn become_busy(&mut self, elapsed_ms: u64) {
        let container = if self.script.is_function() { "FUNCTION" } else { "SCRIPT" };
        self.server.log.warning(format_args!(
            "Slow script detected: still in execution after {elapsed_ms} milliseconds. You can try killing the \
             script using the {container} KILL command. Script name is: {}.",
            self.script.name()
        ));
        let request = OwnedArgs::new(self.invocation.request);
        self.server.scripts.become_busy(self.script.clone(), request, self.started_ns);
    }

    fn why_unkillable(&self) -> Option<CommandError> {
        if self.permit.is_obeyed {
            return Some(CommandError::new(
                "UNKILLABLE The busy script was sent by a master instance in the context of replication and \
                 cannot be killed.",
            ));
        }
        self.permit.has_written.then_some(CommandError::new(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait \
             the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
        ))
    }

    /// Answers the other clients, and returns whether one of them has ended the script.
    #[cold]
    fn serve_others(&mut self) -> bool {
        let unkillable = self.why_unkillable();
        let server = &mut *self.server;
        server.scripts.set_unkillable(unkillable);
        server.inner_turn();
        // Keys keep the script's own time, but one that waits for `TIME` to pass must see it do so.
        server.scripts.freeze_time(server.clock.unix_us());
        if server.shutdown.is_done() {
            // Half a script must not reach the AOF.
            server.effects.pending.abandon();
            return true;
        }
        let is_killed = server.scripts.busy().is_some_and(|busy| busy.is_killed());
        if is_killed {
            server.log.notice("Lua script killed by user with SCRIPT KILL.");
        }
        is_killed
    }
}

impl Host for ScriptHost<'_> {
    fn call(&mut self, words: &[&[u8]], reply: &mut Reply) {
        let (mut short, mut long) = ([Arg::new(&[]); SHORT_COMMAND], Vec::new());
        let args = short.get_mut(..words.len()).unwrap_or_else(|| {
            long.resize(words.len(), Arg::new(&[]));
            &mut long
        });
        args.iter_mut().zip(words).for_each(|(arg, word)| arg.bytes = word);
        if let Some(first) = args.get_mut(1) {
            let mut declared = self.invocation.keys.iter().take(KEYS_COMPARED_MAX);
            first.hash =
                declared.find(|key| key.bytes == first.bytes).map_or(first.hash, |key| key.hash);
        }
        self.run_command(args, reply);
    }

    fn is_allowed(&mut self, words: &[&[u8]]) -> Option<bool> {
        let args: Vec<_> = words.iter().map(|word| Arg::new(word)).collect();
        let command = self.server.commands.resolve(&args).ok()?;
        let user = self.server.clients[self.server.clients.origin_of(self.client)].user.as_deref();
        let selected =
            crate::logins::selected(&self.server.keyspace, self.server.clients[self.client].db);
        Some(self.permit.is_obeyed || user.is_none_or(|user| user.allows(selected, command, &args)))
    }

    fn has_wrong_arity(&mut self, words: &[&[u8]]) -> bool {
        let args: Vec<_> = words.iter().map(|word| Arg::new(word)).collect();
        self.server.commands.resolve(&args).is_ok_and(|command| !command.accepts_count(args.len()))
    }

    fn propagate_to(&mut self, aof: bool, replicas: bool) {
        self.muted.set(Targets::AOF, !aof);
        self.muted.set(Targets::REPLICAS, !replicas);
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        write_to_log(&self.server.log, level, message);
    }

    fn should_stop(&mut self) -> bool {
        if self.server.scripts.busy().is_none() {
            let elapsed_ms = (self.server.clock.tick() - self.started_ns) / 1_000_000;
            let is_slow = (1..=elapsed_ms).contains(&self.server.config.busy_reply_threshold)
                || (elapsed_ms >= GRACE_MS && self.server.shutdown.is_wanted_by_host());
            if !is_slow {
                return false;
            }
            self.become_busy(elapsed_ms);
        }
        self.serve_others()
    }

    fn note_error(&mut self, text: &[u8], is_new: bool) {
        self.has_failed = true;
        if is_new {
            self.server.stats.count_error(text);
        }
    }

    fn cpu_seconds(&self) -> f64 {
        crate::system::thread_cpu_ns() as f64 / 1e9
    }

    fn print_double(&self, number: f64, text: &mut Vec<u8>) {
        text.extend_from_slice(&format_double(number));
    }
}
