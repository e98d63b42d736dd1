//! What the code of a library can reach while it loads: only the server's log, and only for a limited time.

use resp::Reply;
use scripting::{Host, LogLevel};

use crate::clock::Clock;
use crate::log::Log;

/// Nothing is served meanwhile, so a client's library must be quick to register its functions.
const LOAD_TIME_MAX_NS: u64 = 500_000_000;

pub(crate) struct LoadingHost<'a> {
    log: &'a Log,
    clock: &'a mut Clock,
    deadline_ns: u64,
}

impl<'a> LoadingHost<'a> {
    /// A library from a file or from the primary has no time limit: it was accepted once already.
    pub(crate) fn new(log: &'a Log, clock: &'a mut Clock, has_time_limit: bool) -> Self {
        let deadline_ns = if has_time_limit { clock.tick() + LOAD_TIME_MAX_NS } else { u64::MAX };
        Self { log, clock, deadline_ns }
    }
}

impl Host for LoadingHost<'_> {
    fn call(&mut self, _: &[&[u8]], reply: &mut Reply) {
        reply.error("ERR A library cannot call commands while it loads");
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        write_to_log(self.log, level, message);
    }

    fn should_stop(&mut self) -> bool {
        self.clock.tick() > self.deadline_ns
    }
}

pub(crate) fn write_to_log(log: &Log, level: LogLevel, message: &[u8]) {
    let message = String::from_utf8_lossy(message);
    match level {
        LogLevel::Debug => log.debug(message),
        LogLevel::Verbose => log.verbose(message),
        LogLevel::Notice => log.notice(message),
        LogLevel::Warning => log.warning(message),
    }
}
