//! A client's line in `CLIENT LIST` and in the log.

use std::os::fd::{AsFd, AsRawFd};

use networking::{Address, Link};
use resp::Protocol;

use super::{Client, ClientFlags, Topic, TrackingMode};

impl Client {
    /// `now_ms` is the uptime.
    pub(crate) fn describe(&self, now_ms: i64) -> String {
        let link = self.link.as_ref();
        let ((input_len, input_bytes), output) = (self.input_size(), link.map(Link::output));
        let output_len = output.map_or(0, |output| output.len());
        let capacity = output.map_or(0, |output| output.capacity());
        let transaction = self.transaction.as_deref();
        let is_stalled = link.is_some_and(|link| !link.is_writable());
        let fields: &[(&str, &dyn std::fmt::Display)] = &[
            ("id", &self.number),
            ("addr", &link.map(|link| link.peer().to_string()).unwrap_or_default()),
            ("laddr", &link.map(|link| link.local().to_string()).unwrap_or_default()),
            ("fd", &link.map_or(-1, |link| link.stream().as_fd().as_raw_fd())),
            ("name", &self.name),
            ("age", &((now_ms - self.created_ms) / 1000)),
            ("idle", &((now_ms - self.last_active_ms) / 1000)),
            ("flags", &self.flag_letters()),
            ("db", &self.db),
            ("sub", &self.subscription_count(Topic::Channel)),
            ("psub", &self.subscription_count(Topic::Pattern)),
            ("ssub", &self.subscription_count(Topic::ShardChannel)),
            ("multi", &transaction.map_or(-1, |transaction| transaction.commands.len() as i64)),
            ("qbuf", &input_len),
            ("qbuf-free", &input_bytes.saturating_sub(input_len)),
            // Arguments are ranges of the query buffer.
            ("argv-mem", &0),
            ("multi-mem", &transaction.map_or(0, |transaction| transaction.bytes)),
            ("rbs", &capacity),
            // The peak of the reply buffer is not tracked.
            ("rbp", &0),
            ("obl", &if is_stalled { 0 } else { output_len }),
            ("oll", &output.filter(|_| is_stalled).map_or(0, |output| output.parts().count())),
            ("omem", &if is_stalled { output_len } else { 0 }),
            ("tot-mem", &self.memory_usage()),
            ("events", &if is_stalled { "rw" } else { "r" }),
            ("cmd", &self.last_command.map_or("NULL", |command| command.name)),
            ("user", &String::from_utf8_lossy(self.user_name().unwrap_or(b"(superuser)"))),
            ("redir", &self.redirect_number()),
            ("resp", &if self.protocol() == Protocol::Resp3 { 3 } else { 2 }),
            ("lib-name", &self.library_name),
            ("lib-ver", &self.library_version),
        ];
        fields.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
    }

    fn flag_letters(&self) -> String {
        let tracking = self.tracking.as_deref();
        let letters = [
            ('O', self.has(ClientFlags::MONITOR)),
            ('S', self.has(ClientFlags::REPLICA)),
            ('M', self.has(ClientFlags::PRIMARY)),
            ('P', self.has(ClientFlags::SUBSCRIBED)),
            ('x', self.transaction.is_some()),
            ('b', self.blocked.is_some()),
            ('t', tracking.is_some()),
            ('R', tracking.is_some_and(|options| options.is_redirect_broken)),
            ('B', tracking.is_some_and(|options| options.mode == TrackingMode::Broadcast)),
            ('d', self.has(ClientFlags::WATCH_TRIPPED)),
            ('c', self.has(ClientFlags::CLOSE_AFTER_REPLY)),
            ('A', self.has(ClientFlags::CLOSED)),
            ('U', self.link.as_ref().is_some_and(|link| matches!(link.peer(), Address::Unix(_)))),
            ('r', self.has(ClientFlags::READS_REPLICAS)),
            ('e', self.has(ClientFlags::NO_EVICT)),
            ('T', self.has(ClientFlags::NO_TOUCH)),
        ];
        let letters: String =
            letters.into_iter().filter_map(|(letter, holds)| holds.then_some(letter)).collect();
        if letters.is_empty() { "N".into() } else { letters }
    }
}
