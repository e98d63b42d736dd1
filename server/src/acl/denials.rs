//! `ACL LOG`: the latest denials, with repeats counted together.

use std::collections::VecDeque;

use super::Denial;
use crate::clients::{ClientFlags, ClientId};
use crate::server::Server;

/// A denial is a repeat of one among this many newest entries, if that is this recent.
const REPEAT_DEPTH: usize = 10;
const REPEAT_WITHIN_MS: i64 = 60_000;

#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) number: u64,
    pub(crate) denial: Denial,
    /// `toplevel`, `multi` or `lua`.
    pub(crate) context: &'static str,
    pub(crate) count: u64,
    pub(crate) client: String,
    pub(crate) first_unix_ms: i64,
    pub(crate) last_unix_ms: i64,
}

#[derive(Debug, Default)]
pub(crate) struct Denials {
    /// The newest first.
    pub(crate) entries: VecDeque<Entry>,
    next_number: u64,
}

impl Server {
    #[cold]
    pub(super) fn log_denial(&mut self, id: ClientId, denial: &Denial) {
        self.stats.acl_denials[denial.what as usize] += 1;
        let context = match &self.clients[id] {
            client if client.has(ClientFlags::SCRIPT) => "lua",
            client if client.has(ClientFlags::IN_EXEC) || client.transaction.is_some() => "multi",
            _ => "toplevel",
        };
        let (client, now_ms) =
            (self.clients.describe(self.origin_of(id), &self.clock), self.clock.unix_ms());
        let log = &mut self.acl.denials;
        let repeated = log.entries.iter().take(REPEAT_DEPTH).position(|entry| {
            (&entry.denial, entry.context) == (denial, context)
                && now_ms - entry.last_unix_ms <= REPEAT_WITHIN_MS
        });
        let (number, count, first_unix_ms) = match repeated.and_then(|at| log.entries.remove(at)) {
            Some(old) => (old.number, old.count + 1, old.first_unix_ms),
            None => (log.next_number, 1, now_ms),
        };
        log.next_number = log.next_number.max(number + 1);
        let (denial, last_unix_ms) = (denial.clone(), now_ms);
        log.entries.push_front(Entry {
            number,
            denial,
            context,
            count,
            client,
            first_unix_ms,
            last_unix_ms,
        });
        log.entries.truncate(self.config.acllog_max_len);
    }
}
