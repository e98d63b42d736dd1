//! A client's line in `CLIENT LIST` and in the log.

use networking::Address;
use pubsub::{Topic, TrackingMode};
use resp::Protocol;

use super::{Client, ClientFlags, ClientId, Clients};
use crate::clock::Clock;
use crate::log::Log;

impl Clients {
    /// The client's line in `CLIENT LIST`.
    pub(crate) fn describe(&self, id: ClientId, clock: &Clock) -> String {
        self.line(id, clock, &str::to_owned)
    }

    /// The same for the log, which may hide the names in it.
    pub(crate) fn describe_for(&self, log: &Log, id: ClientId, clock: &Clock) -> String {
        self.line(id, clock, &|name| log.user_data(name))
    }

    fn line(&self, id: ClientId, clock: &Clock, show: &dyn Fn(&str) -> String) -> String {
        let (watch_count, is_tripped) = (self.watches.count_of(id), self.watches.is_tripped(id));
        self[id].describe(clock.uptime_ms(), watch_count, is_tripped, show)
    }

    /// The `flags` of that line.
    pub(crate) fn flag_letters(&self, id: ClientId) -> String {
        self[id].flag_letters(self.watches.is_tripped(id))
    }
}

impl Client {
    fn describe(
        &self,
        now_ms: i64,
        watch_count: usize,
        is_watch_tripped: bool,
        show: &dyn Fn(&str) -> String,
    ) -> String {
        let (connection, input, output) =
            (self.connection.as_ref(), self.input_size(), &self.output);
        let (transaction, is_stalled) = (self.transaction.as_deref(), self.link.is_stalled);
        let fields: &[(&str, &dyn std::fmt::Display)] = &[
            ("id", &self.number),
            ("addr", &connection.map(|it| it.peer.to_string()).unwrap_or_default()),
            ("laddr", &connection.map(|it| it.local.to_string()).unwrap_or_default()),
            ("fd", &connection.map_or(-1, |it| it.descriptor)),
            ("name", &show(&self.name)),
            ("age", &((now_ms - self.created_ms) / 1000)),
            ("idle", &((now_ms - self.last_active_ms) / 1000)),
            ("flags", &self.flag_letters(is_watch_tripped)),
            ("db", &self.db),
            ("sub", &self.subscription_counts[Topic::Channel as usize]),
            ("psub", &self.subscription_counts[Topic::Pattern as usize]),
            ("ssub", &self.subscription_counts[Topic::ShardChannel as usize]),
            ("multi", &transaction.map_or(-1, |transaction| transaction.commands().len() as i64)),
            ("watch", &watch_count),
            ("qbuf", &input.len),
            ("qbuf-free", &input.bytes.saturating_sub(input.len)),
            // Arguments are ranges of the query buffer.
            ("argv-mem", &0),
            ("multi-mem", &self.transaction_bytes()),
            ("rbs", &output.capacity()),
            // The peak of the reply buffer is not tracked.
            ("rbp", &0),
            ("obl", &if is_stalled { 0 } else { output.len() }),
            ("oll", &if is_stalled { output.parts().count() } else { 0 }),
            ("omem", &if is_stalled { output.len() } else { 0 }),
            ("omem-shared", &output.shared_bytes()),
            ("omem-unshared", &output.solely_held_bytes()),
            ("tot-mem", &self.memory_usage()),
            ("events", &if is_stalled { "rw" } else { "r" }),
            ("cmd", &self.last_command.map_or("NULL", |command| command.name)),
            ("user", &show(&String::from_utf8_lossy(self.user_name().unwrap_or(b"(superuser)")))),
            ("redir", &self.redirect_number()),
            ("resp", &if self.protocol() == Protocol::Resp3 { 3 } else { 2 }),
            ("lib-name", &show(&self.library_name)),
            ("lib-ver", &self.library_version),
            ("io-thread", &self.sharing.thread),
            ("tot-net-in", &self.traffic.input_bytes),
            ("tot-net-out", &self.traffic.output_bytes),
            ("tot-cmds", &self.traffic.commands),
            ("read-events", &self.traffic.reads),
            ("avg-pipeline-len-sum", &self.traffic.pipelines.requests),
            ("avg-pipeline-len-cnt", &self.traffic.pipelines.count),
            // Valkey has it after `flags`, where readers of Redis's line expect `db`.
            ("capa", &if self.has(ClientFlags::FOLLOWS_REDIRECTS) { "r" } else { "" }),
        ];
        fields.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
    }

    fn flag_letters(&self, is_watch_tripped: bool) -> String {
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
            ('d', is_watch_tripped),
            ('c', self.has(ClientFlags::CLOSE_AFTER_REPLY)),
            ('A', self.has(ClientFlags::CLOSED)),
            ('U', self.connection.as_ref().is_some_and(|it| matches!(it.peer, Address::Unix(_)))),
            ('r', self.has(ClientFlags::READS_REPLICAS)),
            ('e', self.has(ClientFlags::NO_EVICT)),
            ('T', self.has(ClientFlags::NO_TOUCH)),
            ('I', self.has(ClientFlags::IMPORTS)),
            ('i', self.has(ClientFlags::SLOT_IMPORT)),
            ('E', self.has(ClientFlags::SLOT_EXPORT)),
        ];
        let letters: String =
            letters.into_iter().filter_map(|(letter, holds)| holds.then_some(letter)).collect();
        if letters.is_empty() { "N".into() } else { letters }
    }
}
