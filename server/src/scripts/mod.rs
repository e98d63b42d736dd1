//! The driver of the `scripting` crate (book chapter 20): the scripts and libraries that the server
//! holds, and the one that is running. `serving/script_host.rs` runs them.

mod garbage;
mod loading;

use command::{Arg, CommandError, CommandRef, Flags, Outcome, OwnedArgs};
use config::Config;
pub(crate) use loading::{LoadingHost, write_to_log};
use scripting::{Digest, Libraries, Script, ScriptCache, ScriptFlags};

use crate::clients::ClientId;

pub(crate) const NO_DEBUGGER: CommandError = CommandError::new(
    "ERR The Lua debugger is not supported. This connection runs no script until SCRIPT DEBUG NO.",
);
const BUSY_WITH_SCRIPT: CommandError = CommandError::new(
    "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
);
const BUSY_WITH_FUNCTION: CommandError = CommandError::new(
    "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.",
);

/// What the scripts of `EVAL` may take, however low `maxmemory` is.
const EVAL_CACHE_BYTES_MIN: usize = 8 << 20;

#[derive(Default)]
pub(crate) struct Scripts {
    pub(crate) cache: ScriptCache,
    pub(crate) libraries: Libraries,
    /// `DEBUG SET-DISABLE-DENY-SCRIPTS`: scripts may call the commands that are not meant for them.
    pub(crate) allows_any_command: bool,
    /// The client without a link that runs their commands, between runs.
    idle_client: Option<ClientId>,
    running_since_unix_us: Option<i64>,
    busy: Option<Busy>,
    garbage: garbage::Collections,
}

/// A script that has run for so long that other clients are being answered from inside it.
pub(crate) struct Busy {
    pub(crate) script: Script,
    pub(crate) request: OwnedArgs,
    pub(crate) started_ns: u64,
    /// Why it must not be stopped halfway.
    unkillable: Option<CommandError>,
    is_killed: bool,
}

impl Busy {
    pub(crate) fn is_killed(&self) -> bool {
        self.is_killed
    }

    /// What other clients are told.
    pub(crate) fn error(&self) -> CommandError {
        if self.script.is_function() { BUSY_WITH_FUNCTION } else { BUSY_WITH_SCRIPT }
    }
}

impl Scripts {
    pub(crate) fn configure(&mut self, config: &Config) {
        let limit =
            if config.script_memory_limit == 0 { usize::MAX } else { config.script_memory_limit };
        self.cache.set_memory_limit(limit);
        self.libraries.set_memory_limit(limit);
        let share_of_maxmemory = match config.maxmemory as usize {
            0 => usize::MAX,
            maxmemory => (maxmemory / 10).max(EVAL_CACHE_BYTES_MIN),
        };
        // The rest of the interpreter's memory is left for the scripts to work in.
        self.cache.set_evictable_bytes_max(share_of_maxmemory.min(limit / 4));
    }

    /// The flags by which a request is admitted, queued and paused. A script that has declared its
    /// own is judged by those.
    #[inline]
    pub(crate) fn flags_of(&self, command: CommandRef, args: &[Arg<'_>]) -> Flags {
        if !command.has(Flags::RUNS_LUA) {
            return command.flags;
        }
        let Some(declared) = self.declared_flags(command, &args[1]) else { return command.flags };
        let mut flags = command.flags - Flags::MAY_REPLICATE;
        flags.set(Flags::WRITE, !declared.contains(ScriptFlags::NO_WRITES));
        flags.set(
            Flags::DENYOOM,
            !declared.intersects(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM),
        );
        flags.set(Flags::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
        flags
    }

    fn declared_flags(&self, command: CommandRef, script: &[u8]) -> Option<ScriptFlags> {
        if command.has(Flags::RUNS_CACHED_SCRIPT) {
            self.cache.get(Digest::parse(script)?)?.flags()
        } else if command.has(Flags::RUNS_FUNCTION) {
            self.libraries.function(script)?.flags()
        } else {
            ScriptFlags::declared_by(script).ok()?
        }
    }

    /// What `TIME` answers, if a script is running.
    pub(crate) fn frozen_unix_us(&self) -> Option<i64> {
        self.running_since_unix_us
    }

    #[inline]
    pub(crate) fn busy(&self) -> Option<&Busy> {
        self.busy.as_ref()
    }

    /// The client that ran the last script's commands, for the next script.
    pub(crate) fn take_client(&mut self) -> Option<ClientId> {
        self.idle_client.take()
    }

    /// A script is running, and its `TIME` answers this.
    pub(crate) fn freeze_time(&mut self, unix_us: i64) {
        self.running_since_unix_us = Some(unix_us);
    }

    pub(crate) fn become_busy(&mut self, script: Script, request: OwnedArgs, started_ns: u64) {
        self.busy = Some(Busy { script, request, started_ns, unkillable: None, is_killed: false });
    }

    /// Gives the reason, if there is one, why the busy script must not be stopped halfway.
    pub(crate) fn set_unkillable(&mut self, reason: Option<CommandError>) {
        if let Some(busy) = &mut self.busy {
            busy.unkillable = reason;
        }
    }

    /// The script has ended. `client` ran its commands.
    pub(crate) fn finish_run(&mut self, client: ClientId) {
        (self.idle_client, self.running_since_unix_us, self.busy) = (Some(client), None, None);
    }

    /// `SCRIPT KILL`, or for a function, `FUNCTION KILL`.
    pub(crate) fn kill(&mut self, is_function: bool) -> Outcome {
        let busy = self
            .busy
            .as_mut()
            .ok_or(CommandError::new("NOTBUSY No scripts in execution right now."))?;
        if let Some(reason) = &busy.unkillable {
            return Err(reason.clone());
        } else if busy.script.is_function() != is_function {
            return Err(busy.error());
        }
        busy.is_killed = true;
        Ok(())
    }
}
