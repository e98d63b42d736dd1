//! The slow log, and the logs of large requests and of large replies.

use std::ops::{Index, IndexMut};

use config::Config;
use observe::{SlowLog, SlowLogLimits};

/// What has got a command into a log.
#[derive(Debug, Clone, Copy)]
pub(crate) enum LoggedFor {
    Time,
    RequestLen,
    ReplyLen,
}

#[derive(Debug, Default)]
pub(crate) struct CommandLogs([SlowLog; 3]);

impl CommandLogs {
    pub(crate) fn configure(&mut self, config: &Config) {
        for (log, entries) in [
            (LoggedFor::Time, config.slowlog_max_len),
            (LoggedFor::RequestLen, config.commandlog_large_request_max_len),
            (LoggedFor::ReplyLen, config.commandlog_large_reply_max_len),
        ] {
            self[log].set_limits(SlowLogLimits {
                entries,
                arguments: config.slowlog_entry_max_argc,
                argument_len: config.slowlog_entry_max_string_len,
            });
        }
    }
}

impl Index<LoggedFor> for CommandLogs {
    type Output = SlowLog;

    fn index(&self, log: LoggedFor) -> &SlowLog {
        &self.0[log as usize]
    }
}

impl IndexMut<LoggedFor> for CommandLogs {
    fn index_mut(&mut self, log: LoggedFor) -> &mut SlowLog {
        &mut self.0[log as usize]
    }
}
