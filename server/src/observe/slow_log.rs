//! The last commands that took too long (book chapter 23).

use std::collections::VecDeque;

use crate::clients::ClientId;
use crate::server::Server;
use command::{Arg, CommandRef, Flags};
use config::Config;

#[derive(Debug)]
pub(crate) struct SlowCall {
    pub(crate) number: u64,
    pub(crate) unix_seconds: i64,
    pub(crate) microseconds: u64,
    pub(crate) args: Vec<Vec<u8>>,
    pub(crate) peer: String,
    pub(crate) client_name: String,
}

#[derive(Debug, Default)]
pub(crate) struct SlowLog {
    /// The newest first.
    pub(crate) calls: VecDeque<SlowCall>,
    next_number: u64,
}

/// A copy of the arguments that says what it leaves out.
fn abridged(args: &[&[u8]], config: &Config) -> Vec<Vec<u8>> {
    let (count_max, len_max) = (config.slowlog_entry_max_argc, config.slowlog_entry_max_string_len);
    let kept = if args.len() > count_max { count_max - 1 } else { args.len() };
    let shortened = args[..kept].iter().map(|arg| match arg.split_at_checked(len_max) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    });
    let rest = (kept < args.len()).then(|| format!("... ({} more arguments)", args.len() - kept));
    shortened.chain(rest.map(String::into_bytes)).collect()
}

impl Server {
    #[cold]
    pub(crate) fn log_slow_call(
        &mut self,
        id: ClientId,
        command: CommandRef,
        args: &[Arg<'_>],
        microseconds: u64,
    ) {
        if command.has(Flags::SKIP_SLOWLOG) || self.is_loading {
            return;
        }
        let client = &self.clients[self.origin_of(id)];
        let log = &mut self.slow_log;
        log.calls.push_front(SlowCall {
            number: log.next_number,
            unix_seconds: self.clock.unix_seconds(),
            microseconds,
            args: abridged(&command.redacted(args), &self.config),
            peer: client.link.as_ref().map(|link| link.peer().to_string()).unwrap_or_default(),
            client_name: client.name.clone(),
        });
        log.next_number += 1;
        log.calls.truncate(self.config.slowlog_max_len);
    }
}
