//! All that a script can reach.

use resp::Reply;

/// The level of a line from `redis.log`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LogLevel {
    /// `redis.LOG_DEBUG`.
    Debug,
    /// `redis.LOG_VERBOSE`.
    Verbose,
    /// `redis.LOG_NOTICE`.
    Notice,
    /// `redis.LOG_WARNING`.
    Warning,
}

/// The program around a script. Only [`call`](Self::call) has to be written.
#[doc(alias("lua_client", "luaRedisGenericCommand", "fake client"))]
pub trait Host {
    /// Runs a command, or refuses it, and writes exactly one reply. `command` is not empty.
    fn call(&mut self, command: &[&[u8]], reply: &mut Reply);

    /// Whether the script's user may run `command`; `None` if there is no such command.
    fn is_allowed(&mut self, _command: &[&[u8]]) -> Option<bool> {
        Some(true)
    }

    /// Whether `command` has too few or too many arguments for its name.
    fn has_wrong_arity(&mut self, _command: &[&[u8]]) -> bool {
        false
    }

    /// Called by `redis.set_repl`, with whether the writes that follow go to the AOF and to the
    /// replicas.
    #[doc(alias("repl_scriptcache_dict", "luaRedisSetReplCommand"))]
    fn propagate_to(&mut self, _log: bool, _replicas: bool) {}

    /// Takes a line from `redis.log`.
    fn log(&mut self, _level: LogLevel, _message: &[u8]) {}

    /// Asked every few thousand instructions. The host may do other work meanwhile. After a `true`
    /// the script ends with an error that it cannot catch, and runs no further command.
    fn should_stop(&mut self) -> bool {
        false
    }

    /// Called for each error in the script's reply. An error that [`call`](Self::call) wrote is not
    /// new to the host.
    fn note_error(&mut self, _text: &[u8], _is_new: bool) {}

    /// The processor time that has been used so far, for `os.clock`.
    fn cpu_seconds(&self) -> f64 {
        0.0
    }

    /// Appends `number` as the host's commands read and print it.
    fn print_double(&self, number: f64, text: &mut Vec<u8>) {
        text.extend_from_slice(number.to_string().to_lowercase().as_bytes());
    }
}
